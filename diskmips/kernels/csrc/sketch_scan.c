/* Scans a round's visits bucket by bucket, so that one load of a block serves every query that
 * wants it. */
#include "advice.h"
#include "queue.h"

enum { SLAB_BYTES = 20 << 10, PREFETCH_BYTES = 8 << 10, AHEAD_BYTES = 64 << 20 };
enum { SLAB_WORDS = SLAB * BLOCK / 64 };

/* Rounding to whole steps has this standard error, in steps. */
static const float ROUNDING_ERROR = 0.2887f;

static const Visit *end_of_run(const Visit *first, const Visit *end) {
    const Visit *visit = first;
    while (visit < end && visit->slot == first->slot && visit->rough == first->rough) visit++;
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
    Contents bucket = contents_at(view, ahead->next->slot);
    bool rough = ahead->next->rough;
    ahead->block = rough ? bucket.outlines : bucket.sketches;
    ahead->bytes = rough ? outline_block_bytes(view->width) : block_bytes(view->width);
    ahead->left = blocks_for(bucket.entries);
    ahead->next = end_of_run(ahead->next, ahead->end);
    if (ahead->end - ahead->next < 2) return;
    size_t slot = ahead->next[1].slot;
    const Segment *segment = view->segments + view->slot_segments[slot / BLOCK];
    __builtin_prefetch(segment->directory + (slot - segment->first_slot));
    __builtin_prefetch(segment->lengths + (slot - segment->first_slot));
    __builtin_prefetch(segment->spreads + (slot - segment->first_slot));
    if (segment->guests) __builtin_prefetch(segment->guests + (slot - segment->first_slot));
}

/* Past the end it stays where it is. */
INLINE const uint8_t *look_ahead(Lookahead *ahead) {
    if (!ahead->left && ahead->next < ahead->end) look_at_next_bucket(ahead);
    const uint8_t *block = ahead->block;
    if (ahead->left && --ahead->left) ahead->block += ahead->bytes;
    return block;
}

/* The entries of a bucket that go through one call of a scan. */
typedef struct {
    const Contents *bucket;
    const uint8_t *blocks;
    size_t start, items;
    uint64_t live[SLAB_WORDS];  /* with every guest, which is checked only if it passes */
    uint64_t known[SLAB_WORDS]; /* those that surely qualify */
} Slab;

INLINE uint64_t lowest_bits(size_t count) {
    return count < 64 ? ((uint64_t)1 << count) - 1 : UINT64_MAX;
}

/* False if nothing in it can qualify. */
INLINE bool mark_live(Slab *slab) {
    const Contents *bucket = slab->bucket;
    uint64_t any = 0;
    for (size_t i = 0; i < slab->items; i += 64) {
        size_t at = slab->start + i,
               own = at < bucket->count ? least(bucket->count - at, slab->items - i) : 0;
        uint64_t live = own ? live_word(bucket->segment, bucket->first_row + at, own) : 0;
        any |= slab->live[i / 64] = live | (lowest_bits(slab->items - i) & ~lowest_bits(own));
        slab->known[i / 64] = bucket->segment->live ? live : slab->live[i / 64];
    }
    return any;
}

/* Like shortlist_collect, for a view in which an item can be met twice. */
static void offer_passed(const Piece *piece, const Slab *slab, const Visit *visit,
                         ScanQuery *scanned, float base_error) {
    const View *view = piece->search->view;
    const Segment *segment = slab->bucket->segment;
    Shortlist *list = piece->lists + visit->query;
    const uint32_t index = (uint32_t)(segment - view->segments);
    const float step = list->for_sketches.step * segment->unit,
                error = piece->search->slack * SKETCH_ERROR * segment->unit;
    for (size_t word = 0; 64 * word < slab->items; word++)
        for (uint64_t bits = scanned->passed[word] & slab->live[word]; bits; bits &= bits - 1) {
            size_t item = 64 * word + (size_t)__builtin_ctzll(bits);
            uint32_t row = row_of_entry(slab->bucket, slab->start + item);
            if (row >= segment->count) {
                job_fail(piece->job, BAD_BUCKET, index);
                return;
            }
            float upper = visit->base + base_error + step * scanned->values[item];
            float reach = base_error + error * factor_at(slab->blocks, item, view->width);
            if (!is_live(segment, row) ||
                (upper >= list->bar &&
                 !shortlist_offer(list, upper - reach, reach, row, index, visit->rank)))
                scanned->values[item] = -INFINITY;
        }
}

static void take_sketches(const Piece *piece, const Slab *slab, const Visit *visit,
                          ScanQuery *scanned, bool passed, float base_error) {
    const Search *search = piece->search;
    const Contents *bucket = slab->bucket;
    Shortlist *list = piece->lists + visit->query;
    bool has_guests = list->places && bucket->segment->guests;
    if (passed && has_guests)
        offer_passed(piece, slab, visit, scanned, base_error);
    else if (passed)
        shortlist_collect(list, scanned, slab->blocks, visit, base_error,
                          bucket->first_row + slab->start, slab->items, slab->live);
    if (!piece->peaks) return;
    float value = scanned->highest;
    if (bucket->segment->live || (passed && (has_guests || list->top.excluded_count))) {
        uint64_t counted[SLAB_WORDS];
        for (size_t word = 0; word < SLAB_WORDS; word++)
            counted[word] =
                slab->known[word] | (passed ? scanned->passed[word] & slab->live[word] : 0);
        value = search->view->kernel->highest_of(scanned->values, counted, slab->items);
    }
    raise_peak(peak_of(piece, visit), visit->base +
                                          list->for_sketches.step * bucket->segment->unit * value -
                                          search->slack * SKETCH_ERROR * usual_factor(bucket));
}

/* An outline counts towards its bucket's peak only if its sketch is not read. */
static void take_outlines(Queue *queue, const Slab *slab, const Visit *visit,
                          const ScanQuery *scanned, bool passed, float base_error) {
    const Piece *piece = queue->piece;
    OutlineScale scale = outline_scale(piece, slab->bucket, visit, base_error);
    uint64_t taken[SLAB_WORDS], failed[SLAB_WORDS];
    for (size_t word = 0; word < SLAB_WORDS; word++) {
        taken[word] = passed ? scanned->passed[word] & slab->live[word] : 0;
        failed[word] = slab->known[word] & ~taken[word];
    }
    if (passed)
        queue_add(queue, slab->bucket, visit, scale, scanned->values, slab->start, slab->items,
                  taken);
    if (!piece->peaks) return;
    float value = piece->search->view->kernel->highest_of(scanned->values, failed, slab->items);
    raise_peak(peak_of(piece, visit), outline_upper(scale, value) - scale.doubt);
}

/* The queue has the last word on an outline, so the scan leaves room for rounding. */
INLINE float lowered(float bar, const Visit *visit) {
    return bar - 8 * FLT_EPSILON * (fabsf(bar) + fabsf(visit->base));
}

INLINE void scan_slab(Queue *queue, const Slab *slab, const Visit *visits, size_t visit_count,
                      const Visit *end, const uint8_t *const *later, const bool outlines) {
    const Piece *piece = queue->piece;
    const View *view = piece->search->view;
    const Segment *segment = slab->bucket->segment;
    float error_per_step = piece->search->slack * ROUNDING_ERROR *
                           (segment->lengths[slab->bucket->bucket] * segment->unit);
    size_t block_count = blocks_for(slab->items), fetched = 0, owed = 0;
    ScanQuery queries[QUERY_TILE];
    float base_errors[QUERY_TILE];
    const uint8_t *ahead[SLAB];
    for (const Visit *first = visits; first < visits + visit_count; first += QUERY_TILE) {
        size_t tile = least(QUERY_TILE, (size_t)(visits + visit_count - first));
        for (size_t q = 0; q < tile; q++) {
            const Shortlist *list = piece->lists + first[q].query;
            const Rounded *query = outlines ? &list->for_outlines : &list->for_sketches;
            /* Float rounding counts too: it can swallow a segment of much shorter vectors. */
            base_errors[q] =
                error_per_step * list->for_sketches.step + 4 * FLT_EPSILON * fabsf(first[q].base);
            queries[q].levels = query->levels;
            const Visit *next = first + least(tile + q, (size_t)(end - first) - 1);
            queries[q].next_levels =
                outlines && piece->count > 1 ? piece->lists[next->query].for_outlines.levels : NULL;
            queries[q].span = list->span;
            queries[q].shift = query->shift;
            queries[q].cut = cut_for(outlines ? lowered(list->highest_bar, first + q) : list->bar,
                                     first + q, base_errors[q], query, segment);
        }
        /* The tiles share the prefetching, so that memory works all the while that they compute. */
        for (size_t b = 0; visit_count > QUERY_TILE && b < block_count; b++) {
            bool fetches = (owed += tile) >= visit_count;
            ahead[b] = fetches ? later[fetched++] : slab->blocks;
            owed -= fetches ? visit_count : 0;
        }
        unsigned passed = (outlines ? view->kernel->scan_outlines : view->kernel->scan)(
            slab->blocks, block_count, view->width, queries, tile,
            visit_count > QUERY_TILE ? ahead : later);
        for (unsigned left = piece->peaks ? (1u << tile) - 1 : passed; left; left &= left - 1) {
            size_t q = (size_t)__builtin_ctz(left);
            if (outlines)
                take_outlines(queue, slab, first + q, queries + q, passed >> q & 1, base_errors[q]);
            else
                take_sketches(piece, slab, first + q, queries + q, passed >> q & 1, base_errors[q]);
        }
    }
}

/* Turns rows of sketches into blocks, which the scan reads many times as fast. That takes about as
   long as two queries' scans, so it takes over that share of the prefetching. */
static void interleave_slab(const View *view, Slab *slab, uint8_t *blocks, const uint8_t **later,
                            size_t visit_count) {
    const uint8_t *ahead[SLAB];
    for (size_t b = 0, owed = 0; b < blocks_for(slab->items); b++) {
        bool fetches = (owed += 2) >= visit_count + 2;
        owed -= fetches ? visit_count + 2 : 0;
        ahead[b] = fetches ? later[b] : blocks, later[b] = fetches ? blocks : later[b];
    }
    view->kernel->interleave(slab->blocks, slab->items, view->width, blocks, ahead);
    slab->blocks = blocks;
}

static void scan_bucket(Queue *queue, const Contents *bucket, const Visit *visits,
                        size_t visit_count, Lookahead *lookahead) {
    const Piece *piece = queue->piece;
    const View *view = piece->search->view;
    bool rough = visits->rough;
    size_t bytes = rough ? outline_block_bytes(view->width) : block_bytes(view->width);
    size_t step = BLOCK * least(SLAB, (SLAB_BYTES / (uint32_t)bytes + 2) / 2 * 2);
    uint8_t *interleaved = NULL;
    if (!rough && bucket->segment->guests &&
        !(interleaved =
              reserve(piece->job, piece->scratch, INTERLEAVED, step / BLOCK * bytes + 4 * LINE)))
        return;
    for (size_t i = 0; piece->peaks && i < visit_count; i++)
        *peak_of(piece, visits + i) = -INFINITY;
    Slab slab = {.bucket = bucket};
    for (; slab.start < bucket->entries; slab.start += step) {
        slab.items = least(step, bucket->entries - slab.start);
        slab.blocks = (rough ? bucket->outlines : bucket->sketches) + slab.start / BLOCK * bytes;
        const uint8_t *later[SLAB];
        for (size_t b = 0; b < blocks_for(slab.items); b++) later[b] = look_ahead(lookahead);
        if (!mark_live(&slab)) continue;
        if (interleaved) interleave_slab(view, &slab, interleaved, later, visit_count);
        if (rough)
            scan_slab(queue, &slab, visits, visit_count, lookahead->end, later, true);
        else
            scan_slab(queue, &slab, visits, visit_count, lookahead->end, later, false);
    }
}

Advised advise_visits(const View *view, const Visit *visit, const Visit *end, size_t bytes) {
    for (; visit < end && bytes < AHEAD_BYTES; visit = end_of_run(visit, end)) {
        Contents bucket = contents_at(view, visit->slot);
        advise(scanned_start(&bucket, visit->rough), scanned_bytes(&bucket, visit->rough));
        bytes += scanned_bytes(&bucket, visit->rough);
    }
    return (Advised){visit, bytes};
}

void scan_visits(Piece *piece, const Visit *visit, size_t count) {
    const View *view = piece->search->view;
    const Visit *end = visit + count;
    Advised advised = {piece->advised ? end : visit, 0};
    Lookahead lookahead = {.view = view, .next = visit, .end = end};
    Queue queue;
    if (!queue_start(&queue, piece)) return;
    /* A slab is interleaved all at once, so all of the next one has to be on its way. */
    size_t distance =
        view->has_outlines && piece->count > 1 ? SLAB_BYTES + PREFETCH_BYTES : PREFETCH_BYTES;
    for (size_t bytes = 0; count && bytes < distance; bytes += lookahead.bytes + 1)
        look_ahead(&lookahead);
    for (size_t work = 0; visit < end;) {
        if (piece->cold) advised = advise_visits(view, advised.next, end, advised.bytes);
        const Visit *next = end_of_run(visit, end);
        Contents bucket = contents_at(view, visit->slot);
        /* The scan of sketches can't be held to a bar again, so the queue has to be empty. */
        if (!visit->rough && queue.first < queue.end) queue_drain(&queue);
        scan_bucket(&queue, &bucket, visit, (size_t)(next - visit), &lookahead);
        size_t bytes = scanned_bytes(&bucket, visit->rough);
        advised.bytes -= least(bytes, advised.bytes);
        work += bytes * (size_t)(next - visit);
        visit = next;
        if (work < 1 << 22) continue;
        if (job_stopped(piece->job)) return;
        work = 0;
    }
    queue_drain(&queue);
}
