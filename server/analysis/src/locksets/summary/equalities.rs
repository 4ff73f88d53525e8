//! Must-equalities for memory: two loads from one place give one value, as `s->dev` does in `lock(&s->dev->lock);
//! s->dev->count++`.
//!
//! That holds while this thread neither writes the place nor releases anything. Another thread's write in between would
//! race with the first load, and that race is reported.

use racelens_domains::Range;
use racelens_ir::{Operand, Place, Type, Var};

use super::machine::Summariser;
use super::state::State;
use super::value::{Address, Atom, Value};

const MAX_KNOWN: usize = 6;

/// What a place holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KnownValue {
    pub address: Address,
    pub ty: Type,
    pub value: Value,
    /// No thread has been started with it.
    pub unlent: bool,
}

/// Whether some bytes may overlap a place of some type. `ty` is absent for raw bytes.
pub(super) fn may_overlap(written: &Address, size: Option<u64>, ty: Option<Type>, place: &Address, own: Type) -> bool {
    if let Some((a, b)) = written.linear().zip(place.linear())
        && a.root == b.root
    {
        let distance = b.offset.saturating_sub(a.offset);
        let is_apart = size.is_some_and(|size| distance >= size as i64) || -distance >= own.size().unwrap_or(1) as i64;
        return !(is_apart && a.terms.is_some() && a.terms == b.terms) && (a.terms == b.terms || types_meet(ty, own));
    }
    types_meet(ty, own) && written.root_targets().may_share_object(&place.root_targets())
}

/// By C's rules, a pointer is not changed through an integer of another size, nor the other way round.
fn types_meet(written: Option<Type>, own: Type) -> bool {
    written.is_none_or(|ty| {
        ty.is_character() || ty.size() == own.size() || ty.pointee().is_some() == own.pointee().is_some()
    })
}

fn is_plain(place: &Place) -> bool {
    let is_number = place.ty.is_integer() || place.ty.pointee().is_some();
    is_number && place.bits.is_none() && !place.ty.qualifiers.volatile && !place.ty.qualifiers.atomic
}

impl State {
    fn remember(&mut self, known: KnownValue) {
        if known.address.linear().is_some_and(|linear| linear.terms.is_some()) {
            self.known.drain(..(self.known.len() + 1).saturating_sub(MAX_KNOWN));
            self.known.push(known);
        }
    }

    /// To be called for a write.
    pub(super) fn overwrite(&mut self, address: &Address, size: Option<u64>, ty: Option<Type>) {
        self.known.retain(|known| !may_overlap(address, size, ty, &known.address, known.ty));
    }

    /// After a lock is taken, a program means to look again. Only what has led to a lock is kept.
    pub(super) fn keep_known_for_locks(&mut self) {
        let mut needed = Vec::from_iter(self.sync.locks.held.iter().flat_map(|held| held.key.address.atoms()));
        for position in (0..self.known.len()).rev() {
            if self.known[position].value.atoms().iter().any(|atom| needed.contains(atom)) {
                needed.extend(self.known[position].address.atoms());
            } else {
                self.known.remove(position);
            }
        }
    }

    /// The place that a value was loaded from.
    pub(super) fn source_of(&self, value: &Value) -> Option<&Address> {
        self.known.iter().find(|known| known.value == *value).map(|known| &known.address)
    }
}

impl Summariser<'_> {
    /// Sets the register of a plain load. Says whether no thread has been started with the value.
    pub(super) fn recall(&self, state: &mut State, dst: Var, place: &Place, address: &Address) -> bool {
        let is_it = |known: &KnownValue| known.ty.scalar() == place.ty.scalar() && known.address.is_same(address);
        let old = match state.known.iter().position(is_it) {
            Some(at) if is_plain(place) => Some(state.known.remove(at)),
            _ => None,
        };
        let unlent = old.as_ref().is_some_and(|old| old.unlent);
        // A value that has been tested is not reused, so that no second test of memory is ever taken as settled.
        let value = match old.map(|old| old.value).filter(|value| state.range(value) == Range::ALL) {
            Some(value) => value,
            None if is_plain(place) && address.atoms().all(|atom| atom != Atom::Var(dst)) => {
                state.name(dst, &self.facts.targets(dst), Range::ALL)
            }
            None => {
                state.set(dst, None);
                return false;
            }
        };
        state.set(dst, Some(value.clone()));
        state.remember(KnownValue { address: address.clone(), ty: place.ty, value, unlent });
        unlent
    }

    /// Notes the pointer that a plain store has left.
    pub(super) fn note_stored(&self, state: &mut State, place: &Place, address: Address, value: Operand, unlent: bool) {
        let value = value.var().and_then(|var| state.get(var)).filter(|value| matches!(value, Value::Atom(_, _, 0)));
        if let Some(value) = value.cloned()
            && is_plain(place)
            && place.ty.pointee().is_some()
        {
            state.remember(KnownValue { address, ty: place.ty, value, unlent });
        }
    }
}
