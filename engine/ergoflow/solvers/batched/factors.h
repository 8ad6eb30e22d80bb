/* A supernodal LU with fixed pivots, in single precision. L has a unit diagonal, and the diagonal
 * holds the pivots' reciprocals. Each front is assembled just before it is needed, while its
 * storage is still in the cache.
 */
#define TILE (REGISTERS == 32 ? 4 : 3)

typedef floats Tile[TILE][TILE];

/* sum[i][j] = Σ_t rows[i][t] · columns[j][t · stride] */
INLINE void multiply(Tile sum, const floats *rows[TILE], const floats *columns[TILE], size_t stride, int depth)
{
    UNROLLED(i, TILE) UNROLLED(j, TILE) sum[i][j] = (floats){0};
    FOR(t, depth) {
        floats left[TILE];
        UNROLLED(i, TILE) left[i] = rows[i][t];
        UNROLLED(j, TILE) {
            floats right = columns[j][t * stride];
            UNROLLED(i, TILE) sum[i][j] += left[i] * right;
        }
    }
}

/* A tile that overhangs the edge repeats the last line. */
INLINE void lines(const floats *line[TILE], const floats *first, size_t stride, int count)
{
    UNROLLED(i, TILE) line[i] = first + MIN(i, count - 1) * stride;
}

/* Crout's order: `size` more pivots, given the factors of the `done` before them. */
INLINE void panel(floats *lower, floats *upper, size_t k, int r, int done, const int size, float_mask *sound)
{
    const floats *rows[TILE], *columns[TILE];
    floats *diagonal = lower + done * k + done;
    Tile sum;

    lines(rows, lower + done * k, k, size);
    lines(columns, lower + done, 1, size);
    multiply(sum, rows, columns, k, done);
    UNROLLED(i, size) UNROLLED(j, size) sum[i][j] = diagonal[i * k + j] - sum[i][j];
    UNROLLED(t, size) {
        floats size_of_pivot = (floats)((float_mask)sum[t][t] & 0x7fffffff);
        *sound &= (size_of_pivot > 1e-32f) & (size_of_pivot < 1e32f);
        sum[t][t] = 1 / sum[t][t];
        UNROLLED(i, size) if (i > t) {
            sum[i][t] *= sum[t][t];
            UNROLLED(j, size) if (j > t) sum[i][j] -= sum[i][t] * sum[t][j];
        }
    }
    UNROLLED(i, size) UNROLLED(j, size) diagonal[i * k + j] = sum[i][j];

    for (int row = done + size; row < (int)k + r; row += TILE) {
        int count = k + r - row;
        lines(rows, lower + row * k, k, count);
        multiply(sum, rows, columns, k, done);
        UNROLLED(i, TILE) if (i < count) UNROLLED(j, size) {
            floats *entry = lower + (row + i) * k + done + j, value = *entry - sum[i][j];
            UNROLLED(t, j) value -= sum[i][t] * diagonal[t * k + j];
            *entry = sum[i][j] = value * diagonal[j * k + j];
        }
    }

    lines(rows, lower + done * k, k, size);
    UNROLLED(in_upper, 2) {
        size_t across = in_upper ? k : 1, down = in_upper ? 1 : k;
        floats *first = in_upper ? upper : lower + done + size;
        for (int count = in_upper ? r : k - done - size; count > 0; count -= TILE, first += TILE * across) {
            lines(columns, first, across, count);
            multiply(sum, rows, columns, down, done);
            UNROLLED(j, TILE) if (j < count) UNROLLED(i, size) {
                floats *entry = first + j * across + (done + i) * down, value = *entry - sum[i][j];
                UNROLLED(t, i) value -= diagonal[i * k + t] * sum[t][j];
                *entry = sum[i][j] = value;
            }
        }
    }
}

/* Subtract L·U from the later fronts; `positions` is [rest][rest]. */
static void update(floats *factors, const floats *lower, const floats *upper, size_t k, int r,
                   const int32_t *positions)
{
    const floats *rows[TILE], *columns[TILE];
    Tile sum;
    for (int row = 0; row < r; row += TILE) {
        lines(rows, lower + row * k, k, r - row);
        for (int column = 0; column < r; column += TILE) {
            const int32_t *at = positions + (size_t)row * r + column;
            lines(columns, upper + column * k, k, r - column);
            multiply(sum, rows, columns, 1, k);
            if (row + TILE <= r && column + TILE <= r) {
                UNROLLED(i, TILE) UNROLLED(j, TILE) factors[at[i * r + j]] -= sum[i][j];
            } else {
                UNROLLED(i, TILE) UNROLLED(j, TILE)
                    if (row + i < r && column + j < r) factors[at[i * r + j]] -= sum[i][j];
            }
        }
    }
}

static void open_front(const Problem *P, Work *w, int f)
{
    const Fronts *F = &P->fronts;
    size_t size = (size_t)F->pivots[f] * (F->pivots[f] + 2 * F->rests[f]);
    memset(w->factors + F->start[f], 0, size * sizeof *w->factors);
    for (int e = F->entries_start[f]; e < F->entries_end[f]; e++) {
        floats *entry = w->factors + F->entry_positions[e];
        int source = F->entry_sources[e];
        if (source < 0) *entry = (floats){0} - (float)P->divergence[~source];
        else UNROLLED(part, PARTS) narrow(entry, part, w->linear[source][part]);
    }
}

/* Gives the lanes whose pivots are all of a size that a float can hold. */
static float_mask factorise(const Problem *P, const Rules *R, Work *w)
{
    float_mask sound = ~(float_mask){0};
    const Fronts *F = &P->fronts;
    const int32_t *positions = F->update_positions;
    int opened = 0, cell = 0;
    FOR(f, F->count) {
        while (opened < F->opens_end[f]) open_front(P, w, F->opens[opened++]);
        for (; cell < F->cells_end[f]; cell++) {
            add_cell_tangent(P, R, w, cell);
            if (CONVECTION_POINTS) add_convection_tangent(P, R, w, cell);
        }
        size_t k = F->pivots[f];
        int r = F->rests[f], done = 0;
        floats *lower = w->factors + F->start[f], *upper = lower + (k + r) * k;
        for (; done + TILE <= (int)k; done += TILE) panel(lower, upper, k, r, done, TILE, &sound);
        UNROLLED(size, TILE) if (size && size == (int)k - done) panel(lower, upper, k, r, done, size, &sound);
        update(w->factors, lower + k * k, upper, k, r, positions);
        positions += (size_t)r * r;
    }
    return sound;
}

/* Two sums, since one would wait for each addition in turn. */
INLINE floats dot(const floats *a, const floats *b, int count)
{
    floats even = {0}, odd = {0};
    int t = 0;
    for (; t + 1 < count; t += 2) even += a[t] * b[t], odd += a[t + 1] * b[t + 1];
    return t < count ? even + odd + a[t] * b[t] : even + odd;
}

static void substitute(const Problem *P, const Work *w, floats *x)
{
    const Fronts *F = &P->fronts;
    FOR(f, F->count) {
        size_t k = F->pivots[f];
        const floats *lower = w->factors + F->start[f];
        const int32_t *rest = F->rest + F->rest_start[f];
        floats *y = x + F->first[f];
        FOR(i, k) y[i] -= dot(lower + i * k, y, i);
        FOR(i, F->rests[f]) x[rest[i]] -= dot(lower + (k + i) * k, y, k);
    }
    for (int f = F->count; f--;) {
        size_t k = F->pivots[f];
        const floats *lower = w->factors + F->start[f], *upper = lower + (k + F->rests[f]) * k;
        const int32_t *rest = F->rest + F->rest_start[f];
        floats *y = x + F->first[f];
        int j = F->rests[f];
        for (; j >= 2; j -= 2) {
            const floats *column = upper + (j - 2) * k;
            floats one = x[rest[j - 2]], other = x[rest[j - 1]];
            for (int t = k; t--;) y[t] -= column[t] * one + column[k + t] * other;
        }
        if (j) FOR(t, k) y[t] -= upper[t] * x[rest[0]];
        for (int i = k; i--;) y[i] = (y[i] - dot(lower + i * k + i + 1, y + i + 1, k - i - 1)) * lower[i * k + i];
    }
}
