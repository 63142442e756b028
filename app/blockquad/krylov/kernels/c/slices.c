/* Pack PETSc's compressed rows into slices. */
#include "slices.h"

#include <string.h>

typedef int64_t count;

/* `Rows` in native.py mirrors it. */
typedef struct {
    const void *starts, *columns;
    const double *values;
} sparse_rows;

/* `Source` in native.py mirrors it. */
typedef struct {
    count wide;            /* PETSc's indices have 64 bits, not 32 */
    count p, rows, padded; /* the rows of other ranks have the places from `padded` on */
    const int32_t *row_at; /* by place; `rows` or more where there is none */
    const int32_t *places; /* by row */
    sparse_rows own, halo;
    uint32_t *seen;        /* two tables of TABLE entries, zero at first */
    int32_t *reach;        /* gets the last place of this rank that each slice reads */
} source;

enum { TABLE = 1 << 16 };

static count entry(const source *m, const void *indices, count at)
{
    return m->wide ? ((const int64_t *)indices)[at] : ((const int32_t *)indices)[at];
}

/* Where these `length` groups, which begin at `end`, have been seen before; or `end`. Only the latest with each hash is
 * remembered. */
static uint32_t first_seen(const void *array, count group, uint32_t end, uint32_t length, uint32_t *seen)
{
    const char *bytes = array, *mine = bytes + end * group;
    uint64_t hash = length, word;
    for (count at = 0; at < length * group; at += 8) {
        memcpy(&word, mine + at, 8);
        hash = (hash ^ word ^ hash >> 29) * 0x9E3779B97F4A7C15u;
    }
    uint32_t *slot = seen + (hash >> 48);
    if (*slot + length > end || memcmp(bytes + *slot * group, mine, length * group))
        *slot = end;
    return *slot;
}

/* One row of a slice, with its diagonal first, so that rows which differ only in where it falls have equal values. */
static count pack_row(const source *m, count place, count origin, count length, int32_t *offsets, double *values)
{
    const count row = m->row_at[place];
    count k = 0, reach = place;
    for (int is_halo = 0; is_halo < 2 && row < m->rows; is_halo++) {
        const sparse_rows *part = is_halo ? &m->halo : &m->own;
        for (count at = entry(m, part->starts, row), end = entry(m, part->starts, row + 1); at < end; at++, k += SLICE) {
            const count column = entry(m, part->columns, at), target = is_halo ? m->padded + column : m->places[column];
            const count to = target == place ? 0 : k;
            if (to < k) {
                offsets[k] = offsets[0];
                values[k] = values[0];
            }
            offsets[to] = (target - origin) * m->p;
            values[to] = part->values[at];
            reach = !is_halo && target > reach ? target : reach;
        }
    }
    for (; k < length * SLICE; k += SLICE) {
        offsets[k] = (place - origin) * m->p;
        values[k] = 0;
    }
    return reach;
}

/* Fill `a`, whose slices have their lengths, and whose arrays have room for all of them. */
__attribute__((visibility("default"))) void bq_pack(const source *m, const sliced *a)
{
    uint32_t offsets = 0, values = 0;
    for (count at = 0; at < m->padded / SLICE; at++) {
        slice *part = a->slices + at;
        for (count r = 0; r < SLICE; r++) {
            const count reach = pack_row(m, at * SLICE + r, a->scattered ? 0 : at * SLICE, part->length,
                                         a->offsets + (count)offsets * SLICE + r, a->values + (count)values * SLICE + r);
            m->reach[at] = reach > m->reach[at] ? reach : m->reach[at];
        }
        part->offsets = a->scattered ? offsets : first_seen(a->offsets, 4 * SLICE, offsets, part->length, m->seen);
        part->values = first_seen(a->values, 8 * SLICE, values, part->length, m->seen + TABLE);
        offsets += part->offsets == offsets ? part->length : 0;
        values += part->values == values ? part->length : 0;
    }
}
