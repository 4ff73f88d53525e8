//! Linux modules, against the stand-in headers.

use crate::support::*;

fn flags() -> [String; 3] {
    ["--".into(), "-D__KERNEL__".into(), format!("-I{}", repository().join("tests/headers").display())]
}

fn module(name: &str) -> Folder {
    Folder::new(&[("module.c", &std::fs::read_to_string(repository().join("fixtures/linux").join(name)).unwrap())])
}

fn guards(folder: &Folder) -> Vec<String> {
    let report = folder.check(&flags().each_ref().map(String::as_str));
    items(&report["guards"])
        .iter()
        .map(|guard| format!("{} {}", guard["subject"], guard["locks"]).replace('"', ""))
        .collect()
}

#[test]
fn the_guards_of_lists_buckets_and_rcu_pointers_are_found() {
    assert!(guards(&module("lists.c")).contains(&"drivers.prev [lock]".into()));
    assert!(guards(&module("buckets.c")).contains(&"the_table.buckets[*] [the_table.locks[*]]".into()));
    assert!(guards(&module("rcu.c")).contains(&"current_settings [writing]".into()));
}

#[test]
fn a_lock_that_a_handler_takes_is_changed_to_the_irqsave_form() {
    let (folder, flags) = (module("interrupts.c"), flags());
    let run = folder.run(&[&["check", "--fix"], &flags.each_ref().map(String::as_str)[..]].concat());
    assert_eq!(run.stdout, "No findings.\n");
    let fixed = folder.read("module.c");
    assert!(
        fixed.contains("spin_lock_irqsave(&bare, irq_flags);") && fixed.contains("unsigned long irq_flags;"),
        "{fixed}"
    );
    assert!(fixed.contains("spin_unlock_irqrestore(&too_soft, ") && fixed.contains("spin_lock_bh(&soft);"), "{fixed}");
}
