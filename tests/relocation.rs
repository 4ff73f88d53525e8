//! A project gives the same bytes wherever it lies.

use std::path::Path;

use serde_json::json;

use crate::support::*;

/// They differ in length and depth, and sort before and after any other folder. Meson names a target's folder like the last.
const PLACES: [&str; 4] = ["a", "zz/some where/far/down/the/tree", "checkout-2/é", "build.p/x"];

const HEADER: &str = "#include <assert.h>
#include <pthread.h>
extern int total;
void start_left(void), start_right(void);
";

/// Both files have statics of the same names. Several threads race on `total`, so there is a choice of schedules and notes.
fn part(start: &str) -> String {
    let mut text = String::from("#include \"../include/shared.h\"\nstatic int count;\n");
    let mut starts = String::new();
    for number in 0..2 {
        text += &format!("static int own{number};\n");
        text += &format!("static void *work{number}(void *arg) {{ total++; count++; own{number}++; return arg; }}\n");
        starts += &format!("  pthread_create(&thread, 0, work{number}, 0);\n  own{number} = 1;\n");
    }
    format!("{text}void {start}(void) {{\n  pthread_t thread;\n{starts}}}\n")
}

/// One verdict here depends on the length of `__FILE__`.
const MAIN: &str = "#include \"include/shared.h\"
int total;
int main(void) {
  start_left();
  start_right();
  assert(sizeof __FILE__ % 2);
}
";

fn write_project(folder: &Folder, place: &str, has_database: bool) {
    let files = [
        ("include/shared.h", HEADER.to_owned()),
        ("left/part.c", part("start_left")),
        ("right/part.c", part("start_right")),
        ("main.c", MAIN.to_owned()),
        ("unused.c", "int spare;\nvoid spare_work(void) { spare++; }\n".to_owned()),
    ];
    let root = folder.path.join(place);
    let mut entries = Vec::new();
    for (name, text) in files {
        folder.write(&format!("{place}/{name}"), text);
        let arguments = json!(["cc", "-c", root.join(name), "-o", format!("{name}.o")]);
        entries.push(json!({"directory": root.join("build"), "file": root.join(name), "arguments": arguments}));
    }
    if has_database {
        folder.write(&format!("{place}/build/compile_commands.json"), json!(entries).to_string());
    }
}

fn run_in(folder: &Folder, place: &Path, args: &[&str]) -> Run {
    run(folder.command(args).current_dir(folder.path.join(place)))
}

/// Checks each copy from a folder within it, in every format.
#[track_caller]
fn assert_same_everywhere(has_database: bool, within: &str, args: &[&str]) {
    let folder = Folder::new(&[]);
    for place in PLACES {
        write_project(&folder, place, has_database);
    }
    for format in ["human", "json", "sarif"] {
        let args = [&["check", "--all", "--format", format], args].concat();
        let runs = PLACES.map(|place| run_in(&folder, &Path::new(place).join(within), &args));
        assert!(runs[0].stdout.contains("left/part.c") && runs[0].stdout.contains("right/part.c"));
        for run in &runs {
            assert_eq!(run.status, 1, "{}", run.stderr);
            assert_eq!(run.stdout, runs[0].stdout);
        }
    }
}

#[test]
fn the_report_is_the_same_in_any_folder() {
    assert_same_everywhere(false, "", &[]);
}

#[test]
fn the_report_is_the_same_in_any_folder_with_a_database() {
    assert_same_everywhere(true, "", &[]);
}

#[test]
fn the_report_is_the_same_from_any_build_folder() {
    assert_same_everywhere(true, "build", &["-p", "."]);
}

#[test]
fn a_header_outside_the_project_keeps_its_rank_and_its_place_in_a_baseline() {
    let library = "static int calls;\nstatic inline void note(void) { calls++; }\n";
    let folder = Folder::new(&[("lib/note.h", library)]);
    let include = format!("-I{}", folder.path.join("lib").display());
    let source = format!("#include <note.h>\n{}", RACY.replace("count++;", "count++; note();"));
    let (near, far) = (Path::new(PLACES[0]), Path::new(PLACES[1]));
    for place in &PLACES[..2] {
        folder.write(&format!("{place}/main.c"), &source);
    }
    let report = |place| run_in(&folder, place, &["check", "--format", "json", "--", &include]).json();
    assert_eq!(subjects(&report(near)), ["count", "calls"]);
    assert_eq!(report(near), report(far));
    assert_eq!(run_in(&folder, near, &["check", "--write-baseline", "known.json", "--", &include]).status, 0);
    folder.write(&format!("{}/known.json", PLACES[1]), folder.read(&format!("{}/known.json", PLACES[0])));
    assert_eq!(run_in(&folder, far, &["check", "--baseline", "known.json", "--", &include]).status, 0);
}

#[test]
fn a_file_can_still_include_itself_by_its_name() {
    for again in ["#include __FILE__", "#include \"sub/again.h\""] {
        let source = format!("#ifndef AGAIN\n#define AGAIN\n{again}\n#else\n{RACY}#endif\n");
        let files = [("src/main.c", source.as_str()), ("src/sub/again.h", "#include __BASE_FILE__\n")];
        let report = Folder::new(&files).check(&[]);
        assert_eq!(subjects(&report), ["count"], "{again}");
    }
}
