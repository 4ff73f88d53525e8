//! Whether two accesses may happen in parallel.
//!
//! A library has hundreds of entries, and each function is reached by another set of them. But most of them run beside just the
//! same accesses, so one of them stands for all such. That leaves few timings, and so few classes of accesses.

use fixedbitset::FixedBitSet;
use rustc_hash::FxHashMap;

use crate::IndexSet;
use crate::locksets::contexts::Access;
use crate::locksets::threads::{ParallelThreads, ThreadGraph};

/// How surely two accesses may happen in parallel.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::detect) enum Overlap {
    Never,
    Possibly,
    /// Unless a join that could not be followed has ended one of the threads.
    UnlessJoined,
    /// If outside code does run a callback or an export at the same time.
    Supposedly,
    Likely,
}

/// Who may run during an access.
#[derive(PartialEq, Eq, Hash)]
struct Company {
    parallel: ParallelThreads,
    /// No other thread is in its process.
    is_alone: bool,
    /// Of the threads that likely run beside it, those that the program starts.
    likely_started: FixedBitSet,
    /// If only the first thread makes it, those that it may have left running without unknown code calling back.
    beside_main: Option<FixedBitSet>,
}

/// Who makes an access, and who may run meanwhile.
#[derive(PartialEq, Eq, Hash)]
struct Timing {
    /// Each stands for all the threads that no [`Company`] tells from it.
    threads: FixedBitSet,
    /// One of them handles signals or interrupts.
    has_handler: bool,
    company: usize,
}

/// The timings of some accesses.
pub(super) struct Timings<'w> {
    companies: IndexSet<Company>,
    all: IndexSet<Timing>,
    /// By an access's threads and their progress.
    indices: FxHashMap<(&'w FixedBitSet, u32), u32>,
    /// Those that have been asked for, by the greater index and then the lesser.
    overlaps: Vec<Vec<Option<Overlap>>>,
}

impl<'w> Timings<'w> {
    pub fn new(graph: &ThreadGraph, accesses: impl Iterator<Item = &'w (Access, FixedBitSet)>) -> Self {
        let keys = IndexSet::from_iter(accesses.map(|(access, threads)| (threads, access.progress)));
        let started =
            FixedBitSet::from_iter((1..graph.threads.len()).filter(|thread| graph.threads[*thread].start.is_own()));
        let mut companies = IndexSet::default();
        let mut company_of = Vec::new();
        for &(threads, progress) in &keys {
            let mut parallel = graph.parallel(threads, progress);
            if let Some(only) = threads.minimum().filter(|only| threads.count_ones(..) == 1 && graph.is_serial(*only)) {
                parallel.possible.remove(only);
                parallel.likely.remove(only);
            }
            let company = Company {
                likely_started: &parallel.likely & &started,
                beside_main: threads
                    .ones()
                    .eq([0])
                    .then(|| &(&parallel.likely | graph.unjoined(progress)) & &graph.without_callbacks),
                is_alone: graph.is_alone(progress),
                parallel,
            };
            company_of.push(companies.insert_full(company).0);
        }
        let representatives = representatives(graph.threads.len(), &companies);
        let mut all = IndexSet::default();
        let mut indices = FxHashMap::default();
        for ((threads, progress), company) in keys.into_iter().zip(company_of) {
            let mut standing = FixedBitSet::with_capacity(graph.threads.len());
            standing.extend(threads.ones().map(|thread| representatives[thread]));
            let has_handler = threads.ones().any(|thread| graph.interrupt(thread).is_some());
            indices.insert(
                (threads, progress),
                all.insert_full(Timing { threads: standing, has_handler, company }).0 as u32,
            );
        }
        Self { overlaps: vec![Vec::new(); all.len()], companies, all, indices }
    }

    /// The timing of one of the accesses.
    pub fn of(&self, access: &Access, threads: &'w FixedBitSet) -> u32 {
        self.indices[&(threads, access.progress)]
    }

    pub fn overlap(&mut self, a: u32, b: u32) -> Overlap {
        let (row, column) = (a.max(b) as usize, a.min(b) as usize);
        self.overlaps[row].resize(row + 1, None);
        *self.overlaps[row][column].get_or_insert_with(|| {
            let [a, b] = [a, b].map(|index| &self.all[index as usize]);
            let sides = [(&self.companies[a.company], b), (&self.companies[b.company], a)];
            if sides.iter().any(|(company, other)| company.is_alone && !other.has_handler) {
                return Overlap::Never;
            }
            let [first, second] = sides.map(|(company, other)| company.overlap(&other.threads));
            // Unknown code mostly calls back in the thread that calls it, as an event loop does, or once `main` has set up.
            let sets_up = sides.iter().any(|(company, other)| {
                company.beside_main.as_ref().is_some_and(|beside| beside.is_disjoint(&other.threads))
            });
            first.max(second).min(if sets_up { Overlap::Possibly } else { Overlap::Likely })
        })
    }
}

impl Company {
    fn overlap(&self, threads: &FixedBitSet) -> Overlap {
        // A thread that the program starts is evidence that the data is meant to be shared.
        if !self.likely_started.is_disjoint(threads) {
            Overlap::Likely
        } else if !self.parallel.likely.is_disjoint(threads) {
            Overlap::Supposedly
        } else if !self.parallel.possible.is_disjoint(threads) {
            Overlap::UnlessJoined
        } else {
            Overlap::Never
        }
    }

    fn sets(&self) -> impl Iterator<Item = &FixedBitSet> {
        [&self.parallel.possible, &self.parallel.likely, &self.likely_started].into_iter().chain(&self.beside_main)
    }
}

/// For each thread, the first that is in just the same sets of all companies.
fn representatives(threads: usize, companies: &IndexSet<Company>) -> Vec<usize> {
    let sets = IndexSet::from_iter(companies.iter().flat_map(Company::sets));
    let mut firsts = FxHashMap::default();
    let mut representative = |thread| {
        let memberships = FixedBitSet::from_iter((0..sets.len()).filter(|set| sets[*set].contains(thread)));
        *firsts.entry(memberships).or_insert(thread)
    };
    (0..threads).map(&mut representative).collect()
}
