//! What each part of the value stage adds, and what users are told of an assertion.

use crate::support::*;

/// The assertions of a fixture that are proved without some stages.
fn proved(fixture: &str, without: &str) -> Vec<String> {
    let text = std::fs::read_to_string(repository().join("fixtures/values").join(fixture)).unwrap();
    let report = Folder::new(&[("main.c", &text)]).check(&["--without", without]);
    let proved = items(&report["assertions"]).iter().filter(|assertion| assertion["status"] == "proved");
    let lines = proved.map(|assertion| text.lines().nth(assertion["location"]["line"].as_u64().unwrap() as usize - 1));
    lines.map(|line| line.unwrap().split(['(', ')']).nth(1).unwrap().to_owned()).collect()
}

#[test]
fn the_papers_proofs_need_the_domains_that_it_names() {
    assert_eq!(proved("monotonic.c", "explore"), ["x <= y", "y <= 102"]);
    assert_eq!(proved("monotonic.c", "explore,monotonic"), ["y <= 102"]);
    assert_eq!(proved("clock.c", "explore").len(), 2);
    assert_eq!(proved("clock.c", "explore,monotonic"), [""; 0]);
    assert_eq!(proved("lock-invariant.c", "explore,monotonic").len(), 2);
    assert!(!proved("lock-invariant.c", "explore,relational").contains(&"queued == reserved".into()));
    assert_eq!(proved("monotonic.c", "explore,relational"), ["y <= 102"]);
    assert_eq!(proved("monotonic.c", "explore,values"), [""; 0]);
}

#[test]
fn an_unproved_assertion_names_the_write_in_its_way() {
    let text = "#include <assert.h>\n#include <pthread.h>\n_Atomic int level = 3;\n\
        static void *drain(void *arg) {\n  level = 0;\n  return arg;\n}\n\
        int main(void) {\n  pthread_t t;\n  pthread_create(&t, 0, drain, 0);\n  assert(level > 0);\n}\n";
    let folder = Folder::new(&[("main.c", text)]);
    let finding = &folder.check(&["--without", "explore"])["findings"][0];
    assert_eq!(
        finding["message"],
        "`assert(level > 0)` is not proved: `drain` may write 0 to `level`; here `level == 0 || level == 3`"
    );
    assert_eq!((&finding["certainty"], &finding["notes"][0]["line"]), (&"likely".into(), &5.into()));
    assert_eq!(each(&folder.check(&[])["assertions"], "status"), ["violated"]);
}
