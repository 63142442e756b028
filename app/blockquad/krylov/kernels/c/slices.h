/* A sparse matrix in slices of four rows, whose entries are interleaved and padded with zeros to the longest row.
 *
 * So a product has four sums in flight and one loop end to predict. Slices with equal offsets, or equal values, share
 * them: on a regular mesh, or a graph without weights, most of the matrix then stays in cache.
 */
#pragma once
#include <stdint.h>

enum { SLICE = 4 };

/* Where a slice's offsets and values begin, in groups of SLICE, and the number of such groups. */
typedef struct {
    uint32_t offsets, values, length;
} slice;

/* `Sliced` in native.py mirrors it. */
typedef struct {
    int64_t scattered; /* offsets count from the block's start, not the slice's, and the product prefetches by them */
    slice *slices;
    int32_t *offsets; /* in doubles */
    double *values;
} sliced;
