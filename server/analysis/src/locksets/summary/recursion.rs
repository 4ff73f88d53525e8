//! The summaries of functions that call one another.
//!
//! Each is redone until the effects that it has assumed of the others cover their own. That is sound from any start.
//!
//! Each try is a query of its own, by the function and what it assumes. So after an edit the search for the effects runs again, but
//! only the tries that differ cost anything. A try keeps only its effect, and the summary is made from the last one's assumptions.

use std::collections::BTreeSet;

use petgraph::graphmap::DiGraphMap;
use petgraph::visit::DfsPostOrder;
use racelens_ir::{Callee, Op, Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use super::assumptions::{Assumed, Assumptions, Effects};
use super::locks::doubts;
use super::value::Atom;
use super::{Effect, Summary, machine};
use crate::{IndexSet, Shared, memory};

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

/// What the search needs to know of a member's body.
#[derive(Debug, Default, PartialEq, Eq)]
struct Member {
    is_long: bool,
    /// The members that it calls by name.
    named: Vec<Symbol>,
    /// All that it seems to call.
    callees: BTreeSet<Symbol>,
}

fn members_with<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> &'db [Symbol] {
    memory::component(db, program, function).as_deref().unwrap_or_default()
}

#[salsa::tracked]
fn member<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Member {
    let Some(body) = racelens_ir::body(db, program, function) else { return Member::default() };
    let (members, facts) = (members_with(db, program, function), memory::facts(db, program, function));
    let is_member = |callee: &Symbol| members.binary_search(callee).is_ok();
    let named = IndexSet::from_iter(body.instrs().filter_map(|instr| instr.op.direct_callee()).filter(is_member));
    let callees = body.instrs().flat_map(|instr| match instr.op {
        Op::Call { callee: Callee::Value(callee), .. } => facts.callees(callee).functions,
        _ => Vec::new(),
    });
    Member {
        is_long: body.blocks.len() > MANY_BLOCKS,
        named: Vec::from_iter(named),
        callees: callees.filter(is_member).collect(),
    }
}

/// The effect that a member has under some assumptions, and the members whose effects it has used.
#[salsa::tracked(returns(as_ref))]
fn attempt<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    function: Symbol,
    effects: Effects,
) -> Option<(Effect, IndexSet<Symbol>)> {
    let members = members_with(db, program, function);
    let (mut summary, used) = machine::summarise(db, program, function, Assumptions { members, effects: &effects })?;
    summary.effect.blunt(members.len() > MANY_MEMBERS);
    Some((summary.effect, used))
}

/// A member's effect, and what it has assumed in its last try.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Settled {
    effect: Shared<Assumed>,
    assumed: Effects,
}

#[salsa::tracked]
fn settled<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<Settled> {
    settle(db, program, *members_with(db, program, function).first()?).get(&function).cloned()
}

/// The summary of one of some members.
pub(super) fn summarise(db: &dyn Db, program: Program<'_>, function: Symbol, members: &[Symbol]) -> Option<Summary> {
    let Settled { effect, assumed } = settled(db, program, function).as_ref()?;
    let (summary, _) = machine::summarise(db, program, function, Assumptions { members, effects: assumed })?;
    Some(Summary { effect: effect.0.clone(), ..summary })
}

/// Finds the effects of a recursion, which goes by its first member.
#[salsa::tracked(no_eq)]
fn settle<'db>(db: &'db dyn Db, program: Program<'db>, first: Symbol) -> FxHashMap<Symbol, Settled> {
    let members = callees_first(db, program, members_with(db, program, first));
    let is_large = members.len() > MANY_MEMBERS;
    let mut all = FxHashMap::from_iter(members.iter().map(|own| (*own, Settled::default())));
    let mut common = (members.len() > HOST_OF_MEMBERS).then(Effect::default);
    let mut callees = Vec::from_iter(members.iter().map(|own| member(db, program, *own).callees.clone()));
    let mut callers: FxHashMap<Symbol, BTreeSet<usize>> = FxHashMap::default();
    let mut rounds = vec![0; members.len()];
    let mut changes = vec![0; members.len()];
    let mut pending = BTreeSet::from_iter(0..members.len());
    let mut next = 0;
    let long = Vec::from_iter(members.iter().map(|own| is_large && member(db, program, *own).is_long));
    loop {
        let mut waiting = pending.range(next..).chain(pending.range(..next));
        let Some(&index) = waiting.clone().find(|index| !long[**index] || rounds[**index] == 0).or(waiting.next())
        else {
            return all;
        };
        let function = members[index];
        pending.remove(&index);
        (next, rounds[index]) = (index + 1, rounds[index] + 1);
        let assumed = Effects::from_iter(callees[index].iter().map(|callee| (*callee, all[callee].effect.clone())));
        let Some((found, used)) = attempt(db, program, function, assumed.clone()) else { continue };
        for &callee in used {
            callers.entry(callee).or_default().insert(index);
            // The try has taken it to have no effect.
            if callees[index].insert(callee) {
                pending.insert(index);
            }
        }
        if let Some(common) = &mut common
            && common.share(found)
        {
            for Settled { effect, .. } in all.values_mut() {
                change(effect, |effect| _ = effect.share(common));
            }
            pending.extend(0..members.len());
        }
        let own = all.entry(function).or_default();
        own.assumed = assumed;
        let before = own.effect.clone();
        let has_changed = change(&mut own.effect, |effect| {
            effect.absorb(found, rounds[index] > 2);
            changes[index] += u32::from(effect.exits != before.0.exits || effect.unwinds != before.0.unwinds);
            if common.is_some() || changes[index] > if is_large { 2 } else { 12 } {
                effect.give_up([]);
            }
        });
        if has_changed {
            pending.extend(callers.get(&function).into_iter().flatten());
        }
    }
}

/// Says whether that has made a difference.
fn change(shared: &mut Shared<Assumed>, edit: impl FnOnce(&mut Effect)) -> bool {
    let mut effect = shared.0.clone();
    edit(&mut effect);
    let has_changed = effect != shared.0;
    if has_changed {
        *shared = Shared::new(Assumed(effect));
    }
    has_changed
}

/// The members of a recursion, each after those that it calls by name, as far as their cycles allow.
fn callees_first(db: &dyn Db, program: Program<'_>, members: &[Symbol]) -> Vec<Symbol> {
    let mut graph = DiGraphMap::<Symbol, ()>::new();
    for &function in members {
        graph.add_node(function);
        graph.extend(member(db, program, function).named.iter().map(|callee| (function, *callee)));
    }
    let mut search = DfsPostOrder::empty(&graph);
    let mut order = Vec::new();
    for &function in members {
        search.move_to(function);
        order.extend(std::iter::from_fn(|| search.next(&graph)));
    }
    order
}
