// The thread can still use `j` after it is freed, whatever lock is held.
// not fixed `struct job`: no lock keeps an object alive, so make it before the thread starts and end it after a join
#include <pthread.h>
#include <stdlib.h>
struct job { pthread_mutex_t lock; int steps; };
static void *work(void *p) {
  struct job *j = p;
  pthread_mutex_lock(&j->lock);
  j->steps++;
  pthread_mutex_unlock(&j->lock);
  return NULL;
}
int main(void) {
  pthread_t t;
  struct job *j = calloc(1, sizeof *j);
  if (!j) return 1;
  pthread_mutex_init(&j->lock, NULL);
  pthread_create(&t, NULL, work, j);
  pthread_detach(t);
  free(j);
  return 0;
}
