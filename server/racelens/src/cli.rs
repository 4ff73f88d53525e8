//! The command line.

use std::io::{self, Write};
use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use clap::{Args, Parser};
use racelens_ide::{Database, Dump, Failure};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::output::printable;
use crate::project::disk::Disk;
use crate::settings::{Check, Format, MemoryModel, Stage};
use crate::{check, dump, explain, lsp, programs};

pub(crate) const NO_THREAD: &str = "can't start a thread; `ulimit -v`, `-d` or `-u` may be too low";

/// Finds data races, deadlocks and failing assertions in C.
#[derive(Parser)]
#[command(name = "racelens", version, arg_required_else_help = true)]
pub enum Command {
    /// Analyse a program
    #[command(
        after_help = "Exit status: 0, nothing confirmed or likely; 1, at least one such finding; 2, could not run, or failed inside."
    )]
    Check(CheckArgs),
    /// Run the language server on standard input and output
    Lsp {
        /// Accepted for clients that pass it
        #[arg(long)]
        stdio: bool,
    },
    /// List the executables and libraries that the files make, and why each file is where it is
    Programs(InputArgs),
    /// Say what a finding means, and how it is usually fixed
    Explain {
        /// A finding's code, such as data-race
        code: String,
    },
    /// Print what a stage has worked out, for contributors. The text may change in any release
    Dump {
        stage: Dump,
        #[command(flatten)]
        input: InputArgs,
    },
}

/// What to analyse, and how.
#[derive(Args)]
pub struct InputArgs {
    /// C files, or folders of them [default: the current folder]
    pub paths: Vec<PathBuf>,
    /// The folder of a compile_commands.json or a compile_flags.txt
    #[arg(short = 'p', value_name = "DIR")]
    pub database: Option<PathBuf>,
    /// The memory model [default: c11]
    #[arg(long)]
    pub memory_model: Option<MemoryModel>,
    /// Run-time error checks to add
    #[arg(long, value_delimiter = ',')]
    pub checks: Vec<Check>,
    /// Stages to leave out, which costs precision and never soundness
    #[arg(long, value_delimiter = ',')]
    pub without: Vec<Stage>,
    /// The compiler to ask for its macros and include folders [default: the one on PATH]
    #[arg(long, value_name = "PROGRAM")]
    pub compiler: Option<PathBuf>,
    /// Flags for the compiler, such as -I and -D
    #[arg(last = true, value_name = "COMPILER FLAGS")]
    pub flags: Vec<String>,
}

#[derive(Args)]
pub struct CheckArgs {
    #[command(flatten)]
    pub input: InputArgs,
    /// How to print the report [default: human]
    #[arg(long)]
    pub format: Option<Format>,
    /// List possible findings, and each gap, in human output too
    #[arg(long)]
    pub all: bool,
    /// Apply the fixes that are surely right, and report what is left
    #[arg(long)]
    pub fix: bool,
    /// Try and list the fixes of every finding that is shown, however long that takes
    #[arg(long)]
    pub list_fixes: bool,
    /// Leave out the findings that this file lists, so that only new ones fail the check
    #[arg(long, value_name = "FILE")]
    pub baseline: Option<PathBuf>,
    /// List the findings in this file, and leave them out
    #[arg(long, value_name = "FILE", conflicts_with = "baseline")]
    pub write_baseline: Option<PathBuf>,
}

/// To stderr, at the level that `RACELENS_LOG` names.
pub fn start_logging() {
    let level =
        std::env::var("RACELENS_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(tracing::Level::ERROR);
    let only_ours = Targets::new().with_target("racelens", level);
    tracing_subscriber::registry()
        .with(tracing_subscriber::fmt::layer().with_writer(std::io::stderr))
        .with(only_ours)
        .init();
}

pub fn run() -> ExitCode {
    let command = Command::parse();
    start_logging();
    execute(command, Database::new(Arc::new(Disk)), &mut io::stdout(), &mut io::stderr())
}

/// `check` and `dump` work in `db`, and print to `out`. Whatever goes wrong, a panic too, is told to `errors`, with status 2.
pub fn execute(command: Command, db: Database, out: &mut (dyn Write + Send), errors: &mut dyn Write) -> ExitCode {
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| match command {
        Command::Check(args) => check::run(args, db, out),
        Command::Dump { stage, input } => dump::run(stage, input, db, out),
        Command::Programs(input) => programs::run(input, db, out),
        Command::Lsp { .. } => lsp::run(),
        Command::Explain { code } => explain::run(&code),
    }));
    let cause = match outcome {
        Ok(Ok(status)) => return status,
        Ok(Err(error)) => format!("{error:#}"),
        Err(payload) => format!("racelens failed: {}", Failure::cause_of(&*payload)),
    };
    // If this can't be written, the status is all that is left to say it.
    let _ = writeln!(errors, "error: {}", printable(&cause));
    ExitCode::from(2)
}
