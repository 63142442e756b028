/* The matrix-free products of the two grid operators. */

/* Give the site above a line's last its first lane: weight·Q there. */
INLINE void fill_above(const pass *s, const box *b, count line)
{
    const count site = b->axes * s->p;
    for (count e = 0; b->over && e < site; e++)
        b->ends[e][0] = b->over[line * site + e];
}

/* The fluxes h through the faces of sites first .. end − 1 of line (i, j). */
INLINE void curl_sites(count p, const box *b, const vec *block, count i, count j, count first, count end, vec *h)
{
    const count m = b->length, site = 3 * p, at = (i * b->lines + j) * m + first;
    const double dx = b->dual_x[i] * b->inverse_y[j], dy = b->dual_y[j] * b->inverse_x[i];
    const double dz = b->inverse_x[i] * b->inverse_y[j];
    const vec *v = block + at * site, *g = b->weight + at * 3, one = (vec){0} + 1;
    const vec *vi = v + b->lines * m * site, *vj = v + m * site, *gi = g + b->lines * m * 3, *gj = g + m * 3;
    for (count t = first; t < end; t++, v += site, vi += site, vj += site, g += 3, gi += 3, gj += 3, h += site) {
        const vec *vk = t + 1 < m ? v + site : b->ends;
        const vec gkx = one_after(g[0], t + 1 < m ? g[3] : one), gky = one_after(g[1], t + 1 < m ? g[4] : one);
        const vec fx = dx * b->inverse_z[t], fy = dy * b->inverse_z[t], fz = dz * b->dual_z[t];
        const vec gx = g[0], gy = g[1], gz = g[2], giy = gi[1], giz = gi[2], gjx = gj[0], gjz = gj[2];
        UNROLL_COLUMNS for (count c = 0; c < p; c++) {
            const count X = c, Y = p + c, Z = 2 * p + c;
            vec vx = v[X], vy = v[Y];
            PIN(vx);
            PIN(vy);
            vec ex = gx * vx, ey = gy * vy, ez = gz * v[Z];
            PIN(ex);
            PIN(ey);
            PIN(ez);
            const vec above_x = one_after(vx, vk[X]), above_y = one_after(vy, vk[Y]);
            h[X] = fx * (ey - ez - gky * above_y + gjz * vj[Z]);
            h[Y] = fy * (ez - ex + gkx * above_x - giz * vi[Z]);
            h[Z] = fz * (ex - ey + giy * vi[Y] - gjx * vj[X]);
        }
    }
}

/* y = A·v on some sites, from their fluxes, those of the lines before along i and j, and those `below` the first. */
INLINE void gather_sites(count p, count sites, const vec *g, const vec *h, const vec *hi, const vec *hj,
                         const vec *below, vec *y)
{
    for (const count site = 3 * p; sites; sites--, g += 3, below = h, h += site, hi += site, hj += site, y += site) {
        const vec gx = g[0], gy = g[1], gz = g[2];
        UNROLL_COLUMNS for (count c = 0; c < p; c++) {
            const count X = c, Y = p + c, Z = 2 * p + c;
            vec hx = h[X], hy = h[Y], hz = h[Z];
            PIN(hx);
            PIN(hy);
            PIN(hz);
            const vec below_x = one_before(below[X], hx), below_y = one_before(below[Y], hy);
            y[X] = gx * ((hz - hj[Z]) - (hy - below_y));
            y[Y] = gy * ((hx - below_x) - (hz - hi[Z]));
            y[Z] = gz * ((hy - hi[Y]) - (hx - hj[X]));
        }
    }
}

/* The fluxes of line (i, j) replace those of (i − 1, j − 1), which were last read a line ago. */
INLINE vec *faces_of(const pass *s, const box *b, count i, count j)
{
    const count slots = b->strip + 2;
    return b->faces + (uint32_t)(j + (slots - 1) * i) % (uint32_t)slots * b->length * 3 * s->p;
}

/* The fluxes of line (i, j), on the sites that are `wanted`. If it was swept, they are negligible where it sleeps. */
STAGE const vec *earlier_fluxes(const pass *s, const box *b, count i, count j, int was_swept, span wanted)
{
    const count site = 3 * s->p, line = i * b->lines + j;
    const count below = least(b->spans[line].first, wanted.end), above = most(b->spans[line].end, wanted.first);
    vec *h = faces_of(s, b, i, j);
    if (!was_swept) {
        fill_above(s, b, line);
        SPECIALISE(s->p, curl_sites(P, b, s->w, i, j, wanted.first, wanted.end, h + wanted.first * site))
        return h;
    }
    if (wanted.first < below)
        memset(h + wanted.first * site, 0, (below - wanted.first) * site * sizeof(vec));
    if (above < wanted.end)
        memset(h + above * site, 0, (wanted.end - above) * site * sizeof(vec));
    return h;
}

/* Give the site below the `first` of line (i, j) its last lane: the fluxes there. */
INLINE void fill_below(const pass *s, const box *b, count i, count j, count first)
{
    const count p = s->p, site = 3 * p, line = i * b->lines + j;
    const vec *v = s->w + line * b->length * site, *g = b->weight + line * b->length * 3;
    const double inverse = first ? 0 : b->inverse_below[0][0];
    for (count c = 0; b->under && c < p; c++) {
        const count X = c, Y = p + c, Z = 2 * p + c;
        const double *e = b->under + line * site;
        b->ends[site + X][LANES - 1] =
            b->dual_x[i] * b->inverse_y[j] * inverse * ((e[site + Z] - e[Z]) - (g[1][0] * v[Y][0] - e[Y]));
        b->ends[site + Y][LANES - 1] =
            b->dual_y[j] * b->inverse_x[i] * inverse * ((g[0][0] * v[X][0] - e[X]) - (e[b->lines * site + Z] - e[Z]));
    }
}

/* The step on some sites of line (i, j), from t on. */
INLINE void maxwell_sites(count p, pass *s, const box *b, count i, count j, count t, count sites, int is_first, vec *h,
                          const vec *hi, const vec *hj, renewal *later)
{
    const count site = 3 * p, at = t * site, tile = 3 * ((i * b->lines + j) * b->length + t);
    const vec *below = is_first ? b->ends + site : h + at - site;
    curl_sites(p, b, s->w, i, j, t, t + sites, h + at);
    gather_sites(p, sites, b->weight + tile, h + at, hi + at, hj + at, below, s->buffers);
    advance_panel(p, s, b, later, tile, 3 * sites);
}

INLINE void maxwell_line(count p, pass *s, const box *b, count i, count j, span own, const vec *hi, const vec *hj,
                         renewal *later)
{
    const count sites = p <= COLUMNS ? 2 : s->panel / 3; /* As a constant it unrolls the loops over a panel. */
    vec *h = faces_of(s, b, i, j);
    count t = own.first;
    for (; t + sites <= own.end; t += sites)
        maxwell_sites(p, s, b, i, j, t, sites, t == own.first, h, hi, hj, later);
    if (t < own.end)
        maxwell_sites(p, s, b, i, j, t, own.end - t, t == own.first, h, hi, hj, later);
}

/* The step on the lines i0 ≤ i < i1, j0 ≤ j < j1. */
EXPORT void NAME(maxwell_product)(pass *s, const box *b, count i0, count i1, count j0, count j1)
{
    const count plane = b->lines, reads[] = {0, -1, 1, -plane, plane, 1 - plane, plane - 1};
    for (count from = j0; from < j1; from += b->strip) {
        const count to = least(from + b->strip, j1);
        for (count i = i0; i < i1; i++)
            for (count j = from; j < to; j++) {
                const count line = i * plane + j;
                const span own = wake(s, b, line, reads, 7);
                if (own.first >= own.end)
                    continue;
                const vec *hi = earlier_fluxes(s, b, i - 1, j, i > i0, own);
                const vec *hj = earlier_fluxes(s, b, i, j - 1, j > from, own);
                fill_above(s, b, line);
                fill_below(s, b, i, j, own.first);
                renewal later = renewal_of(b, line + plane + 1);
                const count next = later.line + (j + 1 < to ? 1 : i + 1 < i1 ? plane - (j - from) : 0);
                later.next = renewal_of(b, next).at;
                SPECIALISE(s->p, maxwell_line(P, s, b, i, j, own, hi, hj, &later))
                if (b->spans[later.line].stale)
                    complete(s, b, later);
            }
    }
    settle(s);
}

/* Sites first .. end − 1 of line i of the five-point operator. `ends` has weight·Q above and below the line. */
INLINE void laplace_sites(count p, const box *b, const vec *block, count i, count first, count end, vec *y)
{
    const count m = b->length;
    const vec *g = b->weight + i * m, one = (vec){0} + 1;
    for (count t = first; t < end; t++, y += p) {
        const vec *v = block + (i * m + t) * p, *up = t + 1 < m ? v + p : b->ends, *down = t ? v - p : b->ends + p;
        const vec east = g[t] * b->inverse_x[i] * b->dual_z[t], west = g[t] * b->inverse_x[i - 1] * b->dual_z[t];
        const vec north = g[t] * b->dual_x[i] * b->inverse_z[t], south = g[t] * b->dual_x[i] * b->inverse_below[t];
        const vec centre = (east + west + north + south) * g[t], e = east * g[t + m], w = west * g[t - m];
        const vec n = north * one_after(g[t], t + 1 < m ? g[t + 1] : one), s = south * one_before(t ? g[t - 1] : one, g[t]);
        for (count c = 0; c < p; c++)
            y[c] = centre * v[c] - e * v[m * p + c] - w * v[c - m * p] - n * one_after(v[c], up[c]) -
                   s * one_before(down[c], v[c]);
    }
}

INLINE void diffusion_line(count p, pass *s, const box *b, count i, span own, renewal *later)
{
    for (count c = 0; b->under && c < p; c++)
        b->ends[p + c][LANES - 1] = b->under[i * p + c];
    for (count t = own.first; t < own.end; t += s->panel) {
        const count end = least(t + s->panel, own.end);
        laplace_sites(p, b, s->w, i, t, end, s->buffers);
        advance_panel(p, s, b, later, i * b->length + t, end - t);
    }
}

/* As `maxwell_product`; there is only j = 0. */
EXPORT void NAME(diffusion_product)(pass *s, const box *b, count i0, count i1, count j0, count j1)
{
    for (count i = i0; i < i1 && j0 < j1; i++) {
        const span own = wake(s, b, i, (count[]){0, -1, 1}, 3);
        if (own.first >= own.end)
            continue;
        fill_above(s, b, i);
        renewal later = renewal_of(b, least(i + 2, i1));
        later.next = renewal_of(b, least(i + 3, i1)).at;
        SPECIALISE(s->p, diffusion_line(P, s, b, i, own, &later))
        if (b->spans[later.line].stale)
            complete(s, b, later);
    }
    settle(s);
}
