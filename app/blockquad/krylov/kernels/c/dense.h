/* Products of tiles with p×p matrices, and their Gram matrices, a panel of tiles at a time.
 *
 * A panel stays in the first-level cache from one stage to the next. Each stage also prefetches a panel's worth of
 * memory from `ahead`, so that memory is kept busy while the arithmetic runs.
 */

/* What every pass is given. `Pass` in native.py mirrors it. Matrices are p×p and row-major. */
typedef struct {
    count p;
    count panel;         /* tiles in a panel; a multiple of 3 */
    vec *w;              /* the block that is written */
    const vec *v;        /* the block that is only read; in `mix` it may be w itself */
    const double *scale; /* upper triangular; multiplies A·v */
    const double *mix;   /* multiplies the old w in a product, and v in `mix` */
    double *total;       /* the Gram matrix is added to this, ... */
    double *carry;       /* ... and what that addition rounds away is kept here */
    vec *partial;        /* p×p running sums, one a lane; zero between passes */
    vec *buffers;        /* room for three panels and a few vectors */
    count pending;       /* panels in `partial` */
} pass;

enum { COLUMNS = 6, SQUARE = 3, PANELS_IN_A_SUM = 64, AHEAD = 8192 };

/* Columns first .. first + columns − 1 of y·scale + x·mix, or of y + x·mix, for the two tiles at 0 and `second`. */
INLINE void combine_columns(count p, count first, count columns, count second, vec *out, const vec *y,
                            const double *scale, const vec *x, const double *mix, int scaled)
{
    vec a[COLUMNS], b[COLUMNS];
    UNROLL for (count c = 0; c < columns; c++) {
        a[c] = scaled ? y[first + c] * scale[(first + c) * (p + 1)] : y[first + c];
        b[c] = scaled ? y[second + first + c] * scale[(first + c) * (p + 1)] : y[second + first + c];
    }
    if (scaled) {
        RELOAD(y);
        for (count k = 0; k < first; k++)
            UNROLL for (count c = 0; c < columns; c++) {
                a[c] += y[k] * scale[k * p + first + c];
                b[c] += y[second + k] * scale[k * p + first + c];
            }
        UNROLL for (count k = 0; k < columns; k++)
            UNROLL for (count c = k + 1; c < columns; c++) {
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

INLINE void combine_tiles(count p, count first, count columns, count tiles, vec *out, const vec *y,
                          const double *scale, const vec *x, const double *mix, int scaled, uintptr_t ahead)
{
    ahead += tiles * first * sizeof(vec);
    for (count t = 0; t < tiles; t += 2, ahead += 2 * columns * sizeof(vec)) {
        prefetch(ahead, 2 * columns * sizeof(vec));
        RELOAD(scale);
        RELOAD(mix);
        /* A last odd tile is paired with itself. */
        combine_columns(p, first, columns, t + 1 < tiles ? p : 0, out + t * p, y + t * p, scale, x + t * p, mix, scaled);
    }
}

INLINE void combine(const pass *s, count tiles, vec *out, const vec *y, const vec *x, int scaled, uintptr_t ahead)
{
    const count p = s->p;
    if (p <= COLUMNS) {
        SPECIALISE(p, if (P <= COLUMNS && __builtin_constant_p(P))
                          combine_tiles(P, 0, P, tiles, out, y, s->scale, x, s->mix, scaled, ahead))
        return;
    }
    /* Going from the last columns to the first, the result may overwrite y, because `scale` is upper triangular. */
    vec *result = out == x ? (vec *)y : out;
    for (count end = p, groups = (p + COLUMNS - 1) / COLUMNS; groups; groups--) {
        const count columns = end / groups;
        end -= columns;
        SPECIALISE(columns, if (P <= COLUMNS && __builtin_constant_p(P))
                                combine_tiles(p, end, P, tiles, result, y, s->scale, x, s->mix, scaled, ahead))
    }
    if (out != result)
        memcpy(out, result, tiles * p * sizeof(vec));
}

/* out = y·scale + x·mix. If out is x, y is overwritten. */
STAGE void recur(const pass *s, count tiles, vec *out, vec *y, const vec *x, uintptr_t ahead)
{
    combine(s, tiles, out, y, x, 1, ahead);
}

/* out = y + x·mix, where out may be y but not x. */
STAGE void add_mix(const pass *s, count tiles, vec *out, const vec *y, const vec *x, uintptr_t ahead)
{
    combine(s, tiles, out, y, x, 0, ahead);
}

/* Add one square of xᵀy to `partial`; with `upper`, only its upper triangle. */
INLINE void gram_square(count p, count rows, count columns, int upper, count tiles, const vec *x, const vec *y,
                        vec *partial, uintptr_t ahead, count stride)
{
    vec sum[SQUARE][SQUARE] = {{{0}}};
    for (count t = 0; t < tiles; t++, x += p, y += p, ahead += stride) {
        __builtin_prefetch((const void *)ahead, 0, 2);
        UNROLL for (count r = 0; r < rows; r++)
            UNROLL for (count c = upper ? r : 0; c < columns; c++)
                sum[r][c] += x[r] * (upper ? x[c] : y[c]);
    }
    UNROLL for (count r = 0; r < rows; r++)
        UNROLL for (count c = upper ? r : 0; c < columns; c++)
            partial[r * p + c] += sum[r][c];
}

/* Move the running sums into the total, by Knuth's error-free addition. */
STAGE void settle(pass *s)
{
    for (count e = 0; e < s->p * s->p; e++) {
        double term = 0;
        for (int lane = 0; lane < LANES; lane++)
            term += s->partial[e][lane];
        const double sum = s->total[e] + term, seen = sum - s->total[e];
        s->carry[e] += (s->total[e] - (sum - seen)) + (term - seen);
        s->total[e] = sum;
        s->partial[e] = (vec){0};
    }
    s->pending = 0;
}

/* Add xᵀy to the sums; only its upper triangle if x is y. Sums run over a panel, then over a fixed number of panels,
 * and then without loss, so their rounding does not grow with the number of rows. */
STAGE void gram(pass *s, count tiles, const vec *x, const vec *y, uintptr_t ahead)
{
    const count p = s->p, side = (p + SQUARE - 1) / SQUARE, squares = x == y ? side * (side + 1) / 2 : side * side;
    const count stride = (uint32_t)(p * sizeof(vec)) / (uint32_t)squares;
    for (count r = 0; r < p; r += SQUARE)
        for (count c = x == y ? r : 0; c < p; c += SQUARE, ahead += tiles * stride) {
#define SHAPE(rows, columns, upper)                                                                  \
    case 16 * upper + 4 * rows + columns:                                                            \
        gram_square(p, rows, columns, upper, tiles, x + r, y + c, s->partial + r * p + c, ahead, stride); \
        break
            switch (16 * (x == y && r == c) + 4 * least(SQUARE, p - r) + least(SQUARE, p - c)) {
                SHAPE(3, 3, 0); SHAPE(3, 2, 0); SHAPE(3, 1, 0); SHAPE(2, 3, 0); SHAPE(1, 3, 0);
                SHAPE(2, 2, 0); SHAPE(1, 1, 0); SHAPE(3, 3, 1); SHAPE(2, 2, 1); SHAPE(1, 1, 1);
            }
#undef SHAPE
        }
    if (++s->pending == PANELS_IN_A_SUM)
        settle(s);
}

/* On each run (first tile, end) of tiled blocks: w += v·mix, or w = w·mix if v is w. Sums wᵀw. */
EXPORT void NAME(mix)(pass *s, const count *runs, count run_count)
{
    const count p = s->p;
    for (const count *run = runs; run < runs + 2 * run_count; run += 2)
        for (count t = run[0]; t < run[1]; t += s->panel) {
            const count tiles = least(s->panel, run[1] - t), bytes = tiles * p * sizeof(vec);
            vec *w = s->w + t * p;
            const vec *v = s->v + t * p, *x = v;
            if (v == w) {
                x = memcpy(s->buffers, w, bytes);
                memset(w, 0, bytes);
            }
            add_mix(s, tiles, w, w, x, beyond(w, bytes + AHEAD));
            gram(s, tiles, w, w, beyond(v, bytes + AHEAD));
        }
    settle(s);
}
