//! `racelens dump`.

use std::io::Write;
use std::process::ExitCode;

use anyhow::Context;
use racelens_ide::{Database, Dump};

use crate::cli::{self, InputArgs};
use crate::input::Input;
use crate::output::{self, printable};
use crate::settings::Settings;

pub(crate) fn run(
    stage: Dump,
    input: InputArgs,
    db: Database,
    out: &mut (dyn Write + Send),
) -> anyhow::Result<ExitCode> {
    let (db, projects) = Input::locate(input, Settings::default())?.load(db)?;
    racelens_ide::start_pool().context(cli::NO_THREAD)?.install(move || {
        let programs = Vec::from_iter(projects.iter().flat_map(|project| racelens_ide::programs(&db, *project)));
        output::emit_to(out, |out| {
            for (program, number) in programs.iter().zip(1..) {
                if programs.len() > 1 {
                    writeln!(out, "# program {number} of {}", programs.len())?;
                }
                for line in stage.of(&db, *program).lines() {
                    writeln!(out, "{}", printable(line))?;
                }
            }
            Ok(())
        })?;
        Ok(ExitCode::SUCCESS)
    })
}
