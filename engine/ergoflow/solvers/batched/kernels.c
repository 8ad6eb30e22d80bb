/* What Python calls. library.py puts lanes.h, the structs of interface.py and the fluid's `law`
 * before this.
 */
#include "work.h"
#include "products.h"
#include "noise.h"
#include "turning.h"
#include "series.h"
#include "convection.h"
#include "backflow.h"
#include "terms.h"
#include "substitution.h"
#include "factors.h"
#include "iterate.h"

int lanes(void) { return LANES; }

static void load(const Problem *P, int64_t width, const double *velocity, all_doubles *x)
{
    FOR(n, P->velocities) memcpy(x + P->velocity_slots[n], velocity + n * width, sizeof *x);
    FOR(n, P->pressures) memset(x + P->pressure_slots[n], 0, sizeof *x);
}

static int any_live(const uint8_t *live)
{
    FOR(l, LANES) if (live[l]) return 1;
    return 0;
}

void step(const Problem *P, const Rules *R, Work *w, const Step *S)
{
    FLUSH_DENORMALS;
    for (int first = 0; first < S->width; first += LANES) {
        if (!any_live(S->live + first)) continue;
        Lane lanes[LANES] = {0};
        all_doubles inverse;
        FOR(l, LANES) lanes[l].active = S->live[first + l], S->outcome[first + l] = FAILED;
        load(P, S->width, S->old + first, w->x);
        pose(P, R, w, S->dW + first, S->width, S->noise_on_old);
        load(P, S->width, S->guess + first, w->guess);
        measure_lanes(P, R, w, lanes, inverse);
        memcpy(w->x, w->guess, P->slots * sizeof *w->x);

        iterate(P, R, w, lanes, inverse, S->outcome + first, S->iterations + first, S->factorisations + first);

        dissipate(P, R, w, S->dissipation + first);
        FOR(n, P->velocities) memcpy(S->midpoint + n * S->width + first, w->x + P->velocity_slots[n], sizeof *w->x);
        FOR(n, P->pressures) memcpy(S->multiplier + n * S->width + first, w->x + P->pressure_slots[n], sizeof *w->x);
    }
    RESTORE_DENORMALS;
}

void dissipation_of(const Problem *P, const Rules *R, Work *w, int64_t width, const double *midpoint,
                    double *dissipation)
{
    for (int first = 0; first < width; first += LANES) {
        load(P, width, midpoint + first, w->x);
        dissipate(P, R, w, dissipation + first);
    }
}

/* For benchmarks: factorise the last Jacobian again, and solve with it. */
void resubstitute(const Problem *P, const Rules *R, Work *w)
{
    memset(w->scratch, 0, P->unknowns * sizeof(floats));
    substitute(P, R, w, w->scratch);
}

void refactorise(const Problem *P, const Rules *R, Work *w)
{
    FLUSH_DENORMALS;
    factorise(P, R, w);
    RESTORE_DENORMALS;
}

/* These two show whether the compiler has kept to IEEE arithmetic. */
int is_finite(double x) { return isfinite(x); }

void powers(int64_t count, const loose_doubles *bases, const loose_doubles *exponents, loose_doubles *results)
{
    FOR(i, count / PART) results[i] = power(bases[i], exponents[i]);
}
