// `p->m` can't be locked before the test of `p`.
// not fixed `a.n`: the pointer to the lock may not be valid throughout the section
#include <pthread.h>
#include <stdio.h>
struct s { pthread_mutex_t m; int n; }; static struct s a; static struct s *g;
static void *x(void *arg) { struct s *p = &a; pthread_mutex_lock(&p->m); p->n++; pthread_mutex_unlock(&p->m); return 0; }
static void show(struct s *p) {
  if (p && p->n)
    puts("busy");
}
static void *y(void *arg) { show(&a); show(g); return 0; }
int main(void) {
  pthread_t t0, t1;
  pthread_create(&t0, 0, x, 0);
  pthread_create(&t1, 0, y, 0);
  pthread_join(t0, 0);
  pthread_join(t1, 0);
  return 0;
}
