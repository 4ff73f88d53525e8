//! Checks accesses for races, and keeps the faults that the runs of a search have shown.

use std::collections::BTreeMap;

use racelens_analysis::Site;
use rustc_hash::FxHashSet;

use super::hazards::Overtaking;
use super::{Machine, Outcome, Stop, Touch};
use crate::inputs::Term;
use crate::memory::{Pointer, Role};
use crate::shadow::Record;
use crate::trace::{self, Deed, Step, Witness};
use crate::{Fault, Owner};

/// A fault's schedule is replaced by a shorter one at most so many times.
const MAX_ATTEMPTS: u8 = 4;

#[derive(Clone, Default)]
pub(crate) struct Findings {
    /// With the length of the trace that the witness comes from, and the number of traces that were cut down.
    pub faults: BTreeMap<Fault, (Option<Witness>, usize, u8)>,
    /// The sites of all races.
    pub racy: FxHashSet<Site>,
    pub status: Option<i128>,
    pub overtaking: Overtaking,
    /// In the trial of a lock: as bits, the threads that some run has let through, and whether one has let the first
    /// thread through after all the others.
    pub entered: u8,
    pub is_left_free: bool,
}

impl Findings {
    pub fn has_any(&self) -> bool {
        !self.faults.is_empty() || !self.racy.is_empty()
    }
}

impl Machine<'_, '_> {
    /// Notes an access whose first `sure` bytes are surely touched. Says whether it races.
    pub(super) fn record(
        &mut self,
        touch: Touch,
        sure: u64,
        atomic: bool,
        deed: Deed<(Pointer, u64)>,
    ) -> Outcome<bool> {
        let Touch { start: Pointer { object, offset: start }, size, writes } = touch;
        let (owner, role) = (self.memory.objects[object].owner, self.memory.objects[object].role);
        let mut racing = Vec::new();
        let site = self.site().filter(|_| self.threads.len() > 1 && !self.initialising && role != Role::Constant);
        let watched = self.setup.merging.map(|merging| merging.watched);
        if site.zip(watched.flatten()).is_some_and(|(site, watched)| !watched.contains(&site)) {
            self.note(deed);
        } else if let Some(site) = site {
            let (thread, event, clock) = (self.current, self.trace.len(), &self.threads[self.current].clock);
            let record = Record {
                start,
                end: start + sure,
                site,
                thread,
                time: clock.get(thread),
                writes,
                atomic,
                sure: true,
                event,
            };
            let mut looked = match atomic && watched == Some(None) {
                true => self.memory.objects[object].shadow.compare(&record, clock, &mut racing),
                false => self.memory.objects[object].shadow.add(record, clock, &mut racing),
            };
            let sure_ones = racing.len();
            if sure < size {
                looked += self.memory.objects[object].shadow.add(
                    Record { start: record.end, end: start + size, sure: false, ..record },
                    clock,
                    &mut racing,
                );
            }
            self.steps += 2 + looked as u64 / 8;
            self.note(deed);
            if !racing.is_empty() && (self.recycled.is_some() || self.is_put_off()) {
                racing.clear();
            }
            for (position, old) in racing.iter().enumerate() {
                let (first, last) = (old.start.max(start), old.end.min(start + size));
                let spot = self.memory.objects[object].spot(first, last - first);
                let fault = Fault::Race([old.site.min(site), old.site.max(site)], spot.field());
                self.findings.racy.extend([old.site, site]);
                let subject = (Pointer { object, offset: first }, last - first);
                self.report(fault, &[old.event, event], Some(subject), old.sure && position < sure_ones);
            }
        }
        if owner == Owner::Heap && role != Role::Data { Err(Stop::Stuck) } else { Ok(!racing.is_empty()) }
    }

    /// Says whether a fault counts only if some promises are kept, and notes it for then.
    pub(super) fn is_put_off(&mut self) -> bool {
        let has_promises = self.stores.has_promises();
        self.stores.has_fault |= has_promises;
        has_promises
    }

    /// Reports a fault that the current thread commits here.
    pub(super) fn fail(&mut self, fault: Fault, subject: Option<(Pointer, u64)>) {
        self.note(Deed::Fails);
        // What a library asserts of its callers is their duty, which made-up ones don't know.
        let is_real = !self.intruded && (self.setup.callers.is_empty() || matches!(fault, Fault::Misuse(..)));
        self.report(fault, &[self.trace.len() - 1], subject, is_real);
    }

    /// `last` are the positions in the trace of the steps at fault.
    pub(super) fn report(&mut self, fault: Fault, last: &[usize], subject: Option<(Pointer, u64)>, is_real: bool) {
        self.steps += 4;
        if self.is_put_off() {
            return;
        }
        let follows_race = last.iter().any(|at| self.threads[self.trace[*at].thread].follows_race);
        let (known, length, attempts) = self.findings.faults.entry(fault.clone()).or_default();
        let is_better = known.as_ref().is_none_or(|known| {
            (known.follows_race && !follows_race)
                || self.reorderings < known.reorderings
                || (self.trace.len() < *length
                    && *attempts < MAX_ATTEMPTS
                    && known.steps.len() > 4
                    && known.follows_race == follows_race)
        });
        if !is_real || self.doubts > 0 || self.setup.is_weak() || !is_better {
            return;
        }
        (*length, *attempts) = (self.trace.len(), attempts.saturating_add(1));
        self.steps += self.trace.len() as u64 / 2;
        let new = Witness { follows_race, ..self.witness(last, subject) };
        let rank =
            |witness: &Witness| (witness.follows_race, witness.reorderings, witness.steps.len() + witness.omitted);
        let known = &mut self.findings.faults.entry(fault).or_default().0;
        if known.as_ref().is_none_or(|known| rank(&new) < rank(known)) {
            *known = Some(new);
        }
    }

    fn witness(&self, last: &[usize], subject: Option<(Pointer, u64)>) -> Witness {
        let (kept, omitted) = trace::slice(&self.trace, last);
        self.witness_of(kept, omitted, subject)
    }

    /// `kept` are positions in the trace.
    pub(super) fn witness_of(&self, kept: Vec<usize>, omitted: usize, subject: Option<(Pointer, u64)>) -> Witness {
        let mut threads: Vec<usize> = kept.iter().map(|at| self.trace[*at].thread).collect();
        threads.extend(kept.iter().filter_map(|at| self.trace[*at].deed.other_thread()));
        threads.sort_unstable();
        threads.dedup();
        let renumbered = |thread: usize| threads.partition_point(|other| *other < thread);
        let spot = |(at, size): (Pointer, u64)| self.memory.objects[at.object].spot(at.offset, size);
        let step = |at: usize| {
            let Step { thread, site, deed } = self.trace[at];
            let deed = match deed {
                Deed::Assumes(what, index) if let Term::Input(input) = &self.terms[index as usize] => {
                    Deed::Assumes(what, input.example())
                }
                deed => deed.map(spot, renumbered),
            };
            Step { thread: renumbered(thread), site, deed }
        };
        let steps = Vec::from_iter(kept.into_iter().map(step));
        let threads = Vec::from_iter(threads.iter().map(|thread| self.threads[*thread].function));
        Witness {
            swap: trace::swap(&steps, &threads),
            reorderings: self.reorderings,
            threads,
            steps,
            omitted,
            subject: subject.map(spot),
            harnessed: !self.setup.callers.is_empty(),
            follows_race: false,
        }
    }
}
