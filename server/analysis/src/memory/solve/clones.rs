//! What the clones of starters and stubs call, and with what.
//!
//! A function's facts hold for all its instances, so by them a stub calls every function that any thread runs. A calling
//! context that knows its clone has fewer callees and targets. One that has no clone stands for all instances.

use racelens_ir::Symbol;
use rustc_hash::{FxHashMap, FxHashSet};

use super::calls::Calls;
use super::cloning::{InstanceKind, given_nodes};
use super::constraints::{How, Node};
use crate::IndexSet;
use crate::memory::{Point, PointsToSet};

/// One instance of a starter or a stub.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CloneId(usize);

/// A call or a start that a clone makes, or that enters one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct ClonedCall {
    /// Only those that have bodies.
    callees: IndexSet<(Symbol, Option<CloneId>)>,
    /// They are kept for a clone's starts and calls through pointers.
    arguments: Vec<Option<PointsToSet>>,
}

/// The calls into and out of clones, each by its caller's clone and its point.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Clones {
    calls: FxHashMap<(Option<CloneId>, Point), ClonedCall>,
    tasks: FxHashMap<CloneId, Symbol>,
}

impl Clones {
    /// The instances of a function that a call may enter. There are none if it can't call that function.
    pub fn entered(&self, caller: Option<CloneId>, point: Point, callee: Symbol) -> Vec<Option<CloneId>> {
        let Some(call) = self.calls.get(&(caller, point)) else { return vec![None] };
        call.callees.iter().filter(|(function, _)| *function == callee).map(|(_, clone)| *clone).collect()
    }

    /// What an argument may point to, if more is known of that than in other instances.
    pub fn argument(&self, caller: Option<CloneId>, point: Point, position: usize) -> Option<&PointsToSet> {
        self.calls.get(&(caller, point))?.arguments.get(position)?.as_ref()
    }

    /// The one function that a stub runs in this clone, if it runs others elsewhere.
    pub fn task(&self, stub: CloneId) -> Option<Symbol> {
        self.tasks.get(&stub).copied()
    }
}

impl Calls<'_> {
    pub(super) fn clones(&self, mut targets: impl FnMut(Node) -> PointsToSet) -> Clones {
        let is_clone =
            |index: &usize| matches!(self.instances[*index].kind, InstanceKind::Starter | InstanceKind::Stub { .. });
        let cloned = IndexSet::from_iter((0..self.instances.len()).filter(is_clone));
        let id = |instance: usize| cloned.get_index_of(&instance).map(CloneId);
        let mut clones = Clones::default();
        for &index in &cloned {
            let instance = &self.instances[index];
            for call in instance.constraints.calls() {
                let Some(point) = call.point else { continue };
                let arguments = call.arguments.iter().filter(|_| call.how != How::Directly);
                let arguments =
                    arguments.map(|(node, _)| node.map(|node| targets(instance.first_node + node))).collect();
                clones.calls.insert((id(index), point), ClonedCall { callees: IndexSet::default(), arguments });
            }
        }
        for edge in self.edges.iter().filter(|edge| id(edge.to).is_some()) {
            clones.calls.extend(edge.point.map(|point| ((None, point), ClonedCall::default())));
        }
        for edge in &self.edges {
            let Some(point) = edge.point else { continue };
            for caller in [None, id(edge.from)] {
                if let Some(call) = clones.calls.get_mut(&(caller, point)) {
                    call.callees.insert((edge.callee, id(edge.to)));
                }
            }
        }
        let stubs = cloned.iter().filter(|index| self.instances[**index].kind == InstanceKind::Stub { depth: 1 });
        let mut tasks: FxHashMap<Symbol, Vec<(CloneId, Symbol)>> = FxHashMap::default();
        for &stub in stubs {
            tasks.entry(self.instances[stub].function).or_default().extend(id(stub).zip(self.task(stub)));
        }
        let differ = |tasks: &Vec<(CloneId, Symbol)>| tasks.iter().any(|(_, task)| *task != tasks[0].1);
        clones.tasks = tasks.into_values().filter(differ).flatten().collect();
        clones
    }

    /// The one function that a stub finds through its argument and calls, itself or by way of further stubs.
    fn task(&self, stub: usize) -> Option<Symbol> {
        let constraints = self.instances[stub].constraints;
        let given = given_nodes(constraints);
        let calls = constraints.calls().filter(|call| call.callee.is_some_and(|callee| given.contains(&callee)));
        let points = FxHashSet::from_iter(calls.map(|call| call.point));
        let mut tasks = FxHashSet::default();
        for edge in self.edges.iter().filter(|edge| edge.from == stub && !edge.starts_thread) {
            let inner = match self.instances[edge.to].kind {
                InstanceKind::Stub { .. } => self.task(edge.to),
                _ => None,
            };
            tasks.extend(inner.or(points.contains(&edge.point).then_some(edge.callee)));
        }
        tasks.iter().next().copied().filter(|_| tasks.len() == 1)
    }
}
