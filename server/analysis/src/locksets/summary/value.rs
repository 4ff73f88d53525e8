//! Symbolic values. They say when two expressions are surely equal, which points-to sets never can.

use std::sync::Arc;

use racelens_domains::Range;
use racelens_domains::lockset::Key;
use racelens_ir::{BinOp, Var};
use racelens_ir::{Symbol, models};
use smallvec::SmallVec;

use super::lock_order::Comparison;
use super::lock_sources::LockSource;
use super::spawns::SpawnId;
use crate::memory::{Callees, Move, Object, Origin, PointsToSet, Target, is_filter};

/// A longer path loses its root, which bounds the values that a loop can make.
const MAX_MOVES: usize = 12;

/// A name for a value that is not otherwise known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Atom {
    /// What the register held when it was last named. A parameter's register is named once, on entry.
    Var(Var),
    /// What the function returns.
    Result,
    /// A value from a caller.
    Outer(u32),
}

/// What is known of an index into an array.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Index {
    Known(i64),
    /// An atom plus a constant.
    Atom(Atom, i64),
    Any,
}

/// Where an [`Address`] starts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Root {
    /// A variable by its name: for a local or a thread-local, the current thread's own.
    Object(Object),
    Atom(Atom, PointsToSet),
    /// Some pointer, which is not known to equal any other.
    Loose(PointsToSet),
}

/// A symbolic address: a root, and the moves from there.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub root: Root,
    pub moves: Moves,
}

/// The moves of an [`Address`]. Its copies in summaries and contexts are many, and share them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Moves(Option<Arc<[Move<Index>]>>);

impl FromIterator<Move<Index>> for Moves {
    fn from_iter<I: IntoIterator<Item = Move<Index>>>(moves: I) -> Self {
        let moves = SmallVec::<[_; 8]>::from_iter(moves);
        Self((!moves.is_empty()).then(|| moves[..].into()))
    }
}

impl std::ops::Deref for Moves {
    type Target = [Move<Index>];

    fn deref(&self) -> &Self::Target {
        self.0.as_deref().unwrap_or_default()
    }
}

/// An address as `root + offset + Σ atom·stride`.
#[derive(PartialEq)]
pub struct Linear {
    pub root: Result<Object, Atom>,
    pub offset: i64,
    /// Absent if an index is not known.
    pub terms: Option<SmallVec<[(Atom, u64); 1]>>,
}

impl From<Root> for Address {
    fn from(root: Root) -> Self {
        Self { root, moves: Moves::default() }
    }
}

impl Address {
    pub fn then(mut self, moves: impl IntoIterator<Item = Move<Index>>) -> Self {
        let mut moves = moves.into_iter().peekable();
        if moves.peek().is_some() {
            self.moves = self.moves.iter().copied().chain(moves).collect();
        }
        if self.moves.len() > MAX_MOVES { Root::Loose(self.targets()).into() } else { self }
    }

    pub fn known_moves(&self) -> impl Iterator<Item = Move<Option<i64>>> + Clone {
        self.moves.iter().map(|step| step.map(|index| if let Index::Known(index) = index { Some(index) } else { None }))
    }

    pub fn root_targets(&self) -> PointsToSet {
        match &self.root {
            Root::Object(object) => PointsToSet::of(*object),
            Root::Atom(_, targets) | Root::Loose(targets) => targets.clone(),
        }
    }

    pub fn targets(&self) -> PointsToSet {
        self.root_targets().after(self.known_moves())
    }

    /// Whom a call of this address may call.
    pub fn callees(&self) -> Callees {
        self.root_targets().callees()
    }

    /// Whether it is reached as a member of a struct, so that it is that member in each of its targets.
    pub fn names_field(&self) -> bool {
        self.moves.iter().any(|step| matches!(step, Move::View(ty) if is_filter(*ty)))
    }

    /// Tests a fact of the root's objects.
    pub fn any(&self, of_object: fn(Object) -> bool, of_set: fn(&PointsToSet) -> bool) -> bool {
        match &self.root {
            Root::Object(object) => of_object(*object),
            Root::Atom(_, targets) | Root::Loose(targets) => of_set(targets),
        }
    }

    pub fn linear(&self) -> Option<Linear> {
        let (root, mut offset) = match &self.root {
            Root::Object(object) => (Ok(*object), 0),
            Root::Atom(_, targets) | Root::Loose(targets) if let Some((object, offset)) = targets.sole() => {
                (Ok(object), offset)
            }
            Root::Atom(atom, _) => (Err(*atom), 0),
            Root::Loose(_) => return None,
        };
        let mut terms = Some(SmallVec::new());
        for step in self.moves.iter() {
            let (index, stride) = match *step {
                Move::View(_) => continue,
                Move::Shift(bytes) => (Index::Known(bytes), 1),
                Move::Element { index, stride, .. } | Move::Advance { index, stride } => (index, stride),
            };
            match index {
                Index::Known(constant) | Index::Atom(_, constant) => {
                    offset = offset.wrapping_add(constant.wrapping_mul(stride as i64))
                }
                Index::Any => terms = None,
            }
            if let (Index::Atom(atom, _), Some(terms)) = (index, &mut terms) {
                terms.push((atom, stride));
            }
        }
        Some(Linear { root, offset, terms })
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.linear().is_some_and(|linear| linear.terms.is_some() && other.linear() == Some(linear))
    }

    pub fn may_alias(&self, other: &Self) -> bool {
        match (self.linear(), other.linear()) {
            (Some(a), Some(b)) if a.root == b.root && a.terms.is_some() && a.terms == b.terms => a.offset == b.offset,
            _ => self.targets().may_alias(&other.targets()),
        }
    }

    pub fn atoms(&self) -> impl Iterator<Item = Atom> {
        let root = if let Root::Atom(atom, _) = self.root { Some(atom) } else { None };
        root.into_iter().chain(self.indices())
    }

    /// The atoms in its indices.
    fn indices(&self) -> impl Iterator<Item = Atom> {
        self.moves.iter().filter_map(|step| match *step {
            Move::Element { index: Index::Atom(atom, _), .. } | Move::Advance { index: Index::Atom(atom, _), .. } => {
                Some(atom)
            }
            _ => None,
        })
    }

    pub fn rewrite(&self, substitution: &impl Substitution) -> Self {
        let moves = self.moves.iter().map(|step| {
            step.map(|index| match index {
                Index::Atom(atom, plus) => {
                    substitution(atom, &PointsToSet::default()).map_or(Index::Any, |value| value.as_index(plus))
                }
                index => index,
            })
        });
        let start = match &self.root {
            Root::Atom(atom, targets) => substitution(*atom, targets)
                .and_then(|value| value.as_address())
                .unwrap_or_else(|| Root::Loose(targets.clone()).into()),
            root => root.clone().into(),
        };
        if start.moves.is_empty() && self.indices().next().is_none() {
            return Self { moves: self.moves.clone(), ..start };
        }
        start.then(moves)
    }
}

/// What each atom, with its targets, is to be replaced by. `None` forgets it.
pub trait Substitution: Fn(Atom, &PointsToSet) -> Option<Value> {}

impl<F: Fn(Atom, &PointsToSet) -> Option<Value>> Substitution for F {}

/// What a register holds, in terms of [`Atom`]s.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    Number(Range),
    /// An atom plus a constant.
    Atom(Atom, PointsToSet, i64),
    /// 1 if the atom compares so with the constant, and otherwise 0.
    Test(Atom, BinOp, i64),
    /// 1 if two things that lead to locks compare so, and otherwise 0.
    Comparison(Arc<Comparison>),
    Address(Arc<Address>),
    /// The handle of each of these threads that is running.
    Thread(SmallVec<[SpawnId; 1]>),
    /// The handle that was stored here when the function was entered.
    Stored(Arc<Address>),
}

/// The values that compare so with a constant.
pub fn satisfying(op: BinOp, constant: i64) -> Range {
    let constant = i128::from(constant);
    match op {
        BinOp::Eq => Range::exactly(constant),
        BinOp::Ne => Range::except(constant),
        BinOp::Lt => Range::between(i128::MIN, constant - 1),
        BinOp::Le => Range::between(i128::MIN, constant),
        BinOp::Gt => Range::between(constant + 1, i128::MAX),
        _ => Range::between(constant, i128::MAX),
    }
}

impl Value {
    /// The same pointer, if it is known to have only these targets and that is news.
    pub fn narrowed(&self, targets: &PointsToSet) -> Option<Self> {
        let address =
            self.as_address().filter(|address| address.moves.iter().all(|step| matches!(step, Move::View(_))))?;
        let root = match address.root {
            Root::Atom(atom, known) if targets.len() < known.len() => Root::Atom(atom, targets.clone()),
            Root::Loose(known) if targets.len() < known.len() => Root::Loose(targets.clone()),
            _ => return None,
        };
        Some(Self::Address(Address { root, moves: address.moves }.into()))
    }

    pub fn of(atom: Atom, targets: &PointsToSet) -> Self {
        Self::Atom(atom, targets.clone(), 0)
    }

    pub fn number(value: i128) -> Self {
        Self::Number(Range::exactly(value))
    }

    pub fn constant(&self) -> Option<i64> {
        if let Self::Number(range) = self { range.constant() } else { None }
    }

    pub fn as_address(&self) -> Option<Address> {
        match self {
            Self::Atom(atom, targets, 0) => Some(Root::Atom(*atom, targets.clone()).into()),
            Self::Address(address) => Some((**address).clone()),
            _ => (self.constant() == Some(0)).then(|| Root::Loose(PointsToSet::default()).into()),
        }
    }

    pub fn as_index(&self, plus: i64) -> Index {
        match *self {
            Self::Atom(atom, _, own) => own.checked_add(plus).map_or(Index::Any, |plus| Index::Atom(atom, plus)),
            _ => self.constant().and_then(|index| index.checked_add(plus)).map_or(Index::Any, Index::Known),
        }
    }

    /// What the value can be, given what its atoms can be.
    pub fn range(&self, of_atom: impl Fn(Atom) -> Range) -> Range {
        match self {
            Self::Number(range) => *range,
            Self::Atom(atom, _, plus) => of_atom(*atom).plus(*plus),
            Self::Test(atom, op, constant) => truth(of_atom(*atom), *op, *constant),
            Self::Comparison(_) => Range::between(0, 1),
            // A function may be a weak symbol that is null.
            Self::Address(address) if matches!(address.root, Root::Object(object) if object.function().is_none()) => {
                Range::except(0)
            }
            Self::Address(address)
                if address.moves.iter().all(|step| matches!(step, Move::View(_) | Move::Shift(1..)))
                    && address.moves.iter().any(|step| matches!(step, Move::Shift(_))) =>
            {
                Range::except(0)
            }
            _ => Range::ALL,
        }
    }

    pub fn plus(&self, amount: i64) -> Option<Self> {
        match self {
            _ if amount == 0 => Some(self.clone()),
            Self::Number(range) => Some(Self::Number(range.plus(amount))),
            Self::Atom(atom, targets, own) => Some(Self::Atom(*atom, targets.clone(), own.checked_add(amount)?)),
            _ => None,
        }
    }

    pub fn compare(&self, op: BinOp, constant: i64) -> Self {
        match *self {
            Self::Atom(atom, _, plus)
                if let Some(constant) = constant.checked_sub(plus).filter(|moved| moved.unsigned_abs() < 1 << 62) =>
            {
                Self::Test(atom, op, constant)
            }
            Self::Test(atom, inner, against) => {
                match [0, 1].map(|outcome| satisfying(op, constant).contains(outcome)) {
                    [false, true] => self.clone(),
                    [true, false] => Self::Test(atom, inner.negated(), against),
                    [always, _] => Self::number(always.into()),
                }
            }
            Self::Comparison(ref inner) => match [0, 1].map(|outcome| satisfying(op, constant).contains(outcome)) {
                [false, true] => self.clone(),
                [true, false] => Self::Comparison(inner.negated().into()),
                [always, _] => Self::number(always.into()),
            },
            _ => Self::Number(truth(self.range(|_| Range::ALL), op, constant)),
        }
    }

    pub fn atoms(&self) -> SmallVec<[Atom; 2]> {
        match self {
            Self::Atom(atom, ..) | Self::Test(atom, ..) => smallvec::smallvec![*atom],
            Self::Address(address) | Self::Stored(address) => address.atoms().collect(),
            Self::Comparison(comparison) => comparison.atoms().collect(),
            Self::Number(_) | Self::Thread(_) => SmallVec::new(),
        }
    }

    pub fn rewrite(&self, substitution: &impl Substitution) -> Option<Self> {
        match self {
            Self::Atom(atom, targets, plus) => substitution(*atom, targets)?.plus(*plus),
            Self::Test(atom, op, constant) => {
                Some(substitution(*atom, &PointsToSet::default())?.compare(*op, *constant))
            }
            Self::Address(address) => Some(Self::Address(address.rewrite(substitution).into())),
            Self::Stored(address) => Some(Self::Stored(address.rewrite(substitution).into())),
            Self::Comparison(comparison) => Some(Self::Comparison(comparison.rewrite(substitution)?.into())),
            Self::Number(_) | Self::Thread(_) => Some(self.clone()),
        }
    }
}

/// The outcomes of a comparison.
fn truth(range: Range, op: BinOp, constant: i64) -> Range {
    let possible = |op| range.meet(satisfying(op, constant)).is_some();
    Range::between((!possible(op.negated())).into(), possible(op).into())
}

/// What serves as a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LockKind {
    Mutex,
    /// The control variable of a `pthread_once`. The initialiser holds it exclusively. A thread that has got past it holds it
    /// shared for good, since from then on the initialiser can't run.
    Once,
    /// One that starts at 1. It is a lock if only its holder ever posts it.
    Semaphore,
    /// A word that a thread takes by changing it from zero. It is a lock if only its holder ever clears it, with a release.
    Spin,
    /// The same for one bit, by its number. A clearing with none may be of any.
    Bit(Option<u16>),
    /// One that a [pair of functions](crate::locksets::lock_pairs) takes and releases, by the first of them, with the size of what they
    /// are given.
    Pair(Symbol, u16),
    /// No lock, but it is held and released as one is.
    Mask(racelens_ir::Interrupt),
}

impl LockKind {
    pub fn is_pair(self) -> bool {
        self.pair_size().is_some()
    }

    pub fn pair_size(self) -> Option<u64> {
        if let Self::Pair(_, size) = self { Some(size.into()) } else { None }
    }

    /// Whether it is that of a pair, and such a lock may have a place in it.
    pub fn covers(self, lock: &PointsToSet, place: &PointsToSet) -> bool {
        self.pair_size().is_some_and(|size| lock.may_overlap(Some(size), place, Some(1)))
    }

    /// Whether the program makes a lock of something that need not be one.
    pub fn is_built(self) -> bool {
        matches!(self, Self::Semaphore | Self::Spin | Self::Pair(..))
    }
}

/// A lock, by its symbolic address.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LockName {
    pub address: Address,
    pub kind: LockKind,
    /// For a held mutex that was reached through a pointer in memory.
    pub source: Option<Arc<LockSource>>,
}

impl LockName {
    pub fn new(address: Address, kind: LockKind) -> Self {
        Self { address, kind, source: None }
    }

    pub fn rewrite(&self, substitution: &impl Substitution) -> Self {
        let source =
            self.source.as_ref().map(|own| LockSource { place: own.place.rewrite(substitution), ..**own }.into());
        Self { address: self.address.rewrite(substitution), kind: self.kind, source }
    }

    pub fn is_once(&self) -> bool {
        self.kind == LockKind::Once
    }

    /// Whether it is the mask of a machine's only processor. That is a lock, which each handler holds shared while it runs.
    pub fn is_processor(&self) -> bool {
        let is_it = |target: &Target| target.object.origin == Origin::Global(Symbol::library(models::PROCESSOR));
        matches!(self.kind, LockKind::Mask(_)) && self.address.targets().iter().any(is_it)
    }

    /// Whether a user would call it a lock, and a fix can rely on it.
    pub fn is_lock(&self) -> bool {
        !matches!(self.kind, LockKind::Once | LockKind::Mask(_))
    }
}

impl Key for LockName {
    fn is_same(&self, other: &Self) -> bool {
        self.kind == other.kind && self.address.is_same(&other.address)
    }

    fn may_alias(&self, other: &Self) -> bool {
        self.kind == other.kind && self.address.may_alias(&other.address)
    }

    fn is_twin(&self, other: &Self) -> bool {
        self.kind == other.kind && self.address == other.address
    }

    fn join(&mut self, twin: &Self) {
        self.source =
            self.source.as_ref().zip(twin.source.as_ref()).and_then(|(own, theirs)| own.join(theirs)).map(Arc::new);
    }

    fn cover(&mut self, other: &Self) {
        let own = self.address.targets();
        let theirs = other.address.targets();
        // A lock with no targets may be any.
        let both = if theirs.is_empty() { theirs } else { own.union(&theirs) };
        if !own.is_empty() && both.len() != own.len() {
            *self = Self::new(Root::Loose(both).into(), self.kind);
        }
    }
}
