/* A query's visit to a bucket: how its scan's values turn into scores, and how sure those are. */
#ifndef DISKMIPS_VISIT_H
#define DISKMIPS_VISIT_H

#include "piece.h"

/* Rounding to whole steps has this standard error, in steps. */
#define ROUNDING_ERROR 0.2887f

/* The share of an outline's variance that its lean can explain. Rounding causes the rest. */
#define LEAN_SHARE 0.96f

/* What all of a query's visits of one kind have in common. */
typedef struct {
    Rounded rounded;
    float error_a_length; /* of a centroid's score */
    float reach;          /* of an entry's, for each unit of its factor */
    float origin;
    bool rough;
} Margins;

INLINE Margins margins_of(const Search *search, const Shortlist *list, bool rough) {
    return (Margins){rough ? list->for_outlines : list->for_sketches,
                     search->slack * ROUNDING_ERROR * list->for_sketches.step,
                     rough ? search->outline_slack * OUTLINE_ERROR : search->slack * SKETCH_ERROR,
                     list->rough_origin, rough};
}

/* Float rounding counts too: it can swallow a segment of much shorter vectors. */
INLINE float base_error_of(Margins margins, const Visit *visit, const Contents *bucket) {
    return margins.error_a_length * bucket->length + 4 * FLT_EPSILON * fabsf(visit->base);
}

/* Of the angle between the query and the bucket's axis. */
INLINE float cosine_of(Margins margins, const Visit *visit, const Contents *bucket) {
    float cosine = margins.rough ? (visit->base + margins.origin) * bucket->inverse_axis : 0;
    cosine = cosine < 1 ? cosine : 1;
    return cosine > -1 ? cosine : -1;
}

/* An outline's error along the axis is known, so only the rest of the query meets with any. */
INLINE float reach_at(Margins margins, float cosine) {
    return margins.rough ? margins.reach * sqrtf(1 - LEAN_SHARE * cosine * cosine) : margins.reach;
}

INLINE Scale scale_of(Margins margins, const Visit *visit, const Contents *bucket,
                      const View *view) {
    Rounded rounded = margins.rounded;
    float cosine = cosine_of(margins, visit, bucket);
    return (Scale){visit->base + base_error_of(margins, visit, bucket),
                   rounded.step * view->segments[bucket->segment].unit,
                   {reach_at(margins, cosine) * rounded.inverse_step - rounded.middle,
                    cosine * rounded.inverse_step}};
}

/* How far a usual entry's estimate lies below its upper end. */
INLINE float doubt_of(Margins margins, const Visit *visit, const Contents *bucket) {
    float factor = bucket->usual_factor * (margins.rough ? OUTLINE_FACTOR : 1);
    return base_error_of(margins, visit, bucket) +
           reach_at(margins, cosine_of(margins, visit, bucket)) * factor;
}

/* A bit for each of up to 64 entries from `first` on, set if it passes the segment's filter. */
INLINE uint64_t live_entries(const Piece *piece, const Contents *bucket, size_t first,
                             size_t count) {
    const Segment *segment = piece->search->view->segments + bucket->segment;
    size_t own = least(bucket->count - least(first, bucket->count), count);
    uint64_t bits = own ? live_word(segment, bucket->first_row + first, own) : 0;
    for (size_t i = own; i < count; i++) {
        uint32_t row = (uint32_t)load_int(bucket->sketches - 4 * (bucket->entries - first - i));
        if (row >= segment->count) return job_fail(piece->job, BAD_BUCKET, bucket->segment);
        bits |= (uint64_t)bit_at(segment->live, row) << i;
    }
    return bits;
}

/* The judge asks how near the misses came only in the later half of a stream, which never takes in
   a bucket that it has left out. */
INLINE bool notes_misses(const Piece *piece, const Visit *visit, const Contents *bucket) {
    return piece->peaks &&
           visit->rank >= stream_at(piece, visit->query, bucket->segment)->taken / 2;
}

/* What a visit's entries have in common. It stands for the first. */
INLINE void first_entry(Passed *entry, const Piece *piece, const Visit *visit,
                        const Contents *bucket, Scale scale) {
    entry->sketch = bucket->sketches, entry->visit = visit, entry->base = scale.base;
    entry->unit = piece->search->view->segments[bucket->segment].unit;
    entry->watched = notes_misses(piece, visit, bucket);
}

INLINE Passed entry_at(Passed first, size_t entry, float upper, size_t width) {
    return (Passed){first.sketch + entry * sketch_row_bytes(width),
                    first.visit,
                    upper,
                    first.base,
                    first.unit,
                    (uint32_t)entry,
                    first.watched};
}

/* For a piece that keeps peaks. */
INLINE void raise_peak(const Piece *piece, const Visit *visit, const Contents *bucket,
                       float score) {
    float *peak =
        piece->peaks + stream_at(piece, visit->query, bucket->segment)->first + visit->rank;
    score = score <= FLT_MAX ? score : -INFINITY;
    *peak = score > *peak ? score : *peak;
}

#endif
