//! The report for a person at a terminal.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};
use racelens_ide::{CallChain, Certainty, Code, Finding, Gap, Lapse, Location, Mark, Schedule};
use racelens_syntax::{File, GapKind};

use super::{Printer, gap_name, is_steering, printable};

/// A finding shows so many of its sites and notes. JSON has them all.
const MAX_SITES: usize = 6;
const MAX_NOTES: usize = 3;
/// A report with more findings than this to print keeps each short, and counts them by file.
const MAX_IN_FULL: usize = 10;
/// A short finding shows so many sites, and so many of the last steps of its schedule.
const MAX_SITES_IF_SHORT: usize = 2;
const MAX_STEPS_IF_SHORT: usize = 4;
/// A longer chain of calls loses its middle.
const MAX_CHAIN: usize = 6;
/// Without `--all`, so many gaps that lose code are listed.
const MAX_GAPS: usize = 5;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Length {
    Full,
    Short,
}

fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// The findings to print, each with the others that have its cause.
fn by_cause<'a>(findings: &[&'a Finding], length: Length) -> Vec<(&'a Finding, Vec<&'a Finding>)> {
    let mut all: Vec<(&Finding, Vec<&Finding>)> = Vec::new();
    let mut positions = HashMap::new();
    for &finding in findings {
        let cause =
            finding.lapse.as_ref().filter(|_| length == Length::Short).map(|lapse| (lapse, finding.location().file));
        match cause.map(|cause| *positions.entry(cause).or_insert(all.len())).and_then(|position| all.get_mut(position))
        {
            Some((_, alike)) => alike.push(finding),
            None => all.push((finding, Vec::new())),
        }
    }
    all
}

/// A file's text with the same offsets, but with nothing that could steer a terminal.
fn harmless(text: &str) -> Cow<'_, str> {
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~' | b'\n' | b'\t')) {
        return text.into();
    }
    let mut out = String::with_capacity(text.len());
    let mut chars = text.chars().peekable();
    while let Some(c) = chars.next() {
        match c {
            '\r' if chars.peek() != Some(&'\n') => out.push('\n'),
            '\r' | '\n' => out.push(c),
            _ if is_steering(c) => out.extend(std::iter::repeat_n('?', c.len_utf8())),
            _ => out.push(c),
        }
    }
    out.into()
}

impl Printer<'_> {
    fn render(&self, finding: &Finding, alike_findings: &[&Finding], renderer: &Renderer, length: Length) -> String {
        // Show both sides: the most suspect sites, and the best guarded ones from the end of the list.
        let alike: Vec<&Mark> = finding
            .sites
            .iter()
            .filter(|site| site.certainty >= finding.certainty.min(Certainty::Likely))
            .map(|site| &site.mark)
            .collect();
        let most = if length == Length::Short { MAX_SITES_IF_SHORT } else { MAX_SITES };
        let skipped = alike.len().saturating_sub(most);
        let shown = alike.iter().enumerate().filter(|(position, _)| !(most / 2..most / 2 + skipped).contains(position));
        // A schedule says all that the notes of a race do.
        let notes = finding.notes.iter().take(match finding.code {
            _ if finding.schedule.is_some() => 0,
            Code::DataRace if length == Length::Short => 0,
            _ => MAX_NOTES,
        });
        let marks: Vec<&Mark> = shown.map(|(_, mark)| *mark).chain(notes).collect();
        let level = match finding.certainty {
            Certainty::Confirmed => Level::ERROR,
            Certainty::Likely => Level::WARNING,
            Certainty::Possible => Level::NOTE.with_name("possible"),
        };
        let mut group = Group::with_title(level.primary_title(printable(&finding.message)).id(finding.code.name()));
        let mut files: Vec<File> = Vec::new();
        marks
            .iter()
            .for_each(|mark| files.extend((!files.contains(&mark.location.file)).then_some(mark.location.file)));
        for file in files {
            let here = || marks.iter().enumerate().filter(|(_, mark)| mark.location.file == file);
            // Only the lines from the first mark to the last are given to the renderer, which reads all that it gets.
            let (text, locations) = (file.text(self.db), here().map(|(_, mark)| mark.location));
            let (first, last) =
                (locations.clone().min_by_key(|at| at.start), locations.map(|at| at.start as usize).max().unwrap_or(0));
            let start = text[..first.map_or(0, |at| at.start as usize)].rfind(['\n', '\r']).map_or(0, |at| at + 1);
            let end = text[last..].find('\n').map_or(text.len(), |length| last + length + 1);
            let annotations = here().map(|(position, mark)| {
                // A mark over several lines would bury the others.
                let length =
                    mark.location.text(self.db).find(['\n', '\r']).unwrap_or(mark.location.text(self.db).len());
                let kind = if position == 0 { AnnotationKind::Primary } else { AnnotationKind::Context };
                kind.span(mark.location.start as usize - start..mark.location.start as usize - start + length)
                    .label(printable(&mark.message))
            });
            let path = printable(&self.path(Location::start_of(file)));
            group = group.element(
                Snippet::source(harmless(&text[start..end]))
                    .line_start(first.map_or(1, |at| at.line(self.db)))
                    .path(path)
                    .annotations(annotations),
            );
        }
        let more = finding.sites.len() - alike.len() + skipped;
        if more > 0 {
            group = group.element(Level::NOTE.message(format!(
                "{} part; `--format json` lists them",
                counted(more, "more place takes", "more places take")
            )));
        }
        group = group.elements(
            finding
                .schedule
                .iter()
                .map(|schedule| Level::NOTE.with_name("schedule").message(self.table(schedule, length))),
        );
        let chains = finding.chains.iter().filter(|_| finding.schedule.is_none());
        group = group.elements(chains.map(|chain| Level::NOTE.with_name("calls").message(self.chain(chain))));
        if let Some(Lapse { function, lock }) = finding.lapse.as_ref().filter(|_| !alike_findings.is_empty()) {
            let others = alike_findings
                .iter()
                .map(|other| format!("\n{} (line {})", printable(&other.subject), other.location().line(self.db)));
            let opening = printable(&format!("`{function}` also lacks `{lock}` for:"));
            group = group.element(Level::NOTE.message(opening + &String::from_iter(others)));
        }
        let fixes = finding.fixes.iter().map(|fix| Level::HELP.with_name("fix").message(printable(&fix.title)));
        renderer.render(&[group
            .elements(finding.help.as_ref().map(|help| Level::HELP.message(printable(help))))
            .elements(fixes)])
    }

    fn chain(&self, CallChain { deed, site, functions, .. }: &CallChain) -> String {
        let mut names = functions.clone();
        if names.len() > MAX_CHAIN {
            names.splice(2..names.len() + 3 - MAX_CHAIN, ["…"]);
        }
        printable(&format!("{} → the {deed} at {}:{}", names.join(" → "), self.path(*site), site.line(self.db)))
    }

    fn count_by_file(&self, findings: &[&Finding], out: &mut dyn Write) -> io::Result<()> {
        let mut counts = BTreeMap::<_, usize>::new();
        for finding in findings {
            *counts.entry(self.path(finding.location())).or_default() += 1;
        }
        let mut counts = Vec::from_iter(counts);
        counts.sort_by_key(|(_, count)| Reverse(*count));
        writeln!(out, "\nBy file:")?;
        counts.iter().try_for_each(|(path, count)| writeln!(out, "{count:>5}  {}", printable(path)))
    }

    fn table(&self, schedule: &Schedule, length: Length) -> String {
        let cut = if length == Length::Short { schedule.steps.len().saturating_sub(MAX_STEPS_IF_SHORT) } else { 0 };
        let place = |location: Location| format!("{}:{}", self.path(location), location.line(self.db));
        let rows = schedule.steps[cut..]
            .iter()
            .map(|step| (&schedule.threads[step.thread], place(step.mark.location), &step.mark.message));
        let (threads, places) = rows
            .clone()
            .fold((0, 0), |widths, row| (row.0.chars().count().max(widths.0), row.1.chars().count().max(widths.1)));
        let lines =
            rows.map(|(thread, place, message)| printable(&format!("{thread:threads$}  {place:places$}  {message}")));
        let omitted = (schedule.omitted + cut > 0)
            .then(|| format!("({} left out)", counted(schedule.omitted + cut, "earlier step is", "earlier steps are")));
        omitted.into_iter().chain(lines).collect::<Vec<_>>().join("\n")
    }

    fn one_line(&self, title: &str, location: Location, message: &str) -> String {
        let (path, line, column) = (self.path(location), location.line(self.db), location.column(self.db));
        printable(&format!("{title}: {path}:{line}:{column}: {message}"))
    }

    pub fn human(&self, all: bool, out: &mut dyn Write) -> io::Result<()> {
        let coloured = anstream::AutoStream::choice(&io::stdout()) != anstream::ColorChoice::Never;
        let renderer = if coloured { Renderer::styled() } else { Renderer::plain() };
        let (findings, gaps) = (&self.report.findings, &self.report.gaps);
        let mut shown =
            Vec::from_iter(findings.iter().filter(|finding| all || finding.certainty > Certainty::Possible));
        let length = if shown.len() > MAX_IN_FULL { Length::Short } else { Length::Full };
        if length == Length::Short {
            shown.sort_by_key(|finding| Reverse((finding.certainty, finding.strength)));
        }
        self.missing(out)?;
        for (finding, alike) in by_cause(&shown, length) {
            writeln!(out, "{}\n", self.render(finding, &alike, &renderer, length))?;
        }
        for (location, message) in super::unused_allows(self.report) {
            writeln!(out, "{}", self.one_line("note[unused-allow]", location, &message))?;
        }
        // A missing header causes most other gaps, so it comes first.
        let mut listed: Vec<&Gap> = gaps.iter().filter(|gap| all || gap.kind != GapKind::UnknownFunction).collect();
        listed.sort_by_key(|gap| gap.kind != GapKind::MissingInclude);
        listed.truncate(if all { usize::MAX } else { MAX_GAPS });
        listed.iter().try_for_each(|gap| {
            writeln!(out, "{}", self.one_line(&format!("gap[{}]", gap_name(gap.kind)), gap.location, &gap.message))
        })?;
        let count = |certainty| findings.iter().filter(|finding| finding.certainty == certainty).count();
        let tally = [Certainty::Confirmed, Certainty::Likely, Certainty::Possible]
            .map(|certainty| (count(certainty), certainty.name()));
        let tally: Vec<String> =
            tally.into_iter().filter(|(count, _)| *count > 0).map(|(count, name)| format!("{count} {name}")).collect();
        let hint = |hidden: bool| if hidden && !all { " (`--all` lists them)" } else { "" };
        match &tally[..] {
            [] if !self.report.is_complete() => {}
            [] => writeln!(out, "No findings.")?,
            _ => writeln!(
                out,
                "{}: {}{}.",
                counted(findings.len(), "finding", "findings"),
                tally.join(", "),
                hint(count(Certainty::Possible) > 0)
            )?,
        }
        if self.known > 0 {
            writeln!(out, "{} in the baseline.", counted(self.known, "more finding is", "more findings are"))?;
        }
        let mut kinds: BTreeMap<GapKind, usize> = BTreeMap::new();
        gaps.iter().for_each(|gap| *kinds.entry(gap.kind).or_default() += 1);
        let kinds: Vec<String> = kinds.into_iter().map(|(kind, count)| format!("{count} {}", gap_name(kind))).collect();
        if !gaps.is_empty() {
            writeln!(
                out,
                "{}, where a fault could hide: {}{}.",
                counted(gaps.len(), "gap", "gaps"),
                kinds.join(", "),
                hint(listed.len() < gaps.len())
            )?;
        }
        if !self.report.is_complete() {
            let parts: Vec<String> = self.report.failures.iter().map(|failure| format!("`{}`", failure.part)).collect();
            writeln!(out, "This report is incomplete: racelens failed in {}.", parts.join(", "))?;
        }
        if length == Length::Short {
            self.count_by_file(&shown, out)?;
        }
        Ok(())
    }
}
