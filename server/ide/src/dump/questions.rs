//! The ledger as text, for `racelens dump questions`: each question, and then each stage's answer in turn.

use std::collections::{BTreeMap, BTreeSet};

use racelens_analysis::Site;
use racelens_analysis::detect::locking;
use racelens_analysis::detect::races::races;
use racelens_analysis::questions::{Answer, Bound, Ledger, Question};
use racelens_explore::{Exploration, Fault};
use racelens_ir::{Program, program};
use racelens_syntax::Db;

use crate::{Code, Depth, Location, findings, naming};

/// So many of the accesses to one location are listed.
const MAX_ACCESSES: usize = 40;

fn in_words(answer: Answer) -> &'static str {
    match answer {
        Answer::Proved => "proved",
        Answer::Unreachable => "unreachable",
        Answer::NeedsOrder(_) => "proved only under sc",
        Answer::Open => "open",
        Answer::Skipped(Bound::LeftOut) => "left out",
        Answer::Skipped(Bound::Program) => "skipped (can't follow the program)",
        Answer::Skipped(Bound::Steps) => "skipped (out of steps)",
        Answer::Skipped(Bound::Accesses) => "skipped (too many accesses)",
        Answer::Skipped(Bound::Hidden) => "skipped (not shown)",
        Answer::Skipped(Bound::NoThreads) => "skipped (no threads)",
        Answer::Skipped(Bound::OutsideThreads) => "skipped (threads of outside code)",
        Answer::Skipped(Bound::Unseen) => "skipped (a broken lock or an abandoned frame)",
    }
}

struct Lister<'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    ledger: Ledger<'db>,
    explored: &'db Exploration,
}

impl Lister<'_> {
    /// The line of a site, and its text.
    fn place(&self, site: Site) -> String {
        let Some(location) = Location::of_site(self.db, self.program, site) else {
            return site.function.name().to_string();
        };
        let file = location.path(self.db).file_name().unwrap_or_default().to_string_lossy();
        format!("{file}:{} `{}`", location.line(self.db), naming::shortened(location.text(self.db)))
    }

    /// What the explorer says of a fault, which it could rule out if `is_covered`.
    fn explorer(&self, is_it: impl Fn(&Fault) -> bool, is_covered: bool) -> &'static str {
        let seen = Vec::from_iter(self.explored.faults.iter().filter(|(fault, _)| is_it(fault)));
        if seen.iter().any(|(_, witness)| witness.is_some()) {
            "explore: confirmed"
        } else if seen.is_empty() && is_covered {
            "explore: proved"
        } else {
            "explore: open"
        }
    }

    fn answers(&self, question: Question) -> String {
        let history = self.ledger.history(question);
        let mut parts =
            Vec::from_iter(history.map(|(prover, answer)| format!("{}: {}", prover.name(), in_words(answer))));
        if self.ledger.is_open(question) {
            let explorer = match question {
                Question::Race(race) => {
                    let is_it = |fault: &Fault| matches!(fault, Fault::Race(sites, _) if sites.contains(&self.ledger.site(race)));
                    self.explorer(is_it, self.explored.covers(self.ledger.site(race)))
                }
                Question::Assertion(site) => {
                    self.explorer(|fault| *fault == Fault::Assertion(site), self.explored.covers(site))
                }
                Question::Check(site, check) => self.explorer(|fault| *fault == Fault::Error(check, site), false),
            };
            parts.push(explorer.to_owned());
        }
        parts.join(", ")
    }

    fn races(&self) -> Vec<String> {
        let mut by_subject: BTreeMap<String, BTreeSet<_>> = BTreeMap::new();
        for (location, contended) in races(self.db, self.program).contended.iter().enumerate() {
            let subject = naming::subject(contended.location, "").unwrap_or_else(|| "memory with no name".to_owned());
            for race in self.ledger.races_at(location).take(MAX_ACCESSES) {
                let site = self.ledger.site(race);
                let order = Location::of_site(self.db, self.program, site).map(|location| location.order(self.db));
                let line = format!("  at {}: {}", self.place(site), self.answers(Question::Race(race)));
                by_subject.entry(subject.clone()).or_default().insert((order, line));
            }
        }
        let mut lines = Vec::new();
        for (subject, accesses) in by_subject {
            lines.push(format!("may `{subject}` race?"));
            lines.extend(accesses.into_iter().map(|(_, line)| line));
        }
        lines
    }

    fn assertions(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for function in program::own_functions(self.db, self.program) {
            let body = racelens_ir::body(self.db, self.program, function);
            for site in body.into_iter().flat_map(|body| &body.assertions).map(|span| Site { function, span: *span }) {
                let settled = self.ledger.assertion(site);
                let is_raised = settled.by.is_some() || !settled.answer.closes();
                let answers = if is_raised {
                    self.answers(Question::Assertion(site))
                } else {
                    in_words(settled.answer).to_owned()
                };
                lines.push(format!("can {} fail? {answers}", self.place(site)));
            }
        }
        for (site, check) in self.ledger.checks() {
            let answers = self.answers(Question::Check(site, check));
            lines.push(format!("{} at {}? {answers}", Code::Error(check).name(), self.place(site)));
        }
        lines
    }

    /// No prover takes these, so the explorer alone answers them.
    fn locks(&self) -> Vec<String> {
        let (db, program, mut lines) = (self.db, self.program, Vec::new());
        for cycle in locking::cycles(db, program) {
            let waits = Vec::from_iter(cycle.waits.iter().map(|wait| self.place(wait.waits))).join(" and ");
            let answer =
                self.explorer(|fault| fault.shows_cycle(cycle), self.explored.rules_out_cycle(db, program, cycle));
            lines.push(format!("can {waits} wait for ever? {answer}"));
        }
        for misuse in locking::misuses(db, program) {
            let answer =
                self.explorer(|fault| fault.shows_misuse(misuse), self.explored.rules_out_misuse(db, program, misuse));
            lines.push(format!("{:?} at {}? {answer}", misuse.misuse, self.place(misuse.site)));
        }
        lines
    }
}

pub(super) fn dump(db: &dyn Db, program: Program<'_>) -> String {
    let (ledger, explored) =
        (racelens_provers::ledger(db, program, Depth::Full), findings::exploration(db, program, Depth::Full));
    let lister = Lister { db, program, ledger, explored };
    [lister.races(), lister.assertions(), lister.locks()].concat().into_iter().map(|line| line + "\n").collect()
}

#[cfg(test)]
mod tests {
    use expect_test::expect;

    #[test]
    fn each_question_has_the_answers_up_to_the_one_that_settles_it() {
        let source = "#include <assert.h>
            #include <pthread.h>
            static pthread_mutex_t lock; static int data, count; static _Atomic int ready;
            static void *work(void *p) { data = 1; ready = 1;
                count = 1; return p; }
            int main(void) { pthread_t t; pthread_create(&t, 0, work, 0);
                if (ready) assert(data == 1);
                assert(count <= 1);
                assert(1);
                pthread_mutex_unlock(&lock); }";
        expect![[r#"
            may `count` race?
              at main.c:5 `count`: values: open, ordering: open, coarsen: open, shape: open, monitors: open, rings: open, slices: open, explore: confirmed
              at main.c:8 `count`: values: open, ordering: open, coarsen: open, shape: open, monitors: open, rings: open, slices: open, explore: confirmed
            may `data` race?
              at main.c:4 `data`: values: proved
              at main.c:7 `data`: values: proved
            can main.c:7 `assert(data == 1)` fail? values: open, ordering: proved
            can main.c:8 `assert(count <= 1)` fail? values: proved
            can main.c:9 `assert(1)` fail? proved
            UnlockNotHeld at main.c:10 `pthread_mutex_unlock(&lock)`? explore: confirmed
        "#]]
        .assert_eq(&racelens_ir::testing::with_program(source, super::dump));
    }
}
