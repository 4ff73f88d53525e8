//! The call graph, and the copies of each function's constraints.
//!
//! A function has one copy, which all its callers share. A small one that returns what it allocates has another for each
//! call, so that each caller gets an object of its own, with the type that it uses it as.

use racelens_ir::program::{self, thread_entry};
use racelens_ir::{Symbol, Type};
use rustc_hash::{FxHashMap, FxHashSet};

use super::cells::{Content, Sort};
use super::collect::constraints;
use super::constraints::{CallConstraint, Carrier, Constraint, Constraints, How, Node, Through};
use super::objects::{ObjectId, PointerId};
use super::outside::party_of_models;
use super::solver::{HANDED_OVER, Solver, THREAD_RESULTS, Use};
use super::transfers::Operation;
use crate::IndexSet;
use crate::memory::calls::accepts;
use crate::memory::{ObjectData, Origin, Party, Point};

/// So many wrappers around an allocation are copied for each call.
const MAX_WRAPPERS: usize = 3;
/// More of them are while what they return is a `void *`, since that has no type until a caller gives it one.
const MAX_UNTYPED_WRAPPERS: usize = 8;
/// In constraints.
const MAX_WRAPPER_SIZE: usize = 96;

/// One copy of a function's constraints.
pub(super) struct Instance<'db> {
    pub function: Symbol,
    pub constraints: &'db Constraints,
    pub first_node: Node,
    /// For a copy of a wrapper, the calls that lead to it, innermost first.
    calls: Vec<&'db CallConstraint>,
    /// The function that makes the outermost of those calls.
    outermost: Symbol,
}

/// An edge of the call graph.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Edge {
    pub caller: Symbol,
    pub point: Option<Point>,
    pub callee: Symbol,
    pub starts_thread: bool,
    pub repeats: bool,
}

/// The functions that have been reached so far.
#[derive(Default)]
pub(super) struct Calls<'db> {
    pub instances: Vec<Instance<'db>>,
    /// The instances whose constraints have not been added yet.
    pub unapplied: Vec<usize>,
    shared_instances: FxHashMap<Symbol, Option<usize>>,
    wrappers: FxHashMap<Symbol, bool>,
    /// The calls through pointers that have been followed, each by its instance.
    resolved: FxHashSet<(usize, Option<Point>, Symbol)>,
    pub edges: IndexSet<Edge>,
}

impl<'db> Solver<'db> {
    pub(super) fn apply_call(&mut self, instance: usize, call: &'db CallConstraint) {
        match (call.point.and_then(|point| point.callee), call.callee) {
            (Some(callee), _) => self.call(instance, call, callee),
            (None, Some(callee)) => {
                self.add_use(self.calls.instances[instance].first_node + callee, Use::Call(instance, call))
            }
            (None, None) => self.call_outside(instance, call, party_of_models(self.db, self.program)),
        }
    }

    pub(super) fn call_pointer(&mut self, instance: usize, call: &'db CallConstraint, pointer: PointerId) {
        match self.data_at(pointer).origin {
            Origin::Function(callee) => self.call(instance, call, callee),
            Origin::Outside(_, party) if call.how == How::ThroughPointer => self.outside.defer(instance, call, party),
            Origin::Outside(_, party) => self.call_outside(instance, call, party),
            _ => {}
        }
    }

    fn call(&mut self, caller: usize, call: &'db CallConstraint, callee: Symbol) {
        let (db, program) = (self.db, self.program);
        if call.how == How::ThroughPointer
            && !(accepts(db, program, callee, call.arguments.len())
                && self.calls.resolved.insert((caller, call.point, callee)))
        {
            return;
        }
        let callee = if call.how == How::Thread { thread_entry(db, program, callee) } else { callee };
        let Some(constraints) = constraints(db, program, callee) else {
            let party = if program::is_from_system(db, program, callee) { Party::Library } else { Party::Unknown };
            self.call_outside(caller, call, party);
            return;
        };
        let Instance { function, first_node: from, ref calls, outermost, .. } = self.calls.instances[caller];
        let calls = [&[call], &calls[..]].concat();
        let starts_thread = matches!(call.how, How::Thread | How::Registered);
        let repeats = call.repeats || call.how == How::Registered;
        self.calls.edges.insert(Edge { caller: function, point: call.point, callee, starts_thread, repeats });
        let most = if call.gives_memory { MAX_UNTYPED_WRAPPERS } else { MAX_WRAPPERS };
        let is_recursive = calls[1..].iter().any(|outer| outer.point == call.point);
        let instance = if !starts_thread && calls.len() <= most && !is_recursive && self.is_wrapper(callee, 0) {
            self.instantiate(callee, constraints, calls, outermost)
        } else {
            let Some(instance) = self.shared_instance(callee) else { return };
            instance
        };
        let to = self.calls.instances[instance].first_node;
        for (position, &(argument, pointee)) in call.arguments.iter().enumerate() {
            let Some(argument) = argument.map(|argument| from + argument) else { continue };
            match (constraints.parameters.get(position), constraints.varargs) {
                (Some(&Some(parameter)), _) => self.link(argument, to + parameter),
                // A further argument is read as its own sort, or as a number.
                (None, Some(area)) => {
                    for sort in [Sort::pointing_to(pointee), Sort::Number] {
                        let carrier = Carrier { content: Content::Value(sort), through: Through::Typed(pointee) };
                        self.add_transfer(to + area, &[], Operation::Store(None, carrier), argument);
                    }
                }
                _ => {}
            }
            if starts_thread {
                self.link(argument, HANDED_OVER);
            }
        }
        let result = to + constraints.result;
        match (call.how, call.result) {
            (How::Thread, _) => self.link(result, THREAD_RESULTS),
            (How::Registered, _) if function == Symbol::start() => self.give_result(callee, result, Party::Unknown),
            (How::Registered, _) => self.give_result(callee, result, party_of_models(db, program)),
            (How::Directly | How::ThroughPointer, Some(destination)) => self.link(result, from + destination),
            (How::Directly | How::ThroughPointer, None) => {}
        }
    }

    /// Whether a small function may return what it, a wrapper or a replaceable allocator has allocated.
    fn is_wrapper(&mut self, function: Symbol, depth: usize) -> bool {
        if let Some(&known) = self.calls.wrappers.get(&function) {
            return known;
        }
        let Some(constraints) = constraints(self.db, self.program, function) else { return false };
        if constraints.list.len() > MAX_WRAPPER_SIZE || depth > MAX_UNTYPED_WRAPPERS {
            return false;
        }
        self.calls.wrappers.insert(function, false);
        let mut returned = IndexSet::from_iter([constraints.result]);
        let mut next = 0;
        let mut wraps = false;
        while !wraps && let Some(&node) = returned.get_index(next) {
            next += 1;
            for constraint in &constraints.list {
                match *constraint {
                    Constraint::Copy { dst, src }
                    | Constraint::Derive { dst, src, .. }
                    | Constraint::View { dst, src, .. }
                        if dst == node =>
                    {
                        returned.insert(src);
                    }
                    Constraint::Allocate { dst, .. } => wraps |= dst == node,
                    Constraint::Call(ref call) if call.result == Some(node) => {
                        wraps |= match call.point.and_then(|point| point.callee) {
                            Some(callee) => self.is_wrapper(callee, depth + 1),
                            None => call.how == How::ThroughPointer && call.gives_memory,
                        };
                    }
                    _ => {}
                }
            }
        }
        self.calls.wrappers.insert(function, wraps);
        wraps
    }

    pub(super) fn shared_instance(&mut self, function: Symbol) -> Option<usize> {
        if let Some(&known) = self.calls.shared_instances.get(&function) {
            return known;
        }
        let constraints = constraints(self.db, self.program, function);
        let instance = constraints.map(|found| self.instantiate(function, found, Vec::new(), function));
        self.calls.shared_instances.insert(function, instance);
        instance
    }

    fn instantiate(
        &mut self,
        function: Symbol,
        constraints: &'db Constraints,
        calls: Vec<&'db CallConstraint>,
        outermost: Symbol,
    ) -> usize {
        let first_node = self.graph.add_nodes(constraints.node_count);
        self.calls.instances.push(Instance { function, constraints, first_node, calls, outermost });
        self.calls.unapplied.push(self.calls.instances.len() - 1);
        self.calls.instances.len() - 1
    }

    /// The object of an allocation in one instance. It has the first struct type that it is used as.
    pub(super) fn allocate(
        &mut self,
        instance: usize,
        point: Point,
        size: Option<u64>,
        hint: Option<Type>,
        repeats: bool,
    ) -> ObjectId {
        let Instance { ref calls, outermost, .. } = self.calls.instances[instance];
        let origin = Origin::Heap([point].into_iter().chain(calls.iter().filter_map(|call| call.point)).collect());
        let hints = || [hint].into_iter().chain(calls.iter().map(|call| call.hint)).flatten();
        let ty = hints().find(|ty| ty.is_aggregate()).or_else(|| hints().last()).unwrap_or_else(Type::void);
        let is_once = !repeats && !calls.iter().any(|call| call.repeats);
        self.objects.add(ObjectData { size, ..ObjectData::new(origin, ty.unqualified()) }, is_once.then_some(outermost))
    }
}
