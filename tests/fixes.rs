//! `check --fix`. Each file under `tests/fixes/` becomes the `.fixed` file beside it; `UPDATE_EXPECT=1` rewrites those.

use std::process::Command;

use crate::support::*;

fn titles(report: &serde_json::Value) -> Vec<&str> {
    each(&report["findings"][0]["fixes"], "title")
}

#[track_caller]
fn assert_compiles(folder: &Folder, files: &[&str]) {
    let gcc = run(Command::new("gcc")
        .args(["-std=gnu11", "-pedantic-errors", "-o", "out", "-pthread"])
        .args(files)
        .current_dir(&folder.path));
    assert_eq!(gcc.status, 0, "{}", gcc.stderr);
}

#[test]
fn each_example_is_fixed_as_expected_and_compiles() {
    for name in ["statements", "widen", "spelling", "new-mutex", "no-deadlock", "release", "wait"] {
        let path = repository().join("tests/fixes").join(name);
        let folder = Folder::new(&[("main.c", &std::fs::read_to_string(path.with_extension("c")).unwrap())]);
        let run = folder.run(&["check", "--fix"]);
        assert_eq!((run.status, run.stdout.as_str()), (0, "No findings.\n"), "{name}");
        assert!(run.stderr.starts_with("fixed `"), "{name}");
        assert_compiles(&folder, &["main.c"]);
        if std::env::var_os("UPDATE_EXPECT").is_some() {
            std::fs::write(path.with_extension("fixed"), folder.read("main.c")).unwrap();
        }
        assert_eq!(folder.read("main.c"), std::fs::read_to_string(path.with_extension("fixed")).unwrap());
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
fn a_lock_is_not_held_across_a_join_and_a_comment_is_never_applied() {
    let source = RACY
        .replace("int count", "pthread_t count")
        .replace("\tcount++;", "\tpthread_join(count, 0);")
        .replace("&b", "&count");
    let folder = Folder::new(&[("main.c", &source)]);
    assert_eq!(titles(&folder.check(&[])), ["Allow this race with a comment"]);
    assert_eq!((folder.run(&["check", "--fix"]).status, folder.read("main.c")), (1, source));
}

#[test]
fn a_new_mutex_reaches_across_files() {
    let main = RACY
        .replace("static int count;", "int count;\nvoid reset(void);")
        .replace("\tpthread_create(&b, 0, worker, 0);", "\treset();");
    let folder = Folder::new(&[("main.c", &main), ("reset.c", "extern int count;\nvoid reset(void) { count = 0; }")]);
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
