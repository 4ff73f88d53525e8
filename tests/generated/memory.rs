//! Programs whose structs pass through untyped memory and tables of functions before two threads use them.
//!
//! Each picks where its objects come from, how their addresses travel, and how each thread locks and touches them.

use fastrand::Rng;

const PRELUDE: &str = r"#include <pthread.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
struct link { struct link *next; };
struct head { long kind; };
struct item { struct head head; long value, other; struct link link; pthread_mutex_t lock, *shared; };
struct alike { struct head head; long amount; };
struct decoy { void *payload; long count; };
struct box { struct box *next; void *payload; };
struct methods { void (*enter)(pthread_mutex_t *); void (*leave)(pthread_mutex_t *); };
struct start { void (*run)(void *); void *argument; };
static pthread_mutex_t first = PTHREAD_MUTEX_INITIALIZER, second = PTHREAD_MUTEX_INITIALIZER;
static struct item fixed[2];
static _Alignas(16) char arena[1024];
static size_t used, link_offset = offsetof(struct item, link);
static void *free_list, *slots[8];
static struct box *boxes;
static struct link *chain;
static void *(*allocator)(size_t) = malloc;
static void *wrapped(size_t size) { void *block = malloc(size); if (!block) abort(); return block; }
static void *from_arena(size_t size) { void *block = arena + used; used += (size + 15) & ~(size_t)15; return block; }
static void *from_slab(size_t size) { static char *page; if (!page) page = wrapped(1024); page += size; return page - size; }
static void give_back(void *block) { *(void **)block = free_list; free_list = block; }
static void *take_again(void) { void *block = free_list; free_list = *(void **)block; return block; }
static void *recycled(void) { struct decoy *old = wrapped(sizeof(struct item)); old->count = 1; give_back(old); return take_again(); }
static void push(void *payload) { struct box *box = wrapped(sizeof *box); box->payload = payload; box->next = boxes; boxes = box; }
static void copy(void *to, const void *from, size_t size) { char *a = to; const char *b = from; while (size--) *a++ = *b++; }
static void *same(void *pointer) { return pointer; }
static void *(*routes[])(void *) = { same, same };
static void enter(pthread_mutex_t *lock) { pthread_mutex_lock(lock); }
static void leave(pthread_mutex_t *lock) { pthread_mutex_unlock(lock); }
static void skip(pthread_mutex_t *lock) { (void)lock; }
static struct methods real = { enter, leave }, none = { skip, skip }, *methods = &real;
static void *stub(void *data) { struct start *start = data; start->run(start->argument); return 0; }
static void launch(pthread_t *thread, void (*run)(void *), void *argument) {
  struct start *start = wrapped(sizeof *start);
  start->run = run;
  start->argument = argument;
  pthread_create(thread, 0, stub, start);
}
";

const SOURCES: [&str; 8] = [
    "&fixed[N]",
    "malloc(sizeof(struct item))",
    "wrapped(sizeof(struct item))",
    "allocator(sizeof(struct item))",
    "from_arena(sizeof(struct item))",
    "from_slab(sizeof(struct item))",
    "recycled()",
    "realloc(wrapped(8), sizeof(struct item))",
];

/// Each leaves in `p` the address that it had.
const ROUTES: [&str; 12] = [
    "",
    "slots[used & 1] = p; p = slots[used & 1];",
    "push(p); p = boxes->payload;",
    "{ union { struct item *item; uintptr_t bits; } u; u.item = p; p = (void *)u.bits; }",
    "{ uintptr_t tagged = (uintptr_t)p | 1; p = (void *)(tagged & ~(uintptr_t)1); }",
    "{ char bytes[sizeof p]; memcpy(bytes, &p, sizeof p); p = 0; memcpy(&p, bytes, sizeof p); }",
    "{ struct decoy a = { p, 0 }, b; copy(&b, &a, sizeof a); p = b.payload; }",
    "chain = &((struct item *)p)->link; p = (char *)chain - offsetof(struct item, link);",
    "chain = (struct link *)((char *)p + link_offset); p = (char *)chain - link_offset;",
    "{ struct head *head = p; p = (struct item *)head; }",
    "p = routes[used & 1](p);",
    "{ struct decoy *d = from_arena(sizeof *d); d->payload = p; slots[2] = d; p = ((struct decoy *)slots[2])->payload; }",
];

const TOUCHES: [&str; 10] = [
    "item->value++;",
    "item->value++;",
    "item->other++;",
    "item->head.kind++;",
    "((struct head *)data)->kind++;",
    "((struct alike *)item)->amount++;",
    "((char *)data)[offsetof(struct item, value)] = 1;",
    "memset(&item->value, 0, 2 * sizeof(long));",
    "{ struct alike copied; memcpy(&copied, data, sizeof copied); }",
    "{ long *field = &item->value; ++*field; }",
];

/// How each is taken and released.
const LOCKS: [(&str, &str); 7] = [
    ("", ""),
    ("pthread_mutex_lock(&first);", "pthread_mutex_unlock(&first);"),
    ("pthread_mutex_lock(&second);", "pthread_mutex_unlock(&second);"),
    ("pthread_mutex_lock(&item->lock);", "pthread_mutex_unlock(&item->lock);"),
    ("pthread_mutex_lock(item->shared);", "pthread_mutex_unlock(item->shared);"),
    ("methods->enter(&first);", "methods->leave(&first);"),
    ("real.enter(&item->lock);", "real.leave(&item->lock);"),
];

fn pick<T: Copy>(rng: &mut Rng, all: &[T]) -> T {
    all[rng.usize(..all.len())]
}

pub fn program(seed: u64) -> String {
    let rng = &mut Rng::with_seed(seed);
    let mut text = PRELUDE.to_owned();
    let (usual, usual_touch) = (pick(rng, &LOCKS), pick(rng, &TOUCHES));
    for thread in 0..2 {
        let (take, release) = if rng.u8(..4) == 0 { usual } else { pick(rng, &LOCKS) };
        let touch = if rng.u8(..3) == 0 { pick(rng, &TOUCHES) } else { usual_touch };
        text += &format!(
            "static void work{thread}(void *data) {{\nstruct item *item = data;\n{take}\n{touch}\n{release}\n}}\n"
        );
        text += &format!("static void *run{thread}(void *data) {{ work{thread}(data); return 0; }}\n");
    }
    text += "int main(void) {\npthread_t threads[2];\nvoid *p, *arguments[2];\n";
    for object in 0..2 {
        let source = pick(rng, &SOURCES).replace('N', &object.to_string());
        let shared = pick(rng, &["first", "second"]);
        text += &format!("struct item *item{object} = {source};\nmemset(item{object}, 0, sizeof(struct item));\n");
        text += &format!("pthread_mutex_init(&item{object}->lock, 0);\nitem{object}->shared = &{shared};\n");
    }
    if rng.bool() {
        text += "struct decoy decoy = { &first, 0 };\npush(&decoy); push(wrapped(sizeof decoy)); push(arena); push(&used);\n";
        text += "slots[0] = &decoy; slots[1] = &real; slots[2] = item1; slots[3] = wrapped(8);\n";
    }
    if rng.u8(..4) == 0 {
        text += "methods = &none;\n";
    }
    for thread in 0..2 {
        let object = u8::from(rng.u8(..5) == 0);
        text +=
            &format!("p = item{object};\n{}\n{}\narguments[{thread}] = p;\n", pick(rng, &ROUTES), pick(rng, &ROUTES));
    }
    for thread in 0..2 {
        text += &match rng.bool() {
            true => format!("launch(&threads[{thread}], work{thread}, arguments[{thread}]);\n"),
            false => format!("pthread_create(&threads[{thread}], 0, run{thread}, arguments[{thread}]);\n"),
        };
    }
    text + "pthread_join(threads[0], 0);\npthread_join(threads[1], 0);\n}\n"
}
