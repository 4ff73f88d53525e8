// The object has a lock of its own, so it gets no second one, and `free` gets none.
#include <pthread.h>
#include <stdlib.h>
struct gang { pthread_mutex_t lock; pthread_t *ids; int size, running; };
static void *work(void *p) {
  struct gang *g = p;
  pthread_mutex_lock(&g->lock);
  g->running--;
  pthread_mutex_unlock(&g->lock);
  return NULL;
}
static int gang_end(struct gang *g) {
  for (int i = 0; i < g->size; i++) pthread_join(g->ids[i], NULL);
  if (g == NULL || g->running > 0) return -1;
  free(g->ids);
  pthread_mutex_lock(&g->lock);
  pthread_mutex_destroy(&g->lock);
  free(g);
  return 0;
}
int main(int argc, char **argv) {
  struct gang *g = calloc(1, sizeof *g);
  if (!g || !(g->ids = calloc(argc, sizeof *g->ids))) return 1;
  pthread_mutex_init(&g->lock, NULL);
  for (int i = 0; i < argc; i++) {
    if (pthread_create(&g->ids[i], NULL, work, g)) return gang_end(g);
    g->size++;
    g->running++;
  }
  return gang_end(g);
}
