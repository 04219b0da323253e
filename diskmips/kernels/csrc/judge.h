/* Judges from what a search has found how much it still misses, and how far it should go on.

   The evidence is where the hits lay in the order of the buckets. If the later half of the buckets
   gave few of them, the unread ones hold few too. The curve of recall against buckets read is taken
   to be a line between normal quantiles, which turns the later half's share into that of the rest.
   twin/judge.py is the same in Python. */
#ifndef DISKMIPS_JUDGE_H
#define DISKMIPS_JUDGE_H

#include "search.h"

/* On fewer buckets, where the hits lay says nothing. */
enum { FEWEST_BUCKETS = 8 };

/* What the queries that are judged together have found under one budget. The sums are of quarters,
   so they are exact, whichever way the queries were split among threads. */
typedef struct {
    double hits, late, beyond_quarter, late_squares;
    double buckets, probed;
    double lacking; /* queries that have not read a bucket whose very mean would be a hit */
} Tally;

INLINE void add_tally(Tally *sum, const Tally *part) {
    sum->hits += part->hits, sum->late += part->late, sum->beyond_quarter += part->beyond_quarter;
    sum->late_squares += part->late_squares, sum->buckets += part->buckets,
        sum->probed += part->probed;
    sum->lacking += part->lacking;
}

/* The hits that one budget still misses, as a share of all, and what a doubling leaves of that. */
typedef struct {
    double misses, decay, probed;
} Estimate;

/* How many different queries these amount to. Repeats of one query are no more evidence than it. */
double different_queries(const float *queries, size_t count, size_t dim);
bool can_pool(const Search *search, double different);
/* How many of a pool's queries are enough to look at. */
double scouts_wanted(const Search *search);
int64_t pool_start(int64_t budget);
int64_t filtered_start(int64_t bucket_items);
int64_t lone_start(int64_t budget, int64_t bucket_items, double slope);

/* `read` is the share of the buckets that a query has read. */
Estimate estimate_pool(const Search *search, size_t group, const Tally *tally, double queries,
                       double different, double read);
typedef struct {
    float last_witness, last_hit; /* their scores */
    double holders;               /* the buckets that the hits lie in */
} Marks;

/* One query has too few hits to count on, so its near misses count too. `peaks` holds the best
   score of each bucket read. */
Estimate estimate_alone(const Search *search, size_t group, const Tally *tally, const float *peaks,
                        Marks marks, double read);
/* For a search that has not yet seen enough items to fill its hits. */
Estimate estimate_blind(double probed);

/* Raises the budgets that miss more than their part. False if the target is met as it is. */
bool raise_budgets(const Search *search, const Estimate *estimates, int64_t *budgets, bool pooled);
double total_misses(const Search *search, const Estimate *estimates);
/* The last round overshoots. This takes the budgets back to where they would just have met the
 * target. */
void lower_budgets(const Search *search, const int64_t *before, double misses_before,
                   int64_t *budgets, double misses);

#endif
