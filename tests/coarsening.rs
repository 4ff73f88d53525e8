//! What the `coarsen` stage adds.

use crate::support::*;

fn example(name: &str) -> Folder {
    Folder::new(&[("main.c", &std::fs::read_to_string(repository().join("fixtures/coarsening").join(name)).unwrap())])
}

#[test]
fn leaving_the_stage_out_loses_a_proof_and_a_cleared_race() {
    let folder = example("producer-consumer.c");
    let statuses = |without| {
        each(&folder.check(&["--memory-model", "sc", "--without", without])["assertions"], "status").join(" ")
    };
    assert_eq!([statuses("explore"), statuses("explore,coarsen")], ["proved", "unproved"]);
    let folder = example("turnstile.c");
    let racing = |without| subjects(&folder.check(&["--without", without])).contains(&"inside");
    assert_eq!([racing("explore,ordering"), racing("explore,ordering,coarsen")], [false, true]);
}

#[test]
fn a_proof_that_needs_every_access_in_order_is_a_missing_fence() {
    let report = example("producer-consumer-relaxed.c").check(&["--without", "explore"]);
    assert_eq!(each(&report["assertions"], "status"), ["unproved"]);
    assert!(each(&report["findings"], "code").contains(&"missing-fence"), "{report}");
}
