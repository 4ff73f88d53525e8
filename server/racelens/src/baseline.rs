//! The findings that a project has accepted for now.
//!
//! A finding is stored by its code, its subject and the first of its files, so it stays known when code moves within a file. It
//! also stays known when it gains a site in an earlier file.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, ensure};
use racelens_ide::{Certainty, Database, Finding, Location, Report};
use serde::{Deserialize, Serialize};

use crate::project::disk;

const VERSION: u32 = 1;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Entry {
    /// From the baseline's own folder, with `/` between the parts.
    file: String,
    code: String,
    subject: String,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    #[serde(default)]
    findings: Vec<Entry>,
}

fn name(folder: &Path, file: &Path) -> String {
    disk::relative(folder, file).to_string_lossy().replace('\\', "/")
}

fn entry(db: &Database, folder: &Path, finding: &Finding) -> Entry {
    let file = finding.sites.iter().map(|site| name(folder, site.mark.location.path(db))).min().unwrap_or_default();
    Entry { file, code: finding.code.name().into(), subject: finding.subject.clone() }
}

/// Whether an entry names a finding by any of its files.
///
/// The way up to a file outside the project, as a system header is, depends on where the project lay when the baseline was
/// written. So only the way down counts there.
fn is_match(db: &Database, folder: &Path, stored: &Entry, finding: &Finding) -> bool {
    let is_stored_file = |location: Location| {
        let is_outside = stored.file.starts_with("../") && location.file.is_outside(db);
        name(folder, location.path(db)) == stored.file
            || (is_outside && location.path(db).ends_with(stored.file.trim_start_matches("../")))
    };
    stored.code == finding.code.name()
        && (stored.subject == finding.subject || stored.subject == finding.key())
        && finding.sites.iter().any(|site| is_stored_file(site.mark.location))
}

fn folder(path: &Path) -> std::path::PathBuf {
    disk::canonical(path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new(".")))
}

/// Stores the findings that would fail a check.
pub(crate) fn write(path: &Path, db: &Database, report: &Report) -> anyhow::Result<()> {
    let (folder, failing) =
        (folder(path), report.findings.iter().filter(|finding| finding.certainty > Certainty::Possible));
    let mut findings = Vec::from_iter(failing.map(|finding| entry(db, &folder, finding)));
    findings.sort();
    let text = serde_json::to_string_pretty(&Stored { version: VERSION, findings })? + "\n";
    std::fs::write(path, text).with_context(|| format!("can't write {}", path.display()))
}

/// Counts off one finding of an entry, if it has any left.
fn take_one(left: Option<&mut usize>) -> bool {
    match left {
        Some(left) if *left > 0 => {
            *left -= 1;
            true
        }
        _ => false,
    }
}

pub(crate) struct Baseline {
    folder: std::path::PathBuf,
    counts: BTreeMap<Entry, usize>,
}

impl Baseline {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let parse = || {
            let stored: Stored = serde_json::from_str(
                &disk::read_text(path)?.context("it does not exist; `--write-baseline` makes one")?,
            )?;
            ensure!(stored.version <= VERSION, "it is from a later release of racelens");
            Ok(stored.findings)
        };
        let mut counts = BTreeMap::new();
        parse()
            .with_context(|| format!("can't read {}", path.display()))?
            .into_iter()
            .for_each(|entry| *counts.entry(entry).or_default() += 1);
        Ok(Self { folder: folder(path), counts })
    }

    /// Takes the known findings out of a report, and says how many there were.
    pub fn apply(mut self, db: &Database, report: &mut Report) -> usize {
        let all = report.findings.len();
        report.findings.retain(|finding| !take_one(self.counts.get_mut(&entry(db, &self.folder, finding))));
        report.findings.retain(|finding| {
            let mut counts = self.counts.iter_mut();
            !counts.any(|(stored, left)| is_match(db, &self.folder, stored, finding) && take_one(Some(left)))
        });
        all - report.findings.len()
    }
}
