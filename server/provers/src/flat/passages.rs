//! The most general caller of a lock.

use racelens_analysis::locksets::lock_pairs::{Design, Success};

use super::{ANCHOR, Argument, Constant, Flattener, Instruction, Term, UNKNOWN};

impl Flattener<'_, '_> {
    /// A lock that the functions are given lies at the [`ANCHOR`]. Nothing is known of their other arguments.
    pub(super) fn passages(&mut self, design: &Design) {
        let lock = Vec::from_iter(design.variables.is_empty().then(|| Term::from(Constant::Static(ANCHOR))));
        let passed = self.label();
        for passage in &design.passages {
            let [own, holds, next] = [(); 3].map(|()| self.label());
            self.emit(Instruction::Branch(UNKNOWN, own, next), None);
            self.enter(own);
            let status = self.register();
            self.call(passage.acquire, &lock, Some(status));
            match passage.success {
                Success::Any => self.go(holds),
                Success::Zero => self.emit(Instruction::Branch(Argument::Register(status), passed, holds), None),
                Success::NotZero => self.emit(Instruction::Branch(Argument::Register(status), holds, passed), None),
            }
            self.enter(holds);
            self.emit(Instruction::Section(passage.mode), None);
            self.call(passage.release, &lock, None);
            self.go(passed);
            self.enter(next);
        }
        self.enter(passed);
        self.emit(Instruction::Passed, None);
    }
}
