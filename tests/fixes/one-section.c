// Three races with one cause, which one section mends.
#include <pthread.h>
#include <stdlib.h>

struct item { struct item *next; };
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct item *head, *tail;

static void *consumer(void *arg) {
  pthread_mutex_lock(&lock);
  if (head) head = head->next;
  if (!head) tail = 0;
  pthread_mutex_unlock(&lock);
  return arg;
}

static void push(struct item *item) {
  if (!tail) {
    head = item;
  } else {
    tail->next = item;
  }
  tail = item;
}

int main(void) {
  pthread_t t;
  pthread_create(&t, 0, consumer, 0);
  for (int i = 0; i < 2; i++) push(calloc(1, sizeof(struct item)));
  pthread_join(t, 0);
}
