//! Locks that seem to be lacking all over a program.
//!
//! Maintainers forget a lock here and there. Where one is missed in dozens of functions, it is far more likely that the analysis has
//! lost it on the way from a caller, or that the program has another way to keep threads apart. Only what needs no knowledge of
//! the callers is evidence then.

use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::judge::Charge;
use super::rules::{is_of, locks};
use super::{Protection, Reason, Rule};
use crate::locksets::contexts::{Activity, HeldLock};
use crate::locksets::lock_classes::LockClass;
use crate::locksets::summary::lock_calls::lock_calls;
use crate::locksets::threads::Start;

/// A lock is lost if it is missed in more functions than this, and for more data.
const MAX_LAPSES: usize = 12;

/// Where one class of locks is missed.
#[derive(Default)]
struct Lapses {
    data: usize,
    functions: FxHashSet<Symbol>,
}

/// The lock that a charge misses, unless the source says that it is needed.
fn missed<'a>(rules: &'a [Rule], charge: &Charge) -> Option<(LockClass, &'a HeldLock)> {
    let Reason::Breach(rule) = charge.reason else { return None };
    match rules[rule] {
        Rule { protection: Protection::Lock(class, ref example), is_stated: false, .. } => Some((class, example)),
        _ => None,
    }
}

/// Takes back the blame for lost locks, except where a function that never has the lock there takes it elsewhere, or is public.
pub(super) fn excuse(
    db: &dyn Db,
    program: Program<'_>,
    activity: &Activity,
    rules: &[Rule],
    charges: &mut Vec<Charge>,
) {
    let access = |index: u32| &activity.accesses[index as usize].0;
    let mut lapses = FxHashMap::<LockClass, Lapses>::default();
    for charge in charges.iter() {
        let Some((class, _)) = missed(rules, charge) else { continue };
        let own = lapses.entry(class).or_default();
        own.data += 1;
        own.functions.extend(charge.blamed.iter().map(|(index, _)| access(*index).site.function));
    }
    lapses.retain(|_, own| own.data > MAX_LAPSES && own.functions.len() > MAX_LAPSES);
    if lapses.is_empty() {
        return;
    }
    let exports = activity.threads.threads.iter().filter(|thread| thread.start == Start::Exported);
    let internal = &racelens_ir::program::entries(db, program).internal;
    let public = FxHashSet::from_iter(exports.map(|thread| thread.function).filter(|own| !internal.contains(own)));
    let mut by_site = FxHashMap::<_, Vec<_>>::default();
    for (own, _) in &activity.accesses {
        by_site.entry(own.site).or_default().push(own);
    }
    charges.retain_mut(|charge| {
        let Some((class, example)) = missed(rules, charge).filter(|(class, _)| lapses.contains_key(class)) else {
            return true;
        };
        charge.blamed.retain(|&(index, _)| {
            let site = access(index).site;
            let mut held = by_site[&site].iter().flat_map(|own| locks(activity, own));
            let mut calls = lock_calls(db, program, site.function).iter();
            (public.contains(&site.function) || calls.any(|call| call.lock.meets(&example.targets)))
                && !held.any(|lock| is_of(lock, class, example))
        });
        !charge.blamed.is_empty()
    });
}
