// Two tellers count their work under a lock. The report in `main` forgets it.
#include <pthread.h>
#include <stdio.h>

static pthread_mutex_t stats_lock = PTHREAD_MUTEX_INITIALIZER;
static long served;

static void *teller(void *arg) {
  for (int i = 0; i < 1000; i++) {
    pthread_mutex_lock(&stats_lock);
    served++;
    pthread_mutex_unlock(&stats_lock);
  }
  return arg;
}

int main(void) {
  pthread_t first, second;
  pthread_create(&first, NULL, teller, NULL);
  pthread_create(&second, NULL, teller, NULL);
  printf("so far: %ld\n", served);
  pthread_join(first, NULL);
  pthread_join(second, NULL);
  printf("in all: %ld\n", served);
  return 0;
}
