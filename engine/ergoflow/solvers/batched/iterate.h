/* A step's nonlinear iteration, by the rules of solvers/iteration.py.
 *
 * Each lane decides for itself when to take a new tangent and when it has converged. What the other
 * lanes decide changes its cost, but not its bits. Corrections are floats, in units of the lane's
 * own speed, so that a dying flow stays in range.
 */
typedef struct {
    int active, careful; /* whether it still iterates, and whether in its second, careful attempt */
    int near;            /* whether uniform.h has brought it near enough for Newton's tangent */
    int count, age;      /* its iterations in this attempt, and with these factors */
    double unit, old_speed, speed; /* the root mean squares of uⁿ and of the iterate, in `unit`s */
    double first, previous, last;  /* the sizes of its corrections */
} Lane;

/* Estimate the error left after a correction, as solvers/iteration.py does. */
static double error_estimate(double correction, double previous)
{
    if (!previous) return 100 * correction;
    double rate = correction / previous;
    return correction * (rate < 1 ? fmin(fmax(2 * rate / (1 - rate), 0.1), 100) : 1);
}

/* Return the kind of tangent that a lane takes at this iteration, or KEEP. */
static int next_tangent(const Rules *R, const Lane *lane, int iteration)
{
    if (!lane->active) return KEEP;
    if (!lane->count) return !R->picard_first ? NEWTON : lane->careful ? PICARD : lane->near ? NEWTON : SMOOTHED;
    if (lane->careful) return R->thinning ? PRIMAL_DUAL : NEWTON;
    /* Only at set iterations, so that the lanes share their factorisations. */
    if (iteration % R->refresh) return KEEP;
    double rate = fmin(lane->last / lane->previous, 1);
    /* Some lane nearly always wants the first, and then the others get it for nothing. */
    int patience = iteration == R->refresh ? 2 : R->refresh;
    return lane->last * pow(rate, patience) > R->tolerance * lane->speed ? NEWTON : KEEP;
}

/* Turn the newest correction into the step to take, by Anderson's method. `depth` says how much
 * history each lane has. */
static void accelerate(const Problem *P, Work *w, float_mask depth, floats *step)
{
    floats **d = w->corrections, gram[HISTORY][HISTORY + 1] = {0};
    float_mask known[HISTORY];
    UNROLLED(j, HISTORY) known[j] = depth > j;
    FOR(n, P->unknowns) if (P->is_velocity[n]) {
        floats change[HISTORY + 1];
        UNROLLED(j, HISTORY) change[j] = choose_floats(known[j], d[j][n] - d[j + 1][n], (floats){0});
        change[HISTORY] = d[0][n];
        UNROLLED(i, HISTORY) UNROLLED(j, HISTORY + 1) if (j >= i) gram[i][j] += change[i] * change[j];
    }
    floats weight[HISTORY];
    UNROLLED(i, HISTORY) gram[i][i] = gram[i][i] * (1 + 1e-5f) + 1e-35f;
    UNROLLED(t, HISTORY) UNROLLED(i, HISTORY) if (i > t)
        UNROLLED(j, HISTORY + 1) if (j >= i) gram[i][j] -= gram[t][i] / gram[t][t] * gram[t][j];
    for (int i = HISTORY; i--;) {
        weight[i] = gram[i][HISTORY];
        for (int j = i + 1; j < HISTORY; j++) weight[i] -= gram[i][j] * weight[j];
        weight[i] /= gram[i][i];
    }
    FOR(n, P->unknowns) {
        floats sum = d[0][n];
        UNROLLED(j, HISTORY)
            sum = choose_floats(known[j], sum - weight[j] * (w->steps[j][n] + d[j][n] - d[j + 1][n]), sum);
        step[n] = sum;
    }
}

static void to_floats(const Problem *P, all_doubles *v, const doubles *factor, floats *out)
{
    FOR(n, P->unknowns) UNROLLED(part, PARTS) narrow(out + n, part, v[n][part] * factor[part]);
}

/* Move the oldest vector of a history to its front, to be overwritten. */
static void rotate(floats **ring, int count)
{
    floats *oldest = ring[count - 1];
    memmove(ring + 1, ring, (count - 1) * sizeof *ring);
    ring[0] = oldest;
}

/* Set each lane's unit of speed and its inverse, with uⁿ in x. A flow at rest takes its unit from
 * what drives it, which is the right side too if each lane has its `own_load`. */
static void measure_lanes(const Problem *P, const Rules *R, Work *w, int own_load, Lane *lanes, doubles *inverse)
{
    all_doubles largest = {0};
    FOR(n, P->unknowns) UNROLLED(part, PARTS)
        largest[part] = larger(largest[part], magnitude(w->x[n][part]));
    for (int n = P->unknowns; n < P->slots; n++) UNROLLED(part, PARTS)
        largest[part] = larger(largest[part], magnitude(w->guess[n][part]));
    if (own_load) FOR(node, P->free_nodes) UNROLLED(i, DIM) UNROLLED(part, PARTS) largest[part] =
        larger(largest[part], magnitude(w->rhs[P->node_slots[node] + i][part]) / (4 * P->mass_diagonal[node]));
    FOR(l, LANES) {
        double unit = fmax(LANE(largest, l), R->tau * R->load_norm / sqrt(P->volume));
        lanes[l].unit = fmax(unit, 1e-280);
        LANE(inverse, l) = 1 / lanes[l].unit;
    }
    to_floats(P, w->x, inverse, w->scratch);
    floats square = mean_square(P, w->scratch);
    FOR(l, LANES) lanes[l].speed = lanes[l].old_speed = sqrt(square[l]);
}

/* Subtract a step from x in the lanes that it `moves`. Return the new mean square of x, in units. */
static floats subtract_step(const Problem *P, Work *w, const Lane *lanes, float_mask moves,
                            const doubles *inverse, const floats *step)
{
    all_doubles unit;
    double_mask moving[PARTS];
    FOR(l, LANES) LANE(unit, l) = lanes[l].unit, LANE(moving, l) = moves[l];
    FOR(n, P->unknowns) UNROLLED(part, PARTS) {
        doubles x = w->x[n][part];
        w->x[n][part] = x = choose(moving[part], x - unit[part] * widen(step + n, part), x);
        narrow(w->scratch + n, part, x * inverse[part]);
    }
    return mean_square(P, w->scratch);
}

/* Do the same with the newest correction, accelerated by so much history as `depth` says. */
static floats take_step(const Problem *P, Work *w, const Lane *lanes, float_mask moves, float_mask depth,
                        const doubles *inverse)
{
    floats *step = w->steps[HISTORY - 1];
    int history = 0;
    FOR(l, LANES) history |= depth[l];
    if (history) accelerate(P, w, depth, step);
    else memcpy(step, w->corrections[0], P->unknowns * sizeof(floats));
    rotate(w->steps, HISTORY);
    return subtract_step(P, w, lanes, moves, inverse, step);
}

/* Linearise and factorise if any lane wants a new tangent. Return the lanes with sound factors. */
static float_mask refresh(const Problem *P, const Rules *R, Work *w, Lane *lanes, int iteration,
                          int64_t *factorisations)
{
    double_mask tangent[PARTS];
    all_doubles floor;
    int any = 0;
    FOR(l, LANES) {
        Lane *lane = lanes + l;
        int kind = LANE(tangent, l) = next_tangent(R, lane, iteration);
        double size = lane->unit * (lane->count ? lane->last : 1);
        LANE(floor, l) = size * sqrt(P->volume) * R->floor_per_norm;
        if (kind != KEEP) any = 1, lane->age = 0, factorisations[l]++;
    }
    if (!any) return ~(float_mask){0};
    linearise(P, R, w, tangent, floor);
    return factorise(P, R, w, NULL);
}

/* Decide after a correction whether a lane is done. Return 1 if it must start again, carefully. */
static int judge(const Rules *R, Lane *lane, int sound, double correction, double speed, int64_t *outcome)
{
    lane->previous = lane->count ? lane->last : 0;
    lane->last = correction;
    lane->speed = fmax(lane->old_speed, speed);
    if (!lane->count++) lane->first = correction;
    lane->age++;
    sound = sound && isfinite(correction + speed);
    if (sound && error_estimate(lane->last, lane->previous) <= R->tolerance * lane->speed) {
        *outcome = SOLVED;
        lane->active = 0;
    } else if (lane->careful) {
        lane->active = sound && lane->count < R->careful_iterations;
    } else if (!sound || correction > 2 * lane->first || lane->count >= R->quick_iterations) {
        lane->careful = 1;
        lane->count = 0;
        return 1;
    }
    return 0;
}

/* Iterate from the guess in x to the solution in x. */
static void iterate(const Problem *P, const Rules *R, Work *w, Lane *lanes, const doubles *inverse,
                    int64_t *outcome, int64_t *iterations, int64_t *factorisations)
{
    for (int iteration = 0;; iteration++) {
        int active = 0;
        FOR(l, LANES) active |= lanes[l].active;
        if (!active) return;

        float_mask sound = refresh(P, R, w, lanes, iteration, factorisations), moves, depth;
        evaluate_residual(P, R, w);
        rotate(w->corrections, HISTORY + 1);
        to_floats(P, w->residual, inverse, w->corrections[0]);
        substitute(P, R, w, w->corrections[0]);

        FOR(l, LANES) moves[l] = -lanes[l].active, depth[l] = lanes[l].active ? lanes[l].age : 0;
        floats speed = take_step(P, w, lanes, moves, depth, inverse);
        floats correction = mean_square(P, w->corrections[0]);
        FOR(l, LANES) if (lanes[l].active) {
            iterations[l]++;
            if (judge(R, lanes + l, sound[l], 2 * sqrt(correction[l]), sqrt(speed[l]), outcome + l))
                FOR(n, P->unknowns) LANE(w->x[n], l) = LANE(w->guess[n], l);
        }
    }
}
