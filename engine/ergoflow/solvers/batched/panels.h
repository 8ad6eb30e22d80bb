/* The solve with symmetric factors that all lanes share; see `SharedFactors` in shared.py.
 *
 * A panel has k ≤ PANEL pivots in consecutive slots, which stay in registers, and r lines of k
 * entries, one for each later slot that it touches. So that more of the factors stay in the cache,
 * both substitutions read the same lines, and the backward one starts with those read last.
 */
#define PREFETCHED 2048 /* bytes ahead */

/* The vectors to solve for: one is at[slot · down + part · across]. */
typedef struct { reals *at; size_t down, across; } Columns;

/* Prefetch as many bytes as LINES lines of k entries take. */
INLINE void prefetch_lines(const int k, const real *lines, ptrdiff_t ahead)
{
    UNROLLED(j, (int)(LINES * k * sizeof(real) + 63) / 64) __builtin_prefetch((const char *)lines + ahead + 64 * j);
}

/* With AVX-512, a processor can multiply twice for each entry that it loads into all lanes. So the
 * entries of two lines are loaded together, into the even and the odd lanes. They then multiply two
 * vectors, of which one serves the even samples and the other the odd ones. */
#if defined(__AVX512F__) && MOST_LANES >= 8
#define TOGETHER 2
#if SINGLE
#define BROADCAST_PAIR "vbroadcastsd"
#else
#define BROADCAST_PAIR "vbroadcastf32x4"
#endif
#if REAL_LANES == 16
#define EVEN_LANES 0, 16, 2, 18, 4, 20, 6, 22, 8, 24, 10, 26, 12, 28, 14, 30
#define ODD_LANES 1, 17, 3, 19, 5, 21, 7, 23, 9, 25, 11, 27, 13, 29, 15, 31
#else
#define EVEN_LANES 0, 8, 2, 10, 4, 12, 6, 14
#define ODD_LANES 1, 9, 3, 11, 5, 13, 7, 15
#endif
#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (real_mask){__VA_ARGS__})
#endif

INLINE reals load_entries(const real *entries)
{
    reals pairs;
    __asm__(BROADCAST_PAIR " %1, %0" : "=v"(pairs) : "m"(*(const real(*)[2])entries));
    return pairs;
}

/* Exchange the odd lanes of v[0] with the even lanes of v[1]. This is its own inverse. */
INLINE void interleave(reals *v)
{
    reals even = SHUFFLE(v[0], v[1], EVEN_LANES), odd = SHUFFLE(v[0], v[1], ODD_LANES);
    v[0] = even, v[1] = odd;
}
#else
#define TOGETHER 1
INLINE reals load_entries(const real *entry) { return *entry - (reals){0}; }
INLINE void interleave(reals *v) {}
#endif

/* Add the lines' products with the pivots to their slots, and apply the inverse of the pivots' block. */
INLINE void forward_panel(const int k, const real *a, int r, const int32_t *rest, reals *pivots, Columns x)
{
    reals p[PANEL][TOGETHER];
    UNROLLED(t, k) UNROLLED(j, TOGETHER) p[t][j] = pivots[t * x.down];
    _Pragma("GCC unroll 1") FOR(i, k) {
        reals sum = {0};
        UNROLLED(t, k) sum += a[i * k + t] * p[t][0];
        pivots[i * x.down] = sum;
    }
    UNROLLED(t, k) interleave(p[t]);
    const real *lines = a + k * k;
    for (int first = 0; first < r; first += LINES, lines += LINES * k) {
        reals sum[LINES] = {0};
        prefetch_lines(k, lines, PREFETCHED);
        UNROLLED(t, k) UNROLLED(group, LINES / TOGETHER) {
            reals entries = load_entries(lines + t * LINES + group * TOGETHER);
            UNROLLED(j, TOGETHER) sum[group * TOGETHER + j] += entries * p[t][j];
        }
        UNROLLED(group, LINES / TOGETHER) interleave(sum + group * TOGETHER);
        UNROLLED(i, LINES) x.at[rest[first + i] * x.down] += sum[i];
    }
}

/* Add to the pivots each line times the value in its slot. */
INLINE void backward_panel(const int k, const real *a, int r, const int32_t *rest, reals *pivots, Columns x)
{
    reals sum[PANEL][TOGETHER];
    UNROLLED(t, k) UNROLLED(j, TOGETHER) sum[t][j] = (reals){0};
    for (int first = r - LINES; first >= 0; first -= LINES) {
        const real *lines = a + (k + first) * k;
        prefetch_lines(k, lines, -PREFETCHED);
        UNROLLED(group, LINES / TOGETHER) {
            reals values[TOGETHER];
            UNROLLED(j, TOGETHER) values[j] = x.at[rest[first + group * TOGETHER + j] * x.down];
            interleave(values);
            UNROLLED(t, k) {
                reals entries = load_entries(lines + t * LINES + group * TOGETHER);
                UNROLLED(j, TOGETHER) sum[t][j] += entries * values[j];
            }
        }
    }
    UNROLLED(t, k) {
        interleave(sum[t]);
        UNROLLED(j, TOGETHER) pivots[t * x.down] += sum[t][j];
    }
}

/* Solve in place, in the first so many parts of x. */
static void solve_panels(const Panels *A, int parts, Columns x)
{
    const real *a = A->values;
    const int32_t *rest = A->rest;
    reals *pivots = x.at;
/* With a constant k, the pivots stay in registers. */
#define EACH_PART(substitute) FOR(part, parts) UNROLLED(less, PANEL) if (k == less + 1) \
    substitute(less + 1, a, r, rest, pivots + part * x.across, (Columns){x.at + part * x.across, x.down, 0})
    FOR(panel, A->count) {
        int k = A->pivots[panel], r = A->rests[panel];
        EACH_PART(forward_panel);
        a += (k + r) * k, rest += r, pivots += k * x.down;
    }
    for (int panel = A->count; panel--;) {
        int k = A->pivots[panel], r = A->rests[panel];
        a -= (k + r) * k, rest -= r, pivots -= k * x.down;
        EACH_PART(backward_panel);
    }
#undef EACH_PART
}

#if !SINGLE
/* Solve in place, for an aligned x that is [slot][width]. */
void solve_shared(const Panels *A, int64_t width, reals *x)
{
    solve_panels(A, width / PART, (Columns){x, width / PART, 1});
}
#endif
