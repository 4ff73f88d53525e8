// Every object that a function is given must have a lock that works.
// fix: around this read
#include <pthread.h>
#include <stdlib.h>

struct queue { pthread_mutex_t lock; pthread_cond_t changed; int length; };
static struct queue shared, copy;
static const struct queue empty;

static int init(struct queue *q) {
  if (pthread_mutex_init(&q->lock, 0)) return -1;
  if (pthread_cond_init(&q->changed, 0)) {
    pthread_mutex_destroy(&q->lock);
    return -2;
  }
  return 0;
}

static int length(const struct queue *q) { return q->length; }

static void *worker(void *arg) {
  struct queue *q = arg;
  pthread_mutex_lock(&q->lock);
  q->length++;
  pthread_mutex_unlock(&q->lock);
  return arg;
}

int main(void) {
  pthread_t thread;
  int failed = init(&shared);
  if (failed < 0) {
    length(&shared); // twin: may not be set up
    return 1;
  }
  length(&empty); // twin: may not be set up
  copy = shared; length(&copy); // twin: may not be set up
  struct queue *pair = malloc(2 * sizeof *pair); pthread_mutex_init(&pair->lock, 0); length(pair + 1); // twin: may not be set up
  pthread_create(&thread, 0, worker, &shared);
  return length(&shared);
}
