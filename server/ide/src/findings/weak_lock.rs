//! `missing-fence` at a lock of the program's own whose memory orders are too weak.

use racelens_analysis::Site;
use racelens_analysis::locksets::contexts::{Access, Activity};
use racelens_analysis::locksets::lock_pairs::{Trial, trials};
use racelens_analysis::locksets::summary::value::LockKind;
use racelens_explore::{Raises, missing_orders};
use racelens_ir::options::Stage;
use racelens_ir::{Order, Symbol};

use super::{Context, Draft};
use crate::fixes::raise_order;
use crate::{Certainty, Code, Depth, Report, naming};

/// A program that is proved to have no race has none that a lock could be blamed for.
fn weak_trials<'db>(context: &Context<'db>) -> impl Iterator<Item = (&'db Trial, &'db Raises)> + use<'db> {
    let Context { db, program, depth, explored, .. } = *context;
    let may_race = || !explored.exhaustive || explored.races().next().is_some();
    let all = trials(db, program);
    let is_tried = !all.is_empty()
        && depth == Depth::Full
        && program.options(db).runs(Stage::Explore)
        && may_race()
        && racelens_provers::ledger(db, program, depth).has_open_races();
    let all = all.iter().filter(move |_| is_tried);
    all.filter_map(move |trial| Some((trial, missing_orders(db, program, trial.clone())?)))
}

/// The locks that get such a finding.
#[derive(Default)]
pub(super) struct WeakLocks {
    kinds: Vec<Symbol>,
    sites: Vec<Site>,
}

impl WeakLocks {
    pub fn new(context: &Context<'_>) -> Self {
        let mut all = Self::default();
        for (trial, raises) in weak_trials(context) {
            all.kinds.extend(trial.kind(context.db, context.program));
            all.sites.extend(raises.keys().map(|(site, _)| *site));
        }
        all
    }

    pub fn has_one_held_at(&self, activity: &Activity, access: &Access) -> bool {
        let mut held = activity.locksets[access.locks as usize].iter();
        held.any(|lock| matches!(lock.kind, LockKind::Pair(kind, _) if self.kinds.contains(&kind)))
            || activity.weak_releases(access).any(|store| self.sites.contains(&store))
    }
}

pub(super) fn add(context: &mut Context<'_>, report: &mut Report) {
    let mut reported = Raises::new();
    for (trial, raises) in weak_trials(context) {
        // A lock's other trials have its exclusive functions in them too.
        let mut new = Vec::from_iter(raises.iter().filter(|(key, _)| !reported.contains_key(key)));
        reported.extend(raises);
        new.sort_by_cached_key(|((site, _), _)| context.locate(*site).map(|location| location.order(context.db)));
        let passage = trial.threads[trial.threads.len() - 1];
        let need = |&(&(site, on_failure), order): &(&(Site, bool), &Order)| {
            let case = if on_failure { " where it fails" } else { "" };
            (site, format!("this needs `{}`{case}", raise_order::name(*order)))
        };
        let names = [passage.acquire, passage.release].map(|function| function.name().as_str());
        let draft = Draft {
            code: Code::MissingFence,
            subject: names.join(", "),
            message: format!(
                "{} are a lock only if every access keeps its order: under C11, what they guard may race",
                naming::listed(&names)
            ),
            sites: new.iter().map(need).collect(),
            notes: Vec::new(),
            help: "raise the order here. Each holder must take the lock with an acquire, and hand it on with a release"
                .into(),
            unconfirmed: Some(Certainty::Likely),
            witness: None,
        };
        if let Some(mut finding) = context.finding(draft) {
            finding.evidence.wants_order = false;
            finding.evidence.missing_orders = new.iter().map(|(key, order)| (**key, **order)).collect();
            report.findings.push(finding);
        }
    }
}
