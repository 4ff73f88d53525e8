/* A stand-in for the parts of GLib's headers that the fixtures use. */
#define __G_THREAD_H__
typedef unsigned long gsize;
typedef struct _GOnce { int status; void *retval; } GOnce;

int g_once_init_enter(volatile void *), g_idle_add(int (*)(void *), void *), g_timeout_add(int, int (*)(void *), void *);
void g_once_init_leave(volatile void *, gsize), *g_once_impl(GOnce *, void *(*)(void *), void *);
struct _GThread *g_thread_new(const char *, void *(*)(void *), void *);
struct _GAsyncQueue *g_async_queue_new(void);
struct _GMainLoop *g_main_loop_new(struct _GMainContext *, int);
void *g_thread_join(struct _GThread *), *g_async_queue_pop(struct _GAsyncQueue *), *g_malloc(gsize), g_free(void *);
void g_async_queue_push(struct _GAsyncQueue *, void *), g_main_loop_run(struct _GMainLoop *);

#define g_once_init_enter(location) (!__atomic_load_n(location, __ATOMIC_SEQ_CST) && g_once_init_enter(location))
#define g_once(once, function, argument) ((once)->status == 2 ? (once)->retval : g_once_impl(once, function, argument))
