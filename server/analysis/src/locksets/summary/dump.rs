//! The summaries as text, for `racelens dump summary`.
//!
//! A function's events are grouped by what it has done to locks and threads by then, counted from its entry. After them
//! come the states in which it returns, which is all that its callers see.

use std::fmt::Write;

use racelens_domains::lockset::Status;
use racelens_ir::dump::Printer;
use racelens_ir::{Program, program};
use racelens_syntax::Db;

use super::pair_calls::PairAction;
use super::state::SyncState;
use super::value::{Address, Atom, Root};
use super::{AccessKind, Accessor, Action, LockOp, summary};
use crate::names;

/// What an address may be, and the variable that it is known to be reached through.
fn address(printer: Printer<'_>, address: &Address, size: Option<u64>) -> String {
    let targets = names::targets(&address.targets(), size);
    let Root::Atom(Atom::Var(var), _) = address.root else { return targets };
    match printer.body.parameter_name(var).or_else(|| printer.body.locals.get(var.index())?.name) {
        Some(name) => format!("{targets} through {name}"),
        None => targets,
    }
}

fn state(printer: Printer<'_>, sync: &SyncState) -> String {
    let mut parts = Vec::new();
    for held in &sync.locks.held {
        let verb = match held.status {
            Status::Sure | Status::Unless(_) => "holding",
            Status::Doubtful => "perhaps holding",
            Status::Failed => "having failed to take",
        };
        let mode = if held.shared { " for reading" } else { "" };
        parts.push(format!("{verb} {}{mode}", address(printer, &held.key.address, Some(1))));
    }
    for released in &sync.locks.released {
        let lock = released.key.as_ref().map_or("any lock".to_owned(), |key| address(printer, &key.address, Some(1)));
        parts.push(format!("having {}released {lock}", if released.weak { "perhaps " } else { "" }));
    }
    for running in &sync.spawns.running {
        let start = running.id.0.first().map(|point| format!("start {} in {}", point.rank + 1, point.function.name()));
        let threads = if running.many { "threads" } else { "a thread" };
        parts.push(format!("with {threads} from {}", start.unwrap_or_default()));
    }
    if sync.spawns.anything_runs {
        parts.push("with any thread".to_owned());
    }
    if parts.is_empty() { "as on entry".to_owned() } else { parts.join(", ") }
}

fn action(printer: Printer<'_>, action: &Action) -> String {
    match action {
        Action::Access(access) => {
            let verb = match access.kind {
                AccessKind::Read if access.by == Accessor::Object => "use",
                AccessKind::Read => "read",
                AccessKind::Write => "write",
                AccessKind::Free => "free",
            };
            format!(
                "{}{verb} {}",
                if access.atomic { "atomic " } else { "" },
                address(printer, &access.address, access.size)
            )
        }
        Action::Call { callee, .. } => format!("call {}", address(printer, callee, None)),
        Action::Start { function, .. } => format!("start {}", address(printer, function, None)),
        Action::Register { functions, .. } => {
            format!("register {}", names::list(functions.0.iter().map(|function| function.name().to_string())))
        }
        Action::Lock(op, lock) => {
            let verb = match op {
                LockOp::Take(false) => "lock",
                LockOp::Take(true) => "lock for reading",
                LockOp::Release => "unlock",
                LockOp::Wait => "wait with",
                LockOp::Retry(_) => "try to lock",
                LockOp::Reset => "set up",
                LockOp::Clear => "clear",
            };
            format!("{verb} {}", address(printer, &lock.address, Some(1)))
        }
        Action::Pair(action) => match &**action {
            PairAction::Release(lock, _) => format!("unlock {}", address(printer, &lock.address, Some(1))),
            PairAction::Write { address: place, .. } => format!("set a lock in {}", address(printer, place, None)),
        },
        Action::Join(_) => "join".to_owned(),
        Action::Block => "wait for a semaphore or a barrier".to_owned(),
        Action::ExitThread => "end the thread".to_owned(),
        Action::Cancel => "cancel a thread".to_owned(),
        Action::Fork => "fork".to_owned(),
        Action::MaskSignals => "change the signal mask".to_owned(),
    }
}

pub fn dump(db: &dyn Db, program: Program<'_>) -> String {
    let mut text = String::new();
    for function in program::own_functions(db, program) {
        let Some((summary, body)) = summary(db, program, function).zip(racelens_ir::body(db, program, function)) else {
            continue;
        };
        let printer = Printer { db, program, body };
        _ = writeln!(text, "{}:", function.name());
        for (condition, events) in &summary.events {
            _ = writeln!(text, "  {}:", state(printer, &condition.sync));
            for (_, event) in events {
                _ = writeln!(text, "    {}", action(printer, event));
            }
        }
        for exit in &summary.effect.exits.states {
            _ = writeln!(text, "  returns {}", state(printer, &exit.sync));
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use expect_test::{Expect, expect};

    fn check(source: &str, expected: Expect) {
        let source = format!("#include <pthread.h>\n{source}");
        expected.assert_eq(&racelens_ir::testing::with_program(&source, super::dump));
    }

    #[test]
    fn a_wrapper_returns_with_its_argument_locked_and_its_caller_holds_that() {
        check(
            "static struct box { int n; pthread_mutex_t lock; } box;
            static void enter(struct box *b) { pthread_mutex_lock(&b->lock); }
            static void leave(struct box *b) { pthread_mutex_unlock(&b->lock); }
            static void *work(void *p) { enter(&box); box.n++; leave(&box); return p; }
            int main(void) { pthread_t t; pthread_create(&t, 0, work, 0); box.n = 0; pthread_join(t, 0); box.n = 1; }",
            expect![[r#"
                enter:
                  as on entry:
                    use box.lock through b
                    lock box.lock through b
                  returns holding box.lock through b
                leave:
                  as on entry:
                    use box.lock through b
                    unlock box.lock through b
                  returns having released box.lock through b
                work:
                  as on entry:
                    call enter()
                  holding box.lock:
                    read box.n
                    write box.n
                    call leave()
                  returns as on entry
                main:
                  as on entry:
                    start work()
                  with a thread from start 1 in main:
                    write box.n
                    join
                  as on entry:
                    write box.n
                  returns as on entry
            "#]],
        );
    }

    #[test]
    fn paths_that_differ_in_their_locks_stay_apart() {
        check(
            "static pthread_mutex_t lock; static int n;
            static void *work(void *p) { if (pthread_mutex_trylock(&lock) == 0) n = 1; else n = 2; return p; }
            int main(void) { pthread_t t; for (;;) pthread_create(&t, 0, work, 0); }",
            expect![[r#"
                work:
                  as on entry:
                    use lock
                    write n
                  holding lock:
                    write n
                  having failed to take lock:
                    write n
                  returns holding lock
                  returns as on entry
                  returns having failed to take lock
                main:
                  as on entry:
                    start work()
                  with a thread from start 1 in main:
                    start work()
                  with threads from start 1 in main:
                    start work()
            "#]],
        );
    }
}
