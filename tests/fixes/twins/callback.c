// Unknown code may run a callback while its caller holds the lock.
// fix: Hold `lock`
#include <pthread.h>

__attribute__((weak)) void on_event(void (*)(void));
__attribute__((weak)) void dispatch(void);
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static int n;

static void handle(void) { n++; }

static void *worker(void *arg) {
  pthread_mutex_lock(&lock);
  n++;
  dispatch(); // twin: may keep the lock while it waits
  pthread_mutex_unlock(&lock);
  return arg;
}

int main(void) {
  pthread_t thread;
  on_event(handle);
  pthread_create(&thread, 0, worker, 0);
  pthread_join(thread, 0);
}
