//! Analyses the many executables of a project, such as the tests of a library, as states of a few programs.
//!
//! To the database, going on to the next is then an edit. What two of them have in common is not worked out again, and what one
//! does not share is overwritten by the next. So the memory does not grow with their number.

use racelens_ir::{Program, Project, program};
use racelens_syntax::Unit;
use rayon::prelude::*;
use salsa::Setter;

use crate::{Coverage, Database, Progress, Report};

/// With fewer, each keeps its own analysis, which the fixes go on to read.
const MANY_EXECUTABLES: usize = 4;

/// So many are analysed side by side, since much of the work on one is sequential. Each takes its own memory.
const LANES: usize = 2;

struct Executable {
    /// Among the project's programs.
    position: usize,
    units: Vec<Unit>,
}

fn executables(db: &Database, project: Project) -> Vec<Executable> {
    let all = program::programs(db, project).into_iter().enumerate();
    let with_main = all.filter(|(_, own)| program::entries(db, *own).main.is_some());
    with_main.map(|(position, own)| Executable { position, units: program::units(db, own).clone() }).collect()
}

impl Report {
    /// Adds all programs of a project. It gives what [`Report::add`] does, but needs the database to itself.
    pub fn add_all(
        &mut self,
        db: &mut Database,
        project: Project,
        coverage: Coverage,
        watch: &(dyn Fn(Progress) + Sync),
    ) {
        self.read(db, project, watch);
        let mut turns = self.attempt(db, "linking", || executables(db, project)).unwrap_or_default();
        if turns.len() < MANY_EXECUTABLES {
            turns.clear();
        }
        // Those that go side by side then take about equally long.
        turns.sort_by_key(|executable| std::cmp::Reverse(executable.units.len()));
        let stand_ins = [(); LANES].map(|()| {
            let (models, entry_points) = (project.models(db).clone(), project.entry_points(db).clone());
            Project::new(db, Vec::new(), models, entry_points, project.options(db))
        });
        for (round, turn) in turns.chunks(LANES).enumerate() {
            let (done, total) = (round * LANES, turns.len());
            watch(Progress { done, total, doing: format!("program {} of {total}", done + 1) });
            for (executable, stand_in) in turn.iter().zip(stand_ins) {
                stand_in.set_units(db).to(executable.units.clone());
            }
            let reports = turn.par_iter().zip(stand_ins).map_with(db.clone(), |db, (executable, stand_in)| {
                let mut own = Self::default();
                own.add(db, stand_in, coverage, |program| program::programs(db, stand_in).first() == Some(&program));
                own.findings.iter_mut().for_each(|finding| finding.evidence.program = executable.position);
                own
            });
            for own in reports.collect::<Vec<_>>() {
                self.append_program(own);
            }
        }
        let is_left = |program: Program<'_>| turns.is_empty() || program::entries(db, program).main.is_none();
        self.add_programs(db, project, coverage, is_left, watch);
    }
}
