#include "top.h"

#include <stdlib.h>

#include "advice.h"
#include "sorting.h"

enum { NEAR_BOTTOM = 32 };

bool top_start(Top *top, Job *job, const Search *search, size_t index, Hit *heap) {
    const View *view = search->view;
    const float *query = search->queries + index * view->dim;
    *top = (Top){.job = job,
                 .search = search,
                 .query = query,
                 .heap = heap,
                 .index = index,
                 .floor = search->min_score,
                 .norm = sqrt(view->kernel->dot(query, query, FLOATS_32, view->dim))};
    if (search->spans) {
        top->excluded = search->excluded + search->spans[2 * index];
        top->excluded_count = (size_t)(search->spans[2 * index + 1] - search->spans[2 * index]);
    }
    return isfinite(top->norm) || job_fail(job, BAD_QUERY, index);
}

/* Ties go by place in the index, so that the order of the scan does not show in the answer. */
INLINE bool worse(Hit a, Hit b) {
    if (__builtin_expect(a.score != b.score, 1)) return a.score < b.score;
    return a.segment != b.segment ? a.segment > b.segment : a.row > b.row;
}

INLINE void sift_down(Hit *heap, size_t count, size_t at, Hit hit) {
    for (size_t child; (child = 2 * at + 1) < count; at = child) {
        child += child + 1 < count && worse(heap[child + 1], heap[child]);
        if (worse(hit, heap[child])) break;
        heap[at] = heap[child];
    }
    heap[at] = hit;
}

void top_insert(Top *top, Hit hit) {
    Hit *heap = top->heap;
    size_t k = top->search->k;
    if (!(hit.score >= top->floor)) return;
    if (top->count < k) {
        heap[top->count++] = hit;
        if (top->count < k) return;
        for (size_t at = k / 2; at--;) sift_down(heap, k, at, heap[at]);
    } else {
        if (worse(hit, heap[0])) return;
        /* A late hit mostly lands near the bottom. */
        top->sorted = top->sorted && (k <= NEAR_BOTTOM || worse(hit, heap[NEAR_BOTTOM]));
        size_t at = 0;
        for (; top->sorted && at + 1 < k && worse(heap[at + 1], hit); at++) heap[at] = heap[at + 1];
        if (top->sorted)
            heap[at] = hit;
        else
            sift_down(heap, k, 0, hit);
    }
    top->floor = heap[0].score;
}

bool top_holds(const Top *top, Hit hit) {
    for (size_t i = 0; hit.score >= top->floor && i < top->count; i++)
        if (top->heap[i].row == hit.row && top->heap[i].segment == hit.segment) return true;
    return false;
}

INLINE int64_t label_of(const Top *top, size_t segment, size_t row) {
    const Segment *source = top->search->view->segments + segment;
    uint32_t ordinal = source->ordinals[row];
    if (ordinal >= source->count) return job_fail(top->job, BAD_ORDINAL, segment);
    return source->ids ? source->ids[ordinal] : (int64_t)((uint64_t)source->first_label + ordinal);
}

bool top_excludes(const Top *top, size_t segment, size_t row) {
    int64_t label = label_of(top, segment, row);
    return top->excluded[bisect(top->excluded, top->excluded_count, label)] == label;
}

double top_consider(Top *top, size_t segment, size_t row) {
    double score = top_score(top, segment, row);
    if (score < top->floor) return score;
    if (top->excluded_count && top_excludes(top, segment, row)) return -INFINITY;
    top_insert(top, (Hit){.score = score, .row = (uint32_t)row, .segment = (uint32_t)segment});
    return score;
}

void top_fetch_output(const Top *top) {
    size_t k = top->search->k, bytes = least(k * sizeof(double), FETCHED_BYTES / 4);
    fetch_lines(top->search->labels + top->index * k, bytes);
    fetch_lines(top->search->scores + top->index * k, bytes);
}

void top_advise_labels(const Top *top) {
    for (const Hit *hit = top->heap; hit < top->heap + top->count; hit++)
        advise(top->search->view->segments[hit->segment].ordinals + hit->row, 4);
}

INLINE bool precedes(const Hit *a, const Hit *b) {
    return (a->score > b->score) | ((a->score == b->score) & (a->label < b->label));
}

static int output_order(const void *a, const void *b) { return precedes(b, a) - precedes(a, b); }

static int heap_order(const void *a, const void *b) {
    return worse(*(const Hit *)a, *(const Hit *)b) - worse(*(const Hit *)b, *(const Hit *)a);
}

/* The best first. It sorts by the scores as floats, and then the few runs that floats can't tell
   apart. */
static const Hit *sorted_hits(const Top *top, const Hit *hits, size_t count,
                              int (*compare)(const void *, const void *), void *working) {
    size_t room = count + BLOCK, ties = 0;
    Hit *sorted = working;
    float *rounded = (float *)(sorted + room);
    uint32_t *order = (uint32_t *)(rounded + room);
    double shrink = top->norm ? 1 / top->norm : 0;
    for (size_t i = 0; i < count; i++) rounded[i] = (float)(hits[i].score * shrink);
    order_descending(top->search->view->kernel, rounded, count, order, order + room);
    for (size_t i = 0; i < count; i++) sorted[i] = hits[order[i]];
    for (size_t i = 1; i < count; i++) ties += sorted[i].score >= sorted[i - 1].score;
    for (size_t start = 0, end; ties && start < count; start = end) {
        for (end = start; end < count && rounded[order[end]] == rounded[order[start]];) end++;
        if (end - start > 1) qsort(sorted + start, end - start, sizeof *sorted, compare);
    }
    return sorted;
}

void top_insert_all(Top *top, const Hit *hits, size_t count, void *working) {
    size_t k = top->search->k, kept = 0;
    for (size_t i = 0; i < count; i++) kept += hits[i].score >= top->floor;
    if (top->count || kept < count || count < k) {
        for (size_t i = 0; i < count; i++) top_insert(top, hits[i]);
        return;
    }
    const Hit *sorted = sorted_hits(top, hits, count, heap_order, working);
    for (size_t i = 0; i < k; i++) top->heap[k - 1 - i] = sorted[i];
    top->count = k, top->floor = top->heap[0].score, top->sorted = true;
}

void top_emit(Top *top, void *working) {
    const Search *search = top->search;
    size_t k = search->k, count = top->count, misplaced = !top->sorted;
    int64_t *restrict labels = search->labels + top->index * k;
    double *restrict scores = search->scores + top->index * k;
    Hit *heap = top->heap;
    const Top own = *top;
    for (size_t i = 0; i < count; i++) {
        labels[count - 1 - i] = label_of(&own, heap[i].segment, heap[i].row);
        scores[count - 1 - i] = heap[i].score;
    }
    /* Ties go by label here. */
    for (size_t i = 1; i < count; i++) misplaced += scores[i] == scores[i - 1];
    if (misplaced) {
        for (size_t i = 0; i < count; i++) heap[i].label = labels[count - 1 - i];
        const Hit *sorted = sorted_hits(top, heap, count, output_order, working);
        for (size_t i = 0; i < count; i++) labels[i] = sorted[i].label, scores[i] = sorted[i].score;
    }
    for (size_t i = count; i < k; i++) labels[i] = -1, scores[i] = -INFINITY;
    int64_t *stats = search->stats + top->index * STATS;
    stats[STAT_COUNT] = (int64_t)top->count;
    stats[STAT_PROBED] = (int64_t)top->probed;
    stats[STAT_RERANKED] = (int64_t)top->reranked;
    stats[STAT_UNSETTLED] = top->unsettled;
}
