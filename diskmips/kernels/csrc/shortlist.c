#include "shortlist.h"

#include <float.h>

#include "advice.h"

enum { FEW_HITS = 16, ROWS_AHEAD = 24, COLD_QUERIES_AHEAD = 32 };

/* An exact score as a sketch score, rounded down so that an equal item is not lost. */
static float on_sketch_scale(const Shortlist *list, double score) {
    if (score == -INFINITY || !list->top.norm) return -INFINITY;
    double scaled = score / list->top.norm * list->top.search->view->scale - list->origin;
    scaled = fmin(fmax(scaled, -FLT_MAX / 2), FLT_MAX / 2);
    return (float)(scaled - 1e-6 * fabs(scaled) - 1e-12);
}

void shortlist_start(Shortlist *list) {
    list->bar = on_sketch_scale(list, list->top.floor);
    list->best_hidden = -INFINITY;
    list->count = list->chosen = 0;
    for (size_t i = 0; i < list->top.search->k; i++) list->lowers[i] = -INFINITY;
}

INLINE float higher(float a, float b) { return a > b ? a : b; }
INLINE float lesser(float a, float b) { return a < b ? a : b; }

/* Returns the new k-th highest. A few are kept sorted, which takes no branch; more, in a heap. */
INLINE float admit_lower(float *lowers, size_t k, float lower) {
    if (k <= FEW_HITS) {
        float kept = lowers[0];
        for (size_t i = 1; i < k; i++) {
            float next = lowers[i];
            lowers[i - 1] = higher(kept, lesser(next, lower));
            kept = next;
        }
        lowers[k - 1] = higher(kept, lower);
    } else if (lower > lowers[0]) {
        size_t at = 0;
        for (size_t child; (child = 2 * at + 1) < k; at = child) {
            child += lowers[child + (child + 1 < k)] < lowers[child];
            if (lower <= lowers[child]) break;
            lowers[at] = lowers[child];
        }
        lowers[at] = lower;
    }
    return lowers[0];
}

static void keep_reaching(Shortlist *list, size_t from, float bar) {
    uint32_t kept = 0;
    for (size_t i = from; i < list->count; i++) {
        list->candidates[kept] = list->candidates[i];
        kept += list->candidates[kept].upper >= bar;
    }
    list->count = kept;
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

static void rerank(Shortlist *list, size_t count) {
    for (size_t i = 0; i < count; i++) {
        Candidate c = list->candidates[i];
        if (i + ROWS_AHEAD < count) fetch_rows(list, i + ROWS_AHEAD, i + ROWS_AHEAD + 1, false);
        double score = top_score(&list->top, c.segment, c.row);
        top_insert(&list->top, (Hit){.score = score, .row = c.row, .segment = c.segment, .late = c.late});
    }
    list->top.reranked += count;
}

/* When sketches can't tell the items apart, exact scores have to. */
static void make_room(Shortlist *list) {
    keep_reaching(list, 0, list->bar);
    if (list->count <= list->capacity / 4 * 3) return;
    const View *view = list->top.search->view;
    fetch_first_rows(list, list->count, is_cold(&view->warm_queries));
    rerank(list, list->count);
    list->count = 0;
    list->bar = fmaxf(list->bar, on_sketch_scale(list, list->top.floor));
}

void shortlist_collect(Shortlist *list, const ScanQuery *scanned, const uint8_t *blocks, const Visit *visit,
                       float base_error, size_t first_row, size_t items) {
    const Search *search = list->top.search;
    const View *view = search->view;
    uint32_t index = view->slot_segments[visit->slot / BLOCK];
    const Segment *segment = view->segments + index;
    const size_t k = search->k, bytes = block_bytes(view->width);
    const uint8_t *factors = blocks + code_bytes(view->width);
    const float unit = list->step * segment->unit, base = visit->base + base_error;
    const float interval = 2 * search->slack * SKETCH_ERROR * segment->unit;
    const bool filtered = segment->live || list->top.excluded_count;

    for (size_t start = 0; start < items; start += 64) {
        uint64_t bits;
        memcpy(&bits, scanned->passed + start / BLOCK, sizeof bits);
        if (items - start < 64) bits &= ((uint64_t)1 << (items - start)) - 1;
        for (; bits; bits &= bits - 1) {
            size_t item = start + (size_t)__builtin_ctzll(bits), row = first_row + item;
            float upper = base + unit * scanned->values[item];
            if (upper < list->bar) continue;
            float factor = load_float(factors + item / BLOCK * bytes + item % BLOCK * sizeof factor);
            float lower = upper - 2 * base_error - interval * factor;
            if (filtered && (!is_live(segment, row) ||
                             (list->top.excluded_count && top_excludes(&list->top, index, row)))) {
                float estimate = 0.5f * (lower + upper);
                if (estimate > list->best_hidden) list->best_hidden = estimate;
                continue;
            }
            if (list->count == list->capacity) make_room(list);
            list->candidates[list->count++] = (Candidate){upper, lower, (uint32_t)row, index, visit->late};
            list->bar = higher(admit_lower(list->lowers, k, lower), list->bar);
        }
    }
}

/* The items that set the bar go first: their exact scores rule out most of the others. */
static void choose_likely(Shortlist *list, bool cold) {
    keep_reaching(list, 0, list->bar);
    Candidate *all = list->candidates;
    uint32_t chosen = 0;
    for (size_t i = 0; i < list->count; i++) {
        Candidate c = all[i];
        all[i] = all[chosen];
        all[chosen] = c;
        chosen += c.lower >= list->bar;
    }
    fetch_first_rows(list, list->chosen = chosen, cold);
}

static void choose_doubtful(Shortlist *list, bool cold) {
    rerank(list, list->chosen);
    keep_reaching(list, list->chosen, on_sketch_scale(list, list->top.floor));
    fetch_first_rows(list, list->count, cold);
}

static void settle(Shortlist *list, bool cold) {
    Top *top = &list->top;
    rerank(list, list->count);
    double hidden = (list->best_hidden + list->origin) / top->search->view->scale * top->norm;
    if (hidden > top->best_hidden) top->best_hidden = hidden;
    top_fetch_labels(top, cold);
}

void shortlists_finish(Shortlist *lists, size_t count, bool cold) {
    size_t lag = cold ? least(count, COLD_QUERIES_AHEAD) : 1;
    for (size_t i = 0; i < count + 3 * lag; i++) {
        if (i % 16 == 15 && job_stopped(lists->top.job)) return;
        /* Before a stage has begun, its index wraps around to beyond `count`. */
        if (i < count) choose_likely(lists + i, cold);
        if (i - lag < count) choose_doubtful(lists + (i - lag), cold);
        if (i - 2 * lag < count) settle(lists + (i - 2 * lag), cold);
        if (i - 3 * lag < count) top_emit(&lists[i - 3 * lag].top);
    }
}
