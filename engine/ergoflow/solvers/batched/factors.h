/* The LU factorisation of each lane's Jacobian: supernodal, with fixed pivots, in single precision.
 *
 * It goes front by front, in the order of dissection.py. A front has k pivots, which form its
 * `square`, and updates r later unknowns, its rest. L has a unit diagonal, so the diagonal holds
 * the pivots' reciprocals. A front is open while entries are added to it. Only those between a cell
 * and the root are open at a time, on a stack that stays in the processor's cache. substitution.h
 * stores the finished factors.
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

/* Point to TILE rows or columns. A tile that overhangs the edge repeats the last one. */
INLINE void lines(const floats *line[TILE], const floats *first, size_t stride, int count)
{
    UNROLLED(i, TILE) line[i] = first + MIN(i, count - 1) * stride;
}

/* Compute `size` columns of L from `done` on, in the first `count` rows at `first`. U is in
 * `square`. */
INLINE void solve_rows(floats *first, int count, const floats *square, size_t k, int done, const int size)
{
    const floats *rows[TILE], *columns[TILE], *diagonal = square + done * k + done;
    Tile sum;
    lines(rows, first, k, count);
    lines(columns, square + done, 1, size);
    multiply(sum, rows, columns, k, done);
    UNROLLED(i, TILE) if (i < count) UNROLLED(j, size) {
        floats *entry = first + i * k + done + j, value = *entry - sum[i][j];
        UNROLLED(t, j) value -= sum[i][t] * diagonal[t * k + j];
        *entry = sum[i][j] = value * diagonal[j * k + j];
    }
}

/* Do the same for rows of U, in columns that lie `across` apart and whose entries lie `down`
 * apart. */
INLINE void solve_columns(floats *first, int count, size_t across, size_t down, const floats *square, size_t k,
                          int done, const int size)
{
    const floats *rows[TILE], *columns[TILE], *diagonal = square + done * k + done;
    Tile sum;
    lines(rows, square + done * k, k, size);
    lines(columns, first, across, count);
    multiply(sum, rows, columns, down, done);
    UNROLLED(j, TILE) if (j < count) UNROLLED(i, size) {
        floats *entry = first + j * across + (done + i) * down, value = *entry - sum[i][j];
        UNROLLED(t, i) value -= diagonal[i * k + t] * sum[t][j];
        *entry = sum[i][j] = value;
    }
}

/* Eliminate `size` more pivots of a square in Crout's order, given the factors of the `done` before
 * them. Clear `sound` in a lane whose pivot is too small or too large. */
INLINE void panel(floats *square, size_t k, int done, const int size, float_mask *sound)
{
    const floats *rows[TILE], *columns[TILE];
    floats *diagonal = square + done * k + done;
    Tile sum;

    lines(rows, square + done * k, k, size);
    lines(columns, square + done, 1, size);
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

    if (size == TILE) for (int line = done + size; line < (int)k; line += TILE) {
        solve_rows(square + line * k, k - line, square, k, done, size);
        solve_columns(square + line, k - line, 1, k, square, k, done, size);
    }
}

/* Runs the statement for each tile of k pivots, with `size` a constant, so that its loops unroll. */
#define EACH_PANEL(k, statement) do { \
    int done = 0; \
    for (const int size = TILE; done + size <= (int)k; done += size) statement; \
    UNROLLED(size, TILE) if (size && size == (int)k - done) statement; \
} while (0)

/* Compute a front's L and U. Each tile of the rest is finished at once, while it is in the first
 * cache. */
static void eliminate(floats *square, size_t k, int r, int symmetric, float_mask *sound)
{
    floats *lower = square + k * k, *upper = lower + r * k;
    if (symmetric) FOR(i, k) FOR(j, i) square[j * k + i] = square[i * k + j];
    EACH_PANEL(k, panel(square, k, done, size, sound));
    for (int line = 0; line < r; line += TILE)
        EACH_PANEL(k, solve_rows(lower + line * k, r - line, square, k, done, size));
    if (symmetric) {
        floats pivots[k];
        FOR(t, k) pivots[t] = 1 / square[t * k + t];
        FOR(line, r) FOR(t, k) upper[line * k + t] = lower[line * k + t] * pivots[t];
    } else for (int line = 0; line < r; line += TILE) {
        EACH_PANEL(k, solve_columns(upper + line * k, r - line, k, 1, square, k, done, size));
    }
}

#define CACHE_BYTES (384 << 10) /* about so much of U is used again and again, in the second cache */

/* Subtract L·U from the later fronts, or its lower triangle; `positions` is [rest][rest]. */
static void update(floats *fronts, const floats *lower, const floats *upper, size_t k, int r, int symmetric,
                   const int32_t *positions)
{
    const floats *rows[TILE], *columns[TILE];
    int band = TILE * (CACHE_BYTES / (TILE * k * sizeof(floats)) + 1);
    Tile sum;
    for (int first = 0; first < r; first += band) for (int row = 0; row < r; row += TILE) {
        lines(rows, lower + row * k, k, r - row);
        for (int column = first; column < MIN(first + band, symmetric ? row + 1 : r); column += TILE) {
            const int32_t *at = positions + (size_t)row * r + column;
            int whole = row + TILE <= r && column + TILE <= r;
            if (whole && k > 16) UNROLLED(i, TILE) UNROLLED(j, TILE) __builtin_prefetch(fronts + at[i * r + j], 1);
            lines(columns, upper + column * k, k, r - column);
            multiply(sum, rows, columns, 1, k);
            if (whole) {
                UNROLLED(i, TILE) UNROLLED(j, TILE) fronts[at[i * r + j]] -= sum[i][j];
            } else {
                UNROLLED(i, TILE) UNROLLED(j, TILE)
                    if (row + i < r && column + j < r) fronts[at[i * r + j]] -= sum[i][j];
            }
        }
    }
}

/* Clear a front on the stack, and fill in its entries of the linear terms. */
static void open_front(const Problem *P, const Rules *R, Work *w, int f)
{
    const Fronts *F = &P->fronts;
    size_t size = (size_t)F->pivots[f] * (F->pivots[f] + (R->symmetric ? 1 : 2) * F->rests[f]);
    memset(w->fronts + F->start[f], 0, size * sizeof *w->fronts);
    for (int e = F->entries_start[f]; e < F->entries_end[f]; e++) {
        if ((size_t)(F->entry_positions[e] - F->start[f]) >= size) break;
        floats *entry = w->fronts + F->entry_positions[e];
        int source = F->entry_sources[e];
        if (source < 0) *entry = (floats){0} - (float)P->divergence[~source];
        else UNROLLED(part, PARTS) narrow(entry, part, w->linear[source][part]);
    }
}

/* Assemble and factorise the Jacobian. Return the lanes whose pivots all fit in a float.
 * With `stokes`, the first lane's factors are kept there, and none in the work space. */
static float_mask factorise(const Problem *P, const Rules *R, Work *w, float *stokes)
{
    float_mask sound = ~(float_mask){0};
    const Fronts *F = &P->fronts;
    const int32_t *positions = F->update_positions;
    int opened = 0, cell = 0;
    FOR(f, F->count) {
        while (opened < F->opens_end[f]) open_front(P, R, w, F->opens[opened++]);
        for (; cell < F->cells_end[f]; cell++) {
            add_cell_tangent(P, R, w, cell);
            if (CONVECTION_POINTS) add_convection_tangent(P, R, w, cell), add_backflow_tangent(P, R, w, cell);
        }
        size_t k = F->pivots[f];
        int r = F->rests[f];
        floats *square = w->fronts + F->start[f];
        eliminate(square, k, r, R->symmetric, &sound);
        if (stokes) stokes = keep_strips(stokes, square, k, r);
        else keep_factors(F, R, w, f, square);
        update(w->fronts, square + k * k, square + (k + r) * k, k, r, R->symmetric, positions);
        positions += (size_t)r * r;
    }
    return sound;
}
