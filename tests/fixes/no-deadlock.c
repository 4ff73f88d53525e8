// Holding `outer` inside `inner` would invert their order, and `late` is not declared yet. Each gets a new mutex.
#include <pthread.h>

static pthread_mutex_t outer = PTHREAD_MUTEX_INITIALIZER, inner = PTHREAD_MUTEX_INITIALIZER;
static int n, k;

static void reset(void) { k = 0; }

static pthread_mutex_t late = PTHREAD_MUTEX_INITIALIZER;

static void *worker(void *arg) {
  pthread_mutex_lock(&outer);
  n++;
  n++;
  pthread_mutex_lock(&inner);
  pthread_mutex_unlock(&inner);
  pthread_mutex_unlock(&outer);
  pthread_mutex_lock(&late);
  k++;
  pthread_mutex_unlock(&late);
  return arg;
}

int main(void) {
  pthread_t t;
  pthread_create(&t, 0, worker, 0);
  reset();
  pthread_mutex_lock(&inner);
  n = 0;
  pthread_mutex_unlock(&inner);
}
