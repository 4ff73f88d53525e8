//! Quick fixes.
//!
//! A fix keeps a working program working. [`propose`] gives only those that pass the checks for that, on the program as
//! it is: `lock_choice` has those of a lock, `sections` those of the code under it, and `run` those of the text. One is
//! offered only after [`Trial`] has analysed the edited program too. `batch` applies many at once.

mod access;
mod allow_comment;
mod batch;
mod configurations;
mod editor;
mod fence;
mod hold_lock;
mod lock_choice;
mod lock_for_wait;
mod make_atomic;
mod move_before_start;
mod names;
mod new_mutex;
mod obstacle;
mod race;
pub(crate) mod raise_order;
mod release_lock;
mod run;
mod save_irqs;
mod sections;
mod source;
mod spelling;
mod state_rule;
mod temporaries;
mod text;
mod trial;
mod widen;
mod written;

pub use batch::{Outcome, fix_project, fix_reported};
pub use obstacle::Obstacle;
use race::Race;
use racelens_ir::Program;
use racelens_provers::ordering::Goal;
use racelens_syntax::{Db, File};
pub use state_rule::state_rule;
pub(crate) use text::Text;
pub use trial::{Identity, Trial};

use crate::findings::Touch;
use crate::{Certainty, Code, Finding, Location};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Edit {
    pub location: Location,
    pub text: String,
}

/// The best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum FixKind {
    RaiseOrder,
    Fence,
    /// A write that clears the data, or the only one, goes before the start of the threads.
    MoveSetUp,
    Widen,
    HoldLock,
    /// The same move of any other write.
    MoveWrite,
    ReleaseLock,
    SaveIrqs,
    NewMutex,
    MakeAtomic,
    /// It silences the finding and mends nothing, so it is never the preferred fix.
    Allow,
    /// It is for no finding.
    StateRule,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Fix {
    pub kind: FixKind,
    pub title: String,
    /// For each file in order, and with no overlap.
    pub edits: Vec<Edit>,
    /// The functions that it edits, and the variables that it adds. Two fixes that share one can't be made at once.
    claims: Vec<String>,
    /// The bytes in the largest of its sections.
    widest: usize,
    /// Why it takes a person to choose it, if it does.
    doubt: Option<Obstacle>,
    /// After it, the finding is less certain than this, or gone.
    mends: Certainty,
}

/// The new text of each file that some edits change. They are in order, and don't overlap.
fn edited_files(db: &dyn Db, edits: &[Edit]) -> Vec<(File, String)> {
    let by_file = edits.chunk_by(|a, b| a.location.file == b.location.file).map(|edits| {
        let file = edits[0].location.file;
        let mut text = file.text(db).to_owned();
        for edit in edits.iter().rev() {
            text.replace_range(edit.location.start as usize..edit.location.end as usize, &edit.text);
        }
        (file, text)
    });
    by_file.collect()
}

impl Fix {
    /// The new text of each file that it changes.
    pub fn apply(&self, db: &dyn Db) -> Vec<(File, String)> {
        edited_files(db, &self.edits)
    }
}

type Proposal = Result<Fix, Obstacle>;

/// What the search for the fewest fences, or the weakest orders, may cost.
const ORDERING_BUDGET: usize = 1_500_000;

/// Who picks among the fixes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Chooser {
    Person,
    /// It takes none that has a doubt, so those need not be worked out.
    Program,
}

#[derive(Default)]
struct Proposals {
    /// The best first. Several of one kind are different ways to do the same thing, and the first that works is the fix.
    fixes: Vec<Fix>,
    /// What stands in the way of the best one that is not among them.
    obstacle: Option<Obstacle>,
}

fn propose(db: &dyn Db, program: Program<'_>, finding: &Finding, chooser: Chooser) -> Proposals {
    let mut all = Vec::new();
    if finding.evidence.wants_order {
        let sites = Vec::from_iter(finding.evidence.touches.iter().map(|touch| touch.site));
        let goal = if finding.code == Code::DataRace { Goal::Races(sites) } else { Goal::Assertion(sites[0]) };
        // These only rule executions out, and the ordering analysis has proved that they are enough.
        let doubt = (finding.certainty == Certainty::Possible).then_some(Obstacle::Unconfirmed);
        let fixes = raise_order::fix(db, program, &goal).into_iter().chain(fence::fix(db, program, &goal));
        all.extend(fixes.map(|fix| Ok(Fix { doubt, ..fix })));
    }
    all.extend(
        raise_order::rewrite(db, program, finding.evidence.missing_orders.clone())
            .map(|fix| Ok(Fix { mends: finding.certainty, ..fix })),
    );
    match finding.code {
        Code::DataRace => all.extend(race::proposals(db, program, finding, chooser)),
        Code::LockLeak => all.push(release_lock::proposal(db, program, finding)),
        Code::IrqUnsafeLock => all.extend(save_irqs::fix(db, program, finding).map(Ok)),
        Code::WaitWithoutLock => {
            all.extend(lock_for_wait::proposals(db, program, finding).unwrap_or_else(|obstacle| vec![Err(obstacle)]));
        }
        _ => {}
    }
    all.extend(allow_comment::fixes(db, program, finding).into_iter().map(Ok));
    let obstacle = all.iter().find_map(|proposal| proposal.as_ref().err().copied());
    let mut fixes = Vec::from_iter(all.into_iter().flatten());
    // System headers are not the user's to edit.
    let is_own = |edit: &Edit| crate::mentions::is_own(db, program, edit.location.file);
    let mut seen = rustc_hash::FxHashSet::default();
    fixes.retain(|fix| !fix.edits.is_empty() && fix.edits.iter().all(is_own) && seen.insert(fix.edits.clone()));
    fixes.sort_by_key(|fix| (fix.kind, fix.doubt.is_some()));
    Proposals { fixes, obstacle }
}

/// "this write", or "these 3 accesses".
fn these(touches: &[&Touch]) -> String {
    match touches {
        [one] => format!("this {}", if one.writes { "write" } else { "read" }),
        _ => format!("these {} accesses", touches.len()),
    }
}
