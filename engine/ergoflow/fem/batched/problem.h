/* What tables.py hands over, and the memory that the kernels work in.
 *
 * A slot is an unknown's place: the free ones in pivot order, then those on the boundary. The
 * components of a node have consecutive slots.
 */
#define CELL (NODES * DIM)
#define SYMMETRIC (DIM * (DIM + 1) / 2)
#define HISTORY 3 /* the depth of Anderson's acceleration */

/* Its factors: [pivots + rest][pivots] by rows, then the rest of U as [rest][pivots] by columns. */
typedef struct {
    int32_t first, pivots, rest, rest_start, storage;
    int32_t cells_end;      /* the cells to assemble before it is eliminated */
    int32_t opens_end;      /* and, before those, the fronts to fill with the linear terms */
    int32_t entries_start, entries_end;
} Front;

typedef struct { int32_t position, source; } Entry;

typedef struct {
    int64_t unknowns, slots, velocities, pressures, cells, free_nodes, modes, fronts, storage;
    const int32_t *velocity_slots, *pressure_slots;
    const float *is_velocity;
    /* The rows of the free nodes in the scalar matrices. */
    const int32_t *node_slots, *node_starts, *node_columns;
    const double *mass, *noise, *force;
    /* The upper triangle of the mass matrix between free nodes, its diagonal halved. */
    const int32_t *norm_starts, *norm_columns;
    const float *norm_mass;
    /* The divergence, by pressure and node. */
    const int32_t *divergence_starts, *divergence_columns;
    const double *divergence, *mean_divergence;
    /* For each cell: its nodes' slots, ∇φ as [point][node][axis], and its weights. */
    const int32_t *cell_slots;
    const double *gradients, *weights;
    const float *float_gradients;
    /* The factorisation. An entry's source is in the scalar matrices, or ~source in `divergence`. */
    const Front *front;
    const int32_t *opens, *rest, *cell_positions, *update_positions;
    const Entry *entries;
} Problem;

typedef struct {
    double p, kappa, viscosity, tau, tolerance, force_norm, strain_per_norm, volume;
    int64_t refresh, quick_iterations, careful_iterations, picard_first;
} Rules;

/* What the tangent needs at a quadrature point; see PowerLaw.tangent in rheology.py. */
typedef struct { floats mu, length, direction[SYMMETRIC], dual[SYMMETRIC]; } Linearisation;

typedef struct {
    all_doubles *x, *guess, *rhs, *residual, *linear;
    floats *corrections[HISTORY + 1], *steps[HISTORY], *scratch, *factors;
    Linearisation *points;
} Work;

static void *vectors(size_t count, size_t size, int *failed)
{
    size_t bytes = (count * size / 64 + 1) * 64;
    void *memory = aligned_alloc(64, bytes);
    *failed |= !memory;
    return memory ? memset(memory, 0, bytes) : NULL;
}

void release(Work *w)
{
    free(w->x), free(w->guess), free(w->rhs), free(w->residual), free(w->linear);
    FOR(j, HISTORY + 1) free(w->corrections[j]);
    FOR(j, HISTORY) free(w->steps[j]);
    free(w->scratch), free(w->factors), free(w->points), free(w);
}

Work *allocate(const Problem *P)
{
    int failed = 0;
    Work *w = vectors(1, sizeof *w, &failed);
    if (failed) return NULL;
    all_doubles **fields[] = {&w->x, &w->guess, &w->rhs, &w->residual};
    FOR(j, 4) *fields[j] = vectors(P->slots, sizeof(all_doubles), &failed);
    w->linear = vectors(P->node_starts[P->free_nodes], sizeof(all_doubles), &failed);
    FOR(j, HISTORY + 1) w->corrections[j] = vectors(P->unknowns, sizeof(floats), &failed);
    FOR(j, HISTORY) w->steps[j] = vectors(P->unknowns, sizeof(floats), &failed);
    w->scratch = vectors(P->unknowns, sizeof(floats), &failed);
    /* One more takes what a cell adds to unknowns on the boundary. */
    w->factors = vectors(P->storage + 1, sizeof(floats), &failed);
    w->points = vectors(P->cells * POINTS, sizeof(Linearisation), &failed);
    if (failed) release(w);
    return failed ? NULL : w;
}
