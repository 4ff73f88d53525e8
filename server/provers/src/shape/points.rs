//! Linearization points, and the comparison with the specification there.
//!
//! An insert takes effect at the write that first lets other threads reach its value. A removal takes effect at the first of some
//! writes, which the task chooses. What it will return is found there by running it on alone, and is checked when it does
//! return. A removal that finds nothing takes effect at one of its reads, which is chosen in hindsight.
//! An operation may also give up and have no effect, if its status says so.

use rustc_hash::{FxHashMap, FxHashSet};

use super::access::Write;
use super::heap::{Heap, NodeId, Value};
use super::quantify::{Analysis, Phase, Stop, View};
use super::specification::{Operation, Tag};
use super::step::equal;
use super::{Obstacle, Outcome};
use crate::flat::{Access, Argument, Instruction};

/// Two moments in a removal. Each further bit is the last run of one of its lines.
const LAST_ACCESS: u64 = 1;
const LAST_NULL: u64 = 2;

/// One case of a write to shared memory.
pub(super) struct WriteCase {
    pub view: View,
    pub write: Write,
    /// What the write does to the specification.
    pub operation: Option<Operation>,
}

/// What the operations have returned so far.
#[derive(Default)]
pub(super) struct Returns {
    /// Whether a flag that is not zero means that there is a value.
    pub success: Option<bool>,
    /// What stands for no value, where there is no flag.
    nothing: Option<Value>,
    /// For the last step and the flag of those that find nothing, the reads at which the object was always empty.
    empty_at: FxHashMap<(usize, Option<Value>), u64>,
    /// The flags of a removal that runs alone on the empty object, and of those that fail though it need not be empty.
    pub empty: FxHashSet<Value>,
    given_up: FxHashSet<Value>,
    /// The statuses of the inserts that have taken effect, and of those that have not.
    inserted: FxHashSet<Value>,
    refused: FxHashSet<Value>,
}

impl Returns {
    /// Whether a caller can tell by its status that an operation has given up, as far as the statuses are known.
    fn are_apart(&self) -> bool {
        let is_apart = |own: &Value, others: &FxHashSet<Value>| {
            matches!(own, Value::Int(_)) && others.iter().all(|other| equal(*own, *other) == Some(false))
        };
        self.given_up.iter().all(|own| is_apart(own, &self.empty))
            && self.refused.iter().all(|own| is_apart(own, &self.inserted))
    }

    /// The same once all are known. An operation can't give up every time.
    pub fn are_right(&self) -> bool {
        self.are_apart()
            && (self.given_up.is_empty() || !self.empty.is_empty())
            && (self.refused.is_empty() || !self.inserted.is_empty())
    }
}

impl Analysis<'_> {
    pub(super) fn take_effect(&self, operation: Option<Operation>, heap: &mut Heap) -> bool {
        operation
            .zip(self.task.structure)
            .is_none_or(|(operation, structure)| operation.apply(structure.discipline, heap))
    }

    /// Notes the moment of an access that a removal makes, which may have read a null pointer.
    pub(super) fn note_read(&self, view: &mut View, is_null: bool) {
        let line = view.thread.line;
        let removal = &self.code.removal;
        if removal.contains(&line) {
            let earlier = self.code.lines[removal.start..line]
                .iter()
                .filter(|line| matches!(line.instruction, Instruction::Access(..)));
            let bits = LAST_ACCESS
                | if is_null { LAST_NULL } else { 0 }
                | 4u64.checked_shl(earlier.count() as u32).unwrap_or(0);
            view.empty_at = if view.heap.contents.is_empty() { view.empty_at | bits } else { view.empty_at & !bits };
        }
    }

    /// The cases of a write to shared memory.
    pub(super) fn linearize(&mut self, view: View, write: Write) -> Outcome<Vec<WriteCase>, Stop> {
        let line = view.thread.line - 1;
        let own = Value::Data(Tag::Own);
        let holds_own = |node: NodeId| view.heap.nodes[node].cells.contains(&own);
        let is_point = self.task.points.contains(&line)
            || write.value == own
            || view.heap.reached(write.value.node().into_iter()).into_iter().any(holds_own);
        if view.thread.phase != Phase::Open || !is_point {
            return Ok(vec![WriteCase { view, write, operation: None }]);
        }
        if !self.code.removal.contains(&line) {
            let case = |tag: &Tag| {
                let mut view = view.clone();
                view.heap.rename(Tag::Own, Value::Data(*tag));
                view.thread.phase = Phase::Done;
                let value = if write.value == own { Value::Data(*tag) } else { write.value };
                WriteCase { view, write: Write { value, ..write }, operation: Some(Operation::Insert(*tag)) }
            };
            return Ok(view.heap.contents.tags().iter().map(case).collect());
        }
        let mut ahead = view.clone();
        ahead.thread.phase = Phase::Done;
        self.overwrite_and_claim(&mut ahead.heap, write);
        let case = |tag: Tag| {
            let mut view = view.clone();
            view.thread.phase = Phase::Promised(if tag == Tag::Second { Tag::Other } else { tag });
            WriteCase { view, write, operation: Some(Operation::Remove(tag)) }
        };
        Ok(self.look_ahead(ahead)?.into_iter().map(case).collect())
    }

    /// What a removal returns if it runs on alone.
    fn look_ahead(&mut self, view: View) -> Outcome<Vec<Tag>, Stop> {
        let mut pending = vec![view];
        let mut seen = FxHashSet::default();
        let origin = self.origin;
        self.promises = Some(Vec::new());
        while let Some(view) = pending.pop() {
            pending.extend(self.step(view)?.into_iter().filter(|view| seen.insert(view.clone())));
        }
        self.origin = origin;
        self.promises.take().filter(|tags| !tags.is_empty()).ok_or(Obstacle::Violation.into())
    }

    pub(super) fn inserted(&mut self, view: &View, status: Value) -> Outcome<(), Stop> {
        let Returns { inserted, refused, .. } = &mut self.returns;
        let statuses = if view.thread.phase == Phase::Open { refused } else { inserted };
        statuses.insert(status);
        if self.returns.are_apart() { Ok(()) } else { Err(Obstacle::Violation.into()) }
    }

    pub(super) fn removed(&mut self, view: &View, result: Value, flag: Option<Value>) -> Outcome<(), Stop> {
        let returns = &mut self.returns;
        let mut says = |has_value: bool| match flag {
            Some(Value::Int(flag)) => {
                *returns.success.get_or_insert((flag != 0) == has_value) == ((flag != 0) == has_value)
            }
            Some(_) => false,
            None => has_value || (matches!(result, Value::Int(_)) && *returns.nothing.get_or_insert(result) == result),
        };
        let is_right = match (&mut self.promises, view.thread.phase, result) {
            (Some(tags), _, Value::Data(tag)) => {
                if !tags.contains(&tag) {
                    tags.push(tag);
                }
                true
            }
            (None, Phase::Promised(tag), _) => result == Value::Data(tag) && says(true),
            (None, Phase::Open, _) if says(false) => {
                let reads = returns.empty_at.entry((self.origin, flag)).or_insert(u64::MAX);
                *reads &= view.empty_at;
                returns.given_up.extend((*reads == 0).then_some(flag.unwrap_or(Value::Unknown)));
                returns.are_apart()
            }
            _ => false,
        };
        if is_right { Ok(()) } else { Err(Obstacle::Violation.into()) }
    }
}

/// Whether a line may be the linearization point of a removal.
pub(super) fn is_candidate(instruction: Instruction, pointer_size: u64) -> bool {
    match instruction {
        Instruction::Access(
            place,
            Access::Store(value) | Access::Exchange(value) | Access::CompareSwap(_, value, _),
        ) => {
            let may_be_pointer =
                place.order.is_some() && place.size >= Some(pointer_size) && matches!(value, Argument::Register(_));
            place.is_pointer || may_be_pointer
        }
        _ => false,
    }
}
