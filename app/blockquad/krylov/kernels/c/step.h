/* The dense stages of a step, which both kernels share, and the passes of the careful path.
 *
 * There are two blocks. Between products, `w` holds W and `q` holds the last Q. A product turns a panel of `w` into the
 * next Q (`renew`) shortly before A reads it, and then overwrites the old Q with the next W (`finish`).
 */

/* What every pass is given. `Pass` in native.py mirrors it. Matrices are p×p and row-major. */
typedef struct {
    count p;
    count panel;               /* tiles in a panel; a multiple of 6 */
    vec *w, *q;                /* named for what they hold before the pass */
    const double *scale, *mix; /* w becomes w·scale + q·mix */
    const double *back;        /* −βᵀ */
    vec *total;                /* the four Gram matrices are added to this, lane by lane, ... */
    vec *carry;                /* ... and what that addition rounds away is kept here */
    vec *partial;              /* the running sums; zero between passes */
    vec *buffers;              /* room for three panels, and a vector after each */
    count mixes;               /* `mix` is not zero */
    count triangular;          /* `back` is lower triangular */
    count whole;               /* both triangles of QᵀW are wanted */
    double negligible;         /* rows of Q shorter than this need not pass on to rows that are still zero */
    count pending;             /* tiles in `partial` */
} pass;

/* Upper triangles, in this order. */
enum { WW, WQ, QQ, QW, GRAMS };
enum { TILES_IN_A_SUM = 192 };

INLINE vec *sums_of(count p, const pass *s, int which) { return s->partial + which * p * p; }

INLINE vec *buffer(count p, const pass *s, int which) { return s->buffers + which * (s->panel * p + 1); }

/* Move the running sums into the total, by Knuth's error-free addition. */
STAGE void settle(pass *s)
{
    const count p = s->p;
    for (count row = 0; row < (s->whole ? GRAMS : QW) * p; row++)
        for (count e = row * p + (uint32_t)row % (uint32_t)p; e < (row + 1) * p; e++) {
            const vec term = s->partial[e], total = s->total[e], sum = total + term, seen = sum - total;
            s->carry[e] += (total - (sum - seen)) + (term - seen);
            s->total[e] = sum;
            s->partial[e] = (vec){0};
        }
    s->pending = 0;
}

/* A plain sum never runs over more than a fixed number of tiles, so rounding does not grow with the number of rows. */
INLINE void summed(pass *s, count tiles)
{
    if ((s->pending += tiles) >= TILES_IN_A_SUM)
        settle(s);
}

/* Whether these entries of Q are more than negligible. */
INLINE int matters(const pass *s, const double *q, count length)
{
    vec squares = {0};
    double sum = 0;
    for (; length >= LANES; length -= LANES, q += LANES)
        squares += *(const loose_vec *)q * *(const loose_vec *)q;
    for (; length; length--, q++)
        sum += *q * *q;
    UNROLL for (int lane = 0; lane < LANES; lane++)
        sum += squares[lane];
    return sum > s->negligible * s->negligible;
}

/* out = w·scale + q·mix, the next Q. Sums QᵀQ. Prefetches a panel from `ahead`, and a third of one from `more`. */
INLINE void renew(count p, pass *s, count tiles, vec *out, const vec *w, const vec *q, uintptr_t ahead, uintptr_t more)
{
    const terms in = {w, q, s->scale, s->mix};
    if (s->mixes)
        combine(p, BOTH, tiles, out, in, ahead);
    else
        combine(p, SCALED, tiles, out, in, ahead);
    gram(p, tiles, out, out, sums_of(p, s, QQ), more, (p * sizeof(vec) + 2) / 3);
}

/* w = y + old·back, for y = AQ, which may be overwritten. Sums WᵀW and QᵀW. Prefetches a panel from `ahead`, and the
 * last two thirds of one from `more`. */
INLINE void finish(count p, pass *s, count tiles, vec *w, vec *y, const vec *old, const vec *q, uintptr_t ahead,
                   uintptr_t more)
{
    const terms in = {y, old, 0, s->back};
    const count third = (p * sizeof(vec) + 2) / 3;
    if (s->triangular) {
        combine(p, LOWER, tiles, w, in, ahead);
    } else {
        combine(p, ADDED, tiles, y, in, ahead);
        memcpy(w, y, tiles * p * sizeof(vec));
    }
    gram(p, tiles, w, w, sums_of(p, s, WW), more + tiles * third, third);
    gram(p, tiles, w, q, sums_of(p, s, WQ), more + 2 * tiles * third, third);
    if (s->whole)
        gram(p, tiles, q, w, sums_of(p, s, QW), more, 0);
}

/* Rows and tiles. Columns go two at a time, so that loads and stores are of pairs and the rest is shuffles. */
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

/* What a careful pass does. `CAREFUL` in fused.py names them in this order. */
enum { UPDATE, TRANSFORM, INNER };

INLINE void careful_run(count p, pass *s, count call, count q_in_rows, count first, count end)
{
    for (count t = first; t < end; t += s->panel) {
        const count tiles = least(s->panel, end - t), bytes = tiles * p * sizeof(vec), tile = p * sizeof(vec);
        vec *w = s->w + t * p, *copy = s->buffers;
        const vec *x = s->q + t * p;
        const uintptr_t next_w = beyond(w, bytes + AHEAD), next_q = beyond(x, bytes + AHEAD);
        if (call == TRANSFORM) {
            x = memcpy(copy, w, bytes);
            memset(w, 0, bytes);
        } else if (q_in_rows) {
            tile_rows(p, tiles, copy, (const double *)x);
            x = copy;
        }
        if (call == INNER) {
            gram(p, tiles, w, x, sums_of(p, s, WQ), next_w, tile);
            gram(p, tiles, x, w, sums_of(p, s, QW), next_q, tile);
        } else {
            combine(p, ADDED, tiles, w, (terms){w, x, 0, s->mix}, next_w);
            gram(p, tiles, w, w, sums_of(p, s, WW), next_q, call == UPDATE ? tile : 0);
        }
        summed(s, tiles);
    }
}

/* On each run (first tile, end): w += q·mix and WᵀW; or w = w·mix and WᵀW; or QᵀW alone. */
EXPORT void NAME(careful)(pass *s, count call, count q_in_rows, const count *runs, count run_count)
{
    for (const count *run = runs; run < runs + 2 * run_count; run += 2)
        SPECIALISE(s->p, careful_run(P, s, call, q_in_rows, run[0], run[1]))
    settle(s);
}

/* Copy the rows at these places, of the `previous` Q or else of the one that the next product will form. */
INLINE void read_places(count p, pass *s, count q_in_rows, count previous, const count *places, count length, double *out)
{
    vec *w = buffer(p, s, 0), *q = buffer(p, s, 1);
    for (count first = 0; first < length; first += s->panel * LANES) {
        const count rows = least(s->panel * LANES, length - first);
        for (count r = 0; r < rows; r++) {
            const uint64_t place = places[first + r], tile = place / LANES * p, to = (uint64_t)r / LANES * p;
            UNROLL_COLUMNS for (count c = 0; c < p; c++) {
                w[to + c][r % LANES] = s->w[tile + c][place % LANES];
                q[to + c][r % LANES] = q_in_rows ? ((const double *)s->q)[place * p + c] : s->q[tile + c][place % LANES];
            }
        }
        if (!previous)
            combine(p, BOTH, s->panel, w, (terms){w, q, s->scale, s->mix}, (uintptr_t)w);
        untile_rows(p, s->panel, (double *)buffer(p, s, 2), previous ? q : w);
        memcpy(out + first * p, buffer(p, s, 2), rows * p * sizeof *out);
    }
}

EXPORT void NAME(read_rows)(pass *s, count q_in_rows, count previous, const count *places, count length, double *out)
{
    SPECIALISE(s->p, read_places(P, s, q_in_rows, previous, places, length, out))
}
