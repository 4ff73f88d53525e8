//! Ring buffers with one producer and one consumer: each way to write one is proved at any size, and no broken one is.

use rayon::prelude::*;

use crate::support::*;

const RING: &str = "#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#define OWN(p) atomic_load_explicit(&r->p, memory_order_relaxed)
#define OTHER(p) atomic_load_explicit(&r->p, memory_order_acquire)
#define SET(p, v) atomic_store_explicit(&r->p, v, memory_order_release)
enum { N = 1024 };
struct item { int key, value; };
struct ring { atomic_uint head, tail; unsigned size; struct item slots[N]; };
static struct ring ring;
static int put(struct ring *r, struct item item) {
  unsigned h = OWN(head);
  if (h - OTHER(tail) == N) return 0;
  r->slots[h % N] = item;
  SET(head, h + 1);
  return 1;
}
static int get(struct ring *r, int *value) {
  unsigned t = OWN(tail);
  if (t == OTHER(head)) return 0;
  *value = r->slots[t % N].value;
  SET(tail, t + 1);
  return 1;
}
static void *produce(void *r) {
  for (int i = 0; i < 1000000; i++) while (!put(r, (struct item){i, i})) {}
  return 0;
}
int main(void) {
  pthread_t thread;
  struct ring *r = &ring;
  r->size = N;
  pthread_create(&thread, 0, produce, r);
  for (int value;;) get(r, &value);
}
";

type Edits<'a> = &'a [(&'a str, &'a str)];

const WRAPS: Edits = &[
    ("h - OTHER(tail) == N", "(h + 1) % N == OTHER(tail)"),
    ("[h % N]", "[h]"),
    ("[t % N]", "[t]"),
    ("head, h + 1", "head, (h + 1) % N"),
    ("SET(tail, t + 1)", "if (++t == N) t = 0; SET(tail, t)"),
];
const SIZED: Edits = &[("% N", "% r->size"), ("== N", "== r->size")];
const ALLOCATED: Edits = &[("&ring;", "malloc(sizeof *r); atomic_init(&r->head, 0); atomic_init(&r->tail, 0);")];
const CACHED: Edits = &[
    ("unsigned size;", "unsigned size, seen;"),
    (
        "if (h - OTHER(tail) == N) return 0;",
        "if (h - r->seen == N) { r->seen = OTHER(tail); if (h - r->seen == N) return 0; }",
    ),
];
/// The producer gets answers through a second ring.
const TWO: Edits = &[
    ("static struct ring ring;", "static struct ring ring, back;"),
    ("(struct item){i, i})) {}", "(struct item){i, i})) { int answer; get(&back, &answer); }"),
    ("get(r, &value);", "if (get(r, &value)) put(&back, (struct item){value, value});"),
];

fn races_on_slots(edits: &[Edits]) -> bool {
    let text = edits.iter().copied().flatten().fold(RING.to_owned(), |text, (old, new)| {
        assert!(text.contains(old), "{old}");
        text.replace(old, new)
    });
    let report = Folder::new(&[("main.c", &text)]).check(&["--without", "explore,values,coarsen"]);
    assert_eq!(each(&report["gaps"], "message"), [""; 0], "{text}");
    subjects(&report).iter().any(|subject| subject.contains("slots"))
}

#[test]
fn a_ring_is_proved_however_it_counts() {
    let rings: [&[Edits]; 14] = [
        &[],
        &[CACHED],
        &[TWO],
        &[CACHED, TWO],
        &[WRAPS],
        &[WRAPS, SIZED],
        &[ALLOCATED],
        &[&[("% N", "& (N - 1)"), ("== N", ">= N / 2")]],
        &[
            &[("atomic_uint", "atomic_ulong"), ("unsigned h", "unsigned long h"), ("unsigned t", "unsigned long t")],
            SIZED,
        ],
        &[&[("if (h - OTHER(tail) == N) return 0;", "while (OTHER(tail) + N == h) {}")]],
        &[&[("SET(head, h + 1)", "r->head++"), ("static struct ring ring;", "static struct ring ring = {0};")]],
        &[&[("r->slots[h % N] = item;", "struct item *to = &r->slots[h % N]; memcpy(to, &item, sizeof item);")]],
        &[
            &[(
                "static int get",
                "static _Bool is_empty(struct ring *r) { return OWN(tail) == OTHER(head); }\nstatic int get",
            )],
            &[("t == OTHER(head)", "is_empty(r)")],
        ],
        &[&[("&ring;", "calloc(1, sizeof *r);")]],
    ];
    let open: Vec<_> = rings.par_iter().filter(|edits| races_on_slots(edits)).collect();
    assert!(open.is_empty(), "{open:?}");
}

#[test]
fn no_broken_ring_is_proved() {
    let start = "pthread_create(&thread, 0, produce, r);";
    let rings: &[&[Edits]] = &[
        &[&[("OTHER(tail)", "OWN(tail)")]],
        &[&[("OTHER(head)", "OWN(head)")]],
        &[&[("SET(head, h + 1)", "atomic_store_explicit(&r->head, h + 1, memory_order_relaxed)")]],
        &[&[("SET(tail, t + 1)", "atomic_fetch_add_explicit(&r->tail, 1, memory_order_acquire)")]],
        &[&[("== N)", "== N + 1)")]],
        &[&[("== N)", "> N)")]],
        &[&[("t == OTHER(head)", "t > OTHER(head)")]],
        &[&[("if (t == OTHER(head)) return 0;", "if (t == OTHER(head) && *value) return 0;")]],
        &[&[("head, h + 1", "head, h + 2")]],
        &[&[("[t % N]", "[(t + 1) % N]")]],
        &[&[("[t % N]", "[t % 512]")]],
        &[&[("% N", "& (N - 2)")]],
        &[&[("N = 1024", "N = 1000")]],
        &[&[("unsigned h", "unsigned char h")]],
        &[&[("  SET(tail, t + 1);\n", ""), ("  *value =", "  SET(tail, t + 1);\n  *value =")]],
        &[&[("r->slots[h % N] = item;", "memset(&r->slots[h % N], 0, 2 * sizeof item);")]],
        &[&[("r->slots[h % N] = item;", "if (item.key) put(r, (struct item){0}); r->slots[h % N] = item;")]],
        &[&[(start, "for (int i = 0; i < 2; i++) pthread_create(&thread, 0, produce, r);")]],
        &[&[("r->size = N;", "r->tail = 1;")]],
        &[&[("static struct ring ring;", "static struct ring ring = {.tail = 1};")]],
        &[&[("&ring;", "malloc(sizeof *r);")]],
        &[&[("get(r, &value);", "if (get(r, &value) && value) SET(tail, 0);")]],
        &[&[("get(r, &value);", "if (get(r, &value) && value) SET(head, OWN(head) + 1);")]],
        &[
            ALLOCATED,
            &[(
                start,
                "pthread_create(&thread, 0, produce, r); pthread_join(thread, 0); int first; get(r, &first); r->head = 0; pthread_create(&thread, 0, produce, r);",
            )],
        ],
        &[WRAPS, &[("(h + 1) % N == OTHER", "h == OTHER")]],
        &[WRAPS, &[("++t == N", "++t > N")]],
        &[WRAPS, &[("++t == N", "++t == N / 2")]],
        &[WRAPS, SIZED, &[("get(r, &value);", "if (get(r, &value)) r->size--;")]],
        &[SIZED],
        &[CACHED, &[("r->seen = OTHER(tail)", "r->seen = OWN(tail)")]],
        &[
            CACHED,
            &[(
                "r->seen = OTHER(tail); if (h - r->seen == N)",
                "if (item.key) r->seen = OTHER(tail); if (h - OTHER(tail) == N)",
            )],
        ],
        &[
            CACHED,
            &[(
                "r->seen = OTHER(tail);",
                "unsigned old = OTHER(tail); r->seen = OTHER(tail); if (h - r->seen == N) return 0; r->seen = old; if (0)",
            )],
        ],
        &[CACHED, &[("r->size = N;", "r->seen = 1;")]],
        &[CACHED, &[("get(r, &value);", "if (get(r, &value)) r->seen = 0;")]],
        &[TWO, &[("OTHER(tail) == N", "back.tail == N")]],
        &[TWO, &[("r->slots[h % N] = item;", "ring.slots[h % N] = item;")]],
        &[TWO, &[("r->slots[h % N] = item;", "if (item.key) r = &ring; r->slots[h % N] = item;")]],
        &[TWO, &[("put(&back, (struct item){value", "put(&ring, (struct item){value")]],
    ];
    let proved: Vec<_> = rings.par_iter().filter(|edits| !races_on_slots(edits)).collect();
    assert!(proved.is_empty(), "{proved:?}");
}
