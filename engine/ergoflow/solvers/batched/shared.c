/* The kernels for matrices that all lanes share. None of them depends on the fluid.
 *
 * library.py compiles this file after lanes.h and structs.h, once for each precision that a run
 * needs. Fields come and go as doubles. With SINGLE, the matrices and the work on them are floats,
 * so that twice as many lanes fit in a vector, and half as many bytes come from the memory.
 *
 * In these files, a part is the REAL_LANES lanes of one vector of `reals`.
 */
#if SINGLE
typedef float real;
typedef floats reals;
typedef float_mask real_mask;
#define REAL_LANES LANES
#else
typedef double real;
typedef doubles reals;
typedef double_mask real_mask;
#define REAL_LANES PART
#endif
typedef real loose_reals __attribute__((vector_size(sizeof(reals)), aligned(sizeof(real)), may_alias));

/* A flow that dies away would leave the range of floats. So each lane is rounded in units of its own
 * largest value, or of this. */
#define LEAST_UNIT 1e-280

#include "noise.h"
#include "products.h"
#include "turning.h"
#include "panels.h"
#include "series.h"

int lanes(void) { return REAL_LANES; }
