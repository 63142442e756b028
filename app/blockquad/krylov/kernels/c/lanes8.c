/* The passes for AVX-512. */
#ifdef __x86_64__
#define LANES 8
#define TARGET __attribute__((target("avx512f,avx2,fma")))
#include "passes.h"
#endif
