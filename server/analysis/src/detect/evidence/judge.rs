//! Finds the accesses to a datum that are to blame, each with a rival.

use racelens_ir::{Interrupt, Medium, Program};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::data::{Datum, Member, sources};
use super::event_loops::is_beside_idle_loops;
use super::excuses::Pair;
use super::rules::{self, Stance, Stances, Standing, locks, may_be_same};
use super::sharing::Sharing;
use super::{Reason, Rule};
use crate::IndexMap;
use crate::detect::races::{Classes, Overlap, suspect_allocations};
use crate::locksets::contexts::{Access, Activity, Idiom, Phase, Subject};
use crate::locksets::threads::Start;
use crate::memory::Slot;

/// The accesses to a datum that likely race for one reason. `A` tells one access from another.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Charge<A = u32> {
    pub datum: Slot,
    pub reason: Reason,
    /// Each with one access that it races with.
    pub blamed: Vec<(A, A)>,
    pub rivals: Vec<A>,
}

impl<A: Copy> Charge<A> {
    pub fn map<B>(&self, rename: impl Fn(A) -> B) -> Charge<B> {
        let blamed = self.blamed.iter().map(|(own, rival)| (rename(*own), rename(*rival))).collect();
        Charge {
            datum: self.datum,
            reason: self.reason,
            blamed,
            rivals: self.rivals.iter().copied().map(rename).collect(),
        }
    }
}

/// Whether a datum's rule may blame anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum RuleUse {
    Binding,
    Ignored,
}

/// What the accesses to one datum show. They go by their positions among its members, and its rule is the first.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Judgement {
    pub rule: Option<Rule>,
    pub charge: Option<Charge>,
}

#[salsa::tracked(no_eq)]
pub(super) fn judgement<'db>(db: &'db dyn Db, program: Program<'db>, slot: Slot, rule_use: RuleUse) -> Judgement {
    let sources = sources(db, program, slot);
    let activity = &sources.activity(db, program);
    let datum = sources.datum(slot, activity);
    if !datum.members.iter().any(Member::writes) {
        return Judgement::default();
    }
    let rule = match rule_use {
        RuleUse::Binding => rules::rule(activity, &datum, rules::statements(db, program)),
        RuleUse::Ignored => None,
    };
    let suspects = suspects(activity, &datum, rule.as_ref());
    if !suspects.iter().any(|(member, _)| member.writes()) {
        return Judgement { rule, charge: None };
    }
    let accesses = suspects.iter().map(|(member, _)| &activity.accesses[member.index as usize]);
    let mut judge = Judge {
        db,
        program,
        activity,
        classes: Classes::new(activity, suspect_allocations(db, program), accesses),
        sharing: Sharing::new(db, program, activity),
        exclusions: FxHashMap::default(),
    };
    let cases = judge.cases(suspects);
    Judgement { charge: judge.charge(datum.shown(), cases, rule.as_ref()), rule }
}

/// The members that may be blamed, or be the rivals of those.
fn suspects<'a>(activity: &Activity, datum: &Datum<'a>, rule: Option<&Rule>) -> Vec<(Member<'a>, Stance)> {
    let mut stances = rule.map(|rule| Stances::new(activity, &rule.protection));
    let mut stance = |member| stances.as_mut().map_or(Stance::NO_RULE, |own| own.of(member));
    let mut members = Vec::from_iter(datum.members.iter().map(|member| (*member, stance(member))));
    // Where the callers are a guess, one that holds the lock may be the only real one.
    let excused = members.iter().filter(|(_, stance)| stance.standing == Standing::Keeps);
    let excused = FxHashSet::from_iter(excused.map(|(member, _)| member.access.site));
    let live = members.iter().filter(|(member, stance)| !member.is_second_best && stance.is_live);
    let live = FxHashSet::from_iter(live.map(|(member, _)| member.access.site));
    members.retain(|(member @ Member { access, .. }, stance)| {
        (member.is_exact || !member.is_wider)
            && (rule.is_some() || Sharing::may_count(member))
            && !(access.is_remote && stance.standing == Standing::Lacks && excused.contains(&access.site))
            && (!member.is_second_best || live.contains(&access.site))
    });
    members
}

/// Accesses to a datum that the same can be said of.
struct Case<'a> {
    first: Member<'a>,
    all: Vec<u32>,
    class: u32,
    /// It counts for the rule or against it.
    is_live: bool,
    standing: Standing,
    may_share_plainly: bool,
    /// The best reason to blame them, and the case that they then race with.
    blame: Option<(Reason, usize)>,
    is_rival: bool,
}

impl Case<'_> {
    fn keeps_rule(&self) -> bool {
        self.standing > Standing::Lacks
    }
}

struct Judge<'a> {
    db: &'a dyn Db,
    program: Program<'a>,
    activity: &'a Activity,
    classes: Classes<'a>,
    sharing: Sharing<'a>,
    /// By two locksets, whether they may keep each other out.
    exclusions: FxHashMap<(u32, u32), bool>,
}

impl<'a> Judge<'a> {
    fn cases(&mut self, suspects: Vec<(Member<'a>, Stance)>) -> Vec<Case<'a>> {
        let mut cases = IndexMap::default();
        for (member, Stance { standing, is_live }) in suspects {
            let Member { access, threads, .. } = member;
            let may_share_plainly = Sharing::may_count(&member);
            let class = self.classes.of(access, threads);
            let clues = (
                access.clues.handoff,
                access.clues.idiom,
                access.clues.dormant,
                access.isolation.seems_own,
                member.is_exact,
            );
            let key = (class, access.locks, &access.targets, threads, is_live, may_share_plainly, clues);
            let new = || Case {
                first: member,
                all: Vec::new(),
                class,
                is_live,
                standing,
                may_share_plainly,
                blame: None,
                is_rival: false,
            };
            cases.entry(key).or_insert_with(new).all.push(member.index);
        }
        cases.into_values().collect()
    }

    /// Whether an access is made while its object or the program is starting or stopping, and another is most likely not made meanwhile.
    fn is_out_of_reach(&self, own: &Member<'_>, other: &Member<'_>) -> bool {
        let is_started = |thread: usize| matches!(self.activity.threads.threads[thread].start, Start::Spawned(_));
        let is_elsewhere = || !other.threads.ones().any(is_started);
        let theirs = other.access.clues;
        if own.access.clues.is_in(Phase::Starting) && own.access.clues.idiom != Idiom::Poll {
            // A new thread that waits for work gets none until the object has been made.
            return is_elsewhere() || (theirs.handoff.has_waited() && theirs.idiom != Idiom::Poll);
        }
        (own.access.clues.is_in(Phase::Stopping) && is_elsewhere())
            || is_beside_idle_loops(self.db, self.program, &self.activity.threads, own, other)
    }

    /// Whether the kernel has a way other than a lock to keep one access from another, or from harm.
    fn is_kept_apart(&self, own: &Member<'_>, other: &Member<'_>) -> bool {
        let handoff = own.access.clues.handoff;
        let is_handler = |thread: usize| self.activity.threads.interrupt(thread) == Some(Interrupt::Hard);
        handoff.follows_reader(other.access.clues.handoff)
            || (handoff.is_within(Medium::Line) && other.threads.ones().all(is_handler))
            || (handoff.is_within(Medium::Sequence) && !own.writes())
    }

    /// How surely two cases race. Locks that may be the same count as that.
    fn overlap(&mut self, a: &Case<'_>, b: &Case<'_>) -> Overlap {
        let (own, theirs) = (a.first.access, b.first.access);
        if own.clues.handoff.is_in_other_phase(theirs.clues.handoff)
            || self.is_out_of_reach(&a.first, &b.first)
            || self.is_out_of_reach(&b.first, &a.first)
            || self.is_kept_apart(&a.first, &b.first)
            || self.is_kept_apart(&b.first, &a.first)
        {
            return Overlap::Never;
        }
        let overlap = self.classes.overlap(a.class, b.class);
        let may_exclude = || {
            let mut pairs = locks(self.activity, own).flat_map(|a| locks(self.activity, theirs).map(move |b| (a, b)));
            // A file that only one may open is hardly ever used by two threads at once.
            pairs.any(|(a, b)| (!(a.shared && b.shared) || a.is_of_open_file()) && may_be_same(a, b))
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
        // A writer that holds the lock only for reading has no better rival than its like.
        let is_rival = rival.standing == Standing::Keeps
            || locks(self.activity, own).any(|lock| lock.shared && !lock.is_implicit());
        let follows_join = |access: &Access| access.clues.dormant.phase(Subject::Everything).is_some();
        let least = if follows_join(own) || follows_join(theirs) { Overlap::Supposedly } else { Overlap::UnlessJoined };
        let pair = Pair { rule, suspect: &suspect.first, rival: &rival.first, sharing: &self.sharing };
        is_rival && rival.is_live && !pair.is_excused() && self.overlap(suspect, rival) >= least
    }

    fn find_breaches(&mut self, cases: &mut [Case<'a>], rule: &Rule) {
        for suspect in 0..cases.len() {
            if cases[suspect].keeps_rule() || !cases[suspect].is_live {
                continue;
            }
            for rival in 0..cases.len() {
                let is_news = cases[suspect].blame.is_none() || !cases[rival].is_rival;
                if is_news && self.is_breach(rule, &cases[suspect], &cases[rival]) {
                    cases[suspect].blame.get_or_insert((Reason::Breach(0), rival));
                    cases[rival].is_rival = true;
                }
            }
        }
    }

    fn find_sharing(&mut self, cases: &mut [Case<'a>], has_rule: bool) {
        let plain = Vec::from_iter((0..cases.len()).filter(|case| cases[*case].may_share_plainly));
        let writers = Vec::from_iter(plain.iter().copied().filter(|case| cases[*case].first.writes()));
        for writer in writers {
            for &other in &plain {
                let is_settled = |case: &Case<'_>| case.blame.is_some() || (case.keeps_rule() && case.is_rival);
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
                    if cases[own].keeps_rule() && !cases[rival].keeps_rule() {
                        cases[own].is_rival = true;
                    } else {
                        let reason = if has_rule && !cases[own].keeps_rule() { Reason::Breach(0) } else { reason };
                        cases[own].blame.get_or_insert((reason, rival));
                    }
                }
            }
        }
    }

    fn charge(&mut self, datum: Slot, mut cases: Vec<Case<'a>>, rule: Option<&Rule>) -> Option<Charge> {
        if let Some(rule) = rule {
            self.find_breaches(&mut cases, rule);
        }
        self.find_sharing(&mut cases, rule.is_some());
        let reason = cases.iter().filter_map(|case| case.blame).map(|(reason, _)| reason).min()?;
        let mut charge = Charge { datum, reason, blamed: Vec::new(), rivals: Vec::new() };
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
