//! The solution as text, for `racelens dump points-to`: each function's callers and pointers, and then the objects.

use std::fmt::Write;

use racelens_ir::dump::Printer;
use racelens_ir::{Program, Var, program};
use racelens_syntax::Db;

use super::{facts, solution};
use crate::memory::Object;
use crate::names;

fn traits(object: Object) -> String {
    let all = [
        (object.shared, "shared"),
        (object.unique, "only one"),
        (object.nameable, "known outside"),
        (object.is_reused, "reused"),
    ];
    let own = Vec::from_iter(all.into_iter().filter(|(has, _)| *has).map(|(_, name)| name));
    if own.is_empty() { String::new() } else { format!(" ({})", own.join(", ")) }
}

pub fn dump(db: &dyn Db, program: Program<'_>) -> String {
    let solution = solution(db, program);
    let mut text = String::new();
    for function in program::own_functions(db, program) {
        let Some((body, callers)) =
            racelens_ir::body(db, program, function).zip(super::call_graph(db, program).callers.get(&function))
        else {
            _ = writeln!(text, "{}: never runs", function.name());
            continue;
        };
        let mut ways = Vec::from_iter(callers.iter().map(|caller| caller.name().to_string()));
        if solution.entry_points.contains(&function) {
            ways.push("<a thread's start>".to_owned());
        }
        _ = writeln!(text, "{}: called by {}", function.name(), names::list(ways));
        let printer = Printer { db, program, body };
        for (local, var) in body.locals.iter().zip((0..).map(Var)) {
            let targets = facts(db, program, function).targets(var);
            if local.name.is_some() && !local.in_memory && !targets.is_empty() {
                _ = writeln!(text, "  {} -> {}", printer.var(var), names::targets(&targets, None));
            }
        }
    }
    let mut lines = Vec::new();
    for (object, pointees) in solution.contents() {
        if object.function().is_some() || object.is_hidden() || object.is_outside() {
            continue;
        }
        let mut line = format!("  {}{}", names::object(object), traits(object));
        if !pointees.is_empty() {
            _ = write!(line, " -> {}", names::list(pointees.into_iter().map(names::object)));
        }
        lines.push(line + "\n");
    }
    lines.sort();
    format!("{text}objects:\n{}", lines.concat())
}

#[cfg(test)]
mod tests {
    use expect_test::{Expect, expect};

    fn check(source: &str, expected: Expect) {
        expected.assert_eq(&racelens_ir::testing::with_program(source, super::dump));
    }

    #[test]
    fn pointers_are_followed_by_member_and_through_calls() {
        check(
            "struct pair { int *first, *second; }; static int a, b, cells[4];
            static int *pick(struct pair *p) { return p->second; }
            static void unused(void) {}
            int main(int n, char **v) { struct pair p = {&a, &b}; int *q = pick(&p), *r = &cells[n]; return *q + *r; }",
            expect![[r#"
                pick: called by main
                  p -> main::p
                unused: never runs
                main: called by <start>
                  v -> argv
                  q -> b
                  r -> cells[*]
                objects:
                  a (shared, only one)
                  b (shared, only one)
                  main::p (only one) -> a, b
            "#]],
        );
    }

    #[test]
    fn each_call_of_an_allocation_wrapper_is_an_object_and_only_what_a_thread_gets_is_shared() {
        check(
            "#include <pthread.h>
            #include <stdlib.h>
            struct job { int id; struct job *next; };
            static struct job *make(void) { return malloc(sizeof(struct job)); }
            static void *work(void *arg) { struct job *j = arg; j->id++; return 0; }
            int main(void) {
                struct job *given = make(), *kept = make();
                pthread_t t;
                kept->next = given;
                pthread_create(&t, 0, work, given);
            }",
            expect![[r#"
                make: called by main
                work: called by <a thread's start>
                  arg -> <struct job from make in main>
                  j -> <struct job from make in main>
                main: called by <start>
                  given -> <struct job from make in main>
                  kept -> <struct job from make in main#2>
                objects:
                  <struct job from make in main#2> (only one) -> <struct job from make in main>
                  <struct job from make in main> (shared, only one)
                  main::t (only one)
            "#]],
        );
    }
}
