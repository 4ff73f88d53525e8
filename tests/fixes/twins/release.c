// When a lock can be released before an early return.
// fix: Release
#include <pthread.h>
#include <stdlib.h>

struct device { pthread_mutex_t lock; int opened; };

static int open_device(struct device *d, int index) {
  pthread_mutex_lock(&d->lock);
  if (index < 0) {
    free(d); // twin: the pointer to the lock may not be valid
    d = 0; // twin: the pointer to the lock may not be valid
    \n#ifdef OTHER\n    pthread_mutex_unlock(&d->lock);\n#endif\n    index = 0; // twin: every branch of an `#if`
    return -1;
  }
  d->opened++;
  pthread_mutex_unlock(&d->lock);
  return 0;
}

static int wanted;

static void *user(void *arg) {
  open_device(arg, wanted);
  return 0;
}

int main(int count, char **arguments) {
  pthread_t thread;
  wanted = count - 5 + !arguments;
  pthread_create(&thread, 0, user, calloc(1, sizeof(struct device)));
  pthread_join(thread, 0);
}
