//! Puts the judgements on all data together, and takes back the blame that only the whole shows to be misplaced.

use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::data::data;
use super::judge::{Charge, Judgement, RuleUse, judgement};
use super::{Reason, Rule, lost_locks};
use crate::locksets::contexts::{AccessId, Listings};
use crate::locksets::lock_classes::LockClass;
use crate::memory::Holder;

/// A struct's fields may lack a lock that is not its own in so many functions, and still be meant to have it.
const MAX_BREACHING_FUNCTIONS: usize = 2;

/// Both are in the order of their data, the narrowest first.
#[derive(Default)]
pub(super) struct Charges {
    pub rules: Vec<Rule<AccessId>>,
    pub all: Vec<Charge<AccessId>>,
}

#[salsa::tracked(no_eq)]
pub(super) fn charges<'db>(db: &'db dyn Db, program: Program<'db>) -> Charges {
    let mut listings = Listings::new(db, program);
    let mut rules = Vec::new();
    // Each datum that may have a charge, with the position of its rule.
    let mut charged = Vec::new();
    for (&slot, sources) in data(db, program) {
        let Judgement { rule, charge } = judgement(db, program, slot, RuleUse::Binding);
        let is_faulty = charge.is_some() || rule.as_ref().is_some_and(|rule| !rule.breaches.is_empty());
        let ids = if is_faulty { sources.ids() } else { Vec::new() };
        rules.extend(rule.as_ref().map(|rule| rule.map(|member| ids[member as usize])));
        if is_faulty {
            charged.push((slot, rule.is_some().then(|| rules.len() - 1), ids));
        }
    }
    let handed_on = handed_on(&mut listings, &rules);
    let mut all = Vec::new();
    for (slot, rule, ids) in charged {
        let is_handed_on =
            rule.and_then(|rule| rules[rule].borrowed_lock()).is_some_and(|own| handed_on.contains(&own));
        let rule_use = if is_handed_on { RuleUse::Ignored } else { RuleUse::Binding };
        let Some(charge) = &judgement(db, program, slot, rule_use).charge else { continue };
        let reason = match (charge.reason, rule) {
            (Reason::Breach(_), Some(rule)) => Reason::Breach(rule),
            (reason, _) => reason,
        };
        all.push(Charge { reason, ..charge.map(|member| ids[member as usize]) });
    }
    lost_locks::excuse(db, program, &rules, &mut all);
    drop_repeats(&mut listings, &mut all);
    Charges { rules, all }
}

/// The structs that many functions use without the lock that guards them in some queue or table. Those most likely belong to one
/// thread at a time once they are taken out, so their rules blame nothing.
fn handed_on(listings: &mut Listings<'_>, rules: &[Rule<AccessId>]) -> FxHashSet<(Holder, LockClass)> {
    let mut functions = FxHashMap::<_, FxHashSet<Symbol>>::default();
    for rule in rules {
        let Some(key) = rule.borrowed_lock() else { continue };
        functions.entry(key).or_default().extend(rule.breaches.iter().map(|id| listings.access(*id).site.function));
    }
    functions.into_iter().filter(|(_, all)| all.len() > MAX_BREACHING_FUNCTIONS).map(|(key, _)| key).collect()
}

/// An access to a whole struct is one cause, however many fields it races on.
fn drop_repeats(listings: &mut Listings<'_>, charges: &mut Vec<Charge<AccessId>>) {
    let mut shown = FxHashSet::default();
    charges.retain(|charge| {
        let known = shown.len();
        let blamed = charge.blamed.iter().map(|(id, _)| listings.access(*id));
        shown.extend(blamed.map(|access| (access.site, access.clues.slot)));
        shown.len() > known
    });
}
