/* The recurrence of the noise's series, which solvers/series.py derives.
 *
 * The lanes come sorted by their number of terms, the most first. So each part of them can drop out
 * when it is done, and a part's vectors lie together, as [part][slot].
 */

/* Set the free velocities' `load` to Nφ. `summed` holds N, or is NULL if there are few modes. */
static void apply_noise(const Problem *P, const Sum *S, int part, const doubles *summed, const doubles *phi,
                        doubles *load)
{
    size_t entries = P->node_starts[P->free_nodes];
    FOR(node, P->free_nodes) {
        doubles row[DIM] = {0};
        int first = P->node_starts[node], end = P->node_starts[node + 1];
        if (summed) {
            for (int e = first; e < end; e++) UNROLLED(i, DIM) row[i] += summed[e] * phi[P->node_columns[e] + i];
        } else FOR(k, P->modes) {
            doubles sum[DIM] = {0};
            for (int e = first; e < end; e++)
                UNROLLED(i, DIM) sum[i] += P->noise[k * entries + e] * phi[P->node_columns[e] + i];
            UNROLLED(i, DIM) row[i] += ((const loose_doubles *)(S->dW + P->acting[k] * S->width))[part] * sum[i];
        }
        UNROLLED(i, DIM) load[P->node_slots[node] + i] = row[i];
    }
}

/* Compute φ_k from φ_(k−2) and the rate L φ_(k−1), and add its share to the total. Return its
 * largest velocity. */
static doubles add_term(const Problem *P, const Sum *S, int part, int k, const doubles *rate, doubles *phi,
                        doubles *total)
{
    doubles coefficient = ((const loose_doubles *)(S->coefficients + k * S->width))[part], largest = {0};
    double_mask wanted;
    FOR(l, PART) wanted[l] = -(S->terms[part * PART + l] > k);
    FOR(n, P->unknowns) {
        doubles term = choose(wanted, phi[n] += (double)MIN(k, 2) * rate[n], splat(0));
        total[n] += coefficient * term;
        largest = larger(largest, (double)P->is_velocity[n] * magnitude(term));
    }
    return largest;
}

/* Compute `Recurrence.sum`. `factors` solve with the mass saddle matrix. */
void sum_series(const Problem *P, const Blocks *factors, const Sum *S)
{
    FLUSH_DENORMALS;
    int parts = S->width / PART;
    size_t slots = P->slots, entries = P->node_starts[P->free_nodes];
    /* The boundary values stay where they are, in φ₀, φ₂, … */
    doubles *phi[2] = {(doubles *)S->vectors, (doubles *)S->vectors + parts * slots};
    doubles *total = phi[1] + parts * slots, *rate = total + parts * slots, largest[parts], start[parts];
    doubles *summed = S->sums_noise ? (doubles *)S->summed : NULL;
    Columns rates = {(loose_doubles *)rate, 1, slots};
    memset(phi[0], 0, 4 * parts * slots * sizeof(doubles)), memset(largest, 0, sizeof largest);
#define AT(vectors, slot, lane) (vectors)[(lane) / PART * slots + (slot)][(lane) % PART]
    FOR(n, P->velocities) FOR(l, S->width) AT(phi[0], P->velocity_slots[n], l) = S->velocity[n * S->width + S->order[l]];
    if (summed) FOR(part, parts) FOR(e, entries) summed[part * entries + e] = noise_entry(P, e, S->dW, S->width, part);

    for (int k = 0;; k++) {
        int going = 0;
        for (int part = 0; part < parts && S->terms[part * PART] > k; part++) {
            doubles *term = phi[k % 2] + part * slots, *load = rate + part * slots;
            largest[part] = larger(largest[part], add_term(P, S, part, k, load, term, total + part * slots));
            if (k < 2) start[part] = largest[part];
            if (S->terms[part * PART] == k + 1) continue;
            going++;
            apply_noise(P, S, part, summed ? summed + part * entries : NULL, term, load);
            FOR(q, P->constraints) load[P->constraint_slots[q]] = splat(0);
            if (k % 2 == 0) add_sources(P, S->dW, S->width, part, load, 1);
            FOR(h, P->held_count) load[P->held[h]] = splat(0);
        }
        if (!going) break;
        multiply_blocks(factors, going, rates, rates, (doubles *)S->gathered);
    }

    FOR(l, S->width) S->growth[S->order[l]] = LANE(largest, l) ? LANE(largest, l) / LANE(start, l) : 0;
    FOR(n, P->velocities) FOR(l, S->width) {
        int64_t at = n * S->width + S->order[l], slot = P->velocity_slots[n];
        S->total[at] = slot < P->unknowns && P->is_velocity[slot] ? AT(total, slot, l) : S->velocity[at];
    }
    FOR(n, P->pressures) FOR(l, S->width) S->multiplier[n * S->width + S->order[l]] = AT(total, P->pressure_slots[n], l);
#undef AT
    RESTORE_DENORMALS;
}
