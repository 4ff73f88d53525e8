//! The streams of `<stdio.h>`.
//!
//! A `FILE` locks itself, so two uses don't race. A use does race with its `fclose`, and with a use that takes no lock.

use racelens_syntax::{Db, Name, Span, Unit};

use super::calls::Passed;
use super::{Lowerer, Typed};
use crate::code::*;
use crate::features::Feature;
use crate::file_scope::Binding;
use crate::program::Program;
use crate::symbol::{Linkage, Symbol};
use crate::types::Type;

pub(crate) const STANDARD_STREAMS: [&str; 3] = ["stdin", "stdout", "stderr"];

/// The slots of a stream in which its model keeps pointers to the memory that it reads or writes.
const MEMORY_SLOTS: [i128; 2] = [1, 2];

fn object_name(variable: Name) -> Name {
    Name::new(&format!("*{variable}"))
}

/// The initialiser of `stdin`, `stdout` or `stderr`. The object that it points to is the library's.
pub(crate) fn standard_stream(db: &dyn Db, program: Program<'_>, unit: Unit, variable: Symbol) -> Body {
    let (mut lowerer, span) = (Lowerer::new(db, unit, Some((program, variable))), Span::default());
    let pointee = match lowerer.lookup(variable.name()) {
        Some(Binding::Global { ty, .. }) => ty.pointee(),
        _ => None,
    };
    let ty = pointee.map_or_else(Type::void, |pointee| lowerer.complete(pointee));
    let object = Variable { ty, thread_local: false, defined: false };
    let object = lowerer.add_static(object_name(variable.name()), object, span);
    let address = lowerer.address(Place::new(Base::Global(object), ty), span);
    lowerer.store(&Place::new(Base::Global(variable), address.ty), address.into(), span);
    lowerer.code.jump(Jump::Return(Operand::Unknown), span);
    lowerer.finish(true)
}

impl Lowerer<'_> {
    /// Whether a use of a stream can matter to anything else in the program.
    fn follows_streams(&self) -> bool {
        [Feature::ClosedStreams, Feature::LockedStreams, Feature::MemoryStreams].into_iter().any(|own| self.uses(own))
    }

    /// The stream that a standard variable starts with.
    pub(super) fn standard_stream(&mut self, variable: Name, span: Span) -> Typed {
        if !self.follows_streams() {
            return self.int(0);
        }
        let object = Symbol::new(object_name(variable), Linkage::Within(Symbol::external(&variable), 0));
        self.address(Place::new(Base::Global(object), Type::void()), span)
    }

    pub(super) fn use_stream(&mut self, stream: &Passed, takes_lock: bool, span: Span) {
        let lock = stream.value.op;
        if !self.follows_streams() || lock.var().is_none() {
            return;
        }
        if takes_lock && self.uses(Feature::LockedStreams) {
            self.sync(SyncOp::SetKind, lock, Operand::Int(1), span);
            self.code.define(self.target.int(), span, |dst| Op::Lock {
                dst,
                lock,
                mode: LockMode::Exclusive,
                busy: None,
            });
            self.touch_object(stream, false, span);
            self.code.emit(Op::Unlock(lock), span);
        } else {
            self.touch_object(stream, !takes_lock, span);
        }
        if self.uses(Feature::MemoryStreams) {
            let slots = MEMORY_SLOTS.map(|slot| self.slot(lock, Operand::Int(slot), span));
            let memory = slots.map(|slot| self.load_guarded(slot, span));
            let arguments = self.arguments(memory.into_iter());
            self.code.emit(Op::Call { dst: None, callee: Callee::Opaque, arguments }, span);
        }
    }
}
