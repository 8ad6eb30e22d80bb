/* The noise's exact flow in the basis of dense.py, where it turns pairs of coordinates. */

/* Compute sin x and cos x, for |x| up to about 1e8, with an error of 1e-16 |x|. */
INLINE void sine_and_cosine(doubles x, doubles *sine, doubles *cosine)
{
    doubles shifted = x * M_1_PI + ROUNDER, half_turns = shifted - ROUNDER;
    doubles y = x - half_turns * M_PI, square = y * y, s = splat(1), c = splat(1);
    for (int j = 22; j > 0; j -= 2) {
        s = 1 - s * (square * (1.0 / (j * (j + 1))));
        c = 1 - c * (square * (1.0 / (j * (j - 1))));
    }
    double_mask sign = (double_mask)shifted << 63;
    *sine = (doubles)((double_mask)(y * s) ^ sign), *cosine = (doubles)((double_mask)c ^ sign);
}

/* Compute (θ − sin θ)/θ², (1 − cos θ)/θ² and sin θ/θ, without cancellation near 0. */
INLINE void turning(doubles angle, doubles *odd, doubles *even, doubles *sinc)
{
    doubles square = angle * angle, s, c;
    double_mask small = square < 1e-3;
    sine_and_cosine(0.5 * angle, &s, &c);
    doubles inverse = 1 / choose(small, splat(1), angle);
    doubles near_odd = angle * (1.0 / 6 - square * (1.0 / 120 - square * (1.0 / 5040 - square * (1.0 / 362880))));
    doubles near_even = 0.5 - square * (1.0 / 24 - square * (1.0 / 720 - square * (1.0 / 40320)));
    *sinc = choose(small, 1 - angle * near_odd, 2 * s * c * inverse);
    *even = choose(small, near_even, 2 * s * s * inverse * inverse);
    *odd = choose(small, near_odd, (1 - *sinc) * inverse);
}

/* Follow z′ = Kz + source for the time ΔW. Store z's change, and replace z by its integral. */
void turn_pairs(int64_t size, const double *rates, const double *source, int64_t width,
                const loose_doubles *dW, loose_doubles *z, loose_doubles *change)
{
    int64_t pairs = size / 2, second = size - pairs, parts = width / PART;
    FOR(n, second) FOR(part, parts) {
        int64_t i = n * parts + part, j = (second + n) * parts + part;
        doubles h = dW[part], odd, even, sinc;
        if (n == pairs) { /* the coordinate that has no partner */
            change[i] = h * source[n];
            z[i] = h * (z[i] + 0.5 * change[i]);
            continue;
        }
        doubles angle = rates[n] * h;
        doubles x = h * source[n] + angle * z[j], y = h * source[second + n] - angle * z[i];
        turning(angle, &odd, &even, &sinc);
        change[i] = sinc * x + angle * even * y, change[j] = sinc * y - angle * even * x;
        z[i] = h * (z[i] + even * x + odd * y), z[j] = h * (z[j] + even * y - odd * x);
    }
}
