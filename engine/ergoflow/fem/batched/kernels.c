/* What Python calls. Fields are [unknown][WIDTH]. */
#include "lanes.h"
#include "problem.h"
#include "power_law.h"
#include "terms.h"
#include "factors.h"
#include "iterate.h"

/* Far from a disturbance a float correction underflows, and denormals are slow. */
#ifdef __SSE__
#define FLUSH_DENORMALS unsigned mode = __builtin_ia32_stmxcsr(); __builtin_ia32_ldmxcsr(mode | 0x8040)
#define RESTORE_DENORMALS __builtin_ia32_ldmxcsr(mode)
#else
#define FLUSH_DENORMALS
#define RESTORE_DENORMALS
#endif

static void load(const Problem *P, const double *velocity, all_doubles *x)
{
    FOR(n, P->velocities) memcpy(x + P->velocity_slots[n], velocity + (size_t)n * WIDTH, sizeof *x);
    FOR(n, P->pressures) memset(x + P->pressure_slots[n], 0, sizeof *x);
}

static int any_live(const uint8_t *live)
{
    FOR(l, LANES) if (live[l]) return 1;
    return 0;
}

/* The outputs start as zeros; `counts` is [outcome, iterations, factorisations][WIDTH]. */
void step(const Problem *P, const Rules *R, Work *w, const double *velocity, const double *guess,
          const double *dW, const uint8_t *live, double *midpoint, double *pressure,
          double *dissipation, int64_t *counts)
{
    FLUSH_DENORMALS;
    for (int first = 0; first < WIDTH; first += LANES) {
        if (!any_live(live + first)) continue;
        Lane lanes[LANES] = {0};
        all_doubles inverse;
        int64_t *outcome = counts + first;
        FOR(l, LANES) lanes[l].active = live[first + l], outcome[l] = FAILED;
        load(P, velocity + first, w->x);
        pose(P, R, w, dW + first);
        measure_lanes(P, R, w, lanes, inverse);
        load(P, guess + first, w->guess);
        memcpy(w->x, w->guess, P->slots * sizeof *w->x);

        iterate(P, R, w, lanes, inverse, outcome, outcome + WIDTH, outcome + 2 * WIDTH);

        dissipate(P, R, w, dissipation + first);
        FOR(n, P->velocities) memcpy(midpoint + (size_t)n * WIDTH + first, w->x + P->velocity_slots[n], sizeof *w->x);
        FOR(n, P->pressures) memcpy(pressure + (size_t)n * WIDTH + first, w->x + P->pressure_slots[n], sizeof *w->x);
    }
    RESTORE_DENORMALS;
}

void dissipation_of(const Problem *P, const Rules *R, Work *w, const double *midpoint, double *dissipation)
{
    for (int first = 0; first < WIDTH; first += LANES) {
        load(P, midpoint + first, w->x);
        dissipate(P, R, w, dissipation + first);
    }
}

/* For benchmarks: factorises the last Jacobian again, and gives the lanes that it covers. */
int refactorise(const Problem *P, const Rules *R, Work *w)
{
    FLUSH_DENORMALS;
    factorise(P, R, w);
    RESTORE_DENORMALS;
    return LANES;
}

#define ROWS 6
#define COLUMNS MIN(WIDTH / PART, REGISTERS / 8)

/* y = A x for A as [panels][depth][ROWS]. BLAS would round a lane according to its position. */
void product(int64_t panels, int64_t depth, const double *A, const double *x, double *y)
{
    FOR(panel, panels) for (int first = 0; first < WIDTH; first += COLUMNS * PART) {
        const double *a = A + panel * depth * ROWS;
        doubles sum[ROWS][COLUMNS] = {0};
        FOR(t, depth) {
            const loose_doubles *row = (const loose_doubles *)(x + (size_t)t * WIDTH + first);
            __builtin_prefetch(a + (t + 64) * ROWS);
            UNROLLED(i, ROWS) UNROLLED(j, COLUMNS) sum[i][j] += a[t * ROWS + i] * row[j];
        }
        UNROLLED(i, ROWS) UNROLLED(j, COLUMNS)
            ((loose_doubles *)(y + ((size_t)panel * ROWS + i) * WIDTH + first))[j] = sum[i][j];
    }
}
