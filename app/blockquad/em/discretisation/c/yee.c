/* G = CᵀRC + W on the voltages along the edges of a Yee grid, and the gradient and divergence that go with it.
 *
 * A field is [plane][axis][i][j]. Plane k has the x and y edges at node k, and the z edges above them. Edges on the
 * boundary hold zero and have W = 0. `below` and `above` are the planes next to this rank's.
 */
#include "common.h"

#include <float.h>

typedef struct {
    count nx, ny, planes;
    const double *mass;                                  /* W, as a field */
    const double *inverse_x, *inverse_y, *inverse_z;     /* 1/width; along z from the plane below */
    const double *dual_x, *dual_y, *dual_z;              /* dual width/μ, likewise */
    const double *zeros;                                 /* one row */
    double *faces;                                       /* two planes, after a margin of one row */
} yee;

enum { ENERGY, CURL_ENERGY, SIZE, BLUR };

/* RCu on the three faces of each cell of a row. With `sums`, also their energy and that of |C||u|. */
INLINE void curl_row(const yee *g, const double *u, const double *up, count k, count i, double *faces, double *sums)
{
    const count ny = g->ny, area = g->nx * ny, at = i * ny;
    const double *ex = u + at, *ey = ex + area, *ez = ey + area, *ex_up = up + at, *ey_up = ex_up + area;
    const double *ey_on = i + 1 < g->nx ? ey + ny : g->zeros, *ez_on = i + 1 < g->nx ? ez + ny : g->zeros;
    const double *inverse_y = g->inverse_y, *dual_y = g->dual_y;
    const double of_x = g->dual_x[i] * g->inverse_z[k + 1], of_y = g->inverse_x[i] * g->inverse_z[k + 1];
    const double of_z = g->inverse_x[i] * g->dual_z[k + 1];
    double *fx = faces + at, *fy = fx + area, *fz = fy + area, energy = 0, size = 0;
#define CURL(j, ex_next, ez_next)                                                                            \
    {                                                                                                        \
        const double rx = of_x * inverse_y[j], ry = of_y * dual_y[j], rz = of_z * inverse_y[j];              \
        const double cx = (ez_next - ez[j]) - (ey_up[j] - ey[j]), cy = (ex_up[j] - ex[j]) - (ez_on[j] - ez[j]); \
        const double cz = (ey_on[j] - ey[j]) - (ex_next - ex[j]);                                            \
        fx[j] = rx * cx, fy[j] = ry * cy, fz[j] = rz * cz;                                                   \
        if (sums) {                                                                                          \
            const double ax = fabs(ez_next) + fabs(ez[j]) + fabs(ey_up[j]) + fabs(ey[j]);                    \
            const double ay = fabs(ex_up[j]) + fabs(ex[j]) + fabs(ez_on[j]) + fabs(ez[j]);                   \
            const double az = fabs(ey_on[j]) + fabs(ey[j]) + fabs(ex_next) + fabs(ex[j]);                    \
            energy += rx * cx * cx + ry * cy * cy + rz * cz * cz;                                            \
            size += rx * ax * ax + ry * ay * ay + rz * az * az;                                              \
        }                                                                                                    \
    }
#pragma omp simd reduction(+ : energy, size)
    for (count j = 0; j < ny - 1; j++)
        CURL(j, ex[j + 1], ez[j + 1])
    CURL(ny - 1, 0.0, 0.0)
    if (sums)
        sums[CURL_ENERGY] += energy, sums[SIZE] += size;
}

/* What rounding takes from a − b, exactly. */
INLINE double lost(double a, double b)
{
    const double difference = a - b, taken = a - difference;
    return (a - (difference + taken)) + (taken - b);
}

/* One row of one axis: (a − b) − (c − d) + Wu, from the four faces about each edge. In air the faces cancel, and what
 * rounding left of them would be a charge, which only the air's tiny W resists. So they are summed without it. */
INLINE void edge_row(count ny, const double *a, const double *b, const double *c, const double *d, const double *mass,
                     const double *u, double *image, double *sums, int measured)
{
    double energy = 0, size = 0, blur = 0;
#pragma omp simd reduction(+ : energy, size, blur)
    for (count j = 0; j < ny; j++) {
        const double inside = mass[j] > 0, current = mass[j] * u[j];
        const double curl = ((a[j] - b[j]) - (c[j] - d[j])) + (lost(a[j], b[j]) - lost(c[j], d[j]));
        image[j] = inside * (curl + current);
        energy += image[j] * u[j];
        if (measured) {
            const double faces = fabs(a[j]) + fabs(b[j]) + fabs(c[j]) + fabs(d[j]);
            const double terms = fabs(curl) + fabs(current) + DBL_EPSILON * faces;
            size += current * u[j];
            blur += inside * terms * terms / (mass[j] + (1 - inside));
        }
    }
    sums[ENERGY] += energy, sums[SIZE] += size, sums[BLUR] += blur;
}

INLINE void product(const yee *g, const double *u, const double *below, const double *above, double *image,
                    double *sums, int measured)
{
    const count ny = g->ny, area = g->nx * ny, plane = 3 * area;
    double *now = g->faces + ny, *before = now + plane;
    for (count i = 0; i < g->nx && g->planes; i++)
        curl_row(g, below, u, -1, i, before, 0);
    for (count k = 0; k < g->planes; k++) {
        const double *here = u + k * plane, *mass = g->mass + k * plane;
        for (count i = 0; i < g->nx; i++) {
            curl_row(g, here, k + 1 < g->planes ? here + plane : above, k, i, now, measured ? sums : 0);
            const count x = i * ny, y = x + area, z = y + area;
            double *out = image + k * plane;
            edge_row(ny, now + z, now + z - 1, now + y, before + y, mass + x, here + x, out + x, sums, measured);
            edge_row(ny, now + x, before + x, now + z, now + z - ny, mass + y, here + y, out + y, sums, measured);
            edge_row(ny, now + y, now + y - ny, now + x, now + x - 1, mass + z, here + z, out + z, sums, measured);
        }
        double *swap = now;
        now = before, before = swap;
    }
}

/* image = Gu. `sums` gains uᵀGu and, if `measured`: uᵀKu; |u|ᵀ(|C|ᵀR|C| + W)|u|; and Σ (|Ku| + W|u|)²/W. */
EXPORT void bq_yee_product(const yee *g, const double *u, const double *below, const double *above, double *image,
                           double *sums, count measured)
{
    if (measured)
        product(g, u, below, above, image, sums, 1);
    else
        product(g, u, below, above, image, sums, 0);
}

INLINE void divergence(const yee *g, const double *r, const double *u, const double *entering, double *nodes)
{
    const count ny = g->ny, area = g->nx * ny, plane = 3 * area;
    const double *mass = g->mass;
#define CURRENT(at) (u ? r[at] - mass[at] * u[at] : r[at])
    for (count k = 0; k < g->planes; k++) {
        const count x = k * plane, y = x + area, z = y + area;
        double *out = nodes + k * area;
#pragma omp simd
        for (count n = ny; n < area; n++)
            out[n] = CURRENT(x + n - ny) - CURRENT(x + n) + CURRENT(y + n - 1) - CURRENT(y + n) - CURRENT(z + n);
        if (k)
#pragma omp simd
            for (count n = ny; n < area; n++)
                out[n] += CURRENT(z - plane + n);
        else
            for (count n = ny; n < area; n++)
                out[n] += entering[n];
        memset(out, 0, ny * sizeof *out);
        for (count i = 0; i < g->nx; i++)
            out[i * ny] = 0;
    }
}

/* ∇ᵀ(r − Wu) at the nodes [plane][i][j], or ∇ᵀr with no u. `entering` is that current on the z edges below. */
EXPORT void bq_yee_divergence(const yee *g, const double *r, const double *u, const double *entering, double *nodes)
{
    if (u)
        divergence(g, r, u, entering, nodes);
    else
        divergence(g, r, 0, entering, nodes);
}

INLINE void slope_row(count length, const double *head, const double *tail, const double *mass, const double *r,
                      double *out, count at)
{
    if (r)
#pragma omp simd
        for (count j = 0; j < length; j++)
            out[at + j] = r[at + j] - mass[at + j] * (head[j] - tail[j]);
    else
#pragma omp simd
        for (count j = 0; j < length; j++)
            out[at + j] += head[j] - tail[j];
}

/* out = r − W∇φ, or with no r, out += ∇φ. φ is zero on the boundary. */
EXPORT void bq_yee_gradient(const yee *g, const double *nodes, const double *above, const double *r, double *out)
{
    const count ny = g->ny, area = g->nx * ny;
    for (count k = 0; k < g->planes; k++) {
        const double *phi = nodes + k * area;
        const count x = 3 * k * area, y = x + area, z = y + area;
        slope_row(area - ny, phi + ny, phi, g->mass, r, out, x);
        slope_row(ny, g->zeros, phi + area - ny, g->mass, r, out, y - ny);
        slope_row(area - 1, phi + 1, phi, g->mass, r, out, y); /* A row ends where the next begins: at zero. */
        slope_row(1, g->zeros, phi + area - 1, g->mass, r, out, z - 1);
        slope_row(area, k + 1 < g->planes ? phi + area : above, phi, g->mass, r, out, z);
    }
}
