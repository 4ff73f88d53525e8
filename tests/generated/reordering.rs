//! Programs whose outcome depends on the memory model. The explorer's reordered runs check what the ordering stage proves.

use std::sync::atomic::{AtomicUsize, Ordering};

use fastrand::Rng;
use racelens_analysis::questions::Prover;
use racelens_explore::{Fault, Method, Plan, explore};
use racelens_ir::options::{MemoryModel, Stage};

use super::{analyse, analyse_without, check_each, describe, is_reported, seeds, short_plan};

fn pick<'a>(random: &mut Rng, options: &[&'a str]) -> &'a str {
    options[random.usize(..options.len())]
}

/// One step of a thread. What it reads goes into one of the `results`.
fn statement(random: &mut Rng, results: &mut usize, depth: u8) -> String {
    let (place, value) = (pick(random, &["&x", "&y"]), random.u8(1..3));
    let load = format!("__atomic_load_n({place}, __ATOMIC_{})", pick(random, &["RELAXED", "ACQUIRE", "SEQ_CST"]));
    let any = pick(random, &["RELAXED", "ACQUIRE", "RELEASE", "ACQ_REL", "SEQ_CST"]);
    let mut keep = |value: &str| {
        *results += 1;
        format!("r[{}] = {value};", *results - 1)
    };
    match random.u8(..16) {
        0..4 => keep(&load),
        4 => {
            keep(&format!("__atomic_{}({place}, {value}, __ATOMIC_{any})", pick(random, &["fetch_add", "exchange_n"])))
        }
        5 => format!("__atomic_thread_fence(__ATOMIC_{any});"),
        6 => format!("__asm__ volatile(\"{}\" ::: \"memory\");", pick(random, &["", "sfence", "lfence", "mfence"])),
        7 if depth > 0 => format!("if ({load} == {value}) {{ {} }}", statement(random, results, depth - 1)),
        8 => format!("while (!{load}) {{}}\n{}", keep("data")),
        9 if depth > 0 => {
            format!("do {{ {} }} while (__VERIFIER_nondet_int());", statement(random, results, depth - 1))
        }
        10 => format!("data = 1;\n__atomic_store_n({place}, 1, __ATOMIC_RELEASE);"),
        _ => format!(
            "__atomic_store_n({place}, {value}, __ATOMIC_{});",
            pick(random, &["RELAXED", "RELAXED", "RELEASE", "SEQ_CST"])
        ),
    }
}

fn program(seed: u64) -> String {
    let (random, mut results) = (&mut Rng::with_seed(seed), 0);
    let mut text =
        "#include <assert.h>\n#include <pthread.h>\nint __VERIFIER_nondet_int(void), x, y, data, r[20];\n".to_owned();
    let threads = random.usize(2..4);
    for thread in 0..threads {
        let body: String = (0..random.u8(2..4)).map(|_| statement(random, &mut results, 1) + "\n").collect();
        text += &format!("void *run{thread}(void *arg) {{\n{body}return 0;\n}}\n");
    }
    text += "int main(void) {\npthread_t t[3];\n";
    text.extend((0..threads).map(|thread| format!("pthread_create(&t[{thread}], 0, run{thread}, 0);\n")));
    text.extend((0..threads).map(|thread| format!("pthread_join(t[{thread}], 0);\n")));
    for _ in 0..6 {
        let result = |result| format!("r[{result}] == {} && ", [0, 0, 1, 1, 2][random.usize(..5)]);
        let outcome: String = (0..results).map(result).collect();
        text += &format!("assert(!({outcome}{}));\n", pick(random, &["1", "1", "x == 1", "y == 2"]));
    }
    text + "return 0;\n}\n"
}

#[test]
fn no_reordered_run_fails_what_the_order_of_accesses_proves() {
    let (seeds, [proved, reordered]) = (seeds(120), [0; 2].map(AtomicUsize::new));
    check_each(seeds.clone(), program, |text, seed| {
        let model = [MemoryModel::C11, MemoryModel::Tso, MemoryModel::Pso, MemoryModel::Rmo][seed as usize % 4];
        analyse(text, model, |db, program| {
            let assertions =
                racelens_provers::ledger_before(db, program, Prover::Ordering).open_assertions().into_iter().collect();
            let explored = explore(db, program, &Plan { assertions, ..short_plan(db, program, 40_000) }, None);
            let proofs = racelens_provers::answers(db, program, Prover::Ordering)
                .assertions
                .values()
                .filter(|answer| answer.closes());
            proved.fetch_add(proofs.count(), Ordering::Relaxed);
            let mut shown = explored.faults.iter().filter_map(|(fault, witness)| Some((fault, witness.as_ref()?)));
            reordered
                .fetch_add(shown.clone().filter(|(_, witness)| witness.reorderings > 0).count(), Ordering::Relaxed);
            let missed = shown.find(|(fault, witness)| {
                (!witness.follows_race || matches!(fault, Fault::Assertion(_))) && !is_reported(db, program, fault)
            });
            missed.map(|(fault, _)| format!("missed {} under {model:?}", describe(db, program, fault)))
        })
    });
    let (all, proved, reordered) = (seeds.count(), proved.into_inner(), reordered.into_inner());
    println!("{all} programs: order proves {proved} assertions, and {reordered} fail in a reordered run");
    assert!(all < 100 || (proved > all / 2 && reordered > 0));
}

#[test]
fn weak_runs_have_every_outcome_that_a_reordered_run_has() {
    let (seeds, [covered, reordered]) = (seeds(80), [0; 2].map(AtomicUsize::new));
    check_each(seeds.clone(), program, |text, seed| {
        let model = [MemoryModel::C11, MemoryModel::Tso, MemoryModel::Pso, MemoryModel::Rmo][seed as usize % 4];
        analyse_without(text, model, &[Stage::Values, Stage::Ordering, Stage::Coarsen], |db, program| {
            let search = |method| {
                explore(db, program, &Plan { method, state_steps: 400_000, ..short_plan(db, program, 40_000) }, None)
            };
            let states = Some(search(Method::States)).filter(|explored| explored.exhaustive)?;
            covered.fetch_add(1, Ordering::Relaxed);
            let hunts = search(Method::Hunts).faults;
            let mut shown = hunts.iter().filter_map(|(fault, witness)| Some((fault, witness.as_ref()?)));
            reordered
                .fetch_add(shown.clone().filter(|(_, witness)| witness.reorderings > 0).count(), Ordering::Relaxed);
            let missed = shown.find(|(fault, _)| !states.faults.contains_key(fault));
            missed.map(|(fault, _)| format!("missed {} under {model:?}", describe(db, program, fault)))
        })
    });
    let (all, covered, reordered) = (seeds.count(), covered.into_inner(), reordered.into_inner());
    println!("{all} programs: {covered} are covered, and in those {reordered} assertions fail in a reordered run");
    assert!(all < 80 || covered > all / 5);
}
