//! Which fixes a data race may get, and which of them are sure enough to be made unasked.

use racelens_analysis::behaviour::SideEffects;
use racelens_ir::Program;
use racelens_syntax::Db;

use super::lock_choice::{self, Guard};
use super::obstacle::{Attempt, Obstacle};
use super::sections::Grouping;
use super::{Chooser, Fix, Proposal, hold_lock, make_atomic, move_before_start, new_mutex, widen};
use crate::findings::Touch;
use crate::{Certainty, Finding};

/// A race with more sites than this is not fixed by hand-sized edits.
const MAX_SITES: usize = 200;
/// How many of the locks that its accesses hold are tried.
const MAX_GUARDS: usize = 2;

/// A race, and those of its accesses that are to be mended.
pub(super) struct Race<'db> {
    pub db: &'db dyn Db,
    pub program: Program<'db>,
    pub finding: &'db Finding,
    pub touches: Vec<&'db Touch>,
    /// The others are less certain than this.
    least: Certainty,
    chooser: Chooser,
}

impl Race<'_> {
    /// Keeps each test with the write that depends on it. Where that can't be done, a person must judge the fix.
    pub fn grouped(&self, fix: impl Fn(Grouping) -> Attempt<Fix>) -> Attempt<Fix> {
        match fix(Grouping::Together) {
            Ok(whole) => Ok(whole),
            Err(obstacle) => {
                let split = fix(Grouping::Apart).or(Err(obstacle))?;
                let title = format!("{}, with a section for each access", split.title);
                Ok(Fix { title, doubt: Some(obstacle), ..split })
            }
        }
    }

    /// A fix is sure if the race is confirmed, or if the program has this lock for the data already.
    fn is_sure(&self, guard: Option<&Guard>) -> bool {
        self.finding.certainty == Certainty::Confirmed || guard.is_some_and(|guard| guard.is_meant)
    }

    fn is_wanted(&self, guard: Option<&Guard>) -> bool {
        self.chooser == Chooser::Person || self.is_sure(guard)
    }

    pub fn judged(&self, fix: Fix, guard: Option<&Guard>) -> Fix {
        let doubt = if self.is_sure(guard) { fix.doubt } else { Some(Obstacle::Unconfirmed) };
        Fix { doubt, mends: self.least, ..fix }
    }

    fn locking(&self, guards: &[Guard]) -> Vec<Proposal> {
        if self.touches.iter().any(|touch| touch.is_on_lifetime) {
            return vec![Err(Obstacle::Lifetime)];
        }
        if self.touches.iter().any(|touch| touch.atomic) {
            return vec![Err(Obstacle::Section(SideEffects::ATOMIC))];
        }
        let mut proposals = Vec::new();
        for guard in guards.iter().filter(|guard| self.is_wanted(Some(guard))).take(MAX_GUARDS) {
            proposals.extend(widen::proposal(self, guard).filter(Result::is_ok));
            proposals.extend(hold_lock::proposals(self, guard));
        }
        if !self.is_wanted(None) {
            return proposals;
        }
        let has_own = guards.iter().any(|guard| guard.is_own)
            || lock_choice::has_own_lock(self.db, self.program, self.touches[0]);
        let doubt = has_own.then_some(Obstacle::SecondLock);
        let as_second = |fix: Fix| self.judged(Fix { doubt: fix.doubt.or(doubt), ..fix }, None);
        proposals.push(new_mutex::proposal(self).map(as_second));
        proposals.extend(make_atomic::fix(self.db, self.program, self.finding).map(as_second).map(Ok));
        proposals
    }
}

/// Whether an access that only may reach the data names it, as the surest one does. Any other is no place for its lock.
fn names_data(db: &dyn Db, touch: &Touch, surest: &Touch) -> bool {
    let last_name = |touch: &Touch| {
        let text = touch.location.text(db);
        let path = text.split('[').next().filter(|_| text.ends_with(']')).unwrap_or(text);
        path.rsplit(['.', '>', '*']).next()
    };
    touch.certainty > Certainty::Possible || last_name(touch) == last_name(surest)
}

pub(super) fn proposals<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    finding: &'db Finding,
    chooser: Chooser,
) -> Vec<Proposal> {
    let all = &finding.evidence.touches;
    if finding.evidence.scattered || all.len() > MAX_SITES {
        return vec![Err(Obstacle::Scattered)];
    }
    let race = |least| {
        // A doubtful access beside a sure one may be the write that depends on it.
        let is_beside = |touch: &Touch| {
            let mut sure = all.iter().filter(|other| other.certainty >= least && other.locks == touch.locks);
            names_data(db, touch, &all[0]) && sure.any(|other| other.site.function == touch.site.function)
        };
        let touches = all.iter().filter(|own| own.certainty >= least || is_beside(own)).collect();
        Race { db, program, finding, touches, least, chooser }
    };
    let mut races = Vec::new();
    if finding.certainty == Certainty::Possible || all.iter().all(|touch| names_data(db, touch, &all[0])) {
        races.push(race(Certainty::Possible));
    }
    if finding.certainty > Certainty::Possible && all.iter().any(|touch| touch.certainty == Certainty::Possible) {
        races.push(race(Certainty::Likely));
    }
    let (guards, mut proposals) = (lock_choice::guards(db, program, finding), Vec::new());
    for race in &races {
        if race.is_wanted(None) {
            proposals.extend(move_before_start::fix(race).map(|fix| Ok(race.judged(fix, None))));
        }
        proposals.extend(race.locking(&guards));
    }
    if proposals.is_empty() {
        proposals.push(Err(Obstacle::Unconfirmed));
    }
    proposals
}
