// `leave` also counts a finished round, so the fix takes `lock` itself.
#include <pthread.h>
#include <stdio.h>
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static int amount, rounds;
static void choose_next(void) { rounds++; }
static void enter(void) { pthread_mutex_lock(&lock); }
static void leave(void) { choose_next(); pthread_mutex_unlock(&lock); }
static void *work(void *p) {
  enter();
  amount++;
  leave();
  return p;
}
int main(void) {
  pthread_t t;
  pthread_create(&t, NULL, work, NULL);
  amount = 5;
  pthread_join(t, NULL);
  printf("%d\n", rounds);
  return 0;
}
