//! One file for each kind of finding.

pub(crate) mod assertion;
pub(crate) mod data_race;
mod deadlock;
mod irq_unsafe_lock;
pub(crate) mod linearizable;
mod lock_misuse;
mod missing_fence;
mod uses;

use std::collections::BTreeMap;

use racelens_analysis::Site;
use racelens_analysis::objects::Targets;
use racelens_explore::{Exploration, Fault, Witness};
use racelens_ir::options::Stage;
use racelens_ir::{Named, Program, Symbol};
use racelens_syntax::Db;

use crate::allow::Allows;
use crate::{Certainty, Code, Depth, Finding, FindingSite, Location, Mark, Report, Schedule, naming};

/// A place at fault, as a fix sees it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Touch {
    pub site: Site,
    pub location: Location,
    pub writes: bool,
    pub holds_guard: bool,
}

/// What the fixes need to know of a finding.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Evidence {
    /// The position of its program in the project.
    pub program: usize,
    pub touches: Vec<Touch>,
    /// The lock that most accesses hold, and whether it is a plain pthread mutex.
    pub guard: Option<String>,
    pub guard_is_mutex: bool,
    /// The variable, if it is one, and then the fields on the way to the location. A local comes with its function.
    pub names: Vec<(Named, Option<Symbol>)>,
    pub scattered: bool,
    /// For a lock that is left held, the returns.
    pub exits: Vec<Site>,
    /// How sure it is without an execution. It is absent if only an execution shows the fault.
    pub unconfirmed: Option<Certainty>,
    /// It would be gone if the program's accesses kept their order.
    pub wants_order: bool,
}

/// What every kind of finding works from.
pub(crate) struct Context<'db> {
    pub db: &'db dyn Db,
    pub program: Program<'db>,
    pub position: usize,
    pub allows: Allows<'db>,
    pub depth: Depth,
    /// It is empty if the explorer has not run.
    pub explored: &'db Exploration,
}

pub(crate) fn exploration<'db>(db: &'db dyn Db, program: Program<'db>, depth: Depth) -> &'db Exploration {
    static NONE: Exploration =
        Exploration { faults: BTreeMap::new(), exhaustive: false, needs_order: Vec::new(), status: None };
    match depth == Depth::Full && program.options(db).runs(Stage::Explore) {
        true => crate::workers::timed("explorer", || racelens_explore::exploration(db, program)),
        false => &NONE,
    }
}

pub(crate) fn add(db: &dyn Db, program: Program<'_>, position: usize, depth: Depth, report: &mut Report) {
    let explored = exploration(db, program, depth);
    let mut context = Context { db, program, position, allows: Allows::new(db, program), depth, explored };
    data_race::add(&mut context, report);
    deadlock::add(&mut context, report);
    lock_misuse::add(&mut context, report);
    irq_unsafe_lock::add(&mut context, report);
    assertion::add(&mut context, report);
    linearizable::add(&mut context, report);
    report.allows.extend(context.allows.all);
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

    /// Whether the explorer has covered every execution, and would have seen a lock misused or waited for in vain.
    pub fn covers(&self, lock: &Targets) -> bool {
        self.explored.exhaustive && !racelens_analysis::walk::walk(self.db, self.program).lock_status.is_makeshift(lock)
    }

    /// The names of some threads, as in "`main` or `worker`".
    pub fn threads(&self, threads: &fixedbitset::FixedBitSet) -> String {
        let all = &racelens_analysis::walk::walk(self.db, self.program).threads;
        let names: std::collections::BTreeSet<_> = threads.ones().map(|thread| naming::thread(all, thread)).collect();
        naming::listed(&Vec::from_iter(names)).replace("` and `", "` or `")
    }

    /// A lock by its name, or else as a call spells it.
    pub fn lock_name(&self, lock: &Targets, call: Option<Site>) -> String {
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
        let touch = |(site, _): &(Site, String)| {
            Some(Touch { site: *site, location: self.locate(*site)?, writes: false, holds_guard: false })
        };
        let touches: Vec<Touch> = sites.iter().filter_map(touch).collect();
        let mut sites: Vec<_> = sites.iter().filter_map(mark).map(|mark| FindingSite { mark, certainty }).collect();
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
            sites,
            notes,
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
