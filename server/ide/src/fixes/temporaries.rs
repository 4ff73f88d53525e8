//! The type and the name of a temporary that holds the value of a variable, a member or an element.

use racelens_ir::Named;
use racelens_syntax::Span;

use super::configurations::Conditions;
use super::source::Source;
use super::written::{self, Node, Syntax};
use crate::{Location, mentions};

/// A type, as a declaration spells it.
struct Declared {
    qualifiers: String,
    specifier: String,
    /// For each pointer or array, whether it is a pointer. The first is the one that the variable itself is.
    is_pointer: Vec<bool>,
}

/// Where a variable or a member is declared, if that holds in every configuration that has a use of it.
pub(super) fn declaration(source: Source<'_>, named: Named, usage: Node<'_>) -> Option<Location> {
    let all = mentions::declarations(source.db, source.program, named, Some(source.function));
    let mut places = all.into_iter().filter_map(|(item, at)| item.locate(source.db, Span::at(at)));
    places.find(|place| source.conditions(usage).imply(&Conditions::at(source.db, *place)))
}

fn declared(source: Source<'_>, name: Node<'_>) -> Option<Declared> {
    let place = declaration(source, source.mention(name)?.named, name)?;
    let text = |node: Node<'_>| &place.file.text(source.db)[node.byte_range()];
    let qualifiers = |node: Node<'_>| -> String {
        let all = node.parts().into_iter().filter(|part| part.kind() == "type_qualifier");
        all.map(|qualifier| format!("{} ", text(qualifier))).collect()
    };
    let mut is_pointer = Vec::new();
    for node in written::node_at(source.db, place)?.outward().skip(1) {
        match node.kind() {
            "pointer_declarator" if is_pointer.is_empty() || qualifiers(node).is_empty() => is_pointer.push(true),
            "array_declarator" => is_pointer.push(false),
            "init_declarator" => {}
            "declaration" | "field_declaration" | "parameter_declaration" if !node.has_error() => {
                // A bit-field is promoted as no variable of its type is.
                if node.parts().iter().any(|part| part.kind() == "bitfield_clause") {
                    return None;
                }
                let ty = node.part("type")?;
                let specifier = match ty.part("body") {
                    Some(_) => format!("{} {}", ty.child(0)?.kind(), text(ty.part("name")?)),
                    None => text(ty).to_owned(),
                };
                return Some(Declared { qualifiers: qualifiers(node), specifier, is_pointer });
            }
            _ => return None,
        }
    }
    None
}

/// The variable or member that a place is, or is reached through, and by how many indices and stars.
fn head(mut place: Node<'_>) -> Option<(Node<'_>, usize)> {
    let mut steps = 0;
    loop {
        place = place.without_parentheses();
        match place.kind() {
            "identifier" => return Some((place, steps)),
            "field_expression" => return Some((place.part("field")?, steps)),
            "subscript_expression" => {}
            "pointer_expression" if place.operator() == "*" => {}
            _ => return None,
        }
        (place, steps) = (place.part("argument")?, steps + 1);
    }
}

/// The type of a place, ready for a name to follow.
pub(super) fn type_of(source: Source<'_>, place: Node<'_>) -> Option<String> {
    let (name, steps) = head(place)?;
    let Declared { qualifiers, specifier, is_pointer } = declared(source, name)?;
    match is_pointer.get(steps..)? {
        [] => Some(format!("{specifier} ")),
        rest if rest.contains(&false) => None,
        rest => Some(format!("{qualifiers}{specifier} {}", "*".repeat(rest.len()))),
    }
}

/// The name that a place goes by.
pub(super) fn name_of<'db>(source: Source<'db>, place: Node<'_>) -> &'db str {
    head(place).map_or("value", |(name, _)| source.spelled(name))
}

/// Names for a copy of a place, the best first.
pub(super) fn names_of_copy(source: Source<'_>, place: Node<'_>) -> Vec<String> {
    let name = name_of(source, place).trim_matches('_');
    let mut names = vec![format!("current_{name}"), format!("{name}_now"), format!("latest_{name}")];
    if name.starts_with("cur") {
        names.remove(0);
    }
    names
}
