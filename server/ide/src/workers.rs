//! Runs the stages one by one, and the queries of each side by side.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use racelens_analysis::detect::{evidence, locking, races};
use racelens_analysis::locksets::{contexts, summary};
use racelens_analysis::memory;
use racelens_analysis::questions::Prover;
use racelens_ir::{Program, Project, program};
use racelens_provers::{slices, values};
use racelens_syntax::{Unit, parse, unit};
use rayon::prelude::*;

use crate::{Database, Depth, Progress, Report};

/// Preprocesses a project's units side by side. Like all work done ahead, it changes no result.
pub(crate) fn index_ahead(db: &Database, project: Project, watch: &(dyn Fn(Progress) + Sync)) {
    let (done, total) = (AtomicUsize::new(0), project.units(db).len());
    project.units(db).par_iter().for_each_with(db.clone(), |db, unit| {
        let done = done.fetch_add(1, Ordering::Relaxed);
        watch(Progress { done, total, doing: format!("reading file {} of {total}", done + 1) });
        unit::index(db, *unit);
    });
}

const STAGES: [&str; 15] = [
    "lowering",
    "pointers",
    "summaries",
    "contexts",
    "accesses",
    "evidence",
    "races",
    "locks",
    "values",
    "ordering",
    "coarsen",
    "shape",
    "monitors",
    "slices",
    "findings",
];

/// At the start of a stage, in one of some programs.
pub(crate) fn progress(position: usize, programs: usize, stage: &str) -> Progress {
    let done = position * STAGES.len() + STAGES.iter().position(|own| *own == stage).unwrap_or(0);
    let doing =
        if programs > 1 { format!("program {} of {programs}: {stage}", position + 1) } else { stage.to_owned() };
    Progress { done, total: programs * STAGES.len(), doing }
}

/// Parses and lowers a program's own items side by side.
fn lower_ahead(db: &Database, project: Project, position: usize) {
    let mut items: Vec<(Unit, &racelens_syntax::items::Entry)> = Vec::new();
    // Later on nearly all is done already, and to ask costs more than the rest.
    let units = program::units(db, program::programs(db, project)[position]).iter();
    for &unit in units.filter(|unit| db.is_first_use(project, position, **unit)) {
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
            for declared in entry.declares.iter().filter(|declared| program::is_defined_function(declared)) {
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

type Job = fn(&Database, Program<'_>);

fn side_by_side(db: &Database, project: Project, position: usize, first: Job, second: Job) {
    [first, second]
        .into_par_iter()
        .for_each_with(db.clone(), |db, job| job(db, program::programs(db, project)[position]));
}

/// Whether a program is too large for its values to keep up with typing. One that is not gets them at any depth.
#[salsa::tracked(returns(copy))]
pub fn is_large<'db>(db: &'db dyn racelens_syntax::Db, program: Program<'db>) -> bool {
    !values::is_small(db, program)
}

/// Runs the static stages one by one, and says how far they have got. It is less than `depth` if one has failed.
pub(crate) fn analyse(
    db: &Database,
    project: Project,
    position: usize,
    depth: Depth,
    begin: &dyn Fn(&'static str),
    report: &mut Report,
) -> Depth {
    // Says whether the stage has run to its end.
    let mut stage = |name, run: &dyn Fn()| {
        begin(name);
        report.attempt(db, name, || timed(name, run)).is_some()
    };
    let program = program::programs(db, project)[position];
    // What fails to be lowered may be a function that nothing calls, so the rest is still worth trying.
    stage("lowering", &|| lower_ahead(db, project, position));
    if !stage("pointers", &|| _ = memory::solution(db, program)) {
        return depth.min(Depth::Locksets);
    }
    let solution = memory::solution(db, program);
    let depth = if depth == Depth::Suspects && !is_large(db, program) { Depth::Quick } else { depth };
    if solution.starts_threads {
        let summaries = || {
            // Callees are found after their callers, so this order seldom has a thread wait for another.
            solution.reachable.par_rchunks(16).for_each_with(db.clone(), |db, functions| {
                let program = program::programs(db, project)[position];
                functions.iter().rev().for_each(|function| _ = summary::summary(db, program, *function));
            })
        };
        let accesses = || {
            contexts::functions(db, program).par_chunks(8).for_each_with(db.clone(), |db, functions| {
                let program = program::programs(db, project)[position];
                functions.iter().for_each(|function| contexts::list_accesses(db, program, *function));
            })
        };
        let evidence = || {
            let judge = |db: &mut Database| {
                let data = evidence::data(db, program::programs(db, project)[position]);
                data.par_chunks(8).for_each_with(db.clone(), |db, data| {
                    let program = program::programs(db, project)[position];
                    data.iter().for_each(|datum| evidence::judge_datum(db, program, *datum));
                })
            };
            let [mut first, second] = [db.clone(), db.clone()];
            rayon::join(
                move || judge(&mut first),
                move || _ = contexts::flow(&second, program::programs(&second, project)[position]),
            );
        };
        let races = || match depth {
            Depth::Suspects => side_by_side(
                db,
                project,
                position,
                |db, program| _ = (evidence::suspects(db, program), locking::likely_cycles(db, program)),
                |db, program| _ = locking::misuses(db, program),
            ),
            _ => side_by_side(
                db,
                project,
                position,
                |db, program| _ = (races::races(db, program), evidence::evidence(db, program)),
                |db, program| _ = (locking::cycles(db, program), contexts::activity(db, program)),
            ),
        };
        let has_races = stage("summaries", &summaries)
            && stage("contexts", &|| _ = contexts::functions(db, program))
            && stage("accesses", &accesses)
            && stage("evidence", &evidence)
            && stage("races", &races);
        if !has_races {
            return depth.min(Depth::Locksets);
        }
    }
    let cycles = if depth == Depth::Suspects { locking::likely_cycles } else { locking::cycles };
    stage("locks", &|| _ = (cycles(db, program), locking::misuses(db, program)));
    for &prover in depth.provers() {
        let prove = || {
            if prover == Prover::Slices {
                (0..slices::count(db, program)).into_par_iter().with_max_len(1).for_each_with(
                    db.clone(),
                    |db, slice| {
                        slices::prove_one(db, program::programs(db, project)[position], slice);
                    },
                );
            }
            racelens_provers::answers(db, program, prover);
        };
        if !stage(prover.name(), &prove) {
            return if prover == Prover::Values { Depth::Locksets } else { Depth::Quick };
        }
    }
    depth
}
