// When a read can be copied to a temporary before its statement.
// fix: Hold `lock`
#include <pthread.h>
#include <stdio.h>

#define SHOW(x) printf("%s is %d", #x, x)
#define SHOW_LATER(x) do { getchar(); printf("%d", x); } while (0)
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static int n;

static void *worker(void *arg) {
  pthread_mutex_lock(&lock);
  n++;
  pthread_mutex_unlock(&lock);
  return arg;
}

int main(void) {
  pthread_t thread;
  pthread_create(&thread, 0, worker, 0);
  printf("%d", n);
  SHOW(n); // twin
  SHOW_LATER(n); // twin
  getchar(), printf("%d", n); // twin
  int first = getchar(), second = n; // twin
  pthread_join(thread, 0);
}
