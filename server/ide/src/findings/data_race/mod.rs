//! `data-race`: the analysis' verdicts on locations and its evidence, as findings, guards and lock rules.

mod callers;
mod describe;
pub(crate) mod guards;
mod subjects;
mod uses;
mod wording;

use std::cmp::Reverse;
use std::collections::BTreeMap;

use describe::{Case, Describer};
use racelens_analysis::detect::evidence::{Evidence, Suspects, Suspicion, evidence, suspects};
use racelens_analysis::detect::races::{Contended, Races, Verdict, races, region_guards};
use racelens_analysis::locksets::contexts::{Activity, activity};
use racelens_analysis::questions::{Bound, Ledger, Question};
use rustc_hash::{FxHashMap, FxHashSet};
use subjects::{Subject, Subjects};
use uses::Part;

use super::Context;
use crate::{Certainty, Code, Depth, Finding, Location, Report, naming};

/// Evidence for a location with more accesses than this gets a finding of its own, so that it is not lost among them.
const MAX_SITES: usize = 100;

/// The accesses that a report goes by, and what has been found about them.
#[derive(Clone, Copy)]
struct Compared<'db> {
    activity: &'db Activity,
    races: &'db Races,
    evidence: &'db Evidence,
}

impl<'db> Compared<'db> {
    fn new(&Context { db, program, depth, .. }: &Context<'db>) -> Self {
        if depth == Depth::Suspects {
            let Suspects { activity, races, evidence } = suspects(db, program);
            return Self { activity, races, evidence };
        }
        Self { activity: activity(db, program), races: races(db, program), evidence: evidence(db, program) }
    }

    fn ledger(self, &Context { db, program, depth, .. }: &Context<'db>) -> Ledger<'db> {
        match depth {
            Depth::Suspects => Ledger::unanswered(db, program, self.activity, self.races),
            _ => racelens_provers::ledger(db, program, depth),
        }
    }
}

/// Locations with the very same accesses. They have one cause, which is a pointer that may lead to any of them.
struct Cause<'db> {
    worst: &'db Contended,
    groups: Vec<(u32, Verdict)>,
    parts: Vec<Part<'db>>,
}

fn causes<'db>(races: &'db Races, subjects: &Subjects) -> Vec<Cause<'db>> {
    let mut by_subject: BTreeMap<_, Vec<Part<'_>>> = BTreeMap::new();
    for (position, contended) in races.contended.iter().enumerate() {
        let key = if contended.cause.is_some() { None } else { Some(Subject::of(subjects.location_of(contended))) };
        by_subject.entry((key, contended.cause)).or_default().push((position, contended));
    }
    let mut positions = FxHashMap::default();
    let mut causes = Vec::new();
    for parts in by_subject.into_values() {
        let Some(&(_, worst)) = parts.iter().rfind(|(_, part)| part.verdict == Verdict::Racy) else { continue };
        let mut groups = Vec::from_iter(parts.iter().flat_map(|(_, part)| &part.groups).copied());
        groups.sort_by_key(|&(group, verdict)| (group, Reverse(verdict)));
        groups.dedup_by_key(|entry| entry.0);
        let position = *positions.entry(groups.clone()).or_insert(causes.len());
        if position == causes.len() {
            causes.push(Cause { worst, groups, parts: Vec::new() });
        }
        causes[position].parts.extend(parts);
    }
    causes
}

fn skipped(ledger: &Ledger<'_>, location: usize) -> Option<Bound> {
    ledger.skipped(Question::Race(ledger.open_races_at(location).next()?))
}

/// The finding on a suspicion that no location's finding shows. It has only the accesses that are evidence.
fn on_its_own<'db>(describer: &mut Describer<'_, 'db>, suspicion: &'db Suspicion) -> Option<Finding> {
    let races = describer.races;
    let all = suspicion.blamed.iter().chain(&suspicion.rivals);
    let mut groups = Vec::from_iter(all.map(|access| (races.group_of[*access as usize], Verdict::Racy)));
    groups.sort_unstable();
    groups.dedup();
    let mut uses = describer.places.uses(&groups, 0..races.contended.len(), &[suspicion]);
    let mut counts = [0; 2];
    uses.retain(|usage| {
        let count = &mut counts[usize::from(usage.role == uses::Role::Blamed)];
        *count += usize::from(usage.unconfirmed() == Certainty::Likely);
        usage.unconfirmed() == Certainty::Likely && *count <= MAX_SITES / 2
    });
    let location = suspicion.datum.location();
    let case = Case {
        location,
        named: location,
        cause: None,
        is_partial: true,
        confirmable: Vec::new(),
        suspicions: vec![suspicion],
        skipped: suspicion.location.and_then(|location| skipped(&describer.places.ledger, location)),
    };
    describer.finding(&case, uses).filter(|finding| finding.certainty > Certainty::Possible)
}

/// Leaves out the sites that are `listed` already, but for the first two, and says whether any other is left.
///
/// It is for possible findings that give only examples of their rivals. An access that may go to dozens of places would be in the finding
/// on each of them, and to be in one is enough.
fn drop_listed(finding: &mut Finding, listed: &mut FxHashSet<Location>) -> bool {
    let known = listed.len();
    let mut position = 0;
    finding.sites.retain(|site| {
        position += 1;
        listed.insert(site.mark.location) || position <= 2
    });
    finding.sites.shrink_to_fit();
    listed.len() > known
}

pub(super) fn add(context: &mut Context<'_>, report: &mut Report) {
    let Context { db, program, .. } = *context;
    let compared @ Compared { races, evidence, .. } = Compared::new(context);
    if context.least == Certainty::Possible && context.depth > Depth::Suspects {
        report.guards.extend(guards::guards(races));
        let regions = region_guards(db, program).iter();
        report.guards.extend(regions.filter_map(|(owner, locks)| guards::region_guard(*owner, locks)));
        report.lock_rules.extend(evidence.rules.iter().filter_map(guards::lock_rule));
    }
    let subjects = Subjects::new(context, compared);
    let mut by_location = FxHashMap::<Option<usize>, Vec<&Suspicion>>::default();
    for suspicion in &evidence.suspicions {
        by_location.entry(suspicion.location).or_default().push(suspicion);
    }
    let mut homeless = by_location.remove(&None).unwrap_or_default();
    let mut causes = causes(races, &subjects);
    // A comment that silences only a possible race is still in use.
    if context.least > Certainty::Possible && !context.allows.has_any(Code::DataRace) {
        let is_witnessed =
            |part: &Contended| context.explored.races().any(|race| race.witness.is_some() && race.is_on(part));
        causes.retain(|cause| {
            cause.parts.iter().any(|(at, part)| by_location.contains_key(&Some(*at)) || is_witnessed(part))
        });
    }
    let suspected = evidence.suspicions.iter().flat_map(|own| own.blamed.iter().chain(&own.rivals));
    let groups = causes.iter().flat_map(|cause| &cause.groups).map(|(group, _)| *group);
    let groups = groups.chain(suspected.map(|access| races.group_of[*access as usize]));
    let mut describer = Describer::new(context, compared, groups.map(|group| group as usize).collect());
    let mut listed = FxHashSet::default();
    for Cause { worst, groups, parts } in causes {
        let locations = parts.iter().map(|(location, _)| *location);
        let own = locations.clone().filter_map(|location| by_location.get(&Some(location)));
        let mut suspicions = Vec::from_iter(own.flatten().copied());
        let mut uses = describer.places.uses(&groups, locations.clone(), &suspicions);
        if !suspicions.is_empty() && uses.iter().filter(|usage| usage.races()).count() > MAX_SITES {
            homeless.append(&mut suspicions);
            uses = describer.places.uses(&groups, locations, &[]);
        }
        // A finding that stands for several locations goes by one at which an execution or the evidence shows it.
        let suspected = suspicions.first().and_then(|own| own.location).map(|location| &races.contended[location]);
        let best = suspected.unwrap_or(worst);
        let mut candidates = std::iter::once(best).chain(parts.iter().map(|(_, part)| *part));
        let subject =
            candidates.find(|part| part.verdict == Verdict::Racy && describer.is_witnessed(part)).unwrap_or(best);
        let name = |part: &Contended| naming::subject(subjects.location_of(part), "");
        let confirmable = parts.iter().map(|(_, part)| *part).filter(|part| describer.is_witnessed(part));
        let case = Case {
            location: subject.location,
            named: subjects.location_of(subject),
            cause: subject.cause.map(|cause| (cause, subject.is_partial)),
            is_partial: parts.iter().any(|(_, part)| part.is_partial),
            confirmable: confirmable.filter(|part| subject.cause.is_some() || name(part) == name(subject)).collect(),
            suspicions,
            skipped: parts.iter().find_map(|(location, _)| skipped(&describer.places.ledger, *location)),
        };
        let Some(mut finding) = describer.finding(&case, uses) else { continue };
        if !case.is_partial || finding.certainty > Certainty::Possible || drop_listed(&mut finding, &mut listed) {
            report.findings.push(finding);
        }
    }
    let sites = report.findings.iter().flat_map(|finding| &finding.sites);
    let confirmed =
        Vec::from_iter(sites.filter(|site| site.certainty == Certainty::Confirmed).map(|site| site.mark.location));
    for suspicion in homeless {
        let finding = on_its_own(&mut describer, suspicion);
        report.findings.extend(finding.filter(|finding| !confirmed.contains(&finding.location())));
    }
}
