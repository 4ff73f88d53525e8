//! The IR as text, for `racelens dump ir`.
//!
//! A variable goes by its name, with a number if another has that name too. `$1` is the register that receives the first
//! argument, `t7` is a temporary, and `?` is a value that is not known.

mod operations;
mod places;

use std::fmt::Write;

use racelens_syntax::Db;

use crate::code::{Body, Jump, Operand, Var};
use crate::program::{self, Program};

/// Spells the parts of one body.
#[derive(Clone, Copy)]
pub struct Printer<'db> {
    pub db: &'db dyn Db,
    pub program: Program<'db>,
    pub body: &'db Body,
}

impl Printer<'_> {
    pub fn var(self, var: Var) -> String {
        let locals = &self.body.locals;
        match locals.get(var.index()).and_then(|local| local.name) {
            _ if var.index() < self.body.parameters => format!("${}", var.0 + 1),
            None => format!("t{}", var.0),
            Some(name) => match locals[..var.index()].iter().filter(|earlier| earlier.name == Some(name)).count() {
                0 => name.to_string(),
                earlier => format!("{name}#{}", earlier + 1),
            },
        }
    }

    fn operand(self, operand: Operand) -> String {
        match operand {
            Operand::Var(var) => self.var(var),
            Operand::Int(value) => value.to_string(),
            Operand::Float(bits) => format!("{:?}", f64::from_bits(bits)),
            Operand::Function(function) => function.name().to_string(),
            Operand::Unknown => "?".to_owned(),
        }
    }

    fn operands(self, operands: impl IntoIterator<Item = Operand>) -> String {
        Vec::from_iter(operands.into_iter().map(|operand| self.operand(operand))).join(", ")
    }

    fn jump(self, jump: &Jump) -> String {
        match jump {
            Jump::Goto(next) => format!("goto b{}", next.0),
            Jump::Branch(test, then, otherwise) => {
                format!("if {} goto b{} else b{}", self.operand(*test), then.0, otherwise.0)
            }
            Jump::Switch { value, cases, default } => {
                let mut text = format!("switch {}:", self.operand(*value));
                for (least, most, next) in cases {
                    let range = if least == most { least.to_string() } else { format!("{least}..{most}") };
                    _ = write!(text, " {range} goto b{},", next.0);
                }
                format!("{text} else b{}", default.0)
            }
            Jump::Return(value) => format!("return {}", self.operand(*value)),
            Jump::ExitThread(value) => format!("exit thread {}", self.operand(*value)),
            Jump::Exit => "exit".to_owned(),
            Jump::Fail => "fail".to_owned(),
            Jump::LongJump => "longjmp".to_owned(),
            Jump::Unreachable => "unreachable".to_owned(),
        }
    }
}

/// Each function of a program's own.
pub fn dump(db: &dyn Db, program: Program<'_>) -> String {
    let mut text = String::new();
    for function in program::own_functions(db, program) {
        let Some(body) = program::body(db, program, function) else { continue };
        let printer = Printer { db, program, body };
        _ = writeln!(text, "{}:", function.name());
        for (index, block) in body.blocks.iter().enumerate() {
            _ = writeln!(text, "  b{index}:{}", if block.repeats { " (in a loop)" } else { "" });
            for instr in &block.instrs {
                let result = instr.op.defines().map(|var| format!("{} = ", printer.var(var))).unwrap_or_default();
                _ = writeln!(text, "    {result}{}", printer.operation(&instr.op));
            }
            _ = writeln!(text, "    {}", printer.jump(&block.jump));
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use expect_test::{Expect, expect};

    fn check(source: &str, expected: Expect) {
        expected.assert_eq(&crate::testing::with_program(source, super::dump));
    }

    #[test]
    fn a_local_is_a_register_unless_its_address_is_taken() {
        check(
            "void use(int *); int f(int k) { int a = k, b = a; use(&b); { int a = b; return a; } }",
            expect![[r#"
            f:
              b0:
                k = $1
                a = k
                store b, a
                t6 = &b
                call use(t6)
                t8 = load b
                a#2 = t8
                expire b
                return a#2
        "#]],
        );
    }

    #[test]
    fn a_place_is_spelled_by_its_members_and_indices() {
        check(
            "struct job { int id; struct { char tag; long cells[4]; } data; struct job *next; } jobs[2];
            long f(struct job *j, int i) { j->next->id = jobs[i].id; *(char *)j = 0; return j[1].data.cells[i]; }",
            expect![[r#"
                f:
                  b0:
                    j = $1
                    i = $2
                    t5 = load jobs[i].id
                    t7 = load j->next
                    store t7->id, t5
                    store *j, 0
                    t11 = load j[1].data.cells[i]
                    return t11
            "#]],
        );
    }

    #[test]
    fn control_flow_is_in_reverse_post_order() {
        check(
            "int f(int n) { int sum = 0; while (n) switch (n--) { case 1: sum++; break; case 2 ... 4: return 0; } return sum; }",
            expect![[r#"
                f:
                  b0:
                    n = $1
                    sum = 0
                    goto b1
                  b1: (in a loop)
                    if n goto b2 else b5
                  b2: (in a loop)
                    t4 = n
                    t5 = n - 1
                    n = t5
                    switch t4: 1 goto b3, 2..4 goto b4, else b1
                  b3: (in a loop)
                    t7 = sum + 1
                    sum = t7
                    goto b1
                  b4:
                    return 0
                  b5:
                    return sum
            "#]],
        );
    }

    #[test]
    fn models_and_atomics_become_operations() {
        check(
            "#include <pthread.h>
            #include <stdlib.h>
            pthread_mutex_t lock; _Atomic int count;
            void f(void) { pthread_mutex_lock(&lock); count++; pthread_mutex_unlock(&lock); free(malloc(4)); }",
            expect![[r#"
                f:
                  b0:
                    t0 = &lock
                    read *t0 (as an object)
                    t1 = lock t0
                    t2 = update count, Apply(Add) 1 (SeqCst)
                    t3 = t2 + 1
                    t4 = &lock
                    read *t4 (as an object)
                    unlock t4
                    t6 = allocate 4
                    free t6
                    return ?
            "#]],
        );
    }
}
