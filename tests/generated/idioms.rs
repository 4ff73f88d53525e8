//! Programs made of the idioms that order accesses or hand objects over. Each line is a whole statement, so that any can be
//! dropped, repeated, moved or given another number, which breaks the idiom in ways that nobody has planned.

use fastrand::Rng;

const PRELUDE: &str = "#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdlib.h>
int __VERIFIER_nondet_int(void);
#define L(m) pthread_mutex_lock(&m)
#define U(m) pthread_mutex_unlock(&m)
#define PICK (__VERIFIER_nondet_int() ? 1 : 0)
struct node { int value; struct node *next; };
struct table { pthread_mutex_t lock; int id, count; struct node *head; };
struct slot { pthread_t thread; int value; };
struct node *slots[3], *first, *second, *shared; struct table *tables[3], *current, a, b; struct slot *crew[4];
pthread_mutex_t m, n, locks[3]; pthread_cond_t changed; sem_t sem; pthread_barrier_t barrier; pthread_key_t key;
int data, more, count, cells[8]; atomic_int signal;
struct links { struct links *next, *prev; } lists[3];
struct item { int value; struct links links; };
#define ENTRY(at) ((struct item *)((char *)(at) - sizeof(long)))
static void link_in(struct links *new, struct links *head) { new->next = head->next; new->prev = head; head->next->prev = new; head->next = new; }
static struct node *make(void) { return calloc(1, sizeof(struct node)); }
static void insert(struct node *p, struct node *after) { p->next = after->next; after->next = p; }
static void push(struct node *p) { L(m); p->next = first; first = p; U(m); }
static struct node *pop(void) { L(m); struct node *p = first; if (p) first = p->next; U(m); return p; }
static void add(struct table *t, struct node *p) { p->next = t->head; t->head = p; }
static void both(struct table *x, struct table *y) { if (x < y) L(x->lock), L(y->lock); else L(y->lock), L(x->lock); }
static void by_id(struct table *x, struct table *y) { if (x->id == y->id) exit(0); if (x->id < y->id) L(x->lock), L(y->lock); else L(y->lock), L(x->lock); }
";

const LOCALS: &str =
    "struct node *p = 0, *q = 0; struct table *t = 0; int i = 0, j = 0; void *result = 0; pthread_t ids[4];";
const START: &str = "for (i = 0; i < 2; i++) pthread_create(&ids[i], 0, worker, 0);";
const START_ONE: &str = "pthread_create(&ids[0], 0, worker, 0);";

/// The lines of `worker`, and those of `main`.
const IDIOMS: [(&[&str], &[&str]); 29] = [
    (
        &[
            "i = PICK;",
            "p = make();",
            "L(locks[i]);",
            "p->next = slots[i];",
            "slots[i] = p;",
            "for (q = slots[i]; q; q = q->next) q->value++;",
            "U(locks[i]);",
            "@j = PICK; slots[j] = p;",
            "@i = 1;",
            "@p->value++;",
        ],
        &["slots[0] = make();", "slots[1] = make();", "@slots[1] = slots[0];", "@slots[1]->next = slots[0];", START],
    ),
    (
        &[
            "L(m);",
            "insert(make(), first);",
            "first->next->value++;",
            "U(m);",
            "L(n);",
            "p = make();",
            "insert(p, second);",
            "second->next->value++;",
            "U(n);",
            "@insert(p, first);",
        ],
        &[
            "first = make();",
            "second = make();",
            "@second->next = first;",
            "@p = make(); insert(p, first); insert(p, second);",
            START,
        ],
    ),
    (
        &[
            "t = tables[PICK];",
            "p = make();",
            "L(t->lock);",
            "add(t, p);",
            "for (q = t->head; q; q = q->next) q->value++;",
            "U(t->lock);",
            "@t = tables[0];",
            "@add(tables[1], p);",
        ],
        &[
            "for (i = 0; i < 2; i++) tables[i] = calloc(1, sizeof *t);",
            "p = make();",
            "add(tables[0], p);",
            "@add(tables[1], p);",
            "@tables[1]->head = tables[0]->head;",
            START,
        ],
    ),
    (
        &[
            "p = pop();",
            "if (p) p->value++;",
            "@if (p) push(p);",
            "@if (p && p->next) p->next->value++;",
            "@L(m); q = first; U(m); if (q) q->value++;",
            "free(p);",
        ],
        &[
            START,
            "p = make();",
            "p->value = 1;",
            "push(p);",
            "@p->value = 2;",
            "p = make();",
            "push(p);",
            "@L(m); second = p; U(m);",
        ],
    ),
    (
        &[
            "L(m);",
            "p = first;",
            "if (p) first = p->next;",
            "U(m);",
            "if (p) p->value++;",
            "L(n);",
            "if (p) p->next = second, second = p;",
            "@if (p) second = p;",
            "for (q = second; q; q = q->next) q->value++;",
            "U(n);",
        ],
        &["for (j = 0; j < 2; j++) push(make());", START],
    ),
    (
        &["p = arg;", "p->value++;", "@push(p);", "@q = pop(); if (q) q->value++;", "return p;"],
        &[
            "for (i = 0; i < 2; i++) { p = make(); q = q ? q : p; pthread_create(&ids[i], 0, worker, p); }",
            "@pthread_create(&ids[2], 0, worker, p);",
            "@q->value++;",
            "pthread_join(ids[0], &result);",
            "p = result;",
            "if (p) p->value++;",
        ],
    ),
    (
        &["i = PICK;", "L(locks[i]);", "cells[i + 0]++;", "U(locks[i]);", "@i++;", "@cells[1]++;"],
        &[START, "L(locks[1]);", "cells[1]++;", "U(locks[1]);"],
    ),
    (
        &["L(current->lock);", "current->count++;", "U(current->lock);", "@L(m); current = tables[1]; U(m);"],
        &["for (i = 0; i < 2; i++) tables[i] = calloc(1, sizeof *t);", "current = tables[0];", START],
    ),
    (
        &[
            "i = PICK;",
            "result = calloc(1, sizeof(struct item));",
            "L(locks[i]);",
            "if (result) link_in(&((struct item *)result)->links, &lists[i]);",
            "for (struct links *at = lists[i].next; at != &lists[i]; at = at->next) ENTRY(at)->value++;",
            "U(locks[i]);",
            "@lists[1].prev = lists[1].prev;",
        ],
        &[
            "for (i = 0; i < 3; i++) lists[i].next = lists[i].prev = &lists[i];",
            "@lists[0].next = &lists[1];",
            "@link_in(&lists[2], &lists[1]);",
            START,
        ],
    ),
    (&["sem_wait(&sem);", "data++;", "sem_post(&sem);"], &["sem_init(&sem, 0, 1);", START, "@sem_post(&sem);"]),
    (
        &["data = 1;", "sem_post(&sem);", "more = 1;"],
        &["sem_init(&sem, 0, 0);", START_ONE, "sem_wait(&sem);", "data++;", "@sem_trywait(&sem);"],
    ),
    (
        &["L(m); data++; U(m);", "sem_post(&sem);"],
        &["sem_init(&sem, 0, 0);", START, "for (j = 0; j < 2; j++) sem_wait(&sem);", "data++;"],
    ),
    (
        &["i = data;", "pthread_barrier_wait(&barrier);", "L(m); more++; U(m);", "pthread_barrier_wait(&barrier);"],
        &[
            "pthread_barrier_init(&barrier, 0, 3);",
            START,
            "j = more;",
            "pthread_barrier_wait(&barrier);",
            "data++;",
            "pthread_barrier_wait(&barrier);",
            "more++;",
        ],
    ),
    (
        &[
            "L(m);",
            "while (count < 1) pthread_cond_wait(&changed, &m);",
            "U(m);",
            "i = data;",
            "@L(m); count = 1; U(m);",
        ],
        &[START, "data = 1;", "L(m);", "count = 1;", "U(m);"],
    ),
    (
        &["while (atomic_load(&signal) != 1) {}", "i = data;"],
        &[START, "data = 1;", "atomic_store(&signal, 1);", "@atomic_store_explicit(&signal, 1, memory_order_relaxed);"],
    ),
    (
        &["L(n); data++; U(n);", "L(m); count -= 1; U(m);"],
        &[
            "for (i = 0; i < 2; i++) { L(m); count += 1; U(m); pthread_create(&ids[i], 0, worker, 0); }",
            "L(m);",
            "while (count > 0) pthread_cond_wait(&changed, &m);",
            "U(m);",
            "data++;",
        ],
    ),
    (
        &["L(m); count += 1; U(m);", "L(n); data++; U(n);", "L(m); count -= 1; U(m);"],
        &[
            START,
            "L(m);",
            "while (count != 2) pthread_cond_wait(&changed, &m);",
            "while (count != 0) pthread_cond_wait(&changed, &m);",
            "U(m);",
            "data++;",
        ],
    ),
    (
        &["L(m);", "i = count;", "count += 2;", "U(m);", "cells[i] = 1;", "cells[i + 1] = 1;", "@L(m); count--; U(m);"],
        &[START, "@L(m); count = 0; U(m);"],
    ),
    (&["i = atomic_fetch_add(&signal, 1);", "cells[i + 0] = 1;"], &[START, "@signal = 0;"]),
    (
        &["j = shared->value;", "L(m);", "i = count -= 1;", "U(m);", "if (i == 0) free(shared);"],
        &["shared = make();", "count = 2;", START],
    ),
    (
        &["j = shared->value;", "if (atomic_fetch_sub(&signal, 1) == 1) free(shared);"],
        &["shared = make();", "signal = 2;", START],
    ),
    (&["L(m);", "U(m);", "data++;"], &["L(m);", START_ONE, "data++;", "U(m);", "@pthread_cond_wait(&changed, &m);"]),
    (
        &["if (arg) L(m);", "data++;", "if (arg) U(m);"],
        &["pthread_create(&ids[1], 0, worker, &data);", "L(m);", START_ONE, "pthread_join(ids[0], 0);", "U(m);"],
    ),
    (
        &["L(m); data++; U(m);"],
        &[
            "for (i = 0; i < 2; i++) { struct slot *s = calloc(1, sizeof *s); crew[i] = s; pthread_create(&s->thread, 0, worker, s); }",
            "@crew[1] = crew[0];",
            "@pthread_create(&crew[0]->thread, 0, worker, 0);",
            "for (i = 0; i < 2; i++) pthread_join(crew[i]->thread, 0);",
            "data++;",
        ],
    ),
    (
        &[
            "pthread_setspecific(key, &i);",
            "@pthread_setspecific(key, &j);",
            "if (pthread_getspecific(key) == &i) L(m);",
            "data++;",
            "if (pthread_getspecific(key) == &i) U(m);",
        ],
        &["pthread_key_create(&key, 0);", START],
    ),
    (
        &["if (PICK) both(&a, &b); else both(&b, &a);", "U(a.lock);", "U(b.lock);"],
        &[START, "@L(b.lock); L(a.lock); U(a.lock); U(b.lock);"],
    ),
    (
        &["if (PICK) by_id(&a, &b); else by_id(&b, &a);", "U(a.lock);", "U(b.lock);"],
        &["a.id = 1;", "b.id = 2;", START, "a.count = 3;", "@L(a.lock); a.id = 3; U(a.lock);"],
    ),
    (
        &["L(locks[2]);", "L(m);", "L(n);", "U(n);", "U(m);", "U(locks[2]);"],
        &[START_ONE, "L(locks[2]);", "L(n);", "L(m);", "U(m);", "U(n);", "U(locks[2]);", "pthread_join(ids[0], 0);"],
    ),
    (
        &[
            "i = PICK; j = PICK ? 2 : 1;",
            "if (i >= j) return 0;",
            "L(locks[i]);",
            "L(locks[j]);",
            "U(locks[j]);",
            "U(locks[i]);",
            "@if (PICK) return 0;",
        ],
        &[START, "@L(locks[1]); L(locks[0]); U(locks[0]); U(locks[1]);"],
    ),
];

/// Changes one line. Those that start with `@` are left out until this picks them.
fn slip(random: &mut Rng, lines: &mut Vec<String>) {
    let (at, to) = (random.usize(..lines.len()), random.usize(..lines.len()));
    let line = lines[at].clone();
    match (line.strip_prefix('@'), random.u8(..5)) {
        (Some(extra), 0..3) => lines[at] = extra.into(),
        (Some(extra), _) => lines.insert(to, extra.into()),
        (_, 0) => lines[at].clear(),
        (_, 1) => lines.insert(to, line),
        (_, 2) => lines.swap(at, to.clamp(at.saturating_sub(1), at + 1)),
        (_, 3) => lines.swap(at, to),
        _ => {
            // A number before a comma is a null pointer.
            let is_number = |(at, _): &(usize, &str)| !line[at + 1..].starts_with(',');
            if let Some((digit, _)) =
                random.choice(Vec::from_iter(line.match_indices(char::is_numeric).filter(is_number)))
            {
                let is_argument =
                    line[..digit].ends_with("worker, ") || line.contains("join") && line[digit + 1..].starts_with(')');
                lines[at].replace_range(digit..=digit, &if is_argument { 0 } else { random.u8(..3) }.to_string());
            }
        }
    }
}

pub fn program(seed: u64) -> String {
    let mut random = Rng::with_seed(seed);
    let (worker, main) = IDIOMS[random.usize(..IDIOMS.len())];
    let mut bodies = [worker, main].map(|lines| Vec::from_iter(lines.iter().map(|line| line.to_string())));
    for _ in 0..random.u8(..4) {
        let body = random.usize(..2);
        slip(&mut random, &mut bodies[body]);
    }
    text(&bodies[0], &bodies[1])
}

/// Each idiom as it is meant.
pub fn unbroken() -> impl Iterator<Item = String> {
    IDIOMS.iter().map(|(worker, main)| text(worker, main))
}

fn text<T: AsRef<str>>(worker: &[T], main: &[T]) -> String {
    let [worker, main] = [worker, main].map(|lines| {
        lines
            .iter()
            .map(T::as_ref)
            .filter(|line| !line.starts_with('@'))
            .fold(LOCALS.to_owned(), |all, line| all + "\n" + line)
    });
    format!(
        "{PRELUDE}static void *worker(void *arg) {{\n{worker}\nreturn 0;\n}}\nint main(void) {{\n{main}\nreturn 0;\n}}\n"
    )
}
