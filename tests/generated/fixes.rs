//! `--fix` leaves a working program working: gcc compiles the result, it still ends well, and it has no new fault.

use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use racelens_ide::fixes::{Outcome, fix_project};
use racelens_ide::{Certainty, Code, Database, Depth, Finding, Project, Report};
use racelens_ir::options::{MemoryModel, Options};
use racelens_syntax::{Db, Unit};
use rayon::prelude::*;

use super::{OneFile, check_all, few_seeds};
use crate::support::*;

const TRIALS: usize = 6;
const INPUTS: &str = "__attribute__((weak)) int __VERIFIER_nondet_int(void) { return 1; }\n";
/// A program that runs for longer is taken never to end. Its fixed form gets far more time.
const SECONDS_BEFORE: &str = "0.5";
const SECONDS_AFTER: &str = "20";
/// A racy program may end badly now and then, with or without a fix. It ends well if it does so in this many runs.
const RUNS: usize = 200;

/// Gives gcc's complaints, if it has any. Warnings that mean a wrong edit are errors.
fn compile(folder: &Folder, name: &str, text: &str) -> Result<(), String> {
    folder.write(&format!("{name}.c"), text);
    let gcc = run(Command::new("gcc")
        .args(["-c", "-pthread", "-Werror=implicit-function-declaration", "-Werror=discarded-qualifiers"])
        .args(["-Werror=incompatible-pointer-types", "-Werror=int-conversion", &format!("{name}.c")])
        .current_dir(&folder.path));
    if gcc.status == 0 { Ok(()) } else { Err(gcc.stderr) }
}

fn links(folder: &Folder, name: &str) -> bool {
    let files = [&format!("{name}.o"), "inputs.c", "-pthread", "-lm", "-o", name];
    run(Command::new("gcc").args(files).current_dir(&folder.path)).status == 0
}

/// Whether it exits by itself, and not by a signal.
fn ends_well(folder: &Folder, name: &str, seconds: &str) -> bool {
    let mut command = Command::new("timeout");
    command.args(["--signal=KILL", seconds, &format!("./{name}")]).current_dir(&folder.path);
    let status = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).status().unwrap();
    status.code().is_some_and(|code| !(124..160).contains(&code))
}

/// A race or a failed assertion that was only suspected before may be confirmed now, since the search takes other ways.
fn is_new(finding: &Finding, before: &[Finding]) -> bool {
    let was_there = |old: &Finding| match finding.code {
        Code::DataRace | Code::Assertion => old.code == finding.code,
        _ => old.code == finding.code && old.subject == finding.subject && old.certainty > Certainty::Possible,
    };
    finding.certainty == Certainty::Confirmed && !before.iter().any(was_there)
}

#[derive(Default)]
struct Counts {
    fixed: AtomicUsize,
    run: AtomicUsize,
}

fn harm(text: &str, counts: &Counts) -> Option<String> {
    let mut db = Database::new(Arc::new(OneFile(text.into())));
    let file = db.file(Path::new("/main.c"));
    let unit = Unit::new(&db, file, crate::incremental::flags());
    let project = Project::new(&db, vec![unit], Arc::default(), Vec::new(), Options::new(MemoryModel::C11, &[], &[]));
    let findings = |db: &Database| {
        let mut report = Report::default();
        report.add(db, project, Depth::Full, |_| true);
        report.findings
    };
    let (before, mut outcome) = (findings(&db), Outcome::default());
    fix_project(&mut db, project, Certainty::Likely, TRIALS, &mut outcome).unwrap();
    if outcome.fixed.is_empty() {
        return None;
    }
    counts.fixed.fetch_add(1, Ordering::Relaxed);
    let fault = findings(&db).into_iter().find(|finding| is_new(finding, &before));
    let fault = fault.map(|fault| format!("the explorer finds that {}", fault.message));
    // A program that misuses a lock ends well only by luck.
    let is_lucky = before.iter().any(|old| old.code == Code::UnlockNotHeld && old.certainty == Certainty::Confirmed);
    let problem = fault.or_else(|| if is_lucky { None } else { native_harm(text, file.text(&db), counts) })?;
    Some(format!("{problem}, after {:?}:\n{}", outcome.fixed, file.text(&db)))
}

fn native_harm(text: &str, fixed: &str, counts: &Counts) -> Option<String> {
    let folder = Folder::new(&[("inputs.c", INPUTS)]);
    compile(&folder, "before", text).ok()?;
    if let Err(complaints) = compile(&folder, "after", fixed) {
        return Some(format!("gcc says\n{complaints}"));
    }
    if !links(&folder, "before") || !ends_well(&folder, "before", SECONDS_BEFORE) {
        return None;
    }
    counts.run.fetch_add(1, Ordering::Relaxed);
    let fails = || !ends_well(&folder, "after", SECONDS_AFTER);
    let is_broken = !links(&folder, "after")
        || (fails() && (0..RUNS).all(|_| ends_well(&folder, "before", SECONDS_BEFORE)) && fails() && fails());
    is_broken.then(|| "it no longer ends well".to_owned())
}

#[test]
fn a_change_that_breaks_a_program_is_noticed() {
    let harm = |body: &str| {
        let program = |body: &str| format!("int *p;\nint main(void) {{ {body} }}\n");
        native_harm(&program("return p && *p;"), &program(body), &Counts::default())
    };
    assert_eq!(harm("return p ? *p : 0;"), None);
    assert_eq!(harm("return *p;").as_deref(), Some("it no longer ends well"));
    assert!(harm("return *q;").is_some_and(|problem| problem.starts_with("gcc says")));
}

#[test]
fn a_generated_program_works_after_its_fixes() {
    let (seeds, counts) = (few_seeds(80), Counts::default());
    check_all(seeds.clone(), |text, _| harm(text, &counts));
    let (all, fixed, run) = (seeds.count(), counts.fixed.into_inner(), counts.run.into_inner());
    println!("{all} programs: {fixed} are fixed, and {run} of those are run");
    assert!(all < 80 || run > all / 10);
}

#[test]
fn a_racy_fixture_works_after_its_fixes() {
    let is_racy = |text: &str| {
        ["+data-race", "!data-race", "*data-race", "lock-leak", "wait-without-lock"]
            .iter()
            .any(|mark| text.contains(mark))
    };
    let counts = Counts::default();
    let one = |path: &std::path::PathBuf| {
        let text = std::fs::read_to_string(path).unwrap();
        let is_plain = !text.contains("// flags:") && !text.contains("// args:");
        let problem = if is_plain && is_racy(&text) { harm(&text, &counts) } else { None };
        problem.map(|problem| format!("{}: {problem}", path.display()))
    };
    let problems: Vec<String> =
        racelens_ide::pool().install(|| crate::fixtures::all().par_iter().filter_map(one).collect());
    assert!(problems.is_empty(), "{}", problems.join("\n"));
    let (fixed, run) = (counts.fixed.into_inner(), counts.run.into_inner());
    println!("{fixed} fixtures are fixed, and {run} of those are run");
    assert!(run > 20);
}
