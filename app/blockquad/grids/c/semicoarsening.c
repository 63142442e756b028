/* The passes of a geometric multigrid cycle for seven-point operators on a tensor grid, in single precision.
 * semicoarsening.py has the method.
 *
 * A block is [vector][component][k][i][j], with a halo of one point around each box. Each component has its own
 * operator. The transfers may read, but do not use, up to 2·LANES numbers beyond a block or their work array.
 */
#include "common.h"

typedef struct {
    count components, nz, nx, ny;  /* with the halo */
    const float *mass;             /* [component][k][i][j] */
    const float *inverse_diagonal; /* likewise; zero where there is no unknown */
    const float *link_x, *link_y;  /* [component][i][j]: to the next point, for a unit height */
    const float *area;             /* [component][i][j] */
    const float *height, *link_z;  /* [component][k]; the link is for a unit area */
} level;

/* Each point of the target along one axis is a weighted sum of three consecutive points of the source, or of two. */
typedef struct {
    const int32_t *first; /* [point] */
    const float *weights; /* [component][term][point] */
} table;

typedef struct {
    table z, x, y;
    float *work;
} transfer;

/* One plane of either a Jacobi sweep, or the residual times the damping of the interpolation. The operator is applied
 * to differences, so that strong links do not drown weak ones in rounding errors. */
INLINE void stencil_plane(const level *l, count component, count k, const float *restrict right,
                          const float *restrict x, float *restrict out, float weight, int is_sweep)
{
    const count ny = l->ny, plane = l->nx * ny, line = component * l->nz + k;
    const float *mass = l->mass + line * plane, *inverse_diagonal = l->inverse_diagonal + line * plane;
    const float *link_x = l->link_x + component * plane, *link_y = l->link_y + component * plane;
    const float *area = l->area + component * plane;
    const float height = l->height[line], down = l->link_z[line - 1], up = l->link_z[line];
#pragma omp simd
    for (count n = ny; n < plane - ny; n++) {
        const float here = x[n];
        const float along_x = link_x[n - ny] * (x[n - ny] - here) + link_x[n] * (x[n + ny] - here);
        const float along_y = link_y[n - 1] * (x[n - 1] - here) + link_y[n] * (x[n + 1] - here);
        const float along_z = down * (x[n - plane] - here) + up * (x[n + plane] - here);
        const float residual = right[n] - mass[n] * here + height * (along_x + along_y) + area[n] * along_z;
        if (is_sweep)
            out[n] = here + weight * inverse_diagonal[n] * residual;
        else
            out[n] = (1 - mass[n] * inverse_diagonal[n]) * residual;
    }
}

INLINE void stencil(const level *l, count vectors, const float *right, const float *x, float *out, float weight,
                    int is_sweep)
{
    const count plane = l->nx * l->ny;
    for (count component = 0; component < l->components; component++)
        for (count vector = 0; vector < vectors; vector++)
            for (count k = 1; k < l->nz - 1; k++) {
                const count at = ((vector * l->components + component) * l->nz + k) * plane;
                stencil_plane(l, component, k, right + at, x + at, out + at, weight, is_sweep);
            }
}

/* out = x + weight·D⁻¹(right − Ax), where D is the diagonal of A. */
EXPORT void bq_jacobi_sweep(const level *l, count vectors, const float *weight, const float *right, const float *x,
                            float *out)
{
    stencil(l, vectors, right, x, out, *weight, 1);
}

/* The same from x = 0, in the halo too. */
EXPORT void bq_jacobi_start(const level *l, count vectors, const float *weight, const float *right, float *out)
{
    const count size = l->components * l->nz * l->nx * l->ny;
    const float factor = *weight;
    for (count vector = 0; vector < vectors; vector++)
#pragma omp simd
        for (count n = 0; n < size; n++)
            out[vector * size + n] = factor * l->inverse_diagonal[n] * right[vector * size + n];
}

/* out = ω(right − Ax), with the damping ω = 1 − mass/D. */
EXPORT void bq_damped_residual(const level *l, count vectors, const float *right, const float *x, float *out)
{
    stencil(l, vectors, right, x, out, 0, 0);
}

enum { LANES = 8 };
typedef float floats __attribute__((vector_size(4 * LANES), may_alias, aligned(4)));
typedef int32_t places __attribute__((vector_size(4 * LANES), may_alias, aligned(4)));
#define VECTOR(pointer) (*(floats *)(pointer))

/* out[j] = Σ weights[term·stride + j]·row[first[j] + term], along the contiguous axis.
 * `first` rises by at most 1 from point to point if there are two terms, and by at most 2 if there are three. So the
 * sources of one vector of points lie in one or two vectors of the row. */
INLINE void transfer_row(count length, int terms, const int32_t *first, const float *weights, count stride,
                         const float *row, float *out)
{
#ifndef __clang__ /* It has no permutation by a variable. */
    if (length >= LANES) {
        for (count start = 0; start < length; start += LANES) {
            const count j = start + LANES <= length ? start : length - LANES;
            const places offsets = *(const places *)(first + j) - first[j];
            floats sum = {0};
            for (int term = 0; term < terms; term++) {
                const floats *window = (const floats *)(row + first[j] + term);
                const floats sources = terms == 2 ? __builtin_shuffle(window[0], offsets)
                                                  : __builtin_shuffle(window[0], window[1], offsets);
                sum += VECTOR(weights + term * stride + j) * sources;
            }
            VECTOR(out + j) = sum;
        }
        return;
    }
#endif
    for (count j = 0; j < length; j++) {
        float sum = 0;
        for (int term = 0; term < terms; term++)
            sum += weights[term * stride + j] * row[first[j] + term];
        out[j] = sum;
    }
}

/* The weighted sum of three consecutive arrays of this length, which it rounds up to whole vectors. The weights are
 * `stride` apart. */
INLINE const float *sum_of_three(count length, const float *source, const float *weights, count stride, float *sum)
{
    const float before = weights[0], middle = weights[stride], after = weights[2 * stride];
    if (before == 0 && middle == 1 && after == 0)
        return source + length;
    for (count n = 0; n < length; n += LANES)
        VECTOR(sum + n) = before * VECTOR(source + n) + middle * VECTOR(source + length + n)
                          + after * VECTOR(source + 2 * length + n);
    return sum;
}

/* The transpose of linear interpolation, one axis after the other. The work array holds a fine plane and a row. */
EXPORT_PERMUTING void bq_restrict(const level *fine, const level *coarse, const transfer *t, count vectors,
                                  const float *source, float *target)
{
    const count fine_plane = fine->nx * fine->ny, nz = coarse->nz, nx = coarse->nx, ny = coarse->ny;
    if (fine->nz == 2 || fine->nx == 2 || fine->ny == 2) { /* This rank has only a halo. */
        memset(target, 0, vectors * coarse->components * nz * nx * ny * sizeof *target);
        return;
    }
    for (count field = 0; field < vectors * fine->components; field++) {
        const count component = field % fine->components;
        const float *of_z = t->z.weights + 3 * component * nz, *of_x = t->x.weights + 3 * component * nx;
        const float *of_y = t->y.weights + 3 * component * ny;
        for (count k = 1; k < nz - 1; k++) {
            const float *planes = source + (field * fine->nz + t->z.first[k]) * fine_plane;
            const float *plane = sum_of_three(fine_plane, planes, of_z + k, nz, t->work);
            for (count i = 1; i < nx - 1; i++) {
                const float *rows = plane + t->x.first[i] * fine->ny;
                const float *row = sum_of_three(fine->ny, rows, of_x + i, nx, t->work + fine_plane);
                float *out = target + ((field * nz + k) * nx + i) * ny;
                transfer_row(ny - 2, 3, t->y.first + 1, of_y + 1, ny, row, out + 1);
            }
        }
    }
}

/* One coarse plane, interpolated along y into `rows`, and from there along x into `plane`. */
INLINE void interpolate_plane(const level *fine, const level *coarse, const transfer *t, count component,
                              const float *source, float *restrict rows, float *restrict plane)
{
    const count nx = fine->nx, ny = fine->ny;
    const float *of_x = t->x.weights + 2 * component * nx, *of_y = t->y.weights + 2 * component * ny;
    for (count i = 0; i < coarse->nx; i++)
        transfer_row(ny, 2, t->y.first, of_y, ny, source + i * coarse->ny, rows + i * ny);
    for (count i = 0; i < nx; i++) {
        const float *row = rows + t->x.first[i] * ny, before = of_x[i], after = of_x[nx + i];
        for (count j = 0; j < ny; j += LANES) /* What runs over the end is overwritten by the next row. */
            VECTOR(plane + i * ny + j) = before * VECTOR(row + j) + after * VECTOR(row + ny + j);
    }
}

/* target += ω·(linear interpolation of the source), in the halo too. The work array holds two fine planes, and one
 * with the coarse level's rows, each with room for LANES more numbers. */
EXPORT_PERMUTING void bq_add_interpolated(const level *fine, const level *coarse, const transfer *t, count vectors,
                                          const float *source, float *target)
{
    const count nz = fine->nz, plane = fine->nx * fine->ny, coarse_plane = coarse->nx * coarse->ny;
    const count room = plane + LANES;
    for (count field = 0; field < vectors * fine->components; field++) {
        const count component = field % fine->components;
        const float *of_z = t->z.weights + 2 * component * nz;
        count next = t->z.first[0]; /* The last two coarse planes before this are in the work array. */
        for (count k = 0; k < nz; k++) {
            const count first = t->z.first[k];
            for (; next <= first + 1; next++)
                interpolate_plane(fine, coarse, t, component, source + (field * coarse->nz + next) * coarse_plane,
                                  t->work + 2 * room, t->work + next % 2 * room);
            const float *below = t->work + first % 2 * room, *above = t->work + (first + 1) % 2 * room;
            const float *mass = fine->mass + (component * nz + k) * plane;
            const float *inverse_diagonal = fine->inverse_diagonal + (component * nz + k) * plane;
            const float of_below = of_z[k], of_above = of_z[nz + k];
            float *out = target + (field * nz + k) * plane;
#pragma omp simd
            for (count n = 0; n < plane; n++)
                out[n] += (1 - mass[n] * inverse_diagonal[n]) * (of_below * below[n] + of_above * above[n]);
        }
    }
}

/* Between a vector [k][component][i][j] in double precision with no halo, and one of a block. Each entry is multiplied
 * by a product of factors [component][k], [component][i] and [component][j]. */
typedef struct {
    const double *z, *x, *y;
} scaling;

enum direction { TO_SINGLE, DIFFERENCE_TO_SINGLE, TO_DOUBLE, ADD_TO_DOUBLE };

INLINE void convert(const level *l, const scaling *s, enum direction direction, double *vector, const double *minus,
                    float *block)
{
    const count nz = l->nz - 2, nx = l->nx - 2, ny = l->ny - 2;
    for (count k = 0; k < nz; k++)
        for (count component = 0; component < l->components; component++)
            for (count i = 0; i < nx; i++) {
                const count at = ((k * l->components + component) * nx + i) * ny;
                float *row = block + ((component * l->nz + k + 1) * l->nx + i + 1) * l->ny + 1;
                const double of_row = s->z[component * nz + k] * s->x[component * nx + i];
#pragma omp simd
                for (count j = 0; j < ny; j++) {
                    const double factor = of_row * s->y[component * ny + j];
                    if (direction == TO_SINGLE)
                        row[j] = (float)(factor * vector[at + j]);
                    else if (direction == DIFFERENCE_TO_SINGLE)
                        row[j] = (float)(factor * (vector[at + j] - minus[at + j]));
                    else if (direction == TO_DOUBLE)
                        vector[at + j] = factor * row[j];
                    else
                        vector[at + j] += factor * row[j];
                }
            }
}

/* block = scaled (vector − minus). `minus` may be null. */
EXPORT void bq_to_single(const level *l, const scaling *s, double *vector, const double *minus, float *block)
{
    if (minus)
        convert(l, s, DIFFERENCE_TO_SINGLE, vector, minus, block);
    else
        convert(l, s, TO_SINGLE, vector, 0, block);
}

/* vector = scaled block, or with `adds`, vector += that. */
EXPORT void bq_from_single(const level *l, const scaling *s, count adds, float *block, double *vector)
{
    if (adds)
        convert(l, s, ADD_TO_DOUBLE, vector, 0, block);
    else
        convert(l, s, TO_DOUBLE, vector, 0, block);
}
