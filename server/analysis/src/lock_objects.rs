//! Which objects are locks or semaphores, and of what kind.

use racelens_ir::{Base, BinOp, Modify, Op, Operand, Place, Program, Step, Symbol, SyncOp, Var};
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use crate::objects::{Object, Origin, Targets, moves};
use crate::{IndexSet, pointers};

/// A lock that may be in more objects than this says nothing of any of them.
const MOST_HOLDERS: usize = 16;

/// How a call sets up a lock.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Setting {
    Plain,
    /// It is recursive, or reports its misuse.
    Lenient,
    /// As these attributes say.
    Like(Targets),
}

#[derive(Debug, Default, PartialEq, Eq)]
struct Uses {
    locks: IndexSet<Targets>,
    settings: IndexSet<(Targets, Setting)>,
    /// Each with whether it starts at 1.
    semaphores: IndexSet<(Targets, bool)>,
    /// The words that a thread may take as a spinlock, and those that it may clear.
    taken: IndexSet<Targets>,
    cleared: IndexSet<Targets>,
}

#[salsa::tracked]
fn own_uses<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Uses {
    let (mut uses, mut kinds) = (Uses::default(), Vec::<(Var, Targets)>::new());
    let targets = |operand: Operand| {
        operand.var().map(|var| pointers::facts(db, program, function).targets(var)).unwrap_or_default()
    };
    let word = |place: &Place| {
        let base = match place.base {
            Base::Pointer(pointer, _) => targets(pointer),
            base => pointers::facts(db, program, function).object(base).map(Targets::of).unwrap_or_default(),
        };
        base.after(Vec::from_iter(moves(place).map(|step| step.map(|index| index.int()?.try_into().ok()))).into_iter())
    };
    for instr in racelens_ir::body(db, program, function).into_iter().flat_map(|body| body.instrs()) {
        match instr.op {
            Op::Lock { lock, .. } | Op::Unlock(lock) | Op::Wait { lock, .. } => _ = uses.locks.insert(targets(lock)),
            Op::Sync { dst, op: SyncOp::Kind, object, .. } => kinds.push((dst, targets(object))),
            Op::Assign(dst, racelens_ir::Rvalue::Use(source) | racelens_ir::Rvalue::Cast { value: source, .. }) => {
                kinds.extend(kinds.iter().find(|kind| source.var() == Some(kind.0)).map(|kind| (dst, kind.1.clone())))
            }
            Op::Sync { op: SyncOp::SetKind, object, value, .. } => {
                let setting = match kinds.iter().find(|kind| value.var() == Some(kind.0)) {
                    Some((_, attributes)) => Setting::Like(attributes.clone()),
                    None if value == Operand::Int(0) => Setting::Plain,
                    None => Setting::Lenient,
                };
                uses.settings.insert((targets(object), setting));
            }
            Op::Sync { op: SyncOp::SemaphoreInit, object, value, .. } => {
                uses.semaphores.insert((targets(object), value == Operand::Int(1)));
            }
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
fn all_uses<'db>(db: &'db dyn Db, program: Program<'db>) -> (Uses, FxHashSet<Object>) {
    let mut all = Uses::default();
    for own in pointers::solution(db, program).reachable.iter().map(|function| own_uses(db, program, *function)) {
        all.locks.extend(own.locks.iter().cloned());
        all.settings.extend(own.settings.iter().cloned());
        all.semaphores.extend(own.semaphores.iter().cloned());
        all.taken.extend(own.taken.iter().filter(|word| (1..=MOST_HOLDERS).contains(&word.len())).cloned());
        all.cleared.extend(own.cleared.iter().cloned());
    }
    all.taken.retain(|word| all.cleared.iter().any(|cleared| cleared.may_alias(word)));
    let binary = all.semaphores.iter().filter(|semaphore| semaphore.1).map(|semaphore| &semaphore.0);
    let narrow = all.locks.iter().chain(binary).chain(&all.taken).filter(|targets| targets.len() <= MOST_HOLDERS);
    let holders = narrow.flat_map(|targets| targets.iter().map(|target| target.object)).collect();
    (all, holders)
}

#[salsa::tracked(returns(copy))]
pub fn has_locks<'db>(db: &'db dyn Db, program: Program<'db>) -> bool {
    !all_uses(db, program).0.locks.is_empty()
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
pub(crate) fn is_spin_word<'db>(db: &'db dyn Db, program: Program<'db>, place: Targets) -> bool {
    !place.is_empty() && all_uses(db, program).0.taken.iter().any(|word| word.may_alias(&place))
}

/// Whether a semaphore may start at 1, and whether it surely does.
#[salsa::tracked(returns(copy))]
pub(crate) fn starts_at_one<'db>(db: &'db dyn Db, program: Program<'db>, semaphore: Targets) -> (bool, bool) {
    let starts = all_uses(db, program).0.semaphores.iter().filter(|start| start.0.may_alias(&semaphore));
    let may = starts.clone().any(|start| start.1);
    (may, may && !semaphore.any_outside() && starts.into_iter().all(|start| start.1))
}

/// Whether a variable's initialiser gives a lock a kind, where glibc keeps it.
fn is_initialised_lenient(db: &dyn Db, program: Program<'_>, variable: Symbol, offset: i64) -> bool {
    let field = offset + 8 + racelens_ir::program::program_target(db, program).pointer as i64;
    let bytes = |step: &Step| match *step {
        Step::Shift(bytes) => Some(bytes),
        Step::Element { index, stride, .. } => Some(index.int()? as i64 * stride as i64),
        Step::Advance { .. } => None,
    };
    racelens_ir::body(db, program, variable).into_iter().flat_map(|body| body.instrs()).any(|instr| {
        matches!(&instr.op, Op::Store { place, value: Operand::Int(1 | 2), .. }
            if place.base == Base::Global(variable) && place.steps.iter().map(bytes).sum::<Option<i64>>() == Some(field))
    })
}

/// Whether a lock may be one that its holder can take again, and whether it may be one that it can't.
pub(crate) fn leniency(db: &dyn Db, program: Program<'_>, lock: &Targets) -> (bool, bool) {
    let settings = &all_uses(db, program).0.settings;
    let of = |targets: Targets| settings.iter().filter(move |own| own.0.may_alias(&targets)).map(|own| &own.1);
    let is_lenient = |setting: &Setting| match setting {
        Setting::Like(attributes) => {
            attributes.any_outside()
                || (!attributes.is_empty() && of(attributes.clone()).any(|own| *own == Setting::Lenient))
        }
        _ => *setting == Setting::Lenient,
    };
    let is_initialised = |target: &crate::objects::Target| match target.object.origin {
        Origin::Global(variable) => is_initialised_lenient(db, program, variable, target.position.offsets().base()),
        _ => false,
    };
    let is_set = of(lock.clone()).any(is_lenient);
    let may_be_plain =
        of(lock.clone()).any(|setting| !is_lenient(setting)) || !(is_set || lock.iter().all(is_initialised));
    (is_set || lock.iter().any(is_initialised), may_be_plain || lock.is_empty())
}
