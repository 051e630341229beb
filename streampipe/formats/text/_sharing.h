/* Shares a loop over rows between its caller and a few helper threads. Each row's result must depend
   on that row alone, so that it does not matter which thread takes it.

   The caller never waits for a helper to start, so on a busy machine it simply does more itself. */

#include <pthread.h>
#include <sched.h>
#include <time.h>
#include <unistd.h>

enum { MOST_WORKERS = 4, ROWS_A_TURN = 2048, ROWS_A_WORKER = 8192, IDLE_SECONDS = 1 };

typedef void (*RowWork)(void *context, int worker, Py_ssize_t first, Py_ssize_t last);

typedef struct {
    RowWork work;
    void *context;
    Py_ssize_t rows, next_row;
    int workers, joined, busy;
} Job;

typedef struct {
    pthread_mutex_t lock;
    pthread_cond_t offered, finished;
    Job *job; /* one at a time: a second caller works alone */
    int helpers;
} Pool;

#define EMPTY_POOL {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, PTHREAD_COND_INITIALIZER}
static Pool pool = EMPTY_POOL;

static void forget_helpers(void) { pool = (Pool)EMPTY_POOL; }

static int prepare_for_forks(void) { return pthread_atfork(NULL, NULL, forget_helpers); }

static void take_turns(Job *job, int worker) {
    Py_ssize_t first;
    while ((first = __atomic_fetch_add(&job->next_row, ROWS_A_TURN, __ATOMIC_RELAXED)) < job->rows)
        job->work(job->context, worker, first, Py_MIN(first + ROWS_A_TURN, job->rows));
}

static void *help(void *unused) {
    struct timespec deadline;
    pthread_mutex_lock(&pool.lock);
    do {
        while (pool.job && pool.job->joined < pool.job->workers) {
            Job *job = pool.job;
            int worker = job->joined++;
            job->busy++;
            pthread_mutex_unlock(&pool.lock);
            take_turns(job, worker);
            pthread_mutex_lock(&pool.lock);
            if (!--job->busy)
                pthread_cond_broadcast(&pool.finished);
        }
        clock_gettime(CLOCK_REALTIME, &deadline);
        deadline.tv_sec += IDLE_SECONDS;
    } while (!pthread_cond_timedwait(&pool.offered, &pool.lock, &deadline));
    pool.helpers--;
    pthread_mutex_unlock(&pool.lock);
    return NULL;
}

static int count_workers(Py_ssize_t rows) {
    if (rows < 2 * ROWS_A_WORKER)
        return 1;
#ifdef CPU_COUNT
    cpu_set_t allowed;
    long cores = sched_getaffinity(0, sizeof allowed, &allowed) ? MOST_WORKERS : CPU_COUNT(&allowed);
#else
    long cores = sysconf(_SC_NPROCESSORS_ONLN);
#endif
    return Py_MAX(1, Py_MIN(Py_MIN(cores, MOST_WORKERS), rows / ROWS_A_WORKER));
}

static void share_rows(RowWork work, void *context, Py_ssize_t rows, int workers) {
    Job job = {work, context, rows, 0, workers, 1, 0};
    pthread_t helper;
    pthread_mutex_lock(&pool.lock);
    if (workers > 1 && !pool.job) {
        pool.job = &job;
        while (pool.helpers < workers - 1 && !pthread_create(&helper, NULL, help, NULL)) {
            pthread_detach(helper);
            pool.helpers++;
        }
        pthread_cond_broadcast(&pool.offered);
    }
    pthread_mutex_unlock(&pool.lock);
    take_turns(&job, 0);
    pthread_mutex_lock(&pool.lock);
    if (pool.job == &job)
        pool.job = NULL;
    while (job.busy)
        pthread_cond_wait(&pool.finished, &pool.lock);
    pthread_mutex_unlock(&pool.lock);
}
