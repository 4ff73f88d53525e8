//! The most general callers of a declared object.

use racelens_ir::Var;
use racelens_ir::structures::{Handle, Structure};

use super::{Flattener, Term, UNKNOWN};
use crate::shape::code::{ANCHOR, Access, Argument, Instruction, Place};
use crate::shape::heap::Value;
use crate::shape::specification::Tag;

impl Flattener<'_, '_> {
    pub(super) fn callers(&mut self, structure: Structure) {
        let size = Some(racelens_ir::program::program_target(self.db, self.program).pointer);
        let anchor =
            Place { base: Argument::Value(Value::to(ANCHOR)), offset: Some(0), size, is_pointer: true, order: None };
        let object = self.register();
        if let Handle::Blank(ty) = structure.handle {
            let node = self.define(Instruction::Allocate { zeroed: true, may_fail: false });
            self.emit(Instruction::Retype(node, ty), Some(object));
        }
        let handle =
            Vec::from_iter((structure.handle != Handle::None).then_some(Term::Argument(Argument::Register(object))));
        if let Some(init) = structure.init {
            self.call(init, &handle, (structure.handle == Handle::FromInit).then_some(object));
        }
        if structure.handle != Handle::None {
            self.emit(Instruction::Access(anchor, Access::Store(Argument::Register(object))), None);
        }
        self.spawn(|this| {
            let inserts = this.label();
            let removes = this.label();
            this.emit(Instruction::Invoke, None);
            this.emit(Instruction::Branch(UNKNOWN, inserts, removes), None);
            this.enter(inserts);
            let value = this.define(Instruction::Move(Argument::Value(Value::Data(Tag::Own))));
            this.call(structure.insert, &[&handle[..], &[Term::Argument(value)]].concat(), None);
            this.emit(Instruction::Inserted, None);
            this.emit(Instruction::End, None);
            this.enter(removes);
            let first = this.code.lines.len();
            let result = this.register();
            let out = structure.flag.map(|_| this.local((structure.remove, Var(u32::MAX)), structure.value));
            this.call(structure.remove, &Vec::from_iter(handle.iter().copied().chain(out)), Some(result));
            let result = Argument::Register(result);
            let value = out.map(|out| this.load(out, structure.value));
            this.emit(Instruction::Removed(value.unwrap_or(result), value.map(|_| result)), None);
            this.code.removal = first..this.code.lines.len();
        });
    }
}
