// When the mutex of a wait can be held round its loop.
// fix: Hold `lock` around this wait
#include <pthread.h>
#include <unistd.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int ready;

static void *setter(void *arg) {
  pthread_mutex_lock(&lock);
  ready = 1;
  pthread_cond_signal(&changed);
  pthread_mutex_unlock(&lock);
  return arg;
}

int main(void) {
  pthread_t t;
  pthread_create(&t, 0, setter, 0);
  while (!ready) {
    usleep(1); // twin: a call that may block
    \n#ifdef OTHER\n    break;\n#endif // twin: every branch of an `#if`
    pthread_cond_wait(&changed, &lock);
  }
  return pthread_join(t, 0);
}
