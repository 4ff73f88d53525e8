//! Expands a library model at a call.

use racelens_syntax::unit::macro_number;
use racelens_syntax::{Name, Span};

use super::calls::Passed;
use super::{Lowerer, Typed};
use crate::code::*;
use crate::file_scope::Binding;
use crate::fold;
use crate::models::{EXIT_HANDLERS, Model, Term, Verb};
use crate::symbol::{Linkage, Symbol};
use crate::types::{Kind, Scalar, Type};

/// Holds the pointers that have been written to a pipe, a socket or a queue.
const CHANNEL: &str = "channel";
/// Hidden objects that the library guards itself.
const SELF_GUARDED: [&str; 5] = [EXIT_HANDLERS, CHANNEL, "fork_handlers", "thread_results", "interrupt_lines"];
/// Linux's values, for a unit that has not included the header. Any other constant is then 1.
const USUAL_CONSTANTS: [(&str, i32); 8] = [
    ("relaxed", 0),
    ("acquire", 2),
    ("release", 3),
    ("EBUSY", 16),
    ("ETIMEDOUT", 110),
    ("thrd_busy", 1),
    ("thrd_timedout", 4),
    ("PTHREAD_MUTEX_ERRORCHECK", 2),
];

/// One call of a modelled function.
struct Site<'a> {
    arguments: &'a [Passed],
    result: Typed,
    kept: Typed,
    span: Span,
}

/// For each argument of a `printf` format, its conversion. There is none if the format picks arguments by number.
fn conversions(format: &str) -> Option<Vec<char>> {
    let (mut found, mut chars) = (Vec::new(), format.chars());
    while chars.any(|c| c == '%') {
        for c in chars.by_ref() {
            match c {
                '$' => return None,
                '%' | 'm' => break,
                '*' => found.push('d'),
                _ if !c.is_ascii_alphabetic() || "hlLqjztI".contains(c) => {}
                _ => {
                    found.push(c);
                    break;
                }
            }
        }
    }
    Some(found)
}

impl Lowerer<'_> {
    pub(super) fn apply_model(&mut self, model: &Model, arguments: &[Passed], result: Type, span: Span) -> Typed {
        let mut site = Site { arguments, result: Typed { op: Operand::Unknown, ty: result }, kept: self.int(0), span };
        let returns = |effect: &Term| matches!(effect, Term::Apply(Verb::Return, _));
        if !model.0.iter().any(returns) && result.pointee().is_some() {
            site.result.op = self.code.assign(result, Rvalue::Outside, span);
        }
        model.0.iter().for_each(|effect| _ = self.term(effect, &mut site));
        site.result
    }

    /// Runs the exit handlers, one thread at a time, and ends the process.
    pub(super) fn exit(&mut self, span: Span) {
        let (pointer, int) = (self.target.void_pointer(), self.target.int());
        let handlers = Place::new(Base::Global(Symbol::library(EXIT_HANDLERS)), pointer);
        let control = self.address(handlers.clone(), span).op;
        self.code.define(int, span, |dst| Op::OnceBegin { dst, control });
        let handler = self.code.define(pointer, span, |dst| Op::Load {
            dst,
            place: Box::new(handlers),
            order: Some(Order::SeqCst),
        });
        self.call_if_set(handler, Vec::new(), true, span);
        self.code.jump(Jump::Exit, span);
    }

    /// Calls a function unless it is null, and any number of times if `repeatedly`.
    fn call_if_set(&mut self, function: Operand, arguments: Vec<Passing>, repeatedly: bool, span: Span) {
        let (calling, done) = (self.code.block(), self.code.block());
        self.code.branch(function, calling, done, span);
        self.code.emit(Op::Call { dst: None, callee: Callee::Value(function), arguments }, span);
        self.code.jump_then(
            if repeatedly { Jump::Branch(Operand::Unknown, calling, done) } else { Jump::Goto(done) },
            done,
            span,
        );
    }

    fn terms(&mut self, terms: &[Term], site: &mut Site<'_>) -> Vec<Passed> {
        let mut values = Vec::new();
        for term in terms {
            match term {
                Term::Rest(first) => values.extend(site.arguments.iter().skip(*first).cloned()),
                _ => values.push(self.term(term, site)),
            }
        }
        values
    }

    fn term(&mut self, term: &Term, site: &mut Site<'_>) -> Passed {
        match term {
            Term::Argument(position) | Term::Rest(position) => {
                site.arguments.get(*position).cloned().unwrap_or_else(|| self.int(0).into())
            }
            Term::Int(value) => self.int(*value).into(),
            Term::Word(word) if *word == "result" => site.result.into(),
            Term::Word(word) if *word == "kept" => site.kept.into(),
            Term::Word(word) => self.int(self.named_constant(*word)).into(),
            Term::Apply(verb, operands) => self.effect(*verb, operands, site).into(),
        }
    }

    fn named_constant(&self, name: Name) -> i128 {
        let declared = if let Some(Binding::Constant(value, _)) = self.lookup(name) { Some(value) } else { None };
        let usual = USUAL_CONSTANTS.iter().find(|(known, _)| name == *known).map(|(_, value)| i128::from(*value));
        macro_number(self.db, self.unit, &name).map(i128::from).or(declared).or(usual).unwrap_or(1)
    }

    /// The memory that a pointer argument stands for. A character pointer stands for a string.
    fn region(&mut self, pointer: &Passed, length: Option<&Passed>) -> Option<(Box<Place>, Extent)> {
        let is_pointer = pointer.value.ty.pointee().is_some() || *pointer.value.ty.kind() == Kind::Unknown;
        if !is_pointer || pointer.value.op.var().is_none() || pointer.text.is_some() {
            return None;
        }
        let ty = if pointer.original.pointee().is_some_and(|pointee| !pointee.is_void()) {
            pointer.original
        } else {
            pointer.value.ty
        };
        let place = self.through(Typed { ty, ..pointer.value });
        let typed = place.ty.size().is_some() && !place.ty.is_character() && !place.ty.has_unknown();
        let extent = match length {
            Some(length) => Extent::Bytes(length.value.op),
            None if typed => Extent::Typed,
            None => Extent::Rest,
        };
        (!place.ty.is_function()).then(|| (Box::new(place), extent))
    }

    fn touch(&mut self, pointer: &Passed, length: Option<&Passed>, byte: Option<Operand>, span: Span) {
        if let Some((place, extent)) = self.region(pointer, length) {
            self.code.emit(byte.map_or(Op::Read(place.clone(), extent), |byte| Op::Fill(place, extent, byte)), span);
        }
    }

    /// The place of `load` and `store`, and whether the library guards it.
    fn cell(&mut self, term: &Term, site: &mut Site<'_>) -> (Typed, Place, Option<Order>) {
        let pointer = self.term(term, site).value;
        let guarded = matches!(term, Term::Apply(Verb::Object, name) if matches!(name[..], [Term::Word(name)] if SELF_GUARDED.contains(&name.as_str())));
        let mut place = self.through(pointer);
        if place.ty.is_aggregate() || place.ty.is_character() || place.ty.size().is_none() {
            place.ty = self.target.void_pointer();
        }
        (pointer, place, guarded.then_some(Order::SeqCst))
    }

    /// The arguments that follow a format, or those in a `va_list`.
    fn formatted(&mut self, operands: &[Term], site: &mut Site<'_>) -> Vec<Passed> {
        match operands {
            [Term::Argument(format)] => site.arguments.iter().skip(format + 1).cloned().collect(),
            [_, list] => {
                let text = self.target.pointer_to(self.target.char());
                let list = self.term(list, site).value;
                let slot = self.load(Place { ty: text, ..self.through(list) }, site.span);
                let slots = Place::new(Base::Pointer(slot.op, text), self.target.integer_of_size(VARARG_SLOT, false));
                let any = self.advanced(slots, Operand::Unknown, site.span);
                vec![self.load(Place { ty: text, ..any }, site.span).into()]
            }
            _ => Vec::new(),
        }
    }

    fn print(&mut self, operands: &[Term], site: &mut Site<'_>) {
        let format = self.term(&operands[0], site);
        self.touch(&format, None, None, site.span);
        let conversions = format.text.as_deref().filter(|_| operands.len() == 1).and_then(conversions);
        for (position, argument) in self.formatted(operands, site).iter().enumerate() {
            let is_text = argument.value.ty.pointee().is_none_or(|pointee| pointee.is_character() || pointee.is_void());
            match conversions.as_ref().map(|conversions| conversions.get(position)) {
                Some(Some('n')) => self.touch(argument, None, Some(Operand::Unknown), site.span),
                Some(Some('s' | 'S')) => self.touch(argument, None, None, site.span),
                None if is_text => self.touch(argument, None, None, site.span),
                _ => {}
            }
        }
    }

    /// One of two terms, of which only that one is carried out.
    fn choose(&mut self, test: Operand, operands: &[Term], ty: Type, site: &mut Site<'_>) -> Typed {
        let (span, result) = (site.span, self.code.temp(ty));
        let [first, second, done] = [(); 3].map(|()| self.code.block());
        self.code.branch(test, first, second, span);
        for (arm, operand) in [first, second].into_iter().zip(operands) {
            self.code.current = arm;
            let value = self.term(operand, site).value.op;
            self.code.emit(Op::Assign(result, Rvalue::Use(value)), span);
            self.code.enter(done, span);
        }
        Typed { op: Operand::Var(result), ty }
    }

    /// The effects whose operands are not simply values.
    fn effect(&mut self, verb: Verb, operands: &[Term], site: &mut Site<'_>) -> Typed {
        let span = site.span;
        match (verb, operands) {
            (Verb::Object | Verb::ThreadObject, [Term::Word(name)]) => {
                let symbol = Symbol::new(*name, Linkage::Library { thread_local: verb == Verb::ThreadObject });
                return self.address(Place::new(Base::Global(symbol), Type::void()), span);
            }
            (Verb::Either, _) => return self.choose(Operand::Unknown, operands, self.target.void_pointer(), site),
            (Verb::When, [test, arms @ ..]) => {
                let test = self.term(test, site).value.op;
                return self.choose(test, arms, self.target.int(), site);
            }
            (Verb::Function, [Term::Word(name)]) => return self.modelled_function(*name),
            (Verb::Field, [pointer, Term::Word(name)]) => {
                let pointer = self.term(pointer, site).value.op;
                return self.field(pointer, name, span);
            }
            (Verb::RegisterMembers, [table, words @ ..]) => {
                let words =
                    words.iter().filter_map(|word| if let Term::Word(word) = word { Some(*word) } else { None });
                let table = self.term(table, site).value.op;
                self.register_members(table, &Vec::from_iter(words), span);
            }
            (Verb::Load, [pointer]) => {
                let (_, place, order) = self.cell(pointer, site);
                let ty = place.ty.unqualified();
                return Typed {
                    op: self.code.define(ty, span, |dst| Op::Load { dst, place: Box::new(place), order }),
                    ty,
                };
            }
            (Verb::Store, [pointer, value]) => {
                let value = self.term(value, site).value;
                let (pointer, place, order) = self.cell(pointer, site);
                let value = self.convert(value, place.ty, span).op;
                let (storing, done) = (self.code.block(), self.code.block());
                self.code.branch(pointer.op, storing, done, span);
                self.code.emit(Op::Store { place: Box::new(place), value, order }, span);
                self.code.enter(done, span);
            }
            (Verb::Print, _) => self.print(operands, site),
            (Verb::Scan | Verb::Input, _) => {
                let format = self.term(&operands[0], site);
                self.touch(&format, None, None, span);
                for argument in self.formatted(operands, site) {
                    match self.region(&argument, None).map(|(place, extent)| (place.ty.scalar(), place, extent)) {
                        Some((Scalar::Int { bits, signed }, place, Extent::Typed))
                            if verb == Verb::Input && place.ty.is_integer() =>
                        {
                            let (least, most) = fold::bounds(bits, signed);
                            let value = self.code.assign(place.ty, Rvalue::Input { least, most }, span);
                            self.code.emit(Op::Store { place, value, order: None }, span);
                        }
                        _ => self.touch(&argument, None, Some(Operand::Unknown), span),
                    }
                }
            }
            (Verb::Read | Verb::Write, [Term::Rest(_)]) => {
                let byte = (verb == Verb::Write).then_some(Operand::Unknown);
                self.terms(operands, site).iter().for_each(|argument| self.touch(argument, None, byte, span));
            }
            _ => {
                let values = self.terms(operands, site);
                let special =
                    self.callback_effect(verb, &values, span).or_else(|| self.word_effect(verb, &values, span));
                return special.unwrap_or_else(|| self.primitive(verb, &values, site));
            }
        }
        self.void()
    }

    fn primitive(&mut self, verb: Verb, values: &[Passed], site: &mut Site<'_>) -> Typed {
        let (span, int, pointer) = (site.span, self.target.int(), self.target.void_pointer());
        let nothing = Passed::from(self.int(0));
        let passed = |position: usize| values.get(position).unwrap_or(&nothing);
        let op = |position: usize| passed(position).value.op;
        let code = |position: usize| op(position).int().map(|code| code as i32).filter(|code| *code != 0);
        let mut give = |ty: Type, op: &dyn Fn(Var) -> Op| Typed { op: self.code.define(ty, span, op), ty };
        let lock = |mode, busy| move |dst| Op::Lock { dst, lock: op(0), mode, busy };
        let sync = |kind| move |dst| Op::Sync { dst, op: kind, object: op(0), value: op(1) };
        let compute = |what, third| move |dst| Op::Assign(dst, Rvalue::Compute(what, Box::new([op(0), op(1), third])));
        let (size_type, number) =
            (self.target.size_type(), if site.result.ty.is_integer() { site.result.ty } else { int });
        let size = values.first().map_or(Operand::Unknown, |size| size.value.op);
        match verb {
            Verb::New | Verb::Zeroed => {
                return give(pointer, &|dst| Op::Allocate { dst, size, zeroed: verb == Verb::Zeroed });
            }
            Verb::Outside => return give(pointer, &|dst| Op::Assign(dst, Rvalue::Outside)),
            Verb::Any | Verb::Usually => {
                let (ty, first) = (number, usize::from(verb == Verb::Usually));
                let given = op(first).int().zip(op(first + 1).int()).filter(|_| values.len() == first + 2);
                let (least, most) = match (given, ty.scalar()) {
                    (Some(given), _) => given,
                    _ if ty.is_bool() => (0, 1),
                    (None, Scalar::Int { bits, signed }) if site.result.ty.is_integer() => fold::bounds(bits, signed),
                    _ => return Typed { op: Operand::Unknown, ty },
                };
                let value = match op(0).int() {
                    _ if verb == Verb::Any => Rvalue::Input { least, most },
                    Some(usual) if (least..=most).contains(&usual) => Rvalue::Outcome { usual, least, most },
                    _ => Rvalue::Use(Operand::Unknown),
                };
                return give(ty, &|dst| Op::Assign(dst, value.clone()));
            }
            Verb::Length => return give(size_type, &compute(Computation::Length, op(2))),
            Verb::Compare => {
                let count = values.get(2).map_or(Operand::Int(-1), |count| count.value.op);
                return give(int, &compute(Computation::CompareText, count));
            }
            Verb::CompareBytes => return give(int, &compute(Computation::CompareBytes, op(2))),
            Verb::Number => return give(number, &compute(Computation::Number, op(2))),
            Verb::FirstBit => return give(int, &compute(Computation::FirstBit, op(2))),
            Verb::Magnitude => return give(number, &compute(Computation::Magnitude, op(2))),
            Verb::CommonSize => return give(size_type, &compute(Computation::CommonSize, op(2))),
            Verb::Serial => return give(int, &sync(SyncOp::Serial)),
            Verb::SetKind => return give(int, &sync(SyncOp::SetKind)),
            Verb::KindOf => return give(int, &sync(SyncOp::Kind)),
            Verb::Plus => return self.arithmetic(BinOp::Add, passed(0).value, passed(1).value, span),
            Verb::And => return self.arithmetic(BinOp::And, passed(0).value, passed(1).value, span),
            Verb::Slot => {
                let first = Place::new(Base::Pointer(op(0), Type::void()), pointer);
                let place = self.advanced(first, op(1), span);
                return self.address(place, span);
            }
            Verb::Lock => return give(int, &lock(LockMode::Exclusive, None)),
            Verb::ReadLock => return give(int, &lock(LockMode::Shared, None)),
            Verb::TryLock => return give(int, &lock(LockMode::Exclusive, code(1).or(Some(1)))),
            Verb::TryReadLock => return give(int, &lock(LockMode::Shared, code(1).or(Some(1)))),
            Verb::Wait => return give(int, &|dst| Op::Wait { dst, condition: op(0), lock: op(1), timeout: code(2) }),
            Verb::Notify => return give(int, &sync(SyncOp::Notify)),
            Verb::NotifyAll => return give(int, &sync(SyncOp::NotifyAll)),
            Verb::SemaphoreInit => return give(int, &sync(SyncOp::SemaphoreInit)),
            Verb::SemaphoreWait => return give(int, &sync(SyncOp::SemaphoreWait)),
            Verb::SemaphoreTryWait => return give(int, &sync(SyncOp::SemaphoreTryWait)),
            Verb::SemaphorePost => return give(int, &sync(SyncOp::SemaphorePost)),
            Verb::BarrierInit => return give(int, &sync(SyncOp::BarrierInit)),
            Verb::BarrierWait => return give(int, &sync(SyncOp::BarrierWait)),
            Verb::Cancel => return give(int, &sync(SyncOp::Cancel)),
            Verb::CurrentThread => return give(pointer, &sync(SyncOp::Current)),
            Verb::Join => return give(pointer, &|dst| Op::Join { dst, thread: op(0) }),
            Verb::SetJump => return give(int, &Op::SetJump),
            Verb::Not => return self.compare_with_zero(BinOp::Eq, passed(0).value, span),
            Verb::Equal => return self.arithmetic(BinOp::Eq, passed(0).value, passed(1).value, span),
            Verb::Times => return self.arithmetic(BinOp::Mul, passed(0).value, passed(1).value, span),
            Verb::Inside => {
                let known = passed(0).original.pointee().is_some_and(|pointee| !pointee.is_void());
                let start = Typed { op: op(0), ty: if known { passed(0).original } else { passed(0).value.ty } };
                let place = self.advanced(self.through(start), Operand::Unknown, span);
                return self.address(place, span);
            }
            Verb::Return if *site.result.ty.kind() == Kind::Unknown => site.result = passed(0).value,
            Verb::Return => site.result = self.convert(passed(0).value, site.result.ty, span),
            Verb::Read => self.touch(passed(0), values.get(1), None, span),
            Verb::Write => self.touch(passed(0), values.get(1), Some(Operand::Unknown), span),
            Verb::Fill => self.touch(passed(0), values.get(2), Some(op(1)), span),
            Verb::Copy => match (
                self.region(passed(0), values.get(2)),
                self.region(&Passed { text: None, ..passed(1).clone() }, None),
            ) {
                (Some((to, extent)), Some((from, _))) => self
                    .code
                    .emit(Op::Copy { to, from, extent: if values.len() == 2 { Extent::Rest } else { extent } }, span),
                _ => self.touch(passed(0), values.get(2), Some(Operand::Unknown), span),
            },
            Verb::Send | Verb::Receive => self.transmit(verb == Verb::Send, passed(0), values.get(1), span),
            Verb::Opaque => {
                let arguments = self.arguments(values.iter().map(|passed| passed.value));
                self.code.emit(Op::Call { dst: None, callee: Callee::Opaque, arguments }, span);
            }
            Verb::Free => self.code.emit(Op::Free(op(0)), span),
            Verb::Unlock => self.code.emit(Op::Unlock(op(0)), span),
            Verb::Spawn => self.code.emit(Op::Spawn { handle: op(0), function: op(1), argument: op(2) }, span),
            Verb::Keep => site.kept = passed(0).value,
            Verb::Call => {
                let arguments = self.arguments(values.iter().skip(1).map(|passed| passed.value));
                let (calling, done) = (self.code.block(), self.code.block());
                self.code.branch(Operand::Unknown, calling, done, span);
                self.call_if_set(op(0), arguments, true, span);
                self.code.enter(done, span);
            }
            Verb::Once => {
                let first = give(int, &|dst| Op::OnceBegin { dst, control: op(0) });
                let (calling, done) = (self.code.block(), self.code.block());
                self.code.branch(first.op, calling, done, span);
                self.call_if_set(op(1), Vec::new(), false, span);
                self.code.enter(done, span);
                self.code.emit(Op::OnceEnd(op(0)), span);
            }
            Verb::Assume => {
                let (holds, never) = (self.code.block(), self.code.block());
                self.code.branch(op(0), holds, never, span);
            }
            Verb::Fence => self.code.emit(Op::Fence(Order::SeqCst), span),
            Verb::LoadFence => self.code.emit(Op::Membar(Side::Loads, Side::Loads), span),
            Verb::StoreFence => self.code.emit(Op::Membar(Side::Stores, Side::Stores), span),
            Verb::Exit => self.exit(span),
            Verb::ExitThread => self.code.jump(Jump::ExitThread(op(0)), span),
            Verb::Abort => self.code.jump(Jump::Exit, span),
            Verb::Fail if self.in_kernel_header => self.code.jump(Jump::Exit, span),
            Verb::Fail => {
                self.assertions.push(span);
                self.code.jump(Jump::Fail, span);
            }
            Verb::LongJump => self.code.jump(Jump::LongJump, span),
            _ => {}
        }
        self.void()
    }

    /// Sends or receives bytes. A pointer can travel that way, if the buffer's type holds one.
    fn transmit(&mut self, sends: bool, buffer: &Passed, length: Option<&Passed>, span: Span) {
        self.touch(buffer, length, (!sends).then_some(Operand::Unknown), span);
        let Some((buffer, _)) = self.region(buffer, length).filter(|(place, _)| place.ty.has_pointers()) else {
            return;
        };
        let ty = self.target.void_pointer();
        let channel = Box::new(Place::new(Base::Global(Symbol::library(CHANNEL)), ty));
        for part in buffer.ty.parts(256, &|part| part.pointee().is_some()).unwrap_or_default() {
            let part = Box::new(super::expressions::shifted((*buffer).clone(), part.offset as i64, ty));
            let guarded = Some(Order::SeqCst);
            let ((from, read), (to, written)) = if sends {
                ((part, None), (channel.clone(), guarded))
            } else {
                ((channel.clone(), guarded), (part, None))
            };
            let value = self.code.define(ty, span, |dst| Op::Load { dst, place: from, order: read });
            self.code.emit(Op::Store { place: to, value, order: written }, span);
        }
    }
}
