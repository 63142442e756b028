/* The passes of a multigrid cycle in single precision, on blocks [row][width] of width 1, 4 or 8. */
#include "common.h"

typedef float four __attribute__((vector_size(16), may_alias, aligned(4)));
typedef float eight __attribute__((vector_size(32), may_alias, aligned(4)));

#define SWEEP(type)                                                                      \
    for (count turn = 0; turn < rows; turn++) {                                          \
        const count i = backwards ? rows - 1 - turn : turn;                              \
        const type *from = (const type *)source;                                         \
        type even = {0}, odd = {0};                                                      \
        if (start)                                                                       \
            even = ((const type *)start)[i];                                             \
        count e = firsts[i];                                                             \
        for (; e + 1 < ends[i]; e += 2)                                                  \
            even += values[e] * from[columns[e]], odd += values[e + 1] * from[columns[e + 1]]; \
        if (e < ends[i])                                                                 \
            odd += values[e] * from[columns[e]];                                         \
        ((type *)target)[i] = scale ? scale[i] * (even + odd) : even + odd;              \
    }

/* Row by row, target = scale·(start + the entries from firsts to ends times source). `start` and `scale` may be null.
 * With `target` equal to `source` this is a Gauss-Seidel sweep. */
EXPORT void bq_sweep(count rows, count width, count backwards, const count *firsts, const count *ends,
                     const int32_t *columns, const float *values, const float *scale, const float *start,
                     const float *source, float *target)
{
    if (width == 8)
        SWEEP(eight)
    else if (width == 4)
        SWEEP(four)
    else
        SWEEP(float)
}

/* block[row][c] = weights[row]·factors[c]·vectors[c][row], and zero in the columns past `used`. */
EXPORT void bq_interleave(count rows, count width, count used, const double *weights, const double *factors,
                          const double *vectors, float *block)
{
    for (count i = 0; i < rows; i++)
        for (count c = 0; c < width; c++)
            block[i * width + c] = c < used ? (float)(weights[i] * factors[c] * vectors[c * rows + i]) : 0;
}

/* vectors[c][row] = weights[row]·factors[c]·block[row][c] */
EXPORT void bq_separate(count rows, count width, count used, const double *weights, const double *factors,
                        const float *block, double *vectors)
{
    for (count first = 0; first < rows; first += 256)
        for (count c = 0; c < used; c++)
            for (count i = first; i < rows && i < first + 256; i++)
                vectors[c * rows + i] = weights[i] * factors[c] * block[i * width + c];
}
