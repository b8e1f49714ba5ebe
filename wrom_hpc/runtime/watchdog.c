/* A thread that needs no Python, so that it acts even while a library call holds the interpreter.
 * It ends the process when a stop signal goes unanswered and no work would be lost, and it breaks
 * a long silence with the name of the phase. */
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

static pthread_t thread;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static int signals, holding, status;
static double grace, patience, began, heard;
static char phase[64];

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

/* `signals` is a pipe that gets the number of each signal. A byte of 255 ends the thread. */
static void *watch(void *unused)
{
    int received = 0;
    double deadline = 0;
    for (;;) {
        struct pollfd wait = {signals, POLLIN, 0};
        unsigned char number = 0;
        if (poll(&wait, 1, 100) > 0 && (read(signals, &number, 1) == 0 || number == 255))
            return unused;
        pthread_mutex_lock(&mutex);
        if (!received && (number == SIGTERM || number == SIGUSR1)) {
            received = number;
            deadline = now() + grace;
        }
        if (holding)
            deadline = now() + grace;
        if (received && now() > deadline) {
            dprintf(2, "wrom: stopped by %s in the phase \"%s\", with no work to checkpoint; "
                       "the same command resumes it\n",
                    received == SIGTERM ? "SIGTERM" : "SIGUSR1", phase);
            _exit(status);
        }
        if (patience > 0 && now() > heard + patience) {
            heard = now();
            dprintf(2, "wrom: %s, at work for %.0f s\n", phase, heard - began);
        }
        pthread_mutex_unlock(&mutex);
    }
}

int watchdog_start(int pipe, int exit_status, double grace_seconds)
{
    signals = pipe, status = exit_status, grace = grace_seconds, holding = 0, patience = 0;
    return pthread_create(&thread, NULL, watch, NULL);
}

void watchdog_join(void)
{
    pthread_join(thread, NULL);
}

void watchdog_hold(int value)
{
    pthread_mutex_lock(&mutex);
    holding = value;
    pthread_mutex_unlock(&mutex);
}

/* Name the phase, which is `age` seconds old. `silence` seconds have passed since the last line,
 * and one is due after `interval`; never if that is 0. */
void watchdog_announce(const char *name, double age, double silence, double interval)
{
    pthread_mutex_lock(&mutex);
    snprintf(phase, sizeof phase, "%s", name);
    began = now() - age, patience = interval;
    if (now() - silence > heard)
        heard = now() - silence;
    pthread_mutex_unlock(&mutex);
}
