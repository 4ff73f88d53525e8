//! `data-race`: the analysis' verdicts on locations, as findings and guards.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use fixedbitset::FixedBitSet;
use racelens_analysis::detect::races::{Contended, Guarding, Races, Verdict, races, region_guards, still_racing};
use racelens_analysis::locksets::contexts::{Activity, activity};
use racelens_analysis::locksets::summary::{AccessKind, Accessor};
use racelens_analysis::locksets::threads::Start;
use racelens_analysis::memory::{MemoryLocation, PointsToSet};
use racelens_explore::{SeenRace, Witness};
use racelens_ir::Symbol;
use racelens_provers::ordering;
use racelens_syntax::Span;
use rustc_hash::FxHashMap;

use super::subjects::{Subject, Subjects};
use super::uses::{Lock, Part, Places, Use, certainty};
use super::{Context, Evidence, Touch};
use crate::{Certainty, Code, Depth, Finding, FindingSite, Guard, Location, Mark, Report, Schedule, mentions, naming};

/// A finding says where at most so many of its threads start.
const MAX_NOTES: usize = 6;
/// A possible one with more threads than that gives only so many examples.
const EXAMPLE_NOTES: usize = 2;

/// A race that an execution has shown, and where its two accesses are.
struct Seen<'db> {
    places: [Location; 2],
    race: SeenRace<'db>,
}

struct Describer<'a, 'db> {
    context: &'a mut Context<'db>,
    seen: Vec<Seen<'db>>,
    activity: &'db Activity,
    races: &'db Races,
    places: Places<'db>,
    threads_by_name: BTreeSet<(&'static str, usize)>,
    /// What is said at a site, by all that it depends on.
    messages: FxHashMap<(AccessKind, bool, Accessor, FixedBitSet, *const Lock), String>,
    /// For each function, the expressions whose races the source says are meant.
    tolerated: FxHashMap<Symbol, &'db [Span]>,
}

pub(super) fn add(context: &mut Context<'_>, report: &mut Report) {
    let Context { db, program, explored, .. } = *context;
    let seen = explored.races().filter_map(|race| {
        Some(Seen { places: [context.locate(race.sites[0])?, context.locate(race.sites[1])?], race })
    });
    let (activity, races) = (activity(db, program), races(db, program));
    let mut describer = Describer {
        seen: seen.collect(),
        places: Places::new(db, program, context.depth),
        context,
        activity,
        races,
        threads_by_name: (0..activity.threads.threads.len())
            .map(|thread| (naming::thread(&activity.threads, thread), thread))
            .collect(),
        messages: FxHashMap::default(),
        tolerated: FxHashMap::default(),
    };

    let mut by_subject: BTreeMap<_, Vec<Part<'_>>> = BTreeMap::new();
    let subjects = Subjects::new(describer.context, races);
    let named = |contended: &Contended| subjects.location_of(contended);
    for (position, contended) in races.contended.iter().enumerate() {
        let key = if contended.cause.is_some() { None } else { Some(Subject::of(named(contended))) };
        by_subject.entry((key, contended.cause)).or_default().push((position, contended));
    }
    report.guards.extend(guards(races));
    let (mut positions, mut causes) = (FxHashMap::default(), Vec::new());
    for parts in by_subject.into_values() {
        if parts.iter().all(|(_, part)| part.verdict == Verdict::Guarded) {
            continue;
        }
        let mut groups = Vec::from_iter(parts.iter().flat_map(|(_, part)| &part.groups).copied());
        groups.sort_by_key(|&(group, verdict)| (group, Reverse(verdict)));
        groups.dedup_by_key(|entry| entry.0);
        // Locations with the very same accesses have one cause, which is a pointer that may lead to any of them.
        let worst = parts.iter().map(|(_, part)| *part).max_by_key(|part| part.verdict);
        let Some(worst) = worst else { continue };
        let position = *positions.entry(groups.clone()).or_insert(causes.len());
        causes.extend((position == causes.len()).then_some((worst, groups, Vec::new())));
        causes[position].2.extend(parts);
    }
    report.guards.extend(region_guards(db, program).iter().filter_map(|(owner, locks)| region_guard(*owner, locks)));
    for (worst, groups, parts) in &causes {
        // A finding that stands for several locations goes by one at which an execution shows it.
        let is_shown =
            |part: &Contended| describer.seen.iter().any(|seen| seen.race.witness.is_some() && seen.race.is_on(part));
        let mut candidates = std::iter::once(*worst).chain(parts.iter().map(|(_, part)| *part));
        let subject = candidates.find(|part| part.verdict > Verdict::Guarded && is_shown(part)).unwrap_or(worst);
        let name = naming::subject(named(subject), "");
        let is_named = |part: &&Contended| subject.cause.is_some() || naming::subject(named(part), "") == name;
        let has_witnesses = describer.seen.iter().any(|seen| seen.race.witness.is_some());
        let own = Vec::from_iter(parts.iter().map(|(_, part)| *part).filter(|part| has_witnesses && is_named(part)));
        report.findings.extend(describer.finding(subject, named(subject), groups, parts, &own));
    }
}

/// Each subject that has some locks in common at all its locations.
fn guards(races: &Races) -> impl Iterator<Item = Guard> {
    let mut common: BTreeMap<Subject, BTreeSet<String>> = BTreeMap::new();
    for contended in races.contended.iter().filter(|own| own.cause.is_none() && own.guarding != Guarding::Unneeded) {
        let locks = BTreeSet::from_iter(contended.guards().iter().filter_map(naming::lock));
        common
            .entry(Subject::of(contended.location))
            .and_modify(|known| known.retain(|lock| locks.contains(lock)))
            .or_insert(locks);
    }
    common.retain(|_, locks| !locks.is_empty());
    common.into_iter().filter_map(|(subject, locks)| {
        Some(Guard { subject: subject.name?, locks: Vec::from_iter(locks), reaches: false })
    })
}

/// What mends a race with the start or the end of an object's life, where an access is one. No lock does.
fn advice_on_lifetime(usage: &Use) -> Option<&'static str> {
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

pub(crate) fn region_guard(owner: MemoryLocation, locks: &[PointsToSet]) -> Option<Guard> {
    let locks: BTreeSet<String> = locks.iter().map(naming::lock).collect::<Option<_>>()?;
    Some(Guard { subject: naming::subject(owner, "")?, locks: Vec::from_iter(locks), reaches: true })
}

impl<'db> Describer<'_, 'db> {
    /// Marks the uses that an execution confirms, and clears those that no execution has racing. Gives the executions,
    /// which all end at one of the locations that have the finding's `subject`. `is_partial` says that the uses lack some of their
    /// rivals.
    fn consult(
        &self,
        uses: &mut [Use],
        subject: &[&Contended],
        is_partial: bool,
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
            if let Some(witness) = seen.race.confirms(subject, uses[a].verdict.max(uses[b].verdict)) {
                (uses[a].confirmed, uses[b].confirmed) = (true, true);
                witnesses.push((seen.places, witness));
            }
        }
        for (usage, _) in uses.iter_mut().zip(racing).filter(|(_, races)| !races && self.context.explored.exhaustive) {
            usage.verdict = usage.verdict.min(Verdict::Guarded);
        }
        witnesses
    }

    /// Drops the accesses that a comment or `data_race()` allows, and with them those that raced only with these.
    fn silence(&mut self, uses: &mut Vec<Use>, is_partial: bool) {
        let racing = |usage: &&Use| usage.verdict > Verdict::Guarded;
        let places: Vec<Location> = uses.iter().filter(racing).map(|usage| usage.location).collect();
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
        uses.retain(|usage| !silenced.contains(&usage.location));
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

    fn site(&mut self, usage: &Use) -> FindingSite {
        let key = (usage.kind, usage.atomic, usage.by, usage.threads.clone(), usage.locks.as_ptr());
        let message = self.messages.get(&key).cloned().unwrap_or_else(|| {
            let message = self.message(usage);
            self.messages.insert(key, message.clone());
            message
        });
        FindingSite { mark: Mark { location: usage.location, message }, certainty: usage.certainty() }
    }

    fn message(&self, usage: &Use) -> String {
        let holding = match &usage.locks[..] {
            [] => "no lock".to_owned(),
            locks => {
                let describe = |(name, shared): &Lock| {
                    format!(
                        "{}{}",
                        if name.is_empty() { "a lock".to_owned() } else { format!("`{name}`") },
                        if *shared { " for reading" } else { "" }
                    )
                };
                locks.iter().map(describe).collect::<Vec<_>>().join(" and ")
            }
        };
        let (atomic, unknown) = (
            if usage.atomic { "atomic " } else { "" },
            if usage.by >= Accessor::Unknown { " by unknown code" } else { "" },
        );
        let threads = naming::listed(&self.thread_names(&usage.threads));
        if matches!(usage.by, Accessor::Scope | Accessor::Unwinding) {
            return format!("its lifetime ends here, in {threads}");
        }
        format!("{atomic}{}{unknown} in {threads}, holding {holding}", usage.deed())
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

    fn finding(
        &mut self,
        contended: &Contended,
        named: MemoryLocation,
        groups: &[(u32, Verdict)],
        parts: &[Part<'_>],
        with_subject: &[&Contended],
    ) -> Option<Finding> {
        let (db, mut uses) = (self.context.db, self.places.uses(groups, parts));
        // Many findings may have the same examples of rivals, so one of its own accesses leads.
        let cause = contended.cause.filter(|_| contended.is_partial);
        let leader = cause.map(|cause| self.races.groups[cause.group as usize][0]);
        let follows = |usage: &Use| leader.is_some_and(|leader| !usage.accesses.contains(&leader));
        let spelled = uses
            .iter()
            .filter(|usage| usage.verdict > Verdict::Guarded)
            .min_by_key(|usage| (follows(usage), usage.by, usage.rank))?
            .location
            .text(db);
        let mut fields = Vec::new();
        let is_mixed = contended.cause.is_some_and(|cause| cause.is_mixed);
        let subject = if is_mixed { None } else { naming::subject_and_fields(named, spelled, &mut fields) };
        let subject = subject.unwrap_or_else(|| {
            let is_free = uses.iter().any(|usage| usage.kind == AccessKind::Free && usage.location.text(db) == spelled);
            naming::shortened(
                &naming::arguments(spelled).first().filter(|_| is_free).map_or(spelled.into(), |pointer| {
                    format!("*{}", pointer.trim_start_matches("(void *)").trim_start())
                }),
            )
        });
        let variable = mentions::variable_of(db, self.context.program, contended.location.object);
        let names: Vec<_> = variable
            .into_iter()
            .chain(fields.into_iter().map(|field| (field, None)))
            .filter(|_| contended.cause.is_none())
            .collect();
        if self.context.allows.silences_declaration(Code::DataRace, &names) {
            return None;
        }
        let is_partial = parts.iter().any(|(_, part)| part.is_partial);
        self.silence(&mut uses, is_partial);
        let unconfirmed = uses.iter().map(|usage| certainty(usage.verdict)).max();
        let witnesses = self.consult(&mut uses, with_subject, is_partial);
        let guard = usual_lock(&uses);
        let holds_guard = |usage: &Use| guard.as_ref().is_some_and(|guard| usage.holds(guard));
        uses.sort_by_cached_key(|usage| {
            (
                Reverse((usage.confirmed, if usage.confirmed { Verdict::Likely } else { usage.verdict })),
                follows(usage),
                holds_guard(usage),
                usage.atomic,
                usage.kind == AccessKind::Read,
                usage.rank,
            )
        });
        let data = uses.iter().filter(|usage| usage.by != Accessor::Object);
        let (guarded, others) =
            (data.clone().filter(|usage| holds_guard(usage)).count(), data.count().saturating_sub(1));
        uses.retain(|usage| usage.verdict >= Verdict::Possible);
        let first = uses.first()?;
        let touch = |usage: &Use| Touch {
            site: usage.site,
            location: usage.location,
            certainty: usage.certainty(),
            writes: usage.kind != AccessKind::Read,
            atomic: usage.atomic,
            by: usage.by,
            is_on_lifetime: advice_on_lifetime(usage).is_some(),
            locks: usage.locks.iter().map(|(name, _)| name.clone()).collect(),
            holds_guard: holds_guard(usage),
        };
        let is_weak = |usage: &Use| ordering::racing_for_want_of_order(db, self.context.program).contains(&usage.site);
        let wants_order = self.context.depth == Depth::Full && uses.iter().all(is_weak);
        let evidence = Evidence {
            wants_order,
            program: self.context.position,
            touches: uses.iter().map(touch).collect(),
            names,
            scattered: contended.cause.is_some(),
            exits: Vec::new(),
            unconfirmed,
        };
        let (verb, done) = (if first.certainty() > Certainty::Possible { "is" } else { "may be" }, first.done());
        let has_atomics = uses.iter().any(|usage| usage.atomic);
        let opening = format!("`{subject}` {verb} {done} here");
        let rivals = uses.iter().filter(|usage| usage.threads != first.threads);
        // A lock that only a few of the accesses hold is there for something else.
        let (message, help) = match guard.filter(|_| 3 * guarded >= others) {
            _ if let Some(help) = advice_on_lifetime(first) => {
                let ending =
                    |how| format!("the lifetime of `{subject}` {how} here, while another thread may still use it");
                let message = match first.by {
                    Accessor::Scope => ending("ends"),
                    Accessor::Unwinding => ending("may be cut short"),
                    _ => format!("{opening} {}", self.rivalry(&uses, "and nothing orders the two")),
                };
                (message, help.into())
            }
            _ if let Some(help) = rivals.clone().find_map(advice_on_lifetime)
                && rivals.clone().all(|rival| advice_on_lifetime(rival).is_some()) =>
            {
                (format!("{opening} {}", self.rivalry(&uses, "and nothing orders the two")), help.into())
            }
            _ if wants_order => (
                format!("{opening} {}", self.rivalry(&uses, "and the atomics in between are too weak to order them")),
                "publish it with a release, and read it after an acquire".into(),
            ),
            Some(guard) if !first.holds(&guard) => {
                let count = match (guarded, others) {
                    (_, 1) => "its other access".to_owned(),
                    _ if guarded == others => format!("its {others} other accesses"),
                    _ => format!("{guarded} of its {others} other accesses"),
                };
                (format!("{opening} without `{guard}`, which guards {count}"), format!("hold `{guard}` here"))
            }
            Some(guard) if first.locks.contains(&(guard.clone(), true)) => (
                format!("{opening} while `{guard}` is held only for reading"),
                format!("hold `{guard}` for writing here"),
            ),
            Some(guard) => (
                format!("{opening} under a `{guard}` that may not be the one that the other accesses hold"),
                "check that it is the same lock".into(),
            ),
            None => (
                format!(
                    "{opening} {}",
                    self.rivalry(&uses, if has_atomics { "and not every access is atomic" } else { "with no lock" })
                ),
                "guard every access with one mutex, or make the variable `_Atomic`".into(),
            ),
        };
        let witnesses = witnesses.into_iter().filter(|(places, _)| places.contains(&first.location));
        let witness = witnesses.map(|(_, witness)| witness).min_by_key(|witness| witness.steps.len() + witness.omitted);
        Some(Finding {
            code: Code::DataRace,
            certainty: first.certainty(),
            schedule: witness.map(|witness| Schedule::new(db, self.context.program, witness, Code::DataRace)),
            subject,
            message,
            sites: uses.iter().map(|usage| self.site(usage)).collect(),
            notes: self.notes(&uses),
            help: Some(help),
            evidence,
            fixes: Vec::new(),
        })
    }

    /// Who makes the first access, and who else.
    fn rivalry(&self, uses: &[Use], reason: &str) -> String {
        let own = self.thread_names(&uses[0].threads);
        let conflicts = |other: &&Use| other.kind != AccessKind::Read || uses[0].kind != AccessKind::Read;
        let rival = uses.iter().filter(conflicts).find_map(|other| {
            let names: Vec<_> =
                self.thread_names(&other.threads).into_iter().filter(|name| !own.contains(name)).collect();
            (!names.is_empty()).then_some((other, names))
        });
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

/// The lock that most accesses hold.
fn usual_lock(uses: &[Use]) -> Option<String> {
    let mut counts: BTreeMap<&str, (usize, usize)> = BTreeMap::new();
    for usage in uses {
        for (name, _) in usage.locks.iter().filter(|(name, _)| !name.is_empty()) {
            let count = counts.entry(name).or_default();
            *count = (count.0 + usize::from(usage.verdict != Verdict::Possible), count.1 + 1);
        }
    }
    let likely = uses.iter().any(|usage| usage.verdict == Verdict::Likely);
    counts
        .into_iter()
        .filter(|(_, count)| !likely || count.0 > 0)
        .min_by_key(|(_, count)| Reverse(*count))
        .map(|(name, _)| name.to_owned())
}
