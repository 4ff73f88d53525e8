//! The program's own names for what a message speaks of.

use racelens_analysis::memory::{MemoryLocation, ObjectData, Origin, UNBOUNDED};
pub(crate) use racelens_analysis::names::is_opaque;
pub(crate) use racelens_analysis::names::{
    held_lock, is_mutex, lock, lock_class, lock_subject, subject, subject_and_fields, thread,
};
use racelens_analysis::questions::Bound;
use racelens_domains::Strided;
use racelens_explore::{Owner, Spot};

/// Names in backticks, as in "`a`, `b` and 3 more".
pub(crate) fn listed<T: AsRef<str>>(names: &[T]) -> String {
    let quoted = |names: &[T]| names.iter().map(|name| format!("`{}`", name.as_ref())).collect::<Vec<_>>().join(", ");
    match names {
        [] | [_] => quoted(names),
        [first @ .., last] if names.len() <= 4 => format!("{} and `{}`", quoted(first), last.as_ref()),
        _ => format!("{} and {} more", quoted(&names[..3]), names.len() - 3),
    }
}

/// The name of some bytes in an execution.
pub(crate) fn spot(Spot { owner, ty, offset, size }: Spot, hint: &str) -> Option<String> {
    let origin = match owner {
        Owner::Global(symbol) => Origin::Global(symbol),
        Owner::Local { function, name } => Origin::Local { function, name, rank: 0 },
        Owner::Heap | Owner::Other => Origin::Heap(Vec::new()),
    };
    let ty = ty.filter(|ty| !matches!(origin, Origin::Heap(_)) || !is_opaque(*ty))?;
    let object = racelens_syntax::Id::new(ObjectData::new(origin, ty));
    subject(MemoryLocation { object, offsets: Strided::at(offset as i64), size: size.min(UNBOUNDED) }, hint)
}

/// An expression from the source, on one short line.
pub(crate) fn shortened(text: &str) -> String {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ").replace('`', "'");
    if text.chars().count() <= 60 { text } else { text.chars().take(59).chain(['…']).collect() }
}

/// The name of a lock in an execution. One that is allocated goes by its argument in the call that is given.
pub(crate) fn lock_in_call(lock: Spot, call: &str) -> String {
    let stream = |name: String| if name.starts_with("*std") { name[1..].to_owned() } else { name };
    spot(lock, "").map_or_else(|| lock_argument(call), stream)
}

/// The arguments of a call, as they are spelled.
pub(crate) fn arguments(call: &str) -> Vec<&str> {
    let (mut depth, inside) =
        (0, call.strip_suffix(')').and_then(|call| call.split_once('(')).map_or("", |(_, inside)| inside));
    let separates = |c: char| {
        depth += i32::from("([{".contains(c)) - i32::from(")]}".contains(c));
        c == ',' && depth == 0
    };
    inside.split(separates).map(str::trim).filter(|argument| !argument.is_empty()).collect()
}

/// The lock of a call: its first argument, or the second of a wait.
pub(crate) fn lock_argument(call: &str) -> String {
    let (all, is_wait) = (arguments(call), call.split('(').next().is_some_and(|name| name.contains("wait")));
    shortened(all.get(usize::from(is_wait)).or(all.first()).unwrap_or(&call).trim_start_matches('&'))
}

/// Why no proof of a question has been tried.
pub(crate) fn skip_reason(bound: Bound) -> &'static str {
    match bound {
        Bound::Steps => "the budget for proofs ran out before its turn",
        Bound::Accesses => "too many accesses, or pointers from outside the program, may reach it",
        Bound::Hidden => "it depends on much code, and is not among the races that are shown",
        _ => "the code that it depends on is too large, or can't be told apart",
    }
}
