//! The lines at the top of a human report, on the headers and flags that it lacks.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, Write};

use racelens_syntax::GapKind;

use super::{Printer, printable};
use crate::project::{advice, disk};

/// So many missing headers are named.
const MAX_NAMED: usize = 5;

impl Printer<'_> {
    /// Those that most places include come first.
    fn missing_headers(&self) -> Vec<&str> {
        let mut counts = BTreeMap::<&str, usize>::new();
        for gap in self.report.gaps.iter().filter(|gap| gap.kind == GapKind::MissingInclude) {
            *counts.entry(gap.message.split('`').nth(1).unwrap_or_default()).or_default() += 1;
        }
        let mut headers = Vec::from_iter(counts.keys().copied());
        headers.sort_by_key(|header| Reverse(counts[header]));
        headers
    }

    /// How to make a database, from the current folder.
    fn database_advice(&self) -> Option<String> {
        let command = advice::database_command(self.root).filter(|_| self.lacks_flags)?;
        let folder = disk::relative(self.base, self.root);
        let place = if self.base == self.root { String::new() } else { format!(" in {}", folder.display()) };
        Some(format!("there is no compile_commands.json, so the flags are a guess; run `{command}`{place} to make one"))
    }

    fn header_advice(&self, headers: &[&str]) -> String {
        let flags = Vec::from_iter(advice::include_flags(self.root, self.base, headers));
        if flags.is_empty() {
            "install or generate them, and give their folders after `--`, as in `-- -Iinclude`".into()
        } else {
            format!("add `-- {}` to this command", flags.join(" "))
        }
    }

    pub(super) fn missing(&self, out: &mut dyn Write) -> io::Result<()> {
        let headers = self.missing_headers();
        if headers.is_empty() {
            let may_matter = self.has_many_files && !(self.report.gaps.is_empty() && self.report.findings.is_empty());
            let Some(advice) = self.database_advice().filter(|_| may_matter) else { return Ok(()) };
            return writeln!(out, "note: {}\n", printable(&advice));
        }
        let mut named = Vec::from_iter(headers.iter().take(MAX_NAMED).map(|header| format!("`{header}`"))).join(", ");
        if headers.len() > MAX_NAMED {
            named += &format!(" and {} more", headers.len() - MAX_NAMED);
        }
        writeln!(out, "warning: headers are missing, so the code that needs them is misread: {}", printable(&named))?;
        let advice = self.database_advice().unwrap_or_else(|| self.header_advice(&headers));
        writeln!(out, "help: {}\n", printable(&advice))
    }
}
