/* The loops on n complex numbers, each stored as its real and its imaginary part.
 *
 * simd_loops.h includes this once per instruction set. All but the first are plain C,
 * which the compiler turns into vector code for the TARGET.
 */

/* out = a . x, without a conjugate. */
static TARGET void NAME(complex_dot)(const double *a, const double *x, double *out,
                                     ptrdiff_t n) {
    /* Loads one double apart pair real with imaginary parts, without a shuffle. The odd
     * lanes of `after` and `before` mix two numbers, and are not used. */
    VEC same[2] = {0}, after[2] = {0}, before[2] = {0};
    double real = 0, imaginary = 0;
    ptrdiff_t j = 0;
    for (; j + 2 * LANES < 2 * n; j += 2 * LANES)
        for (int k = 0; k < 2; k++) {
            const VEC u = AT(a, j + k * LANES), v = AT(x, j + k * LANES);
            same[k] += u * v;
            after[k] += u * AT(x, j + k * LANES + 1);
            before[k] += AT(a, j + k * LANES + 1) * v;
        }
    for (int l = 0; l < 2 * LANES; l += 2) {
        real += LANE(same[l / LANES], l % LANES);
        real -= LANE(same[(l + 1) / LANES], (l + 1) % LANES);
        imaginary += LANE(after[l / LANES], l % LANES) + LANE(before[l / LANES], l % LANES);
    }
    for (; j < 2 * n; j += 2) {
        real += a[j] * x[j] - a[j + 1] * x[j + 1];
        imaginary += a[j] * x[j + 1] + a[j + 1] * x[j];
    }
    out[0] = real, out[1] = imaginary;
}

/* x += c conj(a) */
static TARGET void NAME(complex_axpy)(double *x, const double *c, const double *a,
                                      ptrdiff_t n) {
    const double real = c[0], imaginary = c[1], minus_real = -c[0];
    for (ptrdiff_t j = 0; j < 2 * n; j += 2) {
        const double first = a[j], second = a[j + 1];
        x[j] += real * first + imaginary * second;
        x[j + 1] += minus_real * second + imaginary * first;
    }
}

/* x = Re(x + c conj(a)) */
static TARGET void NAME(real_part_axpy)(double *x, const double *c, const double *a,
                                        ptrdiff_t n) {
    const double real = c[0], imaginary = c[1];
    for (ptrdiff_t j = 0; j < 2 * n; j += 2) {
        x[j] += real * a[j] + imaginary * a[j + 1];
        x[j + 1] = 0;
    }
}

/* u = a, times a weight of at most 1 where the cap is +inf, as in `weigh`. */
static TARGET void NAME(complex_weigh)(const double *a, const double *caps, double weight,
                                       double *u, ptrdiff_t n) {
    for (ptrdiff_t j = 0; j < n; j++) {
        const double factor = caps[j] == HUGE_VAL ? weight : 1;
        const double first = a[2 * j], second = a[2 * j + 1];
        u[2 * j] = factor * first, u[2 * j + 1] = factor * second;
    }
}

/* out = |x|^2 */
static TARGET void NAME(squared_moduli)(const double *x, double *out, ptrdiff_t n) {
    for (ptrdiff_t j = 0; j < n; j++)
        out[j] = x[2 * j] * x[2 * j] + x[2 * j + 1] * x[2 * j + 1];
}
