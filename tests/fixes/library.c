// A library whose object has its lock first, and a getter that takes it as `const`.
#include <pthread.h>

struct pool { pthread_mutex_t lock; int pending; };

void pool_add(struct pool *p) {
  pthread_mutex_lock(&p->lock);
  p->pending++;
  pthread_mutex_unlock(&p->lock);
}

int pool_idle(const struct pool *pool) {
  return pool->pending == 0;
}
