//! Makes the calls for real.

use std::process::Command;

use super::calls::{Call, Fixture, HEADERS, MATHS_HEADERS};
use crate::support::{Folder, run};

/// With builtins, gcc would work out many results itself.
const FLAGS: [&str; 5] = [
    "-fno-builtin",
    "-pthread",
    "-Werror=implicit-function-declaration",
    "-Wno-deprecated-declarations",
    "-ftrack-macro-expansion=0",
];

/// What one process saw after a call, as conditions in C.
pub struct Outcome {
    /// The one on `r`, unless the function is `void`.
    pub result: Option<String>,
    /// The one on `errno` comes first.
    pub others: Vec<String>,
}

impl Outcome {
    pub fn conditions(&self) -> Vec<&str> {
        self.result.iter().chain(&self.others).map(String::as_str).collect()
    }

    /// The result and `errno`.
    pub fn summary(&self) -> String {
        Vec::from_iter(self.result.iter().chain(self.others.first()).cloned()).join(", ")
    }
}

/// The statements that make the call and report on it.
fn ending(call: &Call) -> String {
    let expression = &call.expression;
    let mut code = String::from(if call.blocks { "expect_to_block();\n" } else { "" });
    code += &format!("__auto_type r = RESULT_OF({expression});\nbegin_report();\n");
    for (array, count) in call.observed.iter().filter_map(|observed| elements(observed)) {
        code += &format!("know_array(\"{array}\", {array}, {array} + {count});\n");
    }
    code += &format!("if (!IS_VOID({expression})) SEE(\"r\", r);\nSEE(\"errno\", errno);\n");
    for observed in &call.observed {
        code += &match elements(observed) {
            Some((array, count)) => format!("SEE_ELEMENTS({array}, {count});\n"),
            None if observed.contains(' ') => format!("SEE(\"({observed})\", ({observed}));\n"),
            None => format!("SEE({observed:?}, {observed});\n"),
        };
    }
    for condition in &call.impossible {
        code += &format!("if ({condition}) say(\"\\timpossible\");\n");
    }
    code + "end_report();"
}

/// The two parts of `array[..count]`.
fn elements(observed: &str) -> Option<(&str, &str)> {
    observed.strip_suffix(']')?.split_once("[..")
}

fn source(calls: &[Call], fixtures: &[Fixture]) -> String {
    let mut code = String::new();
    for fixture in fixtures.iter().filter(|fixture| fixture.is_global) {
        code += &format!("{}\n", fixture.code);
    }
    let mut names = String::new();
    for (number, call) in calls.iter().enumerate() {
        code += &call.function(&format!("static void call{number}(void)"), &format!("helper{number}"), &ending(call));
        names += &format!("call{number}, ");
    }
    code + &format!("static void (*const all_calls[])(void) = {{{names}0}};\n")
}

/// The outcomes of each call: none if it blocks, and two if it forks.
pub fn outcomes(calls: &[Call], fixtures: &[Fixture]) -> Vec<Vec<Outcome>> {
    let (driver, source) = (include_str!("driver.c"), source(calls, fixtures));
    let folder =
        Folder::new(&[("headers.h", HEADERS), ("maths.h", MATHS_HEADERS), ("driver.c", driver), ("calls.c", &source)]);
    let arguments = FLAGS.into_iter().chain(["driver.c", "-o", "driver", "-lm"]);
    let compiled = run(Command::new("gcc").args(arguments).current_dir(&folder.path));
    assert_eq!(compiled.status, 0, "{}", compiled.stderr);
    let environment = [("PATH", "/usr/bin:/bin"), ("TZ", "UTC0"), ("WORD", "abc")];
    let ran = run(Command::new(folder.path.join("driver")).env_clear().envs(environment).current_dir(&folder.path));
    assert_eq!(ran.status, 0, "{}", ran.stderr);

    let mut reports = vec![Vec::new(); calls.len()];
    for line in ran.stdout.lines() {
        let (number, report) = line.split_once('\t').unwrap();
        reports[number.parse::<usize>().unwrap()].push(report);
    }
    let mut mistakes = Vec::new();
    for (call, reports) in calls.iter().zip(&mut reports) {
        reports.sort_unstable();
        let is_wrong = |report: &&str| report.ends_with("\timpossible") || (*report == "blocked") != call.blocks;
        if reports.is_empty() || reports.iter().any(is_wrong) {
            mistakes.push(format!("{}: {} gave {reports:?}", call.place, call.text));
        }
        reports.retain(|report| *report != "blocked");
    }
    assert!(mistakes.is_empty(), "these calls crash, or don't do what their lines say:\n{}", mistakes.join("\n"));
    reports.iter().map(|reports| reports.iter().map(|report| outcome(report)).collect()).collect()
}

fn outcome(report: &str) -> Outcome {
    let mut others: Vec<String> = report.split('\t').map(str::to_owned).collect();
    let result = if report.starts_with("errno ") { None } else { Some(others.remove(0)) };
    Outcome { result, others }
}
