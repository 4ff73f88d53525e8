// When a variable can be made `_Atomic`. It is used in a handler, so it gets no mutex.
// fix: `_Atomic`
#include <pthread.h>
#include <signal.h>

#define ADDRESS(x) &(x)
typedef int number;
\n#ifdef OTHER\ntypedef double number;\n#endif // twin
static struct { number hits; } table[2];
static number *second = &table[1].hits; // twin
static number *through_macro = ADDRESS(table[1].hits); // twin
\n#ifdef OTHER\nstatic number *elsewhere = &table[1].hits;\n#endif // twin

static void on_signal(int which) { table[0].hits++; (void)which; }

static void *worker(void *arg) {
  on_signal(0);
  return arg;
}

int main(void) {
  pthread_t thread;
  pthread_create(&thread, 0, worker, 0);
  on_signal(0);
  signal(SIGINT, on_signal);
}
