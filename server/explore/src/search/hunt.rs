//! Single runs under a random scheduler with a fixed seed.
//!
//! A thread that comes to an open finding's access, or is about to take a second lock or to show its delayed stores, is held back there, as in Sen's
//! "Race Directed Random Testing of Concurrent Programs". That gives another thread the time to come to the other side.

use fastrand::Rng;
use racelens_analysis::Site;
use racelens_ir::options::MemoryModel;
use rustc_hash::FxHashSet;

use super::Search;
use crate::machine::{MAX_THREADS, Machine, Setup, Status};

/// A thread is held back for at most so many transitions.
const LONGEST_HOLD: usize = 200;
/// A run with several threads ends after so many steps in which it has come to no new code.
const STALE: u64 = 4000;

struct Policy {
    random: Rng,
    /// The running thread is interrupted once in so many transitions.
    calm: u32,
    /// With none, the next thread is a random one. Otherwise it is the one of the highest priority.
    priorities: Option<[u8; MAX_THREADS]>,
    holds_at_accesses: bool,
    holds_at_sync: bool,
    /// For each thread, the transition at which it was first held back, and the effects at which it began to spin.
    held_since: [Option<usize>; MAX_THREADS],
    spun_at: [u64; MAX_THREADS],
}

impl Policy {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let priorities = match seed % 4 {
            0 if seed == 0 => Some(std::array::from_fn(|thread| u8::MAX - thread as u8)),
            1 if seed == 1 => Some(std::array::from_fn(|thread| thread as u8)),
            0 | 1 => Some(std::array::from_fn(|_| random.u8(..))),
            _ => None,
        };
        let calm = if seed < 2 { u32::MAX } else { [1, 3, 10, 40][random.usize(..4)] };
        let (holds_at_accesses, holds_at_sync) =
            (seed < 2 || random.u8(..4) > 0, seed == 1 || (seed > 1 && random.bool()));
        Self {
            random,
            calm,
            priorities,
            holds_at_accesses,
            holds_at_sync,
            held_since: [None; MAX_THREADS],
            spun_at: [0; MAX_THREADS],
        }
    }

    /// The lower, the sooner a thread is run.
    fn reluctance(&mut self, machine: &Machine<'_, '_>, thread: usize, open: &FxHashSet<Site>) -> u8 {
        let intent = &machine.threads[thread].intent;
        let is_target = intent.site.is_some_and(|site| open.contains(&site) && !machine.findings.racy.contains(&site));
        if (self.holds_at_accesses && is_target)
            || (self.holds_at_sync && (machine.is_nesting(thread) || machine.threads[thread].pipeline.is_draining))
        {
            let since = *self.held_since[thread].get_or_insert(machine.transitions);
            return u8::from(machine.transitions - since < LONGEST_HOLD);
        }
        if machine.is_drowsy(thread) { 2 } else { 0 }
    }

    fn next(&mut self, machine: &mut Machine<'_, '_>, last: usize, open: &FxHashSet<Site>) -> Option<usize> {
        let interrupts = self.random.u32(..self.calm) == 0;
        if let Some(priorities) = self.priorities.as_mut().filter(|_| interrupts && self.random.u8(..4) == 0) {
            priorities[last] = self.random.u8(..64);
        }
        let mut best = None;
        for thread in 0..machine.threads.len() {
            let has_news =
                self.spun_at[thread] != machine.effects || !machine.is_drowsy(thread) && self.random.u8(..16) == 0;
            if machine.threads[thread].status == Status::Spinning && has_news {
                machine.threads[thread].status = Status::Ready;
            }
            if machine.is_enabled(thread) {
                let preference = match &self.priorities {
                    Some(priorities) => priorities[thread],
                    None if thread == last && !interrupts => u8::MAX,
                    None => self.random.u8(..u8::MAX),
                };
                best = best.max(Some((std::cmp::Reverse(self.reluctance(machine, thread, open)), preference, thread)));
            }
        }
        machine.steps += machine.threads.len() as u64 / 2;
        best.map(|(.., thread)| thread)
    }
}

impl Search<'_, '_> {
    /// `visible` are the sites at which threads may be interrupted. It grows by those that race.
    pub(super) fn hunt(&mut self, visible: &mut FxHashSet<Site>, reorders: Option<MemoryModel>) {
        if self.steps == 0 {
            return;
        }
        let (mut policy, limit) = (Policy::new(self.hunts), self.steps.min(self.plan.steps / 3));
        if reorders.is_some() {
            (policy.priorities, policy.calm, policy.holds_at_accesses) = (None, 1 + policy.random.u32(..3), false);
        }
        (self.chooser.random, self.chooser.doubts) = (Some(policy.random.fork()), false);
        self.hunts += 1;
        let setup = Setup { reorders, callers: self.callers, ..Setup::new(visible) };
        let mut machine = Machine::new(&mut self.code, &mut self.findings, &mut self.chooser, setup);
        let mut last = 0;
        while let Some(thread) = policy.next(&mut machine, last, visible) {
            machine.advance(thread);
            (policy.held_since[thread], policy.spun_at[thread], last) = (None, machine.effects, thread);
            let is_stale =
                machine.threads.len() > 1 && machine.steps - machine.last_novelty > STALE * (1 + self.hunts % 3 * 2);
            if machine.steps > limit || is_stale {
                machine.incomplete |= machine.steps > limit;
                break;
            }
        }
        let steps = machine.steps;
        self.incomplete |= machine.incomplete;
        self.is_weak |= machine.weak;
        if self.findings.racy.iter().any(|site| !visible.contains(site)) {
            visible.extend(&self.findings.racy);
        }
        self.spend(steps);
    }
}
