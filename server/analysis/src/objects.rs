//! The model of memory: objects, and the positions in them that a pointer may have.
//!
//! An object is a variable, or all that one call site allocates. A position is a set of byte offsets, so unions, casts
//! and `container_of` need no special care. A pointer into an array also knows the array's bounds, and arithmetic keeps
//! it within them. That is sound for a program with no out-of-bounds access.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use racelens_domains::Strided;
use racelens_ir::types::Part;
use racelens_ir::{Kind, Symbol, Type};
use racelens_syntax::{Id, Name, internable};
use rustc_hash::{FxBuildHasher, FxHashMap};

/// The size of an access that has no known end.
pub const UNBOUNDED: u64 = 1 << 50;

/// A pointer with more targets than this says little about any one of them.
pub const FEW_TARGETS: usize = 32;

/// A call, allocation or thread start, by its rank among those like it in its function. Most edits leave that alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Point {
    pub function: Symbol,
    /// For a direct call, whom it calls.
    pub callee: Option<Symbol>,
    pub rank: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Origin {
    Global(Symbol),
    Function(Symbol),
    /// By its rank among the function's variables in memory.
    Local {
        function: Symbol,
        name: Option<Name>,
        rank: u32,
    },
    /// The allocation, then the calls of the wrappers around it.
    Heap(Vec<Point>),
    /// Any object of this type that outside code can name.
    Outside(Type),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ObjectData {
    pub origin: Origin,
    /// For an allocation, the type that it is first used as, or `void`.
    pub ty: Type,
    pub size: Option<u64>,
    /// Each thread or call has its own, which it reaches by name.
    pub per_thread: bool,
    /// More than one thread may reach it.
    pub shared: bool,
    /// It stands for a single object in any run.
    pub unique: bool,
    /// Outside code can name it.
    pub nameable: bool,
    /// A pointer to it may pass between threads with no ordering, through a relaxed atomic.
    pub unordered: bool,
    /// The pool of pointers leads into it.
    pub pooled: bool,
    /// For an allocation, the one variable that is a pointer to it.
    pub holder: Option<Symbol>,
    /// Where it holds thread handles that only the starting thread writes, and only by starting a thread.
    pub handles: Vec<Strided>,
}

internable!(ObjectData);

pub type Object = Id<ObjectData>;

impl ObjectData {
    pub fn new(origin: Origin, ty: Type) -> Self {
        let size = ty.size().filter(|_| !ty.has_unknown() && !ends_openly(ty) && !matches!(origin, Origin::Heap(_)));
        let outside = matches!(origin, Origin::Outside(_));
        let handles = Vec::new();
        Self {
            origin,
            ty,
            size,
            per_thread: false,
            shared: outside,
            unique: false,
            nameable: outside,
            unordered: false,
            pooled: false,
            holder: None,
            handles,
        }
    }

    pub fn outside(ty: Type) -> Self {
        Self::new(Origin::Outside(ty.unqualified()), ty.unqualified())
    }

    /// It stands for every struct of a type that the pool leads to, and is no memory of its own.
    pub fn stand_in(ty: Type) -> Self {
        Self { nameable: false, ..Self::outside(ty) }
    }

    pub fn is_stand_in(&self) -> bool {
        self.is_outside() && !self.nameable
    }

    pub fn is_outside(&self) -> bool {
        matches!(self.origin, Origin::Outside(_))
    }

    /// It is state that a library keeps.
    pub fn is_hidden(&self) -> bool {
        matches!(self.origin, Origin::Global(symbol) if matches!(symbol.linkage(), racelens_ir::Linkage::Library { .. }))
    }

    pub fn is_bookkeeping(&self) -> bool {
        matches!(self.origin, Origin::Global(symbol) if symbol.is_bookkeeping())
    }

    /// Writing to a variable with static storage that is defined `const` is undefined. A local is set each time it is
    /// declared.
    pub fn is_constant(&self) -> bool {
        fn is_constant(ty: Type) -> bool {
            ty.qualifiers.constant || matches!(*ty.kind(), Kind::Array(element, _) if is_constant(element))
        }
        matches!(self.origin, Origin::Global(_)) && is_constant(self.ty)
    }

    pub fn is_heap(&self) -> bool {
        matches!(self.origin, Origin::Heap(_))
    }

    pub fn function(&self) -> Option<Symbol> {
        if let Origin::Function(function) = self.origin { Some(function) } else { None }
    }
}

/// Whether an initialiser may make an object larger than its type.
fn ends_openly(ty: Type) -> bool {
    ty.record().and_then(|record| record.fields.last()).is_some_and(|last| last.ty.size().is_none_or(|size| size == 0))
}

/// Where `inner` occurs in `outer`, as far as C's aliasing rules let one stand for the other.
pub fn occurrences(outer: Type, inner: Type) -> Vec<Strided> {
    let alike = |part: Type| match (part.kind(), inner.kind()) {
        (Kind::Int { .. }, Kind::Int { .. }) => part.size() == inner.size(),
        (Kind::Pointer(a), Kind::Pointer(b)) => a.is_void() || b.is_void() || a.is_compatible(*b),
        _ => part.is_compatible(inner),
    };
    outer.parts(100_000, &alike).map_or_else(|| vec![Strided::ANYWHERE], |parts| parts.iter().map(offsets_of).collect())
}

pub fn offsets_of(part: &Part) -> Strided {
    part.arrays.iter().fold(Strided::at(part.offset as i64), |offsets, &(stride, count)| offsets.spread(stride, count))
}

/// One step from a pointer to a place. `I` is what is known of an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Move<I> {
    /// The pointer is used as one to this type.
    View(Type),
    Shift(i64),
    Element {
        index: I,
        stride: u64,
        count: Option<u64>,
    },
    Advance {
        index: I,
        stride: u64,
    },
}

/// Moves whose indices are constants, or not known.
pub type Path = Vec<Move<Option<i64>>>;

impl<I> Move<I> {
    pub fn map<J>(self, convert: impl FnOnce(I) -> J) -> Move<J> {
        match self {
            Self::View(ty) => Move::View(ty),
            Self::Shift(bytes) => Move::Shift(bytes),
            Self::Element { index, stride, count } => Move::Element { index: convert(index), stride, count },
            Self::Advance { index, stride } => Move::Advance { index: convert(index), stride },
        }
    }
}

/// The moves from a place's base to the place.
pub fn moves(place: &racelens_ir::Place) -> impl Iterator<Item = Move<racelens_ir::Operand>> {
    use racelens_ir::{Base, Step};
    let view = if let Base::Pointer(_, view) = place.base { Some(Move::View(view.unqualified())) } else { None };
    view.into_iter().chain(place.steps.iter().map(|step| match *step {
        Step::Shift(bytes) => Move::Shift(bytes),
        Step::Element { index, stride, count } => Move::Element { index, stride, count },
        Step::Advance { index, stride } => Move::Advance { index, stride },
    }))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct InArray {
    stride: u64,
    count: Option<u32>,
    index: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Position {
    /// Of the pointer, or of the first element of its array.
    start: Strided,
    array: Option<InArray>,
}

impl From<Strided> for Position {
    fn from(start: Strided) -> Self {
        Self { start, array: None }
    }
}

impl Position {
    pub fn start() -> Self {
        Strided::at(0).into()
    }

    pub fn offsets(self) -> Strided {
        match self.array {
            None => self.start,
            Some(InArray { stride, index: Some(index), .. }) => self.start.shift(scale(index.into(), stride)),
            Some(InArray { stride, count, index: None }) => self.start.spread(stride, count.map(u64::from)),
        }
    }

    /// The offsets and the size of an access here. With no size, it may run to the end of the array or the object.
    pub fn extent(self, size: Option<u64>) -> (Strided, u64) {
        match (self.array, size) {
            (Some(InArray { stride, count: Some(count), index }), _)
                if size.is_none_or(|size| index.is_none() && size > stride) =>
            {
                let skipped = index.unwrap_or(0).min(count);
                let rest = stride.saturating_mul((count - skipped).into());
                (self.start.shift(scale(skipped.into(), stride)), rest.max(size.unwrap_or(0)).min(UNBOUNDED))
            }
            _ => (self.offsets(), size.unwrap_or(UNBOUNDED).min(UNBOUNDED)),
        }
    }

    fn in_array(start: Strided, stride: u64, count: Option<u32>, index: Option<i64>) -> Self {
        match index.map(|index| (index, u32::try_from(index))) {
            Some((_, Ok(index))) if count.is_none_or(|count| index <= count) => {
                Self { start, array: Some(InArray { stride, count, index: Some(index) }) }
            }
            Some((index, _)) => start.shift(scale(index, stride)).into(),
            None => Self { start, array: Some(InArray { stride, count, index: None }) },
        }
    }

    /// `Advance` by an index that is not known covers every index.
    pub fn after(self, step: Move<Option<i64>>) -> Self {
        match (step, self.array) {
            (Move::View(_), _) => self,
            _ if self.start == Strided::ANYWHERE => Strided::ANYWHERE.into(),
            (Move::Shift(bytes), _) => self.offsets().shift(bytes).into(),
            (Move::Element { index, stride, count }, _) => {
                Self::in_array(self.offsets(), stride.max(1), count.and_then(|count| count.try_into().ok()), index)
            }
            (Move::Advance { index, stride }, Some(array)) if stride == array.stride => {
                let moved = array.index.zip(index).map(|(old, by)| by.saturating_add(old.into()));
                Self::in_array(self.start, stride, array.count, moved)
            }
            (Move::Advance { index: Some(index), stride }, _) => self.offsets().shift(scale(index, stride)).into(),
            (Move::Advance { index: None, .. }, Some(InArray { stride, count, .. })) => Self::in_array(
                self.start,
                1,
                count.and_then(|count| u32::try_from(stride.checked_mul(count.into())?).ok()),
                None,
            ),
            (Move::Advance { index: None, stride }, None) => self.start.any_multiple(stride).into(),
        }
    }
}

fn scale(index: i64, stride: u64) -> i64 {
    index.saturating_mul(stride.min(UNBOUNDED) as i64)
}

/// Where a step leads in an object. Outside objects go by type alone, so there it may lead to one of another type.
pub fn step(object: &ObjectData, position: Position, step: Move<Option<i64>>) -> (Option<Type>, Position) {
    let Origin::Outside(ty) = object.origin else { return (None, position.after(step)) };
    match step {
        Move::View(view) if view.is_void() || view.is_function() || view.is_compatible(ty) => (None, position),
        Move::View(view) => {
            let here = |offsets: &Strided| offsets.overlaps(1, position.offsets(), 1);
            let fits = !ty.is_void() && (view.is_character() || occurrences(ty, view).iter().any(here));
            if fits { (None, position) } else { (Some(view), Position::start()) }
        }
        Move::Advance { stride, .. } if ty.size().is_none_or(|size| size == stride) => (None, position),
        _ => match position.after(step) {
            moved if ty.is_void() || moved.offsets().base() < 0 => (Some(Type::void()), Position::start()),
            moved => (None, moved),
        },
    }
}

/// A pointer may stand just past its object, but no further.
pub fn is_in_bounds(object: &ObjectData, position: Position) -> bool {
    let offsets = position.offsets();
    let below = offsets.exact().is_some_and(|offset| offset < 0);
    object.is_outside() || (!below && object.size.is_none_or(|size| offsets.base() <= size as i64))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Target {
    pub object: Object,
    pub position: Position,
}

#[derive(Debug, PartialEq, Eq)]
struct TargetSet {
    hash: u64,
    shared: bool,
    shared_heap: bool,
    unordered: bool,
    handles: bool,
    outside: bool,
    pooled: bool,
    /// Every pointer is to anywhere in its object, or to no memory of ours.
    smeared: bool,
    sorted: Box<[Target]>,
    moved: Moved,
}

/// Where some paths lead from a set. It only saves time, so it has no part in a comparison.
#[derive(Debug, Default)]
struct Moved(Mutex<FxHashMap<Path, Targets>>);

impl PartialEq for Moved {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Moved {}

/// All that a pointer may point to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Targets(Arc<TargetSet>);

impl Hash for Targets {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0.hash);
    }
}

impl FromIterator<Target> for Targets {
    fn from_iter<T: IntoIterator<Item = Target>>(targets: T) -> Self {
        let mut sorted: Vec<Target> = targets.into_iter().collect();
        sorted.sort();
        sorted.dedup();
        let any = |test: fn(&ObjectData) -> bool| sorted.iter().any(|target| test(&target.object));
        Self(Arc::new(TargetSet {
            hash: FxBuildHasher.hash_one(&sorted),
            shared: any(|object| object.shared),
            shared_heap: any(|object| object.shared && object.is_heap()),
            unordered: any(|object| object.unordered),
            handles: any(|object| !object.handles.is_empty()),
            outside: any(ObjectData::is_outside),
            pooled: any(|object| object.pooled),
            smeared: sorted.len() > FEW_TARGETS
                && sorted.iter().all(|target| {
                    target.position == Strided::ANYWHERE.into()
                        || target.object.is_outside()
                        || target.object.function().is_some()
                }),
            sorted: sorted.into(),
            moved: Moved::default(),
        }))
    }
}

impl Default for Targets {
    fn default() -> Self {
        static NONE: LazyLock<Targets> = LazyLock::new(|| std::iter::empty().collect());
        NONE.clone()
    }
}

impl std::ops::Deref for Targets {
    type Target = [Target];

    fn deref(&self) -> &[Target] {
        &self.0.sorted
    }
}

impl Targets {
    pub fn of(object: Object) -> Self {
        std::iter::once(Target { object, position: Position::start() }).collect()
    }

    pub fn any_shared(&self) -> bool {
        self.0.shared
    }

    pub fn any_unordered(&self) -> bool {
        self.0.unordered
    }

    pub fn any_handles(&self) -> bool {
        self.0.handles
    }

    /// It is a large set that says nothing of where in its objects it points.
    pub fn is_smeared(&self) -> bool {
        self.0.smeared
    }

    pub fn any_pooled(&self) -> bool {
        self.0.pooled
    }

    pub fn any_outside(&self) -> bool {
        self.0.outside
    }

    /// The one address that this can be, if it is not null.
    pub fn sole(&self) -> Option<(Object, i64)> {
        let first = self.first().filter(|first| first.object.unique)?;
        let offset = first.position.offsets().exact()?;
        self.iter()
            .all(|other| other.object == first.object && other.position.offsets().exact() == Some(offset))
            .then_some((first.object, offset))
    }

    pub fn after(&self, moves: impl Iterator<Item = Move<Option<i64>>> + Clone) -> Self {
        if self.0.smeared || (moves.clone().all(|step| matches!(step, Move::View(_))) && !self.any_outside()) {
            return self.clone();
        }
        if self.len() < 3 {
            return self.follow(moves);
        }
        let mut known = self.0.moved.0.lock().unwrap_or_else(PoisonError::into_inner);
        known.entry(moves.clone().collect()).or_insert_with(|| self.follow(moves)).clone()
    }

    fn follow(&self, moves: impl Iterator<Item = Move<Option<i64>>> + Clone) -> Self {
        let moved = self.iter().filter(|target| target.object.function().is_none()).map(|&start| {
            moves.clone().fold(start, |Target { object, position }, next| {
                let (retyped, position) = step(&object, position, next);
                Target { object: retyped.map_or(object, |ty| Id::new(ObjectData::outside(ty))), position }
            })
        });
        moved.filter(|target| is_in_bounds(&target.object, target.position)).collect()
    }

    /// Whether two pointers may lead into one object.
    pub fn may_share_object(&self, other: &Self) -> bool {
        let via_outside = |a: &Self, b: &Self| a.any_outside() && b.iter().any(|target| target.object.nameable);
        let (few, many) = if self.len() < other.len() { (self, other) } else { (other, self) };
        few.iter().any(|target| many.binary_search_by_key(&target.object, |other| other.object).is_ok())
            || via_outside(self, other)
            || via_outside(other, self)
    }

    /// The offset that it has in whichever object it points to.
    pub fn offset(&self) -> Option<i64> {
        let mut offsets = self.iter().map(|target| target.position.offsets().exact());
        offsets.next()?.filter(|first| offsets.all(|other| other == Some(*first)))
    }

    /// It may lead to an allocation that threads share.
    pub fn any_shared_heap(&self) -> bool {
        self.0.shared_heap
    }

    /// Whether two pointers may be equal. One with no known target may be anything.
    pub fn may_alias(&self, other: &Self) -> bool {
        let via_outside = |a: &Self, b: &Self| a.any_outside() && b.iter().any(|target| target.object.nameable);
        self.is_empty()
            || other.is_empty()
            || self == other
            || via_outside(self, other)
            || via_outside(other, self)
            || self.meets(other)
    }

    /// Whether both list one address.
    pub fn meets(&self, other: &Self) -> bool {
        self.iter().any(|target| {
            let rest = other[other.partition_point(|candidate| candidate.object < target.object)..].iter();
            let mut same = rest.take_while(|candidate| candidate.object == target.object);
            same.any(|candidate| candidate.position.offsets().overlaps(1, target.position.offsets(), 1))
        })
    }
}
