//! The questions about assertions, and those about races that no prover may close.

use std::collections::BTreeSet;

use fixedbitset::FixedBitSet;
use racelens_ir::{Body, Jump, Program};
use racelens_syntax::{Db, Span};

use crate::detect::races::races;
use crate::locksets::contexts::{Access, activity, lock_status};
use crate::locksets::summary::Accessor;
use crate::{Site, memory};

/// An assertion whose condition is a constant has no way to fail left.
pub(super) fn has_failure(body: &Body, assertion: Span) -> bool {
    body.blocks.iter().any(|block| block.jump == Jump::Fail && block.jump_span == assertion)
}

/// Those that may run, and have a way to fail.
#[salsa::tracked]
pub(super) fn assertions<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<Site> {
    let mut sites = Vec::new();
    for &function in &memory::solution(db, program).reachable {
        let Some(body) = racelens_ir::body(db, program, function).filter(|body| !body.synthetic) else { continue };
        let spans = body.assertions.iter().filter(|span| has_failure(body, **span));
        sites.extend(spans.map(|span| Site { function, span: *span }));
    }
    sites
}

/// The races with a cause that no prover sees. Each takes every lock at its word, and follows only instructions.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Unseen {
    /// Indices into the contended locations.
    pub locations: FixedBitSet,
    /// Of the accesses that may race there.
    pub sites: BTreeSet<Site>,
}

#[salsa::tracked]
pub(super) fn unseen<'db>(db: &'db dyn Db, program: Program<'db>) -> Unseen {
    let activity = activity(db, program);
    let races = races(db, program);
    let mut unseen = Unseen::default();
    let accesses = |group: usize| races.groups[group].iter().map(|index| &activity.accesses[*index as usize].0);
    let status = lock_status(db, program);
    let is_cause = |access: &Access| {
        access.by == Accessor::Unwinding
            || activity.locksets[access.locks as usize].iter().any(|lock| status.is_broken(&lock.targets))
    };
    let causes = FixedBitSet::from_iter((0..races.groups.len()).filter(|group| accesses(*group).any(is_cause)));
    let mut affected = FixedBitSet::new();
    for (location, contended) in races.contended.iter().enumerate() {
        if contended.racing_groups().any(|group| causes.contains(group)) {
            unseen.locations.grow_and_insert(location);
            affected.extend(contended.racing_groups());
        }
    }
    unseen.sites = affected.ones().flat_map(accesses).map(|access| access.site).collect();
    unseen
}
