//! The arithmetic of `#if`.

use super::Token;
use crate::lexer::Kind;
use crate::limits;
use crate::literal::{self, Number};

#[derive(Clone, Copy)]
struct Value {
    bits: i64,
    unsigned: bool,
}

fn truth(holds: bool) -> Value {
    Value { bits: holds.into(), unsigned: false }
}

struct Reader<'t> {
    rest: &'t [Token],
    depth: usize,
    char_is_signed: bool,
}

/// The truth of a condition whose macros are expanded, if it is well formed.
pub(super) fn evaluate(tokens: &[Token], char_is_signed: bool) -> Option<bool> {
    let mut reader = Reader { rest: tokens, depth: 0, char_is_signed };
    let value = reader.expression(0)?;
    reader.rest.is_empty().then_some(value.bits != 0)
}

fn precedence(operator: &str) -> Option<u8> {
    Some(match operator {
        "," => 0,
        "?" => 1,
        "||" => 2,
        "&&" => 3,
        "|" => 4,
        "^" => 5,
        "&" => 6,
        "==" | "!=" => 7,
        "<" | ">" | "<=" | ">=" => 8,
        "<<" | ">>" => 9,
        "+" | "-" => 10,
        "*" | "/" | "%" => 11,
        _ => return None,
    })
}

const UNARY: u8 = 12;

impl Reader<'_> {
    fn expect(&mut self, text: &str) -> Option<()> {
        (self.rest.split_off_first()?.text() == text).then_some(())
    }

    fn expression(&mut self, least: u8) -> Option<Value> {
        self.depth += 1;
        if self.depth > limits::NESTING {
            return None;
        }
        let mut left = self.operand()?;
        while let Some(operator) = self.rest.first().map(Token::text)
            && let Some(level) = precedence(&operator).filter(|level| *level >= least)
        {
            self.rest = &self.rest[1..];
            left = if operator == "?" {
                let then = self.expression(0)?;
                self.expect(":")?;
                let otherwise = self.expression(level)?;
                let bits = if left.bits != 0 { then.bits } else { otherwise.bits };
                Value { bits, unsigned: then.unsigned || otherwise.unsigned }
            } else {
                binary(&operator, left, self.expression(level + 1)?)
            };
        }
        self.depth -= 1;
        Some(left)
    }

    fn operand(&mut self) -> Option<Value> {
        let token = self.rest.split_off_first()?;
        let text = token.text().as_str();
        Some(match (token.lexeme.kind, text) {
            (Kind::Number, _) => match literal::number(text)? {
                Number::Int { value, unsigned, .. } => {
                    Value { bits: value as i64, unsigned: unsigned || value > i64::MAX as u128 }
                }
                Number::Float { .. } => return None,
            },
            (Kind::Char, _) => Value { bits: literal::character(text, self.char_is_signed) as i64, unsigned: false },
            (Kind::Word, _) => {
                // Clang's headers ask `__has_feature(x)` and the like. We have none of those features.
                let asks = text.starts_with("__has_") || text.starts_with("__is_") || text == "__building_module";
                if asks && self.rest.first().is_some_and(|open| open.text() == "(") {
                    self.rest = &self.rest[self.rest.iter().position(|token| token.text() == ")")? + 1..];
                }
                truth(text == "true")
            }
            (_, "(") => {
                let inner = self.expression(0)?;
                self.expect(")")?;
                inner
            }
            (_, "+") => self.expression(UNARY)?,
            (_, "-") => self.expression(UNARY).map(|value| Value { bits: value.bits.wrapping_neg(), ..value })?,
            (_, "~") => self.expression(UNARY).map(|value| Value { bits: !value.bits, ..value })?,
            (_, "!") => truth(self.expression(UNARY)?.bits == 0),
            _ => return None,
        })
    }
}

fn binary(operator: &str, left: Value, right: Value) -> Value {
    let shifts = matches!(operator, "<<" | ">>");
    let unsigned = left.unsigned || (right.unsigned && !shifts);
    let widen = |value: Value| if unsigned { i128::from(value.bits as u64) } else { i128::from(value.bits) };
    let (a, b) = (widen(left), widen(right));
    let bits = match operator {
        "," => return right,
        "||" => return truth(a != 0 || b != 0),
        "&&" => return truth(a != 0 && b != 0),
        "==" => return truth(a == b),
        "!=" => return truth(a != b),
        "<" => return truth(a < b),
        ">" => return truth(a > b),
        "<=" => return truth(a <= b),
        ">=" => return truth(a >= b),
        "|" => a | b,
        "^" => a ^ b,
        "&" => a & b,
        "<<" => a << b.clamp(0, 64),
        ">>" => a >> b.clamp(0, 64),
        "+" => a + b,
        "-" => a - b,
        "*" => a.wrapping_mul(b),
        // A division by zero is valid where it is not evaluated, and there its value is of no account.
        "/" => a.checked_div(b).unwrap_or(0),
        _ => a.checked_rem(b).unwrap_or(0),
    };
    Value { bits: bits as i64, unsigned }
}
