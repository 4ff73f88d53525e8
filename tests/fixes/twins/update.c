// A write that depends on the old value is no set-up.
// fix: Move
#include <pthread.h>

static int limit, seen;

static void *worker(void *arg) {
  seen = limit;
  return arg;
}

int main(void) {
  pthread_t thread;
  pthread_create(&thread, 0, worker, 0);
  limit =
    limit + // twin
    1;
  pthread_join(thread, 0);
}
