#include <pthread.h>
static pthread_mutex_t lock, ready_lock;
static pthread_cond_t changed;
static int opened, ready;

static int open_device(int index) {
  pthread_mutex_lock(&lock);
  if (index < 0)
    return -1;
  if (index > 9) return -2;
  opened++;
  pthread_mutex_unlock(&lock);
  return 0;
}

static void *user(void *arg) {
  open_device(*(int *)arg);
  return arg;
}

static void *setter(void *arg) {
  pthread_mutex_lock(&ready_lock);
  ready = 1;
  pthread_cond_signal(&changed);
  return arg;
}

int main(int count, char **arguments) {
  pthread_t t[2];
  int index = count - 5;
  (void)arguments;
  pthread_create(&t[0], 0, user, &index);
  pthread_create(&t[1], 0, setter, 0);
  pthread_exit(0);
}
