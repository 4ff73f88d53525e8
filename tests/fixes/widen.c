// Accesses just after a section and just before one.
#include <pthread.h>

static pthread_mutex_t m = PTHREAD_MUTEX_INITIALIZER;
static int n;

static void *worker(void *arg) {
    n--;
    pthread_mutex_lock(&m);
    n *= 2;
    pthread_mutex_unlock(&m);
    n++; // late
    return arg;
}

int main(void) {
    pthread_t t;
    for (;;) pthread_create(&t, 0, worker, 0);
}
