/* Where the kernel's headers define one of these macros, this definition is used instead. Theirs are made of assembly,
   sections and casts, which hide what they mean. A name that starts with `__racelens_` and is not defined here has a model. */

/* These are left undefined, so that they are calls, which have models. */
#pragma functions smp_mb smp_rmb smp_wmb mb rmb wmb dma_rmb dma_wmb smp_mb__before_atomic smp_mb__after_atomic
#pragma functions spin_lock_init spin_lock_irqsave spin_lock_irqsave_nested spin_trylock_irqsave spin_lock_nested
#pragma functions raw_spin_lock_init raw_spin_lock raw_spin_lock_bh raw_spin_lock_irq raw_spin_lock_irqsave raw_spin_trylock
#pragma functions raw_spin_unlock raw_spin_unlock_bh raw_spin_unlock_irq raw_spin_unlock_irqrestore raw_spin_trylock_irqsave
#pragma functions rwlock_init read_lock read_lock_bh read_lock_irq read_lock_irqsave read_trylock
#pragma functions read_unlock read_unlock_bh read_unlock_irq read_unlock_irqrestore
#pragma functions write_lock write_lock_bh write_lock_irq write_lock_irqsave write_trylock
#pragma functions write_unlock write_unlock_bh write_unlock_irq write_unlock_irqrestore
#pragma functions mutex_init mutex_lock mutex_lock_interruptible mutex_lock_killable init_rwsem init_waitqueue_head
#pragma functions local_irq_disable local_irq_enable local_irq_save local_irq_restore preempt_disable preempt_enable
#pragma functions test_bit might_sleep might_fault might_resched cond_resched udelay ndelay mdelay
#pragma functions set_current_state __set_current_state preempt_disable_notrace preempt_enable_notrace preempt_enable_no_resched
#pragma functions write_seqlock_irqsave read_seqlock_excl_irqsave read_seqcount_begin raw_read_seqcount_begin read_seqcount_retry
#pragma functions write_seqcount_begin write_seqcount_end raw_write_seqcount_begin raw_write_seqcount_end

/* Marked accesses are atomic. What is read through a pointer is ordered after the read of the pointer. */
#define __READ_ONCE(x) __builtin_read_once(x)
#define READ_ONCE(x) __builtin_read_once(x)
#define __WRITE_ONCE(x, value) __builtin_write_once(x, value)
#define WRITE_ONCE(x, value) __builtin_write_once(x, value)
#define smp_load_acquire(p) __atomic_load_n(p, __ATOMIC_ACQUIRE)
#define smp_store_release(p, value) __atomic_store_n(p, value, __ATOMIC_RELEASE)
#define smp_store_mb(x, value) (__builtin_write_once(x, value), smp_mb())
#define rcu_assign_pointer(p, value) __atomic_store_n(&(p), value, __ATOMIC_RELEASE)
#define xchg(p, value) __atomic_exchange_n(p, value, __ATOMIC_SEQ_CST)
#define cmpxchg(p, old, new) __sync_val_compare_and_swap(p, old, new)
#define data_race(expression) __builtin_data_race(expression)

#define BUG_ON(condition) do { if (condition) reach_error(); } while (0)
#define WARN_ON(condition) (!!(condition))
#define WARN_ON_ONCE(condition) (!!(condition))
#define DO_ONCE_LITE_IF(condition, function, ...) ({ _Bool __racelens_holds = condition; if (__racelens_holds) function(__VA_ARGS__); __racelens_holds; })
#define __DO_TRACE(...) do { } while (0)

/* User memory is not the module's. */
#define get_user(x, p) ({ (void)(p); __typeof__(*(p)) __racelens_got; __racelens_fill(&__racelens_got); (x) = __racelens_got; __racelens_status(); })
#define put_user(x, p) ((void)(x), (void)(p), __racelens_status())

/* A processor's own operations on its copy are atomic. Whose copy a pointer leads to is not known. */
#define this_cpu_read(x) __builtin_read_once(*per_cpu_ptr(&(x), 0))
#define this_cpu_write(x, value) __builtin_write_once(*per_cpu_ptr(&(x), 0), value)
#define this_cpu_add(x, value) __atomic_fetch_add(per_cpu_ptr(&(x), 0), value, __ATOMIC_RELAXED)
#define this_cpu_add_return(x, value) __atomic_add_fetch(per_cpu_ptr(&(x), 0), value, __ATOMIC_RELAXED)
#define this_cpu_or(x, value) __atomic_fetch_or(per_cpu_ptr(&(x), 0), value, __ATOMIC_RELAXED)
#define this_cpu_and(x, value) __atomic_fetch_and(per_cpu_ptr(&(x), 0), value, __ATOMIC_RELAXED)
#define this_cpu_read_stable(x) this_cpu_read(x)
#define raw_cpu_read(x) this_cpu_read(x)
#define raw_cpu_write(x, value) this_cpu_write(x, value)
#define raw_cpu_add(x, value) this_cpu_add(x, value)
#define raw_cpu_add_return(x, value) this_cpu_add_return(x, value)
#define per_cpu_ptr(p, cpu) ((void)(cpu), (__typeof__(*(p)) *)__racelens_some_copy(p))
#define this_cpu_ptr(p) per_cpu_ptr(p, 0)
#define raw_cpu_ptr(p) per_cpu_ptr(p, 0)
/* Between these, no other task on the processor runs, and those on others have other copies. */
#define get_cpu_ptr(p) (__racelens_pin(p), this_cpu_ptr(p))
#define put_cpu_ptr(p) __racelens_unpin(p)
#define get_cpu_var(x) (*get_cpu_ptr(&(x)))
#define put_cpu_var(x) put_cpu_ptr(&(x))

/* The life of a module. */
#define __init __attribute__((__boots__))
#define module_init(function) static __attribute__((constructor)) void __racelens_init_##function(void) { function(); }
#define __define_initcall(function, level) module_init(function)
#define module_exit(function) static __attribute__((destructor)) void __racelens_exit_##function(void) { function(); }
#define EXPORT_SYMBOL(name) extern char __racelens_export_##name
#define EXPORT_SYMBOL_GPL(name) extern char __racelens_export_##name
#define EXPORT_SYMBOL_NS(name, space) extern char __racelens_export_##name
#define EXPORT_SYMBOL_NS_GPL(name, space) extern char __racelens_export_##name
#define DEFINE_SEMAPHORE(name, ...) struct semaphore name; \
  static __attribute__((constructor)) void __racelens_preset_##name(void) { sema_init(&name, 1 __VA_OPT__(* 0 +) __VA_ARGS__); }

/* A parameter may have any value, and one that is writable may change at any time. An I/O port is within its 16 bits. */
#define __racelens_parameter(name, permissions, setting) \
  static void __racelens_set_##name(void) { __builtin_data_race(setting); } \
  static __attribute__((constructor)) void __racelens_preset_##name(void) { \
    if (__racelens_status()) setting; \
    if ((permissions) & 0222) __racelens_callback(__racelens_set_##name); \
  }
#define module_param_named(name, variable, type, permissions) __racelens_parameter(name, permissions, __racelens_fill(&(variable)))
#define __racelens_hardware_ioport(variable) (variable = __racelens_port())
#define __racelens_hardware_iomem(variable) __racelens_fill(&(variable))
#define __racelens_hardware_ioport_or_iomem __racelens_hardware_iomem
#define __racelens_hardware_irq __racelens_hardware_iomem
#define __racelens_hardware_dma __racelens_hardware_iomem
#define __racelens_hardware_dma_addr __racelens_hardware_iomem
#define __racelens_hardware_other __racelens_hardware_iomem
#define core_param(name, variable, type, permissions) module_param_named(name, variable, type, permissions)
#define module_param_hw_named(name, variable, type, kind, permissions) \
  __racelens_parameter(name, permissions, __racelens_hardware_##kind(variable))
#define module_param_string(name, text, length, permissions) module_param_named(name, text, char, permissions)
#define module_param_array_named(name, array, type, count, permissions) module_param_named(name, array, type, permissions) \
  static __attribute__((constructor)) void __racelens_preset_count_##name(void) { __racelens_fill(count); }
#define module_param_hw_array(name, type, kind, count, permissions) module_param_array_named(name, name, type, count, permissions)
#define module_param_cb(name, operations, argument, permissions) \
  static __attribute__((constructor)) void __racelens_preset_##name(void) { __racelens_callbacks(operations, argument); }
