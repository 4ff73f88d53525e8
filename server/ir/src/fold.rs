//! C's arithmetic on known values. Signed overflow wraps.

use crate::code::{BinOp, Operand};
use crate::types::{Precision, Scalar};

/// Brings a value into the range of an integer type.
pub fn wrap(value: i128, bits: u8, signed: bool) -> i128 {
    let unused = 128 - u32::from(bits.clamp(1, 128));
    if signed { (value << unused) >> unused } else { ((value as u128) << unused >> unused) as i128 }
}

/// The least and the greatest value of an integer type.
pub fn bounds(bits: u8, signed: bool) -> (i128, i128) {
    let most = i128::MAX >> (128 - u32::from(bits.clamp(1, 128))).saturating_sub(u32::from(!signed));
    (if signed { -most - 1 } else { 0 }, most)
}

pub fn integer(op: BinOp, bits: u8, signed: bool, a: i128, b: i128) -> Option<i128> {
    let order = if signed { a.cmp(&b) } else { (a as u128).cmp(&(b as u128)) };
    let shift = || u32::try_from(b).ok().filter(|shift| *shift < u32::from(bits));
    let value = match op {
        BinOp::Add => a.wrapping_add(b),
        BinOp::Sub => a.wrapping_sub(b),
        BinOp::Mul => a.wrapping_mul(b),
        BinOp::Div if signed => a.checked_div(b)?,
        BinOp::Div => (a as u128).checked_div(b as u128)? as i128,
        BinOp::Rem if signed => a.checked_rem(b)?,
        BinOp::Rem => (a as u128).checked_rem(b as u128)? as i128,
        BinOp::Shl => a << shift()?,
        BinOp::Shr if signed => a >> shift()?,
        BinOp::Shr => (a as u128 >> shift()?) as i128,
        BinOp::And => a & b,
        BinOp::Or => a | b,
        BinOp::Xor => a ^ b,
        _ => return Some(compare(op, Some(order)).into()),
    };
    Some(wrap(value, bits, signed))
}

fn compare(op: BinOp, order: Option<std::cmp::Ordering>) -> bool {
    order.map_or(op == BinOp::Ne, |order| match op {
        BinOp::Eq => order.is_eq(),
        BinOp::Ne => order.is_ne(),
        BinOp::Lt => order.is_lt(),
        BinOp::Le => order.is_le(),
        BinOp::Gt => order.is_gt(),
        _ => order.is_ge(),
    })
}

fn float(value: f64, precision: Precision) -> Option<Operand> {
    match precision {
        Precision::Single => Some(Operand::Float(f64::from(value as f32).to_bits())),
        Precision::Double => Some(Operand::Float(value.to_bits())),
        Precision::Other => None,
    }
}

pub fn binary(op: BinOp, scalar: Scalar, a: Operand, b: Operand) -> Option<Operand> {
    match (scalar, a, b) {
        (Scalar::Int { bits, signed }, Operand::Int(a), Operand::Int(b)) => {
            integer(op, bits, signed, a, b).map(Operand::Int)
        }
        (Scalar::Float(precision), Operand::Float(a), Operand::Float(b)) => {
            let (a, b) = (f64::from_bits(a), f64::from_bits(b));
            match op {
                BinOp::Add => float(a + b, precision),
                BinOp::Sub => float(a - b, precision),
                BinOp::Mul => float(a * b, precision),
                BinOp::Div => float(a / b, precision),
                _ if op.compares() => Some(Operand::Int(compare(op, a.partial_cmp(&b)).into())),
                _ => None,
            }
        }
        _ => None,
    }
}

pub fn cast(value: Operand, to: Scalar) -> Option<Operand> {
    Some(match (value, to) {
        (Operand::Int(value), Scalar::Int { bits, signed }) => Operand::Int(wrap(value, bits, signed)),
        (Operand::Int(value), Scalar::Float(Precision::Single)) => Operand::Float(f64::from(value as f32).to_bits()),
        (Operand::Int(value), Scalar::Float(precision)) => float(value as f64, precision)?,
        (Operand::Float(value), Scalar::Int { bits, signed }) => {
            Operand::Int(wrap(f64::from_bits(value) as i128, bits, signed))
        }
        (Operand::Float(value), Scalar::Float(precision)) => float(f64::from_bits(value), precision)?,
        _ => return None,
    })
}
