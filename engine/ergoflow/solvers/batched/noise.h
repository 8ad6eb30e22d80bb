/* The noise's exact flow: by turning pairs as in dense.py, and by the series of series.py. */

/* (θ − sin θ)/θ², (1 − cos θ)/θ² and sin θ/θ, without cancellation near 0. */
INLINE void turning(double angle, double *odd, double *even, double *sinc)
{
    double square = angle * angle, s = sin(angle / 2), c = cos(angle / 2);
    if (square < 1e-3) {
        *odd = angle / 6 * (1 - square / 20 * (1 - square / 42 * (1 - square / 72)));
        *even = 0.5 * (1 - square / 12 * (1 - square / 30 * (1 - square / 56)));
        *sinc = 1 - angle * *odd;
    } else {
        double inverse = 1 / angle;
        *sinc = 2 * s * c * inverse, *even = 2 * s * s * inverse * inverse;
        *odd = (1 - *sinc) * inverse;
    }
}

/* z′ = Kz + source for a time ΔW. Gives z's change, and replaces z by its integral. */
void turn_pairs(int64_t size, const double *rates, const double *source, int64_t width,
                const double *dW, double *z, double *change)
{
    int64_t pairs = size / 2, second = size - pairs;
    FOR(n, second) FOR(l, width) {
        int64_t i = n * width + l, j = (second + n) * width + l;
        double h = dW[l], odd, even, sinc;
        if (n == pairs) { /* the coordinate that has no partner */
            change[i] = h * source[n];
            z[i] = h * (z[i] + change[i] / 2);
            continue;
        }
        double angle = rates[n] * h;
        double x = h * source[n] + angle * z[j], y = h * source[second + n] - angle * z[i];
        turning(angle, &odd, &even, &sinc);
        change[i] = sinc * x + angle * even * y, change[j] = sinc * y - angle * even * x;
        z[i] = h * (z[i] + even * x + odd * y), z[j] = h * (z[j] + even * y - odd * x);
    }
}

INLINE doubles noise_entry(const Problem *P, int entry, const double *dW, int64_t width, int part)
{
    size_t entries = P->node_starts[P->free_nodes];
    doubles sum = {0};
    FOR(k, P->modes) sum += P->noise[k * entries + entry] * ((const loose_doubles *)(dW + k * width))[part];
    return sum;
}

static void add_sources(const Problem *P, const double *dW, int64_t width, all_doubles *load)
{
    FOR(k, P->source_count) {
        const loose_doubles *increment = (const loose_doubles *)(dW + (P->first_source + k) * width);
        FOR(n, P->unknowns) UNROLLED(part, PARTS) load[n][part] += P->sources[k * P->unknowns + n] * increment[part];
    }
}

void row_sums(const Problem *P, int64_t width, const double *dW, double *largest)
{
    FOR(node, P->free_nodes) FOR(part, width / PART) {
        doubles sum = {0};
        for (int e = P->node_starts[node]; e < P->node_starts[node + 1]; e++)
            sum += magnitude(noise_entry(P, e, dW, width, part));
        loose_doubles *at = (loose_doubles *)largest + part;
        *at = larger(*at, sum / P->mass_diagonal[node]);
    }
}

/* With φ_k in `phi`, leaves L φ_k in the second half of `solve`. `dW` is for additive noise, or NULL. */
static void apply_noise(const Problem *P, const Blocks *factors, const Work *w, all_doubles *phi,
                        const double *dW, all_doubles *solve)
{
    memset(solve, 0, 2 * P->unknowns * sizeof *solve);
    FOR(node, P->free_nodes) {
        all_doubles sum[DIM] = {0};
        for (int e = P->node_starts[node]; e < P->node_starts[node + 1]; e++)
            UNROLLED(i, DIM) UNROLLED(part, PARTS)
                sum[i][part] += w->linear[e][part] * phi[P->node_columns[e] + i][part];
        memcpy(solve + P->node_slots[node], sum, sizeof sum);
    }
    if (dW) add_sources(P, dW, LANES, solve);
    clear_held(P, solve);
    add_product(factors, LANES, (double *)solve, (double *)solve);
}

static void sum_lanes(const Problem *P, const Blocks *factors, Work *w, const Sum *S, const int32_t *lane)
{
    all_doubles *phi = w->x, *previous = w->guess, *total = w->rhs, *rate = w->residual + P->unknowns;
    all_doubles terms, largest = {0}, start = {0};
    double dW[P->modes][LANES];
    int most = 0;
    memset(phi, 0, P->slots * sizeof *phi), memset(previous, 0, P->slots * sizeof *phi);
    memset(total, 0, P->slots * sizeof *phi);
    FOR(l, LANES) {
        LANE(terms, l) = S->terms[lane[l]], most = MAX(most, S->terms[lane[l]]);
        FOR(k, P->modes) dW[k][l] = S->dW[k * S->width + lane[l]];
    }
    FOR(n, P->velocities) FOR(l, LANES) LANE(phi[P->velocity_slots[n]], l) = S->velocity[n * S->width + lane[l]];
    FOR(e, P->node_starts[P->free_nodes]) FOR(part, PARTS) w->linear[e][part] = noise_entry(P, e, *dW, LANES, part);

    FOR(k, most) {
        if (k) {
            /* The boundary values stay where they are, in φ₀, φ₂, … */
            apply_noise(P, factors, w, phi, k % 2 ? *dW : NULL, w->residual);
            FOR(n, P->unknowns) UNROLLED(part, PARTS) previous[n][part] += (double)MIN(k, 2) * rate[n][part];
            all_doubles *next = previous;
            previous = phi, phi = next;
        }
        all_doubles coefficient;
        FOR(l, LANES) LANE(coefficient, l) = S->coefficients[k * S->width + lane[l]];
        FOR(part, PARTS) {
            double_mask wanted = terms[part] > k;
            doubles size = {0};
            FOR(n, P->unknowns) {
                doubles term = choose(wanted, phi[n][part], splat(0));
                total[n][part] += coefficient[part] * term;
                size = larger(size, (double)P->is_velocity[n] * magnitude(term));
            }
            largest[part] = larger(largest[part], size);
            if (k < 2) start[part] = largest[part];
        }
    }
    FOR(l, LANES) S->growth[lane[l]] = LANE(largest, l) ? LANE(largest, l) / LANE(start, l) : 0;
    FOR(n, P->velocities) FOR(l, LANES) {
        int64_t at = n * S->width + lane[l], slot = P->velocity_slots[n];
        S->total[at] = slot < P->unknowns && P->is_velocity[slot] ? LANE(total[slot], l) : S->velocity[at];
    }
    FOR(n, P->pressures) FOR(l, LANES) S->multiplier[n * S->width + lane[l]] = LANE(total[P->pressure_slots[n]], l);
}

void sum_series(const Problem *P, const Blocks *factors, Work *w, const Sum *S)
{
    FLUSH_DENORMALS;
    for (int first = 0; first < S->width; first += LANES)
        if (S->terms[S->order[first + LANES - 1]]) sum_lanes(P, factors, w, S, S->order + first);
    RESTORE_DENORMALS;
}
