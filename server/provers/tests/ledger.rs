//! How the provers take turns at a question.

use racelens_analysis::questions::{Answer, Bound, Depth, Prover, Question};
use racelens_provers::ledger;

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
