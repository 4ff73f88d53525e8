//! The meaning of each instruction for a summary.

use std::cell::RefCell;

use petgraph::unionfind::UnionFind;
use racelens_domains::Range;
use racelens_ir::*;
use racelens_syntax::{Db, Id, Span};
use rustc_hash::{FxHashMap, FxHashSet};

use super::accesses::AccessMode;
use super::assumptions::Assumptions;
use super::ownership::Token;
use super::pools::{Pool, Position, pools};
use super::regions::{ObjectKinds, Region};
use super::spawns::{Running, SpawnId, SpawnPath, Stop};
use super::spinlocks::follows_fence;
use super::state::State;
use super::value::{Address, Atom, Index, LockKind, Root, Value};
use super::{
    AccessKind, Accessor, Action, Effect, HeapNotes, LockOp, PathCondition, Persistence, Privacy, Provenance, Summary,
    parameter_bit,
};
use crate::interpret::{self, Machine, Paths};
use crate::memory::{Facts, Object, Point, Points, PointsToSet, function_set};
use crate::{IndexMap, IndexSet, memory};

/// The abstract interpreter that makes one function's summary.
pub(super) struct Summariser<'a> {
    pub db: &'a dyn Db,
    pub program: Program<'a>,
    pub body: &'a Body,
    pub facts: &'a Facts,
    /// The effects so far of the functions that are recursive with this one.
    pub assumed: Assumptions<'a>,
    pub assumed_used: IndexSet<Symbol>,
    /// The effects of a call through a pointer, by its targets and its number of arguments.
    pub indirect: FxHashMap<(PointsToSet, usize), super::calls::CalleeEffects<'a>>,
    pub points: FxHashMap<(BlockId, usize), Point>,
    pools: Vec<Pool>,
    /// Registers that may hold the same pointer without its having been in memory have the same number here.
    pub alias_classes: Vec<u32>,
    /// Those of the numbers that a load may set, and those that index an array of locks.
    pub loaded: FxHashSet<u32>,
    pub lock_indices: FxHashSet<u32>,
    /// The registers that are set in several places, and only to null or to what may be new memory.
    pub merging: FxHashSet<Var>,
    /// It takes more than one lock.
    pub nests_locks: bool,
    /// Regions and tokens are traced.
    pub has_regions: bool,
    pub kinds_by_set: RefCell<FxHashMap<PointsToSet, ObjectKinds>>,
    shared_locals: FxHashMap<Object, Var>,
    /// The variables whose lifetimes end somewhere in the function.
    pub expiring: Vec<&'a Place>,
    pub effect: Effect,
    pub notes: HeapNotes,
    pub results: IndexSet<(PointsToSet, Provenance)>,
    /// Each return, with its state.
    pub returns: Vec<(Span, State)>,
    /// The states that come to each clean-up handler, by the register that its `SetJump` sets.
    pub landings: FxHashMap<Var, Paths<State>>,
    /// It has a `SetJump` that a `longjmp` may come to.
    pub catches_jumps: bool,
    pub left_by_jumps: crate::IndexSet<super::Leak>,
    /// More may come to some `SetJump` than the last fixpoint knew of.
    pub has_new_escapes: bool,
    /// Present in the last pass, when the states are final.
    events: Option<IndexMap<PathCondition, IndexSet<(Span, Action)>>>,
    pub span: Span,
}

/// A function's summary, and which of the assumed effects it used.
pub(super) fn summarise(
    db: &dyn Db,
    program: Program<'_>,
    function: Symbol,
    assumed: Assumptions<'_>,
) -> Option<(Summary, IndexSet<Symbol>)> {
    let body = racelens_ir::body(db, program, function)?;
    let facts = memory::facts(db, program, function);
    let mut ranks = Points::new(function);
    let mut points = FxHashMap::default();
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
        pools: pools(body),
        loaded: FxHashSet::default(),
        lock_indices: FxHashSet::default(),
        merging: FxHashSet::default(),
        nests_locks: false,
        has_regions: program.options(db).runs(options::Stage::Regions),
        kinds_by_set: RefCell::default(),
        notes: HeapNotes::default(),
        results: IndexSet::default(),
        returns: Vec::new(),
        landings: FxHashMap::default(),
        left_by_jumps: crate::IndexSet::default(),
        catches_jumps: body.instrs().any(|instr| matches!(instr.op, Op::SetJump { is_cleanup: false, .. })),
        has_new_escapes: false,
        alias_classes: alias_classes(body),
        shared_locals: shared_locals.into_iter().collect(),
        expiring: super::unwinding::expiring(body),
        effect: Effect { varargs: body.varargs.map(|_| body.parameters), ..Effect::default() },
        events: None,
        span: Span::default(),
    };
    machine.find_starts();
    machine.survey();
    for var in (0..body.parameters as u32).map(Var) {
        machine.set_region(&mut entry, var, Some(Region::Like(var.0)));
        let token = Token::Like { parameter: var.0, cleaned: None, released: false };
        machine.set_token(&mut entry, var, Some(token), Privacy::Like(var.0));
    }
    entry.sync().spawns.registered.add(&facts.other_callbacks);
    let mut starts = interpret::fixpoint(&mut machine, body, entry.clone());
    while std::mem::take(&mut machine.has_new_escapes) {
        starts = interpret::fixpoint(&mut machine, body, entry.clone());
    }
    machine.events = Some(IndexMap::default());
    machine.register(&mut entry, function_set(facts.other_callbacks.iter().copied()), None, None);
    for (paths, id) in starts.into_iter().zip((0..).map(BlockId)) {
        interpret::run_block(&mut machine, body, id, paths.states);
    }
    let leaks = machine.leaks();
    let events =
        machine.events.into_iter().flatten().map(|(condition, actions)| (condition, Vec::from_iter(actions))).collect();
    let Summariser { effect, notes, results, assumed_used, .. } = machine;
    let summary = Summary { effect, notes, results: Vec::from_iter(results), leaks, events, synthetic: body.synthetic };
    Some((racelens_syntax::trimmed(summary), assumed_used))
}

fn alias_classes(body: &Body) -> Vec<u32> {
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
        for source in sources.into_iter().flatten() {
            sets.union(dst.0, source.0);
        }
    }
    sets.into_labeling()
}

impl Summariser<'_> {
    /// Finds the registers that are loaded, those that pick a lock, and those that are `merging`.
    fn survey(&mut self) {
        for instr in self.body.instrs() {
            match instr.op {
                Op::Load { dst, .. } => _ = self.loaded.insert(self.alias_classes[dst.index()]),
                Op::Assign(dst, Rvalue::Address(ref place))
                    if self.nests_locks && self.may_lead_to_lock(&self.facts.targets(dst)) =>
                {
                    let indices = place.steps.iter().filter_map(|step| match step {
                        Step::Element { index, .. } | Step::Advance { index, .. } => index.var(),
                        Step::Shift(_) => None,
                    });
                    self.lock_indices.extend(indices.map(|index| self.alias_classes[index.index()]));
                }
                _ => {}
            }
        }
        let mut set = FxHashSet::default();
        let parameters = &self.alias_classes[..self.body.parameters];
        for dst in self.body.instrs().filter_map(|instr| instr.op.defines()).filter(|dst| !set.insert(*dst)) {
            let class = self.alias_classes[dst.index()];
            if !self.loaded.contains(&class)
                && !parameters.contains(&class)
                && self.facts.targets(dst).any_shared_heap()
            {
                self.merging.insert(dst);
            }
        }
    }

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
        let condition = PathCondition { sync: state.sync.clone(), parameters };
        if let Some(events) = &mut self.events {
            events.entry(condition.clone()).or_default().insert((self.span, action.clone()));
        }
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
        if let Some(alias_class) = operand.var().map(|var| self.alias_classes[var.index()]) {
            state
                .private
                .retain(|atom| !matches!(atom, Atom::Var(var) if self.alias_classes[var.index()] == alias_class));
        }
    }

    fn spawn_id(&self, start: Position) -> SpawnId {
        Id::new(SpawnPath(vec![self.points[&start]]))
    }

    fn spawn(&mut self, state: &mut State, at: Position, [handle, function, argument]: [Operand; 3]) {
        let id = self.spawn_id(at);
        let repeats = self.body.blocks[at.0.index()].repeats;
        self.values(state, [handle, function, argument].into_iter());
        let place = self.pointer(state, handle);
        let function = self.pointer(state, function);
        let value = self.value(state, argument);
        // The threads of a loop are one thread to us, so the index that each gets is no evidence of what it touches.
        let value = match value {
            Some(Value::Address(address)) if repeats => {
                let moves = address.moves.iter().map(|step| step.map(|_| Index::Any)).collect();
                Some(Value::Address(Address { moves, ..(*address).clone() }.into()))
            }
            Some(Value::Number(_)) if repeats && argument.var().is_some() => None,
            value => value,
        };
        let pointer_size = racelens_ir::program::program_target(self.db, self.program).pointer;
        let mode = AccessMode::new(Some(pointer_size), AccessKind::Write, Accessor::Bytes);
        self.access(state, place.clone(), handle.var(), mode);
        let provenance =
            Provenance { privacy: Privacy::No, region: None, ..self.provenance(state, argument.var(), None) };
        let atoms: Vec<Atom> =
            function.atoms().chain(value.iter().flat_map(Value::atoms)).chain(provenance.atoms()).collect();
        let targets = self.facts.of_operand(argument);
        self.record(state, Action::Start { id, function, argument: value, provenance, targets }, atoms);
        self.publish(state, argument);
        self.lend(state, argument);
        state.sync().unsettle_sources(|_| true);
        self.release_memory(state);
        let targets = place.targets();
        let trusted = !targets.is_empty() && targets.iter().all(|target| !target.object.handles.is_empty());
        let spawns = &mut state.sync().spawns;
        let is_pool = trusted && self.pools.iter().any(|pool| pool.start == at) && spawns.is_pool_intact(id);
        let pool = is_pool.then(|| self.facts.of_operand(handle));
        if !targets.is_empty() {
            spawns.overwrite(Some(place.clone()));
        }
        spawns.start(Running { id, many: false, handle: trusted.then_some(place), pool, maybe_joined: false });
    }

    /// Sets a register to something that is no pointer of ours.
    pub fn set_result(&self, state: &mut State, dst: Var, result: Option<Value>) {
        state.set(dst, result);
        state.regions.set(dst, None);
        self.set_token(state, dst, None, Privacy::No);
    }

    /// Adds the outcome in which an operation gives a number.
    fn give_number(&self, mut state: State, dst: Var, number: i128, outcomes: &mut Vec<State>) {
        self.set_result(&mut state, dst, Some(Value::number(number)));
        outcomes.push(state);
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
        if let Some(dst) = instr.op.defines()
            && matches!(instr.op, Op::Call { .. } | Op::Lock { .. } | Op::Sync { .. })
        {
            state.forget(&|atom| atom == Atom::Var(dst));
        }
        match instr.op {
            Op::Assign(dst, ref value) => {
                self.assign(&mut state, dst, value);
                outcomes.push(state);
                return;
            }
            Op::Load { dst, ref place, order } => {
                self.load(&mut state, dst, place, order.is_some());
                outcomes.push(state);
                return;
            }
            Op::Store { .. } | Op::Update { .. } | Op::CompareSwap { .. } => {
                self.modify(state, block, &instr.op, outcomes);
                return;
            }
            Op::Read(ref place, extent) => self.access_bytes(&mut state, place, extent, None),
            Op::Fill(ref place, extent, byte) => self.access_bytes(&mut state, place, extent, Some(byte)),
            Op::Copy { ref to, ref from, extent } => self.copy(&mut state, to, from, extent),
            Op::Allocate { dst, .. } => {
                self.allocate(&mut state, dst);
                outcomes.push(state);
                return;
            }
            Op::Free(pointer) => self.free(&mut state, pointer),
            Op::Expire(ref place) => self.expire(&mut state, place, Accessor::Scope),
            Op::Lock { dst, lock, mode, busy } => {
                if busy.is_some() && self.is_endless_retry(block) {
                    self.note_lock(&mut state, LockOp::Retry(Persistence::Endless), lock);
                }
                self.lock(state, dst, lock, mode, busy, outcomes);
                return;
            }
            Op::Sync { op: SyncOp::Reset, object, .. } => self.note_lock(&mut state, LockOp::Reset, object),
            Op::Unlock(lock) => self.unlock(&mut state, lock, LockKind::Mutex),
            Op::Wait { lock, .. } => self.wait(&mut state, lock),
            Op::OnceBegin { control, .. } => self.begin_once(&mut state, control),
            Op::OnceEnd(control) => self.end_once(&mut state, control),
            Op::Sync { dst, op: op @ (SyncOp::SemaphoreWait | SyncOp::SemaphoreTryWait), object, .. } => {
                self.wait_for_semaphore(state, dst, object, op == SyncOp::SemaphoreTryWait, outcomes);
                return;
            }
            Op::Sync { op: SyncOp::SemaphorePost, object, .. } => self.post(&mut state, object),
            Op::Sync { op: SyncOp::BarrierWait, .. } => {
                self.record(&state, Action::Block, []);
                self.release_memory(&mut state);
            }
            Op::Fence(_) | Op::Membar(..) => self.release_memory(&mut state),
            Op::Call { dst, callee, ref arguments } => {
                self.call_with_pairs(state, self.points[&(block, position)], (dst, callee, arguments), outcomes);
                return;
            }
            Op::Spawn { handle, function, argument } => {
                self.spawn(&mut state, (block, position), [handle, function, argument])
            }
            Op::Join { thread, .. } => {
                let handle = self.value(&mut state, thread).filter(|handle| {
                    handle.atoms().into_iter().all(|atom| self.parameter(atom).is_some())
                        || !matches!(handle, Value::Atom(..))
                });
                self.record(&state, Action::Join(handle.clone()), handle.iter().flat_map(Value::atoms));
                state.known.clear();
                state.sync().spawns.wait_for(handle);
                self.effect.may_join = true;
            }
            Op::Register { function, ref arguments, role, key } => {
                self.hand_over(&mut state, function, arguments, role, key)
            }
            Op::Sync { op: SyncOp::Withdraw, object, value, .. } => {
                self.withdraw(&mut state, object, if value == Operand::Int(1) { Stop::Flushed } else { Stop::ForGood })
            }
            Op::Sync { op: SyncOp::Mask(kind), object, .. } => self.mask(&mut state, object, kind),
            Op::Sync { op: SyncOp::Unmask(kind), object, value: Operand::Int(1), .. } => {
                self.unmask_all(&mut state, object, kind)
            }
            Op::Sync { op: SyncOp::Unmask(kind), object, .. } => self.unmask(&mut state, object, kind),
            Op::Sync { op: SyncOp::TakeBit, dst, object, value } => {
                self.take_bit(state, dst, object, value, outcomes);
                return;
            }
            Op::Sync { op: SyncOp::ClearBit(order), object, value, .. } => {
                let releases = order.releases() || follows_fence(&self.body.blocks[block.index()].instrs[..position]);
                self.clear_bit(&mut state, object, value, if releases { LockOp::Release } else { LockOp::Clear })
            }
            Op::Sync { op: SyncOp::Cancel, .. } => self.record(&state, Action::Cancel, []),
            Op::Sync { dst, op: SyncOp::TestCancel, .. } => {
                let mut cancelled = state.clone();
                cancelled.sync().spawns.is_cancelled = true;
                self.give_number(cancelled, dst, 1, outcomes);
                result = Some(Value::number(0));
            }
            Op::Sync { dst, op: op @ (SyncOp::Fork | SyncOp::OutliveOthers), .. } => {
                if op == SyncOp::Fork {
                    self.record(&state, Action::Fork, []);
                }
                let mut alone = state.clone();
                let is_alone_given = op == SyncOp::OutliveOthers;
                alone.sync().spawns.is_alone = true;
                alone.known.clear();
                self.give_number(alone, dst, is_alone_given.into(), outcomes);
                result = Some(Value::number((!is_alone_given).into()));
            }
            // One that is tied to no `SetJump` goes by a register that none sets.
            Op::Sync { dst, op: SyncOp::PushCleanup, value, .. } => state.cleanups.push(value.var().unwrap_or(dst)),
            Op::Sync { op: SyncOp::PopCleanup, .. } => _ = state.cleanups.pop(),
            Op::SetJump { dst, is_cleanup, .. } => {
                outcomes.extend(self.second_returns(&state, dst, is_cleanup));
                result = Some(Value::number(0));
            }
            Op::Sync {
                op:
                    SyncOp::Notify
                    | SyncOp::NotifyAll
                    | SyncOp::SemaphoreInit
                    | SyncOp::BarrierInit
                    | SyncOp::Detach
                    | SyncOp::HoldCancel
                    | SyncOp::AimJump
                    | SyncOp::OpenChannel
                    | SyncOp::Await(_)
                    | SyncOp::Wake(_)
                    | SyncOp::Current
                    | SyncOp::Serial
                    | SyncOp::SetKind
                    | SyncOp::Kind,
                ..
            } => {}
        }
        if let Some(dst) = instr.op.defines() {
            self.set_result(&mut state, dst, result);
            // What the thread has left is checked where it ends.
            if matches!(instr.op, Op::Join { .. }) {
                self.set_token(&mut state, dst, Some(Token::Owned { stale: None }), Privacy::Yes);
            }
        }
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
            Jump::ExitThread(value) => return self.exit_thread(state, value),
            Jump::LongJump => {
                self.long_jump(&state, std::iter::empty());
                self.settle_tokens(&mut state);
                return;
            }
            Jump::Return(_) | Jump::Exit | Jump::Fail | Jump::Unreachable => return,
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
                let is_head = |pool: &&Pool| std::ptr::eq(block, &self.body.blocks[pool.joining_head.index()]);
                for pool in self.pools.iter().filter(is_head).filter(|pool| pool.exit == to) {
                    taken.sync().spawns.wait_for_pool(self.spawn_id(pool.start));
                }
                self.follow(to, taken, outcomes);
            }
        }
    }
}
