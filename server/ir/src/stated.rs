//! The lock rules that the source states: which lock guards a variable or a field, and which a function's callers hold.
//!
//! The attributes for that are mostly behind macros that are empty for all but one compiler. So they are looked for both in the
//! files as they are written, and in what the macros give.

use racelens_syntax::items::{Entry, Role};
use racelens_syntax::unit::{self, Index};
use racelens_syntax::{Db, File, Name, Unit, lexer};

use crate::code::{Mention, Named};
use crate::file_scope;
use crate::program::{self, Program};
use crate::symbol::Symbol;

/// How the name of an attribute or a macro ends, in lower case, if it says that a function's callers hold a lock.
const REQUIRING: [&str; 10] = [
    "must_hold",
    "requires_capability",
    "requires_shared_capability",
    "locks_required",
    "lockdep_assert_held",
    "lockdep_assert_held_read",
    "lockdep_assert_held_write",
    "assert_spin_locked",
    "requires",
    "requires_shared",
];

/// A variable or a field, and the lock that is said to guard it, as that is spelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StatedGuard {
    pub data: Named,
    pub lock: Name,
}

/// A function, and a lock that its callers are said to hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Requirement {
    pub function: Symbol,
    pub lock: Name,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Form {
    /// `guarded-by` in a comment, which is about the declarations on a line.
    Comment {
        line: usize,
    },
    /// `guarded_by`, which follows the name that it is about.
    Attribute,
    Requirement,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Statement {
    form: Form,
    /// The lexeme of the file at which it stands, or the first of the line that it is about.
    at: u32,
    lock: Name,
}

fn ends_with(word: &str, ending: &str) -> bool {
    let Some((start, end)) = word.len().checked_sub(ending.len()).and_then(|at| word.split_at_checked(at)) else {
        return false;
    };
    end.eq_ignore_ascii_case(ending) && (start.is_empty() || start.ends_with('_'))
}

/// The statement that some words start with.
fn parse(mut words: impl Iterator<Item = Name>, at: u32) -> Option<Statement> {
    let word = words.next()?.as_str().trim_end_matches('_');
    if words.next()? != "(" {
        return None;
    }
    let form = if ends_with(word, "guarded_by") && !ends_with(word, "pt_guarded_by") {
        Form::Attribute
    } else if REQUIRING.iter().any(|ending| ends_with(word, ending)) {
        Form::Requirement
    } else {
        return None;
    };
    let mut lock = String::new();
    let mut depth = 0;
    for word in words {
        match word.as_str() {
            ")" | "," if depth == 0 => return Some(Statement { form, at, lock: Name::new(&lock) }),
            "(" => depth += 1,
            ")" => depth -= 1,
            _ => {}
        }
        lock += &word;
    }
    None
}

fn parse_comment(comment: &str) -> Option<Name> {
    let text = comment.trim_start_matches(['/', '*', '!', '<']).trim_start().strip_prefix("racelens:")?;
    let (lock, _) = text.trim_start().strip_prefix("guarded-by")?.trim_start().strip_prefix('(')?.split_once(')')?;
    Some(Name::new(lock.trim()))
}

#[salsa::tracked]
fn written(db: &dyn Db, file: File) -> Vec<Statement> {
    let lexer::Lexed { lexemes, ranges, comments } = lexer::lexed(db, file);
    let words = |from: usize| lexemes[from..].iter().map(|lexeme| lexeme.text);
    let mut statements = Vec::from_iter((0..lexemes.len()).filter_map(|at| parse(words(at), at as u32)));
    for comment in comments {
        let Some(lock) = parse_comment(&file.text(db)[comment.start as usize..comment.end as usize]) else { continue };
        let line_of = |offset: u32| lexer::lines(db, file).line_of(offset as usize);
        let first_from = |line: usize| ranges.partition_point(|range| line_of(range.start) < line);
        let own = line_of(comment.start);
        let stands_alone = ranges.get(first_from(own)).is_none_or(|range| line_of(range.start) != own);
        let line = if stands_alone { line_of(comment.end) + 1 } else { own };
        statements.push(Statement { form: Form::Comment { line }, at: first_from(line) as u32, lock });
    }
    statements
}

/// The statements that are about an item.
fn statements(db: &dyn Db, index: &Index, entry: &Entry) -> Vec<Statement> {
    let first = entry.origins[0];
    let last = entry.origins.iter().rfind(|origin| origin.file == first.file).unwrap_or(&first).last;
    let all = written(db, index.files[first.file as usize].file).iter().copied();
    let mut own = Vec::from_iter(all.filter(|statement| (first.first..=last).contains(&statement.at)));
    for (position, origin) in entry.origins.iter().enumerate().filter(|(_, origin)| origin.generated) {
        own.extend(parse(entry.item.words[position..].iter().map(|word| word.text), origin.first));
    }
    own
}

/// The items of a unit that have statements, by their positions among its own.
#[salsa::tracked]
fn by_item(db: &dyn Db, unit: Unit) -> Vec<(usize, Vec<Statement>)> {
    let index = unit::index(db, unit);
    let all = index.own_entries().map(|entry| statements(db, index, entry)).enumerate();
    all.filter(|(_, statements)| !statements.is_empty()).collect()
}

fn stating_items(db: &dyn Db, unit: Unit) -> impl Iterator<Item = (&Entry, &[Statement])> {
    by_item(db, unit).iter().filter_map(move |(position, statements)| {
        Some((unit::index(db, unit).own_entries().nth(*position)?, &statements[..]))
    })
}

/// What a unit says of the locks that its functions' callers hold.
#[salsa::tracked]
pub fn requirements(db: &dyn Db, unit: Unit) -> Vec<Requirement> {
    let mut requirements = Vec::new();
    for (entry, statements) in stating_items(db, unit) {
        let Some(declared) = entry.declares.iter().find(|declared| declared.role == Role::Function) else { continue };
        let function = file_scope::symbol_of(db, unit, declared.name);
        let own = statements.iter().filter(|statement| statement.form == Form::Requirement);
        requirements.extend(own.map(|statement| Requirement { function, lock: statement.lock }));
    }
    requirements
}

/// The variables with static storage and the fields that an item declares.
fn declared_data(db: &dyn Db, program: Program<'_>, unit: Unit, entry: &Entry) -> Vec<Mention> {
    let function = entry.declares.iter().find(|declared| program::is_defined_function(declared));
    let body = function.and_then(|own| program::body(db, program, file_scope::symbol_of(db, unit, own.name)));
    let in_body = body.into_iter().flat_map(|body| &body.mentions);
    let all = file_scope::declaration_mentions(db, unit, &entry.item).iter().chain(in_body);
    let is_data = |mention: &&Mention| mention.declares && matches!(mention.named, Named::Global(_) | Named::Field(..));
    all.filter(is_data).copied().collect()
}

/// What a program says of the locks that guard its data.
#[salsa::tracked]
pub fn guards<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<StatedGuard> {
    let mut guards = Vec::new();
    for &unit in program::units(db, program) {
        for (entry, statements) in stating_items(db, unit) {
            let file = unit::index(db, unit).files[entry.origins[0].file as usize].file;
            let lexeme = |mention: &Mention| entry.origins.get(mention.at as usize).map(|origin| origin.first);
            let line_of = |mention: &Mention| {
                let range = lexer::lexed(db, file).ranges.get(lexeme(mention)? as usize)?;
                Some(lexer::lines(db, file).line_of(range.start as usize))
            };
            let data = declared_data(db, program, unit, entry);
            for &Statement { form, at, lock } in statements {
                let meant = match form {
                    Form::Comment { line } => Vec::from_iter(data.iter().filter(|own| line_of(own) == Some(line))),
                    Form::Attribute => {
                        Vec::from_iter(data.iter().filter(|own| lexeme(own) <= Some(at)).max_by_key(|own| own.at))
                    }
                    Form::Requirement => continue,
                };
                for guard in meant.into_iter().map(|mention| StatedGuard { data: mention.named, lock }) {
                    if !guards.contains(&guard) {
                        guards.push(guard);
                    }
                }
            }
        }
    }
    guards
}
