//! The pairs of functions that a program uses as a lock, however they are built.
//!
//! A pair is two small functions that some function calls one after the other, of which the first may wait and the second may end
//! a wait. It counts as a lock if a [`Checker`] finds that it keeps a few callers apart in every execution. That says nothing of
//! more callers, or of what else the program does to the lock. So it clears no race unless its [`Design`] is proved too.

mod design;
mod survey;

pub use design::{Design, Setting, Written};
pub(crate) use design::{Locks, Place, designs, may_be_in_lock};
use racelens_ir::{LockMode, Op, Operand, Program, Symbol, Type, Var};
use racelens_syntax::Db;
use survey::{Conduct, conduct, own_conduct};

use crate::memory::{self, Object, Origin};
use crate::{IndexMap, IndexSet};

/// So many functions are tried as the one that sets a lock up.
const MAX_SET_UPS: usize = 4;
/// So many variables are tried as the lock, each as its initialiser has it.
const MAX_HANDLES: usize = 3;
/// So many layers of wrappers are looked through.
const MAX_WRAPPERS: usize = 4;

/// The results with which a function has taken a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Success {
    Any,
    Zero,
    NotZero,
}

/// One way to go through a critical section.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Passage {
    pub acquire: Symbol,
    pub success: Success,
    pub mode: LockMode,
    pub release: Symbol,
}

/// What the functions' first parameter points to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Handle {
    /// They have no such parameter, and work on this variable.
    Implied(Symbol),
    /// It is at this offset in a variable, which may have an initialiser.
    Within(Symbol, i64),
    Zeroes,
}

/// Some threads that share one lock. Any other pointer that a thread passes is to zeroes of its own, and any number is its index.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Trial {
    pub handle: Handle,
    pub set_up: Option<Symbol>,
    /// The first is exclusive, and always succeeds.
    pub threads: Vec<Passage>,
}

/// What later stages say of a pair, since it takes an interpreter and a prover. A database with none knows no pairs.
#[salsa::input(singleton)]
pub struct Checker {
    #[returns(copy)]
    pub checks: Checks,
}

#[derive(Clone, Copy)]
pub struct Checks {
    /// Whether a trial's threads keep out of one another's sections, and leave the lock free, if every atomic is sequentially consistent.
    pub passes: for<'db> fn(&'db dyn Db, Program<'db>, Trial) -> bool,
    /// Whether a design is a lock for any number of threads under the program's memory model, after some settings.
    pub is_proved: for<'db> fn(&'db dyn Db, Program<'db>, Design, Vec<Setting>) -> bool,
}

/// The ways of holding a lock that a function can end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Modes {
    exclusive: bool,
    shared: bool,
}

impl Modes {
    pub fn has(self, mode: LockMode) -> bool {
        if mode == LockMode::Shared { self.shared } else { self.exclusive }
    }

    fn add(&mut self, mode: LockMode) {
        *if mode == LockMode::Shared { &mut self.shared } else { &mut self.exclusive } = true;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Duty {
    Take(LockMode, Success),
    Release(Modes),
}

/// What a call does to a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Part {
    /// The function that takes the lock exclusively, which stands for its kind.
    pub kind: Symbol,
    /// Of the lock, or 1 if that is not known.
    pub size: u16,
    /// With none, the lock is what the first argument points to.
    pub variable: Option<Object>,
    pub duty: Duty,
}

/// Two functions, of which the first may take a lock and the second release it.
type Pair = [Symbol; 2];

fn parameter(db: &dyn Db, program: Program<'_>, function: Symbol, position: usize) -> Option<Type> {
    let body = racelens_ir::body(db, program, function)?;
    body.locals[..body.parameters].get(position).map(|parameter| parameter.ty)
}

/// What a function's first parameter points to.
#[salsa::tracked(returns(copy))]
fn object_type<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<Type> {
    parameter(db, program, function, 0)?.pointee().map(Type::unqualified)
}

/// How some code calls the functions that may be of a pair.
#[derive(Debug, Default, PartialEq, Eq)]
struct Calls {
    pairs: IndexSet<Pair>,
    /// Those that may release a lock, where nothing before may have waited for one.
    unpaired: IndexSet<Symbol>,
}

#[salsa::tracked]
fn calls_of<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Calls {
    let callees = own_conduct(db, program, function).1.iter().map(|call| call.0);
    let has = |callee: Symbol, does: fn(&Conduct) -> bool| conduct(db, program, callee).is_some_and(does);
    let (mut earlier, mut calls) = (IndexSet::default(), Calls::default());
    for callee in callees.filter(|callee| has(*callee, |own| own.signals)) {
        let fits = |acquire: &Symbol| {
            *acquire != callee && object_type(db, program, *acquire) == object_type(db, program, callee)
        };
        let acquires = Vec::from_iter(earlier.iter().copied().filter(fits));
        calls.unpaired.extend(acquires.iter().all(|acquire| !has(*acquire, |own| own.waits)).then_some(callee));
        calls.pairs.extend(acquires.into_iter().map(|acquire| [acquire, callee]));
        earlier.extend(has(callee, |own| own.watches).then_some(callee));
    }
    calls
}

struct Finder<'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    checks: Checks,
    functions: &'db [Symbol],
    passed: Vec<Trial>,
}

impl Finder<'_> {
    /// The one function that another leaves all its synchronising to.
    fn wrapped(&self, function: Symbol) -> Option<Symbol> {
        let (own, calls) = own_conduct(self.db, self.program, function);
        let synchronises = |own: &Conduct| own.watches || own.signals;
        let mut inner = calls.iter().filter(|call| conduct(self.db, self.program, call.0).is_some_and(synchronises));
        inner.next().filter(|_| !synchronises(own) && inner.next().is_none()).map(|call| call.0)
    }

    /// A pair and those that it wraps, the innermost first.
    fn layers(&self, pair: Pair) -> Vec<Pair> {
        let inner = |[acquire, release]: &Pair| Some([self.wrapped(*acquire)?, self.wrapped(*release)?]);
        let mut layers = Vec::from_iter(std::iter::successors(Some(pair), inner).take(MAX_WRAPPERS));
        layers.retain(|pair| pair[0] != pair[1] && self.object_type(pair[0]) == self.object_type(pair[1]));
        layers.reverse();
        layers
    }

    fn object_type(&self, function: Symbol) -> Option<Type> {
        object_type(self.db, self.program, function)
    }

    fn names(&self, function: Symbol, variable: Symbol) -> bool {
        conduct(self.db, self.program, function).is_some_and(|own| own.variables.contains(&variable))
    }

    fn waits(&self, function: Symbol) -> bool {
        conduct(self.db, self.program, function).is_some_and(|own| own.waits)
    }

    /// The locks to try a pair on.
    fn handles(&self, [acquire, release]: Pair) -> Vec<Handle> {
        if self.object_type(acquire).is_none() {
            let variables = conduct(self.db, self.program, acquire).into_iter().flat_map(|conduct| &conduct.variables);
            let shared =
                variables.clone().filter(|own| !racelens_ir::variable(self.db, self.program, **own).thread_local);
            let shared = shared.min_by_key(|variable| !self.names(release, **variable));
            let has_common = variables.into_iter().any(|variable| self.names(release, *variable));
            return Vec::from_iter(shared.filter(|_| has_common).copied().map(Handle::Implied));
        }
        let targets = memory::facts(self.db, self.program, acquire).of_operand(Operand::Var(Var(0)));
        let within = targets.iter().filter_map(|target| match target.object.origin {
            Origin::Global(variable) => Some(Handle::Within(variable, target.position.offsets().base())),
            _ => None,
        });
        let within = Vec::from_iter(within.take(MAX_HANDLES));
        if within.is_empty() { vec![Handle::Zeroes] } else { within }
    }

    /// Whether a function works on a lock of the same kind as another does.
    fn shares_lock(&self, function: Symbol, other: Symbol, handle: Handle) -> bool {
        self.object_type(function) == self.object_type(other)
            && !matches!(handle, Handle::Implied(variable) if !self.names(function, variable))
    }

    fn set_ups(&self, pair: Pair, handle: Handle) -> impl Iterator<Item = Symbol> {
        let may_set_up = move |function: &Symbol| {
            !pair.contains(function)
                && self.shares_lock(*function, pair[0], handle)
                && conduct(self.db, self.program, *function).is_some_and(|own| own.stores && !own.waits)
                && !own_conduct(self.db, self.program, *function).1.iter().any(|call| pair.contains(&call.0))
                && racelens_ir::body(self.db, self.program, *function).is_some_and(|body| {
                    !body.synthetic && !body.instrs().any(|instr| matches!(instr.op, Op::Spawn { .. }))
                })
        };
        self.functions.iter().copied().filter(may_set_up).take(MAX_SET_UPS)
    }

    fn passages(&self) -> impl Iterator<Item = &Passage> {
        self.passed.iter().flat_map(|trial| &trial.threads)
    }

    fn has_passed(&self, [acquire, release]: Pair) -> bool {
        self.passages().any(|own| (own.acquire, own.release) == (acquire, release))
    }

    /// A trial in which a pair is an exclusive lock. One that is told its caller's number may be for two callers only.
    fn exclusive(&self, pair @ [acquire, release]: Pair) -> Option<Trial> {
        let handles = self.waits(acquire).then(|| self.handles(pair))?;
        let passage = Passage { acquire, success: Success::Any, mode: LockMode::Exclusive, release };
        let is_numbered = (0..2).any(|at| parameter(self.db, self.program, acquire, at).is_some_and(Type::is_integer));
        let counts = if is_numbered { &[3, 2][..] } else { &[3] };
        let set_ups = handles
            .first()
            .into_iter()
            .flat_map(|&handle| self.set_ups(pair, handle).map(move |set_up| (handle, Some(set_up))));
        let starts = handles.iter().map(|handle| (*handle, None)).chain(set_ups);
        let mut trials = starts.flat_map(|(handle, set_up)| {
            counts.iter().map(move |count| Trial { handle, set_up, threads: vec![passage; *count] })
        });
        trials.find(|trial| (self.checks.passes)(self.db, self.program, trial.clone()))
    }

    /// A trial in which a pair is another way through a known lock: for reading, or with a way to fail.
    fn alternative(&self, [acquire, release]: Pair, known: &Trial) -> Option<Trial> {
        let writer = known.threads[0];
        if acquire == writer.acquire || !self.shares_lock(acquire, writer.acquire, known.handle) {
            return None;
        }
        // A try that always fails at a lock which is never released passes every trial. So it needs a release that is known.
        let is_known = self.passages().any(|own| own.release == release);
        let tries = [Success::NotZero, Success::Zero].into_iter().filter(|_| is_known);
        let successes = Vec::from_iter(self.waits(acquire).then_some(Success::Any).into_iter().chain(tries));
        let ways = [LockMode::Exclusive, LockMode::Shared].into_iter().flat_map(|mode| {
            successes.iter().map(move |success| Passage { acquire, success: *success, mode, release })
        });
        let mut trials = ways.map(|way| {
            let mut trial = known.clone();
            trial.threads[1..].fill(way);
            trial
        });
        trials.find(|trial| (self.checks.passes)(self.db, self.program, trial.clone()))
    }

    fn add(&mut self, pair: Pair, find: impl Fn(&Self, Pair) -> Option<Trial>) {
        let layers = self.layers(pair);
        if !layers.iter().any(|pair| self.has_passed(*pair)) {
            let found = layers.into_iter().find_map(|pair| find(self, pair));
            self.passed.extend(found);
        }
    }
}

/// The trials that the program's pairs have passed.
#[salsa::tracked]
pub fn trials<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<Trial> {
    let Some(checker) = Checker::try_get(db).filter(|_| !program.is_slice(db)) else { return Vec::new() };
    let functions = Vec::from_iter(memory::solution(db, program).reachable.iter().copied());
    let calls = Vec::from_iter(functions.iter().map(|function| calls_of(db, program, *function)));
    let mut pairs = IndexSet::from_iter(calls.iter().flat_map(|calls| &calls.pairs).copied());
    let unpaired = IndexSet::from_iter(calls.iter().flat_map(|calls| &calls.unpaired));
    let mut finder = Finder { db, program, checks: checker.checks(db), functions: &functions, passed: Vec::new() };
    // What sets a lock up frees it too. It is called without the lock, and is no release where there is another.
    pairs.sort_by_cached_key(|[_, release]| unpaired.contains(release));
    for &pair @ [acquire, release] in &pairs {
        if !(unpaired.contains(&release) && finder.passages().any(|own| own.acquire == acquire)) {
            finder.add(pair, Finder::exclusive);
        }
    }
    let exclusive = finder.passed.clone();
    pairs.sort_by_cached_key(|[acquire, _]| !finder.waits(*acquire));
    for pair in &pairs {
        finder.add(*pair, |finder, pair| exclusive.iter().find_map(|known| finder.alternative(pair, known)));
    }
    finder.passed
}

#[salsa::tracked]
fn parts<'db>(db: &'db dyn Db, program: Program<'db>) -> IndexMap<Symbol, Part> {
    let mut parts = IndexMap::<Symbol, Part>::default();
    for trial in trials(db, program) {
        // Two ways to take a lock have one way to release it.
        let first = trial.threads[0];
        let kind = parts.get(&first.release).or(parts.get(&first.acquire)).map_or(first.acquire, |part| part.kind);
        let variable = match trial.handle {
            Handle::Implied(variable) => {
                let ty = racelens_ir::variable(db, program, variable).ty;
                Some(memory::solution(db, program).object(db, program, Origin::Global(variable), ty))
            }
            _ => None,
        };
        let ty = object_type(db, program, kind).map(|ty| racelens_ir::program::completed(db, program, kind, ty));
        let size = ty.and_then(Type::size).and_then(|size| size.try_into().ok());
        let part = |duty| Part { kind, size: size.unwrap_or(1).max(1), variable, duty };
        for passage in &trial.threads {
            parts.entry(passage.acquire).or_insert(part(Duty::Take(passage.mode, passage.success)));
            let release = parts.entry(passage.release).or_insert(part(Duty::Release(Modes::default())));
            if let Duty::Release(modes) = &mut release.duty {
                modes.add(passage.mode);
            }
        }
    }
    parts
}

#[salsa::tracked(returns(copy))]
pub(crate) fn has_pairs<'db>(db: &'db dyn Db, program: Program<'db>) -> bool {
    !parts(db, program).is_empty()
}

#[salsa::tracked(returns(copy))]
fn known_part<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<Part> {
    parts(db, program).get(&function).copied()
}

/// What a direct call of a function does to a lock, if that is one of a pair.
pub(crate) fn part(db: &dyn Db, program: Program<'_>, function: Symbol) -> Option<Part> {
    has_pairs(db, program).then(|| known_part(db, program, function))?
}

impl Trial {
    /// What its lock has as its [`LockKind::Pair`](super::summary::value::LockKind::Pair).
    pub fn kind(&self, db: &dyn Db, program: Program<'_>) -> Option<Symbol> {
        Some(part(db, program, self.threads[0].acquire)?.kind)
    }
}
