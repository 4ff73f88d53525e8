//! The calls that an event loop makes later, in the thread that runs it.
//!
//! Each place that defers a call has a made-up function, and records of its own for the callee and the arguments. The loop holds
//! only those functions. So a callback gets its own arguments, and not those of all the loop's callbacks.

use racelens_syntax::Span;

use super::calls::Passed;
use super::{Lowerer, Typed};
use crate::code::*;
use crate::symbol::{DEFERRED, Symbol};
use crate::types::{Length, Type};

/// The name of such a function has its place, and ends in one of these for the callee and for each argument.
const RECORDED: char = '*';
const UNRECORDED: char = '?';

impl Lowerer<'_> {
    /// Any number of calls may be waiting, so no entry replaces another.
    fn deferred_entry(&mut self, function: &str, column: usize, span: Span) -> Place {
        let array = Type::array(self.target.void_pointer(), Length::Open);
        let record = Place::new(Base::Global(Symbol::library(&format!("{function} {column}"))), array);
        self.element(record, Operand::Unknown, span)
    }

    /// `call` is the callee and its arguments.
    pub(super) fn defer(&mut self, queue: Typed, call: &[Passed], span: Span) {
        if call.first().is_none_or(|callee| callee.value.op.int().is_some()) {
            return;
        }
        let is_recorded = |passed: &Passed| passed.value.op != Operand::Unknown;
        let marks = String::from_iter(call.iter().map(|own| if is_recorded(own) { RECORDED } else { UNRECORDED }));
        let owner = self.owner.map_or("", |(_, owner)| owner.name().as_str());
        let function = format!("{DEFERRED}{} of {owner} {marks}", self.deferred_calls);
        self.deferred_calls += 1;
        for (column, passed) in call.iter().enumerate().filter(|(_, passed)| is_recorded(passed)) {
            let place = self.deferred_entry(&function, column, span);
            let value = self.convert(passed.value, place.ty, span).op;
            self.store_guarded(place, value, span);
        }
        self.enqueue(queue.op, Operand::Function(Symbol::library(&function)), span);
    }

    /// The one word that stands for all of a queue's functions.
    fn queue(&self, queue: Operand) -> Place {
        Place::new(Base::Pointer(queue, Type::void()), self.target.void_pointer())
    }

    /// The word may also keep what it had, so that no stage takes the others to be gone.
    fn enqueue(&mut self, queue: Operand, function: Operand, span: Span) {
        let place = self.queue(queue);
        self.only_if(queue, span, |this| {
            this.only_if(Operand::Unknown, span, |this| this.store_guarded(place, function, span));
        });
    }

    /// Has one queue make the calls of another.
    pub(super) fn move_deferred(&mut self, from: Operand, to: Operand, span: Span) {
        let function = self.load_guarded(self.queue(from), span).op;
        self.enqueue(to, function, span);
    }

    /// Makes the calls of a queue, any number of times and in any order. They may add more.
    pub(super) fn run_deferred(&mut self, queue: Operand, span: Span) {
        let [head, calling, done] = [(); 3].map(|()| self.code.block());
        self.code.enter(head, span);
        self.code.branch(Operand::Unknown, calling, done, span);
        let function = self.load_guarded(self.queue(queue), span).op;
        self.call_if_set(function, Vec::new(), span);
        self.code.jump_then(Jump::Goto(head), done, span);
    }

    /// The body of one of those functions.
    pub(super) fn make_deferred_call(&mut self, function: &str, span: Span) {
        let mut values = Vec::new();
        for (column, mark) in function.rsplit(' ').next().unwrap_or_default().chars().enumerate() {
            values.push(if mark == RECORDED {
                let place = self.deferred_entry(function, column, span);
                self.load_guarded(place, span)
            } else {
                Typed { op: Operand::Unknown, ty: self.target.int() }
            });
        }
        if let Some((callee, arguments)) = values.split_first() {
            self.call_if_set(callee.op, self.arguments(arguments.iter().copied()), span);
        }
    }
}
