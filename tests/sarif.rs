//! SARIF, within what GitHub takes.

use serde_json::Value;

use crate::support::*;

fn run_of(text: &str) -> Value {
    let log =
        Folder::new(&[("main.c", text)]).run(&["check", "--format", "sarif", "--without", "explore,values"]).json();
    log["runs"][0].clone()
}

#[test]
fn each_rule_has_a_full_description() {
    for rule in items(&run_of(RACY)["tool"]["driver"]["rules"]) {
        let text = rule["fullDescription"]["text"].as_str().unwrap();
        assert!((20..=1024).contains(&text.len()) && !text.starts_with('#'), "{text}");
    }
}

#[test]
fn a_result_has_at_most_a_thousand_locations() {
    let run = run_of(&RACY.replace("\tcount++;\n", &"count = 1;\n".repeat(1100)));
    let related = items(&run["results"]).iter().map(|result| items(&result["relatedLocations"]).len());
    assert_eq!(related.max(), Some(999));
}
