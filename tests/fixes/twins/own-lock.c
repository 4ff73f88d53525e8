// When the lock in an object can be taken at one more place.
// fix: Hold `struct job.lock`
#include <pthread.h>
#include <stdlib.h>

struct job { int steps; pthread_mutex_t lock; struct job *next; };

static void undo(struct job *j) {
  if (j && j->steps) j->steps = 0; // twin: the pointer to the lock may not be valid
  if (j->steps) { j = j->next; if (!j) return; j->steps = 0; } // twin: the pointer to the lock may not be valid
  j->steps--;
}

static struct job *make(void) {
  struct job *j = malloc(sizeof *j);
  if (!j) return 0;
  j->steps = 0;
  j->next = j;
  undo(j); // twin: may not be set up
  if (pthread_mutex_init(&j->lock, 0)) return 0;
  return j;
}

static void *worker(void *arg) {
  struct job *j = arg;
  pthread_mutex_lock(&j->lock);
  j->steps++;
  pthread_mutex_unlock(&j->lock);
  return arg;
}

int main(void) {
  pthread_t thread;
  struct job *j = make();
  struct job scratch; scratch.steps = 0; undo(&scratch); // twin: may not be set up
  pthread_create(&thread, 0, worker, j);
  undo(j);
  pthread_join(thread, 0);
  pthread_mutex_destroy(&j->lock);
  undo(j); // twin: may not be set up
  free(j);
}
