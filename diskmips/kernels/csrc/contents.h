/* Where the parts of a learned bucket lie in the mapped LMDB file.

   A plain bucket is blocks of sketches. An outlined one is blocks of outlines, then the rows of its
   guests, then a sketch for each outline. Guests are items of other buckets. They come after the
   bucket's own items, and count towards no budget. */
#ifndef DISKMIPS_CONTENTS_H
#define DISKMIPS_CONTENTS_H

#include "search.h"

typedef struct {
    const Segment *segment;
    size_t bucket, first_row, count, entries;
    const uint8_t *outlines, *guests, *sketches, *end;
} Contents;

INLINE size_t entries_of(const Segment *segment, size_t bucket) {
    return (size_t)segment->directory[bucket].count +
           (segment->guests ? segment->guests[bucket] : 0);
}

INLINE size_t all_bytes(const View *view, const Segment *segment, size_t bucket) {
    size_t entries = entries_of(segment, bucket),
           guests = entries - segment->directory[bucket].count;
    if (!segment->guests) return blocks_for(entries) * block_bytes(view->width);
    return blocks_for(entries) * outline_block_bytes(view->width) + guests * sizeof(uint32_t) +
           entries * sketch_row_bytes(view->width) + LINE;
}

/* The directory was checked when the view was prepared. */
INLINE Contents contents_at(const View *view, size_t slot) {
    const Segment *segment = view->segments + view->slot_segments[slot / BLOCK];
    size_t bucket = slot - segment->first_slot, entries = entries_of(segment, bucket);
    const Bucket *listed = segment->directory + bucket;
    const uint8_t *start = segment->values + listed->offset;
    const uint8_t *guests =
        start + (segment->guests ? blocks_for(entries) * outline_block_bytes(view->width) : 0);
    return (Contents){segment,
                      bucket,
                      listed->first_row,
                      listed->count,
                      entries,
                      start,
                      guests,
                      guests + (entries - listed->count) * sizeof(uint32_t),
                      start + all_bytes(view, segment, bucket)};
}

/* What a scan of its outlines, or else of its sketches, reads from end to end. */
INLINE const uint8_t *scanned_start(const Contents *bucket, bool rough) {
    return rough ? bucket->outlines : bucket->guests;
}

INLINE size_t scanned_bytes(const Contents *bucket, bool rough) {
    return (size_t)((rough ? bucket->sketches : bucket->end) - scanned_start(bucket, rough));
}

/* For an outlined bucket. A guest's row comes from the file, so it has to be checked. */
INLINE uint32_t row_of_entry(const Contents *bucket, size_t entry) {
    /* A word is read in either case, since a branch here would not predict well. */
    size_t is_guest = -(size_t)(entry >= bucket->count);
    uint32_t listed =
        (uint32_t)load_int(bucket->guests - 4 + 4 * ((entry - bucket->count + 1) & is_guest));
    uint32_t own = (uint32_t)(bucket->first_row + entry);
    return own ^ ((own ^ listed) & (uint32_t)is_guest);
}

#endif
