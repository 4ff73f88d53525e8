//! The monitors whose invariants may say something of an assertion or a variable.

use racelens_analysis::Site;
use racelens_analysis::detect::races::races;
use racelens_analysis::memory::{self, Object};
use racelens_ir::{Base, Block, Body, Jump, Op, Place, Program, Step, Symbol, Type};
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use super::Monitor;
use crate::IndexSet;
use crate::dependence::{Dependences, dependences};
use crate::values::Lock;

/// The structs that a place lies in, from the one that its pointer leads to inwards.
fn structs_around(mut ty: Type, place: &Place) -> Vec<Type> {
    let shift = |step: &Step| if let Step::Shift(bytes) = *step { u64::try_from(bytes).ok() } else { None };
    let mut offset: u64 = place.steps.iter().map_while(shift).sum();
    let mut all = Vec::new();
    while let Some(field) = ty.record().and_then(|record| record.fields.iter().rfind(|field| field.offset <= offset)) {
        all.push(ty.unqualified());
        (ty, offset) = (field.ty, offset - field.offset);
    }
    all
}

/// The locks, of which there is one each, that guard some part of the objects that `is_wanted` picks.
pub fn guarding(db: &dyn Db, program: Program<'_>, is_wanted: impl Fn(Object) -> bool) -> IndexSet<Monitor> {
    let contended = races(db, program).contended.iter().filter(|own| is_wanted(own.location.object));
    let locks = contended.flat_map(|own| own.guards()).filter_map(|lock| lock.targets.sole());
    locks.map(|(object, offset)| Monitor::Global(Lock { object, offset })).collect()
}

/// The operations that the tests of some assertions in a function get their values from.
fn sources<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol, sites: &[Site]) -> Vec<&'db Op> {
    let Some(body) = racelens_ir::body(db, program, function) else { return Vec::new() };
    let Dependences { definitions, controllers, .. } = dependences(db, program, function);
    let fails = |block: &Block| block.jump == Jump::Fail && sites.iter().any(|site| site.span == block.jump_span);
    let tests = body.blocks.iter().zip(controllers).filter(|(block, _)| fails(block)).flat_map(|(_, own)| own);
    let mut pending = Vec::from_iter(tests.filter_map(|test| body.blocks[test.index()].jump.value()?.var()));
    let mut seen = FxHashSet::default();
    let mut sources = Vec::new();
    while let Some(var) = pending.pop() {
        for spot in definitions.get(&var).filter(|_| seen.insert(var)).into_iter().flatten() {
            let instr = &body.blocks[spot.block.index()].instrs[spot.position];
            // A test with `&&` or `||` sets its result in branches.
            let branches = controllers[spot.block.index()].iter().filter(|_| instr.uses.is_empty());
            pending.extend(branches.filter_map(|test| body.blocks[test.index()].jump.value()?.var()));
            pending.extend(&instr.uses);
            sources.push(&instr.op);
        }
    }
    sources
}

/// Those whose numbers some assertions in a function read, themselves or in a function that they call.
pub(super) fn read_by(db: &dyn Db, program: Program<'_>, function: Symbol, sites: &[Site]) -> IndexSet<Monitor> {
    let own = sources(db, program, function, sites);
    let ops = |callee| {
        racelens_ir::body(db, program, callee).into_iter().flat_map(Body::instrs).map(move |instr| (callee, &instr.op))
    };
    let called = own.iter().filter_map(|op| op.direct_callee()).flat_map(ops);
    let mut structs = IndexSet::default();
    let mut variables = IndexSet::default();
    for (function, op) in own.iter().map(|op| (function, *op)).chain(called) {
        let Op::Load { place, .. } = op else { continue };
        if place.ty.is_integer() {
            variables.extend(memory::facts(db, program, function).of_place(place).sole().map(|(object, _)| object));
            if let Base::Pointer(_, ty) = place.base {
                structs.extend(structs_around(ty, place));
            }
        }
    }
    let mut all = IndexSet::from_iter(structs.into_iter().flat_map(Monitor::all_of));
    if !variables.is_empty() {
        all.extend(guarding(db, program, |object| variables.contains(&object)));
    }
    all
}
