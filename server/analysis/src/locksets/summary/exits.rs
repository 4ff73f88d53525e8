//! What a function leaves to its caller, and the locks that it leaves held by mistake.

use racelens_domains::Range;
use racelens_domains::lockset::{Key, Status};
use racelens_ir::features::{self, Feature};
use racelens_ir::{Jump, Operand};
use racelens_syntax::Span;

use super::machine::Summariser;
use super::ownership::{Ownership, RelativeOwnership, Token};
use super::pair_calls::is_word_of_pair;
use super::regions::Region;
use super::state::State;
use super::value::{Address, Atom, LockKind, LockName, Root, Value};
use super::{Action, Privacy, Provenance, RESULT};
use crate::locksets::lock_classes::LockPath;
use crate::memory::PointsToSet;

/// A lock that is held at one return of a function and not at another, or that a `longjmp` leaves held.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Leak {
    pub lock: PointsToSet,
    pub path: LockPath,
    pub kind: LockKind,
    pub exit: Span,
    /// The exit is a call that may `longjmp`.
    pub is_by_jump: bool,
    /// It is held on every path to this return.
    pub is_sure: bool,
    /// The result or an argument tells the caller whether it is held.
    pub is_told: bool,
    /// The result here is negative or a null pointer, where another return that has released the lock gives none such.
    pub is_failure: bool,
}

fn result_of(state: &State) -> Range {
    state.get(RESULT).map_or(Range::ALL, |value| state.range(value))
}

impl Summariser<'_> {
    /// Moves what is known of a pointer to the result's register.
    fn hand_back(&mut self, state: &mut State, result: Operand) {
        self.settle_tokens(state);
        state.known.clear();
        let targets = self.facts.of_operand(result);
        let provenance = self.provenance(state, result.var(), None);
        if targets.any_shared_heap() && !state.is_null(result) {
            self.results.insert((targets, Provenance { region: None, ..provenance.clone() }));
        }
        let region = self.region_of(state, result).map(|region| match region {
            Region::Fresh(_) => Region::Fresh(RESULT),
            _ => region.rewrite(&|atom, targets: &PointsToSet| self.parameter(atom).map(|_| Value::of(atom, targets))),
        });
        let token = result.var().and_then(|var| state.tokens.get(var)).cloned().and_then(|token| match token {
            Token::Borrowed { .. } => Some(Token::Borrowed { from: None, kept: false }),
            _ => matches!(token, Token::Owned { .. }).then_some(token),
        });
        state.regions.set(RESULT, region);
        state.tokens.set(RESULT, token);
        state.unlent.set(RESULT, (provenance.unlent == Privacy::Yes).then_some(Privacy::Yes));
    }

    pub(super) fn exit_thread(&mut self, mut state: State, result: Operand) {
        self.effect.may_exit = true;
        if state.sync.spawns.is_cancelled && state.cleanups.is_empty() {
            self.abandon_frame(&state);
        }
        self.settle_tokens(&mut state);
        if features::uses(self.db, self.program, Feature::Cleanups) {
            self.unwind(&state.sync, &state.cleanups);
        } else {
            self.record(&state, Action::ExitThread, []);
        }
        let targets = self.facts.of_operand(result);
        let provenance = self.provenance(&state, result.var(), None);
        let is_own =
            provenance.ownership == RelativeOwnership::Has(Ownership::Owns) && provenance.unlent == Privacy::Yes;
        if self.is_recording() && targets.any_shared_heap() && !is_own && !state.is_null(result) {
            self.notes.left.insert(targets);
        }
    }

    pub(super) fn leave(&mut self, mut state: State, result: Operand) {
        let value = self.value(&mut state, result);
        let own = value.iter().flat_map(Value::atoms).find(|atom| self.parameter(*atom).is_none());
        let is_null = value.as_ref().is_some_and(|value| value.constant() == Some(0));
        let fresh = is_null
            || value.as_ref().and_then(Value::as_address).is_some_and(|address| {
                matches!(address.root, Root::Atom(..)) && self.privacy(&state, &address) == Privacy::Yes
            });
        self.publish(&mut state, result);
        self.hand_back(&mut state, result);
        let range = match (&value, own) {
            (Some(Value::Number(range)), _) => *range,
            (_, Some(atom)) => state.range(&Value::of(atom, &PointsToSet::default())),
            _ => Range::ALL,
        };
        // A number is a fact about the result, so that it joins well. The targets of the result are the caller's to know.
        let result = Value::of(Atom::Result, &PointsToSet::default());
        let value = match value {
            Some(Value::Address(address)) if !matches!(address.root, Root::Atom(atom, _) if self.parameter(atom).is_some()) => {
                None
            }
            Some(Value::Number(_)) | None => Some(result.clone()),
            value => value,
        };
        let is_address = value.is_none();
        state.set(RESULT, value.or_else(|| Some(result.clone())));
        state.keep(&[RESULT], |atom| self.parameter(atom).is_some() || Some(atom) == own);
        state.rewrite(&|atom| Some(atom) == own, &|_, targets: &PointsToSet| {
            (!is_address).then(|| Value::of(Atom::Result, targets))
        });
        if matches!(state.get(RESULT), Some(Value::Atom(Atom::Result, _, 0))) {
            state.set(RESULT, Some(result));
        }
        state.narrow(Atom::Result, if is_address { Range::ALL } else { range });
        state.private.retain(|atom| self.parameter(*atom).is_some());
        if fresh {
            state.private.push(Atom::Result);
        }
        // What is relative to the function's own variables means nothing once it has returned.
        let is_local = |address: &Address| matches!(address.root, Root::Object(object) if matches!(object.origin, crate::memory::Origin::Local { .. }));
        if state.sync.spawns.overwritten.iter().flatten().any(is_local)
            || state
                .sync
                .spawns
                .joined
                .iter()
                .any(|handle| matches!(handle, Value::Stored(address) if is_local(address)))
        {
            let spawns = &mut state.sync().spawns;
            spawns.overwritten.retain(|place| !place.as_ref().is_some_and(is_local));
            spawns.joined.retain(|handle| !matches!(handle, Value::Stored(address) if is_local(address)));
            for running in &mut spawns.running {
                running.handle.take_if(|handle| is_local(handle));
            }
        }
        if !state.sync.comparisons.is_empty() {
            state.sync().comparisons.clear();
        }
        state.cleanups.clear();
        self.returns.push((self.span, state.clone()));
        self.effect.exits.add(state, false);
    }

    pub(super) fn leaks(&self) -> Vec<Leak> {
        // Where the lock could not be taken, there is nothing to release.
        let has = |state: &State, lock: &LockName| state.sync.locks.held.iter().any(|held| held.key.may_alias(lock));
        let results = self.body.blocks.iter().filter_map(|block| match block.jump {
            Jump::Return(result) => result.var(),
            _ => None,
        });
        let gives_pointer = results.map(|var| self.body.locals[var.index()].ty).any(|ty| ty.pointee().is_some());
        let mut leaks = self.left_by_jumps.clone();
        for (exit, state) in &self.returns {
            let locks = &state.sync.locks;
            let is_callers = |lock| {
                locks.released.iter().any(|released| released.key.as_ref().is_some_and(|key| key.may_alias(lock)))
            };
            let may_leak = |lock: &LockName| {
                (lock.kind == LockKind::Mutex || lock.kind.is_built()) && !is_word_of_pair(lock, &locks.held)
            };
            let taken = locks.held.iter().filter(|held| may_leak(&held.key) && held.status == Status::Sure);
            for lock in taken.map(|held| &held.key).filter(|lock| !is_callers(lock)) {
                let without = self.returns.iter().filter(|(_, other)| !has(other, lock));
                let differs = |other: &State| {
                    let is_apart = |&(atom, own): &(Atom, Range)| {
                        other.ranges.iter().any(|theirs| theirs.0 == atom && own.meet(theirs.1).is_none())
                    };
                    result_of(state).meet(result_of(other)).is_none() || state.ranges.iter().any(is_apart)
                };
                let fails = |state: &State| match gives_pointer {
                    true => result_of(state).constant() == Some(0),
                    false => result_of(state).is_within(i128::from(i64::MIN), -1),
                };
                leaks.extend(without.clone().next().map(|_| Leak {
                    lock: lock.address.targets(),
                    path: LockPath::of(lock, Address::targets),
                    kind: lock.kind,
                    exit: *exit,
                    is_by_jump: false,
                    is_sure: without.clone().all(|(other, _)| other != exit),
                    is_told: without.clone().all(|(_, other)| differs(other)),
                    is_failure: fails(state) && without.clone().any(|(_, other)| !fails(other)),
                }));
            }
        }
        Vec::from_iter(leaks)
    }
}
