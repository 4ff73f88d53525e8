//! What `racelens` prints, and its exit status.

use serde_json::json;

use crate::support::*;

fn example() -> Folder {
    Folder::new(&[("counter.c", include_str!("../examples/counter.c"))])
}

#[test]
fn the_example_shows_its_race_as_the_readme_says() {
    let folder = Folder::new(&[("examples/counter.c", include_str!("../examples/counter.c"))]);
    let run = folder.run(&["check", "examples/counter.c"]);
    assert_eq!(run.status, 1);
    assert!(run.stdout.contains("`served` is read here without `stats_lock`"));
    assert!(include_str!("../README.md").contains(&run.stdout), "{}", run.stdout);
}

#[test]
fn json_has_sites_notes_and_the_other_lists() {
    let report = example().check(&[]);
    let finding = &report["findings"][0];
    assert_eq!(
        (&report["version"], &finding["code"], &finding["subject"]),
        (&json!(1), &json!("data-race"), &json!("served"))
    );
    let sites = json!([
        {"file": "counter.c", "line": 21, "column": 27, "message": "read in `main`, holding no lock", "certainty": "confirmed"},
        {"file": "counter.c", "line": 11, "column": 5, "message": "write in `teller`, holding `stats_lock`", "certainty": "confirmed"},
    ]);
    assert_eq!(finding["sites"], sites);
    assert_eq!(each(&finding["notes"], "message"), ["`teller` starts here"; 2]);
    assert_eq!([&report["assertions"], &report["guards"], &report["gaps"]], [&json!([]); 3]);
}

#[test]
fn a_clean_program_exits_with_0_and_lists_its_guards() {
    let folder =
        Folder::new(&[("main.c", &include_str!("../examples/counter.c").replace("so far: %ld\\n\", served", "\""))]);
    let run = folder.run(&["check"]);
    assert_eq!((run.status, run.stdout.as_str()), (0, "No findings.\n"));
    assert_eq!(
        folder.check(&[])["guards"],
        json!([{"subject": "served", "locks": ["stats_lock"], "message": "`served`: guarded by `stats_lock`"}])
    );
}

#[test]
fn possible_findings_are_listed_only_with_all() {
    let folder = Folder::new(&[("main.c", &format!("void use(int *);\n{}", RACY.replace("count++", "use(&count)")))]);
    let (quiet, all) = (folder.run(&["check"]), folder.run(&["check", "--all"]));
    assert_eq!((quiet.status, all.status), (0, 0));
    assert!(quiet.stdout.starts_with("1 finding: 1 possible (`--all` lists them).\n1 gap"), "{}", quiet.stdout);
    assert!(
        all.stdout.contains("possible[data-race]") && all.stdout.contains("main.c:5:2: `use` has no body and no model")
    );
}

#[test]
fn positions_are_physical_and_follow_macro_arguments() {
    let source = RACY
        .replace("static int count;", "static int count, other;\n#define BOTH(x) (other++, x)\n#line 900")
        .replace("count++", "/* é */ BOTH(  count++)");
    let report = Folder::new(&[("main.c", &source)]).check(&[]);
    let place =
        |index: usize| ["line", "column"].map(|key| report["findings"][index]["sites"][0][key].as_u64().unwrap());
    assert_eq!((subjects(&report), place(0), place(1)), (vec!["other", "count"], [6, 10], [6, 17]));
}

#[test]
fn every_assertion_is_listed_once() {
    let source =
        "#include <assert.h>\nvoid unused(int n) { assert(n); }\nint main(int n) {\nassert(1);\nassert(n > 3);\n}\n";
    assert_eq!(
        each(&Folder::new(&[("main.c", source)]).check(&[])["assertions"], "status"),
        ["unreachable", "proved", "violated"]
    );
}

#[test]
fn the_report_does_not_depend_on_the_number_of_cores() {
    let with = |threads| {
        let mut command = std::process::Command::new(BINARY);
        run(command
            .args(["check", "--format", "json", "fixtures"])
            .current_dir(repository())
            .env("RAYON_NUM_THREADS", threads))
        .stdout
    };
    let alone = with("1");
    assert!(alone.matches("data-race").count() > 50);
    assert!(alone == with("5"));
}

#[test]
fn a_check_that_can_not_run_is_a_gap() {
    let report = example().check(&["--memory-model", "tso", "--without", "explore,values", "--checks", "bounds"]);
    assert_eq!((subjects(&report), each(&report["gaps"], "kind")), (vec!["served"], vec!["unsupported"]));
}

#[test]
fn explain_knows_its_codes() {
    let folder = Folder::new(&[]);
    assert!(folder.run(&["explain", "data-race"]).stdout.contains("The usual fixes"));
    folder.run(&["explain", "datarace"]).assert_refused("did you mean `data-race`");
}

#[test]
fn each_stage_is_dumped_in_the_names_of_the_program() {
    let folder = Folder::new(&[("main.c", RACY)]);
    let expected = [
        ("ir", "store count, "),
        ("points-to", "worker: called by"),
        ("summary", "write count"),
        ("questions", "may `count` race?"),
    ];
    for (stage, line) in expected {
        let run = folder.run(&["dump", stage, "main.c"]);
        assert!(run.status == 0 && run.stdout.contains(line), "{stage}: {}{}", run.stdout, run.stderr);
    }
    folder.run(&["dump", "ir", "absent.c"]).assert_refused("absent.c");
}
