//! Expands a library model at a call.

use racelens_syntax::unit::macro_number;
use racelens_syntax::{GapKind, Name, Span};

use super::builder::Failure;
use super::calls::Passed;
use super::{Lowerer, Typed};
use crate::code::*;
use crate::features::Feature;
use crate::file_scope::{self, Binding};
use crate::fold;
use crate::models::{self, Model, Term, Verb};
use crate::symbol::{Linkage, Symbol};
use crate::types::{Kind, Scalar, Type};

/// Linux's values, for a unit that has not included the header. Any other constant is then 1.
const USUAL_CONSTANTS: &[(&str, i32)] = &[
    ("relaxed", 0),
    ("acquire", 2),
    ("release", 3),
    ("EBUSY", 16),
    ("ETIMEDOUT", 110),
    ("EINVAL", 22),
    ("F_SETLK", 6),
    ("F_SETLKW", 7),
    ("F_OFD_SETLK", 37),
    ("F_OFD_SETLKW", 38),
    ("MADV_DONTNEED", 4),
    ("MAP_FIXED", 16),
    ("MAP_ANONYMOUS", 32),
    ("_SC_PAGESIZE", 30),
    ("_SC_NPROCESSORS_CONF", 83),
    ("_SC_NPROCESSORS_ONLN", 84),
    ("__NR_clone", 56),
    ("__NR_fork", 57),
    ("__NR_futex", 202),
    ("__NR_clone3", 435),
    ("thrd_busy", 1),
    ("thrd_error", 2),
    ("thrd_timedout", 4),
    ("PTHREAD_MUTEX_ERRORCHECK", 2),
];

/// One call of a modelled function.
pub(super) struct Site<'a> {
    pub arguments: &'a [Passed],
    pub span: Span,
    result: Typed,
    kept: Typed,
    /// The registers that say whether it fails, where that counts only if its result is looked at.
    failure_tests: Vec<Var>,
}

fn medium_named(name: &str) -> Medium {
    match name {
        "channel" => Medium::Channel,
        "signal" => Medium::Signal,
        "grace" => Medium::Grace,
        "sequence" => Medium::Sequence,
        "line" => Medium::Line,
        _ => Medium::Kernel,
    }
}

impl Lowerer<'_> {
    pub(super) fn apply_model(&mut self, model: &Model, arguments: &[Passed], result: Type, span: Span) -> Typed {
        let unknown = Typed { op: Operand::Unknown, ty: result };
        let mut site = Site { arguments, span, result: unknown, kept: self.int(0), failure_tests: Vec::new() };
        let returns = |effect: &Term| matches!(effect, Term::Apply(Verb::Return, _));
        if !model.effects.iter().any(returns) && result.pointee().is_some() {
            site.result.op = self.code.assign(result, Rvalue::Outside, span);
        }
        model.effects.iter().for_each(|effect| _ = self.term(effect, &mut site));
        if !model.keeps_errno && self.uses(Feature::Errno) {
            let errno = Symbol::new(Name::new(models::ERRNO), Linkage::Library { thread_local: true });
            let errno = Box::new(Place::new(Base::Global(errno), self.target.int()));
            self.code.emit(Op::Fill(errno, Extent::Typed, Operand::Unknown), span);
        }
        let result = site.result.op.var().unwrap_or_else(|| self.code.temp(self.target.int()));
        self.code.failures.extend(site.failure_tests.iter().map(|&test| Failure { test, result }));
        site.result
    }

    pub(super) fn terms(&mut self, terms: &[Term], site: &mut Site<'_>) -> Vec<Passed> {
        let mut values = Vec::new();
        for term in terms {
            match term {
                Term::Rest(first) => values.extend(site.arguments.iter().skip(*first).cloned()),
                _ => values.push(self.term(term, site)),
            }
        }
        values
    }

    pub(super) fn term(&mut self, term: &Term, site: &mut Site<'_>) -> Passed {
        match term {
            Term::Argument(position) | Term::Rest(position) => {
                site.arguments.get(*position).cloned().unwrap_or_else(|| self.int(0).into())
            }
            Term::Int(value) => self.int(*value).into(),
            Term::Word(word) if *word == "result" => site.result.into(),
            Term::Word(word) if *word == "kept" => site.kept.into(),
            Term::Word(word) if *word == "unknown" => Typed { op: Operand::Unknown, ty: self.target.int() }.into(),
            Term::Word(word) => self.int(self.named_constant(*word)).into(),
            Term::Apply(verb, operands) => self.effect(*verb, operands, site).into(),
        }
    }

    fn named_constant(&self, name: Name) -> i128 {
        let declared = if let Some(Binding::Constant(value, _)) = self.lookup(name) { Some(value) } else { None };
        let usual = USUAL_CONSTANTS.iter().find(|(known, _)| name == *known).map(|(_, value)| i128::from(*value));
        macro_number(self.db, self.unit, &name).map(i128::from).or(declared).or(usual).unwrap_or(1)
    }

    /// One of two terms, of which only that one is carried out.
    fn choose(&mut self, test: Operand, arms: &[Term], site: &mut Site<'_>) -> Typed {
        if let Some(known) = test.int() {
            return self.term(&arms[usize::from(known == 0)], site).value;
        }
        let ([first, second, done], span) = ([(); 3].map(|()| self.code.block()), site.span);
        self.code.branch(test, first, second, span);
        let outcomes = [(first, &arms[0]), (second, &arms[1])].map(|(start, arm)| {
            self.code.current = start;
            (self.term(arm, site).value, self.code.current)
        });
        let types = outcomes.iter().map(|(value, _)| value.ty).filter(|ty| !ty.is_void());
        let ty = types.max_by_key(|ty| (ty.pointee().is_some(), ty.size())).unwrap_or(self.target.int());
        let result = self.code.temp(ty);
        for (value, end) in outcomes {
            self.code.current = end;
            let value = self.cast_scalar(value.op, value.ty.scalar(), ty.scalar(), ty, span);
            self.code.emit(Op::Assign(result, Rvalue::Use(value)), span);
            self.code.enter(done, span);
        }
        Typed { op: Operand::Var(result), ty }
    }

    /// Goes on only where a value is not zero.
    pub(super) fn assume(&mut self, value: Operand, span: Span) {
        let (holds, never) = (self.code.block(), self.code.block());
        self.code.branch(value, holds, never, span);
    }

    /// The `index`th pointer at an address.
    pub(super) fn slot(&mut self, start: Operand, index: Operand, span: Span) -> Place {
        self.advanced(Place::new(Base::Pointer(start, Type::void()), self.target.void_pointer()), index, span)
    }

    /// The effects whose operands are not simply values.
    fn effect(&mut self, verb: Verb, operands: &[Term], site: &mut Site<'_>) -> Typed {
        let span = site.span;
        match (verb, operands) {
            (Verb::Object | Verb::ThreadObject, [Term::Word(name)]) => {
                let symbol = Symbol::new(*name, Linkage::Library { thread_local: verb == Verb::ThreadObject });
                return self.address(Place::new(Base::Global(symbol), Type::void()), span);
            }
            (Verb::Variable, [Term::Word(name)]) => {
                let ty = if let Some(Binding::Global { ty, .. }) = self.lookup(*name) { ty } else { self.target.int() };
                let symbol = file_scope::symbol_of(self.db, self.unit, *name);
                return self.address(Place::new(Base::Global(symbol), ty), span);
            }
            (Verb::StandardStream, [Term::Word(name)]) => return self.standard_stream(*name, span),
            (Verb::Either, _) => return self.choose(Operand::Unknown, operands, site),
            (Verb::When, [test, arms @ ..]) => {
                let test = self.term(test, site).value.op;
                return self.choose(test, arms, site);
            }
            (Verb::Fallible | Verb::IfTested, _) => {
                let succeeds = Rvalue::Outcome { usual: Operand::Int(1), least: 0, most: 1 };
                let succeeds = self.code.assign(self.target.int(), succeeds, span);
                if verb == Verb::IfTested {
                    site.failure_tests.extend(succeeds.var());
                }
                return self.choose(succeeds, operands, site);
            }
            (Verb::Uses, [Term::Word(name)]) => {
                return self.int(Feature::named(name).is_some_and(|feature| self.uses(feature)).into());
            }
            (Verb::Defined, [Term::Word(name)]) => {
                return self.int(macro_number(self.db, self.unit, name).is_some().into());
            }
            (Verb::Defined, [Term::Argument(position)]) => return self.int((*position < site.arguments.len()).into()),
            (Verb::Defer, [Term::Word(feature), queue, call @ ..]) => {
                let call = self.terms(call, site);
                if Feature::named(feature).is_some_and(|feature| self.uses(feature)) {
                    let queue = self.term(queue, site).value;
                    self.defer(queue, &call, span);
                } else {
                    self.memory_effect(Verb::Opaque, &call, span);
                }
            }
            (Verb::Invoke, _) => {
                let values = self.terms(operands, site);
                let ty = if site.result.ty.pointee().is_some() { site.result.ty } else { self.target.int() };
                return self.invoke_once(&values, ty, span);
            }
            (Verb::Provides, [Term::Word(name)]) => self.provides.extend(Feature::named(name)),
            (Verb::Gap, [Term::Word(what)]) => {
                self.gap(GapKind::Unsupported, span, format!("{} is not followed", what.replace('_', " ")))
            }
            (Verb::Await | Verb::Wake, [Term::Word(name)]) => {
                let medium = medium_named(name);
                if medium != Medium::Channel || self.uses(Feature::Channels) {
                    let op = if verb == Verb::Await { SyncOp::Await(medium) } else { SyncOp::Wake(medium) };
                    self.sync(op, Operand::Int(0), Operand::Int(0), span);
                }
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
            _ if let Some(value) = self.cell_effect(verb, operands, site) => return value,
            _ => {
                let values = self.terms(operands, site);
                return (self.memory_effect(verb, &values, span))
                    .or_else(|| self.life_cycle_effect(verb, &values, span))
                    .or_else(|| self.callback_effect(verb, &values, span))
                    .or_else(|| self.word_effect(verb, &values, span))
                    .unwrap_or_else(|| self.primitive(verb, &values, site));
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
                let value = match verb {
                    Verb::Any => Rvalue::Input { least, most },
                    _ => Rvalue::Outcome { usual: op(0), least, most },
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
            Verb::Or => return self.arithmetic(BinOp::Or, passed(0).value, passed(1).value, span),
            Verb::Less => return self.arithmetic(BinOp::Lt, passed(0).value, passed(1).value, span),
            Verb::SizeOf => {
                let element = self.anywhere_in(passed(0), span).ty;
                return self.size_of(element, span);
            }
            Verb::Then | Verb::Private => return values.last().map_or(self.void(), |last| last.value),
            Verb::Slot => {
                let place = self.slot(op(0), op(1), span);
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
            Verb::OpenChannel => return give(int, &sync(SyncOp::OpenChannel)),
            Verb::CurrentThread => return give(pointer, &sync(SyncOp::Current)),
            Verb::Join => return give(pointer, &|dst| Op::Join { dst, thread: op(0) }),
            Verb::Not => return self.compare_with_zero(BinOp::Eq, passed(0).value, span),
            Verb::Equal => return self.arithmetic(BinOp::Eq, passed(0).value, passed(1).value, span),
            Verb::Times => return self.arithmetic(BinOp::Mul, passed(0).value, passed(1).value, span),
            Verb::Inside => {
                let place = self.anywhere_in(passed(0), span);
                return self.address(place, span);
            }
            Verb::Return if *site.result.ty.kind() == Kind::Unknown => site.result = passed(0).value,
            Verb::Return => site.result = self.convert(passed(0).value, site.result.ty, span),
            Verb::Stream | Verb::UnlockedStream => self.use_stream(passed(0), verb == Verb::Stream, span),
            Verb::Unlock => self.code.emit(Op::Unlock(op(0)), span),
            Verb::Spawn => self.code.emit(Op::Spawn { handle: op(0), function: op(1), argument: op(2) }, span),
            Verb::Keep => site.kept = passed(0).value,
            Verb::Call => {
                let arguments = self.arguments(values.iter().skip(1).map(|passed| passed.value));
                let [head, calling, done] = [(); 3].map(|()| self.code.block());
                self.code.enter(head, span);
                self.code.branch(Operand::Unknown, calling, done, span);
                self.call_if_set(op(0), arguments, span);
                self.code.jump_then(Jump::Goto(head), done, span);
            }
            Verb::Once => {
                let first = give(int, &|dst| Op::OnceBegin { dst, control: op(0) });
                self.only_if(first.op, span, |this| this.call_if_set(op(1), Vec::new(), span));
                self.code.emit(Op::OnceEnd(op(0)), span);
            }
            Verb::MoveDeferred => self.move_deferred(op(0), op(1), span),
            Verb::RunDeferred => self.run_deferred(op(0), span),
            Verb::OnceBegin => return give(int, &|dst| Op::OnceBegin { dst, control: op(0) }),
            Verb::OnceEnd => self.code.emit(Op::OnceEnd(op(0)), span),
            Verb::Assume => self.assume(op(0), span),
            Verb::Fence => self.code.emit(Op::Fence(Order::SeqCst), span),
            Verb::LoadFence => self.code.emit(Op::Membar(Side::Loads, Side::Loads), span),
            Verb::StoreFence => self.code.emit(Op::Membar(Side::Stores, Side::Stores), span),
            Verb::Fail if self.in_kernel_header => self.code.jump(Jump::Exit, span),
            Verb::Fail => {
                self.assertions.push(span);
                self.code.jump(Jump::Fail, span);
            }
            _ => {}
        }
        self.void()
    }
}
