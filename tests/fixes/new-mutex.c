// No lock yet, no <pthread.h>, and a test that must stay with its set.
#include <threads.h>

static int started; /* once */

static int worker(void *arg) {
  if (!started)
    started = 1;
  return arg != 0;
}

int main(void) {
  thrd_t t;
  for (;;) thrd_create(&t, worker, 0);
}
