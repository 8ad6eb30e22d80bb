/* The equations of one implicit step: the residual in double precision, and the stress term's
 * tangent in single.
 *
 * The unknown x holds the midpoint m and the multiplier. solvers/snes/equations.py states the
 * equations, and `Fluid.tangent` in model/fluid.py the tangent.
 */

typedef struct { doubles at[DIM][DIM]; } Tensor;

/* Return the place of the entry (i, j) among the distinct entries of a symmetric tensor. */
INLINE int packed(int i, int j) { return i == j ? i : DIM + i + j - 1; }

/* Return a : b for symmetric tensors. */
INLINE doubles contract(Tensor a, Tensor b)
{
    doubles sum = {0};
    UNROLLED(i, DIM) UNROLLED(j, DIM) if (i <= j) sum += (i < j ? 2 : 1) * a.at[i][j] * b.at[i][j];
    return sum;
}

INLINE Tensor strain(const double *gradients, doubles m[NODES][DIM])
{
    Tensor gradient = {0}, symmetric;
    UNROLLED(a, NODES) UNROLLED(i, DIM) UNROLLED(j, DIM)
        gradient.at[i][j] += gradients[a * DIM + j] * m[a][i];
    UNROLLED(i, DIM) UNROLLED(j, DIM)
        symmetric.at[i][j] = i == j ? gradient.at[i][i] : 0.5 * (gradient.at[i][j] + gradient.at[j][i]);
    return symmetric;
}

INLINE doubles viscosity(const Rules *R, doubles square)
{
    doubles unused;
    return law(R->numbers, larger(square, splat(LEAST_SQUARE)), &unused);
}

/* Compute the dissipation (S(εm), εm) at x. */
static void dissipate(const Problem *P, const Rules *R, const Work *w, double *dissipation)
{
    all_doubles sum = {0};
    FOR(cell, P->cells) FOR(part, PARTS) {
        doubles m[NODES][DIM];
        gather(P, w, cell, part, m);
        FOR(q, POINTS) {
            size_t point = (size_t)cell * POINTS + q;
            Tensor A = strain(P->gradients + point * CELL, m);
            doubles square = contract(A, A);
            sum[part] += P->weights[point] * square * viscosity(R, square);
        }
    }
    memcpy(dissipation, sum, sizeof sum);
}

/* Add τ (S(εm), εξ) at x to the residual. */
static void add_stress(const Problem *P, const Rules *R, Work *w)
{
    FOR(cell, P->cells) FOR(part, PARTS) {
        const double *gradients = P->gradients + (size_t)cell * POINTS * CELL;
        doubles m[NODES][DIM], forces[NODES][DIM] = {0};
        Tensor stress[POINTS];
        gather(P, w, cell, part, m);
        /* In a loop of their own, the slow roots of different points overlap. */
        FOR(q, POINTS) {
            Tensor A = strain(gradients + q * CELL, m);
            doubles mu = viscosity(R, contract(A, A));
            mu *= R->tau * P->weights[(size_t)cell * POINTS + q];
            UNROLLED(i, DIM) UNROLLED(j, DIM) stress[q].at[i][j] = mu * A.at[i][j];
        }
        FOR(q, POINTS) UNROLLED(a, NODES) UNROLLED(i, DIM) UNROLLED(j, DIM)
            forces[a][i] += gradients[q * CELL + a * DIM + j] * stress[q].at[i][j];
        const int32_t *slots = P->cell_slots + (size_t)cell * NODES;
        UNROLLED(a, NODES) UNROLLED(i, DIM) w->residual[slots[a] + i][part] += forces[a][i];
    }
}

/* With uⁿ in x, set the linear part 2M + τ drag − Σ ΔW_k N_k, and the right side 2Muⁿ + τF with the
 * additive noise. With `noise_on_old`, the right side also gains all the noise at uⁿ. */
static void set_step(const Problem *P, const Rules *R, Work *w, const double *dW, int64_t width, int noise_on_old)
{
    FOR(node, P->free_nodes) {
        all_doubles sum[DIM] = {0};
        for (int e = P->node_starts[node]; e < P->node_starts[node + 1]; e++) UNROLLED(part, PARTS) {
            doubles entry = splat(2 * P->mass[e]);
            UNROLLED(i, DIM) sum[i][part] += entry * w->x[P->node_columns[e] + i][part];
            doubles noise = noise_entry(P, e, dW, width, part);
            w->linear[e][part] = entry - noise + R->tau * P->drag[e];
            if (noise_on_old) UNROLLED(i, DIM) sum[i][part] += noise * w->x[P->node_columns[e] + i][part];
        }
        UNROLLED(i, DIM) UNROLLED(part, PARTS)
            w->rhs[P->node_slots[node] + i][part] = sum[i][part] + R->tau * R->load[P->node_slots[node] + i];
    }
    FOR(copy, 1 + noise_on_old) FOR(part, PARTS) add_sources(P, dW, width, part, *w->rhs + part, PARTS);
}

/* Compute the residual at x. */
static void evaluate_residual(const Problem *P, const Rules *R, Work *w)
{
    memset(w->residual + P->unknowns, 0, (P->slots - P->unknowns) * sizeof(all_doubles));
    FOR(node, P->free_nodes) {
        int slot = P->node_slots[node];
        all_doubles sum[DIM];
        UNROLLED(i, DIM) UNROLLED(part, PARTS) sum[i][part] = -w->rhs[slot + i][part];
        for (int e = P->node_starts[node]; e < P->node_starts[node + 1]; e++)
            UNROLLED(i, DIM) UNROLLED(part, PARTS)
                sum[i][part] += w->linear[e][part] * w->x[P->node_columns[e] + i][part];
        UNROLLED(i, DIM) UNROLLED(part, PARTS) w->residual[slot + i][part] = sum[i][part];
    }
    FOR(q, P->constraints) {
        int slot = P->constraint_slots[q];
        all_doubles sum[DIM] = {0}, pressure;
        UNROLLED(part, PARTS) pressure[part] = w->x[slot][part];
        for (int e = P->divergence_starts[q]; e < P->divergence_starts[q + 1]; e++)
            UNROLLED(i, DIM) UNROLLED(part, PARTS) {
                double entry = P->divergence[(size_t)e * DIM + i];
                sum[i][part] += entry * w->x[P->divergence_columns[e] + i][part];
                w->residual[P->divergence_columns[e] + i][part] -= entry * pressure[part];
            }
        UNROLLED(part, PARTS) {
            w->residual[slot][part] = splat(R->load[slot]);
            UNROLLED(i, DIM) w->residual[slot][part] -= sum[i][part];
        }
    }
    add_stress(P, R, w);
    if (CONVECTION_POINTS) add_convection(P, R, w), add_backflow(P, R, w);
    FOR(h, P->held_count) memset(w->residual + P->held[h], 0, sizeof(all_doubles));
}

/* Return the mean of |v|² over the domain, for the free velocities. */
static floats mean_square(const Problem *P, const floats *v)
{
    floats sum = {0};
    FOR(node, P->free_nodes) {
        floats row[DIM] = {0};
        for (int e = P->norm_starts[node]; e < P->norm_starts[node + 1]; e++)
            UNROLLED(i, DIM) row[i] += P->norm_mass[e] * v[P->norm_columns[e] + i];
        UNROLLED(i, DIM) sum += row[i] * v[P->node_slots[node] + i];
    }
    return 2 * sum;
}

/* Store what each lane's kind of tangent needs at each quadrature point. A lane that keeps its
 * linearisation gets the same factors again, bit for bit. */
static void linearise(const Problem *P, const Rules *R, Work *w, const double_mask *tangent,
                      const doubles *floor)
{
    int any_dual = 0;
    FOR(l, LANES) any_dual |= LANE(tangent, l) == PRIMAL_DUAL;
    if (CONVECTION_POINTS) freeze(P, w, tangent);
    FOR(cell, P->cells) FOR(part, PARTS) {
        double_mask keep = tangent[part] == KEEP, newton = tangent[part] == NEWTON;
        doubles m[NODES][DIM], smoothed = {0};
        gather(P, w, cell, part, m);
        FOR(q, POINTS) {
            size_t point = (size_t)cell * POINTS + q;
            Linearisation *at = w->points + point;
            Tensor A = strain(P->gradients + point * CELL, m), dual = {0};
            doubles s = larger(contract(A, A), floor[part] * floor[part] + LEAST_IN_TANGENT);
            doubles length = root(s), inverse = 1 / length, slope, mu = law(R->numbers, s, &slope);
            smoothed += mu * (1 + slope) / POINTS;
            if (any_dual) {
                /* The stress that the last tangent predicts here. */
                Tensor n, o, H;
                UNROLLED(i, DIM) UNROLLED(j, DIM) {
                    n.at[i][j] = widen(at->direction + packed(i, j), part);
                    o.at[i][j] = widen(at->dual + packed(i, j), part);
                    H.at[i][j] = A.at[i][j] - widen(&at->length, part) * n.at[i][j];
                }
                doubles nH = contract(n, H), oH = contract(o, H);
                UNROLLED(i, DIM) UNROLLED(j, DIM) dual.at[i][j] =
                    widen(&at->mu, part) * (A.at[i][j] + o.at[i][j] * nH + n.at[i][j] * oH);
                doubles bound = 1 / larger(mu * length, root(contract(dual, dual)));
                UNROLLED(i, DIM) UNROLLED(j, DIM) dual.at[i][j] =
                    choose(tangent[part] == PRIMAL_DUAL, bound * dual.at[i][j], splat(0));
            }
#define UPDATE(place, value) narrow(place, part, choose(keep, widen(place, part), value))
            UPDATE(&at->mu, mu);
            UPDATE(&at->length, length);
            UNROLLED(i, DIM) UNROLLED(j, DIM) if (i <= j) {
                UPDATE(at->direction + packed(i, j), inverse * A.at[i][j]);
                UPDATE(at->dual + packed(i, j), slope * choose(newton, inverse * A.at[i][j], dual.at[i][j]));
            }
#undef UPDATE
        }
        FOR(q, POINTS) {
            floats *mu = &w->points[(size_t)cell * POINTS + q].mu;
            narrow(mu, part, choose(tangent[part] == SMOOTHED, smoothed, widen(mu, part)));
        }
    }
}

/* Add τ times one cell's tangent of the stress to the open fronts. */
static void add_cell_tangent(const Problem *P, const Rules *R, Work *w, int cell)
{
    const float *gradients = P->float_gradients + (size_t)cell * POINTS * CELL;
    const int32_t *positions = P->fronts.cell_positions + (size_t)cell * CELL * CELL;
    FOR(b, NODES) {
        /* The tangent on each component's basis function at node b. */
        floats stress[POINTS][DIM][SYMMETRIC];
        FOR(q, POINTS) {
            size_t point = (size_t)cell * POINTS + q;
            const Linearisation *at = w->points + point;
            const float *g = gradients + q * CELL + b * DIM;
            floats mu = (float)(R->tau * P->weights[point]) * at->mu;
            UNROLLED(j, DIM) {
                floats nH = {0}, oH = {0};
                UNROLLED(l, DIM) nH += at->direction[packed(j, l)] * g[l], oH += at->dual[packed(j, l)] * g[l];
                nH *= mu, oH *= mu;
                UNROLLED(i, DIM) UNROLLED(l, DIM) if (i <= l) {
                    floats T = at->dual[packed(i, l)] * nH + at->direction[packed(i, l)] * oH;
                    if (i == j) T += mu * (i == l ? g[l] : 0.5f * g[l]);
                    else if (l == j) T += mu * (0.5f * g[i]);
                    stress[q][j][packed(i, l)] = T;
                }
            }
        }
        FOR(a, b + 1) {
            floats block[DIM][DIM] = {0};
            UNROLLED(q, POINTS) UNROLLED(l, DIM) UNROLLED(i, DIM) UNROLLED(j, DIM)
                block[i][j] += gradients[q * CELL + a * DIM + l] * stress[q][j][packed(i, l)];
            UNROLLED(i, DIM) UNROLLED(j, DIM) {
                int row = a * DIM + i, column = b * DIM + j;
                w->fronts[positions[row * CELL + column]] += block[i][j];
                if (a < b) w->fronts[positions[column * CELL + row]] += block[i][j];
            }
        }
    }
}
