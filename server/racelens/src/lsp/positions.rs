//! Positions as the protocol counts them.

use racelens_syntax::text::Lines;
use tower_lsp_server::ls_types::{Position, Range, TextDocumentContentChangeEvent};

/// What a column counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Units {
    Utf8,
    #[default]
    Utf16,
}

impl Units {
    fn width(self, c: char) -> usize {
        if self == Self::Utf8 { c.len_utf8() } else { c.len_utf16() }
    }

    /// A position past the end of its line, or of the text, means that end.
    pub fn offset(self, text: &str, lines: &Lines, position: Position) -> usize {
        let Some(start) = lines.start(position.line as usize) else { return text.len() };
        let (line, mut column) = (lines.text(text, position.line as usize), 0);
        let reached = line.char_indices().find(|(_, c)| {
            column += self.width(*c);
            column > position.character as usize
        });
        start + reached.map_or(line.len(), |(offset, _)| offset)
    }

    pub fn position(self, text: &str, lines: &Lines, offset: usize) -> Position {
        let line = lines.line_of(offset);
        let column: usize = text[lines.start(line).unwrap_or(0)..offset].chars().map(|c| self.width(c)).sum();
        Position::new(line as u32, column as u32)
    }

    pub fn apply(self, text: &mut String, change: TextDocumentContentChangeEvent) {
        let Some(Range { start, end }) = change.range else {
            *text = change.text;
            return;
        };
        let lines = Lines::new(text);
        let (start, end) = (self.offset(text, &lines, start), self.offset(text, &lines, end));
        text.replace_range(start.min(end)..start.max(end), &change.text);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_count_in_the_agreed_units() {
        let text = "x\r\né😀y";
        let (lines, y) = (Lines::new(text), text.len() - 1);
        for (units, column) in [(Units::Utf16, 3), (Units::Utf8, 6)] {
            assert_eq!(units.position(text, &lines, y), Position::new(1, column));
            assert_eq!(units.offset(text, &lines, Position::new(1, column)), y);
            assert_eq!(units.offset(text, &lines, Position::new(0, 99)), 1);
            assert_eq!(units.offset(text, &lines, Position::new(9, 0)), text.len());
        }
    }
}
