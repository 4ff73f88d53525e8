//! Hovers, in Markdown. Text from the program appears only as code.

pub(crate) mod invariants;
mod monitors;
mod order;
pub(crate) mod rules;
mod shape;

use std::collections::BTreeSet;

use fixedbitset::FixedBitSet;
use racelens_analysis::detect::races::{self, Guarding, Verdict};
use racelens_analysis::locksets::contexts::{Access, Activity, activity, flow};
use racelens_analysis::locksets::lock_classes::LockPlace;
use racelens_analysis::locksets::summary::lock_calls::{LockStep, lock_calls};
use racelens_analysis::locksets::summary::ownership::Ownership;
use racelens_analysis::locksets::summary::{self, AccessKind, Accessor};
use racelens_analysis::locksets::threads::Thread;
use racelens_analysis::memory::{Object, PointsToSet};
use racelens_analysis::questions::{Prover, Question, Settlement};
use racelens_analysis::{Site, memory};
use racelens_domains::Strided;
use racelens_ir::{Base, Mention, Named, Program, Symbol};
use racelens_provers::coarsen;
use racelens_syntax::{Db, File};
use rustc_hash::FxHashMap;

use crate::findings::data_race::guards::region_guard;
use crate::naming::{self, listed};
use crate::{Depth, Location, Status, mentions};
use invariants::{Invariants, Obstacles, in_words};
use monitors::Monitors;
use rules::Rules;

pub fn hover(db: &dyn Db, program: Program<'_>, file: File, offset: u32) -> Option<(Location, String)> {
    let of_name = || {
        let (Mention { named, at, .. }, owner, location) = mentions::at(db, program, file, offset)?;
        let lines = match named {
            Named::Function(function) => of_function(db, program, function)?,
            _ => Data { db, program, named, owner, activity: activity(db, program), extents: Default::default() }
                .describe(at),
        };
        Some((location, lines))
    };
    let (location, lines) = match (of_name(), order::at(db, program, file, offset)) {
        (Some((location, lines)), Some((_, order))) => (location, [lines, order].concat()),
        (name, order) => name
            .or(order)
            .or_else(|| of_assertion(db, program, file, offset))
            .or_else(|| shape::of_declaration(db, program, file, offset))?,
    };
    Some((
        location,
        format!(
            "**`{}`**\n\n{}",
            naming::shortened(location.text(db)),
            lines.iter().map(|line| format!("- {line}\n")).collect::<String>()
        ),
    ))
}

fn of_assertion(db: &dyn Db, program: Program<'_>, file: File, offset: u32) -> Option<(Location, Vec<String>)> {
    let sites = mentions::functions_at(db, program, file, offset)
        .flat_map(|(function, body)| body.assertions.iter().map(move |span| Site { function, span: *span }));
    let (site, location) = sites
        .filter_map(|site| Some((site, Location::of_site(db, program, site)?)))
        .find(|(_, location)| location.holds(file, offset))?;
    let ledger = racelens_provers::ledger(db, program, Depth::Full);
    let Settlement { answer, by } = ledger.assertion(site);
    let status = crate::findings::exploration(db, program, Depth::Full).assertion(&ledger, site).status;
    let is_for_any = matches!(by, Some(Prover::Shape | Prover::Monitors))
        || (by == Some(Prover::Coarsen) && coarsen::is_parameterised(db, program));
    let Obstacles { known, writes, .. } = Obstacles::of(db, program, site, location);
    let verdict = match status {
        Status::Proved if !answer.closes() => "**Proved**: it holds in every execution, and all were tried",
        Status::Proved if is_for_any => "**Proved** for any number of threads",
        Status::Proved => "**Proved**, whatever the other threads do",
        Status::Unreachable => "**Proved**: no execution gets here",
        Status::Unproved => "**Not proved**",
        Status::Violated => "**Violated**: an execution fails it",
    };
    let writes = writes.into_iter().map(|(_, write)| write).filter(|_| status >= Status::Unproved);
    let skipped = ledger.skipped(Question::Assertion(site)).filter(|_| status == Status::Unproved);
    let verdict = skipped.map_or(verdict.to_owned(), |bound| format!("{verdict}: {}", naming::skip_reason(bound)));
    Some((location, [verdict].into_iter().chain(line("Here,", &known)).chain(writes).collect()))
}

/// Threads by name, as in "`main`, `worker` (several at once)".
fn threads(activity: &Activity, threads: &FixedBitSet) -> String {
    let graph = &activity.threads;
    let names: BTreeSet<&str> = threads.ones().map(|thread| naming::thread(graph, thread)).collect();
    let named = |name: &str| threads.ones().filter(|thread| naming::thread(graph, *thread) == name).collect::<Vec<_>>();
    let describe = |name: &&str| {
        let single = matches!(named(name)[..], [one] if !graph.is_many(one));
        format!("`{name}`{}", if single { "" } else { " (several threads)" })
    };
    let more = if names.len() > 6 { format!(" and {} more", names.len() - 6) } else { String::new() };
    names.iter().take(6).map(describe).collect::<Vec<_>>().join(", ") + &more
}

fn lock_names<'a>(locks: impl IntoIterator<Item = &'a LockPlace>) -> Vec<String> {
    Vec::from_iter(locks.into_iter().filter_map(naming::lock).collect::<BTreeSet<_>>())
}

/// A line that lists some names, unless there are none.
fn line(start: &str, names: &[String]) -> Option<String> {
    (!names.is_empty()).then(|| format!("{start} {}", listed(names)))
}

fn of_function(db: &dyn Db, program: Program<'_>, function: Symbol) -> Option<Vec<String>> {
    racelens_ir::body(db, program, function).filter(|body| !body.synthetic)?;
    let (solution, activity) = (memory::solution(db, program), activity(db, program));
    if !solution.is_reachable(function) {
        return Some(vec!["No thread runs it: nothing calls it".into()]);
    }
    let callers = memory::call_graph(db, program).with_callers([function]);
    let tasks = Vec::from_iter(activity.threads.threads.iter().filter_map(|thread| thread.task));
    let below_tasks = memory::call_graph(db, program).with_callers_below([function], &tasks);
    let runs_it = |thread: &Thread| match thread.task {
        Some(task) => callers.contains(&task) || below_tasks.contains(&thread.function),
        None => callers.contains(&thread.function),
    };
    let running = activity.threads.threads.iter().enumerate().filter(|(_, thread)| runs_it(thread));
    let running: FixedBitSet = running.map(|(index, _)| index).collect();
    let mut lines =
        vec![format!("Runs in {}", if running.is_clear() { "`main`".into() } else { threads(activity, &running) })];
    let (held, released) = summary::effect(db, program, function)?.net_locks();
    let held = Vec::from_iter(held.iter().map(|(lock, _)| LockPlace::from(lock)));
    let released = Vec::from_iter(released.iter().map(LockPlace::from));
    let (kept, calls) = (lock_names(&held), lock_calls(db, program, function));
    let taken = Vec::from_iter(calls.iter().filter(|call| call.step != LockStep::Release).map(|call| call.place()));
    let mut taken = lock_names(&taken);
    taken.retain(|name| !kept.contains(name));
    lines.extend(line(
        "Expects its caller to hold",
        &lock_names(flow(db, program).expected.get(&function).into_iter().flatten().chain(&released)),
    ));
    lines.extend(line("Takes and releases", &taken));
    lines.extend(line("Takes, and returns holding,", &kept));
    lines.extend(line("Releases", &lock_names(&released)));
    if (0..activity.threads.threads.len())
        .any(|thread| naming::thread(&activity.threads, thread) == function.name().as_str())
    {
        lines.extend(Invariants::new(db, program, Some(function)).of_thread(function));
    }
    Some(lines)
}

/// A variable or a field.
struct Data<'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    named: Named,
    owner: Option<Symbol>,
    activity: &'db Activity,
    extents: std::cell::RefCell<FxHashMap<Object, Vec<(Strided, u64)>>>,
}

impl Data<'_> {
    fn covers(&self, object: Object, offsets: Strided, size: u64) -> bool {
        let mut known = self.extents.borrow_mut();
        let extents = known
            .entry(object)
            .or_insert_with(|| mentions::extents(self.db, self.program, self.named, self.owner, object));
        extents.iter().any(|(own, own_size)| own.overlaps(*own_size, offsets, size))
    }

    fn is_reached(&self, targets: &PointsToSet, size: Option<u64>) -> bool {
        let reaches = |target: &racelens_analysis::memory::Target| {
            let (offsets, size) = target.position.extent(size);
            self.covers(target.object, offsets, size)
        };
        targets.iter().any(reaches)
    }

    fn is_private(&self) -> Option<&'static str> {
        let (db, program) = (self.db, self.program);
        match self.named {
            Named::Local(var) => {
                let object = memory::facts(db, program, self.owner?).object(Base::Local(var));
                object
                    .is_none_or(|object| !object.shared)
                    .then_some("it is local, and no other thread gets its address")
            }
            Named::Global(symbol) => {
                racelens_ir::variable(db, program, symbol).thread_local.then_some("it is thread-local")
            }
            _ => None,
        }
    }

    /// `at` is the token of its name, in its owner.
    fn describe(&self, at: u32) -> Vec<String> {
        let invariants = Invariants::new(self.db, self.program, self.owner);
        let (activity, races) = (self.activity, races::races(self.db, self.program));
        let accesses: Vec<&(Access, FixedBitSet)> =
            activity.accesses.iter().filter(|(access, _)| self.is_reached(&access.targets, access.size)).collect();
        let mut lines = Vec::new();
        let rules = Rules::new(self.db, self.program, self.named, self.owner);
        let covers = |object, offset| self.covers(object, Strided::at(offset), 1);
        let monitors = Monitors { db: self.db, program: self.program, named: self.named, covers: &covers };
        let [kept, broken] = rules.of_lock();
        let functions =
            memory::solution(self.db, self.program).reachable.iter().filter(|_| !activity.threads.threads.is_empty());
        if functions
            .flat_map(|function| lock_calls(self.db, self.program, *function))
            .any(|call| self.is_reached(&call.lock, Some(1)))
            || !kept.is_empty()
            || !broken.is_empty()
        {
            let is_guarded = |contended: &&races::Contended| {
                contended.guards().iter().any(|lock| self.is_reached(&lock.targets, Some(1)))
            };
            let subjects: BTreeSet<String> = races
                .contended
                .iter()
                .filter(is_guarded)
                .filter_map(|contended| naming::subject(contended.location, ""))
                .collect();
            lines.extend(line("Guards", &Vec::from_iter(subjects.iter().cloned())));
            lines.extend(line("Is held at all live accesses to", &Vec::from_iter(kept.difference(&subjects).cloned())));
            let regions = races::region_guards(self.db, self.program).iter();
            let held = regions.filter(|(_, locks)| locks.iter().any(|lock| self.is_reached(lock, Some(1))));
            lines.extend(held.filter_map(|(owner, locks)| Some(region_guard(*owner, locks)?.message())).take(3));
            lines.extend(line(
                "Is held at some accesses, but not all, to",
                &Vec::from_iter(broken.difference(&subjects).cloned()),
            ));
            lines.extend(invariants.of_lock(|lock| covers(lock.object, lock.offset)).or_else(|| monitors.of_lock()));
            if lines.is_empty() {
                lines.push("Guards nothing that threads are known to share".into());
            }
            // Its own set-up and tear-down are news only if they likely race.
            if accesses.iter().all(|(access, _)| access.by != Accessor::Code) && !rules.is_suspected() {
                return lines;
            }
        }
        for (verb, writes) in [("Written", true), ("Read", false)] {
            let mut who = FixedBitSet::new();
            accesses
                .iter()
                .filter(|(access, _)| (access.kind != AccessKind::Read) == writes)
                .for_each(|(_, threads)| who.union_with(threads));
            lines.extend((!who.is_clear()).then(|| format!("{verb} by {}", threads(activity, &who))));
        }
        let here = |contended: &&races::Contended| {
            self.covers(contended.location.object, contended.location.offsets, contended.location.size)
        };
        let contended: Vec<_> = races.contended.iter().filter(here).collect();
        let ledger = racelens_provers::ledger(self.db, self.program, Depth::Full);
        let is_open = |(location, contended): (usize, &races::Contended)| {
            here(&contended) && ledger.open_races_at(location).next().is_some()
        };
        let explored = crate::findings::exploration(self.db, self.program, Depth::Full);
        let open_sites = || {
            let here = races.contended.iter().enumerate().filter(|(_, contended)| here(contended));
            Vec::from_iter(here.flat_map(|(location, _)| ledger.open_races_at(location)).map(|race| ledger.site(race)))
        };
        let verdict = contended.iter().map(|contended| contended.verdict).max();
        lines.push(match verdict {
            Some(Verdict::Racy) if !races.contended.iter().enumerate().any(is_open) => {
                "Does not race: given the program's values and atomics, no two of these accesses can meet".into()
            }
            Some(Verdict::Racy) if explored.rules_out_races(&open_sites()) => {
                "Needs no lock: these accesses are ordered in every execution".into()
            }
            _ if rules.is_suspected() => "**Races**: no one lock is held at all of these".into(),
            Some(Verdict::Racy) if contended.iter().all(|own| own.guarding != Guarding::Missing) => {
                let guards = line("Guarded by", &lock_names(contended.iter().flat_map(|own| own.guards())));
                format!(
                    "{}, but its object may be freed while it is in use",
                    guards.as_deref().unwrap_or("Needs no lock")
                )
            }
            Some(Verdict::Racy) => "May race: no one lock is known to be held at all of these".into(),
            Some(_) => line("Guarded by", &lock_names(contended.iter().flat_map(|contended| contended.guards())))
                .unwrap_or_else(|| "Guarded: any two accesses that may meet exclude each other".into()),
            None => format!("Needs no lock: {}", self.reason(&accesses)),
        });
        let own = races.contended.iter().enumerate().filter(|(_, contended)| here(contended));
        let mut open = own.filter_map(|(location, _)| ledger.open_races_at(location).next());
        let skipped = open.find_map(|race| ledger.skipped(Question::Race(race)));
        lines.extend(
            skipped.map(|bound| format!("No proof from values or atomics was tried: {}", naming::skip_reason(bound))),
        );
        lines.extend(rules.of_data(verdict == Some(Verdict::Guarded)));
        lines.extend(rules.of_pointee());
        let regions = races::region_guards(self.db, self.program).iter();
        let owned = regions.filter(|(owner, _)| self.covers(owner.object, owner.offsets, owner.size));
        lines.extend(owned.filter_map(|(owner, locks)| Some(region_guard(*owner, locks)?.message())).take(1));
        let place = self
            .owner
            .filter(|owner| !racelens_ir::program::is_variable(self.db, self.program, *owner))
            .map(|owner| (owner, self.named, at));
        lines
            .extend(invariants.of_variable(place, |cell| self.covers(cell.object, Strided::at(cell.offset.into()), 1)));
        if !invariants.follows(|cell| covers(cell.object, cell.offset.into())) {
            lines.extend(monitors.of_data(|object| self.covers(object, Strided::at(0), memory::UNBOUNDED)));
        }
        lines.extend(shape::of_name(self.db, self.program, self.named, self.owner, at));
        if let (Named::Global(symbol), false) = (self.named, accesses.is_empty()) {
            let ty = racelens_ir::variable(self.db, self.program, symbol).ty;
            let range = ty.is_integer().then(|| coarsen::ranges(self.db, self.program).get(&(symbol, 0))).flatten();
            lines.extend(
                range.map(|range| format!("Is always {}, for any number of threads", in_words(ty, (*range).into()))),
            );
        }
        lines
    }

    /// Why accesses that never contend don't.
    fn reason(&self, accesses: &[&(Access, FixedBitSet)]) -> &'static str {
        let mut writes = accesses.iter().filter(|(access, _)| access.kind != AccessKind::Read).peekable();
        let users: BTreeSet<usize> = accesses.iter().flat_map(|(_, threads)| threads.ones()).collect();
        let is_early =
            |(access, threads): &&(Access, FixedBitSet)| self.activity.threads.is_before_all(threads, access.progress);
        match self.is_private() {
            Some(reason) => reason,
            None if self.activity.threads.threads.len() < 2 => "the program starts no thread",
            None if accesses.is_empty() => "no thread uses it while another can reach it",
            None if accesses.iter().all(|(access, _)| access.atomic) => "it is atomic",
            None if writes.peek().is_none() => "it is read-only once it is shared",
            None if users.len() == 1 && users.iter().all(|thread| !self.activity.threads.is_many(*thread)) => {
                "only one thread uses it"
            }
            None if writes.all(is_early) => "it is read-only once threads start",
            None if accesses
                .iter()
                .all(|(access, _)| access.isolation.ownership != Ownership::None || access.isolation.is_unlent) =>
            {
                "each object belongs to one thread at a time"
            }
            None => "no write to it can meet another thread's access",
        }
    }
}
