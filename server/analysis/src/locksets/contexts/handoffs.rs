//! Accesses that may be ordered by a wait which no stage follows, such as the read of a pipe.
//!
//! This proves nothing. But where one access comes just before a `write` and the other after a `read`, and neither holds
//! a lock, the lack of a lock is no evidence of a race.

use racelens_ir::{Callee, Medium, Op, Operand, Program, Symbol, SyncOp};
use racelens_syntax::{Db, Span};
use rustc_hash::FxHashMap;

use crate::locksets::summary;
use crate::memory;

/// A wait is looked for through so many levels of helper functions, and of callers.
const MAX_LEVELS: u8 = 2;

/// Sets of [`Medium`]s, as bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Handoff {
    /// The thread has waited on these, on every path here, since it last started another.
    awaited: u16,
    /// It may go on to wake another through these.
    wakes: u16,
}

/// Assembly that moves a word or exchanges one is how some programs write their atomics.
const ASSEMBLY: Handoff = Handoff { awaited: 1 << Medium::Assembly as u8, wakes: 1 << Medium::Assembly as u8 };

/// A condition variable, beside the bits of the [`Medium`]s.
const CONDITION: u16 = 1 << 15;
/// A barrier.
const BARRIER: u16 = 1 << 14;

impl Handoff {
    pub fn may_order(self, other: Self) -> bool {
        let unordering = CONDITION | BARRIER | bit(Medium::Sequence) | bit(Medium::Line);
        ((self.awaited & other.wakes) | (other.awaited & self.wakes)) & !unordering != 0
            || (self.is_near_assembly() && other.is_near_assembly())
    }

    /// Whether one comes before all its thread's barriers and the other after one, or the other way round.
    pub fn is_in_other_phase(self, other: Self) -> bool {
        let phase = |own: Self| (own.awaited & BARRIER != 0, own.wakes & BARRIER != 0);
        phase(self) != phase(other) && ((self.awaited & other.wakes) | (other.awaited & self.wakes)) & BARRIER != 0
    }

    /// Whether it is between the start and the end of a section.
    pub fn is_within(self, medium: Medium) -> bool {
        self.awaited & self.wakes & bit(medium) != 0
    }

    /// Whether a grace period has passed before it, and the other is made by a reader, which that has waited for.
    pub fn follows_reader(self, other: Self) -> bool {
        self.awaited & other.wakes & bit(Medium::Grace) != 0
    }

    /// Whether assembly that may order it comes before it, or after it.
    pub fn is_near_assembly(self) -> bool {
        (self.awaited | self.wakes) & bit(Medium::Assembly) != 0
    }

    pub fn follows_assembly(self) -> bool {
        self.awaited & bit(Medium::Assembly) != 0
    }

    /// Whether the thread has waited for a condition.
    pub fn has_waited(self) -> bool {
        self.awaited & CONDITION != 0
    }

    /// Whether the thread goes on to signal a condition, and the other has waited for one.
    pub fn may_signal(self, other: Self) -> bool {
        self.wakes & other.awaited & CONDITION != 0
    }

    fn or(self, other: Self) -> Self {
        Self { awaited: self.awaited | other.awaited, wakes: self.wakes | other.wakes }
    }

    fn and(self, other: Self) -> Self {
        Self { awaited: self.awaited & other.awaited, wakes: self.wakes & other.wakes }
    }
}

fn bit(medium: Medium) -> u16 {
    1 << medium as u8
}

/// What an operation may wait on and wake through, by itself or within some levels of calls.
fn of_operation(db: &dyn Db, program: Program<'_>, op: &Op, levels: u8) -> Handoff {
    match *op {
        Op::Sync { op: SyncOp::Await(Medium::Assembly) | SyncOp::Wake(Medium::Assembly), .. } => ASSEMBLY,
        Op::Sync { op: SyncOp::Await(medium), .. } => Handoff { awaited: bit(medium), wakes: 0 },
        Op::Sync { op: SyncOp::Wake(medium), .. } => Handoff { awaited: 0, wakes: bit(medium) },
        Op::Sync { op: SyncOp::BarrierWait, .. } => Handoff { awaited: BARRIER, wakes: BARRIER },
        Op::Wait { .. } => Handoff { awaited: CONDITION, wakes: 0 },
        Op::Sync { op: SyncOp::Notify | SyncOp::NotifyAll, .. } => Handoff { awaited: 0, wakes: CONDITION },
        Op::Call { callee: Callee::Value(Operand::Function(callee)), .. } if levels > 0 => {
            let own = of_function(db, program, callee, levels - 1);
            // A function that joins threads has met those at its barrier, and not the ones that run later.
            let joins = || summary::effect(db, program, callee).is_some_and(|effect| effect.may_join);
            if own.awaited & BARRIER != 0 && joins() {
                own.and(Handoff { awaited: !BARRIER, wakes: !BARRIER })
            } else {
                own
            }
        }
        _ => Handoff::default(),
    }
}

#[salsa::tracked(returns(copy))]
fn of_function<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol, levels: u8) -> Handoff {
    let Some(body) = racelens_ir::body(db, program, function) else { return Handoff::default() };
    let each = body.instrs().map(|instr| of_operation(db, program, &instr.op, levels));
    each.fold(Handoff::default(), Handoff::or)
}

#[salsa::tracked(returns(copy))]
fn opens_channel<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> bool {
    let mut instrs = racelens_ir::body(db, program, function).into_iter().flat_map(|body| body.instrs());
    instrs.any(|instr| matches!(instr.op, Op::Sync { op: SyncOp::OpenChannel, .. }))
}

/// The media through which one part of the program may wake another.
#[salsa::tracked(returns(copy))]
fn usable_media<'db>(db: &'db dyn Db, program: Program<'db>) -> u16 {
    let mut functions = memory::solution(db, program).reachable.iter();
    let all = functions.clone().map(|function| of_function(db, program, *function, 0));
    let all = all.fold(Handoff::default(), Handoff::or);
    let media = all.awaited & all.wakes;
    let channel = bit(Medium::Channel);
    let has_channel = media & channel != 0 && functions.any(|function| opens_channel(db, program, *function));
    if has_channel { media } else { media & !channel }
}

/// For each operation of a function, what comes before and after it there. Jumps back are left out.
fn within<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Vec<(&'db racelens_ir::Instr, Handoff)> {
    let Some(body) = racelens_ir::body(db, program, function) else { return Vec::new() };
    let own = |instr: &racelens_ir::Instr| of_operation(db, program, &instr.op, MAX_LEVELS);
    let forwards = |index: usize| {
        body.blocks[index].jump.successors().into_iter().map(|next| next.index()).filter(move |next| *next > index)
    };
    let mut awaited_at_start = vec![u16::MAX; body.blocks.len()];
    let mut all = Vec::new();
    awaited_at_start[0] = 0;
    // A condition is waited for in a loop that may not run at all, so what follows that in the text counts.
    let repeated = body.blocks.iter().filter(|block| block.repeats).flat_map(|block| &block.instrs);
    let waits = repeated.clone().filter(|instr| own(instr).awaited & CONDITION != 0);
    let loop_barrier = repeated.fold(0, |all, instr| all | (own(instr).awaited & BARRIER));
    let first_wait = waits.map(|instr| instr.span.last).min().unwrap_or(u32::MAX);
    for (index, block) in body.blocks.iter().enumerate() {
        let mut awaited = awaited_at_start[index];
        for instr in &block.instrs {
            if instr.span.first > first_wait {
                awaited |= CONDITION;
            }
            // An earlier wait can't have been for the new thread.
            awaited = if matches!(instr.op, Op::Spawn { .. }) { 0 } else { awaited | own(instr).awaited };
            let around = if block.repeats { loop_barrier } else { 0 };
            all.push((instr, Handoff { awaited: awaited | around, wakes: around }));
        }
        for next in forwards(index) {
            awaited_at_start[next] &= awaited;
        }
    }
    let mut wakes_from_start = vec![0; body.blocks.len()];
    let mut backwards = all.iter_mut().rev();
    for (index, block) in body.blocks.iter().enumerate().rev() {
        let mut wakes = forwards(index).fold(0, |wakes, next| wakes | wakes_from_start[next]);
        for (instr, handoff) in backwards.by_ref().take(block.instrs.len()) {
            wakes |= own(instr).wakes;
            handoff.wakes |= wakes;
        }
        wakes_from_start[index] = wakes;
    }
    all
}

/// What holds at all of a function's direct calls of each other.
#[salsa::tracked]
fn at_calls<'db>(db: &'db dyn Db, program: Program<'db>, caller: Symbol) -> FxHashMap<Symbol, Handoff> {
    let mut calls = FxHashMap::<Symbol, Handoff>::default();
    for (instr, handoff) in within(db, program, caller) {
        if let Some(callee) = instr.op.direct_callee() {
            let own = of_operation(db, program, &instr.op, MAX_LEVELS);
            // What the callee itself does says nothing of what comes before and after its accesses.
            let around = Handoff { awaited: handoff.awaited & !own.awaited, wakes: handoff.wakes & !own.wakes };
            calls.entry(callee).and_modify(|known| *known = known.and(around)).or_insert(around);
        }
    }
    calls
}

/// What holds at every call of a function.
#[salsa::tracked(returns(copy))]
fn inherited<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol, levels: u8) -> Handoff {
    let from = |caller: &Symbol| {
        let own = at_calls(db, program, *caller).get(&function).copied().unwrap_or_default();
        if levels > 1 { own.or(inherited(db, program, *caller, levels - 1)) } else { own }
    };
    let callers = memory::call_graph(db, program).callers.get(&function).into_iter().flatten();
    callers.map(from).reduce(Handoff::and).unwrap_or_default()
}

/// By the spans of a function's operations.
pub(super) fn handoffs(db: &dyn Db, program: Program<'_>, function: Symbol) -> FxHashMap<Span, Handoff> {
    let mut by_span = FxHashMap::<Span, Handoff>::default();
    let media = usable_media(db, program);
    if media != 0 {
        let around = inherited(db, program, function, MAX_LEVELS);
        for (instr, handoff) in within(db, program, function) {
            let known = by_span.entry(instr.span).or_default();
            *known = known.or(handoff).or(around).and(Handoff { awaited: media, wakes: media });
        }
    }
    by_span
}
