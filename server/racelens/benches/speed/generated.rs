//! Programs of any size: lists under locks, and threads that use them.

#[derive(Clone, Copy, Debug)]
pub struct Size {
    /// Each has two functions, and takes 15 lines.
    pub lists: usize,
    pub threads: usize,
    /// For each list.
    pub variables: usize,
}

pub fn program(Size { lists, threads, variables }: Size) -> String {
    let mut text =
        "#include <pthread.h>\n#include <stdlib.h>\nstruct item { long value; struct item *next; };\n".to_owned();
    for n in 0..lists {
        let totals = Vec::from_iter((0..variables).map(|own| format!("total{n}_{own}")));
        let (names, sums) = (totals.join(", "), totals.join(" += item->value, "));
        text += &format!(
            "static pthread_mutex_t lock{n};\nstatic struct item *list{n};\nstatic long {names};\n\
             static void add{n}(long value) {{\n  struct item *item = malloc(sizeof *item);\n  item->value = value + 1;\n\
             pthread_mutex_lock(&lock{n});\n  item->next = list{n}, list{n} = item;\n  pthread_mutex_unlock(&lock{n});\n}}\n\
             static void sum{n}(void) {{\n  pthread_mutex_lock(&lock{n});\n\
             for (struct item *item = list{n}; item; item = item->next) {sums} += 2;\n  pthread_mutex_unlock(&lock{n});\n}}\n"
        );
    }
    for (group, first) in (0..lists).step_by(20).enumerate() {
        let calls: String = (first..lists.min(first + 20)).map(|n| format!(" add{n}(1); sum{n}();")).collect();
        text += &format!("static void group{group}(void) {{{calls} }}\n");
    }
    for thread in 0..threads {
        let calls: String = (0..lists.div_ceil(20))
            .filter(|group| (group + thread) % 2 == 0)
            .map(|group| format!(" group{group}();"))
            .collect();
        text += &format!("static void *run{thread}(void *arg) {{{calls} return arg; }}\n");
    }
    let starts: String = (0..threads).map(|thread| format!("  pthread_create(&t, 0, run{thread}, 0);\n")).collect();
    text + &format!("int main(void) {{\n  pthread_t t;\n{starts}}}\n")
}
