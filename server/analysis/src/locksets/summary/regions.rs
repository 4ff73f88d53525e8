//! The region that each pointer leads into, after Seidl and Vojdani's "Region Analysis for Race Detection".
//!
//! A *root* is a variable, an allocation with a lock inside, or the only instance of an allocated array. Each place in a root
//! that holds pointers owns a region: all other allocations that can be reached from there. A load stays in its region, and a
//! store links two. A new object joins the region that it is first linked to.
//!
//! A link that involves a parameter is left to the caller. [`region_classes`](crate::locksets::region_classes) draws the conclusions from the rest.

use racelens_ir::{Operand, Type, Var};

use super::machine::Summariser;
use super::state::State;
use super::value::{Address, Atom, Root, Substitution};
use crate::memory::{Move, Object, Origin, PointsToSet, Target, occurrences};

/// A pointer with more targets has no known region.
const MAX_TARGETS: usize = 16;
const MAX_LINKS: usize = 12;

/// The region that a pointer leads into, in a function's own terms.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Region {
    /// The region of this place in a root.
    Slot(std::sync::Arc<Address>),
    /// The same as this parameter's.
    Like(u32),
    /// New objects that no root reaches yet, by the register that got the first of them.
    Fresh(Var),
}

impl Region {
    pub fn rewrite(&self, substitution: &impl Substitution) -> Self {
        if let Self::Slot(address) = self { Self::Slot(address.rewrite(substitution).into()) } else { self.clone() }
    }

    pub fn atoms(&self) -> impl Iterator<Item = Atom> {
        let (slot, parameter) = match self {
            Self::Slot(address) => (Some(address), None),
            Self::Like(position) => (None, Some(Atom::Var(Var(*position)))),
            Self::Fresh(_) => (None, None),
        };
        slot.into_iter().flat_map(|address| address.atoms()).chain(parameter)
    }
}

/// How a store links two regions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LinkKind {
    /// A pointer into the second is stored in the first.
    Holds,
    /// The same, for a pointer that surely leads to a root. It matters only if that root is *entered*: reached by a pointer
    /// that may also lead to other objects, as the head of a circular list is.
    Names,
}

/// Two regions that meet. Each side has what its pointer may lead to, and no region if that is not known.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Link {
    pub kind: LinkKind,
    pub sides: [(Option<Region>, PointsToSet); 2],
}

/// What kinds of object a pointer may lead to.
#[derive(Clone, Copy, Default)]
pub(super) struct ObjectKinds {
    roots: bool,
    members: bool,
    /// The stack, what outside code owns, or too many objects to tell.
    others: bool,
}

impl ObjectKinds {
    fn is_root(self) -> bool {
        self.roots && !self.members && !self.others
    }

    fn is_traced(self) -> bool {
        (self.roots || self.members) && !self.others
    }
}

pub(crate) fn is_root(db: &dyn racelens_syntax::Db, program: racelens_ir::Program<'_>, object: Object) -> bool {
    let is_array = || {
        object.size != object.ty.size()
            || object.ty.parts(64, &|ty| ty.is_array() && ty.has_pointers()).is_none_or(|parts| !parts.is_empty())
    };
    match object.origin {
        Origin::Global(_) | Origin::Local { .. } => object.unique && object.shared,
        Origin::Heap(_) | Origin::Merged(_) | Origin::Reused(_) => {
            crate::locksets::lock_objects::holds_lock(db, program, object) || (object.unique && is_array())
        }
        _ => false,
    }
}

/// Whether an access is to the entry that `container_of` makes of a list's head, outside the links, which is undefined.
fn is_past_head(address: &Address, entry: &Target, head: &Target) -> bool {
    let ty = entry.object.ty;
    let lacks = |part: Type| occurrences(head.object.ty, part).is_empty();
    let view = address.moves.iter().rposition(|step| matches!(step, Move::View(_)));
    let after = view
        .filter(|view| matches!(address.moves[*view], Move::View(own) if own.is_compatible(ty)))
        .map(|view| &address.moves[view + 1..]);
    let shifts =
        after.into_iter().flatten().map_while(|step| if let Move::Shift(bytes) = step { Some(*bytes) } else { None });
    let offset = shifts.sum::<i64>() as u64;
    let field = ty.record().and_then(|record| record.fields.iter().rfind(|field| field.offset <= offset));
    let is_declared = matches!(head.object.origin, Origin::Global(_) | Origin::Local { .. });
    let has_links = || {
        ty.record()
            .into_iter()
            .flat_map(|record| &record.fields)
            .any(|field| field.ty.record().is_some() && !lacks(field.ty))
    };
    after.is_some()
        && is_declared
        && lacks(ty)
        && has_links()
        && field.is_some_and(|field| !field.ty.is_aggregate() || lacks(field.ty))
}

/// The targets of an address, less those.
pub(crate) fn without_false_entries(address: &Address, targets: PointsToSet) -> PointsToSet {
    match targets.iter().find(|target| target.object.is_heap()) {
        Some(entry) if targets.iter().any(|head| is_past_head(address, entry, head)) => {
            targets.iter().copied().filter(|head| !is_past_head(address, entry, head)).collect()
        }
        _ => targets,
    }
}

impl Summariser<'_> {
    pub(super) fn kinds(&self, targets: &PointsToSet) -> ObjectKinds {
        let of = |mut kinds: ObjectKinds, object: Object| {
            if is_root(self.db, self.program, object) {
                kinds.roots = true;
            } else if object.is_heap() {
                kinds.members = true;
            } else if object.function().is_none() {
                kinds.others = true;
            }
            kinds
        };
        if !self.has_regions || targets.len() > MAX_TARGETS {
            return ObjectKinds { others: true, ..ObjectKinds::default() };
        }
        let compute = || targets.iter().map(|target| target.object).fold(ObjectKinds::default(), of);
        *self.kinds_by_set.borrow_mut().entry(targets.clone()).or_insert_with(compute)
    }

    /// The region of what is stored at an address, which is reached through `base`.
    pub(super) fn region_at(&self, state: &State, address: &Address, base: Option<Var>) -> Option<Region> {
        let kinds = self.kinds(&address.root_targets());
        if kinds.is_root() {
            Some(Region::Slot(address.clone().into()))
        } else if kinds.is_traced() {
            state.regions.get(base?).cloned()
        } else {
            None
        }
    }

    pub(super) fn region_of(&self, state: &State, pointer: Operand) -> Option<Region> {
        let var = pointer.var()?;
        let loose = || Root::Loose(self.facts.targets(var)).into();
        self.region_at(state, &state.get(var).and_then(|value| value.as_address()).unwrap_or_else(loose), Some(var))
    }

    /// Sets the region of a register that is loaded or derived. A pointer to a root has no need of one.
    pub(super) fn set_region(&self, state: &mut State, dst: Var, region: Option<Region>) {
        let kinds = self.kinds(&self.facts.targets(dst));
        state.regions.set(dst, if kinds.members && !kinds.others { region } else { None });
    }

    /// Whether some moves from a pointer may take it to another element of a root.
    pub(super) fn strays(&self, targets: &PointsToSet, mut moves: impl Iterator<Item = Move<Option<i64>>>) -> bool {
        let is_bytes =
            |step| matches!(step, Move::View(_) | Move::Shift(_) | Move::Advance { index: Some(_), stride: 1 });
        self.kinds(targets).roots && !moves.all(is_bytes)
    }

    /// The region of a place that is accessed.
    pub(super) fn enter(&mut self, state: &State, address: &Address, base: Option<Var>) -> Option<Region> {
        let region = self.region_at(state, address, base);
        let targets = address.root_targets();
        let kinds = self.kinds(&targets);
        if kinds.roots && kinds.members && region.is_some() && self.is_recording() {
            self.notes.entered.insert((
                without_false_entries(address, address.targets()),
                self.strays(&targets, address.known_moves()),
            ));
        }
        region
    }

    /// Notes that a pointer is stored at an address.
    pub(super) fn store_in_region(
        &mut self,
        state: &mut State,
        address: &Address,
        base: Option<Var>,
        value: Operand,
        ty: Type,
    ) {
        let place = address.root_targets();
        let targets = self.facts.of_operand(value);
        let is_private =
            |target: &Target| matches!(target.object.origin, Origin::Local { .. }) && !target.object.shared;
        if self.has_regions && !state.is_null(value) && targets.any_shared() && !place.iter().all(is_private) {
            let region = self.enter(state, address, base);
            // A pointer to something that is also a part of its holder is most likely the link of a list.
            let is_link = |part: Type| {
                place.iter().any(|target| {
                    target.object.ty.parts(64, &|own| own.is_compatible(part)).is_some_and(|parts| !parts.is_empty())
                })
            };
            let is_name = self.kinds(&targets).is_root()
                && !(matches!(region, Some(Region::Fresh(_))) && ty.pointee().is_some_and(is_link));
            let kind = if is_name { LinkKind::Names } else { LinkKind::Holds };
            self.link(state, Link { kind, sides: [(region, place), (self.region_of(state, value), targets)] });
        }
    }

    /// Notes that the pointers in these objects may have been copied anywhere.
    pub(super) fn scatter(&mut self, targets: PointsToSet) {
        if self.is_recording() && !targets.is_empty() {
            self.notes.scattered.insert(targets);
        }
    }

    pub(super) fn link(&mut self, state: &mut State, mut link: Link) {
        let [first, second] = link.sides.each_ref().map(|side| side.0.clone());
        let mut rename = |old: &Region, new: &Region| {
            state.regions.retain(|_, region| {
                if region == old {
                    *region = new.clone();
                }
                true
            });
        };
        match (link.kind, &first, &second) {
            (LinkKind::Holds | LinkKind::Names, Some(a), Some(b)) if a == b && !matches!(a, Region::Slot(_)) => return,
            (LinkKind::Holds, Some(fresh @ Region::Fresh(_)), Some(other))
            | (LinkKind::Holds, Some(other), Some(fresh @ Region::Fresh(_))) => return rename(fresh, other),
            // The caller will see to it that the two are the same.
            (LinkKind::Holds, Some(other), Some(like @ Region::Like(_)))
            | (LinkKind::Holds, Some(like @ Region::Like(_)), Some(other)) => rename(like, other),
            (_, Some(Region::Fresh(_)), _) => link.sides[0].0 = None,
            (_, None, Some(Region::Fresh(_))) => link.sides[1].0 = None,
            _ => {}
        }
        if self.is_recording() {
            self.note_link(link);
        }
    }

    fn note_link(&mut self, mut link: Link) {
        let is_like = |side: &(Option<Region>, PointsToSet)| matches!(side.0, Some(Region::Like(_)));
        let is_open = link.sides.iter().any(is_like) && link.sides.iter().all(|side| side.0.is_some());
        let atoms = || link.sides.iter().flat_map(|side| side.0.iter().flat_map(Region::atoms));
        // Two places that go by parameters may turn out to be the same one.
        let may_settle = link.sides[0].0 != link.sides[1].0
            && atoms().next().is_some()
            && atoms().all(|atom| self.parameter(atom).is_some());
        // A recursion could make ever longer addresses.
        let has_room =
            self.effect.links.len() < MAX_LINKS && (self.assumed.members.is_empty() || link.sides.iter().all(is_like));
        if (is_open || may_settle) && has_room {
            let outer =
                |atom, targets: &PointsToSet| self.parameter(atom).map(|_| super::value::Value::of(atom, targets));
            for side in &mut link.sides {
                side.0 = side.0.as_ref().map(|region| region.rewrite(&outer));
            }
            self.effect.links.insert(link);
        } else {
            self.notes.links.insert(link);
        }
    }

    /// Applies the links of a callee. Gives the region of each argument afterwards.
    pub(super) fn link_arguments<'l>(
        &mut self,
        state: &mut State,
        links: impl Iterator<Item = &'l Link>,
        arguments: &[racelens_ir::Passing],
        substitution: &impl Substitution,
    ) -> Vec<Option<Region>> {
        // Each argument has a register for the while, so that it is renamed with the rest.
        let spare = |position: usize| Var(u32::MAX - 1 - position as u32);
        for (position, argument) in arguments.iter().enumerate() {
            let null = state.is_null(argument.value).then_some(Region::Fresh(spare(position)));
            let region = null.or_else(|| self.region_of(state, argument.value));
            state.regions.set(spare(position), region);
        }
        for link in links {
            let sides = link.sides.each_ref().map(|(region, targets)| match *region {
                Some(Region::Like(position)) => (state.regions.get(spare(position as usize)).cloned(), targets.clone()),
                _ => (region.as_ref().map(|region| region.rewrite(substitution)), targets.clone()),
            });
            // The callee has gone on as if the two were the same, so neither can be trusted.
            if link.kind == LinkKind::Holds && sides.iter().any(|side| side.0.is_none()) {
                self.lose_region(state, sides[0].1.clone());
            }
            self.link(state, Link { sides, ..*link });
        }
        let regions = Vec::from_iter((0..arguments.len()).map(|position| state.regions.get(spare(position)).cloned()));
        for position in 0..arguments.len() {
            state.regions.set(spare(position), None);
        }
        regions
    }

    /// Notes that a pointer may be stored anywhere.
    pub(super) fn lose_region(&mut self, state: &mut State, targets: PointsToSet) {
        if targets.any_shared() {
            self.link(state, Link { kind: LinkKind::Holds, sides: [(None, PointsToSet::default()), (None, targets)] });
        }
    }
}
