/* The items whose outlines passed wait here while their sketches are fetched.

   Each is held to the bar again when its turn comes. So the answer does not depend on how long they
   wait, which is long if the sketches come from the disk. */
#ifndef DISKMIPS_QUEUE_H
#define DISKMIPS_QUEUE_H

#include "piece.h"

typedef struct {
    const uint8_t *sketch;
    const Visit *visit;
    Shortlist *list;
    float *peak; /* of its bucket, or a spare place */
    uint32_t row, segment;
    float upper, doubt; /* the outline's upper end, and how far its estimate lies below that */
    float base_error, unit;
} Waiting;

typedef struct {
    const Piece *piece;
    Waiting *ring;
    size_t size, first, end;
    float spare_peak;
} Queue;

/* A bucket's usual factor, by which the upper ends of its sketches lie above their estimates. */
INLINE float usual_factor(const Contents *bucket) {
    return SKETCH_STEP * bucket->segment->spreads[bucket->bucket] * bucket->segment->unit;
}

/* Turns the values of a visit's outline scan into upper ends, and those into estimates. */
typedef struct {
    float base, step, base_error, doubt;
} OutlineScale;

INLINE OutlineScale outline_scale(const Piece *piece, const Contents *bucket, const Visit *visit,
                                  float base_error) {
    float reach = piece->search->outline_slack * OUTLINE_ERROR * OUTLINE_FACTOR;
    return (OutlineScale){visit->base + base_error,
                          piece->lists[visit->query].for_outlines.step * bucket->segment->unit,
                          base_error, base_error + reach * usual_factor(bucket)};
}

INLINE float outline_upper(OutlineScale scale, float value) {
    return scale.base + scale.step * value;
}

/* False if the job has failed. */
bool queue_start(Queue *queue, const Piece *piece);
/* Takes those of a bucket's entries from `start` on whose bits are set. */
void queue_add(Queue *queue, const Contents *bucket, const Visit *visit, OutlineScale scale,
               const float *values, size_t start, size_t items, const uint64_t *bits);
void queue_drain(Queue *queue);

#endif
