/* Where the parts of a learned bucket lie in the mapped LMDB file.

   A plain bucket is blocks of sketches. An outlined one is blocks of outlines, then the rows of its
   guests, then a sketch for each outline. Guests are items of other buckets. They come after the
   bucket's own items, and count towards no budget. */
#ifndef DISKMIPS_CONTENTS_H
#define DISKMIPS_CONTENTS_H

#include "kernel.h"

/* All that a visit needs to know of its bucket, in one place. It is checked against the file. */
typedef struct {
    const uint8_t *start, *sketches;
    uint32_t first_row, count, entries, segment;
    float length, usual_factor; /* of its centroid, and of its sketches, on the view's scale */
    float inverse_axis;         /* one over the length of its mean, or 0 */
} Contents;

INLINE bool is_outlined(const Contents *bucket) { return bucket->sketches != bucket->start; }

INLINE size_t guest_bytes(const Contents *bucket) {
    return (size_t)(bucket->entries - bucket->count) * sizeof(uint32_t);
}

INLINE const uint8_t *guests_of(const Contents *bucket) {
    return bucket->sketches - guest_bytes(bucket);
}

INLINE size_t bytes_before_sketches(size_t entries, size_t guests, size_t width) {
    return blocks_for(entries) * outline_block_bytes(width) + guests * sizeof(uint32_t);
}

INLINE size_t sketch_bytes(size_t entries, size_t width, bool outlined) {
    return outlined ? entries * sketch_row_bytes(width) + LINE
                    : blocks_for(entries) * block_bytes(width);
}

/* What a scan of its outlines, or else of its sketches, reads from end to end. */
INLINE const uint8_t *scanned_start(const Contents *bucket, bool rough) {
    return rough ? bucket->start : guests_of(bucket);
}

INLINE size_t scanned_bytes(const Contents *bucket, size_t width, bool rough) {
    return rough ? (size_t)(bucket->sketches - bucket->start)
                 : guest_bytes(bucket) + sketch_bytes(bucket->entries, width, is_outlined(bucket));
}

/* For an outlined bucket. A guest's row comes from the file, so it has to be checked. */
INLINE uint32_t row_of_entry(const Contents *bucket, size_t entry) {
    /* A word is read in either case, since a branch here would not predict well. */
    size_t is_guest = -(size_t)(entry >= bucket->count);
    uint32_t listed =
        (uint32_t)load_int(bucket->sketches - 4 * ((bucket->entries - entry) & is_guest));
    uint32_t own = (uint32_t)(bucket->first_row + entry);
    return own ^ ((own ^ listed) & (uint32_t)is_guest);
}

#endif
