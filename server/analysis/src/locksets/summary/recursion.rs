//! The summaries of functions that call one another.
//!
//! Each is redone until the effects that it has assumed of the others cover their own. That is sound from any start.

use std::collections::BTreeSet;
use std::sync::Arc;

use petgraph::graphmap::DiGraphMap;
use petgraph::visit::DfsPostOrder;
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use super::locks::doubts;
use super::value::Atom;
use super::{Effect, Summary, machine};
use crate::memory;

/// A recursion of more functions than this gets coarser effects, since each change goes round all of them.
pub(crate) const MANY_MEMBERS: usize = 48;
/// In one of more than this they all end up as coarse as can be, so they start that way.
const HOST_OF_MEMBERS: usize = 400;
/// A function with more blocks waits until the others have settled.
const MANY_BLOCKS: usize = 40;

impl Effect {
    /// Drops what would keep a recursion from settling. A `large` one keeps only what it does to locks and threads.
    fn blunt(&mut self, large: bool) {
        for mut exit in std::mem::take(&mut self.exits).states {
            // Each round would give its threads new names.
            if exit.sync.spawns.running.len() > if large { 0 } else { 2 } {
                exit.sync().spawns.lose_track();
            }
            if large {
                exit.keep(&[], |atom| matches!(atom, Atom::Var(_)));
                (exit.ranges, exit.private) = (Vec::new(), Vec::new());
                if exit.sync.locks.released.iter().any(|released| released.weak) {
                    exit.sync().locks.released = doubts(&exit.sync.locks.released);
                }
            }
            self.exits.add(exit, false);
        }
        for mut unwind in std::mem::take(&mut self.unwinds).states {
            if !unwind.sync.spawns.running.is_empty() {
                unwind.sync().spawns.lose_track();
            }
            self.unwinds.add(unwind, false);
        }
        if large {
            (self.eventful, self.footprint) = (true, u64::MAX);
        }
    }

    fn absorb(&mut self, other: &Self, widen: bool) {
        for exit in other.exits.states.iter() {
            self.exits.add(exit.clone(), widen);
        }
        self.absorb_flags(other);
    }

    /// What one member may do to threads and memory, so may each that calls it. Says whether that is news.
    fn share(&mut self, member: &Self) -> bool {
        let before = self.clone();
        self.absorb_flags(&Self {
            links: Default::default(),
            transfers: Default::default(),
            varargs: None,
            ..member.clone()
        });
        self.give_up(member.released());
        *self != before
    }
}

#[salsa::tracked]
pub(super) fn summaries<'db>(db: &'db dyn Db, program: Program<'db>, first: Symbol) -> FxHashMap<Symbol, Arc<Summary>> {
    let members = callees_first(db, program, memory::component(db, program, first).as_deref().unwrap_or_default());
    let is_large = members.len() > MANY_MEMBERS;
    let mut effects: FxHashMap<Symbol, Effect> = members.iter().map(|member| (*member, Effect::default())).collect();
    let mut common = (members.len() > HOST_OF_MEMBERS).then(Effect::default);
    let mut callers: FxHashMap<Symbol, BTreeSet<usize>> = FxHashMap::default();
    let mut summaries = FxHashMap::default();
    let mut rounds = vec![0; members.len()];
    let mut changes = vec![0; members.len()];
    let mut pending = BTreeSet::from_iter(0..members.len());
    let mut next = 0;
    let is_long = |member| racelens_ir::body(db, program, member).is_some_and(|body| body.blocks.len() > MANY_BLOCKS);
    let long = Vec::from_iter(members.iter().map(|member| is_large && is_long(*member)));
    loop {
        let mut waiting = pending.range(next..).chain(pending.range(..next));
        let Some(&index) = waiting.clone().find(|index| !long[**index] || rounds[**index] == 0).or(waiting.next())
        else {
            break;
        };
        let member = members[index];
        pending.remove(&index);
        (next, rounds[index]) = (index + 1, rounds[index] + 1);
        let Some((mut summary, callees)) = machine::summarise(db, program, member, &effects) else { continue };
        for callee in callees {
            callers.entry(callee).or_default().insert(index);
        }
        summary.effect.blunt(is_large);
        if let Some(common) = &mut common
            && common.share(&summary.effect)
        {
            for effect in effects.values_mut() {
                effect.share(common);
            }
            pending.extend(0..members.len());
        }
        let effect = effects.entry(member).or_default();
        let before = effect.clone();
        effect.absorb(&summary.effect, rounds[index] > 2);
        changes[index] += u32::from(effect.exits != before.exits || effect.unwinds != before.unwinds);
        if common.is_some() || changes[index] > if is_large { 2 } else { 12 } {
            effect.give_up([]);
        }
        if *effect != before {
            pending.extend(callers.get(&member).into_iter().flatten());
        }
        summaries.insert(member, Arc::new(Summary { effect: effect.clone(), ..summary }));
    }
    summaries
}

/// The members of a recursion, each after those that it calls by name, as far as their cycles allow.
fn callees_first(db: &dyn Db, program: Program<'_>, members: &[Symbol]) -> Vec<Symbol> {
    let mut graph = DiGraphMap::<Symbol, ()>::new();
    for &member in members {
        graph.add_node(member);
        for instr in racelens_ir::body(db, program, member).into_iter().flat_map(|body| body.instrs()) {
            if let Some(callee) = instr.op.direct_callee()
                && members.binary_search(&callee).is_ok()
            {
                graph.add_edge(member, callee, ());
            }
        }
    }
    let mut search = DfsPostOrder::empty(&graph);
    let mut order = Vec::new();
    for &member in members {
        search.move_to(member);
        order.extend(std::iter::from_fn(|| search.next(&graph)));
    }
    order
}
