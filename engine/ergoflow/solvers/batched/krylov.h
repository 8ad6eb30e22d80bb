/* The step of a Newtonian fluid with convection, without a factorisation of its own.
 *
 * The Jacobian is H + C, where H is the Stokes matrix of stokes.h and C the convection's
 * derivative. H is symmetric and C is nearly skew. So Newton's corrections come from the Krylov
 * method of Concus, Golub and Widlund, which needs one solve with H and one product with C for each
 * iteration, and only a three-term recurrence. Its iterations grow in proportion to the Courant
 * number. A lane that converges too slowly gives up, and iterate.h then factorises its Jacobian.
 *
 * As in iterate.h, each lane decides for itself, and corrections are floats in its unit of speed.
 */
#define NEWTON_ITERATIONS 8 /* the most; three or four are usual */
#define REDUCTION 1e-3 /* of the residual by one correction; more would be lost to the nonlinearity */
#define TRIAL 16 /* after so many solves with H, a lane has too much to lose to give up lightly */
/* For a skew C, the error is at most the size of H⁻¹ times the residual. Where that is this share of
 * the tolerance, the error is about as small as iterate.h leaves it. */
#define MARGIN 0.3

/* A lane's progress. Its sizes are those of H⁻¹ times a residual, as a change of uⁿ⁺¹. */
typedef struct {
    int trying, solves; /* whether it has neither converged nor given up, and its solves with H */
    double goal;        /* the size at which it has converged */
    double first, last; /* the sizes at the start of this correction, and at the last iteration */
    double weight;      /* the method's ω, in (0, 1]; an iteration shrinks the size by about √(1 − ω) */
} Search;

/* Take a lane's size at the k-th iteration for a correction, and return whether it goes on. */
static int goes_on(const Rules *R, Search *search, int k, double size)
{
    double earlier = search->weight, ratio = size / search->last;
    search->weight = k ? earlier / (earlier + ratio * ratio) : 1;
    /* The rate swings from one iteration to the next, and most at the start of a correction. */
    double rate = k > 2 ? sqrt(sqrt((1 - earlier) * (1 - search->weight))) : 0;
    double slowest = search->solves < TRIAL ? R->slowest_rate : (1 + R->slowest_rate) / 2;
    int newton_stalls = !k && search->solves && size > fmax(search->goal, search->first);
    search->trying = isfinite(size) && rate <= slowest && !newton_stalls;
    if (!k) search->first = size;
    search->last = size;
    search->solves++;
    return search->trying && size > fmax(search->goal, REDUCTION * search->first);
}

INLINE void swap(floats **one, floats **other)
{
    floats *kept = *one;
    *one = *other, *other = kept;
}

/* Return Newton's correction at x, for the lanes that are trying. */
static floats *krylov_correction(const Problem *P, const Rules *R, Work *w, const float *stokes,
                                 const doubles *inverse, Search *searches)
{
    /* The recurrence writes each new residual and correction over the one before the last. */
    floats *residual = w->corrections[0], *older_residual = w->corrections[1], *z = w->corrections[2];
    floats *correction = w->steps[0], *older = w->steps[1];
    size_t bytes = P->unknowns * sizeof(floats);
    evaluate_residual(P, R, w);
    to_floats(P, w->residual, inverse, residual);
    FOR(n, P->slots) UNROLLED(part, PARTS) narrow(w->frozen + n, part, w->x[n][part]);
    memset(older_residual, 0, bytes), memset(correction, 0, bytes), memset(older, 0, bytes);
    memset(z + P->unknowns, 0, (P->slots - P->unknowns) * sizeof(floats));

    float_mask going;
    FOR(l, LANES) going[l] = -searches[l].trying;
    for (int k = 0;; k++) {
        memcpy(z, residual, bytes);
        solve_stokes(&P->fronts, stokes, z);
        floats square = mean_square(P, z), weight;
        float_mask moves = going;
        int any = 0;
        FOR(l, LANES) {
            if (going[l]) any |= going[l] = -goes_on(R, searches + l, k, 2 * sqrt(square[l]));
            weight[l] = searches[l].weight;
        }
        FOR(n, P->unknowns) {
            older[n] = choose_floats(moves, older[n] + weight * (z[n] + correction[n] - older[n]), correction[n]);
            older_residual[n] *= 1 - weight;
        }
        swap(&correction, &older);
        if (!any) return correction;
        add_convection_change(P, R, w, -weight, z, older_residual);
        add_backflow_change(P, R, w, -weight, z, older_residual);
        FOR(h, P->held_count) older_residual[P->held[h]] = (floats){0};
        swap(&residual, &older_residual);
    }
}

/* Iterate from the guess in x. The lanes that reach the solution are no longer active, and the
 * others have the guess in x again. */
static void newton_krylov(const Problem *P, const Rules *R, Work *w, const float *stokes, Lane *lanes,
                          const doubles *inverse, int64_t *outcome, int64_t *iterations)
{
    Search searches[LANES];
    FOR(l, LANES) searches[l] = (Search){.trying = lanes[l].active, .goal = MARGIN * R->tolerance * lanes[l].old_speed};
    for (int iteration = 0, any = 1; any && iteration < NEWTON_ITERATIONS; iteration++) {
        floats *correction = krylov_correction(P, R, w, stokes, inverse, searches);
        float_mask moves;
        FOR(l, LANES) moves[l] = -searches[l].trying;
        floats speed = subtract_step(P, w, lanes, moves, inverse, correction);
        any = 0;
        FOR(l, LANES) if (searches[l].trying) {
            Search *search = searches + l;
            iterations[l]++;
            /* Only a residual in double precision can accept a step. The first one cannot, since
             * all of the pressure then comes from one correction in single precision. */
            if (iteration && search->first <= search->goal) outcome[l] = SOLVED, lanes[l].active = search->trying = 0;
            search->goal = MARGIN * R->tolerance * fmax(lanes[l].old_speed, sqrt(speed[l]));
            any |= search->trying;
        }
    }
    FOR(l, LANES) if (lanes[l].active) FOR(n, P->unknowns) LANE(w->x[n], l) = LANE(w->guess[n], l);
}
