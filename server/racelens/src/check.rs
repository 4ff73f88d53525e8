//! `racelens check`.

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, bail};
use racelens_ide::{Certainty, Database, Depth, Report};

use crate::baseline::Baseline;
use crate::cli::{self, CheckArgs};
use crate::fixing;
use crate::input::Input;
use crate::output::{self, Printer};
use crate::progress::Bar;
use crate::settings::{Format, Settings};

/// What is said on stderr of an incomplete report. `undone` is what was asked for, and is left undone because of it.
fn failure_message(report: &Report, undone: &[&str]) -> String {
    let causes: Vec<String> =
        report.failures.iter().map(|failure| format!("in `{}` ({})", failure.part, failure.cause)).collect();
    let mut message = format!("racelens failed {}, so the report is incomplete", causes.join(", "));
    for what in undone {
        message.push_str("; ");
        message.push_str(what);
    }
    message
}

/// An incomplete report is printed, and is then an error.
pub(crate) fn run(args: CheckArgs, db: Database, out: &mut (dyn Write + Send)) -> anyhow::Result<ExitCode> {
    let CheckArgs { input, format, all, fix, list_fixes, baseline, write_baseline } = args;
    let input = Input::locate(input, Settings { format, all: all.then_some(true), ..Settings::default() })?;
    let mut baseline = baseline.as_deref().map(Baseline::read).transpose()?;
    let (mut db, projects) = input.load(db)?;
    let Input { root, current, is_named_from_here, .. } = input;
    let settings = &root.settings;
    let root_path = &root.path;
    let climbs = is_named_from_here || db.is_at_home(&current);
    let lacks_flags = root.lacks_flags();
    racelens_ide::start_pool().context(cli::NO_THREAD)?.install(move || {
        let mut report = Report::default();
        let format = settings.format.unwrap_or_default();
        let mut undone = Vec::new();
        if fix {
            match fixing::plan(&mut db, &projects, settings.least()) {
                Ok(changes) => fixing::write(&db, changes)?,
                Err((project, failure)) => {
                    report.add_failure(&db, project, failure);
                    undone.push("no fix is applied");
                }
            }
        }
        for &project in &projects {
            let (mut own, bar) = (Report::default(), Bar::new());
            own.add_all(&mut db, project, Depth::Full.into(), &|progress| bar.show(progress));
            if own.is_complete() && (list_fixes || format != Format::Human) {
                fixing::list(&mut db, project, &mut own, settings.least(), list_fixes);
            }
            report.merge(&db, own);
        }
        if let Some(path) = &write_baseline {
            if report.is_complete() {
                crate::baseline::write(path, &db, &report)?;
                baseline = Some(Baseline::read(path)?);
            } else {
                undone.push("the baseline is not written");
            }
        }
        let known = baseline.map_or(0, |baseline| baseline.apply(&db, &mut report));
        let has_many_files = projects.iter().any(|project| project.units(&db).len() > 1);
        let printer = Printer {
            db: &db,
            report: &report,
            base: &current,
            climbs,
            root: root_path,
            known,
            lacks_flags,
            has_many_files,
        };
        output::emit_to(out, |out| match format {
            Format::Human => printer.human(settings.all.unwrap_or(false), out),
            Format::Json => printer.json(out),
            Format::Sarif => printer.sarif(out),
        })?;
        if !report.is_complete() {
            bail!(failure_message(&report, &undone));
        }
        let faulty = report.findings.iter().any(|finding| finding.certainty > Certainty::Possible);
        // The process is about to end, and taking the database apart would only delay that.
        std::mem::forget((db, report));
        Ok(ExitCode::from(u8::from(faulty)))
    })
}
