// A lock round the loop would keep out the thread that it waits for.
// not fixed `state`: the lock would be held across a wait for another thread
#include <pthread.h>
#include <unistd.h>
static int state;
static void *a(void *arg) {
  if (state == 0) {
    while (state != 2) usleep(10);
    state = 3;
  }
  return 0;
}
static void *b(void *arg) {
  usleep(1000);
  state = 2;
  return 0;
}
int main(void) {
  pthread_t t0, t1;
  pthread_create(&t0, 0, a, 0);
  pthread_create(&t1, 0, b, 0);
  pthread_join(t0, 0);
  pthread_join(t1, 0);
  return 0;
}
