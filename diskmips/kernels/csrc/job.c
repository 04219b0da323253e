#include "job.h"

#include <sched.h>
#include <stdlib.h>
#include <time.h>

enum { MAX_THREADS = 256, KEPT_BYTES = 64 << 20 };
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

void *grow_part(Job *job, Scratch *scratch, int part, size_t bytes) {
    size_t size = scratch->sizes[part];
    size_t grown = ((bytes > size + size / 2 ? bytes : size + size / 2) + LINE) / LINE * LINE;
    void *fresh = grown > bytes ? aligned_alloc(LINE, grown) : NULL;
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

double seconds(clockid_t clock) {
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

/* A thread can take milliseconds to start or wake. So nobody waits for one that has taken no task,
   and the crew outlives its job until the last of them has left. */
struct Crew {
    Job *job; /* NULL unless a run is open to be joined */
    bool disbanded;
    atomic_size_t turn, working, members;
    pthread_mutex_t lock;
    pthread_cond_t changed;
};

/* Threads mostly wait for each other only briefly, and waking from sleep takes a good part of a
   small batch's time. So they spin first. Returns with the lock held. */
static void await_change(Crew *crew, const atomic_size_t *counter, size_t value, Job *polled) {
    double spin_until = seconds(CLOCK_MONOTONIC) + SPIN_SECONDS;
    while (*counter == value && seconds(CLOCK_MONOTONIC) < spin_until) sched_yield();
    pthread_mutex_lock(&crew->lock);
    while (*counter == value) {
        double until = seconds(CLOCK_REALTIME) + POLL_SECONDS;
        struct timespec deadline = {(time_t)until, (long)((until - (double)(time_t)until) * 1e9)};
        pthread_cond_timedwait(&crew->changed, &crew->lock, &deadline);
        if (polled) job_stopped(polled);
    }
}

static void leave(Crew *crew) {
    if (--crew->members) return;
    pthread_cond_destroy(&crew->changed);
    pthread_mutex_destroy(&crew->lock);
    free(crew);
}

static void *run_worker(void *argument) {
    Crew *crew = argument;
    for (size_t seen = 0, disbanded = false; !disbanded;) {
        await_change(crew, &crew->turn, seen, NULL);
        Job *job = crew->job;
        seen = crew->turn, disbanded = crew->disbanded;
        crew->working += job != NULL;
        pthread_mutex_unlock(&crew->lock);
        if (!job) continue;
        run_tasks(job);
        pthread_mutex_lock(&crew->lock);
        crew->working--;
        pthread_cond_broadcast(&crew->changed);
        pthread_mutex_unlock(&crew->lock);
    }
    leave(crew);
    return NULL;
}

/* If the system refuses a thread, those that did start do its share. */
void job_hire(Job *job, size_t threads) {
    if (threads < 2 || job->crew || !(job->crew = calloc(1, sizeof(Crew)))) return;
    Crew *crew = job->crew;
    pthread_mutex_init(&crew->lock, NULL);
    pthread_cond_init(&crew->changed, NULL);
    for (crew->members = 1; crew->members < least(threads, MAX_THREADS);) {
        pthread_t worker;
        if (pthread_create(&worker, NULL, run_worker, crew)) return;
        pthread_detach(worker);
        crew->members++;
    }
}

static void announce(Crew *crew, Job *job) {
    pthread_mutex_lock(&crew->lock);
    crew->job = job, crew->disbanded = !job, crew->turn++;
    pthread_cond_broadcast(&crew->changed);
    pthread_mutex_unlock(&crew->lock);
}

static void run_turn(Job *job, Task *task, size_t task_count, size_t threads) {
    job->task = task;
    job->task_count = task_count;
    job->next_task = 0;
    threads = least(threads, task_count);
    job_hire(job, threads);
    Crew *crew = threads > 1 ? job->crew : NULL;
    if (crew) announce(crew, job);
    run_tasks(job);
    if (!crew) return;
    pthread_mutex_lock(&crew->lock);
    crew->job = NULL;
    for (size_t working; (working = crew->working);
         await_change(crew, &crew->working, working, job))
        pthread_mutex_unlock(&crew->lock);
    pthread_mutex_unlock(&crew->lock);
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
    if (!job->crew) return;
    announce(job->crew, NULL);
    leave(job->crew);
}

size_t piece_size(size_t count, size_t most, size_t threads) {
    if (!count || !most) return 1;
    size_t rounds = (count + most * threads - 1) / (most * threads);
    return (count + rounds * threads - 1) / (rounds * threads);
}
