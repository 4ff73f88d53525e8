//! Small concurrent programs. Each follows a discipline for its data, and slips now and then, so that it lies near the
//! line between what the analyses prove and what they must report.

use fastrand::Rng;

const PRELUDE: &str = "#include <assert.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
int __VERIFIER_nondet_int(void);
struct box { pthread_mutex_t lock; int value, other; struct box *next; };
int g0, g1, g2, cells[3], *alias = &g0; _Atomic int flag; _Thread_local int own;
struct box boxes[2], *heap, *list;
pthread_mutex_t m0, m1, m2, locks[3]; pthread_rwlock_t rw; pthread_cond_t changed; pthread_once_t once; pthread_t late;
static void take(pthread_mutex_t *m) { pthread_mutex_lock(m); }
static void drop(pthread_mutex_t *m) { pthread_mutex_unlock(m); }
static int attempt(pthread_mutex_t *m) { return pthread_mutex_trylock(m) == 0; }
static void bump(pthread_mutex_t *m, int *p) { take(m); ++*p; drop(m); }
static void touch(struct box *b) { pthread_mutex_lock(&b->lock); b->value++; pthread_mutex_unlock(&b->lock); }
static struct box *make(void) { struct box *b = calloc(1, sizeof *b); b->other = 1; return b; }
static void set_up(void) { g2 = 7; }
static void start(pthread_t *t, void *(*f)(void *), void *arg) { pthread_create(t, 0, f, arg); }
static void finish(pthread_t t) { pthread_join(t, 0); }
";

struct Writer {
    random: Rng,
    /// One in so many statements breaks the discipline.
    care: u8,
    /// The kinds of statement that this program has.
    kinds: Vec<u8>,
    helpers: usize,
    names: usize,
}

const KINDS: u8 = 20;

impl Writer {
    fn pick<'a>(&mut self, options: &[&'a str]) -> &'a str {
        options[self.random.usize(..options.len())]
    }

    fn slips(&mut self) -> bool {
        self.random.u8(..self.care) == 0
    }

    /// The right text, or now and then one of the wrong ones.
    fn mostly(&mut self, right: &str, wrong: &[&str]) -> String {
        if self.slips() { self.pick(wrong).into() } else { right.into() }
    }

    fn name(&mut self) -> String {
        self.names += 1;
        format!("v{}", self.names)
    }

    fn access(&mut self, place: &str) -> String {
        match self.random.u8(..7) {
            0 => format!("{place} = {};", self.random.u8(..4)),
            1 => format!("{place}++;"),
            2 => format!("own = {place};"),
            3 => format!("if ({place} < 2) {place} += 2;"),
            4 => format!("memset(&{place}, 0, sizeof(int));"),
            5 => format!("assert({place} {} {});", self.pick(&["<=", ">=", "!="]), self.random.u8(..5)),
            _ => format!("{place} -= own & 1;"),
        }
    }

    fn locked(&mut self, lock: &str, inside: &str) -> String {
        let (take, drop) =
            if self.random.bool() { ("take", "drop") } else { ("pthread_mutex_lock", "pthread_mutex_unlock") };
        match self.slips().then(|| self.random.u8(..3)) {
            None => format!("{take}({lock});\n{inside}\n{drop}({lock});"),
            Some(0) => inside.into(),
            Some(1) => format!("{take}({lock});\n{drop}({lock});\n{inside}"),
            Some(_) => format!("{take}(&m2);\n{inside}\n{drop}(&m2);"),
        }
    }

    fn condition(&mut self) -> &'static str {
        self.pick(&["__VERIFIER_nondet_int()", "flag", "own", "!own", "arg != 0"])
    }

    fn statement(&mut self, depth: u8) -> String {
        let (n, v) = (self.random.u8(..2), self.name());
        let (lock, access) = (format!("&m{n}"), self.access(&format!("g{n}")));
        match self.kinds[self.random.usize(..self.kinds.len())] {
            1 => format!("bump(&m{}, &g{n});", self.mostly(&n.to_string(), &["0", "1", "2"])),
            2 => {
                let test = self
                    .pick(&["attempt(@)", "!pthread_mutex_trylock(@)", "pthread_mutex_trylock(@) != 16"])
                    .replace('@', &lock);
                format!(
                    "if ({test}) {{\n{access}\ndrop({lock});\n}} else {{\n{}\n}}",
                    self.mostly("own++;", &[&access])
                )
            }
            3 => {
                let (test, change) =
                    (self.condition(), self.mostly("", &[&format!("{v} = !{v};"), &format!("{v}++;")]));
                format!(
                    "int {v} = {test} != 0, {v}held = {v};\nif ({v}) take({lock});\n{change}\nif ({v}) {{ {access} }}\nif ({v}held) drop({lock});"
                )
            }
            4 => {
                let writes = self.random.bool();
                let mode = if writes { self.mostly("wr", &["rd"]) } else { "rd".into() };
                format!(
                    "pthread_rwlock_{mode}lock(&rw);\n{}\npthread_rwlock_unlock(&rw);",
                    if writes { "boxes[0].other++;" } else { "own = boxes[0].other;" }
                )
            }
            5 => format!("touch({});", self.pick(&["&boxes[0]", "&boxes[1]", "heap", "&boxes[own & 1]"])),
            6 => {
                let (first, moved) = (
                    self.pick(&["heap", "boxes", "&boxes[1]"]),
                    self.mostly("", &[&format!("{v} = heap;"), &format!("{v} = boxes + 1;")]),
                );
                let access = self.access(&format!("{v}->value"));
                format!(
                    "struct box *{v} = {first}, *{v}held = {v};\ntake(&{v}->lock);\n{moved}\n{access}\ndrop(&{v}held->lock);"
                )
            }
            7 => {
                let (index, moved) = (
                    self.pick(&["0", "1", "own & 1", "flag & 1"]),
                    self.mostly("", &[&format!("{v}++;"), &format!("{v} = 0;")]),
                );
                let access = self.access(&format!("cells[{v}]"));
                format!(
                    "int {v} = {index}, {v}held = {v};\ntake(&locks[{v}]);\n{moved}\n{access}\ndrop(&locks[{v}held]);"
                )
            }
            8 => {
                let (push, after) = (
                    self.locked("&m0", &format!("{v}->next = list;\nlist = {v};")),
                    self.mostly("", &[&format!("{v}->other = 3;")]),
                );
                format!("struct box *{v} = make();\n{v}->other = 2;\n{push}\n{after}")
            }
            9 => self.locked("&m0", &format!("for (struct box *{v} = list; {v}; {v} = {v}->next) {v}->other++;")),
            10 => {
                self.pick(&["flag++;", "flag = 1;", "own = flag;", "__sync_bool_compare_and_swap(&flag, 0, 1);"]).into()
            }
            11 => format!("{}\nown = g2;", self.mostly("pthread_once(&once, set_up);", &["", "set_up();"])),
            12 => {
                let (target, access) = (self.mostly("&g0", &["&g1", "&cells[0]"]), self.access("*alias"));
                self.locked("&m0", &format!("alias = {target};\n{access}"))
            }
            13 if depth > 0 => format!(
                "if ({}) {{\n{}\n}} else {{\n{}\n}}",
                self.condition(),
                self.statement(depth - 1),
                self.statement(depth - 1)
            ),
            14 if depth > 0 => format!("for (int {v} = 0; {v} < 2; {v}++) {{\n{}\n}}", self.statement(depth - 1)),
            15 if self.helpers > 0 => format!(
                "{}helper{}{}(arg);",
                ["", "(*"][n as usize],
                self.random.usize(..self.helpers),
                ["", ")"][n as usize]
            ),
            16 => {
                let (first, both) = (
                    self.mostly("0", &["1"]),
                    self.pick(&["g0++; g1--;", "g1 = g0;", "assert(g0 + g1 == 0);", "assert(g0 >= g1);"]),
                );
                let second = if first == "0" { 1 } else { 0 };
                format!("take(&m{first});\ntake(&m{second});\n{both}\ndrop(&m1);\ndrop(&m0);")
            }
            17 => {
                let wait =
                    format!("{} (!g0) pthread_cond_wait(&changed, &m0);\nassert(g0);", self.mostly("while", &["if"]));
                format!(
                    "take(&m0);\n{}\ndrop(&m0);",
                    if n == 0 { &wait } else { "g0 = 1;\npthread_cond_broadcast(&changed);" }
                )
            }
            18 => {
                let access = self.access("*(int *)arg");
                format!("if (arg) {{\n{}\n}}", self.locked("&m1", &access))
            }
            19 => format!(
                "take({lock});\nif ({}) {{\ndrop({lock});\n{}\nreturn 0;\n}}\n{access}\ndrop({lock});",
                self.condition(),
                self.mostly("", &[&access])
            ),
            _ => self.locked(&lock, &access),
        }
    }

    fn statements(&mut self, most: u8) -> String {
        (0..self.random.u8(1..=most)).map(|_| self.statement(1) + "\n").collect()
    }

    /// An access with no lock, which is right only while no other thread runs.
    fn lone_access(&mut self) -> String {
        let place = self.pick(&["g0", "g1", "local", "cells[1]", "boxes[1].value", "heap->value"]);
        self.access(place) + "\n"
    }

    /// Starts some threads, and gives the code that joins them.
    fn team(&mut self, workers: usize) -> (String, String) {
        let (t, f) = (self.name(), format!("worker{}", self.random.usize(..workers)));
        let argument = self.pick(&["0", "0", "&local", "&g1"]);
        let (start, join) = match self.random.u8(..6) {
            0 => (format!("pthread_t {t};\nstart(&{t}, {f}, {argument});"), format!("finish({t});")),
            1 => {
                let bound = self.mostly("2", &["1"]);
                (
                    format!(
                        "pthread_t {t}[2];\nfor (int i = 0; i < 2; i++) pthread_create(&{t}[i], 0, {f}, {argument});"
                    ),
                    format!("for (int i = 0; i < {bound}; i++) pthread_join({t}[i], 0);"),
                )
            }
            2 => {
                let test = self.mostly(&format!("{t}on"), &[&format!("{t}on && flag")]);
                (
                    format!(
                        "pthread_t {t};\nint {t}on = __VERIFIER_nondet_int();\nif ({t}on) pthread_create(&{t}, 0, {f}, {argument});"
                    ),
                    format!("if ({test}) pthread_join({t}, 0);"),
                )
            }
            _ => {
                let again = self.mostly("", &[&format!("pthread_create(&{t}, 0, {f}, 0);")]);
                (
                    format!("pthread_t {t};\npthread_create(&{t}, 0, {f}, {argument});\n{again}"),
                    format!("pthread_join({t}, 0);"),
                )
            }
        };
        (start + "\n", self.mostly(&join, &[""]) + "\n")
    }
}

pub fn program(seed: u64) -> String {
    let mut random = Rng::with_seed(seed);
    let (care, kinds) = ([6, 12, 30][random.usize(..3)], (0..random.u8(2..6)).map(|_| random.u8(..KINDS)).collect());
    let mut writer = Writer { random, care, kinds, helpers: 0, names: 0 };
    let mut text = PRELUDE.to_owned();
    for helper in 0..writer.random.usize(..3) {
        text += &format!("static void *helper{helper}(void *arg) {{\n{}return 0;\n}}\n", writer.statements(2));
        writer.helpers += 1;
    }
    let workers = writer.random.usize(1..3);
    for worker in 0..workers {
        let nests = worker > 0 && writer.random.u8(..3) == 0;
        let (start, join) = if nests { writer.team(worker) } else { Default::default() };
        text += &format!(
            "static void *worker{worker}(void *arg) {{\nstatic int local;\n{start}{}{join}return 0;\n}}\n",
            writer.statements(3)
        );
    }
    let mut joins = String::new();
    text += "int main(void) {\nint local = 0;\nvoid *arg = &local;\nheap = make();\n";
    text += &writer.lone_access();
    for _ in 0..writer.random.u8(1..3) {
        let (start, join) = writer.team(workers);
        text += &start;
        joins += &join;
        if writer.slips() {
            text += &writer.lone_access();
        }
    }
    text += &writer.statements(2);
    text + &joins + &writer.lone_access() + &writer.lone_access() + "return 0;\n}\n"
}
