//! Lets a watcher look at each state of a real run, to check what the static stages claim of it.

use racelens_ir::types::Scalar;
use racelens_ir::{BlockId, Symbol, Type, Var, fold};

use super::Machine;
use crate::inputs::Value;
use crate::memory::{Content, Pointer};

/// The state just before an instruction. A value is absent if it is not a known number.
pub trait Probe {
    /// The function, and the position in it.
    fn place(&self) -> (Symbol, BlockId, usize);
    fn register(&self, var: Var) -> Option<i128>;
    fn global(&self, variable: Symbol, offset: u64, ty: Type) -> Option<i128>;
    /// Whether no thread holds the lock.
    fn is_free(&self, lock: Symbol, offset: u64) -> bool;
    /// A thread other than the first has been started, and not yet joined.
    fn has_company(&self) -> bool;
}

pub type Watcher<'a> = &'a mut dyn FnMut(&dyn Probe);

impl Machine<'_, '_> {
    pub(super) fn show_to_watcher(&mut self) {
        if let Some(watcher) = self.code.watcher.take() {
            if self.doubts == 0
                && !self.setup.blurs
                && !self.initialising
                && !self.threads[self.current].frames.is_empty()
            {
                watcher(self);
            }
            self.code.watcher = Some(watcher);
        }
    }

    fn plain(&self, value: Value) -> Option<i128> {
        if let Value::Int(number) = self.known(value) {
            Some(number).filter(|_| !self.memory.is_address(self.known(value)))
        } else {
            None
        }
    }

    fn static_at(&self, variable: Symbol, offset: u64) -> Option<Pointer> {
        let address =
            self.statics.get(&(variable, None)).or_else(|| self.statics.get(&(variable, Some(self.current))))?;
        Some(Pointer { offset, ..self.memory.pointer(*address)? })
    }
}

impl Probe for Machine<'_, '_> {
    fn place(&self) -> (Symbol, BlockId, usize) {
        let frame = self.threads[self.current].frames.last();
        frame.map_or((Symbol::start(), BlockId::ENTRY, 0), |frame| {
            (self.code.functions[frame.function].symbol, frame.block, frame.position)
        })
    }

    fn register(&self, var: Var) -> Option<i128> {
        self.plain(self.threads[self.current].registers[self.local(var).ok()?.1])
    }

    fn global(&self, variable: Symbol, offset: u64, ty: Type) -> Option<i128> {
        let (at, Scalar::Int { bits, signed }) = (self.static_at(variable, offset)?, ty.scalar()) else { return None };
        let object = &self.memory.objects[at.object];
        match object.at(offset) {
            _ if object.role != crate::memory::Role::Data => None,
            (start, cell)
                if let Content::Value(value) = cell.content
                    && (start, Some(cell.size)) == (offset, ty.size()) =>
            {
                Some(fold::wrap(self.plain(value)?, bits, signed))
            }
            (start, cell) => {
                (cell.content == Content::Bytes(0) && start + cell.size >= offset + ty.size()?).then_some(0)
            }
        }
    }

    fn is_free(&self, lock: Symbol, offset: u64) -> bool {
        let lock = self.static_at(lock, offset);
        self.threads.iter().flat_map(|thread| &thread.held).all(|held| Some(held.lock) != lock)
    }

    fn has_company(&self) -> bool {
        self.threads
            .iter()
            .skip(1)
            .any(|thread| !thread.is_claimed || !matches!(thread.status, super::Status::Ended(_)))
    }
}
