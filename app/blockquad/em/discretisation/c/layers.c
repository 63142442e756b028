/* The two tridiagonal systems in z that each horizontal mode of a layered earth leaves. layered.py has the formulas.
 *
 * A field is [plane][axis][mode]. Both sweeps work on the modes from `first` to `end`, and `carry` is [2][end − first].
 */
#include "common.h"

typedef struct {
    count modes, planes;
    const double *cosine, *sine, *wavenumber; /* of each mode */
    const double *height, *vertical;          /* of each plane's cells: the width, and s₀μσ along z */
    const double *along, *across;             /* [plane][mode]: the inverse pivots of the two systems */
} layers;

/* Turn x and y into the parts along and across the wave vector, and eliminate upwards. Returns fᵀL⁻¹f so far. */
EXPORT double bq_layers_up(const layers *l, double *field, count first, count end, double *carry)
{
    const count length = end - first;
    const double *cosine = l->cosine + first, *sine = l->sine + first, *wavenumber = l->wavenumber + first;
    double energy = 0, *carry_v = carry + length;
    for (count k = 0; k < l->planes; k++) {
        double *x = field + 3 * k * l->modes + first, *y = x + l->modes, *z = y + l->modes;
        const double *along = l->along + k * l->modes + first, *across = l->across + k * l->modes + first;
        const double height = l->height[k], link = 1 / height, vertical = l->vertical[k];
#pragma omp simd reduction(+ : energy)
        for (count m = 0; m < length; m++) {
            const double share = 1 / (wavenumber[m] * wavenumber[m] + vertical), flow = wavenumber[m] * share * z[m];
            const double u = cosine[m] * x[m] + sine[m] * y[m] + carry[m] - flow;
            const double v = cosine[m] * y[m] - sine[m] * x[m] + carry_v[m];
            x[m] = u * along[m], y[m] = v * across[m];
            energy += u * x[m] + v * y[m] + height * share * z[m] * z[m];
            carry[m] = link * vertical * share * x[m] + flow;
            carry_v[m] = link * y[m];
        }
    }
    return energy;
}

/* Substitute downwards, find the vertical part, and turn back to x and y. */
EXPORT void bq_layers_down(const layers *l, double *field, count first, count end, double *carry)
{
    const count length = end - first;
    const double *cosine = l->cosine + first, *sine = l->sine + first, *wavenumber = l->wavenumber + first;
    double *carry_v = carry + length;
    for (count k = l->planes - 1; k >= 0; k--) {
        double *x = field + 3 * k * l->modes + first, *y = x + l->modes, *z = y + l->modes;
        const double *along = l->along + k * l->modes + first, *across = l->across + k * l->modes + first;
        const double height = l->height[k], link = 1 / height, vertical = l->vertical[k];
#pragma omp simd
        for (count m = 0; m < length; m++) {
            const double share = 1 / (wavenumber[m] * wavenumber[m] + vertical);
            const double u = x[m] + link * vertical * share * along[m] * carry[m];
            const double v = y[m] + link * across[m] * carry_v[m];
            z[m] = share * (height * z[m] + wavenumber[m] * (carry[m] - u));
            x[m] = cosine[m] * u - sine[m] * v, y[m] = sine[m] * u + cosine[m] * v;
            carry[m] = u, carry_v[m] = v;
        }
    }
}
