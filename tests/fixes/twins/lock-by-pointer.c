// When a lock that is reached through a pointer, in a wrapper, can be taken at one more place.
// fix: Hold `*gate`
#include <pthread.h>
#include <stdlib.h>

static pthread_mutex_t *gate;
static int n, entries;

static void enter(void) {
  if (pthread_mutex_lock(gate)) abort();
  entries++; // twin
  if (entries) abort(); // twin
  \n#ifdef OTHER\n  entries++;\n#endif // twin
}

static void leave(void) { pthread_mutex_unlock(gate); }
static void lower(void) { n--; }

static void *worker(void *arg) {
  enter();
  n++;
  leave();
  return arg;
}

int main(void) {
  pthread_t thread;
  lower(); // twin
  gate = malloc(sizeof *gate);
  lower(); /* It is not set up yet. */ // twin
  pthread_mutex_init(gate, 0);
  pthread_create(&thread, 0, worker, 0);
  lower();
  pthread_join(thread, 0);
  free(gate); lower(); // twin
  gate = 0; lower(); // twin
}
