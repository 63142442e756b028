/* Products of tiles with p×p matrices, and their Gram matrices, a panel of tiles at a time.
 *
 * A panel stays in the first-level cache from one stage to the next. For small p it is only a few tiles, so that memory
 * is read at an even pace while the arithmetic runs; long panels leave it idle for most of each stage.
 */

/* What every pass is given. `Pass` in native.py mirrors it. Matrices are p×p and row-major. */
typedef struct {
    count p;
    count panel;         /* tiles in a panel; a multiple of 6 */
    vec *w;              /* the block that is written */
    const vec *v;        /* the block that is only read; in `mix` it may be w itself */
    const double *scale; /* upper triangular; multiplies A·v */
    const double *mix;   /* multiplies the old w in a product, and v in `mix` */
    vec *total;          /* the Gram matrix is added to this, lane by lane, ... */
    vec *carry;          /* ... and what that addition rounds away is kept here */
    vec *partial;        /* the running sums; zero between passes */
    vec *buffers;        /* room for three panels, and a vector after each */
    count pending;       /* tiles in `partial` */
    count tiled;         /* a row-major w is in tiles for now; see csr.h */
} pass;

enum { COLUMNS = 6, SQUARE = 3, TILES_IN_A_SUM = 192 };

/* Columns first .. first + columns − 1 of y·scale + x·mix, or of y + x·mix, for the two tiles at 0 and `second`. */
INLINE void combine_pair(count p, count first, count columns, count second, vec *out, const vec *y,
                         const double *scale, const vec *x, const double *mix, int scaled)
{
    vec a[COLUMNS], b[COLUMNS];
    OPAQUE(scale);
    OPAQUE(mix);
    UNROLL for (count c = 0; c < columns; c++) {
        a[c] = scaled ? y[first + c] * scale[(first + c) * (p + 1)] : y[first + c];
        b[c] = scaled ? y[second + first + c] * scale[(first + c) * (p + 1)] : y[second + first + c];
    }
    if (scaled) {
        OPAQUE(y);
        for (count k = 0; k < first; k++)
            UNROLL for (count c = 0; c < columns; c++) {
                a[c] += y[k] * scale[k * p + first + c];
                b[c] += y[second + k] * scale[k * p + first + c];
            }
        UNROLL for (count k = 0; k < columns; k++)
            UNROLL for (count c = 0; c < columns; c++)
                if (c > k) {
                    a[c] += y[first + k] * scale[(first + k) * p + first + c];
                    b[c] += y[second + first + k] * scale[(first + k) * p + first + c];
                }
    }
    UNROLL_COLUMNS for (count k = 0; k < p; k++)
        UNROLL for (count c = 0; c < columns; c++) {
            a[c] += x[k] * mix[k * p + first + c];
            b[c] += x[second + k] * mix[k * p + first + c];
        }
    UNROLL for (count c = 0; c < columns; c++) {
        out[first + c] = a[c];
        out[second + first + c] = b[c];
    }
}

INLINE void combine_columns(count p, count first, count columns, const pass *s, count pairs, count second, vec *out,
                            const vec *y, const vec *x, int scaled, uintptr_t ahead)
{
    ahead += 2 * pairs * first * sizeof(vec);
    for (; pairs; pairs--, out += 2 * p, y += 2 * p, x += 2 * p, ahead += 2 * columns * sizeof(vec)) {
        prefetch(ahead, 2 * columns * sizeof(vec));
        combine_pair(p, first, columns, second, out, y, s->scale, x, s->mix, scaled);
    }
}

/* `combine` for any p, on an even number of tiles or on one, which is paired with itself. */
STAGE void combine_any(const pass *s, count tiles, vec *out, vec *y, const vec *x, int scaled, uintptr_t ahead)
{
    const count p = s->p, pairs = (tiles + 1) / 2, second = tiles > 1 ? p : 0;
    /* Going from the last columns to the first, the result may overwrite y, because `scale` is upper triangular. */
    vec *result = out == x ? y : out;
    for (count end = p, groups = (p + COLUMNS - 1) / COLUMNS; groups; groups--) {
        const count columns = (uint32_t)end / (uint32_t)groups;
        end -= columns;
#define GROUP(columns) \
    case columns: combine_columns(p, end, columns, s, pairs, second, result, y, x, scaled, ahead); break
        switch (columns) { GROUP(1); GROUP(2); GROUP(3); GROUP(4); GROUP(5); GROUP(6); }
#undef GROUP
    }
    if (out != result)
        memcpy(out, result, tiles * p * sizeof(vec));
}

/* out = y·scale + x·mix if `scaled`, else y + x·mix. out may be x or y; if it is x, y may be overwritten.
 * Prefetches a panel from `ahead`. */
INLINE void combine(count p, const pass *s, count tiles, vec *out, vec *y, const vec *x, int scaled, uintptr_t ahead)
{
    const count even = tiles & ~1;
    if (p <= COLUMNS)
        combine_columns(p, 0, p, s, tiles >> 1, p, out, y, x, scaled, ahead);
    else
        combine_any(s, even, out, y, x, scaled, ahead);
    if (tiles > even)
        combine_any(s, 1, out + even * p, y + even * p, x + even * p, scaled, ahead);
}

/* Add one square of xᵀy to `partial`; with `upper`, x is y and only the upper triangle is wanted. */
INLINE void gram_square(count p, count rows, count columns, int upper, count tiles, const vec *x, const vec *y,
                        vec *partial, uintptr_t ahead, count stride)
{
    vec sum[SQUARE][SQUARE];
    UNROLL for (count r = 0; r < rows; r++)
        UNROLL for (count c = upper ? r : 0; c < columns; c++)
            sum[r][c] = partial[r * p + c];
    for (count t = 0; t < tiles; t++, x += p, y += p, ahead += stride) {
        prefetch(ahead, 1);
        UNROLL for (count r = 0; r < rows; r++)
            UNROLL for (count c = upper ? r : 0; c < columns; c++)
                sum[r][c] += x[r] * (upper ? x[c] : y[c]);
    }
    UNROLL for (count r = 0; r < rows; r++)
        UNROLL for (count c = upper ? r : 0; c < columns; c++)
            partial[r * p + c] = sum[r][c];
}

/* Move the running sums into the total, by Knuth's error-free addition. */
STAGE void settle(pass *s)
{
    for (count e = 0; e < s->p * s->p; e++) {
        const vec term = s->partial[e], total = s->total[e], sum = total + term, seen = sum - total;
        s->carry[e] += (total - (sum - seen)) + (term - seen);
        s->total[e] = sum;
        s->partial[e] = (vec){0};
    }
    s->pending = 0;
}

/* The square at row r and column c, which prefetches its share of a panel. Returns where the next one goes on. */
INLINE uintptr_t gram_at(count p, count r, count c, pass *s, count tiles, const vec *x, const vec *y, int symmetric,
                         uintptr_t ahead, count stride)
{
#define SHAPE(rows, columns, upper)                                                                       \
    case 16 * upper + 4 * rows + columns:                                                                 \
        gram_square(p, rows, columns, upper, tiles, x + r, y + c, s->partial + r * p + c, ahead, stride); \
        break
    switch (16 * (symmetric && r == c) + 4 * least(SQUARE, p - r) + least(SQUARE, p - c)) {
        SHAPE(3, 3, 0); SHAPE(3, 2, 0); SHAPE(3, 1, 0); SHAPE(2, 3, 0); SHAPE(1, 3, 0);
        SHAPE(2, 2, 0); SHAPE(1, 1, 0); SHAPE(3, 3, 1); SHAPE(2, 2, 1); SHAPE(1, 1, 1);
    }
#undef SHAPE
    return ahead + tiles * stride;
}

/* The bytes of a tile, shared out among the squares. */
INLINE count gram_stride(count p, int symmetric)
{
    const uint32_t side = (p + SQUARE - 1) / SQUARE;
    return (uint32_t)(p * sizeof(vec)) / (symmetric ? side * (side + 1) / 2 : side * side);
}

STAGE void gram_any(pass *s, count tiles, const vec *x, const vec *y, int symmetric, uintptr_t ahead)
{
    const count p = s->p, stride = gram_stride(p, symmetric);
    for (count r = 0; r < p; r += SQUARE)
        for (count c = symmetric ? r : 0; c < p; c += SQUARE)
            ahead = gram_at(p, r, c, s, tiles, x, y, symmetric, ahead, stride);
}

/* Add xᵀy to the sums; with `symmetric`, only its upper triangle. A plain sum never runs over more than a fixed number
 * of tiles, so rounding does not grow with the number of rows. Prefetches a panel from `ahead`. */
INLINE void gram(count p, pass *s, count tiles, const vec *x, const vec *y, int symmetric, uintptr_t ahead)
{
    if (p > 2 * SQUARE) {
        gram_any(s, tiles, x, y, symmetric, ahead);
    } else {
        const count stride = gram_stride(p, symmetric);
        ahead = gram_at(p, 0, 0, s, tiles, x, y, symmetric, ahead, stride);
        if (p > SQUARE) {
            ahead = gram_at(p, 0, SQUARE, s, tiles, x, y, symmetric, ahead, stride);
            if (!symmetric)
                ahead = gram_at(p, SQUARE, 0, s, tiles, x, y, symmetric, ahead, stride);
            gram_at(p, SQUARE, SQUARE, s, tiles, x, y, symmetric, ahead, stride);
        }
    }
    if ((s->pending += tiles) >= TILES_IN_A_SUM)
        settle(s);
}

STAGE void inner_tiles(pass *s, count tiles, const vec *x, const vec *y)
{
    SPECIALISE(s->p, gram(P, s, tiles, x, y, 0, beyond(x, 0)))
}

INLINE void mix_run(count p, pass *s, count first, count end)
{
    for (count t = first; t < end; t += s->panel) {
        const count tiles = least(s->panel, end - t);
        vec *w = s->w + t * p;
        const vec *v = s->v + t * p, *x = v;
        if (v == w) {
            x = memcpy(s->buffers, w, tiles * p * sizeof(vec));
            memset(w, 0, tiles * p * sizeof(vec));
        }
        combine(p, s, tiles, w, w, x, 0, beyond(w, tiles * p * sizeof(vec)));
        gram(p, s, tiles, w, w, 1, beyond(v, tiles * p * sizeof(vec)));
    }
}

/* On each run (first tile, end) of tiled blocks: w += v·mix, or w = w·mix if v is w. Sums wᵀw. */
EXPORT void NAME(mix)(pass *s, const count *runs, count run_count)
{
    for (const count *run = runs; run < runs + 2 * run_count; run += 2)
        SPECIALISE(s->p, mix_run(P, s, run[0], run[1]))
    settle(s);
}

/* On each run of tiled blocks: sums vᵀw. */
EXPORT void NAME(inner)(pass *s, const count *runs, count run_count)
{
    for (const count *run = runs; run < runs + 2 * run_count; run += 2)
        for (count t = run[0]; t < run[1]; t += s->panel)
            inner_tiles(s, least(s->panel, run[1] - t), s->v + t * s->p, s->w + t * s->p);
    settle(s);
}
