//! Memory models as a user meets them: messages, schedules, fixes and hovers.

use crate::support::*;

fn fixture(name: &str) -> String {
    std::fs::read_to_string(repository().join(name)).unwrap()
}

/// The file after `--fix`, which must leave nothing to report.
#[track_caller]
fn fixed(text: &str, model: &str) -> String {
    let folder = Folder::new(&[("a.c", text)]);
    let run = folder.run(&["check", "--fix", "--memory-model", model]);
    assert_eq!((run.status, run.stdout.as_str()), (0, "No findings.\n"));
    folder.read("a.c")
}

fn codes(text: &str, model: &str) -> Vec<String> {
    let report = Folder::new(&[("a.c", text)]).check(&["--memory-model", model, "--without", "explore"]);
    each(&report["findings"], "code").into_iter().map(String::from).collect()
}

#[test]
fn mutual_exclusion_needs_fences_under_tso_and_gets_no_more_than_it_needs() {
    for (name, fences) in [("peterson", 1), ("dekker", 2)] {
        let text = fixture(&format!("tests/fixes/{name}.c"));
        assert_eq!((codes(&text, "sc"), codes(&text, "tso")), (vec![], vec!["missing-fence".into()]), "{name}");
        let after = fixed(&text, "tso");
        let places = Vec::from_iter(after.match_indices("__sync_synchronize();"));
        assert_eq!(places.len(), fences, "{after}");
        for (at, fence) in places {
            assert_eq!(codes(&[&after[..at], &after[at + fence.len()..]].concat(), "tso"), ["missing-fence"]);
        }
    }
}

#[test]
fn a_schedule_shows_the_store_that_was_delayed_and_the_load_that_came_early() {
    for (name, model, step) in [("buffering", "tso", "which is delayed"), ("message-rmo-writer-fenced", "rmo", "early")]
    {
        let folder = Folder::new(&[("a.c", &fixture(&format!("fixtures/ordering/{name}.c")))]);
        let finding = &folder.check(&["--memory-model", model])["findings"][0];
        assert_eq!(finding["certainty"], "confirmed");
        assert!(finding["message"].as_str().unwrap().contains("may take effect before the"), "{finding}");
        assert!(each(&finding["schedule"], "message").iter().any(|message| message.contains(step)), "{finding}");
    }
}

#[test]
fn a_fence_is_spelled_as_the_file_spells_one() {
    let text = fixture("fixtures/ordering/buffering-compiler-barrier.c");
    assert_eq!(fixed(&text, "tso").matches("__asm__ __volatile__(\"mfence\" ::: \"memory\");").count(), 2);
}

#[test]
fn fences_come_without_mutexes_for_the_races_that_they_order() {
    let text = fixture("fixtures/ordering/buffering.c").replace("// racelens: allow", "// ");
    let folder = Folder::new(&[("a.c", &text)]);
    folder.run(&["check", "--fix", "--memory-model", "tso"]);
    let after = folder.read("a.c");
    assert_eq!((after.matches("__sync_synchronize").count(), after.contains("mutex")), (2, false));
}

#[test]
fn an_order_is_raised_no_further_than_needed() {
    let text = fixture("fixtures/ordering/three-threads-relaxed.c");
    assert_eq!(fixed(&text, "c11"), text.replace("&first, memory_order_relaxed", "&first, memory_order_acquire"));
    let buffering = fixture("fixtures/ordering/buffering.c")
        .replace("// racelens: allow", "// ")
        .replace("x = 1", "__atomic_store_n(&x, 1, __ATOMIC_RELEASE)")
        .replace("y = 1", "__atomic_store_n(&y, 1, __ATOMIC_SEQ_CST)")
        .replace("= y", "= __atomic_load_n(&y, __ATOMIC_ACQUIRE)")
        .replace("= x", "= __atomic_load_n(&x, __ATOMIC_SEQ_CST)");
    assert_eq!(fixed(&buffering, "c11"), buffering.replace("RELEASE", "SEQ_CST").replace("ACQUIRE", "SEQ_CST"));
}

#[test]
fn a_spinlock_that_is_cleared_with_no_release_is_mended_there() {
    let text = "#include <stdatomic.h>
static atomic_int busy;
static int users;
static void take(atomic_int *word) { while (atomic_exchange_explicit(word, 1, memory_order_acquire)) {} }
static void give(atomic_int *word) { atomic_store_explicit(word, 0, memory_order_release); }
int join(void) { take(&busy); int first = users ? 0 : (users = 1); give(&busy); return first; }
";
    assert_eq!(subjects(&Folder::new(&[("a.c", text)]).check(&[])), [""; 0]);
    let folder = Folder::new(&[("a.c", &text.replace("memory_order_release", "memory_order_relaxed"))]);
    let finding = &folder.check(&["--without", "explore"])["findings"][0];
    assert!(finding["message"].as_str().unwrap().ends_with("is cleared too weakly to order them"), "{finding}");
    assert!(items(&finding["notes"]).iter().any(|note| note["line"] == 5), "{finding}");
    let report = folder.check(&[]);
    let shown = Vec::from_iter(items(&report["findings"]).iter().filter(|finding| finding["certainty"] != "possible"));
    assert!(matches!(shown[..], [one] if one["code"] == "missing-fence" && one["sites"][0]["line"] == 5), "{report}");
    folder.run(&["check", "--fix"]);
    assert_eq!(folder.read("a.c"), text);
}
