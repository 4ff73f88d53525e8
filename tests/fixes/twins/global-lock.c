// When a global lock can be taken at one more place.
// fix: Hold `lock`
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

static pthread_mutex_t lock, inner = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t barrier;
static int n;
static _Atomic int done;

static void lower(void) { n--; }
static void on_signal(int number) { (void)number; lower(); }
static void set_up(pthread_mutex_t *mutex) { pthread_mutex_init(mutex, 0); }

static void *worker(void *arg) {
  pthread_mutex_lock(&lock);
  n++;
  while (!done) {} // twin
  while (n) {} // twin
  pthread_barrier_wait(&barrier); // twin
  for (int i = 0; i < 100; i++) if (!n) break; // twin
  sleep(1); // twin
  getchar(); // twin
  puts("Output is quick.");
  pthread_mutex_lock(&inner); while (!done) {} pthread_mutex_unlock(&inner); // twin
  lower(); // twin
  pthread_mutex_lock(&inner); pthread_mutex_unlock(&inner);
  pthread_mutex_unlock(&lock);
  usleep(1);
  return arg;
}

int main(void) {
  pthread_t thread;
  pthread_mutex_t spare;
  pthread_barrier_init(&barrier, 0, 2);
  lower(); // twin
  set_up(&spare);
  lower(); /* Another lock is set up. */ // twin
  set_up(&lock);
  signal(SIGINT, on_signal); // twin
  pthread_create(&thread, 0, worker, 0);
  if (!fork()) { lower(); _exit(0); } // twin
  lower();
  pthread_mutex_lock(&inner); lower(); pthread_mutex_unlock(&inner); // twin
  \n#ifdef OTHER\n  pthread_mutex_lock(&lock);\n#endif // twin
  done = 1;
  pthread_join(thread, 0);
  pthread_mutex_destroy(&lock);
  lower(); // twin
}
