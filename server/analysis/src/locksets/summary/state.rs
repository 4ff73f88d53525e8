//! The state of one path through a function.

use std::sync::Arc;

use racelens_domains::Range;
use racelens_domains::lockset::{Held, Lockset, Released, Status};
use racelens_ir::{Operand, Var};

use super::Privacy;
use super::by_register::ByRegister;
use super::equalities::KnownValue;
use super::lock_order::Comparison;
use super::ownership::{Stale, Token};
use super::regions::Region;
use super::spawns::Spawns;
use super::value::{Address, Atom, LockName, Substitution, Value, satisfying};
use crate::interpret;
use crate::memory::{Point, PointsToSet};

/// What has happened to locks and threads since some starting point.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct SyncState {
    pub locks: Lockset<LockName, Atom>,
    pub spawns: Spawns,
    pub comparisons: Vec<Comparison>,
}

impl SyncState {
    fn addresses(&self) -> impl Iterator<Item = &Address> {
        let locks = self
            .locks
            .held
            .iter()
            .map(|held| &held.key)
            .chain(self.locks.released.iter().flat_map(|released| &released.key));
        let handles = self.spawns.running.iter().map(|running| &running.handle).chain(&self.spawns.overwritten);
        let sources = locks.clone().flat_map(|lock| &lock.source).map(|source| &source.place);
        locks.map(|lock| &lock.address).chain(sources).chain(handles.flatten())
    }

    fn mentions(&self, test: &impl Fn(Atom) -> bool) -> bool {
        self.addresses().flat_map(Address::atoms).any(test)
            || self.locks.held.iter().any(|held| matches!(held.status, Status::Unless(atom) if test(atom)))
            || self.spawns.joined.iter().flat_map(Value::atoms).any(test)
            || self.comparisons.iter().flat_map(Comparison::atoms).any(test)
    }

    pub fn atoms(&self) -> impl Iterator<Item = Atom> {
        let compared = self.comparisons.iter().flat_map(Comparison::atoms);
        self.addresses()
            .flat_map(Address::atoms)
            .chain(self.spawns.joined.iter().flat_map(Value::atoms))
            .chain(compared)
    }

    fn rewritten_locks(&self, substitution: &impl Substitution) -> Lockset<LockName, Atom> {
        let name = |lock: &LockName| lock.rewrite(substitution);
        // A result that nothing can test any more counts as a success.
        let status = |status| match status {
            Status::Unless(atom) => match substitution(atom, &PointsToSet::default()) {
                Some(Value::Atom(atom, _, 0)) => Status::Unless(atom),
                _ => Status::Sure,
            },
            status => status,
        };
        Lockset {
            held: self
                .locks
                .held
                .iter()
                .map(|held| Held { key: name(&held.key), shared: held.shared, status: status(held.status) })
                .collect(),
            released: self
                .locks
                .released
                .iter()
                .map(|released| Released { key: released.key.as_ref().map(name), weak: released.weak })
                .collect(),
        }
    }

    pub fn rewrite(&mut self, substitution: &impl Substitution) {
        self.locks = self.rewritten_locks(substitution);
        self.spawns.rewrite(substitution);
        self.comparisons = self.comparisons.iter().filter_map(|comparison| comparison.rewrite(substitution)).collect();
    }

    /// Runs a called function's `next` after this.
    pub fn then(&mut self, next: &Self, substitution: &impl Substitution, callers: &[Point]) {
        self.locks.then(next.rewritten_locks(substitution));
        // Having got past a `pthread_once` twice is no more than once.
        let mut seen: Vec<LockName> = Vec::new();
        self.locks.held.retain(|held| {
            let repeated = held.key.is_once() && held.shared && seen.contains(&held.key);
            if held.key.is_once() && held.shared {
                seen.push(held.key.clone());
            }
            !repeated
        });
        if next.spawns.may_have_started() {
            self.unsettle_sources(|_| true);
        }
        self.spawns.then(&next.spawns, substitution, callers);
        self.comparisons.extend(next.comparisons.iter().filter_map(|comparison| comparison.rewrite(substitution)));
    }
}

/// What is known of registers, locks, threads and pointers on one path.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    /// A register that is absent may hold anything.
    values: ByRegister<Value>,
    /// In the order of the atoms.
    pub ranges: Vec<(Atom, Range)>,
    /// Pointers, and local variables, whose object no other thread can have reached since the function was entered.
    pub private: Vec<Atom>,
    pub sync: Arc<SyncState>,
    /// The oldest first.
    pub known: Vec<KnownValue>,
    pub regions: ByRegister<Region>,
    pub tokens: ByRegister<Token>,
    pub stale: Vec<Stale>,
    /// Pointers to allocations that no thread has been started with.
    pub unlent: ByRegister<Privacy>,
    /// The function's own clean-up handlers, the innermost last, each by the register that its `SetJump` sets.
    pub cleanups: Vec<Var>,
}

impl State {
    pub fn get(&self, var: Var) -> Option<&Value> {
        self.values.get(var)
    }

    pub fn set(&mut self, var: Var, value: Option<Value>) {
        self.values.set(var, value);
    }

    pub fn values(&self) -> impl Iterator<Item = (Var, &Value)> {
        self.values.iter()
    }

    /// What still holds however memory, locks and threads have changed.
    pub fn registers_only(&self) -> Self {
        let values = self.values.iter().filter(|(_, value)| !matches!(value, Value::Stored(_) | Value::Thread(_)));
        let values = values.map(|(var, value)| (var, value.clone())).collect();
        Self { values, ranges: self.ranges.clone(), cleanups: self.cleanups.clone(), ..Self::default() }
    }

    pub fn is_null(&self, operand: Operand) -> bool {
        let value = operand.var().and_then(|var| self.get(var));
        operand == Operand::Int(0) || value.is_some_and(|value| self.range(value).constant() == Some(0))
    }

    pub fn sync(&mut self) -> &mut SyncState {
        Arc::make_mut(&mut self.sync)
    }

    fn range_of(&self, atom: Atom) -> Range {
        self.ranges.binary_search_by_key(&atom, |entry| entry.0).map_or(Range::ALL, |position| self.ranges[position].1)
    }

    pub fn range(&self, value: &Value) -> Range {
        value.range(|atom| self.range_of(atom))
    }

    /// Narrows an atom. Says whether the path is still possible.
    pub fn narrow(&mut self, atom: Atom, range: Range) -> bool {
        let Some(range) = self.range_of(atom).meet(range) else { return false };
        match self.ranges.binary_search_by_key(&atom, |entry| entry.0) {
            Ok(position) => self.ranges[position].1 = range,
            Err(position) if range != Range::ALL => self.ranges.insert(position, (atom, range)),
            Err(_) => {}
        }
        let settled = if range.constant() == Some(0) { Status::Sure } else { Status::Failed };
        if (settled == Status::Sure || !range.contains(0))
            && self.sync.locks.held.iter().any(|held| held.status == Status::Unless(atom))
        {
            for held in self.sync().locks.held.iter_mut().filter(|held| held.status == Status::Unless(atom)) {
                held.status = settled;
            }
        }
        true
    }

    /// Assumes that a value is in a range. Says whether the path is still possible.
    pub fn assume(&mut self, value: &Value, range: Range) -> bool {
        match *value {
            Value::Atom(atom, _, plus) => plus.checked_neg().is_none_or(|minus| self.narrow(atom, range.plus(minus))),
            Value::Test(atom, op, constant) => match [range.contains(0), range.contains(1)] {
                [false, true] => self.narrow(atom, satisfying(op, constant)),
                [true, false] => self.narrow(atom, satisfying(op.negated(), constant)),
                [possible, _] => possible,
            },
            Value::Comparison(ref comparison) if range.contains(0) != range.contains(1) => {
                let holds = if range.contains(1) { (**comparison).clone() } else { comparison.negated() };
                holds.assume(&mut self.sync().comparisons);
                true
            }
            _ => self.range(value).meet(range).is_some(),
        }
    }

    /// Gives a register a value of its own, which equals nothing that went by that name before.
    pub fn name(&mut self, var: Var, targets: &PointsToSet, range: Range) -> Value {
        let atom = Atom::Var(var);
        self.forget(&|other| other == atom);
        self.narrow(atom, range);
        self.set(var, Some(Value::of(atom, targets)));
        Value::of(atom, targets)
    }

    /// Replaces the atoms that `affected` picks.
    pub fn rewrite(&mut self, affected: &impl Fn(Atom) -> bool, replacement: &impl Substitution) {
        let substitution = |atom, targets: &PointsToSet| {
            if affected(atom) { replacement(atom, targets) } else { Some(Value::of(atom, targets)) }
        };
        self.values.retain(|_, value| {
            !value.atoms().into_iter().any(affected) || value.rewrite(&substitution).map(|new| *value = new).is_some()
        });
        if self.sync.mentions(affected) {
            self.sync().rewrite(&substitution);
        }
        self.ranges.retain(|(atom, _)| !affected(*atom));
        self.private.retain(|atom| !affected(*atom));
        self.known.retain(|known| !known.address.atoms().chain(known.value.atoms()).any(affected));
        for Stale { place, .. } in &mut self.stale {
            *place = place.rewrite(&substitution);
        }
        self.regions.retain(|_, region| {
            if region.atoms().any(affected) {
                *region = region.rewrite(&substitution);
            }
            true
        });
        self.tokens.retain(|_, token| {
            if let Token::Borrowed { from, .. } = token {
                from.take_if(|from| from.atoms().any(affected));
            }
            true
        });
    }

    pub fn forget(&mut self, dead: &impl Fn(Atom) -> bool) {
        self.rewrite(dead, &|_, _: &PointsToSet| None);
    }

    /// Keeps only some registers, and the atoms that they mention or that are `lasting`.
    pub fn keep(&mut self, live: &[Var], lasting: impl Fn(Atom) -> bool) {
        let is_live = |var| live.binary_search(&var).is_ok();
        self.values.retain(|var, _| is_live(var));
        self.regions.retain(|var, _| is_live(var));
        self.tokens.retain(|var, _| is_live(var));
        self.unlent.retain(|var, _| is_live(var));
        let mut mentioned: Vec<Atom> = self.values.iter().flat_map(|(_, value)| value.atoms()).collect();
        for known in &self.known {
            if known.address.atoms().all(|atom| lasting(atom) || mentioned.contains(&atom)) {
                mentioned.extend(known.value.atoms());
            }
        }
        mentioned.sort_unstable();
        self.forget(&|atom| !lasting(atom) && mentioned.binary_search(&atom).is_err());
    }
}

impl interpret::State for State {
    const COARSEST: u8 = 2;
    type Merge = bool;

    fn agrees(&self, other: &Self, coarseness: u8) -> bool {
        let (a, b) = (&self.sync, &other.sync);
        coarseness >= 2
            || Arc::ptr_eq(a, b)
            || (a.locks == b.locks
                && (coarseness == 1 || (a.spawns.agrees(&b.spawns) && a.comparisons == b.comparisons)))
    }

    fn join(&mut self, other: &Self, widen: bool) -> bool {
        let merge = |a: Range, b: Range| if widen { a.widen(b) } else { a.join(b) };
        let values = self.values.iter().filter_map(|(var, own)| match other.get(var)? {
            theirs if theirs == own => Some((var, own.clone())),
            theirs => Some(merge(self.range(own), other.range(theirs)))
                .filter(|range| *range != Range::ALL)
                .map(|range| (var, Value::Number(range))),
        });
        let ranges = self.ranges.iter().map(|&(atom, range)| (atom, merge(range, other.range_of(atom))));
        let is_null: [&dyn Fn(Var) -> bool; 2] =
            [&|var| self.is_null(Operand::Var(var)), &|var| other.is_null(Operand::Var(var))];
        let mut joined = Self {
            known: self.known.iter().filter(|known| other.known.contains(known)).cloned().collect(),
            regions: self.regions.joined(&other.regions, is_null, |a, b| (a == b).then(|| a.clone())),
            tokens: self.tokens.joined(&other.tokens, is_null, Token::join),
            unlent: self.unlent.joined(&other.unlent, is_null, |a, b| (a == b).then_some(*a)),
            stale: self
                .stale
                .iter()
                .chain(other.stale.iter().filter(|stale| !self.stale.contains(stale)))
                .cloned()
                .collect(),
            values: values.collect(),
            ranges: ranges.filter(|(_, range)| *range != Range::ALL).collect(),
            private: self.private.iter().copied().filter(|atom| other.private.contains(atom)).collect(),
            sync: self.sync.clone(),
            cleanups: self.cleanups.clone(),
        };
        if self.sync != other.sync {
            let sync = joined.sync();
            sync.locks.join(&other.sync.locks);
            sync.spawns.join(&other.sync.spawns);
            sync.comparisons.retain(|comparison| other.sync.comparisons.contains(comparison));
        }
        std::mem::replace(self, joined) != *self
    }
}
