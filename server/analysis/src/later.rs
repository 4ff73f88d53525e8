//! What the stages that run on demand have settled between them.

use std::collections::BTreeSet;

use racelens_ir::Program;
use racelens_syntax::Db;

use crate::ordering::{self, Proof};
use crate::races::{Verdict, races};
use crate::summary::Agent;
use crate::walk::walk;
use crate::{Site, coarsen, shape};

fn holds_by_shape(db: &dyn Db, program: Program<'_>, site: Site) -> bool {
    shape::facts(db, program).is_some_and(|facts| !facts.failing.contains(&site))
}

/// Whether a stage that does not count threads has proved an assertion that the values leave open.
pub fn holds_for_any_threads(db: &dyn Db, program: Program<'_>, site: Site) -> bool {
    (coarsen::proved(db, program).contains(&site) && coarsen::is_parameterised(db, program))
        || holds_by_shape(db, program, site)
}

/// Of an assertion that the values leave open.
pub fn proof(db: &dyn Db, program: Program<'_>, site: Site) -> Option<Proof> {
    let holds = coarsen::proved(db, program).contains(&site) || holds_by_shape(db, program, site);
    if holds { Some(Proof::Holds) } else { ordering::proofs(db, program).get(&site).copied() }
}

/// The sites that may race for a reason which the later stages don't see.
#[salsa::tracked]
fn beyond_proof<'db>(db: &'db dyn Db, program: Program<'db>) -> BTreeSet<Site> {
    let (walk, races) = (walk(db, program), races(db, program));
    let accesses = walk.accesses.iter().map(|(access, _)| access);
    let mut sites = BTreeSet::from_iter(accesses.clone().filter(|own| walk.holds_broken_lock(own)).map(|own| own.site));
    if accesses.clone().any(|access| access.by == Agent::Unwinding) {
        for contended in &races.contended {
            let racing = contended.groups.iter().filter(|(_, verdict)| *verdict > Verdict::Guarded);
            let members = racing.flat_map(|(group, _)| &races.groups[*group as usize]);
            let members = members.map(|index| &walk.accesses[*index as usize].0);
            if members.clone().any(|access| access.by == Agent::Unwinding) {
                sites.extend(members.map(|access| access.site));
            }
        }
    }
    sites
}

/// Whether no access at a site races, though the earlier stages have left it open.
pub fn is_cleared(db: &dyn Db, program: Program<'_>, site: Site) -> bool {
    if beyond_proof(db, program).contains(&site) {
        return false;
    }
    ordering::cleared(db, program).contains(&site)
        || coarsen::cleared(db, program).contains(&site)
        || shape::facts(db, program).is_some_and(|facts| facts.accessed.contains(&site) && !facts.racy.contains(&site))
}

/// Whether no access at a site follows a null pointer.
pub fn is_never_null(db: &dyn Db, program: Program<'_>, site: Site) -> bool {
    shape::facts(db, program).is_some_and(|facts| facts.accessed.contains(&site) && !facts.null.contains(&site))
}
