//! Covers the executions by their states, depth first. Runs that come to one state go on as one, so a loop that waits or
//! tries again ends, and so do threads that never do, as long as their states are finite.

use rustc_hash::FxHashSet;

use super::Search;
use crate::Fault;
use crate::machine::{Findings, Fingerprinter, Machine, Merging, SeqCst, Setup};

/// A run that comes to new states for so many steps is taken to have no end of them, as if it counted its rounds. The states
/// of one run are all kept, and to copy one costs steps, so this bounds the memory too.
const MAX_LENGTH: u64 = 500_000;
/// With more threads than this that can go on, or more ways for one transition to go, no budget would do.
const MAX_ENABLED: usize = 12;
const MAX_WAYS: usize = 4096;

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

/// What more runs can do, given the faults that have been met.
#[derive(Clone, Copy, PartialEq)]
enum Use {
    Prove,
    Confirm,
    None,
}

struct Walk<'a> {
    known: FxHashSet<u128>,
    fingerprinter: Fingerprinter,
    executions: Executions,
    steps: u64,
    racy: usize,
    use_of: &'a dyn Fn(&Findings) -> Use,
    /// It goes on with the others where it can't follow a run, and is then partial.
    passes_over: bool,
    is_partial: bool,
    is_weak: bool,
}

impl Walk<'_> {
    /// `start` is what the machine's count of steps would have been at the start, if it had made no run but this one.
    fn visit(&mut self, machine: &mut Machine<'_, '_>, start: u64) -> Result<(), Halt> {
        if !self.known.insert(self.fingerprinter.of(machine).ok_or(Halt::Done)?) {
            return Ok(());
        }
        let enabled = Vec::from_iter((0..machine.threads.len()).filter(|thread| machine.is_enabled(*thread)));
        let length = machine.steps - start;
        if length > MAX_LENGTH || enabled.len() > MAX_ENABLED {
            return Err(Halt::Done);
        }
        machine.code.db.unwind_if_revision_cancelled();
        for thread in enabled {
            let (mut script, mut ways) = (Some(Vec::new()), 0..MAX_WAYS);
            while let Some(choices) = script {
                ways.next().ok_or(Halt::Done)?;
                let start = machine.steps - length;
                script = stacker::maybe_grow(1 << 20, 16 << 20, || {
                    machine.branch(|machine| self.take_turn(machine, thread, choices, start))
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
        start: u64,
    ) -> Result<Option<Vec<(usize, usize)>>, Halt> {
        (machine.chooser.script, machine.chooser.next) = (choices, 0);
        machine.advance(thread);
        while let Some(next) = machine.unopposed().filter(|_| !machine.is_void && machine.steps < self.steps) {
            machine.advance(next);
        }
        let mut choices = std::mem::take(&mut machine.chooser.script);
        let is_in_vain = machine.doubts > 0 && (self.use_of)(machine.findings) == Use::Confirm;
        let is_passed_over = is_in_vain || (machine.incomplete && self.passes_over);
        self.is_partial |= is_passed_over && !machine.is_void;
        if !machine.is_void && !is_passed_over {
            self.check(machine)?;
            self.visit(machine, start)?;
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
        if machine.incomplete
            || machine.steps >= self.steps
            || is_beyond
            || (self.use_of)(machine.findings) == Use::None
        {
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
        let use_of = |findings: &Findings| {
            let seen = || plan.assertions.iter().map(|site| findings.faults.get(&Fault::Assertion(*site)));
            let lacks_witness = || seen().flatten().any(|(witness, ..)| witness.is_none());
            match trial {
                Some(_) if findings.has_any() => Use::None,
                Some(_) => Use::Prove,
                None if !plan.open.is_empty() || plan.doubts_locks || seen().any(|seen| seen.is_none()) => Use::Prove,
                None if executions == Executions::Interleavings && lacks_witness() => Use::Confirm,
                None => Use::None,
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
                use_of: &use_of,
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
