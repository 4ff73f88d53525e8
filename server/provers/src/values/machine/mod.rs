//! The meaning of each instruction for the values. Small callees are analysed at each call, in frames of their own.

mod access;
mod arithmetic;
mod calls;
mod directories;
mod ghosts;
mod instances;
mod latches;
mod locks;
mod notes;
mod places;
mod raw_memory;
mod sections;
mod threads;
mod words;

use racelens_domains::numeric::{Interval, Linear};
use racelens_ir::options::{Check, Options, Stage};
use racelens_ir::*;
use racelens_syntax::{Db, Span};
use rustc_hash::{FxHashMap, FxHashSet};

use super::contract::{Guarantee, Precision, Task};
use super::control::{ControlFacts, control_facts};
use super::environment::Merge;
use super::flow::{Edges, RETURN};
use super::monitors::MonitorRely;
use super::scope::{self, Tracking};
use super::state::{Expr, State};
use super::{Cell, Dim, Focus, cells};
pub(super) use access::initial_values;
use racelens_analysis::interpret::Paths;
use racelens_analysis::memory::{Object, PointsToSet};
use racelens_analysis::{Site, memory};

/// In a function's frame, the register that takes its result.
const RESULT: Var = Var(u32::MAX);

/// One call that is analysed in place, and the instruction that it is at.
#[derive(Clone, Copy)]
pub(super) struct Frame<'a> {
    function: Symbol,
    pub body: &'a Body,
    pub control: &'a ControlFacts,
    facts: &'a memory::Facts,
    block: BlockId,
    position: usize,
    span: Span,
}

/// The abstract interpreter for one root.
pub(super) struct Machine<'a> {
    db: &'a dyn Db,
    program: Program<'a>,
    options: Options,
    task: &'a Task,
    frames: Vec<Frame<'a>>,
    /// The function whose notes are wanted.
    noted: Option<Symbol>,
    /// The monitor whose sections it follows.
    monitor: Option<&'a MonitorRely<'a>>,
    tracked: FxHashMap<Object, Option<&'a Tracking>>,
    /// What matters of each large set of targets.
    wide: FxHashMap<PointsToSet, PointsToSet>,
    /// It works out the first value of this variable.
    initialises: Option<Object>,
    /// The [word](words) whose write is being carried out.
    word: Option<Cell>,
    /// The cells that code which is analysed elsewhere may have written.
    written_elsewhere: FxHashSet<Cell>,
    /// The states are final.
    pub records: bool,
    pub loop_depth: usize,
    pub out: Guarantee,
}

pub(super) fn run(db: &dyn Db, program: Program<'_>, task: &Task, noted: Option<Symbol>) -> Guarantee {
    Machine { noted, ..Machine::new(db, program, task) }.run()
}

pub(super) fn run_in_monitor(db: &dyn Db, program: Program<'_>, rely: &MonitorRely<'_>, function: Symbol) -> Guarantee {
    let task = Task::alone(Focus::Monitor(rely.monitor), Precision::Fine, function);
    let mut guarantee = Machine { monitor: Some(rely), ..Machine::new(db, program, &task) }.run();
    guarantee.monitor.is_cut_short = guarantee.cost > task.budget();
    guarantee.monitor.is_lost |= guarantee.monitor.is_cut_short;
    guarantee
}

impl<'a> Machine<'a> {
    fn run(mut self) -> Guarantee {
        let mut entry = self.task.entry.clone();
        entry.environment.numbers.set_relational(self.options.runs(Stage::Relational) && self.is_fine());
        if self.push(self.task.function).is_some() {
            stacker::maybe_grow(4 << 20, 64 << 20, || self.run_root(entry));
        }
        self.out
    }

    fn new(db: &'a dyn Db, program: Program<'a>, task: &'a Task) -> Self {
        Self {
            db,
            program,
            options: program.options(db),
            task,
            frames: Vec::new(),
            noted: None,
            monitor: None,
            tracked: FxHashMap::default(),
            initialises: None,
            word: None,
            written_elsewhere: FxHashSet::default(),
            records: true,
            wide: FxHashMap::default(),
            loop_depth: 0,
            out: Guarantee::default(),
        }
    }

    fn push(&mut self, function: Symbol) -> Option<()> {
        let db = self.db;
        let program = self.program;
        let body = racelens_ir::body(db, program, function)?;
        let control = control_facts(db, program, function)?;
        let facts = memory::facts(db, program, function);
        self.frames.push(Frame {
            function,
            body,
            control,
            facts,
            block: BlockId::ENTRY,
            position: 0,
            span: Span::default(),
        });
        if self.records {
            self.out.reached.insert(function);
        }
        Some(())
    }

    pub fn has_budget(&self) -> bool {
        self.out.cost <= self.task.budget()
    }

    pub fn is_fine(&self) -> bool {
        self.task.precision == Precision::Fine
    }

    pub fn unrolls(&self) -> bool {
        self.is_fine() && self.task.thread.is_some()
    }

    pub fn frame(&self) -> Frame<'a> {
        self.frames[self.frames.len() - 1]
    }

    fn register(&self, var: Var) -> Dim {
        Dim::Register(self.frames.len() as u8 - 1, var)
    }

    /// Code that has no source goes by the call that leads to it.
    fn site(&self) -> Option<Site> {
        self.frames
            .iter()
            .rfind(|frame| !frame.body.synthetic)
            .map(|frame| Site { function: frame.function, span: frame.span })
    }

    fn tracking(&mut self, object: Object) -> Option<&'a Tracking> {
        if let Some(tracking) = self.monitor.and_then(|rely| rely.tracked.get(&object)) {
            return Some(tracking);
        }
        let db = self.db;
        let program = self.program;
        let task = self.task;
        let tracking = *self.tracked.entry(object).or_insert_with(|| scope::tracking(db, program, task.focus, object));
        let is_own = !object.shared && matches!(object.origin, racelens_analysis::memory::Origin::Local { .. });
        match self.initialises {
            Some(variable) if object == variable => tracking,
            Some(_) => None,
            None => tracking.filter(|tracking| task.thread.is_some() || tracking.is_constant || is_own),
        }
    }

    fn verdict(&mut self, check: Option<Check>, may_fail: bool, may_pass: bool) {
        let is_wanted =
            self.records && check.is_none_or(|check| self.options.checks(check) && !self.frame().body.synthetic);
        if is_wanted && let Some(site) = self.site() {
            let verdict = self.out.verdicts.entry((site, check)).or_default();
            verdict.may_fail |= may_fail;
            verdict.fails_somewhere |= !may_pass;
        }
    }

    fn operand(&self, state: &mut State, operand: Operand) -> Expr {
        match operand {
            Operand::Var(var) => {
                state.read(self.register(var), cells::bounds(self.frame().body.locals[var.index()].ty.scalar()))
            }
            Operand::Int(value) => Expr::constant(value),
            // One with no body may be a weak symbol that is null.
            Operand::Function(function) if memory::has_body(self.db, self.program, function) => {
                let object = self.frame().facts.pointees(operand)[0].object;
                Expr::Pointer(super::Pointer::Into { object, may_be_null: false }, Linear::constant(0))
            }
            Operand::Function(_) | Operand::Float(_) | Operand::Unknown => Interval::ALL.into(),
        }
    }

    /// Drops the forms that the current instruction is the last to use, so that they need not be given values.
    fn drop_dead_forms(&self, state: &mut State) {
        let Frame { control, block, position, .. } = self.frame();
        for dim in control.deaths[block.index()].get(position).into_iter().flatten().map(|var| self.register(*var)) {
            if state.form(dim).is_some() {
                state.forget(dim);
            }
        }
    }

    fn set(&self, state: &mut State, dst: Var, value: &Expr) {
        let local = &self.frame().body.locals[dst.index()];
        let value = arithmetic::convert(state, value, local.ty.scalar());
        self.drop_dead_forms(state);
        if local.name.is_none() || matches!(value, Expr::Test(..) | Expr::IsNull(..)) {
            state.assign_form(self.register(dst), value);
        } else {
            state.assign(self.register(dst), &value);
        }
    }

    fn locate(&mut self, block: usize, position: usize, span: Span) {
        if let Some(frame) = self.frames.last_mut() {
            frame.block = BlockId(block as u32);
            frame.position = position;
            frame.span = span;
        }
    }

    pub fn run_block(&mut self, index: usize, mut states: Vec<State>) -> Edges {
        self.db.unwind_if_revision_cancelled();
        let Frame { body, control, .. } = self.frame();
        let mut edges = Vec::new();
        let block = &body.blocks[index];
        for (position, instr) in block.instrs.iter().enumerate() {
            self.locate(index, position, instr.span);
            self.out.cost += states.iter().map(|state| 3 + state.size() / 8).sum::<u64>();
            for state in &states {
                self.note_uses(state, &instr.uses);
            }
            let before = states.len();
            let mut outcomes = Vec::new();
            match instr.op {
                Op::Call { dst, callee, ref arguments } => outcomes = self.call(states, dst, callee, arguments),
                _ => {
                    for state in states {
                        self.step(state, &instr.op, &mut outcomes);
                    }
                }
            }
            for state in &mut outcomes {
                if let Some(dst) = instr.op.defines() {
                    self.note_register(state, dst, true);
                }
                // A test of a register narrows all that is related to it, so it is kept until the branch.
                for dim in control.deaths[index][position].iter().map(|var| self.register(*var)) {
                    if !state.is_tested(dim) {
                        state.forget(dim);
                    }
                }
            }
            states = outcomes;
            if states.len() > before.max(4) {
                let mut paths = Paths::default();
                for state in states {
                    self.add(&mut paths, state, Merge::Join);
                }
                states = paths.states;
            }
        }
        self.locate(index, block.instrs.len(), block.jump_span);
        for state in states {
            self.note_uses(&state, block.jump.value().and_then(Operand::var).as_slice());
            self.jump(state, block, &mut edges);
        }
        if let Jump::Branch(_, then, otherwise) = block.jump {
            self.note_test([then, otherwise], &edges);
        }
        edges
    }

    fn step(&mut self, mut state: State, op: &Op, outcomes: &mut Vec<State>) {
        if self.monitor.is_some_and(|rely| self.step_in_monitor(rely, &mut state, op, outcomes)) {
            return;
        }
        let Some(lock) = self.own_lock(&mut state, op).or_else(|| self.lock_for_early_write(&state)) else {
            self.apply(state, op, outcomes);
            return;
        };
        let first = outcomes.len();
        if let Some(state) = self.acquire(state, Some(lock), LockMode::Exclusive) {
            self.apply(state, op, outcomes);
        }
        for state in &mut outcomes[first..] {
            self.release(state, lock);
        }
    }

    fn apply(&mut self, mut state: State, op: &Op, outcomes: &mut Vec<State>) {
        match *op {
            Op::Store { ref place, value, .. }
                if self.monitor.is_some() && self.stays_inside(&mut state, place, value) => {}
            Op::Store { value, .. } | Op::Update { value, .. } | Op::CompareSwap { desired: value, .. } => {
                self.publish(&mut state, value)
            }
            Op::Spawn { argument, .. } => self.publish(&mut state, argument),
            Op::Register { ref arguments, .. } => {
                for value in arguments {
                    self.publish(&mut state, *value);
                }
            }
            _ => {}
        }
        let result = match *op {
            Op::Assign(_, ref value) => self.rvalue(&mut state, value),
            Op::Load { dst, ref place, .. } => self.load(&mut state, dst, place),
            Op::Store { ref place, value, .. } => {
                self.store(state, place, value, outcomes);
                return;
            }
            Op::Update { dst, ref place, modify, value, .. } => {
                self.update(state, dst, place, (modify, value), outcomes);
                return;
            }
            Op::CompareSwap { dst, ref place, expected, desired, .. } => {
                self.compare_swap(state, dst, place, [expected, desired], outcomes);
                return;
            }
            Op::Read(..) | Op::Fill(..) | Op::Copy { .. } | Op::Free(_) | Op::Expire(_) => {
                self.raw_access(&mut state, op);
                outcomes.push(state);
                return;
            }
            Op::Allocate { dst, size, zeroed } => self.allocate(&mut state, dst, size, zeroed),
            Op::Lock { dst, lock, mode, busy } => {
                self.lock(state, dst, lock, mode, busy, outcomes);
                return;
            }
            Op::Unlock(lock) | Op::OnceEnd(lock) => {
                self.unlock(&mut state, lock);
                outcomes.push(state);
                return;
            }
            Op::Wait { dst, lock, timeout, .. } => {
                self.wait(state, dst, lock, timeout, outcomes);
                return;
            }
            Op::OnceBegin { dst, control } => {
                self.once(state, dst, control, outcomes);
                return;
            }
            Op::Spawn { handle, function, argument } => {
                self.spawn(state, handle, function, argument, outcomes);
                return;
            }
            Op::Register { function, .. } => {
                for function in self.frame().facts.callees(function).functions {
                    self.register_callback(&mut state, function);
                }
                outcomes.push(state);
                return;
            }
            Op::Join { dst, thread } => {
                outcomes.extend(self.join(state, dst, thread));
                return;
            }
            Op::Sync { op: SyncOp::Notify | SyncOp::NotifyAll, .. } => Expr::constant(0),
            Op::Sync {
                dst,
                op:
                    op @ (SyncOp::SemaphoreInit
                    | SyncOp::SemaphoreWait
                    | SyncOp::SemaphoreTryWait
                    | SyncOp::SemaphorePost
                    | SyncOp::BarrierInit
                    | SyncOp::BarrierWait),
                object,
                value,
            } => {
                self.synchronise(state, dst, op, [object, value], outcomes);
                return;
            }
            Op::SetJump { dst, .. } => {
                outcomes.extend(self.jumped_back(&state, dst));
                Expr::constant(0)
            }
            Op::Sync {
                op:
                    SyncOp::Cancel
                    | SyncOp::Detach
                    | SyncOp::TestCancel
                    | SyncOp::HoldCancel
                    | SyncOp::PushCleanup
                    | SyncOp::PopCleanup
                    | SyncOp::AimJump
                    | SyncOp::OutliveOthers
                    | SyncOp::Fork
                    | SyncOp::OpenChannel
                    | SyncOp::Await(_)
                    | SyncOp::Wake(_)
                    | SyncOp::Reset
                    | SyncOp::Current
                    | SyncOp::Serial
                    | SyncOp::SetKind
                    | SyncOp::Kind
                    | SyncOp::Mask(_)
                    | SyncOp::Unmask(_)
                    | SyncOp::TakeBit
                    | SyncOp::ClearBit(_)
                    | SyncOp::Withdraw,
                ..
            }
            | Op::Fence(_)
            | Op::Membar(..)
            | Op::Call { .. } => Interval::ALL.into(),
        };
        if let Some(dst) = op.defines() {
            let divisor = self.positive_divisor(&mut state, op);
            self.set(&mut state, dst, &result);
            if let Some(divisor) = divisor {
                self.bound_remainder(&mut state, dst, divisor);
            }
        }
        outcomes.push(state);
    }

    fn follow(&mut self, mut state: State, from: &Block, to: BlockId, edges: &mut Edges) {
        let Frame { body, control, .. } = self.frame();
        let depth = self.frames.len() as u8 - 1;
        let live = &body.blocks[to.index()].live;
        if !matches!(from.jump, Jump::Goto(_)) || self.frame().block == BlockId::ENTRY {
            state.forget_all(
                |dim| matches!(dim, Dim::Register(own, var) if own == depth && live.binary_search(&var).is_err()),
            );
        }
        state.flags.retain(|flag| matches!(flag.0, Dim::Register(own, _) if own < depth));
        for &(symbol, offset) in &control.global_flags {
            let Some(object) = self.frame().facts.object(Base::Global(symbol)) else { continue };
            let Ok(offset) = u32::try_from(offset) else { continue };
            let dim = Dim::Cell(Cell { object, offset });
            state.flags.push((dim, state.environment.get(dim).raw().constant()));
        }
        for dim in control.flags.iter().filter(|var| live.binary_search(var).is_ok()).map(|var| self.register(*var)) {
            let value = state.form(dim).map_or(state.environment.get(dim), |form| state.value(form));
            state.flags.push((dim, value.raw().constant()));
        }
        self.flag_tickets(&mut state);
        if let Some(rely) = self.monitor {
            Self::flag_fields(rely, &mut state);
        }
        self.out.cost += state.size() / 4;
        self.note_cover(&state);
        if let Some(state) = self.end_joined_children(state) {
            edges.push((to.index(), state));
        }
    }

    fn jump(&mut self, mut state: State, block: &Block, edges: &mut Edges) {
        let value = block.jump.value().map_or(Expr::constant(0), |value| self.operand(&mut state, value));
        match block.jump {
            Jump::Goto(to) => self.follow(state, block, to, edges),
            Jump::Branch(_, then, otherwise) => {
                for (mut state, to, truth) in [(state.clone(), then, true), (state, otherwise, false)] {
                    if state.assume(&value, truth) {
                        self.follow(state, block, to, edges);
                    }
                }
            }
            Jump::Switch { ref cases, default, .. } => {
                let value = state.number(&value);
                let mut rest = Some(state.clone());
                let differs = |bound: i128| value.minus(&Linear::constant(bound));
                for &(least, most, to) in cases {
                    let mut taken = state.clone();
                    if taken.compare(BinOp::Ge, &differs(least)) && taken.compare(BinOp::Le, &differs(most)) {
                        self.follow(taken, block, to, edges);
                    }
                    if least == most
                        && let Some(remaining) = &mut rest
                        && !remaining.compare(BinOp::Ne, &differs(least))
                    {
                        rest = None;
                    }
                }
                if let Some(rest) = rest {
                    self.follow(rest, block, default, edges);
                }
            }
            Jump::Return(_) => {
                // A status keeps the callee's paths apart until its caller has had the chance to look at it.
                if let (Some(caller), Some(status)) =
                    (self.frames.len().checked_sub(2), state.value(&value).raw().constant())
                {
                    state.flags.push((Dim::Register(caller as u8, RESULT), Some((status != 0).into())));
                }
                state.assign_form(self.register(RESULT), value);
                edges.push((RETURN, state));
            }
            Jump::ExitThread(_) => {
                // A clean-up handler may release any lock.
                if self.monitor.is_some() || features::uses(self.db, self.program, features::Feature::Cleanups) {
                    self.release_all(&mut state, |_| true);
                }
                self.end_thread(state, &value)
            }
            Jump::LongJump => self.release_all(&mut state, |_| true),
            Jump::Fail => self.verdict(None, true, true),
            Jump::Exit | Jump::Unreachable => {}
        }
    }

    /// Notes that an assertion's test is reached, and whether it can only fail. One path that fails does not show that,
    /// since it may be the one on which a call such as `pthread_create` has failed.
    fn note_test(&mut self, targets: [BlockId; 2], edges: &Edges) {
        let taken = targets.map(|target| edges.iter().any(|(to, _)| *to == target.index()));
        let Frame { body, function, .. } = self.frame();
        for (side, block) in targets.iter().map(|target| &body.blocks[target.index()]).enumerate() {
            if self.records && block.jump == Jump::Fail && !body.synthetic {
                let verdict = self.out.verdicts.entry((Site { function, span: block.jump_span }, None)).or_default();
                verdict.fails_somewhere |= taken[side] && !taken[1 - side];
                verdict.may_hold |= taken[1 - side];
            }
        }
    }
}
