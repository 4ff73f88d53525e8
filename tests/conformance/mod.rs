//! Checks the models of libc, POSIX and threads against the real functions.
//!
//! Each call is made natively, and its outcome is recorded as conditions in C. racelens then gets a small program with
//! the same call and an assertion that fails on that outcome, and must not prove it. In the other direction, it must not
//! confirm an outcome that the call's line says is impossible.
//!
//! `RACELENS_CALLS` keeps only the calls whose text or place contains it, and prints each program with its verdict.

mod calls;
mod native;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering};

use racelens::project::{Loader, Root};
use racelens::settings::{ProgramSettings, Settings, Stage};
use racelens_ide::{Database, Depth, Project, Report, Status};
use racelens_syntax::{Contents, Db, File, GapKind};

use crate::support::{Folder, repository};
use calls::Call;
use native::Outcome;

/// The files of models whose functions are not the C library's.
const OTHER_LIBRARIES: [&str; 10] =
    ["cmsis", "freertos", "glib", "libevent", "libuv", "linux", "linux_helpers", "openssl", "win32", "zlib"];
/// Each has a database of its own, and reads the headers again.
const MAX_WORKERS: usize = 4;

#[derive(Clone, Copy, Debug)]
enum Stages {
    Static,
    All,
}

/// One file with the system's headers, which is edited to be each program in turn.
struct Analyser {
    db: Database,
    file: File,
    without_explorer: Project,
    with_explorer: Project,
    is_verbose: bool,
}

impl Analyser {
    fn new(settings: &str) -> Self {
        let folder = Folder::new(&[("main.c", ""), ("racelens.toml", settings)]);
        let (mut loader, files) = (Loader::default(), [folder.path.join("main.c")]);
        let mut project = |key: &str, without| {
            let settings = Settings { without, compiler: Some("gcc".into()), ..Settings::load(&folder.path).unwrap() };
            let root = Root::open(folder.path.clone(), settings).unwrap();
            loader.project(key.to_owned(), &root, &ProgramSettings::default(), &files).unwrap()
        };
        let (without_explorer, with_explorer) = (project("static", vec![Stage::Explore]), project("all", Vec::new()));
        let file = loader.db.file(&files[0]);
        Self { db: loader.db, file, without_explorer, with_explorer, is_verbose: chosen_calls().is_some() }
    }

    /// The verdict on an assertion that fails if all the conditions hold after the call.
    fn verdict(&mut self, stages: Stages, call: &Call, conditions: &[&str]) -> Status {
        let condition = conditions.join(" && ");
        let result = if calls::words(&condition).contains("r") { "__auto_type r = " } else { "" };
        let ending = format!("{result}{};\nif ({condition}) assert(0);", call.expression);
        let program = format!("{}{}", call.globals, call.function("int main(void)", "helper", &ending));
        self.db.set_contents(self.file, Contents::Text(format!("{}{program}", call.headers()).into()));
        let project = match stages {
            Stages::Static => self.without_explorer,
            Stages::All => self.with_explorer,
        };
        let db = self.db.clone();
        let report = racelens_ide::pool().install(move || {
            let mut report = Report::default();
            report.add(&db, project, Depth::Full, |_| true);
            report
        });
        // A program that racelens can't read would pass for no good reason. A model may say what it leaves out.
        let is_excused = |kind| matches!(kind, GapKind::UnknownFunction | GapKind::Unsupported);
        let gaps = Vec::from_iter(report.gaps.iter().filter(|gap| !is_excused(gap.kind)));
        assert!(gaps.is_empty() && report.assertions.len() == 1, "{}: {gaps:?}\n{program}", call.place);
        let status = report.assertions[0].status;
        if self.is_verbose {
            println!("{program}// {stages:?}: {status:?}\n");
        }
        status
    }

    fn rules_out(&mut self, stages: Stages, call: &Call, conditions: &[&str]) -> bool {
        matches!(self.verdict(stages, call, conditions), Status::Proved | Status::Unreachable)
    }

    /// The first part of an outcome that is ruled out by itself.
    fn part_ruled_out(&mut self, stages: Stages, call: &Call, outcome: &Outcome) -> Option<String> {
        let mut is_ruled_out = |condition: &&str| match &outcome.result {
            // What the result points to is there only for that result.
            Some(result) if result != condition && calls::words(condition).contains("r") => {
                self.rules_out(stages, call, &[result, condition])
            }
            _ => self.rules_out(stages, call, &[condition]),
        };
        let condition = outcome.conditions().into_iter().find(&mut is_ruled_out)?;
        if !condition.contains(" && ") {
            return Some(condition.to_owned());
        }
        // For an array, one element says more than all of them.
        Some(condition.split(" && ").find(is_ruled_out).unwrap_or(condition).to_owned())
    }

    /// Says which stage rules out an outcome, if any does.
    fn denial(&mut self, call: &Call, outcome: &Outcome) -> Option<String> {
        let conditions = outcome.conditions();
        let whole = || conditions.join(" && ");
        if self.rules_out(Stages::Static, call, &conditions) {
            let part = self.part_ruled_out(Stages::Static, call, outcome).unwrap_or_else(whole);
            return Some(format!("the static stages rule out {part}"));
        }
        // The explorer gives up at the first test of something that it does not know. So it also gets each part alone.
        let part = match self.verdict(Stages::All, call, &conditions) {
            Status::Violated => return None,
            Status::Unproved => self.part_ruled_out(Stages::All, call, outcome)?,
            Status::Proved | Status::Unreachable => {
                self.part_ruled_out(Stages::All, call, outcome).unwrap_or_else(whole)
            }
        };
        Some(format!("the explorer rules out {part}"))
    }

    /// Where racelens and the real function disagree, in one line.
    fn disagreement(&mut self, call: &Call, outcomes: &[Outcome]) -> Option<String> {
        let mut problems = Vec::from_iter(outcomes.iter().filter_map(|outcome| self.denial(call, outcome)));
        let mut impossible = call.impossible.clone();
        if call.has_one_result {
            impossible.extend(outcomes[0].result.iter().map(|result| format!("!({result})")));
        }
        for condition in impossible {
            if self.verdict(Stages::All, call, &[&condition]) == Status::Violated {
                problems.push(format!("the explorer confirms the impossible {condition}"));
            }
        }
        if call.blocks && self.verdict(Stages::All, call, &["1"]) == Status::Violated {
            problems.push("the explorer confirms that it returns".to_owned());
        }
        if problems.is_empty() {
            return None;
        }
        let seen = outcomes.first().map_or("blocks".to_owned(), Outcome::summary);
        Some(format!("{}: {} [{seen}]: {}", call.place, call.text, problems.join("; ")))
    }
}

fn chosen_calls() -> Option<String> {
    std::env::var("RACELENS_CALLS").ok()
}

#[test]
fn the_models_allow_what_the_real_functions_do() {
    let fixtures = calls::fixtures();
    let mut calls = calls::all(&fixtures);
    if let Some(chosen) = chosen_calls() {
        calls.retain(|call| call.text.contains(&chosen) || call.place.contains(&chosen));
    }
    let outcomes = native::outcomes(&calls, &fixtures);
    let next = AtomicUsize::new(0);
    let work = || {
        let (mut analyser, mut failures) = (Analyser::new(""), Vec::new());
        loop {
            let number = next.fetch_add(1, Ordering::Relaxed);
            let Some(call) = calls.get(number) else { return failures };
            failures.extend(analyser.disagreement(call, &outcomes[number]).map(|failure| (number, failure)));
        }
    };
    let mut failures: Vec<_> = std::thread::scope(|scope| {
        let count = racelens_ide::pool().current_num_threads().min(MAX_WORKERS);
        let workers = Vec::from_iter((0..count).map(|_| scope.spawn(work)));
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    failures.sort();
    for (_, failure) in &failures {
        println!("{failure}");
    }
    assert!(failures.is_empty(), "racelens is wrong about {} of {} calls", failures.len(), calls.len());
}

#[test]
fn a_wrong_model_is_caught() {
    let controls = [
        ("close(-1)", "close = 'return(0)'", "the static stages rule out r == -1"),
        ("dup(-1)", "__errno_location = 'return(thread_object(other))'", "rules out errno == 9"),
        ("getrlimit(RLIMIT_CORE, &limit)", "getrlimit = ''", "the static stages rule out limit.rlim_cur == 0"),
        ("strcpy(buf, \"abc\")", "strcpy = 'write($1, 3); return($1)'", "out buf[3] == 0"),
        ("strchr(text, 'z')", "strchr = 'return($1)'", "the static stages rule out r == 0"),
        ("strspn(\"aab\", \"a\")", "strspn = 'return(length($1))'", "the explorer rules out r == 2"),
        ("isatty(-1) @never r == 1", "isatty = 'return(any(0, 1))'", "confirms the impossible r == 1"),
        ("toupper('a') @only", "toupper = 'return(any())'", "confirms the impossible !(r == 65)"),
        ("pause() @blocks", "pause = 'return(-1)'", "confirms that it returns"),
    ];
    let fixtures = calls::fixtures();
    let calls = controls.map(|(line, ..)| calls::parse("control", line, &fixtures));
    let outcomes = native::outcomes(&calls, &fixtures);
    for ((call, outcomes), (_, model, expected)) in calls.iter().zip(&outcomes).zip(controls) {
        let found = Analyser::new(&format!("[models]\n{model}")).disagreement(call, outcomes).unwrap_or_default();
        assert!(found.contains(expected), "{model}: {found}");
    }
}

fn modelled_functions() -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    for entry in std::fs::read_dir(repository().join("server/ir/models")).unwrap() {
        let path = entry.unwrap().path();
        if OTHER_LIBRARIES.iter().any(|name| path.ends_with(format!("{name}.toml"))) {
            continue;
        }
        let text = std::fs::read_to_string(path).unwrap();
        let tables: toml::Table = text.parse().unwrap();
        let keys = tables.values().filter_map(toml::Value::as_table).flat_map(toml::Table::keys);
        names.extend(keys.flat_map(|key| key.split_whitespace()).map(str::to_owned));
    }
    names
}

#[test]
fn every_modelled_function_is_called_or_has_a_reason_not_to_be() {
    let modelled = modelled_functions();
    let covered = BTreeSet::from_iter(calls::all(&calls::fixtures()).into_iter().flat_map(|call| call.covered));
    let called = &modelled & &covered;
    let mut excused = BTreeSet::new();
    for (number, entry) in calls::entries("not_run.txt") {
        let (_, names) = entry.split_once(": ").unwrap_or_else(|| panic!("not_run.txt:{number}: no reason"));
        excused.extend(calls::words(names));
    }
    println!("{} functions are called, and {} are not", called.len(), excused.len());
    let lists = [
        (&(&modelled - &called) - &excused, "add a call of each, or a reason to not_run.txt"),
        (&excused & &called, "these are called, so take them out of not_run.txt"),
        (&excused - &modelled, "these have no model, so take them out of not_run.txt"),
    ];
    let problems = Vec::from_iter(lists.iter().filter(|(names, _)| !names.is_empty()));
    assert!(problems.is_empty(), "{problems:?}");
}
