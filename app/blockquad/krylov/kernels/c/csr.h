/* The passes for a matrix in compressed rows.
 *
 * Blocks are row-major, so that a nonzero reads p neighbouring doubles, and are padded with zero rows to whole tiles
 * and one tile more. Each panel is turned into tiles for the dense work. From `csr_product` to the `csr_mix` after
 * it, w stays in tiles.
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
    count lookahead; /* how many nonzeros early to prefetch a row of the block; 0 for not at all */
    sparse_rows own, halo;
} sparse;

enum { ROW_VECTORS = 3 };

INLINE count entry(const void *indices, count at, int wide)
{
    return wide ? ((const int64_t *)indices)[at] : ((const int32_t *)indices)[at];
}

/* `vectors` vectors and, with `tail`, one pair of the columns of y = A·block. The last may reach
 * past the row's end, into the next row, which is written afterwards. */
INLINE void multiply_columns(count p, count vectors, int tail, const sparse_rows *a, const double *block, count first,
                             count end, double *y, int wide, count lookahead, count limit)
{
    const void *columns = a->columns;
    const double *values = a->values;
    count at = entry(a->starts, first, wide);
    for (count row = first; row < end; row++, y += p) {
        const count stop = entry(a->starts, row + 1, wide);
        vec even[ROW_VECTORS] = {{0}}, odd[ROW_VECTORS] = {{0}};
        pair even_tail = {0}, odd_tail = {0};
#define ADD_NONZERO(sum, at)                                                                        \
    {                                                                                               \
        const double *x = block + p * entry(columns, at, wide), value = values[at];                 \
        if (lookahead)                                                                              \
            __builtin_prefetch(block + p * entry(columns, least(at + lookahead, limit), wide));     \
        UNROLL for (count k = 0; k < vectors; k++)                                                  \
            sum[k] += value * ((const loose_vec *)x)[k];                                            \
        if (tail)                                                                                   \
            sum##_tail += value * *(const pair *)(x + vectors * LANES);                             \
    }
        prefetch(beyond(values + at, 2048), 128);
        prefetch(beyond(columns, (at + 256) * (wide ? 8 : 4)), 64);
        for (; at + 1 < stop; at += 2) {
            ADD_NONZERO(even, at)
            ADD_NONZERO(odd, at + 1)
        }
        if (at < stop) {
            ADD_NONZERO(even, at)
            at++;
        }
#undef ADD_NONZERO
        UNROLL for (count k = 0; k < vectors; k++)
            ((loose_vec *)y)[k] = even[k] + odd[k];
        if (tail)
            *(pair *)(y + vectors * LANES) = even_tail + odd_tail;
    }
}

INLINE void multiply_rows(count p, const sparse_rows *a, count first, count end, double *y, int wide, count lookahead,
                          count limit)
{
    /* The columns that do not fill a group come first, as they may spill into the next row. */
    const count group = ROW_VECTORS * LANES, whole = (p - 1) / group * group, rest = p - whole;
    const int tail = rest % LANES == 1 || rest % LANES == 2;
    const count vectors = tail ? rest / LANES : (rest + LANES - 1) / LANES;
#define SHAPE(vectors, tail)                                                                                   \
    case 2 * vectors + tail:                                                                                   \
        multiply_columns(p, vectors, tail, a, a->block + whole, first, end, y + whole, wide, lookahead, limit); \
        break
    switch (2 * vectors + tail) {
        SHAPE(0, 1); SHAPE(1, 0); SHAPE(1, 1); SHAPE(2, 0); SHAPE(2, 1); SHAPE(3, 0);
    }
#undef SHAPE
    for (count c = 0; c < whole; c += group)
        multiply_columns(p, ROW_VECTORS, 0, a, a->block + c, first, end, y + c, wide, lookahead, limit);
}

/* Rows first .. end − 1 of A·block, row-major. */
STAGE void multiply(count p, const sparse *m, const sparse_rows *a, count first, count end, double *y)
{
    const count limit = entry(a->starts, m->rows, m->wide) - 1;
    if (m->wide) {
        multiply_rows(p, a, first, end, y, 1, m->lookahead, limit);
    } else if (m->lookahead) {
        SPECIALISE(p, multiply_rows(P, a, first, end, y, 0, m->lookahead, limit))
    } else {
        SPECIALISE(p, multiply_rows(P, a, first, end, y, 0, 0, limit))
    }
}

/* Columns go two at a time, so that loads and stores are of pairs and the rest is shuffles. */
#if LANES == 2
#define EVERY_OTHER(row, p) (vec){(row)[0], (row)[1]}
#define ZIP(a, b, k) (vec){a[k], b[k]}
#elif LANES == 4
#define EVERY_OTHER(row, p) (vec){(row)[0], (row)[1], (row)[2 * p], (row)[2 * p + 1]}
#define ZIP(a, b, k) (vec){a[k], b[k], a[2 + k], b[2 + k]}
#else
#define EVERY_OTHER(row, p) \
    (vec){(row)[0], (row)[1], (row)[2 * p], (row)[2 * p + 1], (row)[4 * p], (row)[4 * p + 1], (row)[6 * p], (row)[6 * p + 1]}
#define ZIP(a, b, k) (vec){a[k], b[k], a[2 + k], b[2 + k], a[4 + k], b[4 + k], a[6 + k], b[6 + k]}
#endif

INLINE void tile_rows(count p, count tiles, vec *out, const double *rows)
{
    for (count t = 0; t < tiles; t++, out += p, rows += p * LANES) {
        UNROLL_COLUMNS for (count c = 0; c + 1 < p; c += 2) {
            const vec even = EVERY_OTHER(rows + c, p), odd = EVERY_OTHER(rows + p + c, p);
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

STAGE void tile(count p, count tiles, vec *out, const vec *rows)
{
    SPECIALISE(p, tile_rows(P, tiles, out, (const double *)rows))
}

STAGE void untile(count p, count tiles, vec *rows, const vec *in)
{
    SPECIALISE(p, untile_rows(P, tiles, (double *)rows, in))
}

/* On each run (first tile, end): w = A·v·scale + w·mix, which is left in tiles. Sums vᵀw. */
EXPORT void NAME(csr_product)(pass *s, const sparse *m, const count *runs, count run_count, count with_halo)
{
    const count p = s->p;
    vec *a = s->buffers, *b = a + s->panel * p + 1, *c = b + s->panel * p + 1;
    for (const count *run = runs; run < runs + 2 * run_count; run += 2)
        for (count t = run[0]; t < run[1]; t += s->panel) {
            const count tiles = least(s->panel, run[1] - t), bytes = tiles * p * sizeof(vec);
            const count first = t * LANES, end = least(first + tiles * LANES, m->rows);
            vec *w = s->w + t * p;
            multiply(p, m, &m->own, first, end, (double *)a);
            if (with_halo) {
                multiply(p, m, &m->halo, first, end, (double *)b);
                for (count e = 0; e < tiles * p; e++)
                    a[e] += b[e];
            }
            memset((double *)a + (end - first) * p, 0, bytes - (end - first) * p * sizeof(double));
            tile(p, tiles, b, a);
            tile(p, tiles, c, w);
            recur(s, tiles, w, b, c, beyond(w, bytes));
            tile(p, tiles, a, s->v + t * p);
            gram(s, tiles, a, w, beyond(s->v + t * p, bytes));
        }
    settle(s);
}

/* As `mix`, for row-major blocks. Unless v is w, w comes in tiles; it always leaves in rows. */
EXPORT void NAME(csr_mix)(pass *s, const count *runs, count run_count)
{
    const count p = s->p;
    vec *x = s->buffers, *y = x + s->panel * p + 1;
    for (const count *run = runs; run < runs + 2 * run_count; run += 2)
        for (count t = run[0]; t < run[1]; t += s->panel) {
            const count tiles = least(s->panel, run[1] - t), bytes = tiles * p * sizeof(vec);
            vec *w = s->w + t * p;
            const vec *v = s->v + t * p;
            tile(p, tiles, x, v);
            if (v == w)
                memset(y, 0, bytes);
            add_mix(s, tiles, y, v == w ? y : w, x, beyond(w, bytes + AHEAD));
            gram(s, tiles, y, y, beyond(v, bytes + AHEAD));
            untile(p, tiles, w, y);
        }
    settle(s);
}
