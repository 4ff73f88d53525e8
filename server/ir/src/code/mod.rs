//! Three-address code with explicit loads and stores.
//!
//! A scalar local whose address is never taken is a register. Everything else is memory, and is reached through a
//! [`Place`]. A struct is passed and returned as the address of a copy.

mod body;
mod loops;
mod reading;
mod ways;

use racelens_syntax::{Id, internable};
use smallvec::SmallVec;

use crate::symbol::Symbol;
use crate::types::{Bits, Scalar, Type};
pub use body::*;
pub use loops::NaturalLoop;
pub use reading::PlaceAccess;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Var(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct BlockId(pub u32);

impl Var {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl BlockId {
    pub const ENTRY: Self = Self(0);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Operand {
    Var(Var),
    /// Within the range of its type.
    Int(i128),
    /// The bits of an `f64`.
    Float(u64),
    Function(Symbol),
    /// Any value that is not a pointer to one of the program's objects.
    Unknown,
}

impl Operand {
    pub fn var(self) -> Option<Var> {
        if let Self::Var(var) = self { Some(var) } else { None }
    }

    pub fn int(self) -> Option<i128> {
        if let Self::Int(value) = self { Some(value) } else { None }
    }
}

/// The code units of a string literal, with the final zero.
#[derive(Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Literal {
    pub units: Vec<u32>,
    pub unit_size: u8,
}

internable!(Literal);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base {
    Global(Symbol),
    Local(Var),
    Literal(Id<Literal>),
    /// What a pointer points to, seen as this type.
    Pointer(Operand, Type),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// To a member, or back to an enclosing object, by so many bytes.
    Shift(i64),
    /// Into an array. An array of open length has no count.
    Element { index: Operand, stride: u64, count: Option<u64> },
    /// Pointer arithmetic.
    Advance { index: Operand, stride: u64 },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub base: Base,
    pub steps: SmallVec<[Step; 1]>,
    pub ty: Type,
    pub bits: Option<Bits>,
}

impl Place {
    pub fn new(base: Base, ty: Type) -> Self {
        Self { base, steps: SmallVec::new(), ty, bits: None }
    }

    /// The size of the memory location.
    pub fn size(&self) -> Option<u64> {
        self.bits.map(|bits| bits.run_size.into()).or(self.ty.size())
    }

    fn operands(&mut self, visit: &mut impl FnMut(&mut Operand)) {
        if let Base::Pointer(pointer, _) = &mut self.base {
            visit(pointer);
        }
        for step in &mut self.steps {
            if let Step::Element { index, .. } | Step::Advance { index, .. } = step {
                visit(index);
            }
        }
    }
}

/// How far an access to raw memory goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// The size of the place's type.
    Typed,
    Bytes(Operand),
    /// A string, which may go any way towards the end of the enclosing array or object.
    Rest,
    /// A string, of which no more than so many bytes are touched.
    Text(Operand),
    /// The place is used, set up or torn down as a lock, a condition, a semaphore or a stream. Its first byte stands for
    /// it, and keeps its value.
    Object,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BinOp {
    Add,
    Sub,
    Mul,
    Div,
    Rem,
    Shl,
    Shr,
    And,
    Or,
    Xor,
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

impl BinOp {
    pub fn compares(self) -> bool {
        matches!(self, Self::Eq | Self::Ne | Self::Lt | Self::Le | Self::Gt | Self::Ge)
    }

    /// The comparison that holds exactly when this one does not.
    pub fn negated(self) -> Self {
        match self {
            Self::Eq => Self::Ne,
            Self::Ne => Self::Eq,
            Self::Lt => Self::Ge,
            Self::Le => Self::Gt,
            Self::Gt => Self::Le,
            _ => Self::Lt,
        }
    }

    /// The same comparison with its operands swapped.
    pub fn mirrored(self) -> Self {
        match self {
            Self::Lt => Self::Gt,
            Self::Le => Self::Ge,
            Self::Gt => Self::Lt,
            Self::Ge => Self::Le,
            same => same,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rvalue {
    Use(Operand),
    /// A pointer that is taken to point to this type: by a conversion, or to make the address of its first member.
    Retype(Operand, Type),
    Cast {
        value: Operand,
        from: Scalar,
        to: Scalar,
    },
    /// The scalar type is that of the operands.
    Binary(BinOp, Scalar, Operand, Operand),
    /// The bytes between two pointers.
    Distance(Operand, Operand),
    Address(Box<Place>),
    /// A pointer from code that we can't see.
    Outside,
    /// A value that the environment chooses, within these bounds.
    Input {
        least: i128,
        most: i128,
    },
    /// What a library call gives: `usual` if it goes as its model says, and anything within the bounds if it fails.
    Outcome {
        usual: Operand,
        least: i128,
        most: i128,
    },
    /// A number that library code works out. It is no access: the model reads the memory first.
    Compute(Computation, Box<[Operand; 3]>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Computation {
    /// As `strlen`.
    Length,
    /// As `strncmp`. A negative count means none.
    CompareText,
    /// As `memcmp`.
    CompareBytes,
    /// As `atoi`.
    Number,
    /// As `ffs`.
    FirstBit,
    Magnitude,
    /// The size of the smaller of two allocations.
    CommonSize,
    /// Whether two reads of one place have given the same value.
    Same,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Order {
    Relaxed,
    Acquire,
    Release,
    AcqRel,
    SeqCst,
}

impl Order {
    pub fn acquires(self) -> bool {
        matches!(self, Self::Acquire | Self::AcqRel | Self::SeqCst)
    }

    pub fn releases(self) -> bool {
        matches!(self, Self::Release | Self::AcqRel | Self::SeqCst)
    }
}

/// The accesses on one side of a fence that it orders.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    Loads,
    Stores,
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Modify {
    Exchange,
    Apply(BinOp),
    Nand,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Callee {
    /// A function, or a pointer to one. It need not have a body.
    Value(Operand),
    /// Library code that may do to its arguments whatever an unknown function may.
    Opaque,
}

/// An argument of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Passing {
    pub value: Operand,
    /// If it is passed as a pointer, to what. That bounds what an unknown function may do with it.
    pub pointee: Option<Type>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum LockMode {
    Exclusive,
    Shared,
}

/// Operations on synchronisation objects, other than locking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncOp {
    Notify,
    NotifyAll,
    SemaphoreInit,
    SemaphoreWait,
    SemaphoreTryWait,
    SemaphorePost,
    BarrierInit,
    BarrierWait,
    /// The object is the thread.
    Cancel,
    /// The same, and it does nothing if the value is 0.
    Detach,
    /// Gives whether the thread now acts on a request to cancel it. The value says whether it must.
    TestCancel,
    /// The value says whether requests to cancel are held off. Gives whether they were.
    HoldCancel,
    /// From now on, a thread that is to end first goes back to the `SetJump` with the object as its buffer. The
    /// value is the register that this sets, where that is known.
    PushCleanup,
    PopCleanup,
    /// Names the buffer of the `LongJump` that follows, and the value that its `SetJump` then gives.
    AimJump,
    /// Gives 0 in any thread but the first. There it waits until all others have ended, and gives 1.
    OutliveOthers,
    /// Gives 1, or else 0 in a new process, which has a copy of the memory and no other thread.
    Fork,
    /// Makes a pipe or the like, whose other end may be in this process.
    OpenChannel,
    /// May wait for another thread, in a way that no stage follows.
    Await(Medium),
    /// May end such a wait.
    Wake(Medium),
    /// The object is a lock, which is set up afresh.
    Reset,
    /// Gives the current thread's handle.
    Current,
    /// Gives a small number that it has not given before.
    Serial,
    /// Says what kind of lock the object is: 0 is plain, 1 recursive, and 2 one that reports its misuse. 3 is a semaphore
    /// that never counts past 1.
    SetKind,
    Kind,
    /// Holds off interrupts of one kind on this thread's processor, and lets them in again. The second undoes one of the first,
    /// or all if its value is 1.
    Mask(Interrupt),
    Unmask(Interrupt),
    /// The value is the number of a bit in the object. The first sets it, and gives whether it was set before.
    TakeBit,
    ClearBit(Order),
    /// Waits until what has been registered with the object as its key has ended, and does not let it run again. If the value
    /// is 1, it still may if it registers itself.
    Withdraw,
}

/// What threads can wait for one another through, besides the objects in their memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Medium {
    /// A pipe, a socket or a queue of messages.
    Channel,
    Signal,
    /// A System V semaphore, a lock on a file, a futex, or a scheduler.
    Kernel,
    /// A word that inline assembly loads or stores.
    Assembly,
    /// A grace period of RCU waits for the readers to leave their sections.
    Grace,
    /// A reader of a sequence lock begins by waiting for the writer, and ends by asking whether to try again.
    Sequence,
    /// One interrupt's handler is waited for and held off, and then let in again.
    Line,
}

/// What may stop a thread to run a handler. To hold off one kind in the kernel holds off the lesser one too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Interrupt {
    Signal,
    Soft,
    Hard,
}

/// How a registered function runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Role {
    /// At any time, in any number of threads.
    Free,
    /// So does every function that the operand leads to.
    Table,
    /// Like the first, but only while the registering thread keeps the bits and words that it has taken.
    Within,
    /// One run at a time for each key.
    Serial,
    /// Like that, and it stops some thread to do so.
    Handler(Interrupt),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Op {
    Assign(Var, Rvalue),
    /// An order makes the access atomic.
    Load {
        dst: Var,
        place: Box<Place>,
        order: Option<Order>,
    },
    Store {
        place: Box<Place>,
        value: Operand,
        order: Option<Order>,
    },
    /// An atomic read-modify-write, which gives the old value.
    Update {
        dst: Var,
        place: Box<Place>,
        modify: Modify,
        value: Operand,
        order: Order,
    },
    /// Gives the old value.
    CompareSwap {
        dst: Var,
        place: Box<Place>,
        expected: Operand,
        desired: Operand,
        order: Order,
        on_failure: Order,
    },
    Fence(Order),
    /// A processor's partial fence: these earlier accesses stay before these later ones.
    Membar(Side, Side),
    Read(Box<Place>, Extent),
    /// Writes this byte throughout.
    Fill(Box<Place>, Extent, Operand),
    Copy {
        to: Box<Place>,
        from: Box<Place>,
        extent: Extent,
    },
    Allocate {
        dst: Var,
        size: Operand,
        zeroed: bool,
    },
    Free(Operand),
    /// The lifetime of a local variable ends.
    Expire(Box<Place>),
    Call {
        dst: Option<Var>,
        callee: Callee,
        arguments: Vec<Passing>,
    },
    /// Gives 0 on success. With `busy`, it may give that instead of waiting.
    Lock {
        dst: Var,
        lock: Operand,
        mode: LockMode,
        busy: Option<i32>,
    },
    Unlock(Operand),
    /// Releases the lock, and takes it again. With `timeout`, it may give that without being notified.
    Wait {
        dst: Var,
        condition: Operand,
        lock: Operand,
        timeout: Option<i32>,
    },
    /// Waits until no other thread is between this and `OnceEnd`, and gives whether this thread is the first.
    OnceBegin {
        dst: Var,
        control: Operand,
    },
    OnceEnd(Operand),
    Sync {
        dst: Var,
        op: SyncOp,
        object: Operand,
        value: Operand,
    },
    /// Starts a thread, and stores its handle through `handle` unless that is null.
    Spawn {
        handle: Operand,
        function: Operand,
        argument: Operand,
    },
    /// Gives the thread's result.
    Join {
        dst: Var,
        thread: Operand,
    },
    /// From now on the function may run. The key is what it is registered through.
    Register {
        function: Operand,
        arguments: Vec<Operand>,
        role: Role,
        key: Operand,
    },
    /// Gives 0, and may give something else later.
    SetJump {
        dst: Var,
        buffer: Operand,
        /// It guards a clean-up handler, so only a thread that is to end comes back to it.
        is_cleanup: bool,
    },
}

impl Op {
    /// The register that it sets.
    pub fn defines(&self) -> Option<Var> {
        match *self {
            Self::Assign(dst, _) | Self::Load { dst, .. } | Self::Update { dst, .. } | Self::SetJump { dst, .. } => {
                Some(dst)
            }
            Self::CompareSwap { dst, .. } | Self::Allocate { dst, .. } | Self::Lock { dst, .. } => Some(dst),
            Self::Wait { dst, .. } | Self::OnceBegin { dst, .. } | Self::Sync { dst, .. } | Self::Join { dst, .. } => {
                Some(dst)
            }
            Self::Call { dst, .. } => dst,
            Self::Store { .. } | Self::Read(..) | Self::Fill(..) | Self::Copy { .. } | Self::Expire(_) => None,
            Self::Fence(_) | Self::Membar(..) | Self::Free(_) | Self::Unlock(_) | Self::OnceEnd(_) => None,
            Self::Spawn { .. } | Self::Register { .. } => None,
        }
    }

    pub fn each_place(&self, mut visit: impl FnMut(&Place)) {
        match self {
            Self::Assign(_, Rvalue::Address(place)) | Self::Read(place, _) | Self::Fill(place, ..) => visit(place),
            Self::Load { place, .. } | Self::Store { place, .. } | Self::Expire(place) => visit(place),
            Self::Update { place, .. } | Self::CompareSwap { place, .. } => visit(place),
            Self::Copy { to, from, .. } => [to, from].into_iter().for_each(|place| visit(place)),
            _ => {}
        }
    }

    fn places(&mut self) -> SmallVec<[&mut Place; 2]> {
        match self {
            Self::Assign(_, Rvalue::Address(place)) | Self::Read(place, _) | Self::Fill(place, ..) => {
                smallvec::smallvec![&mut **place]
            }
            Self::Load { place, .. } | Self::Store { place, .. } | Self::Expire(place) => {
                smallvec::smallvec![&mut **place]
            }
            Self::Update { place, .. } | Self::CompareSwap { place, .. } => smallvec::smallvec![&mut **place],
            Self::Copy { to, from, .. } => smallvec::smallvec![&mut **to, &mut **from],
            _ => SmallVec::new(),
        }
    }

    pub(crate) fn operands(&mut self, mut visit: impl FnMut(&mut Operand)) {
        self.places().into_iter().for_each(|place| place.operands(&mut visit));
        if let Self::Read(_, Extent::Bytes(size) | Extent::Text(size))
        | Self::Fill(_, Extent::Bytes(size), _)
        | Self::Copy { extent: Extent::Bytes(size), .. } = self
        {
            visit(size);
        }
        match self {
            Self::Assign(_, Rvalue::Use(a) | Rvalue::Retype(a, _) | Rvalue::Cast { value: a, .. })
            | Self::Assign(_, Rvalue::Outcome { usual: a, .. })
            | Self::SetJump { buffer: a, .. }
            | Self::Store { value: a, .. }
            | Self::Update { value: a, .. }
            | Self::Fill(_, _, a)
            | Self::Allocate { size: a, .. }
            | Self::Free(a)
            | Self::Lock { lock: a, .. }
            | Self::Unlock(a)
            | Self::OnceBegin { control: a, .. }
            | Self::OnceEnd(a)
            | Self::Join { thread: a, .. } => visit(a),
            Self::Assign(_, Rvalue::Binary(_, _, a, b) | Rvalue::Distance(a, b))
            | Self::CompareSwap { expected: a, desired: b, .. }
            | Self::Wait { condition: a, lock: b, .. }
            | Self::Sync { object: a, value: b, .. } => [a, b].into_iter().for_each(visit),
            Self::Assign(_, Rvalue::Compute(_, operands)) => operands.iter_mut().for_each(visit),
            Self::Spawn { handle, function, argument } => [handle, function, argument].into_iter().for_each(visit),
            Self::Register { function, arguments, key, .. } => {
                arguments.iter_mut().chain([function, key]).for_each(visit)
            }
            Self::Call { callee, arguments, .. } => {
                if let Callee::Value(function) = callee {
                    visit(function);
                }
                arguments.iter_mut().for_each(|argument| visit(&mut argument.value));
            }
            Self::Assign(..)
            | Self::Load { .. }
            | Self::Fence(_)
            | Self::Membar(..)
            | Self::Read(..)
            | Self::Copy { .. }
            | Self::Expire(_) => {}
        }
    }
}
