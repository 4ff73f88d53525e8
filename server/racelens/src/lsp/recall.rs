//! What the last finished analysis has said on hovers, for while the next one runs.
//!
//! The database keeps only its newest revision, so these are worked out ahead, once a round is over and until the next edit.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use racelens_syntax::lexer::{self, Kind};
use tower_lsp_server::ls_types::Uri;

use super::snapshot::Snapshot;

/// So many names of a document are worked out ahead, from its last edit outwards.
const MAX_NAMES: usize = 200;

struct Remembered {
    text: Arc<str>,
    /// Each with the bytes that it is about.
    hovers: Vec<(Range<usize>, String)>,
}

#[derive(Default)]
pub(super) struct Recall {
    documents: Mutex<HashMap<Uri, Remembered>>,
}

/// How many bytes two texts share at their starts, and then at their ends.
fn shared_ends(a: &str, b: &str) -> (usize, usize) {
    let start = a.bytes().zip(b.bytes()).take_while(|(a, b)| a == b).count();
    (start, a.bytes().skip(start).rev().zip(b.bytes().skip(start).rev()).take_while(|(a, b)| a == b).count())
}

fn word_at(text: &str, offset: usize) -> &[u8] {
    let (bytes, is_apart) = (text.as_bytes(), |byte: &u8| !byte.is_ascii_alphanumeric() && *byte != b'_');
    let start = bytes[..offset].iter().rposition(is_apart).map_or(0, |at| at + 1);
    &bytes[start..bytes[offset..].iter().position(is_apart).map_or(bytes.len(), |length| offset + length)]
}

impl Remembered {
    /// Moves on to a newer text. What the edit has touched is forgotten. Gives where that begins.
    fn follow(&mut self, text: &str) -> usize {
        let (start, end) = shared_ends(&self.text, text);
        let (old_end, new_end) = (self.text.len() - end, text.len() - end);
        self.hovers.retain(|(range, _)| range.end <= start || range.start >= old_end);
        for (range, _) in self.hovers.iter_mut().filter(|(range, _)| range.start >= old_end) {
            *range = range.start - old_end + new_end..range.end - old_end + new_end;
        }
        self.text = text.into();
        start
    }
}

impl Recall {
    fn documents(&self) -> MutexGuard<'_, HashMap<Uri, Remembered>> {
        self.documents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether an analysis of the document has finished since it was opened.
    pub fn knows(&self, uri: &Uri) -> bool {
        self.documents().contains_key(uri)
    }

    pub fn forget(&self, uri: &Uri) {
        self.documents().remove(uri);
    }

    pub fn remember(&self, uri: &Uri, text: &str, range: Range<usize>, hover: &str) {
        if let Some(document) = self.documents().get_mut(uri) {
            if *document.text != *text {
                document.follow(text);
            }
            document.hovers.retain(|(known, _)| *known != range);
            document.hovers.drain(..document.hovers.len().saturating_sub(2 * MAX_NAMES));
            document.hovers.push((range, hover.to_owned()));
        }
    }

    /// The hover at an offset in the newest text. Failing that, the one at the nearest use of the same name, less what holds only there.
    pub fn answer(&self, uri: &Uri, text: &str, offset: usize) -> Option<String> {
        let mut documents = self.documents();
        let document = documents.get_mut(uri)?;
        document.follow(text);
        let own =
            document.hovers.iter().filter(|(range, _)| range.contains(&offset)).min_by_key(|(range, _)| range.len());
        let alike =
            document.hovers.iter().filter(|(range, _)| text.as_bytes()[range.clone()] == *word_at(text, offset));
        let general =
            |(_, hover): &(_, String)| hover.split_inclusive('\n').filter(|line| !line.starts_with("- Here")).collect();
        own.map(|own| own.1.clone())
            .or_else(|| alike.min_by_key(|(range, _)| range.start.abs_diff(offset)).map(general))
    }

    /// Notes that a round is over. Gives where each document has last been edited.
    pub fn finish(&self, snapshot: &Snapshot) -> Vec<usize> {
        let edits = snapshot.documents.iter().map(|document| {
            let new = || Remembered { text: "".into(), hovers: Vec::new() };
            self.documents().entry(document.uri.clone()).or_insert_with(new).follow(document.file.text(&snapshot.db))
        });
        edits.collect()
    }

    pub fn work_ahead(&self, snapshot: &Snapshot, edits: &[usize]) {
        for (document, edit) in snapshot.documents.iter().zip(edits) {
            let (lexed, mut seen) = (lexer::lexed(&snapshot.db, document.file), HashSet::new());
            let names = lexed
                .lexemes
                .iter()
                .zip(&lexed.ranges)
                .filter(|(lexeme, _)| lexeme.kind == Kind::Word && lexeme.text.class().is_none());
            let mut names = Vec::from_iter(names.map(|(lexeme, range)| (lexeme.text, range.start)));
            names.sort_by_key(|(_, start)| edit.abs_diff(*start as usize));
            for (_, start) in names.into_iter().filter(|(name, _)| seen.insert(*name)).take(MAX_NAMES) {
                snapshot.hover_at(self, &document.uri, document.file, start);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hover_moves_with_its_text_and_stands_in_for_other_uses_of_its_name() {
        let (recall, uri) = (Recall::default(), "file:///a.c".parse::<Uri>().expect("a valid address"));
        recall.documents().insert(uri.clone(), Remembered { text: "a = b;".into(), hovers: Vec::new() });
        recall.remember(&uri, "a = b;", 0..1, "- Races\n- Here, 1\n");
        recall.remember(&uri, "a = b;", 4..5, "- Guarded\n");
        let answer = |text, offset| recall.answer(&uri, text, offset);
        assert_eq!(answer("a = c + a + b;", 12).as_deref(), Some("- Guarded\n"));
        assert_eq!(answer("a = c + a + b;", 8).as_deref(), Some("- Races\n"));
        assert_eq!([answer("a = c + a + b;", 4), answer("a = c + a + é;", 12)], [None, None]);
    }
}
