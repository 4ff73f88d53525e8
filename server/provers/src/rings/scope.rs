//! Where the places of one call lie, if the function serves several rings.
//!
//! Such a function has a *handle*: a parameter that says which ring it is. Only the calls in which that is the ring at hand matter,
//! as long as the function gets to the ring by nothing else.

use std::collections::BTreeSet;

use racelens_analysis::memory::{Facts, Object, PointsToSet};
use racelens_ir::{Base, Body, Op, Operand, Passing, Place, Rvalue, Var};

use super::terms::Cell;

pub(super) struct Scope<'a> {
    pub facts: &'a Facts,
    ring: Object,
    /// The registers that point into what the handle does. There is no set if the function has no handle.
    handles: Option<BTreeSet<Var>>,
}

/// Some parameters, and the registers that are set once, to an address that comes from those.
fn derived(body: &Body, parameters: impl Iterator<Item = Var>) -> BTreeSet<Var> {
    let definitions = |var: Var| body.instrs().filter(|instr| instr.op.defines() == Some(var)).count();
    let mut all = BTreeSet::from_iter(parameters.filter(|parameter| definitions(*parameter) == 0));
    for instr in body.instrs() {
        let (dst, source) = match instr.op {
            Op::Assign(dst, Rvalue::Use(source) | Rvalue::Retype(source, _)) => (dst, source),
            Op::Assign(dst, Rvalue::Address(ref place)) if let Base::Pointer(source, _) = place.base => (dst, source),
            _ => continue,
        };
        if source.var().is_some_and(|source| all.contains(&source))
            && dst.index() >= body.parameters
            && definitions(dst) == 1
        {
            all.insert(dst);
        }
    }
    all
}

fn within(targets: &PointsToSet, ring: Object) -> Option<(Object, i64)> {
    PointsToSet::from_iter(targets.iter().copied().filter(|target| target.object == ring)).sole()
}

impl<'a> Scope<'a> {
    /// `ring` is the object that has the slots.
    pub fn new(body: &Body, facts: &'a Facts, ring: Object) -> Self {
        let is_handle = |parameter: &Var| {
            let targets = facts.targets(*parameter);
            targets.sole().is_none() && !targets.any_outside() && within(&targets, ring).is_some()
        };
        let handle = (0..body.parameters as u32).map(Var).find(is_handle);
        Self { facts, ring, handles: handle.map(|handle| derived(body, [handle].into_iter())) }
    }

    pub fn has_handle(&self) -> bool {
        self.handles.is_some()
    }

    fn is_handle(&self, operand: Operand) -> bool {
        self.handles.as_ref().zip(operand.var()).is_some_and(|(handles, var)| handles.contains(&var))
    }

    /// That of a function which is called from here.
    pub fn of_callee(&self, body: &Body, facts: &'a Facts, arguments: &[Passing]) -> Self {
        let given =
            arguments.iter().zip((0..).map(Var)).filter(|(own, _)| self.is_handle(own.value)).map(|(_, var)| var);
        Self { facts, ring: self.ring, handles: self.handles.as_ref().map(|_| derived(body, given)) }
    }

    /// The one address that a place has in the calls that matter.
    pub fn address(&self, place: &Place) -> Option<(Object, i64)> {
        let targets = self.facts.of_place(place);
        match place.base {
            Base::Pointer(pointer, _) if self.is_handle(pointer) => within(&targets, self.ring),
            _ => targets.sole().filter(|(object, _)| !self.has_handle() || *object != self.ring),
        }
    }

    pub fn cell(&self, place: &Place) -> Option<Cell> {
        Cell::new(self.address(place)?, place)
    }
}
