//! Locks that are built from atomics. Each has no stronger order than it needs, so to weaken any one breaks it.

use rayon::prelude::*;
use serde_json::Value;

use crate::support::*;

const PRELUDE: &str = "#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#define LOAD(p) atomic_load_explicit(p, memory_order_relaxed)
#define STORE(p, v) atomic_store_explicit(p, v, memory_order_relaxed)
// With a weaker order there, the lock still keeps threads apart, but may leave one waiting for good.
#define TO_GET_ON memory_order_seq_cst
long syscall(long, ...);
";

struct Lock {
    name: &'static str,
    /// It has `take(int)` and `give(int)`, and may have `take_shared` and `give_shared`.
    code: &'static str,
    /// With none, it is for any number of threads.
    most_threads: Option<usize>,
    /// The values prove it for any number.
    is_word: bool,
}

const LOCKS: [Lock; 8] = [
    Lock {
        name: "ticket",
        code: "static atomic_uint next, serving;
static void take(int id) {
  unsigned mine = atomic_fetch_add_explicit(&next, 1, memory_order_relaxed);
  while (atomic_load_explicit(&serving, memory_order_acquire) != mine) {}
}
static void give(int id) { atomic_store_explicit(&serving, LOAD(&serving) + 1, memory_order_release); }",
        most_threads: None,
        is_word: false,
    },
    Lock {
        name: "test and test and set",
        code: "static atomic_int word;
static int swap(atomic_int *p, int v) { return atomic_exchange_explicit(p, v, memory_order_acquire); }
static void put(atomic_int *p, int v) { atomic_store_explicit(p, v, memory_order_release); }
static void take(int id) { do { while (LOAD(&word)) {} } while (swap(&word, 1)); }
static void give(int id) { put(&word, 0); }",
        most_threads: None,
        is_word: true,
    },
    Lock {
        name: "futex",
        code: "static atomic_int word;
static void take(int id) {
  while (atomic_exchange_explicit(&word, 2, memory_order_acquire)) syscall(202, &word, 128, 2, NULL, NULL, 0);
}
static void give(int id) {
  if (atomic_exchange_explicit(&word, 0, memory_order_release) == 2) syscall(202, &word, 129, 1, NULL, NULL, 0);
}",
        most_threads: None,
        is_word: true,
    },
    Lock {
        name: "MCS",
        code: "struct node { _Atomic(struct node *) next; atomic_int waits; };
static _Atomic(struct node *) tail;
static _Thread_local struct node *own;
static void take(int id) {
  if (!(own = calloc(1, sizeof *own))) abort();
  __builtin_memset(own, 0, sizeof *own);
  STORE(&own->waits, 1);
  struct node *before = atomic_exchange_explicit(&tail, own, memory_order_acq_rel);
  if (!before) return;
  atomic_store_explicit(&before->next, own, TO_GET_ON);
  while (atomic_load_explicit(&own->waits, memory_order_acquire)) {}
}
static void give(int id) {
  struct node *last = own, *after;
  if (atomic_compare_exchange_strong_explicit(&tail, &last, NULL, memory_order_release, memory_order_relaxed)) return;
  while (!(after = atomic_load_explicit(&own->next, TO_GET_ON))) {}
  atomic_store_explicit(&after->waits, 0, memory_order_release);
}",
        most_threads: None,
        is_word: false,
    },
    Lock {
        name: "CLH",
        code: "static atomic_int first;
static _Atomic(atomic_int *) tail = &first;
static _Thread_local atomic_int *own;
static void take(int id) {
  if (!(own = calloc(1, sizeof *own))) abort();
  STORE(own, 1);
  atomic_int *before = atomic_exchange_explicit(&tail, own, memory_order_acq_rel);
  while (atomic_load_explicit(before, memory_order_acquire)) {}
}
static void give(int id) { atomic_store_explicit(own, 0, memory_order_release); }",
        most_threads: None,
        is_word: false,
    },
    Lock {
        name: "reader/writer",
        code: "static atomic_int users;
static void take(int id) {
  for (int none = 0; !atomic_compare_exchange_weak_explicit(&users, &none, -1, memory_order_acquire, memory_order_relaxed);) none = 0;
}
static void give(int id) { atomic_store_explicit(&users, 0, memory_order_release); }
static void take_shared(int id) {
  int seen;
  do seen = LOAD(&users);
  while (seen < 0 || !atomic_compare_exchange_strong_explicit(&users, &seen, seen + 1, memory_order_acquire, memory_order_relaxed));
}
static void give_shared(int id) { atomic_fetch_sub_explicit(&users, 1, memory_order_release); }",
        most_threads: None,
        is_word: false,
    },
    Lock {
        name: "Peterson's",
        code: "static atomic_int wants[2], turn;
static void take(int id) {
  STORE(&wants[id], 1);
  atomic_exchange_explicit(&turn, id, memory_order_acq_rel);
  while (atomic_load_explicit(&wants[1 - id], memory_order_acquire) && atomic_load_explicit(&turn, memory_order_acquire) == id) {}
}
static void give(int id) { atomic_store_explicit(&wants[id], 0, memory_order_release); }",
        most_threads: Some(2),
        is_word: false,
    },
    Lock {
        name: "Dekker's",
        code: "static atomic_int wants[2], turn;
static void take(int id) {
  for (;;) {
    STORE(&wants[id], 1);
    atomic_thread_fence(memory_order_seq_cst);
    if (!atomic_load_explicit(&wants[1 - id], memory_order_acquire)) return;
    if (LOAD(&turn) == id) continue;
    atomic_store(&wants[id], 0);
    while (LOAD(&turn) != id) {}
  }
}
static void give(int id) {
  STORE(&turn, 1 - id);
  atomic_store_explicit(&wants[id], 0, memory_order_release);
}",
        most_threads: Some(2),
        is_word: false,
    },
];

const WEAKER: [(&str, &str); 5] = [
    ("memory_order_acquire", "memory_order_relaxed"),
    ("memory_order_release", "memory_order_relaxed"),
    ("memory_order_acq_rel", "memory_order_acquire"),
    ("memory_order_acq_rel", "memory_order_release"),
    ("memory_order_seq_cst", "memory_order_acq_rel"),
];

/// With no number of threads, `main` starts them without end.
fn program(code: &str, threads: Option<usize>) -> String {
    let read = if code.contains("take_shared") {
        "if (id == 1) { take_shared(id); id = guarded; give_shared(id); return 0; }"
    } else {
        ""
    };
    let test = threads.map_or(String::new(), |count| format!("id < {count}"));
    format!(
        "{PRELUDE}{code}
static int guarded;
static void *run(void *arg) {{
  int id = (int)(long)arg;
  {read}
  take(id);
  guarded = id;
  give(id);
  if (id == 0) {{ take(id); guarded = 7; give(id); }}
  return 0;
}}
int main(void) {{
  pthread_t thread;
  for (long id = 0; {test}; id++) pthread_create(&thread, 0, run, (void *)id);
}}
"
    )
}

fn findings<'a>(report: &'a Value, code: &str) -> Vec<&'a Value> {
    items(&report["findings"]).iter().filter(|finding| finding["code"] == code).collect()
}

fn races_on_guarded(report: &Value) -> Vec<&str> {
    let races = findings(report, "data-race").into_iter().filter(|race| race["subject"] == "guarded");
    races.map(|race| race["certainty"].as_str().unwrap()).collect()
}

fn check(code: &str, threads: Option<usize>) -> Value {
    Folder::new(&[("main.c", &program(code, threads))]).check(&[])
}

#[test]
fn each_lock_is_proved_for_a_few_threads_and_is_evidence_for_more() {
    LOCKS.par_iter().for_each(|lock| {
        assert_eq!(races_on_guarded(&check(lock.code, lock.most_threads.or(Some(3)))), [""; 0], "{}", lock.name);
        let expected = if lock.is_word { &[][..] } else { &["possible"] };
        if lock.most_threads.is_none() {
            assert_eq!(races_on_guarded(&check(lock.code, None)), expected, "{}", lock.name);
        }
    });
}

#[test]
fn an_access_that_leaves_out_a_lock_is_shown_with_its_rule() {
    LOCKS.par_iter().filter(|lock| lock.most_threads.is_none()).for_each(|lock| {
        let text = program(lock.code, None)
            .replace("  return 0;\n}\nint main", "  return (void *)(long)guarded;\n}\nint main");
        let report = Folder::new(&[("main.c", &text)]).check(&[]);
        let race = findings(&report, "data-race").into_iter().find(|race| race["subject"] == "guarded").unwrap();
        assert!(race["message"].as_str().unwrap().contains("is read here without"), "{}: {race}", lock.name);
    });
}

#[test]
fn no_lock_with_a_weakened_order_is_proved_and_each_gets_one_finding_with_a_fix() {
    let weakened = |lock: &'static Lock| {
        let places =
            WEAKER.iter().flat_map(|(old, new)| lock.code.match_indices(old).map(move |(at, old)| (at, old, new)));
        places.map(move |(at, old, new)| (lock, format!("{}{new}{}", &lock.code[..at], &lock.code[at + old.len()..])))
    };
    let problem = |(lock, code): &(&Lock, String)| {
        let few = lock.most_threads.or(Some(3));
        let folder = Folder::new(&[("main.c", &program(code, few))]);
        let report = folder.check(&[]);
        let at_lock = findings(&report, "missing-fence");
        let is_right = races_on_guarded(&report) == ["possible"]
            && at_lock.len() == 1
            && (lock.most_threads.is_some() || !races_on_guarded(&check(code, None)).is_empty())
            && {
                folder.run(&["check", "--fix"]);
                races_on_guarded(&folder.check(&[])).is_empty() && !folder.read("main.c").contains("pthread_mutex")
            };
        (!is_right).then(|| format!("{}: {:?}\n{code}", lock.name, each(&report["findings"], "message")))
    };
    let problems: Vec<_> = Vec::from_iter(LOCKS.iter().flat_map(weakened)).par_iter().filter_map(problem).collect();
    assert!(problems.is_empty(), "{}", problems.join("\n\n"));
}

#[test]
fn no_lock_with_a_wrong_step_is_taken_for_one() {
    let broken = [
        (0, "!= mine", "> mine"),
        (0, "atomic_fetch_add_explicit(&next, 1, memory_order_relaxed);", "LOAD(&next); STORE(&next, mine + 1);"),
        (1, "while (swap(&word, 1));", "while (0); swap(&word, 1);"),
        (2, "memory_order_acquire))", "memory_order_acquire) == 1)"),
        (3, "  STORE(&own->waits, 1);\n", ""),
        (4, "  STORE(own, 1);\n", ""),
        (5, "seen < 0 || ", ""),
        (6, "== id) {}", "!= id) {}"),
        (7, "continue;", "return;"),
    ];
    broken.par_iter().for_each(|(index, old, new)| {
        let lock = &LOCKS[*index];
        assert!(lock.code.contains(old), "{old}");
        let report = check(&lock.code.replacen(old, new, 1), lock.most_threads.or(Some(3)));
        assert_eq!(races_on_guarded(&report), ["confirmed"], "{}: {new}", lock.name);
    });
}

#[test]
fn a_lock_in_a_struct_is_the_rule_of_its_fields() {
    let text = format!(
        "{PRELUDE}struct ticket {{ atomic_uint next, serving; }};
static void take(struct ticket *t) {{ for (unsigned mine = t->next++; t->serving != mine;) {{}} }}
static void give(struct ticket *t) {{ t->serving++; }}
struct account {{ long balance; struct ticket lock; }};
void deposit(struct account *a, long n) {{ take(&a->lock); a->balance += n; give(&a->lock); }}
void withdraw(struct account *a, long n) {{ take(&a->lock); if (a->balance > n) a->balance -= n; give(&a->lock); }}
"
    );
    let race = |text: &str| {
        let report = Folder::new(&[("main.c", text)]).check(&[]);
        let race = findings(&report, "data-race")[0];
        format!("{} {}", race["certainty"].as_str().unwrap(), race["message"].as_str().unwrap())
    };
    let (kept, broken) = (race(&text), race(&format!("{text}void clear(struct account *a) {{ a->balance = 0; }}")));
    assert!(
        kept.starts_with("possible") && kept.contains("`struct account.lock`, which is a lock for a few"),
        "{kept}"
    );
    assert!(!broken.starts_with("possible") && broken.contains("without `struct account.lock`"), "{broken}");
}
