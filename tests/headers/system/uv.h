/* A stand-in for the parts of libuv's header that the fixtures use. */
#include <pthread.h>

typedef struct uv_loop_s { void *data, *handle_queue[2]; } uv_loop_t;
typedef struct uv_timer_s { void *data; uv_loop_t *loop; } uv_timer_t;
typedef struct uv_work_s { void *data; } uv_work_t;

uv_loop_t *uv_default_loop(void);
int uv_run(uv_loop_t *, int), uv_loop_init(uv_loop_t *), uv_timer_init(uv_loop_t *, uv_timer_t *);
int uv_timer_start(uv_timer_t *, void (*)(uv_timer_t *), unsigned long, unsigned long);
int uv_queue_work(uv_loop_t *, uv_work_t *, void (*)(uv_work_t *), void (*)(uv_work_t *, int));
uv_loop_t *library_loop(void);
void library_attach(uv_loop_t *);
int uv_thread_create(pthread_t *, void (*)(void *), void *), uv_thread_join(pthread_t *);
int uv_barrier_init(pthread_barrier_t *, unsigned), uv_barrier_wait(pthread_barrier_t *);
