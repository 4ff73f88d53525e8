//! The allocations that the instances of a struct are in.

use racelens_analysis::memory::{self, Containment, Object, Origin, Party, PointsToSet, Target};
use racelens_ir::{Callee, Op, Program, Symbol, Type};
use racelens_syntax::Db;

use crate::IndexSet;

#[derive(Debug, Default, PartialEq, Eq)]
pub(in crate::values) struct Holders {
    /// Each allocation of these has one instance.
    pub objects: Vec<Object>,
    /// Its offset in them.
    pub start: i64,
    /// An allocation of this size may be an array of holders.
    pub array_size: Option<u64>,
    /// The outside code whose pointers to the struct can only be to those instances.
    parties: Vec<Party>,
}

/// Whether an allocation may be larger than a type for the sake of its last member.
fn ends_in_array(ty: Type) -> bool {
    ty.record().and_then(|record| record.fields.last()).is_some_and(|last| last.ty.is_array())
}

impl Holders {
    /// There are none unless the struct is allocated, always at one offset, in memory that is not used for anything else.
    pub fn of(db: &dyn Db, program: Program<'_>, ty: Type) -> Option<Self> {
        let mut objects = Vec::new();
        let mut starts = IndexSet::default();
        let mut has_others = false;
        for object in memory::solution(db, program).objects().filter(|object| !object.is_outside()) {
            let is_allocated = matches!(object.origin, Origin::Heap(_) | Origin::Merged(_)) && !object.is_reused;
            match memory::containment(&object, ty) {
                Containment::None => {}
                Containment::One(start) if is_allocated => {
                    objects.push(object);
                    starts.insert(start);
                }
                _ => has_others |= object.nameable || object.lent,
            }
        }
        let [start] = Vec::from_iter(starts)[..] else { return None };
        let mut parties = Vec::new();
        if !has_others && objects.iter().any(|own| own.nameable) && racelens_ir::is_opaque(db, program, ty) {
            parties.push(Party::Unknown);
        }
        if !has_others && objects.iter().any(|own| own.lent) && ty.is_own_record() {
            parties.push(Party::Library);
        }
        let sizes = objects.iter().filter(|own| !ends_in_array(own.ty)).filter_map(|own| own.ty.size());
        Some(Self { array_size: sizes.min().map(|size| 2 * size), objects, start, parties })
    }

    /// Whether a pointer may lead into one.
    pub fn may_be_reached(&self, targets: &PointsToSet) -> bool {
        targets.iter().any(|target| self.objects.contains(&target.object))
    }

    /// Whether there is an instance so many bytes on from wherever a pointer leads.
    pub fn have_instance_at(&self, targets: &PointsToSet, distance: i64) -> bool {
        let has_one = |target: &Target| match target.object.origin {
            Origin::Outside(_, party) => self.parties.contains(&party),
            _ => {
                self.objects.contains(&target.object)
                    && target.position.offsets().exact() == Some(self.start - distance)
            }
        };
        !targets.is_empty() && targets.iter().all(has_one)
    }

    /// Whether a function may get a pointer into one as the result of a call of another.
    pub fn may_be_returned(&self, db: &dyn Db, program: Program<'_>, caller: Symbol, callee: Symbol) -> bool {
        let facts = memory::facts(db, program, caller);
        racelens_ir::body(db, program, caller).into_iter().flat_map(|body| body.instrs()).any(|instr| {
            matches!(instr.op, Op::Call { dst: Some(dst), callee: Callee::Value(own), .. }
                if self.may_be_reached(&facts.targets(dst)) && facts.callees(own).functions.contains(&callee))
        })
    }
}
