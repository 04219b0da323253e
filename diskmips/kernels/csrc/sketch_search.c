/* Plans a piece of the batch, then scans bucket by bucket, so that one load of a block serves
   every query that wants it. */
#include <float.h>

#include "advice.h"
#include "plan.h"

enum { LISTS, HEAPS, LOWERS, CANDIDATES, LEVELS, ROTATED, ESTIMATES, PLANNING, EXPECTED, VISITS, SORTED, STARTS };
enum { MOST_QUERIES = 1024, WORKING_BYTES = 24 << 20, SLAB_BYTES = 20 << 10, AHEAD_BYTES = 64 << 20 };
enum { BALANCED_QUERIES = 192, CACHED_BYTES = 8 << 20 };

/* Rounding to whole steps has this standard error, in steps. */
static const float ROUNDING_ERROR = 0.2887f;

static void quantize_query(Shortlist *list, const Search *search, float *rotated, int8_t *levels) {
    const View *view = search->view;
    const Top *top = &list->top;
    memset(rotated + view->width, 0, view->width * sizeof(float));
    memset(rotated + view->dim, 0, (view->width - view->dim) * sizeof(float));
    view->kernel->recentre(top->query, false, view->dim, top->norm ? 1 / top->norm : 0, rotated + view->width, rotated);
    view->kernel->rotate(rotated, view->signs, view->width);
    list->step = view->kernel->quantize(rotated, view->width, 127, levels, &list->sum);
    list->levels = levels;
    list->inverse_step = list->step ? 1 / list->step : 0;
    list->shift = -7.5f * (float)list->sum + search->slack * SKETCH_ERROR * list->inverse_step;
}

static double centre_score(const View *view, const Segment *segment, const Top *top) {
    double score = view->kernel->dot(top->query, segment->centre, false, view->dim);
    return top->norm ? score / top->norm * (view->scale / segment->scale) : 0;
}

static void estimate_buckets(const View *view, Shortlist *lists, size_t count, float *estimates) {
    for (const Segment *segment = view->segments; segment < view->segments + view->segment_count; segment++) {
        RouteQuery queries[QUERY_TILE];
        for (size_t q = 0; q < count; q++) {
            double centre = centre_score(view, segment, &lists[q].top);
            /* Scores count from the first centre, so that far from the origin floats still resolve them. */
            if (segment == view->segments) lists[q].origin = centre;
            queries[q] = (RouteQuery){lists[q].levels, lists[q].sum, lists[q].step, (float)(centre - lists[q].origin),
                                      estimates + q * view->slot_count + segment->first_slot};
        }
        view->kernel->route(segment->centroids, view->slot_steps + segment->first_slot,
                            view->slot_biases + segment->first_slot, blocks_for(segment->bucket_count),
                            view->width, queries, count);
    }
}

/* How many buckets a budget takes if they are of average size. */
static size_t typical_visits(const Search *search, size_t group) {
    const View *view = search->view;
    const Segment *segment = view->segments + group;
    double share = (double)search->budgets[group] / (double)(segment->count + 1);
    return (size_t)fmin(share * (double)segment->bucket_count + 2, (double)view->slot_count);
}

static bool plan_piece(Job *job, Scratch *scratch, Planner *planner, Shortlist *lists, size_t count) {
    const Search *search = job->context;
    size_t slots = search->view->slot_count;
    float *estimates = reserve(job, scratch, ESTIMATES, QUERY_TILE * slots * sizeof(float));
    float *planning = reserve(job, scratch, PLANNING, 4 * slots * sizeof(float));
    size_t *expected = reserve(job, scratch, EXPECTED, search->budget_count * sizeof(size_t));
    if (job->status) return false;
    *planner = (Planner){.maxima = planning, .scores = planning + slots, .weights = planning + 2 * slots,
                         .found = (uint32_t *)(planning + 3 * slots), .expected = expected};
    for (size_t group = 0; group < search->budget_count; group++) expected[group] = typical_visits(search, group);
    for (size_t first = 0; first < count; first += QUERY_TILE) {
        size_t tile = least(QUERY_TILE, count - first);
        planner->visits = reserve(job, scratch, VISITS, (planner->visit_count + tile * slots + 1) * sizeof(Visit));
        if (!planner->visits || (first % 64 == 60 && job_stopped(job))) return false;
        estimate_buckets(search->view, lists + first, tile, estimates);
        for (size_t q = first; q < first + tile; q++) {
            shortlist_start(lists + q);
            plan_query(planner, search, estimates + (q - first) * slots, q, &lists[q].top);
        }
    }
    return true;
}

/* Every query's best bucket, then the other visits; each part in file order. */
static Visit *order_visits(Job *job, Scratch *scratch, const Planner *planner, size_t slots, size_t queries) {
    Visit *visits = planner->visits, *end = visits + planner->visit_count;
    if (queries < QUERY_TILE) {
        for (Visit *visit = visits, *front = visits; visit < end; visit++)
            if (visit->first) {
                Visit best = *visit;
                *visit = *front;
                *front++ = best;
            }
        return visits;
    }
    Visit *sorted = reserve(job, scratch, SORTED, planner->visit_count * sizeof(Visit));
    uint32_t *starts = reserve(job, scratch, STARTS, (2 * slots + 1) * sizeof(uint32_t));
    if (job->status) return NULL;
    memset(starts, 0, (2 * slots + 1) * sizeof(uint32_t));
    for (Visit *visit = visits; visit < end; visit++) starts[visit->slot + (visit->first ? 0 : slots) + 1]++;
    for (size_t i = 0; i < 2 * slots; i++) starts[i + 1] += starts[i];
    for (Visit *visit = visits; visit < end; visit++) sorted[starts[visit->slot + (visit->first ? 0 : slots)]++] = *visit;
    return sorted;
}

typedef struct {
    const Segment *segment;
    const uint8_t *blocks;
    size_t count, first_row;
    float length;
} Sketches;

/* The directory was checked when the view was prepared. */
INLINE Sketches sketches_at(const View *view, size_t slot) {
    const Segment *segment = view->segments + view->slot_segments[slot / BLOCK];
    const Bucket *bucket = segment->directory + (slot - segment->first_slot);
    return (Sketches){segment, segment->values + bucket->offset, bucket->count, bucket->first_row,
                      segment->lengths[slot - segment->first_slot] * segment->unit};
}

INLINE size_t sketch_bytes(const View *view, size_t items) { return blocks_for(items) * block_bytes(view->width); }

static void scan_bucket(const Search *search, Shortlist *lists, const Visit *visits, size_t visit_count,
                        const uint8_t *next_bucket) {
    const View *view = search->view;
    Sketches bucket = sketches_at(view, visits->slot);
    size_t slab = BLOCK * least(SLAB, (SLAB_BYTES / block_bytes(view->width) + 2) / 2 * 2);
    float error_per_step = search->slack * ROUNDING_ERROR * bucket.length, inverse_unit = 1 / bucket.segment->unit;
    ScanQuery queries[QUERY_TILE];
    float base_errors[QUERY_TILE];
    for (size_t start = 0; start < bucket.count; start += slab) {
        size_t items = least(slab, bucket.count - start);
        const uint8_t *blocks = bucket.blocks + sketch_bytes(view, start);
        const uint8_t *ahead = start + slab < bucket.count ? blocks + sketch_bytes(view, slab) : next_bucket;
        for (size_t first = 0; first < visit_count; first += QUERY_TILE) {
            size_t tile = least(QUERY_TILE, visit_count - first);
            for (size_t q = 0; q < tile; q++) {
                const Shortlist *list = lists + visits[first + q].query;
                float base = visits[first + q].base;
                /* Float rounding counts too: it can swallow a segment of much shorter vectors. */
                base_errors[q] = error_per_step * list->step + 4 * FLT_EPSILON * fabsf(base);
                float cut = (list->bar - base - base_errors[q]) * list->inverse_step * inverse_unit;
                queries[q].levels = list->levels;
                queries[q].shift = list->shift;
                queries[q].cut = cut == cut ? cut : -INFINITY; /* a zero query gives NaN */
            }
            unsigned passed = view->kernel->scan(blocks, blocks_for(items), view->width, queries, tile,
                                                 first ? blocks : ahead);
            for (; passed; passed &= passed - 1) {
                size_t q = (size_t)__builtin_ctz(passed);
                shortlist_collect(lists + visits[first + q].query, queries + q, blocks, visits + first + q,
                                  base_errors[q], bucket.first_row + start, items);
            }
        }
    }
}

static const Visit *end_of_run(const Visit *visit, const Visit *end) {
    uint32_t slot = visit->slot;
    while (visit < end && visit->slot == slot) visit++;
    return visit;
}

static void scan_visits(Job *job, Shortlist *lists, const Visit *visit, size_t count, bool cold) {
    const Search *search = job->context;
    const View *view = search->view;
    const Visit *end = visit + count, *advised = visit;
    size_t bytes_advised = 0, bytes_scanned = 0, work = 0;
    while (visit < end) {
        for (; cold && advised < end && bytes_advised < bytes_scanned + AHEAD_BYTES; advised = end_of_run(advised, end)) {
            Sketches bucket = sketches_at(view, advised->slot);
            advise(bucket.blocks, sketch_bytes(view, bucket.count));
            bytes_advised += sketch_bytes(view, bucket.count);
        }
        const Visit *next = end_of_run(visit, end);
        scan_bucket(search, lists, visit, (size_t)(next - visit), sketches_at(view, (next < end ? next : visit)->slot).blocks);
        size_t bytes = sketch_bytes(view, sketches_at(view, visit->slot).count);
        bytes_scanned += bytes;
        work += bytes * (size_t)(next - visit);
        visit = next;
        if (work < 1 << 22) continue;
        if (job_stopped(job)) return;
        work = 0;
    }
}

static void sketch_piece(Job *job, Scratch *scratch, size_t piece) {
    const Search *search = job->context;
    View *view = search->view;
    size_t first = piece * search->piece, count = least(search->piece, search->query_count - first);
    size_t k = search->k, capacity = shortlist_capacity(k);
    Shortlist *lists = reserve(job, scratch, LISTS, count * sizeof(Shortlist));
    Hit *heaps = reserve(job, scratch, HEAPS, count * k * sizeof(Hit));
    float *lowers = reserve(job, scratch, LOWERS, count * k * sizeof(float));
    Candidate *candidates = reserve(job, scratch, CANDIDATES, count * capacity * sizeof(Candidate));
    int8_t *levels = reserve(job, scratch, LEVELS, count * view->width);
    float *rotated = reserve(job, scratch, ROTATED, 2 * view->width * sizeof(float));
    if (job->status) return;
    for (size_t q = 0; q < count; q++) {
        Shortlist *list = lists + q;
        if (!top_start(&list->top, job, first + q, heaps + q * k)) return;
        list->lowers = lowers + q * k;
        list->candidates = candidates + q * capacity;
        list->capacity = (uint32_t)capacity;
        quantize_query(list, search, rotated, levels + q * view->width);
    }
    Watch watch = watch_start(&view->warm_queries);
    Planner planner;
    if (!plan_piece(job, scratch, &planner, lists, count)) return;
    const Visit *visits = order_visits(job, scratch, &planner, view->slot_count, count);
    if (visits) scan_visits(job, lists, visits, planner.visit_count, watch.cold);
    if (!job->status) shortlists_finish(lists, count, watch.cold);
    watch_stop(&watch, count);
}

void search_sketches(Job *job, Search *search) {
    size_t query_bytes = shortlist_capacity(search->k) * sizeof(Candidate) + search->k * (sizeof(Hit) + sizeof(float)) +
                         search->view->width;
    for (size_t group = 0; group < search->budget_count; group++)
        query_bytes += 2 * typical_visits(search, group) * sizeof(Visit);
    size_t items = 0;
    for (size_t index = 0; index < search->view->segment_count; index++) items += search->view->segments[index].count;
    /* Sketches that stay in the cache gain little from a large piece, and small ones let a thread
       that starts late or runs slowly take fewer. */
    bool balance = search->threads > 1 && sketch_bytes(search->view, items) <= CACHED_BYTES;
    size_t most = least(balance ? BALANCED_QUERIES : MOST_QUERIES, WORKING_BYTES / query_bytes);
    search->piece = piece_size(search->query_count, most, search->threads);
    job_run(job, sketch_piece, (search->query_count + search->piece - 1) / search->piece, search->threads);
}
