//! Runs every C file under `fixtures/`, and compares the report with its comments. `fixtures/README.md` has the marks.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::*;

pub fn all() -> Vec<PathBuf> {
    let list = |folder: &Path| std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = list(&repository().join("fixtures")).flat_map(|folder| list(&folder)).collect();
    files.sort();
    files
}

fn mismatches(path: &Path, with_compiler: bool) -> Vec<String> {
    let text = std::fs::read_to_string(path).unwrap();
    let listed =
        |key: &'static str| text.lines().filter_map(move |line| line.strip_prefix(key)).flat_map(str::split_whitespace);
    let mut command = Command::new(BINARY);
    command.args(["check", "--format", "json"]).args(listed("// args:")).arg(path);
    if !with_compiler {
        command.env("PATH", "");
    }
    let report = run(&mut command).json();
    let mut wrong = Vec::new();
    for (line, number) in text.lines().zip(1..) {
        let mark = line.rsplit_once("// ").map_or("", |(_, mark)| mark.trim());
        let here = |finding: &&serde_json::Value| items(&finding["sites"]).iter().any(|site| site["line"] == number);
        let found: Vec<_> = items(&report["findings"]).iter().filter(here).collect();
        let met = match mark.split_at_checked(1) {
            Some(("+", code)) => found.iter().any(|finding| finding["code"] == code),
            Some(("!", code)) => {
                found.iter().any(|finding| finding["code"] == code && finding["certainty"] != "possible")
            }
            _ => found.is_empty(),
        };
        if !met {
            wrong.push(format!(
                "{}:{number}: {:?} at `{}`",
                path.display(),
                found.iter().map(|finding| &finding["message"]).collect::<Vec<_>>(),
                line.trim()
            ));
        }
    }
    let mut kinds = each(&report["gaps"], "kind");
    kinds.retain(|kind| *kind != "unknown-function");
    if !kinds.iter().all(|kind| listed("// gaps:").any(|listed| listed == *kind))
        || !listed("// gaps:").all(|kind| kinds.contains(&kind))
    {
        wrong.push(format!("{}: {}", path.display(), report["gaps"]));
    }
    wrong
}

#[test]
fn every_fixture_gives_what_its_comments_say() {
    let files = all();
    assert!(files.len() > 30);
    let wrong: Vec<String> = files.iter().flat_map(|path| mismatches(path, true)).collect();
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn the_built_in_headers_do_where_there_is_no_compiler() {
    let names = [
        "locks/trylock.c",
        "locks/c11-threads.c",
        "memory/atomics.c",
        "memory/libc.c",
        "memory/pointer-routes.c",
        "threads/long-jump.c",
    ];
    let wrong: Vec<String> =
        names.iter().flat_map(|name| mismatches(&repository().join("fixtures").join(name), false)).collect();
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
