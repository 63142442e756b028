/* Sums that keep their digits. */
#include "common.h"

typedef double quad __attribute__((vector_size(32), may_alias, aligned(8)));

/* high + low += term, exactly but for the rounding of low. */
INLINE void add(double *high, double *low, double term)
{
    const double sum = *high + term, part = sum - *high;
    *low += (*high - (sum - part)) + (term - part);
    *high = sum;
}

/* high + low += A·x for compressed rows, in twice the working precision. */
EXPORT void bq_exact_product(count rows, const count *starts, const int32_t *columns, const double *values,
                             const double *x, double *high, double *low)
{
    for (count i = 0; i < rows; i++) {
        double sum = high[i], rest = low[i];
        for (count e = starts[i]; e < starts[i + 1]; e++) {
            /* A plain product might be fused into the sum, and then not be the number whose error is taken. */
            const double term = fma(values[e], x[columns[e]], 0.0);
            rest += fma(values[e], x[columns[e]], -term);
            add(&sum, &rest, term);
        }
        high[i] = sum, low[i] = rest;
    }
}

enum { PANEL = 256 };

/* high + low += left·rightᵀ, for two sets of vectors. No more than 16 terms are added in a row without compensation. */
EXPORT void bq_inner(count length, count lefts, const double *left, count rights, const double *right, double *high,
                     double *low)
{
    for (count first = 0; first < length; first += PANEL)
        for (count a = 0; a < lefts; a++)
            for (count b = 0; b < rights; b++) {
                const double *x = left + a * length + first, *y = right + b * length + first;
                const count at = a * rights + b;
                if (first + PANEL > length) {
                    for (count i = 0; i < length - first; i++)
                        add(high + at, low + at, x[i] * y[i]);
                    continue;
                }
                quad parts[4] = {{0}};
                for (count i = 0; i < PANEL / 4; i += 4)
                    for (count lane = 0; lane < 4; lane++)
                        parts[lane] += ((const quad *)x)[i + lane] * ((const quad *)y)[i + lane];
                const quad total = (parts[0] + parts[1]) + (parts[2] + parts[3]);
                add(high + at, low + at, (total[0] + total[1]) + (total[2] + total[3]));
            }
}
