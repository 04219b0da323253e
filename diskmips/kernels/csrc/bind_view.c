/* Binds the arrays of some segments for searching. */
#include "binding.h"

#include <math.h>
#include <stdlib.h>

enum { MAX_DIM = 1 << 16, BUFFERS_A_SEGMENT = 14 };
static const char CAPSULE[] = "diskmips.view";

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

View *view_in(PyObject *capsule) { return PyCapsule_GetPointer(capsule, CAPSULE); }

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
