//! The verdict on each assertion. Only constant conditions and the call graph decide one.

use racelens_analysis::{Site, pointers};
use racelens_ir::{Jump, Program, Symbol, program};
use racelens_syntax::items::{Role, Strength};
use racelens_syntax::{Db, unit};
use rustc_hash::FxHashSet;

use crate::{Assertion, Location, Status};

pub(crate) fn assertions(db: &dyn Db, program: Program<'_>) -> Vec<Assertion> {
    let reachable: FxHashSet<Symbol> = pointers::solution(db, program).reachable.iter().copied().collect();
    let mut functions = reachable.clone();
    for &unit in program::units(db, program) {
        let declared = unit::index(db, unit).own_entries().flat_map(|entry| &entry.declares);
        let defined =
            declared.filter(|declared| declared.role == Role::Function && declared.strength > Strength::StandIn);
        functions.extend(defined.map(|declared| racelens_ir::symbol_of(db, unit, declared.name)));
    }
    let mut assertions = Vec::new();
    for function in functions {
        let Some(body) = racelens_ir::body(db, program, function).filter(|body| !body.synthetic) else { continue };
        for &span in &body.assertions {
            let status = match body.blocks.iter().any(|block| block.jump == Jump::Fail && block.jump_span == span) {
                _ if !reachable.contains(&function) => Status::Unreachable,
                true => Status::Unproved,
                false => Status::Proved,
            };
            assertions.extend(
                Location::of_site(db, program, Site { function, span }).map(|location| Assertion { location, status }),
            );
        }
    }
    assertions
}
