#include "job.h"

#include <sched.h>
#include <stdlib.h>
#include <time.h>

enum { MAX_THREADS = 256, KEPT_BYTES = 32 << 20, CACHE_LINE = 64 };
static const double POLL_SECONDS = 0.05, SPIN_SECONDS = 0.001;

/* Lock-free, so that a fork can't leave it locked. */
static _Atomic(Scratch *) spare[MAX_THREADS];

Scratch *take_scratch(Job *job) {
    for (size_t i = 0; i < MAX_THREADS; i++) {
        Scratch *scratch = spare[i] ? atomic_exchange(&spare[i], NULL) : NULL;
        if (scratch) return scratch;
    }
    Scratch *scratch = calloc(1, sizeof(Scratch));
    if (!scratch) job_fail(job, NO_MEMORY, 0);
    return scratch;
}

void return_scratch(Scratch *scratch) {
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
    size_t grown = ((bytes > size + size / 2 ? bytes : size + size / 2) + CACHE_LINE) / CACHE_LINE *
                   CACHE_LINE;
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
    Scratch *scratch = job->lends_scratch ? take_scratch(job) : NULL;
    for (size_t index; (index = job->next_task++) < job->task_count && !job_stopped(job);)
        job->task(job, scratch, index);
    if (scratch) return_scratch(scratch);
}

/* Threads mostly wait for each other only briefly, and waking from sleep takes a good part of a
   small batch's time. So they spin first. */
static void await_value(Job *job, const atomic_size_t *counter, size_t value) {
    double spin_until = seconds(CLOCK_MONOTONIC) + SPIN_SECONDS;
    while (*counter != value && seconds(CLOCK_MONOTONIC) < spin_until) sched_yield();
    pthread_mutex_lock(&job->lock);
    while (*counter != value) {
        double until = seconds(CLOCK_REALTIME) + POLL_SECONDS;
        struct timespec deadline = {(time_t)until, (long)((until - (double)(time_t)until) * 1e9)};
        pthread_cond_timedwait(&job->changed, &job->lock, &deadline);
        job_stopped(job);
    }
    pthread_mutex_unlock(&job->lock);
}

static void announce(Job *job, atomic_size_t *counter, size_t change) {
    pthread_mutex_lock(&job->lock);
    *counter += change;
    pthread_cond_broadcast(&job->changed);
    pthread_mutex_unlock(&job->lock);
}

static void *run_worker(void *argument) {
    Job *job = argument;
    for (size_t turn = 1;; turn++) {
        await_value(job, &job->turn, turn);
        if (!job->task) return NULL;
        run_tasks(job);
        announce(job, &job->running, (size_t)-1);
    }
}

/* If the system refuses a thread, those that did start do its share. */
static void start_workers(Job *job, size_t count) {
    if (!(job->workers = malloc(count * sizeof(pthread_t)))) return;
    pthread_mutex_init(&job->lock, NULL);
    pthread_cond_init(&job->changed, NULL);
    while (job->worker_count < count &&
           pthread_create(job->workers + job->worker_count, NULL, run_worker, job) == 0)
        job->worker_count++;
}

static void run_turn(Job *job, Task *task, size_t task_count, size_t threads) {
    job->task = task;
    job->task_count = task_count;
    job->next_task = 0;
    threads = least(least(threads, task_count), MAX_THREADS);
    if (threads > 1 && !job->workers) start_workers(job, threads - 1);
    bool shared = threads > 1 && job->worker_count;
    job->running = shared ? job->worker_count : 0;
    if (shared) announce(job, &job->turn, 1);
    run_tasks(job);
    if (shared) await_value(job, &job->running, 0);
}

void job_run(Job *job, Task *task, size_t task_count, size_t threads) {
    job->lends_scratch = true;
    run_turn(job, task, task_count, threads);
}

void job_run_bare(Job *job, Task *task, size_t task_count, size_t threads) {
    job->lends_scratch = false;
    run_turn(job, task, task_count, threads);
}

void job_disband(Job *job) {
    if (!job->workers) return;
    job->task = NULL;
    announce(job, &job->turn, 1);
    for (size_t i = 0; i < job->worker_count; i++) pthread_join(job->workers[i], NULL);
    pthread_cond_destroy(&job->changed);
    pthread_mutex_destroy(&job->lock);
    free(job->workers);
}

size_t piece_size(size_t count, size_t most, size_t threads) {
    if (!count || !most) return 1;
    size_t rounds = (count + most * threads - 1) / (most * threads);
    return (count + rounds * threads - 1) / (rounds * threads);
}
