/* The lines of a rank's box of the grid: which of their sites are awake, and their renewal ahead of the stencil.
 *
 * A block is an array [i][j][t][axis][column][lane] over the box and one layer of halo lines. Site t of a line holds the
 * cells k = t·LANES + lane of the last axis. What is no unknown has weight zero and stays zero. Diffusion has one axis
 * and one j.
 */

/* `SPAN` in grids/kernel.py mirrors it. Both ranges only grow, and are empty when reversed. */
typedef struct {
    int32_t first, end; /* the sites that are awake; the others are zero. Empty on a halo line. */
    int32_t low, high;  /* outside these sites Q has always been negligible; −1 and `length` are those of other ranks */
    int32_t stale;      /* it is yet to be renewed in this step */
} span;

/* `Box` in native.py mirrors it. Widths and duals are indexed like the block; those of the last axis are [t][lane]. */
typedef struct {
    count lines;        /* along j, halo included */
    count length;       /* sites along a line */
    count axes;
    count strip;        /* lines along j that are swept together, to stay in cache */
    const vec *weight;  /* [i][j][t][axis]: edge length / √mass, or 1 / √mass of a node */
    const double *inverse_x, *inverse_y, *dual_x, *dual_y; /* 1 / cell width, and the width of a node's dual cell */
    const vec *inverse_z, *dual_z;
    const vec *inverse_below;   /* `inverse_z` of the cell below */
    const double *under, *over; /* [i][j][axis][column]: weight·Q beyond the ends of the lines; NULL at the boundary */
    span *spans;        /* [i][j] */
    vec *ends;          /* room for two sites */
    vec *faces;         /* room for strip + 2 lines */
} box;

/* Widen the range in which the new Q matters, from sites first .. end − 1. */
STAGE void survey(const pass *s, const box *b, count line, count first, count end)
{
    const count site = b->axes * s->p * LANES;
    const double *q = (const double *)s->w + line * b->length * site;
    span *own = b->spans + line;
    while (first < least(end, own->low) && !matters(s, q + first * site, site))
        first++;
    while (end > most(first, own->high) && !matters(s, q + (end - 1) * site, site))
        end--;
    if (first < end) {
        own->low = least(own->low, first);
        own->high = most(own->high, end);
    }
}

EXPORT void NAME(survey_lines)(pass *s, const box *b, count i0, count i1, count j0, count j1)
{
    for (count i = i0; i < i1; i++)
        for (count j = j0; j < j1; j++)
            survey(s, b, i * b->lines + j, 0, b->length);
}

/* The tiles of a line that are still to be renewed, and the first of the line that comes next. */
typedef struct {
    count line, at, end, next;
} renewal;

INLINE renewal renewal_of(const box *b, count line)
{
    const span own = b->spans[line];
    const count at = (line * b->length + own.first) * b->axes;
    return (renewal){line, at, own.stale ? (line * b->length + own.end) * b->axes : at, 0};
}

/* The tile to prefetch. */
INLINE count far_tile(count p, const renewal *r)
{
    const count far = r->at + LEAD / p;
    return far < r->end ? far : r->next + far - r->end;
}

INLINE void renew_panel(count p, pass *s, renewal *r, count tiles)
{
    vec *w = s->w + r->at * p;
    const count bytes = far_tile(p, r) * p * sizeof(vec);
    renew(p, s, tiles, w, w, s->q + r->at * p, beyond(s->w, bytes), beyond(s->q, bytes));
    r->at += tiles;
}

STAGE void complete(pass *s, const box *b, renewal r)
{
    while (r.at < r.end) {
        const count tiles = least(s->panel, r.end - r.at);
        SPECIALISE(s->p, renew_panel(P, s, &r, tiles))
        summed(s, tiles);
    }
    span *own = b->spans + r.line;
    own->stale = 0;
    survey(s, b, r.line, own->first, own->end);
}

INLINE void ready(pass *s, const box *b, count line)
{
    if (b->spans[line].stale) {
        renewal r = renewal_of(b, line);
        r.next = r.end;
        complete(s, b, r);
    }
}

/* Renew the lines i0 ≤ i < i1, j0 ≤ j < j1. */
EXPORT void NAME(renew_lines)(pass *s, const box *b, count i0, count i1, count j0, count j1)
{
    for (count i = i0; i < i1; i++)
        for (count j = j0; j < j1; j++)
            ready(s, b, i * b->lines + j);
}

/* Renew a line and those that it reads, at these distances, and wake its sites that read any which matter. */
INLINE span wake(pass *s, const box *b, count line, const count *distances, count neighbours)
{
    count low = b->length + 1, high = -1;
    for (count n = 0; n < neighbours; n++) {
        ready(s, b, line + distances[n]);
        low = least(low, b->spans[line + distances[n]].low);
        high = most(high, b->spans[line + distances[n]].high);
    }
    span *own = b->spans + line;
    own->first = least(own->first, most(low - 1, 0));
    own->end = most(own->end, least(high + 1, b->length));
    return *own;
}

/* The rest of the step for the `tiles` tiles from `at`, whose AQ is in the buffer. As many of a later line are renewed,
 * which is where the blocks come from memory. */
INLINE void advance_panel(count p, pass *s, const box *b, renewal *later, count at, count tiles)
{
    vec *old = s->q + at * p;
    prefetch(beyond(b->weight, far_tile(p, later) * sizeof(vec)), tiles * sizeof(vec));
    finish(p, s, tiles, old, s->buffers, old, s->w + at * p, beyond(old, tiles * p * sizeof(vec) + AHEAD),
           beyond(s->q, far_tile(p, later) * p * sizeof(vec)));
    if (later->at + tiles <= later->end)
        renew_panel(p, s, later, tiles);
    summed(s, tiles);
}
