/* The passes for a matrix in compressed rows.
 *
 * Blocks are row-major, so that a nonzero reads p neighbouring doubles, and are padded with zero rows to whole tiles.
 * Loads may reach a vector past their end. Each panel is turned into tiles for the dense work. From `csr_product` to
 * the `csr_mix` after it, w stays in tiles.
 */

/* `Rows` in native.py mirrors it. */
typedef struct {
    const void *starts, *columns;
    const double *values;
    const double *block; /* the rows that `columns` number */
} sparse_rows;

/* `Sparse` in native.py mirrors it. */
typedef struct {
    count rows;
    count wide;      /* indices have 64 bits, not 32 */
    count scattered; /* the columns follow no pattern that the processor could prefetch */
    sparse_rows own, halo;
} sparse;

enum { ROW_VECTORS = 3, NONZEROS_AHEAD = 256, GATHERS_AHEAD = 64 };

INLINE count entry(const void *indices, count at, int wide)
{
    return wide ? ((const int64_t *)indices)[at] : ((const int32_t *)indices)[at];
}

typedef struct {
    vec vectors[ROW_VECTORS];
    pair tail;
} row_sum;

INLINE void add_nonzero(row_sum *sum, count vectors, int tail, const sparse_rows *a, count at, count stride, int wide,
                        int scattered)
{
    const char *block = (const char *)a->block;
    if (scattered) {
        const char *later = block + stride * entry(a->columns, at + GATHERS_AHEAD, wide);
        prefetch((uintptr_t)later, vectors * sizeof(vec) + tail * sizeof(pair));
        prefetch((uintptr_t)later + vectors * sizeof(vec) + tail * sizeof(pair) - 1, 1);
    }
    const loose_vec *x = (const loose_vec *)(block + stride * entry(a->columns, at, wide));
    UNROLL for (count k = 0; k < vectors; k++)
        sum->vectors[k] += a->values[at] * x[k];
    if (tail)
        sum->tail += a->values[at] * *(const pair *)(x + vectors);
}

/* From `column` on, `vectors` vectors and, with `tail`, one pair of the columns of y = A·block. The last may reach past
 * the row's end, into the next row, which is written afterwards. */
INLINE void multiply_columns(count p, count column, count vectors, int tail, sparse_rows a, count first, count end,
                             double *y, int wide, int scattered)
{
    count at = entry(a.starts, first, wide), stride = p * sizeof(double);
    OPAQUE(stride); /* One multiplication is cheaper here than the shifts and additions that would replace it. */
    a.block += column;
    y += column;
    for (count row = first; row < end; row++, y += p) {
        const count stop = entry(a.starts, row + 1, wide);
        row_sum even = {{{0}}, {0}}, odd = even;
        prefetch(beyond(a.values, (at + NONZEROS_AHEAD) * sizeof(double)), 2 * CACHE_LINE);
        prefetch(beyond(a.columns, (at + NONZEROS_AHEAD) * (wide ? 8 : 4)), CACHE_LINE);
        for (; at + 1 < stop; at += 2) {
            add_nonzero(&even, vectors, tail, &a, at, stride, wide, scattered);
            add_nonzero(&odd, vectors, tail, &a, at + 1, stride, wide, scattered);
        }
        if (at < stop)
            add_nonzero(&even, vectors, tail, &a, at, stride, wide, scattered);
        at = stop;
        UNROLL for (count k = 0; k < vectors; k++)
            ((loose_vec *)y)[k] = even.vectors[k] + odd.vectors[k];
        if (tail)
            *(pair *)(y + vectors * LANES) = even.tail + odd.tail;
    }
}

INLINE void multiply_rows(count p, const sparse_rows *a, count first, count end, double *y, int wide, int scattered)
{
    /* The columns that do not fill a group come first, as they may spill into the next row. */
    const count group = ROW_VECTORS * LANES, whole = (p - 1) / group * group, rest = p - whole;
    const int tail = rest % LANES == 1 || rest % LANES == 2;
    const count vectors = tail ? rest / LANES : (rest + LANES - 1) / LANES;
#define SHAPE(vectors, tail) \
    case 2 * vectors + tail: multiply_columns(p, whole, vectors, tail, *a, first, end, y, wide, scattered); break
    switch (2 * vectors + tail) { SHAPE(0, 1); SHAPE(1, 0); SHAPE(1, 1); SHAPE(2, 0); SHAPE(2, 1); SHAPE(3, 0); }
#undef SHAPE
    for (count column = 0; column < whole; column += group)
        multiply_columns(p, column, ROW_VECTORS, 0, *a, first, end, y, wide, scattered);
}

/* Rows first .. end − 1 of A·block, row-major. */
STAGE void multiply(count p, const sparse *m, const sparse_rows *a, count first, count end, double *y)
{
    const int scattered =
        m->scattered && entry(a->starts, end, m->wide) + GATHERS_AHEAD <= entry(a->starts, m->rows, m->wide);
    if (m->wide && scattered)
        multiply_rows(p, a, first, end, y, 1, 1);
    else if (m->wide)
        multiply_rows(p, a, first, end, y, 1, 0);
    else if (scattered)
        SPECIALISE(p, multiply_rows(P, a, first, end, y, 0, 1))
    else
        SPECIALISE(p, multiply_rows(P, a, first, end, y, 0, 0))
}

/* Columns go two at a time, so that loads and stores are of pairs and the rest is shuffles. */
#if LANES == 2
#define ZIP(a, b, k) SHUFFLE(a, b, k, 2 + k)
#elif LANES == 4
#define ZIP(a, b, k) SHUFFLE(a, b, k, 4 + k, 2 + k, 6 + k)
#else
#define ZIP(a, b, k) SHUFFLE(a, b, k, 8 + k, 2 + k, 10 + k, 4 + k, 12 + k, 6 + k, 14 + k)
#endif

/* The first two doubles of every other row. */
INLINE vec every_other(const double *row, count p)
{
#define PAIR_OF(r) *(const pair *)(row + r * p)
#if LANES == 4 && HAS_SHUFFLEVECTOR
    return __builtin_shufflevector(PAIR_OF(0), PAIR_OF(2), 0, 1, 2, 3);
#elif LANES == 8 && HAS_SHUFFLEVECTOR
    return __builtin_shufflevector(__builtin_shufflevector(PAIR_OF(0), PAIR_OF(2), 0, 1, 2, 3),
                                   __builtin_shufflevector(PAIR_OF(4), PAIR_OF(6), 0, 1, 2, 3), 0, 1, 2, 3, 4, 5, 6, 7);
#else
    vec both = {0};
    UNROLL for (int lane = 0; lane < LANES; lane++)
        both[lane] = row[lane / 2 * 2 * p + lane % 2];
    return both;
#endif
#undef PAIR_OF
}

INLINE void tile_rows(count p, count tiles, vec *out, const double *rows)
{
    for (count t = 0; t < tiles; t++, out += p, rows += p * LANES) {
        UNROLL_COLUMNS for (count c = 0; c + 1 < p; c += 2) {
            const vec even = every_other(rows + c, p), odd = every_other(rows + p + c, p);
            out[c] = ZIP(even, odd, 0);
            out[c + 1] = ZIP(even, odd, 1);
        }
        if (p % 2) {
            vec last;
            UNROLL for (int lane = 0; lane < LANES; lane++)
                last[lane] = rows[lane * p + p - 1];
            out[p - 1] = last;
        }
    }
}

INLINE void untile_rows(count p, count tiles, double *rows, const vec *in)
{
    for (count t = 0; t < tiles; t++, in += p, rows += p * LANES) {
        UNROLL_COLUMNS for (count c = 0; c + 1 < p; c += 2) {
            const vec a = in[c], b = in[c + 1], even = ZIP(a, b, 0), odd = ZIP(a, b, 1);
            UNROLL for (int lane = 0; lane < LANES; lane += 2) {
                *(pair *)(rows + lane * p + c) = (pair){even[lane], even[lane + 1]};
                *(pair *)(rows + (lane + 1) * p + c) = (pair){odd[lane], odd[lane + 1]};
            }
        }
        if (p % 2)
            UNROLL for (int lane = 0; lane < LANES; lane++)
                rows[lane * p + p - 1] = in[p - 1][lane];
    }
}

INLINE void csr_run(count p, pass *s, const sparse *m, count first_tile, count end_tile, count with_halo)
{
    vec *a = s->buffers, *b = a + s->panel * p + 1, *c = b + s->panel * p + 1;
    for (count t = first_tile; t < end_tile; t += s->panel) {
        const count tiles = least(s->panel, end_tile - t), bytes = tiles * p * sizeof(vec);
        const count first = t * LANES, end = least(first + tiles * LANES, m->rows);
        vec *w = s->w + t * p;
        multiply(p, m, &m->own, first, end, (double *)a);
        if (with_halo) {
            multiply(p, m, &m->halo, first, end, (double *)b);
            for (count e = 0; e < tiles * p; e++)
                a[e] += b[e];
        }
        for (count e = (end - first) * p; e < tiles * LANES * p; e++)
            ((double *)a)[e] = 0;
        tile_rows(p, tiles, b, (const double *)a);
        tile_rows(p, tiles, c, (const double *)w);
        combine(p, s, tiles, w, b, c, 1, beyond(w, bytes + AHEAD));
        tile_rows(p, tiles, a, (const double *)(s->v + t * p));
        gram(p, s, tiles, a, w, 0, beyond(s->v + t * p, bytes + AHEAD));
    }
}

/* On each run (first tile, end): w = A·v·scale + w·mix, which is left in tiles. Sums vᵀw. */
EXPORT void NAME(csr_product)(pass *s, const sparse *m, const count *runs, count run_count, count with_halo)
{
    for (const count *run = runs; run < runs + 2 * run_count; run += 2)
        SPECIALISE(s->p, csr_run(P, s, m, run[0], run[1], with_halo))
    s->tiled = 1;
    settle(s);
}

INLINE void csr_mix_run(count p, pass *s, count first, count end)
{
    vec *x = s->buffers, *y = x + s->panel * p + 1;
    for (count t = first; t < end; t += s->panel) {
        const count tiles = least(s->panel, end - t), bytes = tiles * p * sizeof(vec);
        vec *w = s->w + t * p;
        const vec *v = s->v + t * p;
        tile_rows(p, tiles, x, (const double *)v);
        if (v == w)
            memset(y, 0, bytes);
        else if (!s->tiled)
            tile_rows(p, tiles, y, (const double *)w);
        combine(p, s, tiles, y, s->tiled ? w : y, x, 0, beyond(w, bytes));
        gram(p, s, tiles, y, y, 1, beyond(v, bytes));
        untile_rows(p, tiles, (double *)w, y);
    }
}

/* As `mix`, for row-major blocks. w always leaves in rows. */
EXPORT void NAME(csr_mix)(pass *s, const count *runs, count run_count)
{
    for (const count *run = runs; run < runs + 2 * run_count; run += 2)
        SPECIALISE(s->p, csr_mix_run(P, s, run[0], run[1]))
    s->tiled = 0;
    settle(s);
}

/* As `inner`, for row-major blocks. */
EXPORT void NAME(csr_inner)(pass *s, const count *runs, count run_count)
{
    const count p = s->p;
    vec *x = s->buffers, *y = x + s->panel * p + 1;
    for (const count *run = runs; run < runs + 2 * run_count; run += 2)
        for (count t = run[0]; t < run[1]; t += s->panel) {
            const count tiles = least(s->panel, run[1] - t);
            SPECIALISE(p, tile_rows(P, tiles, x, (const double *)(s->v + t * p));
                       tile_rows(P, tiles, y, (const double *)(s->w + t * p)))
            inner_tiles(s, tiles, x, y);
        }
    settle(s);
}
