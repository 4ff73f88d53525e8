//! Puts small programs inside unrelated code that is too large for the provers, and compares the verdicts.

use std::collections::BTreeSet;

use super::*;

/// Where the unrelated code runs.
#[derive(Clone, Copy, Debug)]
enum Placement {
    /// In another sub-command.
    Instead,
    Before,
    /// In a thread of its own.
    Beside,
}

const UNRELATED_FUNCTIONS: u64 = 8;

/// The lines of `text` keep their numbers.
fn inside_unrelated_code(text: &str, placement: Placement) -> String {
    let functions: String = (0..UNRELATED_FUNCTIONS).map(sequential::program).collect();
    let calls: String = (0..UNRELATED_FUNCTIONS).map(|seed| format!("run{seed}();\n")).collect();
    let main = match placement {
        Placement::Instead => "if (argc > 1) unrelated(0); else command();",
        Placement::Before => "unrelated(0); command();",
        Placement::Beside => "pthread_t t; pthread_create(&t, 0, unrelated, 0); command();",
    };
    format!(
        "{}\n#include <pthread.h>\n{}{functions}static void *unrelated(void *arg) {{\n{calls}return arg;\n}}\n\
         int main(int argc, char **argv) {{ {main} return 0; }}\n",
        text.replace("int main(void)", "int command(void)"),
        sequential::PRELUDE,
    )
}

/// The lines with a race or an assertion that is still open.
fn open_lines(text: &str, options: Options) -> BTreeSet<usize> {
    analyse_with(text, options, |db, program| {
        let ledger = racelens_provers::ledger(db, program, Depth::Full);
        let sites = ledger.open_races().map(|race| ledger.site(race)).chain(ledger.open_assertions());
        sites.filter_map(|site| Some(racelens_ide::Location::of_site(db, program, site)?.line(db))).collect()
    })
}

/// The lines on which an execution races or fails an assertion.
fn faulty_lines(text: &str) -> BTreeSet<usize> {
    analyse_without(text, MemoryModel::Sc, &[], |db, program| {
        let explored = explore(db, program, &short_plan(db, program, 20_000), None);
        let sites = explored.faults.iter().flat_map(|(fault, witness)| match (fault, witness) {
            (Fault::Race(sites, _), Some(witness)) if !witness.follows_race => sites.to_vec(),
            (Fault::Assertion(site), Some(_)) => vec![*site],
            _ => Vec::new(),
        });
        sites.filter_map(|site| Some(racelens_ide::Location::of_site(db, program, site)?.line(db))).collect()
    })
}

fn options(model: MemoryModel) -> Options {
    Options::new(model, &[], &[])
}

#[test]
fn the_unrelated_code_is_too_large_for_the_provers() {
    let size = |db: &Database, program: Program<'_>| -> usize {
        let functions = racelens_analysis::memory::solution(db, program).reachable.iter();
        functions.filter_map(|function| racelens_ir::body(db, program, *function)).map(|body| body.size()).sum()
    };
    let text = inside_unrelated_code("int main(void) { return 0; }", Placement::Before);
    let size = racelens_ide::pool().install(|| analyse_with(&text, options(MemoryModel::Sc), size));
    assert!(size > 5000, "{size}");
}

#[test]
fn a_slice_that_is_cut_down_loses_no_fault() {
    let program = |seed| [concurrent::program, idioms::program, memory::program][seed as usize % 3](seed);
    check_each(seeds(90), program, |text, _| {
        let mut options = options(MemoryModel::Sc);
        options.cuts_always = true;
        let open = open_lines(text, options);
        faulty_lines(text).difference(&open).next().map(|line| format!("missed line {line}"))
    });
}

#[test]
fn a_sub_command_has_the_verdicts_that_it_has_alone() {
    check_all(few_seeds(16), |text, _| {
        // The locals of `main` last until the process ends, and those of a sub-command do not.
        let called = text.replace("int main(void)", "int command(void)") + "int main(void) { return command(); }\n";
        let [alone, inside] = [&called, &inside_unrelated_code(text, Placement::Instead)]
            .map(|text| open_lines(text, options(MemoryModel::Sc)));
        (alone != inside).then(|| format!("open alone: {alone:?}, and as a sub-command: {inside:?}"))
    });
}

#[test]
fn unrelated_code_that_runs_too_hides_no_fault() {
    check_all(few_seeds(16), |text, seed| {
        let placement = if seed % 4 < 2 { Placement::Before } else { Placement::Beside };
        let open = open_lines(&inside_unrelated_code(text, placement), options(MemoryModel::Sc));
        faulty_lines(text).difference(&open).next().map(|line| format!("missed line {line}, {placement:?}"))
    });
}

/// Each is the body of a thread, that of `main` once the thread runs, and a change that breaks the two.
const PROOFS: [(&str, &str, [&str; 2]); 3] = [
    (
        "pthread_mutex_lock(&lock); data = 1; data = 0; pthread_mutex_unlock(&lock);",
        "pthread_mutex_lock(&lock); assert(data == 0); pthread_mutex_unlock(&lock);",
        ["data = 0;", "pthread_mutex_unlock(&lock); pthread_mutex_lock(&lock); data = 0;"],
    ),
    (
        "data = 1; atomic_store_explicit(&ready, 1, memory_order_release);",
        "if (atomic_load_explicit(&ready, memory_order_acquire)) assert(data == 1);",
        ["memory_order_release", "memory_order_relaxed"],
    ),
    (
        "pthread_mutex_lock(&lock); if (data < 8) data++; pthread_mutex_unlock(&lock);",
        "pthread_mutex_lock(&lock); if (data > 0) data--; assert(data >= 0 && data <= 8); pthread_mutex_unlock(&lock);",
        ["if (data > 0) data--;", "data--;"],
    ),
];

fn two_threads(worker: &str, main: &str) -> String {
    format!(
        "#include <assert.h>\n#include <pthread.h>\n#include <stdatomic.h>\n\
         static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;\nstatic int data;\nstatic atomic_int ready;\n\
         static void *worker(void *arg) {{\n{worker}\nreturn arg;\n}}\n\
         int main(void) {{\npthread_t t;\npthread_create(&t, 0, worker, 0);\n{main}\nreturn 0;\n}}\n"
    )
}

#[test]
fn a_proof_holds_wherever_unrelated_code_runs_and_its_twin_has_none() {
    for (worker, main, [whole, broken]) in PROOFS {
        let text = two_threads(worker, main);
        for placement in [Placement::Instead, Placement::Before, Placement::Beside] {
            let is_proved = |text: &str| {
                let text = inside_unrelated_code(text, placement);
                racelens_ide::pool().install(|| open_lines(&text, options(MemoryModel::C11))).is_empty()
            };
            assert!(is_proved(&text), "{placement:?}\n{text}");
            assert!(!is_proved(&text.replace(whole, broken)), "{placement:?}, with {broken}\n{text}");
        }
    }
}

#[test]
fn a_pointer_from_outside_elsewhere_takes_no_proof_away() {
    for (worker, main, _) in PROOFS {
        let text = two_threads(worker, main)
            .replace("static int data;", "int data; int *elsewhere(void);")
            .replace("static atomic_int", "atomic_int");
        let text = inside_unrelated_code(&text, Placement::Before)
            .replace("unrelated(0);", "unrelated(0); *elsewhere() = argc;");
        assert!(racelens_ide::pool().install(|| open_lines(&text, options(MemoryModel::C11))).is_empty(), "{main}");
    }
}

/// Each is a change to the thread of the first of the [`PROOFS`] by code that a slice can't follow, with the declaration that it needs.
const UNSEEN: [(&str, &str); 3] = [
    ("int *elsewhere(int *);", "*elsewhere(&data) = 1;"),
    (
        "pthread_mutex_t *any_lock(pthread_mutex_t *);",
        "pthread_mutex_lock(&lock); data = 1; pthread_mutex_unlock(any_lock(&lock));",
    ),
    ("void *unseen(void *);", "pthread_t t; pthread_create(&t, 0, unseen, &data);"),
];

#[test]
fn code_that_a_slice_can_not_follow_takes_its_proof_away() {
    let (worker, main, _) = PROOFS[0];
    for (declaration, statement) in UNSEEN {
        let text = two_threads(&format!("{worker} {statement}"), main).replacen(
            "static int data;",
            &format!("static int data; {declaration}"),
            1,
        );
        let folder = Folder::new(&[("a.c", &inside_unrelated_code(&text, Placement::Before))]);
        let report = folder.check(&["--without", "explore"]);
        assert_eq!(each(&report["assertions"], "status"), ["unproved"], "{statement}");
        // The last has a slice, in which the thread is still there.
        let says_why = each(&report["findings"], "message").iter().any(|own| own.contains("is not proved: "));
        assert_eq!(says_why, declaration != UNSEEN[2].0, "{statement}: {report}");
    }
}

#[test]
fn a_weak_order_is_mended_on_a_slice() {
    let (worker, main, [whole, broken]) = PROOFS[1];
    for placement in [Placement::Instead, Placement::Beside] {
        let text = inside_unrelated_code(&two_threads(worker, main), placement);
        let folder = Folder::new(&[("a.c", &text.replace(whole, broken))]);
        let run = folder.run(&["check", "--fix", "--without", "explore"]);
        assert_eq!((run.status, run.stdout.as_str()), (0, "No findings.\n"), "{placement:?}");
        assert!(folder.read("a.c") == text, "{placement:?}");
    }
}
