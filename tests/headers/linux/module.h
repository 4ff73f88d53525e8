/* A stand-in for the parts of the Linux kernel's headers that the fixtures use. */
#define __init
#define __exit
#define module_init(function)
#define module_exit(function)
#define EXPORT_SYMBOL(name)
#define module_param_named(name, variable, type, permissions)
#define module_param_hw_named(name, variable, type, kind, permissions)
#define module_param(name, type, permissions) module_param_named(name, name, type, permissions)
#define BUG_ON(condition)
#define READ_ONCE(x)
#define WRITE_ONCE(x, value)
#define rcu_assign_pointer(p, value)
#define rcu_dereference(p) READ_ONCE(p)
#define data_race(expression)
#define per_cpu_ptr(p, cpu)
#define this_cpu_ptr(p)
#define get_cpu_ptr(p)
#define put_cpu_ptr(p)
#define this_cpu_add(x, value)
#define container_of(p, type, member) ((type *)((char *)(p) - __builtin_offsetof(type, member)))

typedef struct spinlock { int word; } spinlock_t;
typedef struct { int word; } rwlock_t;
typedef struct { int counter; } atomic_t;
typedef struct { unsigned sequence; spinlock_t lock; } seqlock_t;
struct kref { atomic_t count; };
struct mutex { long owner; };
struct semaphore { int count; };
struct completion { int done; };
struct inode;
struct file { void *private_data; };
struct file_operations {
  int (*open)(struct inode *, struct file *);
  long (*read)(struct file *, char *, unsigned long, long *);
  long (*write)(struct file *, const char *, unsigned long, long *);
  int (*release)(struct inode *, struct file *);
};
struct miscdevice { int minor; const struct file_operations *fops; };
struct timer_list { void (*function)(struct timer_list *); };
struct work_struct { void (*func)(struct work_struct *); };
struct tasklet_struct { void (*func)(unsigned long); unsigned long data; };
struct platform_driver { int (*probe)(void *); };
struct list_head { struct list_head *next, *prev; };
#define DEFINE_SPINLOCK(name) spinlock_t name
#define DEFINE_MUTEX(name) struct mutex name
#define DEFINE_SEMAPHORE(name)
#define LIST_HEAD(name) struct list_head name = { &name, &name }
#define timer_setup(timer, function, flags) init_timer_key(timer, function, flags)

void spin_lock_init(spinlock_t *), spin_lock(spinlock_t *), spin_unlock(spinlock_t *);
void spin_lock_bh(spinlock_t *), spin_unlock_bh(spinlock_t *), spin_lock_irq(spinlock_t *), spin_unlock_irq(spinlock_t *);
void spin_lock_irqsave(spinlock_t *, unsigned long), spin_unlock_irqrestore(spinlock_t *, unsigned long);
int spin_trylock_irqsave(spinlock_t *, unsigned long);
void read_lock(rwlock_t *), read_unlock(rwlock_t *), write_lock(rwlock_t *), write_unlock(rwlock_t *);
void mutex_lock(struct mutex *), mutex_unlock(struct mutex *), down(struct semaphore *), up(struct semaphore *);
void sema_init(struct semaphore *, int), init_completion(struct completion *);
void complete(struct completion *), wait_for_completion(struct completion *);
void atomic_inc(atomic_t *), rcu_read_lock(void), rcu_read_unlock(void), kfree(const void *), clear_bit(long, unsigned long *);
int atomic_read(const atomic_t *), test_and_set_bit(long, unsigned long *), misc_register(struct miscdevice *);
void *kzalloc(unsigned long, int), free_irq(int, void *), *kthread_create_on_node(int (*)(void *), void *, int, const char *);
int request_irq(int, int (*)(int, void *), int, const char *, void *), kthread_stop(void *);
void init_timer_key(struct timer_list *, void (*)(struct timer_list *), int);
int mod_timer(struct timer_list *, unsigned long), del_timer(struct timer_list *), del_timer_sync(struct timer_list *);
void tasklet_init(struct tasklet_struct *, void (*)(unsigned long), unsigned long);
void tasklet_schedule(struct tasklet_struct *), tasklet_kill(struct tasklet_struct *);
int __platform_driver_register(struct platform_driver *, void *);
int schedule_work(struct work_struct *), cancel_work_sync(struct work_struct *);
int mutex_lock_interruptible(struct mutex *), down_interruptible(struct semaphore *), down_trylock(struct semaphore *);
int down_timeout(struct semaphore *, long), test_and_set_bit_lock(long, unsigned long *);
void clear_bit_unlock(long, unsigned long *), smp_mb__before_atomic(void), disable_irq(int), enable_irq(int);
void write_seqlock(seqlock_t *), write_sequnlock(seqlock_t *), synchronize_rcu(void);
unsigned read_seqbegin(seqlock_t *), read_seqretry(seqlock_t *, unsigned);
struct workqueue_struct *alloc_workqueue(const char *, int, int);
void queue_work(struct workqueue_struct *, struct work_struct *), destroy_workqueue(struct workqueue_struct *);
int flush_work(struct work_struct *), kref_put(struct kref *, void (*)(struct kref *)), refcount_dec_and_test(atomic_t *);
void set_bit(long, unsigned long *), kfree_skb_reason(void *, int), netif_carrier_on(void *);

static inline void list_add(struct list_head *entry, struct list_head *head) {
  entry->next = head->next;
  entry->prev = head;
  head->next->prev = entry;
  WRITE_ONCE(head->next, entry);
}
