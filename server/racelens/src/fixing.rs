//! Fixes on the command line: listing them, and `--fix`.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, ensure};
use racelens_ide::fixes::{Outcome, Trial, fix_reported};
use racelens_ide::{Certainty, Database, Depth, Failure, Finding, Project, Report};
use racelens_syntax::{Contents, File, text, unit};

use crate::output::printable;
use crate::project::disk;

/// Each trial analyses the program again. Unasked, we try only as many as come to this many tokens in all.
const TOKEN_BUDGET: usize = 24_000;
/// The same for `--fix`, which tries many fixes at once.
const FIXING_TOKEN_BUDGET: usize = 100_000;
/// `--fix` makes so many trials however large the project is. With the analyses before and after, that is eight.
const MIN_FIXING_TRIALS: usize = 6;

/// The size of a project's own code. It is at least 1.
fn tokens(db: &Database, project: Project) -> usize {
    let entries = project.units(db).iter().flat_map(|unit| unit::index(db, *unit).own_entries());
    entries.map(|entry| entry.origins.len()).sum::<usize>().max(1)
}

fn complete_report(db: &Database, project: Project) -> Result<Report, Failure> {
    let mut report = Report::default();
    report.add(db, project, Depth::Full, |_| true);
    match report.failures.first() {
        Some(failure) => Err(failure.clone()),
        None => Ok(report),
    }
}

/// Gives each finding of at least some certainty the fixes that work.
pub(crate) fn list(db: &mut Database, project: Project, report: &mut Report, least: Certainty, thorough: bool) {
    let budget = if thorough { usize::MAX } else { TOKEN_BUDGET / tokens(db, project) };
    let mut trial = Trial::new(db, project, budget);
    let is_wanted = |finding: &Finding| finding.certainty >= least;
    let all = trial.fixes_of_all(&Vec::from_iter(report.findings.iter().filter(|finding| is_wanted(finding))));
    for (finding, fixes) in report.findings.iter_mut().filter(|finding| is_wanted(finding)).zip(all) {
        finding.fixes = fixes;
    }
    if let Some(failure) = trial.failure {
        report.add_failure(db, project, failure);
    }
}

/// Fixes the projects in the database. After a failure it is as it was, since an incomplete report vouches for no fix.
pub(crate) fn plan(db: &mut Database, projects: &[Project], least: Certainty) -> Result<Outcome, (Project, Failure)> {
    let mut outcome = Outcome::default();
    if let Err(failure) = fix_all(db, projects, least, &mut outcome) {
        for (file, original) in outcome.originals {
            db.set_contents(file, Contents::Text(original.into()));
        }
        return Err(failure);
    }
    Ok(outcome)
}

fn fix_all(
    db: &mut Database,
    projects: &[Project],
    least: Certainty,
    outcome: &mut Outcome,
) -> Result<(), (Project, Failure)> {
    for &project in projects {
        let report = complete_report(db, project).map_err(|failure| (project, failure))?;
        let trials = MIN_FIXING_TRIALS.max(FIXING_TOKEN_BUDGET / tokens(db, project));
        fix_reported(db, project, report, least, trials, outcome).map_err(|failure| (project, failure))?;
    }
    // A fix for one project may have changed a file of an earlier one.
    for &project in projects.iter().rev().skip(1) {
        complete_report(db, project).map_err(|failure| (project, failure))?;
    }
    Ok(())
}

/// Writes the files that have changed. Nothing is replaced until every file is ready.
pub(crate) fn write(db: &Database, Outcome { mut originals, fixed, left }: Outcome) -> anyhow::Result<()> {
    originals.retain(|(file, original)| file.text(db) != original);
    let prepare = |(file, original): &(File, String)| {
        let path = file.path(db);
        Ok((staged(path, original, file.text(db)).with_context(|| format!("can't write {}", path.display()))?, path))
    };
    for (replacement, path) in originals.iter().map(prepare).collect::<anyhow::Result<Vec<_>>>()? {
        replacement.persist(path).with_context(|| format!("can't write {}", path.display()))?;
    }
    for (subject, title) in fixed {
        eprintln!("{}", printable(&format!("fixed `{subject}`: {title}")));
    }
    for (subject, obstacle) in left {
        eprintln!("{}", printable(&format!("not fixed `{subject}`: {}", obstacle.message())));
    }
    Ok(())
}

/// The new text in a file beside the old one, with its encoding and its permissions.
fn staged(path: &Path, original: &str, new: &str) -> anyhow::Result<tempfile::NamedTempFile> {
    let (_, encoding) = disk::read_source(path)?.context("it is gone")?;
    ensure!(
        text::encode(original, encoding) == Some(std::fs::read(path)?),
        "it has changed, or its encoding can't be kept"
    );
    let permissions = path.metadata()?.permissions();
    ensure!(!permissions.readonly(), "it is read-only");
    let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    file.write_all(&text::encode(new, encoding).context("its encoding lacks a character of the fix")?)?;
    file.as_file().set_permissions(permissions)?;
    file.as_file().sync_all()?;
    Ok(file)
}
