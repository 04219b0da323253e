/* Shares one query's long round among threads. Each part of the visits fills a fork of the
   shortlist, and those are merged in order. The round goes in waves of growing length, so that most
   parts start with a high bar. The parts are the same on any number of threads, and so is the
   answer. */
#include "piece.h"

enum {
    PART_BYTES = 512 << 10,
    FEWEST_PARTS = 3,
    MOST_PARTS = 64,
    WAVE_GROWTH = 4,
    BYTES_A_THREAD = 3 << 19
};

typedef struct {
    const Piece *piece;
    const Visit *visits;
    size_t starts[MOST_PARTS + 1], counts[MOST_PARTS];
    Candidate *candidates; /* a full shortlist's worth for each part */
} Split;

static void scan_part(Job *job, Scratch *scratch, size_t part) {
    Split *split = (Split *)job->context;
    Piece piece = *split->piece;
    Shortlist list = *piece.lists;
    list.candidates = split->candidates + part * list.capacity;
    list.working = reserve(job, scratch, WORKING, shortlist_working_bytes(list.capacity));
    list.top.heap = reserve(job, scratch, HEAPS, piece.search->k * sizeof(Hit));
    if (list.places)
        list.places =
            reserve(job, scratch, PLACES, shortlist_places(list.capacity) * sizeof(uint32_t));
    if (job->status) return;
    shortlist_fork(&list, piece.lists);
    piece.lists = &list, piece.scratch = scratch;
    scan_visits(&piece, split->visits + split->starts[part],
                split->starts[part + 1] - split->starts[part]);
    split->counts[part] = list.count;
}

static size_t visit_bytes(const View *view, const Visit *visit) {
    Contents bucket = contents_at(view, visit->slot);
    return scanned_bytes(&bucket, visit->rough);
}

static void scan_wave(Piece *piece, const Visit *visits, size_t count, size_t bytes, size_t parts) {
    Job *job = piece->job;
    size_t capacity = piece->lists->capacity;
    Split split = {.piece = piece, .visits = visits};
    split.candidates = reserve(job, piece->scratch, PARTS, parts * capacity * sizeof(Candidate));
    if (!split.candidates) return;
    for (size_t part = 1, i = 0, done = 0; part <= parts; split.starts[part++] = i)
        for (; i < count && (part == parts || done < bytes / parts * part); i++)
            done += visit_bytes(piece->search->view, visits + i);
    job->context = &split;
    job_run(job, scan_part, parts, job->crew ? piece->search->threads : 1);
    for (size_t part = 0; part < parts && !job->status; part++)
        shortlist_merge(piece->lists, split.candidates + part * capacity, split.counts[part]);
}

void scan_in_parts(Piece *piece, const Visit *visits, size_t count) {
    const View *view = piece->search->view;
    /* A part has to outweigh the fork that it starts with. */
    size_t part_bytes = PART_BYTES + piece->lists->capacity * sizeof(Candidate), left = 0;
    /* Most rounds are far too short, which shows without a look at the directory. */
    bool is_long = count * view->bytes_a_bucket >= part_bytes;
    for (size_t i = 0; is_long && i < count; i++) left += visit_bytes(view, visits + i);
    if (left < FEWEST_PARTS * part_bytes) {
        scan_visits(piece, visits, count);
        return;
    }
    /* Starting a thread costs about as much as scanning a megabyte. */
    job_hire(piece->job, least(piece->search->threads, left / BYTES_A_THREAD));
    piece->advised =
        piece->cold && advise_visits(view, visits, visits + count, 0).next == visits + count;
    /* A later round starts with a bar. */
    size_t wanted = visits->rank ? left : part_bytes;
    for (size_t taken, bytes; count && !piece->job->status;
         visits += taken, count -= taken, left -= bytes) {
        wanted = left < 2 * wanted ? left : wanted;
        for (taken = bytes = 0; taken < count && (bytes < wanted || wanted == left); taken++)
            bytes += visit_bytes(view, visits + taken);
        size_t parts = least(least(bytes / part_bytes, taken), MOST_PARTS);
        if (parts < 2)
            scan_visits(piece, visits, taken);
        else
            scan_wave(piece, visits, taken, bytes, parts);
        wanted *= WAVE_GROWTH;
    }
    piece->advised = false;
}
