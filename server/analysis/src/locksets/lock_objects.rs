//! Which objects are locks or semaphores, and of what kind.

use racelens_ir::{Base, BinOp, BlockId, Body, Jump, Modify, Op, Operand, Place, Program, Step, Symbol, SyncOp};
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use crate::memory::{Object, Origin, PointsToSet};
use crate::{IndexSet, memory};

/// A lock that may be in more objects than this says nothing of any of them.
const MAX_HOLDERS: usize = 16;
/// The kind of a semaphore that never counts past 1.
const BINARY: Operand = Operand::Int(3);

/// What a lock may do when its holder takes it again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct MutexKinds {
    /// It never returns.
    pub plain: bool,
    pub recursive: bool,
    /// It fails, and counts nothing.
    pub error_checking: bool,
}

impl MutexKinds {
    const ANY: Self = Self { plain: true, recursive: true, error_checking: true };

    /// As `SyncOp::SetKind` numbers them.
    fn numbered(kind: i128) -> Self {
        Self { plain: !matches!(kind, 1 | 2), recursive: kind == 1, error_checking: kind == 2 }
    }

    fn or(self, other: Self) -> Self {
        Self {
            plain: self.plain || other.plain,
            recursive: self.recursive || other.recursive,
            error_checking: self.error_checking || other.error_checking,
        }
    }
}

/// How a call sets up a lock, or the attributes for one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Setting {
    Is(MutexKinds),
    /// As these attributes say, which another function has set.
    Like(PointsToSet),
}

/// What a function, or the whole program, does with locks and the like.
#[derive(Debug, Default, PartialEq, Eq)]
struct LockUses {
    locks: IndexSet<PointsToSet>,
    /// The locks that are taken with no look at the result.
    unchecked: IndexSet<PointsToSet>,
    /// It waits for a semaphore or a `once`.
    has_other_waits: bool,
    /// Those that may be in force when the function returns.
    settings: IndexSet<(PointsToSet, Setting)>,
    /// Each with whether it starts at 1, or never counts past that.
    semaphores: IndexSet<(PointsToSet, bool)>,
    /// Those that never do.
    binary: IndexSet<PointsToSet>,
    /// The words that a thread may take as a spinlock, and those that it may clear.
    taken: IndexSet<PointsToSet>,
    cleared: IndexSet<PointsToSet>,
}

/// An instruction, by its block and its position there.
type InstrIndex = (usize, usize);

/// The last `SetKind`s of an object on the paths back from some positions, and whether a path has none.
fn reaching_settings(
    body: &Body,
    ends: Vec<InstrIndex>,
    is_object: &dyn Fn(Operand) -> bool,
) -> (Vec<InstrIndex>, bool) {
    let mut found = Vec::new();
    let mut reaches_entry = false;
    let mut pending = ends;
    let mut seen = vec![false; body.blocks.len()];
    while let Some((block, end)) = pending.pop() {
        let sets_it = |op: &Op| matches!(*op, Op::Sync { op: SyncOp::SetKind, object, .. } if is_object(object));
        if let Some(position) = body.blocks[block].instrs[..end].iter().rposition(|instr| sets_it(&instr.op)) {
            found.push((block, position));
            continue;
        }
        reaches_entry |= block == 0;
        for (index, before) in body.blocks.iter().enumerate() {
            if before.jump.successors().iter().any(|next| next.index() == block)
                && !std::mem::replace(&mut seen[index], true)
            {
                pending.push((index, before.instrs.len()));
            }
        }
    }
    (found, reaches_entry)
}

/// What the `SetKind` at a position may set.
fn settings_at(body: &Body, (block, position): InstrIndex, targets: &dyn Fn(Operand) -> PointsToSet) -> Vec<Setting> {
    let given = |(block, position): InstrIndex| match body.blocks[block].instrs[position].op {
        Op::Sync { value: Operand::Int(kind), .. } => Setting::Is(MutexKinds::numbered(kind)),
        _ => Setting::Is(MutexKinds::ANY),
    };
    let Op::Sync { value: Operand::Var(kind), .. } = body.blocks[block].instrs[position].op else {
        return vec![given((block, position))];
    };
    let attributes = body.instrs().find_map(|instr| match instr.op {
        Op::Sync { dst, op: SyncOp::Kind, object, .. } if dst == kind => Some(targets(object)),
        _ => None,
    });
    match attributes {
        None => vec![Setting::Is(MutexKinds::ANY)],
        Some(attributes) if attributes.is_empty() => vec![Setting::Is(MutexKinds::numbered(0))],
        Some(attributes) => {
            let (last, is_inherited) =
                reaching_settings(body, vec![(block, position)], &|own| targets(own) == attributes);
            last.into_iter().map(given).chain(is_inherited.then_some(Setting::Like(attributes))).collect()
        }
    }
}

/// A setting that a later one replaces on every path, as that of `pthread_mutexattr_init` often is, does not count.
fn final_settings(body: &Body, targets: &dyn Fn(Operand) -> PointsToSet) -> IndexSet<(PointsToSet, Setting)> {
    let mut settings = IndexSet::default();
    for (index, block) in body.blocks.iter().enumerate() {
        for (position, instr) in block.instrs.iter().enumerate() {
            let Op::Sync { op: SyncOp::SetKind, object, .. } = instr.op else { continue };
            let (object, is_sole) = (targets(object), targets(object).len() == 1 && targets(object).offset().is_some());
            let ends = body.blocks.iter().enumerate().filter(|(_, end)| matches!(end.jump, Jump::Return(_)));
            let ends = Vec::from_iter(ends.map(|(index, end)| (index, end.instrs.len())));
            let is_default = matches!(instr.op, Op::Sync { value: Operand::Int(0), .. }) && is_sole && !ends.is_empty();
            if !is_default
                || reaching_settings(body, ends, &|own| targets(own) == object).0.contains(&(index, position))
            {
                settings
                    .extend(settings_at(body, (index, position), targets).into_iter().map(|own| (object.clone(), own)));
            }
        }
    }
    settings
}

#[salsa::tracked]
fn own_uses<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> LockUses {
    let Some(body) = racelens_ir::body(db, program, function) else { return LockUses::default() };
    let targets = |operand: Operand| memory::facts(db, program, function).of_operand(operand);
    let word = |place: &Place| memory::facts(db, program, function).of_place(place);
    let mut uses = LockUses { settings: final_settings(body, &targets), ..LockUses::default() };
    for (block, id) in body.blocks.iter().zip((0..).map(BlockId)) {
        for (position, instr) in block.instrs.iter().enumerate() {
            if let Op::Lock { dst, lock, busy: None, .. } = instr.op
                && !body.is_live_at(id, position + 1, dst)
            {
                uses.unchecked.insert(targets(lock));
            }
        }
    }
    let is_binary = |semaphore| {
        let says_so =
            |op: &Op| matches!(*op, Op::Sync { op: SyncOp::SetKind, object, value: BINARY, .. } if object == semaphore);
        body.instrs().any(|instr| says_so(&instr.op))
    };
    for instr in body.instrs() {
        match instr.op {
            Op::Lock { lock, .. } | Op::Unlock(lock) | Op::Wait { lock, .. } => _ = uses.locks.insert(targets(lock)),
            Op::OnceEnd(_) | Op::Sync { op: SyncOp::SemaphoreWait, .. } => uses.has_other_waits = true,
            Op::Sync { op: SyncOp::SemaphoreInit, object, value, .. } => {
                uses.semaphores.insert((targets(object), value == Operand::Int(1) || is_binary(object)));
            }
            Op::Sync { op: SyncOp::SetKind, object, value: BINARY, .. } => _ = uses.binary.insert(targets(object)),
            Op::Update { ref place, modify: Modify::Exchange | Modify::Apply(BinOp::Or), value, order, .. }
            | Op::CompareSwap { ref place, desired: value, order, .. }
                if place.ty.is_integer() && order.acquires() && value != Operand::Int(0) =>
            {
                uses.taken.insert(word(place));
            }
            Op::Update { ref place, .. }
            | Op::CompareSwap { ref place, .. }
            | Op::Store { ref place, order: Some(_), .. }
                if place.ty.is_integer() =>
            {
                uses.cleared.insert(word(place));
            }
            _ => {}
        }
    }
    uses
}

#[salsa::tracked]
fn all_uses<'db>(db: &'db dyn Db, program: Program<'db>) -> (LockUses, FxHashSet<Object>) {
    let mut all = LockUses::default();
    for own in memory::solution(db, program).reachable.iter().map(|function| own_uses(db, program, *function)) {
        all.locks.extend(own.locks.iter().cloned());
        all.unchecked.extend(own.unchecked.iter().cloned());
        all.has_other_waits |= own.has_other_waits;
        all.settings.extend(own.settings.iter().cloned());
        all.semaphores.extend(own.semaphores.iter().cloned());
        all.binary.extend(own.binary.iter().cloned());
        all.taken.extend(own.taken.iter().filter(|word| (1..=MAX_HOLDERS).contains(&word.len())).cloned());
        all.cleared.extend(own.cleared.iter().cloned());
    }
    all.taken.retain(|word| all.cleared.iter().any(|cleared| cleared.may_alias(word)));
    let binary = all.semaphores.iter().filter(|semaphore| semaphore.1).map(|semaphore| &semaphore.0);
    let narrow = all.locks.iter().chain(binary).chain(&all.taken).filter(|targets| targets.len() <= MAX_HOLDERS);
    let holders = narrow.flat_map(|targets| targets.iter().map(|target| target.object)).collect();
    (all, holders)
}

#[salsa::tracked(returns(copy))]
pub fn has_locks<'db>(db: &'db dyn Db, program: Program<'db>) -> bool {
    let all = &all_uses(db, program).0;
    !all.locks.is_empty() || !all.taken.is_empty() || all.has_other_waits
}

/// Whether an object is a lock, or has one inside.
#[salsa::tracked(returns(copy))]
pub(crate) fn holds_lock<'db>(db: &'db dyn Db, program: Program<'db>, object: Object) -> bool {
    all_uses(db, program).1.contains(&object)
}

#[salsa::tracked(returns(copy))]
pub(crate) fn has_spin_words<'db>(db: &'db dyn Db, program: Program<'db>) -> bool {
    !all_uses(db, program).0.taken.is_empty()
}

/// Whether a place may be a word that is taken by an atomic update.
#[salsa::tracked(returns(copy))]
pub(crate) fn is_spin_word<'db>(db: &'db dyn Db, program: Program<'db>, place: PointsToSet) -> bool {
    !place.is_empty() && all_uses(db, program).0.taken.iter().any(|word| word.may_alias(&place))
}

/// Whether a semaphore may start at 1, and whether it surely does.
#[salsa::tracked(returns(copy))]
pub(crate) fn starts_at_one<'db>(db: &'db dyn Db, program: Program<'db>, semaphore: PointsToSet) -> (bool, bool) {
    let starts = all_uses(db, program).0.semaphores.iter().filter(|start| start.0.may_alias(&semaphore));
    let may = starts.clone().any(|start| start.1);
    (may, may && !semaphore.any_outside() && starts.into_iter().all(|start| start.1))
}

/// Whether a semaphore surely never counts past 1.
#[salsa::tracked(returns(copy))]
pub(crate) fn is_binary<'db>(db: &'db dyn Db, program: Program<'db>, semaphore: PointsToSet) -> bool {
    let all = &all_uses(db, program).0;
    let mut starts = all.semaphores.iter().filter(|start| start.0.may_alias(&semaphore));
    starts_at_one(db, program, semaphore.clone()).1 && starts.all(|start| all.binary.contains(&start.0))
}

/// The kind that a variable's initialiser gives a lock, where glibc keeps it.
fn initial_kind(db: &dyn Db, program: Program<'_>, variable: Symbol, offset: i64) -> Option<i128> {
    let field = offset + 8 + racelens_ir::program::program_target(db, program).pointer as i64;
    let bytes = |step: &Step| match *step {
        Step::Shift(bytes) => Some(bytes),
        Step::Element { index, stride, .. } => Some(index.int()? as i64 * stride as i64),
        Step::Advance { .. } => None,
    };
    racelens_ir::body(db, program, variable)?.instrs().find_map(|instr| match &instr.op {
        Op::Store { place, value: Operand::Int(kind), .. }
            if place.base == Base::Global(variable)
                && place.steps.iter().map(bytes).sum::<Option<i64>>() == Some(field) =>
        {
            Some(*kind)
        }
        _ => None,
    })
}

/// Whether a thread that holds a lock can never take it again, nor go on as if it had.
pub fn is_plain_mutex(db: &dyn Db, program: Program<'_>, lock: PointsToSet) -> bool {
    let kinds = kinds(db, program, lock.clone());
    !(kinds.recursive || kinds.error_checking && is_unchecked(db, program, lock))
}

/// The kinds that a lock may have.
#[salsa::tracked(returns(copy))]
pub(crate) fn kinds<'db>(db: &'db dyn Db, program: Program<'db>, lock: PointsToSet) -> MutexKinds {
    let settings = &all_uses(db, program).0.settings;
    let plain = MutexKinds::numbered(0);
    // That an unknown pointer, as to a stream, is given a kind does not make the program's own locks recursive.
    let is_for = |own: &PointsToSet, targets: &PointsToSet| {
        if targets.is_empty() || targets.any_outside() { own.may_alias(targets) } else { own.meets(targets) }
    };
    let of =
        |targets: &PointsToSet| Vec::from_iter(settings.iter().filter(|own| is_for(&own.0, targets)).map(|own| &own.1));
    let given = |setting: &Setting| if let Setting::Is(kinds) = setting { Some(*kinds) } else { None };
    let set = of(&lock).into_iter().map(|setting| match setting {
        Setting::Is(kinds) => *kinds,
        Setting::Like(attributes) if attributes.any_outside() => MutexKinds { recursive: true, ..plain },
        Setting::Like(attributes) => {
            of(attributes).into_iter().filter_map(given).reduce(MutexKinds::or).unwrap_or(plain)
        }
    });
    let set = set.reduce(MutexKinds::or);
    let initial = lock.iter().map(|target| {
        let Origin::Global(variable) = target.object.origin else { return set.unwrap_or(plain) };
        let kinds = initial_kind(db, program, variable, target.position.offsets().base()).map(MutexKinds::numbered);
        kinds.filter(|kinds| !kinds.plain).or(set).unwrap_or(plain)
    });
    initial.chain(set).chain(lock.is_empty().then_some(plain)).reduce(MutexKinds::or).unwrap_or(plain)
}

/// Whether a lock may be taken with no look at the result.
#[salsa::tracked(returns(copy))]
pub(crate) fn is_unchecked<'db>(db: &'db dyn Db, program: Program<'db>, lock: PointsToSet) -> bool {
    all_uses(db, program).0.unchecked.iter().any(|own| own.may_alias(&lock))
}
