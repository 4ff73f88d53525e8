//! The macros of Linux, FreeRTOS and GLib that are replaced by ours, since theirs hide what they mean.

use std::sync::{Arc, LazyLock};

use rustc_hash::FxHashMap;

use super::macros::Macro;
use crate::{Name, lexer};

/// The replacements for one platform's macros.
pub(super) struct Platform {
    /// The macro that tells that its headers are being read.
    pub mark: Name,
    /// Programs include its headers as they do their own, with quotes.
    pub is_vendored: bool,
    /// With no macro, the name is left undefined.
    pub replacements: FxHashMap<Name, Option<Arc<Macro>>>,
    /// The macros that only the replacements use.
    pub helpers: Vec<(Name, Arc<Macro>)>,
}

impl Platform {
    fn new(mark: &str, is_vendored: bool, header: &str) -> Self {
        let mut replacements = FxHashMap::default();
        for line in lexer::lex(header).lexemes.chunk_by(|_, next| !next.starts_line) {
            match line {
                [_, directive, name, rest @ ..] if directive.text == "define" => {
                    replacements.insert(name.text, Macro::parse(rest).map(Arc::new));
                }
                [_, _, _, names @ ..] => replacements.extend(names.iter().map(|name| (name.text, None))),
                _ => {}
            }
        }
        let own = replacements.iter().filter(|(name, _)| name.starts_with("__racelens_"));
        let helpers = own.filter_map(|(name, definition)| Some((*name, definition.clone()?))).collect();
        Self { mark: Name::new(mark), is_vendored, replacements, helpers }
    }
}

pub(super) static PLATFORMS: LazyLock<[Platform; 3]> = LazyLock::new(|| {
    [
        Platform::new("__KERNEL__", false, include_str!("../../headers/linux.h")),
        Platform::new("INC_FREERTOS_H", true, include_str!("../../headers/freertos.h")),
        Platform::new("__G_THREAD_H__", false, include_str!("../../headers/glib.h")),
    ]
});
