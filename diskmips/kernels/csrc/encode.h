/* The loops of a learned build: project rows to bytes, cluster those, and sketch each bucket. */
#ifndef DISKMIPS_ENCODE_H
#define DISKMIPS_ENCODE_H

#include "job.h"

/* Chosen rows of a matrix, each taken as rotate(row * scale - centre). */
typedef struct {
    const Kernel *kernel;
    const uint8_t *vectors;
    Storage storage;
    const int64_t *rows;
    size_t count, dim, width;
    double scale;
    const float *centre, *signs;
} Rows;

typedef struct {
    Rows rows;
    int8_t *levels;
    float *steps;
} Projection;

/* Labels each point with the centroid of highest (inner product + bias). */
typedef struct {
    const Kernel *kernel;
    const int8_t *levels;
    const float *steps, *centroid_steps, *biases;
    const uint8_t *centroids;
    size_t count, width, centroid_blocks;
    int32_t *labels;
} Assignment;

/* Bucket b is rows starts[b] to starts[b + 1], and its blocks begin at first_blocks[b]. */
typedef struct {
    Rows rows;
    const int64_t *starts, *first_blocks;
    size_t bucket_count;
    bool has_centroids; /* their levels and steps are given */
    uint8_t *blocks;
    int8_t *centroids;
    float *statistics; /* for each bucket: the centroid's step, the spread, the centroid's length */
} Encoding;

void project(Job *job, size_t threads);
void assign(Job *job, size_t threads);
void encode(Job *job, size_t threads);

#endif
