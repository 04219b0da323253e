#include "job.h"

#include <sched.h>
#include <stdlib.h>
#include <time.h>

enum { MAX_THREADS = 256, KEPT_BYTES = 32 << 20, CACHE_LINE = 64 };
static const double POLL_SECONDS = 0.05, SPIN_SECONDS = 0.001;

/* Lock-free, so that a fork can't leave it locked. */
static _Atomic(Scratch *) spare[MAX_THREADS];

static Scratch *take_scratch(void) {
    for (size_t i = 0; i < MAX_THREADS; i++) {
        Scratch *scratch = spare[i] ? atomic_exchange(&spare[i], NULL) : NULL;
        if (scratch) return scratch;
    }
    return calloc(1, sizeof(Scratch));
}

static void return_scratch(Scratch *scratch) {
    size_t bytes = 0;
    for (int part = 0; part < SCRATCH_PARTS; part++) bytes += scratch->sizes[part];
    for (size_t i = 0; bytes <= KEPT_BYTES && i < MAX_THREADS; i++) {
        Scratch *empty = NULL;
        if (atomic_compare_exchange_strong(&spare[i], &empty, scratch)) return;
    }
    for (int part = 0; part < SCRATCH_PARTS; part++) free(scratch->parts[part]);
    free(scratch);
}

void *reserve(Job *job, Scratch *scratch, int part, size_t bytes) {
    size_t size = scratch->sizes[part];
    if (bytes < size) return scratch->parts[part];
    size_t grown = ((bytes > size + size / 2 ? bytes : size + size / 2) + CACHE_LINE) / CACHE_LINE * CACHE_LINE;
    void *fresh = grown > bytes ? aligned_alloc(CACHE_LINE, grown) : NULL;
    if (!fresh) return job_fail(job, NO_MEMORY, 0), NULL;
    if (size) memcpy(fresh, scratch->parts[part], size);
    free(scratch->parts[part]);
    scratch->sizes[part] = grown;
    return scratch->parts[part] = fresh;
}

bool job_fail(Job *job, Status status, size_t detail) {
    int none = DONE;
    if (atomic_compare_exchange_strong(&job->status, &none, status)) job->detail = detail;
    return false;
}

static double seconds(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

bool job_stopped(Job *job) {
    if (job->status == DONE && pthread_equal(pthread_self(), job->caller)) {
        double now = seconds(CLOCK_MONOTONIC);
        if (now < job->next_poll) return false;
        /* The first look only starts the clock. An exception must win over any other failure. */
        if (job->next_poll && job->interrupted(job)) job->status = INTERRUPTED;
        job->next_poll = now + POLL_SECONDS;
    }
    return job->status != DONE;
}

static void run_tasks(Job *job) {
    Scratch *scratch = take_scratch();
    if (!scratch) {
        job_fail(job, NO_MEMORY, 0);
        return;
    }
    for (size_t index; (index = job->next_task++) < job->task_count && !job_stopped(job);)
        job->task(job, scratch, index);
    return_scratch(scratch);
}

static void *run_worker(void *argument) {
    Job *job = argument;
    run_tasks(job);
    pthread_mutex_lock(&job->lock);
    job->running--;
    pthread_cond_signal(&job->finished);
    pthread_mutex_unlock(&job->lock);
    return NULL;
}

static void await_workers(Job *job) {
    /* They usually end together, and waking from sleep takes a good part of a small batch's time. */
    double spin_until = seconds(CLOCK_MONOTONIC) + SPIN_SECONDS;
    while (job->running && seconds(CLOCK_MONOTONIC) < spin_until) sched_yield();
    pthread_mutex_lock(&job->lock);
    while (job->running) {
        double until = seconds(CLOCK_REALTIME) + POLL_SECONDS;
        struct timespec deadline = {(time_t)until, (long)((until - (double)(time_t)until) * 1e9)};
        pthread_cond_timedwait(&job->finished, &job->lock, &deadline);
        job_stopped(job);
    }
    pthread_mutex_unlock(&job->lock);
}

void job_run(Job *job, Task *task, size_t task_count, size_t threads) {
    job->task = task;
    job->task_count = task_count;
    job->next_task = 0;
    job->caller = pthread_self();
    threads = least(least(threads, task_count), MAX_THREADS);
    if (threads <= 1) {
        run_tasks(job);
        return;
    }
    pthread_t workers[MAX_THREADS];
    pthread_mutex_init(&job->lock, NULL);
    pthread_cond_init(&job->finished, NULL);
    pthread_mutex_lock(&job->lock);
    /* If the system refuses a thread, those that did start do its share. */
    size_t started = 0;
    while (started + 1 < threads && pthread_create(&workers[started], NULL, run_worker, job) == 0) started++;
    job->running = started;
    pthread_mutex_unlock(&job->lock);
    run_tasks(job);
    await_workers(job);
    for (size_t i = 0; i < started; i++) pthread_join(workers[i], NULL);
    pthread_cond_destroy(&job->finished);
    pthread_mutex_destroy(&job->lock);
}

size_t piece_size(size_t count, size_t most, size_t threads) {
    if (!count || !most) return 1;
    size_t rounds = (count + most * threads - 1) / (most * threads);
    return (count + rounds * threads - 1) / (rounds * threads);
}
