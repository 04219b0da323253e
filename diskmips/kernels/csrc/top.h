/* One query's best exact scores, and their way into the output. */
#ifndef DISKMIPS_TOP_H
#define DISKMIPS_TOP_H

#include <math.h>

#include "search.h"

typedef struct {
    double score;
    union {
        struct { uint32_t row, segment : 31, late : 1; };
        int64_t label; /* once emitted */
    };
} Hit;

typedef struct {
    Job *job;
    const Search *search;
    const float *query;
    double norm;
    Hit *heap; /* worst first */
    size_t index, count, probed, reranked;
    double floor; /* nothing below it can enter */
    double best_hidden; /* among items that a filter took out */
    const int64_t *excluded;
    size_t excluded_count;
} Top;

/* False, and the job has failed, if the query is not finite. */
bool top_start(Top *top, Job *job, size_t index, Hit *heap);
void top_insert(Top *top, Hit hit);
/* Scores a row and keeps it if it qualifies and is good enough. */
void top_consider(Top *top, size_t segment, size_t row, bool late);
void top_fetch_labels(const Top *top, bool cold);
void top_emit(Top *top);
bool top_excludes(const Top *top, size_t segment, size_t row);

INLINE double top_score(const Top *top, size_t segment, size_t row) {
    const View *view = top->search->view;
    const Segment *source = view->segments + segment;
    return view->kernel->dot(top->query, row_at(source, row), source->half, view->dim);
}

#endif
