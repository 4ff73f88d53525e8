//! Places, loads and stores, and the happens-before order that atomic ones give.

use std::rc::Rc;

use racelens_ir::options::Check;
use racelens_ir::types::{Bits, Scalar};
use racelens_ir::{Base, BinOp, Linkage, Operand, Order, Place, Step, Symbol, Type, Var, fold, models};

use super::reorder::{Handover, Store};
use super::{Machine, Need, Outcome, Stop, Touch};
use crate::Owner;
use crate::clock::Clock;
use crate::inputs::{Source, Value};
use crate::memory::{Cell, Content, Object, Pointer, Role, bytes_of};
use crate::trace::{Deed, Shown};

/// `main` gets at most so many arguments, each with room for so many bytes.
const MAX_ARGUMENTS: i128 = 16;
pub(super) const ARGUMENT_SIZE: u64 = 4096;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Usage {
    Load,
    Store,
    Update,
}

fn is_hidden(symbol: Symbol) -> bool {
    matches!(symbol.linkage(), Linkage::Library { .. })
}

impl Machine<'_, '_> {
    pub(super) fn is_hidden_object(&self, object: usize, name: &str) -> bool {
        matches!(self.memory.objects[object].owner, Owner::Global(symbol) if is_hidden(symbol) && symbol.name() == name)
    }

    pub(super) fn function_address(&mut self, function: Symbol) -> Outcome<i128> {
        if let Some(address) = self.statics.get(&(function, None)) {
            return Ok(*address);
        }
        let object =
            Object { role: Role::Function(function), ..Object::new(Owner::Other, None, Some(0), Content::Opaque) };
        let address = self.memory.add(object).ok_or(Stop::Stuck)?;
        Ok(*Rc::make_mut(&mut self.statics).entry((function, None)).or_insert(address))
    }

    pub(super) fn static_address(&mut self, symbol: Symbol) -> Outcome<i128> {
        let own = (symbol, Some(self.current));
        if let Some(address) = self.statics.get(&(symbol, None)).or_else(|| self.statics.get(&own)) {
            return Ok(*address);
        }
        let variable = racelens_ir::variable(self.code.db, self.code.program, symbol);
        let is_known = if is_hidden(symbol) { symbol.is_bookkeeping() } else { variable.defined };
        let last = variable.ty.record().and_then(|record| record.fields.last());
        let ends_openly = last.is_some_and(|last| last.ty.size().is_none_or(|size| size == 0));
        let size = variable.ty.size().filter(|_| !variable.ty.has_unknown() && !ends_openly);
        let background = if is_known { Content::Bytes(0) } else { Content::Opaque };
        let role = if is_known && !is_hidden(symbol) { Role::Pending(symbol) } else { Role::Data };
        let object = Object { role, ..Object::new(Owner::Global(symbol), Some(variable.ty), size, background) };
        let address = self.memory.add(object).ok_or(Stop::Stuck)?;
        self.steps += 8;
        Ok(*Rc::make_mut(&mut self.statics)
            .entry(if variable.thread_local { own } else { (symbol, None) })
            .or_insert(address))
    }

    pub(super) fn local_address(&mut self, var: Var) -> Outcome<i128> {
        let (&racelens_ir::Local { name, ty, .. }, index) = self.local(var)?;
        if let Value::Int(address) = self.thread().registers[index] {
            return Ok(address);
        }
        let frame = self.threads[self.current].frames.last_mut().ok_or(Stop::Stuck)?;
        let owner = Owner::Local { function: self.code.functions[frame.function].symbol, name };
        frame.objects.push(self.memory.objects.len());
        let object = Object::new(owner, Some(ty), ty.size().filter(|_| !ty.has_unknown()), Content::Uninitialised);
        let address = self.memory.add(Object { private_to: Some(self.current), ..object }).ok_or(Stop::Stuck)?;
        self.thread().registers[index] = Value::Int(address);
        self.steps += 4;
        Ok(address)
    }

    fn base_address(&mut self, base: Base) -> Outcome<Option<i128>> {
        Ok(Some(match base {
            Base::Global(symbol) => self.static_address(symbol)?,
            Base::Local(var) => self.local_address(var)?,
            Base::Literal(literal) if let Some(address) = self.literals.get(&literal) => *address,
            Base::Literal(literal) => {
                let size = u64::from(literal.unit_size);
                let mut object =
                    Object::new(Owner::Other, None, Some(size * literal.units.len() as u64), Content::Bytes(0));
                object.role = Role::Unwritten(literal);
                let address = self.memory.add(object).ok_or(Stop::Stuck)?;
                *Rc::make_mut(&mut self.literals).entry(literal).or_insert(address)
            }
            Base::Pointer(pointer, view) => {
                let Some(address) = self.number(pointer)? else { return Ok(None) };
                if let Some(Pointer { object, offset: 0 }) = self.memory.pointer(address)
                    && view.size() > Some(1)
                {
                    // An allocation may first be seen as its first member.
                    let Object { owner, ty, .. } = self.memory.objects[object];
                    let is_declared = matches!(owner, Owner::Global(_) | Owner::Local { .. });
                    if !is_declared && view.size() > ty.and_then(Type::size) {
                        self.memory.objects[object].ty = Some(view.unqualified());
                    }
                }
                address
            }
        }))
    }

    /// Absent if it is not known. Only a place that is `accessed` must be inside its array.
    pub(super) fn address(&mut self, place: &Place, accessed: bool) -> Outcome<Option<i128>> {
        let Some(mut address) = self.base_address(place.base)? else { return Ok(None) };
        for step in &place.steps {
            address = address.wrapping_add(match *step {
                Step::Shift(bytes) => bytes.into(),
                Step::Element { index, stride, .. } | Step::Advance { index, stride } => {
                    let count = if let Step::Element { count, .. } = *step { count.map(i128::from) } else { None };
                    let (index, is_checked) = (self.value(index)?, self.code.checks(Check::Bounds));
                    let Value::Int(index) = self.settle(index, count.filter(|_| is_checked).as_slice())? else {
                        return Ok(None);
                    };
                    if count.is_some_and(|count| !(0..count + i128::from(!accessed)).contains(&index)) {
                        return self.error(Check::Bounds);
                    }
                    index.wrapping_mul(stride.into())
                }
            });
        }
        Ok(Some(fold::wrap(address, (self.code.target.pointer * 8) as u8, false)))
    }

    /// The start of some bytes that the program may access.
    pub(super) fn resolve(&mut self, address: i128, size: u64) -> Outcome<Pointer> {
        let Some(pointer) = self.memory.pointer(address) else {
            return if (0..4096).contains(&address) { self.error(Check::Null) } else { Err(Stop::Stuck) };
        };
        let most = self.memory.most_size();
        let Object { size: room, owner, role, private_to, .. } = self.memory.objects[pointer.object];
        if pointer.offset.saturating_add(size) > room.unwrap_or(most) {
            return if room.is_some() { self.error(Check::Bounds) } else { Err(Stop::Stuck) };
        }
        if private_to.is_some_and(|owner| owner != self.current) {
            self.memory.objects[pointer.object].private_to = None;
        }
        match role {
            Role::Pending(symbol) => self.initialise(pointer.object, symbol),
            Role::Unwritten(literal) => {
                let (size, object) = (u64::from(literal.unit_size), &mut self.memory.objects[pointer.object]);
                for (unit, index) in literal.units.iter().zip(0..) {
                    object.put(index * size, Cell { size, content: Content::Value(Value::Int((*unit).into())) });
                }
                object.role = Role::Constant;
                self.steps += literal.units.len() as u64;
            }
            // A struct is returned in a variable with no name. And a function's return is no step that others can
            // notice, so unless it is ordered before this access, it might as well come after it.
            Role::Gone(thread, time)
                if matches!(owner, Owner::Local { name: Some(_), .. })
                    && time <= self.threads[self.current].clock.get(thread) =>
            {
                return Err(Stop::Stuck);
            }
            _ => {}
        }
        Ok(pointer)
    }

    /// Waits for its turn if the access needs one, and checks it for races.
    pub(super) fn begin_access(&mut self, touches: &[Touch], atomic: bool) -> Outcome<()> {
        let visible = self.setup.visible;
        let is_visible =
            || !self.setup.blurs && !visible.is_empty() && self.site().is_some_and(|site| visible.contains(&site));
        if self.threads.len() > 1 && (atomic || is_visible()) {
            self.pause(touches, Need::Nothing)?;
        }
        let is_constant =
            |touch: &Touch| touch.writes && self.memory.objects[touch.start.object].role == Role::Constant;
        if touches.iter().any(is_constant) { Err(Stop::Stuck) } else { Ok(()) }
    }

    pub(super) fn begin_scalar(&mut self, place: &Place, usage: Usage, order: Option<Order>) -> Outcome<Option<Touch>> {
        let (writes, needs_turn) = (usage != Usage::Load, usage != Usage::Store || !self.stores_at_once(order));
        let Some(address) = self.address(place, true)? else { return Ok(None) };
        let size = place.size().filter(|size| *size > 0).ok_or(Stop::Stuck)?;
        let touch = Touch { start: self.resolve(address, size)?, size, writes };
        self.begin_access(&[touch], order.is_some() && needs_turn)?;
        self.weak |= order.is_some_and(|order| order != Order::SeqCst);
        Ok(Some(touch))
    }

    fn shown(&self, value: Value, ty: Type) -> Shown {
        match self.known(value) {
            Value::Int(0) if ty.pointee().is_some() => Shown::Null,
            Value::Int(number) if ty.is_integer() && !self.memory.is_address(value) => Shown::Number(number),
            _ => Shown::Hidden,
        }
    }

    /// `early` has what the store handed on, if that is not the latest one.
    pub(super) fn finish_read(
        &mut self,
        touch: Touch,
        place: &Place,
        (value, early): (Value, Option<Option<Clock>>),
        order: Option<Order>,
    ) -> Outcome<Value> {
        let latest = || self.releases.get(&touch.start).map(|release| &release.0);
        if let Some(released) = order.and_then(|_| early.as_ref().map_or_else(latest, Option::as_ref)) {
            let thread = &mut self.threads[self.current];
            if order.is_some_and(Order::acquires) {
                thread.clock.join(released)
            } else {
                thread.unfenced.join(released)
            }
        }
        // No processor loads through a pointer before it has the pointer.
        if order.is_some_and(Order::acquires) || place.ty.has_pointers() {
            self.hold_loads();
        }
        let (shown, atomic) = (self.shown(value, place.ty), order.is_some());
        let deed = Deed::Reads { place: (touch.start, touch.size), value: shown, atomic, early: early.is_some() };
        let raced = self.record(Touch { writes: false, ..touch }, touch.size, atomic, deed)?;
        self.thread().follows_race |= raced && place.ty.has_pointers();
        Ok(value)
    }

    /// An update `continues` the release sequence that it reads from.
    pub(super) fn finish_write(
        &mut self,
        touch: Touch,
        place: &Place,
        value: Value,
        order: Option<Order>,
        continues: bool,
    ) -> Outcome<()> {
        let (shown, atomic, bytes) = (self.shown(value, place.ty), order.is_some(), (touch.start, touch.size));
        let delays = self.setup.reorders.is_some() && !continues && place.bits.is_none() && self.delays(touch, order);
        let deed = match delays {
            true => Deed::Delays { place: bytes, value: shown },
            false => Deed::Writes { place: bytes, value: shown, atomic, late: false },
        };
        self.record(touch, touch.size, atomic, deed)?;
        let thread = &self.threads[self.current];
        let handover = order.map(Order::releases).map(|releases| Handover {
            clock: if releases { thread.clock.clone() } else { thread.fenced.clone() },
            releases,
            continues,
        });
        let store = Store { touch, value, shown, handover, site: self.site() };
        match place.bits {
            Some(bits) => self.put_bits(touch.start, bits, value)?,
            None if delays => self.delay(store),
            None => self.commit(store),
        }
        if atomic {
            self.tick();
        }
        Ok(())
    }

    pub(super) fn load(&mut self, place: &Place, order: Option<Order>) -> Outcome<Value> {
        let Some(touch) = self.begin_scalar(place, Usage::Load, order)? else {
            self.incomplete = true;
            return Ok(Value::Opaque);
        };
        if let Some(order) = order.filter(|_| self.is_weak_run()) {
            let source = self.pick_source(touch, place, order)?;
            return self.read_from(touch, place, source, order);
        }
        let is_whole = place.bits.is_none() && matches!(place.ty.scalar(), Scalar::Int { .. });
        let own = self.setup.reorders.and_then(|_| self.forwarded(touch));
        let read = match own {
            Some(own) if is_whole => {
                // The store is its own, so there is nothing to learn from it.
                let value = self.cast(own, place.ty.scalar())?;
                if order.is_some_and(Order::acquires) {
                    self.hold_loads();
                }
                let deed = Deed::Reads {
                    place: (touch.start, touch.size),
                    value: self.shown(value, place.ty),
                    atomic: order.is_some(),
                    early: false,
                };
                return self.record(touch, touch.size, order.is_some(), deed).map(|_| value);
            }
            None if is_whole && let Some((old, released)) = self.early(touch, order) => {
                (self.cast(old, place.ty.scalar())?, Some(released))
            }
            _ => {
                own.into_iter().for_each(|_| self.drain_at_once());
                (self.get(touch.start, place)?, None)
            }
        };
        self.finish_read(touch, place, read, order)
    }

    pub(super) fn store(&mut self, place: &Place, value: Operand, order: Option<Order>) -> Outcome<Value> {
        let value = self.value(value)?;
        match self.begin_scalar(place, Usage::Store, order)? {
            Some(touch) if let Some(order) = order.filter(|_| self.is_weak_run()) => {
                self.store_weakly(touch, place, value, order)?
            }
            Some(touch) => self.finish_write(touch, place, value, order, false)?,
            // The start-up code fills in the arguments, which are made up when they are read.
            None if matches!(place.base, Base::Global(symbol) if is_hidden(symbol))
                && self.threads[0].frames.len() == 1 => {}
            None if matches!(place.steps[..], [Step::Advance { index: Operand::Unknown, .. }]) => self.smear(place)?,
            None => return Err(Stop::Stuck),
        }
        Ok(value)
    }

    pub(super) fn put(&mut self, at: Pointer, cell: Cell) {
        if self.setup.reorders.is_some() {
            self.past.forget(at.object);
        }
        self.stores.overwrite(at, cell.size);
        let cell = if self.is_blurred() { Cell { content: Content::Opaque, ..cell } } else { cell };
        let old = self.memory.objects[at.object].put(at.offset, cell);
        self.note_change(at, old, cell.content);
    }

    /// The value in a place, which starts here.
    pub(super) fn get(&mut self, at: Pointer, place: &Place) -> Outcome<Value> {
        let (size, scalar) = (place.size().unwrap_or(0), place.ty.scalar());
        if self.is_blurred() {
            return Ok(Value::Opaque);
        }
        if let Some(bits) = place.bits {
            let (first, count) = (u64::from(bits.shift / 8), u64::from((bits.shift % 8 + bits.width).div_ceil(8)));
            let raw = self.raw(Pointer { offset: at.offset + first, ..at }, count)?;
            let signed = matches!(scalar, Scalar::Int { signed: true, .. });
            return Ok(raw.map_or(Value::Opaque, |raw| {
                Value::Int(fold::wrap(raw >> (bits.shift % 8), bits.width as u8, signed))
            }));
        }
        let (start, cell) = self.memory.objects[at.object].at(at.offset);
        let covers = start + cell.size >= at.offset + size;
        match (cell.content, scalar) {
            (Content::Value(value @ Value::Float(_)), Scalar::Float(_))
                if start == at.offset && (cell.size == size || cell.size == racelens_ir::VARARG_SLOT) =>
            {
                return Ok(value);
            }
            (Content::Value(value @ (Value::Int(_) | Value::Lazy(_))), Scalar::Int { .. })
                if start == at.offset && covers =>
            {
                return self.cast(value, scalar);
            }
            (Content::Uninitialised, _) if covers => {
                let name =
                    if let Owner::Local { name, .. } = self.memory.objects[at.object].owner { name } else { None };
                let value = self.any_of(place.ty, Source::Uninitialised(name.filter(|_| place.steps.is_empty())));
                self.memory.objects[at.object].put(at.offset, Cell { size, content: Content::Value(value) });
                return Ok(value);
            }
            (Content::Opaque, _) if self.is_hidden_object(at.object, models::ARGUMENTS) => return self.argument(at),
            _ => {}
        }
        Ok(match (self.raw(at, size)?, scalar, size) {
            (Some(raw), Scalar::Int { bits, signed }, _) => Value::Int(fold::wrap(raw, bits, signed)),
            (Some(raw), Scalar::Float(_), 4) => Value::Float(f32::from_bits(raw as u32).into()),
            (Some(raw), Scalar::Float(_), 8) => Value::Float(f64::from_bits(raw as u64)),
            (Some(0), Scalar::Float(_), _) => Value::Float(0.0),
            _ => Value::Opaque,
        })
    }

    /// An element of `argv`. Its text is not known.
    fn argument(&mut self, at: Pointer) -> Outcome<Value> {
        let index = i128::from(at.offset / self.code.target.pointer);
        let test = self.binary(BinOp::Gt, self.code.target.int().scalar(), [self.argument_count, Value::Int(index)])?;
        Ok(match self.truth(test)? {
            true if index < MAX_ARGUMENTS => Value::Int(
                self.static_address(Symbol::library(models::ARGUMENT_TEXT))? + index * i128::from(ARGUMENT_SIZE),
            ),
            _ => Value::Opaque,
        })
    }

    /// Some bytes as a number, the lowest first, if they are known.
    pub(super) fn raw(&mut self, at: Pointer, size: u64) -> Outcome<Option<i128>> {
        let mut bytes = [0; 16];
        let Some(wanted) = bytes.get_mut(..size as usize).filter(|_| !self.is_blurred()) else { return Ok(None) };
        let mut filled = 0;
        while filled < wanted.len() {
            let offset = at.offset + filled as u64;
            let (start, cell) = self.memory.objects[at.object].at(offset);
            let count = (start + cell.size - offset).min((wanted.len() - filled) as u64) as usize;
            match cell.content {
                Content::Bytes(byte) => wanted[filled..filled + count].fill(byte),
                Content::Value(value) => {
                    let value = self.settle(value, &[])?;
                    self.incomplete |= self.memory.is_address(value);
                    let Some(own) = bytes_of(value, cell.size) else { return Ok(None) };
                    wanted[filled..filled + count].copy_from_slice(&own[(offset - start) as usize..][..count]);
                }
                Content::Uninitialised | Content::Opaque => return Ok(None),
            }
            filled += count;
        }
        Ok(Some(i128::from_le_bytes(bytes)))
    }

    /// The neighbours of a bit-field that have no value yet get zero.
    fn put_bits(&mut self, run: Pointer, bits: Bits, value: Value) -> Outcome<()> {
        let value = self.settle(value, &[])?;
        for index in bits.shift / 8..(bits.shift + bits.width).div_ceil(8) {
            let at = Pointer { offset: run.offset + u64::from(index), ..run };
            let is_blank = self.memory.objects[at.object].at(at.offset).1.content == Content::Uninitialised;
            self.incomplete |= is_blank;
            let content = match (self.raw(at, 1)?.or(is_blank.then_some(0)), value) {
                (Some(old), Value::Int(number)) => {
                    let placed = |all: i128| match (index * 8).checked_sub(bits.shift) {
                        Some(below) => all >> below,
                        None => all << (bits.shift - index * 8),
                    };
                    let mask = placed(fold::wrap(-1, bits.width as u8, false));
                    Content::Bytes(((old & !mask) | (placed(number) & mask)) as u8)
                }
                _ => Content::Opaque,
            };
            self.put(at, Cell { size: 1, content });
        }
        Ok(())
    }
}
