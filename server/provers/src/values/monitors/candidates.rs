//! The monitors whose invariants may say something of a function's values.

use racelens_analysis::detect::races::races;
use racelens_analysis::memory::{self, Object};
use racelens_ir::{Base, Op, Place, Program, Step, Symbol, Type};
use racelens_syntax::Db;

use super::Monitor;
use crate::IndexSet;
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
    let locks = contended.flat_map(|own| own.guards()).filter_map(|lock| lock.sole());
    locks.map(|(object, offset)| Monitor::Global(Lock { object, offset })).collect()
}

/// Those whose numbers a function reads, itself or in a function that it calls.
pub(super) fn read_by(db: &dyn Db, program: Program<'_>, function: Symbol) -> IndexSet<Monitor> {
    let instrs = |function| racelens_ir::body(db, program, function).into_iter().flat_map(|body| body.instrs());
    let mut functions = IndexSet::from_iter([function]);
    functions.extend(instrs(function).filter_map(|instr| instr.op.direct_callee()));
    let mut structs = IndexSet::default();
    let mut variables = IndexSet::default();
    for (function, instr) in functions.into_iter().flat_map(|own| instrs(own).map(move |instr| (own, instr))) {
        let Op::Load { place, .. } = &instr.op else { continue };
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
