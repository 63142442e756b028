/* What the files of the library `loops` share (see setup.py). Their loops are plain, for the compiler to vectorise. */
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef int64_t count;

/* Where the loader can choose, each exported function is built twice: with and without AVX and fused multiply-add. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define EXPORT __attribute__((visibility("default"), target_clones("fma", "default")))
/* For a function that permutes the lanes of a vector, which takes AVX2. */
#define EXPORT_PERMUTING __attribute__((visibility("default"), target_clones("avx2", "default")))
#else
#define EXPORT __attribute__((visibility("default")))
#define EXPORT_PERMUTING EXPORT
#endif
#define INLINE static inline __attribute__((always_inline))
