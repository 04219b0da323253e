/* Scans buckets for one query. It scores all their entries first, and only then looks at the best.
   So the bar is nearly final before anything is listed, and few sketches are read beside outlines.
   Threads share out the scoring, which leaves the answer as it is. */
#include "sorting.h"
#include "visit.h"

/* The scores of one stretch stay in the second-level cache, and the disk is asked for several. */
enum { STRETCH_BLOCKS = 4096, STRETCH_BYTES = 16 << 20, LISTED_AT_ONCE = 8 };
/* Starting a thread costs about as much as scanning a megabyte. */
enum { PART_BYTES = 128 << 10, BYTES_A_THREAD = 3 << 19 };

typedef struct {
    Passed first;
    uint32_t start, end; /* among the scores */
    float doubt;
} Member;

/* Visits of one kind that are scored together. */
typedef struct {
    Piece *piece;
    const View *view;
    Shortlist *list;
    Margins margins;
    Sweep sweep;
    Member *members;
    SweptBlock *blocks;
    float *uppers;
    size_t member_count, block_count, part_blocks;
} Stretch;

/* A narrow filter leaves many blocks with nothing to score. One that is at hand stands in. */
static void apply_filter(const Stretch *stretch, const Member *member) {
    const Contents *bucket = stretch->view->contents + member->first.visit->slot;
    SweptBlock *block = stretch->blocks + member->start / BLOCK;
    if (!stretch->view->segments[bucket->segment].live) return;
    for (size_t at = 0; at < bucket->entries; at += BLOCK, block++) {
        block->wanted =
            (uint32_t)live_entries(stretch->piece, bucket, at, least(BLOCK, bucket->entries - at));
        block->start = block->wanted ? block->start : stretch->blocks->start;
    }
}

/* Lists the blocks of the visits that are of the stretch's kind, until it is full. Returns the next
   visit. */
static const Visit *list_blocks(Stretch *stretch, const Visit *visit, const Visit *end) {
    Piece *piece = stretch->piece;
    const View *view = stretch->view;
    const Margins margins = stretch->margins;
    const bool outlines = stretch->sweep.outlines;
    const size_t bytes = scanned_block_bytes(view->width, outlines),
                 most = least((size_t)(end - visit), STRETCH_BLOCKS),
                 room = STRETCH_BLOCKS + view->most_blocks + LISTED_AT_ONCE + stretch->sweep.lead;
    Member *members = reserve(piece->job, piece->scratch, MEMBERS, most * sizeof(Member));
    Scale *scales = reserve(piece->job, piece->scratch, SCALES, most * sizeof(Scale));
    SweptBlock *blocks = reserve(piece->job, piece->scratch, BLOCKS, room * sizeof(SweptBlock));
    if (piece->job->status) return end;
    size_t owner = 0, listed = 0;
    for (; visit < end && listed < STRETCH_BLOCKS && listed * bytes < STRETCH_BYTES; visit++) {
        if (visit->rough != outlines) continue;
        const Contents *bucket = view->contents + visit->slot;
        size_t entries = bucket->entries, count = blocks_for(entries);
        Scale scale = scales[owner] = scale_of(margins, visit, bucket, view);
        Member *member = members + owner;
        first_entry(&member->first, piece, visit, bucket, scale);
        member->start = (uint32_t)(listed * BLOCK);
        member->end = (uint32_t)((listed + count) * BLOCK);
        member->doubt = doubt_of(margins, visit, bucket);
        SweptBlock block = {bucket->start, (uint32_t)owner++, 0xFFFF}, *next = blocks + listed;
        /* Listing too many costs less than a loop whose length varies. */
        for (listed += count; next < blocks + listed;)
            for (int i = 0; i < LISTED_AT_ONCE; i++, block.start += bytes) *next++ = block;
        blocks[listed - 1].wanted = 0xFFFFu >> (count * BLOCK - entries);
    }
    stretch->members = members, stretch->member_count = owner, stretch->sweep.scales = scales;
    stretch->blocks = blocks, stretch->block_count = listed;
    for (size_t i = 0; view->has_filter && view->has_guests && i < owner; i++) {
        const Contents *bucket = view->contents + members[i].first.visit->slot;
        fetch_lines(guests_of(bucket), guest_bytes(bucket) + 1);
    }
    for (size_t i = 0; view->has_filter && i < owner; i++) apply_filter(stretch, members + i);
    for (size_t b = 0; listed && b < stretch->sweep.lead; b++)
        blocks[listed + b] = blocks[listed - 1];
    return visit;
}

static void score_blocks(const Stretch *stretch, size_t first, size_t count) {
    const View *view = stretch->view;
    for (size_t b = first; b < first + least(count, stretch->sweep.lead); b++)
        fetch_lines(stretch->blocks[b].start,
                    scanned_block_bytes(view->width, stretch->sweep.outlines));
    view->kernel->sweep(stretch->blocks + first, count, view->width, &stretch->sweep,
                        stretch->uppers + first * BLOCK);
}

static void score_part(Job *job, Scratch *unused, size_t part) {
    const Stretch *stretch = job->context;
    size_t first = part * stretch->part_blocks;
    score_blocks(stretch, first, least(stretch->part_blocks, stretch->block_count - first));
}

static void score_stretch(Stretch *stretch) {
    Job *job = stretch->piece->job;
    const Search *search = stretch->piece->search;
    if (search->query_count > 1 || !job->crew) {
        score_blocks(stretch, 0, stretch->block_count);
        return;
    }
    stretch->part_blocks =
        PART_BYTES / scanned_block_bytes(search->view->width, stretch->sweep.outlines) + 1;
    job->context = stretch;
    job_run_bare(job, score_part, (stretch->block_count - 1) / stretch->part_blocks + 1,
                 search->threads);
}

/* An entry that is taken leaves the scores, and counts towards its bucket's peak by itself. */
INLINE float take_upper(float *uppers, uint32_t at) {
    float upper = uppers[at];
    uppers[at] = -INFINITY;
    return upper;
}

static void take_outlines(const Stretch *stretch, const uint32_t *found, size_t count) {
    const Stretch own = *stretch;
    const size_t width = own.view->width;
    Passed *passed = reserve(own.piece->job, own.piece->scratch, TAKEN, count * sizeof(Passed));
    if (!passed) return;
    for (size_t i = 0; i < count; i++) {
        const Member *member = own.members + own.blocks[found[i] / BLOCK].owner;
        passed[i] = entry_at(member->first, found[i] - member->start,
                             take_upper(own.uppers, found[i]), width);
    }
    read_passed(own.piece, own.list, passed, count);
}

static void take_sketches(const Stretch *stretch, const uint32_t *found, size_t count) {
    const Stretch own = *stretch;
    const size_t width = own.view->width;
    const bool keeps_peaks = own.piece->peaks;
    for (const uint32_t *at = found; at < found + count; at++) {
        if (own.uppers[*at] < own.list->bar) continue;
        const SweptBlock *block = own.blocks + *at / BLOCK;
        const Member *member = own.members + block->owner;
        const Visit *visit = member->first.visit;
        const Contents *bucket = own.view->contents + visit->slot;
        float upper = take_upper(own.uppers, *at), base_error = member->first.base - visit->base;
        float reach = base_error + own.margins.reach * member->first.unit *
                                       factor_at(block->start, *at % BLOCK, width);
        if (shortlist_offer(own.list, upper, upper - 2 * reach,
                            bucket->first_row + (*at - member->start), bucket->segment,
                            visit->rank) &&
            keeps_peaks)
            raise_peak(own.piece, visit, bucket, upper - member->doubt);
    }
}

static void take_best(const Stretch *stretch) {
    const Piece *piece = stretch->piece;
    const Kernel *kernel = stretch->view->kernel;
    const bool outlines = stretch->sweep.outlines;
    Shortlist *list = stretch->list;
    size_t count = stretch->block_count * BLOCK;
    uint32_t *found = reserve(piece->job, piece->scratch, FOUND, count * sizeof(uint32_t));
    if (!found) return;
    /* Outlines rank the items poorly, so it takes more of them to set a good bar. */
    size_t wanted = list->depth + (outlines ? list->depth : list->depth / 8) +
                    least(list->top.excluded_count, 4 * list->depth);
    for (; list->bar == -INFINITY && !piece->job->status; wanted *= 4) {
        size_t total = find_best(kernel, stretch->uppers, count, wanted, found);
        list->due = list->capacity;
        (outlines ? take_outlines : take_sketches)(stretch, found, total);
        shortlist_prune(list);
        if (total < wanted) return;
    }
    float bar = outlines ? list->highest_bar : list->bar;
    size_t total = kernel->find_at_least(stretch->uppers, count, bar, found);
    (outlines ? take_outlines : take_sketches)(stretch, found, total);
}

static void note_peaks(const Stretch *stretch) {
    for (const Member *member = stretch->members; member < stretch->members + stretch->member_count;
         member++) {
        if (!member->first.watched) continue;
        const Visit *visit = member->first.visit;
        float upper = stretch->view->kernel->highest(stretch->uppers + member->start,
                                                     member->end - member->start);
        raise_peak(stretch->piece, visit, stretch->view->contents + visit->slot,
                   upper - member->doubt);
    }
}

static void sweep_kind(Piece *piece, Advice *advice, const Visit *visit, const Visit *end,
                       bool outlines) {
    Job *job = piece->job;
    const View *view = piece->search->view;
    Shortlist *list = piece->lists + visit->query;
    const Rounded *query = outlines ? &list->for_outlines : &list->for_sketches;
    Stretch stretch = {
        piece, view, list, margins_of(piece->search, list, outlines),
        .sweep = {{query->levels, list->span},
                  .outlines = outlines,
                  .lead =
                      FETCHED_BYTES / (uint32_t)scanned_block_bytes(view->width, outlines) + 1}};
    for (const Visit *first = visit; visit < end && (visit == first || !job_stopped(job));) {
        if (piece->cold) advise_more(view, advice);
        visit = list_blocks(&stretch, visit, end);
        if (job->status || !stretch.block_count) return;
        stretch.uppers =
            reserve(job, piece->scratch, UPPERS, stretch.block_count * BLOCK * sizeof(float));
        if (stretch.uppers) score_stretch(&stretch);
        if (job->status) return;
        take_best(&stretch);
        if (piece->peaks) note_peaks(&stretch);
        for (size_t i = 0; piece->cold && i < stretch.member_count; i++)
            count_as_read(view, advice, stretch.members[i].first.visit);
    }
}

static void hire_for(const Piece *piece, const Visit *visit, const Visit *end) {
    const View *view = piece->search->view;
    size_t bytes = 0;
    for (; visit < end; visit++)
        bytes += scanned_bytes(view->contents + visit->slot, view->width, visit->rough);
    job_hire(piece->job, least(piece->search->threads, bytes / BYTES_A_THREAD));
}

void sweep_visits(Piece *piece, Advice *advice, const Visit *visit, const Visit *end) {
    const Search *search = piece->search;
    if (search->query_count == 1 && search->threads > 1 && !piece->job->crew)
        hire_for(piece, visit, end);
    /* The first segment is the largest, so its kind sets the best bar. */
    bool outlines = search->view->segments->guests;
    sweep_kind(piece, advice, visit, end, outlines);
    if (search->view->has_plain && search->view->has_outlines)
        sweep_kind(piece, advice, visit, end, !outlines);
}
