//! Nodes that are used again, as from a free list.
//!
//! Once an insert is seen to put its value into a node that has been shared, a view keeps nothing of the nodes that other threads have
//! taken out. Its pointers to them are *stale*: a read through one finds anything, and one may be equal to any other pointer. So a
//! write to a node that a thread has taken out changes no other view, though it may race with such a read.

use super::access::Write;
use super::heap::{Heap, Status, Value};
use super::quantify::{Analysis, Phase, Probe, Stop, View};
use super::{Obstacle, Outcome};
use crate::flat::{Access, Instruction, Line, Place};

impl Value {
    pub fn stale(offset: Option<i16>) -> Self {
        offset.map_or(Self::Unknown, Self::Stale)
    }
}

impl Heap {
    pub fn forget_detached(&mut self, statics: usize) {
        let reached = self.reached(0..statics);
        let is_detached = |node: usize| self.nodes[node].status == Status::Shared && !reached.contains(&node);
        let detached = Vec::from_iter((0..self.nodes.len()).map(is_detached));
        let forget = |node: u8, offset| {
            if detached[usize::from(node)] { Value::stale(offset) } else { Value::Pointer(node, offset) }
        };
        self.change_values(|value| value.redirected(forget));
    }
}

impl View {
    /// A removal is about to put a node where it can be used again. The value in it must not come out again, whichever that is.
    pub fn forget_removed(&mut self, write: Write) {
        let Some(node) = write.value.node().filter(|_| self.thread.phase != Phase::Open) else { return };
        let node = &mut self.heap.nodes[node];
        if node.status == Status::Claimed {
            node.cells.iter_mut().filter(|cell| matches!(cell, Value::Data(_))).for_each(|cell| *cell = Value::Unknown);
        }
    }
}

impl Analysis<'_> {
    pub(super) fn access_stale(
        &mut self,
        view: View,
        line: &Line,
        at: i16,
        place: Place,
        access: Access,
    ) -> Outcome<View, Stop> {
        if self.code.lines.iter().any(|line| matches!(line.instruction, Instruction::Access(_, Access::Free))) {
            return Err(Obstacle::Frees(line.site).into());
        }
        if !matches!(access, Access::Load | Access::Touch { writes: false }) {
            return Err(Obstacle::Unsupported(line.site, "a write to a node that another thread may use again").into());
        }
        let bytes = place.bytes(Some(at.into()));
        let probe =
            |site| Probe { site, bytes, writes: false, atomic: place.order.is_some(), matters: true, is_first: false };
        self.stale_reads.extend(line.site.map(probe));
        Ok(view.finished(line, Value::Unknown))
    }

    /// `write` is to a node that no variable is.
    pub(super) fn find_stale_races(&mut self, write: &Probe) {
        for read in self.stale_reads.iter().filter(|read| read.conflicts_with(write)) {
            self.facts.racy.extend([read.site, write.site]);
            self.facts.fatal_race.get_or_insert(if read.atomic { write.site } else { read.site });
        }
    }
}
