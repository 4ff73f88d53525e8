//! The base domain's transformer for accesses to memory.

use racelens_ir::types::Scalar;

use super::counts::Recount;
use super::heap::{GapPosition, Heap, Holder, NodeId, Status, Value};
use super::points::WriteCase;
use super::quantify::{Analysis, Probe, Stop, View};
use super::specification::{Operation, Tag};
use super::words::Packing;
use super::{Obstacle, Outcome};
use crate::flat::{Access, CountedPointer, Instruction, Line, Place, SWAPPED};

/// A write to one cell.
#[derive(Clone, Copy)]
pub(super) struct Write {
    pub node: NodeId,
    pub cell: usize,
    pub value: Value,
    pub recount: Option<Recount>,
}

impl Write {
    fn new(node: NodeId, cell: usize, word: Value, packing: Packing) -> Self {
        let (value, recount) = packing.unpack(word);
        Self { node, cell, value, recount }
    }
}

impl Analysis<'_> {
    pub(super) fn access(
        &mut self,
        mut view: View,
        line: &Line,
        place: Place,
        access: Access,
        next: &mut Vec<View>,
    ) -> Outcome<(), Stop> {
        let access = if let Access::Update(..) = access { Access::Touch { writes: true } } else { access };
        let unsupported = |what| Err(Obstacle::Unsupported(line.site, what).into());
        let stored = match access {
            Access::Store(value) | Access::Exchange(value) | Access::CompareSwap(_, value, _) => view.value(value),
            _ => Value::Unknown,
        };
        let (node, base) = match view.value(place.base) {
            Value::Pointer(node, at) => (usize::from(node), at.map(i64::from)),
            Value::Stale(at) => {
                next.push(self.access_stale(view, line, at, place, access)?);
                return Ok(());
            }
            Value::NULL if matches!(access, Access::Free | Access::Touch { .. }) => {
                self.facts.null.extend(line.site);
                next.push(view.finished(line, Value::Unknown));
                return Ok(());
            }
            Value::NULL if self.task.structure.is_some() => return Err(Obstacle::Violation.into()),
            Value::NULL => {
                self.facts.null.extend(line.site);
                return Ok(());
            }
            Value::Foreign if stored.node().is_some() => return unsupported("a node that outside code is given"),
            Value::Foreign => {
                self.facts.null.extend(line.site);
                self.facts.racy.extend(line.site);
                next.push(view.finished(line, if place.is_pointer { Value::Foreign } else { Value::Unknown }));
                return Ok(());
            }
            _ => return unsupported("a pointer whose value is not followed"),
        };
        if view.is_freed(node) {
            return Err(Obstacle::Frees(line.site).into());
        }
        let kind = view.heap.nodes[node].kind;
        let is_visible = self.is_visible(&view);
        let cells = &self.vocabulary.kinds.all[kind].cells;
        let (at, bytes) = (base.zip(place.offset).map(|(base, offset)| base.saturating_add(offset)), place.bytes(base));
        let is_lock = matches!(access, Access::Lock(_) | Access::Unlock | Access::ResetLock);
        let exact =
            cells.iter().position(|cell| Some(cell.offset) == at && (is_lock || Some(cell.size()) == place.size));
        let overlaps = |cell: &usize| {
            cells[*cell].offset < bytes.end
                && bytes.start < cells[*cell].offset.saturating_add_unsigned(cells[*cell].size())
        };
        let touched = Vec::from_iter(
            (0..cells.len().max(view.heap.nodes[node].cells.len()))
                .filter(|cell| *cell >= cells.len() || overlaps(cell)),
        );
        let counted = at.zip(place.size).and_then(|(at, size)| CountedPointer::at(cells, at, size));
        let counted = counted.filter(|_| place.scalar != Scalar::Untracked && !matches!(access, Access::Touch { .. }));
        let (exact, packing) = match (counted, exact) {
            (Some(word), _) => (Some(word.pointer), self.counted(&view, node, word)?),
            (_, Some(cell)) if !is_lock => (exact, self.packing(&view, (node, cell), stored)?),
            _ => (exact, Packing::Bare),
        };
        let is_word = is_lock
            || (matches!(access, Access::Exchange(_) | Access::CompareSwap(..)) && matches!(stored, Value::Int(_)));
        if let Some(cell) = exact.filter(|cell| is_word && !self.vocabulary.kinds.keeps_numbers(kind, *cell)) {
            self.vocabulary.kinds.words.insert((kind, cell));
            return Err(Stop::Restart);
        }
        self.facts.accessed.extend(line.site);
        if view.heap.nodes[node].status != Status::Private {
            self.facts.shared.extend(line.site);
        }
        if is_visible {
            let matters = |cell: &usize| view.heap.nodes[node].cells[*cell] != Value::Unknown;
            let matters = place.is_pointer
                || packing != Packing::Bare
                || stored.is_exact()
                || matches!(stored, Value::Data(_))
                || touched.iter().any(matters);
            self.note_use(&view, node);
            if matters && line.instruction.is_weak() {
                self.facts.orders.weak = self.facts.orders.weak.or(line.site);
            }
            if let Some(site) = line.site.filter(|_| !is_lock) {
                let writes = !matches!(access, Access::Load | Access::Touch { writes: false });
                let (atomic, is_first) = (place.order.is_some(), view.thread.is_first);
                self.probe(&view, node, Probe { site, bytes, writes, atomic, matters, is_first })?;
            }
        }
        match (exact, access) {
            (_, Access::Free) if is_visible => {
                let cell = self.cell_for_free(&view.heap, node);
                return self.write(
                    view.finished(line, Value::Unknown),
                    Write::new(node, cell, Value::Freed, Packing::Bare),
                    next,
                );
            }
            (_, Access::Free | Access::Touch { writes: false }) | (None, Access::Load | Access::ResetLock) => {}
            (Some(cell), Access::Touch { .. }) => {
                return self.write(
                    view.finished(line, Value::Unknown),
                    Write::new(node, cell, Value::Unknown, packing),
                    next,
                );
            }
            (Some(cell), _) => return self.access_cell(view, line, (node, cell, packing), access, stored, next),
            _ if is_lock || stored.is_exact() || stored.node().is_some() => {
                return unsupported("a lock or a pointer in memory that is not followed");
            }
            _ => {
                self.lose_counts(&mut view, line, node, &touched)?;
                let clears = matches!(access, Access::Store(_)) && stored == Value::NULL;
                for cell in touched {
                    let old = &mut view.heap.nodes[node].cells[cell];
                    if !(*old == Value::Unknown || (clears && *old == Value::NULL)) {
                        if is_visible {
                            return unsupported("a write of bytes over a pointer or a lock");
                        }
                        *old = Value::Unknown;
                        if self.vocabulary.kinds.link(kind) == Some(cell) {
                            view.heap.gaps[node] = None;
                        }
                    } else if self.vocabulary.kinds.link(kind) == Some(cell) && view.heap.gaps[node].is_some() {
                        return unsupported("a write of bytes over a pointer or a lock");
                    }
                }
            }
        }
        next.push(view.finished(line, Value::Unknown));
        Ok(())
    }

    /// The cell that says that a node is freed. That is its link, so that freed nodes make no chains, unless the variables need the
    /// link to reach the rest of their list.
    fn cell_for_free(&self, heap: &Heap, node: NodeId) -> usize {
        let Some(link) = self.vocabulary.kinds.link(heap.nodes[node].kind) else { return 0 };
        let reached = |heap: &Heap| heap.reached(0..self.vocabulary.statics).len();
        let mut cut = heap.clone();
        cut.nodes[node].cells[link] = Value::Freed;
        let other = (0..cut.nodes[node].cells.len()).find(|cell| *cell != link);
        other.filter(|_| reached(&cut) < reached(heap)).unwrap_or(link)
    }

    fn access_cell(
        &mut self,
        mut view: View,
        line: &Line,
        (node, cell, packing): (NodeId, usize, Packing),
        access: Access,
        stored: Value,
        next: &mut Vec<View>,
    ) -> Outcome<(), Stop> {
        // To read a link, the first node of its gap is brought into focus.
        if self.vocabulary.kinds.link(view.heap.nodes[node].kind) == Some(cell)
            && view.heap.gaps[node].is_some()
            && !matches!(access, Access::Store(_))
        {
            let mut longer = view.clone();
            longer.heap.materialise(node, cell, GapPosition::First);
            self.access_cell(longer, line, (node, cell, packing), access, stored, next)?;
            view.heap.gaps[node] = None;
        }
        let old = view.heap.nodes[node].cells[cell];
        if self.is_visible(&view) {
            let is_null = old == Value::NULL && self.vocabulary.kinds.holds_pointers(view.heap.nodes[node].kind, cell);
            self.note_read(&mut view, is_null && !matches!(access, Access::Store(_)));
        }
        let read = if let Value::Taken(number, _) = old { Value::Int(number) } else { packing.pack(old) };
        let swapped = |old| match (old, stored) {
            (Value::NULL, Value::Int(number)) if number != 0 => Value::Taken(number, Holder::ThisThread),
            (Value::Taken(number, _), Value::Int(same)) if number == same => old,
            _ => stored,
        };
        let order = if let Instruction::Access(place, _) = line.instruction { place.order } else { None };
        if let (Access::Load | Access::Exchange(_), Some(order)) = (access, order) {
            self.note_atomic_read(&mut view, (node, cell), order, true);
        }
        let (result, new) = match access {
            Access::Store(_) => (Value::Unknown, stored),
            Access::Exchange(_) => (read, swapped(old)),
            Access::CompareSwap(expected, _, on_failure) => {
                let expected = view.value(expected);
                view.check_comparison(line, old, expected)?;
                let is_equal = packing.matches(old, expected);
                if is_equal != Some(true) {
                    let mut failed = view.clone();
                    self.note_atomic_read(&mut failed, (node, cell), on_failure, true);
                    failed.heap.registers.set(SWAPPED, Value::Int(0));
                    next.push(failed.finished(line, read));
                }
                if is_equal == Some(false) {
                    return Ok(());
                }
                self.note_atomic_read(&mut view, (node, cell), order.unwrap_or(on_failure), false);
                view.heap.registers.set(SWAPPED, Value::Int(1));
                (if is_equal.is_some() { read } else { expected }, swapped(old))
            }
            Access::Lock(busy) => {
                if let Some(busy) = busy {
                    next.push(view.clone().finished(line, Value::Int(busy)));
                }
                match old {
                    Value::Taken(_, Holder::ThisThread) if busy.is_none() => {
                        return Err(Obstacle::Unsupported(line.site, "a lock that is taken twice").into());
                    }
                    // Whoever holds it will release it.
                    Value::Taken(..) if self.promises.is_none() => return Ok(()),
                    _ => (Value::NULL, Value::Taken(1, Holder::ThisThread)),
                }
            }
            Access::Unlock if old != Value::Taken(1, Holder::ThisThread) => {
                return Err(Obstacle::Unsupported(line.site, "an unlock of a lock that is not held").into());
            }
            Access::ResetLock if self.is_visible(&view) => {
                next.push(view.finished(line, Value::Unknown));
                return Ok(());
            }
            Access::Unlock | Access::ResetLock => (Value::Unknown, Value::NULL),
            Access::Load | Access::Update(..) | Access::Touch { .. } | Access::Free => {
                next.push(view.finished(line, read));
                return Ok(());
            }
        };
        self.write(view.finished(line, result), Write::new(node, cell, new, packing), next)
    }

    /// The view is already at the next line.
    fn write(&mut self, mut view: View, write: Write, next: &mut Vec<View>) -> Outcome<(), Stop> {
        let Write { node, cell, value, recount } = write;
        let kinds = &self.vocabulary.kinds;
        let own = &view.heap.nodes[node];
        let value = match value {
            Value::Int(_) | Value::Taken(..) if !kinds.keeps_numbers(own.kind, cell) => Value::Unknown,
            Value::Pointer(_, None) => return Err(Obstacle::Unsupported(None, "a stored pointer into an array").into()),
            _ => value,
        };
        let is_same =
            own.cells[cell] == value && (kinds.link(own.kind) != Some(cell) || view.heap.gaps[node].is_none());
        if own.status == Status::Claimed && value == Value::Data(Tag::Own) && !self.vocabulary.reuses_nodes {
            self.vocabulary.reuses_nodes = true;
            return Err(Stop::Restart);
        }
        let is_own = own.status == Status::Private || (own.status == Status::Claimed && self.vocabulary.reuses_nodes);
        self.facts.orders.changes_nodes |= is_own && own.status == Status::Claimed;
        if is_own || view.thread.is_alone || (is_same && recount.is_none()) {
            self.overwrite(&mut view.heap, Write { value, ..write });
            next.push(view);
            return Ok(());
        }
        if self.vocabulary.reuses_nodes {
            view.forget_removed(write);
        }
        self.note_change(&view, (node, cell), value);
        for WriteCase { mut view, write, operation } in self.linearize(view, Write { value, ..write })? {
            self.announce(&view, write, operation)?;
            if matches!(operation, Some(Operation::Remove(_))) {
                self.note_unlinking(&mut view, node, cell);
            }
            self.overwrite_and_claim(&mut view.heap, write);
            if !self.take_effect(operation, &mut view.heap) {
                return Err(Obstacle::Violation.into());
            }
            next.push(view);
        }
        Ok(())
    }

    /// It matters only to a removal that goes on to free a node.
    fn note_unlinking(&self, view: &mut View, node: NodeId, cell: usize) {
        let frees = |line: &Line| matches!(line.instruction, Instruction::Access(_, Access::Free));
        if let Some((root, old)) = self.root(view, node).zip(view.heap.nodes[node].cells[cell].node())
            && view.heap.gaps[node].is_none()
            && self.code.lines[view.thread.line..self.code.removal.end].iter().any(frees)
        {
            view.heap.nodes[old].unlinked_from = u8::try_from(root).ok().zip(u8::try_from(cell).ok());
        }
    }

    /// The writer claims the nodes that it takes out of the variables' reach.
    pub(super) fn overwrite_and_claim(&self, heap: &mut Heap, write: Write) {
        let before = heap.reached(0..self.vocabulary.statics);
        self.overwrite(heap, write);
        let after = heap.reached(0..self.vocabulary.statics);
        for node in before.into_iter().filter(|node| !after.contains(node)) {
            heap.nodes[node].status = Status::Claimed;
        }
    }

    pub(super) fn overwrite(&self, heap: &mut Heap, Write { node, cell, value, recount }: Write) {
        recount.into_iter().for_each(|recount| recount.apply(heap));
        value.node().into_iter().for_each(|target| heap.nodes[target].unlinked_from = None);
        if heap.nodes[node].status != Status::Private {
            heap.publish(value);
        }
        heap.nodes[node].cells[cell] = value;
        if self.vocabulary.kinds.link(heap.nodes[node].kind) == Some(cell) {
            heap.gaps[node] = None;
        }
    }
}
