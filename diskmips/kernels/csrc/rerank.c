/* Scores the shortlisted items exactly, in stages, so that one query's rows are fetched while
   another's are scored. */
#include "rerank.h"

#include "advice.h"

enum { COLD_QUERIES_AHEAD = 32 };

static size_t rows_ahead(const View *view) {
    return least(FETCHED_BYTES / (uint32_t)view->segments->row_bytes + 4, MOST_ROWS_AHEAD);
}

static void fetch_first_rows(const Shortlist *list, size_t count, bool cold) {
    shortlist_fetch(list, 0, cold ? count : least(count, rows_ahead(list->top.search->view)), cold);
}

/* Scores the first candidates, and keeps the best. */
static void rerank(Shortlist *list, size_t count) {
    if (list->has_scored || count < 2) {
        for (Candidate *c = list->candidates; c < list->candidates + count; c++)
            if (!c->scored) shortlist_score(list, c);
        return;
    }
    const View *view = list->top.search->view;
    const Candidate *all = list->candidates;
    size_t lead = rows_ahead(view);
    Hit *hits = (Hit *)list->working;
    double *scores = (double *)(hits + count);
    const uint8_t **rows = (const uint8_t **)(scores + count);
    for (size_t i = 0; i < count; i++) {
        const Segment *segment = view->segments + all[i].segment;
        rows[i] = row_at(segment, all[i].row);
        __builtin_prefetch(segment->ordinals + all[i].row);
    }
    for (size_t i = 0; i < lead; i++) rows[count + i] = rows[count - 1];
    for (size_t start = 0, end; start < count; start = end) {
        Storage storage = view->segments[all[start].segment].storage;
        end = view->segment_count > 1 ? start : count;
        while (end < count && view->segments[all[end].segment].storage == storage) end++;
        view->kernel->dots(list->top.query, rows + start, end - start, storage, view->dim, lead,
                           scores + start);
    }
    for (size_t i = 0; i < count; i++)
        hits[i] = (Hit){.score = scores[i], .row = all[i].row, .segment = all[i].segment};
    list->top.reranked += count;
    top_insert_all(&list->top, hits, count, hits + count);
}

/* The k-th estimate is close to the k-th exact score, so whatever could reach it has to be scored
   anyway. Those scores then rule out nearly all the others. */
static void choose_likely(Shortlist *list, bool cold) {
    size_t k = list->top.search->k;
    float bar = list->count > k ? shortlist_nth(list, k) : -INFINITY;
    bar = fmaxf(bar, on_sketch_scale(list, list->top.floor));
    Candidate *all = list->candidates, *others = (Candidate *)list->working;
    uint32_t chosen = 0, left = 0;
    for (size_t i = 0; i < list->count; i++) {
        Candidate c = all[i];
        all[chosen] = others[left] = c;
        chosen += c.upper >= bar, left += c.upper < bar;
    }
    memcpy(all + chosen, others, left * sizeof(Candidate));
    fetch_first_rows(list, list->chosen = chosen, cold);
}

static void choose_doubtful(Shortlist *list, bool cold) {
    fetch_lines(list->top.heap, least(list->top.search->k * sizeof(Hit), FETCHED_BYTES / 2));
    rerank(list, list->chosen);
    size_t k = list->top.search->k, above = 0;
    float bar = on_sketch_scale(list, list->top.floor);
    /* An item below the final bar may or may not be left, so it never counts. */
    for (size_t i = 0; i < list->chosen; i++) above += list->candidates[i].lower > bar;
    if (above >= k) bar = shortlist_lower(list, k, 0);
    shortlist_keep(list, list->chosen, bar);
    fetch_first_rows(list, list->count, cold);
}

static void settle(Shortlist *list, bool cold) {
    rerank(list, list->count);
    top_fetch_output(&list->top);
    if (cold) top_advise_labels(&list->top);
}

void rerank_and_emit(Shortlist *lists, size_t count, bool cold) {
    size_t lag = cold ? least(count, COLD_QUERIES_AHEAD) : 1;
    for (size_t i = 0; i < count + 3 * lag; i++) {
        if (i % 16 == 15 && job_stopped(lists->top.job)) return;
        if (i + 1 < count) shortlist_fetch_itself(lists + i + 1);
        /* Before a stage has begun, its index wraps around to beyond `count`. */
        if (i < count) choose_likely(lists + i, cold);
        if (i - lag < count) choose_doubtful(lists + (i - lag), cold);
        if (i - 2 * lag < count) settle(lists + (i - 2 * lag), cold);
        if (i - 3 * lag < count) top_emit(&lists[i - 3 * lag].top, lists->working);
    }
}
