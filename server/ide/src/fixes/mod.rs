//! Quick fixes. [`candidates`] only proposes them. One is offered only after [`Trial`] has analysed the edited program.

mod allow_comment;
mod fence;
mod hold_lock;
mod lock_for_wait;
mod make_atomic;
mod new_mutex;
mod raise_order;
mod release_lock;
mod save_irqs;
mod sections;
mod text;
mod trial;

use racelens_analysis::ordering::Goal;
use racelens_ir::Program;
use racelens_syntax::Db;

use crate::{Code, Finding, Location};
pub(crate) use text::Text;
pub use trial::{Identity, Trial};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Edit {
    pub location: Location,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum FixKind {
    RaiseOrder,
    Fence,
    Widen,
    HoldLock,
    ReleaseLock,
    SaveIrqs,
    NewMutex,
    MakeAtomic,
    /// It silences the finding and mends nothing, so it is never the preferred fix.
    Allow,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Fix {
    pub kind: FixKind,
    pub title: String,
    /// For each file in order, and with no overlap.
    pub edits: Vec<Edit>,
}

impl Fix {
    /// The new text of each file that it changes.
    pub fn apply(&self, db: &dyn Db) -> Vec<(racelens_syntax::File, String)> {
        let by_file = self.edits.chunk_by(|a, b| a.location.file == b.location.file).map(|edits| {
            let file = edits[0].location.file;
            let mut text = file.text(db).to_owned();
            edits.iter().rev().for_each(|edit| {
                text.replace_range(edit.location.start as usize..edit.location.end as usize, &edit.text)
            });
            (file, text)
        });
        by_file.collect()
    }
}

/// Finding sites past this number are not fixed by hand-sized edits.
const MOST_SITES: usize = 200;

/// What the search for the fewest fences, or the weakest orders, may cost.
const ORDERING_BUDGET: usize = 1_500_000;

/// The best first. Several of one kind are different ways to do the same thing, and the first that works is the fix.
pub fn candidates(db: &dyn Db, program: Program<'_>, finding: &Finding) -> Vec<Fix> {
    let mut fixes = Vec::new();
    let is_mendable = !finding.evidence.scattered && !finding.evidence.untimely;
    if finding.code == Code::DataRace && is_mendable && finding.sites.len() <= MOST_SITES {
        fixes.extend(hold_lock::fixes(db, program, finding));
        fixes.extend(new_mutex::fixes(db, program, finding));
        fixes.extend(make_atomic::fix(db, program, finding));
    }
    if finding.evidence.wants_order {
        let sites = Vec::from_iter(finding.evidence.touches.iter().map(|touch| touch.site));
        let goal = if finding.code == Code::DataRace { Goal::Races(sites) } else { Goal::Assertion(sites[0]) };
        fixes.extend(raise_order::fix(db, program, &goal));
        fixes.extend(fence::fix(db, program, &goal));
    }
    match finding.code {
        Code::LockLeak => fixes.extend(release_lock::fixes(db, program, finding)),
        Code::IrqUnsafeLock => fixes.extend(save_irqs::fix(db, program, finding)),
        Code::WaitWithoutLock => fixes.extend(lock_for_wait::fixes(db, program, finding)),
        _ => {}
    }
    fixes.extend(allow_comment::fixes(db, program, finding));
    // System headers are not the user's to edit.
    let is_own = |edit: &Edit| crate::mentions::is_own(db, program, edit.location.file);
    let mut seen = rustc_hash::FxHashSet::default();
    fixes.retain(|fix| !fix.edits.is_empty() && fix.edits.iter().all(is_own) && seen.insert(fix.edits.clone()));
    fixes.sort_by_key(|fix| fix.kind);
    fixes
}

/// "this write", or "these 3 accesses".
fn these(count: usize, deed: &str) -> String {
    if count == 1 { format!("this {deed}") } else { format!("these {count} accesses") }
}
