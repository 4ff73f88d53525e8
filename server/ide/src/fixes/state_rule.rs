//! Writes an inferred lock rule down, as a comment at the declaration of its variable or field.

use racelens_analysis::detect::evidence::Rule;
use racelens_ir::{Named, Program};
use racelens_syntax::{Db, File, lexer};

use super::text::{Edits, Text};
use super::{Fix, FixKind};
use crate::findings::data_race::guards::lock_of;
use crate::hover::rules::Rules;
use crate::mentions;

/// A rule's lock as the comment spells it. One of the struct's own goes by its member.
fn spelling(rule: &Rule) -> Option<String> {
    let name = lock_of(rule)?;
    let name = name.trim_start_matches('*');
    let member = name.split_once('.').filter(|_| rule.is_own).map(|(_, member)| member);
    Some(member.unwrap_or(name).to_owned())
}

/// There is one at the name in a declaration, if all that the name stands for has one rule and nothing else is declared on its line.
pub fn state_rule(db: &dyn Db, program: Program<'_>, file: File, offset: u32) -> Option<Fix> {
    let (mention, owner, location) = mentions::at(db, program, file, offset)?;
    if !mention.declares || !matches!(mention.named, Named::Global(_) | Named::Field(..)) {
        return None;
    }
    let rules = Rules::new(db, program, mention.named, owner);
    let lock = spelling(rules.own().next()?)?;
    if rules.own().any(|rule| rule.is_stated || spelling(rule).as_ref() != Some(&lock)) {
        return None;
    }
    let text = Text::new(db, file);
    let start = text.line_start(location.start);
    let on_line =
        lexer::lexed(db, file).ranges.iter().filter(|range| (start..text.line_end(start)).contains(&range.start));
    let mut names = on_line.filter_map(|range| mentions::at(db, program, file, range.start));
    if names.any(|(other, ..)| other.declares && other.named != mention.named) {
        return None;
    }
    let mut edits = Edits::default();
    edits.insert(
        file,
        start,
        format!("{}// racelens: guarded-by({lock}){}", text.indentation(start), text.newline()),
        0,
    );
    edits.into_fix(db, FixKind::StateRule, format!("State that `{lock}` guards `{}`", location.text(db))).ok()
}
