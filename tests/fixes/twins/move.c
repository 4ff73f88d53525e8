// When set-up can go before the start of a thread.
// fix: Move
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

static int limit, seen, base = 3;

static void *worker(void *arg) {
  seen = limit;
  return arg;
}

static int start(int k) {
  pthread_t thread;
  int before = 0;
  pthread_create(&thread, 0, worker, 0);
  before = limit; // twin
  base++; // twin
  k++; // twin
  int base = 4; // twin
  sleep(1); // twin
  getchar(); // twin
  if (k) return 1; // twin
  \n#ifdef OTHER\n  k++;\n#endif // twin
  limit = base + k;
  pthread_join(thread, 0);
  return before;
}

int main(int count, char **arguments) { return start(count - 1) + !arguments; }
