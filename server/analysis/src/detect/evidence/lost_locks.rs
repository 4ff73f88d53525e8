//! Locks that seem to be lacking all over a program.
//!
//! Maintainers forget a lock here and there. Where one is missed in dozens of functions, it is far more likely that the analysis has
//! lost it on the way from a caller, or that the program has another way to keep threads apart. Only what needs no knowledge of
//! the callers is evidence then.

use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::judge::Charge;
use super::rules::{is_of, telling};
use super::{Protection, Reason, Rule};
use crate::locksets::contexts::{AccessId, HeldLock, Listings, threads};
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
fn missed<'a>(rules: &'a [Rule<AccessId>], charge: &Charge<AccessId>) -> Option<(LockClass, &'a HeldLock)> {
    let Reason::Breach(rule) = charge.reason else { return None };
    match rules[rule] {
        Rule { protection: Protection::Lock(class, ref example), is_stated: false, .. } => Some((class, example)),
        _ => None,
    }
}

/// Takes back the blame for lost locks, except where a function that never has the lock there takes it elsewhere, or is public.
pub(super) fn excuse(db: &dyn Db, program: Program<'_>, rules: &[Rule<AccessId>], charges: &mut Vec<Charge<AccessId>>) {
    let mut listings = Listings::new(db, program);
    let mut lapses = FxHashMap::<LockClass, Lapses>::default();
    for charge in charges.iter() {
        let Some((class, _)) = missed(rules, charge) else { continue };
        let own = lapses.entry(class).or_default();
        own.data += 1;
        own.functions.extend(charge.blamed.iter().map(|(id, _)| listings.access(*id).site.function));
    }
    lapses.retain(|_, own| own.data > MAX_LAPSES && own.functions.len() > MAX_LAPSES);
    if lapses.is_empty() {
        return;
    }
    let exports = threads(db, program).graph.threads.iter().filter(|thread| thread.start == Start::Exported);
    let internal = &racelens_ir::program::entries(db, program).internal;
    let public = FxHashSet::from_iter(exports.map(|thread| thread.function).filter(|own| !internal.contains(own)));
    let mut is_kept = FxHashMap::default();
    charges.retain_mut(|charge| {
        let Some((class, example)) = missed(rules, charge).filter(|(class, _)| lapses.contains_key(class)) else {
            return true;
        };
        charge.blamed.retain(|&(id, _)| {
            let (site, listing) = (listings.access(id).site, listings.of(id.function));
            *is_kept.entry((site, class, example)).or_insert_with(|| {
                let here = listing.accesses.iter().filter(|(access, _)| access.site == site);
                let mut held = here.flat_map(|(access, _)| telling(&listing.locksets[access.locks as usize]));
                let mut calls = lock_calls(db, program, site.function).iter();
                (public.contains(&site.function) || calls.any(|call| call.lock.meets(&example.targets)))
                    && !held.any(|lock| is_of(lock, class, example))
            })
        });
        !charge.blamed.is_empty()
    });
}
