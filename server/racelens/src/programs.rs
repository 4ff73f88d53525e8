//! `racelens programs`.

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::Context;
use racelens_ide::{Database, Program};
use racelens_ir::program::{Member, Need, Reason, entries, members};
use racelens_syntax::Unit;

use crate::cli::{self, InputArgs};
use crate::input::Input;
use crate::output::{self, printable};
use crate::project::disk;
use crate::settings::Settings;

/// A target is known by its output, or by the folder of its objects.
fn target_name(target: &str) -> &str {
    let name = Path::new(target).file_name().and_then(|name| name.to_str()).unwrap_or(target);
    name.strip_suffix(".dir").or_else(|| name.strip_suffix(".p")).unwrap_or(name)
}

fn describe(db: &Database, program: Program<'_>, current: &Path, out: &mut dyn Write) -> io::Result<()> {
    let path = |unit: Unit| disk::relative(current, unit.file(db).path(db)).display().to_string();
    let (members, is_executable) = (members(db, program), entries(db, program).main.is_some());
    let title = if is_executable { "An executable" } else { "A library, whose functions any threads may call" };
    writeln!(out, "{title}:")?;
    let width = members.iter().map(|member| path(member.unit).chars().count()).max().unwrap_or(0);
    for &Member { unit, reason } in members {
        let defines = |Need { name, user }| format!("defines `{name}`, which {} uses", path(user));
        let why = match reason {
            Reason::Main => "defines `main`".to_owned(),
            Reason::Target(target) => format!("is built for `{}`", target_name(&target)),
            Reason::Needed(need) => defines(need),
            Reason::Borrowed(need) => defines(need) + "; only the library calls it",
            Reason::LeftOver if is_executable => "goes with the only `main`".to_owned(),
            Reason::LeftOver => "is needed by no `main`".to_owned(),
        };
        writeln!(out, "  {}", printable(&format!("{:width$}  {why}", path(unit))))?;
    }
    Ok(())
}

pub(crate) fn run(input: InputArgs, db: Database, out: &mut (dyn Write + Send)) -> anyhow::Result<ExitCode> {
    let input = Input::locate(input, Settings::default())?;
    let ((db, projects), current) = (input.load(db)?, input.current);
    racelens_ide::start_pool().context(cli::NO_THREAD)?.install(move || {
        output::emit_to(out, |out| {
            let programs = projects.iter().flat_map(|project| racelens_ide::programs(&db, *project));
            for (position, program) in programs.enumerate() {
                if position > 0 {
                    writeln!(out)?;
                }
                describe(&db, program, &current, out)?;
            }
            Ok(())
        })?;
        Ok(ExitCode::SUCCESS)
    })
}
