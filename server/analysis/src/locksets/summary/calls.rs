//! Calls: applying a callee's effect, and what unknown code may do.

use std::borrow::Cow;
use std::rc::Rc;

use racelens_domains::Range;
use racelens_ir::{Callee, Op, Operand, Passing, Symbol, Var};

use super::accesses::AccessMode;
use super::machine::Summariser;
use super::regions::Region;
use super::state::State;
use super::value::{Address, Atom, Value};
use super::{AccessKind, Accessor, Action, Effect, Privacy, Provenance, RESULT, parameter_bit};
use crate::memory;
use crate::memory::{HeapRole, Point, PointsToSet};

/// The effects of the callees of one call. `None` stands for unknown code.
pub(super) type CalleeEffects<'a> = Rc<[Option<Cow<'a, Effect>>]>;

/// A call, with what is known of its arguments on one path.
#[derive(Clone, Copy)]
struct Call<'c> {
    point: Point,
    dst: Option<Var>,
    arguments: &'c [Passing],
    values: &'c [Option<Value>],
    regions: &'c [Option<Region>],
}

impl<'a> Summariser<'a> {
    fn effect_of(&mut self, function: Symbol) -> Option<&'a Effect> {
        match self.assumed.effect(function) {
            Some(effect) => {
                self.assumed_used.insert(function);
                Some(effect)
            }
            None => super::effect(self.db, self.program, function),
        }
    }

    /// The effects of all that a call may reach.
    fn callees(&mut self, callee: Callee, arguments: usize) -> CalleeEffects<'a> {
        let targets = match callee {
            Callee::Value(Operand::Function(function)) => return [self.effect_of(function).map(Cow::Borrowed)].into(),
            Callee::Value(operand) => self.facts.of_operand(operand),
            Callee::Opaque => return [None].into(),
        };
        if let Some(known) = self.indirect.get(&(targets.clone(), arguments)) {
            return known.clone();
        }
        let possible = targets.callees().accepting(self.db, self.program, arguments);
        let effects = Vec::from_iter(possible.functions.iter().map(|function| self.effect_of(*function)));
        let known = effects.iter().flatten().copied();
        let mut callees = if possible.is_wide() {
            vec![Some(Cow::Owned(Effect::any_of(known)))]
        } else {
            known.map(|effect| Some(Cow::Borrowed(effect))).collect()
        };
        if possible.is_from_outside || effects.contains(&None) {
            callees.push(None);
        }
        let callees = CalleeEffects::from(callees);
        self.indirect.insert((targets, arguments), callees.clone());
        callees
    }

    /// Finds out what the function may do to threads and locks, whatever path it takes.
    pub(super) fn find_starts(&mut self) {
        let mut takes = 0;
        for instr in self.body.instrs() {
            match &instr.op {
                Op::Spawn { .. } => self.effect.may_start = true,
                Op::Lock { .. } => takes += 1,
                Op::Call { callee, arguments, .. } => {
                    for effect in self.callees(*callee, arguments.len()).iter().flatten() {
                        self.effect.may_start |= effect.may_start;
                        self.effect.may_register.merge(&effect.may_register);
                        self.effect.may_join |= effect.may_join;
                        takes += usize::from(effect.exits.states.iter().any(|exit| !exit.sync.locks.held.is_empty()));
                    }
                }
                _ => {}
            }
        }
        self.nests_locks = takes > 1;
    }

    pub(super) fn call(
        &mut self,
        mut state: State,
        point: Point,
        dst: Option<Var>,
        callee: Callee,
        arguments: &[Passing],
        outcomes: &mut Vec<State>,
    ) {
        let callees = self.callees(callee, arguments.len());
        let function = if let Callee::Value(function) = callee { function } else { Operand::Unknown };
        let mut values = self.values(&mut state, arguments.iter().map(|argument| argument.value).chain([function]));
        let function = values
            .pop()
            .flatten()
            .and_then(|function| function.as_address())
            .unwrap_or_else(|| super::value::Root::Loose(self.facts.of_operand(function)).into());
        let substitution = |atom, _: &PointsToSet| {
            if let Atom::Var(parameter) = atom { values.get(parameter.index()).cloned().flatten() } else { None }
        };
        let links = callees.iter().flatten().flat_map(|effect| &effect.links);
        let regions = self.link_arguments(&mut state, links, arguments, &substitution);
        let eventful = callees.iter().flatten().filter(|effect| effect.eventful);
        if let Some(footprint) = eventful.map(|effect| effect.footprint).reduce(|a, b| a | b)
            && self.is_recording()
        {
            self.record_call(
                &state,
                Call { point, dst, arguments, values: &values, regions: &regions },
                function,
                footprint,
            );
        }
        // Further arguments are stored in an array.
        let least = callees.iter().flatten().filter_map(|effect| effect.varargs).min().unwrap_or(usize::MAX);
        for argument in arguments.iter().skip(least) {
            self.copied(self.facts.of_operand(argument.value));
        }
        for effect in callees.iter().flatten() {
            self.escape_through(&state, effect, &substitution, point);
        }
        let mut all = Effect::default();
        for effect in callees.iter().flatten() {
            all.absorb_transfers(effect);
        }
        let takes_locks =
            |effect: &Cow<'_, Effect>| effect.exits.states.iter().any(|exit| !exit.sync.locks.held.is_empty());
        let loaded = callees.iter().flatten().any(takes_locks).then(|| self.loaded_pointers(&state));
        self.pass_tokens(&mut state, &all, arguments);
        if let Some(dst) = dst {
            state.set(dst, None);
            self.inherit(&mut state, dst, None, None);
        }
        if callees.is_empty() {
            outcomes.push(state);
            return;
        }
        let mut seen = Vec::new();
        for effect in callees.iter() {
            let exits = effect.as_ref().map(|effect| &effect.exits.states);
            if seen.contains(&exits) {
                continue;
            }
            seen.push(exits);
            match exits {
                Some(exits) => outcomes.extend(exits.iter().filter_map(|exit| {
                    let call = Call { point, dst, arguments, values: &values, regions: &regions };
                    let mut after = self.returned(state.clone(), exit, call)?;
                    if let Some(loaded) = &loaded {
                        loaded.trace_locks(&mut after);
                        if exit.sync.spawns.may_have_started() {
                            after.sync().unsettle_sources(|_| true);
                        }
                    }
                    Some(after)
                })),
                None => outcomes.push(match self.facts.replacements.get(&point) {
                    Some(&role) => self.call_replacement(state.clone(), role, dst, arguments),
                    None => self.call_unknown(state.clone(), arguments),
                }),
            }
        }
    }

    fn record_call(&mut self, state: &State, call: Call<'_>, callee: Address, footprint: u64) {
        let Call { point, arguments, values, regions, .. } = call;
        let alias_class = |argument: &Passing| argument.value.var().map(|var| self.alias_classes[var.index()]);
        let passed = values.iter().enumerate().map(|(position, value)| {
            let value = if footprint & parameter_bit(position) != 0 { value.clone() } else { None };
            // A callee that gets one object twice could publish it under one name and use it under the other.
            let alone =
                arguments.iter().filter(|other| alias_class(other) == alias_class(&arguments[position])).count() == 1;
            let address = value.as_ref().and_then(Value::as_address);
            let pointer = arguments[position].value.var();
            let provenance = match footprint & parameter_bit(position) != 0 {
                true if alone => self.provenance(state, pointer, address.as_ref()),
                _ => Provenance::NONE,
            };
            let is_member = self.facts.of_operand(arguments[position].value).any_shared_heap() || address.is_some();
            let region = regions[position]
                .clone()
                .filter(|region| is_member && value.is_some() && !matches!(region, Region::Fresh(_)));
            (value, Provenance { region, ..provenance })
        });
        let arguments: Vec<_> = passed.collect();
        let atoms = arguments
            .iter()
            .flat_map(|(value, provenance)| value.iter().flat_map(Value::atoms).chain(provenance.atoms()));
        let atoms: Vec<Atom> = atoms.chain(callee.atoms()).collect();
        self.record(state, Action::Call { point, callee, direct: point.callee.is_some(), arguments }, atoms);
    }

    /// The caller's state after the callee has left by one exit, if the arguments allow that exit.
    fn returned(&self, mut state: State, exit: &State, call: Call<'_>) -> Option<State> {
        let Call { point, dst, arguments, values, regions } = call;
        let result = dst.map(|dst| Value::of(Atom::Var(dst), &self.facts.targets(dst)));
        let substitution = |atom, _: &PointsToSet| match atom {
            Atom::Var(parameter) => values.get(parameter.index()).cloned().flatten(),
            _ => result.clone(),
        };
        for &(atom, range) in &exit.ranges {
            if substitution(atom, &PointsToSet::default()).is_some_and(|value| !state.assume(&value, range)) {
                return None;
            }
        }
        for (argument, parameter) in arguments.iter().zip((0..).map(Var)) {
            if !exit.private.contains(&Atom::Var(parameter)) {
                self.publish(&mut state, argument.value);
            }
        }
        if let Some(dst) = dst {
            let value = match exit.get(RESULT) {
                Some(Value::Number(range)) if *range == Range::ALL => None,
                value => value.and_then(|value| state.sync.spawns.import(value, &substitution, &[point])),
            };
            if exit.private.contains(&Atom::Result) && value == result {
                state.private.push(Atom::Var(dst));
            }
            state.set(dst, value);
            let region = exit.regions.get(RESULT).and_then(|region| match *region {
                Region::Like(position) => regions.get(position as usize)?.clone(),
                Region::Fresh(_) => Some(Region::Fresh(dst)),
                Region::Slot(_) => Some(region.rewrite(&substitution)),
            });
            self.set_region(&mut state, dst, region);
            let unlent = exit.unlent.get(RESULT).copied().unwrap_or(Privacy::No);
            self.set_token(&mut state, dst, exit.tokens.get(RESULT).cloned(), unlent);
        }
        if *exit.sync != Default::default() {
            state.sync().then(&exit.sync, &substitution, &[point]);
            state.keep_known_for_locks();
        }
        Some(state)
    }

    /// Calls what outside code has put in place of an allocator.
    fn call_replacement(&mut self, state: State, role: HeapRole, dst: Option<Var>, arguments: &[Passing]) -> State {
        let mut others = arguments.to_vec();
        let freed = role.frees.filter(|position| *position < others.len()).map(|position| others.remove(position));
        others.retain(|argument| argument.pointee.is_some());
        let mut state = if others.is_empty() { state } else { self.call_unknown(state, &others) };
        if let Some(freed) = freed {
            self.free(&mut state, freed.value);
        }
        if let Some(dst) = dst.filter(|_| role.allocates) {
            self.allocate(&mut state, dst);
        }
        state
    }

    /// Unknown code may read and write what its arguments reach, and may call the functions among that at any time.
    fn call_unknown(&mut self, mut state: State, arguments: &[Passing]) -> State {
        // A number is a fixed address only if it is passed as a pointer.
        for &Passing { value, pointee } in
            arguments.iter().filter(|own| own.pointee.is_some() || own.value.int().is_none())
        {
            let address = self.pointer(&mut state, value);
            let constant = pointee.is_some_and(|ty| ty.qualifiers.constant);
            let size = pointee.filter(|ty| !ty.is_character() && !ty.has_unknown()).and_then(racelens_ir::Type::size);
            let address = address.then(pointee.map(|ty| crate::memory::Move::View(ty.unqualified())));
            let mode = AccessMode::new(size, AccessKind::Write, Accessor::UnknownBeyond);
            if pointee.is_none_or(memory::may_hold_pointers) {
                self.access(&state, address.clone(), None, mode);
                self.scatter(self.facts.of_operand(value));
            }
            let kind = if constant { AccessKind::Read } else { AccessKind::Write };
            self.access(&state, address, value.var(), AccessMode { kind, by: Accessor::Unknown, ..mode });
            self.copied(self.facts.of_operand(value));
            self.lose_region(&mut state, self.facts.of_operand(value));
        }
        self.pass_tokens(&mut state, &Effect { writes: true, releases: true, ..Effect::default() }, &[]);
        for argument in arguments {
            self.publish(&mut state, argument.value);
            if argument.pointee.is_none_or(memory::may_hold_pointers)
                && let Some(function) = self.facts.callbacks(argument.value)
            {
                self.register(&mut state, function, None, None);
            }
        }
        state
    }
}
