#include "shortlist.h"

#include "advice.h"
#include "sorting.h"

enum { FEWEST_NEW = 10, ROWS_AHEAD = 24 };

INLINE float higher(float a, float b) { return a > b ? a : b; }

float on_sketch_scale(const Shortlist *list, double score) {
    if (score == -INFINITY) return -INFINITY;
    double unit_score = list->top.norm ? score / list->top.norm : 0;
    double scaled = unit_score * list->top.search->view->scale - list->origin;
    scaled = scaled < -FLT_MAX / 2 ? -FLT_MAX / 2 : scaled > FLT_MAX / 2 ? FLT_MAX / 2 : scaled;
    return (float)(scaled - 1e-6 * fabs(scaled) - 1e-12);
}

void shortlist_use_places(Shortlist *list, uint32_t *places) {
    if (!(list->places = places)) return;
    memset(places, 0, shortlist_places(list->capacity) * sizeof(uint32_t));
    for (uint32_t i = 0; i < list->count; i++)
        *place_of(list, list->candidates[i].row, list->candidates[i].segment) = i + 1;
}

/* Items are collected against an old bar, and the new one is found now and then. That is cheaper
   than to follow every item with a heap. */
static void resume(Shortlist *list) {
    size_t due = list->count + list->depth + FEWEST_NEW;
    list->due = (uint32_t)least(due, list->capacity);
    list->highest_bar = higher(list->highest_bar, list->bar);
    shortlist_use_places(list, list->places);
}

void shortlist_start(Shortlist *list) {
    list->bar = list->highest_bar = -INFINITY;
    list->count = list->chosen = list->waiting = 0;
    list->places = NULL;
    list->has_scored = false;
    resume(list);
}

void shortlist_keep(Shortlist *list, size_t from, float bar) {
    Candidate *all = list->candidates;
    uint32_t kept = 0, count = list->count;
    for (size_t i = from; i < count; i++) {
        Candidate c = all[i];
        all[kept] = c;
        kept += c.upper >= bar;
    }
    list->count = kept;
}

float shortlist_lower(const Shortlist *list, size_t wanted, size_t spare) {
    if (list->count < wanted) return -INFINITY;
    for (size_t i = 0; i < list->count; i++) list->working[i] = list->candidates[i].lower;
    return nth_highest(list->top.search->view->kernel, list->working, list->count, wanted, spare);
}

void shortlist_fetch(const Shortlist *list, size_t from, size_t to, bool cold) {
    for (const Candidate *c = list->candidates + from; c < list->candidates + to; c++) {
        const Segment *segment = list->top.search->view->segments + c->segment;
        fetch_ahead(row_at(segment, c->row), segment->row_bytes, cold);
    }
}

double shortlist_score(Shortlist *list, Candidate *c) {
    double score = top_score(&list->top, c->segment, c->row);
    Hit hit = {.score = score, .row = c->row, .segment = c->segment};
    /* An item that was scored and then dropped can come back from its other bucket. */
    if (!c->scored &&
        !(list->top.search->view->has_guests && list->has_scored && top_holds(&list->top, hit)))
        top_insert(&list->top, hit);
    list->top.reranked += !c->scored;
    c->scored = true;
    return score;
}

/* When sketches can't tell the items apart, exact scores have to. The best `depth` stay on as
   evidence; of those that tie, the ones that were met first. */
static void decide_exactly(Shortlist *list) {
    size_t count = list->count, ties = list->depth;
    double *scores = (double *)list->working, *spare = scores + count;
    bool cold = is_cold(list->top.search->view->warm_queries);
    shortlist_fetch(list, 0, cold ? count : least(count, ROWS_AHEAD), cold);
    for (size_t i = 0; i < count; i++) {
        if (i + ROWS_AHEAD < count)
            shortlist_fetch(list, i + ROWS_AHEAD, i + ROWS_AHEAD + 1, false);
        double score = shortlist_score(list, list->candidates + i);
        scores[i] = spare[i] = score > -DBL_MAX ? score : -DBL_MAX; /* a damaged vector gives NaN */
    }
    double last = nth_highest_double(spare, count, list->depth);
    for (size_t i = 0; i < count; i++) ties -= scores[i] > last;
    list->count = 0;
    for (size_t i = 0; i < count; i++) {
        Candidate c = list->candidates[i];
        c.upper = c.lower = on_sketch_scale(list, scores[i]);
        if (scores[i] > last || (scores[i] == last && ties && ties--))
            list->candidates[list->count++] = c;
    }
    /* Exact scores overrule the sketches, which may have set the bar too high. */
    list->bar = on_sketch_scale(list, last);
    list->has_scored = true;
    resume(list);
}

void shortlist_prune(Shortlist *list) {
    list->bar = higher(list->bar, shortlist_lower(list, list->depth, list->depth / 8));
    shortlist_keep(list, 0, list->bar);
    resume(list);
    if (list->count > list->capacity / 4 * 3) decide_exactly(list);
}

void shortlist_collect(Shortlist *list, ScanQuery *scanned, const uint8_t *blocks,
                       const Visit *visit, float base_error, size_t first_row, size_t items,
                       const uint64_t *live) {
    const Search *search = list->top.search;
    const View *view = search->view;
    uint32_t index = view->contents[visit->slot].segment;
    const Segment *segment = view->segments + index;
    const size_t width = view->width;
    const float unit = list->for_sketches.step * segment->unit, base = visit->base + base_error;
    const float interval = 2 * search->slack * SKETCH_ERROR * segment->unit;
    const bool excludes = list->top.excluded_count;
    Candidate *next = list->candidates + list->count, *due = list->candidates + list->due;
    float bar = list->bar;

    for (size_t start = 0; start < items; start += 64) {
        for (uint64_t bits = scanned->passed[start / 64] & live[start / 64]; bits;
             bits &= bits - 1) {
            size_t item = start + (size_t)__builtin_ctzll(bits), row = first_row + item;
            if (excludes && top_excludes(&list->top, index, row)) {
                scanned->values[item] = -INFINITY;
                continue;
            }
            float upper = base + unit * scanned->values[item];
            float lower = upper - 2 * base_error - interval * factor_at(blocks, item, width);
            *next = (Candidate){upper, lower, (uint32_t)row, index, visit->rank, false};
            /* A damaged block can give values that are not finite, and the selections need them to
             * be. */
            next += (upper >= bar) & (fabsf(lower) + fabsf(upper) <= FLT_MAX);
            if (next < due) continue;
            list->count = (uint32_t)(next - list->candidates);
            shortlist_fetch_itself(list);
            shortlist_prune(list);
            next = list->candidates + list->count, due = list->candidates + list->due,
            bar = list->bar;
        }
    }
    list->count = (uint32_t)(next - list->candidates);
}

float shortlist_nth(const Shortlist *list, size_t wanted) {
    for (size_t i = 0; i < list->count; i++) list->working[i] = middle_of(list->candidates + i);
    return nth_highest(list->top.search->view->kernel, list->working, list->count, wanted, 0);
}

float shortlist_last(Shortlist *list) {
    if (list->count < list->depth) return -INFINITY;
    float last = shortlist_nth(list, list->depth);
    size_t reaching = 0;
    for (size_t i = 0; i < list->count; i++) reaching += list->working[i] >= last;
    if (reaching <= list->depth) return last;
    decide_exactly(list);
    return list->bar;
}
