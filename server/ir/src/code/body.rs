//! A function's control-flow graph, and what its lowering has noted on the way.

use racelens_syntax::{GapKind, Name, Span};
use smallvec::SmallVec;

use super::{BlockId, Op, Operand, Rvalue, Var};
use crate::features::Feature;
use crate::symbol::Symbol;
use crate::types::Type;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Instr {
    pub op: Op,
    pub span: Span,
    /// The registers that it reads.
    pub uses: SmallVec<[Var; 4]>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Jump {
    Goto(BlockId),
    /// To the first if the operand is not zero.
    Branch(Operand, BlockId, BlockId),
    /// Each case has its least and its greatest value.
    Switch {
        value: Operand,
        cases: Vec<(i128, i128, BlockId)>,
        default: BlockId,
    },
    Return(Operand),
    /// The thread ends, or first goes to its innermost clean-up handler.
    ExitThread(Operand),
    /// The process ends.
    Exit,
    /// An assertion has failed.
    Fail,
    /// To a `SetJump`.
    LongJump,
    Unreachable,
}

impl Jump {
    pub fn successors(&self) -> SmallVec<[BlockId; 2]> {
        match self {
            Self::Goto(to) => smallvec::smallvec![*to],
            Self::Branch(_, then, otherwise) => smallvec::smallvec![*then, *otherwise],
            Self::Switch { cases, default, .. } => cases.iter().map(|case| case.2).chain([*default]).collect(),
            _ => SmallVec::new(),
        }
    }

    pub(crate) fn targets(&mut self) -> Vec<&mut BlockId> {
        match self {
            Self::Goto(to) => vec![to],
            Self::Branch(_, then, otherwise) => vec![then, otherwise],
            Self::Switch { cases, default, .. } => cases.iter_mut().map(|case| &mut case.2).chain([default]).collect(),
            _ => Vec::new(),
        }
    }

    /// The value that it tests or hands on.
    pub fn value(&self) -> Option<Operand> {
        match *self {
            Self::Branch(value, ..) | Self::Switch { value, .. } | Self::Return(value) | Self::ExitThread(value) => {
                Some(value)
            }
            _ => None,
        }
    }

    pub(crate) fn operand(&mut self) -> Option<&mut Operand> {
        match self {
            Self::Branch(value, ..) | Self::Switch { value, .. } | Self::Return(value) | Self::ExitThread(value) => {
                Some(value)
            }
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub instrs: Vec<Instr>,
    pub jump: Jump,
    pub jump_span: Span,
    /// The registers whose values may be used from the start of this block on, in order.
    pub live: Vec<Var>,
    /// It lies on a cycle.
    pub repeats: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Local {
    pub name: Option<Name>,
    pub ty: Type,
    pub in_memory: bool,
    /// Of its declaration.
    pub span: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Variable {
    pub ty: Type,
    pub thread_local: bool,
    /// The program defines it. Otherwise it belongs to code that we can't see.
    pub defined: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Static {
    pub symbol: Symbol,
    pub variable: Variable,
    pub initializer: Option<Body>,
    pub span: Span,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gap {
    pub kind: GapKind,
    pub span: Span,
    pub message: String,
}

/// A library call that may sleep, wait for a device, or be a cancellation point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockingCall {
    pub span: Span,
    /// It may well take for ever, as a sleep or input does. Output to a stream does not.
    pub is_long: bool,
}

/// What a name in the source stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Named {
    Global(Symbol),
    Function(Symbol),
    Local(Var),
    /// A record, and the position of one of its fields.
    Field(Type, usize),
}

/// A name in the source. Only the editor's features use these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mention {
    /// The index of its word.
    pub at: u32,
    pub named: Named,
    pub declares: bool,
}

/// A pointer or a number that is made into a value of a type that it is not compatible with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Conversion {
    pub from: Type,
    pub to: Type,
    /// If the value is this function's address.
    pub function: Option<Symbol>,
}

/// A function's code, or the code that gives a variable its first value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Body {
    /// The first ones are registers that receive the arguments.
    pub locals: Vec<Local>,
    pub parameters: usize,
    /// The array that receives any further arguments, each in a slot of [`VARARG_SLOT`] bytes.
    pub varargs: Option<Var>,
    /// In reverse post-order. All are reachable.
    pub blocks: Vec<Block>,
    pub statics: Vec<Static>,
    pub gaps: Vec<Gap>,
    /// Every assertion in the source. One that a constant condition settles has no `Fail` left.
    pub assertions: Vec<Span>,
    pub mentions: Vec<Mention>,
    /// The expressions whose races the source says are meant.
    pub tolerated: Vec<Span>,
    /// Many of these leave no instruction.
    pub blocking_calls: Vec<BlockingCall>,
    /// Once for each call that provides it.
    pub provides: Vec<Feature>,
    /// Each once. Most leave no instruction.
    pub conversions: Vec<Conversion>,
    pub casts: Vec<StructCast>,
    /// It is not the user's code, so what it does is placed where it is called.
    pub synthetic: bool,
    /// It is made up from a library model, so its spans mean nothing.
    pub made_up: bool,
    /// Part of its source could not be parsed, and is missing here.
    pub damaged: bool,
}

pub const VARARG_SLOT: u64 = 16;

impl Body {
    pub fn instrs(&self) -> impl Iterator<Item = &Instr> {
        self.blocks.iter().flat_map(|block| &block.instrs)
    }

    /// Whether all of its source is here, so that a prover may put it in place of a call.
    pub fn can_be_inlined(&self) -> bool {
        !self.damaged && self.gaps.is_empty()
    }

    /// How many instructions and jumps it has.
    pub fn size(&self) -> usize {
        self.blocks.iter().map(|block| block.instrs.len() + 1).sum()
    }

    /// Whether a register's value may be used from an instruction on.
    pub fn is_live_at(&self, block: BlockId, position: usize, var: Var) -> bool {
        let block = &self.blocks[block.index()];
        let mentions = |instr: &&Instr| instr.uses.contains(&var) || instr.op.defines() == Some(var);
        let later =
            || block.jump.successors().iter().any(|next| self.blocks[next.index()].live.binary_search(&var).is_ok());
        let next = block.instrs[position..].iter().find(mentions);
        next.map_or_else(|| block.jump.value() == Some(Operand::Var(var)) || later(), |instr| instr.uses.contains(&var))
    }

    /// The name of the variable that a parameter's register is first copied to.
    pub fn parameter_name(&self, parameter: Var) -> Option<Name> {
        let copy = |instr: &Instr| match instr.op {
            Op::Assign(dst, Rvalue::Use(Operand::Var(source))) if source == parameter => self.locals[dst.index()].name,
            _ => None,
        };
        self.blocks.first()?.instrs.iter().find_map(copy)
    }
}

/// An [`Rvalue::Retype`] of anything but a `void *`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StructCast {
    pub result: Var,
    /// What the value has pointed to, if it was a pointer.
    pub from: Option<Type>,
}
