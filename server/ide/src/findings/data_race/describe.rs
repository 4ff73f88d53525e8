//! Makes the finding on one race, from its uses, the comments that allow some, and what executions show.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use fixedbitset::FixedBitSet;
use racelens_analysis::Site;
use racelens_analysis::detect::evidence::{self, Reason, Suspicion};
use racelens_analysis::detect::races::{Cause, Contended, Races, Verdict, still_racing};
use racelens_analysis::locksets::contexts::{Activity, Idiom, Phase};
use racelens_analysis::locksets::summary::{AccessKind, Accessor};
use racelens_analysis::locksets::threads::Start;
use racelens_analysis::memory::MemoryLocation;
use racelens_analysis::questions::Bound;
use racelens_explore::{SeenRace, Witness};
use racelens_ir::{Named, Order, Symbol};
use racelens_provers::ordering;
use racelens_syntax::Span;
use rustc_hash::{FxHashMap, FxHashSet};

use super::uses::{Lock, Places, Role, Use};
use super::wording::{Topic, UsualLock, Writer, advice_on_lifetime};
use super::{Compared, callers};
use crate::findings::weak_lock::WeakLocks;
use crate::findings::{Context, Evidence, Touch};
use crate::{
    Certainty, Code, Depth, Finding, FindingSite, Lapse, Location, Mark, Schedule, Strength, mentions, naming,
};

/// A finding says where at most so many of its threads start.
const MAX_NOTES: usize = 6;
/// A possible one with more threads than that gives only so many examples.
const EXAMPLE_NOTES: usize = 2;

/// A race that an execution has shown, and where its two accesses are.
struct Seen<'db> {
    places: [Location; 2],
    race: SeenRace<'db>,
}

/// What one finding is about.
pub(super) struct Case<'db> {
    pub location: MemoryLocation,
    /// The location that it goes by.
    pub named: MemoryLocation,
    /// For scattered accesses, with whether only examples of their rivals are listed.
    pub cause: Option<(Cause, bool)>,
    /// Its uses lack some of their rivals.
    pub is_partial: bool,
    /// The locations at which an execution may confirm it.
    pub confirmable: Vec<&'db Contended>,
    pub suspicions: Vec<&'db Suspicion>,
    /// Why the provers have not tried it.
    pub skipped: Option<Bound>,
}

pub(super) struct Describer<'a, 'db> {
    context: &'a mut Context<'db>,
    seen: Vec<Seen<'db>>,
    activity: &'db Activity,
    pub races: &'db Races,
    evidence: &'db evidence::Evidence,
    pub places: Places<'db>,
    writer: Writer,
    blamed_callers: FxHashSet<Location>,
    weak_locks: WeakLocks,
    /// What is said at a site, by all that it depends on.
    labels: FxHashMap<(AccessKind, bool, Accessor, FixedBitSet, *const Lock), String>,
    /// For each function, the expressions whose races the source says are meant.
    tolerated: FxHashMap<Symbol, &'db [Span]>,
}

impl<'a, 'db> Describer<'a, 'db> {
    /// It can describe the accesses of some groups.
    pub fn new(context: &'a mut Context<'db>, compared: Compared<'db>, groups: FixedBitSet) -> Self {
        let seen = context.explored.races().filter_map(|race| {
            Some(Seen { places: [context.locate(race.sites[0])?, context.locate(race.sites[1])?], race })
        });
        let Compared { activity, races, evidence } = compared;
        Self {
            seen: seen.collect(),
            weak_locks: WeakLocks::new(context),
            places: Places::new(context, compared, groups),
            context,
            activity,
            races,
            evidence,
            writer: Writer::new(&activity.threads),
            labels: FxHashMap::default(),
            blamed_callers: FxHashSet::default(),
            tolerated: FxHashMap::default(),
        }
    }

    /// Whether an execution may have shown a race at a location.
    pub fn is_witnessed(&self, location: &Contended) -> bool {
        self.seen.iter().any(|seen| seen.race.witness.is_some() && seen.race.is_on(location))
    }

    /// Marks the uses that an execution confirms, and clears those that no execution has racing. Gives the executions,
    /// which all end at one of the locations that have the finding's `subject`. `is_partial` says that the uses lack some of their
    /// rivals, and `trusts_callers` that made-up callers may confirm what is likely.
    fn consult(
        &self,
        uses: &mut [Use],
        subject: &[&Contended],
        is_partial: bool,
        trusts_callers: bool,
    ) -> Vec<([Location; 2], &'db Witness)> {
        let (mut witnesses, mut racing) = (Vec::new(), vec![false; uses.len()]);
        let open =
            uses.iter().enumerate().filter(|(_, usage)| usage.verdict > Verdict::Guarded && !self.seen.is_empty());
        let open: FxHashMap<Location, usize> = open.map(|(position, usage)| (usage.location, position)).collect();
        for seen in &self.seen {
            let sides = seen.places.map(|place| open.get(&place));
            if is_partial || sides.iter().all(Option::is_some) {
                for &side in sides.into_iter().flatten() {
                    racing[side] = true;
                }
            }
            let [Some(&a), Some(&b)] = sides else { continue };
            if let Some(witness) =
                seen.race.confirms(subject, trusts_callers && uses[a].role.max(uses[b].role) == Role::Blamed)
            {
                (uses[a].confirmed, uses[b].confirmed) = (true, true);
                witnesses.push((seen.places, witness));
            }
        }
        let site = |access: &u32| self.activity.accesses[*access as usize].0.site;
        let mut open = uses.iter().filter(|usage| usage.races()).flat_map(|usage| &usage.accesses);
        let explored = self.context.explored;
        let is_covered = explored.exhaustive || (!is_partial && open.all(|access| explored.covers(site(access))));
        for (usage, _) in uses.iter_mut().zip(racing).filter(|(_, races)| !races && is_covered) {
            usage.verdict = usage.verdict.min(Verdict::Guarded);
        }
        witnesses
    }

    /// Drops the accesses that a comment or `data_race()` allows, and with them those that raced only with these.
    fn silence(&mut self, uses: &mut Vec<Use>, is_partial: bool) {
        let racing = |usage: &&Use| usage.verdict > Verdict::Guarded;
        let places = Vec::from_iter(
            uses.iter().filter(racing).flat_map(|usage| usage.callers.iter().chain([&usage.location])).copied(),
        );
        let mut silenced: Vec<Location> = places
            .iter()
            .zip(self.context.allows.silence(Code::DataRace, &places))
            .filter(|(_, silenced)| *silenced)
            .map(|(place, _)| *place)
            .collect();
        let Context { db, program, .. } = *self.context;
        let mut is_tolerated = |access: &u32| {
            let site = self.activity.accesses[*access as usize].0.site;
            let find = || racelens_ir::body(db, program, site.function).map_or(&[][..], |body| &body.tolerated);
            self.tolerated.entry(site.function).or_insert_with(find).iter().any(|span| span.contains(site.span))
        };
        let tolerated = uses.iter().filter(racing).filter(|usage| usage.accesses.iter().all(&mut is_tolerated));
        silenced.extend(tolerated.map(|usage| usage.location));
        if silenced.is_empty() {
            return;
        }
        uses.retain_mut(|usage| {
            let had_callers = !usage.callers.is_empty();
            usage.callers.retain(|caller| !silenced.contains(caller));
            if had_callers && usage.callers.is_empty() {
                usage.role = Role::Bystander;
            }
            !silenced.contains(&usage.location)
        });
        if is_partial {
            return;
        }
        let accesses: Vec<u32> = uses.iter().flat_map(|usage| &usage.accesses).copied().collect();
        let mut racing = still_racing(self.activity, self.races, &accesses, &mut |_, _| true).into_iter();
        for usage in uses {
            if racing.by_ref().take(usage.accesses.len()).filter(|races| *races).count() == 0 {
                usage.verdict = Verdict::Guarded;
            }
        }
    }

    /// Whether a race is only that of a tear-down which follows the unguarded read of a count or a flag. That read is the cause.
    fn is_consequence(&self, uses: &[Use]) -> bool {
        let access = |index: &u32| &self.activity.accesses[*index as usize].0;
        let follows_poll = |index: &u32| {
            let own = access(index);
            let is_after = |poll: Site| {
                self.activity
                    .route_of_access(*index)
                    .iter()
                    .any(|site| site.function == poll.function && poll.span.last < site.span.first)
            };
            let mut blamed = self.evidence.suspicions.iter().flat_map(|suspicion| &suspicion.blamed).map(access);
            (own.kind == AccessKind::Free || own.clues.phase().is_some() || own.clues.is_in(Phase::Stopping))
                && blamed.any(|poll| {
                    poll.clues.idiom == Idiom::Poll
                        && uses.iter().all(|usage| usage.site != poll.site)
                        && is_after(poll.site)
                })
        };
        let is_unguarded = |usage: &&Use| usage.role == Role::Blamed || usage.locks.is_empty();
        let mut unguarded =
            uses.iter().filter(|usage| usage.races() && usage.kind != AccessKind::Read).filter(is_unguarded).peekable();
        unguarded.peek().is_some()
            && unguarded.all(|usage| {
                usage.witnesses.iter().all(follows_poll)
                    && usage.accesses.iter().chain(&usage.witnesses).any(follows_poll)
            })
    }

    /// Whether all that races holds a lock whose orders are too weak. That lock has the finding.
    fn is_under_weak_lock(&self, uses: &[Use]) -> bool {
        let mut accesses = uses.iter().filter(|usage| usage.races()).flat_map(|usage| &usage.accesses);
        accesses.all(|index| self.weak_locks.has_one_held_at(self.activity, &self.activity.accesses[*index as usize].0))
    }

    /// Whether all that is to blame is calls which another finding blames already, for another part of what they are given.
    fn has_blamed_callers(&mut self, uses: &[Use]) -> bool {
        let blamed = Vec::from_iter(uses.iter().filter(|usage| usage.races() && usage.role == Role::Blamed));
        let callers = blamed.iter().flat_map(|usage| &usage.callers);
        let are_known = callers.clone().all(|caller| self.blamed_callers.contains(caller));
        self.blamed_callers.extend(callers);
        are_known && !blamed.is_empty() && blamed.iter().all(|usage| !usage.callers.is_empty())
    }

    /// A helper's access comes after the calls that are to blame for it.
    fn sites(&mut self, uses: &[Use], is_excused: impl Fn(&Use) -> bool) -> Vec<FindingSite> {
        let mut sites = Vec::with_capacity(uses.len());
        let mut callers = Vec::new();
        for usage in uses {
            let key = (usage.kind, usage.atomic, usage.by, usage.threads.clone(), usage.locks.as_ptr());
            let message = self.labels.entry(key).or_insert_with(|| self.writer.label(usage));
            let certainty = usage.certainty();
            for &location in &usage.callers {
                if !callers.contains(&location) {
                    callers.push(location);
                    let message = format!("{message}, through `{}`", usage.site.function.name());
                    sites.push(FindingSite { mark: Mark { location, message }, certainty, is_blamed: true });
                }
            }
            let is_blamed = usage.callers.is_empty() && !is_excused(usage);
            sites.push(FindingSite {
                mark: Mark { location: usage.location, message: message.clone() },
                certainty,
                is_blamed,
            });
        }
        sites
    }

    /// The stores that spoil a spinlock which all the surest uses hold.
    fn weak_releases(&self, uses: &[Use]) -> Vec<Site> {
        let of = |access: &u32| {
            BTreeSet::from_iter(self.activity.weak_releases(&self.activity.accesses[*access as usize].0))
        };
        let surest = uses.iter().filter(|usage| usage.certainty() == uses[0].certainty());
        let mut each = surest.flat_map(|usage| &usage.accesses).map(of);
        let mut common = Vec::from_iter(each.next().unwrap_or_default());
        while !common.is_empty()
            && let Some(own) = each.next()
        {
            common.retain(|store| own.contains(store));
        }
        common
    }

    fn notes(&mut self, uses: &[Use]) -> Vec<Mark> {
        let (mut notes, mut seen) = (Vec::new(), FixedBitSet::with_capacity(self.activity.threads.threads.len()));
        for thread in uses.iter().flat_map(|usage| usage.threads.ones()).filter(|thread| !seen.put(*thread)) {
            let (name, thread) =
                (naming::thread(&self.activity.threads, thread), self.activity.threads.threads[thread]);
            let (location, message) = match (thread.start, thread.site.and_then(|site| self.context.locate(site))) {
                (Start::First, _) => continue,
                (Start::Spawned(_), location) => (location, format!("`{name}` starts here")),
                (Start::Handler, location @ Some(_)) => {
                    (location, format!("`{name}` may run at any time from here on"))
                }
                (Start::Callback, location @ Some(_)) => {
                    (location, format!("unknown code gets `{name}` here, and may call it at any time"))
                }
                _ => (
                    Location::of_symbol(self.context.db, self.context.program, thread.known_as()),
                    format!("any number of threads may call `{name}`"),
                ),
            };
            notes.extend(location.map(|location| Mark { location, message }).filter(|note| !notes.contains(note)));
            if notes.len() > MAX_NOTES {
                let is_possible = uses.iter().all(|usage| usage.certainty() == Certainty::Possible);
                notes.truncate(if is_possible { EXAMPLE_NOTES } else { MAX_NOTES });
                break;
            }
        }
        notes
    }

    /// The finding's subject, and the fields on the way to it. `leader` is the use that spells it if it has no name.
    fn subject(&self, case: &Case<'_>, leader: &Use) -> (String, Vec<Named>) {
        let spelled = leader.location.text(self.context.db);
        let object = case.named.object;
        let is_mixed = case.cause.is_some_and(|(cause, _)| cause.is_mixed);
        let is_bare_lock = naming::is_opaque(object.ty) && (object.is_heap() || object.is_outside());
        let mut fields = Vec::new();
        if !is_mixed
            && !is_bare_lock
            && let Some(name) = naming::subject_and_fields(case.named, spelled, &mut fields)
        {
            return (name, fields);
        }
        let name = match naming::arguments(spelled).first() {
            Some(_) if leader.by == Accessor::Object => naming::lock_argument(spelled),
            Some(pointer) if leader.kind == AccessKind::Free => {
                format!("*{}", pointer.trim_start_matches("(void *)").trim_start())
            }
            _ => spelled.to_owned(),
        };
        (naming::shortened(&name), Vec::new())
    }

    pub fn finding(&mut self, case: &Case<'_>, mut uses: Vec<Use>) -> Option<Finding> {
        let Context { db, program, .. } = *self.context;
        // Many findings may have the same examples of rivals, so one of its own accesses leads.
        let cause = case.cause.filter(|(_, is_partial)| *is_partial);
        let leader = cause.map(|(cause, _)| self.races.groups[cause.group as usize][0]);
        let follows = |usage: &Use| leader.is_some_and(|leader| !usage.accesses.contains(&leader));
        let spelling =
            uses.iter().filter(|usage| usage.races()).min_by_key(|usage| (follows(usage), usage.by, usage.rank))?;
        let (subject, fields) = self.subject(case, spelling);
        let variable = mentions::variable_of(db, program, case.location.object);
        let mut names = Vec::from_iter(variable.into_iter().chain(fields.into_iter().map(|field| (field, None))));
        if case.cause.is_some() {
            names.clear();
        }
        if self.context.allows.silences_declaration(Code::DataRace, &names) {
            return None;
        }
        for usage in uses.iter_mut().filter(|usage| usage.role == Role::Blamed) {
            usage.callers = callers::blamed_callers(self.context, self.activity, usage);
        }
        self.silence(&mut uses, case.is_partial);
        let may_be_shown = !case.suspicions.is_empty() || !case.confirmable.is_empty();
        let is_consequence = may_be_shown
            && (self.is_consequence(&uses) || self.is_under_weak_lock(&uses) || self.has_blamed_callers(&uses));
        let reason = case.suspicions.iter().map(|suspicion| suspicion.reason).min();
        let is_suspected =
            |uses: &[Use]| !is_consequence && uses.iter().any(|usage| usage.races() && usage.role == Role::Blamed);
        let unconfirmed = if is_suspected(&uses) { Certainty::Likely } else { Certainty::Possible };
        let confirmable = if is_consequence { &[] } else { &case.confirmable[..] };
        let rule = if let Some(Reason::Breach(rule)) = reason { Some(&self.evidence.rules[rule]) } else { None };
        // A library's users may not be meant to share a struct that has no lock of its own.
        let trusts_callers = rule.map_or(reason == Some(Reason::Sharing), |rule| {
            rule.is_own || rule.is_stated || rule.datum.variable().is_some()
        });
        let witnesses = self.consult(&mut uses, confirmable, case.is_partial, trusts_callers);
        if !is_suspected(&uses) {
            for usage in &mut uses {
                usage.role = Role::Bystander;
                usage.callers.clear();
            }
        }

        let guard = rule.map_or_else(|| UsualLock::of_uses(&uses), UsualLock::of_rule);
        let holds_guard = |usage: &Use| {
            (rule.is_some() && usage.role == Role::Rival)
                || guard.as_ref().is_some_and(|guard| usage.holds(&guard.name))
        };
        uses.retain(Use::races);
        uses.sort_by_cached_key(|usage| {
            let weight = Reverse((usage.confirmed, usage.role));
            (
                weight,
                follows(usage),
                holds_guard(usage),
                usage.role == Role::Blamed && usage.kind == AccessKind::Free,
                usage.atomic,
                usage.kind == AccessKind::Read,
                usage.rank,
            )
        });
        let first = uses.first()?;
        let is_weak = |usage: &Use| ordering::racing_for_want_of_order(db, program).contains(&usage.site);
        let wants_order = self.context.depth == Depth::Full && uses.iter().all(is_weak);
        let weak_releases = self.weak_releases(&uses);
        let mut notes = self.notes(&uses);
        let stores = weak_releases.iter().filter_map(|site| self.context.locate(*site));
        notes.extend(
            stores.map(|location| Mark { location, message: "this clears the spinlock, but is no release".into() }),
        );
        let has_weak_lock = !weak_releases.is_empty();
        let touch = |usage: &Use| Touch {
            site: usage.site,
            location: usage.location,
            certainty: usage.certainty(),
            writes: usage.kind != AccessKind::Read,
            atomic: usage.atomic,
            by: usage.by,
            is_on_lifetime: advice_on_lifetime(usage).is_some(),
            locks: usage.locks.iter().map(|lock| lock.key.clone()).collect(),
            holds_guard: holds_guard(usage),
        };
        let evidence = Evidence {
            wants_order,
            missing_orders: weak_releases.iter().map(|site| ((*site, false), Order::Release)).collect(),
            program: self.context.position,
            touches: uses.iter().map(touch).collect(),
            names,
            scattered: case.cause.is_some(),
            exits: Vec::new(),
            unconfirmed: Some(unconfirmed),
        };
        let (message, help) = self.writer.message(Topic {
            subject: &subject,
            uses: &uses,
            guard: guard.as_ref(),
            reason,
            wants_order,
            has_weak_lock,
        });
        let help = match case.skipped.filter(|_| !first.confirmed) {
            Some(bound) => format!("{help}. No proof from values or atomics was tried: {}", naming::skip_reason(bound)),
            None => help,
        };
        let witnesses = witnesses.into_iter().filter(|(places, _)| places.contains(&first.location));
        let witness = witnesses.map(|(_, witness)| witness).min_by_key(|witness| witness.steps.len() + witness.omitted);
        let keeps_rule = |usage: &Use| match usage.role {
            Role::Bystander => holds_guard(usage) && !holds_guard(first),
            role => role == Role::Rival && usage.location != first.location,
        };
        // With no rule to break, the write is the cause, however many reads it disturbs.
        let blames_write = rule.is_none() && first.kind != AccessKind::Read;
        let is_excused =
            |usage: &Use| keeps_rule(usage) || (blames_write && usage.kind == AccessKind::Read && !usage.confirmed);
        let shown = uses.iter().filter(|usage| usage.certainty() > Certainty::Possible);
        let rival = shown
            .clone()
            .skip(1)
            .min_by_key(|usage| (!keeps_rule(usage), usage.threads == first.threads, usage.kind == AccessKind::Read));
        let chains =
            shown.take(1).chain(rival).filter_map(|usage| callers::chain(self.context, self.activity, usage)).collect();
        let mut writers = uses.iter().filter(|usage| usage.role == Role::Blamed && usage.kind != AccessKind::Read);
        let lapse = guard
            .as_ref()
            .filter(|_| rule.is_some())
            .map(|guard| Lapse { function: first.site.function.name().as_str(), lock: guard.name.clone() });
        let strength = match rule {
            Some(rule) if rule.is_stated => Strength::Stated,
            Some(rule) => Strength::Breach(10 * rule.held / rule.breaches.len().max(1)),
            None if writers.any(|usage| usage.threads.count_ones(..) > 1 || usage.threads != first.threads) => {
                Strength::Writes
            }
            None => Strength::Plain,
        };
        Some(Finding {
            code: Code::DataRace,
            certainty: first.certainty(),
            schedule: witness.map(|witness| Schedule::new(db, program, witness, Code::DataRace)),
            subject,
            message,
            sites: self.sites(&uses, is_excused),
            notes,
            key: None,
            lapse,
            strength,
            chains,
            help: Some(help),
            evidence,
            fixes: Vec::new(),
        })
    }
}
