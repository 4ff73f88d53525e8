//! Bounds on the input. `docs/limits.md` lists them for users.

/// Bytes in one file.
pub const FILE_SIZE: u64 = 64 << 20;
/// Files open inside one another.
pub const INCLUDE_DEPTH: usize = 200;
/// Macro expansions open inside one another.
pub const MACRO_DEPTH: usize = 1024;
/// Tokens handled for one use of a macro, with all the macros that it uses.
pub const MACRO_TOKENS: usize = 4_000_000;
/// Tokens handled for one translation unit, in files and in macros.
pub const UNIT_WORK: usize = 100_000_000;
/// Tokens in one translation unit after preprocessing.
pub const UNIT_TOKENS: usize = 16_000_000;
/// Levels of statements, expressions and declarators.
pub const NESTING: usize = 4096;
/// Problems recorded for one translation unit.
pub const PROBLEMS: usize = 1000;
/// The stack that a thread needs to run queries on input within these limits. Only what is used takes up memory.
pub const STACK_SIZE: usize = 512 << 20;
