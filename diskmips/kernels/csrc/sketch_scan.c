/* Scans a round's shared visits bucket by bucket, so that one load of a block serves every query
   that wants it. */
#include "advice.h"
#include "visit.h"

enum { SLAB_BYTES = 20 << 10, AHEAD_BYTES = 64 << 20 };
enum { SLAB_WORDS = SLAB * BLOCK / 64 };

static const Visit *end_of_run(const Visit *first, const Visit *end) {
    const Visit *visit = first;
    while (visit < end && visit->slot == first->slot) visit++;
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
    const Contents *bucket = ahead->view->contents + ahead->next->slot;
    bool rough = ahead->next->rough;
    ahead->block = rough ? bucket->start : bucket->sketches;
    ahead->bytes = scanned_block_bytes(ahead->view->width, rough);
    ahead->left = blocks_for(bucket->entries);
    ahead->next = end_of_run(ahead->next, ahead->end);
    if (ahead->next < ahead->end) __builtin_prefetch(ahead->view->contents + ahead->next->slot);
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
    const Segment *segment;
    const uint8_t *blocks;
    size_t start, items;
    uint64_t live[SLAB_WORDS];
} Slab;

INLINE uint64_t lowest_bits(size_t count) {
    return count < 64 ? ((uint64_t)1 << count) - 1 : UINT64_MAX;
}

/* False if nothing in it qualifies. */
INLINE bool mark_live(const Piece *piece, Slab *slab) {
    uint64_t any = 0;
    for (size_t word = 0; word < SLAB_WORDS; word++) {
        size_t left = slab->items - least(64 * word, slab->items);
        any |= slab->live[word] =
            slab->segment->live && left
                ? live_entries(piece, slab->bucket, slab->start + 64 * word, least(left, 64))
                : lowest_bits(left);
    }
    return any;
}

/* Entries that need a closer look wait beside their query's list, until they are many. */
static void set_aside(const Piece *piece, const Slab *slab, const Visit *visit,
                      const ScanQuery *scanned, Scale scale) {
    Shortlist *list = piece->lists + visit->query;
    Passed *waiting = piece->waiting + visit->query * piece->waiting_room;
    Passed first;
    first_entry(&first, piece, visit, slab->bucket, scale);
    const size_t width = piece->search->view->width;
    size_t count = list->waiting;
    for (size_t word = 0; 64 * word < slab->items; word++)
        for (uint64_t bits = scanned->passed[word] & slab->live[word]; bits; bits &= bits - 1) {
            size_t item = 64 * word + (size_t)__builtin_ctzll(bits);
            waiting[count++] = entry_at(first, slab->start + item,
                                        scale.base + scale.step * scanned->values[item], width);
            if (count < piece->waiting_room) continue;
            read_passed(piece, list, waiting, count);
            count = 0;
        }
    list->waiting = (uint16_t)count;
}

static void take_passed(const Piece *piece, const Slab *slab, const Visit *visit,
                        ScanQuery *scanned, Scale scale, bool passed) {
    const Search *search = piece->search;
    const Contents *bucket = slab->bucket;
    Shortlist *list = piece->lists + visit->query;
    Margins margins = margins_of(search, list, visit->rough);
    /* An item that may be listed already has to wait too, since only read_passed can tell. */
    bool waits = visit->rough || (search->view->has_guests && is_outlined(bucket));
    if (passed && waits)
        set_aside(piece, slab, visit, scanned, scale);
    else if (passed)
        shortlist_collect(list, scanned, slab->blocks, visit, base_error_of(margins, visit, bucket),
                          bucket->first_row + slab->start, slab->items, slab->live);
    if (!piece->peaks) return;
    uint64_t counted[SLAB_WORDS];
    for (size_t word = 0; word < SLAB_WORDS; word++)
        counted[word] = slab->live[word] & ~(passed && waits ? scanned->passed[word] : 0);
    float value = search->view->kernel->highest_of(scanned->values, counted, slab->items);
    raise_peak(piece, visit, bucket,
               scale.base + scale.step * value - doubt_of(margins, visit, bucket));
}

/* The least value of a scan that reaches the bar. An outline is held to it again before its sketch
   is read, so its scan leaves room for rounding. */
INLINE float cut_for(const Shortlist *list, const Slab *slab, Margins margins, Scale scale) {
    float bar = margins.rough ? list->highest_bar -
                                    8 * FLT_EPSILON * (fabsf(list->highest_bar) + fabsf(scale.base))
                              : list->bar;
    float cut = (bar - scale.base) * margins.rounded.inverse_step * slab->segment->inverse_unit;
    return cut == cut ? cut : -INFINITY; /* a zero query gives NaN */
}

INLINE void scan_slab(const Piece *piece, const Slab *slab, const Visit *visits, size_t visit_count,
                      const Visit *end, const uint8_t *const *later, const bool outlines) {
    const View *view = piece->search->view;
    size_t block_count = blocks_for(slab->items), fetched = 0, owed = 0;
    ScanQuery queries[QUERY_TILE];
    Scale scales[QUERY_TILE];
    const uint8_t *ahead[SLAB];
    for (const Visit *first = visits; first < visits + visit_count; first += QUERY_TILE) {
        size_t tile = least(QUERY_TILE, (size_t)(visits + visit_count - first));
        for (size_t q = 0; q < tile; q++) {
            const Shortlist *list = piece->lists + first[q].query;
            Margins margins = margins_of(piece->search, list, outlines);
            const Visit *next = first + least(tile + q, (size_t)(end - first) - 1);
            /* Should anything pass, all this is needed. */
            fetch_lines(piece->lists + next->query, 2 * LINE - 1);
            __builtin_prefetch(list->candidates + list->count + 1);
            queries[q].rounded = (Levels){margins.rounded.levels, list->span};
            if (outlines)
                queries[q].next_tables =
                    piece->levels + next->query * piece->level_bytes + in_lines(view->width);
            scales[q] = scale_of(margins, first + q, slab->bucket, view);
            queries[q].terms = scales[q].terms;
            queries[q].cut = cut_for(list, slab, margins, scales[q]);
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
            take_passed(piece, slab, first + q, queries + q, scales[q], passed >> q & 1);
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

static void scan_bucket(const Piece *piece, const Visit *visits, size_t visit_count,
                        Lookahead *lookahead) {
    const View *view = piece->search->view;
    const Contents *bucket = view->contents + visits->slot;
    bool rough = visits->rough;
    size_t bytes = scanned_block_bytes(view->width, rough);
    size_t step = BLOCK * least(SLAB, (SLAB_BYTES / (uint32_t)bytes + 2) / 2 * 2);
    uint8_t *interleaved = NULL;
    if (!rough && is_outlined(bucket) &&
        !(interleaved =
              reserve(piece->job, piece->scratch, INTERLEAVED, step / BLOCK * bytes + 4 * LINE)))
        return;
    Slab slab;
    slab.bucket = bucket, slab.segment = view->segments + bucket->segment;
    for (slab.start = 0; slab.start < bucket->entries; slab.start += step) {
        slab.items = least(step, bucket->entries - slab.start);
        slab.blocks = (rough ? bucket->start : bucket->sketches) + slab.start / BLOCK * bytes;
        const uint8_t *later[SLAB];
        for (size_t b = 0; b < blocks_for(slab.items); b++) later[b] = look_ahead(lookahead);
        if (!mark_live(piece, &slab)) continue;
        if (interleaved) interleave_slab(view, &slab, interleaved, later, visit_count);
        if (rough)
            scan_slab(piece, &slab, visits, visit_count, lookahead->end, later, true);
        else
            scan_slab(piece, &slab, visits, visit_count, lookahead->end, later, false);
    }
}

void advise_more(const View *view, Advice *advice) {
    for (; advice->next < advice->end && advice->bytes < AHEAD_BYTES;
         advice->next = end_of_run(advice->next, advice->end)) {
        const Contents *bucket = view->contents + advice->next->slot;
        size_t bytes = scanned_bytes(bucket, view->width, advice->next->rough);
        advise(scanned_start(bucket, advice->next->rough), bytes);
        advice->bytes += bytes;
    }
}

void scan_visits(Piece *piece, const Visit *visit, size_t count) {
    const View *view = piece->search->view;
    const Visit *end = visit + count;
    Advice advice = {visit, end, 0};
    Lookahead lookahead = {.view = view, .next = visit, .end = end};
    const bool waits = view->has_guests || (view->has_outlines && piece->search->shares_outlines);
    if (waits && !(piece->waiting = reserve(piece->job, piece->scratch, WAITING,
                                            piece->count * piece->waiting_room * sizeof(Passed))))
        return;
    /* A slab is interleaved all at once, so all of the next one has to be on its way. */
    size_t distance = FETCHED_BYTES + (view->has_outlines && !visit->rough ? SLAB_BYTES : 0);
    for (size_t bytes = 0; bytes < distance; bytes += lookahead.bytes + 1) look_ahead(&lookahead);
    for (size_t work = 0; visit < end;) {
        if (piece->cold) advise_more(view, &advice);
        const Visit *next = end_of_run(visit, end);
        scan_bucket(piece, visit, (size_t)(next - visit), &lookahead);
        if (piece->cold) count_as_read(view, &advice, visit);
        work += view->contents[visit->slot].entries * view->width * (size_t)(next - visit);
        visit = next;
        if (work < 1 << 24) continue;
        if (job_stopped(piece->job)) return;
        work = 0;
    }
    for (size_t i = 0; waits && i < piece->pending_count; i++) {
        Shortlist *list = piece->lists + piece->pending[i];
        read_passed(piece, list, piece->waiting + piece->pending[i] * piece->waiting_room,
                    list->waiting);
        list->waiting = 0;
    }
}
