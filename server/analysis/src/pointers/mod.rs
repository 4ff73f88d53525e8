//! What each pointer may point to: Andersen's analysis, field-sensitive and flow-insensitive.
//!
//! Each function gives constraints (`collect`), which most edits leave as they were. `solver` solves them for the code that
//! the program can reach, finding the call graph on the way, and `conclusions` draws the conclusions. A function's
//! summary sees only [`facts`], its own share, so a change elsewhere in the solution does not invalidate it.

mod collect;
mod conclusions;
mod constraints;
mod dead_ends;
mod dump;
mod signatures;
mod solver;

use std::sync::Arc;

use racelens_ir::{Base, Body, Op, Operand, Place, Program, Symbol, Var};
use racelens_syntax::{Db, Id, internable};
use rustc_hash::FxHashMap;

use crate::objects::{Object, Origin, Point, Targets, moves};
pub use conclusions::Solution;
use constraints::{Constraint, Node};
pub use dump::dump;
pub(crate) use solver::may_hold_pointers;

#[salsa::tracked]
pub fn solution<'db>(db: &'db dyn Db, program: Program<'db>) -> Solution {
    Solution::new(db, program, solver::solve(db, program))
}

#[derive(Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FunctionSet(pub Vec<Symbol>);

internable!(FunctionSet);

pub type Functions = Id<FunctionSet>;

pub fn function_set(functions: impl IntoIterator<Item = Symbol>) -> Functions {
    let mut sorted = Vec::from_iter(functions);
    sorted.sort();
    Id::new(FunctionSet(sorted))
}

/// What one function needs to know about pointers.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Facts {
    targets: FxHashMap<Var, Targets>,
    globals: FxHashMap<Symbol, Object>,
    locals: FxHashMap<Var, Object>,
    /// The functions that unknown code can find from a register that it is given.
    callbacks: FxHashMap<Var, Functions>,
    /// For the start-up code, the functions that outside code gets hold of in any other way.
    pub other_callbacks: Vec<Symbol>,
}

impl Facts {
    pub fn targets(&self, var: Var) -> Targets {
        self.targets.get(&var).cloned().unwrap_or_default()
    }

    pub fn of_operand(&self, operand: Operand) -> Targets {
        operand.var().map(|var| self.targets(var)).unwrap_or_default()
    }

    /// Where a place may lie.
    pub fn of_place(&self, place: &Place) -> Targets {
        let base = match place.base {
            Base::Pointer(pointer, _) => self.of_operand(pointer),
            base => self.object(base).map(Targets::of).unwrap_or_default(),
        };
        let path = Vec::from_iter(moves(place).map(|step| step.map(|index| index.int()?.try_into().ok())));
        base.after(path.into_iter())
    }

    pub fn object(&self, base: Base) -> Option<Object> {
        match base {
            Base::Global(symbol) => self.globals.get(&symbol).copied(),
            Base::Local(var) => self.locals.get(&var).copied(),
            Base::Literal(_) | Base::Pointer(..) => None,
        }
    }

    pub fn callbacks(&self, operand: Operand) -> Option<Functions> {
        match operand {
            Operand::Function(function) => Some(function_set([function])),
            _ => self.callbacks.get(&operand.var()?).copied(),
        }
    }
}

#[salsa::tracked]
pub fn facts<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Facts {
    let (solution, mut facts) = (solution(db, program), Facts::default());
    let (Some(body), Some(lowered)) =
        (racelens_ir::body(db, program, function), collect::numbered(db, program, function))
    else {
        return facts;
    };
    let solved: FxHashMap<Node, Node> = lowered.dead_ends.solved.iter().copied().zip(0..).collect();
    let mut targets = FxHashMap::from_iter(solved.iter().map(|(old, new)| (*old, solution.targets(function, *new))));
    for constraint in &lowered.dead_ends.list {
        let of = |node| targets.get(node).cloned().unwrap_or_default();
        let (dst, more) = match constraint {
            Constraint::Address(dst, origin, ty) => {
                let ty = if let Origin::Global(symbol) = origin {
                    racelens_ir::variable(db, program, *symbol).ty
                } else {
                    *ty
                };
                (dst, Targets::of(solution.object(db, program, origin.clone(), ty)))
            }
            Constraint::Copy { dst, src } => (dst, of(src)),
            Constraint::Derive { dst, src, path } => (dst, of(src).after(path.iter().copied())),
            _ => continue,
        };
        targets.entry(*dst).and_modify(|known| *known = known.iter().chain(&*more).copied().collect()).or_insert(more);
    }
    for (var, node) in &lowered.nodes {
        facts.targets.extend(targets.get(node).filter(|own| !own.is_empty()).map(|own| (*var, own.clone())));
        facts
            .callbacks
            .extend(solved.get(node).and_then(|node| solution.callbacks(function, *node)).map(|own| (*var, own)));
    }
    for (var, origin) in local_origins(function, body) {
        facts.locals.insert(var, solution.object(db, program, origin, body.locals[var.index()].ty));
    }
    for &symbol in &lowered.globals {
        facts.globals.insert(
            symbol,
            solution.object(db, program, Origin::Global(symbol), racelens_ir::variable(db, program, symbol).ty),
        );
    }
    if function == Symbol::start() {
        facts.other_callbacks = solution.other_callbacks.clone();
    }
    facts
}

#[salsa::tracked(returns(copy))]
pub(crate) fn starts_threads<'db>(db: &'db dyn Db, program: Program<'db>) -> bool {
    solution(db, program).starts_threads
}

/// The functions that call one another with this one, itself included.
#[salsa::tracked]
pub fn component<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<Arc<[Symbol]>> {
    solution(db, program).components.get(&function).cloned()
}

/// How many arguments a function takes, if it has a body.
#[salsa::tracked(returns(copy))]
pub fn arity<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<usize> {
    racelens_ir::body(db, program, function).map(|body| if body.made_up { 0 } else { body.parameters })
}

/// Whether a call through a pointer can be to this function. Passing too few arguments is undefined.
pub(crate) fn accepts(db: &dyn Db, program: Program<'_>, function: Symbol, arguments: usize) -> bool {
    arity(db, program, function).is_none_or(|arity| arity <= arguments)
}

fn local_origins(function: Symbol, body: &Body) -> impl Iterator<Item = (Var, Origin)> {
    let in_memory = body.locals.iter().zip((0..).map(Var)).filter(|(local, _)| local.in_memory);
    in_memory.zip(0..).map(move |((local, var), rank)| (var, Origin::Local { function, name: local.name, rank }))
}

/// Gives each call, allocation and thread start of a function its [`Point`].
pub(crate) struct Points {
    function: Symbol,
    ranks: FxHashMap<(std::mem::Discriminant<Op>, Option<Symbol>), u32>,
}

impl Points {
    pub fn new(function: Symbol) -> Self {
        Self { function, ranks: FxHashMap::default() }
    }

    /// To be called for each instruction in order.
    pub fn next(&mut self, op: &Op) -> Option<Point> {
        let callee = match *op {
            Op::Call { callee: racelens_ir::Callee::Value(Operand::Function(callee)), .. } => Some(callee),
            Op::Call { .. } | Op::Allocate { .. } | Op::Spawn { .. } => None,
            _ => return None,
        };
        let rank = self.ranks.entry((std::mem::discriminant(op), callee)).or_default();
        *rank += 1;
        Some(Point { function: self.function, callee, rank: *rank - 1 })
    }
}
