//! Runs every C file under `fixtures/`, and compares the report with its comments. `fixtures/README.md` has the marks.

use std::path::{Path, PathBuf};
use std::process::Command;

use rayon::prelude::*;
use serde_json::Value;

use crate::support::*;

const VERDICTS: [&str; 4] = ["proved", "unproved", "violated", "unreachable"];

fn rank(certainty: &Value) -> usize {
    ["possible", "likely", "confirmed"].iter().position(|name| certainty == name).unwrap()
}

pub fn all() -> Vec<PathBuf> {
    let list = |folder: &Path| std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = list(&repository().join("fixtures")).flat_map(|folder| list(&folder)).collect();
    files.retain(|file| file.extension().is_some_and(|extension| extension != "h"));
    files.sort();
    files
}

/// A file is checked with the explorer and without, unless it is about the explorer.
fn mismatches(path: &Path, with_compiler: bool) -> Vec<String> {
    let is_explorers = path.parent().unwrap().ends_with("explore");
    let quick = if is_explorers { Vec::new() } else { mismatches_of(path, with_compiler, false, true) };
    [quick, mismatches_of(path, with_compiler, true, is_explorers)].concat()
}

fn drop_possible_sites(report: &mut Value) {
    for finding in report["findings"].as_array_mut().unwrap() {
        finding["sites"].as_array_mut().unwrap().retain(|site| site["certainty"] != "possible");
    }
}

/// Unless it is `exact`, the false alarms may be gone.
fn mismatches_of(path: &Path, with_compiler: bool, explores: bool, exact: bool) -> Vec<String> {
    let text = std::fs::read_to_string(path).unwrap();
    let listed =
        |key: &'static str| text.lines().filter_map(move |line| line.strip_prefix(key)).flat_map(str::split_whitespace);
    let mut command = Command::new(BINARY);
    command.args(["check", "--format", "json"]).args(listed("// args:")).arg(path);
    if !explores {
        command.args(["--without", "explore"]);
    }
    if listed("// flags:").next().is_some() {
        command.arg("--").args(listed("// flags:")).current_dir(repository());
    }
    if !with_compiler {
        command.env("PATH", "");
    }
    let mut report = run(&mut command).json();
    if text.lines().any(|line| line == "// shown only") {
        drop_possible_sites(&mut report);
    }
    let mut wrong = Vec::new();
    for (line, number) in text.lines().zip(1..) {
        let marks = line.rsplit_once("// ").map_or("", |(_, marks)| marks).split_whitespace();
        let marks: Vec<_> = marks
            .take_while(|mark| mark.starts_with(['+', '=', '!', '*', '~', '-', '?']) || VERDICTS.contains(mark))
            .collect();
        let here = |site: &&Value| site["line"] == number;
        let surest =
            |finding: &Value| items(&finding["sites"]).iter().filter(here).map(|site| rank(&site["certainty"])).max();
        let found: Vec<_> = items(&report["findings"]).iter().filter(|finding| surest(finding).is_some()).collect();
        let assertions = items(&report["assertions"]).iter().filter(|assertion| here(&&assertion["location"]));
        let is_met = |mark: &&str| {
            let (sign, code) = mark.split_at(1);
            let of_code = || found.iter().filter(|finding| finding["code"] == code);
            match (*mark, sign) {
                ("unproved", _) => assertions
                    .clone()
                    .any(|assertion| assertion["status"] == "unproved" || assertion["status"] == "violated"),
                (verdict, _) if VERDICTS.contains(mark) => {
                    assertions.clone().next().is_some()
                        && assertions.clone().all(|assertion| assertion["status"] == verdict)
                }
                (_, "+") => of_code().next().is_some(),
                (_, "=") => of_code().next().is_some() && of_code().all(|finding| surest(finding) == Some(0)),
                (_, "!") => of_code().any(|finding| finding["certainty"] != "possible"),
                (_, "*") => of_code().any(|finding| surest(finding) == Some(2)),
                (_, "~") => {
                    of_code().all(|finding| surest(finding) < Some(2)) && (!exact || of_code().next().is_some())
                }
                _ => true,
            }
        };
        let is_marked = |finding: &&Value| {
            marks.iter().any(|mark| !mark.starts_with('-') && finding["code"] == mark[1..])
                || (["assertion", "missing-fence", "not-linearizable"].iter().any(|code| finding["code"] == *code)
                    && marks.iter().any(|mark| matches!(*mark, "unproved" | "violated")))
        };
        let met = marks.iter().all(is_met) && found.iter().all(is_marked);
        if !met {
            wrong.push(format!(
                "{}:{number} (explorer: {explores}): {:?} at `{}`",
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
    let wrong: Vec<String> = files.par_iter().flat_map(|path| mismatches(path, true)).collect();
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
