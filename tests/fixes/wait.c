#include <pthread.h>
static pthread_mutex_t lock;
static pthread_cond_t changed;
static _Atomic int ready;

static void *setter(void *arg) {
  ready = 1;
  pthread_cond_signal(&changed);
  return arg;
}

int main(void) {
  pthread_t t;
  pthread_create(&t, 0, setter, 0);
  while (!ready)
    pthread_cond_wait(&changed, &lock);
  return pthread_join(t, 0);
}
