// A flag that a loop tests is a signal, and no set-up.
// fix: Move
#include <pthread.h>

static int go, seen;

static void *worker(void *arg) {
  while (!go) {} // twin
  seen = go;
  return arg;
}

int main(void) {
  pthread_t thread;
  pthread_create(&thread, 0, worker, 0);
  go = 1;
  pthread_join(thread, 0);
}
