//! Hovers, inlay hints, code lenses, and the overview of threads and shared data.

use std::collections::BTreeMap;

use racelens_ide::{Certainty, Finding, Location, Mark, Status, overview};
use racelens_syntax::{File, lexer};
use serde_json::{Value, json};
use tower_lsp_server::ls_types::*;

use super::markup;
use super::recall::Recall;
use super::reports::Level;
use super::snapshot::Snapshot;
use crate::output::gap_name;

/// The overview lists so many accesses of a location.
const MAX_ROWS: usize = 100;
/// More callbacks or exports of one thread than this stand under one row.
const MAX_UNGROUPED: usize = 3;

impl Snapshot {
    /// In Markdown.
    pub fn hover_at(&self, recall: &Recall, uri: &Uri, file: File, offset: u32) -> Option<(Range, String)> {
        let (location, value) =
            self.programs_with(file).find_map(|(_, program)| racelens_ide::hover(&self.db, program, file, offset))?;
        let value = markup::relinked(&value, &self.links);
        if location.file == file {
            recall.remember(uri, file.text(&self.db), location.start as usize..location.end as usize, &value);
        }
        Some((self.range(location), value))
    }

    pub fn inlay_hints(&self, uri: &Uri, range: Range) -> Option<Value> {
        let (db, (file, _)) = (&self.db, self.offset(uri, range.start)?);
        let (_, program) = self.programs_with(file).next()?;
        let (text, lines) = (file.text(db), lexer::lines(db, file));
        let held = (self.settings.inlay_hints == Some(true)).then(|| overview::locks_held(db, program, file));
        let held = (held.into_iter().flatten())
            .filter(|(line, _)| (range.start.line..=range.end.line).contains(&(*line as u32)));
        let hints = held.map(|(line, locks)| {
            let position = self.units.position(
                text,
                lines,
                lines.start(line).unwrap_or(0) + lines.text(text, line).trim_end().len(),
            );
            json!({"position": position, "label": format!("holding {}", locks.join(", ")), "paddingLeft": true})
        });
        let reports = self.reports(Level::Full);
        let assertions = reports.iter().flat_map(|report| &report.assertions);
        let proved = assertions.filter(|assertion| {
            !matches!(assertion.kind, racelens_ide::AssertionKind::Check(_))
                && assertion.status == Status::Proved
                && assertion.location.file == file
        });
        let ends = proved
            .map(|assertion| self.range(assertion.location).end)
            .filter(|end| (range.start..=range.end).contains(end));
        let marks = ends.map(|position| json!({"position": position, "label": "✓", "tooltip": "racelens has proved this", "paddingLeft": true}));
        Some(hints.chain(marks).collect())
    }

    /// The lens leads to the thread's starts in a client that has the command for it.
    pub fn code_lenses(&self, uri: &Uri, has_command: bool) -> Option<Value> {
        let (db, (file, _)) = (&self.db, self.offset(uri, Position::default())?);
        let (_, program) = self.programs_with(file).next().filter(|_| self.settings.code_lens != Some(false))?;
        let (rows, mut by_function) =
            (overview::threads(db, program), BTreeMap::<(u32, u32), Vec<&overview::ThreadRow>>::new());
        for row in rows.iter().filter(|row| row.start.is_some()) {
            row.function
                .filter(|function| function.file == file)
                .into_iter()
                .for_each(|name| by_function.entry((name.start, name.end)).or_default().push(row));
        }
        let lenses = by_function.into_iter().map(|((start, end), threads)| {
            let range = self.range(Location { file, start, end });
            let mut parents: Vec<&str> = threads.iter().filter_map(|thread| Some(rows[thread.parent?].name.as_str())).collect();
            parents.sort_unstable();
            parents.dedup();
            let how = if let [only] = threads[..] { only.how.to_owned() } else { format!("{} starts", threads.len()) };
            let starts: Vec<_> = threads.iter().filter_map(|thread| self.location(thread.start?)).collect();
            let title = format!("thread entry: {how}, from {}", parents.join(", "));
            json!({"range": range, "command": {"title": title, "command": if has_command { "racelens.showStarts" } else { "" }, "arguments": [uri, range.start, starts]}})
        });
        Some(lenses.chain(self.schedule_lenses(file).into_iter().filter(|_| has_command)).collect())
    }

    /// One at the first confirmed site that each finding has in the file.
    fn schedule_lenses(&self, file: File) -> Vec<Value> {
        let lens = |finding: &Finding| {
            let is_here = |site: &&racelens_ide::FindingSite| {
                site.certainty == Certainty::Confirmed && site.mark.location.file == file
            };
            let (range, schedule) =
                (self.range(finding.sites.iter().find(is_here)?.mark.location), self.schedule(finding)?);
            let title = format!("confirmed {}: show the schedule", finding.code.name());
            Some(
                json!({"range": range, "command": {"title": title, "command": "racelens.showSchedule", "arguments": [schedule]}}),
            )
        };
        let reports = if self.shows_schedules { self.reports(Level::Full) } else { Default::default() };
        reports.iter().flat_map(|report| &report.findings).filter_map(lens).collect()
    }

    fn schedule(&self, finding: &Finding) -> Option<Value> {
        let schedule = finding.schedule.as_ref()?;
        let steps = schedule.steps.iter().map(|step| {
            json!({"thread": step.thread, "message": step.mark.message, "place": self.place(step.mark.location), "location": self.location(step.mark.location)})
        });
        Some(
            json!({"title": finding.message, "threads": schedule.threads, "steps": Vec::from_iter(steps), "omitted": schedule.omitted}),
        )
    }

    fn place(&self, location: Location) -> String {
        format!(
            "{}:{}",
            location.path(&self.db).file_name().unwrap_or_default().to_string_lossy(),
            location.line(&self.db)
        )
    }

    fn row(&self, label: &str, detail: &str, kind: &str, location: Option<Location>, children: Vec<Value>) -> Value {
        json!({"label": label, "detail": detail, "kind": kind, "location": location.and_then(|location| self.location(location)), "children": children})
    }

    fn access_rows<'a>(&self, marks: impl Iterator<Item = &'a Mark>) -> Vec<Value> {
        let row = |mark: &Mark| {
            self.row(&self.place(mark.location), &mark.message, "access", Some(mark.location), Vec::new())
        };
        marks.take(MAX_ROWS).map(row).collect()
    }

    fn thread_rows(&self, rows: &[overview::ThreadRow], parent: Option<usize>) -> Vec<Value> {
        let mut own = Vec::new();
        let mut groups = BTreeMap::<&str, Vec<Value>>::new();
        for (index, row) in rows.iter().enumerate().filter(|(_, row)| row.parent == parent && !row.is_guess) {
            let list = if row.is_called_from_outside { groups.entry(row.how).or_default() } else { &mut own };
            // A library has no first thread of its own to lead to, so its exports stand in for it.
            match (row.start.or(row.function), self.thread_rows(rows, Some(index))) {
                (None, below) => list.extend(below),
                (location, below) => list.push(self.row(&row.name, row.how, "thread", location, below)),
            }
        }
        for (how, group) in groups {
            if group.len() > MAX_UNGROUPED {
                own.push(self.row(&format!("{} functions", group.len()), how, "callbacks", None, group));
            } else {
                own.extend(group);
            }
        }
        let guesses = rows.iter().filter(|row| row.is_guess).count();
        if parent.is_none() && guesses > 0 {
            let detail = format!("may find {guesses} of the program's functions by following pointers");
            own.push(self.row("Unknown code", &detail, "callbacks", None, Vec::new()));
        }
        own
    }

    /// The answer to `racelens/overview`: four lists of rows.
    pub fn overview(&self) -> Value {
        let (db, [mut threads, mut shared, mut possible, mut gaps]) = (&self.db, [const { Vec::new() }; 4]);
        for (scope, report) in self.scopes.iter().zip(&*self.reports(Level::Whole)) {
            for finding in &report.findings {
                let (accesses, location) =
                    (self.access_rows(finding.sites.iter().map(|site| &site.mark)), Some(finding.location()));
                if finding.certainty == Certainty::Possible {
                    possible.push(self.row(&finding.subject, &finding.message, "possible", location, Vec::new()));
                }
                if finding.code != racelens_ide::Code::DataRace {
                    continue;
                }
                let (kind, certainty) = (
                    if finding.certainty == Certainty::Possible { "possible" } else { "race" },
                    finding.certainty.name(),
                );
                shared.push(self.row(&finding.subject, &format!("{certainty} race"), kind, location, accesses));
            }
            for program in self.open_programs(scope.project) {
                threads.extend(self.thread_rows(&overview::threads(db, program), None));
                for (subject, locks, marks) in overview::guarded(db, program) {
                    let (detail, first) =
                        (format!("guarded by {}", locks.join(", ")), marks.first().map(|mark| mark.location));
                    shared.push(self.row(&subject, &detail, "guarded", first, self.access_rows(marks.iter())));
                }
            }
            gaps.extend(
                report
                    .gaps
                    .iter()
                    .map(|gap| self.row(gap_name(gap.kind), &gap.message, "gap", Some(gap.location), Vec::new())),
            );
        }
        shared.sort_by_key(|row| ["race", "guarded", "possible"].iter().position(|kind| row["kind"] == *kind));
        json!({"threads": threads, "shared": shared, "possible": possible, "gaps": gaps})
    }
}
