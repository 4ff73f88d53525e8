//! The findings that a project has accepted for now.
//!
//! A finding is known by its code, its subject and the first of its files, so it stays known when code moves within a file.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, ensure};
use racelens_ide::{Certainty, Database, Finding, Report};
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

fn entry(db: &Database, folder: &Path, finding: &Finding) -> Entry {
    let name = |path: &Path| disk::relative(folder, path).to_string_lossy().replace('\\', "/");
    let file = finding.sites.iter().map(|site| name(site.mark.location.path(db))).min().unwrap_or_default();
    Entry { file, code: finding.code.name().into(), subject: finding.subject.clone() }
}

/// Whether an entry names a file of a finding that is outside the project, as a system header is. The way up to such a
/// file depends on where the project lay when the baseline was written, so only the way down counts.
fn is_outside_match(db: &Database, stored: &Entry, finding: &Finding) -> bool {
    if stored.code != finding.code.name() || stored.subject != finding.subject || !stored.file.starts_with("../") {
        return false;
    }
    let way_down = stored.file.trim_start_matches("../");
    let mut locations = finding.sites.iter().map(|site| site.mark.location);
    locations.any(|location| location.file.is_outside(db) && location.path(db).ends_with(way_down))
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
            !counts.any(|(stored, left)| is_outside_match(db, stored, finding) && take_one(Some(left)))
        });
        all - report.findings.len()
    }
}
