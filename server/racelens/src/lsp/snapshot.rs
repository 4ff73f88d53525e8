//! The state of the workspace at one moment, and its diagnostics.

use std::cell::LazyCell;
use std::collections::HashMap;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use racelens_ide::{Certainty, Coverage, Database, Depth, Finding, Location, Mark, Program, Project, Report};
use racelens_syntax::{File, GapKind, headers, lexer};
use tower_lsp_server::ls_types::{
    Diagnostic, DiagnosticRelatedInformation, DiagnosticSeverity, NumberOrString, Uri, {self as lsp},
};

use super::positions::Units;
use super::reports::{Level, Reports};
use super::selection::Selection;
use super::uris::Links;
use crate::output::{gap_name, unused_allows};
use crate::settings::{self, Settings};

/// A diagnostic links to at most so many other sites, or a race of n sites would send n² of them.
const MAX_RELATED: usize = 30;

#[derive(Clone)]
pub(super) struct Document {
    pub uri: Uri,
    pub version: i32,
    pub file: File,
}

pub(super) struct Scope {
    pub project: Project,
    pub settings: Settings,
    /// The command that makes the compilation database, if the project lacks one.
    pub database_command: Option<&'static str>,
}

pub(super) struct Snapshot {
    pub db: Database,
    pub units: Units,
    /// The client has a view of its own for schedules.
    pub shows_schedules: bool,
    pub documents: Vec<Document>,
    pub links: Links,
    pub scopes: Arc<Vec<Scope>>,
    /// The editor's own.
    pub settings: Settings,
    pub shared: Arc<Reports>,
}

/// What one round of analysis has to tell the client.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Outcome {
    /// Every open document is here, with its version.
    pub diagnostics: HashMap<Uri, (Option<i32>, Vec<Diagnostic>)>,
}

impl Outcome {
    pub fn of(&self, uri: &Uri) -> &[Diagnostic] {
        self.diagnostics.get(uri).map_or(&[], |(_, all)| all)
    }
}

#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Status {
    pub memory_model: String,
    pub possible: usize,
    pub gaps: usize,
}

#[derive(Debug)]
pub(super) enum Interruption {
    /// A change came in.
    Cancelled,
    Failed,
}

impl Snapshot {
    pub fn attempt<T>(&self, work: impl FnOnce(&Self) -> T) -> Result<T, Interruption> {
        panic::catch_unwind(AssertUnwindSafe(|| work(self))).map_err(|payload| {
            if racelens_ide::is_cancellation(&self.db, &*payload) {
                Interruption::Cancelled
            } else {
                Interruption::Failed
            }
        })
    }

    /// Those that are analysed for any open file, in the project's order.
    pub fn open_programs(&self, project: Project) -> Vec<Program<'_>> {
        let of_each = self.documents.iter().flat_map(|document| Selection::of(&self.db, project, document.file).chosen);
        let (open, mut all) = (Vec::from_iter(of_each), racelens_ide::programs(&self.db, project));
        all.retain(|program| open.contains(program));
        all
    }

    /// Those that are analysed for a file.
    pub fn programs_with(&self, file: File) -> impl Iterator<Item = (&Scope, Program<'_>)> {
        self.scopes.iter().flat_map(move |scope| {
            Selection::of(&self.db, scope.project, file).chosen.into_iter().map(move |program| (scope, program))
        })
    }

    /// For each open file, that some of its programs are not analysed, if that is so.
    fn notices(&self, project: Project) -> Vec<(Location, String)> {
        let open = self.open_programs(project);
        let notice = |&Document { file, .. }: &Document| {
            Some((Location { file, start: 0, end: 0 }, Selection::of(&self.db, project, file).notice(&open)?))
        };
        self.documents.iter().filter_map(notice).collect()
    }

    /// Whether a document is in a program whose late stages do not keep up with typing.
    pub fn is_in_large_program(&self, uri: &Uri) -> bool {
        let Some(document) = self.documents.iter().find(|document| document.uri == *uri) else { return false };
        self.programs_with(document.file).any(|(_, program)| racelens_ide::is_large(&self.db, program))
    }

    pub fn version(&self, file: File) -> Option<i32> {
        self.documents.iter().find(|document| document.file == file).map(|document| document.version)
    }

    /// The byte at a position in an open document.
    pub fn offset(&self, uri: &Uri, position: lsp::Position) -> Option<(File, u32)> {
        let file = self.documents.iter().find(|document| document.uri == *uri)?.file;
        Some((file, self.units.offset(file.text(&self.db), lexer::lines(&self.db, file), position) as u32))
    }

    /// The report on each project, as far as its programs have an open file.
    pub fn reports(&self, level: Level) -> Arc<[Report]> {
        let make = |scope: &Scope| {
            let least = if level == Level::Whole { Certainty::Possible } else { scope.settings.least() };
            let depth = match level {
                Level::Quick if least > Certainty::Possible => Depth::Suspects,
                Level::Quick => Depth::Quick,
                Level::Full | Level::Whole => Depth::Full,
            };
            let mut report = Report::default();
            let open = LazyCell::new(|| self.open_programs(scope.project));
            report.add(&self.db, scope.project, Coverage { depth, least }, |program| open.contains(&program));
            report
        };
        self.shared.get_or_make(level, || self.scopes.iter().map(make).collect())
    }

    /// What the status bar says.
    pub fn status(&self) -> Status {
        let reports = self.reports(Level::Whole);
        let findings = reports.iter().flat_map(|report| &report.findings);
        let model =
            self.scopes.first().map_or(&self.settings, |scope| &scope.settings).memory_model.unwrap_or_default();
        Status {
            memory_model: settings::spelling(&model),
            possible: findings.filter(|finding| finding.certainty == Certainty::Possible).count(),
            gaps: reports.iter().map(|report| report.gaps.len()).sum(),
        }
    }

    /// An open file keeps the spelling that the client gave it.
    pub fn uri(&self, file: File) -> Option<Uri> {
        let (open, path) = (self.documents.iter().find(|document| document.file == file), file.path(&self.db));
        open.map(|document| document.uri.clone())
            .or_else(|| self.links.uri(path).filter(|_| !path.starts_with(headers::FOLDER)))
    }

    pub fn range(&self, Location { file, start, end }: Location) -> lsp::Range {
        let position =
            |offset: u32| self.units.position(file.text(&self.db), lexer::lines(&self.db, file), offset as usize);
        lsp::Range::new(position(start), position(end))
    }

    pub fn location(&self, location: Location) -> Option<lsp::Location> {
        Some(lsp::Location::new(self.uri(location.file)?, self.range(location)))
    }

    fn diagnostic(&self, location: Location, severity: DiagnosticSeverity, code: &str, message: String) -> Diagnostic {
        let (code, source) = (Some(NumberOrString::String(code.into())), Some("racelens".into()));
        Diagnostic {
            range: self.range(location),
            severity: Some(severity),
            code,
            source,
            message,
            ..Diagnostic::default()
        }
    }

    /// The diagnostic at one site of a finding.
    pub fn at_site(&self, finding: &Finding, position: usize) -> Diagnostic {
        let site = &finding.sites[position];
        let severity = match site.certainty {
            _ if !site.is_blamed => DiagnosticSeverity::HINT,
            Certainty::Confirmed => DiagnosticSeverity::ERROR,
            Certainty::Likely => DiagnosticSeverity::WARNING,
            Certainty::Possible => DiagnosticSeverity::HINT,
        };
        let message = if position == 0 { finding.message.clone() } else { finding.message_at(site) };
        let others = finding.sites.iter().filter(|other| *other != site).take(MAX_RELATED).map(|other| &other.mark);
        let related = |mark: &Mark| {
            Some(DiagnosticRelatedInformation {
                location: self.location(mark.location)?,
                message: mark.message.clone(),
            })
        };
        let steps = finding.schedule.iter().filter(|_| site.certainty == Certainty::Confirmed).flat_map(|schedule| {
            schedule.steps.iter().zip(1..).filter_map(move |(step, number)| {
                let message = format!("step {number}, `{}`: {}", schedule.threads[step.thread], step.mark.message);
                related(&Mark { message, ..step.mark })
            })
        });
        let steps = steps.filter(|_| !self.shows_schedules);
        let related_information = Some(others.chain(finding.all_notes()).filter_map(related).chain(steps).collect());
        Diagnostic {
            related_information,
            ..self.diagnostic(site.mark.location, severity, finding.code.name(), message)
        }
    }

    pub fn outcome(&self, level: Level) -> Outcome {
        let mut by_file: HashMap<File, Vec<Diagnostic>> =
            self.documents.iter().map(|document| (document.file, Vec::new())).collect();
        for (scope, report) in self.scopes.iter().zip(&*self.reports(level)) {
            let least = scope.settings.least();
            // After a failure, to ask for the programs might fail again.
            let notices = if report.is_complete() { self.notices(scope.project) } else { Vec::new() };
            for (location, message) in notices {
                let notice =
                    self.diagnostic(location, DiagnosticSeverity::INFORMATION, gap_name(GapKind::Budget), message);
                by_file.entry(location.file).or_default().push(notice);
            }
            for (location, message) in unused_allows(report) {
                let tags = Some(vec![lsp::DiagnosticTag::UNNECESSARY]);
                by_file.entry(location.file).or_default().push(Diagnostic {
                    tags,
                    ..self.diagnostic(location, DiagnosticSeverity::HINT, "unused-allow", message)
                });
            }
            for finding in &report.findings {
                for (position, site) in finding.sites.iter().enumerate().filter(|(_, site)| site.certainty >= least) {
                    by_file.entry(site.mark.location.file).or_default().push(self.at_site(finding, position));
                }
            }
            // Syntax errors are the compiler's to show. A missing header is ours, since our flags may differ.
            for gap in &report.gaps {
                let severity = if gap.kind == GapKind::MissingInclude || report.is_failure(gap) {
                    DiagnosticSeverity::INFORMATION
                } else if least == Certainty::Possible {
                    DiagnosticSeverity::HINT
                } else {
                    continue;
                };
                let message = match scope.database_command.filter(|_| gap.kind == GapKind::MissingInclude) {
                    Some(command) => format!("{}; run `{command}` to make a compile_commands.json", gap.message),
                    None => gap.message.clone(),
                };
                let diagnostic = self.diagnostic(gap.location, severity, gap_name(gap.kind), message);
                by_file.entry(gap.location.file).or_default().push(diagnostic);
            }
        }

        let diagnostics = by_file.into_iter().filter_map(|(file, mut diagnostics)| {
            // Two programs that share a file may say the same of it.
            diagnostics.sort_by(|a, b| (a.range.start, &a.message).cmp(&(b.range.start, &b.message)));
            diagnostics.dedup_by(|a, b| (a.range, &a.message) == (b.range, &b.message));
            Some((self.uri(file)?, (self.version(file), diagnostics)))
        });
        Outcome { diagnostics: diagnostics.collect() }
    }
}
