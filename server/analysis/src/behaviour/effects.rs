//! What code may do, itself or in what it calls, that matters to a lock which is held round it.

use racelens_ir::{BlockingCall, Body, Callee, Extent, Instr, Jump, Op, Program, Symbol, SyncOp};
use racelens_syntax::{Db, Span};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Function;
use super::loops::{Loop, loops};
use crate::detect::races::{Verdict, races};
use crate::locksets::contexts::walk;
use crate::locksets::summary::AccessKind;
use crate::{Site, memory};

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Effects: u32 {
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

fn of_sync(op: SyncOp) -> Effects {
    match op {
        SyncOp::SemaphoreWait | SyncOp::BarrierWait | SyncOp::OutliveOthers => Effects::WAITS,
        SyncOp::Await(_) | SyncOp::Withdraw => Effects::POLLS,
        SyncOp::SemaphoreTryWait | SyncOp::Mask(_) | SyncOp::Unmask(_) => Effects::LOCKS,
        SyncOp::TakeBit | SyncOp::ClearBit => Effects::ATOMIC,
        SyncOp::Reset | SyncOp::SemaphoreInit | SyncOp::BarrierInit => Effects::SETS_UP,
        SyncOp::TestCancel => Effects::BLOCKS,
        SyncOp::HoldCancel | SyncOp::PushCleanup | SyncOp::PopCleanup | SyncOp::AimJump | SyncOp::Fork => {
            Effects::JUMPS
        }
        SyncOp::Notify | SyncOp::NotifyAll | SyncOp::SemaphorePost | SyncOp::Wake(_) => Effects::SIGNALS,
        SyncOp::Cancel | SyncOp::Detach => Effects::SIGNALS,
        SyncOp::OpenChannel | SyncOp::Current | SyncOp::Serial | SyncOp::SetKind | SyncOp::Kind => Effects::empty(),
    }
}

fn of_jump(jump: &Jump) -> Effects {
    match jump {
        Jump::ExitThread(_) | Jump::LongJump => Effects::JUMPS,
        Jump::Exit | Jump::Fail => Effects::EXITS,
        Jump::Goto(_) | Jump::Branch(..) | Jump::Switch { .. } | Jump::Return(_) | Jump::Unreachable => {
            Effects::empty()
        }
    }
}

/// A wait for a thread is judged as that, and not by how long it takes.
pub(super) fn of_blocking(body: &Body, call: &BlockingCall) -> Effects {
    let mut own = body.instrs().filter(|instr| instr.span == call.span);
    let is_wait = own.any(|instr| match instr.op {
        Op::Sync { op, .. } => of_sync(op) == Effects::WAITS,
        _ => matches!(instr.op, Op::Wait { .. } | Op::Join { .. } | Op::Lock { .. }),
    });
    if call.is_long && !is_wait { Effects::BLOCKS | Effects::SLEEPS } else { Effects::BLOCKS }
}

/// To set an object up is a write to it, and then a reset. To tear it down is the write alone.
pub(super) fn is_tear_down(body: &Body, instr: &Instr) -> bool {
    let resets = |other: &Instr| other.span == instr.span && matches!(other.op, Op::Sync { op: SyncOp::Reset, .. });
    matches!(instr.op, Op::Fill(_, Extent::Object, _)) && !body.instrs().any(resets)
}

/// The effects of each function that has a body.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Table {
    functions: FxHashMap<Symbol, Effects>,
    racing: FxHashSet<(Site, AccessKind)>,
}

impl Table {
    pub fn of_instr(&self, code: Function<'_>, instr: &Instr) -> Effects {
        let races = |kind| self.racing.contains(&(Site { function: code.symbol, span: instr.span }, kind));
        match instr.op {
            Op::Load { order: Some(_), .. } | Op::Store { order: Some(_), .. } => Effects::ATOMIC,
            Op::Update { .. } | Op::CompareSwap { .. } | Op::Fence(_) | Op::Membar(..) => Effects::ATOMIC,
            // The write of `n++` may stand for its read.
            Op::Load { .. } if races(AccessKind::Read) || races(AccessKind::Write) => Effects::RACING_READ,
            Op::Read(..) | Op::Copy { .. } if races(AccessKind::Read) => Effects::RACING_READ,
            Op::Fill(..) if is_tear_down(code.body, instr) => Effects::DESTROYS,
            Op::Free(_) => Effects::DESTROYS,
            Op::Allocate { .. } => Effects::ALLOCATES,
            Op::Call { callee: Callee::Opaque, .. } => Effects::UNKNOWN,
            Op::Call { callee: Callee::Value(value), .. } => {
                let callees = code.callees(&instr.op);
                let foreign = Effects::UNKNOWN | Effects::CALLS_LIBRARY;
                let mut effects = if callees.is_empty() { foreign } else { Effects::empty() };
                if code.facts.of_operand(value).any_outside() {
                    effects |= Effects::UNKNOWN | Effects::CALLS_OUT;
                }
                for callee in callees {
                    effects |= self.functions.get(&callee).copied().unwrap_or(if value.var().is_none() {
                        foreign
                    } else {
                        Effects::UNKNOWN
                    });
                }
                effects
            }
            Op::Lock { .. } | Op::Unlock(_) | Op::OnceBegin { .. } | Op::OnceEnd(_) => Effects::LOCKS,
            Op::Wait { .. } | Op::Join { .. } => Effects::WAITS,
            Op::Sync { op, .. } => of_sync(op),
            Op::Spawn { .. } | Op::Register { .. } => Effects::STARTS,
            Op::SetJump { .. } => Effects::JUMPS,
            Op::Assign(..) | Op::Load { .. } | Op::Store { .. } | Op::Read(..) | Op::Fill(..) => Effects::empty(),
            Op::Copy { .. } | Op::Expire(_) => Effects::empty(),
        }
    }

    /// What a loop adds to the effects of its instructions.
    pub fn of_loop(&self, code: Function<'_>, round: &Loop<'_>) -> Effects {
        if round.is_bounded() {
            return Effects::empty();
        }
        let inside: Effects = round.instrs().map(|instr| self.of_instr(code, instr)).collect();
        let sees_others = inside.intersects(Effects::ATOMIC | Effects::LOCKS | Effects::RACING_READ);
        let is_endless = round.blocks.iter().all(|block| round.exits_of(*block).next().is_none());
        // A loop round a wait for a condition is judged by that wait.
        if (sees_others || is_endless) && !inside.contains(Effects::WAITS) {
            Effects::LOOPS | Effects::POLLS
        } else {
            Effects::LOOPS
        }
    }

    /// Adds effects to the functions that have them, and to all their callers.
    fn spread(&mut self, solution: &memory::Solution, own: &[(Symbol, Effects)]) {
        for effect in Effects::all() {
            let having = own.iter().filter(|(_, effects)| effects.contains(effect)).map(|(function, _)| *function);
            for function in solution.with_callers(having) {
                self.functions.entry(function).and_modify(|effects| *effects |= effect);
            }
        }
    }
}

/// A race that is only possible does not count where the pointers say next to nothing.
fn racing_accesses(db: &dyn Db, program: Program<'_>) -> FxHashSet<(Site, AccessKind)> {
    let (walk, races, mut racing) = (walk(db, program), races(db, program), FxHashSet::default());
    for contended in races.contended.iter().filter(|own| own.cause.is_none()) {
        let least = if contended.location.object.is_widened() { Verdict::Likely } else { Verdict::Possible };
        racing.extend(contended.groups.iter().filter(|(_, verdict)| *verdict >= least).map(|(group, _)| *group));
    }
    let accesses = racing.iter().flat_map(|group| &races.groups[*group as usize]);
    let accesses = accesses.map(|index| &walk.accesses[*index as usize].0);
    accesses.map(|access| (access.site, access.kind)).collect()
}

#[salsa::tracked]
pub(super) fn table<'db>(db: &'db dyn Db, program: Program<'db>) -> Table {
    let (solution, all) = (memory::solution(db, program), Vec::from_iter(Function::all(db, program)));
    let functions = all.iter().map(|code| (code.symbol, Effects::empty())).collect();
    let mut table = Table { functions, racing: racing_accesses(db, program) };
    let own = |code: &Function<'_>| {
        let mut effects: Effects = code.body.instrs().map(|instr| table.of_instr(*code, instr)).collect();
        effects.extend(code.body.blocks.iter().map(|block| of_jump(&block.jump)));
        effects.extend(code.body.blocking_calls.iter().map(|call| of_blocking(code.body, call)));
        if code.body.damaged {
            effects |= Effects::UNKNOWN;
        }
        if memory::component(db, program, code.symbol).is_some() {
            effects |= Effects::LOOPS;
        }
        (code.symbol, effects)
    };
    let own = Vec::from_iter(all.iter().map(own));
    table.spread(solution, &own);
    // Whether a loop polls depends on what its callees do.
    let of_loops = |code: &Function<'_>| {
        (code.symbol, loops(code.body, &|_| true).iter().map(|round| table.of_loop(*code, round)).collect())
    };
    let of_loops = Vec::from_iter(all.iter().map(of_loops));
    table.spread(solution, &of_loops);
    table
}

/// The effects of the code at a site, less those of the parts that are `left_out`.
pub fn effects_in(db: &dyn Db, program: Program<'_>, site: Site, repetition: Repetition, left_out: &[Span]) -> Effects {
    let Some(code) = Function::new(db, program, site.function) else { return Effects::UNKNOWN };
    let (table, blocks) = (table(db, program), &code.body.blocks);
    let counts = |span| site.span.contains(span) && !left_out.iter().any(|part| part.contains(span));
    let instrs = code.body.instrs().filter(|instr| counts(instr.span));
    let mut effects: Effects = instrs.map(|instr| table.of_instr(code, instr)).collect();
    effects.extend(blocks.iter().filter(|block| counts(block.jump_span)).map(|block| of_jump(&block.jump)));
    let calls = code.body.blocking_calls.iter().filter(|call| counts(call.span));
    effects.extend(calls.map(|call| of_blocking(code.body, call)));
    if code.body.gaps.iter().any(|gap| counts(gap.span)) {
        effects |= Effects::UNKNOWN;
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
