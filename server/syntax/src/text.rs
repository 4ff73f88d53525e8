//! Decoding a file's bytes, and finding lines in the text.

/// How a file's text is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Utf8 {
        mark: bool,
    },
    Utf16 {
        mark: bool,
        big_endian: bool,
    },
    /// Anything else. Each byte is one character, so no byte is lost whatever the real code page is.
    Latin1,
}

/// The text of a source file, or `None` if it is binary.
pub fn decode(bytes: &[u8]) -> Option<(String, Encoding)> {
    let (text, encoding) = match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, true, false)?,
        [0xFE, 0xFF, rest @ ..] => utf16(rest, true, true)?,
        [1..0x80, 0, 1..0x80, 0, ..] => utf16(bytes, false, false)?,
        [0, 1..0x80, 0, 1..0x80, ..] => utf16(bytes, false, true)?,
        _ => {
            let unmarked = bytes.strip_prefix(b"\xEF\xBB\xBF");
            let rest = unmarked.unwrap_or(bytes);
            match str::from_utf8(rest) {
                Ok(text) => (text.to_owned(), Encoding::Utf8 { mark: unmarked.is_some() }),
                Err(_) => (rest.iter().map(|&byte| char::from(byte)).collect(), Encoding::Latin1),
            }
        }
    };
    (!text.trim_end_matches('\0').contains('\0')).then_some((text, encoding))
}

/// The bytes of a text, if the encoding has all its characters.
pub fn encode(text: &str, encoding: Encoding) -> Option<Vec<u8>> {
    let marked = |mark: bool| mark.then_some('\u{FEFF}').into_iter().chain(text.chars()).collect::<String>();
    match encoding {
        Encoding::Utf8 { mark } => Some(marked(mark).into()),
        Encoding::Utf16 { mark, big_endian } => Some(
            marked(mark)
                .encode_utf16()
                .flat_map(if big_endian { u16::to_be_bytes } else { u16::to_le_bytes })
                .collect(),
        ),
        Encoding::Latin1 => text.chars().map(|c| u8::try_from(c).ok()).collect(),
    }
}

fn utf16(bytes: &[u8], mark: bool, big_endian: bool) -> Option<(String, Encoding)> {
    let unit = if big_endian { u16::from_be_bytes } else { u16::from_le_bytes };
    let units: Vec<u16> = bytes.as_chunks().0.iter().map(|pair| unit(*pair)).collect();
    Some((String::from_utf16(&units).ok()?, Encoding::Utf16 { mark, big_endian }))
}

/// Where each line starts. A line ends with LF, CRLF or CR.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lines(Vec<u32>);

impl Lines {
    pub fn new(text: &str) -> Self {
        let bytes = text.as_bytes();
        let ends_line = |&at: &usize| bytes[at] == b'\n' || (bytes[at] == b'\r' && bytes.get(at + 1) != Some(&b'\n'));
        Self(std::iter::once(0).chain((0..bytes.len()).filter(ends_line).map(|at| at as u32 + 1)).collect())
    }

    /// The line that holds a byte, counted from 0.
    pub fn line_of(&self, offset: usize) -> usize {
        self.0.partition_point(|&start| start as usize <= offset) - 1
    }

    pub fn start(&self, line: usize) -> Option<usize> {
        self.0.get(line).map(|&start| start as usize)
    }

    /// A line's text, without its end.
    pub fn text<'t>(&self, text: &'t str, line: usize) -> &'t str {
        let (start, end) = (self.start(line).unwrap_or(text.len()), self.start(line + 1).unwrap_or(text.len()));
        text[start..end].trim_end_matches(['\n', '\r'])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let forms: [&[u8]; 6] = [
            b"ab\xC3\xA9",
            b"\xEF\xBB\xBFab\xC3\xA9",
            b"ab\xE9",
            b"\xFF\xFEa\0b\0\xE9\0",
            b"\xFE\xFF\0a\0b\0\xE9",
            b"a\0b\0\xE9\0",
        ];
        for bytes in forms {
            let (text, encoding) = decode(bytes).unwrap();
            assert_eq!((text.as_str(), &encode(&text, encoding).unwrap()[..]), ("abé", bytes));
        }
    }

    #[test]
    fn binary_files_are_refused() {
        assert_eq!(decode(b"\x7FELF\x02\x01\x01\0\0\0\x03"), None);
    }

    #[test]
    fn all_three_line_ends_count() {
        let text = "a\nb\r\nc\rd";
        let lines = Lines::new(text);
        assert_eq!((0..4).map(|line| lines.text(text, line)).collect::<Vec<_>>(), ["a", "b", "c", "d"]);
        assert_eq!(lines.line_of(text.len()), 3);
    }
}
