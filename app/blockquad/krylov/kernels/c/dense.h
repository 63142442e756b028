/* Products of tiles with p×p matrices, and their Gram matrices, a panel of tiles at a time.
 *
 * Each inner loop keeps ten to twelve sums in registers, which is what two multiply-add units need to stay busy. Each also
 * prefetches a share of a later panel, so that memory is read at an even pace while the arithmetic runs.
 */

enum { COLUMNS = 6 };

/* What `combine` gives. `scale` is upper triangular. */
enum form {
    SCALED, /* y·scale */
    BOTH,   /* y·scale + x·mix */
    ADDED,  /* y + x·mix */
    LOWER,  /* y + x·mix, for a lower triangular mix */
};

typedef struct {
    const vec *y, *x;
    const double *scale, *mix;
} terms;

/* a, b += column k of both tiles times the next row of a matrix, in the columns that are `wanted`. */
#define ADD_ROW(from, row, k, wanted)                \
    do {                                             \
        vec one = from[k], other = from##_next[k];   \
        PIN(one);                                    \
        PIN(other);                                  \
        UNROLL for (count c = 0; c < columns; c++)   \
            if (wanted) {                            \
                a[c] += one * row[c];                \
                b[c] += other * row[c];              \
                PIN(a[c]);                           \
                PIN(b[c]);                           \
            }                                        \
        row += p;                                    \
        if (!__builtin_constant_p(p))                \
            OPAQUE(row);                             \
    } while (0)

/* Columns first .. first + columns − 1 of the two tiles at 0 and `second`. */
INLINE void combine_pair(count p, enum form form, count first, count columns, count second, vec *out, terms in)
{
    const int scaled = form == SCALED || form == BOTH;
    const vec *y = in.y + first, *y_next = y + second;
    const double *row = scaled ? in.scale + first * (p + 1) : in.mix + first * (p + 1);
    vec a[COLUMNS], b[COLUMNS];
    OPAQUE(row);
    OPAQUE(y_next);
    UNROLL for (count c = 0; c < columns; c++) {
        a[c] = scaled ? y[0] * row[c] : y[c];
        b[c] = scaled ? y_next[0] * row[c] : y_next[c];
        PIN(a[c]);
        PIN(b[c]);
    }
    if (scaled) {
        row += p;
        UNROLL for (count k = 1; k < columns; k++)
            ADD_ROW(y, row, k, c >= k);
        row = in.scale + first;
        UNROLL_TWICE for (count k = -first; k < 0; k++)
            ADD_ROW(y, row, k, 1);
    }
    const count from = form == LOWER ? first : 0;
    const vec *x = in.x + from, *x_next = x + second;
    OPAQUE(x_next);
    if (form == LOWER) {
        UNROLL for (count k = 0; k < columns; k++)
            ADD_ROW(x, row, k, c <= k);
    } else {
        row = in.mix + first;
        OPAQUE(row);
    }
    if (form != SCALED && __builtin_constant_p(p))
        UNROLL for (count k = form == LOWER ? columns : 0; k < p - from; k++)
            ADD_ROW(x, row, k, 1);
    else if (form != SCALED)
        UNROLL_TWICE for (count k = form == LOWER ? columns : 0; k < p - from; k++)
            ADD_ROW(x, row, k, 1);
    vec *to = out + first, *to_next = to + second;
    OPAQUE(to_next);
    UNROLL for (count c = 0; c < columns; c++) {
        to[c] = a[c];
        to_next[c] = b[c];
    }
}
#undef ADD_ROW

INLINE void combine_columns(count p, enum form form, count first, count columns, count pairs, count second, vec *out,
                            terms in, uintptr_t ahead)
{
    ahead += 2 * pairs * first * sizeof(vec);
    for (; pairs; pairs--, out += 2 * p, in.y += 2 * p, in.x += 2 * p, ahead += 2 * columns * sizeof(vec)) {
        prefetch(ahead, 2 * columns * sizeof(vec));
        combine_pair(p, form, first, columns, second, out, in);
    }
}

INLINE void combine_groups(count p, enum form form, count tiles, vec *out, terms in, uintptr_t ahead)
{
    const count pairs = (tiles + 1) / 2, second = tiles > 1 ? p : 0;
    /* In this order a group reads no column that an earlier one has overwritten. */
    for (count left = p, groups = (p + COLUMNS - 1) / COLUMNS; groups; groups--) {
        const count columns = (uint32_t)left / (uint32_t)groups, first = form == LOWER ? p - left : left - columns;
        left -= columns;
#define GROUP(columns) \
    case columns: combine_columns(p, form, first, columns, pairs, second, out, in, ahead); break
        switch (columns) { GROUP(1); GROUP(2); GROUP(3); GROUP(4); GROUP(5); GROUP(6); }
#undef GROUP
    }
}

/* `combine` for any p, on an even number of tiles or on one, which is paired with itself. */
STAGE void combine_any(count p, enum form form, count tiles, vec *out, const terms *in, uintptr_t ahead)
{
#define FORM(form) \
    case form: combine_groups(p, form, tiles, out, *in, ahead); break
    switch (form) { FORM(SCALED); FORM(BOTH); FORM(ADDED); FORM(LOWER); }
#undef FORM
}

/* out may be y, and in the form LOWER it may be x. Prefetches as many tiles from `ahead`. */
INLINE void combine(count p, enum form form, count tiles, vec *out, terms in, uintptr_t ahead)
{
    const count even = tiles & ~1;
    if (p <= COLUMNS)
        combine_columns(p, form, 0, p, tiles >> 1, p, out, in, ahead);
    else if (even)
        combine_any(p, form, even, out, &in, ahead);
    if (tiles > even)
        combine_any(p, form, 1, out + even * p, &(terms){in.y + even * p, in.x + even * p, in.scale, in.mix}, ahead);
}

/* Add a part of xᵀy to `sums`: of `rows` × `columns` entries, those with r ≤ c + `offset`. With `same`, y is x from
 * that offset on. */
INLINE void gram_part(count p, count rows, count columns, count offset, int same, count tiles, const vec *x, const vec *y,
                      vec *sums, uintptr_t ahead, count stride)
{
#define EACH_ENTRY UNROLL for (count r = 0; r < rows; r++) UNROLL for (count c = 0; c < columns; c++) if (r <= c + offset)
    vec sum[COLUMNS][4];
    EACH_ENTRY sum[r][c] = sums[r * p + c];
    UNROLL_TILES for (count t = 0; t < tiles; t++, x += p, y += p, ahead += stride) {
        vec right[4];
        if (p > COLUMNS || t * stride % CACHE_LINE < stride)
            prefetch(ahead, p > COLUMNS ? 1 : stride);
        UNROLL for (count c = 0; c < columns; c++) {
            right[c] = y[c];
            PIN(right[c]);
        }
        UNROLL for (count r = 0; r < rows; r++) {
            vec left = same && r >= offset ? right[r - offset] : x[r];
            PIN(left);
            UNROLL for (count c = 0; c < columns; c++)
                if (r <= c + offset) {
                    sum[r][c] += left * right[c];
                    PIN(sum[r][c]);
                }
        }
    }
    EACH_ENTRY sums[r * p + c] = sum[r][c];
#undef EACH_ENTRY
}

/* The upper triangle of up to six columns, in one part or two. Returns where the prefetching goes on. */
INLINE uintptr_t gram_corner(count p, count columns, int same, count tiles, const vec *x, const vec *y, vec *sums,
                             uintptr_t ahead, count stride)
{
    const count left = columns > 4 ? columns - 2 : columns;
    gram_part(p, left, left, 0, same, tiles, x, y, sums, ahead, stride);
    if (left < columns)
        gram_part(p, columns, 2, left, same, tiles, x, y + left, sums + left, ahead += tiles * stride, stride);
    return ahead + tiles * stride;
}

STAGE void gram_any(count p, count tiles, const vec *x, const vec *y, vec *sums, uintptr_t ahead, count stride)
{
    if (p <= COLUMNS)
        __builtin_unreachable();
    for (count first = 0; first < p; first += COLUMNS) {
        const count end = least(first + COLUMNS, p);
#define CORNER(columns)                                                                                       \
    case columns:                                                                                             \
        ahead = gram_corner(p, columns, 0, tiles, x + first, y + first, sums + first * (p + 1), ahead, stride); \
        break
        switch (end - first) { CORNER(1); CORNER(2); CORNER(3); CORNER(4); CORNER(5); CORNER(6); }
#undef CORNER
        for (count c = end; c < p; c += 2, ahead += tiles * stride)
            if (c + 1 < p)
                gram_part(p, COLUMNS, 2, COLUMNS, 0, tiles, x + first, y + c, sums + first * p + c, ahead, stride);
            else
                gram_part(p, COLUMNS, 1, COLUMNS, 0, tiles, x + first, y + c, sums + first * p + c, ahead, stride);
    }
}

/* Add the upper triangle of xᵀy to `sums`. Prefetches `bytes` for each tile from `ahead`. */
INLINE void gram(count p, count tiles, const vec *x, const vec *y, vec *sums, uintptr_t ahead, count bytes)
{
    if (p <= COLUMNS) {
        gram_corner(p, p, __builtin_constant_p(x == y) && x == y, tiles, x, y, sums, ahead, p > 4 ? bytes / 2 : bytes);
    } else {
        const uint32_t parts = (p * (p + 1) + 22) / 23; /* about 11.5 sums each */
        gram_any(p, tiles, x, y, sums, ahead, (uint32_t)bytes / parts);
    }
}
