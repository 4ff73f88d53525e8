//! `--baseline` and `--write-baseline`, and what a project with no database is told.

use crate::support::*;

#[test]
fn only_new_findings_fail_a_check_against_a_baseline() {
    let folder = Folder::new(&[("src/main.c", RACY), ("ci/.keep", "")]);
    let written = folder.run(&["check", "--write-baseline", "ci/known.json"]);
    assert_eq!((written.status, &*written.stdout), (0, "No findings.\n1 more finding is in the baseline.\n"));
    folder.write("src/main.c", format!("\n\n{RACY}"));
    assert_eq!(
        run(folder.command(&["check", "--baseline", "../ci/known.json"]).current_dir(folder.path.join("src"))).status,
        0
    );
    folder.write("src/main.c", RACY.replace("int count", "int count, other").replace("count++", "count++, other++"));
    assert_eq!(subjects(&folder.check(&["--baseline", "ci/known.json"])), ["other"]);
    assert_eq!(folder.run(&["check", "--baseline", "ci/known.json"]).status, 1);
}

#[test]
fn a_baseline_of_the_first_format_opens_and_a_bad_one_is_refused() {
    let first = std::fs::read_to_string(repository().join("tests/baselines/version-1.json")).unwrap();
    let folder = Folder::new(&[
        ("main.c", RACY),
        ("first.json", &first),
        ("later.json", "{\"version\": 99}"),
        ("torn.json", "{"),
    ]);
    assert_eq!(folder.run(&["check", "--baseline", "first.json"]).status, 0);
    folder.run(&["check", "--baseline", "later.json"]).assert_refused("a later release");
    folder.run(&["check", "--baseline", "torn.json"]).assert_refused("can't read torn.json");
    folder.run(&["check", "--baseline", "none.json"]).assert_refused("--write-baseline");
}

/// A release with another model of memory wrote this baseline. It is never to be written again.
#[test]
fn the_subjects_of_an_earlier_release_still_match() {
    let read = |path: &str| std::fs::read_to_string(repository().join(path)).unwrap();
    let folder = Folder::new(&[]);
    folder.write("known.json", read("tests/baselines/fixtures.json"));
    for fixture in [
        "memory/allocation-wrapper.c",
        "memory/escape.c",
        "memory/fields.c",
        "ownership/queue-unlocked.c",
        "types/mutex-methods.c",
        "types/puns.c",
    ] {
        let (_, name) = fixture.split_once('/').unwrap();
        folder.write(name, read(&format!("fixtures/{fixture}")));
        assert_eq!(folder.run(&["check", name]).status, 1, "{name}");
        assert_eq!(folder.run(&["check", name, "--baseline", "known.json"]).status, 0, "{name}");
    }
}

#[test]
fn an_entry_matches_by_the_file_of_any_site() {
    let main = "#include <pthread.h>\nint count;\nvoid *work(void *);\n\
        int main(void) { pthread_t t; pthread_create(&t, 0, work, 0); count++; }\n";
    let work = "extern int count;\nvoid *work(void *arg) { count++; return arg; }\n";
    let folder = Folder::new(&[("main.c", main), ("work.c", work), ("idle.c", "int idle;\n")]);
    for (file, status) in [("main.c", 0), ("work.c", 0), ("idle.c", 1)] {
        let entry = serde_json::json!({"file": file, "code": "data-race", "subject": "count"});
        folder.write("known.json", serde_json::json!({"version": 1, "findings": [entry]}).to_string());
        assert_eq!(folder.run(&["check", "--baseline", "known.json"]).status, status, "{file}");
    }
}
