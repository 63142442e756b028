/* The vector type and the helpers that every pass uses. The including file sets LANES and TARGET.
 *
 * A "tile" is LANES rows of a block, stored as p vectors, one a column. All dense work is done on tiles, so it fills
 * every lane whatever p is.
 */
#include <stdint.h>
#include <string.h>

typedef int64_t count;
typedef double vec __attribute__((vector_size(8 * LANES)));
typedef double loose_vec __attribute__((vector_size(8 * LANES), may_alias, aligned(8)));
typedef double pair __attribute__((vector_size(16), may_alias, aligned(8)));

#define INLINE static inline __attribute__((always_inline)) TARGET
#define STAGE static __attribute__((noinline)) TARGET
#define EXPORT __attribute__((visibility("default"))) TARGET
#define JOIN(name, lanes) bq_##name##_##lanes
#define SUFFIXED(name, lanes) JOIN(name, lanes)
#define NAME(name) SUFFIXED(name, LANES)

/* UNROLL is for loops whose length is a constant once inlined, UNROLL_COLUMNS for loops over p, which may not be. */
#ifdef __clang__ /* It unrolls these by itself. */
#define UNROLL
#define UNROLL_COLUMNS
#define UNROLL_TWICE
#define UNROLL_TILES
#else
#define UNROLL _Pragma("GCC unroll 8")
#define UNROLL_COLUMNS _Pragma("GCC unroll 6")
#define UNROLL_TILES _Pragma("GCC unroll 6")
#define UNROLL_TWICE _Pragma("GCC unroll 2")
#endif

/* Run `call` with P equal to p: as a constant for small blocks, so that their loops unroll into registers. */
#define WITH_CONSTANT(value, call) { const count P = value; call; } break
#define SPECIALISE(p, call)             \
    switch (p) {                        \
    case 1: WITH_CONSTANT(1, call);     \
    case 2: WITH_CONSTANT(2, call);     \
    case 3: WITH_CONSTANT(3, call);     \
    case 4: WITH_CONSTANT(4, call);     \
    case 5: WITH_CONSTANT(5, call);     \
    case 6: WITH_CONSTANT(6, call);     \
    default:                            \
        if (p <= 6)                     \
            __builtin_unreachable();    \
        WITH_CONSTANT(p, call);         \
    }

/* Hide what is known of a pointer or integer, so that loads through it are not hoisted only to be spilt. */
#define OPAQUE(value) __asm__ volatile("" : "+r"(value))

/* Have a vector in a register here, so that its arithmetic is not put off, nor its load repeated. */
#if defined(__x86_64__) && !defined(__clang__)
#define PIN(value) __asm__ volatile("" : "+v"(value))
#else
#define PIN(value) (void)0
#endif

#if defined(__clang__) || __GNUC__ >= 12
#define HAS_SHUFFLEVECTOR 1
#define SHUFFLE __builtin_shufflevector
#else
#define HAS_SHUFFLEVECTOR 0
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (int64_t __attribute__((vector_size(8 * LANES)))){__VA_ARGS__})
#endif

enum { CACHE_LINE = 64, AHEAD = 1024 }; /* bytes; AHEAD is how far past the next panel a pass prefetches */
enum { LEAD = 4096 / sizeof(vec) };     /* vectors; how far ahead the blocks are fetched from memory */

INLINE count least(count a, count b) { return a < b ? a : b; }
INLINE count most(count a, count b) { return a > b ? a : b; }

/* Of the lanes of a and then b, those that start one after a's, and those that start one before b's. */
#if LANES == 2
INLINE vec one_after(vec a, vec b) { return SHUFFLE(a, b, 1, 2); }
INLINE vec one_before(vec a, vec b) { return SHUFFLE(a, b, 1, 2); }
#elif LANES == 4
INLINE vec one_after(vec a, vec b) { return SHUFFLE(a, SHUFFLE(a, b, 2, 3, 4, 5), 1, 4, 3, 6); }
INLINE vec one_before(vec a, vec b) { return SHUFFLE(SHUFFLE(a, b, 2, 3, 4, 5), b, 1, 4, 3, 6); }
#else
INLINE vec one_after(vec a, vec b) { return SHUFFLE(a, b, 1, 2, 3, 4, 5, 6, 7, 8); }
INLINE vec one_before(vec a, vec b) { return SHUFFLE(a, b, 7, 8, 9, 10, 11, 12, 13, 14); }
#endif

/* An address for `prefetch`, which may lie outside the array. */
INLINE uintptr_t beyond(const void *base, count bytes) { return (uintptr_t)base + (uintptr_t)bytes; }

INLINE void prefetch(uintptr_t address, count bytes)
{
    UNROLL_COLUMNS for (count b = 0; b < bytes; b += CACHE_LINE)
        __builtin_prefetch((const void *)(address + b));
}
