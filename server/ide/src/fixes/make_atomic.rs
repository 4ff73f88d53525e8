//! Makes a lone counter or flag `_Atomic`.

use racelens_ir::{Named, Program, Symbol, program};
use racelens_syntax::class::Class;
use racelens_syntax::items::Word;
use racelens_syntax::{Db, Span};

use super::text::{Edits, Text};
use super::{Fix, FixKind, access, configurations};
use crate::findings::Touch;
use crate::mentions::{self, Item};
use crate::{Finding, Location};

/// Whether a write depends on a separate read. Each would be atomic, and the pair still would not.
fn tests_then_sets(db: &dyn Db, program: Program<'_>, touches: &[&Touch]) -> bool {
    let Ok(functions) = access::by_function(db, program, touches) else { return true };
    functions.into_iter().any(|(source, accesses)| {
        accesses.iter().filter(|own| !own.touch.writes).any(|read| {
            let Ok(run) = source.statement(read.node) else { return true };
            let section = access::up_to_write(&run, &accesses);
            accesses.iter().any(|own| own.touch.writes && section.holds(own.node))
        })
    })
}

/// Whether every declaration that a compiler sees beside one of these is among them, in any program.
fn are_all_declarations(
    db: &dyn Db,
    program: Program<'_>,
    named: Named,
    owner: Option<Symbol>,
    places: &[Location],
) -> bool {
    let is_whole = |other: Program<'_>| {
        let declarations = mentions::declarations(db, other, named, owner).into_iter();
        let own = Vec::from_iter(declarations.filter_map(|(item, at)| item.locate(db, Span::at(at))));
        own.iter().all(|place| places.contains(place)) || own.iter().all(|place| !places.contains(place))
    };
    program::programs(db, program.project(db)).into_iter().all(is_whole)
}

/// Whether a name that comes after some words ends the operand of a `&`, as in `&(table[1].hits)`.
fn follows_ampersand(before: &[Word]) -> bool {
    let mut depth = 0;
    for word in before.iter().rev() {
        match word.class {
            Class::CloseBracket | Class::CloseParen => depth += 1,
            Class::OpenBracket | Class::OpenParen if depth > 0 => depth -= 1,
            Class::Ident | Class::Dot | Class::Arrow | Class::OpenParen => {}
            class if depth == 0 => return class == Class::Amp,
            _ => {}
        }
    }
    false
}

/// Changes the declarator at a word, and gives it a declaration of its own if it shares one.
fn qualify(db: &dyn Db, item: Item<'_>, at: usize, edits: &mut Edits) -> Option<()> {
    let (words, origins) = (&item.entry.item.words, &item.entry.origins);
    let locate = |first: usize, last: usize| {
        item.locate(db, Span { first: first as u32, last: last as u32 })
            .filter(|_| !origins[first].in_macro || origins[first].generated)
    };
    let start = words[..at]
        .iter()
        .rposition(|word| matches!(word.class, Class::Semicolon | Class::OpenBrace | Class::CloseBrace))
        .map_or(0, |before| before + 1);
    let end = at + words[at..].iter().position(|word| word.class == Class::Semicolon)?;
    let is_specifier = |class| matches!(class, Class::Storage | Class::Qualifier | Class::Basic | Class::TypeName);
    let specifiers = start + words[start..at].iter().take_while(|word| is_specifier(word.class)).count();
    let ty = (start..specifiers).find(|at| words[*at].class != Class::Storage)?;
    let simple = words[specifiers..end]
        .iter()
        .all(|word| !matches!(word.class, Class::OpenParen | Class::OpenBrace | Class::Colon));
    if !simple || origins[at].in_macro || (at > specifiers && words[at - 1].class != Class::Comma) {
        return None;
    }
    let (ty, last) = (locate(ty, ty)?, (at..end).take_while(|at| words[*at].class != Class::Comma).last()?);
    if at == specifiers && last + 1 == end {
        edits.insert(ty.file, ty.start, "_Atomic ".into(), 0);
        return Some(());
    }
    let (own, head, text) = (locate(at, last)?, locate(start, specifiers - 1)?, Text::new(db, ty.file));
    let removed = if at == specifiers {
        Location { end: locate(last + 2, last + 2)?.start, ..own }
    } else {
        Location { start: locate(at - 1, at - 1)?.start, ..own }
    };
    edits.replace(removed, String::new());
    let (storage, rest) = head.text(db).split_at((ty.start - head.start) as usize);
    let after = locate(end, end)?.end;
    let (offset, gap) = text
        .end_if_last(after)
        .map_or((after, " ".to_owned()), |end| (end, format!("{}{}", text.newline(), text.indentation(head.start))));
    edits.insert(ty.file, offset, format!("{gap}{storage}_Atomic {rest} {};", own.text(db)), 0);
    Some(())
}

pub(super) fn fix(db: &dyn Db, program: Program<'_>, finding: &Finding) -> Option<Fix> {
    let (&(named, owner), touches) = (finding.evidence.names.last()?, Vec::from_iter(&finding.evidence.touches));
    let ty = match named {
        Named::Global(symbol) => racelens_ir::variable(db, program, symbol).ty,
        Named::Field(record, position) => {
            record.record().map(|record| &record.fields[position]).filter(|field| field.bits.is_none())?.ty
        }
        Named::Local(_) | Named::Function(_) => return None,
    };
    // A pointer to it would have the wrong type.
    let is_address_taken = |item: Item<'_>| {
        let is_taken = |at: u32| follows_ampersand(&item.entry.item.words[..at as usize]);
        item.mentions(db, program).any(|mention| mention.named == named && is_taken(mention.at))
    };
    // A wider one would need libatomic.
    if !ty.is_integer()
        || ty.size() > Some(8)
        || configurations::is_strictly_before(db, program, touches[0].site.function, configurations::C11)
        || tests_then_sets(db, program, &touches)
        || mentions::own_items(db, program).any(is_address_taken)
    {
        return None;
    }
    let (mut edits, mut done) = (Edits::default(), Vec::new());
    for (item, at) in mentions::declarations(db, program, named, owner) {
        let place = item.locate(db, Span::at(at))?;
        // Splitting a member off would move it.
        let shares = [at.saturating_sub(1), at + 1]
            .iter()
            .any(|next| item.entry.item.words.get(*next as usize).is_some_and(|word| word.class == Class::Comma));
        if matches!(named, Named::Field(..)) && shares {
            return None;
        }
        // Another configuration may declare it again, take its address, or give its type another meaning.
        let words = item.entry.item.words[..=at as usize].iter().rev();
        let declaration = words.take_while(|word| !matches!(word.class, Class::Semicolon | Class::OpenBrace));
        let mut names = declaration.enumerate().filter(|(back, word)| *back == 0 || word.class == Class::TypeName);
        if !done.contains(&place) {
            if names.any(|(_, word)| configurations::program_skips_name(db, program, &word.text)) {
                return None;
            }
            qualify(db, item, at as usize, &mut edits)?;
            done.push(place);
        }
    }
    if !are_all_declarations(db, program, named, owner, &done) {
        return None;
    }
    edits.into_fix(db, FixKind::MakeAtomic, format!("Make `{}` `_Atomic`", finding.subject)).ok()
}
