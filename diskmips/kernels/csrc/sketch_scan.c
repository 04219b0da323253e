/* Scans a round's visits bucket by bucket, so that one load of a block serves every query that
 * wants it. */
#include <float.h>

#include "advice.h"
#include "piece.h"

enum { SLAB_BYTES = 20 << 10, PREFETCH_BYTES = 8 << 10, AHEAD_BYTES = 64 << 20 };

/* Rounding to whole steps has this standard error, in steps. */
static const float ROUNDING_ERROR = 0.2887f;

typedef struct {
    const Segment *segment;
    const uint8_t *blocks;
    size_t count, first_row;
    float length, spread;
} Sketches;

/* The directory was checked when the view was prepared. */
INLINE Sketches sketches_at(const View *view, size_t slot) {
    const Segment *segment = view->segments + view->slot_segments[slot / BLOCK];
    const Bucket *bucket = segment->directory + (slot - segment->first_slot);
    return (Sketches){segment,
                      segment->values + bucket->offset,
                      bucket->count,
                      bucket->first_row,
                      segment->lengths[slot - segment->first_slot] * segment->unit,
                      segment->spreads[slot - segment->first_slot] * segment->unit};
}

static const Visit *end_of_run(const Visit *visit, const Visit *end) {
    uint32_t slot = visit->slot;
    while (visit < end && visit->slot == slot) visit++;
    return visit;
}

/* Runs a fixed number of blocks ahead of the scan, from one bucket into the next, so that every
   prefetch is of a block that will be read. */
typedef struct {
    const View *view;
    const Visit *next, *end;
    const uint8_t *block;
    size_t left, bytes;
} Lookahead;

static void look_at_next_bucket(Lookahead *ahead) {
    const View *view = ahead->view;
    Sketches bucket = sketches_at(view, ahead->next->slot);
    ahead->block = bucket.blocks, ahead->left = blocks_for(bucket.count);
    ahead->next = end_of_run(ahead->next, ahead->end);
    if (ahead->end - ahead->next < 2) return;
    size_t slot = ahead->next[1].slot;
    const Segment *segment = view->segments + view->slot_segments[slot / BLOCK];
    __builtin_prefetch(segment->directory + (slot - segment->first_slot));
    __builtin_prefetch(segment->lengths + (slot - segment->first_slot));
    __builtin_prefetch(segment->spreads + (slot - segment->first_slot));
}

/* Past the end it stays where it is. */
INLINE const uint8_t *look_ahead(Lookahead *ahead) {
    if (!ahead->left && ahead->next < ahead->end) look_at_next_bucket(ahead);
    const uint8_t *block = ahead->block;
    if (ahead->left && --ahead->left) ahead->block += ahead->bytes;
    return block;
}

/* The values are upper ends, so the bucket's usual error is taken off. */
static void note_peak(const Piece *piece, const Sketches *bucket, const Visit *visit,
                      const ScanQuery *scanned, const uint64_t *live, size_t items, bool first) {
    const Search *search = piece->search;
    const Shortlist *list = piece->lists + visit->query;
    bool filtered = bucket->segment->live || list->top.excluded_count;
    float value = filtered ? search->view->kernel->highest_of(scanned->values, live, items)
                           : scanned->highest;
    float peak = visit->base + list->step * bucket->segment->unit * value -
                 search->slack * SKETCH_ERROR * SKETCH_STEP * bucket->spread;
    const Stream *stream =
        stream_at(piece, visit->query, (size_t)(bucket->segment - search->view->segments));
    float *kept = piece->peaks + stream->first + visit->rank;
    if (first) *kept = -INFINITY;
    if (peak > *kept && peak <= FLT_MAX) *kept = peak;
}

static void scan_bucket(const Piece *piece, const Visit *visits, size_t visit_count,
                        Lookahead *lookahead, size_t slab) {
    const Search *search = piece->search;
    const View *view = search->view;
    Shortlist *lists = piece->lists;
    Sketches bucket = sketches_at(view, visits->slot);
    float error_per_step = search->slack * ROUNDING_ERROR * bucket.length,
          inverse_unit = 1 / bucket.segment->unit;
    ScanQuery queries[QUERY_TILE];
    float base_errors[QUERY_TILE];
    bool first_slab = true;
    for (size_t start = 0; start < bucket.count; start += slab) {
        size_t items = least(slab, bucket.count - start);
        const uint8_t *blocks = bucket.blocks + sketch_bytes(view, start);
        const uint8_t *later[SLAB], *ahead[SLAB];
        size_t block_count = blocks_for(items), fetched = 0;
        for (size_t b = 0; b < block_count; b++) later[b] = look_ahead(lookahead);
        uint64_t live[SLAB * BLOCK / 64] = {0}, any_live = 0;
        for (size_t i = 0; i < items; i += 64)
            any_live |= live[i / 64] =
                live_word(bucket.segment, bucket.first_row + start + i, items - i);
        if (!any_live) continue;
        for (size_t first = 0; first < visit_count; first += QUERY_TILE) {
            size_t tile = least(QUERY_TILE, visit_count - first);
            for (size_t q = 0; q < tile; q++) {
                const Shortlist *list = lists + visits[first + q].query;
                float base = visits[first + q].base;
                /* Float rounding counts too: it can swallow a segment of much shorter vectors. */
                base_errors[q] = error_per_step * list->step + 4 * FLT_EPSILON * fabsf(base);
                float cut = (list->bar - base - base_errors[q]) * list->inverse_step * inverse_unit;
                queries[q].levels = list->levels;
                queries[q].span = list->span;
                queries[q].shift = list->shift;
                queries[q].cut = cut == cut ? cut : -INFINITY; /* a zero query gives NaN */
            }
            /* The tiles share the prefetching, so that memory works all the while that they
             * compute. */
            for (size_t b = 0, owed = first * block_count % visit_count;
                 visit_count > QUERY_TILE && b < block_count; b++) {
                bool fetches = (owed += tile) >= visit_count;
                ahead[b] = fetches ? later[fetched++] : blocks;
                owed -= fetches ? visit_count : 0;
            }
            unsigned passed = view->kernel->scan(blocks, block_count, view->width, queries, tile,
                                                 visit_count > QUERY_TILE ? ahead : later);
            for (; passed; passed &= passed - 1) {
                size_t q = (size_t)__builtin_ctz(passed);
                shortlist_collect(lists + visits[first + q].query, queries + q, blocks,
                                  visits + first + q, base_errors[q], bucket.first_row + start,
                                  items, live);
            }
            for (size_t q = 0; piece->peaks && q < tile; q++)
                note_peak(piece, &bucket, visits + first + q, queries + q, live, items, first_slab);
        }
        first_slab = false;
    }
}

Advised advise_visits(const View *view, const Visit *visit, const Visit *end, size_t bytes) {
    for (; visit < end && bytes < AHEAD_BYTES; visit = end_of_run(visit, end)) {
        Sketches bucket = sketches_at(view, visit->slot);
        advise(bucket.blocks, sketch_bytes(view, bucket.count));
        bytes += sketch_bytes(view, bucket.count);
    }
    return (Advised){visit, bytes};
}

void scan_visits(Piece *piece, const Visit *visit, size_t count) {
    const View *view = piece->search->view;
    const Visit *end = visit + count;
    Advised advised = {visit, 0};
    size_t work = 0;
    size_t slab = BLOCK * least(SLAB, (SLAB_BYTES / block_bytes(view->width) + 2) / 2 * 2);
    Lookahead lookahead = {
        .view = view, .next = visit, .end = end, .bytes = block_bytes(view->width)};
    for (size_t bytes = 0; count && bytes < PREFETCH_BYTES; bytes += lookahead.bytes)
        look_ahead(&lookahead);
    while (visit < end) {
        if (piece->cold) advised = advise_visits(view, advised.next, end, advised.bytes);
        const Visit *next = end_of_run(visit, end);
        scan_bucket(piece, visit, (size_t)(next - visit), &lookahead, slab);
        size_t bytes = sketch_bytes(view, sketches_at(view, visit->slot).count);
        advised.bytes -= least(bytes, advised.bytes);
        work += bytes * (size_t)(next - visit);
        visit = next;
        if (work < 1 << 22) continue;
        if (job_stopped(piece->job)) return;
        work = 0;
    }
}
