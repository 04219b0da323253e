/* The queries of a sketch search that one thread scans together, and all that they keep from one
   round to the next. */
#ifndef DISKMIPS_PIECE_H
#define DISKMIPS_PIECE_H

#include <float.h>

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
    WAITING,
    SKETCHES,
    CHOSEN,
    TAKEN,
    INTERLEAVED,
    MEMBERS,
    SCALES,
    BLOCKS,
    UPPERS,
    FOUND
};
_Static_assert((int)FOUND < SCRATCH_PARTS, "a scratch has a place for every part");

/* An entry of an outlined bucket whose upper end reached the bar. */
typedef struct {
    const uint8_t *sketch;
    const Visit *visit;
    float upper;
    float base, unit; /* the upper end of the centroid's score, and its segment's unit */
    uint32_t entry : 31;
    uint32_t watched : 1; /* it counts towards its bucket's peak even as a miss */
} Passed;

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

    Shortlist *lists;
    const int8_t *levels; /* so many bytes for each query */
    size_t level_bytes;
    Passed *waiting; /* so many places for each query */
    size_t waiting_room;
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

INLINE size_t waiting_room(size_t depth) { return least(2 * depth + 64, UINT16_MAX); }

/* How many buckets a budget takes if they are of average size. */
INLINE size_t typical_visits(Group group, int64_t budget) {
    double share = (double)budget / (double)(group.live_items + 1);
    return (size_t)fmin(share * (double)group.live_buckets + 2, (double)group.slots);
}

/* The visits of a round. Those to be swept go by query, and the shared ones by bucket. */
typedef struct {
    const Visit *swept, *shared;
    size_t swept_count, shared_count;
} Round;

/* Takes the pending queries' streams up to their budgets. It is empty if the job has failed. */
Round plan_round(Piece *piece);
/* The visits whose buckets the disk has yet to be asked for, and the bytes that are on their way.
 */
typedef struct {
    const Visit *next, *end;
    size_t bytes;
} Advice;

/* Asks until a fixed number of bytes is on its way. */
void advise_more(const View *view, Advice *advice);

INLINE void count_as_read(const View *view, Advice *advice, const Visit *visit) {
    advice->bytes -= least(scanned_bytes(view->contents + visit->slot, view->width, visit->rough),
                           advice->bytes);
}

/* For visits of one query. In a search of just that one it runs tasks of its own, so it can't then
   be called from one. */
void sweep_visits(Piece *piece, Advice *advice, const Visit *visit, const Visit *end);
void scan_visits(Piece *piece, const Visit *visits, size_t count);
void read_passed(const Piece *piece, Shortlist *list, const Passed *passed, size_t count);

#endif
