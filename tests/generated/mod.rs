//! Checks the stages against one another, and against gcc, on generated programs.
//!
//! `RACELENS_PROGRAMS` sets how many, and `RACELENS_SEED` the first seed. `tests/soundness` runs a great many.

mod concurrent;
mod fixes;
mod idioms;
mod invariants;
mod locks;
mod memory;
mod reordering;
mod sequential;
mod slices;
mod structures;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use racelens_analysis::Site;
use racelens_analysis::detect::locking;
use racelens_analysis::detect::races::races;
use racelens_analysis::questions::{Depth, Prover};
use racelens_explore::{Fault, Method, Owner, Plan, explore, plan};
use racelens_ide::{Certainty, Code, Database, FileSystem, Finding, Program, Project};
use racelens_ir::options::{MemoryModel, Options, Stage};
use racelens_syntax::{Contents, Db, Unit};
use rayon::prelude::*;

use crate::support::*;

struct OneFile(Arc<str>);

impl FileSystem for OneFile {
    fn canonical(&self, path: &Path) -> PathBuf {
        path.to_owned()
    }

    fn read(&self, path: &Path) -> Contents {
        if path == Path::new("/main.c") { Contents::Text(self.0.clone()) } else { Contents::Missing }
    }
}

/// One program in four gets the rough value analysis that large programs do.
fn left_out(text: &str) -> &'static [Stage] {
    if text.len().is_multiple_of(4) { &[Stage::Relational] } else { &[] }
}

fn analyse<T>(text: &str, model: MemoryModel, work: impl FnOnce(&Database, Program<'_>) -> T) -> T {
    analyse_without(text, model, left_out(text), work)
}

pub fn analyse_without<T>(
    text: &str,
    model: MemoryModel,
    stages: &[Stage],
    work: impl FnOnce(&Database, Program<'_>) -> T,
) -> T {
    analyse_with(text, Options::new(model, &[], stages), work)
}

fn analyse_with<T>(text: &str, options: Options, work: impl FnOnce(&Database, Program<'_>) -> T) -> T {
    let db = Database::new(Arc::new(OneFile(text.into())));
    let unit = Unit::new(&db, db.file(Path::new("/main.c")), crate::incremental::flags());
    let project = Project::new(&db, vec![unit], Arc::default(), Vec::new(), options);
    work(&db, racelens_ide::programs(&db, project)[0])
}

/// The explorer's own plan, with less time.
fn short_plan(db: &Database, program: Program<'_>, steps: u64) -> Plan {
    Plan { steps, state_steps: steps, ..plan(db, program).clone() }
}

fn seeds(usual: u64) -> std::ops::Range<u64> {
    let number = |name| std::env::var(name).ok().map(|number| number.parse::<u64>().unwrap());
    let first = number("RACELENS_SEED").unwrap_or(0);
    first..first + number("RACELENS_PROGRAMS").unwrap_or(usual)
}

/// For a check that takes far longer on each program. A long run gives it only some of the seeds.
fn few_seeds(usual: u64) -> std::ops::Range<u64> {
    let all = seeds(usual);
    all.start..all.end.min(all.start + usual.max((all.end - all.start) / 50))
}

/// Runs a check on the program of each seed, and fails with the shortest program that it finds fault with.
fn check_all(seeds: std::ops::Range<u64>, check: impl Fn(&str, u64) -> Option<String> + Sync) {
    check_each(seeds, |seed| if seed % 2 == 0 { concurrent::program(seed) } else { idioms::program(seed) }, check)
}

fn check_each(
    seeds: std::ops::Range<u64>,
    program: fn(u64) -> String,
    check: impl Fn(&str, u64) -> Option<String> + Sync,
) {
    let one = |seed| {
        let text = program(seed);
        check(&text, seed).map(|problem| (text.len(), format!("seed {seed}: {problem}\n{text}")))
    };
    let failures: Vec<_> = racelens_ide::pool().install(|| seeds.into_par_iter().filter_map(one).collect());
    failures.iter().for_each(|(_, failure)| println!("{}", failure.lines().next().unwrap()));
    assert!(
        failures.is_empty(),
        "{} programs fail. The shortest is {}",
        failures.len(),
        failures.iter().min().unwrap().1
    );
}

fn describe(db: &Database, program: Program<'_>, fault: &Fault) -> String {
    let line = |site: &Site| {
        racelens_ide::Location::of_site(db, program, *site).map(|at| format!("{}: {}", at.line(db), at.text(db)))
    };
    match fault {
        Fault::Race(sites, _) => format!("race {:?}", sites.each_ref().map(line)),
        Fault::Deadlock(sites) => format!("deadlock {:?}", Vec::from_iter(sites.iter().map(line))),
        Fault::Misuse(_, site) | Fault::Assertion(site) | Fault::Error(_, site) => {
            format!("{fault:?} {:?}", line(site))
        }
    }
}

fn is_reported(db: &Database, program: Program<'_>, fault: &Fault) -> bool {
    let ledger = racelens_provers::ledger(db, program, Depth::Full);
    match fault {
        Fault::Race(sites, _) => (0..races(db, program).contended.len()).any(|location| {
            sites.iter().all(|site| ledger.open_races_at(location).any(|race| ledger.site(race) == *site))
        }),
        Fault::Assertion(site) => !ledger.assertion(*site).answer.closes(),
        Fault::Deadlock(sites) => {
            let waits = locking::cycles(db, program).iter().flat_map(|cycle| &cycle.waits);
            sites.iter().all(|site| waits.clone().any(|wait| wait.alike.contains(site)))
        }
        Fault::Misuse(..) => locking::misuses(db, program).iter().any(|suspected| fault.shows_misuse(suspected)),
        Fault::Error(..) => true,
    }
}

/// A broken list may run into another's head. The manual assumes that the entry which is made of a head is used only for its links.
fn takes_head_for_entry(db: &Database, program: Program<'_>, fault: &Fault) -> bool {
    matches!(fault, Fault::Race(_, spot) if matches!(spot.owner, Owner::Global(_)))
        && describe(db, program, fault).contains("ENTRY(at)->value")
}

/// With the stages before it left out, this one has far more to settle.
#[test]
fn coarsening_settles_nothing_that_an_execution_shows() {
    let settled = AtomicUsize::new(0);
    check_all(seeds(120), |text, _| {
        let faults = |stages: &[Stage], work: &dyn Fn(&Database, Program<'_>) -> Vec<Site>| {
            analyse_without(text, MemoryModel::Sc, stages, work)
        };
        let closed = faults(&[Stage::Values, Stage::Ordering], &|db, program| {
            let answers = racelens_provers::answers(db, program, Prover::Coarsen);
            let all = answers.assertions.iter().chain(&answers.race_sites);
            all.filter(|(_, answer)| answer.closes()).map(|(site, _)| *site).collect()
        });
        settled.fetch_add(closed.len(), Ordering::Relaxed);
        let shown = faults(&[Stage::Values, Stage::Ordering, Stage::Coarsen], &|db, program| {
            let explored = explore(db, program, &short_plan(db, program, 60_000), None);
            let sites = explored.faults.keys().flat_map(|fault| match fault {
                Fault::Race(sites, _) => sites.to_vec(),
                Fault::Assertion(site) => vec![*site],
                _ => Vec::new(),
            });
            sites.collect()
        });
        shown.iter().find(|site| closed.contains(site)).map(|site| format!("{site:?}"))
    });
    println!("{settled:?} sites are settled");
    assert!(settled.into_inner() > 20);
}

#[test]
fn the_static_stages_report_every_fault_that_an_execution_shows() {
    let (seeds, [faulty, quiet]) = (seeds(300), [0; 2].map(AtomicUsize::new));
    check_all(seeds.clone(), |text, _| {
        analyse(text, MemoryModel::Sc, |db, program| {
            let explored = explore(db, program, &short_plan(db, program, 60_000), None);
            // The manual says that the race on a pointer can hide those on what it points to.
            let shown = explored.faults.iter().filter(|(fault, witness)| {
                witness.as_ref().is_some_and(|witness| !witness.follows_race || matches!(fault, Fault::Assertion(_)))
            });
            faulty.fetch_add(usize::from(shown.clone().next().is_some()), Ordering::Relaxed);
            quiet.fetch_add(usize::from(plan(db, program).open.is_empty()), Ordering::Relaxed);
            let mut faults = shown.map(|(fault, _)| fault).filter(|fault| !takes_head_for_entry(db, program, fault));
            let missed = faults.find(|fault| !is_reported(db, program, fault));
            missed.map(|fault| format!("missed {}", describe(db, program, fault)))
        })
    });
    let (all, faulty, quiet) = (seeds.count(), faulty.into_inner(), quiet.into_inner());
    println!("{all} programs: {faulty} have a fault in some execution, and {quiet} are proved free of races");
    assert!(all < 100 || (faulty > all / 5 && quiet > all / 10), "too few programs of one kind");
}

#[test]
fn typed_memory_loses_no_race_however_early_it_widens() {
    let (seeds, [racy, proved]) = (seeds(150), [0; 2].map(AtomicUsize::new));
    check_each(seeds.clone(), memory::program, |text, _| {
        let options =
            Options::new(MemoryModel::Sc, &[], &[Stage::Values, Stage::Coarsen, Stage::Ordering, Stage::Shape]);
        [false, true].into_iter().find_map(|widens_early| {
            let mut options = options;
            options.widens_early = widens_early;
            analyse_with(text, options, |db, program| {
                let run =
                    Plan { steps: 20_000, harnesses: vec![Vec::new()], method: Method::Systematic, ..Plan::default() };
                let explored = explore(db, program, &run, None);
                let ledger = racelens_provers::ledger(db, program, Depth::Full);
                let locations = 0..races(db, program).contended.len();
                let open =
                    Vec::from_iter(locations.flat_map(|at| ledger.open_races_at(at)).map(|race| ledger.site(race)));
                let mut shown = explored.faults.keys().filter(|fault| matches!(fault, Fault::Race(..))).peekable();
                racy.fetch_add(usize::from(shown.peek().is_some() && !widens_early), Ordering::Relaxed);
                proved.fetch_add(usize::from(open.is_empty() && !widens_early), Ordering::Relaxed);
                let missed = shown.find(
                    |fault| matches!(fault, Fault::Race(sites, _) if !sites.iter().all(|site| open.contains(site))),
                );
                missed.map(|fault| format!("missed {}, widening early: {widens_early}", describe(db, program, fault)))
            })
        })
    });
    let (all, racy, proved) = (seeds.count(), racy.into_inner(), proved.into_inner());
    println!("{all} programs: {racy} race in some execution, and {proved} are proved free of races");
    assert!(all < 100 || (racy > all / 10 && proved > all / 10), "too few programs of one kind");
}

#[test]
fn every_idiom_that_the_generator_breaks_is_proved_when_it_is_whole() {
    let findings = |text: &String| {
        analyse_without(text, MemoryModel::C11, &[], |db, program| {
            let mut report = racelens_ide::Report::default();
            report.add(db, program.project(db), racelens_ide::Depth::Quick, |_| true);
            // The values don't clear the misuse that a test of memory rules out.
            let is_doubt =
                |finding: &Finding| finding.certainty == Certainty::Possible && finding.code > Code::DoubleLock;
            let messages =
                report.findings.into_iter().filter(|finding| !is_doubt(finding)).map(|finding| finding.message);
            Vec::from_iter(messages.chain(report.gaps.into_iter().map(|gap| gap.message)))
        })
    };
    let all = Vec::from_iter(idioms::unbroken());
    let found: Vec<_> = racelens_ide::pool().install(|| all.par_iter().map(findings).enumerate().collect());
    assert_eq!(Vec::from_iter(found.into_iter().filter(|(_, findings)| !findings.is_empty())), []);
}

#[test]
fn a_search_that_covers_everything_sees_all_that_random_runs_do() {
    let (seeds, covered) = (seeds(60), AtomicUsize::new(0));
    check_all(seeds.clone(), |text, seed| {
        analyse(text, if seed % 4 < 2 { MemoryModel::Sc } else { MemoryModel::C11 }, |db, program| {
            let search = |method| explore(db, program, &Plan { method, ..short_plan(db, program, 100_000) }, None);
            let systematic = Some(search(Method::Systematic)).filter(|explored| explored.exhaustive)?;
            covered.fetch_add(1, Ordering::Relaxed);
            let missed = search(Method::Hunts).faults.into_keys().find(|fault| !systematic.faults.contains_key(fault));
            missed.map(|fault| format!("the systematic search missed {}", describe(db, program, &fault)))
        })
    });
    let (all, covered) = (seeds.count(), covered.into_inner());
    println!("{all} programs: {covered} are covered whole");
    assert!(all < 50 || covered > all / 5);
}

#[test]
fn the_search_by_states_sees_all_that_the_other_searches_do() {
    let (seeds, covered) = (seeds(60), AtomicUsize::new(0));
    check_all(seeds.clone(), |text, seed| {
        // It trusts the static stages on which accesses may race, so the fewer of those the more it has to do.
        let stages = [Stage::Values, Stage::Ordering, Stage::Coarsen, Stage::Shape];
        analyse_without(text, if seed % 4 < 2 { MemoryModel::Sc } else { MemoryModel::C11 }, &stages, |db, program| {
            let search = |method| {
                explore(db, program, &Plan { method, state_steps: 600_000, ..short_plan(db, program, 60_000) }, None)
            };
            let states = Some(search(Method::States)).filter(|explored| explored.exhaustive)?;
            covered.fetch_add(1, Ordering::Relaxed);
            let others = [Method::Hunts, Method::Systematic].into_iter().flat_map(|method| search(method).faults);
            let mut real = others.filter(|(_, witness)| witness.as_ref().is_some_and(|witness| !witness.follows_race));
            let missed = real.find(|(fault, _)| !states.faults.contains_key(fault));
            missed.map(|(fault, _)| format!("the search by states missed {}", describe(db, program, &fault)))
        })
    });
    let (all, covered) = (seeds.count(), covered.into_inner());
    println!("{all} programs: {covered} are covered by their states");
    assert!(all < 50 || covered > all / 5);
}

#[test]
fn the_interpreter_computes_what_gcc_does() {
    for seeds in Vec::from_iter(seeds(60)).chunks(200) {
        let programs: Vec<String> = seeds.iter().map(|seed| sequential::program(*seed)).collect();
        let calls: String = seeds.iter().map(|seed| format!("printf(\"%d\\n\", run{seed}());\n")).collect();
        let all =
            format!("#include <stdio.h>\n{}{}int main(void) {{\n{calls}}}\n", sequential::PRELUDE, programs.concat());
        let folder = Folder::new(&[("all.c", &all)]);
        let compiled = run(Command::new("gcc").args(["-w", "all.c", "-o", "all"]).current_dir(&folder.path));
        assert_eq!(compiled.status, 0, "{}", compiled.stderr);
        let native = run(&mut Command::new(folder.path.join("all"))).stdout;
        assert_eq!(native.lines().count(), seeds.len());
        for ((seed, text), expected) in seeds.iter().zip(&programs).zip(native.lines()) {
            let text = format!("{}{text}int main(void) {{ return run{seed}(); }}\n", sequential::PRELUDE);
            let plan =
                Plan { steps: 3_000_000, harnesses: vec![Vec::new()], method: Method::Systematic, ..Plan::default() };
            let status = racelens_ide::pool()
                .install(|| analyse(&text, MemoryModel::Sc, |db, program| explore(db, program, &plan, None).status));
            assert_eq!(status, expected.parse().ok(), "seed {seed}:\n{text}");
        }
    }
}
