// When a lock can be moved up past a statement and an access.
// fix: Widen
#include <pthread.h>
#include <stdlib.h>

struct box { pthread_mutex_t lock; int taken; };
static struct box box = {PTHREAD_MUTEX_INITIALIZER, 0};
static int n;

static void *worker(void *arg) {
  struct box *b = &box;
  n--;
  if (!b) abort(); // twin
  b = &box; // twin
  if (arg) return arg; // twin
  pthread_mutex_lock(&b->lock);
  n *= 2;
  pthread_mutex_unlock(&b->lock);
  return arg;
}

int main(void) {
  pthread_t t;
  for (;;) pthread_create(&t, 0, worker, 0);
}
