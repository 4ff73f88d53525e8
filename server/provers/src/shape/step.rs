//! The base domain's transformer: what one thread's step does to its own view. This file has all but the accesses.
//!
//! A step is one access that other threads can see, and the local work up to the next one.

use racelens_ir::types::Scalar;
use racelens_ir::{BinOp, fold};
use smallvec::smallvec;

use super::counts::Age;
use super::heap::{Heap, Node, NodeId, Status, Target, Value};
use super::layout::RAW;
use super::quantify::{Analysis, Phase, Stop, Thread, View};
use super::specification::Tag;
use super::tags::TagArithmetic;
use super::{Obstacle, Outcome};
use crate::flat::{ANCHOR, Argument, Constant, Instruction, Line};

/// A view with more nodes is of no list.
const MAX_NODES: usize = 24;

impl View {
    pub fn value(&self, argument: Argument) -> Value {
        match argument {
            Argument::Register(register) => self.heap.registers.get(register),
            Argument::Constant(Constant::Unknown) => Value::Unknown,
            Argument::Constant(Constant::Int(number)) => Value::number(number),
            Argument::Constant(Constant::Static(node)) => Value::to(node),
            Argument::Constant(Constant::Foreign) => Value::Foreign,
            Argument::Constant(Constant::Inserted) => Value::Data(Tag::Own),
        }
    }

    pub fn is_freed(&self, node: NodeId) -> bool {
        self.heap.nodes[node].cells.contains(&Value::Freed)
    }

    /// A freed node's address may have become another's.
    pub fn check_comparison(&self, line: &Line, a: Value, b: Value) -> Outcome<()> {
        let dangles =
            |own: Value, other: Value| other != Value::NULL && own.node().is_some_and(|node| self.is_freed(node));
        if dangles(a, b) || dangles(b, a) { Err(Obstacle::Frees(line.site)) } else { Ok(()) }
    }

    /// Goes on to the next line.
    pub fn finished(mut self, line: &Line, result: Value) -> Self {
        if let Some(register) = line.result {
            self.heap.registers.set(register, result);
        }
        self.thread.line += 1;
        self
    }
}

/// Whether two values are equal, if that is known.
pub(super) fn equal(a: Value, b: Value) -> Option<bool> {
    match (a, b) {
        (Value::Int(a) | Value::Taken(a, _), Value::Int(b) | Value::Taken(b, _)) => Some(a == b),
        (Value::Pointer(a, Some(at)), Value::Pointer(b, Some(from))) if a == b => Some(at == from),
        (Value::Pointer(a, _), Value::Pointer(b, _)) if a != b => Some(false),
        (Value::Pointer(..), Value::NULL) | (Value::NULL, Value::Pointer(..)) => Some(false),
        (Value::Stale(_), Value::NULL) | (Value::NULL, Value::Stale(_)) => Some(false),
        // Equal pointers may have different tags.
        (Value::Tagged(..), other) | (other, Value::Tagged(..)) if Target::of(other.bare()).is_some() => {
            equal(a.bare(), b.bare()).filter(|is_equal| !is_equal)
        }
        _ => None,
    }
}

/// Only tests are worked out, so that no count grows for ever.
fn binary(op: BinOp, scalar: Scalar, a: Value, b: Value) -> Value {
    let result = match (op, scalar, a, b) {
        (BinOp::Eq | BinOp::Ne, Scalar::Int { .. }, ..) => equal(a, b).map(|equal| (equal == (op == BinOp::Eq)).into()),
        (_, Scalar::Int { bits, signed }, Value::Int(a), Value::Int(b))
            if op.compares() || matches!(op, BinOp::And | BinOp::Or | BinOp::Xor) =>
        {
            fold::integer(op, bits, signed, a.into(), b.into())
        }
        (BinOp::Add, _, Value::Count(Age::Current(counter)), Value::Int(1)) => return Value::Count(Age::Next(counter)),
        _ => None,
    };
    result.map_or(Value::Unknown, Value::number)
}

impl Analysis<'_> {
    fn with_tags(&self, view: &View, op: BinOp, scalar: Scalar, [a, b]: [Argument; 2]) -> Option<Value> {
        let Scalar::Int { bits, .. } = scalar else { return None };
        let operand = |argument| match argument {
            Argument::Constant(Constant::Int(number)) => {
                (view.value(argument), Some(fold::wrap(number, bits, false) as u64))
            }
            _ => (view.value(argument), None),
        };
        let type_of = |node: NodeId| self.vocabulary.kinds.all.get_index(view.heap.nodes[node].kind);
        let is_aligned = &|node| type_of(node).is_some_and(|(ty, _)| ty.align() >= self.pointer_size);
        let arithmetic = TagArithmetic { pointer_size: self.pointer_size, is_aligned };
        (u64::from(bits) == 8 * self.pointer_size).then(|| arithmetic.binary(op, operand(a), operand(b)))?
    }

    fn cast(&self, value: Value, from: Scalar, to: Scalar) -> Value {
        let (Scalar::Int { bits: old_bits, .. }, Scalar::Int { bits, signed }) = (from, to) else {
            return if from == to { value } else { Value::Unknown };
        };
        let keeps = |size: Option<u64>| size.is_some_and(|size| u64::from(bits) >= 8 * size);
        match value {
            Value::Int(number) => Value::number(fold::wrap(number.into(), bits, signed)),
            Value::Data(_) if keeps(self.task.structure.and_then(|structure| structure.value.size())) => value,
            Value::Pointer(..) | Value::Stale(_) | Value::Foreign if keeps(Some(self.pointer_size)) => value,
            Value::Tagged(..) | Value::Counted(..) | Value::Count(_) if bits == old_bits => value,
            _ => Value::Unknown,
        }
    }

    /// The first values of a node of some kind.
    pub(super) fn blank(&self, kind: usize, status: Status, zeroed: bool) -> Node {
        let kinds = &self.vocabulary.kinds;
        let first = |cell| if zeroed && kinds.keeps_numbers(kind, cell) { Value::NULL } else { Value::Unknown };
        Node::new(kind, status, (0..kinds.all[kind].cells.len()).map(first).collect())
    }

    pub(super) fn is_visible(&self, view: &View) -> bool {
        let Instruction::Access(place, _) = self.code.lines[view.thread.line].instruction else { return false };
        !view.thread.is_alone
            && view.value(place.base).node().is_some_and(|node| view.heap.nodes[node].status != Status::Private)
    }

    /// Puts a view into its canonical form.
    pub(super) fn settle(&self, view: &mut View) -> Outcome<(), Stop> {
        let live = &self.code.live[view.thread.line];
        view.heap.registers.entries.retain(|entry| live[entry.0.into()] && entry.1 != Value::Unknown);
        if self.vocabulary.reuses_nodes {
            view.heap.forget_detached(self.vocabulary.statics);
        }
        view.heap.blur(&self.vocabulary);
        let is_small = view.heap.nodes.len() <= self.vocabulary.statics + MAX_NODES;
        if is_small {
            Ok(())
        } else {
            Err(Obstacle::Unsupported(None, "a structure that is not a singly linked list").into())
        }
    }

    /// The views after one step.
    pub(super) fn step(&mut self, view: View) -> Outcome<Vec<View>, Stop> {
        let mut pending = Vec::new();
        let mut done = Vec::new();
        self.origin = view.thread.line;
        self.execute(view, &mut pending)?;
        while let Some(mut view) = pending.pop() {
            if self.code.loop_heads[view.thread.line]
                || view.heap.nodes.len() > 4 * MAX_NODES
                || (self.is_visible(&view) && self.promises.is_none())
            {
                self.settle(&mut view)?;
                done.push(view);
            } else {
                self.execute(view, &mut pending)?;
            }
        }
        Ok(done)
    }

    fn execute(&mut self, mut view: View, next: &mut Vec<View>) -> Outcome<(), Stop> {
        self.spend(1)?;
        let line = &self.code.lines[view.thread.line];
        let result = match line.instruction {
            Instruction::Move(a) => view.value(a),
            Instruction::Cast(a, from, to) => self.cast(view.value(a), from, to),
            Instruction::Binary(op, scalar, a, b) => {
                view.check_comparison(line, view.value(a), view.value(b))?;
                match binary(op, scalar, view.value(a), view.value(b)) {
                    Value::Unknown => self.with_tags(&view, op, scalar, [a, b]).unwrap_or(Value::Unknown),
                    known => known,
                }
            }
            Instruction::Pack(order, pointer, count) => {
                Value::pack(order, view.value(pointer), view.value(count).age())
            }
            Instruction::PointerOf(order, word) => view.value(word).unpack(order).0,
            Instruction::CountOf(order, word) => Value::count(view.value(word).unpack(order).1),
            Instruction::Offset(a, bytes) => match view.value(a) {
                Value::Pointer(node, at) => Value::Pointer(
                    node,
                    at.zip(bytes).and_then(|(at, bytes)| bytes.checked_add(at.into())?.try_into().ok()),
                ),
                Value::Stale(at) => Value::stale(bytes.and_then(|bytes| bytes.checked_add(at.into())?.try_into().ok())),
                Value::Foreign => Value::Foreign,
                // To follow a member's address is as wrong as to follow the null pointer.
                Value::NULL if bytes > Some(0) => Value::NULL,
                _ => Value::Unknown,
            },
            Instruction::Retype(a, ty) => {
                if let Value::Pointer(node, Some(0)) = view.value(a)
                    && let Node { kind: RAW, status: Status::Private, ref cells, .. } =
                        view.heap.nodes[usize::from(node)]
                {
                    let kind = self.vocabulary.kinds.of(ty);
                    let zeroed = cells.first() == Some(&Value::NULL);
                    if kind != RAW {
                        view.heap.nodes[usize::from(node)] = self.blank(kind, Status::Private, zeroed);
                    }
                }
                view.value(a)
            }
            Instruction::Allocate { zeroed, may_fail } => {
                if may_fail {
                    next.push(view.clone().finished(line, Value::NULL));
                }
                let cells = smallvec![if zeroed { Value::NULL } else { Value::Unknown }];
                Value::to(view.heap.add(Node::new(RAW, Status::Private, cells), None))
            }
            Instruction::Access(place, access) => return self.access(view, line, place, access, next),
            Instruction::Branch(test, then, otherwise) => {
                let is_zero = equal(view.value(test), Value::NULL);
                let mut go = |mut view: View, label: usize| {
                    view.thread.line = self.code.labels[label];
                    next.push(view);
                };
                if is_zero.is_none() {
                    go(view.clone(), otherwise);
                }
                go(view, if is_zero == Some(true) { otherwise } else { then });
                return Ok(());
            }
            Instruction::Spawn(entry) => {
                let child = self.spawn(&mut view, self.code.labels[entry]);
                if self.promises.is_none() {
                    next.push(child);
                }
                Value::Unknown
            }
            Instruction::Fail => {
                self.facts.failing.extend(line.site);
                return Ok(());
            }
            Instruction::End | Instruction::Passed => return Ok(()),
            Instruction::Fence(_) | Instruction::Section(_) => Value::Unknown,
            Instruction::Unsupported(what) => return Err(Obstacle::Unsupported(line.site, what).into()),
            Instruction::Invoke => {
                view.thread.phase = Phase::Open;
                Value::Unknown
            }
            Instruction::Inserted(status) => return self.inserted(&view, view.value(status)),
            Instruction::FoundNothing(flag) => {
                self.returns.empty.insert(view.value(flag));
                return Ok(());
            }
            Instruction::Removed(result, flag) => {
                return self.removed(&view, view.value(result), flag.map(|flag| view.value(flag)));
            }
        };
        next.push(view.finished(line, result));
        Ok(())
    }

    /// Gives the child's view.
    fn spawn(&self, parent: &mut View, line: usize) -> View {
        let passed = Vec::from_iter(
            parent.heap.registers.entries.iter().filter(|entry| self.code.live[line][entry.0.into()]).copied(),
        );
        let mut heap: Heap = parent.heap.clone();
        heap.registers.entries.clone_from(&passed);
        heap.change_values(Value::foreign);
        for node in &mut heap.skeleton.nodes {
            node.status = if node.status == Status::Private { Status::Claimed } else { Status::Shared };
        }
        for (_, value) in passed {
            parent.heap.publish(value);
            // The views of a structure that is handed to the threads agree only if a variable leads to it.
            let is_container = |node: usize| parent.heap.nodes[node].cells.iter().any(|cell| *cell != Value::Unknown);
            if parent.thread.is_alone
                && parent.heap.nodes[ANCHOR].cells[0] == Value::NULL
                && matches!(value, Value::Pointer(node, _) if is_container(node.into()))
            {
                parent.heap.nodes[ANCHOR].cells[0] = value;
                heap.nodes[ANCHOR].cells[0] = value;
            }
        }
        parent.thread.is_alone = false;
        View {
            thread: Thread { line, phase: Phase::Done, is_first: false, is_alone: false, is_unsynchronised: false },
            heap,
            empty_at: 0,
        }
    }
}
