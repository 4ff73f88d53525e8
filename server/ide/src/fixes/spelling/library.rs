//! Takes a mutex by the library's own calls.

use racelens_analysis::memory::{Origin, PointsToSet};
use racelens_ir::{Named, Type};
use racelens_syntax::Name;

use super::{Spelling, is_constant, is_visible};
use crate::fixes::names::ends_with_member;
use crate::fixes::obstacle::{Attempt, Obstacle};
use crate::fixes::source::Source;
use crate::fixes::temporaries;
use crate::fixes::written::{Node, Syntax};
use crate::naming;

/// The prefix of the calls for a type of mutex.
fn family(ty: Type) -> Option<&'static str> {
    match ty.record()?.alias?.as_str() {
        "pthread_mutex_t" => Some("pthread_mutex"),
        "mtx_t" => Some("mtx"),
        _ => None,
    }
}

/// A mutex that is a member of an object which an access goes into.
pub(in crate::fixes) struct OwnLock<'db> {
    pub member: Name,
    field: Named,
    family: &'static str,
    /// The member that the access goes through, in that object.
    through: Node<'db>,
}

/// The nearest first.
pub(in crate::fixes) fn own_locks<'db>(source: Source<'db>, access: Node<'db>) -> Vec<OwnLock<'db>> {
    let mut found = Vec::new();
    for through in std::iter::successors(Some(access), |own| Some(own.part("argument")?.without_parentheses())) {
        let named = through.part("field").and_then(|field| source.mention(field)).map(|mention| mention.named);
        if let Some(Named::Field(ty, _)) = named {
            for (position, field) in ty.record().into_iter().flat_map(|record| &record.fields).enumerate() {
                let Some((member, family)) = field.name.zip(family(field.ty)) else { continue };
                found.push(OwnLock { member, field: Named::Field(ty, position), family, through });
            }
        }
        if through.operator() != "." && through.kind() != "subscript_expression" {
            break;
        }
    }
    found
}

/// The library's own calls, on a member of the accessed object or on a global variable.
pub(in crate::fixes) fn by_library<'db>(
    source: Source<'db>,
    access: Node<'db>,
    name: &str,
    lock: &PointsToSet,
) -> Attempt<Spelling<'db>> {
    let is_usable = |family: &str, named: Named| {
        source.is_declared_above(Name::new(&format!("{family}_lock")))
            && temporaries::declaration(source, named, access).is_some()
    };
    let own = own_locks(source, access).into_iter().find(|own| ends_with_member(name, own.member));
    if let Some(OwnLock { member, field, family, through }) = own {
        let object = through.part("argument").filter(|object| !object.has_side_effect() && is_usable(family, field));
        let object = object.ok_or(Obstacle::NoSpelling)?;
        let cast = if is_constant(source, object) { format!("({family}_t *)") } else { String::new() };
        let spelling =
            Spelling::plain(family, &format!("{cast}&{}{}{member}", source.spelled(object), through.operator()));
        let dereferences = through.operator() == "->" || object.dereferences();
        return Ok(Spelling { operands: vec![object], dereferences, is_from_object: true, ..spelling });
    }
    let Some(Origin::Global(variable)) = lock.sole().map(|(object, _)| &object.get().origin) else {
        return Err(Obstacle::NoSpelling);
    };
    let is_plain_name = name.chars().all(|c| c.is_alphanumeric() || "_.[]".contains(c));
    if is_plain_name
        && naming::is_mutex(lock)
        && is_visible(source, *variable, access)
        && is_usable("pthread_mutex", Named::Global(*variable))
    {
        Ok(Spelling::plain("pthread_mutex", &format!("&{name}")))
    } else {
        Err(Obstacle::NoSpelling)
    }
}
