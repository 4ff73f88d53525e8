//! Puts the questions that a program is too large or too hard for to slices of it.
//!
//! A [slice](racelens_ir::slice) is a program of its own, on which all the stages run again. It has every execution of the whole that
//! matters to its questions, so what is proved of it holds of the whole. The [`cone`] of a question is the code that can run together
//! with it. If that is small it is the slice. Otherwise it is [`cut`] down to what the question depends on.
//!
//! A slice is interned by what it keeps, so questions with one slice are answered together, and an edit elsewhere runs no prover again.

mod closure;
mod cone;
mod cut;
mod index;

use std::cell::{Cell, LazyCell, OnceCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use cone::{Approach, Cone, Exclusions, Unrelated};
use cut::{Cutter, Goal};
use index::{CallIndex, MemoryIndex};
use racelens_analysis::detect::evidence::evidence;
use racelens_analysis::detect::races::races;
use racelens_analysis::questions::{Answer, Answers, Bound, Depth, Ledger, Prover, Question};
use racelens_analysis::{IndexMap, IndexSet, Site};
use racelens_ir::features::{self, Feature};
use racelens_ir::options::Stage;
use racelens_ir::slice::{Plan, Remains};
use racelens_ir::{Jump, Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::touches::is_trackable;
use crate::values::MAX_SMALL_PROGRAM;

/// No more slices of each kind are cut once their sizes add up to this, in instructions.
const MAX_TOTAL_COMPLETE_SIZE: usize = 2 * MAX_SMALL_PROGRAM;
const MAX_TOTAL_PARTIAL_SIZE: usize = 1000;
/// Nor once cutting has looked at so many instructions, for the questions that are shown and for the others.
const MAX_TOTAL_STEPS: usize = 300_000;
const MAX_HIDDEN_STEPS: usize = 100_000;
/// What a slice counts for besides its size.
const SLICE_OVERHEAD: usize = 50;
/// A location with more accesses than this that may race has no slice.
const MAX_ACCESSES: usize = 400;

/// Questions that are put together.
#[derive(Clone)]
struct Inquiry {
    /// A location's races, or else the assertions of one function.
    location: Option<usize>,
    sites: Vec<Site>,
    is_shown: bool,
    /// Only some of the sites are listed.
    has_too_many: bool,
}

/// The answers that a program's slices give.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Slices {
    pub answers: Answers,
    plans: IndexSet<Plan>,
    /// For each site that is still open, the slice that it has been put to.
    by_site: BTreeMap<Site, usize>,
}

impl Slices {
    /// Each slice, with the sites that it has left open.
    pub fn open<'db>(&self, db: &'db dyn Db, program: Program<'db>) -> impl Iterator<Item = (Program<'db>, Vec<Site>)> {
        let mut by_plan = BTreeMap::<usize, Vec<Site>>::new();
        for (site, plan) in &self.by_site {
            by_plan.entry(*plan).or_default().push(*site);
        }
        by_plan.into_iter().map(move |(plan, sites)| (program.slice(db, self.plans[plan].clone()), sites))
    }
}

/// The slice that an open question has been put to, or else the program itself.
pub fn slice_of<'db>(db: &'db dyn Db, program: Program<'db>, site: Site) -> Program<'db> {
    let slices = slices(db, program);
    slices.by_site.get(&site).map_or(program, |plan| program.slice(db, slices.plans[*plan].clone()))
}

/// The slices that keep all the code of their executions, each with the sites that it has left open.
pub fn open_cones<'db>(db: &'db dyn Db, program: Program<'db>) -> impl Iterator<Item = (Program<'db>, Vec<Site>)> {
    slices(db, program).open(db, program).filter(move |(slice, _)| !slice.is_cut(db))
}

/// What the slices so far have taken of each budget.
#[derive(Default)]
struct Spent {
    complete_size: usize,
    partial_size: usize,
    steps: usize,
    hidden_steps: usize,
}

/// The slices of a program, before any is proved.
#[derive(Default)]
struct Cuts {
    plans: IndexSet<Plan>,
    /// Each with the position of its plan, or with why it has none.
    inquiries: Vec<(Inquiry, Result<usize, Bound>)>,
}

impl Cuts {
    fn add(&mut self, inquiry: &Inquiry, plan: Result<Plan, Bound>) {
        self.inquiries.push((inquiry.clone(), plan.map(|plan| self.plans.insert_full(plan).0)));
    }
}

/// Makes the [`Cuts`].
struct Slicer<'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    calls: CallIndex,
    memory: OnceCell<MemoryIndex>,
    cones: FxHashMap<Exclusions, Rc<Cone>>,
    unrelated: Unrelated,
    spent: Spent,
    out: Cuts,
}

/// Those that no prover has been able to look at properly.
fn inquiries(db: &dyn Db, program: Program<'_>, open: &Ledger<'_>) -> Vec<Inquiry> {
    let options = program.options(db);
    let is_large = OnceCell::new();
    let is_beyond = |question| {
        let is_skipped = |(prover, answer)| {
            prover <= Prover::Ordering && matches!(answer, Answer::Skipped(Bound::Program | Bound::OutsideThreads))
        };
        options.cuts_always
            || open.history(question).any(is_skipped)
            || *is_large.get_or_init(|| options.runs(Stage::Values) && !crate::values::is_small(db, program))
    };
    let mut by_function = IndexMap::<Symbol, Vec<Site>>::default();
    for site in open.open_assertions().into_iter().filter(|site| is_beyond(Question::Assertion(*site))) {
        by_function.entry(site.function).or_default().push(site);
    }
    let mut all = Vec::from_iter(by_function.into_values().map(|sites| Inquiry {
        location: None,
        sites,
        is_shown: true,
        has_too_many: false,
    }));
    let shown = FxHashSet::from_iter(evidence(db, program).suspicions.iter().filter_map(|own| own.location));
    for location in (0..races(db, program).contended.len()).filter(|location| !open.is_unseen(*location)) {
        let own = Vec::from_iter(open.open_races_at(location).take(MAX_ACCESSES + 1));
        if own.first().is_some_and(|race| is_beyond(Question::Race(*race))) {
            let sites = Vec::from_iter(IndexSet::from_iter(own.iter().map(|race| open.site(*race))));
            all.push(Inquiry {
                location: Some(location),
                sites,
                is_shown: shown.contains(&location),
                has_too_many: own.len() > MAX_ACCESSES,
            });
        }
    }
    all
}

impl<'db> Slicer<'db> {
    /// The widest cone of some sites that is small, or else the narrowest.
    fn cone(&mut self, approach: &Approach, sites: &[Site]) -> Rc<Cone> {
        let Self { db, program, .. } = *self;
        let mut exclusions = Exclusions::new();
        let mut further = approach.exclusions(db, program, sites, &mut self.unrelated).into_iter();
        loop {
            let new = |exclusions: &Exclusions| {
                self.spent.steps += self.calls.sizes.len();
                Rc::new(Cone::new(db, program, &self.calls, exclusions.clone()))
            };
            let cone = self.cones.entry(exclusions.clone()).or_insert_with_key(new).clone();
            match further.next() {
                Some((function, blocks)) if cone.size > MAX_SMALL_PROGRAM => exclusions.insert(function, blocks),
                _ => return cone,
            };
        }
    }

    fn cut(&mut self, inquiry: &Inquiry, cone: &Cone) -> Result<Plan, Bound> {
        let Self { db, program, .. } = *self;
        if features::uses(db, program, Feature::Cancellation) {
            return Err(Bound::Program);
        }
        let goal = match inquiry.location.map(|location| &races(db, program).contended[location]) {
            Some(own) if own.cause.is_some() || own.is_partial || !is_trackable(db, program, own.location.object) => {
                return Err(Bound::Accesses);
            }
            Some(own) => Goal::Races(own.location),
            None => Goal::Assertions(inquiry.sites.iter().flat_map(|site| failures(db, program, *site)).collect()),
        };
        // Every edit pays for the cuts again, so a race that nobody sees gets a complete slice or none.
        let is_wanted = inquiry.is_shown || program.options(db).cuts_always;
        let bound = |bound| if is_wanted { bound } else { Bound::Hidden };
        let steps = if is_wanted { &mut self.spent.steps } else { &mut self.spent.hidden_steps };
        if *steps > if is_wanted { MAX_TOTAL_STEPS } else { MAX_HIDDEN_STEPS } {
            return Err(bound(Bound::Steps));
        }
        let memory = self.memory.get_or_init(|| MemoryIndex::new(db, program, &self.calls));
        let cutter =
            Cutter { db, program, calls: &self.calls, memory, cone, goal, sites: &inquiry.sites, steps: Cell::new(0) };
        let mut cut = cutter.complete();
        *steps += cutter.steps.take();
        let (mut size, mut max_size) = (&mut self.spent.complete_size, MAX_TOTAL_COMPLETE_SIZE);
        if cut.is_none() && is_wanted {
            (size, max_size) = (&mut self.spent.partial_size, MAX_TOTAL_PARTIAL_SIZE);
            if *size > max_size {
                return Err(Bound::Steps);
            }
            cut = cutter.partial();
            *steps += cutter.steps.get();
        }
        let cut = cut.ok_or(bound(Bound::Program))?;
        if !self.out.plans.contains(&cut.plan) {
            if *size > max_size {
                return Err(Bound::Steps);
            }
            *size += cut.size + SLICE_OVERHEAD;
        }
        tracing::debug!(?inquiry.sites, cut.size, steps);
        Ok(cut.plan)
    }
}

impl Slices {
    fn skip(&mut self, inquiry: &Inquiry, bound: Bound) {
        match inquiry.location {
            Some(location) => _ = self.answers.race_locations.insert(location, bound),
            None => self.answers.assertions.extend(inquiry.sites.iter().map(|site| (*site, Answer::Skipped(bound)))),
        }
    }

    /// Takes the answers from the ledger of a slice, whose plan has some position. `open` is the program's.
    fn ask(&mut self, inquiry: &Inquiry, plan: usize, slice: &Ledger<'_>, open: &Ledger<'_>) {
        let Self { answers, by_site, .. } = self;
        let mut note = |site: Site, answer: Answer| {
            if !answer.closes() {
                by_site.entry(site).or_insert(plan);
            }
        };
        let Some(location) = inquiry.location else {
            for &site in &inquiry.sites {
                let answer = slice.assertion(site).answer;
                answers.assertions.insert(site, answer);
                note(site, answer);
            }
            return;
        };
        for race in open.open_races_at(location) {
            let site = open.site(race);
            if slice.race_sites().open.contains(&site) {
                note(site, Answer::Open);
            } else {
                answers.races.insert(race);
            }
        }
    }
}

/// The blocks that fail an assertion.
fn failures(db: &dyn Db, program: Program<'_>, site: Site) -> Vec<(Symbol, racelens_ir::BlockId)> {
    let Some(body) = racelens_ir::body(db, program, site.function) else { return Vec::new() };
    let blocks = cone::blocks_of(body, &site).unwrap_or_default().into_iter();
    blocks.filter(|block| body.blocks[block.index()].jump == Jump::Fail).map(|block| (site.function, block)).collect()
}

/// A cone as it is.
fn uncut(cone: &Cone) -> Plan {
    let remains = |function: &Symbol| {
        let excluded = cone.exclusions.get(function).cloned().unwrap_or_default();
        (*function, Remains { excluded, ..Remains::default() })
    };
    cone.functions.iter().map(remains).collect()
}

#[salsa::tracked(no_eq)]
fn cuts<'db>(db: &'db dyn Db, program: Program<'db>) -> Cuts {
    if program.is_slice(db) {
        return Cuts::default();
    }
    let inquiries = inquiries(db, program, &crate::ledger_before(db, program, Prover::Slices));
    if inquiries.is_empty() {
        return Cuts::default();
    }
    let mut slicer = Slicer {
        db,
        program,
        calls: CallIndex::new(db, program),
        memory: OnceCell::new(),
        cones: FxHashMap::default(),
        unrelated: Unrelated::default(),
        spent: Spent::default(),
        out: Cuts::default(),
    };
    let mut approached = Vec::new();
    for inquiry in &inquiries {
        if inquiry.has_too_many {
            slicer.out.add(inquiry, Err(Bound::Accesses));
            continue;
        }
        match Approach::new(db, program, &slicer.calls, &inquiry.sites) {
            Some(approach) => approached.push((inquiry, approach)),
            None => slicer.out.add(inquiry, Err(Bound::Program)),
        }
    }
    approached.sort_by_key(|(inquiry, approach)| (!inquiry.is_shown, approach.entrances.len()));
    for (inquiry, approach) in approached {
        db.unwind_if_revision_cancelled();
        let cone = slicer.cone(&approach, &inquiry.sites);
        let plan = if cone.size > MAX_SMALL_PROGRAM || program.options(db).cuts_always {
            slicer.cut(inquiry, &cone)
        } else if cone.exclusions.is_empty() {
            // The provers have seen all of it, and would spend as much again on each of its parts.
            continue;
        } else {
            Ok(uncut(&cone))
        };
        slicer.out.add(inquiry, plan);
    }
    slicer.out
}

/// How many slices a program has. They can be [proved](prove_one) side by side.
pub fn count(db: &dyn Db, program: Program<'_>) -> usize {
    cuts(db, program).plans.len()
}

/// The ledger of the slice at a position.
pub fn prove_one<'db>(db: &'db dyn Db, program: Program<'db>, position: usize) -> Ledger<'db> {
    crate::ledger(db, program.slice(db, cuts(db, program).plans[position].clone()), Depth::Full)
}

#[salsa::tracked]
pub(crate) fn slices<'db>(db: &'db dyn Db, program: Program<'db>) -> Slices {
    let Cuts { plans, inquiries } = cuts(db, program);
    let mut out = Slices { plans: plans.clone(), ..Slices::default() };
    let open = LazyCell::new(|| crate::ledger_before(db, program, Prover::Slices));
    for (inquiry, plan) in inquiries {
        match *plan {
            Ok(plan) => out.ask(inquiry, plan, &prove_one(db, program, plan), &open),
            Err(bound) => out.skip(inquiry, bound),
        }
    }
    out
}
