/* Matrices that all lanes share. BLAS would round a lane according to its position. */

/* y += A x, for x and y as [row][width]. */
void add_product(const Blocks *A, int64_t width, const double *x, double *y)
{
    const double *a = A->values;
    const int32_t *rows = A->rows, *columns = A->columns;
    FOR(block, A->count) {
        int depth = A->depths[block];
        FOR(panel, A->panels[block]) {
            for (int first = 0; first < width; first += LANES) {
                all_doubles sum[ROWS] = {0};
                FOR(t, depth) {
                    const loose_doubles *row = (const loose_doubles *)(x + columns[t] * width + first);
                    __builtin_prefetch(a + (t + 64) * ROWS);
                    UNROLLED(i, ROWS) UNROLLED(part, PARTS) sum[i][part] += a[t * ROWS + i] * row[part];
                }
                UNROLLED(i, ROWS) UNROLLED(part, PARTS)
                    ((loose_doubles *)(y + rows[i] * width + first))[part] += sum[i][part];
            }
            a += depth * ROWS, rows += ROWS;
        }
        columns += depth;
    }
}
