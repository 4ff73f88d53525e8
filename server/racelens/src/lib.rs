//! The command line, the language server, and project loading: all of racelens's input and output.
//! This API is internal. The command line, its JSON and the protocol are what stays compatible.

mod baseline;
mod check;
pub mod cli;
mod dump;
mod explain;
mod fixing;
mod input;
mod lsp;
mod output;
mod programs;
mod progress;
pub mod project;
pub mod settings;
