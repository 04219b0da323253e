/* Runs numbered tasks on several threads, and stops them all on a failure or on Ctrl-C. */
#ifndef DISKMIPS_JOB_H
#define DISKMIPS_JOB_H

#include <pthread.h>
#include <stdatomic.h>
#include <time.h>

#include "kernel.h"

typedef enum {
    DONE,
    BAD_QUERY,     /* detail: its row */
    BAD_DIRECTORY, /* detail, here and below: the segment */
    BAD_BUCKET,
    BAD_ORDINAL,
    BAD_CENTROID,
    NO_MEMORY,
    INTERRUPTED,
} Status;

enum { SCRATCH_PARTS = 28 };

/* A thread's working memory. It is kept between calls, because faulting fresh pages in would
   cost more than a small search. */
typedef struct {
    void *parts[SCRATCH_PARTS];
    size_t sizes[SCRATCH_PARTS];
} Scratch;

typedef struct Job Job;
typedef struct Crew Crew;
typedef void Task(Job *job, Scratch *scratch, size_t index);

struct Job {
    const void *context;
    /* Asked now and then, on the calling thread only. */
    bool (*interrupted)(Job *job);
    void *caller_state;
    atomic_int status;
    size_t detail;

    Task *task;
    bool lends_scratch;
    size_t task_count;
    atomic_size_t next_task;
    pthread_t caller;
    Crew *crew;
    double next_poll;
};

double seconds(clockid_t clock);
/* Starts the threads ahead of a run, unless the job has some. */
void job_hire(Job *job, size_t threads);
/* The threads stay for the next run, until the job is disbanded. */
void job_run(Job *job, Task *task, size_t task_count, size_t threads);
/* For tasks that bring their own scratch. A spare one that lay idle meanwhile would double the
 * memory. */
void job_run_bare(Job *job, Task *task, size_t task_count, size_t threads);
void job_disband(Job *job);
bool job_stopped(Job *job);
/* Keeps the first failure. Returns false, so that a caller can return it. */
bool job_fail(Job *job, Status status, size_t detail);
/* For memory that has to outlast a task. NULL, and the job has failed, when memory runs out. */
Scratch *take_scratch(Job *job);
void return_scratch(Scratch *scratch);
void *grow_part(Job *job, Scratch *scratch, int part, size_t bytes);
/* Grows a part, keeping its contents. NULL, and the job has failed, when memory runs out. */
INLINE void *reserve(Job *job, Scratch *scratch, int part, size_t bytes) {
    return bytes < scratch->sizes[part] ? scratch->parts[part]
                                        : grow_part(job, scratch, part, bytes);
}
/* The size of even pieces of `count`, at most `most` each, that keep all threads equally busy. */
size_t piece_size(size_t count, size_t most, size_t threads);

#endif
