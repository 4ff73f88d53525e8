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
/// The stack that input nested to these limits may need. It has been seen to use 12 MiB, and 27 MiB unoptimised.
pub const NESTING_STACK_SIZE: usize = if cfg!(debug_assertions) { 48 << 20 } else { 24 << 20 };
/// The smallest stack that a thread may run queries on.
pub const MIN_STACK_SIZE: usize = NESTING_STACK_SIZE + NESTING_STACK_SIZE / 3;
/// A thread's stack where address space is not capped. Only what is used takes up memory.
pub const STACK_SIZE: usize = 512 << 20;
