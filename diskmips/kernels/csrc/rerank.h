/* From shortlists to the output. */
#ifndef DISKMIPS_RERANK_H
#define DISKMIPS_RERANK_H

#include "shortlist.h"

enum { MOST_ROWS_AHEAD = 32 };

/* What a list's `working` has to hold. It is more than the list itself needs. */
INLINE size_t rerank_working_bytes(size_t capacity) {
    return capacity * sizeof(Hit) + top_working_bytes(capacity) + MOST_ROWS_AHEAD * sizeof(void *);
}

void rerank_and_emit(Shortlist *lists, size_t count, bool cold);

#endif
