//! What a hover says of the invariant of a lock and the numbers that it guards.

use racelens_analysis::memory::{MemoryLocation, Object};
use racelens_domains::Strided;
use racelens_ir::{Named, Program};
use racelens_provers::values::monitors::{self, Monitor};
use racelens_provers::values::{Cell, Dim, Focus};
use racelens_syntax::Db;

use super::invariants::{Writer, quoted};
use crate::naming;

/// The monitors that a name may be a part of.
pub(super) struct Monitors<'a> {
    pub db: &'a dyn Db,
    pub program: Program<'a>,
    pub named: Named,
    /// Whether the name stands for a byte of an object.
    pub covers: &'a dyn Fn(Object, i64) -> bool,
}

impl Monitors<'_> {
    fn of_struct(&self) -> Vec<Monitor> {
        if let Named::Field(record, _) = self.named { Monitor::all_of(record) } else { Vec::new() }
    }

    /// As in "Whenever it is free, `count <= size`", for the fields that `is_wanted` picks.
    fn line(&self, monitor: Monitor, lock: &str, is_wanted: impl Fn(Cell) -> bool) -> Option<String> {
        let Self { db, program, .. } = *self;
        let environment = &monitors::invariant(db, program, monitor)?.environment;
        let writer = Writer { db, program, focus: Focus::Monitor(monitor), body: None };
        let facts = writer.facts(environment, |dim| matches!(dim, Dim::Cell(cell) if is_wanted(cell)), true);
        let every = if let Monitor::Struct { ty, .. } = monitor { format!("in every `{ty}`: ") } else { String::new() };
        (!facts.is_empty()).then(|| format!("Whenever {lock} is free, {every}{}", quoted(&facts)))
    }

    pub fn of_lock(&self) -> Option<String> {
        let all = self.of_struct().into_iter().chain(monitors::guarding(self.db, self.program, |_| true));
        let mut own = all.filter(|monitor| (self.covers)(monitor.lock().object, monitor.lock().offset));
        let monitor = own.next()?;
        let changing = &monitors::invariant(self.db, self.program, monitor)?.changing;
        self.line(monitor, "it", |cell| changing.contains(&cell))
    }

    /// `is_in` says whether the name stands for any part of an object.
    pub fn of_data(&self, is_in: impl Fn(Object) -> bool) -> Option<String> {
        self.of_struct().into_iter().chain(monitors::guarding(self.db, self.program, is_in)).find_map(|monitor| {
            let lock = monitor.lock();
            let name = naming::subject(
                MemoryLocation { object: lock.object, offsets: Strided::at(lock.offset), size: 1 },
                "",
            )?;
            self.line(monitor, &format!("`{name}`"), |cell| (self.covers)(cell.object, cell.offset.into()))
        })
    }
}
