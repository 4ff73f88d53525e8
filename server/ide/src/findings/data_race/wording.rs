//! What a race's finding says.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use fixedbitset::FixedBitSet;
use racelens_analysis::detect::evidence::{Reason, Rule};
use racelens_analysis::locksets::contexts::Footing;
use racelens_analysis::locksets::summary::{AccessKind, Accessor};
use racelens_analysis::locksets::threads::ThreadGraph;

use super::guards::lock_of;
use super::uses::{Lock, Use};
use crate::{Certainty, naming};

/// What mends a race with the start or the end of an object's life, where an access is one. No lock does.
pub(super) fn advice_on_lifetime(usage: &Use) -> Option<&'static str> {
    match usage.by {
        _ if usage.kind == AccessKind::Free => {
            Some("free it only when the other threads are done with it, as after a join")
        }
        Accessor::Object => Some("set it up before other threads can use it, and tear it down after they are done"),
        Accessor::Scope => Some("join that thread first, or give it memory from `malloc`"),
        Accessor::Unwinding => Some("join that thread on every way out, or give it memory from `malloc`"),
        _ => None,
    }
}

/// The lock that a finding's accesses should hold.
pub(super) struct UsualLock {
    pub name: String,
    /// Of the places other than the first, those that hold it, and all.
    held: usize,
    others: usize,
    is_stated: bool,
    /// It is held at enough of them to be the rule.
    is_meant: bool,
}

impl UsualLock {
    pub fn of_rule(rule: &Rule) -> Option<Self> {
        let others = rule.accesses() - usize::from(!rule.breaches.is_empty());
        Some(Self { name: lock_of(rule)?, held: rule.held, others, is_stated: rule.is_stated, is_meant: true })
    }

    /// The one that most of some uses hold.
    pub fn of_uses(uses: &[Use]) -> Option<Self> {
        let mut counts: BTreeMap<&str, (usize, usize)> = BTreeMap::new();
        let weighs = |usage: &Use| !usage.races() || usage.certainty() > Certainty::Possible;
        for usage in uses {
            for lock in usage.locks.iter().filter(|lock| !lock.name.is_empty() && lock.footing >= Footing::Inherited) {
                let count = counts.entry(&lock.name).or_default();
                *count = (count.0 + usize::from(weighs(usage)), count.1 + 1);
            }
        }
        let is_shown = uses.iter().any(|usage| usage.certainty() > Certainty::Possible);
        let (name, _) = counts
            .into_iter()
            .filter(|(_, count)| !is_shown || count.0 > 0)
            .min_by_key(|(_, count)| Reverse(*count))?;
        let data = uses.iter().filter(|usage| usage.by != Accessor::Object);
        let held = data.clone().filter(|usage| usage.holds(name)).count();
        let others = data.count().saturating_sub(1);
        // A lock that only a few of the accesses hold is there for something else. So is one that only readers have from their callers.
        let is_for_it = |usage: &Use| {
            usage
                .locks
                .iter()
                .any(|lock| lock.name == name && (lock.footing == Footing::TakenHere || usage.kind != AccessKind::Read))
        };
        let is_meant = 3 * held >= others && uses.iter().any(is_for_it);
        Some(Self { name: name.to_owned(), held, others, is_stated: false, is_meant })
    }

    fn credentials(&self) -> String {
        match (self.held, self.others) {
            _ if self.is_stated => "the source says guards it".to_owned(),
            (_, 1) => "guards its other access".to_owned(),
            (held, others) if held == others => format!("guards its {others} other accesses"),
            (held, others) => format!("guards {held} of its {others} other accesses"),
        }
    }
}

/// What a finding is about.
pub(super) struct Topic<'a> {
    pub subject: &'a str,
    /// Those that race, the most suspect first.
    pub uses: &'a [Use],
    pub guard: Option<&'a UsualLock>,
    pub reason: Option<Reason>,
    /// It would be gone if the program's accesses kept their order.
    pub wants_order: bool,
    /// Its accesses hold a spinlock that is cleared with no release.
    pub has_weak_lock: bool,
}

/// A site with more threads than this names only the first.
const MAX_NAMED: usize = 4;

/// Puts races into words.
pub(super) struct Writer {
    threads_by_name: BTreeSet<(&'static str, usize)>,
    /// The threads of which several may run at once.
    many: FixedBitSet,
}

impl Writer {
    pub fn new(graph: &ThreadGraph) -> Self {
        Self {
            threads_by_name: (0..graph.threads.len()).map(|thread| (naming::thread(graph, thread), thread)).collect(),
            many: (0..graph.threads.len()).filter(|thread| graph.is_many(*thread)).collect(),
        }
    }

    fn thread_names(&self, threads: &FixedBitSet) -> Vec<&'static str> {
        let mut names: Vec<_> = self
            .threads_by_name
            .iter()
            .filter(|(_, thread)| threads.contains(*thread))
            .map(|(name, _)| *name)
            .collect();
        names.dedup();
        names
    }

    /// What is said at a site.
    pub fn label(&self, usage: &Use) -> String {
        let threads = match &self.thread_names(&usage.threads)[..] {
            [first, rest @ ..] if rest.len() >= MAX_NAMED => format!("`{first}` and {} more", rest.len()),
            names => naming::listed(names),
        };
        if matches!(usage.by, Accessor::Scope | Accessor::Unwinding) {
            return format!("its lifetime ends here, in {threads}");
        }
        let describe =
            |lock: &Lock| format!("`{}`{}", lock.name, if lock.is_for_reading { " for reading" } else { "" });
        let mut named = Vec::from_iter(usage.locks.iter().filter(|lock| !lock.name.is_empty()).map(describe));
        named.dedup();
        let holding = match &usage.locks[..] {
            [] => "holding no lock".to_owned(),
            _ if named.is_empty() => "perhaps holding a lock that is reached through a pointer".to_owned(),
            _ => format!("holding {}", named.join(" and ")),
        };
        let atomic = if usage.atomic { "atomic " } else { "" };
        let unknown = if usage.by >= Accessor::Unknown { " by unknown code" } else { "" };
        format!("{atomic}{}{unknown} in {threads}, {holding}", usage.deed())
    }

    /// The message, and the advice.
    pub fn message(
        &self,
        Topic { subject, uses, guard, reason, wants_order, has_weak_lock }: Topic<'_>,
    ) -> (String, String) {
        let first = &uses[0];
        let verb = if first.certainty() > Certainty::Possible { "is" } else { "may be" };
        let opening = format!("`{subject}` {verb} {} here", first.done());
        let against = |reason| format!("{opening} {}", self.rivalry(uses, reason));
        let mut rivals = uses.iter().filter(|usage| usage.threads != first.threads);
        if let Some(help) = advice_on_lifetime(first) {
            let ending = |how| format!("the lifetime of `{subject}` {how} here, while another thread may still use it");
            let message = match first.by {
                Accessor::Scope => ending("ends"),
                Accessor::Unwinding => ending("may be cut short"),
                _ => against("and nothing orders the two"),
            };
            return (message, help.into());
        }
        if let Some(help) = rivals.clone().find_map(advice_on_lifetime)
            && rivals.all(|rival| advice_on_lifetime(rival).is_some())
        {
            return (against("and nothing orders the two"), help.into());
        }
        if has_weak_lock {
            let help = "clear the spinlock with `memory_order_release`";
            return (against("and the spinlock that both hold is cleared too weakly to order them"), help.into());
        }
        if wants_order {
            let help = "publish it with a release, and read it after an acquire";
            return (against("and the atomics in between are too weak to order them"), help.into());
        }
        match guard.filter(|guard| guard.is_meant) {
            Some(guard @ UsualLock { name, .. }) => match first.locks.iter().find(|lock| lock.name == *name) {
                None => (
                    format!("{opening} without `{name}`, which {}", guard.credentials()),
                    format!("hold `{name}` here"),
                ),
                Some(lock) if lock.is_for_reading => (
                    format!("{opening} while `{name}` is held only for reading"),
                    format!("hold `{name}` for writing here"),
                ),
                Some(lock) if lock.is_pair => (
                    format!(
                        "{opening} under `{name}`, which is a lock for a few threads, but is not proved to be one here"
                    ),
                    "nothing is wrong if every access holds the same lock, and only its own functions change it".into(),
                ),
                Some(_) => (
                    format!("{opening} under a `{name}` that may not be the one that the other accesses hold"),
                    "check that it is the same lock".into(),
                ),
            },
            None if reason == Some(Reason::FirstUse) => (
                format!("{opening} the first time round, with no lock, so two threads that get here together race"),
                "test and set it under a mutex, or use `pthread_once`".into(),
            ),
            None => {
                let lack = match first.locks.iter().find(|lock| !lock.name.is_empty()) {
                    _ if uses.iter().any(|usage| usage.atomic) => "and not every access is atomic",
                    Some(_) => "with no lock in common",
                    None => "with no lock",
                };
                (against(lack), "guard every access with one mutex, or make the variable `_Atomic`".into())
            }
        }
    }

    /// Who makes the first access, and who else.
    fn rivalry(&self, uses: &[Use], reason: &str) -> String {
        let own = self.thread_names(&uses[0].threads);
        let conflicts = |other: &&Use| other.kind != AccessKind::Read || uses[0].kind != AccessKind::Read;
        let rival_of = |least: Certainty| {
            uses.iter().filter(conflicts).filter(|other| other.certainty() >= least).find_map(|other| {
                let names: Vec<_> =
                    self.thread_names(&other.threads).into_iter().filter(|name| !own.contains(name)).collect();
                (!names.is_empty()).then_some((other, names))
            })
        };
        // A thread that has no twin can't race with itself, so even a doubtful rival is named.
        let is_single = uses[0].threads.count_ones(..) == 1 && uses[0].threads.is_disjoint(&self.many);
        let rival = rival_of(uses[0].certainty().min(Certainty::Likely))
            .or_else(|| rival_of(Certainty::Possible).filter(|_| is_single));
        match rival {
            Some((other, names)) => format!(
                "by {} while {} may {} it, {reason}",
                naming::listed(&own),
                naming::listed(&names),
                other.deed()
            ),
            None if own.len() == 1 => format!("by several {} threads at once, {reason}", naming::listed(&own)),
            None => format!("by {} at once, {reason}", naming::listed(&own)),
        }
    }
}
