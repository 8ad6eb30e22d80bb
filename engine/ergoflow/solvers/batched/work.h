/* The memory that the kernels work in. It is allocated once for each problem.
 */
#define CELL (NODES * DIM) /* the velocities of a cell */
#define SYMMETRIC (DIM * (DIM + 1) / 2) /* the distinct entries of a symmetric tensor */
#define HISTORY 4 /* the depth of Anderson's acceleration */

/* What the tangent needs at a quadrature point; see Fluid.tangent. `dual` has the slope in it. */
typedef struct { floats mu, length, direction[SYMMETRIC], dual[SYMMETRIC]; } Linearisation;

typedef struct {
    all_doubles *x, *guess, *rhs, *residual, *linear;
    floats *corrections[HISTORY + 1], *steps[HISTORY], *scratch, *fronts, *factors;
    floats *reciprocals; /* of the pivots */
    floats *frozen; /* the velocity at which the convection is linearised */
    Linearisation *points;
} Work;

/* Allocate memory that starts on a cache line. Set `failed` if there is none. */
static void *room(size_t count, size_t size, int *failed)
{
    void *memory = aligned_alloc(64, (count * size / 64 + 1) * 64);
    *failed |= !memory;
    return memory;
}

/* Do the same, and fill it with zeros. */
static void *vectors(size_t count, size_t size, int *failed)
{
    void *memory = room(count, size, failed);
    return memory ? memset(memory, 0, count * size) : NULL;
}

void release(Work *w)
{
    free(w->x), free(w->guess), free(w->rhs), free(w->residual), free(w->linear);
    FOR(j, HISTORY + 1) free(w->corrections[j]);
    FOR(j, HISTORY) free(w->steps[j]);
    free(w->scratch), free(w->frozen), free(w->fronts), free(w->factors);
    free(w->reciprocals), free(w->points), free(w);
}

/* Return a work space, or NULL if there is no memory for it. */
Work *allocate(const Problem *P)
{
    int failed = 0;
    Work *w = vectors(1, sizeof *w, &failed);
    if (failed) return NULL;
    all_doubles **fields[] = {&w->x, &w->guess, &w->rhs, &w->residual};
    FOR(j, 4) *fields[j] = vectors(P->slots, sizeof(all_doubles), &failed);
    w->linear = vectors(P->node_starts[P->free_nodes], sizeof(all_doubles), &failed);
    FOR(j, HISTORY + 1) w->corrections[j] = vectors(P->slots, sizeof(floats), &failed);
    FOR(j, HISTORY) w->steps[j] = vectors(P->unknowns, sizeof(floats), &failed);
    w->scratch = vectors(P->unknowns, sizeof(floats), &failed);
    w->reciprocals = vectors(P->unknowns, sizeof(floats), &failed);
    w->frozen = vectors(CONVECTION_POINTS ? P->slots : 0, sizeof(floats), &failed);
    /* One more takes what a cell adds to unknowns on the boundary. */
    w->fronts = vectors(P->fronts.stack + 1, sizeof(floats), &failed);
    /* Not zeroed, so that they take up no memory for as long as krylov.h does without them. */
    w->factors = room(P->fronts.storage, sizeof(floats), &failed);
    w->points = vectors(P->cells * POINTS, sizeof(Linearisation), &failed);
    if (failed) release(w);
    return failed ? NULL : w;
}

/* Copy one cell's velocities from x into m. */
INLINE void gather(const Problem *P, const Work *w, int cell, int part, doubles m[NODES][DIM])
{
    const int32_t *slots = P->cell_slots + (size_t)cell * NODES;
    UNROLLED(a, NODES) UNROLLED(i, DIM) m[a][i] = w->x[slots[a] + i][part];
}
