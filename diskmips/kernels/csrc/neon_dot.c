/* ARM with the dot-product extension: one sdot advances 4 items by 4 dimensions. */
#if defined(__aarch64__)
#include <arm_neon.h>

#include "kernel.h"

#if defined(__ARM_FEATURE_DOTPROD)
#define TARGET
#elif defined(__clang__)
#define TARGET __attribute__((target("dotprod")))
#else
#define TARGET __attribute__((target("arch=armv8.2-a+dotprod")))
#endif

#if defined(__linux__)
#include <sys/auxv.h>
static bool supported(void) { return getauxval(AT_HWCAP) & HWCAP_ASIMDDP; }
#elif defined(__ARM_FEATURE_DOTPROD)
static bool supported(void) { return true; }
#else
static bool supported(void) { return false; }
#endif

/* Older compilers hide the intrinsic unless the whole file is built for the extension. */
TARGET INLINE int32x4_t add_dots(int32x4_t sums, int8x16_t codes, int8x16_t levels) {
    __asm__("sdot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(codes), "w"(levels));
    return sums;
}

#include "neon_tiles.h"

const Kernel neon_dot_kernel = KERNEL_NAMED("neon-dot");
#endif
