// Holding `outer` inside `inner` would invert their order, so `n` gets `inner`. `late` is declared too late for `k`.
#include <pthread.h>

static pthread_mutex_t outer = PTHREAD_MUTEX_INITIALIZER, inner = PTHREAD_MUTEX_INITIALIZER, last = PTHREAD_MUTEX_INITIALIZER;
static int n, k;

static void lower(void) { k--; }

static pthread_mutex_t late = PTHREAD_MUTEX_INITIALIZER;

static void *worker(void *arg) {
  pthread_mutex_lock(&outer);
  n++;
  n++;
  pthread_mutex_lock(&last);
  pthread_mutex_unlock(&last);
  pthread_mutex_lock(&inner);
  pthread_mutex_unlock(&inner);
  pthread_mutex_unlock(&outer);
  pthread_mutex_lock(&late);
  k++;
  pthread_mutex_unlock(&late);
  return arg;
}

static void clear(void) { n = 0; }

int main(void) {
  pthread_t t;
  pthread_create(&t, 0, worker, 0);
  lower();
  pthread_mutex_lock(&inner);
  clear();
  pthread_mutex_unlock(&inner);
}
