/* End the process on time while Python cannot: a factorisation holds the interpreter, and with it every signal handler. */
#include <math.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define EXPORT __attribute__((visibility("default")))

/* `Orders` in signals.py mirrors it. Times are by `bq_now`. */
typedef struct {
    _Atomic double on_signal, on_time; /* the earliest end after a signal, and the end without one; may be infinite */
    double grace;                      /* seconds from a signal to the end */
    const char *by_signal, *by_time;   /* what to say */
    int code;
    _Atomic int is_over;
} orders;

EXPORT double bq_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

static void *watch(void *given)
{
    const orders *o = given;
    double told = INFINITY;
    for (sigset_t pending; !o->is_over; poll(0, 0, 20)) {
        if (!sigpending(&pending) && (sigismember(&pending, SIGTERM) || sigismember(&pending, SIGUSR1)))
            told = fmin(told, bq_now());
        const int is_told = bq_now() > fmax(told + o->grace, o->on_signal);
        if (is_told || bq_now() > o->on_time) {
            const char *text = is_told ? o->by_signal : o->by_time;
            if (write(STDERR_FILENO, text, strlen(text)) >= 0)
                poll(0, 0, 200); /* The launcher ends all ranks with the first, so let it pass on what another says. */
            _exit(o->code);
        }
    }
    return 0;
}

/* The orders must outlive the watch, and all threads must block the two signals. Returns whether it has begun. */
EXPORT int bq_watch(orders *o)
{
    sigset_t all, before;
    pthread_t thread;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    const int has_begun = !pthread_create(&thread, 0, watch, o) && !pthread_detach(thread);
    pthread_sigmask(SIG_SETMASK, &before, 0);
    return has_begun;
}
