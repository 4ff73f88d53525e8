//! Holds the mutex of a condition wait, around the loop that tests the condition if there is one.

use racelens_ir::Program;
use racelens_syntax::Db;

use super::sections::{Editor, is_loop};
use super::text::Edits;
use super::{Fix, FixKind};
use crate::{Finding, naming};

pub(super) fn fixes(db: &dyn Db, program: Program<'_>, finding: &Finding) -> Vec<Fix> {
    // The program may have the unlock already.
    let fix = |(in_loop, releases): (bool, bool)| {
        let touch = finding.evidence.touches.first()?;
        let (call, mut edits) = (touch.location.text(db), Edits::default());
        let (family, mutex) =
            (if call.starts_with("cnd_") { "mtx" } else { "pthread_mutex" }, *naming::arguments(call).get(1)?);
        let [lock, unlock] = ["lock", "unlock"].map(|verb| format!("{family}_{verb}({mutex});"));
        let mut editor = Editor::new(db, program, touch.site.function, &mut edits)?;
        let mut outward = editor.path(touch.site.span).into_iter().rev();
        let run = if in_loop { outward.take(3).find(|run| is_loop(&run.siblings[run.first])) } else { outward.next() }?;
        if releases { editor.guard_run(run, &lock, &unlock, &[]) } else { editor.surround(run, &[lock], &[]) }?;
        edits.into_fix(db, FixKind::HoldLock, format!("Hold `{}` around this wait", finding.subject))
    };
    [(true, true), (true, false), (false, true), (false, false)].into_iter().filter_map(fix).collect()
}
