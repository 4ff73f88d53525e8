//! `racelens.toml`, allow comments, and SARIF's fingerprints.

use crate::protocol::COUNTER;
use crate::support::*;

#[test]
fn the_first_version_of_the_settings_file_opens() {
    let main = "#include <rtos.h>\nint guarded, loose, *fresh; extern struct gate gate;\n\
        static void task(void *arg) { gate_enter(&gate); guarded++; gate_leave(&gate); loose++; *(int *)pool_get(4) = 1; }\n\
        int ticks; static void on_tick(void) { ticks += STEP; }\n\
        int main(void) { task_start(task, 0); task_start(task, 0); }\n";
    let files = [
        ("racelens.toml", include_str!("settings/version-1.toml")),
        ("app/main.c", main),
        ("os/rtos.h", "struct gate { int n; };\nvoid *pool_get(int);"),
        ("app/old/main.c", RACY),
        ("tool.c", RACY),
    ];
    let report = Folder::new(&files).run(&["check"]).json();
    assert_eq!((subjects(&report), each(&report["guards"], "subject")), (vec!["loose", "ticks"], vec!["guarded"]));
    assert!(each(&report["assertions"], "kind").iter().all(|kind| *kind == "bounds") && report["gaps"][0].is_null());
}

#[test]
fn a_flag_beats_the_file() {
    let folder = Folder::new(&[("racelens.toml", "format = 'json'"), ("src/main.c", RACY)]);
    assert!(folder.run(&["check", "src/main.c"]).stdout.starts_with('{'));
    assert!(folder.run(&["check", "--format", "human"]).stdout.starts_with("error"));
}

#[test]
fn a_wrong_setting_gets_its_line_and_the_nearest_name() {
    let cases = [
        ("\nmemory_modle = 'sc'", "racelens.toml:2: there is no setting `memory_modle`; did you mean `memory-model`?"),
        (
            "all = true\nchecks = [\n 'null',\n 'bunds']",
            "racelens.toml:4: `bunds` is no value of `checks`; did you mean `bounds`?",
        ),
        ("[[program]]\nfile = []", "racelens.toml:2: there is no setting `file`; did you mean `files`?"),
        ("[models]\n\ntake = 'lokc($1)'", "racelens.toml:3: there is no effect `lokc`; did you mean `lock`?"),
        ("flags = '-DX'", "racelens.toml:1: `flags` takes a list"),
        ("\n\nall = ", "racelens.toml:3: "),
        ("version = 2", "only `version = 1`"),
        ("[[program]]\nfiles = ['nothing']", "no C file matches"),
    ];
    for (text, message) in cases {
        Folder::new(&[("racelens.toml", text), ("main.c", RACY)]).run(&["check"]).assert_refused(message);
    }
}

const ALLOW: &str = "// racelens: allow(data-race) harmless";

fn outcome(source: &str) -> (usize, Vec<String>) {
    let report = Folder::new(&[("main.c", source)]).check(&[]);
    (subjects(&report).len(), each(&report["unused_allows"], "message").into_iter().map(str::to_owned).collect())
}

#[test]
fn an_allow_comment_silences_its_line_the_next_or_a_declaration() {
    let field = RACY
        .replace("static int count;", &format!("static struct {{\n int count; {ALLOW}\n int other;\n}} s;"))
        .replace("count++", "s.count++");
    let silenced = [
        RACY.replace("count++;", &format!("count++; {ALLOW}")),
        RACY.replace("\tcount++;", "/* racelens: allow( data-race )\n on two lines */\ncount++;"),
        RACY.replace("static int", &format!("{ALLOW}\nstatic int")),
        // The guarded write raced only with the read.
        COUNTER.replace("  printf(\"so far", &format!("{ALLOW}\nprintf(\"so far")),
        field.clone(),
    ];
    silenced.iter().for_each(|source| assert_eq!(outcome(source), (0, vec![]), "{source}"));
    assert_eq!(outcome(&field.replace("s.count++", "s.count++, s.other++")), (1, vec![]));
    assert_eq!(outcome(&RACY.replace("count++;", &format!("count++; {ALLOW}\ncount--;"))), (1, vec![]));
}

#[test]
fn an_allow_comment_that_silences_nothing_is_reported() {
    assert_eq!(outcome(&format!("{ALLOW}\n{RACY}")), (1, vec!["this comment silences no `data-race`".into()]));
    let misspelled = RACY.replace("count++;", "count++; // racelens: allow(datarace)");
    assert_eq!(outcome(&misspelled), (1, vec!["there is no code `datarace`; did you mean `data-race`?".into()]));
    assert_eq!(outcome(&RACY.replace("count++;", &format!("count += *\"{ALLOW}\";"))), (1, vec![]));
}

#[test]
fn a_fingerprint_survives_edits_and_a_move_of_the_checkout() {
    let result = |source: &str| {
        Folder::new(&[("main.c", source)]).run(&["check", "--format", "sarif"]).json()["runs"][0]["results"][0].take()
    };
    let (first, moved) = (result(RACY), result(&format!("\n\n{}", RACY.replace("count++;", "count++;\ncount--;"))));
    assert_eq!(first["partialFingerprints"], moved["partialFingerprints"]);
    assert_ne!(first["partialFingerprints"], result(&RACY.replace("count", "other"))["partialFingerprints"]);
    assert_eq!(moved["locations"][0]["physicalLocation"]["region"]["startLine"], 6);
}
