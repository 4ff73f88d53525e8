//! All that a slice must keep, once it is decided which memory it tracks and which calls it follows.
//!
//! A load of tracked memory gives what it does in the program, since every instruction that may write there is kept, with all the
//! calls and starts that lead to it. Any other load, and any call that is not followed, gives any value. That is sound as long as no
//! such value is a pointer into the slice, so where the program says that it may be one, its source is *required*.
//!
//! A section of a tracked lock is left out if nothing in it is kept. That only takes order away.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use racelens_analysis::memory::{self, Facts, MemoryLocation};
use racelens_analysis::{IndexMap, IndexSet};
use racelens_ir::slice::{Callback, Fate, Havoc, Plan, Remains};
use racelens_ir::{BlockId, Body, Callee, Jump, Op, Operand, Rvalue, Symbol, SyncOp, Var, program};
use rustc_hash::FxHashSet;

use super::cone::unexplained_callbacks;
use super::cut::{Choices, Cutter, Goal, Wish};
use super::index::Entry;
use crate::dependence::{Dependences, dependences};
use crate::touches::{Extent, Spot, Touch, consequences, may_be_unknown, touches};

/// A call is followed for the sake of what it waits for only if its function has no more instructions than this.
const MAX_WAITER: usize = 120;

/// What is kept of one function.
struct Kept<'db> {
    body: &'db Body,
    facts: &'db Facts,
    dependences: &'db Dependences,
    fates: BTreeMap<(BlockId, usize), Fate>,
    /// The blocks with something that is kept, and those whose jumps keep their values.
    visited: FxHashSet<BlockId>,
    decided: BTreeSet<BlockId>,
    needed: FxHashSet<Var>,
    /// The calls of it that are kept.
    calls: Vec<Spot>,
    /// Every instruction that enters it is kept.
    has_effect: bool,
}

enum Task {
    Keep(Spot),
    Need(Symbol, Var),
    /// Whether the block runs matters.
    Control(Symbol, BlockId),
    /// Whether and when the function runs matters.
    Effect(Symbol),
}

/// Why some choices give no slice: it would be too large, or would need what can't be tracked.
pub(super) struct Impossible;

/// The closure under some choices.
pub(super) struct Closure<'a, 'db> {
    cutter: &'a Cutter<'a, 'db>,
    choices: &'a Choices,
    functions: IndexMap<Symbol, Kept<'db>>,
    pending: VecDeque<Task>,
    /// The registers that are set to any value, each with what would keep its value, if anything would.
    cuts: Vec<(Symbol, Var, Option<Wish>)>,
    /// What would make the slice more exact, the nearest to the question first.
    pub wishes: IndexSet<Wish>,
    /// What it can't be sound without.
    pub required: IndexSet<Wish>,
    pub size: usize,
    tracks_locks: bool,
}

impl<'a, 'db> Closure<'a, 'db> {
    pub fn new(cutter: &'a Cutter<'a, 'db>, choices: &'a Choices) -> Result<Self, Impossible> {
        let seeds: Vec<_> = choices.tracked.iter().map(|location| cutter.seeds(*location)).collect::<Result<_, _>>()?;
        let mut own = Self {
            tracks_locks: seeds.iter().any(|own| own.is_lock),
            cutter,
            choices,
            functions: IndexMap::default(),
            pending: VecDeque::new(),
            cuts: Vec::new(),
            wishes: IndexSet::default(),
            required: IndexSet::default(),
            size: 0,
        };
        if let Goal::Assertions(failures) = &cutter.goal {
            for &(function, block) in failures {
                own.enter(function)?.decided.insert(block);
                own.pending.extend([Task::Control(function, block), Task::Effect(function)]);
            }
        }
        for seeds in seeds {
            for spot in seeds.spots {
                own.pending.extend([Task::Keep(spot), Task::Effect(spot.function)]);
            }
            own.run()?;
        }
        for &spot in cutter.calls.detaches.iter().filter(|spot| choices.has_joins && cutter.cone.has(**spot)) {
            own.pending.extend([Task::Keep(spot), Task::Effect(spot.function)]);
        }
        own.run()?;
        own.require_pointers()?;
        Ok(own)
    }

    fn run(&mut self) -> Result<(), Impossible> {
        while let Some(task) = self.pending.pop_front() {
            self.cutter.spend();
            match task {
                Task::Keep(spot) => self.keep(spot)?,
                Task::Need(function, var) => self.need(function, var)?,
                Task::Control(function, block) => self.control(function, block)?,
                Task::Effect(function) => self.keep_entrances(function)?,
            }
            if self.size > self.choices.max_size() {
                return Err(Impossible);
            }
        }
        Ok(())
    }

    fn op(&self, spot: Spot) -> &'db Op {
        &self.functions[&spot.function].body.blocks[spot.block.index()].instrs[spot.position].op
    }

    fn touches(&self, spot: Spot) -> Vec<(Touch, Extent)> {
        touches(self.cutter.db, self.cutter.program, self.functions[&spot.function].facts, self.op(spot))
    }

    fn meets_tracked(&self, extent: &Extent) -> bool {
        self.choices.tracked.iter().any(|location| extent.meets_directly(*location))
    }

    /// What is missing for all of some memory to be tracked.
    fn untracked(&self, extent: &Extent) -> Option<Wish> {
        let is_tracked = |own: &MemoryLocation| self.choices.covers(*own);
        let is_whole = !extent.targets.is_empty() && extent.locations().all(|own| is_tracked(&own));
        (!is_whole).then(|| Wish::Track(extent.clone()))
    }

    /// Gives a function a body in the slice, with what none can do without.
    fn enter(&mut self, function: Symbol) -> Result<&mut Kept<'db>, Impossible> {
        if !self.functions.contains_key(&function) {
            let Cutter { db, program, .. } = *self.cutter;
            let body = racelens_ir::body(db, program, function).filter(|body| !body.damaged).ok_or(Impossible)?;
            let kept = Kept {
                body,
                facts: memory::facts(db, program, function),
                dependences: dependences(db, program, function),
                fates: BTreeMap::new(),
                visited: FxHashSet::default(),
                decided: BTreeSet::new(),
                needed: FxHashSet::default(),
                calls: Vec::new(),
                has_effect: false,
            };
            self.functions.insert(function, kept);
            self.size += 1;
            self.keep_synchronisation(function)?;
            self.keep_consequential_calls(function)?;
            if self.choices.followed.contains(&function) {
                self.keep_returns(function);
            }
            if self.choices.is_complete {
                self.keep_assertions(function);
            }
        }
        Ok(&mut self.functions[&function])
    }

    fn keep_synchronisation(&mut self, function: Symbol) -> Result<(), Impossible> {
        let Kept { dependences, facts, .. } = self.functions[&function];
        for &spot in &dependences.synchronising {
            let is_kept = match self.op(spot) {
                // It may release any lock.
                Op::Unlock(lock) | Op::Wait { lock, .. } if self.tracks_locks && facts.pointees(*lock).is_empty() => {
                    return Err(Impossible);
                }
                Op::Fence(_) | Op::Membar(..) | Op::SetJump { .. } => true,
                Op::Sync { op, .. } if steers_control(*op) => true,
                Op::Join { .. } => self.choices.has_joins,
                _ => self.touches(spot).iter().any(|(_, extent)| self.meets_tracked(extent)),
            };
            if is_kept && self.cutter.cone.has(spot) {
                self.pending.push_back(Task::Keep(spot));
            } else if orders(self.op(spot)) {
                let wishes = self.touches(spot).into_iter().map(|(_, extent)| Wish::Track(extent));
                self.wishes.extend(wishes);
            }
        }
        Ok(())
    }

    /// Keeps the calls that may not return to where they are made, that may change a tracked lock, or that are followed.
    fn keep_consequential_calls(&mut self, function: Symbol) -> Result<(), Impossible> {
        let Cutter { db, program, calls, cone, .. } = *self.cutter;
        for &(spot, group) in calls.leaving.get(&function).into_iter().flatten().filter(|(spot, _)| cone.has(*spot)) {
            let (Entry::Call, callees, _) = calls.group(group) else { continue };
            for &callee in callees.iter().filter(|callee| calls.sizes.contains_key(*callee)) {
                self.cutter.spend();
                let own = consequences(db, program, callee);
                let is_tracked =
                    |lock: &Extent| self.tracks_locks && (lock.targets.is_empty() || self.meets_tracked(lock));
                let is_followed = callees.len() == 1 && self.choices.followed.contains(&callee);
                if own.escapes || own.locks.iter().any(is_tracked) || is_followed {
                    self.keep_call(spot, callee)?;
                } else if callees.len() == 1 {
                    self.wishes.extend(own.locks.into_iter().map(Wish::Track));
                    if calls.sizes[&callee] <= MAX_WAITER && dependences(db, program, callee).may_wait {
                        self.wishes.insert(Wish::Follow(callee));
                    }
                }
            }
        }
        Ok(())
    }

    /// Those that nobody asks about here are kept too, so that the questions on one part of a program get the same slice.
    fn keep_assertions(&mut self, function: Symbol) {
        let kept = &mut self.functions[&function];
        for (block, id) in kept.body.blocks.iter().zip((0..).map(BlockId)) {
            if block.jump == Jump::Fail {
                kept.decided.insert(id);
                self.pending.push_back(Task::Control(function, id));
            }
        }
    }

    fn keep_returns(&mut self, function: Symbol) {
        let kept = &mut self.functions[&function];
        for (block, id) in kept.body.blocks.iter().zip((0..).map(BlockId)) {
            if let Jump::Return(value) = block.jump {
                kept.decided.insert(id);
                self.pending.push_back(Task::Control(function, id));
                self.pending.extend(value.var().map(|var| Task::Need(function, var)));
            }
        }
    }

    fn keep_entrances(&mut self, function: Symbol) -> Result<(), Impossible> {
        let Cutter { db, program, calls, cone, .. } = *self.cutter;
        if std::mem::replace(&mut self.enter(function)?.has_effect, true) {
            return Ok(());
        }
        if unexplained_callbacks(db, program).contains(&function) {
            return Err(Impossible);
        }
        for (entry, spot) in calls.entrances(function).filter(|(_, spot)| cone.has(*spot)) {
            match entry {
                Entry::Call => self.keep_call(spot, function)?,
                Entry::Start => self.pending.push_back(Task::Keep(spot)),
                Entry::HandOver => self.keep_hand_over(spot, function)?,
            }
            self.pending.push_back(Task::Effect(spot.function));
            if self.size > self.choices.max_size() {
                return Err(Impossible);
            }
        }
        Ok(())
    }

    /// Says whether the instruction had no fate before.
    fn set_fate(&mut self, spot: Spot, fate: Fate) -> bool {
        let is_new = self.functions[&spot.function].fates.insert((spot.block, spot.position), fate).is_none();
        if is_new {
            self.size += 1;
            self.pending.push_back(Task::Control(spot.function, spot.block));
        }
        is_new
    }

    fn fate(&self, spot: Spot) -> Option<&Fate> {
        self.functions[&spot.function].fates.get(&(spot.block, spot.position))
    }

    fn havoc(&self, function: Symbol, var: Var) -> Havoc {
        let Kept { body, facts, .. } = self.functions[&function];
        let is_pointer = body.locals[var.index()].ty.pointee().is_some() || !facts.targets(var).is_empty();
        if is_pointer { Havoc::Pointer } else { Havoc::Number }
    }

    fn result_havoc(&self, spot: Spot) -> Havoc {
        self.op(spot).defines().map_or(Havoc::Number, |dst| self.havoc(spot.function, dst))
    }

    /// A call through a pointer becomes a choice among the callees that are kept, so the pointer is not needed.
    fn keep_call(&mut self, spot: Spot, callee: Symbol) -> Result<(), Impossible> {
        self.enter(spot.function)?;
        let Op::Call { arguments, .. } = self.op(spot) else { return Err(Impossible) };
        if memory::arity(self.cutter.db, self.cutter.program, callee).is_none_or(|own| own > arguments.len())
            && self.op(spot).direct_callee().is_none()
        {
            return Ok(());
        }
        let fate = match (self.op(spot).direct_callee(), self.fate(spot)) {
            (_, Some(Fate::Registers(..))) => return Err(Impossible),
            (Some(_), _) if self.choices.followed.contains(&callee) => Fate::Kept,
            (Some(_), _) => Fate::Blurred(self.result_havoc(spot)),
            (None, Some(Fate::Calls(known, _))) if known.contains(&callee) => return Ok(()),
            (None, Some(Fate::Calls(known, result))) => Fate::Calls([known, &[callee][..]].concat(), *result),
            (None, _) => Fate::Calls(vec![callee], self.result_havoc(spot)),
        };
        self.set_fate(spot, fate);
        let kept = self.enter(callee)?;
        if !kept.calls.contains(&spot) {
            kept.calls.push(spot);
            let needed = arguments.iter().zip((0..).map(Var)).take(kept.body.parameters);
            let needed = Vec::from_iter(needed.filter(|(_, parameter)| kept.needed.contains(parameter)));
            self.need_all(spot.function, needed.iter().map(|(argument, _)| argument.value));
            self.size += 1;
        }
        Ok(())
    }

    fn keep_hand_over(&mut self, spot: Spot, callback: Symbol) -> Result<(), Impossible> {
        // Unknown code may call back in a thread that has thread-local variables already.
        let is_thread_local =
            |own: &MemoryLocation| own.object.per_thread && matches!(own.object.origin, memory::Origin::Global(_));
        if self.choices.tracked.iter().any(is_thread_local) {
            return Err(Impossible);
        }
        self.enter(spot.function)?;
        let body = self.functions[&callback].body;
        let parameters = body.locals.iter().zip((0..).map(Var)).take(body.parameters);
        let parameters = parameters.map(|(local, var)| (local.ty, self.havoc(callback, var))).collect();
        let new = Callback { function: callback, parameters };
        let all = match self.fate(spot) {
            None | Some(Fate::Cut(_)) => vec![new],
            Some(Fate::Registers(known, _)) if known.contains(&new) => return Ok(()),
            Some(Fate::Registers(known, _)) => [&known[..], &[new]].concat(),
            Some(_) => return Err(Impossible),
        };
        self.set_fate(spot, Fate::Registers(all, self.result_havoc(spot)));
        self.size += 1;
        Ok(())
    }

    fn need_all(&mut self, function: Symbol, operands: impl Iterator<Item = Operand>) {
        self.pending.extend(operands.filter_map(Operand::var).map(|var| Task::Need(function, var)));
    }

    /// Keeps an instruction that is no call, and what it reads from registers.
    fn keep(&mut self, spot: Spot) -> Result<(), Impossible> {
        self.enter(spot.function)?;
        match self.fate(spot) {
            Some(Fate::Registers(..)) => return Err(Impossible),
            None | Some(Fate::Cut(_)) => {}
            Some(_) => return Ok(()),
        }
        let touches = self.touches(spot);
        let mut fate = Fate::Kept;
        match (self.op(spot), &touches[..]) {
            (Op::Load { .. } | Op::Update { .. } | Op::CompareSwap { .. }, [(_, read), ..])
                if self.untracked(read).is_some() =>
            {
                fate = Fate::Blurred(self.result_havoc(spot));
            }
            (Op::Copy { .. }, [(_, from), (_, to)])
                if self.meets_tracked(to)
                    && let Some(wish) = self.untracked(from) =>
            {
                let has_pointers = to.targets.iter().any(|target| memory::may_hold_pointers(target.object.ty));
                if has_pointers || self.meets_tracked(from) {
                    self.required.insert(wish);
                } else {
                    self.wishes.insert(wish);
                    fate = Fate::Filled;
                }
            }
            (Op::Join { .. }, _) => fate = Fate::Blurred(self.result_havoc(spot)),
            (Op::Spawn { .. }, [(_, handle)]) => self.wishes.extend([Wish::Joins, Wish::Track(handle.clone())]),
            (Op::Sync { op, .. }, _) if steers_control(*op) => {}
            // It would wait for ever on an object whose other operations are left out.
            (_, [(Touch::Lock | Touch::Sync, object)]) if !object.targets.is_empty() => {
                self.required.extend(self.untracked(object));
            }
            _ => {}
        }
        self.set_fate(spot, fate);
        let uses = &self.functions[&spot.function].body.blocks[spot.block.index()].instrs[spot.position].uses;
        self.pending.extend(uses.iter().map(|var| Task::Need(spot.function, *var)));
        Ok(())
    }

    /// Whether the slice works out the result of an instruction. If not, it gives what would make it do so, if anything would.
    fn source(&self, spot: Spot) -> Result<(), Option<Wish>> {
        let Cutter { db, program, .. } = *self.cutter;
        match *self.op(spot) {
            Op::Assign(_, Rvalue::Compute(kind, _)) if kind != racelens_ir::Computation::Same => Err(None),
            Op::Assign(..) | Op::Allocate { .. } | Op::SetJump { .. } => Ok(()),
            Op::Sync { op, .. } if steers_control(op) || matches!(op, SyncOp::Current | SyncOp::Serial) => Ok(()),
            Op::Join { .. } => Err(None),
            Op::Call { callee: callee @ Callee::Value(Operand::Function(function)), .. }
                if !may_be_unknown(db, program, self.functions[&spot.function].facts, callee) =>
            {
                if self.choices.followed.contains(&function) { Ok(()) } else { Err(Some(Wish::Follow(function))) }
            }
            Op::Call { .. } => Err(None),
            _ => match self.touches(spot).first() {
                Some((_, extent)) => self.untracked(extent).map_or(Ok(()), |wish| Err(Some(wish))),
                None => Err(None),
            },
        }
    }

    fn need(&mut self, function: Symbol, var: Var) -> Result<(), Impossible> {
        let kept = self.enter(function)?;
        if !kept.needed.insert(var) {
            return Ok(());
        }
        let definitions = kept.dependences.definitions.get(&var).map_or(&[][..], Vec::as_slice);
        for call in if var.index() < kept.body.parameters { kept.calls.clone() } else { Vec::new() } {
            if let Op::Call { arguments, .. } = self.op(call) {
                self.need_all(call.function, arguments.get(var.index()).map(|argument| argument.value).into_iter());
            }
        }
        for &spot in definitions.iter().filter(|spot| self.cutter.cone.has(**spot)) {
            match self.source(spot) {
                Ok(()) if let Some(callee) = self.op(spot).direct_callee() => self.keep_call(spot, callee)?,
                Ok(()) => self.pending.push_back(Task::Keep(spot)),
                Err(wish) => {
                    if self.fate(spot).is_none() {
                        self.set_fate(spot, Fate::Cut(self.havoc(function, var)));
                    }
                    self.wishes.extend(wish.clone());
                    self.cuts.push((function, var, wish));
                }
            }
        }
        Ok(())
    }

    /// Whether a value is a temporary that is made only of what the slice does not know. It notes what would change that.
    fn is_blind(&mut self, function: Symbol, var: Var) -> bool {
        let Kept { body, dependences, .. } = self.functions[&function];
        let Some(&[spot]) = dependences.definitions.get(&var).map(Vec::as_slice) else { return false };
        if body.locals[var.index()].name.is_some() {
            return false;
        }
        match (self.source(spot), self.op(spot)) {
            (Err(wish), _) => {
                self.wishes.extend(wish);
                true
            }
            (Ok(()), Op::Assign(_, Rvalue::Binary(..) | Rvalue::Cast { .. } | Rvalue::Use(_))) => {
                let uses = &body.blocks[spot.block.index()].instrs[spot.position].uses;
                !uses.is_empty() && uses.iter().all(|own| *own < var && self.is_blind(function, *own))
            }
            _ => false,
        }
    }

    fn control(&mut self, function: Symbol, block: BlockId) -> Result<(), Impossible> {
        let kept = self.enter(function)?;
        if !kept.visited.insert(block) {
            return Ok(());
        }
        let Kept { body, dependences, .. } = *kept;
        for &controller in &dependences.controllers[block.index()] {
            self.pending.push_back(Task::Control(function, controller));
            if let Some(Operand::Var(test)) = body.blocks[controller.index()].jump.value()
                && !self.is_blind(function, test)
                && self.functions[&function].decided.insert(controller)
            {
                self.size += 1;
                self.pending.push_back(Task::Need(function, test));
            }
        }
        Ok(())
    }

    /// Requires the source of each value that is cut, and that may point to tracked memory or to a function that a start runs.
    fn require_pointers(&mut self) -> Result<(), Impossible> {
        let Cutter { db, program, calls, .. } = *self.cutter;
        let objects = FxHashSet::from_iter(self.choices.tracked.iter().map(|location| location.object));
        let is_started = |function: Symbol| {
            [function, program::thread_entry(db, program, function)].into_iter().any(|own| {
                self.functions.get(&own).is_some_and(|kept| kept.has_effect)
                    && calls.entrances(own).any(|(entry, _)| entry == Entry::Start)
            })
        };
        for (function, var, wish) in &self.cuts {
            let targets = self.functions[function].facts.targets(*var);
            if targets.iter().any(|own| objects.contains(&own.object) || own.object.function().is_some_and(is_started))
            {
                self.required.insert(wish.clone().ok_or(Impossible)?);
            }
        }
        Ok(())
    }

    pub fn plan(&self) -> Plan {
        let remains = |(function, kept): (&Symbol, &Kept<'_>)| {
            let excluded = self.cutter.cone.exclusions.get(function).cloned().unwrap_or_default();
            (*function, Remains { fates: Some(kept.fates.clone()), decided: kept.decided.clone(), excluded })
        };
        self.functions.iter().map(remains).collect()
    }
}

/// Whether an operation has a part in where its thread goes on, or in which process.
fn steers_control(op: SyncOp) -> bool {
    matches!(op, SyncOp::PushCleanup | SyncOp::PopCleanup | SyncOp::AimJump | SyncOp::OutliveOthers | SyncOp::Fork)
}

/// Whether an operation makes its thread wait for another.
fn orders(op: &Op) -> bool {
    matches!(
        op,
        Op::Lock { .. }
            | Op::Wait { .. }
            | Op::OnceBegin { .. }
            | Op::Sync { op: SyncOp::SemaphoreWait | SyncOp::SemaphoreTryWait | SyncOp::BarrierWait, .. }
    )
}
