//! The report as SARIF 2.1.0.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::{Component, Path, PathBuf};

use racelens_ide::fixes::Fix;
use racelens_ide::{Certainty, Finding, Location, Mark, Schedule};
use racelens_syntax::GapKind;
use serde_json::{Value, json};
use tower_lsp_server::ls_types::Uri;

use super::{Printer, gap_name};
use crate::explain;
use crate::project::disk;

const BASE: &str = "SRCROOT";

/// GitHub refuses a log with more than these.
const MAX_RESULTS: usize = 25_000;
const MAX_LOCATIONS: usize = 1_000;
const MAX_DESCRIPTION: usize = 1_024;
/// It also refuses one of over 10 MB after compression, where a location takes up to about 30 bytes.
const MAX_RELATED_IN_ALL: usize = 200_000;
const MAX_NOTIFICATIONS: usize = 25_000;

/// The first paragraph of a page, in one line.
fn opening(page: &str) -> String {
    let paragraph = page.split("\n\n").find(|paragraph| !paragraph.starts_with('#')).unwrap_or_default();
    paragraph.replace('\n', " ").chars().take(MAX_DESCRIPTION).collect()
}

/// Those that fit in a log, in their order. The least certain are left out first.
fn most_certain<T>(findings: &[T], certainty: impl Fn(&T) -> Certainty) -> Vec<&T> {
    let mut positions = Vec::from_iter(0..findings.len());
    positions.sort_by_key(|position| std::cmp::Reverse(certainty(&findings[*position])));
    positions.truncate(MAX_RESULTS);
    positions.sort_unstable();
    positions.into_iter().map(|position| &findings[position]).collect()
}

fn related(finding: &Finding) -> impl Iterator<Item = &Mark> {
    finding.sites[1..].iter().map(|site| &site.mark).chain(finding.all_notes())
}

/// How many related locations each of some results may have.
fn most_related(findings: &[&Finding]) -> usize {
    let counts = Vec::from_iter(findings.iter().map(|finding| related(finding).count()));
    let fits = |most: &usize| counts.iter().map(|count| count.min(most)).sum::<usize>() <= MAX_RELATED_IN_ALL;
    (1..MAX_LOCATIONS).rev().find(fits).unwrap_or(1)
}

/// Braces would be placeholders, and `[…](…)` a link.
fn message(text: &str) -> Value {
    let text = text.replace('{', "{{").replace('}', "}}");
    json!({"text": if text.contains("](") { text.replace('\\', "\\\\").replace('[', "\\[").replace(']', "\\]") } else { text }})
}

/// FNV-1a, since a fingerprint must never change with a dependency.
fn fingerprint(text: &str) -> u64 {
    text.bytes().fold(0xCBF2_9CE4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01B3))
}

fn file_uri(path: &Path) -> String {
    Uri::from_file_path(path).map(|uri| uri.as_str().to_owned()).unwrap_or_default()
}

impl Printer<'_> {
    fn artifact(&self, location: Location) -> Value {
        let uri = file_uri(location.path(self.db));
        let printed = self.path(location);
        let above = Path::new(&*printed).components().take_while(|part| *part == Component::ParentDir).count();
        let common = self.base.ancestors().nth(above).unwrap_or(self.base);
        match uri.strip_prefix(&format!("{}/", file_uri(common).trim_end_matches('/'))) {
            Some(rest) => json!({"uri": "../".repeat(above) + &rest.replace(':', "%3A"), "uriBaseId": BASE}),
            None => json!({"uri": uri}),
        }
    }

    /// A file's name in a fingerprint. One of the project's own is never absolute, even if it is printed so.
    fn lasting_name(&self, location: Location) -> String {
        let mut name = PathBuf::from(&*self.path(location));
        if name.is_absolute() && !location.file.is_outside(self.db) {
            name = disk::relative(self.root, &name);
        }
        name.to_string_lossy().replace('\\', "/")
    }

    fn region(&self, location: Location) -> Value {
        let (db, end) = (self.db, Location { start: location.end, ..location });
        json!({"startLine": location.line(db), "startColumn": location.column(db), "endLine": end.line(db), "endColumn": end.column(db)})
    }

    fn physical(&self, location: Location) -> Value {
        json!({"physicalLocation": {"artifactLocation": self.artifact(location), "region": self.region(location)}})
    }

    fn described(&self, mark: &Mark) -> Value {
        let mut location = self.physical(mark.location);
        location["message"] = message(&mark.message);
        location
    }

    fn sarif_fix(&self, fix: &Fix) -> Value {
        let changes = fix.edits.chunk_by(|a, b| a.location.file == b.location.file).map(|edits| {
            let replacements = edits.iter().map(
                |edit| json!({"deletedRegion": self.region(edit.location), "insertedContent": {"text": edit.text}}),
            );
            json!({"artifactLocation": self.artifact(edits[0].location), "replacements": Vec::from_iter(replacements)})
        });
        json!({"description": message(&fix.title), "artifactChanges": Vec::from_iter(changes)})
    }

    fn code_flow(&self, schedule: &Schedule) -> Value {
        let flows = schedule.threads.iter().enumerate().filter_map(|(thread, name)| {
            let steps = schedule.steps.iter().zip(1..).filter(|(step, _)| step.thread == thread);
            let steps: Vec<_> = steps
                .map(|(step, order)| json!({"location": self.described(&step.mark), "executionOrder": order}))
                .collect();
            (!steps.is_empty()).then(|| json!({"id": name, "message": message(name), "locations": steps}))
        });
        json!({"threadFlows": Vec::from_iter(flows)})
    }

    /// The fingerprint rests on the code, the subject and the file, so it survives edits that move the finding.
    fn result(&self, finding: &Finding, most_related: usize, seen: &mut HashMap<u64, usize>) -> Value {
        let files = finding.sites.iter().map(|site| self.lasting_name(site.mark.location));
        let hash =
            fingerprint(&format!("{}\n{}\n{}", finding.code.name(), finding.key(), files.min().unwrap_or_default()));
        let rank = seen.entry(hash).and_modify(|rank| *rank += 1).or_insert(1);
        let related = related(finding).take(most_related).zip(1..).map(|(mark, id)| {
            let mut location = self.described(mark);
            location["id"] = json!(id);
            location
        });
        json!({
            "ruleId": finding.code.name(),
            "level": match finding.certainty { Certainty::Confirmed => "error", Certainty::Likely => "warning", Certainty::Possible => "note" },
            "message": message(&finding.message),
            "locations": [self.described(&finding.sites[0].mark)],
            "relatedLocations": Vec::from_iter(related),
            "codeFlows": Vec::from_iter(finding.schedule.iter().map(|schedule| self.code_flow(schedule))),
            "partialFingerprints": {"racelens/v1": format!("{hash:016x}:{rank}")},
            "fixes": Vec::from_iter(finding.fixes.iter().map(|fix| self.sarif_fix(fix))),
            "properties": {"certainty": finding.certainty.name(), "subject": finding.subject},
        })
    }

    pub fn sarif(&self, out: &mut dyn Write) -> io::Result<()> {
        let rules = racelens_ide::Code::all().map(|code| {
            let explain::Explanation { summary, page } = explain::of_finding(code);
            json!({
                "id": code.name(),
                "shortDescription": {"text": summary},
                "fullDescription": message(&opening(page)),
                "help": {"text": summary, "markdown": message(page)["text"]},
            })
        });
        let notice = |id: &str, text: &str, location| json!({"descriptor": {"id": id}, "level": "note", "message": message(text), "locations": [self.physical(location)]});
        let gaps = self.report.gaps.iter().map(|gap| {
            let mut notice = notice(gap_name(gap.kind), &gap.message, gap.location);
            if self.report.is_failure(gap) {
                notice["level"] = json!("error");
            }
            notice
        });
        let allows = super::unused_allows(self.report).map(|(location, text)| notice("unused-allow", &text, location));
        let (findings, mut seen) = (most_certain(&self.report.findings, |finding| finding.certainty), HashMap::new());
        let most_related = most_related(&findings);
        let mut notices = Vec::from_iter(gaps.chain(allows));
        notices.sort_by_key(|notice| notice["level"] != "error");
        let left_out = [
            (self.report.findings.len() - findings.len(), "findings"),
            (notices.len().saturating_sub(MAX_NOTIFICATIONS), "gaps"),
        ];
        notices.truncate(MAX_NOTIFICATIONS);
        notices.extend(left_out.into_iter().filter(|(count, _)| *count > 0).map(|(count, what)| {
            let text =
                format!("{count} more {what} are left out, to keep within GitHub's limits; `--format json` has them");
            json!({"descriptor": {"id": gap_name(GapKind::Budget)}, "level": "warning", "message": message(&text)})
        }));
        let log = json!({
            "$schema": "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json",
            "version": "2.1.0",
            "runs": [{
                "tool": {"driver": {"name": "racelens", "version": env!("CARGO_PKG_VERSION"), "rules": Vec::from_iter(rules)}},
                "originalUriBaseIds": {BASE: {"description": {"text": "The folder that racelens was run in."}}},
                "columnKind": "unicodeCodePoints",
                "invocations": [{"executionSuccessful": self.report.is_complete(), "toolExecutionNotifications": notices}],
                "results": Vec::from_iter(findings.iter().map(|finding| self.result(finding, most_related, &mut seen))),
            }],
        });
        serde_json::to_writer(&mut *out, &log)?;
        writeln!(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_certain_results_are_left_out_first() {
        let mut all = vec![Certainty::Possible; MAX_RESULTS + 5];
        all.push(Certainty::Likely);
        let kept = most_certain(&all, |certainty| *certainty);
        assert_eq!((kept.len(), kept.last()), (MAX_RESULTS, Some(&&Certainty::Likely)));
    }
}
