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
    let name = |path: &Path| {
        let above = folder.ancestors().take_while(|above| !path.starts_with(above)).count();
        let rest = folder.ancestors().nth(above).and_then(|common| path.strip_prefix(common).ok()).unwrap_or(path);
        "../".repeat(above) + &rest.to_string_lossy().replace('\\', "/")
    };
    let file = finding.sites.iter().map(|site| name(site.mark.location.path(db))).min().unwrap_or_default();
    Entry { file, code: finding.code.name().into(), subject: finding.subject.clone() }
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
        report.findings.retain(|finding| {
            let left = self.counts.get_mut(&entry(db, &self.folder, finding)).filter(|left| **left > 0);
            left.map(|left| *left -= 1).is_none()
        });
        all - report.findings.len()
    }
}
