/* Asks the operating system for pages ahead of their use, but only while reads reach the disk:
   advice costs a system call. */
#ifndef DISKMIPS_ADVICE_H
#define DISKMIPS_ADVICE_H

#include <stdatomic.h>

#include "job.h"

typedef struct {
    atomic_size_t *warm_queries;
    long reads_before; /* negative if they are not counted */
    double start;
    bool cold;
} Watch;

/* Warm means that this many queries in a row were answered without the disk. */
enum { WARM = 16 };
INLINE bool is_cold(const atomic_size_t *warm_queries) { return *warm_queries < WARM; }

Watch watch_start(atomic_size_t *warm_queries, size_t queries);
void watch_stop(const Watch *watch, size_t queries);
void advise(const void *start, size_t bytes);

/* From the disk into memory if cold, else from memory into the cache. */
INLINE void fetch_ahead(const void *start, size_t bytes, bool cold) {
    if (cold)
        advise(start, bytes);
    else
        fetch_lines(start, bytes);
}

#endif
