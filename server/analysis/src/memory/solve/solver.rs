//! Solves the constraints with a worklist, passing on only what is new at each node.
//!
//! Memory is a set of cells for each object, one for each extent that is read or written. What is written to a cell
//! flows to every overlapping cell that is read. A function that returns what it allocates is copied for each call, so
//! that each caller gets an object of its own.
//!
//! Code that keeps everything behind `void *` makes sets that are large, alike, and of no use for precision, and passing
//! them on takes cubic time. So all nodes that outgrow a bound become one, the *pool*, which points anywhere in its objects.

use std::collections::VecDeque;

use fixedbitset::FixedBitSet;
use racelens_domains::Strided;
use racelens_ir::program::thread_entry;
use racelens_ir::{Linkage, Program, Symbol, Type, program};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::collect::constraints;
use super::constraints::{CallConstraint, Constraint, Constraints, Detached, How, Node};
use super::signatures::FunctionCasts;
use crate::memory::calls::accepts;
use crate::memory::position::{is_in_bounds, step};
use crate::memory::{Move, ObjectData, Origin, Point, Position, UNBOUNDED, may_hold_pointers};
use crate::{IndexMap, IndexSet, memory};

/// Past so many positions in one object, a new pointer into it may point anywhere in it.
const MAX_POSITIONS: u32 = 200;
const MAX_UNTYPED_POSITIONS: u32 = 24;
/// A node with more pointers than this joins the pool.
const MAX_POINTERS: usize = 160;
/// The nodes with a fixed role come first, and never join it.
const FIXED_NODES: Node = 8;
pub(super) const POOL: Node = 5;
/// The first location that is made: an outside object of no known type.
const ANY_OUTSIDE: PointerId = 0;
/// What the objects of the pool hold, and what is stored into them.
const FROM_POOL: Node = 6;
const INTO_POOL: Node = 7;
const MAX_CELLS: usize = 400;
/// Bounds on the wrappers that are copied for each call.
const WRAPPER_DEPTH: usize = 3;
const WRAPPER_SIZE: usize = 64;

/// An index into [`Solver::objects`].
pub(super) type ObjectId = u32;
/// An object and a position in it, as an index into [`Solver::pointers`].
pub(super) type PointerId = u32;
/// The moves from a pointer to a place.
type Path<'db> = &'db [Move<Option<i64>>];

/// What is done with each pointer that reaches a node.
#[derive(Clone, Copy)]
enum Use<'db> {
    Derive(Node, Path<'db>),
    Load(Node, Path<'db>, Option<u64>),
    Store(Node, Path<'db>, Option<u64>),
    Call(usize, &'db CallConstraint),
    /// Unknown code gets it as a pointer to this type.
    Lend(Option<Type>),
}

/// A points-to set, and where its pointers go on to.
#[derive(Default)]
pub(super) struct NodeData<'db> {
    /// Sorted.
    set: Vec<PointerId>,
    pooled: bool,
    fresh: Vec<PointerId>,
    successors: Vec<Node>,
    uses: Vec<Use<'db>>,
}

/// Some bytes of an object that are read or written, and the node for the pointers there.
pub(super) struct Cell {
    pub offsets: Strided,
    pub size: u64,
    pub node: Node,
}

/// An object and its cells.
pub(super) struct ObjectState {
    pub data: ObjectData,
    pub written: Vec<Cell>,
    read: Vec<Cell>,
    positions: u32,
    anywhere: Option<PointerId>,
    /// For an allocation: it happens once in a call of this function, if there is one.
    pub once_in: Option<Symbol>,
    pub lent: bool,
}

/// One copy of a function's constraints.
pub(super) struct Instance<'db> {
    pub function: Symbol,
    pub constraints: &'db Constraints,
    pub first_node: Node,
    /// For a copy of a wrapper, the calls that lead to it, innermost first.
    calls: Vec<&'db CallConstraint>,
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

/// The state of the solving: the sets, the objects and the call graph so far.
pub(super) struct Solver<'db> {
    pub db: &'db dyn Db,
    pub program: Program<'db>,
    nodes: Vec<NodeData<'db>>,
    links: FxHashSet<(Node, Node)>,
    queue: VecDeque<Node>,
    outgrown: Vec<Node>,
    /// The locations that the pool has been given.
    in_pool: FixedBitSet,
    /// Copies into pointers to functions, from and to. They wait until it is known which sources are large.
    pub selections: Vec<(Node, Node, Type)>,
    pub casts: FunctionCasts,
    pub objects: IndexMap<Origin, ObjectState>,
    pub pointers: IndexSet<(ObjectId, Position)>,
    cells: FxHashMap<(ObjectId, Strided, u64, bool), Node>,
    pub instances: Vec<Instance<'db>>,
    unapplied: Vec<usize>,
    shared_instances: FxHashMap<Symbol, Option<usize>>,
    wrappers: FxHashMap<Symbol, bool>,
    /// The calls through pointers that have been followed, each by its instance.
    resolved: FxHashSet<(usize, Option<Point>, Symbol)>,
    pub edges: IndexSet<Edge>,
    pub handles: Vec<(Node, Symbol, bool)>,
    /// The functions that detach threads.
    pub detachers: Vec<(Symbol, Detached)>,
    /// The nodes that unknown code is given.
    pub lent: IndexSet<Node>,
    /// The functions that unknown code is given.
    pub callbacks: IndexSet<Symbol>,
    /// The functions that a pointer has been given for their type alone.
    pub selected: FxHashSet<Symbol>,
    /// Holds a pointer to an outside object of no known type.
    outside: Node,
    /// All that outside code may have, and may write through.
    pub exposed: Node,
    /// What is given to threads or comes back from them.
    pub handed_over: Node,
    thread_results: Node,
    pub unordered: Node,
}

pub(super) fn solve<'db>(db: &'db dyn Db, program: Program<'db>) -> Solver<'db> {
    let mut solver = Solver {
        db,
        program,
        nodes: std::iter::repeat_with(NodeData::default).take(FIXED_NODES as usize).collect(),
        links: FxHashSet::default(),
        queue: VecDeque::new(),
        outgrown: Vec::new(),
        in_pool: FixedBitSet::new(),
        selections: Vec::new(),
        casts: FunctionCasts::default(),
        objects: IndexMap::default(),
        pointers: IndexSet::default(),
        cells: FxHashMap::default(),
        instances: Vec::new(),
        unapplied: Vec::new(),
        shared_instances: FxHashMap::default(),
        wrappers: FxHashMap::default(),
        resolved: FxHashSet::default(),
        edges: IndexSet::default(),
        handles: Vec::new(),
        detachers: Vec::new(),
        lent: IndexSet::default(),
        callbacks: IndexSet::default(),
        selected: FxHashSet::default(),
        outside: 0,
        exposed: 1,
        handed_over: 2,
        thread_results: 3,
        unordered: 4,
    };
    let outside = solver.outside_object(Type::void());
    solver.point(solver.outside, outside, Position::start());
    solver.add_use(solver.exposed, Use::Lend(None));
    solver.add_use(POOL, Use::Load(FROM_POOL, &[], None));
    solver.add_use(POOL, Use::Store(INTO_POOL, &[], None));
    solver.link(solver.thread_results, solver.handed_over);
    solver.shared_instance(Symbol::start());
    // Outside code can set a library's exported variables.
    if program::entries(db, program).main.is_none() {
        for symbol in program::exported_variables(db, program).iter() {
            solver.expose_variable(*symbol);
        }
    }
    solver.run();
    solver
}

impl<'db> Solver<'db> {
    fn run(&mut self) {
        loop {
            while let Some(instance) = self.unapplied.pop() {
                self.apply(instance);
            }
            if let Some(node) = self.outgrown.pop() {
                self.pool(node);
                continue;
            }
            if self.queue.is_empty() {
                self.select();
            }
            let Some(node) = self.queue.pop_front() else { if self.outgrown.is_empty() { return } else { continue } };
            self.db.unwind_if_revision_cancelled();
            let mut fresh = std::mem::take(&mut self.nodes[node as usize].fresh);
            fresh.sort_unstable();
            for position in 0..self.nodes[node as usize].uses.len() {
                self.carry_out(self.nodes[node as usize].uses[position], &fresh);
            }
            for position in 0..self.nodes[node as usize].successors.len() {
                self.insert(self.nodes[node as usize].successors[position], &fresh);
            }
        }
    }

    /// The node that stands for this one.
    pub fn resolve(&self, node: Node) -> Node {
        if self.nodes[node as usize].pooled { POOL } else { node }
    }

    pub fn set(&self, node: Node) -> &[PointerId] {
        &self.nodes[self.resolve(node) as usize].set
    }

    fn pool(&mut self, node: Node) {
        let NodeData { set, successors, uses, .. } =
            std::mem::replace(&mut self.nodes[node as usize], NodeData { pooled: true, ..NodeData::default() });
        self.insert(POOL, &set);
        for next in successors {
            self.link(POOL, next);
        }
        for usage in uses {
            self.add_use(node, usage);
        }
    }

    pub fn insert(&mut self, node: Node, sorted: &[PointerId]) {
        if self.resolve(node) != POOL {
            return self.extend(node, sorted);
        }
        // The same pointers come by many ways.
        self.in_pool.grow(self.pointers.len());
        let mut smeared = Vec::from_iter(sorted.iter().copied().filter(|pointer| !self.in_pool.put(*pointer as usize)));
        for pointer in &mut smeared {
            let (object, _) = self.pointers[*pointer as usize];
            let data = &self.objects[object as usize].data;
            if data.is_outside() {
                *pointer = ANY_OUTSIDE;
            } else if data.function().is_none() {
                let anywhere = self.objects[object as usize]
                    .anywhere
                    .unwrap_or_else(|| self.pointer(object, Strided::ANYWHERE.into()));
                (*pointer, self.objects[object as usize].anywhere) = (anywhere, Some(anywhere));
            }
        }
        smeared.sort_unstable();
        smeared.dedup();
        self.extend(POOL, &smeared);
    }

    fn extend(&mut self, node: Node, sorted: &[PointerId]) {
        if sorted.is_empty() || self.nodes[node as usize].set == sorted {
            return;
        }
        let was_small = self.nodes[node as usize].set.len() <= MAX_POINTERS;
        let data = &mut self.nodes[node as usize];
        let was_idle = data.fresh.is_empty();
        let known = data.fresh.len();
        let mut rest = &data.set[..];
        for &pointer in sorted {
            if rest.first().is_some_and(|first| *first < pointer) {
                rest = &rest[rest.partition_point(|known| *known < pointer)..];
            }
            match rest.split_first() {
                Some((first, after)) if *first == pointer => rest = after,
                _ => data.fresh.push(pointer),
            }
        }
        if data.fresh.len() > known {
            data.set.extend_from_slice(&data.fresh[known..]);
            data.set.sort();
            if was_small && data.set.len() > MAX_POINTERS && node >= FIXED_NODES {
                self.outgrown.push(node);
            } else if was_idle {
                self.queue.push_back(node);
            }
        }
    }

    fn link(&mut self, from: Node, to: Node) {
        let from = self.resolve(from);
        let to = self.resolve(to);
        if from != to && self.links.insert((from, to)) {
            self.nodes[from as usize].successors.push(to);
            let set = std::mem::take(&mut self.nodes[from as usize].set);
            self.insert(to, &set);
            self.nodes[from as usize].set = set;
        }
    }

    fn add_use(&mut self, node: Node, usage: Use<'db>) {
        match usage {
            _ if !self.nodes[node as usize].pooled => {}
            Use::Derive(dst, _) => return self.link(POOL, dst),
            Use::Load(dst, ..) => return self.link(FROM_POOL, dst),
            Use::Store(value, ..) => return self.link(value, INTO_POOL),
            Use::Lend(_) => return self.link(POOL, self.exposed),
            Use::Call(..) => return self.add_use(POOL, usage),
        }
        let data = &mut self.nodes[node as usize];
        data.uses.push(usage);
        if !data.set.is_empty() {
            // Everything is passed on again, which does no harm, and keeps the stack flat.
            if data.fresh.is_empty() {
                self.queue.push_back(node);
            }
            data.fresh.clone_from(&data.set);
        }
    }

    fn pointer(&mut self, object: ObjectId, mut position: Position) -> PointerId {
        let state = &mut self.objects[object as usize];
        if let Some(known) = self.pointers.get_index_of(&(object, position)) {
            return known as PointerId;
        }
        state.positions += 1;
        if state.positions > if state.data.ty.is_aggregate() { MAX_POSITIONS } else { MAX_UNTYPED_POSITIONS } {
            position = Strided::ANYWHERE.into();
        }
        self.pointers.insert_full((object, position)).0 as PointerId
    }

    fn point(&mut self, node: Node, object: ObjectId, position: Position) {
        let pointer = self.pointer(object, position);
        self.insert(node, &[pointer]);
    }

    fn add_object(&mut self, data: ObjectData, once_in: Option<Symbol>) -> ObjectId {
        let state = || ObjectState {
            data: data.clone(),
            written: Vec::new(),
            read: Vec::new(),
            positions: 0,
            anywhere: None,
            once_in,
            lent: false,
        };
        let entry = self.objects.entry(data.origin.clone());
        let id = entry.index();
        entry.or_insert_with(state);
        id as ObjectId
    }

    fn outside_object(&mut self, ty: Type) -> ObjectId {
        self.add_object(ObjectData::outside(ty), None)
    }

    fn named_object(&mut self, origin: &Origin, ty: Type) -> ObjectId {
        let (Origin::Global(symbol), None) = (origin, self.objects.get_index_of(origin)) else {
            return self.add_object(ObjectData::new(origin.clone(), ty), None);
        };
        let variable = racelens_ir::variable(self.db, self.program, *symbol);
        let object = self.add_object(ObjectData::new(origin.clone(), variable.ty), None);
        if !variable.defined {
            let anywhere = self.cell(object, Strided::ANYWHERE, 1, true);
            self.link(self.outside, anywhere);
        } else if !matches!(symbol.linkage(), Linkage::Library { .. }) {
            self.shared_instance(*symbol);
        }
        object
    }

    fn expose_variable(&mut self, symbol: Symbol) {
        let object = self.named_object(&Origin::Global(symbol), Type::void());
        self.point(self.exposed, object, Position::start());
    }

    fn cell(&mut self, object: ObjectId, offsets: Strided, size: u64, written: bool) -> Node {
        if let Some(&node) = self.cells.get(&(object, offsets, size, written)) {
            return node;
        }
        let state = &self.objects[object as usize];
        if state.written.len() + state.read.len() >= MAX_CELLS && (offsets, size) != (Strided::ANYWHERE, 1) {
            return self.cell(object, Strided::ANYWHERE, 1, written);
        }
        let node = self.nodes.len() as Node;
        self.nodes.push(NodeData::default());
        self.cells.insert((object, offsets, size, written), node);
        let state = &mut self.objects[object as usize];
        let (own, others) = if written { (&mut state.written, &state.read) } else { (&mut state.read, &state.written) };
        own.push(Cell { offsets, size, node });
        let overlapping = others.iter().filter(|other| other.offsets.overlaps(other.size, offsets, size));
        for other in overlapping.map(|other| other.node).collect::<Vec<_>>() {
            if written { self.link(node, other) } else { self.link(other, node) }
        }
        node
    }

    fn follow(&mut self, pointer: PointerId, path: Path<'_>) -> Option<(ObjectId, Position)> {
        let (mut object, mut position) = self.pointers[pointer as usize];
        for &next in path {
            let (retyped, moved) = step(&self.objects[object as usize].data, position, next);
            (object, position) = (retyped.map_or(object, |ty| self.outside_object(ty)), moved);
        }
        let data = &self.objects[object as usize].data;
        (data.function().is_none() && is_in_bounds(data, position)).then_some((object, position))
    }

    fn carry_out(&mut self, usage: Use<'db>, pointers: &[PointerId]) {
        match usage {
            Use::Derive(dst, path) => {
                let mut derived = Vec::with_capacity(pointers.len());
                for &pointer in pointers {
                    // A function stays itself, as under a tag bit.
                    let is_function =
                        self.objects[self.pointers[pointer as usize].0 as usize].data.function().is_some();
                    let kept = (is_function && matches!(path, [Move::Advance { .. }])).then_some(pointer);
                    derived.extend(
                        self.follow(pointer, path).map(|(object, position)| self.pointer(object, position)).or(kept),
                    );
                }
                derived.sort_unstable();
                derived.dedup();
                self.insert(dst, &derived);
            }
            Use::Load(dst, path, size) => {
                for &pointer in pointers {
                    let Some((object, position)) = self.follow(pointer, path) else { continue };
                    let (offsets, size) = position.extent(size);
                    let source =
                        if self.is_outside(object) { self.outside } else { self.cell(object, offsets, size, false) };
                    self.link(source, dst);
                }
            }
            Use::Store(value, path, size) => {
                for &pointer in pointers {
                    let Some((object, position)) = self.follow(pointer, path) else { continue };
                    if self.is_outside(object) {
                        self.store_outside(object, value);
                    } else {
                        let (offsets, size) = position.extent(size);
                        let cell = self.cell(object, offsets, size, true);
                        self.link(value, cell);
                    }
                }
            }
            Use::Call(instance, call) => {
                for &pointer in pointers {
                    match self.objects[self.pointers[pointer as usize].0 as usize].data.origin {
                        Origin::Function(callee) => self.call(instance, call, callee),
                        Origin::Outside(_) => self.call_unknown(instance, call),
                        _ => {}
                    }
                }
            }
            Use::Lend(pointee) => pointers.iter().for_each(|&pointer| self.lend(pointer, pointee)),
        }
    }

    fn is_outside(&self, object: ObjectId) -> bool {
        self.objects[object as usize].data.is_outside()
    }

    /// The outside object may be one of the program's exported variables, which then holds unknown pointers.
    fn store_outside(&mut self, object: ObjectId, value: Node) {
        self.lent.insert(value);
        self.link(value, self.exposed);
        let state = &mut self.objects[object as usize];
        let ty = state.data.ty;
        if !std::mem::replace(&mut state.lent, true) && ty.has_pointers() {
            for &symbol in program::exported_variables(self.db, self.program) {
                if !memory::occurrences(racelens_ir::variable(self.db, self.program, symbol).ty, ty).is_empty() {
                    self.expose_variable(symbol);
                }
            }
        }
    }

    fn lend(&mut self, pointer: PointerId, pointee: Option<Type>) {
        let (object, position) = self.pointers[pointer as usize];
        let state = &mut self.objects[object as usize];
        if let Some(function) = state.data.function() {
            return self.register(function);
        }
        if state.data.is_outside() {
            return;
        }
        state.lent = true;
        if let Some(ty) = pointee.filter(|ty| !may_hold_pointers(*ty)) {
            // It can still overwrite a thread's handle.
            if !ty.qualifiers.constant && !ty.is_character() {
                self.cell(object, position.offsets(), ty.size().unwrap_or(1), true);
            }
            return;
        }
        let (offsets, size) = match pointee.and_then(Type::size) {
            Some(size) => position.extent(Some(size)),
            None => (Strided::at(0), UNBOUNDED),
        };
        let is_constant = pointee.is_some_and(|ty| ty.qualifiers.constant) || state.data.ty.qualifiers.constant;
        let read = self.cell(object, offsets, size, false);
        self.link(read, self.exposed);
        if !is_constant {
            let written = self.cell(object, offsets, size, true);
            self.link(self.outside, written);
        }
    }

    fn register(&mut self, function: Symbol) {
        if self.callbacks.insert(function)
            && let Some(instance) = self.shared_instance(function)
        {
            let Instance { constraints, first_node, .. } = self.instances[instance];
            for parameter in constraints.parameters.iter().flatten() {
                self.link(self.outside, first_node + parameter);
            }
            self.link(first_node + constraints.result, self.exposed);
        }
    }

    fn call_unknown(&mut self, caller: usize, call: &'db CallConstraint) {
        let first = self.instances[caller].first_node;
        for &(argument, pointee) in &call.arguments {
            let Some(argument) = argument.map(|argument| first + argument) else { continue };
            self.lent.insert(argument);
            if !self.nodes[argument as usize].uses.iter().any(|known| matches!(known, Use::Lend(ty) if *ty == pointee))
            {
                self.add_use(argument, Use::Lend(pointee));
            }
        }
        if let Some(result) = call.result.filter(|_| call.gives_pointer) {
            self.link(self.outside, first + result);
        }
    }

    fn call(&mut self, caller: usize, call: &'db CallConstraint, callee: Symbol) {
        if call.how == How::ThroughPointer && !accepts(self.db, self.program, callee, call.arguments.len()) {
            return;
        }
        if call.how == How::ThroughPointer && !self.resolved.insert((caller, call.point, callee)) {
            return;
        }
        let callee = if call.how == How::Thread { thread_entry(self.db, self.program, callee) } else { callee };
        let Some(constraints) = constraints(self.db, self.program, callee) else {
            return self.call_unknown(caller, call);
        };
        let Instance { function, first_node: from, ref calls, outermost, .. } = self.instances[caller];
        let calls = calls.clone();
        let starts_thread = matches!(call.how, How::Thread | How::Registered);
        let repeats = call.repeats || call.how == How::Registered;
        self.edges.insert(Edge { caller: function, point: call.point, callee, starts_thread, repeats });
        let instance = if !starts_thread && calls.len() < WRAPPER_DEPTH && self.is_wrapper(callee, 0) {
            self.instantiate(callee, constraints, [&[call], &calls[..]].concat(), outermost)
        } else {
            let Some(instance) = self.shared_instance(callee) else { return };
            instance
        };
        let to = self.instances[instance].first_node;
        for (position, (argument, _)) in call.arguments.iter().enumerate() {
            let Some(argument) = argument.map(|argument| from + argument) else { continue };
            match (constraints.parameters.get(position), constraints.varargs) {
                (Some(parameter), _) => parameter.iter().for_each(|parameter| self.link(argument, to + parameter)),
                (None, extra) => extra.iter().for_each(|extra| self.link(argument, to + extra)),
            }
            if starts_thread {
                self.link(argument, self.handed_over);
            }
        }
        let destination = match call.how {
            How::Thread => Some(self.thread_results),
            How::Registered => Some(self.exposed),
            How::Directly | How::ThroughPointer => call.result.map(|result| from + result),
        };
        if let Some(destination) = destination {
            self.link(to + constraints.result, destination);
        }
    }

    /// Whether a small function may return what it, a wrapper or a replaceable allocator has allocated.
    fn is_wrapper(&mut self, function: Symbol, depth: usize) -> bool {
        if let Some(&known) = self.wrappers.get(&function) {
            return known;
        }
        let small = constraints(self.db, self.program, function).filter(|found| found.list.len() <= WRAPPER_SIZE);
        let Some(constraints) = small else { return false };
        if depth > WRAPPER_DEPTH {
            return false;
        }
        self.wrappers.insert(function, false);
        let mut returned = vec![constraints.result];
        let mut next = 0;
        let mut wraps = false;
        while let Some(&node) = returned.get(next).filter(|_| !wraps) {
            next += 1;
            for constraint in &constraints.list {
                match *constraint {
                    Constraint::Copy { dst, src } | Constraint::Derive { dst, src, .. }
                        if dst == node && !returned.contains(&src) =>
                    {
                        returned.push(src)
                    }
                    Constraint::Allocate { dst, .. } => wraps |= dst == node,
                    Constraint::Call(CallConstraint {
                        result,
                        point: Some(Point { callee: Some(callee), .. }),
                        ..
                    }) if result == Some(node) => {
                        wraps |= self.is_wrapper(callee, depth + 1);
                    }
                    Constraint::Call(CallConstraint { result, how: How::ThroughPointer, gives_memory, .. }) => {
                        wraps |= result == Some(node) && gives_memory
                    }
                    _ => {}
                }
            }
        }
        self.wrappers.insert(function, wraps);
        wraps
    }

    fn shared_instance(&mut self, function: Symbol) -> Option<usize> {
        if let Some(&known) = self.shared_instances.get(&function) {
            return known;
        }
        let instance = constraints(self.db, self.program, function)
            .map(|found| self.instantiate(function, found, Vec::new(), function));
        self.shared_instances.insert(function, instance);
        instance
    }

    fn instantiate(
        &mut self,
        function: Symbol,
        constraints: &'db Constraints,
        calls: Vec<&'db CallConstraint>,
        outermost: Symbol,
    ) -> usize {
        let first_node = self.nodes.len() as Node;
        self.nodes.resize_with((first_node + constraints.node_count) as usize, NodeData::default);
        self.instances.push(Instance { function, constraints, first_node, calls, outermost });
        self.unapplied.push(self.instances.len() - 1);
        self.instances.len() - 1
    }

    fn apply(&mut self, instance: usize) {
        let Instance { function, constraints, first_node: first, outermost, .. } = self.instances[instance];
        for constraint in &constraints.list {
            match *constraint {
                Constraint::Address(dst, ref origin, ty) => {
                    let object = self.named_object(origin, ty);
                    self.point(first + dst, object, Position::start());
                }
                Constraint::Allocate { dst, point, size, hint, repeats } => {
                    let calls = &self.instances[instance].calls;
                    let origin =
                        Origin::Heap([point].into_iter().chain(calls.iter().filter_map(|call| call.point)).collect());
                    let hints = || [hint].into_iter().chain(calls.iter().map(|call| call.hint)).flatten();
                    let ty = hints().find(|ty| ty.is_aggregate()).or_else(|| hints().last()).unwrap_or_else(Type::void);
                    let once = !repeats && !calls.iter().any(|call| call.repeats);
                    let object =
                        self.add_object(ObjectData { size, ..ObjectData::new(origin, ty) }, once.then_some(outermost));
                    self.point(first + dst, object, Position::start());
                }
                Constraint::Copy { dst, src } => self.link(first + src, first + dst),
                Constraint::Derive { dst, src, ref path } => self.add_use(first + src, Use::Derive(first + dst, path)),
                Constraint::Load { dst, pointer, ref path, size } => {
                    self.add_use(first + pointer, Use::Load(first + dst, path, size))
                }
                Constraint::Store { pointer, ref path, size, value } => {
                    self.add_use(first + pointer, Use::Store(first + value, path, size))
                }
                Constraint::Select { dst, src, ty } => self.selections.push((first + src, first + dst, ty)),
                Constraint::FunctionCast(change) => _ = self.casts.0.insert(change),
                Constraint::Call(ref call) => match (call.point.and_then(|point| point.callee), call.callee) {
                    (Some(callee), _) => self.call(instance, call, callee),
                    (None, Some(callee)) => self.add_use(first + callee, Use::Call(instance, call)),
                    (None, None) => self.call_unknown(instance, call),
                },
                Constraint::Handle { pointer, repeats } => self.handles.push((first + pointer, function, repeats)),
                Constraint::Detach(detached) => self.detachers.push((function, detached)),
                Constraint::Joined(dst) => self.link(self.thread_results, first + dst),
                Constraint::ThreadResult(src) => self.link(first + src, self.thread_results),
                Constraint::Unordered(src) => self.link(first + src, self.unordered),
            }
        }
    }
}
