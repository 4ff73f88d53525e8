//! The places in a function that take or release a lock, themselves or through a wrapper.

use racelens_domains::lockset::{Held, Status};
use racelens_ir::{Callee, LockMode, Op, Operand, Passing, Program, Symbol, SyncOp};
use racelens_syntax::{Db, Span};

use super::pair_calls::is_word_of_pair;
use super::value::{Address, Atom, LockName, Value};
use crate::locksets::lock_classes::LockPlace;
use crate::locksets::lock_pairs::{self, Duty, Success};
use crate::memory::{PointsToSet, Slot};
use crate::{Site, memory};

/// What a [`LockCall`] does to its lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LockStep {
    Take,
    TakeShared,
    /// It may fail.
    Try,
    Release,
}

/// An instruction that takes or releases a lock, itself or through a wrapper.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LockCall {
    pub span: Span,
    /// Its position among all the function's instructions.
    pub instr: usize,
    /// The variable or the field that it loads the pointer to the lock from, if it does.
    pub pointer: Option<Slot>,
    pub step: LockStep,
    pub lock: PointsToSet,
    /// As in [`LockPlace`].
    size: Option<u64>,
    /// It calls a function of the program's own.
    pub wrapped: bool,
}

impl LockCall {
    pub fn place(&self) -> LockPlace {
        LockPlace { targets: self.lock.clone(), size: self.size }
    }

    /// A callee that returns with a lock only at times mostly does so on a path that no run takes.
    pub fn is_firm(&self) -> bool {
        !(self.wrapped && self.step == LockStep::Try)
    }
}

/// The variable or the field that a call loads the pointer to a lock from, just before it hands that on.
fn pointer_slot(db: &dyn Db, program: Program<'_>, site: Site, lock: &PointsToSet) -> Option<Slot> {
    let facts = memory::facts(db, program, site.function);
    let loads = racelens_ir::body(db, program, site.function)?.instrs().filter(|instr| site.span.contains(instr.span));
    let place = loads
        .filter_map(|instr| match &instr.op {
            Op::Load { dst, place, .. } if facts.targets(*dst).may_share_object(lock) => Some(place),
            _ => None,
        })
        .last()?;
    let moves = memory::moves(place).map(|step| step.map(|index| index.int()?.try_into().ok()));
    Slot::of(&facts.of_place(place), moves, Some(1))
}

#[salsa::tracked]
pub fn lock_calls<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Vec<LockCall> {
    let facts = memory::facts(db, program, function);
    let targets = |operand: Operand| facts.of_operand(operand);
    let passed = |lock: &Address, arguments: &[Passing]| {
        let argument = |atom, _: &PointsToSet| match atom {
            Atom::Var(parameter) => Some(Value::of(atom, &targets(arguments.get(parameter.index())?.value))),
            _ => None,
        };
        lock.rewrite(&argument).targets()
    };
    let taking = |shared| if shared { LockStep::TakeShared } else { LockStep::Take };
    let mut calls = Vec::new();
    let Some(body) = racelens_ir::body(db, program, function) else { return calls };
    for (position, instr) in body.instrs().enumerate() {
        let mut add_sized = |step, lock: PointsToSet, size| {
            let pointer = pointer_slot(db, program, Site { function, span: instr.span }, &lock);
            calls.push(LockCall {
                span: instr.span,
                instr: position,
                pointer,
                step,
                lock,
                size,
                wrapped: matches!(instr.op, Op::Call { .. }),
            })
        };
        let mut add = |step, lock| add_sized(step, lock, None);
        match instr.op {
            Op::Lock { lock, busy: Some(_), .. } => add(LockStep::Try, targets(lock)),
            Op::Lock { lock, mode, .. } => add(taking(mode == LockMode::Shared), targets(lock)),
            Op::Unlock(lock) => add(LockStep::Release, targets(lock)),
            Op::Sync { op: op @ (SyncOp::SemaphoreWait | SyncOp::SemaphorePost), object, .. }
                if crate::locksets::lock_objects::starts_at_one(db, program, targets(object)).1 =>
            {
                add(if op == SyncOp::SemaphoreWait { LockStep::Take } else { LockStep::Release }, targets(object))
            }
            Op::Call { callee: Callee::Value(Operand::Function(callee)), ref arguments, .. }
                if let Some(part) = lock_pairs::part(db, program, callee) =>
            {
                let step = match part.duty {
                    Duty::Take(mode, Success::Any) => taking(mode == LockMode::Shared),
                    Duty::Take(..) => LockStep::Try,
                    Duty::Release(_) => LockStep::Release,
                };
                let given = || arguments.first().map(|first| targets(first.value)).unwrap_or_default();
                add_sized(step, part.variable.map_or_else(given, PointsToSet::of), Some(part.size.into()));
            }
            Op::Call { callee: Callee::Value(Operand::Function(callee)), ref arguments, .. } => {
                let Some(effect) = super::effect(db, program, callee) else { continue };
                let (held, released) = effect.net_locks();
                let is_firm = |held: &Held<LockName, Atom>| held.key.is_lock() && held.status != Status::Doubtful;
                let always = effect.exits.states.iter().all(|exit| exit.sync.locks.held.iter().any(is_firm));
                match (&held[..], &released[..]) {
                    ([(lock, shared)], []) => {
                        let step = if always { taking(*shared) } else { LockStep::Try };
                        add_sized(step, passed(&lock.address, arguments), lock.kind.pair_size())
                    }
                    ([], [lock]) => {
                        add_sized(LockStep::Release, passed(&lock.address, arguments), lock.kind.pair_size())
                    }
                    _ => {}
                }
            }
            _ => {}
        }
    }
    racelens_syntax::trimmed(calls)
}

impl super::Effect {
    /// Whether it may `longjmp`, or end its thread.
    pub fn may_escape(&self) -> bool {
        self.may_exit || self.jumps.is_some()
    }

    /// Every lock that it may return with or release for its caller, however doubtful that is. One with no targets may be any.
    pub fn changed_locks(&self) -> crate::IndexSet<PointsToSet> {
        let mut all = crate::IndexSet::default();
        for locks in self.exits.states.iter().map(|exit| &exit.sync.locks) {
            all.extend(locks.held.iter().map(|held| held.key.address.targets()));
            all.extend(
                locks
                    .released
                    .iter()
                    .map(|own| own.key.iter().flat_map(|key| key.address.targets().to_vec()).collect()),
            );
        }
        all
    }

    /// The locks that it may return with, each with whether it is shared, and those of its caller that it may release.
    pub fn net_locks(&self) -> (Vec<(LockName, bool)>, Vec<LockName>) {
        let bare = |lock: &LockName| LockName::new(lock.address.clone(), lock.kind);
        let mut held = crate::IndexSet::default();
        let mut released = crate::IndexSet::default();
        for locks in self.exits.states.iter().map(|exit| &exit.sync.locks) {
            let sure = locks.held.iter().filter(|held| held.key.is_lock() && held.status.is_sure());
            let sure = sure.filter(|held| !is_word_of_pair(&held.key, &locks.held));
            held.extend(sure.map(|held| (bare(&held.key), held.shared)));
            let keys = locks.released.iter().filter(|released| !released.weak).flat_map(|released| &released.key);
            let own = keys.clone().filter(|key| key.is_lock() && !keys.clone().any(|pair| pair.is_built_on(key)));
            released.extend(own.map(bare));
        }
        (Vec::from_iter(held), Vec::from_iter(released))
    }
}
