//! `check --fix`. Each `.fixed` file under `tests/fixes/` is what the C file beside it becomes; `UPDATE_EXPECT=1` rewrites
//! those. `tests/fixes/twins/` has the programs in which one more line makes a fix unsafe.

use std::path::PathBuf;
use std::process::Command;

use rayon::prelude::*;

use crate::support::*;

fn titles(report: &serde_json::Value) -> Vec<&str> {
    each(&report["findings"][0]["fixes"], "title")
}

#[track_caller]
fn assert_compiles(folder: &Folder, files: &[&str]) {
    let gcc = run(Command::new("gcc")
        .args(["-std=gnu11", "-pedantic-errors", "-Werror=discarded-qualifiers", "-o", "out", "-pthread"])
        .args(files)
        .current_dir(&folder.path));
    assert_eq!(gcc.status, 0, "{}", gcc.stderr);
}

fn examples(folder: &str, extension: &str) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(repository().join(folder)).unwrap().map(|entry| entry.unwrap().path());
    let found = Vec::from_iter(paths.filter(|path| path.extension().is_some_and(|own| own == extension)));
    assert!(!found.is_empty());
    found
}

#[test]
fn each_example_is_fixed_as_expected_and_compiles() {
    examples("tests/fixes", "fixed").par_iter().for_each(|path| {
        let folder = Folder::new(&[("main.c", &std::fs::read_to_string(path.with_extension("c")).unwrap())]);
        let run = folder.run(&["check", "--fix"]);
        assert!(run.status == 0 && run.stderr.starts_with("fixed `"), "{path:?}: {}", run.stderr);
        assert_compiles(&folder, &["-c", "main.c"]);
        assert_compiles(&folder, &["-c", "-DOTHER", "main.c"]);
        if std::env::var_os("UPDATE_EXPECT").is_some() {
            std::fs::write(path, folder.read("main.c")).unwrap();
        }
        assert_eq!(folder.read("main.c"), std::fs::read_to_string(path).unwrap());
    });
}

#[test]
fn a_finding_with_no_safe_fix_is_left_and_listed_with_the_reason() {
    examples("tests/fixes/left", "c").par_iter().for_each(|path| {
        let text = std::fs::read_to_string(path).unwrap();
        let folder = Folder::new(&[("main.c", &text)]);
        let run = folder.run(&["check", "--fix"]);
        let expected = text.lines().filter_map(|line| line.strip_prefix("// not fixed "));
        assert_eq!(run.stderr, String::from_iter(expected.map(|rest| format!("not fixed {rest}\n"))), "{path:?}");
        assert_eq!((run.status, folder.read("main.c")), (1, text), "{path:?}");
    });
}

/// A program's `// fix:` line has the start of a title. Without its `// twin` lines the program gets that fix, and with
/// any one of them it does not. A reason after the mark is one that `--fix` must give. `\n` in such a line is a line end.
#[test]
fn one_line_that_makes_a_fix_unsafe_takes_it_away() {
    let texts =
        Vec::from_iter(examples("tests/fixes/twins", "c").iter().map(|path| std::fs::read_to_string(path).unwrap()));
    let twins = texts.iter().flat_map(|text| {
        let marked = text.lines().filter(|line| line.contains("// twin"));
        marked.map(Some).chain([None]).map(move |twin| (text, twin))
    });
    let check = |&(text, twin): &(&String, Option<&str>)| {
        let title = text.lines().find_map(|line| line.strip_prefix("// fix: ")).unwrap();
        let kept = text.lines().filter(|line| !line.contains("// twin") || Some(*line) == twin);
        let program = String::from_iter(kept.map(|line| line.replace("\\n", "\n") + "\n"));
        let folder = Folder::new(&[("main.c", &program)]);
        let said = folder.run(&["check", "--fix"]).stderr;
        assert_compiles(&folder, &["main.c"]);
        let is_made = said.lines().any(|line| line.starts_with("fixed `") && line.contains(title));
        let reason = twin.and_then(|line| line.split_once("// twin: ")).map_or("", |(_, reason)| reason);
        let is_right = is_made == twin.is_none() && said.contains(reason) && !said.is_empty();
        (!is_right).then(|| format!("{title}, with {twin:?}: {said}"))
    };
    let wrong: Vec<String> = Vec::from_iter(twins).par_iter().filter_map(check).collect();
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn a_fix_that_is_not_sure_is_offered_but_not_applied() {
    let folder = Folder::new(&[("main.c", RACY)]);
    assert!(titles(&folder.check(&["--without", "explore"]))[0].contains("new mutex"));
    let run = folder.run(&["check", "--fix", "--without", "explore"]);
    assert!(run.stderr.starts_with("not fixed `count`: it is not confirmed"), "{}", run.stderr);
    assert_eq!(folder.read("main.c"), RACY);
    let polling = std::fs::read_to_string(repository().join("tests/fixes/left/polling-loop.c")).unwrap();
    let report = Folder::new(&[("main.c", &polling)]).check(&[]);
    assert_eq!(titles(&report)[0], "Guard `state` with a new mutex, `state_lock`, with a section for each access");
}

#[test]
fn a_likely_race_gets_a_lock_only_if_that_is_the_rule_for_its_data() {
    let program = |unguarded: &str| {
        let worker = "pthread_mutex_lock(&lock); count++; pthread_mutex_unlock(&lock);";
        RACY.replace("static int", "static pthread_mutex_t lock, other;\nstatic int")
            .replace("count++;", worker)
            .replace("pthread_create(&b, 0, worker, 0);", unguarded)
    };
    let under_another = "pthread_mutex_lock(&other); count--; pthread_mutex_unlock(&other);";
    for (unguarded, is_fixed) in [("count--;", true), ("count--; count--; count--;", false), (under_another, false)] {
        let said =
            Folder::new(&[("main.c", &program(unguarded))]).run(&["check", "--fix", "--without", "explore"]).stderr;
        assert!(said.starts_with(if is_fixed { "fixed `count`" } else { "not fixed `count`: it is not" }), "{said}");
    }
}

#[test]
fn a_race_with_free_is_told_to_join_and_is_offered_no_lock() {
    for name in ["free", "free-with-own-lock"] {
        let text = std::fs::read_to_string(repository().join(format!("tests/fixes/left/{name}.c"))).unwrap();
        let folder = Folder::new(&[("main.c", &text)]);
        assert!(titles(&folder.check(&[])).iter().all(|title| title.starts_with("Allow")), "{name}");
        assert!(folder.run(&["check"]).stdout.contains("= help: free it only when the other threads are done"));
    }
}

#[test]
fn a_fix_in_a_shared_file_must_be_right_in_each_program() {
    let shared = "#include <pthread.h>\npthread_mutex_t lock;\nstatic int n;\nvoid reset(void) { n = 1; }\n\
        void *work(void *p) { pthread_mutex_lock(&lock); n++; pthread_mutex_unlock(&lock); return p; }\n";
    let program = |early: &str, late: &str| {
        format!(
            "#include <pthread.h>\nextern pthread_mutex_t lock;\nvoid reset(void), *work(void *);\nint main(void) {{\n\
            pthread_t t; {early} pthread_mutex_init(&lock, 0); pthread_create(&t, 0, work, 0); {late} pthread_join(t, 0); }}\n"
        )
    };
    for (early, is_held) in [("", true), ("reset();", false)] {
        let files = [("shared.c", shared), ("a.c", &program("", "reset(); reset();")), ("b.c", &program(early, ""))];
        let said = Folder::new(&files).run(&["check", "--fix"]).stderr;
        assert_eq!(said.contains("Hold `lock`"), is_held, "{said}");
    }
}

#[test]
fn the_fixes_are_listed_best_first_and_listing_changes_nothing() {
    let folder = Folder::new(&[("main.c", RACY)]);
    assert_eq!(
        titles(&folder.check(&[])),
        ["Guard `count` with a new mutex, `count_lock`", "Make `count` `_Atomic`", "Allow this race with a comment"]
    );
    assert!(folder.run(&["check", "--list-fixes"]).stdout.contains("= fix: Make `count` `_Atomic`"));
    assert_eq!(folder.read("main.c"), RACY);
}

#[test]
fn atomic_is_not_offered_where_it_would_only_hide_the_fault() {
    for access in
        ["count = count + 1", "if (!count) count = 1", "int old = count; old++; count = old", "int *p = &count; ++*p"]
    {
        let report = Folder::new(&[("main.c", &RACY.replace("count++", access))]).check(&[]);
        assert!(
            titles(&report)[0].contains("new mutex") && !titles(&report).iter().any(|title| title.contains("_Atomic")),
            "{access}"
        );
    }
}

#[test]
fn no_mutex_is_added_where_it_would_not_compile() {
    let declared = "typedef unsigned long pthread_t; typedef struct { long own[8]; } pthread_mutex_t;\n\
        int pthread_create(pthread_t *, void *, void *(*)(void *), void *);\n\
        int pthread_mutex_lock(pthread_mutex_t *), pthread_mutex_unlock(pthread_mutex_t *);";
    let sources = [
        RACY.replace("#include <pthread.h>", declared),
        RACY.replace("#include <pthread.h>", "#ifndef OTHER\n#include <pthread.h>\n#endif"),
        RACY.replace("static int", "int").replace("static void", "inline void"),
    ];
    for source in sources {
        assert_eq!(titles(&Folder::new(&[("main.c", &source)]).check(&[]))[0], "Make `count` `_Atomic`", "{source}");
    }
}

#[test]
fn a_fix_keeps_to_the_standard_that_the_flags_ask_for() {
    let folder = Folder::new(&[("main.c", &RACY.replace("count++;", "count++; pthread_exit((void *)(long)count);"))]);
    assert!(titles(&folder.check(&["--", "-std=c11"]))[0].contains("new mutex"));
    assert!(titles(&folder.check(&["--", "-std=c89"]))[0].starts_with("Allow"));
    let folder = Folder::new(&[("main.c", RACY)]);
    assert!(!titles(&folder.check(&["--", "-std=c99"])).iter().any(|title| title.contains("_Atomic")));
}

#[test]
fn a_new_mutex_reaches_across_files() {
    let main = RACY
        .replace("static int count;", "int count;\nvoid reset(void);")
        .replace("\tpthread_create(&b, 0, worker, 0);", "\treset();\n\treset();");
    let folder = Folder::new(&[("main.c", &main), ("reset.c", "extern int count;\nvoid reset(void) { count--; }")]);
    assert_eq!(folder.run(&["check", "--fix"]).stdout, "No findings.\n");
    assert!(folder.read("reset.c").contains("extern pthread_mutex_t count_lock;"));
    assert_compiles(&folder, &["main.c", "reset.c"]);
}

#[test]
fn a_fixed_file_keeps_its_encoding_and_line_ends() {
    let source = format!("// é\n{RACY}");
    let plain = Folder::new(&[("main.c", &source)]);
    plain.run(&["check", "--fix"]);
    let forms: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.replace('\n', "\r\n").into(),
        |text| format!("\u{FEFF}{text}").into(),
        |text| text.chars().map(|c| c as u8).collect(),
        |text| format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for form in forms {
        let folder = Folder::new(&[]);
        folder.write("main.c", form(&source));
        assert_eq!(folder.run(&["check", "--fix"]).status, 0);
        assert_eq!(std::fs::read(folder.path.join("main.c")).unwrap(), form(&plain.read("main.c")));
        assert_eq!(std::fs::read_dir(&folder.path).unwrap().count(), 1);
    }
}

#[cfg(unix)]
#[test]
fn a_fixed_file_keeps_its_mode_and_its_links() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let folder = Folder::new(&[("real.c", RACY)]);
    let real = folder.path.join("real.c");
    symlink(&real, folder.path.join("link.c")).unwrap();
    std::fs::set_permissions(&real, PermissionsExt::from_mode(0o444)).unwrap();
    folder.run(&["check", "--fix", "link.c"]).assert_refused("real.c: it is read-only");
    std::fs::set_permissions(&real, PermissionsExt::from_mode(0o664)).unwrap();
    assert_eq!(folder.run(&["check", "--fix", "link.c"]).status, 0);
    assert!(folder.path.join("link.c").is_symlink() && folder.read("real.c").contains("count_lock"));
    assert_eq!(real.metadata().unwrap().permissions().mode() & 0o777, 0o664);
}
