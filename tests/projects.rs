//! Programs of many files, and where their flags come from.

use serde_json::json;

use crate::support::*;

const MAIN: &str = "#include <pthread.h>\nvoid *worker(void *);\nint common;\nextern int defined;\nstatic int own;\n\
    static void helper(void) { own++; }\n\
    int main(void) { pthread_t t; pthread_create(&t, 0, worker, 0); helper(); common++; defined++; }\n";
const WORKER: &str = "int common, defined = 1;\nstatic int own;\nstatic void helper(void) { own++; }\n\
    void *worker(void *arg) { helper(); common++; defined++; return arg; }\n";

#[test]
fn names_link_by_the_rules_of_c() {
    let report = Folder::new(&[("main.c", MAIN), ("lib/worker.c", WORKER)]).check(&[]);
    assert_eq!(subjects(&report), ["common", "defined"]);
    assert_eq!(each(&report["findings"][0]["sites"], "file"), ["lib/worker.c", "main.c"]);
}

#[test]
fn a_strong_definition_beats_a_weak_one() {
    let weak = "__attribute__((weak)) void *worker(void *arg) { return arg; }\n";
    assert_eq!(subjects(&Folder::new(&[("a.c", weak), ("main.c", MAIN), ("z.c", WORKER)]).check(&[])).len(), 2);
}

#[test]
fn each_main_is_a_program_of_its_own() {
    let quiet = "int common;\nint main(void) { return common++; }\n";
    let report = Folder::new(&[("a.c", quiet), ("main.c", MAIN), ("worker.c", WORKER), ("other.c", RACY)]).check(&[]);
    assert_eq!(subjects(&report), ["common", "defined", "count"]);
    assert_eq!(each(&report["findings"][0]["sites"], "file"), ["main.c", "worker.c"]);
}

#[test]
fn a_finding_that_many_programs_have_is_reported_once_with_the_sites_of_all() {
    let library = "#include <pthread.h>\nint common;\nstatic void *worker(void *arg) { common = 1; return arg; }\n\
        void start(void) { pthread_t t; pthread_create(&t, 0, worker, 0); }\n";
    let test = |body| format!("extern int common; void start(void);\nint main(void) {{ {body} }}\n");
    let [racy, quiet] = ["start(); return common;", "common = 2; start();"].map(test);
    let mut files = vec![("library.c", library), ("a.c", &racy), ("b.c", &quiet), ("c.c", &racy)];
    let check = |files: &[(&str, &str)]| {
        let report = Folder::new(files).check(&[]);
        let common = &report["findings"][0];
        assert!(!items(&common["fixes"]).is_empty());
        [subjects(&report).join(" "), each(&common["sites"], "file").join(" ")]
    };
    assert_eq!(check(&files), ["common", "library.c a.c c.c"]);
    // With so many, they are analysed in turns.
    files.extend([("d.c", &*quiet), ("e.c", &racy), ("other.c", RACY)]);
    assert_eq!(check(&files), ["common count", "library.c a.c c.c e.c"]);
}

#[test]
fn of_two_files_that_define_a_name_each_program_takes_the_one_that_it_can_be_linked_with() {
    let commands = "void start(void *(*)(void *));\nstatic int served;\n\
        static void *serve(void *arg) { served++; return arg; }\nvoid run(void) { start(serve); served++; }\n";
    let server = "#include <pthread.h>\nvoid run(void);\n\
        void start(void *(*f)(void *)) { pthread_t t; pthread_create(&t, 0, f, 0); }\nint main(void) { run(); }\n";
    // Each of the two comes first once.
    for stub in ["a_stub.c", "stub.c"] {
        let client = "void run(void);\nint main(void) { run(); }\n";
        let files =
            [("client.c", client), ("commands.c", commands), ("server.c", server), (stub, "void run(void) {}\n")];
        let report = Folder::new(&files).check(&[]);
        assert_eq!(subjects(&report), ["served"]);
        assert_eq!(report["gaps"], json!([]));
    }
}

#[test]
fn an_inline_function_that_a_file_does_not_use_brings_nothing_into_its_program() {
    let header = "void serve(void);\nstatic inline void serve_once(void) { serve(); }\n";
    let server = "#include \"all.h\"\nvoid log_line(void) {}\nint main(void) { serve_once(); }\n";
    let serve = "void log_line(void);\nvoid serve(void) { log_line(); }\n\
        __attribute__((constructor)) static void greet(void) { log_line(); }\n";
    let client = "#include \"all.h\"\nint main(void) {}\n";
    let files = [("all.h", header), ("client.c", client), ("serve.c", serve), ("server.c", server)];
    assert_eq!(Folder::new(&files).check(&[])["gaps"], json!([]));
}

fn needs_flags() -> Folder {
    let source = format!(
        "#include <config.h>\n{}",
        RACY.replace("\tcount++;", "#if LEVEL == 2 && !defined QUIET\nTOUCH;\n#endif")
    );
    Folder::new(&[
        ("src/main.c", &source),
        ("my headers/config.h", "#define TOUCH count++\n"),
        ("src/unbuilt.c", "not C"),
    ])
}

#[test]
fn flags_come_from_after_the_dashes() {
    let folder = needs_flags();
    assert_eq!(each(&folder.check(&["src/main.c"])["gaps"], "kind"), ["missing-include"]);
    assert_eq!(
        subjects(&folder.check(&["src/main.c", "--", "-I", "my headers", "-DLEVEL=2", "-DQUIET", "-UQUIET", "-Wall"])),
        ["count"]
    );
}

#[test]
fn flags_come_from_a_database_in_either_form() {
    let folder = needs_flags();
    let forms = [
        (
            "command",
            json!("ccache /opt/cc -fnew-thing '-I../my headers' -D LEVEL=2 -MF -DQUIET -o main.o -c ../src/main.c"),
        ),
        ("arguments", json!(["clang-99", "-isystem", "../my headers", "@more", "../src/main.c"])),
    ];
    folder.write("build/more", "-Wp,-DLEVEL=2");
    for (key, value) in forms {
        let entry = json!({"directory": folder.path.join("build"), "file": "../src/main.c", key: value});
        folder.write(
            "build/compile_commands.json",
            json!([entry, entry, {"directory": "/", "file": "x.S", "command": "cc"}]).to_string(),
        );
        for args in [&[][..], &["-p", "build"], &["src"], &["src/main.c"]] {
            let report = folder.check(args);
            assert_eq!((subjects(&report), &report["gaps"]), (vec!["count"], &json!([])), "{key} {args:?}");
        }
    }
}

#[cfg(unix)]
#[test]
fn a_project_can_not_make_us_run_its_programs() {
    use std::os::unix::fs::PermissionsExt;
    let folder = Folder::new(&[("main.c", RACY)]);
    let (trap, mark) = (folder.path.join("gcc"), folder.path.join("ran"));
    for name in ["gcc", "cc1"] {
        folder.write(name, format!("#!/bin/sh\ntouch {}\n", mark.display()));
        std::fs::set_permissions(folder.path.join(name), PermissionsExt::from_mode(0o755)).unwrap();
    }
    let command = format!("{0} -B{1} -wrapper {0} main.c", trap.display(), folder.path.display());
    folder.write(
        "compile_commands.json",
        json!([{"directory": folder.path, "file": "main.c", "command": command}]).to_string(),
    );
    assert_eq!(subjects(&folder.check(&[])), ["count"]);
    folder.write("racelens.toml", "compiler = './gcc'");
    folder.run(&["check"]).assert_refused("your own editor's settings");
    assert!(!mark.exists());
}

const COUNTER: &str = "#include <pthread.h>\nstatic pthread_mutex_t lock;\nstatic int NAME;\n\
    void plugin_run(void) { pthread_mutex_lock(&lock); NAME++; pthread_mutex_unlock(&lock); }\n\
    int plugin_count(void) { return NAME; }\n";

#[test]
fn libraries_that_define_the_same_names_are_each_analysed() {
    let [first, second] = ["first", "second"].map(|name| COUNTER.replace("NAME", name));
    for paths in [["a/plugin.c", "b/plugin.c"], ["a.c", "b.c"]] {
        assert_eq!(subjects(&Folder::new(&[(paths[0], &first), (paths[1], &second)]).check(&[])), ["first", "second"]);
    }
}

#[test]
fn a_definition_that_a_sole_main_can_not_be_linked_with_is_still_analysed() {
    let [first, second] = ["first", "second"].map(|name| COUNTER.replace("NAME", name));
    let main = "void plugin_run(void);\nint main(void) { plugin_run(); }\n";
    let folder = Folder::new(&[("app/main.c", main), ("app/plugin.c", &first), ("extra/plugin.c", &second)]);
    assert_eq!(subjects(&folder.check(&[])), ["second"]);
}

#[test]
fn the_build_says_which_files_make_a_library() {
    let header = "#include <pthread.h>\nstruct meter { pthread_mutex_t lock; int level; };\n";
    let locked = format!(
        "{header}void raise_level(struct meter *m) {{ pthread_mutex_lock(&m->lock); m->level++; pthread_mutex_unlock(&m->lock); }}"
    );
    let unlocked = format!("{header}int level(struct meter *m) {{ return m->level; }}");
    let folder = Folder::new(&[("a.c", &locked), ("b.c", &unlocked), ("tool.c", "int main(void) { return 0; }")]);
    let check = |outputs: [&str; 3]| {
        let entry = |(file, output)| json!({"directory": folder.path, "file": file, "arguments": ["cc", "-c", file, "-o", output]});
        let entries = Vec::from_iter(["a.c", "b.c", "tool.c"].into_iter().zip(outputs).map(entry));
        folder.write("compile_commands.json", json!(entries).to_string());
        subjects(&folder.check(&[])).len()
    };
    assert_eq!(check(["CMakeFiles/meter.dir/a.o", "CMakeFiles/meter.dir/b.o", "CMakeFiles/tool.dir/tool.o"]), 1);
    assert_eq!(check(["libmeter.so.p/a.c.o", "libmeter.so.p/b.c.o", "tool.p/tool.c.o"]), 1);
    assert_eq!(check(["libmeter_la-a.o", "libmeter_la-b.o", "tool.o"]), 1);
    assert_eq!(check(["CMakeFiles/one.dir/a.o", "CMakeFiles/two.dir/b.o", "CMakeFiles/tool.dir/tool.o"]), 0);
}
