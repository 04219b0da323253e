#include "judge.h"

#include <math.h>

enum {
    FEWEST_POOLED = 32,
    TELLING_BUCKETS = 24,
    ITEMS_WORTH_A_ROUND = 20000,
    NEAR_MISSES = 8,
    SIGNATURE_BITS = 12
};

/* A pool needs so many queries that this many of them would miss a hit. */
static const double POOL_MISSES = 2;
/* The share of the allowed misses that is the planner's. The rest is the shortlist's. */
static const double PLANNED_SHARE = 0.92;
/* A curve flattens beyond where it was measured, a steep one most. So a slope s counts as 0.92
 * s^0.7. */
static const double SLOPE_SHARE = 0.92, SLOPE_POWER = 0.7, LEAST_SLOPE = 0.7;
/* A query that goes so many times beyond its start is unlike the calibration's, and so is its
 * slope. */
static const double UNUSUAL_GROWTH = 3, UNUSUAL_SLOPE = 1.2, FLAT_SLOPE = 1.5;
static const double LEAST_GROWTH = 1.4, POOL_GROWTH = 3, LONE_GROWTH = 2;
static const double CLUMP_SHARE = 0.5, BLIND = 1e9;

double different_queries(const float *queries, size_t count, size_t dim) {
    uint16_t alike[1 << SIGNATURE_BITS] = {0};
    size_t squares = 0, left[32], right[32];
    for (size_t bit = 0; bit < 32; bit++)
        left[bit] = bit * dim / 32, right[bit] = (left[bit] + 1 + bit * 7) % dim;
    for (const float *query = queries; query < queries + count * dim; query += dim) {
        uint32_t signature = 0;
        for (size_t bit = 0; bit < 32; bit++)
            signature = 2 * signature + (query[left[bit]] > query[right[bit]]);
        squares += 2 * (size_t)alike[signature * 2654435761u >> (32 - SIGNATURE_BITS)]++ + 1;
    }
    return (double)(count * count) / (double)squares;
}

bool can_pool(const Search *search, double different) {
    return different >= FEWEST_POOLED && different * (1 - search->recall) >= POOL_MISSES;
}

double scouts_wanted(const Search *search) {
    return fmax(128, 48 / (1 - search->recall) / sqrt((double)search->k));
}

int64_t pool_start(int64_t budget) { return budget / 3 + 1; }

/* A narrow filter can leave scraps of many buckets ahead of a few whole ones, and the scraps say
   nothing of those. So the first round reads as many items as enough average buckets hold. */
int64_t filtered_start(int64_t bucket_items) { return FEWEST_BUCKETS * bucket_items; }

/* One query is little evidence, so it starts low only if that still leaves it many buckets, and if
   the curve is so flat that most queries need far less than the budget. In a small search, the
   further rounds would cost more than they save. */
int64_t lone_start(int64_t budget, int64_t bucket_items, double slope) {
    int64_t telling = TELLING_BUCKETS * bucket_items, low = pool_start(budget);
    low = low > ITEMS_WORTH_A_ROUND ? low : ITEMS_WORTH_A_ROUND;
    low = low > telling ? low : telling;
    return budget < low || slope > FLAT_SLOPE ? budget : low;
}

/* The normal quantile, to within 0.03 from 0.001 to 0.999, and bounded. */
static double quantile(double share) {
    return 4.91 * (double)(powf((float)share, 0.14f) - powf((float)(1 - share), 0.14f));
}
static double odds(double share) { return share / (1 - share); }

static Estimate extrapolate(const Search *search, const Tally *tally, double queries, double hits,
                            double late, double read, double slope) {
    slope = SLOPE_SHARE * pow(fmax(slope, LEAST_SLOPE), SLOPE_POWER);
    double half_recall =
        erfc((slope * (quantile(read) - quantile(read / 2)) - quantile(search->recall)) *
             M_SQRT1_2) /
        2;
    double decay = fmin(odds(half_recall) / odds(search->recall), 0.95);
    /* No order is worse than a random one. */
    double missed = fmin(odds(fmin(late / fmax(hits, 1e-300), 0.99)) * odds(decay), 1 - read);
    /* The order can put a tight bucket far too late. If its mean would be a hit, so would half of
     * it. */
    double sure =
        tally->lacking / queries * fmin(1, tally->probed / tally->buckets / 2 / (double)search->k);
    return (Estimate){hits * odds(missed) + sure, decay, tally->probed / queries};
}

Estimate estimate_blind(double probed) { return (Estimate){BLIND, 0.5, probed}; }

Estimate estimate_pool(const Search *search, size_t group, const Tally *tally, double queries,
                       double different, double read) {
    double probed = tally->probed / queries, all = queries * (double)search->k;
    if (read >= 1) return (Estimate){0, 0.5, probed};
    if (tally->buckets < FEWEST_BUCKETS * queries)
        return (Estimate){BLIND, tally->buckets / queries / FEWEST_BUCKETS, probed};
    double slope = search->slopes[group];
    if (tally->beyond_quarter) {
        /* The rule is cautious, so by the time that it stops the recall is mostly about this. */
        double reached = (1 + search->recall) / 2;
        double by_half = reached * (1 - tally->late / tally->hits);
        double by_quarter = reached * (1 - tally->beyond_quarter / tally->hits);
        double seen =
            (quantile(by_half) - quantile(by_quarter)) / (quantile(read / 2) - quantile(read / 4));
        slope = fmin(slope, seen);
    }
    /* One standard error more, and a part of the one query that the pool might have lacked. */
    double scatter =
        fmax(tally->late_squares - tally->late * tally->late / queries, 0) * queries / different;
    double late = (tally->late + sqrt(scatter) + 0.3 * tally->hits / different) / all;
    return extrapolate(search, tally, queries, tally->hits / all, late, read, slope);
}

/* The highest of some buckets' best scores. They are taken to fall off exponentially, at a rate
   that is known only from themselves. */
typedef struct {
    double floor, excess, above;
} Tail;

static Tail tail_of(const float *peaks, size_t count) {
    float best[NEAR_MISSES];
    size_t kept = 0;
    for (size_t at = 0; at < NEAR_MISSES; at++) best[at] = -INFINITY;
    /* Each sinks to its place without a branch. */
    for (size_t i = 0; i < count; i++) {
        float peak = peaks[i];
        for (size_t at = NEAR_MISSES - 1; at; at--) {
            float lesser = best[at - 1] < peak ? best[at - 1] : peak;
            best[at] = best[at] > lesser ? best[at] : lesser;
        }
        best[0] = best[0] > peak ? best[0] : peak;
    }
    for (size_t at = 0; at < NEAR_MISSES; at++) kept += best[at] > -INFINITY;
    if (kept < 2) return (Tail){0};
    Tail tail = {best[kept - 1], 0, (double)(kept - 1)};
    for (size_t i = 0; i < kept; i++) tail.excess += best[i] - tail.floor;
    return tail;
}

/* How many of them could be expected to reach `last`, were they drawn again. */
static double expected_to_reach(Tail tail, float last) {
    if (!tail.above) return 1;
    if (!(tail.excess > 0)) return 0;
    return tail.above * pow(1 + fmax(last - tail.floor, 0) / tail.excess, -tail.above);
}

Estimate estimate_alone(const Search *search, size_t group, const Tally *tally, const float *peaks,
                        Marks marks, double read) {
    size_t count = (size_t)tally->buckets;
    if (read >= 1) return (Estimate){0, 0.5, tally->probed};
    if (count < FEWEST_BUCKETS) return estimate_blind(tally->probed);
    Tail tail = tail_of(peaks + count / 2, count - count / 2);
    double as_witnesses = expected_to_reach(tail, marks.last_witness);
    double as_hits = expected_to_reach(tail, marks.last_hit);
    double late = fmax(tally->late, as_witnesses) / (double)search->witnesses;
    /* Where hits come in clumps, one more bucket can bring a whole clump. It is seldom as large as
       the best ones, and takes only the places below its own. */
    late = fmax(late, CLUMP_SHARE * fmin(as_hits, 1) / fmax(marks.holders, 1));
    bool unusual = tally->probed >
                   UNUSUAL_GROWTH * (double)search->budgets[group] + tally->probed / tally->buckets;
    double slope = unusual ? fmin(search->slopes[group], UNUSUAL_SLOPE) : search->slopes[group];
    /* A budget that gave few of the hits shows nothing of its own curve, so it is given the
     * whole's. */
    return extrapolate(search, tally, 1, 1, late, read, slope);
}

static double allowed_misses(const Search *search) {
    return odds(PLANNED_SHARE * (1 - search->recall));
}

double total_misses(const Search *search, const Estimate *estimates) {
    double misses = 0;
    for (size_t group = 0; group < search->budget_count; group++) misses += estimates[group].misses;
    return misses;
}

bool raise_budgets(const Search *search, const Estimate *estimates, int64_t *budgets, bool pooled) {
    double allowed = allowed_misses(search), probed = 0;
    if (total_misses(search, estimates) <= allowed) return false;
    for (size_t group = 0; group < search->budget_count; group++)
        probed += estimates[group].misses ? estimates[group].probed : 0;
    for (size_t group = 0; group < search->budget_count; group++) {
        Estimate own = estimates[group];
        double part = allowed * own.probed / probed;
        if (own.misses <= part) continue;
        bool blind = own.misses >= BLIND;
        double growth = blind ? 1 / own.decay : exp2(log(part / own.misses) / log(own.decay));
        growth = fmin(fmax(growth, LEAST_GROWTH), pooled ? POOL_GROWTH : LONE_GROWTH);
        /* A budget ends at the end of a bucket, which can lie far beyond a small one. */
        double reached = fmax((double)budgets[group], blind || !pooled ? own.probed : 0);
        budgets[group] = (int64_t)fmin(ceil(growth * reached), 0x1p60);
    }
    return true;
}

void lower_budgets(const Search *search, const int64_t *before, double misses_before,
                   int64_t *budgets, double misses) {
    if (!misses || misses_before >= BLIND) return;
    double share = log(misses_before / allowed_misses(search)) / log(misses_before / misses);
    for (size_t group = 0; group < search->budget_count; group++)
        if (budgets[group] > before[group])
            budgets[group] = (int64_t)ceil(
                (double)before[group] * pow((double)budgets[group] / (double)before[group], share));
}
