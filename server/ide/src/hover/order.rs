//! What a fence or an atomic access orders.

use racelens_analysis::Site;
use racelens_ir::options::MemoryModel;
use racelens_ir::{Op, Order, Program, Side};
use racelens_syntax::{Db, File};

use crate::{Location, mentions};

fn side(side: Side) -> &'static str {
    match side {
        Side::Loads => "reads",
        Side::Stores => "writes",
        Side::All => "reads and writes",
    }
}

fn fence(kind: &str, before: Side, after: Side) -> String {
    format!("**{kind}**: this thread's earlier {} stay before its later {}", side(before), side(after))
}

fn access(order: Order, loads: bool, stores: bool) -> Vec<String> {
    let noun = match (loads, stores) {
        (true, true) => "update",
        (true, false) => "load",
        _ => "store",
    };
    let (acquires, releases) = (loads && order.acquires(), stores && order.releases());
    let title = match order {
        Order::SeqCst => "Sequentially consistent",
        _ if acquires && releases => "Acquire and release",
        _ if acquires => "Acquire",
        _ if releases => "Release",
        _ => return vec![format!("**Relaxed {noun}**: it is atomic, and orders no access to any other place")],
    };
    let lines = [
        (true, format!("**{title} {noun}**")),
        (
            releases,
            "This thread's earlier accesses happen before all that follows an acquire which reads this value".into(),
        ),
        (
            acquires,
            "This thread's later accesses happen after all that came before the release which it reads from".into(),
        ),
        (order == Order::SeqCst, "All threads agree on one order of the sequentially consistent operations".into()),
        (order != Order::SeqCst && !loads, "A later read of another place may still overtake it".into()),
    ];
    lines.into_iter().filter(|line| line.0).map(|line| line.1).collect()
}

fn describe(op: &Op, model: MemoryModel) -> Option<Vec<String>> {
    let keeps = |before, after| match model {
        MemoryModel::Sc => true,
        MemoryModel::Tso => before == Side::Loads || after == Side::Stores,
        MemoryModel::Pso => before == Side::Loads,
        MemoryModel::Rmo | MemoryModel::C11 => false,
    };
    let fences = match *op {
        Op::Load { order, .. } => return Some(access(order?, true, false)),
        Op::Store { order, .. } => return Some(access(order?, false, true)),
        Op::Update { order, .. } => return Some(access(order, true, true)),
        Op::CompareSwap { order, on_failure, .. } => {
            let failure = format!("If it fails: {}", access(on_failure, true, false).swap_remove(0));
            return Some(access(order, true, true).into_iter().chain([failure]).collect());
        }
        Op::Fence(Order::Relaxed) => return Some(vec!["**Relaxed fence**: it orders nothing".into()]),
        Op::Fence(Order::SeqCst) => vec![("Full fence", Side::All, Side::All)],
        Op::Fence(order) => {
            let acquire = order.acquires().then_some(("Acquire fence", Side::Loads, Side::All));
            acquire.into_iter().chain(order.releases().then_some(("Release fence", Side::All, Side::Stores))).collect()
        }
        Op::Membar(before, after) => vec![("Partial fence", before, after)],
        _ => return None,
    };
    let is_idle = fences.iter().all(|(_, before, after)| keeps(*before, *after));
    let lines = fences.iter().map(|(kind, before, after)| fence(kind, *before, *after));
    Some(lines.chain(is_idle.then(|| format!("Under {}, they would anyway", model.title()))).collect())
}

/// The innermost such operation at a place.
pub(crate) fn at(db: &dyn Db, program: Program<'_>, file: File, offset: u32) -> Option<(Location, Vec<String>)> {
    let model = program.options(db).memory_model;
    let found = mentions::functions_at(db, program, file, offset).flat_map(|(function, body)| {
        body.instrs().filter_map(move |instr| {
            let lines = describe(&instr.op, model)?;
            let location = Location::of_site(db, program, Site { function, span: instr.span })?;
            location.holds(file, offset).then_some((location, matches!(instr.op, Op::Load { .. }), lines))
        })
    });
    let innermost = found.min_by_key(|(location, is_load, _)| (location.end - location.start, *is_load));
    innermost.map(|(location, _, lines)| (location, lines))
}
