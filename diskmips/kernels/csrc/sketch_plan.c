/* Plans one round of a piece: routes the queries whose streams run short, and sorts the visits. */
#include "piece.h"

/* How much further than its budget a stream is listed. A scout starts lower than a lone query. */
enum { SCOUT_AHEAD = 6, LONE_AHEAD = 2, SPARE_STEPS = 4 };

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
            if (segment == view->segments) list->origin = centre;
            queries[q] = (RouteQuery){list->for_sketches.levels, list->sum, list->for_sketches.step,
                                      (float)(centre - list->origin),
                                      estimates + q * view->slot_count + segment->first_slot};
        }
        view->kernel->route(segment->centroids, view->slot_steps + segment->first_slot,
                            view->slot_biases + segment->first_slot,
                            blocks_for(segment->bucket_count), view->width, queries, count);
    }
}

static bool runs_short(const Piece *piece, size_t query, size_t group) {
    size_t at = query * piece->search->budget_count + group;
    return piece->streams[at].listed_items < piece->budgets[at] &&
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
    if (!judged)
        wanted += wanted / 4;
    else
        wanted *= judges_alone(piece) || stream->listed ? LONE_AHEAD : SCOUT_AHEAD;
    wanted += SPARE_STEPS;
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

static Visit *take_steps(const Piece *piece, size_t query, size_t group, Visit *visit) {
    const View *view = piece->search->view;
    const uint32_t *items = view->slot_items;
    Stream *stream = stream_at(piece, query, group);
    const Step *steps = piece->steps + stream->first;
    int64_t probed = stream->probed, budget = piece->budgets[stream - piece->streams];
    uint32_t rank = stream->taken;
    for (; probed < budget && rank < stream->listed; probed += items[steps[rank++].slot]) {
        Step step = steps[rank];
        bool rough = view->has_outlines && probed >= piece->search->head &&
                     view->segments[view->slot_segments[step.slot / BLOCK]].guests;
        *visit++ = (Visit){step.slot, rank, step.base, (uint16_t)query, !rank && !group, rough};
    }
    stream->probed = probed;
    stream->taken = rank;
    return visit;
}

/* First every query's best bucket, to set a high bar, then the other scans of sketches, and last
   those of outlines. Each part is in file order. */
INLINE size_t sort_key(const Visit *visit, size_t slots) {
    return visit->slot + (size_t)(!visit->first + visit->rough) * slots;
}

static const Visit *sort_visits(Piece *piece, const Visit *visits, size_t count) {
    const View *view = piece->search->view;
    size_t slots = view->slot_count, keys = (2 + view->has_outlines) * slots;
    const Visit *end = visits + count;
    Visit *sorted = reserve(piece->job, piece->scratch, SORTED, count * sizeof(Visit));
    uint32_t *starts = reserve(piece->job, piece->scratch, STARTS, (keys + 1) * sizeof(uint32_t));
    if (piece->job->status) return NULL;
    memset(starts, 0, (keys + 1) * sizeof(uint32_t));
    for (const Visit *visit = visits; visit < end; visit++) starts[sort_key(visit, slots) + 1]++;
    for (size_t i = 0; i < keys; i++) starts[i + 1] += starts[i];
    for (const Visit *visit = visits; visit < end; visit++)
        sorted[starts[sort_key(visit, slots)]++] = *visit;
    return sorted;
}

const Visit *plan_round(Piece *piece, size_t *count) {
    if (!relist_pending(piece)) return NULL;
    size_t groups = piece->search->budget_count, most = 0;
    for (size_t i = 0; i < piece->count * groups; i++)
        most += piece->streams[i].listed - piece->streams[i].taken;
    Visit *visits = reserve(piece->job, piece->scratch, VISITS, most * sizeof(Visit)),
          *end = visits;
    if (!visits) return NULL;
    for (size_t i = 0; i < piece->pending_count; i++)
        for (size_t group = 0; group < groups; group++)
            end = take_steps(piece, piece->pending[i], group, end);
    *count = (size_t)(end - visits);
    /* The pool decides, so that a query meets its buckets in one order on any number of threads. */
    return piece->pool->count < QUERY_TILE ? visits : sort_visits(piece, visits, *count);
}
