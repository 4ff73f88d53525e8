//! What each instruction does to the life of the objects that it is given.

use petgraph::unionfind::UnionFind;
use racelens_ir::{
    Base, BlockId, Body, Callee, Extent, Instr, Local, Op, Operand, Place, Program, Role, Rvalue, Symbol, SyncOp, Var,
};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::Subject;
use super::flow::{Until, dying};
use super::references::if_last;
use crate::locksets::summary::parameter_bit;
use crate::{IndexMap, IndexSet, memory};

/// A call counts as the start or the join of a thread if that is no more than so many calls further down.
const MAX_DISTANCE: u8 = 2;

/// A function resets a struct if it sets so many of its fields without reading them, and updates few others.
const FIELDS_OF_RESET: usize = 3;

/// The registers that point into one object.
pub(super) type Root = u32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    Allocates(Root),
    /// It sets up a lock or a condition in the object.
    Initialises(Root),
    /// It clears the object, or is one of several stores there whose old values the function never reads.
    Resets(Root),
    /// It frees the object, or tears down a lock in it.
    Destroys(Root),
    /// It destroys what a field of the object points to, and the function leaves that field dangling.
    Strips(Root),
    /// It takes or releases a lock that is in the object, or that the object points to.
    Locks(Root),
    /// It counts the object's references down, and goes on in this block if that was the last.
    Drops(Root, BlockId),
    /// With how many calls further down that is.
    Starts(u8),
    Joins(u8),
}

/// The steps of a function as its callers see them. The sets are of parameters, as bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct LifeEffect {
    gives_new: bool,
    /// It stores a pointer to a new object where these point.
    gives_through: u64,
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

fn is_pointer_in_memory(local: &Local) -> bool {
    local.in_memory && local.ty.pointee().is_some()
}

/// The offset of a place from its base, whatever its indices.
fn offset(place: &Place) -> i64 {
    place
        .steps
        .iter()
        .map(|step| if let racelens_ir::Step::Shift(bytes) = step { *bytes } else { 0 })
        .fold(0, i64::wrapping_add)
}

/// A register has the root of one that it is made from, and of any other that is loaded from the same field or variable.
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
    let mut loaded = FxHashMap::default();
    for instr in body.instrs() {
        match instr.op {
            Op::Load { dst: var, ref place, .. } | Op::Store { value: Operand::Var(var), ref place, .. }
                if let Base::Local(local) = place.base
                    && is_pointer_in_memory(&body.locals[local.index()]) =>
            {
                _ = sets.union(var.0, local.0)
            }
            Op::Load { dst, ref place, .. } if let Base::Pointer(Operand::Var(base), _) = place.base => {
                let first = *loaded.entry((sets.find(base.0), offset(place))).or_insert(dst);
                sets.union(dst.0, first.0);
            }
            _ => {}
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
        gives_through: a.gives_through & b.gives_through,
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
        let resets = own.resets();
        let of_instr = |instr: &Instr| {
            let mut steps = own.of_instr(instr, |callee| effect_of_call(db, program, function, callee));
            steps.extend(
                resets.iter().filter(|(_, first)| std::ptr::eq(*first, instr)).map(|(root, _)| Step::Resets(*root)),
            );
            for step in steps.clone() {
                match step {
                    Step::Locks(root) => steps.extend(loaded_from.get(&root).map(|owner| Step::Locks(*owner))),
                    Step::Destroys(root) => steps.extend(own.left_dangling(instr, root).map(Step::Strips)),
                    _ => {}
                }
            }
            steps
        };
        own.steps = body.blocks.iter().map(|block| block.instrs.iter().map(of_instr).collect()).collect();
        own.add_drops();
        if racelens_ir::program::is_kernel(db, program) {
            own.add_registrations();
        }
        Some(own)
    }

    fn add_drops(&mut self) {
        for (index, block) in self.body.blocks.iter().enumerate() {
            for (position, instr) in block.instrs.iter().enumerate() {
                if let Op::Update { ref place, .. } = instr.op
                    && let Base::Pointer(Operand::Var(object), _) = place.base
                    && let Some(next) = if_last(block, position)
                {
                    let step = Step::Drops(self.root(object), next);
                    self.steps[index][position].push(step);
                }
            }
        }
    }

    /// A driver's threads begin where it registers a device.
    fn add_registrations(&mut self) {
        let instrs = self.body.blocks.iter().flat_map(|block| &block.instrs);
        for (instr, steps) in instrs.zip(self.steps.iter_mut().flatten()) {
            if let Op::Register { role: Role::Free | Role::Table, .. } = instr.op {
                steps.push(Step::Starts(0));
            }
        }
    }

    pub fn root(&self, var: Var) -> Root {
        self.roots[var.index()]
    }

    /// The object from which an instruction takes the pointer to another, if the function never sets that field.
    fn left_dangling(&self, user: &Instr, pointee: Root) -> Option<Root> {
        let field = self.body.instrs().find_map(|instr| match instr.op {
            Op::Load { dst, ref place, .. } if self.root(dst) == pointee && user.span.contains(instr.span) => {
                self.field(place)
            }
            _ => None,
        })?;
        let sets_it = |instr: &Instr| matches!(&instr.op, Op::Store { place, .. } if self.field(place) == Some(field));
        (!self.body.instrs().any(sets_it)).then_some(field.0)
    }

    /// The struct that a place is in, and its offset there.
    fn field(&self, place: &Place) -> Option<(Root, i64)> {
        match place.base {
            Base::Pointer(Operand::Var(var), ty) if ty.record().is_some() => Some((self.root(var), offset(place))),
            _ => None,
        }
    }

    /// Whether a root is that of a local pointer whose address is taken.
    fn is_variable(&self, root: Root) -> bool {
        self.body.locals.iter().zip(&self.roots).any(|(local, own)| *own == root && is_pointer_in_memory(local))
    }

    pub fn all(&self) -> impl Iterator<Item = Step> {
        self.steps.iter().flatten().flatten().copied()
    }

    /// The objects that the function resets, each with the first instruction that does so.
    fn resets(&self) -> Vec<(Root, &'db Instr)> {
        let mut resets = Vec::new();
        let mut read = FxHashSet::default();
        let mut written = IndexMap::<Root, (&Instr, FxHashSet<i64>)>::default();
        for instr in self.body.instrs() {
            for access in instr.op.accesses() {
                let Some((root, offset)) = self.field(access.place) else { continue };
                if !access.writes {
                    read.insert((root, offset));
                } else if matches!(instr.op, Op::Fill(..))
                    && access.place.steps.is_empty()
                    && access.size() >= access.place.ty.size()
                {
                    resets.push((root, instr));
                } else {
                    written.entry(root).or_insert_with(|| (instr, FxHashSet::default())).1.insert(offset);
                }
            }
        }
        for (root, (first, fields)) in written {
            let blind = fields.iter().filter(|offset| !read.contains(&(root, **offset))).count();
            if blind >= FIELDS_OF_RESET && blind > 2 * (fields.len() - blind) {
                resets.push((root, first));
            }
        }
        resets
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
                steps.extend(further(effect.joins).filter(|_| effect.starts.is_none()).map(Step::Joins));
                for (position, argument) in arguments.iter().enumerate() {
                    let Some(root) = root(argument.value) else { continue };
                    let kinds = [
                        (effect.locks, Step::Locks(root)),
                        (effect.initialises, Step::Initialises(root)),
                        (effect.destroys, Step::Destroys(root)),
                        (if self.is_variable(root) { effect.gives_through } else { 0 }, Step::Allocates(root)),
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

    /// Whether the function both finds such an object in memory and puts one there, as one does that looks up or makes an entry.
    fn is_looked_up(&self, root: Root) -> bool {
        let is_found = |instr: &Instr| matches!(instr.op, Op::Load { dst, ref place, .. } if self.root(dst) == root && !matches!(place.base, Base::Local(_)));
        self.body.instrs().any(is_found) && self.stores().any(|(_, value)| value == root)
    }

    /// Each store of a register anywhere but in a local, with the register's root.
    fn stores(&self) -> impl Iterator<Item = (&'db Place, Root)> {
        self.body.instrs().filter_map(|instr| match instr.op {
            Op::Store { ref place, value: Operand::Var(var), .. } if !matches!(place.base, Base::Local(_)) => {
                Some((&**place, self.root(var)))
            }
            _ => None,
        })
    }

    /// What the objects of each root go by.
    pub fn subjects(&self) -> FxHashMap<Root, IndexSet<Subject>> {
        let mut subjects = FxHashMap::<Root, IndexSet<Subject>>::default();
        let mut add = |var: Var, subject| _ = subjects.entry(self.root(var)).or_default().insert(subject);
        for (local, var) in self.body.locals.iter().zip((0..).map(Var)) {
            let ty = local.ty.pointee().or(local.in_memory.then_some(local.ty));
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
            Step::Allocates(root) if steps.is_looked_up(root) || steps.all().any(|step| step == Step::Locks(root)) => {}
            Step::Allocates(root) => {
                effect.gives_new |= is_returned(root);
                effect.gives_through |= steps
                    .stores()
                    .filter(|(_, value)| *value == root)
                    .filter_map(|(place, _)| match place.base {
                        Base::Pointer(Operand::Var(pointer), ty) if ty.pointee().is_some() => {
                            Some(bits(steps.root(pointer)))
                        }
                        _ => None,
                    })
                    .fold(0, |all, own| all | own);
            }
            Step::Initialises(root) => effect.initialises |= bits(root),
            Step::Resets(_) | Step::Destroys(_) | Step::Strips(_) | Step::Drops(..) => {}
            Step::Locks(root) => effect.locks |= bits(root),
            Step::Starts(distance) => effect.starts = nearest(effect.starts, distance),
            Step::Joins(distance) => effect.joins = nearest(effect.joins, distance),
        }
    }
    if effect.starts.is_some() {
        effect.gives_new = false;
        effect.gives_through = 0;
    }
    // What it stores while it holds a lock is most likely there for other threads to find.
    if steps.all().any(|step| matches!(step, Step::Locks(_))) {
        effect.locks = steps.stores().fold(effect.locks, |all, (_, value)| all | bits(value));
    }
    effect.destroys = dying(&steps, &|root| bits(root).into(), Until::Used).on_entry as u64;
    effect
}
