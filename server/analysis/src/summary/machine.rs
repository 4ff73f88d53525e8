//! The meaning of each instruction for a summary.

use petgraph::unionfind::UnionFind;
use racelens_domains::Range;
use racelens_domains::lockset::{Held, Released, Status};
use racelens_ir::*;
use racelens_syntax::{Db, Id, Span};
use rustc_hash::FxHashMap;

use super::spawns::{Running, SpawnPath};
use super::state::{State, Sync};
use super::value::{Address, Atom, LockName, Root, Value};
use super::{Access, AccessKind, Action, Agent, Effect, Privacy, RESULT, Scene, Summary, parameter_bit};
use crate::interpret::{self, Machine};
use crate::objects::{Object, Point, Targets};
use crate::pointers::{self, Facts, Functions, Points, function_set};
use crate::{IndexMap, IndexSet};

pub(super) struct Summariser<'a> {
    pub db: &'a dyn Db,
    pub program: Program<'a>,
    pub body: &'a Body,
    pub facts: &'a Facts,
    /// The effects so far of the functions that are recursive with this one.
    pub assumed: &'a FxHashMap<Symbol, Effect>,
    pub assumed_used: IndexSet<Symbol>,
    /// The effects of a call through a pointer, by its targets and its number of arguments.
    pub indirect: FxHashMap<(Targets, usize), super::calls::Callees<'a>>,
    pub points: FxHashMap<(BlockId, usize), Point>,
    /// Registers that may hold the same pointer without its having been in memory have the same number here.
    pub kinship: Vec<u32>,
    shared_locals: FxHashMap<Object, Var>,
    pub effect: Effect,
    /// Present in the last pass, when the states are final.
    events: Option<IndexMap<Scene, IndexSet<(Span, Action)>>>,
    pub span: Span,
}

/// A function's summary, and which of the assumed effects it used.
pub(super) fn summarise(
    db: &dyn Db,
    program: Program<'_>,
    function: Symbol,
    assumed: &FxHashMap<Symbol, Effect>,
) -> Option<(Summary, IndexSet<Symbol>)> {
    let (body, facts) = (racelens_ir::body(db, program, function)?, pointers::facts(db, program, function));
    let (mut ranks, mut points) = (Points::new(function), FxHashMap::default());
    for (block, id) in body.blocks.iter().zip((0..).map(BlockId)) {
        points.extend(
            block
                .instrs
                .iter()
                .enumerate()
                .filter_map(|(position, instr)| Some(((id, position), ranks.next(&instr.op)?))),
        );
    }
    let locals = (0..body.locals.len() as u32).map(Var).filter(|var| body.locals[var.index()].in_memory);
    let shared_locals: Vec<(Object, Var)> =
        locals.filter_map(|var| Some((facts.object(Base::Local(var)).filter(|object| object.shared)?, var))).collect();
    let mut entry = State::default();
    for var in (0..body.parameters as u32).map(Var) {
        entry.name(var, &facts.targets(var), Range::ALL);
        entry.private.push(Atom::Var(var));
    }
    entry.private.extend(shared_locals.iter().filter(|(object, _)| !object.unordered).map(|(_, var)| Atom::Var(*var)));
    let mut machine = Summariser {
        db,
        program,
        body,
        facts,
        assumed,
        assumed_used: IndexSet::default(),
        indirect: FxHashMap::default(),
        points,
        kinship: kinship(body),
        shared_locals: shared_locals.into_iter().collect(),
        effect: Effect::default(),
        events: None,
        span: Span::default(),
    };
    machine.find_starts();
    entry.sync().spawns.registered.add(&facts.other_callbacks);
    let starts = interpret::fixpoint(&mut machine, body, entry.clone());
    machine.events = Some(IndexMap::default());
    machine.register(&mut entry, function_set(facts.other_callbacks.iter().copied()), true);
    for (paths, id) in starts.into_iter().zip((0..).map(BlockId)) {
        interpret::run_block(&mut machine, body, id, paths.states);
    }
    let events =
        machine.events.into_iter().flatten().map(|(scene, actions)| (scene, Vec::from_iter(actions))).collect();
    Some((Summary { effect: machine.effect, events, synthetic: body.synthetic }, machine.assumed_used))
}

fn kinship(body: &Body) -> Vec<u32> {
    let mut sets = UnionFind::new(body.locals.len());
    for instr in body.instrs() {
        let Op::Assign(dst, value) = &instr.op else { continue };
        let sources = match *value {
            Rvalue::Use(a) | Rvalue::Retype(a, _) | Rvalue::Cast { value: a, .. } => [a.var(), None],
            Rvalue::Binary(op, _, a, b) if !op.compares() => [a.var(), b.var()],
            Rvalue::Address(ref place) => match place.base {
                Base::Pointer(pointer, _) => [pointer.var(), None],
                Base::Local(var) => [Some(var), None],
                _ => continue,
            },
            _ => continue,
        };
        sources.into_iter().flatten().for_each(|source| _ = sets.union(dst.0, source.0));
    }
    sets.into_labeling()
}

impl Summariser<'_> {
    pub fn parameter(&self, atom: Atom) -> Option<u32> {
        if let Atom::Var(Var(position)) = atom {
            Some(position).filter(|position| (*position as usize) < self.body.parameters)
        } else {
            None
        }
    }

    pub fn is_recording(&self) -> bool {
        self.events.is_some()
    }

    /// `atoms` are those that the action depends on.
    pub fn record(&mut self, state: &State, action: Action, atoms: impl IntoIterator<Item = Atom>) {
        if !self.is_recording() {
            return;
        }
        let parameters: Vec<_> =
            state.ranges.iter().filter_map(|&(atom, range)| Some((self.parameter(atom)?, range))).collect();
        let used = atoms.into_iter().chain(state.sync.atoms()).filter_map(|atom| self.parameter(atom));
        self.effect.footprint = used
            .chain(parameters.iter().map(|entry| entry.0))
            .fold(self.effect.footprint, |bits, position| bits | parameter_bit(position as usize));
        self.effect.eventful = true;
        let scene = Scene { sync: state.sync.clone(), parameters };
        self.events
            .iter_mut()
            .for_each(|events| _ = events.entry(scene.clone()).or_default().insert((self.span, action.clone())));
    }

    pub fn privacy(&self, state: &State, address: &Address) -> Privacy {
        let atom = match &address.root {
            Root::Atom(atom, targets) if !targets.any_unordered() => Some(*atom),
            Root::Object(object) => self.shared_locals.get(object).map(|var| Atom::Var(*var)),
            _ => None,
        };
        atom.filter(|atom| state.private.contains(atom))
            .map_or(Privacy::No, |atom| self.parameter(atom).map_or(Privacy::Yes, Privacy::Like))
    }

    /// Other threads may get to whatever this points to.
    pub fn publish(&self, state: &mut State, operand: Operand) {
        if let Some(kin) = operand.var().map(|var| self.kinship[var.index()]) {
            state.private.retain(|atom| !matches!(atom, Atom::Var(var) if self.kinship[var.index()] == kin));
        }
    }

    pub fn access(
        &mut self,
        state: &State,
        address: Address,
        size: Option<u64>,
        kind: AccessKind,
        atomic: bool,
        by: Agent,
    ) {
        if !self.is_recording() {
            return;
        }
        let privacy = if by == Agent::UnknownBeyond { Privacy::No } else { self.privacy(state, &address) };
        if privacy != Privacy::Yes && size != Some(0) && address.any(|object| object.shared, Targets::any_shared) {
            let atoms: Vec<Atom> = address.atoms().collect();
            self.record(state, Action::Access(Access { address, size, kind, atomic, privacy, by }), atoms);
        }
    }

    fn access_place(&mut self, state: &mut State, place: &Place, kind: AccessKind, atomic: bool) -> Address {
        let address = self.address(state, place);
        self.access(state, address.clone(), place.size(), kind, atomic, Agent::Code);
        address
    }

    fn access_bytes(&mut self, state: &mut State, place: &Place, extent: Extent, kind: AccessKind) {
        let size = match extent {
            Extent::Typed => place.size(),
            Extent::Bytes(length) => self.value(state, length).and_then(|length| length.constant()?.try_into().ok()),
            Extent::Rest => None,
        };
        let address = self.address(state, place);
        self.access(state, address, size, kind, extent == Extent::Typed && place.ty.qualifiers.atomic, Agent::Bytes);
    }

    fn write(&mut self, state: &mut State, place: &Place, value: Operand, atomic: bool) {
        let address = self.access_place(state, place, AccessKind::Write, atomic);
        self.publish(state, value);
        if address.any(|_| false, Targets::any_outside) {
            self.facts.callbacks(value).into_iter().for_each(|function| self.register(state, function, true));
        }
    }

    pub fn register(&mut self, state: &mut State, functions: Functions, unknown: bool) {
        if !functions.0.is_empty() {
            self.effect.may_register.add(&functions.0);
            self.record(state, Action::Register { functions, unknown }, []);
            state.sync().spawns.registered.add(&functions.0);
        }
    }

    fn lock(
        &mut self,
        mut state: State,
        dst: Var,
        held: Held<LockName, Atom>,
        busy: Option<i32>,
        outcomes: &mut Vec<State>,
    ) {
        if let Some(busy) = busy {
            let mut failed = state.clone();
            failed.set(dst, Some(Value::number(busy.into())));
            outcomes.push(failed);
        }
        state.name(dst, &Targets::default(), busy.map_or(Range::ALL, |busy| Range::except(busy.into())));
        state.sync().locks.acquire(held);
        outcomes.push(state);
    }

    fn spawn(&mut self, state: &mut State, point: Point, [handle, function, argument]: [Operand; 3]) {
        let id = Id::new(SpawnPath(vec![point]));
        self.values(state, [handle, function, argument].into_iter());
        let (place, function, value) =
            (self.pointer(state, handle), self.pointer(state, function), self.value(state, argument));
        let pointer_size = racelens_ir::program::program_target(self.db, self.program).pointer;
        self.access(state, place.clone(), Some(pointer_size), AccessKind::Write, false, Agent::Bytes);
        let atoms: Vec<Atom> = function.atoms().chain(value.iter().flat_map(Value::atoms)).collect();
        self.record(state, Action::Start { id, function, argument: value }, atoms);
        self.publish(state, argument);
        let targets = place.targets();
        let trusted = !targets.is_empty() && targets.iter().all(|target| !target.object.handles.is_empty());
        let spawns = &mut state.sync().spawns;
        if !targets.is_empty() {
            spawns.overwrite(Some(place.clone()));
        }
        spawns.start(Running { id, many: false, handle: trusted.then_some(place), maybe_joined: false });
    }

    /// After a `longjmp`, the function may have got anywhere, and into anything that it calls.
    fn jumped_back(&self, state: &State, dst: Var) -> State {
        let mut later = State::default();
        later.sync = state.sync.clone();
        later.forget(&|atom| self.parameter(atom).is_none());
        later.set(dst, Some(Value::Number(Range::except(0))));
        let Sync { locks, spawns } = later.sync();
        locks.release(Released { key: None, weak: true });
        spawns.overwrite(None);
        if self.effect.may_start {
            spawns.lose_track();
        }
        spawns.registered.merge(&self.effect.may_register);
        later
    }

    fn leave(&mut self, mut state: State, result: Operand) {
        let value = self.value(&mut state, result);
        let own = value.iter().flat_map(Value::atoms).find(|atom| self.parameter(*atom).is_none());
        let is_null = value.as_ref().is_some_and(|value| value.constant() == Some(0));
        let fresh = is_null
            || value.as_ref().and_then(Value::as_address).is_some_and(|address| {
                matches!(address.root, Root::Atom(..)) && self.privacy(&state, &address) == Privacy::Yes
            });
        self.publish(&mut state, result);
        let range = match (&value, own) {
            (Some(Value::Number(range)), _) => *range,
            (_, Some(atom)) => state.range(&Value::of(atom, &Targets::default())),
            _ => Range::ALL,
        };
        // A number is a fact about the result, so that it joins well. The targets of the result are the caller's to know.
        let result = Value::of(Atom::Result, &Targets::default());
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
        state.rewrite(&|atom| Some(atom) == own, &|_, targets: &Targets| {
            (!is_address).then(|| Value::of(Atom::Result, targets))
        });
        if matches!(state.get(RESULT), Some(Value::Atom(Atom::Result, _, 0))) {
            state.set(RESULT, Some(result));
        }
        state.narrow(Atom::Result, if is_address { Range::ALL } else { range });
        state.private.retain(|atom| self.parameter(*atom).is_some());
        state.private.extend(fresh.then_some(Atom::Result));
        // What is relative to the function's own variables means nothing once it has returned.
        let is_local = |address: &Address| matches!(address.root, Root::Object(object) if matches!(object.origin, crate::objects::Origin::Local { .. }));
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
            spawns.running.iter_mut().for_each(|running| _ = running.handle.take_if(|handle| is_local(handle)));
        }
        self.effect.exits.add(state, false);
    }

    fn follow(&self, to: BlockId, mut state: State, outcomes: &mut Vec<(BlockId, State)>) {
        let in_memory = |atom| matches!(atom, Atom::Var(var) if self.body.locals[var.index()].in_memory);
        state.keep(&self.body.blocks[to.index()].live, |atom| self.parameter(atom).is_some() || in_memory(atom));
        outcomes.push((to, state));
    }
}

impl Machine for Summariser<'_> {
    type State = State;

    fn step(&mut self, block: BlockId, position: usize, mut state: State, outcomes: &mut Vec<State>) {
        let instr = &self.body.blocks[block.index()].instrs[position];
        self.span = instr.span;
        let mut result = None;
        if let Some(dst) = instr.op.defines().filter(|_| matches!(instr.op, Op::Call { .. } | Op::Lock { .. })) {
            state.forget(&|atom| atom == Atom::Var(dst));
        }
        match instr.op {
            Op::Assign(dst, ref value) => {
                self.assign(&mut state, dst, value);
                return outcomes.push(state);
            }
            Op::Load { ref place, order, .. } => {
                let address = self.access_place(&mut state, place, AccessKind::Read, order.is_some());
                let holds_handle = |target: &crate::objects::Target| {
                    target.object.handles.iter().any(|offsets| offsets.overlaps(1, target.position.offsets(), 1))
                };
                if address.any(|object| !object.handles.is_empty(), Targets::any_handles)
                    && address.targets().iter().all(holds_handle)
                {
                    result = state.sync.spawns.load(address);
                }
            }
            Op::Store { ref place, value, order } => self.write(&mut state, place, value, order.is_some()),
            Op::Update { ref place, value, .. } | Op::CompareSwap { ref place, desired: value, .. } => {
                self.write(&mut state, place, value, true)
            }
            Op::Read(ref place, extent) => self.access_bytes(&mut state, place, extent, AccessKind::Read),
            Op::Fill(ref place, extent, _) => self.access_bytes(&mut state, place, extent, AccessKind::Write),
            Op::Copy { ref to, ref from, extent } => {
                self.access_bytes(&mut state, from, extent, AccessKind::Read);
                self.access_bytes(&mut state, to, extent, AccessKind::Write);
            }
            Op::Allocate { dst, .. } => {
                result = Some(state.name(dst, &self.facts.targets(dst), Range::ALL));
                state.private.push(Atom::Var(dst));
            }
            Op::Free(pointer) => {
                let address = self.pointer(&mut state, pointer);
                self.access(&state, address, None, AccessKind::Free, false, Agent::Bytes);
            }
            Op::Call { dst, callee, ref arguments } => {
                return self.call(state, self.points[&(block, position)], dst, callee, arguments, outcomes);
            }
            Op::Lock { dst, lock, mode, busy } => {
                let key = LockName { address: self.pointer(&mut state, lock), once: false };
                if busy.is_none() {
                    self.record(&state, Action::Block(Some(key.address.clone())), key.address.atoms());
                }
                let held = Held { key, shared: mode == LockMode::Shared, status: Status::Unless(Atom::Var(dst)) };
                return self.lock(state, dst, held, busy, outcomes);
            }
            Op::Unlock(lock) => {
                let key = Some(LockName { address: self.pointer(&mut state, lock), once: false });
                state.sync().locks.release(Released { key, weak: false });
            }
            Op::OnceBegin { control, .. } => {
                let key = LockName { address: self.pointer(&mut state, control), once: true };
                state.sync().locks.acquire(Held { key, shared: false, status: Status::Sure });
            }
            Op::OnceEnd(control) => {
                let key = LockName { address: self.pointer(&mut state, control), once: true };
                let locks = &mut state.sync().locks;
                locks
                    .held
                    .iter()
                    .rposition(|held| held.key.once && !held.shared)
                    .map(|position| locks.held.remove(position));
                let passed = Held { key, shared: true, status: Status::Sure };
                if !locks.held.contains(&passed) {
                    locks.acquire(passed);
                }
            }
            Op::Spawn { handle, function, argument } => {
                self.spawn(&mut state, self.points[&(block, position)], [handle, function, argument])
            }
            Op::Join { thread, .. } => {
                let handle = self.value(&mut state, thread).filter(|handle| {
                    handle.atoms().into_iter().all(|atom| self.parameter(atom).is_some())
                        || !matches!(handle, Value::Atom(..))
                });
                self.record(&state, Action::Block(None), []);
                state.sync().spawns.wait_for(handle);
                self.effect.may_join = true;
            }
            Op::Register { function, ref arguments } => {
                arguments.iter().for_each(|argument| self.publish(&mut state, *argument));
                let functions = self.pointer(&mut state, function).root_targets();
                self.register(
                    &mut state,
                    function_set(functions.iter().filter_map(|target| target.object.function())),
                    false,
                );
            }
            Op::Sync { op: SyncOp::Cancel, .. } => self.record(&state, Action::Cancel, []),
            Op::SetJump(dst) => {
                outcomes.push(self.jumped_back(&state, dst));
                result = Some(Value::number(0));
            }
            Op::Wait { lock, .. } if self.is_recording() => {
                let mut waiting = state.clone();
                let key = Some(LockName { address: self.pointer(&mut waiting, lock), once: false });
                waiting.sync().locks.release(Released { key, weak: false });
                self.record(&waiting, Action::Block(None), []);
            }
            Op::Sync { op: SyncOp::SemaphoreWait | SyncOp::BarrierWait, .. } => {
                self.record(&state, Action::Block(None), [])
            }
            Op::Wait { .. } | Op::Sync { .. } | Op::Fence(_) => {}
        }
        instr.op.defines().into_iter().for_each(|dst| state.set(dst, result.take()));
        outcomes.push(state);
    }

    fn jump(&mut self, block: &Block, mut state: State, outcomes: &mut Vec<(BlockId, State)>) {
        self.span = block.jump_span;
        let (tested, mut arms) = match block.jump {
            Jump::Goto(to) => return self.follow(to, state, outcomes),
            Jump::Branch(test, then, otherwise) => {
                (test, vec![(Range::except(0), then), (Range::exactly(0), otherwise)])
            }
            Jump::Switch { value, ref cases, .. } => {
                (value, cases.iter().map(|case| (Range::between(case.0, case.1), case.2)).collect())
            }
            Jump::Return(value) if self.is_recording() => return self.leave(state, value),
            Jump::ExitThread(_) => return self.record(&state, Action::ExitThread, []),
            _ => return,
        };
        let value = self.value(&mut state, tested);
        if let Jump::Switch { ref cases, default, .. } = block.jump {
            let exclude = |rest: Range, case: &(i128, i128, BlockId)| {
                if case.0 == case.1 { rest.meet(Range::except(case.0)) } else { Some(rest) }
            };
            let rest = cases.iter().try_fold(value.as_ref().map_or(Range::ALL, |value| state.range(value)), exclude);
            arms.extend(rest.map(|rest| (rest, default)));
        }
        for (range, to) in arms {
            let mut taken = state.clone();
            if value.as_ref().is_none_or(|value| taken.assume(value, range)) {
                self.follow(to, taken, outcomes);
            }
        }
    }
}
