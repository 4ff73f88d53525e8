//! The locks that can be followed, and which are held after each node.

use std::collections::BTreeMap;

use racelens_ir::models::ATOMIC_SECTION;
use racelens_ir::{Linkage, Symbol};

use crate::IndexSet;
use crate::unfolding::graph::{Graph, Locking, Term};

/// Sets of locks are bits.
pub(super) const MAX_LOCKS: usize = 24;

/// What a node does to a lock that is followed.
pub(super) struct LockStep {
    pub kind: Locking,
    /// The lock, as a bit.
    pub lock: u64,
}

/// The locks that are followed, and where they are taken, released and held.
pub(super) struct Locks {
    /// What each node takes or releases.
    pub steps: BTreeMap<usize, LockStep>,
    pub held: Vec<u64>,
    /// The lock that stands for an atomic section.
    pub section: u64,
}

impl Locks {
    /// A lock is followed if it is one object, is taken only where it is surely not held, and is released only where it surely is.
    pub fn new(graph: &Graph) -> Self {
        let place = |address| if let Term::Address(object, offset) = address { Some((object, offset)) } else { None };
        // An unlock through a pointer that is not known may release any lock.
        let is_blind = graph.lockings.values().any(|step| step.kind == Locking::Release && place(step.lock).is_none());
        let is_one = |&(object, _): &(usize, i64)| graph.objects[object].loop_id == 0 && !is_blind;
        let all = graph.lockings.values().filter_map(|step| place(step.lock)).filter(is_one);
        let all = IndexSet::from_iter(IndexSet::from_iter(all).into_iter().take(MAX_LOCKS));
        let bit =
            |lock: Option<(usize, i64)>| lock.and_then(|lock| all.get_index_of(&lock)).map_or(0, |index| 1u64 << index);
        let mut held = vec![0; graph.nodes.len()];
        let mut spoilt = 0;
        for (index, node) in graph.nodes.iter().enumerate() {
            let mut ways = node
                .before
                .iter()
                .filter(|before| graph.nodes[**before].thread == node.thread)
                .map(|before| held[*before]);
            let before = ways.next().unwrap_or(0);
            spoilt |= ways.fold(0, |differences, other| differences | (before ^ other));
            held[index] = match graph.lockings.get(&index).map(|step| (step.kind, bit(place(step.lock)))) {
                None => before,
                Some((step, lock)) => {
                    spoilt |= lock
                        & match step {
                            Locking::Take => before,
                            Locking::Release => !before,
                            Locking::Other => lock,
                        };
                    before ^ lock
                }
            };
        }
        for repeated in &graph.loops {
            spoilt |= repeated.latch.map_or(0, |latch| held[latch] ^ held[repeated.nodes.start]);
        }
        for held in &mut held {
            *held &= !spoilt;
        }
        let steps = graph
            .lockings
            .iter()
            .map(|(node, step)| (*node, LockStep { kind: step.kind, lock: bit(place(step.lock)) & !spoilt }));
        let is_section =
            |symbol: Symbol| symbol.name() == ATOMIC_SECTION && matches!(symbol.linkage(), Linkage::Library { .. });
        let section =
            graph.variables.iter().find(|variable| is_section(variable.symbol)).map(|variable| (variable.object, 0));
        Self { steps: steps.filter(|(_, step)| step.lock != 0).collect(), held, section: bit(section) }
    }
}
