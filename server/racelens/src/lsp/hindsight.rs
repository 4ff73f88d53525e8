//! What the late stages have made of the quick diagnostics, the last time that they have run to their end.
//!
//! It decides whether a pull waits for them. And a quick diagnostic that an edit has left as it was keeps what they have said of
//! it, so one that they clear or confirm does not flicker at each keystroke.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tower_lsp_server::ls_types::{Diagnostic, DiagnosticSeverity, Uri};

use super::reports::Level;
use super::snapshot::Outcome;

/// What the late stages have done to one file's diagnostics.
#[derive(Default)]
struct Lesson {
    /// By their message, the quick ones in order, each with the severity that it ends up with. One that is cleared has none.
    fates: HashMap<String, Vec<Option<DiagnosticSeverity>>>,
    /// They have changed anything at all.
    differs: bool,
    /// They have changed a severity.
    regrades: bool,
    /// They have shown a place that the quick stages do not.
    adds: bool,
}

pub(super) fn is_same_place(a: &Diagnostic, b: &Diagnostic) -> bool {
    (a.range, &a.code) == (b.range, &b.code)
}

impl Lesson {
    fn new(quick: &[Diagnostic], full: &[Diagnostic]) -> Self {
        let adds = full.iter().any(|late| !quick.iter().any(|own| is_same_place(own, late)));
        let mut lesson = Self { differs: quick != full, adds, ..Self::default() };
        for own in quick {
            let alike = full.iter().filter(|late| is_same_place(own, late));
            let late = alike.min_by_key(|late| (late.message != own.message, late.severity != own.severity));
            let fate = late.and_then(|late| late.severity);
            lesson.regrades |= fate.is_some() && fate != own.severity;
            lesson.fates.entry(own.message.clone()).or_default().push(fate);
        }
        lesson
    }

    /// Nothing is known of a message that has come to stand in more places or in fewer.
    fn apply(&self, quick: &mut Vec<Diagnostic>) {
        let mut positions = HashMap::<&str, Vec<usize>>::new();
        for (position, own) in quick.iter().enumerate() {
            positions.entry(&own.message).or_default().push(position);
        }
        let mut severities = Vec::from_iter(quick.iter().map(|own| own.severity));
        for (message, positions) in positions {
            let fates = self.fates.get(message).filter(|fates| fates.len() == positions.len());
            for (position, fate) in positions.into_iter().zip(fates.into_iter().flatten()) {
                severities[position] = *fate;
            }
        }
        for (own, severity) in quick.iter_mut().zip(severities) {
            own.severity = severity;
        }
        quick.retain(|own| own.severity.is_some());
    }
}

/// Who pulls the diagnostics of which document.
#[derive(Clone, Copy)]
pub(super) struct Puller {
    /// The client can be told to ask again.
    pub refreshes: bool,
    /// The document is in a program whose late stages take too long to wait for.
    pub is_in_large: bool,
}

#[derive(Default)]
pub(super) struct Hindsight(Mutex<HashMap<Uri, Lesson>>);

impl Hindsight {
    fn lessons(&self) -> MutexGuard<'_, HashMap<Uri, Lesson>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Both are of one state of the workspace.
    pub fn learn(&self, quick: &Outcome, full: &Outcome) {
        let uris = quick.diagnostics.keys().chain(full.diagnostics.keys());
        *self.lessons() = uris.map(|uri| (uri.clone(), Lesson::new(quick.of(uri), full.of(uri)))).collect();
    }

    pub fn knows(&self, uri: &Uri) -> bool {
        self.lessons().contains_key(uri)
    }

    /// Gives quick diagnostics the fates that they have had before.
    pub fn amend(&self, uri: &Uri, quick: &mut Vec<Diagnostic>) {
        if let Some(lesson) = self.lessons().get(uri) {
            lesson.apply(quick);
        }
    }

    /// Whether the late stages are expected to change any diagnostic that has been amended.
    pub fn expects_change(&self) -> bool {
        self.lessons().values().any(|lesson| lesson.differs)
    }

    /// What a pull is answered with. A client that can't ask again gets nothing less than it would get by waiting, as far as is known.
    pub fn level(&self, uri: &Uri, Puller { refreshes, is_in_large }: Puller) -> Level {
        let waits = match self.lessons().get(uri) {
            None => !refreshes,
            Some(lesson) if is_in_large => lesson.adds || (lesson.regrades && !refreshes),
            Some(lesson) => lesson.differs || !refreshes,
        };
        if waits { Level::Full } else { Level::Quick }
    }
}

#[cfg(test)]
mod tests {
    use tower_lsp_server::ls_types::{Position, Range};

    use super::*;

    const WARNING: DiagnosticSeverity = DiagnosticSeverity::WARNING;
    const ERROR: DiagnosticSeverity = DiagnosticSeverity::ERROR;

    fn uri() -> Uri {
        "file:///a.c".parse().expect("a valid address")
    }

    fn diagnostics(all: &[(u32, &str, DiagnosticSeverity)]) -> Vec<Diagnostic> {
        let diagnostic = |&(line, message, severity): &(u32, &str, _)| Diagnostic {
            range: Range::new(Position::new(line, 0), Position::new(line, 1)),
            message: message.into(),
            severity: Some(severity),
            ..Diagnostic::default()
        };
        all.iter().map(diagnostic).collect()
    }

    fn after(quick: &[(u32, &str, DiagnosticSeverity)], full: &[(u32, &str, DiagnosticSeverity)]) -> Hindsight {
        let outcome = |all| Outcome { diagnostics: [(uri(), (None, diagnostics(all)))].into() };
        let hindsight = Hindsight::default();
        hindsight.learn(&outcome(quick), &outcome(full));
        hindsight
    }

    #[test]
    fn a_diagnostic_that_has_only_moved_keeps_its_fate() {
        let hindsight = after(&[(1, "cleared", WARNING), (2, "confirmed", WARNING)], &[(2, "confirmed", ERROR)]);
        let mut quick = diagnostics(&[(5, "cleared", WARNING), (6, "new", WARNING), (7, "confirmed", WARNING)]);
        hindsight.amend(&uri(), &mut quick);
        assert_eq!(quick, diagnostics(&[(6, "new", WARNING), (7, "confirmed", ERROR)]));
    }

    #[test]
    fn a_new_place_is_not_hidden_with_a_cleared_one_like_it() {
        let hindsight = after(&[(1, "cleared", WARNING)], &[]);
        let mut quick = diagnostics(&[(1, "cleared", WARNING), (2, "cleared", WARNING)]);
        hindsight.amend(&uri(), &mut quick);
        assert_eq!(quick.len(), 2);
    }

    #[test]
    fn a_pull_in_a_large_program_waits_only_for_what_it_would_lose() {
        let waits = |hindsight: Hindsight| {
            [true, false]
                .map(|refreshes| hindsight.level(&uri(), Puller { refreshes, is_in_large: true }) == Level::Full)
        };
        assert_eq!(waits(Hindsight::default()), [false, true]);
        assert_eq!(waits(after(&[(1, "a", WARNING)], &[])), [false, false]);
        assert_eq!(waits(after(&[(1, "a", WARNING)], &[(1, "a", ERROR)])), [false, true]);
        assert_eq!(waits(after(&[], &[(1, "a", ERROR)])), [true, true]);
    }
}
