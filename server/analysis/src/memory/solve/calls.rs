//! The call graph, and the instances of each function's constraints.

use racelens_ir::program::{self, thread_entry};
use racelens_ir::{Symbol, Type};
use rustc_hash::{FxHashMap, FxHashSet};

use super::cells::{Content, Sort};
use super::cloning::InstanceKind;
use super::collect::constraints;
use super::constraints::{CallConstraint, Carrier, Constraints, How, Node, Through};
use super::objects::{ObjectId, PointerId};
use super::outside::party_of_models;
use super::solver::{HANDED_OVER, Solver, THREAD_RESULTS, Use};
use super::transfers::Operation;
use crate::IndexSet;
use crate::memory::calls::accepts;
use crate::memory::{ObjectData, Origin, Party, Point};

/// One copy of a function's constraints.
pub(super) struct Instance<'db> {
    pub function: Symbol,
    pub constraints: &'db Constraints,
    pub first_node: Node,
    pub kind: InstanceKind,
    /// It is a stub's, or a clone below one.
    pub is_in_stub: bool,
    /// For a wrapper or a starter, the calls that lead to it, innermost first.
    pub calls: Vec<&'db CallConstraint>,
    pub outermost_call: Option<CallId>,
}

/// A call in one instance.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct CallId {
    pub instance: usize,
    pub point: Option<Point>,
}

/// An edge of the call graph.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Edge {
    pub caller: Symbol,
    pub point: Option<Point>,
    pub callee: Symbol,
    /// The caller's instance and the callee's.
    pub from: usize,
    pub to: usize,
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

    /// The calls through pointers and the starts that have been followed, each by its instance.
    resolved: FxHashSet<(usize, Option<Point>, Symbol)>,
    pub edges: IndexSet<Edge>,
}

impl<'db> Calls<'db> {
    fn add(&mut self, instance: Instance<'db>) -> usize {
        let index = self.instances.len();
        self.instances.push(instance);
        self.unapplied.push(index);
        index
    }

    /// The functions that are entered from one place, which is in no loop and itself runs once. `repeated` have other callers too.
    pub fn runs_once(&self, repeated: impl Iterator<Item = Symbol>) -> FxHashSet<Symbol> {
        let mut entries = vec![0; self.instances.len()];
        let mut callees = vec![Vec::new(); self.instances.len()];
        for edge in &self.edges {
            entries[edge.to] += 1 + usize::from(edge.repeats);
            callees[edge.from].push(edge.to);
        }
        let shared = |function| self.shared_instances.get(&function).copied().flatten();
        for instance in repeated.filter_map(shared) {
            entries[instance] += 2;
        }
        let mut instances: FxHashMap<Symbol, usize> = FxHashMap::default();
        for instance in &self.instances {
            *instances.entry(instance.function).or_default() += 1;
        }
        let mut once = FxHashSet::from_iter([Symbol::start()]);
        let mut pending = Vec::from_iter(shared(Symbol::start()));
        while let Some(instance) = pending.pop() {
            let function = self.instances[instance].function;
            if instances[&function] == 1 {
                once.insert(function);
            }
            pending.extend(callees[instance].iter().filter(|callee| entries[**callee] == 1));
        }
        once
    }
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
        if call.how == How::ThroughPointer && !accepts(db, program, callee, call.arguments.len()) {
            return;
        }
        if matches!(call.how, How::ThroughPointer | How::Thread)
            && !self.calls.resolved.insert((caller, call.point, callee))
        {
            return;
        }
        let callee = if call.how == How::Thread { thread_entry(db, program, callee) } else { callee };
        let Some(constraints) = constraints(db, program, callee) else {
            let party = if program::is_from_system(db, program, callee) { Party::Library } else { Party::Unknown };
            self.outside.calls_unseen_code |= party == Party::Unknown;
            self.call_outside(caller, call, party);
            return;
        };
        let Instance { function, first_node: from, .. } = self.calls.instances[caller];
        let Some(instance) = self.instance_for(caller, call, callee, constraints) else { return };
        let starts_thread = matches!(call.how, How::Thread | How::Registered);
        let repeats = call.repeats || call.how == How::Registered;
        self.calls.edges.insert(Edge {
            caller: function,
            point: call.point,
            callee,
            from: caller,
            to: instance,
            starts_thread,
            repeats,
        });
        let to = self.calls.instances[instance].first_node;
        for (position, &(argument, pointee)) in call.arguments.iter().enumerate() {
            let Some(argument) = argument.map(|argument| from + argument) else { continue };
            match (constraints.parameters.get(position), constraints.varargs) {
                (Some(&Some(parameter)), _) => self.link(argument, to + parameter),
                // A further argument may be read as any pointer to data if it is one, or as a number.
                (None, Some(area)) => {
                    let is_function = pointee.is_some_and(Type::is_function);
                    let as_pointer =
                        pointee.map(|_| if is_function { Sort::FunctionPointer } else { Sort::VoidPointer });
                    for sort in as_pointer.into_iter().chain([Sort::Number]) {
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

    /// The instance that a call enters.
    fn instance_for(
        &mut self,
        caller: usize,
        call: &'db CallConstraint,
        function: Symbol,
        constraints: &'db Constraints,
    ) -> Option<usize> {
        let kind = self.kind_of_callee(caller, call, function);
        let id = CallId { instance: caller, point: call.point };
        let caller = &self.calls.instances[caller];
        let (calls, outermost_call, is_in_stub) = match kind {
            InstanceKind::Shared => return self.shared_instance(function),
            InstanceKind::Stub { .. } => (Vec::new(), None, true),
            InstanceKind::Wrapper | InstanceKind::Starter => {
                ([&[call], &caller.calls[..]].concat(), caller.outermost_call.or(Some(id)), caller.is_in_stub)
            }
        };
        let first_node = self.graph.add_nodes(constraints.node_count);
        Some(self.calls.add(Instance { function, constraints, first_node, kind, is_in_stub, calls, outermost_call }))
    }

    pub(super) fn shared_instance(&mut self, function: Symbol) -> Option<usize> {
        if let Some(&known) = self.calls.shared_instances.get(&function) {
            return known;
        }
        let instance = constraints(self.db, self.program, function).map(|constraints| {
            self.calls.add(Instance {
                function,
                constraints,
                first_node: self.graph.add_nodes(constraints.node_count),
                kind: InstanceKind::Shared,
                is_in_stub: false,
                calls: Vec::new(),
                outermost_call: None,
            })
        });
        self.calls.shared_instances.insert(function, instance);
        instance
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
        let Instance { ref calls, outermost_call, .. } = self.calls.instances[instance];
        let outermost = self.calls.instances[outermost_call.map_or(instance, |call| call.instance)].function;
        let origin = Origin::Heap([point].into_iter().chain(calls.iter().filter_map(|call| call.point)).collect());
        let hints = || [hint].into_iter().chain(calls.iter().map(|call| call.hint)).flatten();
        let ty = hints().find(|ty| ty.is_aggregate()).or_else(|| hints().last()).unwrap_or_else(Type::void);
        let is_once = !repeats && !calls.iter().any(|call| call.repeats);
        self.objects.add(ObjectData { size, ..ObjectData::new(origin, ty.unqualified()) }, is_once.then_some(outermost))
    }
}
