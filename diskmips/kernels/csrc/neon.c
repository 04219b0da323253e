/* Any 64-bit ARM: widening multiplies, then two pairwise adds. */
#if defined(__aarch64__)
#include <arm_neon.h>

#include "kernel.h"

#define TARGET

static bool supported(void) { return true; }

INLINE int32x4_t add_dots(int32x4_t sums, int8x16_t codes, int8x16_t levels) {
    int16x8_t pairs =
        vpaddq_s16(vmull_s8(vget_low_s8(codes), vget_low_s8(levels)), vmull_high_s8(codes, levels));
    return vpadalq_s16(sums, pairs);
}

#include "neon_tiles.h"

const Kernel neon_kernel = KERNEL_NAMED("neon");
#endif
