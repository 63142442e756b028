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
#else
#define UNROLL _Pragma("GCC unroll 8")
#define UNROLL_COLUMNS _Pragma("GCC unroll 6")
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

#if defined(__clang__) || __GNUC__ >= 12
#define HAS_SHUFFLEVECTOR 1
#define SHUFFLE __builtin_shufflevector
#else
#define HAS_SHUFFLEVECTOR 0
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (int64_t __attribute__((vector_size(8 * LANES)))){__VA_ARGS__})
#endif

enum { CACHE_LINE = 64, AHEAD = 1024 }; /* bytes; AHEAD is how far past the next panel the products prefetch */

INLINE count least(count a, count b) { return a < b ? a : b; }

/* The vector that starts `shift` doubles after v. */
INLINE vec shifted(const vec *v, count shift) { return *(const loose_vec *)((const double *)v + shift); }

/* An address for `prefetch`, which may lie outside the array. */
INLINE uintptr_t beyond(const void *base, count bytes) { return (uintptr_t)base + (uintptr_t)bytes; }

INLINE void prefetch(uintptr_t address, count bytes)
{
    UNROLL_COLUMNS for (count b = 0; b < bytes; b += CACHE_LINE)
        __builtin_prefetch((const void *)(address + b));
}
