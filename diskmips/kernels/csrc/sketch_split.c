/* Shares one query's long round among threads. Each part of the visits fills a shortlist of its
   own, and those are merged in order. The parts are the same on any number of threads, and so is
   the answer. */
#include "piece.h"

enum { PART_BYTES = 512 << 10, FEWEST_PARTS = 3, MOST_PARTS = 64 };

typedef struct {
    const Piece *piece;
    const Visit *visits;
    size_t starts[MOST_PARTS + 1], counts[MOST_PARTS];
    Candidate *candidates; /* a full shortlist's worth for each part */
    bool cold;
} Split;

static void scan_part(Job *job, Scratch *scratch, size_t part) {
    Split *split = (Split *)job->context;
    Piece piece = *split->piece;
    Shortlist list = *piece.lists;
    list.candidates = split->candidates + part * list.capacity;
    list.working = reserve(job, scratch, WORKING, shortlist_working_bytes(list.capacity));
    list.top.heap = reserve(job, scratch, HEAPS, piece.search->k * sizeof(Hit));
    if (job->status) return;
    float bar = list.bar;
    shortlist_start(&list);
    list.bar = bar, list.top.count = 0;
    piece.lists = &list, piece.cold = split->cold;
    scan_visits(&piece, split->visits + split->starts[part],
                split->starts[part + 1] - split->starts[part]);
    split->counts[part] = list.count;
}

static size_t visit_bytes(const View *view, const Visit *visit) {
    return sketch_bytes(view, view->slot_items[visit->slot]);
}

void scan_in_parts(Piece *piece, const Visit *visits, size_t count) {
    Job *job = piece->job;
    const View *view = piece->search->view;
    size_t bytes = 0;
    for (size_t i = 0; i < count; i++) bytes += visit_bytes(view, visits + i);
    size_t parts = least(least(bytes / PART_BYTES, count), MOST_PARTS);
    if (parts < FEWEST_PARTS) {
        scan_visits(piece, visits, count);
        return;
    }
    Split split = {.piece = piece, .visits = visits};
    split.candidates =
        reserve(job, piece->scratch, PARTS, parts * piece->lists->capacity * sizeof(Candidate));
    if (!split.candidates) return;
    split.cold =
        piece->cold && advise_visits(view, visits, visits + count, 0).next < visits + count;
    /* The first bucket sets a bar for all the parts. */
    scan_visits(piece, visits, split.starts[0] = 1);
    for (size_t part = 1, i = 1, done = 0; part <= parts; split.starts[part++] = i)
        for (; i < count && (part == parts || done < bytes / parts * part); i++)
            done += visit_bytes(view, visits + i);
    job->context = &split;
    job_run(job, scan_part, parts, piece->search->threads);
    for (size_t part = 0; part < parts && !job->status; part++)
        shortlist_merge(piece->lists, split.candidates + part * piece->lists->capacity,
                        split.counts[part]);
}
