/* The loops of branch and bound, on a `Factor`, and of swaps. simd_loops.h includes this file. */

#if LANES > 1
typedef long long NAME(mask) __attribute__((vector_size(8 * LANES)));
/* a in the lanes where the comparison holds, and b in the others. */
#define WHERE(holds, a, b) \
    ((VEC)(((NAME(mask))(a) & (NAME(mask))(holds)) | ((NAME(mask))(b) & ~(NAME(mask))(holds))))
#else
#define WHERE(holds, a, b) ((holds) ? (a) : (b))
#endif

static const double NAME(lane_numbers)[DOUBLE_PADDING] = {0, 1, 2, 3, 4, 5, 6, 7};
#define PLACES(j) (AT(NAME(lane_numbers), 0) + (double)(j))

/* Subtract the factor's share from `count` vectors of a row, which stay in registers. */
INLINE void NAME(reduce_vectors)(const Factor *factor, ptrdiff_t place, const double *from,
                                 double *out, ptrdiff_t j, const int count) {
    VEC sums[4];
    const double *row = factor->rows;
    for (int k = 0; k < count; k++) sums[k] = AT(from, j + k * LANES);
    for (ptrdiff_t t = 0; t < factor->n_rows; t++, row += factor->stride)
        for (int k = 0; k < count; k++) sums[k] -= row[place] * AT(row, j + k * LANES);
    for (int k = 0; k < count; k++) AT(out, j + k * LANES) = sums[k];
}

/* The first n entries of a row of the Schur complement: the products of the column in
 * this place with the others, once the eliminated columns are projected out. */
static TARGET void NAME(reduced_row)(const Factor *factor, ptrdiff_t place, double *out,
                                     ptrdiff_t n) {
    const int *columns = factor->columns;
    const double *from =
        factor->gram + (columns ? columns[place] : place) * factor->gram_stride;
    ptrdiff_t j;
    if (columns) {
        for (j = 0; j < n; j += LANES) {
            VEC v = {0};
            for (int l = 0; l < LANES; l++) LANE(v, l) = from[columns[j + l]];
            AT(out, j) = v;
        }
        from = out;
    }
    for (j = 0; j + 3 * LANES < n; j += 4 * LANES)
        NAME(reduce_vectors)(factor, place, from, out, j, 4);
    if (j + 2 * LANES < n)
        NAME(reduce_vectors)(factor, place, from, out, j, 3);
    else if (j + LANES < n)
        NAME(reduce_vectors)(factor, place, from, out, j, 2);
    else if (j < n)
        NAME(reduce_vectors)(factor, place, from, out, j, 1);
}

/* Eliminate the last open column, which keeps its pivot and products. Return 0 if that
 * pivot is not positive. */
static TARGET int NAME(eliminate_last)(Factor *factor) {
    const ptrdiff_t n = --factor->n_open;
    const VEC zero = {0};
    double *row = factor->rows + factor->n_rows * factor->stride, *pivots = factor->pivots;
    if (!(pivots[n] > 0)) return 0;
    const double scale = 1 / sqrt(pivots[n]);
    NAME(reduced_row)(factor, n, row, n);
    factor->n_rows++;
    for (ptrdiff_t j = 0; j < n; j += LANES) {
        const VEC v = WHERE(PLACES(j) < (double)n, scale * AT(row, j), zero);
        AT(row, j) = v;
        AT(pivots, j) -= v * v;
    }
    for (ptrdiff_t t = 0; t < factor->n_targets; t++) {
        double *products = factor->products + t * factor->stride;
        const double along = scale * products[n];
        factor->objective -= along * along;
        for (ptrdiff_t j = 0; j < n; j += LANES) AT(products, j) -= along * AT(row, j);
    }
    return 1;
}

/* Set the gain of each open column, which is what it alone would take off the objective,
 * and return the place of the least. Add 1 to the count of each column that would leave
 * the objective at the threshold or above it. */
static TARGET ptrdiff_t NAME(least_gain)(const Factor *factor, double threshold,
                                         double *gains, double *counts) {
    const ptrdiff_t n = factor->n_open;
    const double room = factor->objective - threshold;
    const VEC zero = {0}, never = zero + INFINITY;
    VEC least = never, where = zero;
    for (ptrdiff_t j = 0; j < n; j += LANES) {
        VEC squares = zero;
        for (ptrdiff_t t = 0; t < factor->n_targets; t++) {
            const VEC product = AT(factor->products, t * factor->stride + j);
            squares += product * product;
        }
        const VEC gain = WHERE(PLACES(j) < (double)n, squares / AT(factor->pivots, j), never);
        AT(gains, j) = gain;
        AT(counts, j) += WHERE(gain <= room, zero + 1, zero);
        where = WHERE(gain < least, PLACES(j), where);
        least = LESSER(gain, least);
    }
    const double lowest = -NAME(greatest)(-least);
    return (ptrdiff_t)NAME(greatest)(WHERE(least == lowest, where, zero));
}

/* With x the product of columns i and l, p their pivots and g their products with the
 * targets, l gains ‖g[l] − x g[i] / p[i]‖² / (p[l] − x² / p[i]) after i. This is by how
 * much that exceeds `room`, times the denominator. */
INLINE VEC NAME(pair_excess)(const Factor *factor, ptrdiff_t i, ptrdiff_t l, double inverse,
                             double room, const double *slopes, const ptrdiff_t n_targets) {
    const VEC x = AT(factor->gram, i * factor->gram_stride + l) -
                  factor->rows[i] * AT(factor->rows, l);
    VEC excess = (room * inverse * x) * x - room * AT(factor->pivots, l);
    for (ptrdiff_t t = 0; t < n_targets; t++) {
        const VEC product = AT(factor->products, t * factor->stride + l) - slopes[t] * x;
        excess += product * product;
    }
    return excess;
}

INLINE ptrdiff_t NAME(next_pair_of)(const Factor *factor, double threshold, ptrdiff_t i,
                                    double *slopes, const ptrdiff_t n_targets) {
    const VEC zero = {0}, none = zero - 1;
    for (; i < factor->n_open; i++) {
        const double inverse = 1 / factor->pivots[i];
        double room = factor->objective - threshold;
        for (ptrdiff_t t = 0; t < n_targets; t++) {
            const double product = factor->products[t * factor->stride + i];
            slopes[t] = product * inverse;
            room -= product * slopes[t];
        }
        if (!(room > 0 && factor->pivots[i] > 0)) return i;
        VEC most = none;
        ptrdiff_t l = 0;
        for (; l + LANES < i; l += LANES)
            most = GREATER(
                most, NAME(pair_excess)(factor, i, l, inverse, room, slopes, n_targets));
        const VEC last = NAME(pair_excess)(factor, i, l, inverse, room, slopes, n_targets);
        most = GREATER(most, WHERE(PLACES(l) < (double)i, last, none));
        if (!(NAME(greatest)(most) < 0)) return i;
    }
    return i;
}

/* Return the first place i from `first` on whose column, together with one before it,
 * may bring the objective below the threshold; or `n_open` if there is none. The factor
 * has one row and no `columns`, and `scratch` has a number for each target. */
static TARGET ptrdiff_t NAME(next_pair)(const Factor *factor, double threshold,
                                        ptrdiff_t first, double *scratch) {
    double slope;
    if (factor->n_targets == 1) return NAME(next_pair_of)(factor, threshold, first, &slope, 1);
    return NAME(next_pair_of)(factor, threshold, first, scratch, factor->n_targets);
}

/* Raise gains[j] to the fall of the objective if column j replaces one of the fit, for one
 * target. exchange.pyx defines the terms. Return how many columns are done. */
static TARGET ptrdiff_t NAME(raise_gains)(double *gains, const double *row,
                                          const double *pivots, const double *gradient,
                                          double inverse, double x, double mirror,
                                          double min_pivot, ptrdiff_t n) {
    ptrdiff_t j = 0;
    for (; j + LANES <= n; j += LANES) {
        const VEC factor = inverse * AT(row, j), value = AT(gradient, j) + x * factor;
        const VEC pivot = AT(pivots, j) + factor * AT(row, j), before = AT(gains, j);
        const VEC gain = value * GREATER(mirror * value, value) / pivot - x * x * inverse;
        AT(gains, j) = WHERE(pivot > min_pivot, GREATER(gain, before), before);
    }
    return j;
}

#undef WHERE
#undef PLACES
