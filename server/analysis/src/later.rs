//! What the stages that run on demand have settled between them.

use racelens_ir::Program;
use racelens_syntax::Db;

use crate::ordering::{self, Proof};
use crate::{Site, coarsen};

/// Of an assertion that the values leave open.
pub fn proof(db: &dyn Db, program: Program<'_>, site: Site) -> Option<Proof> {
    if coarsen::proved(db, program).contains(&site) {
        Some(Proof::Holds)
    } else {
        ordering::proofs(db, program).get(&site).copied()
    }
}

/// Whether no access at a site races, though the earlier stages have left it open.
pub fn is_cleared(db: &dyn Db, program: Program<'_>, site: Site) -> bool {
    ordering::cleared(db, program).contains(&site) || coarsen::cleared(db, program).contains(&site)
}
