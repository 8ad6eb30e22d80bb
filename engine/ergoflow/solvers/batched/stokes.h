/* The Stokes factors: L D Lᵀ of a Newtonian fluid's step without its convection, for krylov.h and
 * uniform.h.
 *
 * That matrix is the same in every lane and at every step. So an entry is one float and not a
 * vector, and a solve reads far less memory than one of substitution.h. The factors come from
 * factors.h, since those of shared.py would take seconds to set up for each step size.
 *
 * Each front's L is cut into strips of STRIP columns. A strip is stored by rows: first its square,
 * whose diagonal has the pivots' reciprocals, and then all rows below. The forward substitution
 * reads the strips from first to last, and the backward one from last to first.
 */
#define STRIP 12

/* Store the first lane of a finished front, and return where it ends. */
static float *keep_strips(float *kept, const floats *square, size_t k, int r)
{
    for (size_t done = 0; done < k; done += STRIP)
        for (size_t i = done; i < k + r; i++)
            for (size_t t = done; t < MIN(done + STRIP, k); t++) *kept++ = square[i * k + t][0];
    return kept;
}

/* Return how many floats the Stokes factors take. */
int stokes_size(const Problem *P)
{
    const Fronts *F = &P->fronts;
    int size = 0;
    FOR(f, F->count) for (int left = F->pivots[f]; left > 0; left -= STRIP)
        size += MIN(left, STRIP) * (left + F->rests[f]);
    return size;
}

#define STRIP_AHEAD 1024 /* so many floats are prefetched */

/* Eliminate the `width` pivots from `done` on in front f, and divide them by D. Return where their
 * strip ends. */
INLINE const float *strip_forward(const Fronts *F, int f, int done, const int width, const float *L, floats *x)
{
    const int32_t *rest = F->rest + F->rest_start[f];
    int later = F->pivots[f] - done - width, r = F->rests[f];
    floats *pivots = x + F->first[f] + done, y[STRIP];
    UNROLLED(i, width) {
        y[i] = pivots[i];
        UNROLLED(t, i) y[i] -= L[t] * y[t];
        pivots[i] = L[i] * y[i];
        L += width;
    }
    FOR(i, later + r) {
        floats *row = i < later ? pivots + width + i : x + rest[i - later], value = *row;
        __builtin_prefetch(L + STRIP_AHEAD, 0, 2);
        UNROLLED(t, width) value -= L[t] * y[t];
        *row = value;
        L += width;
    }
    return L;
}

/* Solve for the same pivots with Lᵀ, from where their strip ends. Return where it starts. */
INLINE const float *strip_backward(const Fronts *F, int f, int done, const int width, const float *L, floats *x)
{
    const int32_t *rest = F->rest + F->rest_start[f];
    int later = F->pivots[f] - done - width, r = F->rests[f];
    floats *pivots = x + F->first[f] + done, y[STRIP];
    UNROLLED(t, width) y[t] = pivots[t];
    for (int i = later + r; i--;) {
        floats value = i < later ? pivots[width + i] : x[rest[i - later]];
        L -= width;
        __builtin_prefetch(L - STRIP_AHEAD, 0, 2);
        UNROLLED(t, width) y[t] -= L[t] * value;
    }
    UNROLLED(j, width) {
        const int i = width - 1 - j;
        L -= width;
        pivots[i] = y[i];
        UNROLLED(t, i) y[t] -= L[t] * y[i];
    }
    return L;
}

/* Solve with the Stokes factors L, in place. A strip's width is made a constant, so that its loops
 * unroll. */
static void solve_stokes(const Fronts *F, const float *L, floats *x)
{
    FOR(f, F->count) for (int done = 0; done < F->pivots[f]; done += STRIP)
        UNROLLED(j, STRIP) if (j + 1 == MIN(F->pivots[f] - done, STRIP)) L = strip_forward(F, f, done, j + 1, L, x);
    for (int f = F->count; f--;) for (int done = (F->pivots[f] - 1) / STRIP * STRIP; done >= 0; done -= STRIP)
        UNROLLED(j, STRIP) if (j + 1 == MIN(F->pivots[f] - done, STRIP)) L = strip_backward(F, f, done, j + 1, L, x);
}
