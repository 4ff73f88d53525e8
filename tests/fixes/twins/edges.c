// Where statements can be added round an access.
// fix: new mutex
#include <pthread.h>

#define TWICE(a, b) a; b
static int n;
static _Thread_local int own;
static _Atomic int *as_atomic = (_Atomic int *)&n;

static void *worker(void *arg) {
  \n#ifdef OTHER\n  if (arg)\n#endif // twin: every branch of an `#if`
  if (!own) TWICE(n++, own++); // twin: a macro
  ++*as_atomic; // twin: an atomic operation
  n++;
  if (n) n--;\n#ifdef OTHER\n  else own++;\n#endif // twin: every branch of an `#if`
  return arg;
}

int main(void) {
  pthread_t t;
  for (;;) pthread_create(&t, 0, worker, 0);
}
