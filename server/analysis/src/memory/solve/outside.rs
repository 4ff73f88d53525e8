//! What code outside the program does with the pointers that it is given.
//!
//! It may follow them, store pointers of its own through them, and call the functions that it finds. But another
//! [library](Party::Library) can't know the program's own structs. A pointer to one is a *cookie* to it: it may use the bytes
//! and hand the pointer back, but it does not follow the pointers inside.

use racelens_domains::Strided;
use racelens_ir::models::Model;
use racelens_ir::{Program, Symbol, Type, features, program};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::calls::Instance;
use super::cells::{Content, Direction, Slot};
use super::constraints::{CallConstraint, Carrier, How, Node, Through};
use super::objects::{ObjectId, PointerId};
use super::sets::PointerSet;
use super::solver::{COOKIES, Solver, Use};
use super::typing::records_at;
use crate::memory::allocators::heap_role;
use crate::memory::views::element_type;
use crate::memory::{HeapRole, ObjectData, Origin, Party, Point, Position, UNBOUNDED, may_hold_pointers, occurrences};
use crate::{IndexMap, IndexSet};

/// Bytes of a struct whose address outside code has as a pointer to something other than a struct.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::memory) struct ExposedPart {
    pub offsets: Strided,
    pub size: u64,
    /// It is `void` if that is not known.
    pub ty: Type,
}

/// What outside code has been given so far.
#[derive(Default)]
pub(super) struct Outside<'db> {
    /// The program calls a function of its own that has no body here.
    pub calls_unseen_code: bool,
    /// For each party, a node with a pointer to an object of its own, of no known type.
    sources: FxHashMap<Party, Node>,
    /// For each party, all that it may have and may write through.
    pub sinks: FxHashMap<Party, Node>,
    /// The nodes that it is given.
    pub lent: IndexSet<Node>,
    /// Those of them that go to a function that is called by name, or into a struct that is not the program's own.
    pub handed: FxHashSet<Node>,
    /// The arguments of its functions, each with what it points to.
    passed: FxHashSet<(Node, Party, Option<Type>)>,
    /// The functions that it is given.
    pub callbacks: IndexSet<Symbol>,
    registered: FxHashSet<(Symbol, Party)>,
    /// The outside objects that the program stores pointers in.
    written: FxHashSet<ObjectId>,
    /// The nodes that it may come by as pointers to some type.
    exposed: FxHashSet<(Node, Type)>,
    /// Each object with a cell of it whose pointers it follows.
    pub followed: IndexSet<(ObjectId, Node)>,
    pub exposed_parts: IndexSet<(ObjectId, ExposedPart)>,
    /// The calls of its pointers to functions that may yet turn out to be allocations or `free`s, by their instances.
    deferred: IndexMap<(usize, Option<Point>, Party), &'db CallConstraint>,
    /// What each call of such a pointer does to the heap. One that has `None` may do anything.
    pub heap_roles: FxHashMap<Point, Option<HeapRole>>,
}

impl<'db> Outside<'db> {
    pub fn defer(&mut self, instance: usize, call: &'db CallConstraint, party: Party) {
        self.deferred.insert((instance, call.point, party), call);
    }
}

/// Whom the models stand for. The kernel and the functions that a user has modelled may know the program's structs.
#[salsa::tracked(returns(copy))]
pub(super) fn party_of_models<'db>(db: &'db dyn Db, program: Program<'db>) -> Party {
    let is_known =
        program::is_kernel(db, program) || program.project(db).models(db).values().any(Model::calls_unknown_code);
    if is_known { Party::Unknown } else { Party::Library }
}

impl<'db> Solver<'db> {
    pub(super) fn party_of(&self, object: ObjectId) -> Option<Party> {
        let Origin::Outside(_, party) = self.objects[object].data.origin else { return None };
        Some(party)
    }

    pub(super) fn pointers_from(&mut self, party: Party) -> Node {
        if let Some(&node) = self.outside.sources.get(&party) {
            return node;
        }
        let node = self.new_node();
        let object = self.objects.add(ObjectData::outside(Type::void(), party), None);
        self.point(node, object, Position::start());
        self.outside.sources.insert(party, node);
        node
    }

    /// Lets a party have the pointers of a node, with nothing known of their types.
    pub(super) fn give(&mut self, node: Node, party: Party) {
        let sink = self.outside.sinks.get(&party).copied().unwrap_or_else(|| {
            let sink = self.graph.add_apart();
            self.add_use(sink, Use::Lend(party, None));
            self.outside.sinks.insert(party, sink);
            sink
        });
        self.link(node, sink);
    }

    pub(super) fn expose_variable(&mut self, symbol: Symbol) {
        let object = self.named_object(&Origin::Global(symbol), Type::void());
        let node = self.new_node();
        self.point(node, object, Position::start());
        self.give(node, Party::Unknown);
    }

    /// Notes that outside code has the pointers of a node as ones to some type.
    fn expose_as(&mut self, node: Node, pointee: Option<Type>) {
        if let Some(ty) = pointee.filter(|ty| element_type(*ty).tag().is_none() && element_type(*ty).record().is_none())
            && self.outside.exposed.insert((node, ty))
        {
            self.add_use(node, Use::Expose(ty));
        }
    }

    pub(super) fn expose_part(&mut self, pointer: PointerId, ty: Type) {
        let (object, position) = self.objects.target(pointer);
        if element_type(self.objects[object].data.ty).record().is_some() {
            let (offsets, size) = position.extent(ty.size().filter(|size| *size > 1));
            self.outside.exposed_parts.insert((object, ExposedPart { offsets, size, ty: ty.unqualified() }));
        }
    }

    /// The outside object may be one of the program's exported variables, which then holds unknown pointers.
    pub(super) fn store_outside(&mut self, object: ObjectId, party: Party, value: Node, carrier: Carrier) {
        if self.outside.lent.insert(value) && features::runs_event_loop(self.db, self.program) {
            self.add_use(value, Use::Defer(party));
        }
        self.give(value, party);
        if let Through::Typed(pointee) = carrier.through {
            self.expose_as(value, pointee.filter(|pointee| !pointee.is_void()));
        }
        let ty = self.objects[object].data.ty;
        if !element_type(ty).is_own_record() {
            self.outside.handed.insert(value);
        }
        if party == Party::Unknown && ty.has_pointers() && self.outside.written.insert(object) {
            for &symbol in program::exported_variables(self.db, self.program) {
                if !occurrences(racelens_ir::variable(self.db, self.program, symbol).ty, ty).is_empty() {
                    self.expose_variable(symbol);
                }
            }
        }
    }

    pub(super) fn lend(&mut self, pointer: PointerId, party: Party, pointee: Option<Type>) {
        let (object, position) = self.objects.target(pointer);
        let data = &mut self.objects[object].data;
        if let Some(function) = data.function() {
            // A function's address can't be held as one to an object of some type.
            let fits = pointee.is_none_or(|ty| ty.is_function() || ty.size().is_none() || ty.is_void());
            // A library that is given one of the program's event loops adds to it, and leaves it to the program to run.
            if fits && !(party == Party::Library && function.is_deferred_call()) {
                self.register(function, party);
            }
            return;
        }
        data.lent = true;
        let (ty, is_outside) = (data.ty, data.is_outside());
        let offset = position.offsets().base().max(0) as u64;
        let records = records_at(ty, if data.may_be_array() { offset % ty.size().unwrap_or(1).max(1) } else { offset });
        // A pointer into the middle of a struct is one to a member, whatever it is held as.
        if pointee.is_none()
            && position.offsets() != Strided::ANYWHERE
            && (records.is_empty() || position.is_in_bytes())
        {
            let size = if position.is_in_bytes() { None } else { Some(1) };
            let (offsets, size) = position.extent(size);
            self.outside.exposed_parts.insert((object, ExposedPart { offsets, size, ty: Type::void() }));
        }
        if is_outside {
            return;
        }
        let is_in_own_struct = party == Party::Library && element_type(ty).is_own_record();
        let mut pointee = pointee;
        if is_in_own_struct {
            self.graph.insert(COOKIES, &PointerSet::of(pointer));
            self.point(COOKIES, object, Position::start());
            // With no type to go by, it knows no more than a struct of its own that the pointer is at.
            if pointee.and_then(Type::size).is_none() {
                let Some(known) = records.into_iter().find(|record| !record.is_own_record()) else { return };
                pointee = Some(known.with(pointee.map(|ty| ty.qualifiers).unwrap_or_default()));
            }
        }
        if let Some(ty) = pointee.filter(|ty| !may_hold_pointers(*ty)) {
            // It can still overwrite a thread's handle.
            if !ty.qualifiers.constant && !ty.is_character() {
                self.cell(
                    object,
                    Slot::new((position.offsets(), ty.size().unwrap_or(1)), Content::Any),
                    Direction::Written,
                );
            }
            return;
        }
        let extent = match pointee.and_then(Type::size) {
            Some(size) => position.extent(Some(size)),
            None => (Strided::at(0), UNBOUNDED),
        };
        let read = self.cell(object, Slot::new(extent, Content::Any), Direction::Read);
        self.outside.followed.insert((object, read));
        self.give(read, party);
        if !pointee.is_some_and(|ty| ty.qualifiers.constant) && !ty.qualifiers.constant {
            let source = self.pointers_from(party);
            let written = self.cell(object, Slot::new(extent, Content::Any), Direction::Written);
            self.link(source, written);
        }
    }

    /// Lets a party have what a function returns.
    pub(super) fn give_result(&mut self, function: Symbol, result: Node, party: Party) {
        self.give(result, party);
        let signature = program::function_type(self.db, self.program, function).and_then(Type::signature);
        self.expose_as(result, signature.and_then(|signature| signature.result.pointee()));
    }

    pub(super) fn register_deferred(&mut self, pointers: &PointerSet, party: Party) {
        for pointer in pointers.within(&self.objects.functions).iter() {
            if let Some(function) = self.data_at(pointer).function().filter(|own| own.is_deferred_call()) {
                self.register(function, party);
            }
        }
    }

    fn register(&mut self, function: Symbol, party: Party) {
        self.outside.callbacks.insert(function);
        if self.outside.registered.insert((function, party))
            && let Some(instance) = self.shared_instance(function)
        {
            let Instance { constraints, first_node, .. } = self.calls.instances[instance];
            let source = self.pointers_from(party);
            for parameter in constraints.parameters.iter().flatten() {
                self.link(source, first_node + parameter);
            }
            self.give_result(function, first_node + constraints.result, party);
        }
    }

    /// The one role that all the program's own callees of a call through a pointer have.
    fn role_of_callees(&self, instance: usize, call: &CallConstraint) -> Option<HeapRole> {
        let pointers =
            self.set(self.calls.instances[instance].first_node + call.callee?).within(&self.objects.functions);
        let mut roles =
            pointers.iter().map(|pointer| heap_role(self.db, self.program, self.data_at(pointer).function()?));
        roles.next()?.filter(|first| roles.all(|other| other == Some(*first)))
    }

    /// Makes the calls of outside pointers to functions, but for those that replace an allocator.
    pub(super) fn make_deferred_calls(&mut self) {
        for ((instance, point, party), call) in std::mem::take(&mut self.outside.deferred) {
            let role = call.replaces.or_else(|| self.role_of_callees(instance, call));
            let known = point.and_then(|point| {
                let known = self.outside.heap_roles.entry(point).or_insert(role);
                known.take_if(|known| Some(*known) != role);
                *known
            });
            if let Some(role) = known {
                let is_state =
                    |position: &usize| Some(*position) != role.frees && call.arguments[*position].1.is_some();
                for position in (0..call.arguments.len()).filter(is_state) {
                    self.lend_argument(instance, call.arguments[position], party);
                }
                self.outside.defer(instance, call, party);
            } else {
                self.call_outside(instance, call, party);
            }
        }
    }

    fn lend_argument(&mut self, caller: usize, (argument, pointee): (Option<Node>, Option<Type>), party: Party) {
        let Some(argument) = argument.map(|argument| self.calls.instances[caller].first_node + argument) else {
            return;
        };
        self.outside.lent.insert(argument);
        self.expose_as(argument, pointee);
        if self.outside.passed.insert((argument, party, pointee)) {
            self.add_use(argument, Use::Lend(party, pointee));
        }
    }

    pub(super) fn call_outside(&mut self, caller: usize, call: &'db CallConstraint, party: Party) {
        let first = self.calls.instances[caller].first_node;
        for &argument in &call.arguments {
            self.lend_argument(caller, argument, party);
            if call.how != How::ThroughPointer {
                self.outside.handed.extend(argument.0.map(|node| first + node));
            }
        }
        if let Some(result) = call.result
            && call.gives_pointer
        {
            let source = self.pointers_from(party);
            self.link(source, first + result);
        }
    }
}
