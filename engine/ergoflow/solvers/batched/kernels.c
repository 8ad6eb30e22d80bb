/* The batched solver's entry points. It solves one implicit step for many samples at once, each in
 * one SIMD lane.
 *
 * library.py compiles this file, after lanes.h (the vector types), structs.h (the arguments) and
 * the fluid's function `law`. In all files, P is the flow's problem, R the rules of its step, and w
 * the work space. iterate.h has the iteration, terms.h the equations, and factors.h the LU
 * factorisation. krylov.h and uniform.h do without that where they can.
 */
#include "work.h"
#include "noise.h"
#include "convection.h"
#include "backflow.h"
#include "terms.h"
#include "substitution.h"
#include "stokes.h"
#include "factors.h"
#include "iterate.h"
#include "krylov.h"
#include "uniform.h"

int lanes(void) { return LANES; }

/* Copy LANES lanes of a velocity into x, by slots, and set the pressures to zero. */
static void load(const Problem *P, int64_t width, const double *velocity, all_doubles *x)
{
    FOR(n, P->velocities) memcpy(x + P->velocity_slots[n], velocity + n * width, sizeof *x);
    FOR(n, P->pressures) memset(x + P->pressure_slots[n], 0, sizeof *x);
}

/* Add LANES lanes of a load to the right side. Periodic copies share a slot, and add up. */
static void add_load(const Problem *P, int64_t width, const double *load, all_doubles *rhs)
{
    FOR(n, P->velocities) if (P->velocity_slots[n] < P->unknowns)
        UNROLLED(part, PARTS) rhs[P->velocity_slots[n]][part] += ((const loose_doubles *)(load + n * width))[part];
}

static int any_live(const uint8_t *live)
{
    FOR(l, LANES) if (live[l]) return 1;
    return 0;
}

/* Solve the implicit step in every live lane, LANES lanes at a time. */
void step(const Problem *P, const Rules *R, Work *w, const ImplicitStep *S)
{
    FLUSH_DENORMALS;
    for (int first = 0; first < S->width; first += LANES) {
        if (!any_live(S->live + first)) continue;
        Lane lanes[LANES] = {0};
        all_doubles inverse;
        FOR(l, LANES) lanes[l].active = S->live[first + l], S->outcome[first + l] = FAILED;
        load(P, S->width, S->old + first, w->x);
        set_step(P, R, w, S->dW + first, S->width, S->noise_on_old);
        if (S->has_load) add_load(P, S->width, S->load + first, w->rhs);
        load(P, S->width, S->guess + first, w->guess);
        measure_lanes(P, R, w, P->source_count || S->has_load, lanes, inverse);
        memcpy(w->x, w->guess, P->slots * sizeof *w->x);

        const float *stokes[LANES];
        FOR(l, LANES) stokes[l] = (const float *)(intptr_t)S->stokes[first + l];
        if (!CONVECTION_POINTS)
            iterate_uniformly(P, R, w, stokes, lanes, inverse, S->outcome + first, S->iterations + first);
        else if (stokes[0])
            newton_krylov(P, R, w, stokes[0], lanes, inverse, S->outcome + first, S->iterations + first);
        iterate(P, R, w, lanes, inverse, S->outcome + first, S->iterations + first, S->factorisations + first);

        dissipate(P, R, w, S->dissipation + first);
        FOR(n, P->velocities) memcpy(S->midpoint + n * S->width + first, w->x + P->velocity_slots[n], sizeof *w->x);
        FOR(n, P->pressures) memcpy(S->multiplier + n * S->width + first, w->x + P->pressure_slots[n], sizeof *w->x);
    }
    RESTORE_DENORMALS;
}

/* Compute the Stokes factors for a uniform viscosity. ΔW must be zeros. */
void factorise_stokes(const Problem *P, const Rules *R, Work *w, double viscosity, const double *dW, float *stokes)
{
    FLUSH_DENORMALS;
    Rules symmetric = *R;
    symmetric.symmetric = 1;
    set_step(P, R, w, dW, LANES, 0);
    FOR(point, P->cells * POINTS) w->points[point] = (Linearisation){.mu = (floats){0} + (float)viscosity};
    if (CONVECTION_POINTS) memset(w->frozen, 0, P->slots * sizeof *w->frozen);
    factorise(P, &symmetric, w, stokes);
    RESTORE_DENORMALS;
}

/* Survey the viscosity of some velocities where they are live, into [3][width]. */
void viscosities_of(const Problem *P, const Rules *R, Work *w, int64_t width, const double *velocity,
                    const uint8_t *live, double *survey)
{
    for (int first = 0; first < width; first += LANES) if (any_live(live + first)) {
        load(P, width, velocity + first, w->x);
        survey_viscosity(P, R, w, width, survey + first);
    }
}

/* Compute the dissipation of midpoints that a shortcut has found. */
void dissipation_of(const Problem *P, const Rules *R, Work *w, int64_t width, const double *midpoint,
                    double *dissipation)
{
    for (int first = 0; first < width; first += LANES) {
        load(P, width, midpoint + first, w->x);
        dissipate(P, R, w, dissipation + first);
    }
}

/* This and the next are for benchmarks. They repeat the last solve and the last factorisation. */
void resubstitute(const Problem *P, const Rules *R, Work *w)
{
    memset(w->scratch, 0, P->unknowns * sizeof(floats));
    substitute(P, R, w, w->scratch);
}

void refactorise(const Problem *P, const Rules *R, Work *w)
{
    FLUSH_DENORMALS;
    factorise(P, R, w, NULL);
    RESTORE_DENORMALS;
}

/* These two show whether the compiler has kept to IEEE arithmetic. */
int is_finite(double x) { return isfinite(x); }

void powers(int64_t count, const loose_doubles *bases, const loose_doubles *exponents, loose_doubles *results)
{
    FOR(i, count / PART) results[i] = power(bases[i], exponents[i]);
}
