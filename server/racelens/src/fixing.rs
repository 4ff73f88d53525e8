//! Fixes on the command line: listing them, and `--fix`.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, ensure};
use racelens_ide::fixes::{Fix, FixKind, Identity, Trial};
use racelens_ide::{Certainty, Code, Database, Depth, Failure, Project, Report};
use racelens_syntax::{Contents, File, text, unit};

use crate::output::printable;
use crate::project::disk;

/// Each trial analyses the program again. Unasked, we try only as many as come to this many tokens in all.
const TOKEN_BUDGET: usize = 24_000;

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
    let tokens: usize = project
        .units(db)
        .iter()
        .flat_map(|unit| unit::index(db, *unit).own_entries())
        .map(|entry| entry.origins.len())
        .sum();
    let budget = if thorough { usize::MAX } else { TOKEN_BUDGET / tokens.max(1) };
    let mut trial = Trial::new(db, project, budget);
    for finding in report.findings.iter_mut().filter(|finding| finding.certainty >= least) {
        finding.fixes = trial.fixes(finding, usize::MAX);
    }
    if let Some(failure) = trial.failure {
        report.add_failure(db, project, failure);
    }
}

/// Fixes that are made in the database, and not yet on the disk.
#[derive(Default)]
pub(crate) struct Changes {
    originals: Vec<(File, String)>,
    titles: Vec<String>,
}

/// Fixes the projects in the database. After a failure it is as it was, since an incomplete report vouches for no fix.
pub(crate) fn plan(db: &mut Database, projects: &[Project], least: Certainty) -> Result<Changes, (Project, Failure)> {
    let mut changes = Changes::default();
    if let Err(failure) = fix_all(db, projects, least, &mut changes) {
        for (file, original) in changes.originals {
            db.set_contents(file, Contents::Text(original.into()));
        }
        return Err(failure);
    }
    Ok(changes)
}

fn fix_all(
    db: &mut Database,
    projects: &[Project],
    least: Certainty,
    changes: &mut Changes,
) -> Result<(), (Project, Failure)> {
    for &project in projects {
        fix_project(db, project, least, changes).map_err(|failure| (project, failure))?;
    }
    // A fix for one project may have changed a file of an earlier one.
    for &project in projects.iter().rev().skip(1) {
        complete_report(db, project).map_err(|failure| (project, failure))?;
    }
    Ok(())
}

/// Applies one fix after another, each to the program as the earlier ones have left it.
fn fix_project(db: &mut Database, project: Project, least: Certainty, changes: &mut Changes) -> Result<(), Failure> {
    let Changes { originals, titles } = changes;
    let mut tried = Vec::new();
    let mut is_fenced = false;
    loop {
        let mut seen = Vec::new();
        // Two findings may have one subject, so those that were tried in vain are counted off.
        let is_new = |finding: &racelens_ide::Finding| {
            seen.push(Identity::of(finding));
            let count = |list: &[Identity]| list.iter().filter(|identity| seen.last() == Some(identity)).count();
            finding.certainty >= least && count(&seen) > count(&tried)
        };
        let mut findings = complete_report(db, project)?.findings;
        findings.sort_by_key(|finding| finding.code != Code::MissingFence);
        let Some(finding) = findings.into_iter().find(is_new) else { return Ok(()) };
        // Code that needs fences is meant to do without locks.
        let fits = |fix: &Fix| !is_fenced || !matches!(fix.kind, FixKind::NewMutex | FixKind::MakeAtomic);
        let mut trial = Trial::new(db, project, usize::MAX);
        let preferred = trial.preferred(&finding);
        if let Some(failure) = trial.failure {
            return Err(failure);
        }
        let Some(fix) = preferred.filter(fits) else {
            tried.push(Identity::of(&finding));
            continue;
        };
        is_fenced |= fix.kind == FixKind::Fence;
        for (file, text) in fix.apply(db) {
            if originals.iter().all(|(known, _)| *known != file) {
                originals.push((file, file.text(db).to_owned()));
            }
            db.set_contents(file, Contents::Text(text.into()));
        }
        titles.push(format!("fixed `{}`: {}", finding.subject, fix.title));
    }
}

/// Writes the files that have changed. Nothing is replaced until every file is ready.
pub(crate) fn write(db: &Database, Changes { originals, titles }: Changes) -> anyhow::Result<()> {
    let prepare = |(file, original): &(File, String)| {
        let path = file.path(db);
        Ok((staged(path, original, file.text(db)).with_context(|| format!("can't write {}", path.display()))?, path))
    };
    for (replacement, path) in originals.iter().map(prepare).collect::<anyhow::Result<Vec<_>>>()? {
        replacement.persist(path).with_context(|| format!("can't write {}", path.display()))?;
    }
    titles.iter().for_each(|title| eprintln!("{}", printable(title)));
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
