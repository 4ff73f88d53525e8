//! Locks. Releasing one publishes what was written under it, and taking one learns what others have published.

use racelens_domains::numeric::Interval;
use racelens_ir::options::Stage;
use racelens_ir::{Body, Jump, LockMode, Op, Operand, Rvalue, Var};

use super::Machine;
use crate::values::contract::{HeldLock, LockRely, Release, SeenRelease, Widenable, WriteKey, Written};
use crate::values::environment::{Direction, Merge};
use crate::values::monitors::MonitorRely;
use crate::values::state::{Expr, State, insert};
use crate::values::{Cell, Dim, Environment, Lock, Pointer, Trend, Value, scope};

/// What may become of a register's value.
#[derive(Default)]
struct Fate {
    /// It may be looked at.
    is_used: bool,
    is_returned: bool,
}

/// Follows a value through at most `depth` copies. Past those it counts as used.
fn fate(body: &Body, var: Var, depth: u8) -> Fate {
    if depth == 0 {
        return Fate { is_used: true, is_returned: false };
    }
    let mut all = Fate::default();
    for block in &body.blocks {
        for instr in block.instrs.iter().filter(|instr| instr.uses.contains(&var)) {
            if let Op::Assign(copy, Rvalue::Use(_) | Rvalue::Cast { .. }) = instr.op {
                let of_copy = fate(body, copy, depth - 1);
                all.is_used |= of_copy.is_used;
                all.is_returned |= of_copy.is_returned;
            } else {
                all.is_used = true;
            }
        }
        if block.jump.value() == Some(Operand::Var(var)) {
            match block.jump {
                Jump::Return(_) => all.is_returned = true,
                _ => all.is_used = true,
            }
        }
    }
    all
}

impl Machine<'_> {
    pub(super) fn identify(&self, state: &mut State, lock: Operand) -> Option<Lock> {
        let value = self.operand(state, lock);
        let lock = match state.value(&value) {
            Value { pointer: Some(Pointer::Into { object, .. }), number } if let Some(offset) = number.constant() => {
                object.unique.then_some(Lock { object, offset: offset.try_into().ok()? })
            }
            _ => self.frame().facts.pointees(lock).sole().map(|(object, offset)| Lock { object, offset }),
        }?;
        // A function that is analysed alone follows no lock but its monitor's.
        let is_monitor = |rely: &MonitorRely<'_>| rely.owners.contains(&lock.object) && lock.offset == rely.lock.offset;
        (self.task.thread.is_some() || self.monitor.is_some_and(is_monitor)).then_some(lock)
    }

    /// Locking is taken to succeed, unless the program looks at the result.
    pub(super) fn is_tested(&self, mut result: Var) -> bool {
        for (depth, frame) in self.frames.iter().enumerate().rev() {
            let Fate { is_used, is_returned } = fate(frame.body, result, 6);
            if is_used || !is_returned {
                return is_used;
            }
            let caller = depth.checked_sub(1).map(|depth| self.frames[depth]);
            let call = caller.and_then(|caller| caller.body.blocks[caller.block.index()].instrs.get(caller.position));
            let Some(call) = call else { return true };
            let Some(dst) = call.op.defines() else { return false };
            result = dst;
        }
        true
    }

    pub(super) fn lock(
        &mut self,
        mut state: State,
        dst: Var,
        lock: Operand,
        mode: LockMode,
        busy: Option<i32>,
        outcomes: &mut Vec<State>,
    ) {
        let lock = self.identify(&mut state, lock);
        let failure = busy
            .map(|busy| Interval::exactly(busy.into()))
            .or_else(|| self.is_tested(dst).then(|| Interval::between(1, 4095)));
        let failed = failure.map(|code| (state.clone(), code));
        if let Some(mut state) = self.acquire(state, lock, mode) {
            self.set(&mut state, dst, &Interval::exactly(0).into());
            outcomes.push(state);
        }
        if let Some((mut state, code)) = failed {
            self.set(&mut state, dst, &code.into());
            outcomes.push(state);
        }
    }

    pub(super) fn once(&mut self, mut state: State, dst: Var, control: Operand, outcomes: &mut Vec<State>) {
        let control = self.identify(&mut state, control);
        if let Some(mut state) = self.acquire(state, control, LockMode::Exclusive) {
            self.set(&mut state, dst, &Interval::between(0, 1).into());
            outcomes.push(state);
        }
    }

    pub(super) fn wait(
        &mut self,
        mut state: State,
        dst: Var,
        lock: Operand,
        timeout: Option<i32>,
        outcomes: &mut Vec<State>,
    ) {
        let known = self.identify(&mut state, lock);
        if let Some(rely) = self.monitor.filter(|_| !known.is_some_and(|known| state.holds(known))) {
            let is_paused = self.may_be_monitor_lock(rely, &mut state, lock);
            state.forget(self.register(dst));
            return outcomes.extend(if is_paused { self.pause_sections(state) } else { Some(state) });
        }
        // A recursive lock may be given up whole.
        state.held.dedup_by(|a, b| Some(a.lock) == known && a == b);
        self.unlock(&mut state, lock);
        if let Some(mut state) = self.acquire(state, known, LockMode::Exclusive) {
            self.set(
                &mut state,
                dst,
                &Interval::exactly(0).join(Interval::exactly(timeout.unwrap_or(0).into())).into(),
            );
            outcomes.push(state);
        }
    }

    /// There is no state if what the lock guards can't be as this path has it.
    pub(super) fn acquire(&mut self, mut state: State, lock: Option<Lock>, mode: LockMode) -> Option<State> {
        let Some(lock) = lock else { return Some(state) };
        if self.monitor.is_some_and(|rely| !self.enter_section(rely, &mut state, lock.object)) {
            return None;
        }
        if let Some(rely) = self.task.rely.locks.get(&lock)
            && !state.holds(lock)
            && !self.is_alone(&state)
        {
            if self.records {
                let is_written = |cell: &&Cell| rely.releases.iter().any(|seen| seen.release.written.contains(cell));
                self.out.read.extend(rely.guarded.iter().filter(is_written));
            }
            let lasting = self.lasting(&state, lock);
            self.learn(&mut state, rely);
            self.out.cost += 2 * state.size();
            if let Some(invariant) = &rely.invariant {
                state.detach(|dim| {
                    matches!(dim, Dim::Cell(cell) if rely.guarded.contains(&cell)) && invariant.pointer(dim).is_some()
                });
                if !state.environment.meet(invariant) {
                    return None;
                }
            }
            for value in &lasting {
                if !state.compare(racelens_ir::BinOp::Ge, value) {
                    return None;
                }
            }
        }
        if self.task.focus == crate::values::Focus::Races {
            insert(&mut state.passed, lock);
        }
        state.take(HeldLock { lock, is_shared: mode == LockMode::Shared });
        Some(state)
    }

    /// Joins the view with what the lock's other holders may have left.
    fn learn(&mut self, state: &mut State, rely: &LockRely) {
        let live = state.live();
        // What was written under a lock that we hold, we learnt when we took that lock.
        let is_news = |SeenRelease { when, release, .. }: &&SeenRelease| {
            live.sees(*when) && !release.under.iter().any(|lock| state.holds(*lock))
        };
        let news: Vec<_> = rely.releases.iter().filter(is_news).collect();
        let mut changed: Vec<(Cell, Value)> = Vec::new();
        for (cell, left) in news.iter().flat_map(|SeenRelease { release, environment, .. }| {
            release.written.iter().map(move |cell| (*cell, environment.get(Dim::Cell(*cell))))
        }) {
            match changed.iter_mut().find(|entry| entry.0 == cell) {
                Some(entry) => entry.1 = entry.1.join(left),
                None => changed.push((cell, left.join(state.environment.get(Dim::Cell(cell))))),
            }
        }
        let is_changed = |dim| changed.iter().any(|entry| Dim::Cell(entry.0) == dim);
        state.detach(is_changed);
        let drifted = self.drifted(state, &changed);
        for &(cell, value) in changed.iter().filter(|entry| !rely.guarded.contains(&entry.0)) {
            state.environment.set(Dim::Cell(cell), value);
        }
        let mut blank = state.environment.clone();
        blank.retain(|dim| !(is_changed(dim) && matches!(dim, Dim::Cell(cell) if rely.guarded.contains(&cell))));
        for SeenRelease { environment, .. } in
            news.iter().filter(|seen| seen.release.written.iter().any(|cell| rely.guarded.contains(cell)))
        {
            let mut after = blank.clone();
            self.out.cost += 4 * state.size();
            if after.meet(&environment.exported(|dim| matches!(dim, Dim::Cell(cell) if rely.guarded.contains(&cell)))) {
                state.environment.merge(&after, Merge::Join);
            }
        }
        // A cell holds what we had, or what some section has written to it, whatever else that section saw.
        let mut each = Environment::default();
        for &(cell, value) in &changed {
            each.set(Dim::Cell(cell), value);
        }
        for known in [Some(each), drifted].into_iter().flatten() {
            let mut narrowed = state.environment.clone();
            if narrowed.meet(&known) {
                state.environment = narrowed;
            }
        }
    }

    /// What still holds once others have changed some cells, if they only move one of those one way.
    fn drifted(&mut self, state: &State, changed: &[(Cell, Value)]) -> Option<Environment> {
        let direction = |&(cell, value): &(Cell, Value)| {
            let trend = self.task.rely.writes.get(&cell)?.iter().map(|write| write.trend).reduce(Trend::join)?;
            let is_number = value.pointer.is_none() && state.environment.pointer(Dim::Cell(cell)).is_none();
            (trend.up != trend.down && is_number).then_some(if trend.up { Direction::Up } else { Direction::Down })
        };
        if !self.is_fine()
            || !self.options.runs(Stage::Monotonic)
            || changed.iter().all(|entry| direction(entry).is_none())
        {
            return None;
        }
        let mut environment = state.environment.clone();
        for entry @ &(cell, value) in changed {
            match direction(entry) {
                Some(direction) => environment.drift(Dim::Cell(cell), direction, value.number),
                None => environment.retain(|dim| dim != Dim::Cell(cell)),
            }
        }
        self.out.cost += 2 * state.size();
        Some(environment)
    }

    pub(super) fn unlock(&mut self, state: &mut State, lock: Operand) {
        match (self.identify(state, lock), self.monitor) {
            (Some(lock), monitor) if monitor.is_none() || state.holds(lock) => self.release(state, lock),
            (_, Some(rely)) => {
                if self.may_be_monitor_lock(rely, state, lock) {
                    self.leave_sections(state);
                }
            }
            (_, None) => {
                let targets = self.frame().facts.pointees(lock);
                self.release_all(state, |lock| lock.may_be(&targets));
            }
        }
    }

    pub(super) fn release_all(&mut self, state: &mut State, picks: impl Fn(Lock) -> bool) {
        let next = |state: &State| {
            let held = state.held.iter().map(|held| held.lock);
            held.chain(state.dirty.iter().map(|entry| entry.0)).find(|lock| picks(*lock))
        };
        while let Some(lock) = next(state) {
            self.release(state, lock);
        }
    }

    pub(super) fn release(&mut self, state: &mut State, lock: Lock) {
        self.note_set_latches(state, lock);
        if let Some(position) = state.held.iter().position(|held| held.lock == lock) {
            state.held.remove(position);
        }
        if state.holds(lock) {
            return;
        }
        for child in &mut state.children {
            child.under.retain(|own| *own != lock);
        }
        self.note_cover(state);
        let written: Vec<Cell> = state.dirty.extract_if(.., |entry| entry.0 == lock).map(|entry| entry.1).collect();
        let under = state.covers.remove(&lock).unwrap_or_default();
        if let Some(rely) = self.monitor {
            self.leave_section(rely, state, lock, &written);
        } else if self.records && !written.is_empty() && !self.is_alone(state) {
            if lock.is_atomic_section() {
                for &cell in &written {
                    let mut locks = under.clone();
                    let value = state.environment.get(Dim::Cell(cell)).exported();
                    insert(&mut locks, lock);
                    let key = WriteKey { cell, locks, unset: Vec::new(), live: state.live() };
                    Written { value, trend: self.own_trend(cell) }.add_to(&mut self.out.effects.writes, key);
                }
            }
            let environment = state.environment.exported(|dim| matches!(dim, Dim::Cell(cell) if cell.object.shared));
            self.out.cost += 2 * state.size();
            environment.add_to(&mut self.out.effects.releases, (Release { lock, written, under }, state.live()));
        }
    }

    /// Which ways this root's writes so far move a cell.
    fn own_trend(&self, cell: Cell) -> Trend {
        let writes = self.out.write_sites.iter().filter(|((own, _), _)| *own == cell).map(|(_, written)| written.trend);
        let is_seen = !self.written_elsewhere.contains(&cell) && self.options.runs(Stage::Monotonic);
        writes.reduce(Trend::join).filter(|_| is_seen).unwrap_or(Trend::ANY)
    }

    /// After a `longjmp`, the thread may have done anything since.
    pub(super) fn jumped_back(&mut self, state: &State, dst: Var) -> Option<State> {
        let mut later = state.clone();
        self.release_all(&mut later, |_| true);
        later.forget_all(|_| true);
        later.unpublished.clear();
        later.anything_runs |=
            scope::call_summary(self.db, self.program, self.task.focus, self.frame().function).starts;
        for child in &mut later.children {
            child.handles = None;
        }
        self.set(&mut later, dst, &Expr::from(Interval::between(i32::MIN.into(), i32::MAX.into()).without(0)?));
        Some(later)
    }
}
