/* Products with dense matrices that all lanes share; see `BlockMatrix` in shared.py.
 *
 * BLAS would do this too, but its rounding depends on a lane's position. A matrix is cut into
 * panels of ROWS rows, whose sums stay in registers.
 */

/* So many parts of one panel fill the registers, or half as many of two. */
#define MOST_PARTS (REGISTERS / 8)

/* Vectors of PART lanes each: one is at[row · down + part · across]. */
typedef struct { loose_doubles *at; size_t down, across; } Columns;

/* Multiply one or two panels with some parts of the gathered x, into y. */
INLINE void multiply_panels(const int panels, const int parts, const double *a, int depth, const doubles *x,
                            int stride, const int32_t *rows, int replace, Columns y)
{
    doubles sum[2][ROWS][MOST_PARTS] = {0};
    const double *ahead = a + MAX(panels * depth * ROWS, 512);
    FOR(t, depth) UNROLLED(k, panels) {
        __builtin_prefetch(ahead + (k * depth + t) * ROWS, 0, 2);
        UNROLLED(i, ROWS) UNROLLED(part, parts) sum[k][i][part] += a[(k * depth + t) * ROWS + i] * x[t * stride + part];
    }
    /* Backwards, since rows that only fill a panel are zeros, and repeat the last one's number. */
    UNROLLED(k, panels) UNROLLED(i, ROWS) UNROLLED(part, parts) {
        int panel = panels - 1 - k, row = ROWS - 1 - i;
        loose_doubles *to = y.at + rows[panel * ROWS + row] * y.down + part * y.across;
        if (replace) *to = sum[panel][row][part];
        else *to += sum[panel][row][part];
    }
}

/* Apply the blocks in turn. x and y may be one array. `gathered` has room for the deepest block's
 * rows of x. */
static void multiply_blocks(const Blocks *A, int parts, Columns x, Columns y, doubles *gathered)
{
    const double *a = A->values;
    const int32_t *rows = A->rows, *columns = A->columns;
    FOR(block, A->count) {
        int depth = A->depths[block], replace = A->replaces[block];
        FOR(t, depth) FOR(part, parts) gathered[t * parts + part] = x.at[columns[t] * x.down + part * x.across];
        for (int left = A->panels[block], panels; left; left -= panels) {
            panels = left > 1 && 2 * parts <= MOST_PARTS ? 2 : 1;
            for (int part = 0; part < parts; part += MOST_PARTS) {
                Columns to = {y.at + part * y.across, y.down, y.across};
                /* With constant sizes, the sums stay in registers. */
                UNROLLED(p, 2) UNROLLED(q, MOST_PARTS >> p) if (panels == p + 1 && MIN(parts - part, MOST_PARTS) == q + 1)
                    multiply_panels(p + 1, q + 1, a, depth, gathered + part, parts, rows, replace, to);
            }
            a += panels * depth * ROWS, rows += panels * ROWS;
        }
        columns += depth;
    }
}

/* Apply the blocks to an x and a y that are [row][width]. */
void product(const Blocks *A, int64_t width, loose_doubles *x, loose_doubles *y, doubles *gathered)
{
    int parts = width / PART;
    multiply_blocks(A, parts, (Columns){x, parts, 1}, (Columns){y, parts, 1}, gathered);
}
