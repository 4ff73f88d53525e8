//! Covers the executions up to the order of independent transitions, with the source sets and sleep sets of Abdulla,
//! Aronis, Jonsson and Sagonas's "Optimal Dynamic Partial Order Reduction". Each run starts again from the beginning.

use racelens_analysis::Site;
use racelens_ir::options::MemoryModel;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Search;
use crate::clock::Clock;
use crate::machine::{Intent, Machine, Setup};

/// A longer run is cut off.
const MAX_STEPS: u64 = 60_000;

/// A state on the path of the current run. Sets of threads are bits.
struct Node {
    thread: usize,
    /// The choices within its transition.
    script: Vec<(usize, usize)>,
    enabled: u128,
    /// The threads that are to be tried here, and those that need not be, or have been.
    wanted: u128,
    asleep: u128,
    /// Of the path up to here.
    preemptions: u32,
}

/// A transition of the current run.
struct Transition {
    thread: usize,
    intent: Intent,
    /// What its object offered just before.
    offers: u8,
    /// For each thread, one more than the position of its last transition that this one depends on.
    past: Clock,
}

/// The order of dependence between the transitions of one run.
#[derive(Default)]
struct Run {
    transitions: Vec<Transition>,
    by_object: FxHashMap<usize, Vec<usize>>,
    last_of: FxHashMap<usize, usize>,
    cost: u64,
}

impl Run {
    /// Works out what a thread's intent depends on. For each transition that it could have come before, it calls `reverse`
    /// with that one's position and a thread with which to start the other order.
    fn analyse(
        &mut self,
        thread: usize,
        intent: &Intent,
        enabler: Option<usize>,
        mut reverse: impl FnMut(usize, usize),
    ) -> Clock {
        let mut own = self.last_of.get(&thread).map(|last| self.transitions[*last].past.clone()).unwrap_or_default();
        enabler.into_iter().for_each(|enabler| own.join(&self.transitions[enabler].past));
        let (mut past, mut rivals) = (own.clone(), Vec::new());
        for touch in &intent.touches {
            for &at in self.by_object.get(&touch.start.object).into_iter().flatten().rev() {
                let earlier = &self.transitions[at];
                self.cost += 1;
                let Some(theirs) = earlier.intent.touches.iter().find(|theirs| theirs.conflicts(touch)) else {
                    continue;
                };
                past.join(&earlier.past);
                let is_ordered = own.get(earlier.thread) as usize > at;
                if !is_ordered && !intent.need.is_met(earlier.offers) {
                    continue;
                }
                rivals.extend((!is_ordered).then_some(at));
                let (start, end) = (theirs.start.offset, theirs.start.offset + theirs.size);
                // All that came earlier is ordered before a write of the same bytes.
                if theirs.writes && start <= touch.start.offset && touch.start.offset + touch.size <= end {
                    break;
                }
            }
        }
        for at in rivals {
            let rival = self.transitions[at].thread;
            let mut later = self.transitions.iter().enumerate().skip(at + 1).inspect(|_| self.cost += 1);
            let first = later.find(|(position, other)| {
                past.get(other.thread) as usize > *position && other.past.get(rival) as usize <= at
            });
            reverse(at, first.map_or(thread, |(_, other)| other.thread));
        }
        past
    }

    fn push(&mut self, mut transition: Transition) {
        let position = self.transitions.len();
        transition.past.set(transition.thread, position as u32 + 1);
        transition
            .intent
            .touches
            .iter()
            .for_each(|touch| self.by_object.entry(touch.start.object).or_default().push(position));
        self.last_of.insert(transition.thread, position);
        self.transitions.push(transition);
    }
}

fn members(set: u128) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(set), |rest| Some(rest & rest.wrapping_sub(1)))
        .take_while(|rest| *rest != 0)
        .map(|rest| rest.trailing_zeros() as usize)
}

/// Whether running a thread at a node interrupts the one before it.
fn preempts(path: &[Node], at: usize, thread: usize) -> bool {
    at.checked_sub(1)
        .is_some_and(|before| path[before].thread != thread && path[at].enabled & 1 << path[before].thread != 0)
}

fn want(path: &mut [Node], at: usize, thread: usize, bound: Option<u32>) {
    if bound.is_none_or(|bound| path[at].preemptions + u32::from(preempts(path, at, thread)) <= bound) {
        path[at].wanted |= if path[at].enabled & 1 << thread != 0 { 1 << thread } else { path[at].enabled };
    }
}

/// Follows the path, and goes on from its end until no thread can move.
fn follow(machine: &mut Machine<'_, '_>, path: &mut Vec<Node>, bound: Option<u32>) {
    // The transitions before the last node are as in the run before, and so are the orders that they ask for.
    let (mut run, mut asleep, known) = (Run::default(), 0u128, path.len().saturating_sub(1));
    for at in 0.. {
        if at == path.len() {
            let enabled = (0..machine.threads.len())
                .filter(|thread| machine.is_enabled(*thread))
                .fold(0, |set, thread| set | 1 << thread);
            let last = path.last().map(|node| node.thread);
            let Some(thread) =
                members(enabled & !asleep).min_by_key(|thread| (machine.is_drowsy(*thread), Some(*thread) != last))
            else {
                break;
            };
            let preemptions =
                path.last().map_or(0, |node| node.preemptions + u32::from(preempts(path, at - 1, node.thread)));
            path.push(Node { thread, script: Vec::new(), enabled, wanted: 1 << thread, asleep, preemptions });
        }
        let thread = path[at].thread;
        let (intent, enabler) = (machine.threads[thread].intent.clone(), machine.take_enabler(thread));
        let past = run.analyse(thread, &intent, enabler, |rival, first| {
            if at >= known {
                want(path, rival, first, bound);
            }
        });
        let independent = members(path[at].asleep).filter(|other| !machine.threads[*other].intent.conflicts(&intent));
        asleep = independent.fold(0, |set, other| set | 1 << other);
        run.push(Transition { thread, offers: machine.offers(&intent), intent, past });
        (machine.chooser.script, machine.chooser.next) = (std::mem::take(&mut path[at].script), 0);
        machine.advance(thread);
        path[at].script = std::mem::take(&mut machine.chooser.script);
        machine.steps += 4 + std::mem::take(&mut run.cost) / 8;
        machine.incomplete |= machine.steps > MAX_STEPS;
        if machine.steps > MAX_STEPS || (machine.incomplete && bound.is_none()) {
            return path.truncate(at + 1);
        }
    }
    // A thread that waits for good might have gone first.
    for thread in (0..machine.threads.len()).filter(|thread| machine.is_blocked(*thread)) {
        let state = &machine.threads[thread];
        run.analyse(thread, &state.intent, state.enabler, |rival, first| want(path, rival, first, bound));
    }
}

/// Moves the end of the path on to the next choice that is left to try. Says whether there is one.
fn backtrack(path: &mut Vec<Node>) -> bool {
    while let Some(node) = path.last_mut() {
        if super::next_choices(&mut node.script) {
            return true;
        }
        node.asleep |= 1 << node.thread;
        if let Some(next) = members(node.wanted & !node.asleep).next() {
            node.thread = next;
            return true;
        }
        path.pop();
    }
    false
}

impl Search<'_, '_> {
    /// Says whether it has covered every execution, which it can't with a `bound` on the preemptions.
    ///
    /// A program with no race and only sequentially consistent atomics has the same executions under every model.
    pub(super) fn cover(&mut self, bound: Option<u32>, model: MemoryModel) -> bool {
        (self.chooser.random, self.chooser.doubts) = (None, bound.is_none());
        let is_sequential = model == MemoryModel::Sc;
        let (mut path, mut visible): (_, FxHashSet<Site>) = (Vec::new(), self.findings.racy.clone());
        while self.steps > 0 {
            let blurs = bound.is_none() && !is_sequential;
            let setup = Setup { blurs, callers: self.callers, ..Setup::new(&visible) };
            let mut machine = Machine::new(&mut self.code, &mut self.findings, &mut self.chooser, setup);
            follow(&mut machine, &mut path, bound);
            let (steps, is_weak) = (machine.steps, machine.weak);
            self.incomplete |= machine.incomplete || (machine.weak && !is_sequential);
            self.is_weak |= is_weak;
            self.spend(steps);
            if self.incomplete && bound.is_none() {
                break;
            } else if self.findings.racy.len() > visible.len() {
                (path, visible) = (Vec::new(), self.findings.racy.clone());
            } else if !backtrack(&mut path) {
                return bound.is_none();
            }
        }
        false
    }
}
