//! Runs a program's IR under a scheduler, to confirm faults and, where it can cover every execution, to rule them out.
//! It runs nothing natively. This API is internal to racelens.
//!
//! A run is *real* as long as the program could do each of its steps. A thread that comes to something that we can't
//! carry out, such as unknown code or undefined behaviour, stops just before it. That is a real run too, in which the
//! thread is slow, but the search is then incomplete. Only real runs give a [`Witness`].

mod clock;
mod code;
mod cow;
mod fault;
mod inputs;
mod machine;
mod memory;
mod planning;
mod search;
mod shadow;
mod trace;
mod verdicts;

pub use fault::{Exploration, Fault, Misuse, Owner, Spot};
pub use machine::{Probe, Watcher};
pub use planning::{Features, Method, Plan, plan};
use racelens_ir::Program;
use racelens_syntax::Db;
pub use search::{Raises, explore, history, install_checker, missing_orders};
pub use trace::{Assumption, Deed, Response, Shown, Step, Witness};
pub use verdicts::{SeenRace, Status, Verdict};

#[salsa::tracked]
pub fn exploration<'db>(db: &'db dyn Db, program: Program<'db>) -> Exploration {
    let mut all = explore(db, program, plan(db, program), None);
    if !all.exhaustive && !program.is_slice(db) {
        for (cone, sites) in racelens_provers::slices::open_cones(db, program) {
            all.add_cone(exploration(db, cone), sites);
        }
    }
    all
}
