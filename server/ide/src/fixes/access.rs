//! The accesses of a race as they are written, and which of them belong in one section.

use std::collections::BTreeMap;

use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;

use super::obstacle::Attempt;
use super::run::Run;
use super::source::Source;
use super::written::{Node, Syntax};
use crate::findings::Touch;

/// A place at fault, as it is written.
#[derive(Clone, Copy)]
pub(super) struct Access<'db> {
    pub touch: &'db Touch,
    pub node: Node<'db>,
}

/// The accesses of each function, in the order of the source.
pub(super) fn by_function<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    touches: &[&'db Touch],
) -> Attempt<Vec<(Source<'db>, Vec<Access<'db>>)>> {
    let mut grouped: BTreeMap<Symbol, Vec<&Touch>> = BTreeMap::new();
    for touch in touches {
        grouped.entry(touch.site.function).or_default().push(touch);
    }
    let mut found = Vec::new();
    for (function, mut touches) in grouped {
        touches.sort_by_key(|touch| touch.location.start);
        let source = Source::new(db, program, function)?;
        let accesses = touches.into_iter().map(|touch| Access::new(source, touch)).collect::<Attempt<_>>()?;
        found.push((source, accesses));
    }
    found.sort_by_cached_key(|(source, _)| source.location(source.body.bytes()).order(db));
    Ok(found)
}

impl<'db> Access<'db> {
    pub fn new(source: Source<'db>, touch: &'db Touch) -> Attempt<Self> {
        let node = source.node_at(touch.location)?;
        Ok(Self { touch, node: node.changed().unwrap_or(node).without_parentheses() })
    }
}

pub(super) fn is_simple(statement: Node<'_>) -> bool {
    matches!(statement.kind(), "expression_statement" | "declaration" | "return_statement")
}

/// A run that only reads, up to the next statement that writes: that write may depend on the read.
pub(super) fn up_to_write<'db>(run: &Run<'db>, accesses: &[Access<'_>]) -> Run<'db> {
    let writes = |statement: &Node<'_>| accesses.iter().any(|own| own.touch.writes && statement.holds(own.node));
    if run.statements().iter().any(|statement| writes(statement) || statement.is_jump()) {
        return run.clone();
    }
    let later = run.siblings.iter().enumerate().skip(run.last + 1);
    let mut later = later.take_while(|(_, statement)| !statement.is_loop() && statement.kind() != "labeled_statement");
    later.find(|(_, statement)| writes(statement)).map_or_else(|| run.clone(), |(last, _)| run.with(run.first, last))
}

/// A run, and the simple statements after it that have accesses too.
pub(super) fn with_neighbours<'db>(run: &Run<'db>, accesses: &[Access<'_>]) -> Run<'db> {
    let joins = |next: &Node<'_>| is_simple(*next) && accesses.iter().any(|own| next.holds(own.node));
    let mut last = run.last;
    while !run.siblings[last].is_jump() && run.siblings.get(last + 1).is_some_and(joins) {
        last += 1;
    }
    run.with(run.first, last)
}

/// Whether some code assigns, declares or hands out the address of a variable or a member that one of the `operands` has.
pub(super) fn changes_any(source: Source<'_>, code: &[Node<'_>], operands: &[Node<'_>]) -> bool {
    let changed = code.iter().flat_map(|node| node.subtree()).filter_map(|node| match node.kind() {
        "pointer_expression" if node.operator() == "&" => node.part("argument"),
        _ => node.changed(),
    });
    let parts = Vec::from_iter(operands.iter().flat_map(|operand| operand.subtree()));
    changed.into_iter().any(|changed| parts.iter().any(|part| source.is_alike(*part, source, changed)))
}
