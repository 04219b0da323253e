#include "encode.h"

#include <math.h>

#include "advice.h"

enum { VECTOR, MEAN, SCORES };
enum { PIECE = 256, ROWS_AHEAD = 4 };

static void load_row(const Rows *rows, size_t i, float *out) {
    size_t row_bytes = stored_bytes(rows->storage, rows->dim);
    if (i + ROWS_AHEAD < rows->count)
        fetch_ahead(rows->vectors + (size_t)rows->rows[i + ROWS_AHEAD] * row_bytes, row_bytes,
                    false);
    rows->kernel->recentre(rows->vectors + (size_t)rows->rows[i] * row_bytes, rows->storage,
                           rows->dim, rows->scale, rows->centre, out);
    memset(out + rows->dim, 0, (rows->width - rows->dim) * sizeof(float));
}

static void project_piece(Job *job, Scratch *scratch, size_t piece) {
    const Projection *projection = job->context;
    const Rows *rows = &projection->rows;
    float *vector = reserve(job, scratch, VECTOR, rows->width * sizeof(float));
    int32_t sum;
    for (size_t i = piece * PIECE; vector && i < least((piece + 1) * PIECE, rows->count); i++) {
        load_row(rows, i, vector);
        rows->kernel->rotate(vector, rows->signs, rows->width);
        projection->steps[i] = rows->kernel->quantize(vector, rows->width, 127,
                                                      projection->levels + i * rows->width, &sum);
    }
}

void project(Job *job, size_t threads) {
    job_run(job, project_piece,
            (((const Projection *)job->context)->rows.count + PIECE - 1) / PIECE, threads);
}

static void assign_piece(Job *job, Scratch *scratch, size_t piece) {
    const Assignment *a = job->context;
    size_t slots = a->centroid_blocks * BLOCK, end = least((piece + 1) * PIECE, a->count);
    float *scores = reserve(job, scratch, SCORES, QUERY_TILE * slots * sizeof(float));
    for (size_t first = piece * PIECE; scores && first < end; first += QUERY_TILE) {
        size_t tile = least(QUERY_TILE, end - first);
        RouteQuery points[QUERY_TILE];
        for (size_t p = 0; p < tile; p++) {
            const int8_t *levels = a->levels + (first + p) * a->width;
            int32_t sum = 0;
            for (size_t i = 0; i < a->width; i++) sum += levels[i];
            points[p] = (RouteQuery){levels, sum, a->steps[first + p], 0, scores + p * slots};
        }
        a->kernel->route(a->centroids, a->centroid_steps, a->biases, a->centroid_blocks, a->width,
                         points, tile);
        for (size_t p = 0; p < tile; p++)
            a->labels[first + p] = (int32_t)a->kernel->argmax(points[p].out, slots);
    }
}

void assign(Job *job, size_t threads) {
    job_run(job, assign_piece, (((const Assignment *)job->context)->count + PIECE - 1) / PIECE,
            threads);
}

/* Returns its step. `vector` and `mean` are working memory. */
static float find_centroid(const Rows *rows, size_t first, size_t count, float *restrict vector,
                           float *restrict mean, int8_t *levels) {
    memset(mean, 0, rows->width * sizeof(float));
    float share = 1.0f / (float)count;
    for (size_t item = 0; item < count; item++) {
        load_row(rows, first + item, vector);
        for (size_t i = 0; i < rows->width; i++) mean[i] += vector[i] * share;
    }
    rows->kernel->rotate(mean, rows->signs, rows->width);
    int32_t sum;
    return rows->kernel->quantize(mean, rows->width, CENTROID_ZERO - 1, levels, &sum);
}

static void encode_bucket(Job *job, Scratch *scratch, size_t bucket) {
    const Encoding *encoding = job->context;
    const Rows *rows = &encoding->rows;
    const Kernel *kernel = rows->kernel;
    size_t width = rows->width, first = (size_t)encoding->starts[bucket];
    size_t count = (size_t)encoding->starts[bucket + 1] - first;
    float *restrict vector = reserve(job, scratch, VECTOR, width * sizeof(float));
    float *restrict mean = reserve(job, scratch, MEAN, width * sizeof(float));
    if (job->status) return;

    int8_t *levels = encoding->centroids + bucket * width;
    float *statistics = encoding->statistics + 3 * bucket;
    float step = encoding->has_centroids ? statistics[0]
                                         : find_centroid(rows, first, count, vector, mean, levels);
    /* Residuals are taken from the centroid as it is stored, so its rounding costs nothing. */
    for (size_t i = 0; i < width; i++) mean[i] = levels[i] * step;

    uint8_t *blocks =
        encoding->blocks + (size_t)encoding->first_blocks[bucket] * block_bytes(width);
    memset(blocks + (blocks_for(count) - 1) * block_bytes(width), 0, block_bytes(width));
    double squared = 0;
    for (size_t item = 0; item < count; item++) {
        load_row(rows, first + item, vector);
        kernel->rotate(vector, rows->signs, width);
        for (size_t i = 0; i < width; i++) vector[i] -= mean[i];
        squared +=
            kernel->sketch(vector, width, blocks + item / BLOCK * block_bytes(width), item % BLOCK);
    }
    statistics[0] = step;
    statistics[1] = (float)sqrt(squared / (double)count / (double)rows->dim);
    statistics[2] = (float)sqrt(kernel->dot(mean, mean, FLOATS_32, width));
}

void encode(Job *job, size_t threads) {
    job_run(job, encode_bucket, ((const Encoding *)job->context)->bucket_count, threads);
}
