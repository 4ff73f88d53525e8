//! What a function does with pointers, in terms that the solver takes.

use racelens_ir::Type;

use super::cells::Content;
use super::signatures::HeldAs;
use crate::memory::{HeapRole, Origin, Path, Point};

/// A set of pointers, numbered within its function.
pub(in crate::memory) type Node = u32;

/// A call or a start, which passes pointers to its callee and gets some back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::memory) struct CallConstraint {
    pub point: Option<Point>,
    /// Absent for a direct call, whose point names the callee, and for opaque library code.
    pub callee: Option<Node>,
    /// With the type that each points to, if it is passed as a pointer.
    pub arguments: Vec<(Option<Node>, Option<Type>)>,
    pub result: Option<Node>,
    /// The result is a pointer, rather than a number that could hold one.
    pub gives_pointer: bool,
    /// It is a `void *`.
    pub gives_memory: bool,
    /// What the result is first used as.
    pub hint: Option<Type>,
    pub how: How,
    pub repeats: bool,
    /// It is the [alternative](crate::memory::allocators) to an allocation or a `free`.
    pub replaces: Option<HeapRole>,
}

/// How a function is entered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::memory) enum How {
    Directly,
    ThroughPointer,
    Thread,
    Registered,
}

/// Which thread a call detaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::memory) enum Detached {
    /// Its handle is loaded from a place, which then counts as overwritten.
    Stored,
    Current,
    Any,
}

/// How a pointer is loaded or stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::memory) struct Carrier {
    pub content: Content,
    pub through: Through,
}

/// What the place of a load or a store says of the memory there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::memory) enum Through {
    /// It has a type. For a pointer, this is what that points to.
    Typed(Option<Type>),
    /// Its bytes are copied through a pointer with no type. The other side of the copy may say what they are.
    Raw(Option<Type>),
}

/// One way in which pointers flow between nodes, or between a node and memory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::memory) enum Constraint {
    /// The type is that of a local.
    Address(Node, Origin, Type),
    Allocate {
        dst: Node,
        point: Point,
        size: Option<u64>,
        hint: Option<Type>,
        repeats: bool,
    },
    Copy {
        dst: Node,
        src: Node,
    },
    Derive {
        dst: Node,
        src: Node,
        path: Path,
    },
    Load {
        dst: Node,
        pointer: Node,
        path: Path,
        size: Option<u64>,
        carrier: Carrier,
    },
    Store {
        pointer: Node,
        path: Path,
        size: Option<u64>,
        value: Node,
        carrier: Carrier,
    },
    /// A value is converted to point to a struct.
    View {
        dst: Node,
        src: Node,
        ty: Type,
    },
    /// That value is no `void *`. `from` is what it has pointed to, if it is a pointer.
    Cast {
        src: Node,
        from: Option<Type>,
        to: Type,
    },
    /// A copy into a pointer to a function of this type.
    Select {
        dst: Node,
        src: Node,
        ty: Type,
    },
    /// A conversion, from and to.
    FunctionCast((HeldAs, HeldAs)),
    Call(CallConstraint),
    /// A thread's handle is stored through it.
    Handle {
        pointer: Node,
    },
    /// A join does not wait for a thread that is detached.
    Detach(Detached),
    Joined(Node),
    ThreadResult(Node),
    Unordered(Node),
}

/// All the constraints of one function, and the nodes that its callers use.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::memory) struct Constraints {
    pub node_count: u32,
    pub parameters: Vec<Option<Node>>,
    /// Points to the area that any further arguments are stored in.
    pub varargs: Option<Node>,
    pub result: Node,
    pub list: Vec<Constraint>,
}

impl Constraints {
    pub fn calls(&self) -> impl Iterator<Item = &CallConstraint> {
        self.list
            .iter()
            .filter_map(|constraint| if let Constraint::Call(call) = constraint { Some(call) } else { None })
    }

    /// Whether any constraint is on a parameter.
    pub fn uses_parameters(&mut self) -> bool {
        let mut is_used = false;
        for constraint in &mut self.list {
            constraint.each_node(|node| is_used |= self.parameters.contains(&Some(*node)));
        }
        is_used
    }

    /// The nodes that its callers use.
    pub fn each_boundary(&mut self, visit: impl FnMut(&mut Node)) {
        [&mut self.result]
            .into_iter()
            .chain(self.parameters.iter_mut().flatten())
            .chain(&mut self.varargs)
            .for_each(visit);
    }
}

impl Constraint {
    pub fn each_node(&mut self, mut visit: impl FnMut(&mut Node)) {
        match self {
            Self::Address(node, ..) | Self::Allocate { dst: node, .. } | Self::Handle { pointer: node, .. } => {
                visit(node)
            }
            Self::Cast { src: node, .. } | Self::Joined(node) | Self::ThreadResult(node) | Self::Unordered(node) => {
                visit(node)
            }
            Self::Copy { dst, src }
            | Self::Derive { dst, src, .. }
            | Self::Select { dst, src, .. }
            | Self::View { dst, src, .. } => [dst, src].into_iter().for_each(visit),
            Self::Load { dst: value, pointer, .. } | Self::Store { value, pointer, .. } => {
                [value, pointer].into_iter().for_each(visit)
            }
            Self::Call(CallConstraint { callee, arguments, result, .. }) => [callee, result]
                .into_iter()
                .chain(arguments.iter_mut().map(|argument| &mut argument.0))
                .flatten()
                .for_each(visit),
            Self::FunctionCast(_) | Self::Detach(_) => {}
        }
    }
}
