//! A panic inside racelens. It costs the work that it interrupts, and nothing else.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};

use racelens_syntax::Db;
use salsa::Cancelled;

/// Work that a panic has ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    /// A stage, or some other part of the work.
    pub part: &'static str,
    /// The panic's own message. It may depend on which thread came first, so no report prints it.
    pub cause: String,
}

impl Failure {
    /// The message of a panic.
    pub fn cause_of(payload: &(dyn Any + Send)) -> &str {
        if let Some(text) = payload.downcast_ref::<&str>() {
            text
        } else if let Some(text) = payload.downcast_ref::<String>() {
            text
        } else {
            "a query that it needs has panicked"
        }
    }

    /// What a report says of it.
    pub fn message(&self) -> String {
        format!("racelens failed in `{}`, which is a fault in racelens, so the report is incomplete", self.part)
    }
}

/// Whether a panic only says that an edit is waiting. salsa also cancels a query that needs one that has panicked, and
/// that is a failure, unless the other one was itself cancelled.
pub fn is_cancellation(db: &dyn Db, payload: &(dyn Any + Send)) -> bool {
    match payload.downcast_ref::<Cancelled>() {
        Some(Cancelled::PropagatedPanic) => {
            Cancelled::catch(AssertUnwindSafe(|| db.unwind_if_revision_cancelled())).is_err()
        }
        Some(_) => true,
        None => false,
    }
}

/// Runs some work, and catches its failure. A cancellation passes through.
pub(crate) fn attempt<T>(db: &dyn Db, part: &'static str, work: impl FnOnce() -> T) -> Result<T, Failure> {
    match panic::catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => Ok(result),
        Err(payload) if is_cancellation(db, &*payload) => panic::resume_unwind(payload),
        Err(payload) => Err(Failure { part, cause: Failure::cause_of(&*payload).to_owned() }),
    }
}
