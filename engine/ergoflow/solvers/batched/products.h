/* Products with a dense matrix that all lanes share; see `DenseMatrix` in dense.py.
 *
 * BLAS would do this too, but its rounding depends on a lane's position. The matrix is cut into
 * strips of ROWS rows, whose sums stay in registers.
 */

/* So many parts of one strip fill the registers, or half as many of two. */
#define MOST_PARTS (REGISTERS / 8)
/* A part has the lanes of so many vectors of doubles. */
#define PIECES (REAL_LANES / PART)

#if SINGLE
#define SET_PIECE narrow
#define GET_PIECE widen
#else
#define SET_PIECE(x, piece, value) *(x) = (value)
#define GET_PIECE(x, piece) *(x)
#endif

/* Multiply one or two strips with some parts of the gathered x, into `sums` as [row][MOST_PARTS]. */
INLINE void multiply_strips(const int strips, const int parts, const real *a, int depth, const reals *x, int stride,
                            reals sums[][MOST_PARTS])
{
    reals sum[2][ROWS][MOST_PARTS] = {0};
    const real *ahead = a + MAX(strips * depth * ROWS, 512);
    FOR(t, depth) UNROLLED(k, strips) {
        __builtin_prefetch(ahead + (k * depth + t) * ROWS, 0, 2);
        UNROLLED(i, ROWS) UNROLLED(part, parts) sum[k][i][part] += a[(k * depth + t) * ROWS + i] * x[t * stride + part];
    }
    UNROLLED(k, strips) UNROLLED(i, ROWS) UNROLLED(part, parts) sums[k * ROWS + i][part] = sum[k][i][part];
}

/* Add the product with x to y. Both are [row][width]. `gathered` has aligned room for the rows of x
 * that the matrix reads. */
void product(const Dense *A, int64_t width, const loose_doubles *x, loose_doubles *y, reals *gathered)
{
    FLUSH_DENORMALS;
    int pieces = width / PART, parts = (pieces + PIECES - 1) / PIECES, depth = A->depth;
    doubles unit[pieces];
    FOR(j, pieces) {
        doubles largest = splat(SINGLE ? LEAST_UNIT : 1);
        if (SINGLE) FOR(t, depth) largest = larger(largest, magnitude(x[A->columns[t] * pieces + j]));
        doubles inverse = 1 / (unit[j] = largest);
        FOR(t, depth) SET_PIECE(gathered + t * parts + j / PIECES, j % PIECES, inverse * x[A->columns[t] * pieces + j]);
    }
    for (int row = 0, strips; row < A->height; row += strips * ROWS) {
        strips = A->height - row > ROWS && 2 * parts <= MOST_PARTS ? 2 : 1;
        for (int part = 0; part < parts; part += MOST_PARTS) {
            const real *a = (const real *)A->values + (size_t)row * depth;
            reals sums[2 * ROWS][MOST_PARTS];
            /* With constant sizes, the sums stay in registers. */
            UNROLLED(p, 2) UNROLLED(q, MOST_PARTS >> p) if (strips == p + 1 && MIN(parts - part, MOST_PARTS) == q + 1)
                multiply_strips(p + 1, q + 1, a, depth, gathered + part, parts, sums);
            FOR(i, MIN(strips * ROWS, A->height - row)) {
                loose_doubles *to = y + A->rows[row + i] * pieces;
                for (int j = part * PIECES; j < MIN((part + MOST_PARTS) * PIECES, pieces); j++)
                    to[j] += unit[j] * GET_PIECE(&sums[i][j / PIECES - part], j % PIECES);
            }
        }
    }
    RESTORE_DENORMALS;
}
