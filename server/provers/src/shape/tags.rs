//! Pointers that carry a tag in the bits which no address uses: the lowest, and of 64 the top 16. What a tag is, is not followed.

use racelens_ir::BinOp;

use super::heap::{NodeId, Target, Value};

const HIGH: u64 = 0xFFFF << 48;

/// Some of the bits that a tag may have, with the high ones moved down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct TagBits(u32);

impl TagBits {
    fn new(mask: u64) -> Self {
        Self((mask >> 32 | mask) as u32)
    }

    fn mask(self) -> u64 {
        u64::from(self.0) << 32 & HIGH | u64::from(self.0 & 0xFFFF)
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Value {
    /// `self` is null or a pointer.
    pub fn with_tag(self, bits: TagBits) -> Self {
        if bits == TagBits::default() {
            return self;
        }
        Target::of(self).map_or(Self::Unknown, |target| Self::Tagged(target, bits))
    }
}

/// The arithmetic of words that are as wide as a pointer.
pub(super) struct TagArithmetic<'a> {
    pub pointer_size: u64,
    /// Whether the address of a node is a multiple of that size.
    pub is_aligned: &'a dyn Fn(NodeId) -> bool,
}

/// A value, and the number that it is if the code has that as a constant.
pub(super) type Operand = (Value, Option<u64>);

impl TagArithmetic<'_> {
    fn spare_bits(&self) -> u64 {
        (self.pointer_size - 1) | if self.pointer_size == 8 { HIGH } else { 0 }
    }

    fn address_bits(&self) -> u64 {
        !self.spare_bits() & u64::MAX >> (64 - 8 * self.pointer_size)
    }

    /// The bare pointer, and the bits that may be set beside it.
    fn parts(&self, operand: Operand) -> Option<(Value, u64)> {
        match operand {
            (value, _) if value.node().is_some_and(|node| !(self.is_aligned)(node)) => None,
            (Value::Tagged(target, bits), _) => Some((target.pointer(), bits.mask())),
            (value, _) if Target::of(value).is_some() => Some((value, 0)),
            (_, constant) => constant.filter(|bits| bits & self.address_bits() == 0).map(|bits| (Value::NULL, bits)),
        }
    }

    pub fn binary(&self, op: BinOp, a: Operand, b: Operand) -> Option<Value> {
        let (pointer, bits) = match (op, a, b) {
            (BinOp::Shl, _, (_, Some(by @ 48..64))) if self.pointer_size == 8 => (Value::NULL, u64::MAX << by),
            (BinOp::And, word, (_, Some(mask))) | (BinOp::And, (_, Some(mask)), word) => match self.parts(word) {
                Some((pointer, bits)) if !mask & self.address_bits() == 0 => (pointer, bits & mask),
                parts if mask & self.address_bits() == 0 => (Value::NULL, parts.map_or(mask, |parts| parts.1 & mask)),
                _ => return None,
            },
            (BinOp::Or | BinOp::Xor | BinOp::Add, ..) => {
                let ((a, own), (b, other)) = (self.parts(a)?, self.parts(b)?);
                // A carry out of the high bits is lost, and one out of the low bits spoils the address.
                let carries = if op == BinOp::Add { own & other } else { 0 };
                if (a != Value::NULL && b != Value::NULL) || carries & !HIGH != 0 {
                    return None;
                }
                (if a == Value::NULL { b } else { a }, own | other | if carries == 0 { 0 } else { HIGH })
            }
            _ => return None,
        };
        Some(pointer.with_tag(TagBits::new(bits & self.spare_bits())))
    }
}
