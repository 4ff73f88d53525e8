//! One file for each kind of finding.

pub(crate) mod assertion;
pub(crate) mod data_race;
mod deadlock;
mod irq_unsafe_lock;
pub(crate) mod linearizable;
mod lock_misuse;
mod missing_fence;
mod weak_lock;

use std::collections::{BTreeMap, BTreeSet};

use racelens_analysis::Site;
use racelens_analysis::locksets::lock_classes::LockPath;
use racelens_analysis::locksets::summary::Accessor;
use racelens_analysis::memory::PointsToSet;
use racelens_explore::{Exploration, Fault, Witness};
use racelens_ir::options::Stage;
use racelens_ir::{Named, Order, Program, Symbol};
use racelens_syntax::Db;

use crate::allow::Allows;
use crate::{
    CallChain, Certainty, Code, Coverage, Depth, Finding, FindingSite, Location, Mark, Report, Schedule, Strength,
    naming,
};

/// A place at fault, as a fix sees it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Touch {
    pub site: Site,
    pub location: Location,
    pub certainty: Certainty,
    pub writes: bool,
    pub atomic: bool,
    pub by: Accessor,
    /// It frees an object, ends its lifetime, or sets up, uses or tears down a lock or the like.
    pub is_on_lifetime: bool,
    /// The names of the locks that it holds.
    pub locks: Vec<String>,
    /// It holds the lock that most of the accesses do.
    pub holds_guard: bool,
}

impl Touch {
    /// A place at which no data is accessed.
    fn of_call(site: Site, location: Location, certainty: Certainty) -> Self {
        let (writes, atomic, is_on_lifetime, holds_guard) = (false, false, false, false);
        Self {
            site,
            location,
            certainty,
            writes,
            atomic,
            by: Accessor::Code,
            is_on_lifetime,
            locks: Vec::new(),
            holds_guard,
        }
    }

    pub fn holds(&self, lock: &str) -> bool {
        self.locks.iter().any(|own| own == lock)
    }
}

/// What the fixes need to know of a finding.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Evidence {
    /// The position of its program in the project.
    pub program: usize,
    pub touches: Vec<Touch>,
    /// The variable, if it is one, and then the fields on the way to the location. A local comes with its function.
    pub names: Vec<(Named, Option<Symbol>)>,
    pub scattered: bool,
    /// For a lock that is left held, the returns.
    pub exits: Vec<Site>,
    /// How sure it is without an execution. It is absent if only an execution shows the fault.
    pub unconfirmed: Option<Certainty>,
    /// It would be gone if the program's accesses kept their order.
    pub wants_order: bool,
    /// It would be gone if a lock's atomics had these orders. Each goes by its site, and by whether it is the one for a failure.
    pub missing_orders: Vec<((Site, bool), Order)>,
}

/// What every kind of finding works from.
pub(crate) struct Context<'db> {
    pub db: &'db dyn Db,
    pub program: Program<'db>,
    pub position: usize,
    pub allows: Allows<'db>,
    pub depth: Depth,
    /// As in [`Coverage`].
    pub least: Certainty,
    /// It is empty if the explorer has not run.
    pub explored: &'db Exploration,
}

static UNEXPLORED: Exploration = Exploration {
    faults: BTreeMap::new(),
    exhaustive: false,
    covered: BTreeSet::new(),
    needs_order: Vec::new(),
    status: None,
};

pub(crate) fn exploration<'db>(db: &'db dyn Db, program: Program<'db>, depth: Depth) -> &'db Exploration {
    match depth == Depth::Full && program.options(db).runs(Stage::Explore) {
        true => crate::workers::timed("explorer", || racelens_explore::exploration(db, program)),
        false => &UNEXPLORED,
    }
}

/// What describes the findings of one kind.
struct Kind {
    name: &'static str,
    /// With less than this it has nothing to say.
    needs: Depth,
    add: fn(&mut Context<'_>, &mut Report),
}

const KINDS: [Kind; 7] = [
    Kind { name: "data-race", needs: Depth::Suspects, add: data_race::add },
    Kind { name: "deadlock", needs: Depth::Suspects, add: deadlock::add },
    Kind { name: "lock misuse", needs: Depth::Suspects, add: lock_misuse::add },
    Kind { name: "irq-unsafe-lock", needs: Depth::Suspects, add: irq_unsafe_lock::add },
    Kind { name: "assertion", needs: Depth::Quick, add: assertion::add },
    Kind { name: "weak lock", needs: Depth::Full, add: weak_lock::add },
    Kind { name: "not-linearizable", needs: Depth::Full, add: linearizable::add },
];

/// Adds a program's findings to a report of its own.
pub(crate) fn add(
    db: &dyn Db,
    program: Program<'_>,
    position: usize,
    Coverage { depth, least }: Coverage,
    report: &mut Report,
) {
    let explored = report.attempt(db, "explorer", || exploration(db, program, depth)).unwrap_or(&UNEXPLORED);
    let Some(allows) = report.attempt(db, "allow comments", || Allows::new(db, program)) else { return };
    let mut context = Context { db, program, position, allows, depth, least, explored };
    for kind in KINDS.iter().filter(|kind| kind.needs <= depth) {
        (context.depth, context.explored) = (depth, explored);
        add_kind(kind, &mut context, report);
    }
    if !report.is_complete() || depth == Depth::Suspects {
        // A comment may be there for a finding that is lost, or that has not been looked for.
        for allow in &mut context.allows.all {
            allow.used = true;
        }
    }
    report.allows.extend(context.allows.all);
}

/// After a failure, what is not yet described is tried again with less: without the explorer, and then with fewer stages.
/// That is sound, since those only discharge or confirm what the first stages raise.
fn add_kind(kind: &Kind, context: &mut Context<'_>, report: &mut Report) {
    let first = report.findings.len();
    loop {
        let mut own = Report::default();
        let has_ended = report.attempt(context.db, kind.name, || (kind.add)(context, &mut own)).is_some();
        own.findings.retain(|finding| !report.findings[first..].iter().any(|known| is_same_fault(known, finding)));
        report.append(own);
        if has_ended {
            return;
        }
        if !std::ptr::eq(context.explored, &UNEXPLORED) {
            context.explored = &UNEXPLORED;
        } else if context.depth > kind.needs.max(Depth::Locksets) {
            context.depth = if context.depth == Depth::Full { Depth::Quick } else { Depth::Locksets };
        } else {
            return;
        }
    }
}

fn is_same_fault(a: &Finding, b: &Finding) -> bool {
    a.code == b.code && a.subject == b.subject && b.sites.iter().any(|site| site.mark.location == a.location())
}

/// A finding other than a race, before it has its places.
pub(crate) struct Draft<'a> {
    pub code: Code,
    pub subject: String,
    pub message: String,
    pub sites: Vec<(Site, String)>,
    pub notes: Vec<(Site, String)>,
    pub help: String,
    pub unconfirmed: Option<Certainty>,
    pub witness: Option<&'a Witness>,
}

impl<'db> Context<'db> {
    pub fn locate(&self, site: Site) -> Option<Location> {
        Location::of_site(self.db, self.program, site)
    }

    /// The source at a site.
    pub fn text(&self, site: Option<Site>) -> &'db str {
        site.and_then(|site| self.locate(site)).map_or("", |location| location.text(self.db))
    }

    /// A route has a site, and then the calls that lead to it from the innermost. With no calls there is no chain.
    pub fn chain(&self, route: &[Site], deed: &'static str) -> Option<CallChain> {
        let mut calls = Vec::new();
        for pair in route.windows(2).rev() {
            let message = format!("`{}` calls `{}` here", pair[1].function.name(), pair[0].function.name());
            calls.push(Mark { location: self.locate(pair[1])?, message });
        }
        if calls.is_empty() {
            return None;
        }
        let functions = route.iter().rev().map(|site| site.function.name().as_str()).collect();
        Some(CallChain { deed, site: self.locate(route[0])?, functions, calls })
    }

    /// The names of some threads, as in "`main` or `worker`".
    pub fn threads(&self, threads: &fixedbitset::FixedBitSet) -> String {
        let all = &racelens_analysis::locksets::contexts::flow(self.db, self.program).threads;
        let names: BTreeSet<_> = threads.ones().map(|thread| naming::thread(all, thread)).collect();
        naming::listed(&Vec::from_iter(names)).replace("` and `", "` or `")
    }

    /// A lock by its class, or else as a call spells it.
    pub fn lock_name(&self, lock: &PointsToSet, path: LockPath, call: Option<Site>) -> String {
        let of_class = path.class().filter(|_| path.is_telling()).and_then(naming::lock_class);
        let name = of_class.or_else(|| naming::held_lock(LockPath::default(), lock).filter(|_| lock.len() == 1));
        name.unwrap_or_else(|| naming::lock_argument(self.text(call)))
    }

    /// A lock by its targets alone. This is what baselines and fingerprints know it by.
    pub fn lock_key(&self, lock: &PointsToSet, call: Option<Site>) -> String {
        let named = naming::lock_subject(lock).filter(|_| {
            lock.iter().all(|target| {
                target.object.ty == lock[0].object.ty
                    && (lock.len() == 1 || !target.object.unique || target.object.is_heap())
            })
        });
        named.unwrap_or_else(|| naming::lock_argument(self.text(call)))
    }

    pub fn witnessed(&self) -> impl Iterator<Item = (&'db Fault, &'db Witness)> + use<'db> {
        self.explored.faults.iter().filter_map(|(fault, witness)| Some((fault, witness.as_ref()?)))
    }

    /// There is none if a comment at one of its sites allows it.
    pub fn finding(&mut self, draft: Draft<'_>) -> Option<Finding> {
        let Draft { code, subject, message, sites, notes, help, unconfirmed, witness } = draft;
        let certainty = witness.map(|_| Certainty::Confirmed).or(unconfirmed)?;
        let mark =
            |(site, message): &(Site, String)| Some(Mark { location: self.locate(*site)?, message: message.clone() });
        let touch = |(site, _): &(Site, String)| Some(Touch::of_call(*site, self.locate(*site)?, certainty));
        let touches: Vec<Touch> = sites.iter().filter_map(touch).collect();
        let mut sites: Vec<_> =
            sites.iter().filter_map(mark).map(|mark| FindingSite { mark, certainty, is_blamed: true }).collect();
        sites.dedup_by_key(|site| site.mark.location);
        let (notes, places) =
            (notes.iter().filter_map(mark).collect(), Vec::from_iter(touches.iter().map(|touch| touch.location)));
        if sites.is_empty() || self.allows.silence(code, &places).contains(&true) {
            return None;
        }
        Some(Finding {
            code,
            certainty,
            subject,
            message,
            key: None,
            lapse: None,
            strength: if matches!(code, Code::Assertion | Code::MissingFence | Code::Error(_)) {
                Strength::Plain
            } else {
                Strength::Stated
            },
            sites,
            notes,
            chains: Vec::new(),
            help: Some(help),
            schedule: witness.map(|witness| Schedule::new(self.db, self.program, witness, code)),
            evidence: Evidence {
                program: self.position,
                touches,
                unconfirmed,
                wants_order: code == Code::MissingFence,
                ..Evidence::default()
            },
            fixes: Vec::new(),
        })
    }
}
