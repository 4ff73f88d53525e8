//! Parses one item.
//!
//! The normaliser turns the item's words into a string with one character for each token, which tree-sitter parses with
//! `grammar/c.ebnf`. If that fails, the normaliser runs again and has each statement tried on its own, so that a syntax
//! error costs only the statement that it is in.

mod convert;
mod normalise;
mod normalise_statements;
mod tree;

use std::sync::Arc;

use crate::ast::Stmt;
use crate::items::Item;
use crate::{Db, GapKind, Span, trimmed};
use normalise::Normaliser;
use tree::Tree;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parsed {
    /// A declaration or a function, unless the item is empty or beyond repair.
    pub root: Option<Stmt>,
    pub errors: Vec<(GapKind, Span)>,
}

#[salsa::interned]
struct ItemKey<'db> {
    item: Arc<Item>,
}

/// The one copy of an item that all units may keep.
pub(crate) fn shared(db: &dyn Db, item: &Arc<Item>) -> Arc<Item> {
    ItemKey::new(db, item.clone()).item(db).clone()
}

/// An item's tree. Units that include the same header share it.
pub fn parsed<'db>(db: &'db dyn Db, item: &Arc<Item>) -> &'db Parsed {
    parse_item(db, ItemKey::new(db, item.clone()))
}

#[salsa::tracked]
fn parse_item<'db>(db: &'db dyn Db, key: ItemKey<'db>) -> Parsed {
    trimmed(parse(key.item(db)))
}

pub fn parse(item: &Item) -> Parsed {
    let whole = Span { first: 0, last: item.words.len().saturating_sub(1) as u32 };
    for careful in [false, true] {
        let mut normaliser = Normaliser::new(&item.words, careful);
        normaliser.item();
        if normaliser.too_deep {
            return Parsed { root: None, errors: vec![(GapKind::Budget, whole)] };
        }
        if let Some(tree) = Tree::parse(&normaliser.text) {
            if tree.too_deep {
                return Parsed { root: None, errors: vec![(GapKind::Budget, whole)] };
            }
            let root = convert::item(&tree, &normaliser.sources, &item.words);
            let lost = root.is_none().then_some(whole);
            return Parsed {
                root,
                errors: normaliser.errors.into_iter().chain(lost).map(|span| (GapKind::Unparsed, span)).collect(),
            };
        }
    }
    Parsed { root: None, errors: vec![(GapKind::Unparsed, whole)] }
}
