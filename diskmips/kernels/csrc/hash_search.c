/* Walks the sorted (range, matching hashes) table of the paper. Most codes are empty, so a range's
   occupied codes are compared with the query's when the order first reaches it, and each cell then
   picks out its own distance. Every probed item is scored exactly.

   A bucket mostly holds one item, and its directory entry, its contents and the vector are three
   cache misses in a row. So buckets and rows each wait in a queue while their bytes are fetched.

   All segments share one budget. Each time that it is spent, the query judges its progress alone.
 */
#include "advice.h"
#include "judge.h"
#include "sorting.h"
#include "top.h"

enum { HEAP, DISTANCES, NEAREST, SEEN, WANTED, POSITIONS, PEAKS, SORTING };
enum { STRETCH = 1024, BUCKET_QUEUE = 64, QUEUE = 256, ROWS_AHEAD = 8, UNRANKED = UINT16_MAX };

typedef struct {
    uint32_t row, segment, bucket; /* the bucket by its place in the walk */
} Queued;

typedef struct {
    const Bucket *bucket;
    uint32_t segment;
    bool required;
} Planned;

typedef struct {
    Job *job;
    const Search *search;
    Scratch *scratch;
    Top top;
    uint16_t *distances, *nearest;
    int64_t probed, budget;
    float *peaks; /* the best score in each bucket that held a qualifying item */
    size_t buckets;
    double peak_scale;
    uint8_t *seen; /* with several tables, an item turns up more than once */
    bool cold, settled;
    size_t planned, queued;
    Planned plan[BUCKET_QUEUE];
    Queued queue[QUEUE];
    /* When locating rows rather than scoring them: */
    uint8_t *wanted;
    int64_t *positions;
    size_t located;
} Walk;

bool view_prepare_hashes(Job *job, View *view) {
    for (size_t index = 0; index < view->segment_count; index++) {
        Segment *segment = view->segments + index;
        const uint64_t *starts = segment->group_starts;
        for (size_t group = 0; group < segment->group_count; group++)
            if (starts[group] > starts[group + 1] || starts[group + 1] > segment->bucket_count)
                return job_fail(job, BAD_DIRECTORY, index);
        segment->first_group = view->group_count;
        segment->first_bucket = view->bucket_count;
        segment->first_item = view->item_count;
        view->group_count += segment->group_count;
        view->bucket_count += segment->bucket_count;
        view->item_count += segment->count;
        view->live_items += count_live(segment, 0, segment->count);
    }
    return true;
}

static void score_queue(Walk *walk) {
    const Segment *segments = walk->search->view->segments;
    size_t lead = walk->cold ? QUEUE : ROWS_AHEAD;
    for (size_t i = 0; i < walk->queued + lead; i++) {
        if (i < walk->queued) {
            const Segment *segment = segments + walk->queue[i].segment;
            fetch_ahead(row_at(segment, walk->queue[i].row), segment->row_bytes, walk->cold);
        }
        if (i < lead) continue;
        Queued item = walk->queue[i - lead];
        float peak = (float)(top_consider(&walk->top, item.segment, item.row) * walk->peak_scale);
        if (peak > walk->peaks[item.bucket]) walk->peaks[item.bucket] = peak;
    }
    walk->queued = 0;
}

INLINE void set_bit(uint8_t *bits, size_t i) { bits[i / 8] |= (uint8_t)(1u << i % 8); }

static bool probe_bucket(Walk *walk, size_t index, const Bucket *bucket, bool required) {
    const Search *search = walk->search;
    const Segment *segment = search->view->segments + index;
    if (!fits_in_file(segment, bucket->offset, bucket->count * sizeof(uint32_t)))
        return job_fail(walk->job, BAD_DIRECTORY, index);
    int64_t before = walk->probed;
    for (size_t i = 0; i < bucket->count; i++) {
        uint32_t row = (uint32_t)load_int(segment->values + bucket->offset + i * sizeof row);
        if (row >= segment->count) return job_fail(walk->job, BAD_BUCKET, index);
        if (walk->seen) {
            if (bit_at(walk->seen, segment->first_item + row)) continue;
            set_bit(walk->seen, segment->first_item + row);
        }
        if (!is_live(segment, row)) continue;
        bool opens = walk->probed++ == before;
        if (walk->wanted) {
            if (!bit_at(walk->wanted, row)) continue;
            const int64_t *rows = search->labels + walk->top.index * search->k;
            walk->positions[bisect(rows, search->k, row)] = required ? 0 : before;
            walk->settled = ++walk->located == search->k;
            continue;
        }
        if (opens) walk->peaks[walk->buckets++] = -INFINITY;
        walk->queue[walk->queued++] = (Queued){row, (uint32_t)index, (uint32_t)walk->buckets - 1};
        if (walk->queued == QUEUE) score_queue(walk);
    }
    return true;
}

/* The witnesses are the best buckets, each by its best item. Most buckets hold only one. */
static Estimate estimate_walk(Walk *walk) {
    const Search *search = walk->search;
    size_t count = walk->buckets, witnesses = search->witnesses, above = 0, late = 0;
    float last = count < witnesses
                     ? -INFINITY
                     : nth_highest(search->view->kernel, walk->peaks, count, witnesses, 0);
    size_t first_tie = SIZE_MAX, ties = 0;
    for (size_t i = 0; i < count; i++) {
        above += walk->peaks[i] > last;
        late += walk->peaks[i] > last && i >= count / 2;
        if (walk->peaks[i] == last && !ties++) first_tie = i;
    }
    /* The order favours long items, and among negative scores the short ones win. */
    walk->top.unsettled = last < 0 && last > -INFINITY;
    if (last < 0 || above + ties < witnesses) return estimate_blind((double)walk->probed);
    if (first_tie >= count / 2) late += witnesses - above;
    Tally tally = {.late = (double)late, .buckets = (double)count, .probed = (double)walk->probed};
    return estimate_alone(search, 0, &tally, walk->peaks, (Marks){last, last, (double)witnesses},
                          tally.probed / (double)search->view->live_items);
}

/* Settles the walk, or raises its budget. */
static void judge_walk(Walk *walk) {
    const Search *search = walk->search;
    score_queue(walk);
    if (search->recall && walk->top.norm && walk->probed < (int64_t)search->view->live_items) {
        Estimate estimate = estimate_walk(walk);
        walk->settled = !raise_budgets(search, &estimate, &walk->budget, false);
    } else {
        size_t excluded = walk->top.excluded_count;
        walk->settled =
            walk->top.count == search->k || (size_t)walk->probed >= search->k + excluded;
        walk->budget = 2 * walk->probed;
    }
    walk->top.unsettled |= !walk->settled && (double)walk->budget > search->limit;
    walk->settled |= walk->top.unsettled;
}

static bool probe_planned(Walk *walk) {
    const Segment *segments = walk->search->view->segments;
    const Planned *end = walk->plan + walk->planned;
    walk->planned = 0;
    if (!walk->wanted) {
        size_t room = walk->buckets + BUCKET_QUEUE + BLOCK;
        if (!(walk->peaks = reserve(walk->job, walk->scratch, PEAKS, room * sizeof(float))))
            return false;
    }
    for (const Planned *next = walk->plan; next < end; next++)
        if (fits_in_file(segments + next->segment, next->bucket->offset, 4))
            fetch_ahead(segments[next->segment].values + next->bucket->offset, 4, walk->cold);
    for (const Planned *next = walk->plan; next < end && !walk->settled; next++) {
        if (!next->required && walk->probed >= walk->budget) judge_walk(walk);
        if (!walk->settled && !probe_bucket(walk, next->segment, next->bucket, next->required))
            return false;
    }
    return true;
}

static bool plan_cell(Walk *walk, Cell cell, bool required) {
    const Search *search = walk->search;
    const View *view = search->view;
    const Segment *segment = view->segments + cell.segment;
    size_t first = segment->group_starts[cell.group],
           count = segment->group_starts[cell.group + 1] - first;
    uint16_t *distances = walk->distances + segment->first_bucket + first;
    uint16_t *nearest = walk->nearest + segment->first_group + cell.group;
    if (*nearest == UNRANKED) {
        size_t table = cell.group / (segment->group_count / view->tables);
        const uint64_t *code =
            search->query_codes + (walk->top.index * view->tables + table) * view->words;
        *nearest = (uint16_t)view->kernel->hamming(segment->codes + first * view->words, count,
                                                   view->words, code, view->nibbles, distances);
    }
    for (size_t start = 0; cell.distance >= *nearest && start < count; start += STRETCH) {
        uint32_t found[STRETCH];
        const Bucket *buckets = segment->directory + first + start;
        size_t hits = view->kernel->find_equal(distances + start, least(STRETCH, count - start),
                                               (uint16_t)cell.distance, found);
        for (size_t i = 0; i < hits; i++) {
            __builtin_prefetch(buckets + found[i]);
            walk->plan[walk->planned++] = (Planned){buckets + found[i], cell.segment, required};
            /* A small budget must not wait for a full queue: that could rank many more ranges. */
            bool may_end = walk->probed + (int64_t)walk->planned > walk->budget;
            if (walk->planned < BUCKET_QUEUE && !may_end) continue;
            if (!probe_planned(walk)) return false;
            if (walk->settled) return true;
        }
        if (start % (64 * STRETCH) == 63 * STRETCH && job_stopped(walk->job)) return false;
    }
    return true;
}

static bool walk_cells(Walk *walk) {
    Scratch *scratch = walk->scratch;
    Job *job = walk->job;
    const Search *search = walk->search;
    const View *view = search->view;
    size_t seen_bytes = view->tables > 1 ? view->item_count / 8 + 1 : 0;
    walk->distances =
        reserve(job, scratch, DISTANCES, (view->bucket_count + 32) * sizeof(uint16_t));
    walk->nearest = reserve(job, scratch, NEAREST, view->group_count * sizeof(uint16_t));
    walk->seen = seen_bytes ? reserve(job, scratch, SEEN, seen_bytes) : NULL;
    if (job->status) return false;
    memset(walk->nearest, 0xff, view->group_count * sizeof(uint16_t));
    if (seen_bytes) memset(walk->seen, 0, seen_bytes);

    for (size_t c = 0; c < view->cell_count && !walk->settled; c++)
        if (!plan_cell(walk, view->cells[c], c < view->required_cells) ||
            (c % 64 == 63 && job_stopped(job)))
            return false;
    return probe_planned(walk);
}

/* Brings any score within +-1, which a float holds. */
static double peak_scale(const View *view, const Top *top) {
    double longest = 0;
    for (const Segment *segment = view->segments; segment < view->segments + view->segment_count;
         segment++)
        longest = fmax(longest, segment->count ? segment->norm_bounds[0] : 0);
    return longest * top->norm > 0 ? 1 / (longest * top->norm) : 1;
}

static void hash_query(Job *job, Scratch *scratch, size_t query) {
    const Search *search = job->context;
    Watch watch = watch_start(search->view->warm_queries, 1);
    Walk walk = {.job = job,
                 .search = search,
                 .scratch = scratch,
                 .cold = watch.cold,
                 .budget = search->budgets[0]};
    Hit *heap = reserve(job, scratch, HEAP, search->k * sizeof(Hit));
    void *working = reserve(job, scratch, SORTING, top_working_bytes(search->k));
    if (job->status || !top_start(&walk.top, job, search, query, heap)) return;
    walk.peak_scale = peak_scale(search->view, &walk.top);
    if (!walk_cells(&walk)) return;
    score_queue(&walk);
    walk.top.reranked = walk.top.probed = (size_t)walk.probed;
    top_emit(&walk.top, working);
    watch_stop(&watch, 1);
}

static void locate_query(Job *job, Scratch *scratch, size_t query) {
    const Search *search = job->context;
    size_t count = search->view->segments->count;
    int64_t *rows = search->labels + query * search->k;
    Walk walk = {.job = job,
                 .search = search,
                 .scratch = scratch,
                 .top.index = query,
                 .budget = INT64_MAX,
                 .wanted = reserve(job, scratch, WANTED, count / 8 + 1),
                 .positions = reserve(job, scratch, POSITIONS, search->k * sizeof(int64_t))};
    if (job->status) return;
    memset(walk.wanted, 0, count / 8 + 1);
    for (size_t i = 0; i < search->k; i++) {
        if ((uint64_t)rows[i] < count) set_bit(walk.wanted, (size_t)rows[i]);
        walk.positions[i] = (int64_t)count;
    }
    if (walk_cells(&walk)) memcpy(rows, walk.positions, search->k * sizeof(int64_t));
}

void search_hashes(Job *job, Search *search) {
    job_run(job, hash_query, search->query_count, search->threads);
}
void locate_in_hash_order(Job *job, Search *search) {
    job_run(job, locate_query, search->query_count, search->threads);
}
