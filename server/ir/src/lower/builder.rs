//! Collects the blocks and locals of one body.

use racelens_syntax::{Name, Span};

use crate::code::*;
use crate::types::Type;

/// Analyses forget dead registers between blocks, so a bound on a block's length bounds their states.
const MAX_INSTRS: usize = 96;

pub(super) struct Builder {
    pub locals: Vec<Local>,
    pub parameters: usize,
    pub varargs: Option<Var>,
    pub blocks: Vec<Block>,
    pub current: BlockId,
    pub failures: Vec<Failure>,
    pub casts: Vec<StructCast>,
}

/// A call's way of failing, which counts only if the program looks at the call's result.
#[derive(Clone, Copy)]
pub(super) struct Failure {
    /// The branch on this register goes to its second block if the call fails.
    pub test: Var,
    pub result: Var,
}

impl Builder {
    pub fn new() -> Self {
        let mut builder = Self {
            locals: Vec::new(),
            parameters: 0,
            varargs: None,
            blocks: Vec::new(),
            current: BlockId::ENTRY,
            failures: Vec::new(),
            casts: Vec::new(),
        };
        builder.block();
        builder
    }

    pub fn block(&mut self) -> BlockId {
        let (instrs, live) = (Vec::new(), Vec::new());
        self.blocks.push(Block { instrs, jump: Jump::Unreachable, jump_span: Span::default(), live, repeats: false });
        BlockId(self.blocks.len() as u32 - 1)
    }

    /// A variable in memory. It becomes a register later if it can.
    pub fn local(&mut self, name: Option<Name>, ty: Type, span: Span) -> Var {
        self.locals.push(Local { name, ty, in_memory: true, span });
        Var(self.locals.len() as u32 - 1)
    }

    /// A register.
    pub fn temp(&mut self, ty: Type) -> Var {
        self.locals.push(Local { name: None, ty, in_memory: false, span: Span::default() });
        Var(self.locals.len() as u32 - 1)
    }

    pub fn emit(&mut self, op: Op, span: Span) {
        if self.blocks[self.current.index()].instrs.len() >= MAX_INSTRS {
            let next = self.block();
            self.enter(next, span);
        }
        self.blocks[self.current.index()].instrs.push(Instr { op, span, uses: Default::default() });
    }

    /// Emits an operation that sets a new register.
    pub fn define(&mut self, ty: Type, span: Span, op: impl FnOnce(Var) -> Op) -> Operand {
        let dst = self.temp(ty);
        self.emit(op(dst), span);
        Operand::Var(dst)
    }

    pub fn assign(&mut self, ty: Type, value: Rvalue, span: Span) -> Operand {
        self.define(ty, span, |dst| Op::Assign(dst, value))
    }

    /// Ends the current block, and goes on in another.
    pub fn jump_then(&mut self, jump: Jump, next: BlockId, span: Span) {
        let block = &mut self.blocks[self.current.index()];
        (block.jump, block.jump_span) = (jump, span);
        self.current = next;
    }

    /// Ends the current block. What follows is unreachable until a label comes.
    pub fn jump(&mut self, jump: Jump, span: Span) {
        let next = self.block();
        self.jump_then(jump, next, span);
    }

    /// Falls into a block.
    pub fn enter(&mut self, block: BlockId, span: Span) {
        self.jump_then(Jump::Goto(block), block, span);
    }

    /// Ends the current block with a test, and goes on in `then`.
    pub fn branch(&mut self, test: Operand, then: BlockId, otherwise: BlockId, span: Span) {
        let jump = match test {
            Operand::Int(0) => Jump::Goto(otherwise),
            Operand::Int(_) => Jump::Goto(then),
            _ => Jump::Branch(test, then, otherwise),
        };
        self.jump_then(jump, then, span);
    }
}
