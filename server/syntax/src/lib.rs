//! Bytes to tokens, to preprocessed items, to syntax trees. This API is internal to racelens.
//!
//! A syntax tree refers to tokens by their index in its own item. Only [`unit::Entry`] knows where in which file those
//! tokens stand, so whatever is computed from a tree survives edits elsewhere.

pub mod ast;
pub mod class;
pub mod db;
pub mod headers;
pub mod intern;
pub mod items;
pub mod lexer;
pub mod limits;
pub mod literal;
pub mod parse;
pub mod preprocess;
mod reading;
pub mod text;
pub mod unit;

pub use ast::Span;
pub use db::{Contents, Db, Dialect, File, Flags, GapKind, Unit, trimmed};
pub use intern::{Id, Name};
