//! What the analysis needs to know of a function's code before it starts.

use fixedbitset::FixedBitSet;
use racelens_ir::*;
use racelens_syntax::{Db, Id};
use smallvec::SmallVec;

use super::environment::Thresholds;

/// The first and the last block of a loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LoopRange {
    pub head: usize,
    pub last: usize,
}

/// The facts about a function's loops, registers and constants that guide its analysis.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct ControlFacts {
    /// The loops, in order. Any two are nested or apart.
    pub loops: Vec<LoopRange>,
    /// For each instruction of each block, the registers that are not needed after it.
    pub deaths: Vec<Vec<SmallVec<[Var; 2]>>>,
    /// Registers that are set to a constant somewhere, and otherwise only to a test. Their paths are kept apart.
    pub flags: Vec<Var>,
    /// The parts of global variables that it sets to several constants, and reads. Their paths are kept apart too.
    pub global_flags: Vec<(Symbol, i64)>,
    /// The registers that a branch or the result depends on.
    pub steering: FixedBitSet,
    /// The constants that it compares with, and their neighbours.
    pub thresholds: Id<Thresholds>,
}

const MAX_THRESHOLDS: usize = 200;

fn deaths(body: &Body, block: &Block) -> Vec<SmallVec<[Var; 2]>> {
    let successors = block.jump.successors();
    let lives_on = |var: &Var| {
        block.jump.value() == Some(Operand::Var(*var))
            || successors.iter().any(|next| body.blocks[next.index()].live.binary_search(var).is_ok())
    };
    let mut is_live = rustc_hash::FxHashMap::default();
    let mut deaths = Vec::from_iter(block.instrs.iter().rev().map(|instr| {
        let mentioned = instr.uses.iter().copied().chain(instr.op.defines());
        let dead = mentioned.filter(|var| !is_live.get(var).copied().unwrap_or_else(|| lives_on(var))).collect();
        if let Some(dst) = instr.op.defines() {
            is_live.insert(dst, false);
        }
        for var in &instr.uses {
            is_live.insert(*var, true);
        }
        dead
    }));
    deaths.reverse();
    deaths
}

fn flags(body: &Body) -> Vec<Var> {
    let mut constants = vec![0u32; body.locals.len()];
    let mut others = vec![0u32; body.locals.len()];
    let mut is_test = vec![false; body.locals.len()];
    let mut tests = others.clone();
    for instr in body.instrs() {
        let Some(dst) = instr.op.defines().map(Var::index) else { continue };
        is_test[dst] = match instr.op {
            Op::Assign(_, Rvalue::Binary(op, ..)) => op.compares(),
            Op::Assign(_, Rvalue::Use(Operand::Var(source))) => is_test[source.index()],
            _ => false,
        };
        match instr.op {
            Op::Assign(_, Rvalue::Use(Operand::Int(_))) => constants[dst] += 1,
            _ if is_test[dst] => tests[dst] += 1,
            _ => others[dst] += 1,
        }
    }
    (0..body.locals.len())
        .filter(|var| constants[*var] > 0 && constants[*var] + tests[*var] > 1 && others[*var] == 0)
        .map(|var| Var(var as u32))
        .collect()
}

fn global_flags(body: &Body) -> Vec<(Symbol, i64)> {
    let named = |place: &Place| {
        let Base::Global(symbol) = place.base else { return None };
        let shift = |step: &Step| if let Step::Shift(bytes) = *step { Some(bytes) } else { None };
        Some((symbol, place.steps.iter().map(shift).sum::<Option<i64>>()?))
    };
    let mut stored = crate::IndexMap::<_, crate::IndexSet<i128>>::default();
    let mut flags = crate::IndexSet::default();
    for instr in body.instrs() {
        match instr.op {
            Op::Store { ref place, value: Operand::Int(value), .. } if let Some(name) = named(place) => {
                stored.entry(name).or_default().insert(value);
            }
            Op::Load { ref place, .. } => {
                flags.extend(named(place).filter(|name| stored.get(name).is_some_and(|values| values.len() > 1)))
            }
            _ => {}
        }
    }
    flags.into_iter().take(2).collect()
}

fn steering(body: &Body) -> FixedBitSet {
    let mut steering = FixedBitSet::with_capacity(body.locals.len());
    for block in body.blocks.iter().rev().chain(body.blocks.iter().rev()) {
        steering.extend(block.jump.value().and_then(Operand::var).map(Var::index));
        for instr in block.instrs.iter().rev() {
            if matches!(instr.op, Op::Assign(dst, _) if steering[dst.index()]) {
                steering.extend(instr.uses.iter().map(|var| var.index()));
            }
        }
    }
    steering
}

pub(super) fn thresholds(constants: impl Iterator<Item = i128>) -> Id<Thresholds> {
    let mut all: Vec<i128> = constants.chain([-1, 0, 1]).collect();
    all.sort_by_key(|value| (value.unsigned_abs(), *value));
    all.dedup();
    all.truncate(MAX_THRESHOLDS);
    all.sort();
    Id::new(Thresholds(all))
}

#[salsa::tracked(returns(as_ref))]
pub(super) fn control_facts<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<ControlFacts> {
    let body = racelens_ir::body(db, program, function)?;
    let compared = body.instrs().filter_map(|instr| match instr.op {
        Op::Assign(_, Rvalue::Binary(op, _, a, b)) if op.compares() => a.int().or(b.int()),
        _ => None,
    });
    Some(ControlFacts {
        loops: body.loop_ranges().into_iter().map(|(head, last)| LoopRange { head, last }).collect(),
        deaths: body.blocks.iter().map(|block| deaths(body, block)).collect(),
        flags: flags(body),
        global_flags: global_flags(body),
        steering: steering(body),
        thresholds: thresholds(compared.flat_map(|value| [value.saturating_sub(1), value, value.saturating_add(1)])),
    })
}
