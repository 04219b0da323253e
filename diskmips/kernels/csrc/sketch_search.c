/* Searches the learned buckets in rounds. Each round scans every query's stream up to its budget,
   and what has been found by then decides whether there is another. Shortlists are reranked at the
   end.

   A batch is cut into pools by its size alone. In a pool of enough different queries, a sample of
   scouts goes through the rounds and is judged as one. The others then take the budget that the
   scouts found, in one round. In any other pool, each query is judged alone. Threads share out a
   pool's pieces. */
#include <float.h>
#include <stdlib.h>

#include "advice.h"
#include "piece.h"
#include "rerank.h"
#include "rounding.h"

enum { MOST_QUERIES = 1024, BALANCED_QUERIES = 256, CACHED_BYTES = 8 << 20 };

/* The working memory of a pool. One that is judged gains from being large. */
enum { JUDGED_BYTES = 32 << 20, FIXED_BYTES = 20 << 20 };

static bool start_piece(Piece *piece) {
    Job *job = piece->job;
    const Search *search = piece->search;
    Scratch *scratch = piece->scratch = take_scratch(job);
    if (!scratch) return false;
    size_t count = piece->count, k = search->k, width = search->view->width,
           groups = search->budget_count;
    size_t depth = judges_alone(piece) ? search->witnesses : k,
           capacity = shortlist_capacity(depth);
    Hit *heaps = reserve(job, scratch, HEAPS, count * k * sizeof(Hit));
    Candidate *candidates = reserve(job, scratch, CANDIDATES, count * capacity * sizeof(Candidate));
    size_t level_bytes = piece->level_bytes = rounded_bytes(search->view);
    int8_t *levels = reserve(job, scratch, LEVELS, count * level_bytes);
    piece->levels = levels, piece->waiting_room = waiting_room(depth);
    float *working =
        reserve(job, scratch, WORKING, 2 * width * sizeof(float) + rerank_working_bytes(capacity));
    piece->lists = reserve(job, scratch, LISTS, count * sizeof(Shortlist));
    piece->streams = reserve(job, scratch, STREAMS, count * groups * sizeof(Stream));
    piece->budgets = reserve(job, scratch, BUDGETS, count * groups * sizeof(int64_t));
    piece->pending = reserve(job, scratch, PENDING, count * sizeof(uint16_t));
    piece->tallies = reserve(job, scratch, TALLIES, groups * sizeof(Tally));
    if (job->status) return false;
    memset(piece->streams, 0, count * groups * sizeof(Stream));
    for (size_t q = 0; q < count; q++) {
        Shortlist *list = piece->lists + q;
        if (!top_start(&list->top, job, search, piece->first + q, heaps + q * k)) return false;
        list->candidates = candidates + q * capacity;
        list->working = working;
        list->capacity = (uint32_t)capacity, list->depth = (uint32_t)depth;
        shortlist_start(list);
        round_query(list, working, levels + q * level_bytes);
        memcpy(piece->budgets + q * groups, piece->pool->budgets, groups * sizeof(int64_t));
        if (!piece->pool->shares_evidence || is_scout(piece, q))
            piece->pending[piece->pending_count++] = (uint16_t)q;
    }
    return true;
}

/* In quarters of a bucket: how much of the one at `rank` lies beyond `quarters` / 4 of those taken.
 */
INLINE int32_t part_beyond(int32_t rank, int32_t taken, int quarters) {
    int32_t part = 4 * (rank + 1) - quarters * taken;
    part = part < 0 ? 0 : part;
    return part > 4 ? 4 : part;
}

static bool has_unread_above(const Piece *piece, const Stream *stream, float score) {
    int32_t above = stream->listed && stream->best_unlisted > score;
    for (size_t rank = stream->taken; rank < stream->listed; rank++)
        above += piece->steps[stream->first + rank].base > score;
    return above;
}

/* Adds where the query's best items lay to the tallies. */
static void tally_query(const Piece *piece, size_t query, float last, Tally *tallies) {
    const Shortlist *list = piece->lists + query;
    size_t groups = piece->search->budget_count;
    int32_t *ranks = (int32_t *)list->working;
    for (size_t group = 0; group < groups; group++) {
        const Stream *stream = stream_at(piece, query, group);
        int32_t hits = 0, late = 0, beyond_quarter = 0, taken = (int32_t)stream->taken;
        for (const Candidate *c = list->candidates; c < list->candidates + list->count; c++) {
            ranks[hits] = (int32_t)c->rank;
            hits += (middle_of(c) >= last) & ((groups == 1) | (c->segment == group));
        }
        for (int32_t i = 0; i < hits; i++)
            late += part_beyond(ranks[i], taken, 2),
                beyond_quarter += part_beyond(ranks[i], taken, 1);
        Tally *tally = tallies + group;
        tally->hits += (double)hits;
        tally->late += (double)late / 4;
        tally->late_squares += (double)late * (double)late / 16;
        tally->beyond_quarter += (double)beyond_quarter / 4;
        tally->lacking += has_unread_above(piece, stream, last + 8 * FLT_EPSILON * fabsf(last));
        tally->buckets += stream->taken;
        tally->probed += (double)stream->probed;
    }
}

static double total_budget(const Search *search, const int64_t *budgets) {
    double total = 0;
    for (size_t group = 0; group < search->budget_count; group++)
        total += fmin((double)budgets[group], (double)group_of(search, group).live_items);
    return total;
}

/* Where exclusions leave a query with too few items, it needs no judge to go on. */
static bool double_budgets(const Piece *piece, size_t query) {
    bool unread = false;
    for (size_t group = 0; group < piece->search->budget_count; group++) {
        const Stream *stream = stream_at(piece, query, group);
        piece->budgets[stream - piece->streams] = 2 * stream->probed;
        unread |= stream->taken < group_of(piece->search, group).live_buckets;
    }
    return unread;
}

static bool judge_alone(Piece *piece, size_t query, float last) {
    const Search *search = piece->search;
    size_t groups = search->budget_count, holders = 0;
    Estimate *estimates = reserve(piece->job, piece->scratch, JUDGED, groups * sizeof(Estimate));
    if (!estimates) return false;
    memset(piece->tallies, 0, groups * sizeof(Tally));
    tally_query(piece, query, last, piece->tallies);
    float last_hit =
        search->k < search->witnesses ? shortlist_nth(piece->lists + query, search->k) : last;
    for (size_t group = 0; group < groups; group++) {
        const Stream *stream = stream_at(piece, query, group);
        for (size_t rank = 0; rank < stream->taken; rank++)
            holders += piece->peaks[stream->first + rank] >= last_hit;
    }
    Marks marks = {last, last_hit, (double)least(holders, search->k)};
    for (size_t group = 0; group < groups; group++) {
        const Stream *stream = stream_at(piece, query, group);
        size_t buckets = group_of(search, group).live_buckets;
        double read = buckets ? (double)stream->taken / (double)buckets : 1;
        estimates[group] = estimate_alone(search, group, piece->tallies + group,
                                          piece->peaks + stream->first, marks, read);
    }
    return raise_budgets(search, estimates, piece->budgets + query * groups, false);
}

/* Keeps the queries that go on by their own judgement. */
static void keep_pending(Piece *piece) {
    const Search *search = piece->search;
    size_t kept = 0;
    for (size_t i = 0; i < piece->pending_count; i++) {
        size_t query = piece->pending[i];
        Shortlist *list = piece->lists + query;
        bool goes_on = false;
        if (list->count < list->depth) goes_on = double_budgets(piece, query);
        /* Every item ties for a zero query. */
        else if (judges_alone(piece) && list->top.norm)
            goes_on = judge_alone(piece, query, shortlist_last(list));
        if (goes_on &&
            total_budget(search, piece->budgets + query * search->budget_count) > search->limit)
            list->top.unsettled = true;
        else if (goes_on)
            piece->pending[kept++] = (uint16_t)query;
    }
    piece->pending_count = kept;
}

static void finish_piece(Piece *piece) {
    for (size_t query = 0; query < piece->count; query++)
        for (size_t group = 0; group < piece->search->budget_count; group++)
            piece->lists[query].top.probed += (size_t)stream_at(piece, query, group)->probed;
    rerank_and_emit(piece->lists, piece->count, piece->cold);
    piece->finished = true;
}

static void run_round(Piece *piece) {
    Round round = plan_round(piece);
    if (piece->job->status) return;
    const Visit *first = round.swept, *end = first + round.swept_count;
    Advice advice = {first, end, 0};
    size_t swept = 0;
    for (const Visit *next; first < end; first = next) {
        for (next = first; next < end && next->query == first->query;) next++;
        sweep_visits(piece, &advice, first, next);
        if (piece->job->status || (++swept % 16 == 0 && job_stopped(piece->job))) return;
    }
    if (round.shared_count) scan_visits(piece, round.shared, round.shared_count);
}

/* Runs until the piece has to wait for its pool's judgement, or is finished. */
static void advance_piece(Job *job, Scratch *unused, size_t index) {
    Piece *piece = (Piece *)job->context + index;
    if (piece->finished || (!piece->scratch && !start_piece(piece))) return;
    Watch watch = watch_start(piece->search->view->warm_queries, piece->count);
    piece->cold = watch.cold;
    while (piece->pending_count && !job->status) {
        run_round(piece);
        if (!job->status) keep_pending(piece);
    }
    if (job->status) return;
    if (piece->pool->shares_evidence && !piece->pool->settled) {
        memset(piece->tallies, 0, piece->search->budget_count * sizeof(Tally));
        for (size_t query = 0; query < piece->count; query++)
            if (is_scout(piece, query))
                tally_query(piece, query, shortlist_last(piece->lists + query), piece->tallies);
    } else {
        finish_piece(piece);
    }
    watch_stop(&watch, piece->count);
}

/* Gives the scouts higher budgets, or settles the pool and gives the others theirs. */
static void judge_pool(Piece *first, Piece *end) {
    const Search *search = first->search;
    Pool *pool = first->pool;
    size_t groups = search->budget_count;
    double queries = (double)pool->scouts;
    Estimate *estimates = reserve(first->job, first->scratch, JUDGED, groups * sizeof(Estimate));
    if (!estimates) return;
    for (size_t group = 0; group < groups; group++) {
        Tally sum = {0};
        for (const Piece *piece = first; piece < end; piece++)
            add_tally(&sum, piece->tallies + group);
        Group own = group_of(search, group);
        double read = pool->budgets[group] >= own.live_items
                          ? 1
                          : sum.buckets / (queries * (double)own.live_buckets);
        estimates[group] =
            estimate_pool(search, group, &sum, queries, fmin(pool->different, queries), read);
    }
    int64_t *before = pool->budgets + groups, *reached = before + groups;
    double misses = total_misses(search, estimates);
    memcpy(reached, pool->budgets, groups * sizeof(int64_t));
    bool goes_on = raise_budgets(search, estimates, pool->budgets, true);
    bool given_up = goes_on && total_budget(search, pool->budgets) > search->limit;
    if (!goes_on && pool->misses_before)
        lower_budgets(search, before, pool->misses_before, pool->budgets, misses);
    memcpy(before, reached, groups * sizeof(int64_t));
    pool->misses_before = misses;
    pool->settled = !goes_on || given_up;
    for (Piece *piece = first; piece < end; piece++)
        for (size_t query = 0; query < piece->count; query++) {
            piece->lists[query].top.unsettled |= given_up;
            if (piece->lists[query].top.unsettled || is_scout(piece, query) == pool->settled)
                continue;
            memcpy(piece->budgets + query * groups, pool->budgets, groups * sizeof(int64_t));
            piece->pending[piece->pending_count++] = (uint16_t)query;
        }
}

static void run_wave(Job *job, Piece *pieces, size_t count, size_t threads) {
    job->context = pieces;
    for (bool waiting = true; waiting;) {
        if (pieces->search->query_count == 1)
            advance_piece(job, NULL, 0);
        else
            job_run_bare(job, advance_piece, count, threads);
        waiting = false;
        for (Piece *first = pieces, *end; first < pieces + count && !job->status; first = end) {
            for (end = first; end < pieces + count && end->pool == first->pool;) end++;
            if (first->finished) continue;
            judge_pool(first, end);
            waiting = true;
        }
    }
    for (size_t i = 0; i < count; i++)
        if (pieces[i].scratch) return_scratch(pieces[i].scratch);
}

static size_t pool_size(const Search *search) {
    size_t query_bytes = shortlist_capacity(search->k) * sizeof(Candidate) +
                         search->k * sizeof(Hit) + rounded_bytes(search->view);
    if (search->view->has_guests || search->shares_outlines)
        query_bytes += waiting_room(search->k) * sizeof(Passed);
    for (size_t group = 0; group < search->budget_count; group++)
        query_bytes +=
            sizeof(Stream) +
            typical_visits(group_of(search, group), search->budgets[group]) * 2 * sizeof(Visit);
    return piece_size(
        search->query_count,
        least(MOST_QUERIES, (search->recall ? JUDGED_BYTES : FIXED_BYTES) / query_bytes), 1);
}

static void start_pool(const Search *search, Pool *pool, size_t first, size_t count,
                       int64_t *budgets) {
    *pool = (Pool){.first = first, .count = count, .budgets = budgets};
    if (search->recall && can_pool(search, (double)count)) {
        pool->different = different_queries(search->queries + first * search->view->dim, count,
                                            search->view->dim);
        pool->shares_evidence = can_pool(search, pool->different);
        pool->scout_share = scouts_wanted(search) / (double)count;
        for (size_t place = 0; place < count; place++) pool->scouts += scouts_at(pool, place);
    }
    for (size_t group = 0; group < search->budget_count; group++) {
        Group own = group_of(search, group);
        int64_t budget = budgets[group] = search->budgets[group];
        /* A budget beyond its segment asks for all of it. */
        if (!search->recall || budget > own.live_items) continue;
        int64_t usual = own.live_items / (int64_t)own.live_buckets;
        budgets[group] = pool->shares_evidence ? pool_start(budget)
                                               : lone_start(budget, usual, search->slopes[group]);
        if (2 * (size_t)own.live_items < search->view->segments[group].count &&
            budgets[group] < filtered_start(usual))
            budgets[group] = filtered_start(usual);
    }
}

void search_sketches(Job *job, Search *search) {
    size_t size = pool_size(search), threads = search->threads, groups = search->budget_count;
    size_t left = (search->query_count + size - 1) / size, most_pools = least(left, threads);
    /* Sketches that stay in the cache gain little from a large piece, and small ones let a thread
       that starts late or runs slowly take fewer. */
    bool balance =
        threads > 1 &&
        blocks_for(search->view->live_items) * block_bytes(search->view->width) <= CACHED_BYTES;
    size_t most_pieces = 2 * threads * (MOST_QUERIES / BALANCED_QUERIES);
    Piece *pieces = malloc(most_pieces * sizeof(Piece) +
                           most_pools * (sizeof(Pool) + 3 * groups * sizeof(int64_t)));
    if (!pieces) job_fail(job, NO_MEMORY, 0);
    for (size_t first = 0; left && !job->status;) {
        Pool *pools = (Pool *)(pieces + most_pieces);
        int64_t *budgets = (int64_t *)(pools + most_pools);
        size_t pool_count = least(left, threads), count = 0;
        for (Pool *pool = pools; pool < pools + pool_count;
             pool++, first += size, budgets += 3 * groups) {
            start_pool(search, pool, first, least(size, search->query_count - first), budgets);
            size_t step = piece_size(pool->count, balance ? BALANCED_QUERIES : MOST_QUERIES,
                                     (threads + pool_count - 1) / pool_count);
            for (size_t start = 0; start < pool->count; start += step)
                pieces[count++] = (Piece){.job = job,
                                          .search = search,
                                          .pool = pool,
                                          .first = first + start,
                                          .count = least(step, pool->count - start)};
        }
        run_wave(job, pieces, count, threads);
        left -= pool_count;
    }
    free(pieces);
}
