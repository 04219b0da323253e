#include "binding.h"
#include "encode.h"

static Rows read_rows(Borrowed *b, const char *kernel, PyObject *frame, PyObject *vectors,
                      PyObject *chosen) {
    Rows rows = {.kernel = kernel_named(b, kernel)};
    rows.centre = borrow_attribute(b, frame, "centre", 4, ANY_COUNT, READ);
    rows.dim = b->last_count;
    rows.width = (rows.dim + 7) / 8 * 8;
    rows.signs = borrow_attribute(b, frame, "signs", 4, ROTATION_ROUNDS * rows.width, READ);
    rows.scale = float_attribute(b, frame, "scale");
    rows.vectors = borrow_rows(b, vectors, rows.dim, &rows.storage);
    size_t available = b->last_count;
    rows.rows = borrow(b, chosen, "rows", 8, ANY_COUNT, READ);
    rows.count = b->last_count;
    for (size_t i = 0; !b->failed && i < rows.count; i++)
        require(b, (uint64_t)rows.rows[i] < available, "rows");
    return rows;
}

static PyObject *run(Borrowed *b, const void *context, void (*method)(Job *, size_t),
                     Py_ssize_t threads) {
    PyObject *result = NULL;
    if (require(b, threads >= 1, "threads")) {
        Job job;
        job_begin(&job, context);
        method(&job, (size_t)threads);
        result = job_end(&job);
    }
    release(b);
    return result;
}

PyObject *bind_project(PyObject *module, PyObject *arguments) {
    const char *kernel;
    PyObject *frame, *vectors, *rows, *levels, *steps;
    Py_ssize_t threads;
    if (!PyArg_ParseTuple(arguments, "sOOOnOO", &kernel, &frame, &vectors, &rows, &threads, &levels,
                          &steps))
        return NULL;
    Py_buffer buffers[6];
    Borrowed b = {.buffers = buffers, .capacity = 6};
    Projection projection = {.rows = read_rows(&b, kernel, frame, vectors, rows)};
    projection.levels =
        borrow(&b, levels, "levels", 1, projection.rows.count * projection.rows.width, WRITE);
    projection.steps = borrow(&b, steps, "steps", 4, projection.rows.count, WRITE);
    return run(&b, &projection, project, threads);
}

PyObject *bind_assign(PyObject *module, PyObject *arguments) {
    const char *kernel;
    PyObject *levels, *steps, *centroids, *centroid_steps, *biases, *labels;
    Py_ssize_t width, threads;
    if (!PyArg_ParseTuple(arguments, "snOOOOOnO", &kernel, &width, &levels, &steps, &centroids,
                          &centroid_steps, &biases, &threads, &labels))
        return NULL;
    Py_buffer buffers[6];
    Borrowed b = {.buffers = buffers, .capacity = 6};
    Assignment a = {.kernel = kernel_named(&b, kernel), .width = (size_t)width};
    require(&b, width > 0 && width <= 1 << 16 && width % 8 == 0, "width");
    a.steps = borrow(&b, steps, "steps", 4, ANY_COUNT, READ);
    a.count = b.last_count;
    a.levels = borrow(&b, levels, "levels", 1, a.count * a.width, READ);
    a.labels = borrow(&b, labels, "labels", 4, a.count, WRITE);
    a.biases = borrow(&b, biases, "biases", 4, ANY_COUNT, READ);
    a.centroid_blocks = b.last_count / BLOCK;
    require(&b, b.last_count && b.last_count % BLOCK == 0, "biases");
    a.centroid_steps =
        borrow(&b, centroid_steps, "centroid_steps", 4, a.centroid_blocks * BLOCK, READ);
    a.centroids = borrow(&b, centroids, "centroids", 1, a.centroid_blocks * BLOCK * a.width, READ);
    return run(&b, &a, assign, threads);
}

PyObject *bind_accumulate(PyObject *module, PyObject *arguments) {
    const char *name;
    PyObject *levels_array, *weights_array, *labels_array, *sums_array;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(arguments, "snOOOO", &name, &width, &levels_array, &weights_array,
                          &labels_array, &sums_array))
        return NULL;
    Py_buffer buffers[4];
    Borrowed b = {.buffers = buffers, .capacity = 4};
    const Kernel *kernel = kernel_named(&b, name);
    require(&b, width > 0 && width <= 1 << 16, "width");
    const float *weights = borrow(&b, weights_array, "weights", 4, ANY_COUNT, READ);
    size_t count = b.last_count;
    const int8_t *levels = borrow(&b, levels_array, "levels", 1, count * (size_t)width, READ);
    const uint32_t *labels = borrow(&b, labels_array, "labels", 4, count, READ);
    float *sums = borrow(&b, sums_array, "sums", 4, ANY_COUNT, WRITE);
    for (size_t i = 0; i < count && !b.failed; i++)
        if (require(&b, (labels[i] + (size_t)1) * (size_t)width <= b.last_count, "labels"))
            kernel->accumulate(sums + labels[i] * (size_t)width, levels + i * (size_t)width,
                               weights[i], (size_t)width);
    release(&b);
    return b.failed ? NULL : Py_NewRef(Py_None);
}

PyObject *bind_encode(PyObject *module, PyObject *arguments) {
    const char *kernel;
    PyObject *frame, *vectors, *rows, *starts, *first_blocks, *blocks, *centroids, *statistics;
    Py_ssize_t threads;
    int has_centroids;
    if (!PyArg_ParseTuple(arguments, "sOOOOOnpOOO", &kernel, &frame, &vectors, &rows, &starts,
                          &first_blocks, &threads, &has_centroids, &blocks, &centroids,
                          &statistics))
        return NULL;
    Py_buffer buffers[9];
    Borrowed b = {.buffers = buffers, .capacity = 9};
    Encoding e = {.rows = read_rows(&b, kernel, frame, vectors, rows),
                  .has_centroids = has_centroids};
    e.starts = borrow(&b, starts, "starts", 8, ANY_COUNT, READ);
    e.bucket_count = require(&b, b.last_count, "starts") ? b.last_count - 1 : 0;
    e.first_blocks = borrow(&b, first_blocks, "first_blocks", 8, e.bucket_count + 1, READ);
    size_t block_count = 0;
    for (size_t i = 0; !b.failed && i < e.bucket_count; i++) {
        require(&b,
                0 <= e.starts[i] && e.starts[i] < e.starts[i + 1] &&
                    (size_t)e.starts[i + 1] <= e.rows.count,
                "starts");
        if (require(&b, (size_t)e.first_blocks[i] == block_count, "first_blocks"))
            block_count += blocks_for((size_t)(e.starts[i + 1] - e.starts[i]));
    }
    e.blocks = borrow(&b, blocks, "blocks", 1, block_count * block_bytes(e.rows.width), WRITE);
    e.centroids = borrow(&b, centroids, "centroids", 1, e.bucket_count * e.rows.width, WRITE);
    e.statistics = borrow(&b, statistics, "statistics", 4, 3 * e.bucket_count, WRITE);
    return run(&b, &e, encode, threads);
}
