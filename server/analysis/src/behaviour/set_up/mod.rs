//! Whether a lock is set up, or a pointer to one is set, on every way to a site.
//!
//! It is a typestate analysis with one bit for each resource, which is the memory of such a lock or pointer: may it be
//! unready here? The bit is set where the resource's object is born or the resource is torn down, and cleared where it is
//! set up. A function's readiness says what becomes of the bit, and which results it then gives, so that a caller's test
//! of them counts. A thread starts with the bit that its parent has.
//!
//! A loop that sets a resource up in each round is taken to cover all the locks or pointers that it stands for. A function
//! that returns a null pointer is taken to have handed out nothing that it has allocated.

mod flow;
mod resource;

use flow::is_ready;
use racelens_domains::Strided;
use racelens_ir::{Kind, Op, Program, SyncOp};
use racelens_syntax::Db;
use resource::{Preparation, Resource};
use rustc_hash::FxHashMap;

use super::Function;
use crate::memory::{Object, Origin, PointsToSet, Target};
use crate::{IndexSet, Site};

/// For each object, where a call sets up a lock or the like in it.
#[salsa::tracked]
fn set_up_by_calls<'db>(db: &'db dyn Db, program: Program<'db>) -> FxHashMap<Object, IndexSet<Strided>> {
    let mut found: FxHashMap<Object, IndexSet<Strided>> = FxHashMap::default();
    for code in Function::all(db, program) {
        for instr in code.body.instrs() {
            let Op::Sync { op: SyncOp::Reset, object, .. } = instr.op else { continue };
            for target in code.facts.of_operand(object).iter() {
                found.entry(target.object).or_default().insert(target.position.offsets());
            }
        }
    }
    found
}

/// The resources that must be ready for a lock at some offsets of an object to be.
fn lock_resources(
    db: &dyn Db,
    program: Program<'_>,
    object: Object,
    offsets: Strided,
    is_with_data: bool,
) -> Vec<Resource> {
    let by_calls = set_up_by_calls(db, program).get(&object).into_iter().flatten();
    let by_calls = by_calls.filter(|own| own.overlaps(1, offsets, 1));
    let resource = |offsets, preparation| Resource { object, offsets, preparation, is_with_data };
    let resources = Vec::from_iter(by_calls.map(|own| resource(*own, Preparation::Call)));
    if resources.is_empty() { vec![resource(offsets, Preparation::Bytes)] } else { resources }
}

/// Whether some locks of an object, which may be an array, are in every element that some data is in.
fn is_in_same_element(object: Object, locks: Strided, data: Strided) -> bool {
    let element = if let Kind::Array(element, _) = *object.ty.kind() { element } else { object.ty };
    let Some(size) = element.size().filter(|size| *size > 0 && (object.is_heap() || object.ty.is_array())) else {
        return true;
    };
    let is_in_many = |offsets: Strided| offsets == Strided::ANYWHERE || offsets.strides().any(|stride| stride >= size);
    is_in_many(locks) || (!is_in_many(data) && locks.base() / size as i64 == data.base() / size as i64)
}

fn is_few(targets: &PointsToSet) -> bool {
    !targets.is_empty() && targets.is_few()
}

/// Whether a lock is set up, and not torn down, wherever a site runs.
pub fn is_lock_set_up(db: &dyn Db, program: Program<'_>, lock: &PointsToSet, site: Site) -> bool {
    let mut resources =
        lock.iter().flat_map(|own| lock_resources(db, program, own.object, own.position.offsets(), false));
    is_few(lock) && resources.all(|resource| is_ready(db, program, resource, site))
}

/// The same for the locks inside the objects that hold some `data`. `known` is where the program takes such a lock.
pub fn are_own_locks_set_up(
    db: &dyn Db,
    program: Program<'_>,
    data: &PointsToSet,
    known: &PointsToSet,
    site: Site,
) -> bool {
    let is_set_up = |&Target { object, position }: &Target| {
        if object.is_constant() {
            return false;
        }
        let has_calls = set_up_by_calls(db, program).contains_key(&object);
        let is_given = matches!(object.origin, Origin::Global(_) | Origin::Outside(..));
        let taken = known.iter().find(|lock| lock.object == object);
        let offsets = if has_calls || is_given {
            Strided::ANYWHERE
        } else if let Some(lock) = taken {
            lock.position.offsets()
        } else {
            // Nothing says that this object's lock is ever made ready.
            return false;
        };
        let resources = lock_resources(db, program, object, offsets, true);
        resources.iter().any(|resource| is_in_same_element(object, resource.offsets, position.offsets()))
            && resources.into_iter().all(|resource| is_ready(db, program, resource, site))
    };
    is_few(data) && data.iter().all(is_set_up)
}

/// Whether a pointer in memory leads to an object wherever a site runs.
pub fn is_pointer_set(db: &dyn Db, program: Program<'_>, pointer: &PointsToSet, site: Site) -> bool {
    let mut resources = pointer.iter().map(|own| Resource {
        object: own.object,
        offsets: own.position.offsets(),
        preparation: Preparation::Pointer,
        is_with_data: true,
    });
    is_few(pointer) && !pointer.any_outside() && resources.all(|resource| is_ready(db, program, resource, site))
}
