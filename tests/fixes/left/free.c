// A lock round `free` would hide the finding, and leave the use after free.
// not fixed `*p`: no lock keeps an object alive, so make it before the thread starts and end it after a join
#include <pthread.h>
#include <stdlib.h>
static int *p;
static void *w(void *arg) {
  *p = 1;
  return 0;
}
int main(void) {
  pthread_t t;
  p = malloc(4);
  pthread_create(&t, 0, w, 0);
  free(p);
  pthread_join(t, 0);
  return 0;
}
