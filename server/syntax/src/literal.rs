//! The values of numbers, characters and strings.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Number {
    Int {
        value: u128,
        unsigned: bool,
        longs: u8,
        decimal: bool,
    },
    /// The suffix is `f`, `l`, or 0 for a `double`.
    Float {
        value: f64,
        suffix: u8,
        imaginary: bool,
    },
}

pub fn number(text: &str) -> Option<Number> {
    let text = text.replace('\'', "").to_ascii_lowercase();
    let (radix, rest) = match text.as_bytes() {
        [b'0', b'x', ..] => (16, &text[2..]),
        [b'0', b'b', ..] => (2, &text[2..]),
        _ => (10, &text[..]),
    };
    let (digits, suffix) = rest.split_at(rest.find(|c: char| !c.is_digit(radix)).unwrap_or(rest.len()));
    if suffix.starts_with(['.', 'e', 'p', 'i', 'j']) {
        return float(rest, radix);
    }
    let radix = if radix == 10 && digits.starts_with('0') { 8 } else { radix };
    let longs = match suffix.trim_matches('u') {
        "" => 0,
        "l" | "z" => 1,
        "ll" | "wb" => 2,
        _ => return None,
    };
    let value = u128::from_str_radix(digits, radix).ok()?;
    Some(Number::Int { value, unsigned: suffix.contains('u'), longs, decimal: radix == 10 })
}

fn float(text: &str, radix: u32) -> Option<Number> {
    let (mantissa, rest) = text.split_at(text.find(|c: char| !c.is_digit(radix) && c != '.').unwrap_or(text.len()));
    let (exponent, suffix) = match rest.strip_prefix(['e', 'p']) {
        Some(rest) => rest.split_at(rest.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(rest.len())),
        None => ("0", rest),
    };
    let value = if radix == 16 {
        let fraction = mantissa.split_once('.').map_or(0, |(_, fraction)| fraction.len() as i32);
        let whole =
            mantissa.chars().filter_map(|c| c.to_digit(16)).fold(0.0, |sum, digit| sum * 16.0 + f64::from(digit));
        whole * 2f64.powi(exponent.parse::<i32>().ok()?.saturating_sub(fraction.saturating_mul(4)))
    } else {
        format!("{mantissa}e{exponent}").parse().ok()?
    };
    let size = match suffix.trim_matches(['i', 'j']) {
        "f" | "f16" | "f32" => b'f',
        "l" | "q" | "w" | "f128" | "f64x" => b'l',
        _ => 0,
    };
    Some(Number::Float { value, suffix: size, imaginary: suffix.contains(['i', 'j']) })
}

/// The prefix of a character or string literal, such as `L`.
pub fn prefix(text: &str) -> &str {
    &text[..text.find(['"', '\'']).unwrap_or(0)]
}

/// The code units of a character or string literal: UTF-8 bytes, or whole characters if `wide`.
pub fn units(text: &str, wide: bool) -> Vec<u32> {
    let inner = text.get(prefix(text).len() + 1..text.len().saturating_sub(1)).unwrap_or("");
    let mut out = Vec::new();
    let mut chars = inner.chars().peekable();
    while let Some(mut c) = chars.next() {
        if c == '\\' {
            let octal = chars.peek().is_some_and(|c| c.is_digit(8));
            let escape = if octal { '0' } else { chars.next().unwrap_or('\\') };
            let mut digits = |radix: u32, most: usize| {
                let digits = std::iter::from_fn(|| chars.next_if(|c| c.is_digit(radix))?.to_digit(radix));
                digits.take(most).fold(0u32, |sum, digit| sum.wrapping_mul(radix).wrapping_add(digit))
            };
            c = match escape {
                '0' | 'x' => {
                    out.push(if octal { digits(8, 3) } else { digits(16, usize::MAX) });
                    continue;
                }
                'u' | 'U' => char::from_u32(digits(16, if escape == 'u' { 4 } else { 8 })).unwrap_or('?'),
                'a' => '\x07',
                'b' => '\x08',
                'e' | 'E' => '\x1B',
                'f' => '\x0C',
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                'v' => '\x0B',
                other => other,
            };
        }
        if wide {
            out.push(c.into());
        } else {
            out.extend(c.encode_utf8(&mut [0; 4]).bytes().map(u32::from));
        }
    }
    out
}

pub fn character(text: &str, char_is_signed: bool) -> i128 {
    let wide = !prefix(text).is_empty();
    match units(text, wide)[..] {
        [.., unit] if wide => unit.into(),
        [unit] if char_is_signed => (unit as i8).into(),
        ref units => units.iter().fold(0i32, |sum, unit| (sum << 8) | (unit & 0xFF) as i32).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers() {
        assert_eq!(number("0x1eULL"), Some(Number::Int { value: 30, unsigned: true, longs: 2, decimal: false }));
        assert_eq!(number("0'17"), Some(Number::Int { value: 15, unsigned: false, longs: 0, decimal: false }));
        assert_eq!(number("0x1.8p1f"), Some(Number::Float { value: 3.0, suffix: b'f', imaginary: false }));
        assert_eq!(number("25e-1"), Some(Number::Float { value: 2.5, suffix: 0, imaginary: false }));
        assert_eq!(number("12abc"), None);
    }

    #[test]
    fn escapes() {
        assert_eq!(units(r#""a\n\1011\x7fé""#, false), [97, 10, 65, 49, 127, 0xC3, 0xA9]);
        assert_eq!((character(r"'\xff'", true), character("'ab'", true), character("L'é'", true)), (-1, 0x6162, 0xE9));
    }
}
