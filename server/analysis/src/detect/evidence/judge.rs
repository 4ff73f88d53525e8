//! Finds the accesses to a datum that are to blame, each with a rival.

use rustc_hash::{FxHashMap, FxHashSet};

use super::data::{Datum, Member};
use super::rules::{is_live, locks, may_be_same};
use super::sharing::Sharing;
use super::{Protection, Reason, Rule};
use crate::IndexMap;
use crate::detect::races::{Classes, Overlap, Races};
use crate::locksets::contexts::Activity;
use crate::memory::Slot;

/// The accesses to a datum that likely race for one reason.
pub(super) struct Charge {
    pub datum: Slot,
    pub reason: Reason,
    /// Each with one access that it races with.
    pub blamed: Vec<(u32, u32)>,
    pub rivals: Vec<u32>,
}

/// Accesses to a datum that the same can be said of.
struct Case<'a> {
    first: Member<'a>,
    all: Vec<u32>,
    class: u32,
    is_live: bool,
    keeps_rule: bool,
    may_share_plainly: bool,
    /// The best reason to blame them, and the case that they then race with.
    blame: Option<(Reason, usize)>,
    is_rival: bool,
}

pub(super) struct Judge<'a> {
    activity: &'a Activity,
    classes: Classes<'a>,
    sharing: Sharing<'a>,
    /// By two locksets, whether they may keep each other out.
    exclusions: FxHashMap<(u32, u32), bool>,
}

impl<'a> Judge<'a> {
    pub fn new(activity: &'a Activity, races: &'a Races, data: &[Datum<'a>], sharing: Sharing<'a>) -> Self {
        let racing = data.iter().flat_map(|datum| &datum.members).filter(|member| member.may_race);
        let classes =
            Classes::new(activity, &races.distrusted, racing.map(|own| &activity.accesses[own.index as usize]));
        Self { activity, classes, sharing, exclusions: FxHashMap::default() }
    }

    fn cases(&mut self, datum: &Datum<'a>, rule: Option<&Rule>) -> Vec<Case<'a>> {
        let activity = self.activity;
        let keeps = |member: &Member<'_>| rule.is_some_and(|rule| rule.protection.is_kept(activity, member));
        // Where the callers are a guess, one that holds the lock may be the only real one.
        let excused = datum.members.iter().filter(|member| member.access.is_remote && keeps(member));
        let excused = FxHashSet::from_iter(excused.map(|member| member.access.site));
        let mut cases = IndexMap::default();
        for member in datum.members.iter().filter(|member| member.may_race) {
            let Member { access, threads, .. } = *member;
            let keeps_rule = keeps(member);
            let may_share_plainly = Sharing::may_count(member);
            if (rule.is_none() && !may_share_plainly) || (!keeps_rule && excused.contains(&access.site)) {
                continue;
            }
            let class = self.classes.of(access, threads);
            let is_live = is_live(activity, member) && !rule.is_some_and(|rule| rule.protection.is_dormant(access));
            let clues = (access.clues.handoff, access.clues.idiom, access.isolation.seems_own, member.is_exact);
            let key = (class, access.locks, &access.targets, threads, is_live, may_share_plainly, clues);
            let new = || Case {
                first: *member,
                all: Vec::new(),
                class,
                is_live,
                keeps_rule,
                may_share_plainly,
                blame: None,
                is_rival: false,
            };
            cases.entry(key).or_insert_with(new).all.push(member.index);
        }
        cases.into_values().collect()
    }

    /// How surely two cases race. Locks that may be the same count as that.
    fn overlap(&mut self, a: &Case<'_>, b: &Case<'_>) -> Overlap {
        let (own, theirs) = (a.first.access, b.first.access);
        let overlap = self.classes.overlap(a.class, b.class);
        let may_exclude = || {
            let mut pairs = locks(self.activity, own).flat_map(|a| locks(self.activity, theirs).map(move |b| (a, b)));
            pairs.any(|(a, b)| !(a.shared && b.shared) && may_be_same(a, b))
        };
        if overlap == Overlap::Never || *self.exclusions.entry((own.locks, theirs.locks)).or_insert_with(may_exclude) {
            return Overlap::Never;
        }
        let may_meet = match own.targets.is_few() && theirs.targets.is_few() {
            true => own.targets.may_overlap(own.size, &theirs.targets, theirs.size),
            false => own.targets.may_share_object(&theirs.targets),
        };
        if may_meet { overlap } else { Overlap::Never }
    }

    /// Whether a case breaks a rule in a way that another case may suffer from.
    fn is_breach(&mut self, rule: &Rule, suspect: &Case<'_>, rival: &Case<'_>) -> bool {
        if rule.is_stated {
            return self.overlap(suspect, rival) > Overlap::Never;
        }
        let (own, theirs) = (suspect.first.access, rival.first.access);
        // The elements of an array often change hands by a count that is under the lock.
        let is_element = rule.datum.offsets.exact().is_none() && rule.protection != Protection::Atomic;
        let is_handed_over = is_element && suspect.first.writes() && own.clues.handoff.may_signal(theirs.clues.handoff);
        let is_exact = suspect.first.is_exact && own.targets[0].object.unique;
        let seems_own = !is_exact && (own.isolation.seems_own || theirs.isolation.seems_own);
        // A writer that holds the lock only for reading has no better rival than its like.
        let is_rival = rival.keeps_rule || locks(self.activity, own).any(|lock| lock.shared && !lock.is_once());
        is_rival
            && rival.is_live
            && !is_handed_over
            && !seems_own
            && self.overlap(suspect, rival) >= Overlap::Supposedly
    }

    fn find_breaches(&mut self, cases: &mut [Case<'a>], position: usize, rule: &Rule) {
        for suspect in 0..cases.len() {
            if cases[suspect].keeps_rule || !cases[suspect].is_live {
                continue;
            }
            for rival in 0..cases.len() {
                let is_news = cases[suspect].blame.is_none() || !cases[rival].is_rival;
                if is_news && self.is_breach(rule, &cases[suspect], &cases[rival]) {
                    cases[suspect].blame.get_or_insert((Reason::Breach(position), rival));
                    cases[rival].is_rival = true;
                }
            }
        }
    }

    fn find_sharing(&mut self, cases: &mut [Case<'a>], rule: Option<usize>) {
        let plain = Vec::from_iter((0..cases.len()).filter(|case| cases[*case].may_share_plainly));
        let writers = Vec::from_iter(plain.iter().copied().filter(|case| cases[*case].first.writes()));
        for writer in writers {
            for &other in &plain {
                let is_settled = |case: &Case<'_>| case.blame.is_some() || (case.keeps_rule && case.is_rival);
                if is_settled(&cases[writer]) && is_settled(&cases[other]) {
                    continue;
                }
                let overlap = self.overlap(&cases[writer], &cases[other]);
                if overlap < Overlap::Supposedly {
                    continue;
                }
                let Some(reason) = self.sharing.reason(&cases[writer].first, &cases[other].first, overlap) else {
                    continue;
                };
                for (own, rival) in [(writer, other), (other, writer)] {
                    if cases[own].keeps_rule && !cases[rival].keeps_rule {
                        cases[own].is_rival = true;
                    } else {
                        let breach = rule.filter(|_| !cases[own].keeps_rule).map(Reason::Breach);
                        cases[own].blame.get_or_insert((breach.unwrap_or(reason), rival));
                    }
                }
            }
        }
    }

    /// The rule comes with its position among all.
    pub fn charge(&mut self, datum: &Datum<'a>, rule: Option<(usize, &Rule)>) -> Option<Charge> {
        let mut cases = self.cases(datum, rule.map(|(_, rule)| rule));
        if let Some((position, rule)) = rule {
            self.find_breaches(&mut cases, position, rule);
        }
        self.find_sharing(&mut cases, rule.map(|(position, _)| position));
        let reason = cases.iter().filter_map(|case| case.blame).map(|(reason, _)| reason).min()?;
        let mut charge = Charge { datum: datum.shown(), reason, blamed: Vec::new(), rivals: Vec::new() };
        for case in &cases {
            match case.blame {
                Some((_, rival)) => charge.blamed.extend(case.all.iter().map(|own| (*own, cases[rival].first.index))),
                None if case.is_rival => charge.rivals.extend(&case.all),
                None => {}
            }
        }
        Some(charge)
    }
}
