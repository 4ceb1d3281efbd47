/* One table of vector loops per instruction set, chosen at run time. */
#ifndef SKKACZMARZ_SIMD_H
#define SKKACZMARZ_SIMD_H

#include <math.h>
#include <stddef.h>

#if defined(__GNUC__)
#define PREFETCH(address) __builtin_prefetch((address), 0, 2)
#define PREFETCH_TO_L1(address) __builtin_prefetch((address), 0, 3)
#else
#define PREFETCH_TO_L1(address) ((void)(address))
#define PREFETCH(address) ((void)(address))
#endif

/* A pass prefetches this many bytes ahead, about what it reads while memory responds. */
#define PASS_LOOKAHEAD 1024

/* SRK keeps the extremes of x for each tile of this many entries. Longer tiles are
 * cheaper to keep up to date, but slower to search for the extreme entry. */
#define TILE 64

/* Rows of floats are padded to a multiple of this: the widest vector. */
#define FLOAT_PADDING 16

/* The same for rows of doubles. */
#define DOUBLE_PADDING 8

/* Systems that are solved side by side. Their entries for one column fill a cache line. */
#define SLICES 8

/* Where a row lies in memory, for prefetching. */
typedef struct {
    const char *values;
    const int *columns;
    ptrdiff_t value_bytes;
} StoredRow;

/* Bounds on SLICES systems. A step is the distance from one column's bounds to the next
 * one's: SLICES, or 0 if all columns have the same. `excess` may be NULL. */
typedef struct {
    const double *lower, *upper;
    ptrdiff_t lower_step, upper_step;
    double *excess;
} SliceBox;

typedef struct {
    double first, second;
} Pair;

/* *sum += c *pair, in one instruction where the compiler has vector types. */
static inline void add_multiple(Pair *sum, double c, const Pair *pair) {
#if defined(__GNUC__) && !defined(SKKACZMARZ_SCALAR)
    typedef double Both __attribute__((vector_size(16), aligned(8), may_alias));
    *(Both *)sum += c * *(const Both *)pair;
#else
    sum->first += c * pair->first;
    sum->second += c * pair->second;
#endif
}

/* A Cholesky factorisation of some columns of a Gram matrix, which eliminates them from
 * the last place to the first. All its arrays have rows of `stride` numbers, a multiple
 * of DOUBLE_PADDING, and the loops may read a row beyond the open places. */
typedef struct {
    const double *gram;
    ptrdiff_t gram_stride;
    int *columns; /* the column of `gram` in each place, or NULL if they are the same */
    double *rows; /* of the factor, one for each eliminated column */
    ptrdiff_t stride, n_rows, n_open, n_targets;
    /* What the eliminated columns leave of each open column's squared norm, of its
     * product with each target, and of the objective. */
    double *pivots, *products, objective;
} Factor;

/* A `const void *` row holds floats if `single` is set, else doubles. */
typedef struct {
    double (*dot)(const double *a, const double *b, ptrdiff_t n);
    void (*axpy)(double *x, double c, const double *a, ptrdiff_t n);
    void (*spread4)(double **x, const double *c, const double *a, ptrdiff_t n);
    void (*weigh)(const double *a, const double *caps, double weight, const double *x,
                  double *u, double *sums, ptrdiff_t n);
    void (*axpy_extremes)(double *x, double c, const double *u, const double *caps,
                          double mirror, double *outside, double *inside,
                          ptrdiff_t n_tiles);
    double (*standardise)(const void *row, int single, const double *shift,
                          const double *scale, double *out, ptrdiff_t n,
                          const void *next);
    void (*moments4)(const void **rows, int single, const double *origin,
                     const double *weights, double *sums, ptrdiff_t n);
    void (*norms4)(const void **rows, int single, const double *shift,
                   const double *scale, double *out, ptrdiff_t n);
    void (*dot4)(const void **rows, int single, const double *shift, const double *v,
                 int count, double *out, ptrdiff_t n);
    void (*axpy4)(const void **rows, int single, const double *shift, const double *c,
                  int count, double *out, ptrdiff_t n);
    void (*multiply4)(const double *a, ptrdiff_t row_step, ptrdiff_t column_step,
                      const double *b, double *out, ptrdiff_t depth, ptrdiff_t width);
    void (*project_floats)(const float *row, float relaxation, const float *drift,
                           float *x, ptrdiff_t n, const float *next);
    int lanes; /* doubles in a vector */
    void (*complex_dot)(const double *a, const double *x, double *out, ptrdiff_t n);
    void (*complex_axpy)(double *x, const double *c, const double *a, ptrdiff_t n);
    void (*complex_weigh)(const double *a, const double *caps, double weight, double *u,
                          ptrdiff_t n);
    void (*squared_moduli)(const double *x, double *out, ptrdiff_t n);
    void (*real_part_axpy)(double *x, const double *c, const double *a, ptrdiff_t n);
    void (*scale_floats)(const float *floats, double scale, double *out, ptrdiff_t n);
    double (*sparse_dot)(const double *values, const int *columns, const double *x,
                         ptrdiff_t n, const StoredRow *upcoming);
    void (*sparse_axpy)(double *x, double c, const double *values, const int *columns,
                        double lower, double upper, ptrdiff_t n);
    void (*slices_dot)(const double *values, const int *columns, const double *x,
                       double *out, ptrdiff_t n, const StoredRow *upcoming);
    void (*slices_axpy)(double *x, const double *c, const double *values,
                        const int *columns, const SliceBox *bounds, ptrdiff_t n);
    void (*reduced_row)(const Factor *factor, ptrdiff_t place, double *out, ptrdiff_t n);
    int (*eliminate_last)(Factor *factor);
    ptrdiff_t (*least_gain)(const Factor *factor, double threshold, double *gains,
                            double *counts);
    ptrdiff_t (*next_pair)(const Factor *factor, double threshold, ptrdiff_t first,
                           double *scratch);
    ptrdiff_t (*raise_gains)(double *gains, const double *row, const double *pivots,
                             const double *gradient, double inverse, double x,
                             double mirror, double min_pivot, ptrdiff_t n);
} Loops;

#endif
