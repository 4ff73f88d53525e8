//! Changes the sections of a lock to its `irqsave` form.

use std::collections::BTreeSet;

use racelens_analysis::Site;
use racelens_analysis::locksets::summary::lock_calls::{LockStep, lock_calls};
use racelens_ir::Program;
use racelens_syntax::class::Class;
use racelens_syntax::{Db, Span};

use super::text::{Edits, Text};
use super::{Fix, FixKind};
use crate::location::defining_item;
use crate::{Finding, Location, naming};

pub(super) fn fix(db: &dyn Db, program: Program<'_>, finding: &Finding) -> Option<Fix> {
    let (mut edits, touches, mut form) = (Edits::default(), &finding.evidence.touches, String::new());
    for function in BTreeSet::from_iter(touches.iter().map(|touch| touch.site.function)) {
        let ((index, entry), calls) = (defining_item(db, program, function)?, lock_calls(db, program, function));
        if super::configurations::function_has_directive(db, program, function) {
            return None;
        }
        edits.claim(&function.name());
        let words = &entry.item.words;
        let names = std::iter::once("flags".to_owned())
            .chain((1..).map(|number| format!("irq_flags{}", "_".repeat(number - 1))));
        let flags = names.into_iter().find(|name| words.iter().all(|word| word.text != name.as_str()))?;
        let is_faulty = |span: Span| touches.iter().any(|touch| touch.site == Site { function, span });
        let lock = &calls.iter().find(|call| is_faulty(call.span))?.lock;
        for call in calls.iter().filter(|call| call.lock == *lock) {
            let location = Location::of_site(db, program, Site { function, span: call.span })?;
            let name = location.text(db).split('(').next()?.trim();
            let (stem, argument) = (name.trim_end_matches("_bh"), *naming::arguments(location.text(db)).first()?);
            if stem.ends_with("lock") && !call.wrapped {
                let releases = call.step == LockStep::Release;
                let name = format!("{stem}_{}", if releases { "irqrestore" } else { "irqsave" });
                edits.replace(location, format!("{name}({argument}, {flags})"));
                form = if releases { form } else { name };
            }
        }
        let brace = words.iter().position(|word| word.class == Class::OpenBrace)? as u32;
        let [brace, first] = [brace, brace + 1].map(|at| Location::of_span(db, index, entry, Span::at(at)));
        let (brace, text) = (brace?, Text::new(db, brace?.file));
        let gap = if text.starts_line(first?.start) {
            [text.newline(), text.indentation(first?.start)].concat()
        } else {
            " ".into()
        };
        edits.insert(
            brace.file,
            text.end_if_last(brace.end).unwrap_or(brace.end),
            format!("{gap}unsigned long {flags};"),
            0,
        );
    }
    racelens_ir::program::is_kernel(db, program)
        .then(|| edits.into_fix(db, FixKind::SaveIrqs, format!("Use `{form}`")).ok())?
}
