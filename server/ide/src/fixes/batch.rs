//! Makes all the fixes that are sure, in the database.
//!
//! Each trial is an analysis of the project, so many fixes are tried at once, and fewer only where that goes wrong.

use std::cmp::Reverse;

use racelens_analysis::locksets::summary::Accessor;
use racelens_ir::Project;
use racelens_syntax::File;

use super::trial::{Backup, Survey, proposals};
use super::{Chooser, Fix, FixKind, Identity, Obstacle, edited_files};
use crate::{Certainty, Code, Database, Depth, Failure, Finding, Report};

/// What has become of the findings of some projects.
#[derive(Default)]
pub struct Outcome {
    /// The files that have changed, each with the text that it had.
    pub originals: Vec<(File, String)>,
    /// The subject and the title of each fix that is made.
    pub fixed: Vec<(String, String)>,
    /// The subject of each finding of a kind that has fixes, and why it is not fixed.
    pub left: Vec<(String, Obstacle)>,
}

/// What may be the cause of another finding is fixed before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Turn {
    Fence,
    Locking,
    /// A race on a lock itself, as when it is set up late.
    LockRace,
    Race,
}

impl Turn {
    fn of(finding: &Finding) -> Self {
        match finding.code {
            Code::MissingFence => Self::Fence,
            Code::DataRace if finding.evidence.touches.iter().any(|touch| touch.by == Accessor::Object) => {
                Self::LockRace
            }
            Code::DataRace => Self::Race,
            _ => Self::Locking,
        }
    }
}

/// A finding, and the fixes that are still to be tried for it.
struct Task {
    subject: String,
    identity: Identity,
    turn: Turn,
    /// The best last.
    fixes: Vec<Fix>,
    obstacle: Option<Obstacle>,
}

/// A fix by what stays the same of it while others are made.
type Mark = (Identity, String, Vec<String>);

fn mark(identity: &Identity, fix: &Fix) -> Mark {
    (identity.clone(), fix.title.clone(), fix.edits.iter().map(|edit| edit.text.clone()).collect())
}

fn conflict(a: &Fix, b: &Fix) -> bool {
    let meets = |edit: &super::Edit| {
        let own = edit.location;
        b.edits
            .iter()
            .map(|other| other.location)
            .any(|other| own.file == other.file && own.start <= other.end && other.start <= own.end)
    };
    // A change of order may mend other findings too.
    let is_of_order = |fix: &Fix| fix.kind <= FixKind::Fence;
    is_of_order(a)
        || is_of_order(b)
        || a.claims.iter().any(|claim| b.claims.contains(claim))
        || a.edits.iter().any(meets)
}

struct Fixer<'a> {
    db: &'a mut Database,
    project: Project,
    least: Certainty,
    outcome: &'a mut Outcome,
    failed: Vec<Mark>,
    /// Code that needs fences is meant to do without locks.
    is_fenced: bool,
}

impl Fixer<'_> {
    fn tasks(&self, survey: &Survey) -> Result<Vec<Task>, Failure> {
        let mut tasks = Vec::new();
        for finding in survey.findings.iter().filter(|finding| finding.certainty >= self.least) {
            let (found, identity) =
                (proposals(self.db, self.project, finding, Chooser::Program)?, Identity::of(finding));
            let fits = |fix: &Fix| match fix.kind {
                FixKind::Allow => false,
                FixKind::NewMutex | FixKind::MakeAtomic | FixKind::MoveSetUp | FixKind::MoveWrite => !self.is_fenced,
                _ => true,
            };
            let (sure, doubtful): (Vec<_>, Vec<_>) =
                found.fixes.into_iter().filter(fits).partition(|fix| fix.doubt.is_none());
            let (mut fixes, failed): (Vec<_>, Vec<_>) =
                sure.into_iter().partition(|fix| !self.failed.contains(&mark(&identity, fix)));
            fixes.reverse();
            let doubt = doubtful.first().and_then(|fix| fix.doubt);
            let obstacle = if failed.is_empty() { found.obstacle.or(doubt) } else { Some(Obstacle::FailedTrial) };
            tasks.push(Task { subject: finding.subject.clone(), identity, turn: Turn::of(finding), fixes, obstacle });
        }
        // A wide section may mend the races of other data inside it, and narrow ones there would be in its way.
        tasks.sort_by_key(|task| (task.turn, Reverse(task.fixes.last().map_or(0, |fix| fix.widest))));
        Ok(tasks)
    }

    /// Makes some fixes, and gives what undoes them.
    fn apply(&mut self, fixes: &[&Fix]) -> Backup {
        let mut edits = Vec::from_iter(fixes.iter().flat_map(|fix| fix.edits.iter().cloned()));
        edits.sort_by_cached_key(|edit| edit.location.order(self.db));
        let edited = edited_files(self.db, &edits);
        for &(file, _) in &edited {
            if self.outcome.originals.iter().all(|(known, _)| *known != file) {
                self.outcome.originals.push((file, file.text(self.db).to_owned()));
            }
        }
        Backup::replace(self.db, edited)
    }

    fn give_up(&mut self, task: &mut Task) {
        self.failed.extend(task.fixes.pop().map(|fix| mark(&task.identity, &fix)));
        task.obstacle = Some(Obstacle::FailedTrial);
    }

    fn run(&mut self, report: Report, trials: usize) -> Result<(), Failure> {
        let mut before = Survey::from_report(self.db, self.project, report)?;
        let mut tasks = self.tasks(&before)?;
        let mut most = usize::MAX;
        for _ in 0..trials {
            let chosen = choose(&tasks, most);
            if chosen.is_empty() {
                break;
            }
            let backup = self.apply(&Vec::from_iter(chosen.iter().map(|(_, fix)| fix)));
            let after = Survey::new(self.db, self.project, crate::Depth::Full, |_| true)?;
            let is_mended = |(at, fix): &&(usize, Fix)| after.has_mended(&before, &tasks[*at].identity, fix);
            let unmended = Vec::from_iter(chosen.iter().filter(|own| !is_mended(own)).map(|(at, _)| *at));
            if unmended.is_empty() && after.is_no_worse_than(&before) {
                self.is_fenced |= chosen.iter().any(|(_, fix)| fix.kind == FixKind::Fence);
                self.outcome.fixed.extend(chosen.into_iter().map(|(at, fix)| (tasks[at].subject.clone(), fix.title)));
                tasks = self.tasks(&after)?;
                before = after;
                continue;
            }
            backup.restore(self.db);
            match (&unmended[..], &chosen[..]) {
                ([], [(only, _)]) => {
                    self.give_up(&mut tasks[*only]);
                    most = usize::MAX;
                }
                ([], _) => most = chosen.len().div_ceil(2),
                _ => {
                    for at in unmended {
                        self.give_up(&mut tasks[at]);
                    }
                }
            }
        }
        for task in tasks {
            let obstacle = if task.fixes.is_empty() { task.obstacle } else { Some(Obstacle::Untried) };
            self.outcome.left.extend(obstacle.map(|obstacle| (task.subject, obstacle)));
        }
        Ok(())
    }
}

/// The best fix of each task, as far as they can be made together.
fn choose(tasks: &[Task], most: usize) -> Vec<(usize, Fix)> {
    let mut chosen: Vec<(usize, Fix)> = Vec::new();
    for (at, task) in tasks.iter().enumerate() {
        let Some(fix) = task.fixes.last() else { continue };
        // A trial can't tell apart two findings with one identity.
        let is_free =
            chosen.iter().all(|(other, known)| tasks[*other].identity != task.identity && !conflict(known, fix));
        if is_free && chosen.len() < most {
            chosen.push((at, fix.clone()));
        }
    }
    chosen
}

/// Fixes the findings of at least some certainty, in no more than so many trials. It must run in [`pool`](crate::pool).
/// After a failure, the files among the `originals` may have fixes that are not tried.
pub fn fix_project(
    db: &mut Database,
    project: Project,
    least: Certainty,
    trials: usize,
    outcome: &mut Outcome,
) -> Result<(), Failure> {
    let mut report = Report::default();
    report.add(db, project, Depth::Full, |_| true);
    fix_reported(db, project, report, least, trials, outcome)
}

/// The same, for a caller that has the report on the whole project as it is now, at full depth.
pub fn fix_reported(
    db: &mut Database,
    project: Project,
    report: Report,
    least: Certainty,
    trials: usize,
    outcome: &mut Outcome,
) -> Result<(), Failure> {
    Fixer { db, project, least, outcome, failed: Vec::new(), is_fenced: false }.run(report, trials)
}
