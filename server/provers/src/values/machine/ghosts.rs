//! Keeps the [ghosts](crate::values::ghosts) and the counts of barriers and tickets up to date.

use racelens_domains::numeric::{Domain, INFINITY, Interval, Linear};
use racelens_ir::{BinOp, LockMode, Op, Operand, Order, SyncOp, Var};

use super::Machine;
use crate::values::ghosts::{Barrier, Counting, Ghost, SyncObject};
use crate::values::happens_before::{ChildPeriod, GhostBounds, Progress};
use crate::values::state::{Expr, State};
use crate::values::{Cell, Dim, Focus, Lock, ThreadId, TicketEdge, Trend};

/// No program starts more threads than this.
const MAX_INSTANCES: i128 = (1 << 31) - 2;

fn plus(dim: Dim, amount: Interval) -> Expr {
    Expr::Number(Linear::of(dim).add(1, &amount.into()))
}

fn difference(a: Dim, b: Dim) -> Linear<Dim> {
    Linear::of(a).minus(&Linear::of(b))
}

impl<'a> Machine<'a> {
    fn ghosts(&self) -> impl Iterator<Item = &'a Ghost> + Clone + use<'a> {
        self.task.plan.ghosts.iter()
    }

    fn is_first(&self) -> bool {
        self.task.thread.is_some_and(|thread| thread.parent.is_none())
    }

    /// Sets the counts that each thread has of its own.
    pub(super) fn begin_counting(&self, state: &mut State) {
        let mut zero = |dim| state.environment.set(dim, Interval::exactly(0).into());
        for ghost in self.ghosts() {
            if let Counting::Instances(cell, ..) = ghost.counting {
                zero(Dim::Phase(cell));
            }
        }
        for barrier in &self.task.plan.barriers {
            zero(Dim::Waits(barrier.lock));
        }
        if self.is_first() {
            for thread in &self.task.plan.counted {
                zero(Dim::Started(*thread));
            }
            for ghost in self.ghosts().filter(|ghost| ghost.counting != Counting::Tokens) {
                zero(Dim::Cell(ghost.cell));
            }
        }
    }

    /// Forgets what code that is analysed elsewhere may change.
    pub(super) fn lose_count(&self, state: &mut State, starts: bool) {
        if self.is_first() {
            state.set_latches.clear();
        }
        for ghost in self.ghosts() {
            state.forget(Dim::Cell(ghost.cell));
            state.note_write(ghost.cell);
        }
        state.forget_all(|dim| match dim {
            Dim::Started(_) => starts,
            _ => matches!(
                dim,
                Dim::Phase(_)
                    | Dim::Waits(_)
                    | Dim::Capacity(_)
                    | Dim::Ticket(..)
                    | Dim::LastOffset(_)
                    | Dim::LastValue(_)
            ),
        });
    }

    fn raise(&mut self, state: &mut State, ghost: Cell, amount: Interval) {
        let is_exact = self.pending(state, ghost).is_none();
        let value = if is_exact { plus(Dim::Cell(ghost), amount) } else { Interval::between(0, INFINITY).into() };
        if amount.most() > 0 {
            self.write_cell(state, ghost, &value, true, Some(Trend::ANY));
        }
    }

    /// Counts a write to a cell.
    pub(super) fn count_write(&mut self, state: &mut State, cell: Cell, is_sure: bool) {
        let step = Interval::between(is_sure.into(), 1);
        let mut has_phase = false;
        for ghost in self.ghosts() {
            match ghost.counting {
                Counting::Writes(own, thread) if own == cell && self.task.thread == Some(thread) => {
                    self.raise(state, ghost.cell, step)
                }
                Counting::Instances(own, thread, times) if own == cell && self.task.thread == Some(thread) => {
                    let phase = state.environment.numbers.range(Dim::Phase(cell));
                    let before = i128::from(times) - 1;
                    let least = is_sure && phase.constant() == Some(before);
                    self.raise(state, ghost.cell, Interval::between(least.into(), phase.contains(before).into()));
                    has_phase = true;
                }
                _ => {}
            }
        }
        if has_phase {
            let phase = state.environment.numbers.range(Dim::Phase(cell)).plus(step);
            state
                .environment
                .set(Dim::Phase(cell), Interval::between(phase.least().clamp(0, 2), phase.most().clamp(0, 2)).into());
        }
    }

    pub(super) fn has_ticket(&self, state: &State) -> bool {
        self.task
            .plan
            .tickets
            .iter()
            .any(|cell| state.environment.numbers.range(Dim::Ticket(*cell, TicketEdge::Before)) != Interval::ALL)
    }

    /// Keeps a path that has drawn a ticket, and still has it in a variable, apart from one that has given up.
    pub(super) fn flag_tickets(&self, state: &mut State) {
        for &cell in &self.task.plan.tickets {
            let numbers = &state.environment.numbers;
            let is_private =
                |dim| matches!(dim, Dim::Register(..)) || matches!(dim, Dim::Cell(own) if !own.object.shared);
            let holds_it =
                |dim| numbers.bound(&difference(dim, Dim::Ticket(cell, TicketEdge::Before))).constant().is_some();
            let has_ticket = numbers.range(Dim::Ticket(cell, TicketEdge::Before)) != Interval::ALL
                && numbers.ranges().iter().any(|entry| is_private(entry.0) && holds_it(entry.0));
            state.flags.push((Dim::Ticket(cell, TicketEdge::Before), Some(has_ticket.into())));
        }
    }

    /// To be called before a write to a cell, with its value if no other write can come in between.
    pub(super) fn take_ticket(&self, state: &mut State, cell: Cell, value: &Expr, old: Option<Linear<Dim>>) {
        if self.task.plan.tickets.contains(&cell) {
            let new = state.number(value);
            let old = old
                .filter(|old| !self.is_alone(state) && !state.environment.numbers.bound(&new.minus(old)).contains(0));
            for (edge, number) in [(TicketEdge::Before, old.clone()), (TicketEdge::After, old.map(|_| new))] {
                state.assign(Dim::Ticket(cell, edge), &number.map_or(Interval::ALL.into(), Expr::Number));
            }
        }
    }

    fn has_all(&self, state: &State, ghost: &Ghost) -> bool {
        let Counting::Instances(_, thread, _) = ghost.counting else { return false };
        let is_counted = self.is_first() && self.task.plan.counted.contains(&thread);
        is_counted
            && state.environment.numbers.is_never_negative(&difference(Dim::Cell(ghost.cell), Dim::Started(thread)))
    }

    /// What will still hold of a lock's ghosts once it is taken. Each value is at least zero.
    pub(super) fn lasting(&self, state: &State, lock: Lock) -> Vec<Linear<Dim>> {
        let mut facts = Vec::new();
        for ghost in self.ghosts().filter(|ghost| ghost.lock == lock) {
            let dim = Dim::Cell(ghost.cell);
            let least = state.environment.numbers.range(Dim::Cell(ghost.cell)).least().max(0);
            facts.push(Linear::of(dim).offset(if ghost.counting == Counting::Tokens { 0 } else { -least }));
            let Counting::Instances(cell, thread, times) = ghost.counting else { continue };
            facts.push(Linear::constant(MAX_INSTANCES).minus(&Linear::of(dim)));
            let earlier = self.ghosts().find(|other| other.counting == Counting::Instances(cell, thread, times - 1));
            facts.extend(earlier.map(|earlier| difference(Dim::Cell(earlier.cell), dim)));
            if self.is_first() && self.task.plan.counted.contains(&thread) {
                facts.push(difference(Dim::Started(thread), dim));
                if self.has_all(state, ghost) {
                    facts.push(difference(dim, Dim::Started(thread)));
                }
            }
        }
        facts
    }

    /// Counts a start.
    pub(super) fn count_start(&mut self, state: &mut State, thread: ThreadId) {
        if self.is_first() && self.task.plan.counted.contains(&thread) {
            state.assign(Dim::Started(thread), &plus(Dim::Started(thread), Interval::exactly(1)));
        }
        for Barrier { lock: barrier, waiters } in
            self.task.plan.barriers.iter().filter(|barrier| barrier.waiters.contains(&thread))
        {
            self.check_room(state, *barrier, waiters);
        }
    }

    /// A barrier keeps threads in step only if each round needs all that ever wait at it.
    fn check_room(&mut self, state: &State, barrier: Lock, waiters: &[ThreadId]) {
        let count = |thread: &ThreadId| {
            if thread.parent.is_none() { Linear::constant(1) } else { Linear::of(Dim::Started(*thread)) }
        };
        let room = waiters.iter().fold(Linear::of(Dim::Capacity(barrier)), |room, thread| room.minus(&count(thread)));
        if self.records && !(self.is_first() && state.environment.numbers.is_never_negative(&room)) {
            self.out.sync_facts.crowded.insert(barrier);
        }
    }

    fn use_barrier(&mut self, state: &mut State, op: SyncOp, barrier: Option<Lock>, object: Operand, value: Operand) {
        let targets = self.frame().facts.pointees(object);
        for Barrier { lock: own, waiters } in self
            .task
            .plan
            .barriers
            .iter()
            .filter(|own| own.lock.may_be(&targets) && barrier.is_none_or(|barrier| barrier == own.lock))
        {
            let is_zero = |dim| state.environment.numbers.range(dim).constant() == Some(0);
            let is_expected = match op {
                SyncOp::BarrierInit => {
                    self.is_first()
                        && is_zero(Dim::Waits(*own))
                        && waiters.iter().all(|thread| thread.parent.is_none() || is_zero(Dim::Started(*thread)))
                }
                _ => self.task.thread.is_some_and(|thread| waiters.contains(&thread)),
            };
            if self.records && (barrier.is_none() || !is_expected) {
                self.out.sync_facts.crowded.insert(*own);
            }
            if op == SyncOp::BarrierInit {
                let capacity = self.operand(state, value);
                state.assign(Dim::Capacity(*own), &Expr::Number(state.number(&capacity)));
            } else {
                state.assign(Dim::Waits(*own), &plus(Dim::Waits(*own), Interval::exactly(1)));
            }
        }
    }

    /// An operation on a semaphore or a barrier.
    pub(super) fn synchronise(
        &mut self,
        mut state: State,
        dst: Var,
        op: SyncOp,
        [object, value]: [Operand; 2],
        outcomes: &mut Vec<State>,
    ) {
        let lock = self.identify(&mut state, object);
        let is_barrier = matches!(op, SyncOp::BarrierInit | SyncOp::BarrierWait);
        let targets = self.frame().facts.pointees(object);
        if self.records && self.task.focus == Focus::Races {
            match lock {
                Some(_) if op == SyncOp::BarrierInit => {}
                Some(lock) => {
                    self.out.survey.used.insert(SyncObject { lock, is_barrier });
                }
                None => {
                    self.out.survey.blurred.insert(targets.clone());
                }
            }
        }
        let mut tokens = self.ghosts().filter(|ghost| ghost.counting == Counting::Tokens);
        self.out.is_unplaced |= lock.is_none() && tokens.clone().any(|ghost| ghost.lock.may_be(&targets));
        let Some(&Ghost { cell, lock, .. }) = tokens.find(|ghost| Some(ghost.lock) == lock) else {
            if is_barrier {
                self.use_barrier(&mut state, op, lock, object, value);
            }
            self.set(&mut state, dst, &Interval::ALL.into());
            outcomes.push(state);
            return;
        };
        // A wait is taken to succeed, unless the program looks at the result.
        if op == SyncOp::SemaphoreTryWait || (op == SyncOp::SemaphoreWait && self.is_tested(dst)) {
            let mut failed = state.clone();
            self.set(&mut failed, dst, &Expr::constant(-1));
            outcomes.push(failed);
        }
        let Some(mut state) = self.acquire(state, Some(lock), LockMode::Exclusive) else { return };
        let new = match op {
            SyncOp::SemaphoreInit => {
                let count = self.operand(&mut state, value);
                Some(Expr::Number(state.number(&count)))
            }
            SyncOp::SemaphorePost => Some(plus(Dim::Cell(cell), Interval::exactly(1))),
            _ => {
                let has_token = state.compare(BinOp::Gt, &Linear::of(Dim::Cell(cell)));
                has_token.then(|| plus(Dim::Cell(cell), Interval::exactly(-1)))
            }
        };
        if let Some(new) = new {
            self.write_cell(&mut state, cell, &new, true, Some(Trend::ANY));
            self.release(&mut state, lock);
            let result = if matches!(op, SyncOp::SemaphoreInit | SyncOp::SemaphorePost) {
                Interval::between(-1, 0).into()
            } else {
                Expr::constant(0)
            };
            self.set(&mut state, dst, &result);
            outcomes.push(state);
        }
    }

    /// The lock that an atomic access takes for the while, if its cell has ghosts.
    pub(super) fn own_lock(&mut self, state: &mut State, op: &Op) -> Option<Lock> {
        let [acquires, releases] = [Order::Acquire, Order::Release]
            .map(|half| move |order| order == half || matches!(order, Order::AcqRel | Order::SeqCst));
        if self.task.focus != Focus::Races {
            return None;
        }
        let (place, is_strong) = match *op {
            Op::Load { ref place, order: Some(order), .. } => (place, acquires(order)),
            Op::Store { ref place, order: Some(order), .. } => (place, releases(order)),
            Op::Update { ref place, order, .. } => (place, acquires(order) && releases(order)),
            Op::CompareSwap { ref place, order, on_failure, .. } => {
                (place, acquires(order) && releases(order) && acquires(on_failure))
            }
            _ => return None,
        };
        let byte_ranges = self.byte_ranges(state, place, place.size());
        let cells = self.cells_at(&byte_ranges);
        if self.records {
            for cell in &cells {
                *self.out.survey.atomics.entry(*cell).or_insert(true) &= is_strong;
            }
        }
        let is_exact = matches!(&byte_ranges[..], [only] if only.offsets.constant().is_some());
        let [cell] = cells[..] else { return None };
        let lock = Lock::of_cell(cell);
        (is_strong && is_exact && self.task.plan.has_lock(lock)).then_some(lock)
    }

    /// How far this thread has got, and how far it knows others to have got.
    pub(super) fn progress(&self, state: &State) -> Progress {
        let numbers = &state.environment.numbers;
        let mut progress = Progress::default();
        for ghost in self.ghosts() {
            let dim = Dim::Cell(ghost.cell);
            let thread = self.task.thread;
            progress.before.extend(match ghost.counting {
                Counting::Writes(_, own) if thread == Some(own) => {
                    Some((ghost.cell, numbers.range(dim).most().saturating_add(1)))
                }
                Counting::Instances(cell, own, times)
                    if thread == Some(own) && numbers.range(Dim::Phase(cell)).most() < times.into() =>
                {
                    Some((ghost.cell, 0))
                }
                _ => None,
            });
            let is_covered = |other: &Dim| {
                matches!(other, Dim::Cell(cell) if cell.object != ghost.cell.object)
                    && numbers.bound(&difference(dim, *other)).least() >= 0
            };
            let others = numbers
                .ranges()
                .iter()
                .filter(|entry| entry.1.most() > 0 && matches!(ghost.counting, Counting::Instances(..)));
            let least = numbers.bound(&Linear::of(dim)).least();
            let least = least.max((least == 0 && numbers.is_never_negative(&Linear::of(dim).offset(-1))).into());
            progress.known.push(GhostBounds {
                least,
                has_all: self.has_all(state, ghost),
                covers: others.map(|entry| entry.0).filter(is_covered).collect(),
            });
        }
        progress.rounds =
            self.task.plan.barriers.iter().map(|barrier| numbers.range(Dim::Waits(barrier.lock))).collect();
        let drawn = self
            .task
            .plan
            .tickets
            .iter()
            .map(|cell| (*cell, numbers.bound(&Linear::of(Dim::Ticket(*cell, TicketEdge::After))).constant()));
        progress.drawn = drawn.filter_map(|(cell, value)| Some((cell, value?))).collect();
        (progress.unset, progress.set) = (self.unset_latches(state), state.set_latches.clone());
        progress.passed = state.passed.clone();
        progress.holds_since =
            state.children.iter().flat_map(|child| child.under.iter().map(|lock| (child.id, *lock))).collect();
        progress
    }

    /// Notes the locks that are still held since each child's start.
    pub(super) fn note_cover(&mut self, state: &State) {
        if !self.records || self.task.focus != Focus::Races {
            return;
        }
        for child in &state.children {
            let period = ChildPeriod { child: child.id, is_joined: child.is_joined };
            let known = self.out.sync_facts.covers.entry(period).or_insert_with(|| child.under.clone());
            known.retain(|lock| child.under.contains(lock));
        }
    }
}
