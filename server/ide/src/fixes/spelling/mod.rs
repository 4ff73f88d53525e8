//! How to take and release a lock at an access: as the program does elsewhere, or else by the library's own calls.

mod example;
mod library;

pub(super) use example::Example;
pub(super) use library::{OwnLock, by_library, own_locks};
use racelens_analysis::Site;
use racelens_analysis::behaviour::{self, PlainLocking};
use racelens_analysis::locksets::summary::lock_calls::{LockCall, lock_calls};
use racelens_analysis::memory::PointsToSet;
use racelens_ir::{Linkage, Named, Program, Symbol, Type, program};
use racelens_syntax::{Db, Span};

use super::configurations;
use super::obstacle::{Attempt, Obstacle};
use super::source::{self, Source};
use super::written::{Node, Syntax};
use crate::naming;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Form {
    Pair {
        take: String,
        release: String,
    },
    /// The text round the argument of a macro that does both.
    Around {
        before: String,
        after: String,
    },
}

#[derive(Clone)]
pub(super) struct Spelling<'db> {
    pub form: Form,
    /// The parts of the access that it repeats, as `p` in `lock(&p->mutex)` for `p->count`.
    pub operands: Vec<Node<'db>>,
    /// It is valid only where the access is.
    pub dereferences: bool,
    /// The lock and the pointers that lead to it, where they are known. A section may not write them.
    pub memory: Vec<PointsToSet>,
    /// The calls that it copies, each less the parts that it replaces.
    pub copied: Vec<(Site, Vec<Span>)>,
    /// The functions and macros that it calls, and that name the lock themselves.
    pub wrappers: Vec<&'db str>,
    /// The lock is reached from the object that the access goes to.
    pub is_from_object: bool,
}

impl Spelling<'_> {
    /// The calls of a family such as `pthread_mutex`.
    pub fn plain(family: &str, lock: &str) -> Self {
        let form = Form::Pair { take: format!("{family}_lock({lock})"), release: format!("{family}_unlock({lock})") };
        Self {
            form,
            operands: Vec::new(),
            dereferences: false,
            memory: Vec::new(),
            copied: Vec::new(),
            wrappers: Vec::new(),
            is_from_object: false,
        }
    }
}

pub(super) fn calls_on<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    function: Symbol,
    lock: &str,
) -> Vec<&'db LockCall> {
    let is_on_it = |call: &&LockCall| naming::lock(&call.place()).is_some_and(|name| name == lock);
    lock_calls(db, program, function).iter().filter(is_on_it).collect()
}

/// What a call or a macro's use does, if that is only to take or release a lock, in any configuration.
pub(super) fn plain_locking(source: Source<'_>, call: Node<'_>, left_out: &[Span]) -> Attempt<PlainLocking> {
    let site = source.site(call.bytes())?;
    let is_call = matches!(call.kind(), "call_expression" | "identifier") && !call.has_error();
    let locking = behaviour::plain_locking(source.db, source.program, site, left_out);
    let locking =
        locking.filter(|_| is_call && source::depths(source.words(site.span)).is_some()).ok_or(Obstacle::NoSpelling)?;
    if locking
        .wrappers
        .iter()
        .any(|wrapper| configurations::function_has_directive(source.db, source.program, *wrapper))
    {
        return Err(Obstacle::NoSpelling);
    }
    Ok(locking)
}

/// Whether a name at file scope can be used at a place, and means this symbol there.
fn is_visible(source: Source<'_>, symbol: Symbol, place: Node<'_>) -> bool {
    let unit = program::home(source.db, source.program, source.function).map(|(_, unit)| unit);
    unit.is_some_and(|unit| racelens_ir::symbol_of(source.db, unit, symbol.name()) == symbol)
        && (symbol.linkage() == Linkage::External || source.may_name_statics())
        && source.is_declared_above(symbol.name())
        && !source.declares_for(&symbol.name(), place)
}

/// Whether an object may be reached as `const`, so that a pointer to its lock needs a cast.
fn is_constant(source: Source<'_>, object: Node<'_>) -> bool {
    let is_constant_record = |ty: Type| {
        let ty = ty.pointee().unwrap_or(ty);
        ty.qualifiers.constant && (ty.is_aggregate() || ty.tag().is_some())
    };
    let type_of = |named| match named {
        Named::Global(variable) => Some(racelens_ir::variable(source.db, source.program, variable).ty),
        Named::Local(var) => {
            Some(racelens_ir::body(source.db, source.program, source.function)?.locals[var.index()].ty)
        }
        Named::Field(record, position) => Some(record.record()?.fields[position].ty),
        Named::Function(_) => None,
    };
    let mut mentions = source.spans(object.bytes()).into_iter().flat_map(|span| source.mentions(span));
    mentions.any(|mention| type_of(mention.named).is_some_and(is_constant_record))
        || object.subtree().any(|part| part.kind() == "type_qualifier")
}
