//! Covers the executions by their states, depth first. Runs that come to one state go on as one, so a loop that waits or
//! tries again ends, and so do threads that never do, as long as their states are finite.

use racelens_analysis::Site;
use rustc_hash::FxHashSet;

use super::Search;
use crate::Fault;
use crate::machine::{Findings, Fingerprinter, Machine, Merging, SeqCst, Setup};

/// A run that comes to so many new states in a row is taken to have no end of them, as if it counted its rounds.
const MAX_DEPTH: usize = 6000;

/// Which executions are to be covered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Executions {
    Interleavings,
    /// The same, with any value for an access that races. With only sequentially consistent atomics, no model allows more.
    Blurred,
    /// Those of C11, as long as nothing races.
    Weak(SeqCst),
}

/// Why a walk ends early.
enum Halt {
    /// It can't cover everything, or has shown every fault that was in doubt.
    Done,
    /// More sites race, and so must be scheduled.
    Restart,
}

struct Walk<'a> {
    known: FxHashSet<u128>,
    fingerprinter: Fingerprinter,
    executions: Executions,
    steps: u64,
    racy: usize,
    /// Whether the faults that it has met leave nothing to cover.
    is_done: &'a dyn Fn(&Findings) -> bool,
    /// It goes on with the others where it can't follow a run, and is then partial.
    passes_over: bool,
    is_partial: bool,
    is_weak: bool,
}

impl Walk<'_> {
    fn visit(&mut self, machine: &mut Machine<'_, '_>, depth: usize) -> Result<(), Halt> {
        if !self.known.insert(self.fingerprinter.of(machine).ok_or(Halt::Done)?) {
            return Ok(());
        }
        if depth > MAX_DEPTH {
            return Err(Halt::Done);
        }
        machine.code.db.unwind_if_revision_cancelled();
        for thread in 0..machine.threads.len() {
            let mut script = machine.is_enabled(thread).then(Vec::new);
            while let Some(choices) = script {
                script = stacker::maybe_grow(1 << 20, 16 << 20, || {
                    machine.branch(|machine| self.take_turn(machine, thread, choices, depth))
                })?;
            }
        }
        Ok(())
    }

    /// Goes on with one transition, which starts with some choices. Gives the choices to try next, if any are left.
    fn take_turn(
        &mut self,
        machine: &mut Machine<'_, '_>,
        thread: usize,
        choices: Vec<(usize, usize)>,
        depth: usize,
    ) -> Result<Option<Vec<(usize, usize)>>, Halt> {
        (machine.chooser.script, machine.chooser.next) = (choices, 0);
        machine.advance(thread);
        while let Some(next) = machine.unopposed().filter(|_| !machine.is_void && machine.steps < self.steps) {
            machine.advance(next);
        }
        let mut choices = std::mem::take(&mut machine.chooser.script);
        let is_passed_over = machine.incomplete && self.passes_over;
        self.is_partial |= is_passed_over && !machine.is_void;
        if !machine.is_void && !is_passed_over {
            self.check(machine)?;
            self.visit(machine, depth + 1)?;
        }
        Ok(super::next_choices(&mut choices).then_some(choices))
    }

    fn check(&mut self, machine: &Machine<'_, '_>) -> Result<(), Halt> {
        self.is_weak |= machine.weak;
        let has_new_race = machine.findings.racy.len() > self.racy;
        let is_beyond = match self.executions {
            Executions::Interleavings => false,
            Executions::Blurred => machine.weak,
            Executions::Weak(_) => has_new_race,
        };
        if machine.incomplete || machine.steps >= self.steps || is_beyond || (self.is_done)(machine.findings) {
            return Err(Halt::Done);
        }
        if has_new_race { Err(Halt::Restart) } else { Ok(()) }
    }
}

impl Search<'_, '_> {
    /// Says whether it has covered them all. Of a program, it checks only the plan's open sites for races.
    pub(super) fn cover_states(&mut self, executions: Executions) -> bool {
        (self.chooser.random, self.chooser.doubts) = (None, true);
        let (plan, trial) = (self.plan, self.trial);
        let watched = trial.is_none().then(|| FxHashSet::from_iter(plan.open.iter().copied()));
        let is_done = |findings: &Findings| {
            let is_met = |site: &Site| {
                let seen = findings.faults.get(&Fault::Assertion(*site));
                seen.is_some_and(|(witness, ..)| witness.is_some() || executions != Executions::Interleavings)
            };
            match trial {
                Some(_) => findings.has_any(),
                None => plan.open.is_empty() && !plan.doubts_locks && plan.assertions.iter().all(is_met),
            }
        };
        let weak = if let Executions::Weak(seq_cst) = executions { Some(seq_cst) } else { None };
        while self.steps > 0 {
            let visible = self.findings.racy.clone();
            let merging = Some(Merging { watched: watched.as_ref(), features: self.plan.features, weak });
            let setup = Setup {
                blurs: executions == Executions::Blurred,
                merging,
                orders: self.orders,
                ..Setup::new(&visible)
            };
            let mut walk = Walk {
                known: FxHashSet::default(),
                fingerprinter: Fingerprinter::default(),
                executions,
                steps: self.steps,
                racy: visible.len(),
                is_done: &is_done,
                passes_over: trial.is_some() && weak.is_some(),
                is_partial: false,
                is_weak: false,
            };
            let mut machine = Machine::new(&mut self.code, &mut self.findings, &mut self.chooser, setup);
            trial.into_iter().for_each(|trial| machine.begin_trial(trial));
            let outcome = walk.check(&machine).and_then(|()| walk.visit(&mut machine, 0));
            let steps = machine.steps;
            self.is_weak |= walk.is_weak;
            self.spend(steps);
            match outcome {
                Ok(()) if !self.findings.overtaking.renew_offers() => return !walk.is_partial,
                Ok(()) | Err(Halt::Restart) => {}
                Err(Halt::Done) => return false,
            }
        }
        false
    }
}
