//! Edits that change what a function does.

use std::ops::Range;

use racelens_ide::{Database, Project};
use racelens_syntax::items::Role;
use racelens_syntax::lexer::{self, Kind};
use racelens_syntax::{File, unit};

pub const KINDS: [&str; 5] = ["a constant", "a new access", "a lock taken out", "a new call", "a pointer assignment"];

/// Bytes to replace, from the last to the first.
pub type Edit = (File, Vec<(Range<usize>, String)>);

/// For each kind, one in every function that has a place for it.
pub fn all(db: &Database, project: Project) -> [Vec<Edit>; KINDS.len()] {
    let mut found: [Vec<Edit>; KINDS.len()] = Default::default();
    for unit in project.units(db) {
        let (file, lexed) = (unit.file(db), lexer::lexed(db, unit.file(db)));
        for entry in
            unit::index(db, *unit).entries().filter(|entry| entry.declares.iter().any(|own| own.role == Role::Function))
        {
            let brace = entry.item.words.iter().position(|word| word.text == "{").map(|at| entry.origins[at]);
            let Some((first, last)) =
                brace.filter(|brace| brace.file == 0 && !brace.in_macro).zip(entry.origins.last())
            else {
                continue;
            };
            let (tokens, bytes) = (first.first as usize..last.last as usize, |at: usize| {
                lexed.ranges[at].start as usize..lexed.ranges[at].end as usize
            });
            let is_number =
                |at: &usize| lexed.lexemes[*at].kind == Kind::Number && lexed.lexemes[*at - 1].text != "case";
            let constant = tokens
                .clone()
                .filter(is_number)
                .find_map(|at| Some((bytes(at), (lexed.lexemes[at].text.parse::<u16>().ok()? as u32 + 1).to_string())));
            found[0].extend(constant.map(|change| (file, vec![change])));
            let at_start = |code: &str| (file, vec![(bytes(tokens.start), format!("{{ {code}"))]);
            found[1].push(at_start("static int calls; calls++;"));
            let start = lexed.ranges[entry.origins[0].first as usize].start as usize;
            let (_, mut call) = at_start("count_call();");
            call.push((start..start, "static void count_call(void) { static int calls; calls++; }\n".into()));
            found[3].extend((entry.origins[0].file == 0).then_some((file, call)));
            found[4].push(at_start("static int slot, *last; last = &slot;"));
            let locks = tokens.rev().filter(|at| {
                lexed.lexemes[*at].text.ends_with("mutex_lock") || lexed.lexemes[*at].text.ends_with("mutex_unlock")
            });
            found[2].extend(
                Some((file, Vec::from_iter(locks.map(|at| (bytes(at), "sizeof".into())))))
                    .filter(|edit| edit.1.len() > 1),
            );
        }
    }
    found
}
