/* The backflow term of model/equations.py, −½ ∮ min(m·n, 0) m·ξ over the outflow sides.
 *
 * The residual has double precision, and the tangent single.
 */

#define OUTFLOW_POINTS(q, cell) for (size_t q = P->outflow_starts[cell]; q < P->outflow_starts[cell + 1]; q++)

/* Add τ times the term at x to the residual. */
static void add_backflow(const Problem *P, const Rules *R, Work *w)
{
    FOR(cell, P->cells) OUTFLOW_POINTS(q, cell) FOR(part, PARTS) {
        const int32_t *slots = P->cell_slots + (size_t)cell * NODES;
        const double *shapes = P->outflow_shapes + q * NODES, *normal = P->outflow_normals + q * DIM;
        doubles value[DIM] = {0}, flux = {0};
        FOR(a, NODES) UNROLLED(i, DIM) value[i] += shapes[a] * w->x[slots[a] + i][part];
        UNROLLED(i, DIM) flux += normal[i] * value[i];
        doubles drag = -0.5 * R->tau * smaller(flux, splat(0));
        FOR(a, NODES) UNROLLED(i, DIM) w->residual[slots[a] + i][part] += shapes[a] * (drag * value[i]);
    }
}

/* Add to `sum` the term's derivative at the frozen velocity in the direction z, times τ and a
 * factor. */
static void add_backflow_change(const Problem *P, const Rules *R, const Work *w, floats factor,
                                const floats *z, floats *sum)
{
    FOR(cell, P->cells) OUTFLOW_POINTS(q, cell) {
        const int32_t *slots = P->cell_slots + (size_t)cell * NODES;
        const double *shapes = P->outflow_shapes + q * NODES;
        floats u[DIM] = {0}, v[DIM] = {0}, flux = {0}, change_of_flux = {0};
        FOR(a, NODES) UNROLLED(i, DIM)
            u[i] += (float)shapes[a] * w->frozen[slots[a] + i], v[i] += (float)shapes[a] * z[slots[a] + i];
        UNROLLED(i, DIM) {
            float normal = R->tau * P->outflow_normals[q * DIM + i];
            flux += normal * u[i], change_of_flux += normal * v[i];
        }
        UNROLLED(i, DIM) {
            floats change = flux * v[i] + change_of_flux * u[i];
            change = choose_floats(flux < 0, -0.5f * factor * change, (floats){0});
            FOR(a, NODES) sum[slots[a] + i] += (float)shapes[a] * change;
        }
    }
}

/* Add τ times one cell's part of its derivative, at the frozen velocity, to the open fronts. */
static void add_backflow_tangent(const Problem *P, const Rules *R, Work *w, int cell)
{
    const int32_t *slots = P->cell_slots + (size_t)cell * NODES;
    const int32_t *positions = P->fronts.cell_positions + (size_t)cell * CELL * CELL;
    OUTFLOW_POINTS(q, cell) {
        const double *shapes = P->outflow_shapes + q * NODES;
        float normal[DIM];
        floats value[DIM] = {0}, flux = {0};
        FOR(a, NODES) UNROLLED(i, DIM) value[i] += (float)shapes[a] * w->frozen[slots[a] + i];
        UNROLLED(i, DIM) normal[i] = R->tau * P->outflow_normals[q * DIM + i], flux += normal[i] * value[i];
        UNROLLED(i, DIM) UNROLLED(j, DIM) {
            floats change = normal[j] * value[i];
            if (i == j) change += flux;
            change = choose_floats(flux < 0, -0.5f * change, (floats){0});
            FOR(a, NODES) FOR(b, NODES)
                w->fronts[positions[(a * DIM + i) * CELL + b * DIM + j]] += (float)(shapes[a] * shapes[b]) * change;
        }
    }
}
