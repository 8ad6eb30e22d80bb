/* The convection of model/equations.py, ((m·∇)m + ½ (div m) m, ξ).
 *
 * The residual has double precision, and the tangent single.
 */

/* Add τ times the term at x to the residual. */
static void add_convection(const Problem *P, const Rules *R, Work *w)
{
    FOR(cell, P->cells) FOR(part, PARTS) {
        doubles m[NODES][DIM], forces[NODES][DIM] = {0};
        gather(P, w, cell, part, m);
        FOR(q, CONVECTION_POINTS) {
            size_t point = (size_t)cell * CONVECTION_POINTS + q;
            const double *shapes = P->shapes + q * NODES, *gradients = P->convection_gradients + point * CELL;
            doubles value[DIM] = {0}, gradient[DIM][DIM] = {0}, divergence = {0};
            UNROLLED(a, NODES) UNROLLED(i, DIM) {
                value[i] += shapes[a] * m[a][i];
                UNROLLED(j, DIM) gradient[i][j] += gradients[a * DIM + j] * m[a][i];
            }
            UNROLLED(i, DIM) divergence += gradient[i][i];
            UNROLLED(i, DIM) {
                doubles carried = 0.5 * divergence * value[i];
                UNROLLED(j, DIM) carried += gradient[i][j] * value[j];
                carried *= R->tau * P->convection_weights[point];
                UNROLLED(a, NODES) forces[a][i] += shapes[a] * carried;
            }
        }
        const int32_t *slots = P->cell_slots + (size_t)cell * NODES;
        UNROLLED(a, NODES) UNROLLED(i, DIM) w->residual[slots[a] + i][part] += forces[a][i];
    }
}

/* Note x as the velocity at which the convection is linearised, in lanes that take a new
 * tangent. */
static void freeze(const Problem *P, Work *w, const double_mask *tangent)
{
    FOR(n, P->slots) UNROLLED(part, PARTS)
        narrow(w->frozen + n, part, choose(tangent[part] == KEEP, widen(w->frozen + n, part), w->x[n][part]));
}

/* A velocity u at a quadrature point, and the matrix ∇u + ½ (div u) I. */
typedef struct { floats value[DIM], slope[DIM][DIM]; } PointValues;

INLINE PointValues at_point(const Problem *P, int cell, int q, const floats *u)
{
    const int32_t *slots = P->cell_slots + (size_t)cell * NODES;
    const float *shapes = P->float_shapes + q * NODES;
    const float *gradients = P->float_convection_gradients + ((size_t)cell * CONVECTION_POINTS + q) * CELL;
    PointValues at = {0};
    floats divergence = {0};
    UNROLLED(a, NODES) UNROLLED(i, DIM) {
        at.value[i] += shapes[a] * u[slots[a] + i];
        UNROLLED(j, DIM) at.slope[i][j] += gradients[a * DIM + j] * u[slots[a] + i];
    }
    UNROLLED(i, DIM) divergence += at.slope[i][i];
    UNROLLED(i, DIM) at.slope[i][i] += 0.5f * divergence;
    return at;
}

/* Add to `sum` the term's derivative at the frozen velocity in the direction z, times τ and a
 * factor. */
static void add_convection_change(const Problem *P, const Rules *R, const Work *w, floats factor,
                                  const floats *z, floats *sum)
{
    FOR(cell, P->cells) {
        floats change[CONVECTION_POINTS + 1][DIM];
        FOR(q, CONVECTION_POINTS) {
            PointValues u = at_point(P, cell, q, w->frozen), v = at_point(P, cell, q, z);
            floats weight = factor * (float)(R->tau * P->convection_weights[(size_t)cell * CONVECTION_POINTS + q]);
            UNROLLED(i, DIM) {
                floats carried = {0};
                UNROLLED(j, DIM) carried += u.slope[i][j] * v.value[j], carried += v.slope[i][j] * u.value[j];
                change[q][i] = weight * carried;
            }
        }
        const int32_t *slots = P->cell_slots + (size_t)cell * NODES;
        UNROLLED(a, NODES) UNROLLED(i, DIM) {
            floats entry = sum[slots[a] + i];
            UNROLLED(q, CONVECTION_POINTS) entry += P->float_shapes[q * NODES + a] * change[q][i];
            sum[slots[a] + i] = entry;
        }
    }
}

/* Add τ times one cell's part of its derivative, at the frozen velocity, to the open fronts. */
static void add_convection_tangent(const Problem *P, const Rules *R, Work *w, int cell)
{
    const int32_t *positions = P->fronts.cell_positions + (size_t)cell * CELL * CELL;
    const float *gradients = P->float_convection_gradients + (size_t)cell * CONVECTION_POINTS * CELL;
    PointValues weighted[CONVECTION_POINTS + 1];
    FOR(q, CONVECTION_POINTS) {
        PointValues at = at_point(P, cell, q, w->frozen);
        float weight = R->tau * P->convection_weights[(size_t)cell * CONVECTION_POINTS + q];
        UNROLLED(i, DIM) {
            weighted[q].value[i] = weight * at.value[i];
            UNROLLED(j, DIM) weighted[q].slope[i][j] = weight * at.slope[i][j];
        }
    }
    FOR(b, NODES) UNROLLED(j, DIM) {
        floats column[NODES][DIM] = {0};
        FOR(q, CONVECTION_POINTS) UNROLLED(i, DIM) {
            const float *shapes = P->float_shapes + q * NODES, *g = gradients + q * CELL + b * DIM;
            floats change = shapes[b] * weighted[q].slope[i][j] + 0.5f * g[j] * weighted[q].value[i];
            if (i == j) UNROLLED(l, DIM) change += g[l] * weighted[q].value[l];
            UNROLLED(a, NODES) column[a][i] += shapes[a] * change;
        }
        UNROLLED(a, NODES) UNROLLED(i, DIM) w->fronts[positions[(a * DIM + i) * CELL + b * DIM + j]] += column[a][i];
    }
}
