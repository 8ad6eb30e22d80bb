/* Matrices that all lanes share. BLAS would round a lane according to its position. */

/* So many panels at a time fill the registers, and share each load of x. */
#define PANELS (REGISTERS / 16)

INLINE void add_panels(const int panels, const double *a, int depth, const int32_t *rows, const int32_t *columns,
                       int64_t width, const double *x, double *y)
{
    for (int first = 0; first < width; first += LANES) {
        all_doubles sum[PANELS][ROWS] = {0};
        FOR(t, depth) {
            const loose_doubles *row = (const loose_doubles *)(x + columns[t] * width + first);
            UNROLLED(k, panels) {
                __builtin_prefetch(a + ((k + panels) * depth + t) * ROWS, 0, 2);
                UNROLLED(i, ROWS) UNROLLED(part, PARTS) sum[k][i][part] += a[(k * depth + t) * ROWS + i] * row[part];
            }
        }
        UNROLLED(k, panels) UNROLLED(i, ROWS) UNROLLED(part, PARTS)
            ((loose_doubles *)(y + rows[k * ROWS + i] * width + first))[part] += sum[k][i][part];
    }
}

/* y += A x, for x and y as [row][width]. */
void add_product(const Blocks *A, int64_t width, const double *x, double *y)
{
    const double *a = A->values;
    const int32_t *rows = A->rows, *columns = A->columns;
    FOR(block, A->count) {
        int depth = A->depths[block];
        for (int left = A->panels[block], panels; left; left -= panels) {
            panels = left < PANELS ? 1 : PANELS;
            if (panels == 1) add_panels(1, a, depth, rows, columns, width, x, y);
            else add_panels(PANELS, a, depth, rows, columns, width, x, y);
            a += panels * depth * ROWS, rows += panels * ROWS;
        }
        columns += depth;
    }
}
