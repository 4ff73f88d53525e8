// Set-up passes the test of a thread's start, and no test that it may depend on.
// fix: Move
#include <assert.h>
#include <pthread.h>
#include <stdlib.h>

static int limit, seen;

static void *worker(void *arg) {
  seen = limit;
  return arg;
}

int main(int count, char **arguments) {
  pthread_t thread;
  int failed = pthread_create(&thread, 0, worker, 0);
  if (!count) return 1; // twin
  if (failed || !count) exit(1); // twin
  assert(count); // twin
  if (failed) return 1;
  limit = 100 / count + !arguments;
  pthread_join(thread, 0);
}
