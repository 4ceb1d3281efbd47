/* The loops on a real sparse row: n `values`, in distinct `columns`.
 *
 * simd_loops.h includes this once per instruction set. A step waits mostly for its row
 * to arrive from memory, so each product also asks for the `upcoming` row, a little in
 * each turn. Asking for all of it at once would stall the processor.
 */

/* Vectors that hold one entry of x for each of SLICES systems. */
#define SLICE_VECTORS (SLICES / LANES)

INLINE void NAME(fetch)(StoredRow row, ptrdiff_t k) {
    PREFETCH(row.values + k * row.value_bytes);
    PREFETCH(row.columns + k);
}

/* Single loads, which were measured to be as fast as x86's gather instructions. */
INLINE VEC NAME(gather)(const double *x, const int *columns) {
    VEC v = {0};
    for (int l = 0; l < LANES; l++) LANE(v, l) = x[columns[l]];
    return v;
}

/* out = scale floats */
static TARGET void NAME(scale_floats)(const float *floats, double scale, double *out,
                                      ptrdiff_t n) {
    ptrdiff_t k = 0;
    for (; k + LANES <= n; k += LANES) AT(out, k) = scale * NAME(widen)(floats + k);
    for (; k < n; k++) out[k] = scale * floats[k];
}

/* Return a . x */
static TARGET double NAME(sparse_dot)(const double *values, const int *columns,
                                      const double *x, ptrdiff_t n,
                                      const StoredRow *upcoming) {
    const StoredRow next = *upcoming;
    VEC sum = {0};
    double tail = 0;
    ptrdiff_t k = 0;
    for (; k + 8 <= n; k += 8) { /* eight doubles are one cache line */
        NAME(fetch)(next, k);
        for (int l = 0; l < 8; l += LANES)
            sum += AT(values, k + l) * NAME(gather)(x, columns + k + l);
    }
    for (; k < n; k++) tail += values[k] * x[columns[k]];
    return NAME(total)(sum) + tail;
}

/* x = clip(x + c a, lower, upper), in the columns of a. NaN stays NaN. */
static TARGET void NAME(sparse_axpy)(double *x, double c, const double *values,
                                     const int *columns, double lower, double upper,
                                     ptrdiff_t n) {
    const VEC zero = {0}, low = zero + lower, high = zero + upper;
    ptrdiff_t k = 0;
    for (; k + LANES <= n; k += LANES) {
        VEC v = NAME(gather)(x, columns + k) + c * AT(values, k);
        v = LESSER(high, GREATER(low, v));
        for (int l = 0; l < LANES; l++) x[columns[k + l]] = LANE(v, l);
    }
    for (; k < n; k++) {
        const double v = x[columns[k]] + c * values[k], raised = MAX_OF(lower, v);
        x[columns[k]] = MIN_OF(upper, raised);
    }
}

/* In the other loops, x[SLICES j + s] is entry j of system s. */

INLINE void NAME(add_entry)(VEC *sums, double value, const double *x, ptrdiff_t j) {
    for (int v = 0; v < SLICE_VECTORS; v++) sums[v] += value * AT(x, SLICES * j + v * LANES);
}

/* out[s] = a . x, for each system. */
static TARGET void NAME(slices_dot)(const double *values, const int *columns,
                                    const double *x, double *out, ptrdiff_t n,
                                    const StoredRow *upcoming) {
    const StoredRow next = *upcoming;
    VEC sums[2][SLICE_VECTORS] = {0}; /* two sums need not wait for each other */
    ptrdiff_t k = 0;
    for (; k + 8 <= n; k += 8) {
        NAME(fetch)(next, k);
        for (int l = 0; l < 8; l += 2) {
            NAME(add_entry)(sums[0], values[k + l], x, columns[k + l]);
            NAME(add_entry)(sums[1], values[k + l + 1], x, columns[k + l + 1]);
        }
    }
    for (; k < n; k++) NAME(add_entry)(sums[0], values[k], x, columns[k]);
    for (int v = 0; v < SLICE_VECTORS; v++) AT(out, v * LANES) = sums[0][v] + sums[1][v];
}

/* x = clip(x + c[s] a) for each system, in the columns of a. If the box has an `excess`,
 * that is added before the clipping, and then set to what the clipping took off. */
static TARGET void NAME(slices_axpy)(double *x, const double *c, const double *values,
                                     const int *columns, const SliceBox *bounds,
                                     ptrdiff_t n) {
    const SliceBox box = *bounds;
    /* The usual box is the same for all columns, and can stay in registers. */
    const int varies = box.lower_step || box.upper_step || box.excess;
    VEC factors[SLICE_VECTORS], low[SLICE_VECTORS], high[SLICE_VECTORS];
    for (int v = 0; v < SLICE_VECTORS; v++) {
        factors[v] = AT(c, v * LANES);
        low[v] = AT(box.lower, v * LANES), high[v] = AT(box.upper, v * LANES);
    }
    for (ptrdiff_t k = 0; k < n && !varies; k++) {
        double *entry = x + SLICES * (ptrdiff_t)columns[k];
        const double value = values[k];
        for (int v = 0; v < SLICE_VECTORS; v++) {
            const VEC moved = AT(entry, v * LANES) + value * factors[v];
            AT(entry, v * LANES) = LESSER(high[v], GREATER(low[v], moved));
        }
    }
    for (ptrdiff_t k = 0; k < n && varies; k++) {
        const ptrdiff_t j = columns[k];
        const double value = values[k];
        for (int v = 0; v < SLICE_VECTORS; v++) {
            const ptrdiff_t at = SLICES * j + v * LANES;
            VEC moved = AT(x, at) + value * factors[v], clipped;
            if (box.excess) moved += AT(box.excess, at);
            clipped = GREATER(AT(box.lower, box.lower_step * j + v * LANES), moved);
            clipped = LESSER(AT(box.upper, box.upper_step * j + v * LANES), clipped);
            AT(x, at) = clipped;
            if (box.excess) AT(box.excess, at) = moved - clipped;
        }
    }
}

#undef SLICE_VECTORS
