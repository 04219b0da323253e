#define _GNU_SOURCE
#include "advice.h"

#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#ifndef RUSAGE_THREAD
#define RUSAGE_THREAD RUSAGE_SELF
#endif

/* Linux cuts a request down to the device's read-ahead, which is 128 KiB by default. */
enum { ADVICE_BYTES = 128 << 10 };

/* In 512-byte blocks. File systems that don't count those still count major faults. */
static long reads_so_far(void) {
    struct rusage usage;
    return getrusage(RUSAGE_THREAD, &usage) ? 0 : usage.ru_inblock + 8 * usage.ru_majflt;
}

Watch watch_start(atomic_size_t *warm_queries) {
    return (Watch){warm_queries, reads_so_far(), is_cold(warm_queries)};
}

void watch_stop(const Watch *watch, size_t queries) {
    /* Under a page for eight queries, waiting for the pages costs less than advice would. */
    if ((size_t)(reads_so_far() - watch->reads_before) >= queries)
        *watch->warm_queries = 0;
    else if (watch->cold)
        *watch->warm_queries += queries;
}

void advise(const void *start, size_t bytes) {
    uintptr_t page = (uintptr_t)sysconf(_SC_PAGESIZE), end = (uintptr_t)start + bytes;
    for (uintptr_t at = (uintptr_t)start & ~(page - 1); at < end; at += ADVICE_BYTES)
        madvise((void *)at, least(end - at, ADVICE_BYTES), MADV_WILLNEED);
}
