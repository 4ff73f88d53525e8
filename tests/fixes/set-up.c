// Set-up that comes after the threads have started: an assignment, a call, and the mutex itself.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static pthread_mutex_t lock;
static struct { int written; } stats;
static int limit;

static void clear_stats(void) { memset(&stats, 0, sizeof stats); }

static void *worker(void *arg) {
  int own = limit;
  pthread_mutex_lock(&lock);
  stats.written += own;
  pthread_mutex_unlock(&lock);
  return arg;
}

int main(int count, char **arguments) {
  pthread_t threads[2];
  (void)arguments;
  for (int i = 0; i < 2; i++) {
    if (pthread_create(&threads[i], 0, worker, 0) != 0) {
      perror("pthread_create");
      exit(1);
    }
  }
  pthread_mutex_init(&lock, 0);
  limit = count; // from the command line
  clear_stats();
  for (int i = 0; i < 2; i++) pthread_join(threads[i], 0);
}
