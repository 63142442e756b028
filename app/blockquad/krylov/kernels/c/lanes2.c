/* The passes with two doubles a vector (SSE2, NEON), which every processor can run, and the choice of a wider one. */
#define LANES 2
#define TARGET
#include "passes.h"

/* The most doubles a vector that this processor and this build can both handle. */
EXPORT count bq_widest(void)
{
#ifdef __x86_64__
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? 8 : 4;
#endif
    return 2;
}
