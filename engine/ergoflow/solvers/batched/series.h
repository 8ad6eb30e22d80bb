/* The recurrence of the noise's series, which solvers/series.py derives.
 *
 * The lanes come sorted by their number of terms, the most first. So each part of them can drop out
 * when it is done, and a part's vectors lie together, as [part][slot]. Once few lanes are left,
 * recurrence.py may go on with a library of narrower vectors, which gives the same bits.
 */

/* Return one part of a row of a table that has a number for each sorted lane. */
INLINE reals table_row(const Sum *S, const void *table, size_t row, int part)
{
    return ((const loose_reals *)table)[row * S->parts + part];
}

/* Compute one part's entries of the scalar matrix N = Σ_k ΔW_k N_k. */
static void sum_modes(const Problem *P, const Sum *S, int part, reals *summed)
{
    size_t entries = P->node_starts[P->free_nodes];
    FOR(e, entries) {
        reals sum = {0};
        FOR(k, P->modes) sum += ((const real *)S->noise)[k * entries + e] * table_row(S, S->dW, P->acting[k], part);
        summed[e] = sum;
    }
}

/* Set the free velocities' `load` to Nφ. `summed` has N, or is NULL if there are few modes. */
static void apply_noise(const Problem *P, const Sum *S, int part, const reals *summed, const reals *phi, reals *load)
{
    size_t entries = P->node_starts[P->free_nodes];
    FOR(node, P->free_nodes) {
        reals row[DIM] = {0};
        int first = P->node_starts[node], end = P->node_starts[node + 1];
        if (summed) {
            for (int e = first; e < end; e++) UNROLLED(i, DIM) row[i] += summed[e] * phi[P->node_columns[e] + i];
        } else FOR(k, P->modes) {
            const real *mode = (const real *)S->noise + k * entries;
            reals sum[DIM] = {0};
            for (int e = first; e < end; e++) UNROLLED(i, DIM) sum[i] += mode[e] * phi[P->node_columns[e] + i];
            UNROLLED(i, DIM) row[i] += table_row(S, S->dW, P->acting[k], part) * sum[i];
        }
        UNROLLED(i, DIM) load[P->node_slots[node] + i] = row[i];
    }
}

/* Compute φ_k from φ_(k−2) and the rate L φ_(k−1), and add its share to each total. Return the
 * larger of `largest` and its velocities. */
static reals add_term(const Problem *P, const Sum *S, int part, int k, const reals *rate, reals *phi, reals *totals,
                      reals largest)
{
    reals coefficient = table_row(S, S->coefficients, (size_t)k * S->sums, part);
    real_mask wanted, sign = (real_mask)-(reals){0};
    FOR(l, REAL_LANES) wanted[l] = -(S->terms[part * REAL_LANES + l] > k);
    FOR(n, P->unknowns) {
        reals term = phi[n] = (reals)(wanted & (real_mask)(phi[n] + (real)MIN(k, 2) * rate[n]));
        totals[n] += coefficient * term;
        real_mask size = ~sign & (real_mask)((real)P->is_velocity[n] * term), grew = (reals)size > largest;
        largest = (reals)((grew & size) | (~grew & (real_mask)largest));
    }
    for (int sum = 1; sum < S->sums; sum++) {
        reals *total = totals + sum * S->parts * P->slots;
        coefficient = table_row(S, S->coefficients, (size_t)k * S->sums + sum, part);
        FOR(n, P->unknowns) total[n] += coefficient * phi[n];
    }
    return largest;
}

/* The l-th sorted lane of a slot, in vectors that are [part][slot]. */
#define SORTED_LANE(vectors, slot, l) \
    ((real *)((vectors) + (unsigned)(l) / REAL_LANES * P->slots + (slot)))[(unsigned)(l) % REAL_LANES]

/* Copy the velocity into φ₀, and set the unit of each lane. */
static void start_series(const Problem *P, const Sum *S, reals *phi)
{
    double *restrict unit = S->unit, inverse[S->width];
    FOR(l, S->width) unit[l] = SINGLE ? LEAST_UNIT : 1;
    if (SINGLE) FOR(n, P->velocities) FOR(l, S->width) unit[l] = MAX(unit[l], fabs(S->velocity[n * S->width + l]));
    FOR(l, S->width) inverse[l] = 1 / unit[l];
    FOR(n, P->velocities) FOR(l, S->count)
        SORTED_LANE(phi, P->velocity_slots[n], l) = inverse[S->order[l]] * S->velocity[n * S->width + S->order[l]];
}

/* Copy the totals out: the free velocities of each, and the multiplier of the first. */
static void finish_series(const Problem *P, const Sum *S, const reals *totals)
{
    const double *unit = S->unit;
    FOR(sum, S->sums) FOR(n, P->velocities) {
        int slot = P->velocity_slots[n];
        double *to = S->totals + (sum * P->velocities + n) * S->width;
        if (slot < P->unknowns && P->is_velocity[slot]) FOR(l, S->count)
            to[S->order[l]] = unit[S->order[l]] * SORTED_LANE(totals + sum * S->parts * P->slots, slot, l);
    }
    FOR(n, P->pressures) FOR(l, S->count)
        S->multiplier[n * S->width + S->order[l]] = unit[S->order[l]] * SORTED_LANE(totals, P->pressure_slots[n], l);
}

/* Add some terms of `Recurrence.sum` in the lanes of `order`, and write the totals so far. `factors`
 * solve with the mass saddle matrix. */
void sum_series(const Problem *P, const Panels *factors, const Sum *S)
{
    FLUSH_DENORMALS;
    int parts = S->parts;
    size_t slots = P->slots, entries = P->node_starts[P->free_nodes], size = parts * slots;
    /* The boundary values stay where they are, in φ₀, φ₂, … */
    reals *phi[2] = {S->vectors, (reals *)S->vectors + size}, *rate = phi[1] + size, *totals = rate + size;
    reals *summed = S->sums_noise ? S->summed : NULL;
    loose_reals *start = S->sizes, *largest = start + parts;
    if (!S->first) memset(S->vectors, 0, (3 + S->sums) * size * sizeof(reals)), start_series(P, S, phi[0]);
    if (summed) FOR(part, parts) sum_modes(P, S, part, summed + part * entries);

    for (int k = S->first; k < S->end; k++) {
        int going = 0;
        for (int part = 0; part < parts && S->terms[part * REAL_LANES] > k; part++) {
            reals *term = phi[k % 2] + part * slots, *load = rate + part * slots;
            largest[part] = add_term(P, S, part, k, load, term, totals + part * slots, largest[part]);
            if (k < 2) start[part] = largest[part];
            if (S->terms[part * REAL_LANES] == k + 1) continue;
            going++;
            apply_noise(P, S, part, summed ? summed + part * entries : NULL, term, load);
            FOR(q, P->constraints) load[P->constraint_slots[q]] = (reals){0};
#if !SINGLE /* additive noise is never summed in floats */
            if (k % 2 == 0) add_sources(P, S->dW, parts * PART, part, load, 1);
#endif
            FOR(h, P->held_count) load[P->held[h]] = (reals){0};
        }
        if (going) solve_panels(factors, going, (Columns){rate, 1, slots});
    }
    finish_series(P, S, totals);
    RESTORE_DENORMALS;
}

/* Compute `Recurrence.row_sums` of solvers/series.py. */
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
