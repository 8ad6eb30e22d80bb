/* What Python hands to the kernels.
 *
 * `pack` in library.py reads this file to lay the structs out, so keep to its form: one member
 * to a declaration, of a type that `pack` knows. The kernels write only through pointers that are
 * not const.
 *
 * A slot is a value's place in the kernels' vectors: first the unknowns, in the order of their
 * pivots, and then the values on the boundary. The components of a node have consecutive slots.
 * Fields come from Python as [value][width], with one lane for each sample.
 */

/* The plan of the LU factorisation; dissection.py says what a front is. The tables from `first` to
 * `entries_end` have one number for each front. An open front lies on a stack as [pivots + rest]
 * [pivots] by rows, followed by the rest of U by columns. */
typedef struct {
    int64_t count;
    int64_t stack;                   /* the room for the open fronts */
    int64_t storage;                 /* the room for the factors; see substitution.h */
    const int32_t *first;            /* the slot of the front's first pivot */
    const int32_t *pivots;           /* how many unknowns it eliminates */
    const int32_t *rests;            /* how many later unknowns it updates */
    const int32_t *rest_start;       /* where `rest` lists those */
    const int32_t *start;            /* where it lies on the stack */
    const int32_t *lower_start;      /* where its L is kept */
    const int32_t *upper_start;      /* where its U is kept */
    const int32_t *cells_end;        /* how many cells must be assembled before it is eliminated */
    const int32_t *opens_end;        /* how many fronts of `opens` must be open before that */
    const int32_t *entries_start;    /* where its entries of the linear terms start */
    const int32_t *entries_end;      /* and where they end */
    const int32_t *opens;            /* the fronts, in the order in which they are opened */
    const int32_t *rest;             /* the slots that each front updates */
    const int32_t *entry_positions;  /* where each entry of the linear terms goes on the stack */
    const int32_t *entry_sources;    /* its number in the scalar matrices, or ~number in `divergence` */
    const int32_t *cell_positions;   /* where each entry of each cell's matrix goes on the stack */
    const int32_t *update_positions; /* the same for each front's update, as [rest][rest] */
} Fronts;

/* A flow's matrices and cells. tables.py fills this in. */
typedef struct {
    int64_t unknowns; /* the slots that have pivots */
    int64_t slots;
    int64_t velocities;
    int64_t pressures;
    int64_t cells;
    int64_t free_nodes;  /* the nodes with a component that is not given */
    int64_t constraints; /* the pressures that are unknowns */
    int64_t held_count;
    int64_t modes; /* those that act on the velocity, and so have a matrix */
    double volume;
    const int32_t *velocity_slots;
    const int32_t *pressure_slots;
    const int32_t *held;      /* the slots of the given components of free nodes, as on a slip wall */
    const float *is_velocity; /* 1 for a slot that is a free velocity, and else 0 */
    /* The free nodes' rows of the scalar matrices, in compressed sparse rows. */
    const int32_t *node_slots;
    const int32_t *node_starts;
    const int32_t *node_columns;
    const double *mass;
    const double *mass_diagonal;
    const double *drag;
    const double *noise;   /* [mode][entry] */
    const int32_t *acting; /* each of these modes' row in ΔW */
    /* The additive modes, and their loads as [slot][mode]. */
    int64_t first_source;
    int64_t source_count;
    const double *sources;
    /* For norms: the upper triangle of the mass matrix between free nodes, its diagonal halved. */
    const int32_t *norm_starts;
    const int32_t *norm_columns;
    const float *norm_mass;
    /* The divergence, by free pressure and node. Its last entry, −1, gives a held slot's pivot. */
    const int32_t *constraint_slots;
    const int32_t *divergence_starts;
    const int32_t *divergence_columns;
    const double *divergence;
    /* For each cell: its nodes' slots, the basis's ∇φ as [point][node][axis], and the weights. */
    const int32_t *cell_slots;
    const double *gradients;
    const float *float_gradients;
    const double *weights;
    /* The same for the convection's quadrature rule, and φ as [point][node]. */
    const double *convection_gradients;
    const float *float_convection_gradients;
    const double *convection_weights;
    const double *shapes;
    const float *float_shapes;
    /* The points on outflow sides, cell after cell: φ as [point][node], and the weighted normal. */
    const int32_t *outflow_starts;
    const double *outflow_shapes;
    const double *outflow_normals;
    Fronts fronts;
} Problem;

/* The fluid, the step size, and the rules of solvers/iteration.py. */
typedef struct {
    const double *numbers; /* of the fluid's law */
    int64_t thinning;
    int64_t picard_first;
    double tau;
    const double *load; /* by slot; a pressure's is the value that the divergence must have */
    double load_norm;
    double tolerance;
    double floor_per_norm;
    int64_t refresh;   /* for how many iterations factors are kept */
    int64_t symmetric; /* whether the tangent is symmetric */
    int64_t quick_iterations;
    int64_t careful_iterations;
    double slowest_rate; /* of convergence, at which krylov.h still goes on */
    int64_t uniform_iterations; /* the most that uniform.h may expect to take */
} Rules;

/* The arguments and results of `MidpointSolver.solve`. The results must start as zeros. */
typedef struct {
    int64_t width;
    int64_t noise_on_old;
    int64_t has_load;
    const double *old;
    const double *guess;
    const double *dW;
    const double *load;
    const int64_t *stokes; /* the address of each lane's factors of stokes.h, or zero */
    const uint8_t *live;
    double *midpoint;
    double *multiplier;
    double *dissipation;
    int64_t *outcome;
    int64_t *iterations;
    int64_t *factorisations;
} ImplicitStep;

/* In the structs below, a pointer to void is one to floats or doubles; see shared.c. */

/* A dense matrix, which maps some rows of x, its `columns`, to some `rows` of y. */
typedef struct {
    int64_t height;
    int64_t depth;
    const int32_t *rows;
    const int32_t *columns;
    const void *values; /* [strip][depth][ROWS] */
} Dense;

/* The factors of a symmetric matrix, in panels whose pivots follow each other from slot 0 on. */
typedef struct {
    int64_t count;
    const int32_t *pivots; /* how many unknowns each panel eliminates */
    const int32_t *rests;  /* how many lines it has, which is a multiple of LINES */
    const int32_t *rest;   /* each line's slot */
    const void *values;    /* each panel's inverse pivot block, and then its lines as [group][pivot][LINES] */
} Panels;

/* The arguments and results of `Recurrence.sum` in solvers/series.py. */
typedef struct {
    int64_t width;
    int64_t count;        /* the lanes to sum */
    int64_t parts;        /* how many vectors they fill */
    int64_t sums;         /* the sets of coefficients */
    int64_t first;        /* the first term to add; if not 0, `vectors` has the state before it */
    int64_t end;          /* the term before which to stop */
    const int32_t *order; /* those lanes, by falling number of terms */
    /* These three are in that order, and have zeros that fill the last vector. */
    const int32_t *terms;
    const void *dW;
    const void *coefficients; /* [k][sum][lane] */
    const void *noise;        /* that of `Problem` */
    const double *velocity;
    double *totals; /* [sum][velocity][width]; each starts as the velocity */
    double *multiplier;
    double *unit; /* of each lane, which the term 0 sets */
    void *sizes;  /* by sorted lane, the largest velocity of φ₀ and φ₁, and then that of any φ_k */
    /* Aligned room to work in. `summed` gets each lane's noise matrix, if `sums_noise` is set. */
    void *vectors;
    void *summed;
    int64_t sums_noise;
} Sum;
