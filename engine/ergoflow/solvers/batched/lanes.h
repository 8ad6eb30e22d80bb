/* Vectors with one sample in each lane, and arithmetic on them. No operation mixes lanes.
 *
 * library.py defines MOST_LANES (how many fit in memory), DIM, NODES (of the velocity, on a cell),
 * POINTS (of the stress term's quadrature rule) and CONVECTION_POINTS (zero without convection).
 *
 * LANES samples are solved at a time. They fill one vector of `floats`. A vector of `doubles` holds
 * only PART of them, so there are PARTS such vectors, and loops over `part` go through them.
 */
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
#define REGISTER_BYTES 64
#elif defined(__AVX__)
#define REGISTER_BYTES 32
#else
#define REGISTER_BYTES 16
#endif
#if defined(__AVX512F__) || defined(__aarch64__)
#define REGISTERS 32
#else
#define REGISTERS 16
#endif

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define LANES MIN(MOST_LANES, REGISTER_BYTES / 4)
#define PART MIN(MOST_LANES, REGISTER_BYTES / 8)
#define PARTS (LANES / PART)

#define LANE(parts, l) (parts)[(l) / PART][(l) % PART]

#define INLINE static inline __attribute__((always_inline))
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 12") FOR(i, n)

/* Far from a disturbance a correction underflows, and denormals are slow. */
#ifdef __SSE__
#define FLUSH_DENORMALS unsigned mode = __builtin_ia32_stmxcsr(); __builtin_ia32_ldmxcsr(mode | 0x8040)
#define RESTORE_DENORMALS __builtin_ia32_ldmxcsr(mode)
#else
#define FLUSH_DENORMALS
#define RESTORE_DENORMALS
#endif

typedef float floats __attribute__((vector_size(4 * LANES)));
typedef int32_t float_mask __attribute__((vector_size(4 * LANES)));
typedef uint32_t float_bits __attribute__((vector_size(4 * LANES)));
typedef float float_part __attribute__((vector_size(4 * PART), may_alias));
typedef double doubles __attribute__((vector_size(8 * PART)));
typedef int64_t double_mask __attribute__((vector_size(8 * PART)));
typedef double loose_doubles __attribute__((vector_size(8 * PART), aligned(8), may_alias));
typedef doubles all_doubles[PARTS];

INLINE doubles choose(double_mask mask, doubles yes, doubles no)
{
    return (doubles)((mask & (double_mask)yes) | (~mask & (double_mask)no));
}

INLINE floats choose_floats(float_mask mask, floats yes, floats no)
{
    return (floats)((mask & (float_mask)yes) | (~mask & (float_mask)no));
}

/* Return x in every lane. */
INLINE doubles splat(double x) { return x - (doubles){0}; }
INLINE doubles larger(doubles a, doubles b) { return choose(a > b, a, b); }
INLINE doubles smaller(doubles a, doubles b) { return choose(a < b, a, b); }
INLINE doubles magnitude(doubles x) { return (doubles)((double_mask)x & INT64_MAX); }

/* Return one part of a vector of floats as doubles. */
INLINE doubles widen(const floats *x, int part)
{
    return __builtin_convertvector(((const float_part *)x)[part], doubles);
}

/* Store doubles as one part of a vector of floats. */
INLINE void narrow(floats *x, int part, doubles value)
{
    ((float_part *)x)[part] = __builtin_convertvector(value, float_part);
}

INLINE doubles root(doubles x)
{
    doubles y;
    UNROLLED(l, PART) y[l] = __builtin_sqrt(x[l]);
    return y;
}

/* Apply a function of the C library, which few laws need. */
INLINE doubles lane_by_lane(double function(double), doubles x)
{
    FOR(l, PART) x[l] = function(x[l]);
    return x;
}

INLINE doubles angle(doubles y, doubles x)
{
    FOR(l, PART) y[l] = atan2(y[l], x[l]);
    return y;
}

/* For powers, which every law has, the C library's functions would dominate. */
#define ROUNDER 0x1.8p52 /* adding it leaves an integer in the low bits */

/* Return log₂ x, for a normal x > 0. */
INLINE doubles binary_logarithm(doubles x)
{
    double_mask k = ((double_mask)x - (double_mask)splat(M_SQRT1_2)) >> 52;
    doubles m = (doubles)((double_mask)x - (k << 52));
    doubles z = (m - 1) / (m + 1), series = splat(1.0 / 21);
    UNROLLED(j, 10) series = series * (z * z) + 1.0 / (19 - 2 * j);
    doubles exponent = (doubles)(k + (double_mask)splat(ROUNDER)) - ROUNDER;
    return exponent + 2 * M_LOG2E * z * series;
}

INLINE doubles power_of_two(doubles y)
{
    y = smaller(larger(y, splat(-1000)), splat(1000));
    doubles shifted = y + ROUNDER, f = (y - (shifted - ROUNDER)) * M_LN2, taylor = splat(1);
    for (int j = 13; j > 0; j--) taylor = 1 + taylor * (f * (1.0 / j));
    return (doubles)((double_mask)taylor + ((double_mask)shifted << 52));
}

INLINE doubles logarithm(doubles x) { return M_LN2 * binary_logarithm(x); }
INLINE doubles exponential(doubles x) { return power_of_two(M_LOG2E * x); }
INLINE doubles power(doubles x, doubles e) { return power_of_two(e * binary_logarithm(x)); }

/* Return x^e for an e that all lanes share. The common exponents have quicker ways. */
INLINE doubles fixed_power(doubles x, double e)
{
    if (e == 0) return splat(1);
    if (e == 0.5) return root(x);
    if (e == -0.25) return 1 / root(root(x));
    if (e == 1) return x;
    if (e == 2) return x * x;
    return power(x, splat(e));
}
