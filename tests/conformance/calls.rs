//! Reads the calls from their files. `fixtures.txt` describes the notation.

use std::collections::BTreeSet;

use crate::support::repository;

pub const HEADERS: &str = include_str!("headers.h");
pub const MATHS_HEADERS: &str = include_str!("maths.h");
const CALL_FILES: [&str; 4] = ["libc.txt", "posix.txt", "threads.txt", "maths.txt"];

/// What `errno` holds before each call. It is no error's number.
const ERRNO_BEFORE: i32 = 1234;

/// Code that a call gets by mentioning its name.
pub struct Fixture {
    name: String,
    pub is_global: bool,
    pub code: String,
    observed: Vec<String>,
}

#[derive(Default)]
pub struct Call {
    /// The file and the line.
    pub place: String,
    /// The line's own set-up and the call.
    pub text: String,
    /// The fixtures that go before the function that makes the call.
    pub globals: String,
    /// All the statements before the call.
    pub set_up: String,
    pub expression: String,
    pub observed: Vec<String>,
    /// The arguments that the `va_list` named `rest` leads to.
    pub passed: Option<String>,
    /// Conditions that can't hold after the call.
    pub impossible: Vec<String>,
    pub has_one_result: bool,
    pub blocks: bool,
    /// The names that count as called.
    pub covered: BTreeSet<String>,
}

impl Call {
    pub fn headers(&self) -> &'static str {
        if self.place.starts_with("maths.txt") { MATHS_HEADERS } else { HEADERS }
    }

    /// A function that runs the set-up and then `ending`. If they need a `va_list`, they go into one named `helper`.
    pub fn function(&self, signature: &str, helper: &str, ending: &str) -> String {
        let body = format!("{}\nerrno = {ERRNO_BEFORE};\n{ending}", self.set_up);
        match &self.passed {
            None => format!("{signature} {{\n{body}\n}}\n"),
            Some(passed) => format!(
                "static void {helper}(int first, ...) {{\nva_list rest;\nva_start(rest, first);\n{body}\n}}\n\
                 {signature} {{ {helper}(0, {passed}); }}\n"
            ),
        }
    }
}

/// A file's lines that are neither blank nor comments, with their numbers. An indented line continues the one before.
pub fn entries(file: &str) -> Vec<(usize, String)> {
    let text = std::fs::read_to_string(repository().join("tests/conformance").join(file)).unwrap();
    let mut entries: Vec<(usize, String)> = Vec::new();
    for (line, number) in text.lines().zip(1..) {
        match entries.last_mut() {
            _ if line.is_empty() || line.starts_with('#') => {}
            Some((_, entry)) if line.starts_with(' ') => *entry = format!("{entry} {}", line.trim()),
            _ => entries.push((number, line.to_owned())),
        }
    }
    entries
}

/// Every way to choose among the alternatives of each `${a|b}`.
fn expand(line: &str) -> Vec<String> {
    let Some((before, rest)) = line.split_once("${") else { return vec![line.to_owned()] };
    let (choices, after) = rest.split_once('}').unwrap_or_else(|| panic!("a choice does not end: {line}"));
    choices.split('|').flat_map(|choice| expand(&format!("{before}{choice}{after}"))).collect()
}

/// The words of some C, outside its strings.
pub fn words(code: &str) -> BTreeSet<String> {
    let outside_strings = code.split('"').step_by(2);
    let words = outside_strings.flat_map(|part| part.split(|c: char| !c.is_ascii_alphanumeric() && c != '_'));
    words.filter(|word| !word.is_empty()).map(str::to_owned).collect()
}

fn list(text: &str) -> Vec<String> {
    text.split(", ").map(str::to_owned).collect()
}

pub fn fixtures() -> Vec<Fixture> {
    let parse = |(number, entry): (usize, String)| {
        let (head, rest) = entry.split_once(": ").unwrap_or_else(|| panic!("fixtures.txt:{number}: no name"));
        let (code, observed) = match rest.split_once(" @see ") {
            Some((code, observed)) => (code, list(observed)),
            None => (rest, Vec::new()),
        };
        let name = head.trim_start_matches("global ");
        Fixture { name: name.to_owned(), is_global: name != head, code: code.to_owned(), observed }
    };
    entries("fixtures.txt").into_iter().map(parse).collect()
}

pub fn parse(place: &str, line: &str, fixtures: &[Fixture]) -> Call {
    let mut parts = line.split(" @");
    let text = parts.next().unwrap();
    let (own_set_up, expression) = text.split_at(text.rfind("; ").map_or(0, |end| end + 2));
    let mut call = Call {
        place: place.to_owned(),
        text: text.to_owned(),
        expression: expression.to_owned(),
        covered: words(expression),
        ..Call::default()
    };
    for clause in parts {
        match clause.split_once(' ').unwrap_or((clause, "")) {
            ("see", expressions) => call.observed.extend(list(expressions)),
            ("never", condition) => call.impossible.push(condition.to_owned()),
            ("passing", arguments) => call.passed = Some(arguments.to_owned()),
            ("covers", names) => call.covered.extend(words(names)),
            ("with", _) => {}
            ("only", "") => call.has_one_result = true,
            ("blocks", "") => call.blocks = true,
            _ => panic!("{place}: `@{clause}` means nothing"),
        }
    }

    // A fixture uses only those above it, so one pass upwards finds them all.
    let mentioned = words(line);
    let mut needed = mentioned.clone();
    for fixture in fixtures.iter().rev() {
        if needed.contains(&fixture.name) {
            needed.extend(words(&fixture.code));
        }
    }
    for fixture in fixtures.iter().filter(|fixture| needed.contains(&fixture.name)) {
        let code = if fixture.is_global { &mut call.globals } else { &mut call.set_up };
        *code += &format!("{}\n", fixture.code);
        if mentioned.contains(&fixture.name) {
            call.observed.extend(fixture.observed.iter().cloned());
        }
    }
    call.set_up += own_set_up;
    call
}

pub fn all(fixtures: &[Fixture]) -> Vec<Call> {
    let mut calls = Vec::new();
    for file in CALL_FILES {
        for (number, entry) in entries(file) {
            calls.extend(expand(&entry).iter().map(|line| parse(&format!("{file}:{number}"), line, fixtures)));
        }
    }
    calls
}
