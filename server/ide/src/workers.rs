//! The threads that run queries.

use std::sync::LazyLock;
use std::time::Instant;

use racelens_analysis::{coarsen, ordering, pointers, races, summary, values, walk};
use racelens_ir::{Project, program};
use racelens_syntax::items::{Role, Strength};
use racelens_syntax::{Unit, limits, parse, unit};
use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::{Database, Depth};

fn new_pool() -> ThreadPool {
    ThreadPoolBuilder::new().stack_size(limits::STACK_SIZE).build().expect("the system lets us start threads")
}

/// Queries must run here or in [`spare_pool`]: these threads have the stack that deeply nested input needs.
pub fn pool() -> &'static ThreadPool {
    static POOL: LazyLock<ThreadPool> = LazyLock::new(new_pool);
    &POOL
}

/// For long work that an edit does not cancel.
pub fn spare_pool() -> &'static ThreadPool {
    static POOL: LazyLock<ThreadPool> = LazyLock::new(new_pool);
    &POOL
}

/// Preprocesses a project's units side by side. Like all work done ahead, it changes no result.
pub(crate) fn index_ahead(db: &Database, project: Project) {
    project.units(db).par_iter().for_each_with(db.clone(), |db, unit| {
        unit::index(db, *unit);
    });
}

/// Parses and lowers a program's own items side by side.
pub(crate) fn lower_ahead(db: &Database, project: Project, position: usize) {
    let mut items: Vec<(Unit, &racelens_syntax::items::Entry)> = Vec::new();
    for &unit in program::units(db, program::programs(db, project)[position]) {
        items.extend(unit::index(db, unit).own_entries().map(|entry| (unit, entry)));
    }
    items.par_chunks(32).for_each_with(db.clone(), |db, chunk| {
        for (_, entry) in chunk {
            parse::parsed(db, &entry.item);
        }
    });
    items.par_chunks(32).for_each_with(db.clone(), |db, chunk| {
        let program = program::programs(db, project)[position];
        for &(unit, entry) in chunk {
            for declared in entry
                .declares
                .iter()
                .filter(|declared| declared.role == Role::Function && declared.strength > Strength::StandIn)
            {
                racelens_ir::body(db, program, racelens_ir::symbol_of(db, unit, declared.name));
            }
        }
    });
}

/// Logs the time of a stage.
pub(crate) fn timed<T>(stage: &str, run: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = run();
    tracing::info!("{stage}: {:.1?}", start.elapsed());
    result
}

/// Runs the static stages one by one.
pub(crate) fn analyse(db: &Database, project: Project, position: usize, depth: Depth) {
    let program = program::programs(db, project)[position];
    let solution = timed("pointers", || pointers::solution(db, program));
    if solution.starts_threads {
        timed("summaries", || {
            // Callees are found after their callers, so this order seldom has a thread wait for another.
            solution.reachable.par_rchunks(16).for_each_with(db.clone(), |db, functions| {
                let program = program::programs(db, project)[position];
                functions.iter().rev().for_each(|function| _ = summary::summary(db, program, *function));
            })
        });
        timed("contexts", || walk::walk(db, program));
        timed("races", || races::races(db, program));
    }
    timed("locks", || {
        (racelens_analysis::locking::cycles(db, program), racelens_analysis::locking::misuses(db, program))
    });
    timed("values", || (values::values(db, program, values::Focus::Findings), values::cleared(db, program)));
    if depth == Depth::Full {
        timed("ordering", || (ordering::proofs(db, program), ordering::cleared(db, program)));
        timed("coarsen", || (coarsen::proved(db, program), coarsen::cleared(db, program)));
        timed("shape", || racelens_analysis::shape::facts(db, program));
    }
}
