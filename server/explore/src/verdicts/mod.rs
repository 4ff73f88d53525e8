//! The last word on each question: the ledger's, unless an execution confirms the fault, or all executions rule it out.

mod locks;
mod races;

use std::collections::BTreeSet;

use racelens_analysis::Site;
use racelens_analysis::questions::{Answer, Ledger, Question};
use racelens_ir::options::Check;
pub use races::SeenRace;

use crate::{Exploration, Fault, Witness};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    Unreachable,
    Proved,
    Unproved,
    Violated,
}

/// How an assertion or a check stands.
#[derive(Clone, Copy)]
pub struct Verdict<'a> {
    pub status: Status,
    /// It is there exactly if the status is `Violated`.
    pub witness: Option<&'a Witness>,
}

impl Exploration {
    pub fn assertion(&self, ledger: &Ledger<'_>, site: Site) -> Verdict<'_> {
        let seen = self.faults.get(&Fault::Assertion(site));
        let status = match (seen, ledger.assertion(site).answer) {
            (Some(Some(_)), _) => Status::Violated,
            (_, Answer::Unreachable) => Status::Unreachable,
            (_, Answer::Proved) => Status::Proved,
            (None, _) if self.covers(site) => Status::Proved,
            _ => Status::Unproved,
        };
        Verdict { status, witness: seen.and_then(Option::as_ref) }
    }

    /// The checks that are raised, and those that an execution fails. The explorer takes allocations to succeed, so it
    /// proves none.
    pub fn checks(&self, ledger: &Ledger<'_>) -> Vec<(Site, Check, Verdict<'_>)> {
        let mut all = BTreeSet::from_iter(ledger.checks());
        for (fault, witness) in &self.faults {
            if let (Fault::Error(check, site), Some(_)) = (fault, witness) {
                all.insert((*site, *check));
            }
        }
        let judge = |(site, check)| {
            let witness = self.faults.get(&Fault::Error(check, site)).and_then(Option::as_ref);
            let status = match witness {
                Some(_) => Status::Violated,
                None if ledger.is_open(Question::Check(site, check)) => Status::Unproved,
                None => Status::Proved,
            };
            (site, check, Verdict { status, witness })
        };
        all.into_iter().map(judge).collect()
    }
}
