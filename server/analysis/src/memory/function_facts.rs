//! One function's share of the solution. A change elsewhere in the solution leaves it alone.

use racelens_ir::{Base, Operand, Place, Program, Symbol, Var};
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use super::objects::local_origins;
use super::solve::collect;
use super::solve::constraints::{Constraint, Node};
use super::solve::lock_wrappers::is_lock_wrapper;
use super::{
    Callees, Functions, HeapRole, Object, ObjectData, Origin, Point, PointsToSet, call_graph, function_set, solution,
};
use crate::IndexSet;

/// A constant pointer from here up is a fixed address, such as a device's register, and not null plus an offset.
const MIN_FIXED_ADDRESS: i128 = 4096;

/// What one function needs to know about pointers.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Facts {
    targets: FxHashMap<Var, PointsToSet>,
    globals: FxHashMap<Symbol, Object>,
    locals: FxHashMap<Var, Object>,
    /// The functions that unknown code can find from a register that it is given.
    callbacks: FxHashMap<Var, Functions>,
    /// What it passes to lock wrappers, each with the parameter.
    wrapped: IndexSet<(Symbol, usize, PointsToSet)>,
    /// The calls whose unknown callee can only be a replacement for an allocator.
    pub replacements: FxHashMap<Point, HeapRole>,
    /// For the start-up code, the functions that outside code gets hold of in any other way.
    pub other_callbacks: Vec<Symbol>,
}

impl Facts {
    pub fn targets(&self, var: Var) -> PointsToSet {
        self.targets.get(&var).cloned().unwrap_or_default()
    }

    /// The program's objects that a register may point to. A constant points to none.
    pub fn of_operand(&self, operand: Operand) -> PointsToSet {
        operand.var().map(|var| self.targets(var)).unwrap_or_default()
    }

    /// All that an operand leads to when it is followed or called. That may be a function, or a fixed address.
    pub fn pointees(&self, pointer: Operand) -> PointsToSet {
        match pointer {
            Operand::Var(var) => self.targets(var),
            Operand::Function(function) => PointsToSet::of(ObjectData::of_function(function)),
            Operand::Int(MIN_FIXED_ADDRESS..) => PointsToSet::of(ObjectData::any_outside()),
            Operand::Int(_) | Operand::Float(_) | Operand::Unknown => PointsToSet::default(),
        }
    }

    /// Where a place may lie.
    pub fn of_place(&self, place: &Place) -> PointsToSet {
        let base = match place.base {
            Base::Pointer(pointer, _) => self.pointees(pointer),
            base => self.object(base).map(PointsToSet::of).unwrap_or_default(),
        };
        base.at(place)
    }

    /// Whom a call of an operand may call, or a thread that is started with it may run.
    pub fn callees(&self, function: Operand) -> Callees {
        match function {
            Operand::Function(function) => Callees { functions: vec![function], is_from_outside: false },
            _ => self.of_operand(function).callees(),
        }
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

/// What a lock wrapper is given by the calls that the solver has not seen, by its parameters.
#[salsa::tracked]
fn wrapper_arguments<'db>(db: &'db dyn Db, program: Program<'db>, wrapper: Symbol) -> FxHashMap<usize, PointsToSet> {
    let mut sets = FxHashMap::<usize, IndexSet<&PointsToSet>>::default();
    for &caller in call_graph(db, program).unsolved_callers.get(&wrapper).into_iter().flatten() {
        for (_, parameter, targets) in facts(db, program, caller).wrapped.iter().filter(|own| own.0 == wrapper) {
            sets.entry(*parameter).or_default().insert(targets);
        }
    }
    let union =
        |sets: IndexSet<&PointsToSet>| IndexSet::from_iter(sets.into_iter().flat_map(|set| set.iter().copied()));
    sets.into_iter().map(|(parameter, sets)| (parameter, union(sets).into_iter().collect())).collect()
}

fn add_targets(targets: &mut FxHashMap<Node, PointsToSet>, node: Node, more: PointsToSet) {
    let known = targets.entry(node).or_default();
    *known = if known.is_empty() { more } else { known.union(&more) };
}

#[salsa::tracked]
pub fn facts<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Facts {
    let solution = solution(db, program);
    let mut facts = Facts::default();
    let (Some(body), Some(lowered)) =
        (racelens_ir::body(db, program, function), collect::numbered(db, program, function))
    else {
        return facts;
    };
    let solved: FxHashMap<Node, Node> = lowered.dead_ends.solved.iter().copied().zip(0..).collect();
    let mut targets = FxHashMap::from_iter(solved.iter().map(|(old, new)| (*old, solution.targets(function, *new))));
    if is_lock_wrapper(db, program, function) {
        for (parameter, given) in wrapper_arguments(db, program, function) {
            let Some(Some(node)) = lowered.constraints.parameters.get(*parameter) else { continue };
            add_targets(&mut targets, lowered.dead_ends.solved[*node as usize], given.clone());
        }
    }
    for constraint in &lowered.dead_ends.list {
        let of = |node| targets.get(node).cloned().unwrap_or_default();
        let (dst, more) = match constraint {
            Constraint::Address(dst, origin, ty) => {
                let ty = if let Origin::Global(symbol) = origin {
                    racelens_ir::variable(db, program, *symbol).ty
                } else {
                    *ty
                };
                (dst, PointsToSet::of(solution.object(db, program, origin.clone(), ty)))
            }
            Constraint::Copy { dst, src } => (dst, of(src)),
            Constraint::Derive { dst, src, path } => (dst, of(src).after(path.iter().copied())),
            _ => continue,
        };
        add_targets(&mut targets, *dst, more);
    }
    for (wrapper, arguments) in &lowered.wrapper_calls {
        let given = |(parameter, node): (usize, &Option<Node>)| {
            Some((*wrapper, parameter, targets.get(node.as_ref()?)?.clone()))
        };
        facts.wrapped.extend(arguments.iter().enumerate().filter_map(given));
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
    facts.replacements = solution.replacements.get(&function).cloned().unwrap_or_default();
    if function == Symbol::start() {
        facts.other_callbacks = solution.other_callbacks.clone();
    }
    facts
}
