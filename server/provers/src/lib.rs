//! The provers, which take turns on the questions that the first stages leave open. This API is internal to racelens.
//!
//! [`values`] comes first. [`ordering`] is for what depends on the order of single accesses, [`coarsen`] for what depends
//! on data and control at once, and [`shape`] for linked structures. [`values::monitors`] is for the fields of objects that hold their own lock. Each has one function, `prove`, which gets a
//! program and the [`Ledger`] of those before it. None takes its work from another in any other way. What they can't do on a whole
//! program, [`slices`] has them do on parts of it.

pub mod coarsen;
mod dependence;
pub mod ordering;
pub mod shape;
pub mod slices;
mod touches;
mod unfolding;
pub mod values;

use racelens_analysis::questions::{Answers, Depth, Ledger, Prover};
use racelens_analysis::{IndexMap, IndexSet};
use racelens_ir::Program;
use racelens_syntax::Db;

/// What a prover says of the questions that are open at its turn.
#[salsa::tracked]
pub fn answers<'db>(db: &'db dyn Db, program: Program<'db>, prover: Prover) -> Answers {
    let prove = match prover {
        Prover::Values => values::prove,
        Prover::Ordering => ordering::prove,
        Prover::Coarsen => coarsen::prove,
        Prover::Shape => shape::prove,
        Prover::Monitors => values::monitors::prove,
        Prover::Slices => return slices::slices(db, program).answers.clone(),
    };
    let open = ledger_before(db, program, prover);
    let mut answers = prove(db, program, &open);
    open.withhold_unseen(&mut answers);
    answers
}

fn ledger_of<'db>(db: &'db dyn Db, program: Program<'db>, provers: &[Prover]) -> Ledger<'db> {
    Ledger::new(db, program, provers.iter().map(|prover| answers(db, program, *prover)).collect())
}

/// The ledger once all the provers up to some depth have had their turns.
pub fn ledger<'db>(db: &'db dyn Db, program: Program<'db>, depth: Depth) -> Ledger<'db> {
    ledger_of(db, program, depth.provers())
}

pub fn ledger_before<'db>(db: &'db dyn Db, program: Program<'db>, prover: Prover) -> Ledger<'db> {
    ledger_of(db, program, &Prover::ALL[..prover as usize])
}

fn ledger_after<'db>(db: &'db dyn Db, program: Program<'db>, prover: Prover) -> Ledger<'db> {
    ledger_of(db, program, &Prover::ALL[..=prover as usize])
}

#[cfg(test)]
mod tests {
    use super::*;
    use racelens_analysis::questions::{Answer, Bound, Question};

    /// What the provers say of the first racing access of a program, and of its last assertion.
    fn histories(source: &str) -> [Vec<(Prover, Answer)>; 2] {
        let source = format!("#include <assert.h>\n#include <pthread.h>\n{source}");
        racelens_ir::testing::with_program(&source, |db, program| {
            let raised = ledger(db, program, Depth::Locksets);
            let ledger = ledger(db, program, Depth::Full);
            let race = raised.open_races().next();
            let assertion = raised.open_assertions().last().copied();
            let questions = [race.map(Question::Race), assertion.map(Question::Assertion)];
            questions.map(|question| question.into_iter().flat_map(|question| ledger.history(question)).collect())
        })
    }

    const START: &str = "int main(void) { pthread_t t; pthread_create(&t, 0, work, 0);";

    #[test]
    fn a_later_prover_gets_only_what_the_earlier_ones_leave_open() {
        let [race, assertion] = histories(&format!(
            "static int data; static _Atomic int ready;
            static void *work(void *p) {{ data = 1; ready = 1; return p; }}
            {START} if (ready) assert(data == 1); }}"
        ));
        let expected = [(Prover::Values, Answer::Open), (Prover::Ordering, Answer::Proved)];
        assert_eq!(assertion, expected);
        assert!(race.last().is_some_and(|(_, answer)| *answer == Answer::Proved), "{race:?}");
    }

    #[test]
    fn a_real_race_stays_open_through_every_prover() {
        let [race, _] =
            histories(&format!("static int n; static void *work(void *p) {{ n++; return p; }} {START} n++; }}"));
        assert_eq!(Vec::from_iter(race.iter().map(|(prover, _)| *prover)), Prover::ALL);
        assert!(race.iter().all(|(_, answer)| !answer.closes()), "{race:?}");
    }

    #[test]
    fn a_prover_that_skips_a_question_says_why() {
        let [_, assertion] = histories("static int n; void set(int k) { n = k; } void check(void) { assert(n); }");
        assert_eq!(assertion[1], (Prover::Ordering, Answer::Skipped(Bound::OutsideThreads)));
    }
}
