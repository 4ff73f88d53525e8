// A loop sets up an array of locks, if it does so in every round.
// fix: Hold `locks[*]`
#include <pthread.h>
#include <stdio.h>

static pthread_mutex_t locks[4];
static int cells[4];

static void lower(int at) { cells[at]--; }

static void *worker(void *arg) {
  int i = getchar() & 3;
  pthread_mutex_lock(&locks[i]);
  cells[i]++;
  pthread_mutex_unlock(&locks[i]);
  return arg;
}

int main(void) {
  pthread_t thread;
  for (int i = 0; i < 4; i++) {
    lower(i); // twin
    if (i == 2) continue; // twin
    pthread_mutex_init(&locks[i], 0);
  }
  pthread_create(&thread, 0, worker, 0);
  lower(getchar() & 3);
  pthread_join(thread, 0);
}
