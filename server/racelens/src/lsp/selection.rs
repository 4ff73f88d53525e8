//! Chooses the programs that the editor analyses for an open file.
//!
//! A file of a library may be in dozens of tests, and each keystroke would cost as many analyses.

use std::cmp::Reverse;

use racelens_ide::{Database, Program, Project};
use racelens_ir::program::{entries, programs, units};
use racelens_syntax::{File, Unit, lexer, unit};

/// The programs of one file may have so many tokens in all, unless there is only one.
const MAX_TOKENS: usize = 500_000;

/// The programs of one project that have a file.
pub(super) struct Selection<'db> {
    /// In the project's order.
    pub chosen: Vec<Program<'db>>,
    left_out: Vec<Program<'db>>,
}

/// Whether a file is one of a program's, or is included by one.
fn is_in(db: &Database, program: Program<'_>, file: File) -> bool {
    let includes = |unit: &Unit| unit::index(db, *unit).files.iter().any(|source| source.file == file);
    units(db, program).iter().any(includes)
}

fn tokens(db: &Database, program: Program<'_>) -> usize {
    units(db, program).iter().map(|unit| lexer::lexed(db, unit.file(db)).lexemes.len()).sum()
}

impl<'db> Selection<'db> {
    /// Libraries come first, as they stand for any caller, and then the largest executables.
    pub fn of(db: &'db Database, project: Project, file: File) -> Self {
        let mut all = programs(db, project);
        all.retain(|program| is_in(db, *program, file));
        let mut ranked = all.clone();
        ranked.sort_by_cached_key(|&program| (entries(db, program).main.is_some(), Reverse(tokens(db, program))));
        let totals = ranked.iter().scan(0, |total, &program| {
            *total += tokens(db, program);
            Some(*total)
        });
        let fitting = totals.take_while(|total| *total <= MAX_TOKENS).count();
        let left_out = ranked.split_off(fitting.max(1).min(all.len()));
        all.retain(|program| !left_out.contains(program));
        Self { chosen: all, left_out }
    }

    /// What the user is told if any are left out that are not `open` for another file.
    pub fn notice(&self, open: &[Program<'db>]) -> Option<String> {
        let all = self.chosen.len() + self.left_out.len();
        let analysed = all - self.left_out.iter().filter(|program| !open.contains(program)).count();
        (analysed < all).then(|| {
            format!(
                "this file is in {all} programs, and is analysed here in {analysed} of them. \
                 Open the `main` of another to add it, or run `racelens check` for all"
            )
        })
    }
}
