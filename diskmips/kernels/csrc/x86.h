/* What both x86 kernels need of the processor, besides their own vectors. */
#include <cpuid.h>
#include <immintrin.h>

#include "kernel.h"
#include <stdatomic.h>
#include <stdbool.h>

/* Before GCC 11 the builtin does not know F16C. A virtual machine traps cpuid, so it is asked once.
 */
static bool has_shared_features(void) {
    static atomic_int f16c = -1;
    unsigned a, b, c, d;
    if (f16c < 0) f16c = __get_cpuid(1, &a, &b, &c, &d) && c & bit_F16C;
    return f16c && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi") &&
           __builtin_cpu_supports("popcnt");
}

INLINE __m128i load_16_bytes(const void *at) { return _mm_loadu_si128((const __m128i *)at); }
