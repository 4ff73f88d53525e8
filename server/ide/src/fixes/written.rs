//! A file as it is written, parsed by tree-sitter-c: macros are not expanded, and every branch of an `#if` is there.

use std::ops::Range;

use racelens_syntax::{Db, File};
pub(super) use tree_sitter::Node;
use tree_sitter::{Parser, Tree};

use crate::Location;

#[salsa::tracked(no_eq)]
fn tree(db: &dyn Db, file: File) -> Option<Tree> {
    let mut parser = Parser::new();
    parser.set_language(&tree_sitter_c::LANGUAGE.into()).ok()?;
    // The grammar ends a directive only at a line feed.
    let mut bytes = file.text(db).as_bytes().to_vec();
    for at in 0..bytes.len() {
        if bytes[at] == b'\r' && bytes.get(at + 1) != Some(&b'\n') {
            bytes[at] = b'\n';
        }
    }
    parser.parse(bytes, None)
}

/// The smallest node that holds a place.
pub(super) fn node_at(db: &dyn Db, place: Location) -> Option<Node<'_>> {
    let root = tree(db, place.file).as_ref()?.root_node();
    root.named_descendant_for_byte_range(place.start as usize, place.end as usize)
}

/// Questions about a node of that tree.
pub(super) trait Syntax<'t>: Copy {
    fn node(self) -> Node<'t>;

    fn bytes(self) -> Range<u32> {
        let node = self.node();
        node.start_byte() as u32..node.end_byte() as u32
    }

    fn part(self, name: &str) -> Option<Node<'t>> {
        self.node().child_by_field_name(name)
    }

    fn operator(self) -> &'t str {
        self.part("operator").map_or("", |operator| operator.kind())
    }

    fn holds(self, other: Node<'_>) -> bool {
        let node = self.node();
        node.start_byte() <= other.start_byte() && other.end_byte() <= node.end_byte()
    }

    /// Without the comments and the punctuation.
    fn parts(self) -> Vec<Node<'t>> {
        let node = self.node();
        node.named_children(&mut node.walk()).filter(|child| child.kind() != "comment").collect()
    }

    /// Itself, and all below it, in the order of the text.
    fn subtree(self) -> impl Iterator<Item = Node<'t>> {
        let mut pending = vec![self.node()];
        std::iter::from_fn(move || {
            let node = pending.pop()?;
            pending.extend(node.parts().into_iter().rev());
            Some(node)
        })
    }

    /// Itself, and then what it stands in.
    fn outward(self) -> impl Iterator<Item = Node<'t>> {
        std::iter::successors(Some(self.node()), Node::parent)
    }

    fn without_parentheses(self) -> Node<'t> {
        let mut node = self.node();
        while let ("parenthesized_expression", [inner]) = (node.kind(), &node.parts()[..]) {
            node = *inner;
        }
        node
    }

    fn is_loop(self) -> bool {
        matches!(self.node().kind(), "while_statement" | "do_statement" | "for_statement")
    }

    fn is_jump(self) -> bool {
        matches!(self.node().kind(), "return_statement" | "break_statement" | "continue_statement" | "goto_statement")
    }

    /// Whether a statement can't run to its end, as an `if` whose arms both return.
    fn always_jumps(self) -> bool {
        let node = self.node();
        match node.kind() {
            "compound_statement" | "else_clause" => node.parts().pop().is_some_and(Syntax::always_jumps),
            "if_statement" => {
                ["consequence", "alternative"].iter().all(|arm| node.part(arm).is_some_and(Syntax::always_jumps))
            }
            _ => node.is_jump(),
        }
    }

    fn has_call(self) -> bool {
        self.subtree().any(|node| node.kind() == "call_expression")
    }

    /// What an assignment, an increment or a declarator changes.
    fn changed(self) -> Option<Node<'t>> {
        let node = self.node();
        let target = match node.kind() {
            "assignment_expression" => node.part("left"),
            "update_expression" => node.part("argument"),
            "identifier" => {
                let parent = node.parent()?;
                parent.children_by_field_name("declarator", &mut parent.walk()).find(|declared| *declared == node)
            }
            _ => None,
        };
        target.map(Syntax::without_parentheses)
    }

    fn has_side_effect(self) -> bool {
        self.subtree().any(|node| node.kind() == "call_expression" || node.changed().is_some())
    }

    /// Whether to work it out could go through a bad pointer, or past the end of an array.
    fn dereferences(self) -> bool {
        self.subtree().any(|node| match node.kind() {
            "field_expression" => node.operator() == "->",
            "pointer_expression" => node.operator() == "*",
            "subscript_expression" => true,
            _ => false,
        })
    }

    /// What surely comes first in the full expression or the declaration that it stands in, and may decide whether it is
    /// worked out at all: `p` for `p->n` in `p && p->n`.
    fn preconditions(self) -> Vec<Node<'t>> {
        let mut found = Vec::new();
        for node in self.outward() {
            let Some(parent) = node.parent().filter(|_| !is_statement(node)) else { break };
            let is_sequenced = match parent.kind() {
                "binary_expression" => matches!(parent.operator(), "&&" | "||"),
                kind => {
                    matches!(kind, "conditional_expression" | "comma_expression" | "declaration" | "generic_expression")
                }
            };
            let is_earlier = |part: &Node<'_>| part.end_byte() <= node.start_byte();
            let is_code = |part: &Node<'_>| parent.kind() != "declaration" || part.kind() == "init_declarator";
            if is_sequenced {
                found.extend(parent.parts().into_iter().filter(is_earlier).filter(is_code));
            }
        }
        found
    }
}

impl<'t> Syntax<'t> for Node<'t> {
    fn node(self) -> Node<'t> {
        self
    }
}

pub(super) fn is_statement(node: Node<'_>) -> bool {
    node.kind().ends_with("_statement") || matches!(node.kind(), "declaration" | "type_definition")
}

/// A branch of an `#if`.
pub(super) fn is_branch(node: Node<'_>) -> bool {
    matches!(node.kind(), "preproc_if" | "preproc_ifdef" | "preproc_elif" | "preproc_elifdef" | "preproc_else")
}

/// The jumps that leave some statements. There is no answer if a label lets a jump into them.
pub(super) fn exits<'t>(statements: &[Node<'t>]) -> Option<Vec<Node<'t>>> {
    let mut found = Vec::new();
    for statement in statements {
        let is_within = |node: Node<'t>, test: &dyn Fn(Node<'t>) -> bool| {
            node.outward().take_while(|outer| statement.holds(*outer)).any(test)
        };
        let is_switch = |node: Node<'t>| node.kind() == "switch_statement";
        for node in statement.subtree() {
            let leaves = match node.kind() {
                "return_statement" | "goto_statement" => true,
                "break_statement" => !is_within(node, &|outer| outer.is_loop() || is_switch(outer)),
                "continue_statement" => !is_within(node, &Syntax::is_loop),
                "case_statement" if !is_within(node, &is_switch) => return None,
                // A macro that heads a block reads as a nested function.
                "labeled_statement" | "function_definition" => return None,
                _ => false,
            };
            if leaves {
                found.push(node);
            }
        }
    }
    Some(found)
}
