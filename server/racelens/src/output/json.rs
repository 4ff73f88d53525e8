//! The JSON report. Scripts rely on it: fields may be added, and none may change.

use std::borrow::Cow;
use std::io::{self, Write};

use racelens_ide::{Certainty, Location, Mark, Status};
use serde::Serialize;

use super::{Printer, gap_name};

#[derive(Serialize)]
struct Place<'a> {
    file: Cow<'a, str>,
    line: usize,
    column: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    message: Option<&'a str>,
}

#[derive(Serialize)]
struct Site<'a> {
    #[serde(flatten)]
    place: Place<'a>,
    certainty: &'a str,
    /// It is given only where it is false.
    #[serde(skip_serializing_if = "Option::is_none")]
    blamed: Option<bool>,
}

#[derive(Serialize)]
struct Step<'a> {
    thread: &'a str,
    #[serde(flatten)]
    place: Place<'a>,
}

#[derive(Serialize)]
struct Fix<'a> {
    title: &'a str,
}

#[derive(Serialize)]
struct Finding<'a> {
    code: &'a str,
    certainty: &'a str,
    subject: &'a str,
    message: &'a str,
    sites: Vec<Site<'a>>,
    notes: Vec<Place<'a>>,
    schedule: Vec<Step<'a>>,
    fixes: Vec<Fix<'a>>,
}

#[derive(Serialize)]
struct Assertion<'a> {
    kind: String,
    location: Place<'a>,
    status: &'a str,
}

#[derive(Serialize)]
struct Guard<'a> {
    subject: &'a str,
    locks: &'a [String],
    message: String,
}

#[derive(Serialize)]
struct LockRule<'a> {
    subject: &'a str,
    locks: [&'a str; 1],
    held: usize,
    accesses: usize,
    stated: bool,
}

#[derive(Serialize)]
struct Gap<'a> {
    kind: &'a str,
    location: Place<'a>,
    message: &'a str,
}

#[derive(Serialize)]
struct Document<'a> {
    version: u32,
    findings: Vec<Finding<'a>>,
    assertions: Vec<Assertion<'a>>,
    guards: Vec<Guard<'a>>,
    lock_rules: Vec<LockRule<'a>>,
    gaps: Vec<Gap<'a>>,
    unused_allows: Vec<Place<'a>>,
    complete: bool,
}

impl Printer<'_> {
    fn place(&self, location: Location) -> Place<'_> {
        Place {
            file: self.path(location),
            line: location.line(self.db),
            column: location.column(self.db),
            message: None,
        }
    }

    fn marked<'a>(&'a self, mark: &'a Mark) -> Place<'a> {
        Place { message: Some(&mark.message), ..self.place(mark.location) }
    }

    pub fn json(&self, out: &mut dyn Write) -> io::Result<()> {
        let findings = self.report.findings.iter().map(|finding| Finding {
            code: finding.code.name(),
            certainty: finding.certainty.name(),
            subject: &finding.subject,
            message: &finding.message,
            sites: finding
                .sites
                .iter()
                .map(|site| Site {
                    place: self.marked(&site.mark),
                    certainty: site.certainty.name(),
                    blamed: (!site.is_blamed && site.certainty > Certainty::Possible).then_some(false),
                })
                .collect(),
            notes: finding.all_notes().into_iter().map(|note| self.marked(note)).collect(),
            schedule: Vec::from_iter(finding.schedule.iter().flat_map(|schedule| {
                schedule
                    .steps
                    .iter()
                    .map(|step| Step { thread: &schedule.threads[step.thread], place: self.marked(&step.mark) })
            })),
            fixes: finding.fixes.iter().map(|fix| Fix { title: &fix.title }).collect(),
        });
        let assertions = self.report.assertions.iter().map(|assertion| {
            let status = match assertion.status {
                Status::Proved => "proved",
                Status::Unproved => "unproved",
                Status::Violated => "violated",
                Status::Unreachable => "unreachable",
            };
            let kind = match assertion.kind {
                racelens_ide::AssertionKind::Assert => "assert".into(),
                racelens_ide::AssertionKind::Check(check) => crate::settings::spelling(&check),
                racelens_ide::AssertionKind::Linearizable => "linearizable".into(),
            };
            Assertion { kind, location: self.place(assertion.location), status }
        });
        let guards = self.report.guards.iter().map(|guard| Guard {
            subject: &guard.subject,
            locks: &guard.locks,
            message: guard.message(),
        });
        let lock_rules = self.report.lock_rules.iter().map(|rule| LockRule {
            subject: &rule.subject,
            locks: [&rule.lock],
            held: rule.held,
            accesses: rule.accesses,
            stated: rule.is_stated,
        });
        let gaps = self.report.gaps.iter().map(|gap| Gap {
            kind: gap_name(gap.kind),
            location: self.place(gap.location),
            message: &gap.message,
        });
        let unused: Vec<Mark> =
            super::unused_allows(self.report).map(|(location, message)| Mark { location, message }).collect();
        let document = Document {
            version: 1,
            findings: findings.collect(),
            assertions: assertions.collect(),
            guards: guards.collect(),
            lock_rules: lock_rules.collect(),
            gaps: gaps.collect(),
            unused_allows: unused.iter().map(|mark| self.marked(mark)).collect(),
            complete: self.report.is_complete(),
        };
        serde_json::to_writer(&mut *out, &document)?;
        writeln!(out)
    }
}
