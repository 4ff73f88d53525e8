//! The constraints that each kind of operation gives.

use racelens_ir::*;

use super::{Collector, Loading};
use crate::memory::solve::cells::{Content, Direction, Sort};
use crate::memory::solve::constraints::{CallConstraint, Carrier, Constraint, Detached, How, Node, Through};
use crate::memory::views::is_filter;
use crate::memory::{Move, Path, Point, moves};

/// Copies of more parts than this are not told apart by field.
const MAX_PARTS: usize = 400;

/// A part of what is copied.
struct Piece {
    path: Path,
    size: Option<u64>,
    ty: Option<Type>,
}

/// Whether a place is reached through a pointer that says nothing of what is there.
fn is_raw(place: &Place) -> bool {
    matches!(place.base, Base::Pointer(_, ty) if ty.is_void() || ty.is_character())
}

fn carrier(place: &Place) -> Carrier {
    let pointee = place.ty.pointee();
    let content = if place.ty.is_aggregate() || place.ty.has_unknown() {
        Content::Any
    } else {
        Content::Value(Sort::pointing_to(pointee))
    };
    Carrier { content, through: Through::Typed(pointee) }
}

/// For one side of a copy, whose other side may have a type.
fn carrier_of_copy(place: &Place, content: Content, ty: Option<Type>) -> Carrier {
    Carrier { content, through: if is_raw(place) { Through::Raw(ty) } else { Through::Typed(None) } }
}

impl Collector<'_> {
    fn load(&mut self, var: Var, place: &Place, unordered: bool) -> Option<()> {
        if !self.is_wide(var) {
            return None;
        }
        let (pointer, path) = self.cell(place)?;
        let view = self.body.locals[var.index()].ty.pointee().filter(|ty| is_filter(*ty)).map(Type::unqualified);
        let selection = place.ty.pointee().filter(|ty| ty.is_function());
        let loading = Loading { pointer, path, size: place.size(), carrier: carrier(place), view, selection };
        let src = match self.loads.get(&loading) {
            Some(&known) if !unordered => known,
            _ => self.add_load(loading, unordered),
        };
        // The node may stand for a register that has no other value, and that nothing has used yet.
        if self.definitions[var.index()] == 1 && !self.nodes.contains_key(&var) {
            self.nodes.insert(var, src);
        } else {
            let dst = self.var(var)?;
            self.add(Constraint::Copy { dst, src });
        }
        Some(())
    }

    /// Gives the node of the result.
    fn add_load(&mut self, loading: Loading, unordered: bool) -> Node {
        let Loading { pointer, ref path, size, carrier, view, selection } = loading;
        let result = self.fresh();
        let mut dst = result;
        if let Some(ty) = view {
            let src = self.fresh();
            self.add(Constraint::View { dst: std::mem::replace(&mut dst, src), src, ty });
        }
        if let Some(ty) = selection {
            let src = self.fresh();
            self.add(Constraint::Select { dst: std::mem::replace(&mut dst, src), src, ty });
        }
        self.add(Constraint::Load { dst, pointer, path: path.clone(), size, carrier });
        if unordered {
            self.add(Constraint::Unordered(dst));
        }
        self.loads.insert(loading, result);
        result
    }

    fn store(&mut self, place: &Place, value: Option<Node>, unordered: bool) -> Option<()> {
        let value = value?;
        let (pointer, path) = self.cell(place)?;
        self.add(Constraint::Store { pointer, path, size: place.size(), value, carrier: carrier(place) });
        if unordered {
            self.add(Constraint::Unordered(value));
        }
        Some(())
    }

    /// Moves one byte of each pointer that is at a place, as a hand-written `memcpy` does.
    fn move_byte(&mut self, place: &Place, direction: Direction) -> Option<()> {
        let (pointer, path) = self.cell(place)?;
        for sort in Sort::ALL {
            let node = self.pieces.get(&sort).copied().unwrap_or_else(|| self.fresh());
            self.pieces.insert(sort, node);
            let (path, size) = (path.clone(), place.size());
            let carrier = carrier_of_copy(place, Content::Copied(sort), None);
            self.add(match direction {
                Direction::Read => Constraint::Load { dst: node, pointer, path, size, carrier },
                Direction::Written => Constraint::Store { pointer, path, size, value: node, carrier },
            });
        }
        Some(())
    }

    fn anywhere(&mut self, dst: Node, src: Option<Node>) {
        self.out.list.extend(src.map(|src| Constraint::Derive {
            dst,
            src,
            path: vec![Move::Advance { index: None, stride: 1 }],
        }));
    }

    /// Whether a register that is set by viewing a pointer as one to a struct has the address of its first member. That converts nothing.
    fn is_first_member(&self, var: Var, whole: Type) -> bool {
        let pointee = self.body.locals[var.index()].ty.pointee();
        pointee.is_some_and(|own| own.size().is_some() && !own.unqualified().is_compatible(whole))
    }

    fn assign(&mut self, var: Var, value: &Rvalue) -> Option<()> {
        let dst = self.var(var)?;
        match *value {
            Rvalue::Retype(src, ty) if is_filter(ty) && self.is_first_member(var, ty) => {
                let src = self.operand(src)?;
                self.add(Constraint::Derive { dst, src, path: vec![Move::View(ty)] });
            }
            Rvalue::Retype(src, ty) if is_filter(ty) => {
                let src = self.operand(src)?;
                if let Some(cast) = self.body.casts.iter().find(|cast| cast.result == var) {
                    self.add(Constraint::Cast { src, from: cast.from, to: ty });
                }
                self.add(Constraint::View { dst, src, ty });
            }
            Rvalue::Use(src) | Rvalue::Retype(src, _) | Rvalue::Cast { value: src, .. } => {
                let src = self.operand(src).filter(|src| *src != dst)?;
                self.add(Constraint::Copy { dst, src });
            }
            Rvalue::Binary(op, _, a, b)
                if self.is_wide(var) && !op.compares() && !matches!(op, BinOp::Mul | BinOp::Div | BinOp::Rem) =>
            {
                let symmetric = matches!(op, BinOp::Add | BinOp::And | BinOp::Or | BinOp::Xor);
                let sources = [self.operand(a), if symmetric { self.operand(b) } else { None }];
                for src in sources {
                    self.anywhere(dst, src);
                }
            }
            Rvalue::Address(ref place) => {
                // Stepping a pointer may happen any number of times, unless it skips a header.
                let repeats = self.repeats;
                let skips = |index: &i64, stride| stride == 1 && index.unsigned_abs() >= 4 && !repeats;
                let path = moves(place).map(|step| {
                    match step.map(|index| index.int().and_then(|index| index.try_into().ok())) {
                        Move::Advance { index, stride } => {
                            Move::Advance { index: index.filter(|index| skips(index, stride)), stride }
                        }
                        step => step,
                    }
                });
                let src = self.base(place.base)?;
                let path = path.collect();
                self.add(Constraint::Derive { dst, src, path });
            }
            Rvalue::Outside => {
                let src = self.outside();
                self.add(Constraint::Copy { dst, src });
            }
            Rvalue::Binary(..)
            | Rvalue::Distance(..)
            | Rvalue::Compute(..)
            | Rvalue::Input { .. }
            | Rvalue::Outcome { .. } => {}
        }
        Some(())
    }

    /// Copies field by field where the type is known, and otherwise from any byte to any byte.
    fn copy(&mut self, to: &Place, from: &Place, extent: Extent) -> Option<()> {
        let (pointer, to_path) = self.cell(to)?;
        let (source, from_path) = self.cell(from)?;
        let length = match extent {
            Extent::Typed => to.size(),
            Extent::Bytes(Operand::Int(length)) => u64::try_from(length).ok(),
            _ => None,
        };
        let untyped = |ty: Type| ty.size().is_none_or(|size| size <= 1) || ty.has_unknown();
        let is_buffer = |ty: Type| matches!(ty.kind(), Kind::Array(element, _) if element.is_character());
        let agreed = [to.ty, from.ty]
            .into_iter()
            .filter(|ty| !untyped(*ty))
            .reduce(|a, b| if a.is_compatible(b) { a } else { Type::void() });
        let carries = |part: Type| (!part.is_aggregate() || is_buffer(part)) && self.holds_pointer(part);
        let mut pieces = vec![Piece { path: Path::new(), size: length, ty: None }];
        if let Some(ty) = agreed.filter(|ty| !untyped(*ty))
            && let Some(parts) = ty.parts(MAX_PARTS, &carries)
        {
            let repeated = length
                .is_none_or(|length| Some(length) > ty.size())
                .then(|| Move::Advance { index: None, stride: ty.size().unwrap_or(1) });
            let path = |part: &types::Part| {
                let arrays = part.arrays.iter().map(|&(stride, count)| Move::Element { index: None, stride, count });
                repeated.into_iter().chain([Move::Shift(part.offset as i64)]).chain(arrays).collect()
            };
            pieces =
                parts.iter().map(|part| Piece { path: path(part), size: part.ty.size(), ty: Some(part.ty) }).collect();
        }
        let agreed = agreed.filter(|ty| !untyped(*ty));
        pieces.retain(|piece| piece.size.is_none_or(|size| size >= self.pointer_size));
        for Piece { path: inner, size, ty } in pieces {
            let contents = match ty.filter(|ty| !ty.is_aggregate()) {
                Some(ty) => vec![Content::Value(Sort::pointing_to(ty.pointee()))],
                None => Vec::from(Sort::ALL.map(Content::Copied)),
            };
            for content in contents {
                let value = self.fresh();
                let (path, carrier) = ([&from_path[..], &inner].concat(), carrier_of_copy(from, content, agreed));
                self.add(Constraint::Load { dst: value, pointer: source, path, size, carrier });
                let (path, carrier) = ([&to_path[..], &inner].concat(), carrier_of_copy(to, content, agreed));
                self.add(Constraint::Store { pointer, path, size, value, carrier });
            }
        }
        Some(())
    }

    fn call(
        &mut self,
        how: How,
        point: Option<Point>,
        callee: Option<Operand>,
        arguments: &[Passing],
        dst: Option<Var>,
    ) {
        let callee = match callee.filter(|_| how != How::Directly).map(|callee| self.operand(callee)) {
            Some(None) => return,
            callee => callee.flatten(),
        };
        let alternative = self.alternatives.iter().find(|alternative| Some(alternative.point) == point);
        let replaces = alternative.map(|alternative| alternative.role);
        if let Some(wrapper) = point.and_then(|point| point.callee)
            && alternative.is_none()
            && dst.is_none_or(|dst| !self.is_wide(dst))
            && (self.is_set_aside)(wrapper)
        {
            let arguments = arguments.iter().map(|argument| self.operand(argument.value)).collect();
            return self.wrapper_calls.push((wrapper, arguments));
        }
        if let Some((dst, memory)) = dst.zip(alternative.and_then(|alternative| alternative.memory)) {
            self.assign(dst, &Rvalue::Use(Operand::Var(memory)));
        }
        let call = CallConstraint {
            point,
            callee,
            arguments: arguments.iter().map(|argument| (self.operand(argument.value), argument.pointee)).collect(),
            result: dst.and_then(|dst| self.var(dst)),
            gives_pointer: dst.is_some_and(|dst| self.body.locals[dst.index()].ty.has_pointers()),
            gives_memory: dst.and_then(|dst| self.body.locals[dst.index()].ty.pointee()).is_some_and(Type::is_void),
            hint: dst.and_then(|dst| self.hints.get(&dst).copied()),
            how,
            repeats: self.repeats,
            replaces,
        };
        self.add(Constraint::Call(call));
    }

    fn detach(&mut self, handle: Operand) {
        let body = self.body;
        let handle = handle.var().map(|var| self.copy_of.get(&var).copied().unwrap_or(var));
        let definitions =
            Vec::from_iter(body.instrs().filter(|instr| handle.is_some() && instr.op.defines() == handle));
        let detached = match definitions[..] {
            [Instr { op: Op::Load { place, .. }, .. }] => {
                let nothing = self.fresh();
                self.store(place, Some(nothing), false);
                Detached::Stored
            }
            [Instr { op: Op::Sync { op: SyncOp::Current, .. }, .. }] => Detached::Current,
            _ => Detached::Any,
        };
        self.add(Constraint::Detach(detached));
    }

    pub(super) fn instruction(&mut self, op: &Op, next: Option<&Op>, point: Option<Point>) -> Option<()> {
        let passing = |value: &Operand| Passing { value: *value, pointee: None };
        let lacks_release = |order: Order| matches!(order, Order::Relaxed | Order::Acquire);
        let lacks_acquire = |order: Order| matches!(order, Order::Relaxed | Order::Release);
        match op {
            Op::Assign(dst, value) => self.assign(*dst, value)?,
            Op::Load { dst, place, .. } if self.in_transit.contains(dst) && !self.is_wide(*dst) => {
                self.move_byte(place, Direction::Read)?
            }
            Op::Store { place, value: Operand::Var(var), .. }
                if self.in_transit.contains(var) && !self.is_wide(*var) =>
            {
                self.move_byte(place, Direction::Written)?
            }
            Op::Load { dst, place, order } => self.load(*dst, place, order.is_some_and(lacks_acquire))?,
            Op::Store { place, value, order } => {
                let value = self.operand(*value);
                self.store(place, value, order.is_some_and(lacks_release))?;
            }
            Op::Update { dst, place, modify, value, order } => {
                self.load(*dst, place, lacks_acquire(*order));
                let mut new = self.operand(*value);
                if *modify != Modify::Exchange {
                    let old = self.var(*dst)?;
                    let mixed = self.fresh();
                    for src in [Some(old), new.replace(mixed)] {
                        self.anywhere(mixed, src);
                    }
                }
                self.store(place, new, lacks_release(*order))?;
            }
            Op::CompareSwap { dst, place, desired, order, .. } => {
                self.load(*dst, place, lacks_acquire(*order));
                let desired = self.operand(*desired);
                self.store(place, desired, lacks_release(*order))?;
            }
            // Moving a block and freeing the old one, as `realloc` does, is as good as keeping the old one.
            Op::Copy { extent: Extent::Rest, .. } => {}
            Op::Copy { to, from, .. }
                if let (Base::Pointer(Operand::Var(new), _), Base::Pointer(old, _)) = (to.base, from.base)
                    && next == Some(&Op::Free(old))
                    && from.ty.size().is_none_or(|size| size <= 1)
                    && self.body.instrs().any(|instr| matches!(instr.op, Op::Allocate { dst, .. } if dst == new)) =>
            {
                self.assign(new, &Rvalue::Use(old))?;
            }
            Op::Copy { to, from, extent } => self.copy(to, from, *extent)?,
            // No pointer comes of it, but it can overwrite a thread's handle.
            Op::Fill(place, extent, Operand::Unknown) if *extent != Extent::Object && self.holds_pointer(place.ty) => {
                let nothing = self.fresh();
                self.store(place, Some(nothing), false)?;
            }
            Op::Allocate { dst, size, .. } => {
                let size = size.int().and_then(|size| size.try_into().ok());
                let hint = self.hints.get(dst).copied();
                let dst = self.var(*dst)?;
                self.add(Constraint::Allocate { dst, point: point?, size, hint, repeats: self.repeats });
            }
            Op::Call { dst, callee, arguments } => match *callee {
                Callee::Value(callee @ Operand::Function(_)) => {
                    self.call(How::Directly, point, Some(callee), arguments, *dst)
                }
                Callee::Value(callee) => self.call(How::ThroughPointer, point, Some(callee), arguments, *dst),
                Callee::Opaque => self.call(How::Directly, point, None, arguments, *dst),
            },
            Op::Spawn { handle, function, argument } => {
                self.call(How::Thread, point, Some(*function), &[passing(argument)], None);
                let pointer = self.operand(*handle)?;
                self.add(Constraint::Handle { pointer });
            }
            // The table is lent to code that only calls what it finds there.
            Op::Register { function, role: Role::Table, .. } => {
                let pointee = function.var().and_then(|var| self.body.locals[var.index()].ty.pointee());
                let pointee =
                    pointee.unwrap_or_else(Type::void).with(types::Qualifiers { constant: true, ..Default::default() });
                self.call(How::Directly, None, None, &[Passing { value: *function, pointee: Some(pointee) }], None)
            }
            Op::Register { function, arguments, .. } => {
                self.call(
                    How::Registered,
                    None,
                    Some(*function),
                    &arguments.iter().map(passing).collect::<Vec<_>>(),
                    None,
                );
            }
            Op::Sync { op: SyncOp::Detach, object, value, .. }
                if value.int().map_or(self.starts_detached, |is| is != 0) =>
            {
                self.detach(*object)
            }
            Op::Join { dst, .. } => {
                let dst = self.var(*dst)?;
                self.add(Constraint::Joined(dst));
            }
            Op::Free(pointer) | Op::Lock { lock: pointer, .. } | Op::Unlock(pointer) => _ = self.operand(*pointer),
            // None of these moves a pointer.
            Op::Read(..) | Op::Fill(..) | Op::Expire(_) | Op::Fence(_) | Op::Membar(..) | Op::SetJump { .. } => {}
            Op::Wait { .. } | Op::OnceBegin { .. } | Op::OnceEnd(_) => {}
            Op::Sync {
                op:
                    SyncOp::Notify
                    | SyncOp::NotifyAll
                    | SyncOp::SemaphoreInit
                    | SyncOp::SemaphoreWait
                    | SyncOp::SemaphoreTryWait
                    | SyncOp::SemaphorePost
                    | SyncOp::BarrierInit
                    | SyncOp::BarrierWait
                    | SyncOp::Cancel
                    | SyncOp::Detach
                    | SyncOp::TestCancel
                    | SyncOp::HoldCancel
                    | SyncOp::PushCleanup
                    | SyncOp::PopCleanup
                    | SyncOp::AimJump
                    | SyncOp::OutliveOthers
                    | SyncOp::Fork
                    | SyncOp::OpenChannel
                    | SyncOp::Await(_)
                    | SyncOp::Wake(_)
                    | SyncOp::Reset
                    | SyncOp::Current
                    | SyncOp::Serial
                    | SyncOp::SetKind
                    | SyncOp::Kind
                    | SyncOp::Mask(_)
                    | SyncOp::Unmask(_)
                    | SyncOp::TakeBit
                    | SyncOp::ClearBit(_)
                    | SyncOp::Withdraw,
                ..
            } => {}
        }
        Some(())
    }
}
