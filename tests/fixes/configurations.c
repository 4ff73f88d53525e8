// Each section is whole within one branch. The mutex is declared outside the branch that declares the variable.
#include <pthread.h>

#ifdef OTHER
static long n;
#else
static int n;
#endif

static void *worker(void *arg) {
#ifndef OTHER
  n++;
#else
  n += 2;
#endif
  n *= 2;
  return arg;
}

int main(void) {
  pthread_t t;
  for (;;) pthread_create(&t, 0, worker, 0);
}
