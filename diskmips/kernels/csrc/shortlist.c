#include "shortlist.h"

#include <float.h>

#include "advice.h"
#include "sorting.h"

enum { FEWEST_NEW = 10, ROWS_AHEAD = 24, COLD_QUERIES_AHEAD = 32 };

INLINE float higher(float a, float b) { return a > b ? a : b; }

/* An exact score as a sketch score, rounded down so that an equal item is not lost. */
static float on_sketch_scale(const Shortlist *list, double score) {
    if (score == -INFINITY) return -INFINITY;
    double unit_score = list->top.norm ? score / list->top.norm : 0;
    double scaled = unit_score * list->top.search->view->scale - list->origin;
    scaled = scaled < -FLT_MAX / 2 ? -FLT_MAX / 2 : scaled > FLT_MAX / 2 ? FLT_MAX / 2 : scaled;
    return (float)(scaled - 1e-6 * fabs(scaled) - 1e-12);
}

/* The entry that holds this item's place in the list plus one, or the empty one where it would. */
INLINE uint32_t *place_of(const Shortlist *list, uint32_t row, uint32_t segment) {
    size_t size = shortlist_places(list->capacity);
    size_t at = (size_t)(uint32_t)((row ^ segment << 24) * 2654435769u) * size >> 32;
    for (;; at = (at + 1) & (size - 1)) {
        uint32_t place = list->places[at];
        if (!place || (list->candidates[place - 1].row == row &&
                       list->candidates[place - 1].segment == segment))
            return list->places + at;
    }
}

/* Items are collected against an old bar, and the new one is found now and then. That is cheaper
   than to follow every item with a heap. */
static void resume(Shortlist *list) {
    size_t due = list->count + list->depth + FEWEST_NEW;
    list->due = (uint32_t)least(due, list->capacity);
    list->highest_bar = higher(list->highest_bar, list->bar);
    if (!list->places) return;
    memset(list->places, 0, shortlist_places(list->capacity) * sizeof(uint32_t));
    for (uint32_t i = 0; i < list->count; i++)
        *place_of(list, list->candidates[i].row, list->candidates[i].segment) = i + 1;
}

void shortlist_start(Shortlist *list) {
    list->bar = list->highest_bar = -INFINITY;
    list->count = list->chosen = 0;
    list->has_scored = false;
    resume(list);
}

static void keep_reaching(Shortlist *list, size_t from, float bar) {
    Candidate *all = list->candidates;
    uint32_t kept = 0, count = list->count;
    for (size_t i = from; i < count; i++) {
        Candidate c = all[i];
        all[kept] = c;
        kept += c.upper >= bar;
    }
    list->count = kept;
}

/* The lower end that `wanted` candidates reach. */
static float lower_reached_by(const Shortlist *list, size_t wanted, size_t spare) {
    if (list->count < wanted) return -INFINITY;
    for (size_t i = 0; i < list->count; i++) list->working[i] = list->candidates[i].lower;
    return nth_highest(list->top.search->view->kernel, list->working, list->count, wanted, spare);
}

static void prune(Shortlist *list) {
    list->bar = higher(list->bar, lower_reached_by(list, list->depth, list->depth / 8));
    keep_reaching(list, 0, list->bar);
    resume(list);
}

static void fetch_rows(const Shortlist *list, size_t from, size_t to, bool cold) {
    for (const Candidate *c = list->candidates + from; c < list->candidates + to; c++) {
        const Segment *segment = list->top.search->view->segments + c->segment;
        fetch_ahead(row_at(segment, c->row), segment->row_bytes, cold);
    }
}

static void fetch_first_rows(const Shortlist *list, size_t count, bool cold) {
    fetch_rows(list, 0, cold ? count : least(count, ROWS_AHEAD), cold);
}

INLINE double score_once(Shortlist *list, Candidate *c) {
    double score = top_score(&list->top, c->segment, c->row);
    Hit hit = {.score = score, .row = c->row, .segment = c->segment};
    /* An item that was scored and then dropped can come back from its other bucket. */
    if (!c->scored && !(list->places && list->has_scored && top_holds(&list->top, hit)))
        top_insert(&list->top, hit);
    list->top.reranked += !c->scored;
    c->scored = true;
    return score;
}

static void rerank(Shortlist *list, size_t count) {
    for (size_t i = 0; i < count; i++) {
        if (i + ROWS_AHEAD < count) fetch_rows(list, i + ROWS_AHEAD, i + ROWS_AHEAD + 1, false);
        if (!list->candidates[i].scored) score_once(list, list->candidates + i);
    }
}

/* When sketches can't tell the items apart, exact scores have to. The best `depth` stay on as
   evidence; of those that tie, the ones that were met first. */
static void decide_exactly(Shortlist *list) {
    size_t count = list->count, ties = list->depth;
    double *scores = (double *)list->working, *spare = scores + count;
    fetch_first_rows(list, count, is_cold(list->top.search->view->warm_queries));
    for (size_t i = 0; i < count; i++) {
        if (i + ROWS_AHEAD < count) fetch_rows(list, i + ROWS_AHEAD, i + ROWS_AHEAD + 1, false);
        double score = score_once(list, list->candidates + i);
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

static void make_room(Shortlist *list) {
    prune(list);
    if (list->count > list->capacity / 4 * 3) decide_exactly(list);
}

void shortlist_collect(Shortlist *list, ScanQuery *scanned, const uint8_t *blocks,
                       const Visit *visit, float base_error, size_t first_row, size_t items,
                       const uint64_t *live) {
    const Search *search = list->top.search;
    const View *view = search->view;
    uint32_t index = view->slot_segments[visit->slot / BLOCK];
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
            *next = (Candidate){upper, lower, (uint32_t)row, index, visit->rank, false, false};
            /* A damaged block can give values that are not finite, and the selections need them to
             * be. */
            next += (upper >= bar) & (fabsf(lower) + fabsf(upper) <= FLT_MAX);
            if (next < due) continue;
            list->count = (uint32_t)(next - list->candidates);
            make_room(list);
            next = list->candidates + list->count, due = list->candidates + list->due,
            bar = list->bar;
        }
    }
    list->count = (uint32_t)(next - list->candidates);
}

bool shortlist_offer(Shortlist *list, float estimate, float reach, uint32_t row, uint32_t segment,
                     uint32_t rank) {
    /* A damaged sketch can give values that are not finite. */
    if (!(fabsf(estimate + reach) + fabsf(estimate - reach) <= FLT_MAX)) return false;
    if (list->top.excluded_count && top_excludes(&list->top, segment, row)) return false;
    if (list->places) {
        uint32_t *place = place_of(list, row, segment);
        if (*place) {
            Candidate *known = list->candidates + *place - 1;
            known->rank = rank < known->rank ? rank : known->rank;
            return false;
        }
        *place = list->count + 1;
    }
    list->candidates[list->count++] =
        (Candidate){estimate + reach, estimate - reach, row, segment, rank, false, false};
    if (list->count >= list->due) make_room(list);
    return true;
}

void shortlist_fork(Shortlist *copy, const Shortlist *list) {
    for (size_t i = 0; i < list->count; i++) {
        copy->candidates[i] = list->candidates[i];
        copy->candidates[i].inherited = true;
    }
    copy->top.count = 0;
    prune(copy);
}

void shortlist_merge(Shortlist *list, const Candidate *candidates, size_t count) {
    for (const Candidate *c = candidates; c < candidates + count; c++)
        if (!c->inherited && c->upper >= list->bar)
            shortlist_offer(list, middle_of(c), 0.5f * (c->upper - c->lower), c->row, c->segment,
                            c->rank);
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

/* The items that set the bar go first: their exact scores rule out most of the others. */
static void choose_likely(Shortlist *list, bool cold) {
    size_t k = list->top.search->k;
    float bar = lower_reached_by(list, k, 0);
    bar = higher(bar, on_sketch_scale(list, list->top.floor));
    keep_reaching(list, 0, bar);
    Candidate *all = list->candidates;
    uint32_t chosen = 0;
    for (size_t i = 0; i < list->count; i++) {
        Candidate c = all[i];
        all[i] = all[chosen];
        all[chosen] = c;
        chosen += c.lower >= bar;
    }
    fetch_first_rows(list, list->chosen = chosen, cold);
}

static void choose_doubtful(Shortlist *list, bool cold) {
    rerank(list, list->chosen);
    keep_reaching(list, list->chosen, on_sketch_scale(list, list->top.floor));
    fetch_first_rows(list, list->count, cold);
}

static void settle(Shortlist *list, bool cold) {
    rerank(list, list->count);
    top_fetch_labels(&list->top, cold);
}

void shortlists_finish(Shortlist *lists, size_t count, bool cold, void *working) {
    size_t lag = cold ? least(count, COLD_QUERIES_AHEAD) : 1;
    for (size_t i = 0; i < count + 3 * lag; i++) {
        if (i % 16 == 15 && job_stopped(lists->top.job)) return;
        /* Before a stage has begun, its index wraps around to beyond `count`. */
        if (i < count) choose_likely(lists + i, cold);
        if (i - lag < count) choose_doubtful(lists + (i - lag), cold);
        if (i - 2 * lag < count) settle(lists + (i - 2 * lag), cold);
        if (i - 3 * lag < count) top_emit(&lists[i - 3 * lag].top, working);
    }
}
