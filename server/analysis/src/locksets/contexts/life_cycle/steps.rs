//! What each instruction does to the life of the objects that it is given.

use petgraph::unionfind::UnionFind;
use racelens_ir::{Base, Body, Callee, Extent, Instr, Op, Operand, Program, Rvalue, Symbol, SyncOp, Var};
use racelens_syntax::Db;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::Subject;
use super::flow::dying;
use crate::locksets::summary::parameter_bit;
use crate::{IndexSet, memory};

/// A call counts as the start or the join of a thread if that is no more than so many calls further down.
const MAX_DISTANCE: u8 = 2;

/// The registers that point into one object.
pub(super) type Root = u32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    Allocates(Root),
    /// It sets up a lock or a condition in the object.
    Initialises(Root),
    /// It frees the object, or tears down a lock in it.
    Destroys(Root),
    /// It takes or releases a lock that is in the object, or that the object points to.
    Locks(Root),
    /// With how many calls further down that is.
    Starts(u8),
    Joins(u8),
}

/// The steps of a function as its callers see them. The sets are of parameters, as bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct LifeEffect {
    gives_new: bool,
    initialises: u64,
    destroys: u64,
    locks: u64,
    starts: Option<u8>,
    joins: Option<u8>,
}

/// A function's steps.
pub(super) struct Steps<'db> {
    pub body: &'db Body,
    roots: Vec<Root>,
    /// By block and position.
    pub steps: Vec<Vec<SmallVec<[Step; 2]>>>,
}

fn roots(body: &Body) -> Vec<Root> {
    let mut sets = UnionFind::new(body.locals.len());
    for instr in body.instrs() {
        let Op::Assign(dst, value) = &instr.op else { continue };
        let source = match value {
            Rvalue::Address(place) => match place.base {
                Base::Pointer(pointer, _) => pointer.var(),
                Base::Local(var) => Some(var),
                Base::Global(_) | Base::Literal(_) => None,
            },
            value => value.source().and_then(Operand::var),
        };
        if let Some(source) = source {
            sets.union(dst.0, source.0);
        }
    }
    sets.into_labeling()
}

/// The effect of a call. One through a pointer has what all its callees have in common.
fn effect_of_call(db: &dyn Db, program: Program<'_>, caller: Symbol, callee: Operand) -> LifeEffect {
    let callees = memory::facts(db, program, caller).callees(callee);
    if !callees.is_few() {
        return LifeEffect::default();
    }
    let recursive = memory::component(db, program, caller).as_deref().unwrap_or_default();
    let others =
        callees.functions.iter().filter(|callee| **callee != caller && recursive.binary_search(callee).is_err());
    let common = |a: LifeEffect, b: LifeEffect| LifeEffect {
        gives_new: a.gives_new && b.gives_new,
        initialises: a.initialises & b.initialises,
        destroys: a.destroys & b.destroys,
        locks: a.locks & b.locks,
        starts: a.starts.and(b.starts),
        joins: a.joins.and(b.joins),
    };
    others.map(|callee| life_effect(db, program, *callee)).reduce(common).unwrap_or_default()
}

impl<'db> Steps<'db> {
    pub fn new(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<Self> {
        let body = racelens_ir::body(db, program, function)?;
        let mut own = Self { body, roots: roots(body), steps: Vec::new() };
        let mut loaded_from = FxHashMap::default();
        for instr in body.instrs() {
            if let Op::Load { dst, ref place, .. } = instr.op
                && let Base::Pointer(Operand::Var(base), _) = place.base
            {
                loaded_from.insert(own.root(dst), own.root(base));
            }
        }
        let of_instr = |instr: &Instr| {
            let mut steps = own.of_instr(instr, |callee| effect_of_call(db, program, function, callee));
            for step in steps.clone() {
                if let Step::Locks(root) = step {
                    steps.extend(loaded_from.get(&root).map(|owner| Step::Locks(*owner)));
                }
            }
            steps
        };
        own.steps = body.blocks.iter().map(|block| block.instrs.iter().map(of_instr).collect()).collect();
        Some(own)
    }

    pub fn root(&self, var: Var) -> Root {
        self.roots[var.index()]
    }

    pub fn all(&self) -> impl Iterator<Item = Step> {
        self.steps.iter().flatten().flatten().copied()
    }

    fn of_instr(&self, instr: &Instr, effect_of: impl Fn(Operand) -> LifeEffect) -> SmallVec<[Step; 2]> {
        let root = |operand: Operand| operand.var().map(|var| self.root(var));
        let mut steps = SmallVec::new();
        match instr.op {
            Op::Allocate { dst, .. } => steps.push(Step::Allocates(self.root(dst))),
            Op::Sync { op: SyncOp::Reset, object, .. } => steps.extend(root(object).map(Step::Initialises)),
            Op::Free(pointer) => steps.extend(root(pointer).map(Step::Destroys)),
            Op::Fill(ref place, Extent::Object, _) if let Base::Pointer(object, _) = place.base => {
                let resets = |own: &Instr| own.span == instr.span && matches!(own.op, Op::Sync { .. });
                if !self.body.instrs().any(resets) {
                    steps.extend(root(object).map(Step::Destroys));
                }
            }
            Op::Lock { lock, .. } | Op::Unlock(lock) => steps.extend(root(lock).map(Step::Locks)),
            Op::Spawn { .. } => steps.push(Step::Starts(0)),
            Op::Join { .. } => steps.push(Step::Joins(0)),
            Op::Call { dst, callee: Callee::Value(callee), ref arguments } => {
                let effect = effect_of(callee);
                let further = |distance: Option<u8>| distance.map(|own| own + 1).filter(|own| *own <= MAX_DISTANCE);
                steps.extend(further(effect.starts).map(Step::Starts));
                steps.extend(further(effect.joins).map(Step::Joins));
                for (position, argument) in arguments.iter().enumerate() {
                    let Some(root) = root(argument.value) else { continue };
                    let kinds = [
                        (effect.locks, Step::Locks(root)),
                        (effect.initialises, Step::Initialises(root)),
                        (effect.destroys, Step::Destroys(root)),
                    ];
                    steps.extend(
                        kinds.into_iter().filter(|kind| kind.0 & parameter_bit(position) != 0).map(|kind| kind.1),
                    );
                }
                steps.extend(dst.filter(|_| effect.gives_new).map(|dst| Step::Allocates(self.root(dst))));
            }
            _ => {}
        }
        steps
    }

    /// What the objects of each root go by.
    pub fn subjects(&self) -> FxHashMap<Root, IndexSet<Subject>> {
        let mut subjects = FxHashMap::<Root, IndexSet<Subject>>::default();
        let mut add = |var: Var, subject| _ = subjects.entry(self.root(var)).or_default().insert(subject);
        for (local, var) in self.body.locals.iter().zip((0..).map(Var)) {
            let ty = if local.in_memory { Some(local.ty) } else { local.ty.pointee() };
            if let Some(ty) = ty.filter(|ty| ty.is_aggregate() && !ty.is_array()) {
                add(var, Subject::of_struct(ty));
            }
        }
        for instr in self.body.instrs() {
            match instr.op {
                Op::Assign(var, Rvalue::Address(ref place)) if let Base::Global(symbol) = place.base => {
                    add(var, Subject::Variable(symbol));
                }
                Op::Load { dst: var, ref place, .. } | Op::Store { value: Operand::Var(var), ref place, .. }
                    if let Base::Global(symbol) = place.base =>
                {
                    add(var, Subject::Pointee(symbol));
                }
                _ => {}
            }
        }
        subjects
    }
}

#[salsa::tracked(returns(copy))]
fn life_effect<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> LifeEffect {
    let Some(steps) = stacker::maybe_grow(1 << 20, 64 << 20, || Steps::new(db, program, function)) else {
        return LifeEffect::default();
    };
    let parameters = Vec::from_iter((0..steps.body.parameters as u32).map(|position| steps.root(Var(position))));
    let bits = |root: Root| {
        let positions = (0..parameters.len()).filter(|position| parameters[*position] == root);
        positions.fold(0, |bits, position| bits | parameter_bit(position))
    };
    let is_returned = |root: Root| {
        let results = steps.body.blocks.iter().filter(|block| matches!(block.jump, racelens_ir::Jump::Return(_)));
        results.filter_map(|block| block.jump.value()?.var()).any(|var| steps.root(var) == root)
    };
    let mut effect = LifeEffect::default();
    let nearest = |known: Option<u8>, distance: u8| Some(known.map_or(distance, |known| known.min(distance)));
    for step in steps.all() {
        match step {
            Step::Allocates(root) => effect.gives_new |= is_returned(root),
            Step::Initialises(root) => effect.initialises |= bits(root),
            Step::Destroys(_) => {}
            Step::Locks(root) => effect.locks |= bits(root),
            Step::Starts(distance) => effect.starts = nearest(effect.starts, distance),
            Step::Joins(distance) => effect.joins = nearest(effect.joins, distance),
        }
    }
    effect.destroys = dying(&steps, &|root| bits(root).into()).on_entry as u64;
    effect
}
