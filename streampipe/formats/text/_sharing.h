/* Shares a loop over rows among the cores. Each row's result must depend on that row alone, so that
   it does not matter which thread takes it. */

#include <pthread.h>
#include <sched.h>
#include <unistd.h>

enum { MOST_WORKERS = 4, ROWS_A_TURN = 2048, ROWS_A_WORKER = 8192 };

typedef void (*RowWork)(void *context, int worker, Py_ssize_t first, Py_ssize_t last);

typedef struct {
    RowWork work;
    void *context;
    Py_ssize_t rows, next_row;
    int next_worker;
} SharedRows;

static void *take_turns(void *argument) {
    SharedRows *shared = argument;
    int worker = __atomic_fetch_add(&shared->next_worker, 1, __ATOMIC_RELAXED);
    for (;;) {
        Py_ssize_t first = __atomic_fetch_add(&shared->next_row, ROWS_A_TURN, __ATOMIC_RELAXED);
        if (first >= shared->rows)
            return NULL;
        shared->work(shared->context, worker, first, Py_MIN(first + ROWS_A_TURN, shared->rows));
    }
}

static int workers_for(Py_ssize_t rows) {
    if (rows < 2 * ROWS_A_WORKER)
        return 1;
    long cores = sysconf(_SC_NPROCESSORS_ONLN);
#ifdef CPU_COUNT
    cpu_set_t allowed;
    if (sched_getaffinity(0, sizeof allowed, &allowed) == 0)
        cores = CPU_COUNT(&allowed);
#endif
    return Py_MAX(1, Py_MIN(Py_MIN(cores, MOST_WORKERS), rows / ROWS_A_WORKER));
}

/* Returns when all rows are done. If no thread can be started, the caller does them all. */
static void share_rows(RowWork work, void *context, Py_ssize_t rows, int workers) {
    SharedRows shared = {work, context, rows, 0, 0};
    pthread_t helpers[MOST_WORKERS];
    int started = 0;
    while (started < workers - 1 && !pthread_create(&helpers[started], NULL, take_turns, &shared))
        started++;
    take_turns(&shared);
    while (started)
        pthread_join(helpers[--started], NULL);
}
