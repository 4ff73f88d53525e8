//! Where a place is, and whether it may be accessed.

use racelens_domains::Strided;
use racelens_domains::numeric::{Domain, Interval, Linear};
use racelens_ir::options::Check;
use racelens_ir::types::Scalar;
use racelens_ir::{Base, Operand, Place, Step, Symbol};
use racelens_syntax::Id;
use smallvec::SmallVec;

use super::instances::is_instance;
use super::{Machine, arithmetic};
use crate::values::state::{Expr, State};
use crate::values::{Dim, Pointer, cells};
use racelens_analysis::memory::{Object, ObjectData, Origin, PointsToSet, Target, UNBOUNDED};

/// Bytes of an object that an access may be to.
#[derive(Clone, Debug)]
pub(super) struct ByteRange {
    pub object: Object,
    pub offsets: Interval,
    pub size: u64,
    /// The offset, in terms of variables.
    pub form: Option<Linear<Dim>>,
}

/// The alternatives for where an access is. It is to exactly one of them.
pub(super) type ByteRanges = SmallVec<[ByteRange; 1]>;

/// The only object that a place may be in, and the offset there.
struct SoleTarget {
    object: Object,
    may_be_null: bool,
    offset: Linear<Dim>,
}

/// Why a place is worked out.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Access,
    /// Only its address is taken, so an index may be one past the end of its array.
    Address,
}

/// A place, as a base and the bytes from it.
struct ResolvedPlace {
    base: Expr,
    /// What the first stage knows of the base.
    targets: PointsToSet,
    distance: Linear<Dim>,
    /// Whether every index may be, and surely is, inside its array.
    may_fit: bool,
    fits: bool,
    has_bounded_index: bool,
}

/// A pointer with more targets keeps only those that are tracked.
const MAX_TARGETS: usize = 12;

/// It stands for all the objects that are left out of a large set of targets.
pub(super) fn elsewhere() -> Object {
    let origin = Origin::Global(Symbol::library("<elsewhere>"));
    Id::new(ObjectData::shared(origin))
}

impl Machine<'_> {
    pub(super) fn pointees(&mut self, pointer: Operand) -> PointsToSet {
        let all = self.frame().facts.pointees(pointer);
        if all.len() <= MAX_TARGETS {
            return all;
        } else if let Some(known) = self.wide.get(&all) {
            return known.clone();
        }
        let others = [elsewhere()].into_iter().chain(all.any_outside().then(ObjectData::any_outside));
        let others = others.map(|object| Target { object, position: Strided::ANYWHERE.into() });
        let few: PointsToSet =
            all.iter().copied().filter(|target| self.tracking(target.object).is_some()).chain(others).collect();
        self.out.cost += all.len() as u64 / 4;
        self.wide.insert(all, few.clone());
        few
    }

    fn resolve(&mut self, state: &mut State, place: &Place, purpose: Purpose) -> ResolvedPlace {
        let facts = self.frame().facts;
        let (base, targets) = match place.base {
            Base::Pointer(pointer, _) => (self.operand(state, pointer), self.pointees(pointer)),
            base => {
                let own = facts
                    .object(base)
                    .map(|object| Expr::Pointer(Pointer::Into { object, may_be_null: false }, Linear::constant(0)));
                (own.unwrap_or(Interval::between(1, u64::MAX.into()).into()), PointsToSet::default())
            }
        };
        let mut resolved = ResolvedPlace {
            base,
            targets,
            distance: Linear::constant(0),
            may_fit: true,
            fits: true,
            has_bounded_index: false,
        };
        for step in &place.steps {
            resolved.distance = match *step {
                Step::Shift(bytes) => resolved.distance.offset(bytes.into()),
                Step::Element { index, stride, .. } | Step::Advance { index, stride } => {
                    let index = self.operand(state, index);
                    let mut index =
                        state.number(&arithmetic::convert(state, &index, Scalar::Int { bits: 64, signed: true }));
                    if let Step::Element { count: Some(count), .. } = *step {
                        let range = state.environment.numbers.bound(&index);
                        let last = i128::from(count) - i128::from(purpose == Purpose::Access);
                        resolved.has_bounded_index |= !matches!(step, Step::Element { index: Operand::Int(0), .. });
                        resolved.fits &= range.is_within(0, last);
                        resolved.may_fit &= range.clamped(0, last).is_some();
                        // An index outside its array is undefined.
                        if !range.is_within(0, last) && index.factor(Dim::Argument) == 0 && !self.has_ticket(state) {
                            index = range.clamped(0, last).unwrap_or(Interval::between(0, last)).into();
                        }
                    }
                    resolved.distance.add(stride.into(), &index)
                }
            };
        }
        resolved
    }

    /// The object and the offset of a place, if the values or the first stage give just one object.
    fn sole(state: &State, resolved: &ResolvedPlace) -> Option<SoleTarget> {
        match (state.parts(&resolved.base), &resolved.targets[..]) {
            ((Some(Pointer::Into { object, may_be_null }), offset), _) => {
                Some(SoleTarget { object, may_be_null, offset: offset.add(1, &resolved.distance) })
            }
            (_, [only]) if !only.object.is_outside() => {
                let may_be_null = state.value(&resolved.base).raw().contains(0);
                let offset = resolved.distance.clone().offset(only.position.offsets().exact()?.into());
                Some(SoleTarget { object: only.object, may_be_null, offset })
            }
            _ => None,
        }
    }

    pub(super) fn address(&mut self, state: &mut State, place: &Place) -> Expr {
        let resolved = self.resolve(state, place, Purpose::Address);
        if let (Some(Pointer::Through(array, shift)), offset) = state.parts(&resolved.base)
            && let Some(distance) = super::directories::constant_distance(place)
        {
            return Expr::Pointer(Pointer::Through(array, shift.saturating_add(distance)), offset);
        }
        if resolved.has_bounded_index {
            self.verdict(Some(Check::Bounds), !resolved.fits, resolved.may_fit);
        }
        // The first stage's targets leave out what is not a valid pointer, which may still be compared.
        match Self::sole(
            state,
            &ResolvedPlace {
                targets: PointsToSet::default(),
                base: resolved.base.clone(),
                distance: resolved.distance.clone(),
                ..resolved
            },
        ) {
            Some(SoleTarget { object, may_be_null, offset }) => {
                Expr::Pointer(Pointer::Into { object, may_be_null }, offset)
            }
            None if state.value(&resolved.base).raw().constant() == Some(0) && resolved.distance.terms().is_empty() => {
                Expr::Number(resolved.distance)
            }
            None => {
                let is_ahead = state.environment.numbers.bound(&resolved.distance).least() >= 0;
                Interval::between((is_ahead && !state.value(&resolved.base).raw().contains(0)).into(), u64::MAX.into())
                    .into()
            }
        }
    }

    /// Where an access may be. With no size, it may run to the end of its array or object.
    pub(super) fn byte_ranges(&mut self, state: &mut State, place: &Place, size: Option<u64>) -> ByteRanges {
        let resolved = self.resolve(state, place, Purpose::Access);
        let numbers = &state.environment.numbers;
        let byte_range = |object, form: Linear<Dim>| {
            let offsets = numbers.bound(&form);
            ByteRange { object, offsets, size: size.unwrap_or(UNBOUNDED), form: Some(form) }
        };
        // The first stage knows which array a string is in, and so where it must end.
        let in_arrays = size.is_none().then(|| Self::coarse_byte_ranges(&self.frame().facts.of_place(place), None));
        let in_arrays = in_arrays.filter(|byte_ranges| {
            (1..=MAX_TARGETS).contains(&byte_ranges.len())
                && byte_ranges.iter().all(|byte_range| byte_range.size < UNBOUNDED)
        });
        let sole = Self::sole(state, &resolved);
        if in_arrays.is_some() && sole.as_ref().is_some_and(|own| is_instance(own.object)) {
            self.note_unfollowed_write();
        }
        let mut byte_ranges: ByteRanges = match sole {
            _ if let Some(byte_ranges) = in_arrays => byte_ranges,
            Some(SoleTarget { object, offset, .. }) => [byte_range(object, offset)].into(),
            None if resolved.targets.len() <= 8
                && resolved
                    .targets
                    .iter()
                    .all(|target| target.position.offsets().exact().is_some() && !target.object.is_outside()) =>
            {
                resolved
                    .targets
                    .iter()
                    .map(|target| {
                        byte_range(
                            target.object,
                            resolved.distance.clone().offset(target.position.offsets().base().into()),
                        )
                    })
                    .collect()
            }
            None => Self::coarse_byte_ranges(&resolved.targets.at(place), size),
        };
        self.out.cost += byte_ranges.len() as u64 / 2;
        if self.records && self.options.checks_any() {
            self.check_place(state, place, &resolved, &byte_ranges, size);
        }
        byte_ranges.retain(|byte_range| {
            // An instance may be a member, so an access may begin before it.
            let least = if is_instance(byte_range.object) { i128::MIN } else { 0 };
            let Some(offsets) = byte_range.offsets.clamped(least, i128::MAX) else { return false };
            byte_range.offsets = offsets;
            byte_range.object.function().is_none()
        });
        byte_ranges
    }

    pub(super) fn coarse_byte_ranges(targets: &PointsToSet, size: Option<u64>) -> ByteRanges {
        let byte_range = |target: &Target| {
            let (offsets, size) = target.position.extent(size);
            ByteRange { object: target.object, offsets: cells::hull(offsets), size, form: None }
        };
        targets.iter().map(byte_range).collect()
    }

    fn check_place(
        &mut self,
        state: &State,
        place: &Place,
        resolved: &ResolvedPlace,
        byte_ranges: &ByteRanges,
        size: Option<u64>,
    ) {
        let is_indirect = matches!(place.base, Base::Pointer(..));
        if is_indirect && size.is_some() {
            let raw = state.value(&resolved.base).raw();
            self.verdict(Some(Check::Null), raw.contains(0), raw.constant() != Some(0));
        }
        let Some(size) = size else { return };
        let may_stray =
            resolved.has_bounded_index || is_indirect || place.steps.iter().any(|step| !matches!(step, Step::Shift(_)));
        if !may_stray {
            return;
        }
        if !byte_ranges.is_empty() && byte_ranges.iter().all(|byte_range| byte_range.object.is_hidden()) {
            return;
        }
        // The bytes that are left after the access, in each object.
        let rooms: Vec<Interval> = (byte_ranges.iter())
            .map(|byte_range| {
                let whole = match byte_range.object.size {
                    Some(whole) if !byte_range.object.is_outside() => Linear::constant(whole.into()),
                    _ => Linear::of(Dim::Size(byte_range.object)),
                };
                let start = byte_range.form.clone().unwrap_or(byte_range.offsets.into());
                let room = state.environment.numbers.bound(&whole.minus(&start).offset(-i128::from(size)));
                if byte_range.offsets.least() < 0 { room.join(byte_range.offsets) } else { room }
            })
            .collect();
        // What outside code hands in as a pointer to a struct is a whole one.
        let is_handed_in = matches!(place.base, Base::Pointer(_, ty) if ty.record().is_some())
            && !resolved.targets.is_empty()
            && resolved
                .targets
                .iter()
                .all(|target| target.object.is_outside() && target.position.offsets().exact() == Some(0));
        let is_typed = (!is_indirect || is_handed_in)
            && place.steps.iter().all(|step| matches!(step, Step::Shift(_) | Step::Element { count: Some(_), .. }));
        let fits = resolved.fits && (is_typed || (!rooms.is_empty() && rooms.iter().all(|room| room.least() >= 0)));
        self.verdict(
            Some(Check::Bounds),
            !fits,
            resolved.may_fit && (rooms.is_empty() || rooms.iter().any(|room| room.most() >= 0)),
        );
    }
}
