//! Loads, stores and allocations.

use racelens_domains::Range;
use racelens_ir::{Extent, Op, Operand, Place, Var};

use super::machine::Summariser;
use super::ownership::Token;
use super::regions::Region;
use super::registers::base_of;
use super::state::State;
use super::value::{Address, Atom, Root};
use super::{AccessKind, Accessor, Action, Privacy, Provenance, SymbolicAccess};
use crate::memory::{PointsToSet, Target};

/// An access, but for where it goes.
#[derive(Clone, Copy)]
pub(super) struct AccessMode {
    pub size: Option<u64>,
    pub kind: AccessKind,
    pub atomic: bool,
    pub by: Accessor,
    /// The number that a write leaves there.
    pub written: Operand,
}

impl AccessMode {
    pub fn new(size: Option<u64>, kind: AccessKind, by: Accessor) -> Self {
        Self { size, kind, atomic: false, by, written: Operand::Unknown }
    }
}

impl Summariser<'_> {
    /// Of the pointer in a register, which leads to an address.
    pub(super) fn provenance(&self, state: &State, pointer: Option<Var>, address: Option<&Address>) -> Provenance {
        Provenance {
            privacy: address.map_or(Privacy::No, |address| self.privacy(state, address)),
            region: pointer
                .and_then(|var| state.regions.get(var))
                .filter(|region| !matches!(region, Region::Fresh(_)))
                .cloned(),
            ownership: self.ownership(state, pointer),
            unlent: pointer.and_then(|var| state.unlent.get(var)).copied().unwrap_or(Privacy::No),
        }
    }

    /// `base` is the register that the address comes from.
    pub(super) fn access(&mut self, state: &State, address: Address, base: Option<Var>, mode: AccessMode) {
        let AccessMode { size, kind, atomic, by, .. } = mode;
        if !self.is_recording() || size == Some(0) || !address.any(|object| object.shared, PointsToSet::any_shared) {
            return;
        }
        if matches!(address.root, Root::Object(object) if object.is_bookkeeping()) {
            return;
        }
        let provenance =
            if by == Accessor::UnknownBeyond { Provenance::NONE } else { self.provenance(state, base, Some(&address)) };
        if provenance.region.is_some() {
            self.enter(state, &address, base);
        }
        if kind == AccessKind::Write {
            self.note_write_to_lock(state, &address, mode, provenance.privacy);
        }
        if provenance.privacy != Privacy::Yes {
            let atoms: Vec<Atom> = address.atoms().chain(provenance.atoms()).collect();
            self.record(state, Action::Access(SymbolicAccess { address, size, kind, atomic, provenance, by }), atoms);
        }
    }

    fn note_write(&mut self, state: &mut State, address: &Address, size: Option<u64>, place: Option<&Place>) {
        self.effect.writes = true;
        state.overwrite(address, size, place.map(|place| place.ty));
        self.displace(state, address, size, place.is_some_and(|place| !place.ty.qualifiers.atomic));
    }

    pub(super) fn load(&mut self, state: &mut State, dst: Var, place: &Place, atomic: bool) {
        let address = self.address(state, place);
        let base = base_of(place);
        let mode = AccessMode { atomic, ..AccessMode::new(place.size(), AccessKind::Read, Accessor::Code) };
        self.access(state, address.clone(), base, mode);
        let is_traced = self.facts.targets(dst).any_shared_heap();
        let region = if is_traced { self.enter(state, &address, base) } else { None };
        let token = if !atomic { self.borrow(state, dst, place, &address, base) } else { None };
        // Naming the register takes its old name from these.
        self.set_region(state, dst, region);
        self.set_token(state, dst, token, Privacy::No);
        let holds_handle = |target: &Target| {
            target.object.handles.iter().any(|offsets| offsets.overlaps(1, target.position.offsets(), 1))
        };
        if address.any(|object| !object.handles.is_empty(), PointsToSet::any_handles)
            && address.targets().iter().all(holds_handle)
        {
            state.set(dst, state.sync.spawns.load(address));
        } else if atomic {
            state.set(dst, None);
            state.known.clear();
        } else if self.recall(state, dst, place, &address) && is_traced {
            state.unlent.set(dst, Some(Privacy::Yes));
        }
    }

    /// `op` is the store or the update, and `value` its operand.
    pub(super) fn write(&mut self, state: &mut State, op: &Op, place: &Place, value: Operand) {
        let atomic = !matches!(op, Op::Store { order: None, .. });
        let written = if matches!(op, Op::Store { .. }) && place.bits.is_none() { value } else { Operand::Unknown };
        if self.facts.of_operand(value).any_shared() {
            self.value(state, value);
        }
        let address = self.address(state, place);
        let base = base_of(place);
        self.store_in_region(state, &address, base, value, place.ty);
        let mode = AccessMode { atomic, written, ..AccessMode::new(place.size(), AccessKind::Write, Accessor::Code) };
        self.access(state, address.clone(), base, mode);
        let unlent = value.var().and_then(|var| state.unlent.get(var)) == Some(&Privacy::Yes);
        // A pointer that is stored where it already is moves nothing.
        let source = value.var().and_then(|var| state.tokens.get(var));
        let stays = matches!(source, Some(Token::Borrowed { from: Some(from), .. }) if from.is_same(&address));
        if !stays {
            self.note_write(state, &address, place.size(), if atomic { None } else { Some(place) });
            self.give(state, value, None, true);
        }
        self.publish(state, value);
        if address.any(|_| false, PointsToSet::any_outside)
            && let Some(function) = self.facts.callbacks(value)
        {
            self.register(state, function, None, None);
        }
        if atomic {
            self.release_memory(state);
        } else if !stays {
            self.note_stored(state, place, address, value, unlent);
        }
    }

    /// `byte` is what a write fills them with. With none, it is a read.
    pub(super) fn access_bytes(&mut self, state: &mut State, place: &Place, extent: Extent, byte: Option<Operand>) {
        let kind = if byte.is_some() { AccessKind::Write } else { AccessKind::Read };
        let written = byte.filter(|byte| *byte == Operand::Int(0)).unwrap_or(Operand::Unknown);
        let mut size = match extent {
            Extent::Typed => place.size(),
            Extent::Bytes(length) | Extent::Text(length) => {
                self.value(state, length).and_then(|length| length.constant()?.try_into().ok())
            }
            Extent::Rest => None,
            Extent::Object => Some(1),
        };
        let address = self.address(state, place);
        let atomic = extent == Extent::Typed && place.ty.qualifiers.atomic;
        // A string ends in its array, however many bytes are allowed for.
        if let Extent::Text(_) = extent {
            size.take_if(|size| address.targets().iter().any(|target| target.position.extent(None).1 < *size));
        }
        if kind == AccessKind::Write && extent != Extent::Object {
            self.note_write(state, &address, size, None);
        }
        let by = if extent == Extent::Object { Accessor::Object } else { Accessor::Bytes };
        self.access(state, address, base_of(place), AccessMode { size, kind, atomic, by, written });
    }

    pub(super) fn expire(&mut self, state: &mut State, local: &Place, by: Accessor) {
        let mode = AccessMode::new(local.size(), AccessKind::Write, by);
        let address = self.address(state, local);
        self.access(state, address, None, mode);
    }

    pub(super) fn copy(&mut self, state: &mut State, to: &Place, from: &Place, extent: Extent) {
        self.access_bytes(state, from, extent, None);
        self.access_bytes(state, to, extent, Some(Operand::Unknown));
        let is_numbers = !crate::memory::may_hold_pointers(from.ty) && !from.ty.is_character();
        let is_raw = matches!(extent, Extent::Bytes(count)
            if !is_numbers || count.int().zip(from.ty.size()).is_none_or(|(count, room)| count > room.into()));
        if self.is_recording() && (is_raw || (extent == Extent::Typed && crate::memory::may_hold_pointers(to.ty))) {
            let source = self.address(state, from).root_targets();
            self.scatter(source);
        }
    }

    pub(super) fn allocate(&mut self, state: &mut State, dst: Var) {
        state.name(dst, &self.facts.targets(dst), Range::ALL);
        state.private.push(Atom::Var(dst));
        self.set_region(state, dst, Some(Region::Fresh(dst)));
        self.set_token(state, dst, Some(Token::Owned { stale: None }), Privacy::Yes);
    }

    pub(super) fn free(&mut self, state: &mut State, pointer: Operand) {
        let address = self.pointer(state, pointer);
        let mode = AccessMode::new(None, AccessKind::Free, Accessor::Bytes);
        self.access(state, address.clone(), pointer.var(), mode);
        self.dissolve(state, &address, pointer.var());
    }
}
