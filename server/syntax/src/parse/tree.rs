//! Runs tree-sitter, and copies its tree into one that is cheap to walk.

use std::cell::RefCell;
use std::ops::ControlFlow;
use std::sync::LazyLock;

use tree_sitter::{Language, ParseOptions, ParseState, Parser};
use tree_sitter_language::LanguageFn;

use crate::limits;

// SAFETY: the build script generates this function with tree-sitter, which gives it the signature that is declared here
// and that `LanguageFn` asks for. There is no safe way to name a parser that is compiled from C.
#[allow(unsafe_code)]
const GRAMMAR: LanguageFn = {
    unsafe extern "C" {
        fn tree_sitter_racelens_c() -> *const ();
    }
    unsafe { LanguageFn::from_raw(tree_sitter_racelens_c) }
};

static LANGUAGE: LazyLock<Language> = LazyLock::new(|| GRAMMAR.into());
static KINDS: LazyLock<Vec<&'static str>> = LazyLock::new(|| {
    (0..LANGUAGE.node_kind_count() as u16).map(|id| LANGUAGE.node_kind_for_id(id).unwrap_or_default()).collect()
});

thread_local! {
    static PARSER: RefCell<Parser> = RefCell::new({
        let mut parser = Parser::new();
        parser.set_language(&LANGUAGE).expect("the grammar is generated for this version of tree-sitter");
        parser
    });
}

/// tree-sitter's tree of a text with no error. It stops at the first one, since its recovery can be slow.
fn run(text: &[u8]) -> Option<tree_sitter::Tree> {
    let mut progress =
        |state: &ParseState| if state.has_error() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
    let options = ParseOptions::new().progress_callback(&mut progress);
    let tree = PARSER.with_borrow_mut(|parser| {
        parser.reset();
        parser.parse_with_options(&mut |at, _| text.get(at..).unwrap_or_default(), None, Some(options))
    });
    tree.filter(|tree| !tree.root_node().has_error())
}

pub(super) fn accepts(text: &[u8]) -> bool {
    run(text).is_some()
}

struct Slot {
    kind: &'static str,
    start: u32,
    end: u32,
    /// The slots are in pre-order, and this is the first one that is not below this node.
    after: u32,
}

pub(super) struct Tree {
    slots: Vec<Slot>,
    pub too_deep: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Node<'t> {
    slots: &'t [Slot],
    index: usize,
}

impl Tree {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let tree = run(text)?;
        let mut cursor = tree.walk();
        let (mut slots, mut open) = (Vec::with_capacity(text.len() * 2), Vec::new());
        loop {
            let node = cursor.node();
            let kind = KINDS.get(usize::from(node.kind_id()))?;
            open.push(slots.len());
            slots.push(Slot { kind, start: node.start_byte() as u32, end: node.end_byte() as u32, after: 0 });
            if open.len() > limits::NESTING {
                return Some(Self { slots, too_deep: true });
            }
            if cursor.goto_first_child() {
                continue;
            }
            loop {
                slots[open.pop()?].after = slots.len() as u32;
                if cursor.goto_next_sibling() {
                    break;
                }
                if !cursor.goto_parent() {
                    return Some(Self { slots, too_deep: false });
                }
            }
        }
    }

    pub fn root(&self) -> Node<'_> {
        Node { slots: &self.slots, index: 0 }
    }
}

impl<'t> Node<'t> {
    /// The name of its rule or token class.
    pub fn kind(self) -> &'static str {
        self.slots[self.index].kind
    }

    /// The index of its first token in the parsed text.
    pub fn start(self) -> usize {
        self.slots[self.index].start as usize
    }

    pub fn end(self) -> usize {
        self.slots[self.index].end as usize
    }

    pub fn children(self) -> impl Iterator<Item = Node<'t>> {
        let (slots, end) = (self.slots, self.slots[self.index].after as usize);
        let within = move |index: usize| (index < end).then_some(Node { slots, index });
        std::iter::successors(within(self.index + 1), move |node| within(slots[node.index].after as usize))
    }

    pub fn child(self, position: usize) -> Option<Node<'t>> {
        self.children().nth(position)
    }

    pub fn all(self, kind: &'static str) -> impl Iterator<Item = Node<'t>> {
        self.children().filter(move |child| child.kind() == kind)
    }

    pub fn find(self, kind: &'static str) -> Option<Node<'t>> {
        self.all(kind).next()
    }
}
