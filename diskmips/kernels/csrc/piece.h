/* The queries of a sketch search that one thread scans together, and all that they keep from one
   round to the next. */
#ifndef DISKMIPS_PIECE_H
#define DISKMIPS_PIECE_H

#include <float.h>

#include "contents.h"
#include "judge.h"
#include "plan.h"
#include "shortlist.h"

/* The parts of a piece's scratch. */
enum {
    LISTS,
    HEAPS,
    CANDIDATES,
    PLACES,
    LEVELS,
    WORKING,
    STREAMS,
    BUDGETS,
    STEPS,
    PEAKS,
    ESTIMATES,
    LISTING,
    VISITS,
    SORTED,
    STARTS,
    TALLIES,
    JUDGED,
    PENDING,
    QUEUE,
    INTERLEAVED,
    PARTS
};

/* The queries that are judged together, if they are enough. It does not depend on the threads. */
typedef struct {
    size_t first, count;
    double different, scout_share;
    size_t scouts;
    int64_t *budgets; /* and behind them those of the round before, and room for as many again */
    double misses_before;
    bool shares_evidence, settled;
} Pool;

typedef struct {
    Job *job;
    const Search *search;
    Pool *pool;
    Scratch *scratch;
    size_t first, count;
    bool cold, routed, finished;
    bool advised; /* the disk has been asked for all the buckets of this round */

    Shortlist *lists;
    Stream *streams;  /* for each query, one for each budget */
    int64_t *budgets; /* likewise */
    Step *steps;
    float *peaks; /* beside each step that was taken, its best score; NULL unless queries are judged
                     alone */
    size_t step_count;
    uint16_t *pending; /* the queries that go on */
    size_t pending_count;
    Tally *tallies; /* for each budget */
} Piece;

INLINE Stream *stream_at(const Piece *piece, size_t query, size_t segment) {
    size_t groups = piece->search->budget_count;
    return piece->streams + query * groups + (groups > 1 ? segment : 0);
}

/* The golden ratio spreads the scouts evenly, and keeps them out of step with any pattern in the
 * batch. */
INLINE bool scouts_at(const Pool *pool, size_t place) {
    return (uint32_t)(place * 2654435769u) < pool->scout_share * 0x1p32;
}

INLINE bool is_scout(const Piece *piece, size_t query) {
    return scouts_at(piece->pool, piece->first + query - piece->pool->first);
}

INLINE bool judges_alone(const Piece *piece) {
    return piece->search->recall && !piece->pool->shares_evidence;
}

/* Where a visit's best score is kept. */
INLINE float *peak_of(const Piece *piece, const Visit *visit) {
    size_t segment = piece->search->view->slot_segments[visit->slot / BLOCK];
    return piece->peaks + stream_at(piece, visit->query, segment)->first + visit->rank;
}

INLINE void raise_peak(float *peak, float score) {
    score = score <= FLT_MAX ? score : -INFINITY;
    *peak = score > *peak ? score : *peak;
}

/* The least value of a scan that reaches the bar. */
INLINE float cut_for(float bar, const Visit *visit, float base_error, const Rounded *query,
                     const Segment *segment) {
    float cut = (bar - visit->base - base_error) * query->inverse_step * segment->inverse_unit;
    return cut == cut ? cut : -INFINITY; /* a zero query gives NaN */
}

/* How many buckets a budget takes if they are of average size. */
INLINE size_t typical_visits(Group group, int64_t budget) {
    double share = (double)budget / (double)(group.live_items + 1);
    return (size_t)fmin(share * (double)group.live_buckets + 2, (double)group.slots);
}

/* Takes the pending queries' streams up to their budgets, and returns the new visits in the order
   in which to scan them. */
const Visit *plan_round(Piece *piece, size_t *count);
void scan_visits(Piece *piece, const Visit *visits, size_t count);
/* For a search of one query. It runs tasks of its own, so it can't be called from one. */
void scan_in_parts(Piece *piece, const Visit *visits, size_t count);

typedef struct {
    const Visit *next;
    size_t bytes;
} Advised;

/* Asks the disk for the visits' buckets, until a fixed number of bytes is on its way. */
Advised advise_visits(const View *view, const Visit *visit, const Visit *end,
                      size_t bytes_on_the_way);

#endif
