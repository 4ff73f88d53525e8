//! `assertion`, and the verdict on each assertion.

use racelens_analysis::{Site, pointers};
use racelens_explore::Fault;
use racelens_ir::{Jump, Symbol, program};
use racelens_syntax::items::{Role, Strength};
use racelens_syntax::unit;
use rustc_hash::FxHashSet;

use super::{Context, Draft};
use crate::{Assertion, Code, Report, Status, naming, schedule};

pub(super) fn add(context: &mut Context<'_>, report: &mut Report) {
    let Context { db, program, explored, .. } = *context;
    let reachable: FxHashSet<Symbol> = pointers::solution(db, program).reachable.iter().copied().collect();
    let mut functions = reachable.clone();
    for &unit in program::units(db, program) {
        let declared = unit::index(db, unit).own_entries().flat_map(|entry| &entry.declares);
        let defined =
            declared.filter(|declared| declared.role == Role::Function && declared.strength > Strength::StandIn);
        functions.extend(defined.map(|declared| racelens_ir::symbol_of(db, unit, declared.name)));
    }
    for function in functions {
        let Some(body) = racelens_ir::body(db, program, function).filter(|body| !body.synthetic) else { continue };
        for &span in &body.assertions {
            let site = Site { function, span };
            let (Some(location), seen) = (context.locate(site), explored.faults.get(&Fault::Assertion(site))) else {
                continue;
            };
            let may_fail = body.blocks.iter().any(|block| block.jump == Jump::Fail && block.jump_span == span);
            let status = match seen {
                Some(Some(_)) => Status::Violated,
                _ if !reachable.contains(&function) => Status::Unreachable,
                None if !may_fail || explored.exhaustive => Status::Proved,
                _ => Status::Unproved,
            };
            report.assertions.push(Assertion { location, status });
            let Some(Some(witness)) = seen else { continue };
            let thread = witness
                .steps
                .last()
                .map(|last| schedule::thread_names(witness).swap_remove(last.thread))
                .unwrap_or_default();
            let subject = naming::shortened(location.text(db));
            report.findings.extend(context.finding(Draft {
                code: Code::Assertion,
                message: format!("`{subject}` fails in `{thread}`"),
                subject,
                sites: vec![(site, "fails here".into())],
                notes: Vec::new(),
                help: "the schedule shows how".into(),
                unconfirmed: None,
                witness: Some(witness),
            }));
        }
    }
}
