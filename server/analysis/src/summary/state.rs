//! The state of one path through a function.

use std::sync::Arc;

use racelens_domains::Range;
use racelens_domains::lockset::{Held, Lockset, Released, Status};
use racelens_ir::Var;

use super::spawns::Spawns;
use super::value::{Address, Atom, LockName, Meaning, Value, satisfying};
use crate::interpret;
use crate::objects::{Point, Targets};

/// What has happened to locks and threads since some starting point.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Sync {
    pub locks: Lockset<LockName, Atom>,
    pub spawns: Spawns,
}

impl Sync {
    fn addresses(&self) -> impl Iterator<Item = &Address> {
        let locks = self
            .locks
            .held
            .iter()
            .map(|held| &held.key)
            .chain(self.locks.released.iter().flat_map(|released| &released.key));
        let handles = self.spawns.running.iter().map(|running| &running.handle).chain(&self.spawns.overwritten);
        locks.map(|lock| &lock.address).chain(handles.flatten())
    }

    fn mentions(&self, test: &impl Fn(Atom) -> bool) -> bool {
        self.addresses().flat_map(Address::atoms).any(test)
            || self.locks.held.iter().any(|held| matches!(held.status, Status::Unless(atom) if test(atom)))
            || self.spawns.joined.iter().flat_map(Value::atoms).any(test)
    }

    pub fn atoms(&self) -> impl Iterator<Item = Atom> {
        self.addresses().flat_map(Address::atoms).chain(self.spawns.joined.iter().flat_map(Value::atoms))
    }

    fn rewritten_locks(&self, meaning: &impl Meaning) -> Lockset<LockName, Atom> {
        let name = |lock: &LockName| LockName { address: lock.address.rewrite(meaning), once: lock.once };
        // A result that nothing can test any more counts as a success.
        let status = |status| match status {
            Status::Unless(atom) => match meaning(atom, &Targets::default()) {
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

    pub fn rewrite(&mut self, meaning: &impl Meaning) {
        self.locks = self.rewritten_locks(meaning);
        self.spawns.rewrite(meaning);
    }

    /// Runs a called function's `next` after this.
    pub fn then(&mut self, next: &Self, meaning: &impl Meaning, callers: &[Point]) {
        self.locks.then(next.rewritten_locks(meaning));
        // Having got past a `pthread_once` twice is no more than once.
        let mut seen: Vec<LockName> = Vec::new();
        self.locks.held.retain(|held| {
            let repeated = held.key.once && held.shared && seen.contains(&held.key);
            seen.extend((held.key.once && held.shared).then(|| held.key.clone()));
            !repeated
        });
        self.spawns.then(&next.spawns, meaning, callers);
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    /// In the order of the registers. One that is absent may hold anything.
    values: Vec<(Var, Value)>,
    /// In the order of the atoms.
    pub ranges: Vec<(Atom, Range)>,
    /// Pointers, and local variables, whose object no other thread can have reached since the function was entered.
    pub private: Vec<Atom>,
    pub sync: Arc<Sync>,
}

impl State {
    pub fn get(&self, var: Var) -> Option<&Value> {
        self.values.binary_search_by_key(&var, |entry| entry.0).ok().map(|position| &self.values[position].1)
    }

    pub fn set(&mut self, var: Var, value: Option<Value>) {
        match (self.values.binary_search_by_key(&var, |entry| entry.0), value) {
            (Ok(position), Some(value)) => self.values[position].1 = value,
            (Err(position), Some(value)) => self.values.insert(position, (var, value)),
            (Ok(position), None) => _ = self.values.remove(position),
            (Err(_), None) => {}
        }
    }

    pub fn sync(&mut self) -> &mut Sync {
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
        let settled = if range.constant() == Some(0) { Status::Sure } else { Status::Doubtful };
        if (settled == Status::Sure || !range.contains(0))
            && self.sync.locks.held.iter().any(|held| held.status == Status::Unless(atom))
        {
            self.sync()
                .locks
                .held
                .iter_mut()
                .filter(|held| held.status == Status::Unless(atom))
                .for_each(|held| held.status = settled);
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
            _ => self.range(value).meet(range).is_some(),
        }
    }

    /// Gives a register a value of its own, which equals nothing that went by that name before.
    pub fn name(&mut self, var: Var, targets: &Targets, range: Range) -> Value {
        let atom = Atom::Var(var);
        self.forget(&|other| other == atom);
        self.narrow(atom, range);
        self.set(var, Some(Value::of(atom, targets)));
        Value::of(atom, targets)
    }

    /// Replaces the atoms that `affected` picks.
    pub fn rewrite(&mut self, affected: &impl Fn(Atom) -> bool, replacement: &impl Meaning) {
        let meaning = |atom, targets: &Targets| {
            if affected(atom) { replacement(atom, targets) } else { Some(Value::of(atom, targets)) }
        };
        self.values.retain_mut(|(_, value)| {
            !value.atoms().into_iter().any(affected) || value.rewrite(&meaning).map(|new| *value = new).is_some()
        });
        if self.sync.mentions(affected) {
            self.sync().rewrite(&meaning);
        }
        self.ranges.retain(|(atom, _)| !affected(*atom));
        self.private.retain(|atom| !affected(*atom));
    }

    pub fn forget(&mut self, dead: &impl Fn(Atom) -> bool) {
        self.rewrite(dead, &|_, _: &Targets| None);
    }

    /// Keeps only some registers, and the atoms that they mention or that are `lasting`.
    pub fn keep(&mut self, live: &[Var], lasting: impl Fn(Atom) -> bool) {
        self.values.retain(|(var, _)| live.binary_search(var).is_ok());
        let mut mentioned: Vec<Atom> = self.values.iter().flat_map(|(_, value)| value.atoms()).collect();
        mentioned.sort_unstable();
        self.forget(&|atom| !lasting(atom) && mentioned.binary_search(&atom).is_err());
    }
}

impl interpret::State for State {
    const COARSEST: u8 = 2;
    type Merge = bool;

    fn agrees(&self, other: &Self, coarseness: u8) -> bool {
        let (a, b) = (&self.sync, &other.sync);
        coarseness >= 2 || Arc::ptr_eq(a, b) || (a.locks == b.locks && (coarseness == 1 || a.spawns.agrees(&b.spawns)))
    }

    fn join(&mut self, other: &Self, widen: bool) -> bool {
        let merge = |a: Range, b: Range| if widen { a.widen(b) } else { a.join(b) };
        let values = self.values.iter().filter_map(|(var, own)| match other.get(*var)? {
            theirs if theirs == own => Some((*var, own.clone())),
            theirs => Some(merge(self.range(own), other.range(theirs)))
                .filter(|range| *range != Range::ALL)
                .map(|range| (*var, Value::Number(range))),
        });
        let ranges = self.ranges.iter().map(|&(atom, range)| (atom, merge(range, other.range_of(atom))));
        let mut joined = Self {
            values: values.collect(),
            ranges: ranges.filter(|(_, range)| *range != Range::ALL).collect(),
            private: self.private.iter().copied().filter(|atom| other.private.contains(atom)).collect(),
            sync: self.sync.clone(),
        };
        if self.sync != other.sync {
            let sync = joined.sync();
            sync.locks.join(&other.sync.locks);
            sync.spawns.join(&other.sync.spawns);
        }
        std::mem::replace(self, joined) != *self
    }
}
