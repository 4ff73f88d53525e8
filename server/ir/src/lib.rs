//! Types and layout, linking, library models, and one control-flow graph for each function.
//! This API is internal to racelens.

mod aliases;
pub mod code;
pub mod dump;
pub mod features;
mod file_scope;
mod firmware;
pub mod fold;
mod kernel;
mod layout;
mod lower;
pub mod models;
pub mod options;
pub mod program;
mod public;
pub mod slice;
mod split;
pub mod stated;
pub mod structures;
pub mod symbol;
pub mod target;
#[doc(hidden)]
pub mod testing;
pub mod types;

pub use code::*;
pub use file_scope::{declaration_gaps, declaration_mentions, symbol_of};
pub use program::{Program, Project, body, variable};
pub use public::is_opaque;
pub use symbol::{Linkage, Symbol};
pub use types::{Kind, Type};
