//! A whole program as one flat list of simple instructions.

use std::ops::Range;

use fixedbitset::FixedBitSet;
use racelens_ir::types::Scalar;
use racelens_ir::{BinOp, Order, Symbol, Type};

use super::heap::{Register, Value};
use crate::IndexSet;
use racelens_analysis::Site;

/// The static node that keeps the object which the threads are handed. The variables follow it.
pub(super) const ANCHOR: usize = 0;

/// An operand of an instruction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Argument {
    Register(Register),
    Value(Value),
}

/// The bytes that an access is to, and its memory order.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub base: Argument,
    pub offset: Option<i64>,
    /// With none, it may be any part of the node.
    pub size: Option<u64>,
    pub is_pointer: bool,
    pub order: Option<Order>,
}

/// What an access does at its place.
#[derive(Clone, Copy, Debug)]
pub(super) enum Access {
    Load,
    Store(Argument),
    Exchange(Argument),
    /// Of the first for the second, with its order on failure.
    CompareSwap(Argument, Argument, Order),
    /// It reads or writes bytes that mean nothing here.
    Touch {
        writes: bool,
    },
    /// With what it may give instead of waiting.
    Lock(Option<i32>),
    Unlock,
    ResetLock,
    Free,
}

/// An instruction of the flat code.
#[derive(Clone, Copy, Debug)]
pub(super) enum Instruction {
    Move(Argument),
    /// A pointer is used as one to this type.
    Retype(Argument, Type),
    Cast(Argument, Scalar, Scalar),
    Binary(BinOp, Scalar, Argument, Argument),
    Offset(Argument, Option<i64>),
    Allocate {
        zeroed: bool,
        may_fail: bool,
    },
    Access(Place, Access),
    /// The targets are labels. It goes to the first if the test is not zero.
    Branch(Argument, usize, usize),
    /// The new thread has a copy of the registers.
    Spawn(usize),
    Fail,
    End,
    Unsupported(&'static str),
    /// The steps of a declared object's callers. A removal has its result, and its flag if that is apart.
    Invoke,
    Inserted(Argument),
    Removed(Argument, Option<Argument>),
    /// The flag of a removal that has run alone on the empty object.
    FoundNothing(Argument),
}

/// An instruction, with the register that takes its result and the site that it comes from.
#[derive(Clone, Copy, Debug)]
pub(super) struct Line {
    pub instruction: Instruction,
    pub result: Option<Register>,
    pub site: Option<Site>,
}

/// A program with every call inlined, as one list of lines.
#[derive(Default)]
pub(super) struct Code {
    pub lines: Vec<Line>,
    pub labels: Vec<usize>,
    pub entry: usize,
    pub variables: IndexSet<Symbol>,
    /// It gets pointers from outside code.
    pub is_open: bool,
    /// The lines of a declared object's removal.
    pub removal: Range<usize>,
    /// For each line, the registers that may be used from there on.
    pub live: Vec<FixedBitSet>,
    pub loop_heads: FixedBitSet,
}

impl Instruction {
    /// Whether it is an atomic access that is less than sequentially consistent.
    pub fn is_weak(self) -> bool {
        let Self::Access(place, access) = self else { return false };
        let on_failure = if let Access::CompareSwap(.., order) = access { Some(order) } else { None };
        place.order.into_iter().chain(on_failure).any(|order| order != Order::SeqCst)
    }

    fn arguments(self) -> Vec<Argument> {
        match self {
            Self::Move(a) | Self::Retype(a, _) | Self::Cast(a, ..) | Self::Offset(a, _) | Self::Branch(a, ..) => {
                vec![a]
            }
            Self::Inserted(a) | Self::FoundNothing(a) => vec![a],
            Self::Binary(_, _, a, b) => vec![a, b],
            Self::Access(place, Access::Store(a) | Access::Exchange(a)) => vec![place.base, a],
            Self::Access(place, Access::CompareSwap(a, b, _)) => vec![place.base, a, b],
            Self::Access(place, _) => vec![place.base],
            Self::Removed(a, flag) => flag.into_iter().chain([a]).collect(),
            _ => Vec::new(),
        }
    }
}

impl Code {
    fn successors(&self, line: usize) -> Vec<usize> {
        match self.lines[line].instruction {
            Instruction::Branch(_, a, b) => vec![self.labels[a], self.labels[b]],
            Instruction::Spawn(entry) => vec![line + 1, self.labels[entry]],
            Instruction::Fail | Instruction::End | Instruction::FoundNothing(_) | Instruction::Unsupported(_) => {
                Vec::new()
            }
            _ => vec![line + 1],
        }
    }

    /// Works out the tables that follow from the lines.
    pub fn complete(&mut self, registers: usize) {
        let successors = Vec::from_iter((0..self.lines.len()).map(|line| self.successors(line)));
        self.loop_heads = FixedBitSet::with_capacity(self.lines.len());
        self.loop_heads.extend(
            successors.iter().enumerate().flat_map(|(line, all)| all.iter().copied().filter(move |next| *next <= line)),
        );
        self.live = vec![FixedBitSet::with_capacity(registers); self.lines.len()];
        let mut has_grown = true;
        while std::mem::take(&mut has_grown) {
            for (index, line) in self.lines.iter().enumerate().rev() {
                let mut live = FixedBitSet::with_capacity(registers);
                for next in &successors[index] {
                    live.union_with(&self.live[*next]);
                }
                if let Some(result) = line.result {
                    live.remove(result.into());
                }
                for argument in line.instruction.arguments() {
                    if let Argument::Register(register) = argument {
                        live.insert(register.into());
                    }
                }
                has_grown |= live != self.live[index];
                self.live[index] = live;
            }
        }
    }
}
