/* The matrix-free products of the two grid operators.
 *
 * A block is an array [i][j][t][axis][column][lane] over a rank's box and one layer of halo lines. A line along the
 * last axis is cut into LANES pieces of `length` sites, and site k is at lane k / length, t = k % length. So k ± 1 is
 * t ± 1 in the same lane, and only the ends of the pieces need a shifted load. Sites that are no unknown have weight
 * zero and stay zero. Diffusion has one axis and one j.
 */

/* `Box` in native.py mirrors it. Widths and duals are indexed like the block; those of the last axis are [t][lane]. */
typedef struct {
    count lines;        /* along j, halo included */
    count length;       /* vectors along a line */
    count strip;        /* lines along j that are swept together, to stay in cache */
    const vec *weight;  /* [i][j][t][axis]: edge length / √mass, or 1 / √mass of a node */
    const double *inverse_x, *inverse_y, *dual_x, *dual_y; /* 1 / cell width, and the width of a node's dual cell */
    const vec *inverse_z, *dual_z;
    vec *faces;         /* room for (strip + 1) lines and two sites more, behind one spare vector */
} box;

INLINE vec all_but_last_lane(void)
{
    vec keep = (vec){0} + 1;
    keep[LANES - 1] = 0;
    return keep;
}

/* Sites first .. end − 1 of line (i, j). `h` holds the fluxes through the faces of line (i − 1, j), and gets this
 * line's; those of line (i, j − 1) lie just before it. With `emit`, y gets A·v, given the fluxes `below` site first. */
INLINE void curl_sites(count p, const box *b, const vec *block, count i, count j, count first, count end, vec *h,
                       const loose_vec *below, vec *y, int emit)
{
    const count m = b->length, site = 3 * p, at = (i * b->lines + j) * m + first;
    const double dx = b->dual_x[i] * b->inverse_y[j], dy = b->dual_y[j] * b->inverse_x[i];
    const double dz = b->inverse_x[i] * b->inverse_y[j];
    const vec *v = block + at * site, *g = b->weight + at * 3;
    for (count t = first; t < end; t++, v += site, g += 3, h += site, y += emit ? site : 0) {
        const vec *vi = v + b->lines * m * site, *vj = v + m * site, *hj = emit ? h - m * site : h;
        const vec *gi = g + b->lines * m * 3, *gj = g + m * 3;
        const loose_vec *vk = v + site;
        vec gkx, gky;
        if (t + 1 < m) {
            gkx = g[3];
            gky = g[4];
        } else {
            vk = (const loose_vec *)((const double *)(v - t * site) + 1);
            gkx = shifted(g - t * 3, 1) * all_but_last_lane();
            gky = shifted(g - t * 3 + 1, 1) * all_but_last_lane();
        }
        const vec fx = dx * b->inverse_z[t], fy = dy * b->inverse_z[t], fz = dz * b->dual_z[t];
        const vec gx = g[0], gy = g[1], gz = g[2], giy = gi[1], giz = gi[2], gjx = gj[0], gjz = gj[2];
        prefetch(beyond(gi, AHEAD), 3 * sizeof(vec));
        for (count c = 0; c < p; c++) {
            const count X = c, Y = p + c, Z = 2 * p + c;
            if (!emit)
                prefetch(beyond(vi, 3 * c * sizeof(vec) + AHEAD), 3 * sizeof(vec));
            const vec ex = gx * v[X], ey = gy * v[Y], ez = gz * v[Z];
            const vec hx = fx * ((gjz * vj[Z] - ez) - (gky * vk[Y] - ey));
            const vec hy = fy * ((gkx * vk[X] - ex) - (giz * vi[Z] - ez));
            const vec hz = fz * ((giy * vi[Y] - ey) - (gjx * vj[X] - ex));
            if (emit) {
                y[X] = gx * ((hz - hj[Z]) - (hy - below[Y]));
                y[Y] = gy * ((hx - below[X]) - (hz - h[Z]));
                y[Z] = gz * ((hy - h[Y]) - (hx - hj[X]));
            }
            h[X] = hx;
            h[Y] = hy;
            h[Z] = hz;
        }
        below = h;
    }
}

STAGE void fluxes(const pass *s, const box *b, count i, count j, count first, count end, vec *h)
{
    SPECIALISE(s->p, curl_sites(P, b, s->v, i, j, first, end, h, 0, 0, 0))
}

/* The recurrence and the Gram matrix for the tiles from `at`, whose A·v is in the buffer. The stencil will reach
 * `reach` tiles further into v. */
INLINE void finish(count p, pass *s, count at, count tiles, count reach)
{
    vec *w = s->w + at * p;
    const vec *v = s->v + at * p;
    combine(p, s, tiles, w, s->buffers, w, 1, beyond(w, tiles * p * sizeof(vec) + AHEAD));
    gram(p, s, tiles, v, w, 0, beyond(v, (reach + tiles) * p * sizeof(vec) + AHEAD));
}

INLINE void maxwell_line(count p, pass *s, const box *b, count i, count j, vec *h, const vec *top)
{
    const count m = b->length, site = 3 * p, sites = s->panel / 3;
    /* The site below the start of each piece is the end of the piece in the lane before. */
    const loose_vec *below = (const loose_vec *)((const double *)top - 1);
    for (count t = 0; t < m; t += sites) {
        const count end = least(t + sites, m);
        curl_sites(p, b, s->v, i, j, t, end, h + t * site, below, s->buffers, 1);
        below = h + (end - 1) * site;
        finish(p, s, 3 * ((i * b->lines + j) * m + t), 3 * (end - t), 3 * b->lines * m);
    }
}

/* A line is begun at its last site, which the steady prefetching has not reached by then. */
INLINE void prefetch_ends(const pass *s, const box *b, count i, count j)
{
    const count site = 3 * s->p * sizeof(vec), last = (i * b->lines + j + 1) * b->length - 1;
    const count next_i = last + b->lines * b->length, next_j = last + b->length;
    prefetch(beyond(s->v, next_i * site), site);
    prefetch(beyond(s->v, next_j * site), site);
    prefetch(beyond(b->weight, next_i * 3 * sizeof(vec)), 4 * sizeof(vec));
}

/* On lines i0 ≤ i < i1, j0 ≤ j < j1: w = A·v·scale + w·mix. Sums vᵀw. */
EXPORT void NAME(maxwell_product)(pass *s, const box *b, count i0, count i1, count j0, count j1)
{
    const count m = b->length, site = 3 * s->p;
    vec *top = b->faces + 1, *faces = top + site;
    for (count from = j0; from < j1; from += b->strip) {
        const count to = least(from + b->strip, j1);
        for (count j = from; j < to; j++)
            fluxes(s, b, i0 - 1, j, 0, m, faces + (j - from + 1) * m * site);
        for (count i = i0; i < i1; i++) {
            fluxes(s, b, i, from - 1, 0, m, faces);
            for (count j = from; j < to; j++) {
                vec *h = faces + (j - from + 1) * m * site;
                fluxes(s, b, i, j, m - 1, m, top);
                prefetch_ends(s, b, i, j + 1);
                SPECIALISE(s->p, maxwell_line(P, s, b, i, j, h, top))
            }
        }
    }
    settle(s);
}

/* Sites first .. end − 1 of line i of the five-point operator. */
INLINE void laplace_sites(count p, const box *b, const vec *block, count i, count first, count end, vec *y)
{
    const count m = b->length;
    const vec *line = block + i * m * p, *g = b->weight + i * m;
    for (count t = first; t < end; t++, y += p) {
        /* At the ends of a piece, the neighbour is at the other end, one lane along. */
        const count up = t + 1 < m ? t + 1 : 0, down = t ? t - 1 : m - 1, up_shift = t + 1 == m, down_shift = -(t == 0);
        const vec *v = line + t * p;
        const vec east = g[t] * b->inverse_x[i] * b->dual_z[t], west = g[t] * b->inverse_x[i - 1] * b->dual_z[t];
        const vec north = g[t] * b->dual_x[i] * b->inverse_z[t];
        const vec south = g[t] * b->dual_x[i] * shifted(b->inverse_z + down, down_shift);
        const vec centre = (east + west + north + south) * g[t], e = east * g[t + m], w = west * g[t - m];
        const vec n = north * (up_shift ? shifted(g, 1) * all_but_last_lane() : g[up]);
        const vec s = south * shifted(g + down, down_shift);
        for (count c = 0; c < p; c++)
            y[c] = centre * v[c] - e * v[m * p + c] - w * v[c - m * p] - n * shifted(line + up * p + c, up_shift) -
                   s * shifted(line + down * p + c, down_shift);
    }
}

INLINE void diffusion_line(count p, pass *s, const box *b, count i)
{
    for (count t = 0; t < b->length; t += s->panel) {
        const count end = least(t + s->panel, b->length);
        laplace_sites(p, b, s->v, i, t, end, s->buffers);
        finish(p, s, i * b->length + t, end - t, b->length);
    }
}

/* As `maxwell_product`; there is only j = 0. */
EXPORT void NAME(diffusion_product)(pass *s, const box *b, count i0, count i1, count j0, count j1)
{
    for (count i = i0; i < i1 && j0 < j1; i++)
        SPECIALISE(s->p, diffusion_line(P, s, b, i))
    settle(s);
}
