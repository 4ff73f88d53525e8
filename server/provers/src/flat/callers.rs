//! The most general callers of a declared object.

use racelens_ir::structures::{Handle, Structure};
use racelens_ir::{Type, Var};

use super::{ANCHOR, Access, Argument, Constant, Flattener, Instruction, Place, Term, UNKNOWN, value_cell};

fn value_of(node: Argument, ty: Type) -> Place {
    let cell = value_cell(ty);
    Place::new(node, Some(cell.offset), Some(cell.ty))
}

impl Flattener<'_, '_> {
    /// The value that a removed node stands for. Its caller may free it, or change it and insert it again.
    fn take_back(&mut self, node: Argument, ty: Type) -> Argument {
        let [is_node, done] = [(); 2].map(|()| self.label());
        let value = self.register();
        self.emit(Instruction::Move(node), Some(value));
        self.emit(Instruction::Branch(node, is_node, done), None);
        self.enter(is_node);
        self.emit(Instruction::Access(value_of(node, ty), Access::Load), Some(value));
        self.emit(Instruction::Access(Place::whole(node), Access::Free), None);
        self.enter(done);
        Argument::Register(value)
    }

    /// Finds out which of a removal's flags says that the object is empty.
    fn lone_removal(&mut self, structure: Structure, handle: &[Term]) {
        let [tries, goes_on] = [(); 2].map(|()| self.label());
        self.emit(Instruction::Branch(UNKNOWN, tries, goes_on), None);
        self.enter(tries);
        let (out, flag) = (self.local((structure.remove, Var(u32::MAX)), structure.value), self.register());
        self.call(structure.remove, &[handle, &[out]].concat(), Some(flag));
        self.emit(Instruction::FoundNothing(Argument::Register(flag)), None);
        self.enter(goes_on);
    }

    pub(super) fn callers(&mut self, structure: Structure) {
        let pointer = racelens_ir::program::program_target(self.db, self.program).void_pointer();
        let anchor = Place::new(Argument::Constant(Constant::Static(ANCHOR)), Some(0), Some(pointer));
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
        if structure.flag.is_some_and(|flag| !flag.is_bool()) {
            self.lone_removal(structure, &handle);
        }
        self.spawn(|this| {
            let inserts = this.label();
            let removes = this.label();
            this.emit(Instruction::Invoke, None);
            this.emit(Instruction::Branch(UNKNOWN, inserts, removes), None);
            this.enter(inserts);
            let mut value = this.define(Instruction::Move(Argument::Constant(Constant::Inserted)));
            if let Some(ty) = structure.node {
                let node = this.define(Instruction::Allocate { zeroed: false, may_fail: false });
                let node = this.define(Instruction::Retype(node, ty));
                this.emit(Instruction::Access(value_of(node, ty), Access::Store(value)), None);
                value = node;
            }
            let status = this.register();
            this.call(structure.insert, &[&handle[..], &[Term::Argument(value)]].concat(), Some(status));
            let status = if structure.insert_has_status { Argument::Register(status) } else { UNKNOWN };
            this.emit(Instruction::Inserted(status), None);
            this.emit(Instruction::End, None);
            this.enter(removes);
            let first = this.code.lines.len();
            let result = this.register();
            let out = structure.flag.map(|_| this.local((structure.remove, Var(u32::MAX)), structure.value));
            if let Some(out) = out.filter(|_| structure.node.is_some()) {
                this.access(
                    (out, Some(0)),
                    Some(structure.value),
                    None,
                    Access::Store(Argument::Constant(Constant::ZERO)),
                    None,
                );
            }
            this.call(structure.remove, &Vec::from_iter(handle.iter().copied().chain(out)), Some(result));
            let result = Argument::Register(result);
            let value = out.map(|out| this.load(out, structure.value));
            let (value, flag) = (value.unwrap_or(result), value.map(|_| result));
            let value = structure.node.map_or(value, |ty| this.take_back(value, ty));
            this.emit(Instruction::Removed(value, flag), None);
            this.code.removal = first..this.code.lines.len();
        });
    }
}
