/* The product for an assembled matrix, which slices.c has packed.
 *
 * W is in tiles, and `renew` leaves Q in rows, so that a nonzero reads p neighbouring doubles. The rows of other ranks
 * follow this rank's own. Loads may reach a vector past a block's end.
 */
#include "slices.h"

enum { ROW_VECTORS = 3, GATHERS_AHEAD = 112, ENTRIES_AHEAD = 384 };

/* From `column` on, `vectors` vectors and, with `tail`, one pair of the columns of a slice of AQ. The last may reach past
 * a row's end, into the next row, which is written afterwards. */
INLINE void multiply_columns(count p, count vectors, int tail, const sliced *a, slice part, const double *x, double *y,
                             int scattered)
{
    const int32_t *offsets = a->offsets + (count)part.offsets * SLICE;
    const double *values = a->values + (count)part.values * SLICE;
    vec sum[SLICE][ROW_VECTORS] = {{{0}}};
    pair rest[SLICE] = {{0}};
    for (count k = part.length; k; k--, offsets += SLICE, values += SLICE) {
        if (scattered) { /* The matrix passes once, and should not push the block out of the cache. */
            __builtin_prefetch((const void *)beyond(values, ENTRIES_AHEAD * sizeof *values), 0, 0);
            __builtin_prefetch((const void *)beyond(offsets, 2 * ENTRIES_AHEAD * sizeof *offsets), 0, 0);
        }
        UNROLL for (count r = 0; r < SLICE; r++) {
            const loose_vec *row = (const loose_vec *)(x + offsets[r]);
            if (scattered) {
                const double *later = x + offsets[r + GATHERS_AHEAD];
                prefetch((uintptr_t)later, vectors * sizeof(vec) + tail * sizeof(pair));
                if (p > 2 && p != 4)
                    prefetch((uintptr_t)(later + least(p, vectors * LANES + 2 * tail) - 1), 1);
            }
            UNROLL for (count e = 0; e < vectors; e++)
                sum[r][e] += values[r] * row[e];
            if (p == 1)
                rest[r][0] += values[r] * x[offsets[r]];
            else if (tail)
                rest[r] += values[r] * *(const pair *)(row + vectors);
        }
    }
    UNROLL for (count r = 0; r < SLICE; r++, y += p) {
        UNROLL for (count e = 0; e < vectors; e++)
            ((loose_vec *)y)[e] = sum[r][e];
        if (tail)
            *(pair *)(y + vectors * LANES) = rest[r];
    }
}

INLINE void multiply_slices(count p, count column, count vectors, int tail, const sliced *a, const double *q, count first,
                            count end, double *y, int scattered)
{
    for (count at = first; at < end; at++, y += SLICE * p)
        multiply_columns(p, vectors, tail, a, a->slices[at], q + column + (scattered ? 0 : at * SLICE * p), y + column,
                         scattered);
}

INLINE void multiply_rows(count p, const sliced *a, const double *q, count first, count end, double *y, int scattered)
{
    /* The columns that do not fill a group come first, as they may spill into the next row. */
    const count group = ROW_VECTORS * LANES, whole = (p - 1) / group * group, rest = p - whole;
    const int tail = rest % LANES == 1 || rest % LANES == 2;
    const count vectors = tail ? rest / LANES : (rest + LANES - 1) / LANES;
#define SHAPE(vectors, tail) \
    case 2 * vectors + tail: multiply_slices(p, whole, vectors, tail, a, q, first, end, y, scattered); break
    switch (2 * vectors + tail) { SHAPE(0, 1); SHAPE(1, 0); SHAPE(1, 1); SHAPE(2, 0); SHAPE(2, 1); SHAPE(3, 0); }
#undef SHAPE
    for (count column = 0; column < whole; column += group)
        multiply_slices(p, column, ROW_VECTORS, 0, a, q, first, end, y, scattered);
}

/* Slices first .. end − 1 of AQ, in rows. */
STAGE void multiply(count p, const sliced *a, const double *q, count first, count end, double *y)
{
    if (a->scattered)
        SPECIALISE(p, multiply_rows(P, a, q, first, end, y, 1))
    else
        SPECIALISE(p, multiply_rows(P, a, q, first, end, y, 0))
}

/* A panel sleeps, and is zero, until a slice that it reads matters. `Waking` in native.py mirrors this. */
typedef struct {
    uint8_t *awake;    /* of each panel, and of as many more as the ghosts would fill */
    uint8_t *mattered; /* of each slice */
} waking;

/* Wake the panels that read a slice which has come to matter. As A is symmetric, those are the ones that it reads. */
STAGE void wake_readers(const pass *s, const sliced *a, const waking *state, count first, count end)
{
    const count p = s->p;
    const double share = 1.0 / (s->panel * LANES * p);
    for (count at = first; at < end; at++) {
        if (state->mattered[at] || !matters(s, (const double *)s->w + at * SLICE * p, SLICE * p))
            continue;
        const int32_t *offsets = a->offsets + (count)a->slices[at].offsets * SLICE;
        const double origin = (a->scattered ? 0 : at * SLICE * p) + 0.5;
        for (count k = 0; k < a->slices[at].length * SLICE; k++)
            state->awake[(count)((origin + offsets[k]) * share)] = 1;
        state->mattered[at] = 1;
    }
}

INLINE void renew_rows(count p, pass *s, const sliced *a, const waking *state, count t)
{
    const count tiles = s->panel, ahead = (tiles * p + LEAD) * sizeof(vec);
    vec *w = s->w + t * p, *old = buffer(p, s, 0), *next = buffer(p, s, 1);
    const vec *q = s->q + t * p;
    if (s->mixes)
        tile_rows(p, tiles, old, (const double *)q);
    renew(p, s, tiles, next, w, old, beyond(w, ahead), beyond(q, ahead));
    untile_rows(p, tiles, (double *)w, next);
    wake_readers(s, a, state, t * LANES / SLICE, (t + tiles) * LANES / SLICE);
}

INLINE void multiply_panel(count p, pass *s, const sliced *a, count t, count renewed)
{
    const count tiles = s->panel, ahead = (tiles * p + LEAD) * sizeof(vec);
    vec *old = s->q + t * p, *first = buffer(p, s, 0), *y = buffer(p, s, 1), *q = buffer(p, s, 2);
    multiply(p, a, (const double *)s->w, t * LANES / SLICE, (t + tiles) * LANES / SLICE, (double *)first);
    tile_rows(p, tiles, y, (const double *)first);
    tile_rows(p, tiles, first, (const double *)old);
    tile_rows(p, tiles, q, (const double *)(s->w + t * p));
    finish(p, s, tiles, old, y, first, q, beyond(old, ahead), beyond(s->q + renewed * p, ahead));
}

INLINE void csr_run(count p, pass *s, const sliced *a, const waking *state, const int32_t *order, count length)
{
    count renewed = 0;
    for (const int32_t *panel = order; panel < order + length; panel++) {
        if (!state->awake[*panel < 0 ? ~*panel : *panel])
            continue;
        if (*panel < 0)
            renew_rows(p, s, a, state, renewed = ~*panel * s->panel);
        else
            multiply_panel(p, s, a, *panel * s->panel, renewed);
        summed(s, s->panel);
    }
}

/* Multiply the panels in `order`, and renew those that are given as their complement. */
EXPORT void NAME(csr_product)(pass *s, const sliced *a, const waking *state, const int32_t *order, count length)
{
    SPECIALISE(s->p, csr_run(P, s, a, state, order, length))
    settle(s);
}

/* Copy these rows of the new Q. */
EXPORT void NAME(csr_gather)(const pass *s, const int32_t *rows, count length, double *out)
{
    const double *q = (const double *)s->w;
    SPECIALISE(s->p, for (count r = 0; r < length; r++) memcpy(out + r * P, q + rows[r] * P, P * sizeof(double)))
}
