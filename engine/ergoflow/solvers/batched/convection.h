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

/* Add τ times one cell's part of its derivative, at the frozen velocity, to the open fronts. */
static void add_convection_tangent(const Problem *P, const Rules *R, Work *w, int cell)
{
    const int32_t *slots = P->cell_slots + (size_t)cell * NODES;
    const int32_t *positions = P->fronts.cell_positions + (size_t)cell * CELL * CELL;
    float shapes[CONVECTION_POINTS + 1][NODES], gradients[CONVECTION_POINTS + 1][NODES][DIM];
    floats value[CONVECTION_POINTS + 1][DIM], gradient[CONVECTION_POINTS + 1][DIM][DIM];
    /* The velocity and its gradient at each point, times the point's weight. */
    FOR(q, CONVECTION_POINTS) {
        size_t point = (size_t)cell * CONVECTION_POINTS + q;
        floats sum[DIM] = {0}, slope[DIM][DIM] = {0}, divergence = {0};
        float weight = R->tau * P->convection_weights[point];
        UNROLLED(a, NODES) {
            shapes[q][a] = P->shapes[q * NODES + a];
            UNROLLED(j, DIM) gradients[q][a][j] = P->convection_gradients[point * CELL + a * DIM + j];
            UNROLLED(i, DIM) {
                sum[i] += shapes[q][a] * w->frozen[slots[a] + i];
                UNROLLED(j, DIM) slope[i][j] += gradients[q][a][j] * w->frozen[slots[a] + i];
            }
        }
        UNROLLED(i, DIM) divergence += slope[i][i];
        UNROLLED(i, DIM) {
            value[q][i] = weight * sum[i], slope[i][i] += 0.5f * divergence;
            UNROLLED(j, DIM) gradient[q][i][j] = weight * slope[i][j];
        }
    }
    FOR(b, NODES) UNROLLED(j, DIM) {
        floats column[NODES][DIM] = {0};
        FOR(q, CONVECTION_POINTS) UNROLLED(i, DIM) {
            const float *g = gradients[q][b];
            floats change = shapes[q][b] * gradient[q][i][j] + 0.5f * g[j] * value[q][i];
            if (i == j) UNROLLED(l, DIM) change += g[l] * value[q][l];
            UNROLLED(a, NODES) column[a][i] += shapes[q][a] * change;
        }
        UNROLLED(a, NODES) UNROLLED(i, DIM) w->fronts[positions[(a * DIM + i) * CELL + b * DIM + j]] += column[a][i];
    }
}
