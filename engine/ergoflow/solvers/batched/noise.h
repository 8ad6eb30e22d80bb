/* The noise's terms, which both the implicit step and the series use. ΔW is [mode][width].
 */

/* Return one entry of the scalar matrix Σ_k ΔW_k N_k. */
INLINE doubles noise_entry(const Problem *P, int entry, const double *dW, int64_t width, int part)
{
    size_t entries = P->node_starts[P->free_nodes];
    doubles sum = {0};
    FOR(k, P->modes) sum += P->noise[k * entries + entry] * ((const loose_doubles *)(dW + P->acting[k] * width))[part];
    return sum;
}

/* Add the additive noise to a load whose slots lie `down` apart. */
static void add_sources(const Problem *P, const double *dW, int64_t width, int part, doubles *load, size_t down)
{
    /* The sums of eight slots stay in registers while the modes go by. */
    for (int first = 0; P->source_count && first < P->unknowns; first += 8) {
        doubles sums[8];
#define SLOT(j) MIN(first + j, P->unknowns - 1)
        UNROLLED(j, 8) sums[j] = load[SLOT(j) * down];
        FOR(k, P->source_count) {
            doubles increment = ((const loose_doubles *)(dW + (P->first_source + k) * width))[part];
            UNROLLED(j, 8) sums[j] += P->sources[SLOT(j) * P->source_count + k] * increment;
        }
        UNROLLED(j, 8) load[SLOT(j) * down] = sums[j];
#undef SLOT
    }
}
