/* What a search reads and writes. The bindings check every array's size; the values inside come
   from files, so each offset, count and row is checked where it is used. */
#ifndef DISKMIPS_SEARCH_H
#define DISKMIPS_SEARCH_H

#include "contents.h"
#include "job.h"

enum { BOUND_ROWS = 256 };

typedef struct {
    uint64_t offset; /* of its contents in the LMDB file */
    uint32_t count, first_row;
} Bucket;

/* The buckets of one range and table whose codes differ from the query's in `distance` hashes. */
typedef struct {
    uint32_t segment, group, distance;
} Cell;

typedef struct {
    size_t count, row_bytes;
    Storage storage;
    const uint8_t *vectors;
    const uint32_t *ordinals;
    const int64_t *ids; /* by ordinal; if NULL, the label is first_label + ordinal */
    int64_t first_label;
    const double *norm_bounds; /* [i]: the largest norm from row i * BOUND_ROWS on */
    const uint8_t *live;       /* a bit a row; NULL if all qualify */
    const uint8_t *values;
    size_t value_bytes, bucket_count;
    const Bucket *directory;

    /* learned */
    const uint8_t *centroids;
    const float *steps, *spreads, *lengths, *centre;
    const float *axes;
    const uint32_t *guests; /* how many each bucket has; NULL unless the buckets hold outlines */
    double scale, optimism;
    size_t leading_buckets; /* these get twice the optimism */
    size_t first_slot, live_buckets, live_items;
    _Atomic float usual_bucket; /* qualifying items in the buckets that queries lately took; it
                                   steers only the speed */
    float unit, inverse_unit;   /* from this segment's scale to the view's */

    /* hashed */
    const uint64_t *codes, *group_starts;
    size_t group_count, first_group, first_bucket, first_item;
} Segment;

typedef struct {
    const Kernel *kernel;
    size_t dim, segment_count;
    Segment *segments;
    atomic_size_t *warm_queries, own_warm_queries; /* the views of one index may share the count */

    /* learned: the buckets of all segments, each padded to whole blocks, are numbered as slots */
    const float *signs;
    size_t width, slot_count, live_buckets, live_items;
    double scale;
    float *slot_steps, *slot_biases;
    uint32_t *slot_items;
    Contents *contents;
    size_t most_blocks; /* in one bucket */
    bool has_plain, has_outlines, has_guests, has_filter;

    /* hashed */
    const Cell *cells; /* in descending order of s-hat */
    size_t cell_count, required_cells, tables, words, group_count, bucket_count, item_count;
    bool nibbles;
} View;

enum { STAT_COUNT, STAT_PROBED, STAT_RERANKED, STAT_UNSETTLED, STATS };

typedef struct {
    View *view;
    const float *queries;
    size_t query_count, k, threads, piece;
    double min_score;
    /* Items to score at first: one figure for each segment, or one for all of them together. */
    const int64_t *budgets;
    size_t budget_count;
    float slack, outline_slack; /* in standard errors of a sketch, and of an outline */
    /* The search goes on until it judges this to be met. With 0, only until it has k hits. */
    double recall;
    const double *slopes; /* of each budget's calibrated curve */
    size_t witnesses;     /* the hits on which a query is judged alone; at least k */
    double limit;         /* a query that needs more items than this is left unsettled */
    int64_t head; /* so many items of a stream are swept, and the rest share a scan with others */
    bool shares_outlines; /* the shared scan reads outlines, where there are any */
    const uint64_t *query_codes;
    /* Query i leaves out the sorted labels excluded[spans[2i]] to excluded[spans[2i + 1]]. */
    const int64_t *spans, *excluded;
    int64_t *labels, *stats;
    double *scores;
} Search;

bool view_prepare_sketches(Job *job, View *view);
bool view_prepare_hashes(Job *job, View *view);
void search_sketches(Job *job, Search *search);
void search_hashes(Job *job, Search *search);
void search_exact(Job *job, Search *search);
/* Replaces each query's k sorted rows, in `labels`, by the items probed before their buckets. */
void locate_in_hash_order(Job *job, Search *search);

INLINE bool bit_at(const uint8_t *bits, size_t i) { return bits[i / 8] >> i % 8 & 1; }
INLINE bool is_live(const Segment *segment, size_t row) {
    return !segment->live || bit_at(segment->live, row);
}

/* The bits of up to 64 rows from `row` on, of which `count` exist. */
INLINE uint64_t live_word(const Segment *segment, size_t row, size_t count) {
    uint64_t wanted = count < 64 ? ((uint64_t)1 << count) - 1 : UINT64_MAX, word = 0;
    if (!segment->live) return wanted;
    const uint8_t *bytes = segment->live + row / 8;
    size_t left = (segment->count + 7) / 8 - row / 8;
    if (left <= 8) return memcpy(&word, bytes, left), word >> row % 8 & wanted;
    memcpy(&word, bytes, 8);
    return (word >> row % 8 | (uint64_t)bytes[8] << 1 << (63 - row % 8)) & wanted;
}

INLINE size_t count_live(const Segment *segment, size_t row, size_t count) {
    if (!segment->live) return count;
    size_t total = 0;
    for (size_t start = 0; start < count; start += 64)
        total += (size_t)__builtin_popcountll(live_word(segment, row + start, count - start));
    return total;
}

INLINE const uint8_t *row_at(const Segment *segment, size_t row) {
    return segment->vectors + row * segment->row_bytes;
}

INLINE bool fits_in_file(const Segment *segment, uint64_t offset, size_t bytes) {
    return offset <= segment->value_bytes && bytes <= segment->value_bytes - offset;
}

/* The place of the last value <= wanted, or 0. Branch-free, since no branch here predicts well. */
INLINE size_t bisect(const int64_t *sorted, size_t count, int64_t wanted) {
    size_t at = 0;
    for (; count > 1; count -= count / 2) at += sorted[at + count / 2] <= wanted ? count / 2 : 0;
    return at;
}

#endif
