//! Silences a finding with a comment.

use racelens_ir::Program;
use racelens_syntax::{Db, Span};

use super::text::{Edits, Text};
use super::{Fix, FixKind};
use crate::{Finding, Location, mentions};

fn above(db: &dyn Db, finding: &Finding, places: impl Iterator<Item = Location>, title: String) -> Option<Fix> {
    let (mut edits, mut lines) = (Edits::default(), Vec::new());
    for place in places {
        let text = Text::new(db, place.file);
        let start = text.line_start(place.start);
        if !lines.contains(&(place.file, start)) {
            lines.push((place.file, start));
            let comment = format!(
                "{}// racelens: allow({}) TODO: say why this is harmless{}",
                text.indentation(start),
                finding.code.name(),
                text.newline()
            );
            edits.insert(place.file, start, comment, 0);
        }
    }
    edits.into_fix(db, FixKind::Allow, title).ok()
}

/// At the accesses that lack the lock, if they are few. Otherwise at the declaration, and failing that at all of them.
pub(super) fn fixes(db: &dyn Db, program: Program<'_>, finding: &Finding) -> Vec<Fix> {
    let (touches, title) = (&finding.evidence.touches, || "Allow this race with a comment".to_owned());
    if finding.code != crate::Code::DataRace {
        return Vec::from_iter(above(
            db,
            finding,
            [finding.location()].into_iter(),
            "Allow this with a comment".into(),
        ));
    }
    let lacking = touches.iter().filter(|touch| !touch.holds_guard).map(|touch| touch.location);
    let declarations = finding
        .evidence
        .names
        .last()
        .into_iter()
        .flat_map(|&(named, owner)| mentions::declarations(db, program, named, owner));
    let declaration = declarations.filter_map(|(item, at)| item.locate(db, Span::at(at))).take(1);
    let few = above(db, finding, lacking.clone(), title()).filter(|_| lacking.count() <= 2);
    let declared = above(db, finding, declaration, format!("Allow races on `{}` with a comment", finding.subject));
    [few, declared, above(db, finding, touches.iter().map(|touch| touch.location), title())]
        .into_iter()
        .flatten()
        .collect()
}
