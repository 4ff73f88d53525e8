//! The state of one path through a thread.
//!
//! A temporary register usually has a *form* in place of a value: the expression or the test that it was set to. So a
//! condition narrows the variables in it, and temporaries take no room in the relational domains.

use std::collections::BTreeMap;

use racelens_domains::Strided;
use racelens_domains::numeric::{Domain, Interval, Linear};
use racelens_ir::BinOp;

use super::contract::HeldLock;
use super::environment::Merge;
use super::timing::{LiveChild, LiveChildren};
use super::{Cell, Dim, Environment, Lock, Pointer, ThreadId, Value};
use racelens_analysis::interpret;
use racelens_analysis::memory::Object;

/// A symbolic value, in terms of the state's variables.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Expr {
    Number(Linear<Dim>),
    /// The expression is the pointer's number.
    Pointer(Pointer, Linear<Dim>),
    /// The same as a variable that holds a pointer.
    Alias(Dim),
    /// 1 if the expression compares so with zero, and otherwise 0.
    Test(BinOp, Linear<Dim>),
    /// 1 if whether the variable's pointer is null is this, and otherwise 0.
    IsNull(Dim, bool),
}

impl From<Value> for Expr {
    fn from(value: Value) -> Self {
        value.pointer.map_or(Self::Number(value.number.into()), |pointer| Self::Pointer(pointer, value.number.into()))
    }
}

impl From<Interval> for Expr {
    fn from(number: Interval) -> Self {
        Self::Number(number.into())
    }
}

impl Expr {
    pub fn constant(value: i128) -> Self {
        Interval::exactly(value).into()
    }

    fn mentions(&self, test: &impl Fn(Dim) -> bool) -> bool {
        match self {
            Self::Number(value) | Self::Pointer(_, value) | Self::Test(_, value) => value.variables().any(test),
            Self::Alias(dim) | Self::IsNull(dim, _) => test(*dim),
        }
    }

    /// It has the same value each time that it is used.
    fn is_exact(&self) -> bool {
        !matches!(self, Self::Number(value) | Self::Pointer(_, value) | Self::Test(_, value) if !value.is_exact())
    }
}

/// The offsets in an object at which thread handles are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct HandleArray {
    pub object: Object,
    pub offsets: Strided,
}

/// A thread that this one has started, and may not have joined.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Child {
    pub id: ThreadId,
    pub many: bool,
    /// It has been joined, and only its own children may be left.
    pub is_joined: bool,
    /// The array that has the handles of all its instances.
    pub handles: Option<HandleArray>,
    /// Each instance's argument is at least this far beyond the last, upwards or downwards. It is absent while there is one.
    pub spacing: Option<i128>,
    /// The cells whose view has changed since it was started, in order.
    pub since: Vec<Cell>,
    /// The locks that have been held for writing ever since.
    pub under: Vec<Lock>,
}

/// The abstract state of one path through a thread: its values, its locks and its children.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct State {
    pub environment: Environment,
    forms: Vec<(Dim, Expr)>,
    /// The locks that are surely held, in order. A recursive one is repeated.
    pub held: Vec<HeldLock>,
    /// The writes that a lock's next release has to pass on, in order.
    pub dirty: Vec<(Lock, Cell)>,
    /// For each of those locks, the others that were held at all those writes.
    pub covers: BTreeMap<Lock, Vec<Lock>>,
    /// The locks that have surely been taken at some time, in order.
    pub passed: Vec<Lock>,
    /// The latches that it has left set at the end of a section, in order.
    pub set_latches: Vec<Cell>,
    /// Shared objects whose address has not left this thread's registers yet.
    pub unpublished: Vec<Object>,
    /// In the order of their ids.
    pub children: Vec<Child>,
    pub anything_runs: bool,
    /// On some path that is joined here, the thread may have no child running.
    pub may_be_alone: bool,
    pub has_narrow_pointers: bool,
    /// The registers and cells that keep paths apart, with what they hold.
    pub flags: Vec<(Dim, Option<i128>)>,
}

pub(super) fn insert<T: Ord>(list: &mut Vec<T>, item: T) {
    racelens_analysis::locksets::summary::spawns::insert_sorted(list, item);
}

impl State {
    pub fn new(environment: Environment) -> Self {
        Self { environment, may_be_alone: true, ..Self::default() }
    }

    pub fn live(&self) -> LiveChildren {
        LiveChildren {
            children: self
                .children
                .iter()
                .map(|child| LiveChild { id: child.id, is_joined: child.is_joined })
                .collect(),
            anything: self.anything_runs,
        }
    }

    pub fn holds(&self, lock: Lock) -> bool {
        self.held.iter().any(|held| held.lock == lock)
    }

    pub fn take(&mut self, lock: HeldLock) {
        self.held.insert(self.held.partition_point(|held| *held < lock), lock);
    }

    pub fn form(&self, dim: Dim) -> Option<&Expr> {
        self.forms.iter().find(|form| form.0 == dim).map(|form| &form.1)
    }

    /// Whether some register holds a test of a variable.
    pub fn is_tested(&self, dim: Dim) -> bool {
        self.forms
            .iter()
            .any(|(_, form)| matches!(form, Expr::Test(..) | Expr::IsNull(..)) && form.mentions(&|other| other == dim))
    }

    /// A variable that is known to be within some bounds.
    pub fn read(&mut self, dim: Dim, (least, most): (i128, i128)) -> Expr {
        match self.form(dim) {
            Some(form) => form.clone(),
            None if self.environment.pointer(dim).is_some() => Expr::Alias(dim),
            None => {
                if !self.environment.numbers.restrict(dim, Interval::between(least, most)) {
                    self.environment.numbers.set(dim, Interval::between(least, most));
                }
                Expr::Number(Linear::of(dim))
            }
        }
    }

    /// The pointer and the number of an expression.
    pub fn parts(&self, expr: &Expr) -> (Option<Pointer>, Linear<Dim>) {
        match *expr {
            Expr::Number(ref value) => (None, value.clone()),
            Expr::Pointer(pointer, ref value) => (Some(pointer), value.clone()),
            Expr::Alias(dim) => (self.environment.pointer(dim), Linear::of(dim)),
            Expr::Test(op, ref value) => {
                let range = self.environment.numbers.bound(value);
                let may = |op| satisfying(op, range).is_some();
                (None, Interval::between((!may(op.negated())).into(), may(op).into()).into())
            }
            Expr::IsNull(dim, is_null) => {
                let raw = self.environment.get(dim).raw();
                let null = raw.contains(0);
                let other = raw.constant() != Some(0);
                let (yes, no) = if is_null { (null, other) } else { (other, null) };
                (None, Interval::between((!no).into(), yes.into()).into())
            }
        }
    }

    pub fn value(&self, expr: &Expr) -> Value {
        let (pointer, number) = self.parts(expr);
        Value { number: self.environment.numbers.bound(&number), pointer }
    }

    /// An expression as a plain number.
    pub fn number(&self, expr: &Expr) -> Linear<Dim> {
        match self.parts(expr) {
            (None, number) => number,
            (pointer, _) => Value { number: Interval::ALL, pointer }.raw().into(),
        }
    }

    fn store(&mut self, dim: Dim, expr: &Expr) {
        let (pointer, number) = self.parts(expr);
        self.environment.numbers.assign(dim, &number);
        self.environment.set_pointer(dim, pointer);
    }

    /// Gives each register whose form `depends` picks a value instead.
    fn settle(&mut self, depends: impl Fn(&(Dim, Expr)) -> bool) {
        for (dim, form) in Vec::from_iter(self.forms.extract_if(.., |form| depends(form))) {
            self.store(dim, &form);
        }
    }

    /// To be called before some variables change.
    pub fn detach(&mut self, changes: impl Fn(Dim) -> bool) {
        self.forms.retain(|form| !changes(form.0));
        self.settle(|form| form.1.mentions(&changes));
    }

    pub fn assign(&mut self, dim: Dim, expr: &Expr) {
        self.detach(|other| other == dim);
        self.store(dim, expr);
    }

    pub fn assign_form(&mut self, dim: Dim, expr: Expr) {
        if !expr.is_exact() || expr.mentions(&|other| other == dim) {
            self.assign(dim, &expr);
            return;
        }
        self.forget(dim);
        self.forms.insert(self.forms.partition_point(|form| form.0 < dim), (dim, expr));
    }

    pub fn forget(&mut self, dim: Dim) {
        match self.forms.iter().position(|form| form.0 == dim) {
            Some(position) => {
                self.forms.remove(position);
            }
            None => {
                self.detach(|other| other == dim);
                self.environment.set(dim, Value::ANY);
            }
        }
    }

    pub fn forget_all(&mut self, dead: impl Fn(Dim) -> bool) {
        self.detach(&dead);
        self.environment.retain(|dim| !dead(dim));
        self.flags.retain(|flag| !dead(flag.0));
    }

    /// Forgets each value that is one of some handles.
    pub fn forget_handles(&mut self, is_stale: impl Fn(Pointer) -> bool) {
        self.forms.retain(|form| !matches!(form.1, Expr::Pointer(pointer, _) if is_stale(pointer)));
        let stale: Vec<Dim> =
            self.environment.pointers.iter().filter(|entry| is_stale(entry.1)).map(|entry| entry.0).collect();
        self.forms.retain(|form| !matches!(form.1, Expr::Alias(dim) if stale.contains(&dim)));
        for dim in stale {
            self.forget(dim);
        }
    }

    /// Assumes `value op 0`. Says whether the path is still possible.
    #[must_use]
    pub fn compare(&mut self, op: BinOp, value: &Linear<Dim>) -> bool {
        let numbers = &mut self.environment.numbers;
        match op {
            BinOp::Eq => numbers.equate(value),
            BinOp::Ne => numbers.distinguish(value),
            BinOp::Lt => numbers.guard(&value.clone().offset(1)),
            BinOp::Le => numbers.guard(value),
            BinOp::Gt => numbers.guard(&value.scaled(-1).offset(1)),
            _ => numbers.guard(&value.scaled(-1)),
        }
    }

    /// Assumes that an expression is, or is not, other than zero.
    #[must_use]
    pub fn assume(&mut self, expr: &Expr, truth: bool) -> bool {
        match *expr {
            Expr::Test(op, ref value) => self.compare(if truth { op } else { op.negated() }, value),
            Expr::IsNull(dim, is_null) => self.assume(&Expr::Alias(dim), truth != is_null),
            Expr::Alias(dim)
                if let Some(Pointer::Into { object, may_be_null: true }) = self.environment.pointer(dim) =>
            {
                if truth {
                    self.environment.set_pointer(dim, Some(Pointer::Into { object, may_be_null: false }));
                } else {
                    self.settle(|form| matches!(form.1, Expr::Pointer(..)) && form.1.mentions(&|other| other == dim));
                    self.environment.set(dim, Interval::exactly(0).into());
                }
                true
            }
            _ => self.compare(if truth { BinOp::Ne } else { BinOp::Eq }, &self.number(expr)),
        }
    }

    /// Notes that the view of a cell has changed.
    pub fn touch(&mut self, cell: Cell) {
        for child in &mut self.children {
            insert(&mut child.since, cell);
        }
    }

    /// Notes a write to a shared cell, for the releases and joins to come. Gives the locks that are held for writing.
    pub fn note_write(&mut self, cell: Cell) -> Vec<Lock> {
        let mut locks: Vec<_> = self.held.iter().filter(|held| !held.is_shared).map(|held| held.lock).collect();
        locks.dedup();
        for &lock in &locks {
            insert(&mut self.dirty, (lock, cell));
            self.covers.entry(lock).or_insert_with(|| locks.clone()).retain(|own| *own != lock && locks.contains(own));
        }
        self.touch(cell);
        locks
    }

    /// All that a join can change, but for the environment.
    fn outline(&self) -> impl PartialEq + use<> {
        let sizes = [
            self.forms.len(),
            self.held.len(),
            self.dirty.len(),
            self.unpublished.len(),
            self.passed.len(),
            self.set_latches.len(),
        ];
        (sizes, self.covers.clone(), self.children.clone(), [self.anything_runs, self.may_be_alone])
    }

    pub fn size(&self) -> u64 {
        let lists = self.dirty.len() + self.children.iter().map(|child| 1 + child.since.len()).sum::<usize>();
        (self.environment.numbers.size() + lists / 2) as u64 + 4
    }

    fn join_children(&mut self, other: &mut Self) {
        for theirs in &other.children {
            match self.children.binary_search_by_key(&theirs.id, |child| child.id) {
                Ok(position) => {
                    let own = &mut self.children[position];
                    own.many |= theirs.many;
                    own.is_joined &= theirs.is_joined;
                    if own.handles != theirs.handles {
                        own.handles = None;
                    }
                    own.spacing = match own.spacing.zip(theirs.spacing) {
                        Some((a, b)) if a.signum() == b.signum() => Some(a.signum() * a.abs().min(b.abs())),
                        Some(_) => Some(0),
                        None => own.spacing.or(theirs.spacing),
                    };
                    own.under.retain(|lock| theirs.under.contains(lock));
                    for cell in &theirs.since {
                        insert(&mut own.since, *cell);
                    }
                }
                Err(position) => self.children.insert(position, theirs.clone()),
            }
        }
    }
}

/// The members of a range that compare so with zero.
pub(super) fn satisfying(op: BinOp, range: Interval) -> Option<Interval> {
    match op {
        BinOp::Eq => range.meet(Interval::exactly(0)),
        BinOp::Ne => range.without(0),
        BinOp::Lt => range.clamped(i128::MIN, -1),
        BinOp::Le => range.clamped(i128::MIN, 0),
        BinOp::Gt => range.clamped(1, i128::MAX),
        _ => range.clamped(0, i128::MAX),
    }
}

impl interpret::State for State {
    const COARSEST: u8 = 3;
    type Merge = Merge;

    fn agrees(&self, other: &Self, coarseness: u8) -> bool {
        let key = |child: &Child| (child.id, child.is_joined);
        let same_threads = || self.children.iter().map(key).eq(other.children.iter().map(key));
        coarseness >= 3
            || (self.held == other.held
                && (coarseness == 2
                    || (same_threads()
                        && (coarseness == 1 || (self.dirty == other.dirty && self.flags == other.flags)))))
    }

    fn join(&mut self, other: &Self, merge: Merge) -> bool {
        if self == other {
            return false;
        }
        let mut other = other.clone();
        let before = self.outline();
        let common: Vec<Dim> = self.forms.iter().filter(|form| other.forms.contains(form)).map(|form| form.0).collect();
        for side in [&mut *self, &mut other] {
            side.settle(|form| !common.contains(&form.0));
        }
        self.held.retain(|held| {
            let Some(position) = other.held.iter().position(|twin| twin == held) else { return false };
            other.held.remove(position);
            true
        });
        for entry in &other.dirty {
            insert(&mut self.dirty, *entry);
        }
        for (lock, theirs) in &other.covers {
            self.covers.entry(*lock).or_insert_with(|| theirs.clone()).retain(|own| theirs.contains(own));
        }
        self.unpublished.retain(|object| other.unpublished.contains(object));
        self.flags.retain(|flag| other.flags.contains(flag));
        self.anything_runs |= other.anything_runs;
        self.may_be_alone |= other.may_be_alone;
        self.passed.retain(|lock| other.passed.contains(lock));
        self.set_latches.retain(|latch| other.set_latches.contains(latch));
        self.join_children(&mut other);
        for child in &mut self.children {
            child.under.retain(|lock| self.held.contains(&HeldLock { lock: *lock, is_shared: false }));
        }
        self.environment.merge(&other.environment, merge) || before != self.outline()
    }
}
