//! Printing a report.

mod human;
mod json;
mod missing;
mod sarif;

use std::io::{self, BufWriter, Write};
use std::path::Path;

use anyhow::Context;
use racelens_ide::{Database, Location, Report};
use racelens_syntax::GapKind;

use crate::project::disk;
use crate::settings;

pub(crate) struct Printer<'a> {
    pub db: &'a Database,
    pub report: &'a Report,
    /// Paths under this folder are printed relative to it.
    pub base: &'a Path,
    /// So are the project's other files, with `..`.
    pub climbs: bool,
    /// The project's root.
    pub root: &'a Path,
    /// How many findings a baseline has taken out.
    pub known: usize,
    /// The flags are only a guess.
    pub lacks_flags: bool,
    pub has_many_files: bool,
}

impl Printer<'_> {
    fn path(&self, location: Location) -> std::borrow::Cow<'_, str> {
        let path = location.path(self.db);
        match path.strip_prefix(self.base) {
            Ok(below) => below.to_string_lossy(),
            Err(_) if self.climbs && !location.file.is_outside(self.db) => {
                disk::relative(self.base, path).to_string_lossy().into_owned().into()
            }
            Err(_) => path.to_string_lossy(),
        }
    }
}

pub(crate) fn gap_name(kind: GapKind) -> &'static str {
    match kind {
        GapKind::Unparsed => "unparsed",
        GapKind::MissingInclude => "missing-include",
        GapKind::UnknownFunction => "unknown-function",
        GapKind::Budget => "budget",
        GapKind::Unsupported => "unsupported",
    }
}

/// The allow comments that silence nothing.
pub(crate) fn unused_allows(report: &Report) -> impl Iterator<Item = (Location, String)> {
    let unused = report.allows.iter().filter(|allow| !allow.used);
    unused.map(|allow| {
        let code = allow.code.replace('`', "'");
        let codes = Vec::from_iter(racelens_ide::Code::all().map(racelens_ide::Code::name));
        let message = match codes.contains(&code.as_str()) {
            true => format!("this comment silences no `{code}`"),
            false => format!("there is no code `{code}`; did you mean `{}`?", settings::nearest(&code, codes)),
        };
        (allow.location, message)
    })
}

/// Writes to standard output. A reader that stops early, such as `head`, is no error.
pub(crate) fn emit(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> anyhow::Result<()> {
    emit_to(&mut io::stdout().lock(), write)
}

pub(crate) fn emit_to(out: &mut dyn Write, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> anyhow::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, out);
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("can't write the report"),
    }
}

/// Whether a character could steer a terminal, or reorder the text around it.
fn is_steering(c: char) -> bool {
    (c.is_control() && c != '\t') || matches!(c, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// Text from a user's files, made safe for a terminal.
pub(crate) fn printable(text: &str) -> String {
    text.chars().map(|c| if is_steering(c) { '\u{FFFD}' } else { c }).collect()
}
