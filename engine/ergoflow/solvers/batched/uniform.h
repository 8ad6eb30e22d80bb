/* The step of a nonlinear stress, with the Stokes factors of a uniform viscosity as its tangent.
 *
 * Where the viscosity varies moderately, Anderson's acceleration converges almost as fast with those
 * as with a lane's own factors, which take far longer to make and to apply. Each lane is given the
 * factors for about its own mean viscosity. A lane that converges too slowly gives up, and iterate.h
 * goes on from where it has got to.
 */

/* Compute at x the mean of the tangent's viscosity ν(1 + slope), and its least and greatest means
 * over a cell. Each has `width` lanes. */
static void survey_viscosity(const Problem *P, const Rules *R, const Work *w, int64_t width, double *survey)
{
    FOR(part, PARTS) {
        doubles total = {0}, least = splat(INFINITY), greatest = {0};
        FOR(cell, P->cells) {
            doubles m[NODES][DIM], mean = {0}, slope;
            double volume = 0;
            gather(P, w, cell, part, m);
            FOR(q, POINTS) {
                size_t point = (size_t)cell * POINTS + q;
                Tensor A = strain(P->gradients + point * CELL, m);
                doubles mu = law(R->numbers, larger(contract(A, A), splat(LEAST_IN_TANGENT)), &slope);
                mean += mu * (1 + slope) * (1.0 / POINTS), volume += P->weights[point];
            }
            total += volume * mean, least = smaller(least, mean), greatest = larger(greatest, mean);
        }
        doubles rows[] = {total / P->volume, least, greatest};
        FOR(row, 3) ((loose_doubles *)(survey + row * width))[part] = rows[row];
    }
}

/* Solve in place, in each lane that is `trying` with its own one of the Stokes factors. */
static void solve_by_viscosity(const Problem *P, Work *w, const float *const *stokes, float_mask trying, floats *x)
{
    FOR(l, LANES) if (trying[l]) {
        float_mask same;
        FOR(j, LANES) same[j] = stokes[j] == stokes[l] ? trying[j] : 0;
        trying &= ~same;
        memcpy(w->scratch, x, P->unknowns * sizeof(floats));
        solve_stokes(&P->fronts, stokes[l], w->scratch);
        FOR(n, P->unknowns) x[n] = choose_floats(same, w->scratch[n], x[n]);
    }
}

/* Iterate from the guess in x, in the lanes that have Stokes factors. Those that reach the solution
 * are no longer active. */
static void iterate_uniformly(const Problem *P, const Rules *R, Work *w, const float *const *stokes, Lane *lanes,
                              const doubles *inverse, int64_t *outcome, int64_t *iterations)
{
    float_mask trying;
    double first[LANES], previous[LANES];
    int any = 0;
    FOR(l, LANES) any |= trying[l] = -(lanes[l].active && stokes[l]);
    for (int count = 0; any; count++) {
        evaluate_residual(P, R, w);
        rotate(w->corrections, HISTORY + 1);
        to_floats(P, w->residual, inverse, w->corrections[0]);
        solve_by_viscosity(P, w, stokes, trying, w->corrections[0]);
        floats speed = take_step(P, w, lanes, trying, trying & count, inverse);
        floats correction = mean_square(P, w->corrections[0]);
        any = 0;
        FOR(l, LANES) if (trying[l]) {
            double size = 2 * sqrt(correction[l]), scale = fmax(lanes[l].old_speed, sqrt(speed[l]));
            iterations[l]++;
            if (!count) first[l] = previous[l] = size;
            /* One lucky correction must not end the iteration, so the mean rate counts too. */
            double rate = count ? pow(size / first[l], 1.0 / count) : 0, goal = R->tolerance * scale;
            double error = error_estimate(size, count ? fmin(previous[l], size / rate) : 0);
            double reach = pow(rate, MIN(R->uniform_iterations, 2 * R->uniform_iterations - count));
            if (!isfinite(size + speed[l]) || (count > 1 && !(rate < 1))) {
                FOR(n, P->unknowns) LANE(w->x[n], l) = LANE(w->guess[n], l);
                trying[l] = 0;
            } else if (size <= previous[l] && error <= goal) {
                outcome[l] = SOLVED, lanes[l].active = trying[l] = 0;
            } else if (count > 1 && !(size * reach <= goal && count < 2 * R->uniform_iterations)) {
                trying[l] = 0, lanes[l].near = 1;
            }
            previous[l] = size;
            any |= trying[l];
        }
    }
}
