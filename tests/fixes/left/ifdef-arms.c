// A section would start in one arm of the `#ifdef`, and end outside it.
// not fixed `n`: the change would not be whole in every branch of an `#if`
#include <pthread.h>
static int n;
static void *b(void *arg) {
#ifdef FAST
  if (n < 10) {
#else
  if (n < 5) {
#endif
    n++;
  }
  return 0;
}
int main(void) {
  pthread_t t0, t1;
  pthread_create(&t0, 0, b, 0);
  pthread_create(&t1, 0, b, 0);
  pthread_join(t0, 0);
  pthread_join(t1, 0);
  return 0;
}
