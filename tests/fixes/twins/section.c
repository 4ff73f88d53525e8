// What a section may have in it, between a test and the write that depends on it.
// fix: Hold `lock`
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define LEAVE_IF(test) if (test) return
#define AWAIT(flag) while (!*(flag)) {}
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER, other = PTHREAD_MUTEX_INITIALIZER;
static int n, cells[4], ready;
static _Atomic int events;
static sem_t sem;
static jmp_buf out;
static pthread_t thread;
__attribute__((weak)) void elsewhere(void);

static int sum(void) { int all = 0; for (int i = 0; i < 4; i++) all += cells[i]; return all; }
static int is_ready(void) { return ready; }
static void nap(void) { usleep(1); }
static int depth(int k) { return k ? depth(k - 1) : 0; }

static void *worker(void *arg) {
  pthread_mutex_lock(&lock);
  n++;
  pthread_mutex_unlock(&lock);
  return arg;
}

static void start(int k, int *p) {
  if (n == 0) {
    k += sum();
    if (k) pthread_join(thread, 0); // twin: a wait for another thread
    if (k) sem_wait(&sem); // twin: a wait for another thread
    if (k) while (!is_ready()) {} // twin: a loop that may wait
    if (k) AWAIT(p); // twin: a loop that may wait
    if (k) for (int i = 0; i < 4;) if (*p) i++; // twin: a loop that may wait
    depth(k); // twin: a loop that may wait
    nap(); // twin: a call that may block
    sched_yield(); // twin: a call that may block
    puts("start"); // twin: a call that may block
    pthread_testcancel(); // twin: a call that may block
    free(p); // twin: the end of an object's life
    if (k) longjmp(out, 1); // twin: a call that may not return
    if (k) pthread_exit(0); // twin: a call that may not return
    if (k) elsewhere(); // twin: unknown code
    events++; // twin: an atomic operation
    pthread_mutex_lock(&other); pthread_mutex_unlock(&other); // twin: other locking
    LEAVE_IF(k); // twin: a macro
    again: k++; // twin: a macro or the shape of a statement
    \n#ifdef OTHER\n    return;\n#endif // twin: every branch of an `#if`
    n = k;
  }
}

int main(void) {
  pthread_create(&thread, 0, worker, 0);
  start(getchar(), calloc(1, sizeof(int)));
}
