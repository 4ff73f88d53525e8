//! Releases a lock on the paths that leave it held.

use racelens_analysis::Site;
use racelens_analysis::summary::lock_calls::{LockStep, lock_calls};
use racelens_ir::Program;
use racelens_syntax::Db;

use super::sections::Editor;
use super::text::Edits;
use super::{Fix, FixKind};
use crate::{Finding, Location};

/// The calls that may undo a taking: the function's own, and then the usual counterpart.
fn spellings(db: &dyn Db, program: Program<'_>, take: Site) -> Vec<String> {
    let (calls, text) =
        (lock_calls(db, program, take.function), |site| Some(Location::of_site(db, program, site)?.text(db)));
    let taken = calls.iter().find(|call| call.span == take.span);
    let releases = calls
        .iter()
        .filter(|call| call.step == LockStep::Release && taken.is_some_and(|taken| taken.lock.may_alias(&call.lock)));
    let counterpart = text(take).and_then(|call| {
        let (name, lock) = (call.split('(').next()?, *crate::naming::arguments(call).first()?);
        let family = ["pthread_mutex_", "pthread_rwlock_", "pthread_spin_", "mtx_"]
            .into_iter()
            .find(|family| name.starts_with(family))?;
        Some(format!("{family}unlock({lock})"))
    });
    releases
        .filter_map(|call| text(Site { span: call.span, ..take }))
        .map(str::to_owned)
        .take(2)
        .chain(counterpart)
        .collect()
}

pub(super) fn fixes(db: &dyn Db, program: Program<'_>, finding: &Finding) -> Vec<Fix> {
    let Some(take) = finding.evidence.touches.first().map(|touch| touch.site) else { return Vec::new() };
    let exits = Vec::from_iter(
        finding.evidence.exits.iter().filter(|exit| exit.function == take.function).map(|exit| exit.span),
    );
    let fix = |(unlock, result_first): (&String, bool)| {
        let mut edits = Edits::default();
        let mut editor = Editor::new(db, program, take.function, &mut edits)?;
        let spans = if exits.is_empty() { editor.ends_after(take.span) } else { exits.clone() };
        spans.iter().try_for_each(|exit| editor.release_at(*exit, &format!("{unlock};"), result_first))?;
        let place = if spans.len() == 1 {
            "before this return".into()
        } else {
            format!("before these {} returns", spans.len())
        };
        edits.into_fix(db, FixKind::ReleaseLock, format!("Release `{}` {place}", finding.subject))
    };
    spellings(db, program, take).iter().flat_map(|unlock| [(unlock, false), (unlock, true)]).filter_map(fix).collect()
}
