//! Raises the memory orders of atomic accesses and fences, no further than a goal needs.

use std::collections::BTreeMap;

use racelens_analysis::Site;
use racelens_ir::{Order, Program};
use racelens_provers::ordering::{Goal, Repair, Weak, examine};
use racelens_syntax::{Db, lexer};

use super::text::Edits;
use super::{Fix, FixKind, ORDERING_BUDGET};
use crate::{Location, mentions};

const PREFIXES: [&str; 2] = ["memory_order_", "__ATOMIC_"];

pub(crate) fn name(order: Order) -> &'static str {
    match order {
        Order::Relaxed => "relaxed",
        Order::Acquire => "acquire",
        Order::Release => "release",
        Order::AcqRel => "acq_rel",
        Order::SeqCst => "seq_cst",
    }
}

/// Where a call names its order, or the one for failure, and with which prefix.
fn argument(db: &dyn Db, program: Program<'_>, (site, on_failure): (Site, bool)) -> Option<(Location, &'static str)> {
    let call = Location::of_site(db, program, site).filter(|call| mentions::is_own(db, program, call.file))?;
    let (lexed, mut depth, mut found) = (lexer::lexed(db, call.file), 0, Vec::new());
    let first = lexed.ranges.partition_point(|range| range.start < call.start);
    for (range, lexeme) in
        lexed.ranges.iter().zip(&lexed.lexemes).skip(first).take_while(|(range, _)| range.end <= call.end)
    {
        depth += i32::from(lexeme.text == "(") - i32::from(lexeme.text == ")");
        let prefix = PREFIXES.into_iter().find(|prefix| depth == 1 && lexeme.text.starts_with(prefix));
        found.extend(prefix.map(|prefix| (Location { start: range.start, end: range.end, ..call }, prefix)));
    }
    found.get(usize::from(on_failure)).copied()
}

pub(super) fn fix(db: &dyn Db, program: Program<'_>, goal: &Goal) -> Option<Fix> {
    let (mut budget, mut repair, mut raised) = (ORDERING_BUDGET, Repair::default(), BTreeMap::new());
    while let Err(obstacle) = examine(db, program, goal, &repair, &mut budget) {
        raised.extend(obstacle.orders.into_iter().filter(|(key, _)| argument(db, program, *key).is_some()));
        if raised.len() <= repair.orders.len() {
            return None;
        }
        repair.orders = raised.keys().map(|key| (*key, Order::SeqCst)).collect();
    }
    let mut raised = Vec::from_iter(raised);
    raised.sort_by_cached_key(|(key, _)| {
        (!key.1, Location::of_site(db, program, key.0).map(|location| location.order(db)))
    });
    for &(key, weak) in &raised {
        let works = |order: &Order| {
            repair.orders.insert(key, *order);
            examine(db, program, goal, &repair, &mut budget).is_ok()
        };
        let order = weak.choices().find(works).unwrap_or(Order::SeqCst);
        repair.orders.insert(key, order);
    }
    let mut changes = Vec::new();
    for (key, weak) in raised {
        let order = Weak::settled(&repair.orders, key);
        changes.extend((order != weak.order).then_some((key, order)));
    }
    rewrite(db, program, changes)
}

/// There is none if one of the orders is not written out.
pub(super) fn rewrite(db: &dyn Db, program: Program<'_>, orders: Vec<((Site, bool), Order)>) -> Option<Fix> {
    orders.first()?;
    let (mut edits, mut changes) = (Edits::default(), Vec::new());
    for (key, order) in orders {
        let (location, prefix) = argument(db, program, key)?;
        let word = if prefix == PREFIXES[0] { name(order).into() } else { name(order).to_uppercase() };
        edits.replace(location, format!("{prefix}{word}"));
        changes.push(format!("`{}` on line {}", name(order), location.line(db)));
    }
    let title = match changes.len() {
        1 | 2 => format!("Use {}", changes.join(" and ")),
        count => format!("Raise {count} memory orders"),
    };
    edits.into_fix(db, FixKind::RaiseOrder, title).ok()
}
