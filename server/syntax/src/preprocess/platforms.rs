//! The macros of the Linux kernel that are replaced by ours.

use std::sync::{Arc, LazyLock};

use rustc_hash::FxHashMap;

use super::macros::Macro;
use crate::{Name, lexer};

/// With no macro, the name is left undefined.
pub(super) static REPLACEMENTS: LazyLock<FxHashMap<Name, Option<Arc<Macro>>>> = LazyLock::new(|| {
    let (lexemes, mut replacements) = (lexer::lex(include_str!("../../headers/linux.h")).lexemes, FxHashMap::default());
    for line in lexemes.chunk_by(|_, next| !next.starts_line) {
        match line {
            [_, directive, name, rest @ ..] if directive.text == "define" => {
                replacements.insert(name.text, Macro::parse(rest).map(Arc::new));
            }
            [_, _, _, names @ ..] => replacements.extend(names.iter().map(|name| (name.text, None))),
            _ => {}
        }
    }
    replacements
});

/// The macros that only the replacements use.
pub(super) static HELPERS: LazyLock<Vec<(Name, Arc<Macro>)>> = LazyLock::new(|| {
    let own = REPLACEMENTS.iter().filter(|(name, _)| name.starts_with("__racelens_"));
    own.filter_map(|(name, definition)| Some((*name, definition.clone()?))).collect()
});
