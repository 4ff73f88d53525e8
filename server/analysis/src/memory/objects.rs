//! The abstract objects that memory is made of: a variable, or all that one call site allocates.

use racelens_domains::Strided;
use racelens_ir::types::Part;
use racelens_ir::{Body, Kind, Symbol, Type, Var};
use racelens_syntax::{Id, Name, internable};

use super::Point;

/// Where an object comes from, which tells it from all others.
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
    /// All the allocations of this type that have met in a large points-to set.
    Merged(Type),
    /// Any struct of this type that lies in memory which was made as something else: in an arena, a slab, a buffer of
    /// bytes, or a block that a free list hands out again.
    Reused(Type),
    /// Any object of this type that some code outside the program can get hold of.
    Outside(Type, Party),
    /// One struct that a prover has singled out among all of its type. No points-to set has it.
    Instance(u8),
}

/// Code that is not part of the program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Party {
    /// Another library, whose declarations are in a system header. It has only what it is given, and knows none of the
    /// program's own structs.
    Library,
    /// Code that may include the program's headers and name its variables, as the callers of a library do.
    Unknown,
}

/// Bytes of an object in which structs of some type are laid out. Those structs go by [`Origin::Reused`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Arena {
    /// The offsets and the size. With none, it is what has been allocated behind the object's own struct.
    pub bytes: Option<(Strided, u64)>,
    pub ty: Type,
}

/// A place in an object that the program takes for a struct, though it has no such part there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Pun {
    pub offsets: Strided,
    pub ty: Type,
}

/// An abstract object, which stands for one or many in a run, and what is known of it.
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
    /// Outside code has been given a pointer to it.
    pub lent: bool,
    pub(super) puns: Vec<Pun>,
    pub arenas: Vec<Arena>,
    /// Some of its bytes may also go by [`Origin::Reused`].
    pub is_reused: bool,
    /// For an allocation, the one variable that is a pointer to it.
    pub holder: Option<Symbol>,
    /// Where it holds thread handles that only the starting thread writes, and only by starting a thread.
    pub handles: Vec<Strided>,
}

internable!(ObjectData);

/// An interned abstract object.
pub type Object = Id<ObjectData>;

impl Origin {
    pub fn is_heap(&self) -> bool {
        matches!(self, Self::Heap(_) | Self::Merged(_) | Self::Reused(_))
    }
}

impl ObjectData {
    pub fn new(origin: Origin, ty: Type) -> Self {
        let is_sized = !ty.has_unknown() && !ends_openly(ty) && !origin.is_heap();
        let is_outside = matches!(origin, Origin::Outside(..));
        Self {
            origin,
            ty,
            size: if is_sized { ty.size() } else { None },
            per_thread: false,
            shared: is_outside,
            unique: false,
            nameable: is_outside,
            unordered: false,
            lent: is_outside,
            puns: Vec::new(),
            arenas: Vec::new(),
            is_reused: false,
            holder: None,
            handles: Vec::new(),
        }
    }

    /// One that a later stage makes up, and that all threads can reach.
    pub fn shared(origin: Origin) -> Self {
        Self { shared: true, ..Self::new(origin, Type::void()) }
    }

    pub fn outside(ty: Type, party: Party) -> Self {
        Self::new(Origin::Outside(ty.unqualified(), party), ty.unqualified())
    }

    /// The structs of a type in reused memory, as they are once threads share any of it.
    pub fn reused(ty: Type) -> Self {
        let ty = ty.unqualified();
        Self { shared: true, nameable: true, lent: true, ..Self::new(Origin::Reused(ty), ty) }
    }

    /// One struct that a prover singles out. Those with different ranks are different ones to it.
    pub fn instance(ty: Type, rank: u8) -> Object {
        Id::new(Self { shared: true, unique: true, ..Self::new(Origin::Instance(rank), ty) })
    }

    /// The function, as an object that a pointer may lead to.
    pub fn of_function(function: Symbol) -> Object {
        Id::new(Self::new(Origin::Function(function), Type::void()))
    }

    /// What a pointer from outside code leads to, before it is used as one to some type.
    pub fn any_outside() -> Object {
        Id::new(Self::outside(Type::void(), Party::Unknown))
    }

    pub fn is_outside(&self) -> bool {
        matches!(self.origin, Origin::Outside(..))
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
        self.origin.is_heap()
    }

    /// Whether it stands for the memory of many sites, by their type alone.
    pub fn is_summary(&self) -> bool {
        matches!(self.origin, Origin::Merged(_) | Origin::Reused(_))
    }

    /// Whether it may be several objects of its type in a row.
    pub fn may_be_array(&self) -> bool {
        self.is_heap() && self.size != self.ty.size()
    }

    /// Some offsets in its type, and the same in each further element that it may have.
    pub fn in_each_element(&self, offsets: Strided) -> Strided {
        let repeats = self.may_be_array() && !ends_openly(self.ty);
        if repeats { offsets.spread(self.ty.size().unwrap_or(1), None) } else { offsets }
    }

    pub fn function(&self) -> Option<Symbol> {
        if let Origin::Function(function) = self.origin { Some(function) } else { None }
    }
}

/// Whether an initialiser may make an object larger than its type.
pub(super) fn ends_openly(ty: Type) -> bool {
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

/// The variables of a function that are in memory.
pub(super) fn local_origins(function: Symbol, body: &Body) -> impl Iterator<Item = (Var, Origin)> {
    let in_memory = body.locals.iter().zip((0..).map(Var)).filter(|(local, _)| local.in_memory);
    in_memory.zip(0..).map(move |((local, var), rank)| (var, Origin::Local { function, name: local.name, rank }))
}

/// Whether unknown code can find further pointers behind a pointer to this type.
pub fn may_hold_pointers(ty: Type) -> bool {
    ty.has_pointers() || ty.size().is_none()
}
