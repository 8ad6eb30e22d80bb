/* The storage of the finished factors, and the forward and backward substitution with them.
 *
 * A substitution runs at the speed of the memory. So the lines of a front's rest are rounded to 16
 * bits, two to a float, and L and U each lie in the order in which they are read. This costs no
 * accuracy, because the factors only guide an iteration whose residual is exact. Of a symmetric
 * matrix, only L and the pivots are kept.
 */

/* Pack two numbers into one float. The first is read back with the second's bits as its last
 * digits, so it is rounded with those in place. */
INLINE floats paired(floats first, floats second)
{
    float_bits low = ((float_bits)second + 0x8000) >> 16;
    float_bits high = ((float_bits)first + 0x8000 - low) & 0xffff0000;
    float_mask vanishes = ((float_bits)first & 0x7fffffff) < 0x10000;
    return (floats)((high & ~(float_bits)vanishes) | low);
}

INLINE floats second_of(floats pair) { return (floats)((float_bits)pair << 16); }

/* Store r lines of k entries in pairs, and return where they end. */
static floats *keep_lines(floats *kept, const floats *line, size_t k, int r)
{
    for (; r > 1; r -= 2, line += 2 * k) FOR(t, k) {
        __builtin_prefetch(kept + 2048 / sizeof(floats), 1, 2);
        *kept++ = paired(line[t], line[k + t]);
    }
    if (r) FOR(t, k) *kept++ = line[t];
    return kept;
}

/* Copy a finished front's factors from the stack into their storage. */
static void keep_factors(const Fronts *F, const Rules *R, Work *w, int f, const floats *square)
{
    size_t k = F->pivots[f];
    int r = F->rests[f];
    floats *kept = w->factors + F->lower_start[f];
    FOR(t, k) w->reciprocals[F->first[f] + t] = square[t * k + t];
    FOR(i, k) FOR(t, i) *kept++ = square[i * k + t];
    keep_lines(kept, square + k * k, k, r);
    if (R->symmetric) return;
    kept = keep_lines(w->factors + F->upper_start[f], square + (k + r) * k, k, r);
    for (int i = k; i--;) for (int t = i + 1; t < (int)k; t++) *kept++ = square[i * k + t];
}

/* Return the next entry, and prefetch the one that lies `ahead`. */
INLINE floats take(const floats **kept, ptrdiff_t ahead)
{
    __builtin_prefetch(*kept + ahead, 0, 2);
    return *(*kept)++;
}

#define AHEAD ((ptrdiff_t)(4096 / sizeof(floats)))

/* Solve with L, in place. */
static void forward(const Fronts *F, const floats *kept, floats *x)
{
    FOR(f, F->count) {
        int k = F->pivots[f], r = F->rests[f];
        const int32_t *rest = F->rest + F->rest_start[f];
        floats *y = x + F->first[f];
        FOR(i, k) {
            floats sum = {0};
            FOR(t, i) sum += take(&kept, AHEAD) * y[t];
            y[i] -= sum;
        }
        for (int i = 0; i < r; i += 2) {
            floats one = {0}, other = {0};
            FOR(t, k) {
                floats pair = take(&kept, AHEAD);
                one += pair * y[t], other += second_of(pair) * y[t];
            }
            x[rest[i]] -= one;
            if (i + 1 < r) x[rest[i + 1]] -= other;
        }
    }
}

/* Subtract from a front's pivots the product of its lines with the rest of x. */
INLINE void subtract_rest(const Fronts *F, int f, const floats **kept, ptrdiff_t ahead, floats *x)
{
    int k = F->pivots[f], r = F->rests[f];
    const int32_t *rest = F->rest + F->rest_start[f];
    floats *y = x + F->first[f];
    for (int j = 0; j + 1 < r; j += 2) {
        floats one = x[rest[j]], other = x[rest[j + 1]];
        FOR(t, k) {
            floats pair = take(kept, ahead);
            y[t] -= pair * one + second_of(pair) * other;
        }
    }
    if (r % 2) FOR(t, k) y[t] -= take(kept, ahead) * x[rest[r - 1]];
}

/* Solve with L and then with U, in place. */
static void substitute(const Problem *P, const Rules *R, const Work *w, floats *x)
{
    const Fronts *F = &P->fronts;
    forward(F, w->factors, x);
    for (int f = F->count; f--;) {
        int k = F->pivots[f];
        floats *y = x + F->first[f];
        const floats *reciprocal = w->reciprocals + F->first[f];
        if (R->symmetric) {
            const floats *triangle = w->factors + F->lower_start[f], *kept = triangle + k * (k - 1) / 2;
            /* The fronts come in reverse, so a small one fetches what lies before it. */
            ptrdiff_t size = k * (k + F->rests[f]) / 2;
            FOR(t, k) y[t] *= reciprocal[t];
            subtract_rest(F, f, &kept, size < 8 * AHEAD ? -MAX(size, 2 * AHEAD) : AHEAD, x);
            for (int i = k; i--;) FOR(t, i) y[t] -= triangle[i * (i - 1) / 2 + t] * y[i];
        } else {
            const floats *kept = w->factors + F->upper_start[f];
            subtract_rest(F, f, &kept, AHEAD, x);
            for (int i = k; i--;) {
                floats sum = {0};
                for (int t = i + 1; t < k; t++) sum += take(&kept, AHEAD) * y[t];
                y[i] = (y[i] - sum) * reciprocal[i];
            }
        }
    }
}
