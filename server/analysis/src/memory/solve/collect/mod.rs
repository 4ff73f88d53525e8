//! The flow of pointers in one function.
//!
//! A value can carry a pointer if it is at least as wide as one. A narrower integer can too while it is only copied,
//! since a hand-written `memcpy` moves pointers in pieces. Arithmetic on such an integer may lead anywhere in the object.

mod operations;

use std::sync::Arc;

use racelens_ir::features::{self, Feature};
use racelens_ir::types::Scalar;
use racelens_ir::*;
use racelens_syntax::{Db, trimmed};
use rustc_hash::{FxHashMap, FxHashSet};

use super::cells::Sort;
use super::constraints::{Carrier, Constraint, Constraints, Node};
use super::dead_ends::{self, DeadEnds};
use super::lock_wrappers::is_set_aside;
use super::outside::party_of_models;
use super::signatures;
use crate::IndexSet;
use crate::memory::Party;
use crate::memory::allocators::{Alternative, alternatives};
use crate::memory::objects::local_origins;
use crate::memory::views::is_filter;
use crate::memory::{Move, Origin, Path, Points, moves};

/// The elements of a longer array are not told apart by what they hold.
const MAX_SLOTS: u64 = 8;

/// A function's constraints, with the registers that their nodes stand for.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::memory) struct Numbered {
    pub constraints: Arc<Constraints>,
    pub dead_ends: DeadEnds,
    /// As the dead ends number them.
    pub nodes: Vec<(Var, Node)>,
    /// Its calls of [lock wrappers](super::lock_wrappers), with their arguments in the same numbering.
    pub wrapper_calls: Vec<(Symbol, Vec<Option<Node>>)>,
    /// Every variable with static storage that it names.
    pub globals: Vec<Symbol>,
}

#[salsa::tracked(returns(as_deref))]
pub(in crate::memory) fn numbered<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    function: Symbol,
) -> Option<Box<Numbered>> {
    collect(db, program, function, &|callee| is_set_aside(db, program, function, callee)).map(Box::new)
}

/// `is_set_aside` tells the callees whose calls get no constraint.
pub(super) fn collect(
    db: &dyn Db,
    program: Program<'_>,
    function: Symbol,
    is_set_aside: &dyn Fn(Symbol) -> bool,
) -> Option<Numbered> {
    let body = racelens_ir::body(db, program, function)?;
    let pointer_size = racelens_ir::program::program_target(db, program).pointer;
    let collector = Collector::new(function, body, pointer_size, is_set_aside);
    let starts_detached = features::is_provided(db, program, Feature::DetachedStarts);
    // The start-up code stands for the callers of a library.
    let party = if function == Symbol::start() { Party::Unknown } else { party_of_models(db, program) };
    let alternatives = alternatives(db, program, function, body);
    Some(Collector { starts_detached, party, alternatives, ..collector }.run())
}

/// Free of register numbers, which any edit shifts.
#[salsa::tracked(returns(as_deref))]
pub(in crate::memory) fn constraints<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    function: Symbol,
) -> Option<Arc<Constraints>> {
    numbered(db, program, function).map(|numbered| numbered.constraints.clone())
}

/// All that decides what a load gives. Loads that agree in it share their node.
#[derive(PartialEq, Eq, Hash)]
struct Loading {
    pointer: Node,
    path: Path,
    size: Option<u64>,
    carrier: Carrier,
    /// The struct that the result is taken to point to, or the type of function.
    view: Option<Type>,
    selection: Option<Type>,
}

/// Makes the constraints of one function.
struct Collector<'a> {
    function: Symbol,
    body: &'a Body,
    pointer_size: u64,
    is_set_aside: &'a dyn Fn(Symbol) -> bool,
    wrapper_calls: Vec<(Symbol, Vec<Option<Node>>)>,
    /// How many instructions set each register.
    definitions: Vec<u32>,
    loads: FxHashMap<Loading, Node>,
    /// For a register that is only ever a copy of another, that one.
    copy_of: FxHashMap<Var, Var>,
    /// The narrow registers whose value goes from a load to a store unchanged.
    in_transit: FxHashSet<Var>,
    /// For each sort, the pointers that those carry in pieces.
    pieces: FxHashMap<Sort, Node>,
    hints: FxHashMap<Var, Type>,
    locals: FxHashMap<Var, Origin>,
    nodes: FxHashMap<Var, Node>,
    seeds: FxHashMap<Origin, Node>,
    globals: IndexSet<Symbol>,
    out: Constraints,
    repeats: bool,
    /// Some attributes of the program detach the threads that are started with them.
    starts_detached: bool,
    /// Whose pointers come from outside, other than by a call.
    party: Party,
    alternatives: Vec<Alternative>,
}

/// The struct type that a conversion makes a `void *` point to.
fn viewed_as(op: &Op) -> Option<Type> {
    let Op::Assign(_, Rvalue::Retype(_, ty)) = *op else { return None };
    is_filter(ty).then_some(ty)
}

fn copied(op: &Op) -> Option<(Var, Var)> {
    let Op::Assign(dst, value) = op else { return None };
    Some((*dst, value.source()?.var()?))
}

impl<'a> Collector<'a> {
    fn new(function: Symbol, body: &'a Body, pointer_size: u64, is_set_aside: &'a dyn Fn(Symbol) -> bool) -> Self {
        let mut collector = Self {
            function,
            body,
            pointer_size,
            is_set_aside,
            wrapper_calls: Vec::new(),
            definitions: vec![0; body.locals.len()],
            loads: FxHashMap::default(),
            copy_of: FxHashMap::default(),
            in_transit: FxHashSet::default(),
            pieces: FxHashMap::default(),
            hints: FxHashMap::default(),
            locals: local_origins(function, body).collect(),
            nodes: FxHashMap::default(),
            seeds: FxHashMap::default(),
            globals: IndexSet::default(),
            out: Constraints { node_count: 1, ..Constraints::default() },
            repeats: false,
            starts_detached: false,
            party: Party::Unknown,
            alternatives: Vec::new(),
        };
        collector.study_copies();
        collector
    }

    fn study_copies(&mut self) {
        let body = self.body;
        for var in body.instrs().filter_map(|instr| instr.op.defines()) {
            self.definitions[var.index()] += 1;
        }
        let (mut sources, mut loaded, mut stored) =
            (FxHashMap::<Var, Vec<Var>>::default(), FxHashSet::default(), Vec::new());
        for Instr { op, .. } in body.instrs() {
            match *op {
                Op::Load { dst, .. } => _ = loaded.insert(dst),
                Op::Store { value: Operand::Var(var), .. } if loaded.contains(&var) && !self.is_wide(var) => {
                    stored.push(var)
                }
                _ => {}
            }
            let Some((dst, src)) = copied(op) else { continue };
            sources.entry(dst).or_default().push(src);
            if loaded.contains(&src) {
                loaded.insert(dst);
            }
            let root = self.copy_of.get(&src).copied().unwrap_or(src);
            if self.definitions[dst.index()] == 1
                && root != dst
                && self.is_wide(dst)
                && self.is_wide(src)
                && viewed_as(op).is_none()
            {
                self.copy_of.insert(dst, root);
            }
        }
        stored.retain(|var| body.locals[var.index()].ty.is_character());
        while let Some(var) = stored.pop() {
            if self.in_transit.insert(var) {
                stored.extend(sources.get(&var).into_iter().flatten());
            }
        }
        for instr in body.instrs() {
            let Op::Assign(_, Rvalue::Retype(Operand::Var(src), ty)) = instr.op else { continue };
            let mut pending = vec![src];
            while let Some(var) = pending.pop() {
                if let std::collections::hash_map::Entry::Vacant(hint) = self.hints.entry(var) {
                    hint.insert(ty);
                    pending.extend(sources.get(&var).into_iter().flatten());
                }
            }
        }
    }

    fn holds_pointer(&self, ty: Type) -> bool {
        !matches!(ty.scalar(), Scalar::Float(_)) && ty.size() >= Some(self.pointer_size)
    }

    fn is_wide(&self, var: Var) -> bool {
        self.holds_pointer(self.body.locals[var.index()].ty)
    }

    fn fresh(&mut self) -> Node {
        self.out.node_count += 1;
        self.out.node_count - 1
    }

    fn add(&mut self, constraint: Constraint) {
        self.out.list.push(constraint);
    }

    fn var(&mut self, var: Var) -> Option<Node> {
        if !self.is_wide(var) {
            return None;
        }
        let root = self.copy_of.get(&var).copied().unwrap_or(var);
        let node = self.nodes.get(&root).copied().unwrap_or_else(|| self.fresh());
        self.nodes.extend([(root, node), (var, node)]);
        Some(node)
    }

    fn seed(&mut self, origin: Origin, ty: Type) -> Node {
        self.seeds.get(&origin).copied().unwrap_or_else(|| {
            let node = self.fresh();
            self.seeds.insert(origin.clone(), node);
            self.add(Constraint::Address(node, origin, ty));
            node
        })
    }

    fn outside(&mut self) -> Node {
        self.seed(Origin::Outside(Type::void(), self.party), Type::void())
    }

    fn operand(&mut self, operand: Operand) -> Option<Node> {
        match operand {
            Operand::Var(var) => self.var(var),
            Operand::Function(function) => Some(self.seed(Origin::Function(function), Type::void())),
            _ => None,
        }
    }

    fn base(&mut self, base: Base) -> Option<Node> {
        match base {
            Base::Global(symbol) => Some(self.seed(Origin::Global(symbol), Type::void())),
            Base::Local(var) => Some(self.seed(self.locals.get(&var)?.clone(), self.body.locals[var.index()].ty)),
            Base::Pointer(pointer, _) => self.operand(pointer),
            Base::Literal(_) => None,
        }
    }

    /// Notes what a place needs in the function's facts, even if no pointer flows through it.
    fn mention(&mut self, place: &Place) {
        match place.base {
            Base::Global(symbol) => _ = self.globals.insert(symbol),
            Base::Pointer(Operand::Var(var), _) => _ = self.var(var),
            _ => {}
        }
    }

    fn cell(&mut self, place: &Place) -> Option<(Node, Path)> {
        let coarse = |step: Move<Operand>| match step {
            Move::Element { count, .. } if count.is_none_or(|count| count > MAX_SLOTS) => step.map(|_| None),
            _ => step.map(|index| index.int().and_then(|index| index.try_into().ok())),
        };
        Some((self.base(place.base)?, moves(place).map(coarse).collect()))
    }

    fn run(mut self) -> Numbered {
        let body = self.body;
        self.out.parameters = (0..body.parameters as u32).map(|index| self.var(Var(index))).collect();
        self.out.varargs = body.varargs.and_then(|area| self.base(Base::Local(area)));
        let changes = IndexSet::from_iter(body.conversions.iter().flat_map(signatures::changes));
        self.out.list.extend(changes.into_iter().map(Constraint::FunctionCast));
        let mut points = Points::new(self.function);
        for block in &body.blocks {
            self.repeats = block.repeats;
            for (position, Instr { op, .. }) in block.instrs.iter().enumerate() {
                self.instruction(op, block.instrs.get(position + 1).map(|next| &next.op), points.next(op));
                op.each_place(|place| self.mention(place));
            }
            match block.jump {
                Jump::Return(value) if let Some(src) = self.operand(value) => {
                    self.add(Constraint::Copy { dst: self.out.result, src })
                }
                Jump::ExitThread(value) if let Some(src) = self.operand(value) => {
                    self.add(Constraint::ThreadResult(src))
                }
                _ => {}
            }
        }
        let mut nodes: Vec<_> = self.nodes.into_iter().collect();
        nodes.sort();
        Numbered {
            dead_ends: trimmed(dead_ends::split_off(&mut self.out)),
            constraints: Arc::new(trimmed(self.out)),
            nodes,
            wrapper_calls: self.wrapper_calls,
            globals: self.globals.into_iter().collect(),
        }
    }
}
