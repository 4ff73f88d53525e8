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
    /// Any object of this type that outside code can name.
    Outside(Type),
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
    /// The pool of pointers leads into it.
    pub(super) pooled: bool,
    /// For an allocation, the one variable that is a pointer to it.
    pub holder: Option<Symbol>,
    /// Where it holds thread handles that only the starting thread writes, and only by starting a thread.
    pub handles: Vec<Strided>,
}

internable!(ObjectData);

/// An interned abstract object.
pub type Object = Id<ObjectData>;

impl ObjectData {
    pub fn new(origin: Origin, ty: Type) -> Self {
        let size =
            if !ty.has_unknown() && !ends_openly(ty) && !matches!(origin, Origin::Heap(_)) { ty.size() } else { None };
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

    /// One that a later stage makes up, and that all threads can reach.
    pub fn shared(origin: Origin) -> Self {
        Self { shared: true, ..Self::new(origin, Type::void()) }
    }

    pub fn outside(ty: Type) -> Self {
        Self::new(Origin::Outside(ty.unqualified()), ty.unqualified())
    }

    /// The function, as an object that a pointer may lead to.
    pub fn of_function(function: Symbol) -> Object {
        Id::new(Self::new(Origin::Function(function), Type::void()))
    }

    /// What a pointer from outside code leads to, before it is used as one to some type.
    pub fn any_outside() -> Object {
        Id::new(Self::outside(Type::void()))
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

/// The variables of a function that are in memory.
pub(super) fn local_origins(function: Symbol, body: &Body) -> impl Iterator<Item = (Var, Origin)> {
    let in_memory = body.locals.iter().zip((0..).map(Var)).filter(|(local, _)| local.in_memory);
    in_memory.zip(0..).map(move |((local, var), rank)| (var, Origin::Local { function, name: local.name, rank }))
}

/// Whether unknown code can find further pointers behind a pointer to this type.
pub fn may_hold_pointers(ty: Type) -> bool {
    ty.has_pointers() || ty.size().is_none()
}
