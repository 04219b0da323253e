/* Plans one round of a piece: routes the queries whose streams run short, and sorts the visits. */
#include "piece.h"

/* How much further than its budget a stream is listed. A scout starts lower than a lone query. */
enum { SCOUT_AHEAD = 6, LONE_AHEAD = 2, SPARE_STEPS = 4 };
/* A shared scan pays once a bucket is visited by so many queries. */
static const double FEWEST_SHARERS = 1.5;

static double centre_score(const View *view, const Segment *segment, const Top *top) {
    double score = view->kernel->dot(top->query, segment->centre, FLOATS_32, view->dim);
    return top->norm ? score / top->norm * (view->scale / segment->scale) : 0;
}

static void estimate_buckets(const Piece *piece, const uint16_t *chosen, size_t count,
                             float *estimates) {
    const View *view = piece->search->view;
    for (const Segment *segment = view->segments; segment < view->segments + view->segment_count;
         segment++) {
        RouteQuery queries[QUERY_TILE];
        for (size_t q = 0; q < count; q++) {
            Shortlist *list = piece->lists + chosen[q];
            double centre = centre_score(view, segment, &list->top);
            /* Scores count from the first centre, so that far from the origin floats still resolve
             * them. */
            if (segment == view->segments) list->rough_origin = (float)(list->origin = centre);
            queries[q] = (RouteQuery){list->for_sketches.levels, list->sum, list->for_sketches.step,
                                      (float)(centre - list->origin),
                                      estimates + q * view->slot_count + segment->first_slot};
        }
        view->kernel->route(segment->centroids, view->slot_steps + segment->first_slot,
                            view->slot_biases + segment->first_slot,
                            blocks_for(segment->bucket_count), view->width, queries, count);
    }
}

INLINE size_t fewest_buckets(const Piece *piece) {
    return judges_alone(piece) ? FEWEST_BUCKETS : 1;
}

static bool runs_short(const Piece *piece, size_t query, size_t group) {
    size_t at = query * piece->search->budget_count + group;
    return (piece->streams[at].listed_items < piece->budgets[at] ||
            piece->streams[at].listed < fewest_buckets(piece)) &&
           piece->streams[at].listed < group_of(piece->search, group).live_buckets;
}

/* The longer list goes behind all the others, since its old place is too small. */
static bool relist(Piece *piece, size_t query, size_t group, const float *estimates,
                   void *working) {
    const Search *search = piece->search;
    Stream *stream = stream_at(piece, query, group);
    Group buckets = group_of(search, group);
    int64_t budget = piece->budgets[stream - piece->streams];
    size_t room = piece->step_count + buckets.slots + BLOCK;
    piece->steps = reserve(piece->job, piece->scratch, STEPS, room * sizeof(Step));
    if (judges_alone(piece))
        piece->peaks = reserve(piece->job, piece->scratch, PEAKS, room * sizeof(float));
    if (piece->job->status) return false;
    _Atomic float *usual = &search->view->segments[group].usual_bucket;
    float size = atomic_load_explicit(usual, memory_order_relaxed);
    size_t wanted = size ? (size_t)fmin((double)budget / size, (double)buckets.slots)
                         : typical_visits(buckets, budget);
    bool judged = search->recall && !piece->pool->settled;
    /* One query by itself keeps its estimates, so a longer list costs it little. */
    if (!judged || piece->count == 1)
        wanted += wanted / 4;
    else
        wanted *= judges_alone(piece) || stream->listed ? LONE_AHEAD : SCOUT_AHEAD;
    wanted = (wanted > fewest_buckets(piece) ? wanted : fewest_buckets(piece)) + SPARE_STEPS;
    list_buckets(search->view, buckets, estimates, budget, wanted, judged, working, stream,
                 piece->steps + piece->step_count);
    if (piece->peaks)
        memcpy(piece->peaks + piece->step_count, piece->peaks + stream->first,
               stream->taken * sizeof(float));
    /* Sound centroids give every bucket an estimate, and without them the search would never end.
     */
    if (runs_short(piece, query, group)) return job_fail(piece->job, BAD_CENTROID, group);
    /* Seldom, since the threads share it. */
    if (query % 32 == 0 && stream->listed) {
        float own = (float)stream->listed_items / (float)stream->listed;
        atomic_store_explicit(usual, size ? 0.75f * size + 0.25f * own : own, memory_order_relaxed);
    }
    stream->first = piece->step_count;
    piece->step_count += stream->listed;
    return true;
}

static bool relist_tile(Piece *piece, const uint16_t *chosen, size_t count) {
    size_t slots = piece->search->view->slot_count;
    float *estimates =
        reserve(piece->job, piece->scratch, ESTIMATES, QUERY_TILE * slots * sizeof(float));
    void *working =
        reserve(piece->job, piece->scratch, LISTING, LISTING_WORDS * slots * sizeof(float));
    if (piece->job->status) return false;
    /* A lone query's estimates are still there from its first round. */
    if (piece->count > 1 || !piece->routed) estimate_buckets(piece, chosen, count, estimates);
    piece->routed = true;
    for (size_t q = 0; q < count; q++)
        for (size_t group = 0; group < piece->search->budget_count; group++)
            if (runs_short(piece, chosen[q], group) &&
                !relist(piece, chosen[q], group, estimates + q * slots, working))
                return false;
    return true;
}

static bool relist_pending(Piece *piece) {
    uint16_t chosen[QUERY_TILE];
    size_t count = 0;
    for (size_t i = 0; i < piece->pending_count; i++) {
        bool wanting = false;
        for (size_t group = 0; group < piece->search->budget_count && !wanting; group++)
            wanting = runs_short(piece, piece->pending[i], group);
        if (wanting) chosen[count++] = piece->pending[i];
        if (i % 64 == 63 && job_stopped(piece->job)) return false;
        if (count < QUERY_TILE) continue;
        if (!relist_tile(piece, chosen, count)) return false;
        count = 0;
    }
    return !count || relist_tile(piece, chosen, count);
}

/* How far a stream is swept. It goes by the pool, which does not depend on the threads. */
static int64_t swept_items(const Piece *piece, const Stream *stream, size_t group) {
    const Pool *pool = piece->pool;
    size_t peers = !pool->shares_evidence ? pool->count
                   : pool->settled        ? pool->count - pool->scouts
                                          : pool->scouts;
    double items = (double)group_of(piece->search, group).live_items;
    double wanted =
        fmin((double)piece->budgets[stream - piece->streams], items) - (double)stream->probed;
    return (double)peers * wanted < FEWEST_SHARERS * items ? INT64_MAX : piece->search->head;
}

/* Takes the stream's steps up to its budget, or only those to be swept. */
static Visit *take_steps(const Piece *piece, size_t query, size_t group, bool swept, Visit *visit) {
    Stream *stream = stream_at(piece, query, group);
    const int64_t most = swept ? swept_items(piece, stream, group) : INT64_MAX;
    const bool outlines =
        piece->search->view->has_outlines && (swept || piece->search->shares_outlines);
    const View *view = piece->search->view;
    const uint32_t *items = view->slot_items;
    const Step *steps = piece->steps + stream->first;
    const bool mixed = view->has_plain && view->has_outlines;
    const int64_t budget = piece->budgets[stream - piece->streams];
    const size_t fewest = fewest_buckets(piece);
    int64_t probed = stream->probed;
    uint32_t rank = stream->taken, listed = stream->listed;
    for (; (probed < budget || rank < fewest) && probed < most && rank < listed;
         probed += items[steps[rank++].slot]) {
        Step step = steps[rank];
        bool rough = outlines && (!mixed || is_outlined(view->contents + step.slot));
        if (swept) __builtin_prefetch(view->contents + step.slot);
        *visit++ = (Visit){step.slot, rank, step.base, (uint16_t)query, rough};
    }
    for (size_t i = stream->taken; piece->peaks && i < rank; i++)
        piece->peaks[stream->first + i] = -INFINITY;
    stream->probed = probed;
    stream->taken = rank;
    return visit;
}

static const Visit *sort_visits(Piece *piece, const Visit *visits, size_t count) {
    size_t keys = piece->search->view->slot_count;
    const Visit *end = visits + count;
    Visit *sorted = reserve(piece->job, piece->scratch, SORTED, count * sizeof(Visit));
    uint32_t *starts = reserve(piece->job, piece->scratch, STARTS, (keys + 1) * sizeof(uint32_t));
    if (piece->job->status) return NULL;
    memset(starts, 0, (keys + 1) * sizeof(uint32_t));
    for (const Visit *visit = visits; visit < end; visit++) starts[visit->slot + 1]++;
    for (size_t i = 0; i < keys; i++) starts[i + 1] += starts[i];
    for (const Visit *visit = visits; visit < end; visit++) sorted[starts[visit->slot]++] = *visit;
    return sorted;
}

static Visit *take_pending(const Piece *piece, bool swept, Visit *visit) {
    for (size_t i = 0; i < piece->pending_count; i++)
        for (size_t group = 0; group < piece->search->budget_count; group++)
            visit = take_steps(piece, piece->pending[i], group, swept, visit);
    return visit;
}

Round plan_round(Piece *piece) {
    const Search *search = piece->search;
    if (!relist_pending(piece)) return (Round){0};
    size_t most = 0;
    for (size_t i = 0; i < piece->count * search->budget_count; i++)
        most += piece->streams[i].listed - piece->streams[i].taken;
    Visit *swept = reserve(piece->job, piece->scratch, VISITS, most * sizeof(Visit));
    if (!swept) return (Round){0};
    Visit *shared = take_pending(piece, true, swept);
    size_t count = (size_t)(take_pending(piece, false, shared) - shared);
    const Visit *sorted = count ? sort_visits(piece, shared, count) : NULL;
    return (Round){swept, sorted, (size_t)(shared - swept), sorted ? count : 0};
}
