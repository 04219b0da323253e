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
static const double QUICK_SECONDS = 200e-6;

/* In 512-byte blocks. File systems that don't count those still count major faults. */
static long reads_so_far(void) {
    struct rusage usage;
    return getrusage(RUSAGE_THREAD, &usage) ? 0 : usage.ru_inblock + 8 * usage.ru_majflt;
}

/* Counting takes two system calls, which is a tenth of a small search. So after a lone query that
   was too quick to have waited for the disk, the next is only timed. The count is then above WARM.
 */
Watch watch_start(atomic_size_t *warm_queries, size_t queries) {
    bool trusted = queries == 1 && *warm_queries > WARM;
    return (Watch){warm_queries, trusted ? -1 : reads_so_far(), seconds(CLOCK_MONOTONIC),
                   is_cold(warm_queries)};
}

void watch_stop(const Watch *watch, size_t queries) {
    size_t before = *watch->warm_queries, after = least(before + queries, WARM);
    /* Under a page for eight queries, waiting for the pages costs less than advice would. */
    if (watch->reads_before >= 0 && (size_t)(reads_so_far() - watch->reads_before) >= queries)
        after = 0;
    else if (!watch->cold)
        after += after == WARM && seconds(CLOCK_MONOTONIC) - watch->start < QUICK_SECONDS;
    if (after != before) *watch->warm_queries = after;
}

void advise(const void *start, size_t bytes) {
    uintptr_t page = (uintptr_t)sysconf(_SC_PAGESIZE), end = (uintptr_t)start + bytes;
    for (uintptr_t at = (uintptr_t)start & ~(page - 1); at < end; at += ADVICE_BYTES)
        madvise((void *)at, least(end - at, ADVICE_BYTES), MADV_WILLNEED);
}
