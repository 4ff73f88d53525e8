// The program's own ways to take a lock: a macro around a statement, a member of the object, a reader's lock.
#include <pthread.h>

struct pool { pthread_mutex_t lock; int pending; };
static struct pool pools[2];
static pthread_mutex_t log_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t table_lock = PTHREAD_RWLOCK_INITIALIZER;
static int lines, table;
#define WITH(lock, work) do { pthread_mutex_lock(&lock); work; pthread_mutex_unlock(&lock); } while (0)

static void add(struct pool *p) {
  pthread_mutex_lock(&p->lock);
  p->pending++;
  pthread_mutex_unlock(&p->lock);
}

static void *worker(void *arg) {
  add(&pools[1]);
  WITH(log_lock, lines++);
  pthread_rwlock_wrlock(&table_lock);
  table++;
  pthread_rwlock_unlock(&table_lock);
  return arg;
}

static int size(void) {
  pthread_rwlock_rdlock(&table_lock);
  int found = table;
  pthread_rwlock_unlock(&table_lock);
  return found;
}

int main(void) {
  pthread_t t;
  pthread_create(&t, 0, worker, 0);
  pools[1].pending = size();
  lines = 0;
  return table;
}
