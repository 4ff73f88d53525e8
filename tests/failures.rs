//! A panic inside racelens. The command line runs in this process, in a database that panics where a test says.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use clap::Parser;
use racelens::cli::{self, Command};
use racelens::project::disk::Disk;
use racelens_ide::{Certainty, Code, Database, Depth, FileSystem, Project, Report};
use racelens_syntax::{Contents, Db, Unit};
use serde_json::Value;

use crate::support::*;

const CAUSE: &str = "a panic from the test";

/// A race on `count`, an unlock of a lock that is not held, and an assertion that fails.
const FAULTY: &str = "#include <assert.h>
#include <pthread.h>
static int count;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static void *worker(void *arg) {
\tcount++;
\treturn arg;
}
int main(int argc, char **argv) {
\tpthread_t a, b;
\tpthread_create(&a, 0, worker, 0);
\tpthread_create(&b, 0, worker, 0);
\tif (argc == 2) pthread_mutex_unlock(&lock);
\tassert(argc != 3);
}
";

/// A database that panics at a query, whenever `fails` says so.
fn failing_when(query: &'static str, fails: impl Fn() -> bool + Send + Sync + 'static) -> Database {
    Database::observed(Arc::new(Disk), move |executed| {
        if executed.split('(').next() == Some(query) && fails() {
            panic!("{CAUSE}");
        }
    })
}

fn failing(query: &'static str) -> Database {
    failing_when(query, || true)
}

/// It runs the query once, and fails from then on.
fn failing_again(query: &'static str) -> Database {
    let runs = AtomicUsize::new(0);
    failing_when(query, move || runs.fetch_add(1, Ordering::Relaxed) > 0)
}

/// Checks a folder, which must end with status 2 and the cause. Gives the output.
#[track_caller]
fn check(folder: &Folder, db: Database, flags: &[&str]) -> String {
    let command = Command::parse_from([&["racelens", "check", folder.path.to_str().unwrap()], flags].concat());
    let (mut out, mut errors) = (Vec::new(), Vec::new());
    let status = cli::execute(command, db, &mut out, &mut errors);
    let errors = String::from_utf8(errors).unwrap();
    assert_eq!(status, ExitCode::from(2), "{errors}");
    assert!(errors.contains(CAUSE), "{errors}");
    String::from_utf8(out).unwrap()
}

#[track_caller]
fn incomplete_json(folder: &Folder, db: Database) -> Value {
    let report: Value = serde_json::from_str(&check(folder, db, &["--format", "json"])).unwrap();
    assert_eq!(report["complete"], false);
    assert!(each(&report["gaps"], "message").iter().any(|message| message.contains("racelens failed")));
    report
}

fn codes(report: &Value) -> Vec<&str> {
    let mut codes = each(&report["findings"], "code");
    codes.sort();
    codes
}

#[test]
fn a_stage_that_fails_leaves_the_findings_of_the_others() {
    let folder = Folder::new(&[("main.c", FAULTY)]);
    let all = ["assertion", "data-race", "unlock-not-held"];
    let whole = folder.check(&[]);
    assert_eq!(whole["complete"], true);
    assert_eq!(codes(&whole), all);
    for query in ["exploration", "shared_unfolding"] {
        assert_eq!(codes(&incomplete_json(&folder, failing(query))), all, "{query}");
    }
    assert_eq!(codes(&incomplete_json(&folder, failing("values"))), ["data-race", "unlock-not-held"]);
    assert_eq!(codes(&incomplete_json(&folder, failing("races"))), ["unlock-not-held"]);
}

#[test]
fn a_kind_of_finding_that_fails_leaves_the_other_kinds() {
    // Only the description of races asks for this query.
    let report = incomplete_json(&Folder::new(&[("main.c", FAULTY)]), failing("region_guards"));
    assert_eq!(codes(&report), ["assertion", "unlock-not-held"]);
    assert_eq!(each(&report["findings"], "certainty"), ["confirmed", "possible"]);
    assert_eq!(each(&report["assertions"], "status"), ["violated"]);
}

#[test]
fn a_kind_of_finding_that_fails_is_tried_again_without_the_explorer() {
    let is_first = AtomicBool::new(true);
    let db = failing_when("region_guards", move || is_first.swap(false, Ordering::Relaxed));
    let report = incomplete_json(&Folder::new(&[("main.c", RACY)]), db);
    assert_eq!(subjects(&report), ["count"]);
    assert_eq!(each(&report["findings"], "certainty"), ["likely"]);
}

#[test]
fn a_program_that_fails_leaves_the_other_programs() {
    let folder = Folder::new(&[("a.c", RACY), ("b.c", &RACY.replace("count", "other"))]);
    let report = incomplete_json(&folder, failing_again("solution"));
    assert_eq!(subjects(&report), ["count"]);
    assert!(report["gaps"][0]["location"]["file"].as_str().unwrap().ends_with("b.c"));
}

#[test]
fn every_format_says_that_the_report_is_incomplete() {
    let folder = Folder::new(&[("main.c", &format!("// racelens: allow(deadlock) reason\n{RACY}"))]);
    let human = check(&folder, failing("solution"), &[]);
    assert!(human.lines().last().unwrap().starts_with("This report is incomplete"), "{human}");
    assert!(!human.contains("No findings") && !human.contains("unused-allow"), "{human}");
    let sarif: Value = serde_json::from_str(&check(&folder, failing("exploration"), &["--format", "sarif"])).unwrap();
    let invocation = &sarif["runs"][0]["invocations"][0];
    assert_eq!(invocation["executionSuccessful"], false);
    assert_eq!(each(&invocation["toolExecutionNotifications"], "level"), ["error"]);
    assert_eq!(each(&sarif["runs"][0]["results"], "ruleId"), ["data-race"]);
}

#[test]
fn an_incomplete_report_changes_no_file() {
    let folder = Folder::new(&[("main.c", RACY), ("known.json", "as it was")]);
    let baseline = folder.path.join("known.json");
    let out = check(&folder, failing("exploration"), &["--fix", "--write-baseline", baseline.to_str().unwrap()]);
    assert!(out.contains("data-race"), "{out}");
    assert_eq!(folder.read("main.c"), RACY);
    assert_eq!(folder.read("known.json"), "as it was");
}

#[test]
fn a_fix_whose_trial_fails_is_neither_listed_nor_applied() {
    let folder = Folder::new(&[("main.c", RACY)]);
    // The file is indexed a second time only after an edit.
    let report = incomplete_json(&folder, failing_again("index"));
    assert_eq!(subjects(&report), ["count"]);
    assert_eq!(items(&report["findings"][0]["fixes"]).len(), 0);
    check(&folder, failing_again("index"), &["--fix"]);
    assert_eq!(folder.read("main.c"), RACY);
}

struct BrokenDisk;

impl FileSystem for BrokenDisk {
    fn canonical(&self, path: &Path) -> PathBuf {
        path.to_owned()
    }

    fn read(&self, _: &Path) -> Contents {
        panic!("{CAUSE}")
    }
}

#[test]
fn a_panic_in_loading_or_printing_has_status_2() {
    let folder = Folder::new(&[("main.c", RACY)]);
    assert_eq!(check(&folder, Database::new(Arc::new(BrokenDisk)), &[]), "");
    // Printing a place needs the lines of its file.
    assert!(!check(&folder, failing("lines"), &[]).contains("No findings"));
}

/// As the language server does it: one database, and a report at each depth.
#[test]
fn a_database_that_has_seen_a_failure_goes_on() {
    let folder = Folder::new(&[("main.c", RACY)]);
    let is_broken = Arc::new(AtomicBool::new(true));
    let switch = is_broken.clone();
    let db = failing_when("exploration", move || switch.load(Ordering::Relaxed));
    let unit = Unit::new(&db, db.file(&folder.path.join("main.c")), crate::incremental::flags());
    let project = Project::new(&db, vec![unit], Arc::default(), Vec::new(), Default::default());
    let outcome = |depth| {
        let db = db.clone();
        racelens_ide::pool().install(move || {
            let mut report = Report::default();
            report.add(&db, project, depth, |_| true);
            let found: Vec<_> = report.findings.iter().map(|finding| (finding.code, finding.certainty)).collect();
            (report.is_complete(), found)
        })
    };
    assert_eq!(outcome(Depth::Quick), (true, vec![(Code::DataRace, Certainty::Likely)]));
    assert_eq!(outcome(Depth::Full), (false, vec![(Code::DataRace, Certainty::Likely)]));
    is_broken.store(false, Ordering::Relaxed);
    assert_eq!(outcome(Depth::Full), (true, vec![(Code::DataRace, Certainty::Confirmed)]));
}
