//! The abstract state of a lock and of up to three of its threads.

use racelens_domains::numeric::{Domain, Linear, Octagon};
use racelens_ir::LockMode;
use racelens_ir::types::Scalar;
use smallvec::SmallVec;

use super::cells::{Address, CellId, CellSet};
use crate::flat::{Register, Registers};

/// A thread's place in a state. The first is the one that takes a step.
pub(super) type Role = usize;
pub(super) const ROLES: usize = 3;

/// A dimension of the octagon.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Variable {
    Cell(u8),
    Register(u8, Register),
    /// It lasts for one step.
    Temporary(u16),
}

impl Variable {
    pub fn cell(cell: CellId) -> Self {
        Self::Cell(cell as u8)
    }
}

/// A constant, or a variable and a constant added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Term {
    pub variable: Option<Variable>,
    pub offset: i128,
}

impl Term {
    pub fn of(variable: Variable) -> Self {
        Self { variable: Some(variable), offset: 0 }
    }

    pub fn constant(offset: i128) -> Self {
        Self { variable: None, offset }
    }

    pub fn plus(self, amount: i128) -> Self {
        Self { offset: self.offset + amount, ..self }
    }

    pub fn linear(self) -> Linear<Variable> {
        self.variable.map_or(Linear::constant(0), Linear::of).offset(self.offset)
    }
}

/// What a register has made of the value of a ticket cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Ticket {
    /// The type that it was last wrapped into, which is as wide as its cell.
    pub scalar: Scalar,
    /// One has been added in a wider type, and it has not been wrapped since.
    pub overflows: bool,
    /// One has been added. No more may be, or it could come round with no thread passing.
    pub is_advanced: bool,
}

/// The abstract value of a register.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Value {
    #[default]
    Unknown,
    Number(Term),
    /// The term is the value that it would have if nothing wrapped.
    Ticket(Term, Ticket),
    Pointer(Address),
    /// A pointer to no part of any lock.
    Elsewhere,
}

impl Value {
    pub fn constant(number: i128) -> Self {
        Self::Number(Term::constant(number))
    }
}

/// What tells the views of a thread apart.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Control {
    pub line: usize,
    /// Their terms are in the variables of the first role, whichever the thread has.
    pub registers: Registers<Value>,
    /// For each cell that is a sum, what the thread has added.
    pub debts: SmallVec<[i128; 4]>,
    /// The cells whose last write it has made or read.
    pub seen: CellSet,
    /// How it has used what the lock guards, once it has.
    pub section: Option<LockMode>,
}

/// What one thread's critical section surely happens before. The threads are sets of roles, as bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Successors {
    /// An acquiring read of the last write of these.
    pub cells: CellSet,
    /// What these threads do from now on, after their next acquiring fence, and after their last releasing one.
    pub threads: u8,
    pub on_fence: u8,
    pub fenced: u8,
}

impl Successors {
    /// `roles` gives each role's new one, if it keeps one.
    fn renamed(self, roles: &[Option<Role>; ROLES]) -> Self {
        let rename = |set: u8| {
            let members = (0..ROLES).filter(|role| set & 1 << role != 0);
            members.filter_map(|role| roles[role]).fold(0, |set, role| set | 1 << role)
        };
        Self { threads: rename(self.threads), on_fence: rename(self.on_fence), fenced: rename(self.fenced), ..self }
    }

    fn combined(self, other: Self, combine: fn(u32, u32) -> u32) -> Self {
        let threads = |a: u8, b: u8| combine(a.into(), b.into()) as u8;
        Self {
            cells: combine(self.cells, other.cells),
            threads: threads(self.threads, other.threads),
            on_fence: threads(self.on_fence, other.on_fence),
            fenced: threads(self.fenced, other.fenced),
        }
    }
}

/// What is joined where the controls of some threads agree.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Facts {
    pub numbers: Octagon<Variable>,
    /// By role.
    pub successors: [Successors; ROLES],
}

impl Facts {
    pub fn renamed(&self, roles: [Option<Role>; ROLES]) -> Self {
        let numbers = self.numbers.renamed(|variable| match variable {
            Variable::Register(role, register) => Some(Variable::Register(roles[usize::from(role)]? as u8, register)),
            other => Some(other),
        });
        let mut successors = [Successors::default(); ROLES];
        for (old, new) in roles.iter().enumerate().filter_map(|(old, new)| Some((old, (*new)?))) {
            successors[new] = self.successors[old].renamed(&roles);
        }
        Self { numbers, successors }
    }

    #[must_use]
    pub fn meet(&mut self, other: &Self) -> bool {
        for (own, other) in self.successors.iter_mut().zip(other.successors) {
            *own = own.combined(other, |a, b| a | b);
        }
        self.numbers.meet(&other.numbers)
    }

    /// Says whether anything has changed.
    pub fn join(&mut self, other: &Self, widens: bool) -> bool {
        let (before, is_covered) = (self.successors, self.numbers.includes(&other.numbers));
        for (own, other) in self.successors.iter_mut().zip(other.successors) {
            *own = own.combined(other, |a, b| a & b);
        }
        match widens {
            true => self.numbers.widen(&other.numbers, &[]),
            false => self.numbers.join(&other.numbers),
        }
        !is_covered || before != self.successors
    }

    /// Keeps the states in which `a <= b`, and says whether there are any.
    #[must_use]
    pub fn assume_at_most(&mut self, a: Term, b: Term) -> bool {
        self.numbers.guard(&a.linear().minus(&b.linear()))
    }

    #[must_use]
    pub fn assume_equal(&mut self, a: Term, b: Term) -> bool {
        self.assume_at_most(a, b) && self.assume_at_most(b, a)
    }

    /// `a - b`, if that is the same in all states.
    pub fn difference(&self, a: Term, b: Term) -> Option<i128> {
        self.numbers.bound(&a.linear().minus(&b.linear())).constant()
    }
}

#[derive(Clone, Debug)]
pub(super) struct State {
    /// By role.
    pub threads: SmallVec<[Control; ROLES]>,
    pub facts: Facts,
}
