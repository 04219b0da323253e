#include "binding.h"
#include "search.h"

#include <math.h>
#include <stdlib.h>

enum { MAX_DIM = 1 << 16, MAX_K = 1 << 28, BUFFERS_A_SEGMENT = 14 };
static const char CAPSULE[] = "diskmips.view", PREPARED[] = "diskmips.prepared";

/* Holds its buffers, so the maps under a running search outlive a close on another thread. */
typedef struct {
    View view;
    Borrowed borrowed;
} BoundView;

static void free_view(BoundView *bound) {
    release(&bound->borrowed);
    free(bound->borrowed.buffers);
    free(bound->view.slot_steps);
    free(bound->view.segments);
    free(bound);
}

static void free_capsule(PyObject *capsule) { free_view(PyCapsule_GetPointer(capsule, CAPSULE)); }

static void read_rows(Borrowed *b, PyObject *arrays, const View *view, Segment *segment) {
    segment->ordinals = borrow_attribute(b, arrays, "ordinals", 4, ANY_COUNT, READ);
    size_t count = segment->count = b->last_count;
    require(b, count <= INT32_MAX, "ordinals");
    PyObject *vectors = attribute(b, arrays, "vectors");
    segment->vectors = borrow_rows(b, vectors, view->dim, &segment->storage);
    Py_XDECREF(vectors);
    require(b, b->last_count == count, "vectors");
    segment->row_bytes = stored_bytes(segment->storage, view->dim);
    segment->ids = borrow_attribute(b, arrays, "ids", 8, count, OR_NONE);
    segment->first_label = int_attribute(b, arrays, "first_label");
    segment->norm_bounds =
        borrow_attribute(b, arrays, "norm_bounds", 8, (count + BOUND_ROWS - 1) / BOUND_ROWS, READ);
    segment->live = borrow_attribute(b, arrays, "live", 1, (count + 7) / 8, OR_NONE);
    segment->values = borrow_attribute(b, arrays, "values", 1, ANY_COUNT, READ);
    segment->value_bytes = b->last_count;
    segment->directory = borrow_attribute(b, arrays, "directory", sizeof(Bucket), ANY_COUNT, READ);
    segment->bucket_count = b->last_count;
}

static void read_centroids(Borrowed *b, PyObject *arrays, const View *view, Segment *segment) {
    size_t buckets = segment->bucket_count;
    segment->centroids = borrow_attribute(b, arrays, "centroids", 1,
                                          blocks_for(buckets) * BLOCK * view->width, READ);
    segment->steps = borrow_attribute(b, arrays, "statistics", 4, 3 * buckets, READ);
    segment->centre = borrow_attribute(b, arrays, "centre", 4, view->dim, READ);
    segment->guests = borrow_attribute(b, arrays, "guests", 4, buckets, OR_NONE);
    if (segment->guests) segment->axes = borrow_attribute(b, arrays, "axes", 4, buckets, READ);
    require(b, !segment->guests || view->width <= WIDEST_OUTLINES, "guests");
    segment->leading_buckets = (size_t)int_attribute(b, arrays, "leading_buckets");
    segment->scale = float_attribute(b, arrays, "scale");
    segment->optimism = float_attribute(b, arrays, "optimism");
    if (!require(b,
                 segment->scale > 1e-100 && segment->scale < 1e100 && fabs(segment->optimism) < 1e6,
                 "scale"))
        return;
    segment->spreads = segment->steps + buckets;
    segment->lengths = segment->spreads + buckets;
}

static void read_codes(Borrowed *b, PyObject *arrays, const View *view, Segment *segment) {
    segment->codes =
        borrow_attribute(b, arrays, "codes", 8, segment->bucket_count * view->words, READ);
    segment->group_starts = borrow_attribute(b, arrays, "group_starts", 8, ANY_COUNT, READ);
    segment->group_count = b->last_count - 1;
    require(b, b->last_count > 1 && segment->group_count % view->tables == 0, "group_starts");
}

static void read_order(Borrowed *b, PyObject *order, View *view) {
    view->cells = borrow_attribute(b, order, "cells", 4, ANY_COUNT, READ);
    view->cell_count = b->last_count / 3;
    require(b, b->last_count % 3 == 0, "cells");
    view->required_cells = (size_t)int_attribute(b, order, "required");
    view->tables = (size_t)int_attribute(b, order, "tables");
    view->words = (size_t)int_attribute(b, order, "words");
    int64_t hash_bits = int_attribute(b, order, "hash_bits");
    view->nibbles = hash_bits == 4;
    require(b, view->required_cells <= view->cell_count && (hash_bits == 1 || hash_bits == 4),
            "order");
    require(b,
            view->tables >= 1 && view->tables <= 1 << 16 && view->words >= 1 && view->words <= 64,
            "order");
}

static void read_view(Borrowed *b, PyObject *segments, PyObject *signs, PyObject *order,
                      View *view) {
    view->signs = borrow(b, signs, "signs", 4, ROTATION_ROUNDS * view->width, OR_NONE);
    if (order != Py_None) read_order(b, order, view);
    for (size_t i = 0; i < view->segment_count && !b->failed; i++) {
        PyObject *arrays = PyTuple_GetItem(segments, (Py_ssize_t)i);
        read_rows(b, arrays, view, view->segments + i);
        if (view->signs)
            read_centroids(b, arrays, view, view->segments + i);
        else if (view->tables)
            read_codes(b, arrays, view, view->segments + i);
    }
    for (const Cell *cell = view->cells;
         !b->failed && cell && cell < view->cells + view->cell_count; cell++)
        require(b,
                cell->segment < view->segment_count &&
                    cell->group < view->segments[cell->segment].group_count &&
                    cell->distance <= 64 * view->words,
                "cells");
}

PyObject *bind_view(PyObject *module, PyObject *arguments) {
    const char *kernel;
    Py_ssize_t dim;
    PyObject *segments, *signs, *order, *warmth = Py_None;
    if (!PyArg_ParseTuple(arguments, "snO!OO|O", &kernel, &dim, &PyTuple_Type, &segments, &signs,
                          &order, &warmth))
        return NULL;
    size_t count = (size_t)PyTuple_Size(segments), capacity = BUFFERS_A_SEGMENT * count + 3;
    BoundView *bound = calloc(1, sizeof *bound);
    if (!bound) return PyErr_NoMemory();
    Borrowed *b = &bound->borrowed;
    View *view = &bound->view;
    *b = (Borrowed){.buffers = calloc(capacity, sizeof(Py_buffer)), .capacity = capacity};
    *view = (View){.kernel = kernel_named(b, kernel),
                   .dim = (size_t)dim,
                   .width = ((size_t)dim + 7) / 8 * 8,
                   .segment_count = count,
                   .segments = calloc(count + 1, sizeof(Segment))};
    if (!b->buffers || !view->segments) return free_view(bound), PyErr_NoMemory();
    if (require(b, dim >= 1 && dim <= MAX_DIM, "dim")) read_view(b, segments, signs, order, view);
    view->warm_queries = borrow(b, warmth, "warmth", sizeof(size_t), 1, WRITE | OR_NONE);
    if (!view->warm_queries) view->warm_queries = &view->own_warm_queries;
    if (b->failed) return free_view(bound), NULL;

    Job job;
    job_begin(&job, NULL);
    if (view->signs)
        view_prepare_sketches(&job, view);
    else if (view->tables)
        view_prepare_hashes(&job, view);
    PyObject *fault = job_end(&job);
    if (fault != Py_None) return free_view(bound), fault;
    Py_DECREF(fault);
    PyObject *capsule = PyCapsule_New(bound, CAPSULE, free_capsule);
    if (!capsule) free_view(bound);
    return capsule;
}

static void read_effort(Borrowed *b, Search *search, PyObject *budgets, PyObject *slopes) {
    const View *view = search->view;
    search->budgets = borrow(b, budgets, "budgets", 8, ANY_COUNT, READ);
    search->budget_count = b->last_count;
    require(b, search->slack >= 0 && search->slack < 1e6f, "slack");
    require(b, search->outline_slack >= 0 && search->outline_slack < 1e6f, "outline_slack");
    require(b,
            view->segment_count && (search->budget_count == 1 ||
                                    (view->signs && search->budget_count == view->segment_count)),
            "budgets");
    for (size_t i = 0; !b->failed && i < search->budget_count; i++)
        require(b, search->budgets[i] > 0, "budgets");
    require(b, search->recall >= 0 && search->recall < 1, "recall");
    if (search->recall) {
        search->slopes = borrow(b, slopes, "slopes", 8, search->budget_count, READ);
        for (size_t i = 0; !b->failed && i < search->budget_count; i++)
            require(b, search->slopes[i] >= 0 && search->slopes[i] <= 8, "slopes");
        require(b, search->witnesses >= search->k && search->witnesses <= MAX_K, "witnesses");
    }
}

static void read_exclusions(Borrowed *b, Search *search, PyObject *spans, PyObject *excluded) {
    search->spans = borrow(b, spans, "spans", 8, 2 * search->query_count, READ);
    search->excluded = borrow(b, excluded, "excluded", 8, ANY_COUNT, READ);
    for (size_t q = 0; !b->failed && q < search->query_count; q++) {
        int64_t start = search->spans[2 * q], end = search->spans[2 * q + 1];
        require(b, 0 <= start && start <= end && (size_t)end <= b->last_count, "spans");
    }
}

typedef void Method(Job *job, Search *search);

static PyObject *run(Borrowed *b, Search *search, Method *method) {
    PyObject *result = NULL;
    if (!b->failed) {
        Job job;
        job_begin(&job, search);
        method(&job, search);
        result = job_end(&job);
    }
    release(b);
    return result;
}

/* What a search takes besides its queries and its output. */
static bool read_plan(Borrowed *b, PyObject *plan, Search *search) {
    PyObject *capsule, *budgets, *slopes;
    Py_ssize_t k, witnesses, head, threads;
    int shares_outlines;
    if (!PyArg_ParseTuple(plan, "OnnOfdOndfnp", &capsule, &k, &threads, &budgets, &search->slack,
                          &search->recall, &slopes, &witnesses, &search->limit,
                          &search->outline_slack, &head, &shares_outlines) ||
        !(search->view = PyCapsule_GetPointer(capsule, CAPSULE)))
        return false;
    require(b, k >= 1 && k <= MAX_K && threads >= 1, "k or threads");
    require(b, head >= 0, "head");
    search->k = (size_t)k, search->threads = least((size_t)threads, 1024);
    search->witnesses = (size_t)witnesses;
    search->head = head, search->shares_outlines = shares_outlines;
    if (budgets != Py_None) read_effort(b, search, budgets, slopes);
    return true;
}

static void read_hits(Borrowed *b, Search *search, PyObject *labels, PyObject *scores) {
    search->labels = borrow(b, labels, "labels", 8, search->query_count * search->k, WRITE);
    search->scores = borrow(b, scores, "scores", 8, search->query_count * search->k, WRITE);
}

static Method *method_of(const Search *search) {
    return !search->budgets ? search_exact : search->view->signs ? search_sketches : search_hashes;
}

PyObject *bind_search(PyObject *module, PyObject *arguments) {
    PyObject *plan, *queries, *labels, *scores, *stats, *codes, *spans, *excluded;
    Search search = {0};
    Py_buffer buffers[9];
    Borrowed b = {.buffers = buffers, .capacity = 9};
    if (!PyArg_ParseTuple(arguments, "O!OdOOOOOO", &PyTuple_Type, &plan, &queries,
                          &search.min_score, &codes, &spans, &excluded, &labels, &scores, &stats) ||
        !read_plan(&b, plan, &search))
        return NULL;
    const View *view = search.view;
    search.queries = borrow(&b, queries, "queries", 4, ANY_COUNT, READ);
    size_t count = search.query_count = b.last_count / view->dim;
    require(&b, b.last_count % view->dim == 0, "queries");
    read_hits(&b, &search, labels, scores);
    search.stats = borrow(&b, stats, "stats", 8, count * STATS, WRITE);
    if (spans != Py_None) read_exclusions(&b, &search, spans, excluded);
    if (method_of(&search) == search_hashes && require(&b, view->tables, "view"))
        search.query_codes =
            borrow(&b, codes, "codes", 8, count * view->tables * view->words, READ);
    return run(&b, &search, method_of(&search));
}

/* A plan that was read once, for many lone queries. */
typedef struct {
    Search search;
    PyObject *plan;
    Py_buffer buffers[2];
    Borrowed borrowed;
} Prepared;

static void free_prepared(Prepared *prepared) {
    release(&prepared->borrowed);
    Py_DECREF(prepared->plan);
    free(prepared);
}

static void free_prepared_capsule(PyObject *capsule) {
    free_prepared(PyCapsule_GetPointer(capsule, PREPARED));
}

PyObject *bind_prepare(PyObject *module, PyObject *plan) {
    Prepared *own = calloc(1, sizeof *own);
    if (!own) return PyErr_NoMemory();
    own->plan = Py_NewRef(plan);
    own->borrowed = (Borrowed){.buffers = own->buffers, .capacity = 2};
    own->search = (Search){.query_count = 1, .min_score = -INFINITY};
    bool is_read = read_plan(&own->borrowed, plan, &own->search) &&
                   require(&own->borrowed, method_of(&own->search) != search_hashes, "view");
    PyObject *capsule = is_read ? PyCapsule_New(own, PREPARED, free_prepared_capsule) : NULL;
    if (!capsule) free_prepared(own);
    return capsule;
}

PyObject *bind_search_one(PyObject *module, PyObject *const *arguments, Py_ssize_t count) {
    Py_buffer buffers[3];
    Borrowed b = {.buffers = buffers, .capacity = 3};
    const Prepared *prepared =
        require(&b, count == 4, "arguments") ? PyCapsule_GetPointer(arguments[0], PREPARED) : NULL;
    if (!prepared) return NULL;
    Search search = prepared->search;
    int64_t stats[STATS];
    search.stats = stats;
    search.queries = borrow(&b, arguments[1], "queries", 4, search.view->dim, READ);
    read_hits(&b, &search, arguments[2], arguments[3]);
    PyObject *fault = run(&b, &search, method_of(&search));
    if (!fault) return NULL;
    bool is_done = fault == Py_None;
    Py_DECREF(fault);
    if (!is_done) Py_RETURN_NONE;
    return Py_BuildValue("LLL", (long long)stats[STAT_COUNT], (long long)stats[STAT_PROBED],
                         (long long)stats[STAT_RERANKED]);
}

PyObject *bind_locate(PyObject *module, PyObject *arguments) {
    PyObject *capsule, *codes, *rows;
    Py_ssize_t count, k, threads;
    Search search = {.budget_count = 1};
    if (!PyArg_ParseTuple(arguments, "OOOnnn", &capsule, &codes, &rows, &count, &k, &threads) ||
        !(search.view = PyCapsule_GetPointer(capsule, CAPSULE)))
        return NULL;
    const View *view = search.view;
    Py_buffer buffers[2];
    Borrowed b = {.buffers = buffers, .capacity = 2};
    require(&b, view->segment_count == 1 && view->tables, "view");
    require(&b, count >= 0 && count <= MAX_K && k >= 1 && k <= MAX_K && threads >= 1, "rows");
    search.query_count = (size_t)count, search.k = (size_t)k, search.threads = (size_t)threads;
    search.query_codes =
        borrow(&b, codes, "codes", 8, search.query_count * view->tables * view->words, READ);
    search.labels = borrow(&b, rows, "rows", 8, search.query_count * search.k, WRITE);
    for (size_t i = 0; !b.failed && i < search.query_count * search.k; i++) {
        bool rising = i % search.k == 0 || search.labels[i - 1] < search.labels[i];
        require(&b, rising && (uint64_t)search.labels[i] < view->segments->count, "rows");
    }
    return run(&b, &search, locate_in_hash_order);
}
