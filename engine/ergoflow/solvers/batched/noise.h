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

/* Beyond so many modes, it is quicker to keep each lane's matrix than to sum it anew. */
#define FEW_MODES 3

/* Adds Nφ to `load`. */
INLINE void apply_noise(const Problem *P, const Work *w, all_doubles *phi, const double *dW, all_doubles *load)
{
    size_t entries = P->node_starts[P->free_nodes];
    FOR(node, P->free_nodes) FOR(k, P->modes > FEW_MODES ? 1 : P->modes) {
        all_doubles sum[DIM] = {0}, *row = load + P->node_slots[node];
        int first = P->node_starts[node], end = P->node_starts[node + 1];
        if (P->modes > FEW_MODES) {
            for (int e = first; e < end; e++) UNROLLED(i, DIM) UNROLLED(part, PARTS)
                sum[i][part] += w->linear[e][part] * phi[P->node_columns[e] + i][part];
            memcpy(row, sum, sizeof sum);
        } else {
            for (int e = first; e < end; e++) UNROLLED(i, DIM) UNROLLED(part, PARTS)
                sum[i][part] += P->noise[k * entries + e] * phi[P->node_columns[e] + i][part];
            UNROLLED(i, DIM) UNROLLED(part, PARTS)
                row[i][part] += ((const loose_doubles *)(dW + k * LANES))[part] * sum[i][part];
        }
    }
}

static void sum_lanes(const Problem *P, const Blocks *factors, Work *w, const Sum *S, const int32_t *lane)
{
    all_doubles *phi = w->x, *previous = w->guess, *total = w->rhs;
    all_doubles *load = w->residual, *rate = load + P->unknowns; /* as the factors take and give them */
    all_doubles terms, largest = {0}, start = {0};
    double dW[P->modes][LANES];
    int most = 0;
    memset(phi, 0, P->slots * sizeof *phi), memset(previous, 0, P->slots * sizeof *phi);
    memset(total, 0, P->slots * sizeof *phi), memset(load, 0, 2 * P->unknowns * sizeof *phi);
    FOR(l, LANES) {
        LANE(terms, l) = S->terms[lane[l]], most = MAX(most, S->terms[lane[l]]);
        FOR(k, P->modes) dW[k][l] = S->dW[k * S->width + lane[l]];
    }
    FOR(n, P->velocities) FOR(l, LANES) LANE(phi[P->velocity_slots[n]], l) = S->velocity[n * S->width + lane[l]];
    if (P->modes > FEW_MODES)
        FOR(e, P->node_starts[P->free_nodes]) FOR(part, PARTS) w->linear[e][part] = noise_entry(P, e, *dW, LANES, part);

    FOR(k, most) {
        if (k) {
            apply_noise(P, w, phi, *dW, load);
            if (k % 2) add_sources(P, *dW, LANES, load);
            clear_held(P, load);
            add_product(factors, LANES, (double *)load, (double *)load);
            /* The boundary values stay where they are, in φ₀, φ₂, … */
            all_doubles *next = previous;
            previous = phi, phi = next;
        }
        all_doubles coefficient;
        double_mask wanted[PARTS];
        FOR(l, LANES) LANE(coefficient, l) = S->coefficients[k * S->width + lane[l]];
        UNROLLED(part, PARTS) wanted[part] = terms[part] > k;
        /* One pass, since the vectors of a fine mesh do not stay in the cache. */
        FOR(n, P->unknowns) UNROLLED(part, PARTS) {
            doubles term = phi[n][part] += (double)MIN(k, 2) * rate[n][part];
            term = choose(wanted[part], term, splat(0));
            total[n][part] += coefficient[part] * term;
            largest[part] = larger(largest[part], (double)P->is_velocity[n] * magnitude(term));
            load[n][part] = rate[n][part] = splat(0);
        }
        if (k < 2) memcpy(start, largest, sizeof start);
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
