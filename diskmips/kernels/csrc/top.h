/* One query's best exact scores, and their way into the output. */
#ifndef DISKMIPS_TOP_H
#define DISKMIPS_TOP_H

#include <math.h>

#include "search.h"

typedef struct {
    double score;
    union {
        struct {
            uint32_t row, segment;
        };
        int64_t label; /* once emitted */
    };
} Hit;

typedef struct {
    Job *job;
    const Search *search;
    const float *query;
    double norm;
    Hit *heap; /* worst first, once it is full */
    size_t index, count, probed, reranked;
    double floor; /* nothing below it can enter */
    bool sorted;  /* the heap is full, and in order throughout */
    bool unsettled;
    const int64_t *excluded;
    size_t excluded_count;
} Top;

/* False, and the job has failed, if the query is not finite. */
bool top_start(Top *top, Job *job, const Search *search, size_t index, Hit *heap);
void top_insert(Top *top, Hit hit);
/* Quicker than one by one. `working` holds top_working_bytes(count). */
void top_insert_all(Top *top, const Hit *hits, size_t count, void *working);
bool top_holds(const Top *top, Hit hit);
/* Scores a row and keeps it if it is good enough. Minus infinity if it would have been, but is
 * excluded. */
double top_consider(Top *top, size_t segment, size_t row);
void top_fetch_output(const Top *top);
void top_advise_labels(const Top *top);
/* `working` holds top_working_bytes(k). */
void top_emit(Top *top, void *working);
bool top_excludes(const Top *top, size_t segment, size_t row);

INLINE size_t top_working_bytes(size_t k) {
    return (k + BLOCK) * (sizeof(Hit) + 4 * sizeof(float));
}

INLINE double top_score(const Top *top, size_t segment, size_t row) {
    const View *view = top->search->view;
    const Segment *source = view->segments + segment;
    return view->kernel->dot(top->query, row_at(source, row), source->storage, view->dim);
}

#endif
