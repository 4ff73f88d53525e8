//! Locks that are built from atomics. Each has no stronger order than it needs, so to weaken any one breaks it.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};

use racelens_analysis::locksets::lock_pairs::{Design, Passage, Setting, Success, Written};
use racelens_ir::options::MemoryModel;
use racelens_ir::{Base, LockMode, Op, Operand, Symbol};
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
    /// It is proved for any number.
    is_proved: bool,
}

const LOCKS: [Lock; 13] = [
    Lock {
        name: "ticket",
        code: "static atomic_uint next, serving;
static void take(int id) {
  unsigned mine = atomic_fetch_add_explicit(&next, 1, memory_order_relaxed);
  while (atomic_load_explicit(&serving, memory_order_acquire) != mine) {}
}
static void give(int id) { atomic_store_explicit(&serving, LOAD(&serving) + 1, memory_order_release); }",
        most_threads: None,
        is_proved: true,
    },
    Lock {
        name: "test and test and set",
        code: "static atomic_int word;
static int swap(atomic_int *p, int v) { return atomic_exchange_explicit(p, v, memory_order_acquire); }
static void put(atomic_int *p, int v) { atomic_store_explicit(p, v, memory_order_release); }
static void take(int id) { do { while (LOAD(&word)) {} } while (swap(&word, 1)); }
static void give(int id) { put(&word, 0); }",
        most_threads: None,
        is_proved: true,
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
        is_proved: true,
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
        is_proved: false,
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
        is_proved: false,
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
        is_proved: true,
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
        is_proved: false,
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
        is_proved: false,
    },
    Lock {
        name: "ticket with fences",
        code: "static _Atomic unsigned short next, serving;
static void take(int id) {
  unsigned short mine = atomic_fetch_add_explicit(&next, 1, memory_order_relaxed);
  while (LOAD(&serving) != mine) {}
  atomic_thread_fence(memory_order_acquire);
}
static void give(int id) {
  atomic_thread_fence(memory_order_release);
  atomic_fetch_add_explicit(&serving, 1, memory_order_relaxed);
}",
        most_threads: None,
        is_proved: true,
    },
    Lock {
        name: "reader/writer with a bias",
        code: "static atomic_int room = 65536;
static void claim(int amount) {
  while (atomic_fetch_sub_explicit(&room, amount, memory_order_acquire) < amount) {
    atomic_fetch_add_explicit(&room, amount, memory_order_relaxed);
    while (LOAD(&room) < amount) {}
  }
}
static void take(int id) { claim(65536); }
static void give(int id) { atomic_fetch_add_explicit(&room, 65536, memory_order_release); }
static void take_shared(int id) { claim(1); }
static void give_shared(int id) { atomic_fetch_add_explicit(&room, 1, memory_order_release); }",
        most_threads: None,
        is_proved: true,
    },
    Lock {
        name: "reader/writer in two words",
        code: "static atomic_int readers, writer;
static void take(int id) {
  while (atomic_exchange(&writer, 1)) {}
  while (readers != 0) {}
}
static void give(int id) { writer = 0; }
static void take_shared(int id) {
  for (;;) {
    readers++;
    if (!writer) return;
    readers--;
    while (writer) {}
  }
}
static void give_shared(int id) { readers--; }",
        most_threads: None,
        is_proved: true,
    },
    Lock {
        name: "reader/writer under a mutex",
        code: "static pthread_mutex_t inner = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int readers, writer;
#define WHEN(test, change) pthread_mutex_lock(&inner); while (!(test)) pthread_cond_wait(&changed, &inner); change; pthread_mutex_unlock(&inner)
#define NOW(change) pthread_mutex_lock(&inner); change; pthread_cond_broadcast(&changed); pthread_mutex_unlock(&inner)
static void take(int id) { WHEN(writer == 0 && readers == 0, writer = 1); }
static void give(int id) { NOW(writer = 0); }
static void take_shared(int id) { WHEN(writer == 0, readers++); }
static void give_shared(int id) { NOW(readers--); }",
        most_threads: None,
        is_proved: true,
    },
    Lock {
        name: "three states",
        code: "static atomic_int state;
static int change(int from, int to) {
  atomic_compare_exchange_strong_explicit(&state, &from, to, memory_order_acquire, memory_order_relaxed);
  return from;
}
static void take(int id) {
  if (change(0, 1) == 0) return;
  do change(1, 2);
  while (change(0, 2) != 0);
}
static void give(int id) { atomic_store_explicit(&state, 0, memory_order_release); }",
        most_threads: None,
        is_proved: true,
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
fn each_lock_is_proved_for_a_few_threads_and_is_proved_or_evidence_for_more() {
    LOCKS.par_iter().for_each(|lock| {
        assert_eq!(races_on_guarded(&check(lock.code, lock.most_threads.or(Some(3)))), [""; 0], "{}", lock.name);
        let expected = if lock.is_proved { &[][..] } else { &["possible"] };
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
        (9, "claim(65536);", "claim(65535);"),
        (10, "    readers++;\n    if (!writer) return;", "if (!writer) { readers++; return; }\n readers++;"),
        (11, " && readers == 0", ""),
        (12, "change(0, 2) != 0", "change(0, 2) == 1"),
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
    let races = |text: &str| {
        let report = Folder::new(&[("main.c", text)]).check(&[]);
        let race = findings(&report, "data-race")[0];
        format!("{} {}", race["certainty"].as_str().unwrap(), race["message"].as_str().unwrap())
    };
    // The callers of this library may have set the lock up in any way.
    let (kept, broken) = (races(&text), races(&format!("{text}void clear(struct account *a) {{ a->balance = 0; }}")));
    assert!(
        kept.starts_with("possible") && kept.contains("`struct account.lock`, which is a lock for a few"),
        "{kept}"
    );
    assert!(!broken.starts_with("possible") && broken.contains("without `struct account.lock`"), "{broken}");
}

/// Each is some text, and what a mutation may put in its place.
const MUTATIONS: [(&str, &[&str]); 16] = [
    ("memory_order_acquire", &["memory_order_relaxed"]),
    ("memory_order_release", &["memory_order_relaxed"]),
    ("memory_order_relaxed)", &["memory_order_seq_cst)"]),
    (" 0", &[" 1", " 2", " -1"]),
    (" 1", &[" 0", " 2", " -1"]),
    (" 2", &[" 0", " 1"]),
    ("65536", &["1", "2", "65537"]),
    (" != ", &[" == ", " < ", " > "]),
    (" == ", &[" != ", " <= ", " >= "]),
    (" < ", &[" <= ", " > ", " == "]),
    (" && ", &[" || "]),
    ("while (", &["if (", "while (!"]),
    ("fetch_add", &["fetch_sub", "exchange"]),
    ("fetch_sub", &["fetch_add", "exchange"]),
    ("readers++", &["readers = 1", "readers = readers + 1", "atomic_fetch_add_explicit((atomic_int *)&readers, 1, 0)"]),
    ("readers--", &["readers = 0", "readers = readers - 1", "atomic_fetch_sub_explicit((atomic_int *)&readers, 1, 0)"]),
];

/// One of the locks that are proved, with one or two changes.
fn mutant(seed: u64) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    let proved = Vec::from_iter(LOCKS.iter().filter(|lock| lock.is_proved));
    let mut code = proved[random.usize(..proved.len())].code.to_owned();
    for _ in 0..random.usize(1..=2) {
        let places = MUTATIONS
            .iter()
            .flat_map(|(old, new)| code.match_indices(old).map(move |(at, old)| (at..at + old.len(), *new)));
        let (place, new) = random.choice(Vec::from_iter(places)).unwrap();
        code.replace_range(place, new[random.usize(..new.len())]);
    }
    code
}

/// Asks the prover itself, so that no trial weeds out the broken locks first.
fn is_proved(code: &str) -> bool {
    super::analyse_without(&program(code, Some(3)), MemoryModel::C11, &[], |db, program| {
        let functions = &racelens_analysis::memory::solution(db, program).reachable;
        let find = |name: &str| functions.iter().copied().find(|function| function.name() == name);
        let ways = [("take", LockMode::Exclusive, "give"), ("take_shared", LockMode::Shared, "give_shared")];
        let passage = |(acquire, mode, release)| {
            Some(Passage { acquire: find(acquire)?, success: Success::Any, mode, release: find(release)? })
        };
        let mut variables = BTreeSet::new();
        for instr in functions
            .iter()
            .filter_map(|function| racelens_ir::body(db, program, *function))
            .flat_map(|body| body.instrs())
        {
            instr.op.each_place(|place| {
                variables.extend(if let Base::Global(variable) = place.base { Some(variable) } else { None })
            });
        }
        let first_value = |variable: &Symbol| {
            racelens_ir::body(db, program, *variable)?.instrs().find_map(|instr| match instr.op {
                Op::Store { value: Operand::Int(value), .. } if value != 0 => {
                    Some(Setting { variable: Some(*variable), bytes: 0..4, written: Written::First(value) })
                }
                _ => None,
            })
        };
        let settings = variables.iter().filter_map(first_value).collect();
        let passages = ways.into_iter().filter_map(passage).collect();
        let design = Design { passages, variables: Vec::from_iter(variables), size: None, bystanders: Vec::new() };
        racelens_provers::exclusion::is_lock(db, program, design, settings)
    })
}

#[test]
fn the_prover_alone_proves_the_locks_that_are_not_changed() {
    let is_right = |lock: &&Lock| racelens_ide::pool().install(|| is_proved(lock.code)) == lock.is_proved;
    assert_eq!(Vec::from_iter(LOCKS.iter().filter(|lock| !is_right(lock)).map(|lock| lock.name)), [""; 0]);
}

#[test]
fn no_proof_rests_on_a_plain_variable_that_threads_meet_at() {
    let code = "static atomic_int word; static int waits;
static void take(int id) { do waits = 1; while (atomic_exchange(&word, 1) && waits); }
static void give(int id) { waits = 0; word = 0; }";
    let is_proved = |code: &str| racelens_ide::pool().install(|| is_proved(code));
    assert!(!is_proved(code) && is_proved(&code.replace(" && waits", "")));
}

#[test]
fn no_execution_races_under_a_changed_lock_that_is_proved() {
    let (seeds, proved) = (super::few_seeds(100), AtomicU64::new(0));
    super::check_each(seeds.clone(), mutant, |code, _| {
        is_proved(code).then(|| proved.fetch_add(1, Ordering::Relaxed))?;
        // A call through a pointer is of no pair, so only the explorer can clear this program.
        let through = |name| format!("static void (*volatile {name}_)(int) = {name};\n#define {name} {name}_\n");
        let names = ["take", "give", "take_shared", "give_shared"].into_iter().filter(|name| code.contains(name));
        let hidden = format!("{code}\n{}", String::from_iter(names.map(through)));
        races_on_guarded(&check(&hidden, Some(3))).contains(&"confirmed").then(|| "a race".to_owned())
    });
    println!("{proved:?} are proved");
    assert!((1..seeds.end - seeds.start).contains(&proved.into_inner()));
}
