//! Comparisons that put locks in order, as `if (from < to)` does before it locks both.

use racelens_ir::{BinOp, Operand};

use super::machine::Summariser;
use super::state::State;
use super::value::{Address, Atom, Substitution, Value};
use crate::memory::PointsToSet;

/// A path keeps so many.
const MAX_COMPARISONS: usize = 4;
/// The outcomes of a comparison, as bits.
const LESS: u8 = 1;
const EQUAL: u8 = 2;
const GREATER: u8 = 4;

/// How two things may compare.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Comparison {
    /// An index is written as an address with no targets.
    sides: [Address; 2],
    /// What is compared is the contents of these places.
    loaded: bool,
    outcomes: u8,
}

/// What a thread goes by when it takes one lock after another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Rank {
    /// The distance from each lock to a field that is compared. With none, the locks' addresses are.
    pub field: Option<i64>,
    pub ascends: bool,
    /// The two can't be equal.
    pub is_strict: bool,
}

fn mirrored(outcomes: u8) -> u8 {
    (outcomes & EQUAL) | ((outcomes & LESS) << 2) | ((outcomes & GREATER) >> 2)
}

impl Comparison {
    pub fn atoms(&self) -> impl Iterator<Item = Atom> {
        self.sides.iter().flat_map(Address::atoms)
    }

    pub fn rewrite(&self, substitution: &impl Substitution) -> Option<Self> {
        let sides = self.sides.each_ref().map(|side| side.rewrite(substitution));
        let is_known = |side: &Address| side.linear().is_some_and(|linear| linear.terms.is_some());
        sides.iter().all(is_known).then_some(Self { sides, ..*self })
    }

    pub fn negated(&self) -> Self {
        Self { outcomes: self.outcomes ^ (LESS | EQUAL | GREATER), ..self.clone() }
    }

    /// Adds it to what is known.
    pub fn assume(&self, known: &mut Vec<Self>) {
        for old in known.iter_mut().filter(|old| old.loaded == self.loaded) {
            let matches = |first: usize| (0..2).all(|side| old.sides[side].is_same(&self.sides[side ^ first]));
            if let Some(first) = (0..2).find(|first| matches(*first)) {
                return old.outcomes &= if first == 0 { self.outcomes } else { mirrored(self.outcomes) };
            }
        }
        if known.len() < MAX_COMPARISONS {
            known.push(self.clone());
        }
    }

    /// The distance from a lock to one side, if that side is in the lock's object or is its index.
    fn distance(&self, side: usize, lock: &Address) -> Option<i64> {
        let own = self.sides[side].linear()?;
        let lock = lock.linear()?;
        match (own.root, lock.terms.as_deref()?) {
            (Err(atom), &[(index, _)]) if atom == index && !self.loaded && self.sides[side].moves.is_empty() => {
                Some(lock.offset)
            }
            _ => (own.root == lock.root && own.terms == lock.terms).then(|| own.offset.wrapping_sub(lock.offset)),
        }
    }

    /// What it says of taking one lock while holding another.
    pub fn rank(&self, held: &Address, wanted: &Address) -> Option<Rank> {
        let is_index = self.sides[0].root_targets().is_empty();
        if is_index && held.linear()?.root != wanted.linear()?.root {
            return None;
        }
        let (distance, outcomes) =
            [self.outcomes, mirrored(self.outcomes)].into_iter().enumerate().find_map(|(first, outcomes)| {
                let distance = self.distance(first, held)?;
                (self.distance(1 - first, wanted) == Some(distance)).then_some((distance, outcomes))
            })?;
        // Two objects may have equal fields.
        let is_ordered = outcomes & (LESS | GREATER) != LESS | GREATER && !(self.loaded && outcomes & EQUAL != 0);
        let ascends = outcomes & GREATER == 0;
        let is_strict = outcomes & EQUAL == 0;
        is_ordered.then_some(Rank { field: self.loaded.then_some(distance), ascends, is_strict })
    }
}

impl Summariser<'_> {
    pub(super) fn may_lead_to_lock(&self, targets: &PointsToSet) -> bool {
        targets
            .iter()
            .take(8)
            .any(|target| crate::locksets::lock_objects::holds_lock(self.db, self.program, target.object))
    }

    /// The value of a comparison of two things that may each lead to a lock.
    pub(super) fn comparison(
        &self,
        state: &State,
        op: BinOp,
        operands: [Operand; 2],
        values: [&Value; 2],
    ) -> Option<Value> {
        let has_lock = |address: &Address| self.may_lead_to_lock(&address.root_targets());
        let is_index = |operand: &Operand| {
            operand.var().is_some_and(|var| self.lock_indices.contains(&self.alias_classes[var.index()]))
        };
        let (sides, loaded) = match (values.map(Value::as_address), values.map(|value| state.source_of(value))) {
            _ if !self.nests_locks => return None,
            ([Some(a), Some(b)], _) if (has_lock(&a) && has_lock(&b)) || operands.iter().all(is_index) => {
                ([a, b], false)
            }
            (_, [Some(a), Some(b)]) if has_lock(a) && has_lock(b) && a.known_moves().eq(b.known_moves()) => {
                ([a.clone(), b.clone()], true)
            }
            _ => return None,
        };
        let outcomes = match op {
            BinOp::Lt => LESS,
            BinOp::Le => LESS | EQUAL,
            BinOp::Eq => EQUAL,
            BinOp::Ne => LESS | GREATER,
            BinOp::Ge => EQUAL | GREATER,
            _ => GREATER,
        };
        Some(Value::Comparison(Comparison { sides, loaded, outcomes }.into()))
    }
}
