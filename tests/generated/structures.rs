//! Linked structures that are changed at random. What the `shape` stage proves of them, no execution may contradict.

use std::sync::atomic::{AtomicUsize, Ordering};

use fastrand::Rng;
use racelens_explore::{Fault, explore, history};
use racelens_ir::options::{MemoryModel, Stage};
use racelens_provers::shape::{self, Method};

use super::{analyse_without, check_each, describe, few_seeds, short_plan};
use crate::support::repository;

/// Each with the words that may stand for one another.
const EXAMPLES: [(&str, &str); 10] = [
    ("taken-nodes", "job other top seen job->next NULL"),
    ("treiber", "n seen top seen->next n->next NULL"),
    ("treiber-builtins", "cell cell->below stack->first NULL"),
    ("two-lock-queue", "head tail first n head->next tail->next NULL"),
    ("taken-nodes", "== != strong weak"),
    ("two-lock-queue-spinning", "entry last fifo->in.entry fifo->out.entry"),
    ("lock-free-queue", "first last next head tail n"),
    ("lock-free-queue-late-tail", "front rear next link queue.front queue.rear"),
    ("counted-stack", "old.first old.count new.count new.first n NULL used spare"),
    ("counted-queue", "first last next head tail"),
];

fn program(seed: u64) -> String {
    let (mut random, (name, words)) = (Rng::with_seed(seed), EXAMPLES[seed as usize % EXAMPLES.len()]);
    let text = std::fs::read_to_string(repository().join("fixtures/shape").join(name).with_extension("c")).unwrap();
    let (mut lines, words) = (Vec::from_iter(text.lines().map(str::to_owned)), Vec::from_iter(words.split(' ')));
    for _ in 0..random.usize(1..3) {
        let inner = Vec::from_iter((0..lines.len()).filter(|at| lines[*at].starts_with("  ")));
        let (at, is_simple) =
            (inner[random.usize(..inner.len())], |line: &str| line.starts_with("  ") && !line.contains(['{', '}']));
        let word = words[random.usize(..words.len())];
        let is_apart = |text: &str| !text.ends_with(|c: char| c.is_alphanumeric() || "_>.*".contains(c));
        let places = lines[at].match_indices(word).map(|found| found.0);
        let places = Vec::from_iter(places.filter(|from| {
            is_apart(&lines[at][..*from]) && is_apart(&lines[at][..(from + word.len() + 1).min(lines[at].len())])
        }));
        match random.choice(places) {
            Some(from) => lines[at].replace_range(from..from + word.len(), words[random.usize(..words.len())]),
            None if is_simple(&lines[at]) && is_simple(&lines[at + 1]) && random.bool() => lines.swap(at, at + 1),
            None if is_simple(&lines[at]) => lines[at].clear(),
            None => {}
        }
    }
    lines.join("\n")
}

#[test]
fn no_execution_contradicts_a_shape() {
    let [proved, refuted] = [0; 2].map(AtomicUsize::new);
    check_each(few_seeds(10), program, |text, _| {
        analyse_without(text, MemoryModel::Sc, &[], |db, program| {
            if let Some(declaration) = racelens_ide::declarations(db, program).first() {
                let is_proved = declaration.proof(db, program, Method::FULL)?.is_ok();
                let history = history(db, program, declaration.structure.clone().ok()?);
                proved.fetch_add(is_proved.into(), Ordering::Relaxed);
                refuted.fetch_add(history.is_some().into(), Ordering::Relaxed);
                return history.filter(|_| is_proved).map(|history| format!("{history:?}"));
            }
            let facts = shape::invariant(db, program, Method::FULL)?;
            analyse_without(text, MemoryModel::Sc, &[Stage::Shape], |db, program| {
                let explored = explore(db, program, &short_plan(db, program, 300_000), None);
                let is_missed = |fault: &&Fault| match fault {
                    Fault::Assertion(site) => !facts.failing.contains(site),
                    Fault::Race(sites, _) => {
                        sites.iter().any(|site| facts.accessed.contains(site) && !facts.racy.contains(site))
                    }
                    _ => false,
                };
                let shown = explored
                    .faults
                    .iter()
                    .filter(|(_, witness)| witness.as_ref().is_some_and(|witness| !witness.follows_race));
                shown.map(|(fault, _)| fault).find(is_missed).map(|fault| describe(db, program, fault))
            })
        })
    });
    println!("{proved:?} are proved, and {refuted:?} have a history");
    assert!(proved.into_inner() > 0 && refuted.into_inner() > 0);
}
