#include "kernel.h"

extern const Kernel avx512_kernel, avx2_kernel, neon_dot_kernel, neon_kernel, portable_kernel;

const Kernel *const KERNELS[] = {
#if defined(__x86_64__)
    &avx512_kernel,
    &avx2_kernel,
#elif defined(__aarch64__)
    &neon_dot_kernel,
    &neon_kernel,
#endif
    &portable_kernel,
    NULL,
};
