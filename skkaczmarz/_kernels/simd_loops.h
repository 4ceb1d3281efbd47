/* The vector loops, written once for LANES doubles a vector.
 *
 * The includer defines NAME, TARGET and LANES, and may define WIDEN, LESSER and GREATER.
 * With LANES 1 this is plain C, for compilers without GCC's vector types.
 */
#define VEC NAME(vec)
#define FLOATS NAME(floats)
#if LANES > 1
typedef double VEC __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef float FLOATS __attribute__((vector_size(8 * LANES), aligned(4), may_alias));
#define FLOAT_LANES (2 * LANES)
#define LANE(v, lane) (v)[lane]
#define INLINE static inline __attribute__((always_inline)) TARGET
#else
typedef double VEC;
typedef float FLOATS;
#define FLOAT_LANES 1
#define LANE(v, lane) (v)
#define INLINE static inline
#endif

#define MIN_OF(a, b) ((a) < (b) ? (a) : (b))
#define MAX_OF(a, b) ((a) > (b) ? (a) : (b))
#define AT(array, j) (*(VEC *)((array) + (j)))
#define FLOATS_AT(array, j) (*(FLOATS *)((array) + (j)))
#define ENTRY(row, j) (single ? ((const float *)(row))[j] : ((const double *)(row))[j])
#define ENTRIES(row, j) \
    (single ? NAME(widen)((const float *)(row) + (j)) : AT((const double *)(row), j))
#define FETCH_ENTRY(row, j) PREFETCH((const char *)(row) + (j) * (single ? 4 : 8))
/* A pass reads the rows in order, so prefetching beyond a row's end loads the next. */
#define FETCH_AHEAD(row, j) FETCH_ENTRY((const char *)(row) + PASS_LOOKAHEAD, j)

INLINE VEC NAME(widen)(const float *floats) {
#ifdef WIDEN
    return WIDEN(floats);
#else
    VEC v = {0};
    for (int lane = 0; lane < LANES; lane++) LANE(v, lane) = floats[lane];
    return v;
#endif
}

/* Both give b where a or b is NaN, as the x86 instructions do. */
#ifndef LESSER
#define LESSER NAME(lesser)
#define GREATER NAME(greater)
INLINE VEC LESSER(VEC a, VEC b) {
    for (int l = 0; l < LANES; l++) LANE(b, l) = MIN_OF(LANE(a, l), LANE(b, l));
    return b;
}

INLINE VEC GREATER(VEC a, VEC b) {
    for (int l = 0; l < LANES; l++) LANE(b, l) = MAX_OF(LANE(a, l), LANE(b, l));
    return b;
}
#endif

INLINE double NAME(greatest)(VEC v) {
#if LANES == 8
    return _mm512_reduce_max_pd(v);
#else
    double greatest = LANE(v, 0);
    for (int l = 1; l < LANES; l++) greatest = MAX_OF(LANE(v, l), greatest);
    return greatest;
#endif
}

/* The lanes are added in pairs, so that few additions have to wait for each other. */
INLINE double NAME(total)(VEC v) {
#if LANES == 8
    return ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7]));
#elif LANES == 4
    return (v[0] + v[2]) + (v[1] + v[3]);
#elif LANES == 2
    return v[0] + v[1];
#else
    return v;
#endif
}

static TARGET double NAME(dot)(const double *a, const double *b, ptrdiff_t n) {
    VEC s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0};
    double tail = 0;
    ptrdiff_t j = 0;
    for (; j + 4 * LANES <= n; j += 4 * LANES) {
        s0 += AT(a, j) * AT(b, j);
        s1 += AT(a, j + LANES) * AT(b, j + LANES);
        s2 += AT(a, j + 2 * LANES) * AT(b, j + 2 * LANES);
        s3 += AT(a, j + 3 * LANES) * AT(b, j + 3 * LANES);
    }
    for (; j + LANES <= n; j += LANES) s0 += AT(a, j) * AT(b, j);
    for (; j < n; j++) tail += a[j] * b[j];
    return NAME(total)((s0 + s1) + (s2 + s3)) + tail;
}

/* x += c a */
static TARGET void NAME(axpy)(double *x, double c, const double *a, ptrdiff_t n) {
    ptrdiff_t j = 0;
    for (; j + LANES <= n; j += LANES) AT(x, j) += c * AT(a, j);
    for (; j < n; j++) x[j] += c * a[j];
}

/* x[k] += c[k] a, for four vectors side by side: their cache misses then overlap. */
static TARGET void NAME(spread4)(double **vectors, const double *factors, const double *a,
                                 ptrdiff_t n) {
    double *x[4] = {vectors[0], vectors[1], vectors[2], vectors[3]};
    const double c[4] = {factors[0], factors[1], factors[2], factors[3]};
    ptrdiff_t j = 0;
    for (; j + LANES <= n; j += LANES) {
        const VEC v = AT(a, j);
        for (int k = 0; k < 4; k++) AT(x[k], j) += c[k] * v;
    }
    for (; j < n; j++)
        for (int k = 0; k < 4; k++) x[k][j] += c[k] * a[j];
}

/* The next two loops read SRK's support from `caps`, so that they need no branch. A cap
 * is +inf outside the support, -inf inside it, and NaN for an entry that may not leave. */

/* u = a, times a weight of at most 1 outside the support; sums = u . x, u . u */
static TARGET void NAME(weigh)(const double *a, const double *caps, double weight,
                               const double *x, double *u, double *sums, ptrdiff_t n) {
    VEC zero = {0}, along = {0}, squares = {0};
    const VEC low = zero + weight, high = zero + 1;
    ptrdiff_t j = 0;
    for (; j + LANES <= n; j += LANES) {
        VEC v = AT(a, j) * GREATER(LESSER(-AT(caps, j), high), low);
        AT(u, j) = v;
        along += v * AT(x, j);
        squares += v * v;
    }
    sums[0] = NAME(total)(along);
    sums[1] = NAME(total)(squares);
    for (; j < n; j++) {
        u[j] = a[j] * MAX_OF(MIN_OF(-caps[j], 1), weight);
        sums[0] += u[j] * x[j];
        sums[1] += u[j] * u[j];
    }
}

/* x += c u. With the priority max(x, mirror x), store for each tile the greatest one
 * outside the support and minus the least one inside, or -inf where there is none. */
static TARGET void NAME(axpy_extremes)(double *x, double c, const double *u,
                                       const double *caps, double mirror,
                                       double *outside, double *inside,
                                       ptrdiff_t n_tiles) {
    const VEC zero = {0};
    for (ptrdiff_t tile = 0; tile < n_tiles; tile++) {
        VEC greatest = zero - HUGE_VAL, least = zero + HUGE_VAL;
        for (ptrdiff_t j = 0; j < TILE; j += LANES) {
            VEC v = AT(x, j) + c * AT(u, j), cap = AT(caps, j);
            VEC priority = GREATER(v, mirror * v);
            AT(x, j) = v;
            greatest = GREATER(LESSER(priority, cap), greatest);
            least = LESSER(GREATER(priority, cap), least);
        }
        outside[tile] = NAME(greatest)(greatest);
        inside[tile] = NAME(greatest)(-least);
        x += TILE, u += TILE, caps += TILE;
    }
}

/* out = (row - shift) scale; returns its squared norm. */
static TARGET double NAME(standardise)(const void *row, int single, const double *shift,
                                       const double *scale, double *out, ptrdiff_t n,
                                       const void *next) {
    VEC sum = {0};
    double tail = 0;
    ptrdiff_t j = 0;
    for (; j + LANES <= n; j += LANES) {
        VEC v = (ENTRIES(row, j) - AT(shift, j)) * AT(scale, j);
        FETCH_ENTRY(next, j);
        AT(out, j) = v;
        sum += v * v;
    }
    for (; j < n; j++) {
        out[j] = (ENTRY(row, j) - shift[j]) * scale[j];
        tail += out[j] * out[j];
    }
    return NAME(total)(sum) + tail;
}

/* x += drift - relaxation (row . x) row, for n a multiple of FLOAT_PADDING. */
static TARGET void NAME(project_floats)(const float *row, float relaxation,
                                        const float *drift, float *x, ptrdiff_t n,
                                        const float *next) {
    FLOATS sums[4] = {0};
    float lanes[FLOAT_LANES];
    ptrdiff_t j = 0;
    for (; j + 4 * FLOAT_LANES <= n; j += 4 * FLOAT_LANES)
        for (int s = 0; s < 4; s++)
            sums[s] += FLOATS_AT(row, j + s * FLOAT_LANES)
                     * FLOATS_AT(x, j + s * FLOAT_LANES);
    for (; j < n; j += FLOAT_LANES) sums[0] += FLOATS_AT(row, j) * FLOATS_AT(x, j);
    FLOATS_AT(lanes, 0) = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    for (int half = FLOAT_LANES / 2; half; half /= 2)
        for (int l = 0; l < half; l++) lanes[l] += lanes[l + half];
    const float c = -relaxation * lanes[0];
    for (j = 0; j < n; j += FLOAT_PADDING) {
        PREFETCH(next + j);
        for (ptrdiff_t l = 0; l < FLOAT_PADDING; l += FLOAT_LANES)
            FLOATS_AT(x, j + l) = FLOATS_AT(x, j + l) + FLOATS_AT(drift, j + l)
                                + c * FLOATS_AT(row, j + l);
    }
}

/* The other loops serve full passes, and read four rows side by side. */

/* With d = rows[r] - origin, add weights[r] times d, d^2 and |d| to three rows of sums. */
static TARGET void NAME(moments4)(const void **rows, int single, const double *origin,
                                  const double *weights, double *sums, ptrdiff_t n) {
    const void *row[4] = {rows[0], rows[1], rows[2], rows[3]};
    const double weight[4] = {weights[0], weights[1], weights[2], weights[3]};
    ptrdiff_t j = 0;
    for (; j + LANES <= n; j += LANES) {
        VEC sum = AT(sums, j), squares = AT(sums, n + j), size = AT(sums, 2 * n + j);
        for (int r = 0; r < 4; r++) {
            VEC d = ENTRIES(row[r], j) - AT(origin, j), weighted = weight[r] * d;
            FETCH_AHEAD(row[r], j);
            sum += weighted;
            squares += weighted * d;
            size += GREATER(weighted, -weighted);
        }
        AT(sums, j) = sum, AT(sums, n + j) = squares, AT(sums, 2 * n + j) = size;
    }
    for (; j < n; j++)
        for (int r = 0; r < 4; r++) {
            double d = ENTRY(row[r], j) - origin[j], weighted = weight[r] * d;
            sums[j] += weighted;
            sums[n + j] += weighted * d;
            sums[2 * n + j] += fabs(weighted);
        }
}

/* out[r] = the squared norm of (rows[r] - shift) scale. */
static TARGET void NAME(norms4)(const void **rows, int single, const double *shift,
                                const double *scale, double *out, ptrdiff_t n) {
    const void *row[4] = {rows[0], rows[1], rows[2], rows[3]};
    VEC sums[4] = {0};
    ptrdiff_t j = 0;
    for (; j + LANES <= n; j += LANES)
        for (int r = 0; r < 4; r++) {
            VEC v = (ENTRIES(row[r], j) - AT(shift, j)) * AT(scale, j);
            FETCH_AHEAD(row[r], j);
            sums[r] += v * v;
        }
    for (int r = 0; r < 4; r++) {
        double total = NAME(total)(sums[r]);
        for (ptrdiff_t l = j; l < n; l++) {
            double v = (ENTRY(row[r], l) - shift[l]) * scale[l];
            total += v * v;
        }
        out[r] = total;
    }
}

/* out[4 k + r] = (rows[r] - shift) . v[k], for four rows and `count` vectors. */
INLINE void NAME(dot4_by)(const void **rows, int single, const double *shift,
                          const double *v, const int count, double *out, ptrdiff_t n) {
    const void *row[4] = {rows[0], rows[1], rows[2], rows[3]};
    VEC sums[8] = {0};
    ptrdiff_t j = 0;
    for (; j + LANES <= n; j += LANES)
        for (int r = 0; r < 4; r++) {
            VEC centred = ENTRIES(row[r], j) - AT(shift, j);
            FETCH_AHEAD(row[r], j);
            for (int k = 0; k < count; k++) sums[4 * k + r] += centred * AT(v, k * n + j);
        }
    for (int k = 0; k < count; k++)
        for (int r = 0; r < 4; r++) {
            double total = NAME(total)(sums[4 * k + r]);
            for (ptrdiff_t l = j; l < n; l++)
                total += (ENTRY(row[r], l) - shift[l]) * v[k * n + l];
            out[4 * k + r] = total;
        }
}

/* out[k] += sum of c[4 k + r] (rows[r] - shift). */
INLINE void NAME(axpy4_by)(const void **rows, int single, const double *shift,
                           const double *factors, const int count, double *out,
                           ptrdiff_t n) {
    const void *row[4] = {rows[0], rows[1], rows[2], rows[3]};
    double c[8];
    ptrdiff_t j = 0;
    for (int k = 0; k < 4 * count; k++) c[k] = factors[k];
    for (; j + LANES <= n; j += LANES) {
        VEC d[4];
        for (int r = 0; r < 4; r++) d[r] = ENTRIES(row[r], j) - AT(shift, j);
        for (int k = 0; k < count; k++)
            AT(out, k * n + j) += (c[4 * k] * d[0] + c[4 * k + 1] * d[1])
                                + (c[4 * k + 2] * d[2] + c[4 * k + 3] * d[3]);
    }
    for (; j < n; j++)
        for (int k = 0; k < count; k++) {
            double total = 0;
            for (int r = 0; r < 4; r++)
                total += c[4 * k + r] * (ENTRY(row[r], j) - shift[j]);
            out[k * n + j] += total;
        }
}

/* A constant count, 1 or 2, lets the compiler keep the sums in registers. */
static TARGET void NAME(dot4)(const void **rows, int single, const double *shift,
                              const double *v, int count, double *out, ptrdiff_t n) {
    if (count == 2) NAME(dot4_by)(rows, single, shift, v, 2, out, n);
    else NAME(dot4_by)(rows, single, shift, v, 1, out, n);
}

static TARGET void NAME(axpy4)(const void **rows, int single, const double *shift,
                               const double *c, int count, double *out, ptrdiff_t n) {
    if (count == 2) NAME(axpy4_by)(rows, single, shift, c, 2, out, n);
    else NAME(axpy4_by)(rows, single, shift, c, 1, out, n);
}

/* `count` vectors of each of the four rows of `out`, which stay in registers. */
INLINE void NAME(multiply4_by)(const double *a, ptrdiff_t row_step, ptrdiff_t column_step,
                               const double *b, double *out, ptrdiff_t depth,
                               ptrdiff_t width, const int count) {
    VEC sums[4][3] = {0};
    for (ptrdiff_t l = 0; l < depth; l++, a += column_step, b += width)
        for (int r = 0; r < 4; r++)
            for (int k = 0; k < count; k++)
                sums[r][k] += a[r * row_step] * AT(b, k * LANES);
    for (int r = 0; r < 4; r++)
        for (int k = 0; k < count; k++) AT(out, r * width + k * LANES) += sums[r][k];
}

/* out += a b, for a of 4 x depth with these steps, and b of depth x width. The width is
 * a multiple of LANES. */
static TARGET void NAME(multiply4)(const double *a, ptrdiff_t row_step,
                                   ptrdiff_t column_step, const double *b, double *out,
                                   ptrdiff_t depth, ptrdiff_t width) {
    ptrdiff_t k = 0;
    for (; k + 3 * LANES <= width; k += 3 * LANES)
        NAME(multiply4_by)(a, row_step, column_step, b + k, out + k, depth, width, 3);
    if (width - k == 2 * LANES)
        NAME(multiply4_by)(a, row_step, column_step, b + k, out + k, depth, width, 2);
    else if (width - k == LANES)
        NAME(multiply4_by)(a, row_step, column_step, b + k, out + k, depth, width, 1);
}

#include "simd_complex.h"
#include "simd_sparse.h"
#include "simd_subsets.h"

static const Loops NAME(loops) = {
    NAME(dot),         NAME(axpy),     NAME(spread4), NAME(weigh), NAME(axpy_extremes),
    NAME(standardise), NAME(moments4), NAME(norms4),  NAME(dot4),  NAME(axpy4),
    NAME(multiply4),   NAME(project_floats), LANES,
    NAME(complex_dot), NAME(complex_axpy), NAME(complex_weigh), NAME(squared_moduli),
    NAME(real_part_axpy), NAME(scale_floats), NAME(sparse_dot), NAME(sparse_axpy),
    NAME(slices_dot), NAME(slices_axpy), NAME(reduced_row), NAME(eliminate_last),
    NAME(least_gain), NAME(next_pair), NAME(raise_gains),
};

#undef NAME
#undef TARGET
#undef LANES
#undef WIDEN
#undef LESSER
#undef GREATER
#undef VEC
#undef FLOATS
#undef FLOAT_LANES
#undef FLOATS_AT
#undef LANE
#undef INLINE
#undef MIN_OF
#undef MAX_OF
#undef AT
#undef ENTRY
#undef ENTRIES
#undef FETCH_ENTRY
#undef FETCH_AHEAD
