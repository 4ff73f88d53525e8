//! Analyses the many executables of a project, such as the tests of a library, as states of one program.
//!
//! To the database, going on to the next is then an edit. What two of them have in common is not worked out again, and what one
//! does not share is overwritten by the next. So the memory is that of the largest, and not of them all.

use racelens_ir::{Program, Project, program};
use racelens_syntax::Unit;
use salsa::Setter;

use crate::{Coverage, Database, Progress, Report};

/// With fewer, each keeps its own analysis, which the fixes go on to read.
const MANY_EXECUTABLES: usize = 4;

/// The units of each, with its position among the project's programs.
fn executables(db: &Database, project: Project) -> Vec<(usize, Vec<Unit>)> {
    let all = program::programs(db, project).into_iter().enumerate();
    let with_main = all.filter(|(_, own)| program::entries(db, *own).main.is_some());
    with_main.map(|(position, own)| (position, program::units(db, own).clone())).collect()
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
        let (models, entry_points) = (project.models(db).clone(), project.entry_points(db).clone());
        let stand_in = Project::new(db, Vec::new(), models, entry_points, project.options(db));
        for (done, (position, units)) in turns.iter().enumerate() {
            watch(Progress { done, total: turns.len(), doing: format!("program {} of {}", done + 1, turns.len()) });
            stand_in.set_units(db).to(units.clone());
            let mut own = Self::default();
            own.add(db, stand_in, coverage, |program| program::programs(db, stand_in).first() == Some(&program));
            own.findings.iter_mut().for_each(|finding| finding.evidence.program = *position);
            self.append_program(own);
        }
        let is_left = |program: Program<'_>| turns.is_empty() || program::entries(db, program).main.is_none();
        self.add_programs(db, project, coverage, is_left, watch);
    }
}
