//! The past accesses to an object, against which a new one is checked for happens-before.

use std::collections::BTreeMap;

use racelens_analysis::Site;
use smallvec::SmallVec;

use crate::clock::Clock;

const GRANULE: u64 = 8;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Record {
    pub start: u64,
    pub end: u64,
    pub site: Site,
    pub thread: usize,
    pub time: u32,
    pub writes: bool,
    pub atomic: bool,
    /// The bytes are surely touched. Library code may stop short of them.
    pub sure: bool,
    /// Its position in the trace.
    pub event: usize,
}

/// Each thread's latest access from each site: an earlier one races only if that one does.
#[derive(Clone, Default)]
pub(crate) struct Shadow {
    /// Those that lie within one granule.
    narrow: BTreeMap<u64, SmallVec<[Record; 1]>>,
    wide: SmallVec<[Record; 0]>,
}

impl Shadow {
    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.narrow.values().flatten().chain(&self.wide)
    }

    /// Collects the accesses that a new one races with, and gives the number that it had to look at.
    pub fn compare(&self, new: &Record, clock: &Clock, racing: &mut Vec<Record>) -> usize {
        let (granules, mut looked) = (new.start / GRANULE..=(new.end - 1) / GRANULE, 0);
        for old in self.narrow.range(granules).flat_map(|(_, records)| records).chain(&self.wide) {
            looked += 1;
            let conflicts = (old.writes || new.writes) && !(old.atomic && new.atomic);
            if conflicts && old.time > clock.get(old.thread) && old.start < new.end && new.start < old.end {
                racing.push(*old);
            }
        }
        looked
    }

    /// Compares an access, and then keeps it.
    pub fn add(&mut self, new: Record, clock: &Clock, racing: &mut Vec<Record>) -> usize {
        let (first, last, looked) = (new.start / GRANULE, (new.end - 1) / GRANULE, self.compare(&new, clock, racing));
        let key = |record: &Record| (record.thread, record.start, record.end, record.writes, record.sure, record.site);
        let same = |old: &&mut Record| key(old) == key(&new) && old.atomic == new.atomic;
        if first == last {
            let records = self.narrow.entry(first).or_default();
            records.iter_mut().find(same).map(|old| *old = new).unwrap_or_else(|| records.push(new));
        } else {
            self.wide.iter_mut().find(same).map(|old| *old = new).unwrap_or_else(|| self.wide.push(new));
        }
        looked
    }
}
