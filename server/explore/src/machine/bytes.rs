//! What library code does to raw memory.
//!
//! Where a model gives only an upper bound, as for `read` or a string that we don't know, just the first byte is surely
//! touched. A race on the others is seen, so that it is not ruled out, but is not confirmed.

use racelens_ir::{Base, BinOp, Computation, Extent, Operand, Place, Type, models};

use super::{Machine, Outcome, Stop, Touch};
use crate::Owner;
use crate::inputs::{Source, Value};
use crate::memory::{Cell, Content, Pointer, Role};
use crate::trace::{Deed, Shown};

/// Bytes, and how many of them are surely touched.
type Reach = (Touch, u64);

impl Machine<'_, '_> {
    fn room(&self, at: Pointer) -> u64 {
        self.memory.objects[at.object].size.unwrap_or(self.memory.most_size()).saturating_sub(at.offset)
    }

    /// The known bytes of a string, without its end, and whether that is all of it.
    fn text(&mut self, at: Pointer, most: u64) -> Outcome<(Vec<u8>, bool)> {
        let mut text = Vec::new();
        for offset in (at.offset..).take(self.room(at).min(most).min(1 << 16) as usize) {
            self.steps += 1;
            match self.raw(Pointer { offset, ..at }, 1)? {
                Some(0) => return Ok((text, true)),
                Some(byte) => text.push(byte as u8),
                None => return Ok((text, false)),
            }
        }
        let whole = text.len() as u64 == most;
        Ok((text, whole))
    }

    /// There is none for a null pointer, which most library functions take as no object, or for no bytes.
    fn reach(&mut self, place: &Place, extent: Extent, writes: bool, is_exact: bool) -> Outcome<Option<Reach>> {
        let size = match extent {
            Extent::Typed => place.size(),
            Extent::Bytes(size) | Extent::Text(size) => {
                self.number(size)?.map(|size| size.try_into().unwrap_or(u64::MAX))
            }
            Extent::Object => Some(1),
            Extent::Rest => None,
        };
        let address = match self.address(place, false)? {
            _ if size == Some(0) => return Ok(None),
            Some(0) if !is_exact => return Ok(None),
            Some(address) => address,
            None if writes => return Err(Stop::Stuck),
            None => {
                self.incomplete = true;
                return Ok(None);
            }
        };
        let start = self.resolve(address, size.filter(|_| is_exact).unwrap_or(1))?;
        let sure = size.filter(|_| is_exact || extent == Extent::Typed).unwrap_or(1);
        let size = size.unwrap_or(u64::MAX).min(self.room(start));
        Ok(Some((Touch { start, size, writes }, sure.min(size))))
    }

    fn record_bytes(&mut self, (touch, sure): Reach, atomic: bool) -> Outcome<()> {
        let (place, value) = ((touch.start, sure), Shown::Hidden);
        let deed = if touch.writes {
            Deed::Writes { place, value, atomic, late: false }
        } else {
            Deed::Reads { place, value, atomic, early: false }
        };
        let raced = self.record(touch, sure, atomic, deed)?;
        self.thread().follows_race |= raced && !touch.writes;
        Ok(())
    }

    /// Narrows a read of a string to its length, as far as that is known.
    fn as_text(&mut self, (touch, _): Reach) -> Outcome<(Reach, bool)> {
        let (text, whole) = self.text(touch.start, touch.size)?;
        let sure = (text.len() as u64 + 1).min(touch.size);
        Ok(((if whole { Touch { size: sure, ..touch } } else { touch }, sure), whole))
    }

    pub(super) fn read_bytes(&mut self, place: &Place, extent: Extent) -> Outcome<Value> {
        let reach = self.reach(place, extent, false, false)?;
        if let Some(mut reach) = reach.filter(|reach| self.memory.objects[reach.0.start.object].role != Role::Constant)
        {
            self.begin_access(&[reach.0], false)?;
            if matches!(extent, Extent::Rest | Extent::Text(_)) && self.threads.len() > 1 {
                // A comparison may stop at the first byte.
                reach.0 = self.as_text(reach)?.0.0;
            }
            self.record_bytes(reach, false)?;
        }
        Ok(Value::Opaque)
    }

    /// A use of a lock, a stream or the like. To set it up or tear it down `changes` it, though not its bytes.
    pub(super) fn use_object(&mut self, place: &Place, changes: bool) -> Outcome<Value> {
        let Some((touch, _)) = self.reach(place, Extent::Object, changes, false)? else { return Ok(Value::Opaque) };
        self.begin_access(&[touch], false)?;
        let object = (touch.start, 1);
        self.record(touch, 1, false, if changes { Deed::Changes(object) } else { Deed::Uses(object) })?;
        Ok(Value::Opaque)
    }

    pub(super) fn expire(&mut self, local: &Place) -> Outcome<Value> {
        let Some((touch, sure)) = self.reach(local, Extent::Typed, true, false)? else { return Ok(Value::Opaque) };
        self.begin_access(&[touch], false)?;
        self.record(touch, sure, false, Deed::Expires((touch.start, sure)))?;
        Ok(Value::Opaque)
    }

    /// A store to some part of an object, which may be any.
    pub(super) fn smear(&mut self, place: &Place) -> Outcome<()> {
        self.fill(&Place::new(place.base, place.ty), Extent::Rest, Operand::Unknown).map(drop)
    }

    pub(super) fn fill(&mut self, place: &Place, extent: Extent, byte: Operand) -> Outcome<Value> {
        let known = self.number(byte)?;
        if let Some(reach @ (touch, sure)) = self.reach(place, extent, true, byte != Operand::Unknown)? {
            self.begin_access(&[touch], false)?;
            self.record_bytes(reach, false)?;
            let content =
                known.filter(|_| sure == touch.size).map_or(Content::Opaque, |byte| Content::Bytes(byte as u8));
            self.put(touch.start, Cell { size: touch.size, content });
        }
        Ok(Value::Opaque)
    }

    pub(super) fn copy(&mut self, to: &Place, from: &Place, extent: Extent) -> Outcome<Value> {
        // That only tells the static stages where pointers may go. The model reads or writes the buffer besides.
        if [to, from].iter().any(|place| matches!(place.base, Base::Global(symbol) if symbol.name() == models::CHANNEL))
        {
            return Ok(Value::Opaque);
        }
        let size = if extent == Extent::Typed {
            Extent::Bytes(Operand::Int(to.size().ok_or(Stop::Stuck)?.into()))
        } else {
            extent
        };
        let Some(mut target) = self.reach(to, size, true, true)? else { return Ok(Value::Opaque) };
        let Some(mut source) = self.reach(from, size, false, true)? else {
            return self.fill(to, extent, Operand::Unknown);
        };
        let atomic = extent == Extent::Typed && (to.ty.qualifiers.atomic || from.ty.qualifiers.atomic);
        if atomic {
            return Err(Stop::Stuck);
        }
        self.begin_access(&[source.0, target.0], false)?;
        let mut is_known = source.1 == source.0.size && target.1 == target.0.size;
        if extent == Extent::Rest {
            (source, is_known) = self.as_text(source)?;
            self.resolve(self.memory.address(target.0.start), source.1)?;
            target = (if is_known { Touch { size: source.1, ..target.0 } } else { target.0 }, source.1);
        }
        self.record_bytes(source, false)?;
        self.record_bytes(target, false)?;
        let (start, end) = (source.0.start.offset, source.0.start.offset + target.0.size);
        let mut cells = Vec::new();
        if is_known {
            let object = &mut self.memory.objects[source.0.start.object];
            let taken_apart = [object.cut(start), object.cut(end)];
            let mut offset = start;
            while offset < end {
                let cell = object.at(offset).1;
                cells.push(Cell { size: cell.size.min(end - offset), ..cell });
                offset += cell.size;
            }
            self.incomplete |= taken_apart.into_iter().flatten().any(|value| self.memory.is_address(value));
        } else {
            cells.push(Cell { size: target.0.size, content: Content::Opaque });
        }
        self.steps += cells.len() as u64;
        cells.into_iter().fold(target.0.start, |at, cell| {
            self.put(at, cell);
            Pointer { offset: at.offset + cell.size, ..at }
        });
        Ok(Value::Opaque)
    }

    pub(super) fn free(&mut self, pointer: Operand) -> Outcome<Value> {
        let address = self.number(pointer)?.ok_or(Stop::Stuck)?;
        if address != 0 {
            let start = self.resolve(address, 0)?;
            if start.offset != 0 || self.memory.objects[start.object].owner != Owner::Heap {
                return Err(Stop::Stuck);
            }
            let touch = Touch { start, size: self.room(start).max(1), writes: true };
            self.begin_access(&[touch], false)?;
            self.record(touch, touch.size, false, Deed::Frees((start, touch.size)))?;
            self.incomplete |= self.is_blurred();
            match &mut self.recycled {
                Some(blocks) => blocks.extend((!blocks.contains(&start)).then_some(start)),
                None => self.memory.objects[start.object].role = Role::Gone(self.current, 0),
            }
            self.had_effect();
        }
        Ok(Value::Opaque)
    }

    fn start_of(&mut self, pointer: Operand) -> Outcome<Option<Pointer>> {
        self.number(pointer)?.map(|address| self.resolve(address, 0)).transpose()
    }

    pub(super) fn compute(&mut self, what: Computation, operands: &[Operand; 3], ty: Type) -> Outcome<Value> {
        let &[first, second, third] = operands;
        let number = match what {
            Computation::Same => {
                let (early, late) = (self.value(first)?, self.value(second)?);
                Some((self.known(early) == self.known(late)).into())
            }
            Computation::FirstBit => {
                self.number(first)?.map(|bits| if bits == 0 { 0 } else { (bits.trailing_zeros() + 1).into() })
            }
            Computation::Magnitude => {
                let Some(number) = self.number(first)? else { return Ok(Value::Opaque) };
                return self.binary(BinOp::Mul, ty.scalar(), [number, number.signum()].map(Value::Int));
            }
            Computation::CommonSize if self.number(second)? == Some(0) => Some(0),
            Computation::CommonSize => {
                // The run in which the new allocation fails and the old one stays is not covered.
                self.incomplete = true;
                let starts = self.start_of(first)?.zip(self.start_of(second)?);
                starts.map(|(new, old)| self.room(new).min(self.room(old)).into())
            }
            Computation::Length | Computation::Number => {
                let Some(at) = self.start_of(first)? else { return Ok(Value::Opaque) };
                match self.text(at, u64::MAX)? {
                    (text, true) if what == Computation::Length => Some(text.len() as i128),
                    (text, true) => leading_number(&text),
                    _ if what == Computation::Number && self.is_hidden_object(at.object, models::ARGUMENT_TEXT) => {
                        let fresh = self.any_of(ty, Source::Call);
                        return Ok(*self.parsed_arguments.entry(at).or_insert(fresh));
                    }
                    _ => None,
                }
            }
            Computation::CompareText | Computation::CompareBytes => {
                let (starts, count) = (self.start_of(first)?.zip(self.start_of(second)?), self.number(third)?);
                let Some(((a, b), count)) = starts.zip(count) else { return Ok(Value::Opaque) };
                return self.compare([a, b], count.try_into().unwrap_or(u64::MAX), what == Computation::CompareText);
            }
        };
        self.cast(number.map_or(Value::Opaque, Value::Int), ty.scalar())
    }

    fn compare(&mut self, starts: [Pointer; 2], count: u64, ends_at_zero: bool) -> Outcome<Value> {
        for index in 0..count {
            self.steps += 1;
            if index >= 1 << 16 || starts.iter().any(|start| index >= self.room(*start)) {
                return Ok(Value::Opaque);
            }
            let [a, b] = starts.map(|start| Pointer { offset: start.offset + index, ..start });
            match self.raw(a, 1)?.zip(self.raw(b, 1)?) {
                None => return Ok(Value::Opaque),
                Some((0, 0)) if ends_at_zero => break,
                Some((a, b)) if a == b => {}
                // Only the sign is specified.
                Some((a, b)) if a < b => return Ok(self.input(i32::MIN.into(), -1, Some(a - b), Source::Call)),
                Some((a, b)) => return Ok(self.input(1, i32::MAX.into(), Some(a - b), Source::Call)),
            }
        }
        Ok(Value::Int(0))
    }
}

fn leading_number(text: &[u8]) -> Option<i128> {
    let text = text.trim_ascii_start();
    let signs = usize::from(matches!(text.first(), Some(b'+' | b'-')));
    match text[signs..].iter().take_while(|byte| byte.is_ascii_digit()).count() {
        0 => Some(0),
        digits => std::str::from_utf8(&text[..signs + digits]).ok()?.parse::<i64>().ok().map(i128::from),
    }
}
