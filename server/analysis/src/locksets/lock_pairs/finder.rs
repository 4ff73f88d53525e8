//! Finds the functions that may be a pair, and the trials that they pass.

use racelens_ir::{LockMode, Op, Operand, Program, Symbol, Type, Var};
use racelens_syntax::Db;

use super::survey::{Conduct, conduct, own_conduct};
use super::{Checker, Checks, Handle, Passage, Success, Trial, object_type, parameter};
use crate::IndexSet;
use crate::memory::{self, Origin};

/// So many functions are tried as the one that sets a lock up.
const MAX_SET_UPS: usize = 4;
/// So many variables are tried as the lock, each as its initialiser has it.
const MAX_HANDLES: usize = 3;
/// So many layers of wrappers are looked through.
const MAX_WRAPPERS: usize = 4;

/// Two functions, of which the first may take a lock and the second release it.
type Pair = [Symbol; 2];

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
