//! Solves the constraints with a worklist, passing on only what is new at each node.
//!
//! What depends on the whole of a set, as whether a pointer fits none of its uses, waits until nothing else is new.

use racelens_ir::{Program, Symbol, Type, program};
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use super::calls::{Calls, Instance};
use super::cells::Direction;
use super::cloning::Cloning;
use super::constraints::{CallConstraint, Carrier, Constraint, Detached, Node, Through};
use super::graph::{Graph, INTAKE};
use super::lock_wrappers::lock_wrappers;
use super::objects::{ObjectId, Objects};
use super::outside::Outside;
use super::sets::PointerSet;
use super::signatures::{FunctionCasts, Selection};
use super::transfers::{Operation, Transfer};
use super::typing::Typing;
use super::widening::SharedUses;
use crate::memory::views::is_filter;
use crate::memory::{Move, Party, Position};

/// The moves from a pointer to a place.
pub(super) type Path<'db> = &'db [Move<Option<i64>>];

/// What is done with each pointer that reaches a node.
#[derive(Clone, Copy)]
pub(super) enum Use<'db> {
    /// With the node that gets the result, or that has what is stored.
    Transfer(Transfer<'db>, Node),
    /// By an instance.
    Call(usize, &'db CallConstraint),
    /// Outside code gets it as a pointer to this type.
    Lend(Party, Option<Type>),
    /// Outside code may come by it as a pointer to this type, which is no struct.
    Expose(Type),
    /// It is stored in memory of outside code. A deferred call is then in a loop that only that code may run.
    Defer(Party),
    /// It goes through one of the filters of [`Typing`].
    Filter(usize),
    /// It joins the large set.
    Widen,
}

/// A place that a thread's handle is stored to.
pub(super) struct HandleStore {
    pub pointer: Node,
    pub function: Symbol,
}

/// The state of the solving: the sets, the objects and the call graph so far.
pub(super) struct Solver<'db> {
    pub db: &'db dyn Db,
    pub program: Program<'db>,
    /// The size of a pointer.
    pub word: u64,
    pub widens_early: bool,
    pub graph: Graph<Use<'db>>,
    /// Uses that have yet to see the pointers that were there before them.
    new_uses: Vec<(Use<'db>, PointerSet)>,
    pub shared: SharedUses<'db>,
    pub objects: Objects,
    pub calls: Calls<'db>,
    pub cloning: Cloning,
    pub typing: Typing,
    pub outside: Outside<'db>,
    /// They wait until it is known which sources are large.
    pub selections: Vec<Selection>,
    pub casts: FunctionCasts,
    /// The functions that a pointer has been given for their type alone.
    pub selected: FxHashSet<Symbol>,
    pub handles: Vec<HandleStore>,
    /// The functions that detach threads.
    pub detachers: Vec<(Symbol, Detached)>,
}

/// What is given to threads or comes back from them.
pub(super) const HANDED_OVER: Node = INTAKE + 1;
pub(super) const THREAD_RESULTS: Node = INTAKE + 2;
/// What passes through a relaxed atomic.
pub(super) const UNORDERED: Node = INTAKE + 3;
/// The pointers into the program's own structs that another library has been given.
pub(super) const COOKIES: Node = INTAKE + 4;
const FIXED_NODES: u32 = COOKIES + 1;

pub(super) fn solve<'db>(db: &'db dyn Db, program: Program<'db>) -> Solver<'db> {
    let mut solver = Solver {
        db,
        program,
        word: program::program_target(db, program).pointer,
        widens_early: program.options(db).widens_early,
        graph: Graph::new(FIXED_NODES),
        shared: SharedUses::default(),
        new_uses: Vec::new(),
        objects: Objects::default(),
        calls: Calls::default(),
        cloning: Cloning::default(),
        typing: Typing::default(),
        outside: Outside::default(),
        selections: Vec::new(),
        casts: FunctionCasts::default(),
        selected: FxHashSet::default(),
        handles: Vec::new(),
        detachers: Vec::new(),
    };

    solver.add_use(INTAKE, Use::Widen);
    solver.link(THREAD_RESULTS, HANDED_OVER);
    solver.shared_instance(Symbol::start());
    for &wrapper in lock_wrappers(db, program) {
        solver.shared_instance(wrapper);
    }
    // Outside code can set a library's exported variables.
    if program::entries(db, program).main.is_none() {
        for symbol in program::exported_variables(db, program) {
            solver.expose_variable(*symbol);
        }
    }
    solver.run();
    solver
}

impl<'db> Solver<'db> {
    fn run(&mut self) {
        loop {
            self.db.unwind_if_revision_cancelled();
            if let Some(instance) = self.calls.unapplied.pop() {
                self.apply(instance);
            } else if let Some((usage, pointers)) = self.new_uses.pop() {
                self.carry_out(usage, &self.objects.current(pointers));
            } else if let Some(node) = self.graph.next() {
                self.pass_on(node);
            } else {
                self.select();
                if self.is_idle() {
                    self.make_deferred_calls();
                }
                if self.is_idle() {
                    self.settle_filters();
                }
                if self.is_idle() {
                    self.trust_filters();
                }
                if self.is_idle() && self.typing.changed.is_empty() {
                    return;
                }
            }
        }
    }

    fn is_idle(&self) -> bool {
        self.graph.is_idle() && self.new_uses.is_empty() && self.calls.unapplied.is_empty()
    }

    fn pass_on(&mut self, node: Node) {
        self.widen(node);
        let fresh = self.objects.current(self.graph.take_fresh(node));
        if fresh.is_empty() {
            return;
        }
        for position in 0..self.graph[node].uses.len() {
            self.carry_out(self.graph[node].uses[position], &fresh);
        }
        self.graph.pass_on(node, &fresh);
    }

    pub fn new_node(&mut self) -> Node {
        self.graph.add_nodes(1)
    }

    pub fn set(&self, node: Node) -> &PointerSet {
        &self.graph[node].set
    }

    pub fn point(&mut self, node: Node, object: ObjectId, position: Position) {
        let pointer = self.objects.pointer(object, position);
        self.graph.insert(node, &PointerSet::of(pointer));
    }

    pub fn link(&mut self, from: Node, to: Node) {
        self.graph.link(from, to);
    }

    pub fn add_use(&mut self, node: Node, usage: Use<'db>) {
        if self.graph[node].shares_uses {
            self.share_use(node, usage);
        } else {
            self.add_own_use(node, usage);
        }
    }

    pub fn add_own_use(&mut self, node: Node, usage: Use<'db>) {
        self.graph[node].uses.push(usage);
        let old = self.graph.old(node);
        if !old.is_empty() {
            self.new_uses.push((usage, old));
        }
    }

    /// The pointers of a node that a path can start from, and the rest of the path.
    fn start_of(&mut self, node: Node, path: Path<'db>) -> (Node, Path<'db>) {
        match path {
            [Move::View(ty), rest @ ..] if is_filter(*ty) => (self.view(node, *ty), rest),
            _ => (node, path),
        }
    }

    fn start_of_access(
        &mut self,
        pointer: Node,
        path: Path<'db>,
        direction: Direction,
        carrier: Carrier,
    ) -> (Node, Path<'db>) {
        match carrier.through {
            Through::Typed(_) => self.start_of(pointer, path),
            Through::Raw(ty) => (self.bytes(pointer, ty, direction), path),
        }
    }

    fn carry_out(&mut self, usage: Use<'db>, pointers: &PointerSet) {
        match usage {
            Use::Transfer(transfer, node) => self.transfer(transfer, node, pointers),
            Use::Call(instance, call) => {
                for pointer in pointers.iter() {
                    self.call_pointer(instance, call, pointer);
                }
            }
            Use::Lend(party, pointee) => {
                for pointer in pointers.iter() {
                    self.lend(pointer, party, pointee);
                }
            }
            Use::Expose(ty) => {
                for pointer in pointers.iter() {
                    self.expose_part(pointer, ty);
                }
            }
            Use::Defer(party) => self.register_deferred(pointers, party),
            Use::Filter(filter) => self.filter(filter, pointers),
            Use::Widen => self.add_to_large(pointers),
        }
    }

    fn apply(&mut self, instance: usize) {
        let Instance { function, constraints, first_node: first, .. } = self.calls.instances[instance];
        for constraint in &constraints.list {
            match *constraint {
                Constraint::Address(dst, ref origin, ty) => {
                    let object = self.named_object(origin, ty);
                    self.point(first + dst, object, Position::start());
                }
                Constraint::Allocate { dst, point, size, hint, repeats } => {
                    let object = self.allocate(instance, point, size, hint, repeats);
                    self.point(first + dst, object, Position::start());
                }
                Constraint::Copy { dst, src } => self.link(first + src, first + dst),
                Constraint::View { dst, src, ty } => self.convert(first + src, first + dst, ty),
                Constraint::Cast { src, from, to } => self.cast(first + src, from, to),
                Constraint::Derive { dst, src, ref path } => {
                    let (src, path) = self.start_of(first + src, path);
                    self.add_transfer(src, path, Operation::Derive, first + dst);
                }
                Constraint::Load { dst, pointer, ref path, size, carrier } => {
                    let (pointer, path) = self.start_of_access(first + pointer, path, Direction::Read, carrier);
                    self.add_transfer(pointer, path, Operation::Load(size, carrier.content), first + dst);
                }
                Constraint::Store { pointer, ref path, size, value, carrier } => {
                    let (pointer, path) = self.start_of_access(first + pointer, path, Direction::Written, carrier);
                    self.add_transfer(pointer, path, Operation::Store(size, carrier), first + value);
                }
                Constraint::Select { dst, src, ty } => {
                    self.selections.push(Selection::new(first + src, first + dst, ty))
                }
                Constraint::FunctionCast(change) => _ = self.casts.0.insert(change),
                Constraint::Call(ref call) => self.apply_call(instance, call),
                Constraint::Handle { pointer } => self.handles.push(HandleStore { pointer: first + pointer, function }),
                Constraint::Detach(detached) => self.detachers.push((function, detached)),
                Constraint::Joined(dst) => self.link(THREAD_RESULTS, first + dst),
                Constraint::ThreadResult(src) => self.link(first + src, THREAD_RESULTS),
                Constraint::Unordered(src) => self.link(first + src, UNORDERED),
            }
        }
    }
}
