//! What the `shape` stage adds, and that it proves no broken stack or queue.

use racelens_ir::options::MemoryModel;
use racelens_provers::shape::{self, Method};
use rayon::prelude::*;
use serde_json::Value;

use crate::support::*;

fn example(name: &str) -> String {
    std::fs::read_to_string(repository().join("fixtures/shape").join(name).with_extension("c")).unwrap()
}

fn changed(name: &str, old: &str, new: &str) -> String {
    assert!(example(name).contains(old), "{name}: {old}");
    example(name).replacen(old, new, 1)
}

fn check(text: &str, arguments: &[&str]) -> Value {
    Folder::new(&[("main.c", text)]).check(arguments)
}

fn verdict(report: &Value) -> &str {
    items(&report["assertions"]).iter().find(|one| one["kind"] == "linearizable").unwrap()["status"].as_str().unwrap()
}

#[test]
fn the_example_of_the_paper_needs_the_refined_transformer() {
    crate::generated::analyse_without(&example("publish"), MemoryModel::Sc, &[], |db, program| {
        let failing =
            |is_refined| shape::invariant(db, program, Method { is_refined, ..Method::FULL }).unwrap().failing.len();
        assert_eq!([failing(true), failing(false)], [1, 2]);
    });
}

#[test]
fn no_broken_version_is_proved_and_each_has_a_history() {
    let swap = "while (!atomic_compare_exchange_strong(&top, &seen, seen->next));";
    let broken = [
        ("treiber", swap, "while (0); top = seen->next;"),
        ("treiber", swap, "while (!atomic_compare_exchange_strong(&top, &seen, NULL));"),
        ("treiber", swap, "while (0); if (!atomic_compare_exchange_strong(&top, &seen, seen->next)) return false;"),
        (
            "treiber",
            "    n->next = seen;\n  } while (!atomic_compare_exchange_strong(&top, &seen, n));",
            "n->next = 0; } while (!atomic_compare_exchange_strong(&top, &seen, n)); n->next = seen;",
        ),
        ("treiber", "*value = seen->value;", "*value = seen->value + 1;"),
        ("treiber", "stack(", "queue("),
        (
            "treiber-builtins",
            "  while (!replace(&stack->first, &cell->below, cell)) continue;",
            "replace(&stack->first, &cell->below, cell);",
        ),
        (
            "two-lock-queue",
            "  pthread_mutex_lock(&tail_lock);\n  tail->next = n;",
            "tail->next = n; pthread_mutex_lock(&tail_lock);",
        ),
        (
            "two-lock-queue",
            "  head = first;\n  pthread_mutex_unlock(&head_lock);",
            "pthread_mutex_unlock(&head_lock); head = first;",
        ),
        ("two-lock-queue", "  tail = n;\n", ""),
        ("two-lock-queue", "first->value;", "head->value;"),
        ("two-lock-queue", "queue(", "stack("),
        (
            "two-lock-queue-spinning",
            "  leave(&fifo->out);\n  if (status == 0) *payload = entry->payload;",
            "leave(&fifo->out); if (status == 0) *payload = fifo->out.entry->payload;",
        ),
        (
            "two-lock-queue-spinning",
            "while (atomic_flag_test_and_set(&end->busy)) {}",
            "atomic_flag_test_and_set(&end->busy);",
        ),
        ("lock-free-queue", "atomic_compare_exchange_strong(&last->next, &next, n)", "last->next = n"),
        ("lock-free-queue", "atomic_compare_exchange_strong(&head, &first, next)", "head = next"),
        ("lock-free-queue", "*value = next->value;", "*value = last->value;"),
        ("lock-free-queue", "&first, next)) return true;", "&first, next)) return true; return false;"),
        ("counted-queue", "if (move(&head, first, next.to)) return true;", "move(&head, first, next.to); return true;"),
        ("pooled-queue", "    if (!first) last = NULL;\n", ""),
        ("pooled-queue", "if (n) spare = n->next;", "if (n) spare = n;"),
        ("lock-free-queue-late-tail", "return next->datum;", "return queue.front->datum;"),
        (
            "lock-free-queue-late-tail",
            "while (!SWAP(queue.front, front, next));",
            "while (0); SWAP(queue.front, front, next);",
        ),
    ];
    let is_shown = |(name, old, new): &(&str, &str, &str)| {
        let report = check(&changed(name, old, new), &["--memory-model", "sc"]);
        let finding = items(&report["findings"]).iter().find(|finding| finding["code"] == "not-linearizable");
        verdict(&report) == "violated" && finding.is_some_and(|finding| items(&finding["schedule"]).len() >= 4)
    };
    assert_eq!(Vec::from_iter(broken.par_iter().filter(|one| !is_shown(one)).collect::<Vec<_>>()), [&("", "", ""); 0]);
}

#[test]
fn a_stack_that_frees_its_nodes_has_a_gap_and_its_aba_fault_is_found() {
    let report = check(&changed("treiber", "  return true;", "  free(seen);\n  return true;"), &[]);
    assert_eq!(verdict(&report), "violated");
    assert!(each(&report["gaps"], "message")[0].contains("has freed it"), "{report}");
    let finding = items(&report["findings"]).iter().find(|finding| finding["code"] == "not-linearizable").unwrap();
    assert!(each(&finding["schedule"], "message").iter().any(|step| step.starts_with("frees")), "{finding}");
}

#[test]
fn a_node_may_be_used_again_only_under_a_wide_count_that_each_removal_advances() {
    let advance = "new.count = old.count + 1;";
    let changes = [
        ("new.count = old.count;", advance, true),
        ("uintptr_t count;", "uint32_t count;", true),
        ("uintptr_t count;", "uint16_t count;", false),
        (advance, "new.count = old.count;", false),
        (advance, "new.count = 1;", false),
        ("new.count = old.count;", "new.count = 0;", false),
        ("new.count = old.count;", "new.count = old.count - 1;", false),
        ("new.first = old.first->next;", "new.first = old.first->next; old.count = atomic_load(list).count;", false),
        ("  put(&spare, n);", "put(&spare, n); *value = n->value;", false),
        ("  put(&spare, n);", "put(&spare, n); put(&spare, n);", false),
        ("  n->value = value;\n", "if (value) n->value = value;", false),
        ("_Atomic(struct node *) next;", "struct node *next;", false),
    ];
    changes.par_iter().for_each(|(old, new, is_right)| {
        let report = check(&changed("counted-stack", old, new), &["--without", "explore"]);
        assert_eq!(verdict(&report) == "proved", *is_right, "{new}");
    });
}

#[test]
fn a_tag_may_only_be_in_bits_that_no_address_has() {
    let (mask, tag) = ("0xFFFFFFFFFFFF", "((old >> 48) + 1) << 48");
    let words = [
        ("~(uintptr_t)7", "((old + 1) & 7)", true),
        ("~(uintptr_t)3", "((old + 1) & 7)", false),
        ("~(uintptr_t)31", "((old + 1) & 31)", false),
        ("0xFFFFFFFF", "((old >> 32) + 1) << 32", false),
        (mask, "((old >> 47) + 1) << 47", false),
    ];
    words.par_iter().for_each(|(new_mask, new_tag, is_right)| {
        let text = changed("tagged-stack", mask, new_mask).replace(tag, new_tag);
        assert_eq!(verdict(&check(&text, &["--without", "explore"])) == "proved", *is_right, "{new_mask} {new_tag}");
    });
    let loses_nodes = changed("tagged-stack", "after(old, ADDRESS(ADDRESS(old)->next))", "after(old, NULL)");
    assert_ne!(verdict(&check(&loses_nodes, &[])), "proved");
}

#[test]
fn a_node_may_be_freed_once_no_thread_will_use_it() {
    let ending = "  head = first;\n  pthread_mutex_unlock(&head_lock);";
    let endings = [
        ("free(head); head = first; UNLOCK;", true),
        ("struct node *old = head; head = first; free(old); UNLOCK;", true),
        ("struct node *old = head; head = first; UNLOCK; free(old);", true),
        ("head = first; UNLOCK; free(first);", false),
        ("struct node *old = head; head = first; UNLOCK; free(old); free(old);", false),
        ("struct node *old = head; head = first; UNLOCK; *value = first->value; free(old);", false),
    ];
    endings.par_iter().for_each(|(new, is_right)| {
        let text = changed("two-lock-queue", ending, &new.replace("UNLOCK", "pthread_mutex_unlock(&head_lock)"));
        assert_eq!(verdict(&check(&text, &["--without", "explore"])) == "proved", *is_right, "{new}");
    });
}

#[test]
fn an_operation_may_give_up_only_if_its_status_says_so() {
    let broken = [("DONE : LOST", "DONE : DONE"), ("return LOST;", "return EMPTY;"), ("return LOST;", "return DONE;")];
    broken.par_iter().for_each(|(old, new)| {
        assert_eq!(verdict(&check(&changed("attempts", old, new), &[])), "violated", "{new}");
    });
    let never = changed("attempts", "atomic_compare_exchange_strong(&top, &seen, n) ? DONE : LOST", "LOST");
    assert_ne!(verdict(&check(&never, &[])), "proved");
    assert_eq!(verdict(&check(&example("attempts"), &["--without", "shape"])), "unproved");
}

#[test]
fn each_order_of_a_stack_is_needed_under_c11_and_none_under_sc() {
    let text = example("treiber-release-acquire");
    let needed = [
        ("n, memory_order_release", "n, memory_order_relaxed"),
        ("top, memory_order_acquire", "top, memory_order_relaxed"),
        ("memory_order_acquire)) {}", "memory_order_relaxed)) {}"),
    ];
    needed.par_iter().for_each(|(old, new)| {
        assert!(text.contains(old), "{old}");
        let verdicts = ["c11", "sc"]
            .map(|model| check(&text.replace(old, new), &["--without", "explore", "--memory-model", model]));
        assert_eq!(verdicts.each_ref().map(verdict), ["unproved", "proved"], "{new}");
    });
}

#[test]
fn a_lock_free_stack_of_its_callers_nodes_fails_when_they_reuse_one() {
    let text = "#include <stdatomic.h>
struct link { struct link *_Atomic next; };
static struct link *_Atomic top;
/* racelens: linearizable stack(push, pop) */
void push(struct link *n) {
  struct link *seen = top;
  do n->next = seen; while (!atomic_compare_exchange_strong(&top, &seen, n));
}
struct link *pop(void) {
  struct link *seen = top;
  while (seen && !atomic_compare_exchange_strong(&top, &seen, seen->next)) {}
  return seen;
}";
    assert_eq!(verdict(&check(text, &[])), "violated");
    assert_eq!(verdict(&check(&changed("intrusive-queue", "  n->next = NULL;", ""), &[])), "violated");
}

#[test]
fn no_proof_is_claimed_where_its_assumptions_fail_and_a_gap_says_why() {
    let cases = [
        (
            changed("lock-free-queue", "atomic_load(&tail)", "atomic_load_explicit(&tail, memory_order_acquire)"),
            &[][..],
            "proved under sequential consistency",
        ),
        (
            changed("two-lock-queue", "*_Atomic next", "*next")
                .replace("atomic_init(&n->next, NULL)", "n->next = NULL"),
            &[],
            "a plain access races",
        ),
        (changed("two-lock-queue", "  head = first;", "  free(first);\n  head = first;"), &[], "has freed it"),
        (changed("treiber", "(push, pop)", "(push, pull)"), &[], "`pull` is not a function"),
        (changed("treiber", "(push, pop)", "(pop, push)"), &[], "should return the value"),
        (changed("treiber", "(push, pop)", "(push"), &[], "it should read"),
        (example("treiber"), &["--without", "shape"], "is left out"),
    ];
    cases.par_iter().for_each(|(text, arguments, reason)| {
        let report = check(text, &[&["--without", "explore"], *arguments].concat());
        assert_eq!(verdict(&report), "unproved", "{reason}");
        assert!(each(&report["gaps"], "message").iter().any(|gap| gap.contains(reason)), "{reason}: {report}");
    });
}

#[test]
fn leaving_the_stage_out_loses_proofs_null_checks_and_cleared_races() {
    let open = |text: &str, without| {
        let report = check(text, &["--checks", "null", "--without", without]);
        let count = |code| each(&report["findings"], "code").into_iter().filter(|own| *own == code).count();
        ["assertion", "data-race", "null-dereference"].map(count)
    };
    let [with, without] = ["explore", "explore,shape"].map(|stages| open(&example("taken-nodes"), stages));
    assert!(with[..2] == [1, 1] && without[0] > 1 && without[1] > 1, "{with:?} {without:?}");
    let [with, without] = ["explore", "explore,shape"].map(|stages| open(&example("lock-free-queue"), stages)[2]);
    assert!(with == 1 && without > 1, "only the caller's pointer may be null: {with} {without}");
}

#[test]
fn a_program_with_no_linked_structure_is_not_analysed() {
    crate::generated::analyse_without(RACY, MemoryModel::Sc, &[], |db, program| {
        assert!(shape::invariant(db, program, Method::FULL).is_none())
    });
}
