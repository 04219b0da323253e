/* Reads the sketches of the entries that passed a scan, and shortlists those that reach the bar.

   All are one query's, so its levels and its list stay in the cache, while the sketches are fetched
   ahead. Each piece of them is held to the bar so far. */
#include "advice.h"
#include "visit.h"

enum { PIECE = 64, MOST_AHEAD = 48, PAGE = 4096 };

/* Sketches that lie close together are asked for in one call. */
static void advise_sketches(const View *view, const Passed *passed, size_t count, float bar) {
    size_t bytes = in_lines(sketch_row_bytes(view->width));
    uintptr_t start = 0, end = 0;
    for (const Passed *entry = passed; entry < passed + count; entry++) {
        uintptr_t at = (uintptr_t)entry->sketch;
        if (entry->upper < bar) continue;
        if (at < start || at / PAGE > end / PAGE + 1) {
            if (end) advise((const void *)start, end - start);
            start = end = at;
        }
        end = at + bytes > end ? at + bytes : end;
    }
    if (end) advise((const void *)start, end - start);
}

INLINE float reach_of(Margins margins, const View *view, const Passed *entry) {
    return entry->base - entry->visit->base +
           margins.reach * entry->unit * load_float(entry->sketch + view->width / 2);
}

static void offer(const Piece *piece, Shortlist *list, Margins margins, const Passed *entry,
                  float upper) {
    const View *view = piece->search->view;
    const Contents *bucket = view->contents + entry->visit->slot;
    uint32_t row = row_of_entry(bucket, entry->entry);
    float reach = reach_of(margins, view, entry);
    if (row >= view->segments[bucket->segment].count)
        job_fail(piece->job, BAD_BUCKET, bucket->segment);
    else if (shortlist_offer(list, upper, upper - 2 * reach, row, bucket->segment,
                             entry->visit->rank) &&
             piece->peaks)
        raise_peak(piece, entry->visit, bucket, upper - reach);
}

static void read_piece(const Piece *piece, Shortlist *list, const Passed *const *entries,
                       const uint8_t *const *sketches, size_t count, size_t lead) {
    const View *view = piece->search->view;
    const Margins margins = margins_of(piece->search, list, false);
    const float shift = margins.reach * margins.rounded.inverse_step - margins.rounded.middle,
                bar = list->bar;
    float uppers[PIECE];
    uint64_t reaching = 0, watched = 0;
    view->kernel->read_sketches(sketches, count, list->for_rows, shift, view->width, lead, uppers);
    for (size_t i = count; i--;) {
        uppers[i] = entries[i]->base + margins.rounded.step * entries[i]->unit * uppers[i];
        reaching = 2 * reaching + (uppers[i] >= bar), watched = 2 * watched + entries[i]->watched;
    }
    for (watched &= ~reaching; watched; watched &= watched - 1) {
        size_t i = (size_t)__builtin_ctzll(watched);
        raise_peak(piece, entries[i]->visit, view->contents + entries[i]->visit->slot,
                   uppers[i] - reach_of(margins, view, entries[i]));
    }
    for (; reaching; reaching &= reaching - 1)
        offer(piece, list, margins, entries[__builtin_ctzll(reaching)],
              uppers[__builtin_ctzll(reaching)]);
}

/* An entry whose sketch is not read counts towards its bucket's peak as it was scanned. */
static void note_unread(const Piece *piece, const Shortlist *list, const Passed *entry) {
    const Visit *visit = entry->visit;
    const Contents *bucket = piece->search->view->contents + visit->slot;
    Margins margins = margins_of(piece->search, list, visit->rough);
    raise_peak(piece, visit, bucket, entry->upper - doubt_of(margins, visit, bucket));
}

void read_passed(const Piece *piece, Shortlist *list, const Passed *passed, size_t count) {
    const View *view = piece->search->view;
    const size_t bytes = sketch_row_bytes(view->width),
                 lead = least(FETCHED_BYTES / (uint32_t)(bytes + LINE) + 1, MOST_AHEAD);
    const uint8_t **sketches =
        reserve(piece->job, piece->scratch, SKETCHES, (count + lead) * sizeof(void *));
    const Passed **chosen = reserve(piece->job, piece->scratch, CHOSEN, count * sizeof(void *));
    uint32_t *places = view->has_guests
                           ? reserve(piece->job, piece->scratch, PLACES,
                                     shortlist_places(list->capacity) * sizeof(uint32_t))
                           : NULL;
    if (piece->job->status || !count) return;
    if (piece->cold) advise_sketches(view, passed, count, list->highest_bar);
    shortlist_use_places(list, places);
    for (size_t next = 0, kept = 0, done = 0; next < count || done < kept;) {
        const float bar = list->highest_bar;
        for (size_t end = least(next + done + PIECE + lead - kept, count); next < end; next++) {
            const Passed *entry = passed + next;
            bool passes = entry->upper >= bar;
            if (entry->watched > passes) note_unread(piece, list, entry);
            sketches[kept] = entry->sketch, chosen[kept] = entry;
            kept += passes;
        }
        if (!kept || (next < count && kept < done + PIECE / 2 + lead)) continue;
        for (size_t i = 0; !done && i < least(lead, kept); i++) fetch_lines(sketches[i], bytes);
        for (size_t i = 0; next == count && i < lead; i++) sketches[kept + i] = sketches[kept - 1];
        size_t size = least(PIECE, kept - done - (next < count ? lead : 0));
        read_piece(piece, list, chosen + done, sketches + done, size, lead);
        done += size;
    }
    shortlist_use_places(list, NULL);
}
