#include "queue.h"

#include "advice.h"

/* Sketches are read a chunk at a time, in loops without branches, so that their work overlaps. */
enum { CHUNK = 16, WARM_SIZE = 2 * CHUNK, COLD_SIZE = 256, PAGE = 4096 };

bool queue_start(Queue *queue, const Piece *piece) {
    *queue = (Queue){.piece = piece, .size = piece->cold ? COLD_SIZE : WARM_SIZE};
    if (!piece->search->view->has_outlines) return true;
    return (queue->ring =
                reserve(piece->job, piece->scratch, QUEUE, queue->size * sizeof(Waiting)));
}

INLINE Waiting *waiting_at(const Queue *queue, size_t place) {
    return queue->ring + (place & (queue->size - 1));
}

INLINE bool passes(const Waiting *item) { return item->upper >= item->list->highest_bar; }

INLINE bool offer(const Waiting *item, float estimate, float reach) {
    return shortlist_offer(item->list, estimate, reach, item->row, item->segment,
                           item->visit->rank);
}

static void read_chunk(Queue *queue) {
    const Search *search = queue->piece->search;
    const size_t width = search->view->width, count = least(CHUNK, queue->end - queue->first);
    const Waiting *items[CHUNK];
    const uint8_t *sketches[CHUNK];
    const int8_t *levels[CHUNK];
    int32_t sums[CHUNK];
    float estimates[CHUNK], reaches[CHUNK];
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        const Waiting *item = items[kept] = waiting_at(queue, queue->first++);
        sketches[kept] = item->sketch, levels[kept] = item->list->for_rows;
        kept += passes(item);
        if (queue->piece->peaks && !passes(item)) raise_peak(item->peak, item->upper - item->doubt);
    }
    if (!kept) return;
    search->view->kernel->read_sketches(sketches, levels, kept, width, sums);
    for (size_t i = 0; i < kept; i++) {
        const Shortlist *list = items[i]->list;
        float factor = load_float(sketches[i] + width / 2) * items[i]->unit;
        reaches[i] = items[i]->base_error + search->slack * SKETCH_ERROR * factor;
        estimates[i] = items[i]->visit->base + list->for_sketches.step * factor *
                                                   ((float)sums[i] - 7.5f * (float)list->sum);
    }
    if (!queue->piece->peaks) {
        uint8_t reaching[CHUNK];
        size_t total = 0;
        for (size_t i = 0; i < kept; i++)
            reaching[total] = (uint8_t)i, total += estimates[i] + reaches[i] >= items[i]->list->bar;
        for (const uint8_t *i = reaching; i < reaching + total; i++)
            if (passes(items[*i]) && estimates[*i] + reaches[*i] >= items[*i]->list->bar)
                offer(items[*i], estimates[*i], reaches[*i]);
        return;
    }
    for (size_t i = 0; i < kept; i++) {
        const Waiting *item = items[i];
        if (!passes(item))
            raise_peak(item->peak, item->upper - item->doubt);
        else if (estimates[i] + reaches[i] < item->list->bar ||
                 offer(item, estimates[i], reaches[i]))
            raise_peak(item->peak, estimates[i]);
    }
}

/* Sketches that lie close together are asked for in one call. */
static void advise_waiting(const Queue *queue) {
    size_t bytes = in_lines(sketch_row_bytes(queue->piece->search->view->width));
    uintptr_t start = 0, end = 0;
    for (size_t place = queue->first; place < queue->end; place++) {
        const Waiting *item = waiting_at(queue, place);
        uintptr_t at = (uintptr_t)item->sketch;
        if (!passes(item)) continue;
        if (at < start || at / PAGE > end / PAGE + 1) {
            if (end) advise((const void *)start, end - start);
            start = end = at;
        }
        end = at + bytes > end ? at + bytes : end;
    }
    if (end) advise((const void *)start, end - start);
}

void queue_drain(Queue *queue) {
    if (queue->piece->cold) advise_waiting(queue);
    while (queue->first < queue->end) read_chunk(queue);
}

void queue_add(Queue *queue, const Contents *bucket, const Visit *visit, OutlineScale scale,
               const float *values, size_t start, size_t items, const uint64_t *bits) {
    const Piece *piece = queue->piece;
    const Segment *segment = bucket->segment;
    const size_t row_bytes = sketch_row_bytes(piece->search->view->width);
    const uint32_t index = (uint32_t)(segment - piece->search->view->segments);
    float *peak = piece->peaks ? peak_of(piece, visit) : &queue->spare_peak;
    for (size_t word = 0; 64 * word < items; word++)
        for (uint64_t left = bits[word]; left; left &= left - 1) {
            size_t place = 64 * word + (size_t)__builtin_ctzll(left), entry = start + place;
            uint32_t row = row_of_entry(bucket, entry);
            float doubt = scale.doubt;
            if (row >= segment->count) {
                job_fail(piece->job, BAD_BUCKET, index);
                return;
            }
            if (segment->live && entry >= bucket->count) {
                if (!is_live(segment, row)) continue;
                doubt = INFINITY; /* it would not have counted, had it failed at once */
            }
            if (queue->end - queue->first == queue->size)
                (piece->cold ? queue_drain : read_chunk)(queue);
            const uint8_t *sketch = bucket->sketches + entry * row_bytes;
            *waiting_at(queue, queue->end++) = (Waiting){sketch,
                                                         visit,
                                                         piece->lists + visit->query,
                                                         peak,
                                                         row,
                                                         index,
                                                         outline_upper(scale, values[place]),
                                                         doubt,
                                                         scale.base_error,
                                                         segment->unit};
            for (size_t at = 0; at < row_bytes; at += LINE) __builtin_prefetch(sketch + at);
            __builtin_prefetch(sketch + row_bytes - 1);
        }
}
