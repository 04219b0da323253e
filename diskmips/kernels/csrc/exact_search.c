/* Walks the rows from the largest norm down. A float product screens each row against many
   queries at once, with room for its rounding error, and what passes is scored in double. A query
   leaves once no remaining norm can reach its k-th score. */
#include <float.h>

#include "advice.h"
#include "top.h"

enum { TOPS, HEAPS, ACTIVE, COLUMNS, WIDENED, ZEROS, SORTING };
enum {
    MOST_ROWS = 240,
    CHUNK_BYTES = 384 << 10,
    WORKING_BYTES = 16 << 20,
    AHEAD_BYTES = 8 << 20,
    FEW_QUERIES = 2
};

/* Queries are shrunk by this, so that no partial sum of finite rows overflows. */
static const double QUERY_LENGTH = 0x1p-10;

typedef struct {
    const View *view;
    Top **active;
    size_t active_count, segment, row_count;
    float *columns, *widened, *zeros;
    uint32_t rows[MOST_ROWS];
    double bound;
} Walk;

INLINE double shrink(const Top *top) { return top->norm ? QUERY_LENGTH / top->norm : 0; }

/* The bound is widened a little because it, and the query's norm, were rounded. */
INLINE bool can_improve(const Top *top, double bound) {
    double best = bound * top->norm * (1 + 1e-9);
    return top->count < top->search->k ? best >= top->floor : best > top->floor;
}

static void transpose_queries(Walk *walk) {
    size_t dim = walk->view->dim, lanes = walk->view->kernel->screen_queries;
    for (size_t q = 0; q < (walk->active_count + lanes - 1) / lanes * lanes; q++) {
        const Top *top = walk->active[q < walk->active_count ? q : 0];
        float *column = walk->columns + q / lanes * lanes * dim + q % lanes;
        double factor = shrink(top);
        for (size_t i = 0; i < dim; i++) column[i * lanes] = (float)(top->query[i] * factor);
    }
}

/* Transposing again has a cost, so it waits until an eighth of the queries are finished. */
static void drop_finished(Walk *walk) {
    size_t wanted = 0, kept = 0;
    for (size_t q = 0; q < walk->active_count; q++)
        wanted += can_improve(walk->active[q], walk->bound);
    if (8 * wanted > 7 * walk->active_count) return;
    for (size_t q = 0; q < walk->active_count; q++)
        if (can_improve(walk->active[q], walk->bound)) walk->active[kept++] = walk->active[q];
    walk->active_count = kept;
    if (kept > FEW_QUERIES) transpose_queries(walk);
}

static float screen_cut(const Walk *walk, const Top *top) {
    if (!can_improve(top, walk->bound)) return INFINITY;
    if (top->floor == -INFINITY) return -INFINITY;
    double error =
        (double)(walk->view->dim + 4) * (FLT_EPSILON * QUERY_LENGTH * walk->bound + FLT_TRUE_MIN);
    return (float)fmax(top->floor * shrink(top) - error, -FLT_MAX);
}

static void screen_rows(Walk *walk) {
    const Kernel *kernel = walk->view->kernel;
    const Segment *segment = walk->view->segments + walk->segment;
    size_t dim = walk->view->dim, lanes = kernel->screen_queries;
    const float *rows[MOST_ROWS + ROW_TILE];
    for (size_t r = 0; r < walk->row_count; r++) {
        rows[r] = (const float *)row_at(segment, walk->rows[r]);
        if (segment->storage == FLOATS_32) continue;
        kernel->recentre(rows[r], segment->storage, dim, 1, walk->zeros, walk->widened + r * dim);
        rows[r] = walk->widened + r * dim;
    }
    for (size_t r = 0; r < ROW_TILE; r++) rows[walk->row_count + r] = walk->zeros;

    for (size_t first = 0; first < walk->active_count; first += lanes) {
        Top **tops = walk->active + first;
        size_t count = least(lanes, walk->active_count - first);
        float cuts[64];
        for (size_t q = 0; q < lanes; q++)
            cuts[q] = q < count ? screen_cut(walk, tops[q]) : INFINITY;
        for (size_t start = 0; start < walk->row_count; start += ROW_TILE) {
            uint64_t passed[ROW_TILE];
            kernel->screen(rows + start, dim, walk->columns + first * dim, count, cuts, passed);
            for (size_t r = 0; r < least(ROW_TILE, walk->row_count - start); r++)
                for (uint64_t bits = passed[r]; bits; bits &= bits - 1) {
                    size_t q = (size_t)__builtin_ctzll(bits);
                    if (q >= count) break;
                    top_consider(tops[q], walk->segment, walk->rows[start + r]);
                    cuts[q] = screen_cut(walk, tops[q]);
                }
        }
    }
}

static void score_rows(Walk *walk) {
    const Segment *segment = walk->view->segments + walk->segment;
    for (size_t q = 0; q < walk->active_count; q++)
        if (can_improve(walk->active[q], walk->bound)) walk->active[q]->probed += walk->row_count;
    if (walk->active_count > FEW_QUERIES) {
        screen_rows(walk);
        return;
    }
    for (size_t r = 0; r < walk->row_count; r++) {
        if (r + 8 < walk->row_count)
            fetch_ahead(row_at(segment, walk->rows[r + 8]), segment->row_bytes, false);
        for (size_t q = 0; q < walk->active_count; q++)
            top_consider(walk->active[q], walk->segment, walk->rows[r]);
    }
}

static size_t next_live(const Segment *segment, size_t row) {
    while (row < segment->count && !is_live(segment, row))
        row += segment->live[row / 8] ? 1 : 8 - row % 8;
    return row;
}

/* Asks for the next qualifying rows, joining those that lie within a page of each other. */
static size_t advise_rows(const Segment *segment, size_t row) {
    for (size_t bytes = 0;
         bytes < AHEAD_BYTES && (row = next_live(segment, row)) < segment->count;) {
        size_t start = row, end;
        do end = row + 1, row = next_live(segment, end);
        while (row < segment->count && (row - end) * segment->row_bytes < 4096 &&
               (end - start) * segment->row_bytes < AHEAD_BYTES);
        advise(row_at(segment, start), (end - start) * segment->row_bytes);
        bytes += (end - start) * segment->row_bytes + 4096;
    }
    return row;
}

static void walk_segment(Job *job, Walk *walk, size_t most_rows, bool cold) {
    const Segment *segment = walk->view->segments + walk->segment;
    size_t row = next_live(segment, 0), advised = 0, advise_at = 0;
    while (row < segment->count && !job_stopped(job)) {
        walk->bound = segment->norm_bounds[row / BOUND_ROWS];
        drop_finished(walk);
        if (!walk->active_count) return;
        /* Beyond its first stretch a walk always advises: the cost is small beside the scan, and
           a long file is rarely all in memory. */
        if (row >= advise_at && (cold || row * segment->row_bytes > AHEAD_BYTES * 32ull)) {
            advise_at = advised > row ? advised : row;
            advised = advise_rows(segment, advise_at);
        }
        for (walk->row_count = 0; walk->row_count < most_rows && row < segment->count;
             row = next_live(segment, row + 1))
            walk->rows[walk->row_count++] = (uint32_t)row;
        score_rows(walk);
    }
}

static void exact_piece(Job *job, Scratch *scratch, size_t piece) {
    const Search *search = job->context;
    View *view = search->view;
    size_t first = piece * search->piece, count = least(search->piece, search->query_count - first);
    size_t row_bytes = view->dim * sizeof(float);
    size_t most_rows = least(MOST_ROWS, (CHUNK_BYTES / row_bytes / ROW_TILE + 1) * ROW_TILE);
    Top *tops = reserve(job, scratch, TOPS, count * sizeof(Top));
    Hit *heaps = reserve(job, scratch, HEAPS, count * search->k * sizeof(Hit));
    void *working = reserve(job, scratch, SORTING, top_working_bytes(search->k));
    Walk walk = {
        .view = view,
        .active = reserve(job, scratch, ACTIVE, count * sizeof(Top *)),
        .columns =
            reserve(job, scratch, COLUMNS, (count + view->kernel->screen_queries) * row_bytes),
        .widened = reserve(job, scratch, WIDENED, most_rows * row_bytes),
        .zeros = reserve(job, scratch, ZEROS, row_bytes),
    };
    if (job->status) return;
    memset(walk.zeros, 0, row_bytes);
    for (size_t q = 0; q < count; q++)
        if (!top_start(tops + q, job, search, first + q, heaps + q * search->k)) return;

    Watch watch = watch_start(view->warm_queries, count);
    for (; walk.segment < view->segment_count; walk.segment++) {
        for (size_t q = 0; q < count; q++) walk.active[q] = tops + q;
        walk.active_count = count;
        if (count > FEW_QUERIES) transpose_queries(&walk);
        walk_segment(job, &walk, most_rows, watch.cold);
    }
    for (size_t q = 0; q < count && !job->status; q++) {
        tops[q].reranked = tops[q].probed;
        top_emit(tops + q, working);
    }
    watch_stop(&watch, count);
}

void search_exact(Job *job, Search *search) {
    size_t query_bytes = search->k * sizeof(Hit) + search->view->dim * sizeof(float);
    search->piece =
        piece_size(search->query_count, least(1024, WORKING_BYTES / query_bytes), search->threads);
    job_run(job, exact_piece, (search->query_count + search->piece - 1) / search->piece,
            search->threads);
}
