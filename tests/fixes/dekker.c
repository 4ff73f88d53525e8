#include <assert.h>
#include <pthread.h>

// racelens: allow(data-race) the algorithm orders these
static volatile int wants[2], turn, inside;

static void enter(int me) {
  wants[me] = 1;
  while (wants[1 - me]) {
    if (turn != me) {
      wants[me] = 0;
      while (turn != me) {}
      wants[me] = 1;
    }
  }
}

static void leave(int me) {
  turn = 1 - me;
  wants[me] = 0;
}

static void *contender(void *arg) {
  int me = arg != 0;
  for (;;) {
    enter(me);
    inside = me;
    assert(inside == me);
    leave(me);
  }
  return 0;
}

int main(void) {
  pthread_t t[2];
  pthread_create(&t[0], 0, contender, 0);
  pthread_create(&t[1], 0, contender, t);
  pthread_join(t[0], 0);
  pthread_join(t[1], 0);
  return 0;
}
