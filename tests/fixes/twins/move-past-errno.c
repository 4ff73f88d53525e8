// A call that may set `errno` does not pass a write of it.
// fix: Move
#include <errno.h>
#include <pthread.h>
#include <stdlib.h>

static long limit, seen;

static void *worker(void *arg) {
  seen = limit;
  return arg;
}

int main(void) {
  pthread_t thread;
  pthread_create(&thread, 0, worker, 0);
  errno = 0; // twin
  // It may overflow.
  limit = strtol("7", 0, 10);
  return pthread_join(thread, 0);
}
