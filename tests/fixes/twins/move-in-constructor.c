// Set-up passes a failed start if the object is then freed.
// fix: Move
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

struct job { pthread_t thread; int id; };
static int seen;

static void *worker(void *arg) {
  seen = ((struct job *)arg)->id;
  return arg;
}

static struct job *start(int id) {
  struct job *j = calloc(1, sizeof *j);
  if (!j) return 0;
  if (pthread_create(&j->thread, 0, worker, j) != 0) {
    printf("%d failed", j->id); // twin
    if (id) return j; // twin
    free(j);
    return 0;
  }
  puts("started");
  j->id = id;
  return j;
}

int main(void) {
  struct job *j = start(3);
  return j && pthread_join(j->thread, 0);
}
