//! What a thread computes from the two cursors of a ring.

use racelens_analysis::memory::{MemoryLocation, Object};
use racelens_domains::Strided;
use racelens_ir::types::Scalar;
use racelens_ir::{BinOp, Place};

/// An integer in memory that exists once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Cell {
    pub object: Object,
    pub offset: i64,
    size: u64,
    pub scalar: Scalar,
}

impl Cell {
    pub fn new((object, offset): (Object, i64), place: &Place) -> Option<Self> {
        let size = place.size().filter(|_| place.ty.is_integer() && place.bits.is_none())?;
        Some(Self { object, offset, size, scalar: place.ty.scalar() })
    }

    pub fn location(self) -> MemoryLocation {
        MemoryLocation { object: self.object, offsets: Strided::at(self.offset), size: self.size }
    }
}

/// A number of slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Size {
    Constant(i128),
    In(Cell),
}

/// A place of a thread's cursor, relative to the other's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Limit {
    Ahead(Size),
    /// One step short of the other's, where both wrap at this size.
    Last(Size),
}

impl Limit {
    pub const LEVEL: Self = Self::Ahead(Size::Constant(0));
}

/// What a comparison is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Subject {
    /// The two sides are equal if the cursor is there.
    Limit(Limit),
    /// The left side is to the right as the next value of the cursor is to this size.
    Wrap(Size),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Array {
    pub object: Object,
    pub offset: i64,
    pub stride: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Term {
    Number(Size),
    /// The thread's cursor as it is now.
    Own,
    /// That plus one.
    Next,
    /// The other's cursor, as this thread has acquired it since it last advanced its own or has it in its cache, plus a size.
    Other(Size),
    /// The other's cursor as it has just been acquired, by a thread that has yet to put it into its cache.
    Uncached,
    /// `Own` less `Other`, and the reverse.
    Lead,
    Lag,
    OwnModulo(Size),
    NextModulo(Size),
    Test(BinOp, Subject),
    /// An address in the slot at `Own`, or at that modulo a size.
    Slot {
        array: Array,
        modulus: Option<Size>,
        offset: i64,
    },
}

impl Term {
    pub const ZERO: Self = Self::Number(Size::Constant(0));
    pub const ONE: Self = Self::Number(Size::Constant(1));
    pub const OTHER: Self = Self::Other(Size::Constant(0));

    /// Whether the width of its type matters to how the cursors count.
    pub fn counts(self) -> bool {
        !matches!(self, Self::Number(_) | Self::Test(..) | Self::Slot { .. })
    }

    /// `wrap` is a size that `Next` has been compared with, and whether it has got there.
    pub fn wrapped(self, wrap: Option<(Size, bool)>) -> Self {
        match (self, wrap) {
            (Self::ZERO, Some((size, true))) | (Self::Next, Some((size, false))) => Self::NextModulo(size),
            _ => self,
        }
    }
}

fn modulo(term: Term, size: Size) -> Option<Term> {
    match term {
        _ if matches!(size, Size::Constant(..=0)) => None,
        Term::Own => Some(Term::OwnModulo(size)),
        Term::Next => Some(Term::NextModulo(size)),
        _ => None,
    }
}

fn ordered(op: BinOp, a: Term, b: Term, wrap: Option<(Size, bool)>) -> Option<Term> {
    let test = |subject| Some(Term::Test(op, subject));
    match (op, a, b) {
        (BinOp::Add, Term::Own, Term::ONE) => Some(Term::Next),
        (BinOp::Add, Term::OTHER, Term::Number(size)) => Some(Term::Other(size)),
        (BinOp::Sub, Term::Own, Term::OTHER) => Some(Term::Lead),
        (BinOp::Sub, Term::OTHER, Term::Own) => Some(Term::Lag),
        (BinOp::Rem, _, Term::Number(size)) => modulo(a, size),
        (BinOp::And, _, Term::Number(Size::Constant(mask @ 0..0x4000_0000))) if mask & (mask + 1) == 0 => {
            modulo(a, Size::Constant(mask + 1))
        }
        _ if !op.compares() => None,
        (BinOp::Ne, Term::Test(..), Term::ZERO) => Some(a),
        (BinOp::Eq, Term::Test(inner, subject), Term::ZERO) => Some(Term::Test(inner.negated(), subject)),
        (BinOp::Eq | BinOp::Ne, Term::Number(Size::Constant(a)), Term::Number(Size::Constant(b))) => {
            Some(if (a == b) == (op == BinOp::Eq) { Term::ONE } else { Term::ZERO })
        }
        (_, Term::Own, Term::Other(size)) | (_, Term::Lead, Term::Number(size)) => {
            test(Subject::Limit(Limit::Ahead(size)))
        }
        (_, Term::Lag, Term::ZERO) => test(Subject::Limit(Limit::LEVEL)),
        (_, _, Term::OTHER) if let Term::NextModulo(size) = a.wrapped(wrap) => test(Subject::Limit(Limit::Last(size))),
        (_, Term::Next, Term::Number(size)) => test(Subject::Wrap(size)),
        (_, Term::Own, Term::Number(Size::Constant(last))) => test(Subject::Wrap(Size::Constant(last.checked_add(1)?))),
        _ => None,
    }
}

pub(super) fn binary(op: BinOp, a: Term, b: Term, wrap: Option<(Size, bool)>) -> Option<Term> {
    let swapped = if op.compares() { Some(op.mirrored()) } else { matches!(op, BinOp::Add | BinOp::And).then_some(op) };
    ordered(op, a, b, wrap).or_else(|| ordered(swapped?, b, a, wrap))
}
