//! What a hover says of the invariant of a struct that holds its own lock.

use std::ops::Range;

use racelens_analysis::memory::MemoryLocation;
use racelens_domains::Strided;
use racelens_ir::{Named, Program};
use racelens_provers::values::monitors::{self, Monitor};
use racelens_provers::values::{Dim, Focus};
use racelens_syntax::Db;

use super::invariants::{Writer, quoted};
use crate::naming;

/// Each monitor of a field's struct, with the bytes of the field.
fn monitors_of(named: Named) -> Vec<(Monitor, Range<u32>)> {
    let Named::Field(record, position) = named else { return Vec::new() };
    let Some(field) = record.record().and_then(|record| record.fields.get(position)) else { return Vec::new() };
    let [start, size] = [field.offset, field.size().unwrap_or(0)].map(|own| u32::try_from(own).unwrap_or(u32::MAX));
    Monitor::all_of(record).into_iter().map(|monitor| (monitor, start..start.saturating_add(size))).collect()
}

/// The facts on the fields at the offsets that `is_wanted` picks.
fn facts(db: &dyn Db, program: Program<'_>, monitor: Monitor, is_wanted: impl Fn(u32) -> bool) -> Option<String> {
    let invariant = monitors::invariant(db, program, monitor)?;
    let writer = Writer { db, program, focus: Focus::Monitor(monitor), body: None };
    let facts =
        writer.facts(&invariant.environment, |dim| matches!(dim, Dim::Cell(cell) if is_wanted(cell.offset)), true);
    (!facts.is_empty()).then(|| quoted(&facts))
}

pub(super) fn of_lock(db: &dyn Db, program: Program<'_>, named: Named) -> Option<String> {
    let (monitor, _) = monitors_of(named).into_iter().find(|(monitor, bytes)| bytes.start == monitor.lock)?;
    let changing = &monitors::invariant(db, program, monitor)?.changing;
    let facts = facts(db, program, monitor, |field| changing.contains(&field))?;
    Some(format!("Whenever it is free, in every `{}`: {facts}", monitor.ty))
}

pub(super) fn of_field(db: &dyn Db, program: Program<'_>, named: Named) -> Option<String> {
    monitors_of(named).into_iter().find_map(|(monitor, bytes)| {
        let facts = facts(db, program, monitor, |field| bytes.contains(&field))?;
        let lock =
            MemoryLocation { object: monitor.instances()[0], offsets: Strided::at(monitor.lock.into()), size: 1 };
        Some(format!("Whenever `{}` is free, in every `{}`: {facts}", naming::subject(lock, "")?, monitor.ty))
    })
}
