/* The passes for AVX2 with fused multiply-add. */
#ifdef __x86_64__
#define LANES 4
#define TARGET __attribute__((target("avx2,fma")))
#include "passes.h"
#endif
