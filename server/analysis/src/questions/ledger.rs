//! The answers of the provers so far. This is the one place that says whether a question is still open.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use racelens_ir::Program;
use racelens_ir::options::Check;
use racelens_syntax::Db;

use super::{Answer, Answers, Bound, Prover, Question, Race, raised};
use crate::detect::races::{Races, races};
use crate::locksets::contexts::{Activity, activity};
use crate::{Site, memory};

/// The questions of a program, and what some of the provers have said of them.
pub struct Ledger<'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    activity: &'db Activity,
    races: &'db Races,
    /// Of the first so many provers, in their order.
    entries: Vec<&'db Answers>,
    closes_any_race: bool,
    race_sites: OnceCell<RaceSites>,
}

/// How a question stands, and who has said so. Nobody has if it is plainly open, or was never raised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settlement {
    pub answer: Answer,
    pub by: Option<Prover>,
}

/// The sites of all accesses to shared memory, by whether any may still race.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RaceSites {
    pub open: BTreeSet<Site>,
    pub closed: BTreeSet<Site>,
}

impl<'db> Ledger<'db> {
    /// The questions that the first stages raise, and the answers of the first so many provers, in their order.
    pub fn new(db: &'db dyn Db, program: Program<'db>, entries: Vec<&'db Answers>) -> Self {
        let closes_any_race = entries.iter().any(|entry| entry.closes_any_race());
        Self { entries, closes_any_race, ..Self::unanswered(db, program, activity(db, program), races(db, program)) }
    }

    /// The races among some accesses, before any prover has had its turn.
    pub fn unanswered(db: &'db dyn Db, program: Program<'db>, activity: &'db Activity, races: &'db Races) -> Self {
        Self { db, program, activity, races, entries: Vec::new(), closes_any_race: false, race_sites: OnceCell::new() }
    }

    /// Takes back what a prover says of the races whose cause it can't see.
    pub fn withhold_unseen(&self, answers: &mut Answers) {
        let unseen = raised::unseen(self.db, self.program);
        for (site, answer) in &mut answers.race_sites {
            if unseen.sites.contains(site) {
                *answer = Answer::Skipped(Bound::Unseen);
            }
        }
    }

    pub fn site(&self, race: Race) -> Site {
        self.activity.accesses[race.access as usize].0.site
    }

    /// What each prover has said of a question, up to the one that has closed it.
    pub fn history(&self, question: Question) -> impl Iterator<Item = (Prover, Answer)> {
        let mut is_closed = false;
        Prover::ALL.into_iter().zip(&self.entries).map_while(move |(prover, entry)| {
            let answer = match question {
                _ if is_closed => return None,
                Question::Race(race) => entry.of_race(race, self.site(race)),
                Question::Assertion(site) => entry.assertions.get(&site).copied().unwrap_or(entry.other_assertions),
                Question::Check(site, check) => entry.checks.get(&(site, check)).copied().unwrap_or_default(),
            };
            is_closed = answer.closes();
            Some((prover, answer))
        })
    }

    /// Why a question that the whole program is too large or too hard for has been put to no slice either.
    pub fn skipped(&self, question: Question) -> Option<Bound> {
        let (Prover::Slices, Answer::Skipped(bound)) = self.history(question).last()? else { return None };
        Some(bound)
    }

    /// Whether a question that has been raised is still open.
    pub fn is_open(&self, question: Question) -> bool {
        let is_untouched = matches!(question, Question::Race(_)) && !self.closes_any_race;
        is_untouched || !self.history(question).any(|(_, answer)| answer.closes())
    }

    /// The races that the first stages have raised at a location.
    pub fn races_at(&self, location: usize) -> impl Iterator<Item = Race> + use<'db> {
        let races = self.races;
        let accesses = races.contended[location].racing_groups().flat_map(|group| &races.groups[group]);
        accesses.map(move |access| Race { location, access: *access })
    }

    pub fn open_races_at(&self, location: usize) -> impl Iterator<Item = Race> {
        self.races_at(location).filter(|race| self.is_open(Question::Race(*race)))
    }

    pub fn open_races(&self) -> impl Iterator<Item = Race> {
        (0..self.races.contended.len()).flat_map(|location| self.open_races_at(location))
    }

    pub fn has_open_races(&self) -> bool {
        self.open_races().next().is_some()
    }

    /// Whether an access of a group still races at any of some locations, at one of which it was raised.
    pub fn races_at_any(&self, mut locations: impl Iterator<Item = usize>, group: u32, access: u32) -> bool {
        let is_open = |location: usize| {
            self.races.contended[location].is_racing(group) && self.is_open(Question::Race(Race { location, access }))
        };
        !self.closes_any_race || locations.any(is_open)
    }

    /// Whether a prover has cleared a site at all locations at once.
    pub fn is_proved_everywhere(&self, site: Site) -> bool {
        self.entries.iter().any(|entry| entry.race_sites.get(&site).is_some_and(|answer| answer.closes()))
    }

    /// It costs a look at every question, so it is for programs that are known to be small.
    pub fn race_sites(&self) -> &RaceSites {
        self.race_sites.get_or_init(|| {
            let open = BTreeSet::from_iter(self.open_races().map(|race| self.site(race)));
            let all = self.activity.accesses.iter().map(|(access, _)| access.site);
            RaceSites { closed: all.filter(|site| !open.contains(site)).collect(), open }
        })
    }

    /// Whether the races at a location have a cause that no prover sees, so that none may close them.
    pub fn is_unseen(&self, location: usize) -> bool {
        raised::unseen(self.db, self.program).locations.contains(location)
    }

    pub fn open_assertions(&self) -> Vec<Site> {
        let raised = raised::assertions(self.db, self.program).iter().copied();
        raised.filter(|site| self.is_open(Question::Assertion(*site))).collect()
    }

    /// Of any assertion, whether or not it has been raised.
    pub fn assertion(&self, site: Site) -> Settlement {
        let (db, program) = (self.db, self.program);
        if !memory::solution(db, program).is_reachable(site.function) {
            return Settlement { answer: Answer::Unreachable, by: None };
        }
        if !racelens_ir::body(db, program, site.function).is_some_and(|body| raised::has_failure(body, site.span)) {
            return Settlement { answer: Answer::Proved, by: None };
        }
        let history = self.history(Question::Assertion(site));
        match history.filter(|(_, answer)| !matches!(answer, Answer::Open | Answer::Skipped(_))).last() {
            Some((prover, answer)) => Settlement { answer, by: Some(prover) },
            None => Settlement { answer: Answer::Open, by: None },
        }
    }

    /// The run-time errors that `--checks` asks about. The value analysis raises them as it goes.
    pub fn checks(&self) -> impl Iterator<Item = (Site, Check)> + use<'db> {
        self.entries.first().copied().into_iter().flat_map(|values| values.checks.keys().copied())
    }
}
