//! A program as one flat list of simple instructions.

use std::ops::Range;

use fixedbitset::FixedBitSet;
use racelens_ir::types::Scalar;
use racelens_ir::{BinOp, LockMode, Modify, Order, Symbol, Type};

use super::HalfOrder;
use crate::IndexSet;
use racelens_analysis::Site;

/// The static node that keeps the object which the threads are handed. The variables follow it.
pub(crate) const ANCHOR: usize = 0;

/// The number of a register.
pub(crate) type Register = u16;

/// Every compare-and-swap sets this register to whether it has swapped.
pub(crate) const SWAPPED: Register = 0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Constant {
    Unknown,
    Int(i128),
    /// The address of the [`ANCHOR`] or of a variable.
    Static(usize),
    /// A pointer to what the program has not made itself, or null.
    Foreign,
    /// The value that the caller of a declared object inserts.
    Inserted,
}

impl Constant {
    pub const ZERO: Self = Self::Int(0);
}

/// An operand of an instruction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Argument {
    Register(Register),
    Constant(Constant),
}

/// The bytes that an access is to, and its memory order.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub base: Argument,
    pub offset: Option<i64>,
    /// With none, it may be any part of the node.
    pub size: Option<u64>,
    pub scalar: Scalar,
    pub is_pointer: bool,
    pub order: Option<Order>,
}

impl Place {
    /// With no type, it may be any part of what `base` points to.
    pub fn new(base: Argument, offset: Option<i64>, ty: Option<Type>) -> Self {
        Self {
            base,
            offset,
            size: ty.and_then(Type::size),
            scalar: ty.map_or(Scalar::Untracked, Type::scalar),
            is_pointer: ty.is_some_and(|ty| ty.pointee().is_some()),
            order: None,
        }
    }

    /// Those of its object, if its base is at some offset in that.
    pub fn bytes(self, base: Option<i64>) -> Range<i64> {
        let start = base.zip(self.offset).map(|(base, offset)| base.saturating_add(offset));
        start.zip(self.size).map_or(i64::MIN..i64::MAX, |(start, size)| start..start.saturating_add_unsigned(size))
    }

    pub fn whole(base: Argument) -> Self {
        Self::new(base, Some(0), None)
    }
}

/// What an access does at its place.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Access {
    Load,
    Store(Argument),
    Exchange(Argument),
    /// Any other read-modify-write.
    Update(Modify, Argument),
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
pub(crate) enum Instruction {
    Move(Argument),
    /// A pointer is used as one to this type.
    Retype(Argument, Type),
    Cast(Argument, Scalar, Scalar),
    Binary(BinOp, Scalar, Argument, Argument),
    Offset(Argument, Option<i64>),
    /// One word of a pointer and a count, and each of the two out of such a word.
    Pack(HalfOrder, Argument, Argument),
    PointerOf(HalfOrder, Argument),
    CountOf(HalfOrder, Argument),
    Allocate {
        zeroed: bool,
        may_fail: bool,
    },
    Access(Place, Access),
    Fence(Order),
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
    /// The steps of a lock's callers: one uses what the lock guards, and one is done with the lock.
    Section(LockMode),
    Passed,
}

/// An instruction, with the register that takes its result and the site that it comes from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Line {
    pub instruction: Instruction,
    pub result: Option<Register>,
    pub site: Option<Site>,
}

/// A program with every call inlined, as one list of lines.
#[derive(Default)]
pub(crate) struct Code {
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
            Self::Inserted(a) | Self::FoundNothing(a) | Self::PointerOf(_, a) | Self::CountOf(_, a) => vec![a],
            Self::Binary(_, _, a, b) | Self::Pack(_, a, b) => vec![a, b],
            Self::Access(place, Access::Store(a) | Access::Exchange(a) | Access::Update(_, a)) => vec![place.base, a],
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
            Instruction::Fail
            | Instruction::End
            | Instruction::Passed
            | Instruction::FoundNothing(_)
            | Instruction::Unsupported(_) => Vec::new(),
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
                if let Instruction::Access(_, Access::CompareSwap(..)) = line.instruction {
                    live.remove(SWAPPED.into());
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
