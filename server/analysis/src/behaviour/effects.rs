//! What code may do, itself or in what it calls, that matters to a lock which is held round it.

use racelens_ir::{BlockingCall, Body, Callee, Extent, Instr, Jump, Op, Program, Symbol, SyncOp};
use racelens_syntax::{Db, Span};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Function;
use super::loops::{Loop, loops};
use crate::detect::evidence::evidence;
use crate::detect::races::races;
use crate::locksets::contexts::activity;
use crate::locksets::lock_pairs::part;
use crate::locksets::summary::AccessKind;
use crate::{Site, memory};

bitflags::bitflags! {
    /// What some code may do besides plain reads and writes.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct SideEffects: u32 {
        /// It joins a thread, or waits for a condition, a semaphore or a barrier.
        const WAITS = 1;
        /// It may wait for a thread in any other way: in a loop, or through a pipe or the kernel.
        const POLLS = 1 << 1;
        /// It may sleep, wait for a device, or come to a cancellation point.
        const BLOCKS = 1 << 2;
        /// It has a loop or a recursion that is not known to end by itself.
        const LOOPS = 1 << 3;
        /// It takes, tries or releases a lock.
        const LOCKS = 1 << 4;
        const ATOMIC = 1 << 5;
        /// It frees memory, or tears down a lock or the like.
        const DESTROYS = 1 << 6;
        const SETS_UP = 1 << 7;
        /// It may leave by `longjmp`, end its thread, or fork.
        const JUMPS = 1 << 8;
        /// It calls code that has neither a body nor a model.
        const UNKNOWN = 1 << 9;
        /// It starts a thread, or registers a function to be run.
        const STARTS = 1 << 10;
        /// It signals, cancels or detaches another thread.
        const SIGNALS = 1 << 11;
        /// It reads something that another thread may be writing.
        const RACING_READ = 1 << 12;
        /// It may end the process.
        const EXITS = 1 << 13;
        const ALLOCATES = 1 << 14;
        /// It calls a function that is surely unknown, and not just a pointer that may lead to one.
        const CALLS_LIBRARY = 1 << 15;
        /// It may call a function that outside code has given it.
        const CALLS_OUT = 1 << 16;
        /// What blocks is a sleep, input or the like, which may take any time.
        const SLEEPS = 1 << 17;
    }
}

/// Whether a piece of source has a loop of its own. If it fills a loop's body, the IR can't tell.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repetition {
    None,
    Possible,
}

fn of_sync(op: SyncOp) -> SideEffects {
    match op {
        SyncOp::SemaphoreWait | SyncOp::BarrierWait | SyncOp::OutliveOthers => SideEffects::WAITS,
        SyncOp::Await(_) | SyncOp::Withdraw => SideEffects::POLLS,
        SyncOp::SemaphoreTryWait | SyncOp::Mask(_) | SyncOp::Unmask(_) => SideEffects::LOCKS,
        SyncOp::TakeBit | SyncOp::ClearBit(_) => SideEffects::ATOMIC,
        SyncOp::Reset | SyncOp::SemaphoreInit | SyncOp::BarrierInit => SideEffects::SETS_UP,
        SyncOp::TestCancel => SideEffects::BLOCKS,
        SyncOp::HoldCancel | SyncOp::PushCleanup | SyncOp::PopCleanup | SyncOp::AimJump | SyncOp::Fork => {
            SideEffects::JUMPS
        }
        SyncOp::Notify | SyncOp::NotifyAll | SyncOp::SemaphorePost | SyncOp::Wake(_) => SideEffects::SIGNALS,
        SyncOp::Cancel | SyncOp::Detach => SideEffects::SIGNALS,
        SyncOp::OpenChannel | SyncOp::Current | SyncOp::Serial | SyncOp::SetKind | SyncOp::Kind => SideEffects::empty(),
    }
}

fn of_jump(jump: &Jump) -> SideEffects {
    match jump {
        Jump::ExitThread(_) | Jump::LongJump => SideEffects::JUMPS,
        Jump::Exit | Jump::Fail => SideEffects::EXITS,
        Jump::Goto(_) | Jump::Branch(..) | Jump::Switch { .. } | Jump::Return(_) | Jump::Unreachable => {
            SideEffects::empty()
        }
    }
}

/// A wait for a thread is judged as that, and not by how long it takes.
pub(super) fn of_blocking(body: &Body, call: &BlockingCall) -> SideEffects {
    let mut own = body.instrs().filter(|instr| instr.span == call.span);
    let is_wait = own.any(|instr| match instr.op {
        Op::Sync { op, .. } => of_sync(op) == SideEffects::WAITS,
        _ => matches!(instr.op, Op::Wait { .. } | Op::Join { .. } | Op::Lock { .. }),
    });
    if call.is_long && !is_wait { SideEffects::BLOCKS | SideEffects::SLEEPS } else { SideEffects::BLOCKS }
}

/// To set an object up is a write to it, and then a reset. To tear it down is the write alone.
pub(super) fn is_tear_down(body: &Body, instr: &Instr) -> bool {
    let resets = |other: &Instr| other.span == instr.span && matches!(other.op, Op::Sync { op: SyncOp::Reset, .. });
    matches!(instr.op, Op::Fill(_, Extent::Object, _)) && !body.instrs().any(resets)
}

/// A read or a write that may race.
#[derive(Debug, PartialEq, Eq, Hash)]
struct RacingAccess {
    site: Site,
    kind: AccessKind,
}

/// The effects of each function that has a body.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Table {
    functions: FxHashMap<Symbol, SideEffects>,
    racing: FxHashSet<RacingAccess>,
}

impl Table {
    pub fn of_instr(&self, code: Function<'_>, instr: &Instr) -> SideEffects {
        let site = Site { function: code.symbol, span: instr.span };
        let races = |kind| self.racing.contains(&RacingAccess { site, kind });
        match instr.op {
            Op::Load { order: Some(_), .. } | Op::Store { order: Some(_), .. } => SideEffects::ATOMIC,
            Op::Update { .. } | Op::CompareSwap { .. } | Op::Fence(_) | Op::Membar(..) => SideEffects::ATOMIC,
            // The write of `n++` may stand for its read.
            Op::Load { .. } if races(AccessKind::Read) || races(AccessKind::Write) => SideEffects::RACING_READ,
            Op::Read(..) | Op::Copy { .. } if races(AccessKind::Read) => SideEffects::RACING_READ,
            Op::Fill(..) if is_tear_down(code.body, instr) => SideEffects::DESTROYS,
            Op::Free(_) => SideEffects::DESTROYS,
            Op::Allocate { .. } => SideEffects::ALLOCATES,
            Op::Call { callee: Callee::Opaque, .. } => SideEffects::UNKNOWN,
            Op::Call { callee: Callee::Value(value), .. } => {
                let callees = code.callees(&instr.op);
                let foreign = SideEffects::UNKNOWN | SideEffects::CALLS_LIBRARY;
                let mut effects = if callees.is_empty() { foreign } else { SideEffects::empty() };
                if code.facts.of_operand(value).any_outside() {
                    effects |= SideEffects::UNKNOWN | SideEffects::CALLS_OUT;
                }
                for callee in callees {
                    effects |= self.functions.get(&callee).copied().unwrap_or(if value.var().is_none() {
                        foreign
                    } else {
                        SideEffects::UNKNOWN
                    });
                }
                effects
            }
            Op::Lock { .. } | Op::Unlock(_) | Op::OnceBegin { .. } | Op::OnceEnd(_) => SideEffects::LOCKS,
            Op::Wait { .. } | Op::Join { .. } => SideEffects::WAITS,
            Op::Sync { op, .. } => of_sync(op),
            Op::Spawn { .. } | Op::Register { .. } => SideEffects::STARTS,
            Op::SetJump { .. } => SideEffects::JUMPS,
            Op::Assign(..) | Op::Load { .. } | Op::Store { .. } | Op::Read(..) | Op::Fill(..) => SideEffects::empty(),
            Op::Copy { .. } | Op::Expire(_) => SideEffects::empty(),
        }
    }

    /// What a loop adds to the effects of its instructions.
    pub fn of_loop(&self, code: Function<'_>, round: &Loop<'_>) -> SideEffects {
        if round.is_bounded() {
            return SideEffects::empty();
        }
        let inside: SideEffects = round.instrs().map(|instr| self.of_instr(code, instr)).collect();
        let sees_others = inside.intersects(SideEffects::ATOMIC | SideEffects::LOCKS | SideEffects::RACING_READ);
        let is_endless = round.blocks.iter().all(|block| round.exits_of(*block).next().is_none());
        // A loop round a wait for a condition is judged by that wait.
        if (sees_others || is_endless) && !inside.contains(SideEffects::WAITS) {
            SideEffects::LOOPS | SideEffects::POLLS
        } else {
            SideEffects::LOOPS
        }
    }

    /// Adds effects to the functions that have them, and to all their callers. However the functions of a pair wait, they only lock.
    fn spread(&mut self, calls: &memory::CallGraph, pairs: &[Symbol], own: &[(Symbol, SideEffects)]) {
        for effect in SideEffects::all() {
            let having = own.iter().filter(|(_, effects)| effects.contains(effect)).map(|(function, _)| *function);
            let functions = match effect == SideEffects::LOCKS {
                true => calls.with_callers(having.chain(pairs.iter().copied())),
                false => &calls.with_callers_below(having, pairs) - &pairs.iter().copied().collect(),
            };
            for function in functions {
                self.functions.entry(function).and_modify(|effects| *effects |= effect);
            }
        }
    }
}

/// A race that is only possible does not count where the pointers say next to nothing.
fn racing_accesses(db: &dyn Db, program: Program<'_>) -> FxHashSet<RacingAccess> {
    let activity = activity(db, program);
    let races = races(db, program);
    let mut racing = FxHashSet::default();
    for contended in races.contended.iter().filter(|own| own.cause.is_none() && !own.location.object.is_summary()) {
        racing.extend(contended.racing_groups());
    }
    let likely = evidence(db, program).suspicions.iter().flat_map(|own| own.blamed.iter().chain(&own.rivals));
    let accesses = racing.iter().flat_map(|group| &races.groups[*group]).chain(likely);
    let accesses = accesses.map(|index| &activity.accesses[*index as usize].0);
    accesses.map(|access| RacingAccess { site: access.site, kind: access.kind }).collect()
}

#[salsa::tracked]
pub(super) fn table<'db>(db: &'db dyn Db, program: Program<'db>) -> Table {
    let all = Vec::from_iter(Function::all(db, program));
    let functions = all.iter().map(|code| (code.symbol, SideEffects::empty())).collect();
    let mut table = Table { functions, racing: racing_accesses(db, program) };
    let own = |code: &Function<'_>| {
        let mut effects: SideEffects = code.body.instrs().map(|instr| table.of_instr(*code, instr)).collect();
        effects.extend(code.body.blocks.iter().map(|block| of_jump(&block.jump)));
        effects.extend(code.body.blocking_calls.iter().map(|call| of_blocking(code.body, call)));
        if code.body.damaged {
            effects |= SideEffects::UNKNOWN;
        }
        if memory::component(db, program, code.symbol).is_some() {
            effects |= SideEffects::LOOPS;
        }
        (code.symbol, effects)
    };
    let own = Vec::from_iter(all.iter().map(own));
    let pairs =
        Vec::from_iter(all.iter().map(|code| code.symbol).filter(|function| part(db, program, *function).is_some()));
    let calls = memory::call_graph(db, program);
    table.spread(calls, &pairs, &own);
    // Whether a loop polls depends on what its callees do.
    let of_loops = |code: &Function<'_>| {
        (code.symbol, loops(code.body, &|_| true).iter().map(|round| table.of_loop(*code, round)).collect())
    };
    let of_loops = Vec::from_iter(all.iter().map(of_loops));
    table.spread(calls, &pairs, &of_loops);
    table
}

/// The effects of the code at a site, less those of the parts that are `left_out`.
pub fn effects_in(
    db: &dyn Db,
    program: Program<'_>,
    site: Site,
    repetition: Repetition,
    left_out: &[Span],
) -> SideEffects {
    let Some(code) = Function::new(db, program, site.function) else { return SideEffects::UNKNOWN };
    let table = table(db, program);
    let blocks = &code.body.blocks;
    let counts = |span| site.span.contains(span) && !left_out.iter().any(|part| part.contains(span));
    let instrs = code.body.instrs().filter(|instr| counts(instr.span));
    let mut effects: SideEffects = instrs.map(|instr| table.of_instr(code, instr)).collect();
    effects.extend(blocks.iter().filter(|block| counts(block.jump_span)).map(|block| of_jump(&block.jump)));
    let calls = code.body.blocking_calls.iter().filter(|call| counts(call.span));
    effects.extend(calls.map(|call| of_blocking(code.body, call)));
    if code.body.gaps.iter().any(|gap| counts(gap.span)) {
        effects |= SideEffects::UNKNOWN;
    }
    if repetition == Repetition::Possible {
        let inside = |index: usize| {
            let block = &blocks[index];
            site.span.contains(block.jump_span) && block.instrs.iter().all(|instr| site.span.contains(instr.span))
        };
        effects.extend(loops(code.body, &inside).iter().map(|round| table.of_loop(code, round)));
    }
    effects
}
