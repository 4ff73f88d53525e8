//! `/* racelens: linearizable stack(push, pop) init(setup) */`: the concurrent objects that a program declares.

use std::ops::Range;

use racelens_syntax::{Db, File, Name, Unit, lexer, unit};

use crate::file_scope::{self, Binding};
use crate::program::{self, Program};
use crate::symbol::Symbol;
use crate::types::{Signature, Type};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Discipline {
    Stack,
    Queue,
}

/// What a comment says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Directive {
    Object {
        discipline: Discipline,
        insert: Name,
        remove: Name,
        init: Option<Name>,
    },
    /// It marks a linearization point.
    Point,
    Malformed,
}

/// How the callers get the object that they pass first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Handle {
    None,
    /// It starts as zeroes, and `init` gets it first if that takes any argument.
    Blank(Type),
    FromInit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Structure {
    pub discipline: Discipline,
    pub insert: Symbol,
    pub remove: Symbol,
    pub init: Option<Symbol>,
    pub handle: Handle,
    pub value: Type,
    /// What a removal returns, if it writes the value through a pointer.
    pub flag: Option<Type>,
    /// An insert returns an integer, which may say that it has failed.
    pub insert_has_status: bool,
    /// What a value points to, if that has a link to its like. The structure may then be made of its values.
    pub node: Option<Type>,
}

fn parse(comment: &str) -> Option<Directive> {
    let text = comment.trim_start_matches(['/', '*', '!']).trim_start().strip_prefix("racelens:")?.trim_start();
    if text.starts_with("linearization point") {
        return Some(Directive::Point);
    }
    let clause = |text: &'_ str, word: &str| {
        let (names, rest) = text.trim_start().strip_prefix(word)?.trim_start().strip_prefix('(')?.split_once(')')?;
        Some((Vec::from_iter(names.split(',').map(|name| Name::new(name.trim()))), rest.to_owned()))
    };
    let text = text.strip_prefix("linearizable")?;
    let object =
        [("stack", Discipline::Stack), ("queue", Discipline::Queue)].into_iter().find_map(|(word, discipline)| {
            let (names, rest) = clause(text, word)?;
            let init = match rest.trim_start().starts_with("init") {
                true => Some(<[Name; 1]>::try_from(clause(&rest, "init")?.0).ok()?[0]),
                false => None,
            };
            let [insert, remove] = names.try_into().ok()?;
            Some(Directive::Object { discipline, insert, remove, init })
        });
    object.or(Some(Directive::Malformed))
}

/// Each with its bytes in the file.
#[salsa::tracked]
pub fn directives(db: &dyn Db, file: File) -> Vec<(Range<u32>, Directive)> {
    let comments = lexer::lexed(db, file).comments.iter();
    comments
        .filter_map(|range| Some((range.clone(), parse(&file.text(db)[range.start as usize..range.end as usize])?)))
        .collect()
}

pub fn own_files(db: &dyn Db, unit: Unit) -> impl Iterator<Item = File> {
    unit::index(db, unit).files.iter().filter(|source| source.own).map(|source| source.file)
}

/// The functions that a unit's comments say run before the others.
#[salsa::tracked]
pub(crate) fn inits(db: &dyn Db, unit: Unit) -> Vec<Name> {
    let all = own_files(db, unit).flat_map(|file| directives(db, file));
    all.filter_map(|(_, directive)| if let Directive::Object { init, .. } = directive { *init } else { None }).collect()
}

impl Structure {
    /// The error says what is wrong with the declaration.
    pub fn new(db: &dyn Db, program: Program<'_>, unit: Unit, directive: Directive) -> Result<Self, String> {
        let Directive::Object { discipline, insert, remove, init } = directive else {
            return Err("it should read `linearizable stack(push, pop)` or `linearizable queue(put, take)`, with an optional `init(setup)`".into());
        };
        let find = |name: Name| -> Result<(Symbol, &Signature), String> {
            let symbol = file_scope::symbol_of(db, unit, name);
            let home = program::body(db, program, symbol).and(program::home(db, program, symbol));
            let binding = home.and_then(|(_, unit)| file_scope::ordinary(db, unit, name));
            let signature = if let Some(Binding::Function { ty, .. }) = binding { ty.signature() } else { None };
            signature
                .map(|signature| (symbol, signature))
                .ok_or_else(|| format!("`{name}` is not a function of this program"))
        };
        let ((insert, inserts), (remove, removes), init) = (find(insert)?, find(remove)?, init.map(find).transpose()?);
        let parameters = |signature: &Signature| signature.parameters.clone().unwrap_or_default();
        let (object, value) = match parameters(inserts)[..] {
            [value] if !value.is_aggregate() => (None, value),
            [object, value] if object.pointee().is_some() && !value.is_aggregate() => (object.pointee(), value),
            _ => {
                return Err(format!(
                    "`{}` should take one number or pointer, after the object if there is one",
                    insert.name()
                ));
            }
        };
        let is_value = |ty: Type| !ty.is_aggregate() && ty.size() == value.size();
        let flag = match parameters(removes).get(usize::from(object.is_some())..) {
            Some([]) if is_value(removes.result) => None,
            Some([out]) if out.pointee().is_some_and(is_value) && removes.result.is_integer() => Some(removes.result),
            _ => {
                return Err(format!(
                    "`{}` should return the value, or return a flag and write the value through a pointer",
                    remove.name()
                ));
            }
        };
        let pointees =
            init.map(|init| (parameters(init.1).first().map(|first| first.pointee()), init.1.result.pointee()));
        let is_object =
            |pointee: Type| object.is_some_and(|object| object.unqualified().is_compatible(pointee.unqualified()));
        let handle = match (object, pointees) {
            (None, _) => Handle::None,
            (Some(_), Some((first, Some(_)))) if !first.flatten().is_some_and(is_object) => Handle::FromInit,
            (Some(object), None | Some((None | Some(Some(_)), _))) => {
                Handle::Blank(file_scope::complete(db, unit, object).unqualified())
            }
            _ => return Err("the `init` function should take the object first, or return it".into()),
        };
        let has_link = |node: &Type| {
            let mut fields = node.record().into_iter().flat_map(|record| &record.fields);
            fields.any(|field| field.ty.pointee().is_some_and(|to| to.unqualified().is_compatible(*node)))
        };
        let node = value.pointee().map(|node| file_scope::complete(db, unit, node).unqualified()).filter(has_link);
        Ok(Self {
            discipline,
            insert,
            remove,
            init: init.map(|init| init.0),
            handle,
            value: value.unqualified(),
            flag,
            insert_has_status: inserts.result.is_integer(),
            node,
        })
    }
}
