//! Who owns an allocation.
//!
//! Each allocation has one *token*. It starts in the register that gets the pointer, and moves with the pointer into memory,
//! to a new thread, or to the thread that joins. A load only borrows it, until the thread next releases something. If
//! the thread overwrites the place before that, as taking a job off a queue does, the token is its own. An access by the owner is
//! then ordered with every other access that owns or borrows.
//!
//! That holds of an allocation site only if every pointer to it that is ever stored takes the token with it. Where one does
//! not, the site is noted as *copied*, and its tokens prove nothing.
//!
//! A second and simpler token is only ever *lent*, to one new thread, however many pointers are stored.

use racelens_ir::{Operand, Passing, Place, Var};

use super::equalities::may_overlap;
use super::machine::Summariser;
use super::state::State;
use super::value::{Address, Root, Value};
use super::{Effect, Privacy};
use crate::memory::{Object, PointsToSet};

/// A function keeps track of so many places that have lost their tokens.
const MAX_STALE: usize = 4;
/// A load from more objects than this is not known to be from a container.
const MAX_CONTAINERS: usize = 16;

/// What a register has of the token of the allocation that it points to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Token {
    /// With the offset of a pointer in the object whose own token has been moved on.
    Owned { stale: Option<i64> },
    /// The token is in this place, if that is known. It is `kept` if no other thread can take it from there.
    Borrowed { from: Option<Address>, kept: bool },
    /// What the caller has of a parameter. With the offset of a pointer that has been overwritten since.
    Like { parameter: u32, cleaned: Option<i64>, released: bool },
    /// It is reached from a parameter.
    Beneath { parameter: u32, released: bool },
}

impl Token {
    pub(super) fn join(&self, other: &Self) -> Option<Self> {
        Some(match (self, other) {
            _ if self == other => self.clone(),
            (Self::Owned { stale: a }, Self::Owned { stale: b }) if a.is_none() || b.is_none() => {
                Self::Owned { stale: a.or(*b) }
            }
            (Self::Borrowed { kept: a, .. }, Self::Borrowed { kept: b, .. }) => {
                Self::Borrowed { from: None, kept: *a && *b }
            }
            (
                &Self::Like { parameter, cleaned, released },
                &Self::Like { parameter: theirs, cleaned: their_cleaned, released: later },
            ) if parameter == theirs => Self::Like {
                parameter,
                cleaned: if cleaned == their_cleaned { cleaned } else { None },
                released: released || later,
            },
            (
                &(Self::Like { parameter, released, .. } | Self::Beneath { parameter, released }),
                &(Self::Like { parameter: theirs, released: later, .. }
                | Self::Beneath { parameter: theirs, released: later }),
            ) if parameter == theirs => Self::Beneath { parameter, released: released || later },
            _ => return None,
        })
    }

    fn ownership(&self) -> RelativeOwnership {
        match *self {
            Self::Owned { stale: None } => RelativeOwnership::Has(Ownership::Owns),
            Self::Owned { .. } => RelativeOwnership::Has(Ownership::OwnsShell),
            Self::Borrowed { kept, .. } => {
                RelativeOwnership::Has(if kept { Ownership::Keeps } else { Ownership::Borrows })
            }
            Self::Like { parameter, released, .. } => RelativeOwnership::Like { parameter, beneath: false, released },
            Self::Beneath { parameter, released } => RelativeOwnership::Like { parameter, beneath: true, released },
        }
    }
}

/// What a thread has of a token.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Ownership {
    #[default]
    None,
    Borrows,
    /// It owns the object, but not all that the object points to.
    OwnsShell,
    /// It owns what holds the token.
    Keeps,
    Owns,
}

/// An [`Ownership`] in terms of a function's parameters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RelativeOwnership {
    Has(Ownership),
    Like { parameter: u32, beneath: bool, released: bool },
}

impl RelativeOwnership {
    pub fn resolve(self, of_parameter: impl Fn(u32) -> Ownership) -> Ownership {
        match self {
            Self::Has(ownership) => ownership,
            Self::Like { parameter, beneath, released } => match of_parameter(parameter) {
                Ownership::Borrows if released => Ownership::None,
                Ownership::OwnsShell if beneath => Ownership::None,
                Ownership::Owns if beneath => Ownership::Keeps,
                ownership => ownership,
            },
        }
    }
}

/// A function passes on the token of a parameter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Transfer {
    pub parameter: u32,
    pub cleaned: Option<i64>,
    /// It stores the pointer. Otherwise it only starts a thread with it.
    pub is_stored: bool,
}

/// A place whose token has been moved on, though its pointer is still there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stale {
    pub place: Address,
    /// What that pointer may lead to.
    pub held: PointsToSet,
}

impl Summariser<'_> {
    pub(super) fn ownership(&self, state: &State, pointer: Option<Var>) -> RelativeOwnership {
        pointer.and_then(|var| state.tokens.get(var)).map_or(RelativeOwnership::Has(Ownership::None), Token::ownership)
    }

    pub(super) fn set_token(&self, state: &mut State, dst: Var, token: Option<Token>, unlent: Privacy) {
        if self.has_regions && self.facts.targets(dst).any_shared_heap() {
            state.tokens.set(dst, token);
            state.unlent.set(dst, if unlent == Privacy::No { None } else { Some(unlent) });
        } else {
            state.tokens.set(dst, None);
            state.unlent.set(dst, None);
        }
    }

    /// Whether two registers may have one token.
    fn may_be_same(&self, a: Var, b: Var) -> bool {
        let alias_class = [a, b].map(|var| self.alias_classes[var.index()]);
        let are_loaded = alias_class.iter().all(|alias_class| self.loaded.contains(alias_class));
        alias_class[0] == alias_class[1]
            || (are_loaded && self.facts.targets(a).may_share_object(&self.facts.targets(b)))
    }

    pub(super) fn copied(&mut self, targets: PointsToSet) {
        if self.is_recording() && targets.any_shared_heap() {
            self.notes.copied.insert(targets);
        }
    }

    /// Whether the pointers in an object can be borrowed by whoever reaches it. None of those may be left stale.
    fn is_container(&self, object: Object, held: &PointsToSet) -> bool {
        let is_alone = || object.unique && held.iter().all(|target| target.object.ty != object.ty);
        !object.is_outside()
            && (!object.is_heap() || is_alone() || super::regions::is_root(self.db, self.program, object))
    }

    /// What a plain load gives of a token.
    pub(super) fn borrow(
        &self,
        state: &State,
        dst: Var,
        place: &Place,
        address: &Address,
        base: Option<Var>,
    ) -> Option<Token> {
        let held = self.facts.targets(dst);
        let places = address.root_targets();
        let is_stale = |stale: &Stale| may_overlap(&stale.place, place.size(), None, address, place.ty);
        if !self.has_regions || !held.any_shared_heap() || state.stale.iter().any(is_stale) {
            return None;
        }
        let from = Some(address.clone());
        match base.and_then(|base| state.tokens.get(base)) {
            _ if places.len() <= MAX_CONTAINERS
                && places.iter().all(|target| self.is_container(target.object, &held)) =>
            {
                Some(Token::Borrowed { from, kept: !places.any_shared() })
            }
            Some(Token::Owned { stale: Some(stale) }) if address.targets().offset().is_none_or(|own| own == *stale) => {
                None
            }
            Some(Token::Owned { .. }) => Some(Token::Borrowed { from, kept: true }),
            Some(&Token::Borrowed { kept, .. }) => Some(Token::Borrowed { from, kept }),
            Some(&(Token::Like { parameter, released, .. } | Token::Beneath { parameter, released })) => {
                Some(Token::Beneath { parameter, released })
            }
            None => None,
        }
    }

    /// To be called before a write. If it `replaces` one whole pointer, the token that was there is now this thread's.
    pub(super) fn displace(&self, state: &mut State, address: &Address, size: Option<u64>, replaces: bool) {
        let pointer = racelens_ir::program::program_target(self.db, self.program).void_pointer();
        let replaces = replaces && size == pointer.size();
        state.stale.retain(|stale| !(replaces && stale.place.is_same(address)));
        let root = match address.root {
            Root::Atom(atom, _) if replaces => Some(atom),
            _ => None,
        };
        let is_base = |(_, value): &(Var, &Value)| matches!(value, Value::Atom(atom, _, 0) if Some(*atom) == root);
        let bases = Vec::from_iter(state.values().filter(is_base).map(|(var, _)| var));
        state.tokens.retain(|var, token| {
            match token {
                Token::Borrowed { from: Some(from), .. } if replaces && from.is_same(address) => {
                    *token = Token::Owned { stale: None }
                }
                Token::Borrowed { from, .. } => {
                    _ = from.take_if(|from| may_overlap(address, size, None, from, pointer))
                }
                Token::Owned { stale } if bases.contains(&var) => {
                    _ = stale.take_if(|stale| address.targets().offset() == Some(*stale))
                }
                Token::Like { cleaned, .. } if bases.contains(&var) => {
                    *cleaned = cleaned.or(address.targets().offset())
                }
                _ => {}
            }
            true
        });
    }

    /// The tokens in an object that is freed go to those who have borrowed them.
    pub(super) fn dissolve(&self, state: &mut State, address: &Address, pointer: Option<Var>) {
        let owns = matches!(pointer.and_then(|var| state.tokens.get(var)), Some(Token::Owned { .. }));
        state.tokens.retain(|_, token| {
            if matches!(token, Token::Borrowed { from: Some(from), .. } if owns && from.root == address.root && matches!(from.root, Root::Atom(..))) {
                *token = Token::Owned { stale: None };
            }
            true
        });
    }

    /// Notes that a place's token has been moved on.
    fn leave_stale(&mut self, state: &mut State, place: Address, held: PointsToSet) {
        let is_owner = |(var, value): &(Var, &Value)| {
            value.as_address().is_some_and(|own| own.root == place.root && matches!(own.root, Root::Atom(..)))
                && state.tokens.get(*var) == Some(&Token::Owned { stale: None })
        };
        let owner = state.values().find(is_owner).map(|(var, _)| var);
        let is_member = place.root_targets().iter().all(|target| !self.is_container(target.object, &held));
        match owner.zip(place.targets().offset()) {
            Some((owner, offset)) if is_member => state.tokens.retain(|var, token| match token {
                _ if !self.may_be_same(owner, var) => true,
                Token::Owned { stale } => stale.replace(offset).is_none(),
                // Its token is in a place, so it is another object.
                _ => matches!(token, Token::Borrowed { from: Some(_), .. }),
            }),
            _ if state.stale.len() < MAX_STALE => state.stale.push(Stale { place, held }),
            _ => self.copied(held),
        }
    }

    /// Passes on the token of a pointer. Nothing that this thread has of it stays valid.
    pub(super) fn give(&mut self, state: &mut State, pointer: Operand, cleaned: Option<i64>, is_stored: bool) {
        let targets = self.facts.of_operand(pointer);
        let Some(var) = pointer.var() else {
            return;
        };
        if !(self.has_regions && targets.any_shared_heap() && !state.is_null(pointer)) {
            return;
        }
        let token = state.tokens.get(var).cloned();
        let pointer = racelens_ir::program::program_target(self.db, self.program).void_pointer();
        let is_own = matches!(token, Some(Token::Owned { .. } | Token::Like { .. }));
        let source = if let Some(Token::Borrowed { from, .. }) = &token { from.as_ref() } else { None };
        state.tokens.retain(|other, token| match token {
            _ if !is_own && !is_stored => true,
            Token::Borrowed { from, kept } => {
                from.take_if(|from| {
                    source.is_some_and(|source| may_overlap(source, pointer.size(), None, from, pointer))
                });
                *kept = false;
                true
            }
            Token::Beneath { .. } => false,
            _ if !is_own || !self.may_be_same(var, other) => true,
            // No other thread can take the token before the next release.
            _ => {
                let was_owner = *token == Token::Owned { stale: None };
                *token = Token::Borrowed { from: None, kept: false };
                was_owner
            }
        });
        match token {
            Some(Token::Owned { stale }) if stale.is_none() || stale == cleaned => {}
            Some(Token::Like { parameter, cleaned: own, .. }) => {
                let transfer = Transfer { parameter, cleaned: own.or(cleaned), is_stored };
                if self.is_recording() {
                    self.effect.transfers.insert(transfer);
                }
            }
            _ if !is_stored => {}
            Some(Token::Borrowed { from: Some(from), .. }) => self.leave_stale(state, from, targets),
            // What it points to is no longer its own either.
            Some(Token::Owned { .. }) => self.scatter(targets),
            _ => self.copied(targets),
        }
    }

    /// Other code is about to see memory, so no place may stay stale.
    pub(super) fn settle_tokens(&mut self, state: &mut State) {
        for Stale { held, .. } in std::mem::take(&mut state.stale) {
            self.copied(held);
        }
    }

    /// Other threads may now act on what this one has done.
    pub(super) fn release_memory(&mut self, state: &mut State) {
        self.effect.releases = true;
        self.settle_tokens(state);
        state.known.clear();
        state.tokens.retain(|_, token| match token {
            Token::Borrowed { kept, .. } => *kept,
            Token::Like { released, .. } | Token::Beneath { released, .. } => {
                *released = true;
                true
            }
            Token::Owned { .. } => true,
        });
    }

    /// What a call may do to this function's tokens.
    pub(super) fn pass_tokens(&mut self, state: &mut State, effect: &Effect, arguments: &[Passing]) {
        self.settle_tokens(state);
        if effect.writes {
            self.effect.writes = true;
            state.known.clear();
            state.tokens.retain(|_, token| {
                if let Token::Borrowed { from, kept } = token {
                    (*from, *kept) = (None, false);
                }
                true
            });
        }
        for (position, argument) in arguments.iter().enumerate() {
            let mut transfers = effect.transfers.iter().filter(|transfer| transfer.parameter as usize == position);
            if let Some(first) = transfers.clone().next() {
                let cleaned = if transfers.clone().all(|transfer| transfer.cleaned == first.cleaned) {
                    first.cleaned
                } else {
                    None
                };
                self.give(state, argument.value, cleaned, transfers.any(|transfer| transfer.is_stored));
            }
        }
        if effect.may_start {
            state.unlent = Default::default();
        }
        if effect.releases {
            self.release_memory(state);
        }
    }

    /// A thread is started with a pointer.
    pub(super) fn lend(&mut self, state: &mut State, pointer: Operand) {
        let targets = self.facts.of_operand(pointer);
        state.unlent.retain(|var, _| !self.facts.targets(var).may_share_object(&targets));
        self.give(state, pointer, None, false);
    }
}
