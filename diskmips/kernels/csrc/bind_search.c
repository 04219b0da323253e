/* Reads the arguments of a search, and runs it. */
#include "binding.h"

#include <math.h>
#include <stdlib.h>

enum { MAX_K = 1 << 28 };
static const char PREPARED[] = "diskmips.prepared";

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
        !(search->view = view_in(capsule)))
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
        !(search.view = view_in(capsule)))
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
