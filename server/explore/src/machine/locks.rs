//! Locks, condition variables, semaphores, barriers and `once`.
//!
//! A thread may wake from a condition variable at any time, as POSIX allows, so a wait is a release and then a new
//! acquisition. Notifying only tells the search whom to prefer.

use racelens_analysis::Site;
use racelens_ir::{BinOp, LockMode, Medium, Operand, SyncOp, Var, models};
use smallvec::SmallVec;

use super::{Intent, Machine, Outcome, Status, Stop, Touch};
use crate::clock::Clock;
use crate::inputs::{Source, Value};
use crate::memory::{Pointer, Role};
use crate::trace::{Deed, Event};
use crate::{Fault, Misuse, Owner};

const RECURSIVE: i128 = 1;
const ERROR_CHECKING: i128 = 2;
const EINVAL: i128 = 22;
const EDEADLK: i128 = 35;

/// What an operation waits for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Need {
    #[default]
    Nothing,
    Exclusive,
    Shared,
    Token,
    End(usize),
    /// That a barrier has let so many rounds through.
    Round(Pointer, u32),
}

impl Need {
    /// `offers` is from [`Machine::offers`].
    pub fn is_met(self, offers: u8) -> bool {
        self == Self::Nothing || offers & self.bit() != 0
    }

    fn bit(self) -> u8 {
        match self {
            Self::Exclusive => 1,
            Self::Shared => 2,
            Self::Token => 4,
            _ => 8,
        }
    }
}

#[derive(Clone)]
pub(super) struct Held {
    pub lock: Pointer,
    pub site: Option<Site>,
    pub once: bool,
    /// The step at which it was taken.
    pub since: u64,
}

#[derive(Clone, Default)]
pub(super) struct SyncObject {
    pub kind: Option<i128>,
    pub writer: Option<usize>,
    pub readers: SmallVec<[usize; 2]>,
    /// What the next thread to take it learns. Readers learn nothing from readers.
    pub released: Clock,
    pub read: Clock,
    /// Of a semaphore, or the size of a barrier. For a `once`, whether it has run.
    pub count: Option<i128>,
    pub arrived: Vec<usize>,
    pub rounds: u32,
}

impl Machine<'_, '_> {
    /// Which needs the object of an intent meets now.
    pub fn offers(&self, intent: &Intent) -> u8 {
        let met = |need: Need, is_met: bool| if is_met { need.bit() } else { 0 };
        match intent.need {
            Need::End(other) => met(intent.need, matches!(self.threads[other].status, Status::Ended(_))),
            Need::Round(barrier, round) => {
                met(intent.need, self.syncs.get(&barrier).is_some_and(|barrier| barrier.rounds >= round))
            }
            _ => match intent.touches.first().and_then(|touch| self.syncs.get(&touch.start)) {
                None => Need::Exclusive.bit() | Need::Shared.bit(),
                Some(SyncObject { writer, readers, count, .. }) => {
                    met(Need::Exclusive, writer.is_none() && readers.is_empty())
                        | met(Need::Shared, writer.is_none())
                        | met(Need::Token, *count > Some(0))
                }
            },
        }
    }

    fn sync_object(&mut self, operand: Operand) -> Outcome<Pointer> {
        let address = self.number(operand)?.ok_or(Stop::Stuck)?;
        let pointer = self.resolve(address, 1)?;
        let object = &self.memory.objects[pointer.object];
        if object.owner == Owner::Heap && object.role != Role::Data { Err(Stop::Stuck) } else { Ok(pointer) }
    }

    fn turn(&mut self, object: Pointer, need: Need) -> Outcome<&mut SyncObject> {
        self.pause(&[Touch { start: object, size: 1, writes: true }], need)?;
        self.steps += 4;
        Ok(self.syncs.entry(object).or_default())
    }

    /// A program that can't tell how late a lock is released needs no turn here.
    fn turn_to_release(&mut self, lock: Pointer) -> Outcome<()> {
        if self.setup.merging.is_none_or(|merging| merging.features.sees_held_locks) {
            self.turn(lock, Need::Nothing)?;
        }
        Ok(())
    }

    /// Absent if it is not known. A lock that no call has set up has its kind where glibc's initialisers put it.
    fn kind(&mut self, lock: Pointer) -> Outcome<Option<i128>> {
        let field = Pointer { offset: lock.offset + 8 + self.code.target.pointer, ..lock };
        match self.syncs.get(&lock).and_then(|object| object.kind) {
            None if self.memory.objects[lock.object].size.is_none_or(|size| field.offset + 4 <= size) => {
                self.raw(field, 4)
            }
            kind => Ok(kind.or(Some(0))),
        }
    }

    fn has(&self, lock: Pointer) -> usize {
        self.threads[self.current].held.iter().filter(|held| held.lock == lock).count()
    }

    fn hold(&mut self, lock: Pointer, once: bool) {
        let held = Held { lock, site: self.site(), once, since: self.steps };
        self.thread().held.push(held);
    }

    fn acquire(&mut self, lock: Pointer, shared: bool, once: bool) {
        let (object, clock) = (self.syncs.entry(lock).or_default(), &mut self.threads[self.current].clock);
        clock.join(&object.released);
        if shared {
            object.readers.push(self.current);
        } else {
            clock.join(&object.read);
            object.writer = Some(self.current);
        }
        self.hold(lock, once);
    }

    fn let_go(&mut self, lock: Pointer) {
        let thread = self.thread();
        let since = thread.held.iter().rposition(|held| held.lock == lock).map(|at| thread.held.remove(at).since);
        thread.history.forget_since(since.unwrap_or(0));
    }

    fn release(&mut self, lock: Pointer) {
        let (object, clock) = (self.syncs.entry(lock).or_default(), &self.threads[self.current].clock);
        match object.writer.take() {
            Some(_) => object.released.join(clock),
            None => object.read.join(clock),
        }
        object.readers.retain(|reader| *reader != self.current);
        self.let_go(lock);
        self.tick();
    }

    fn misuse<T>(&mut self, misuse: Misuse, lock: Pointer) -> Outcome<T> {
        // A library's function may expect its caller to hold a lock.
        let is_ours = misuse == Misuse::DoubleLock || !self.thread().is_caller;
        if let Some(site) = self.site().filter(|_| is_ours) {
            self.fail(Fault::Misuse(misuse, site), Some((lock, 1)));
        }
        Err(Stop::Stuck)
    }

    pub(super) fn lock(&mut self, dst: Var, lock: Operand, mode: LockMode, busy: Option<i32>) -> Outcome<Value> {
        let (lock, shared) = (self.sync_object(lock)?, mode == LockMode::Shared);
        if self.has(lock) > 0 {
            let is_reader = self.syncs.get(&lock).is_some_and(|object| object.writer.is_none());
            match (if is_reader { Some(shared.into()) } else { self.kind(lock)? }, busy) {
                (Some(RECURSIVE), _) => self.hold(lock, false),
                (None, _) => return Err(Stop::Stuck),
                (_, Some(busy)) => return Ok(Value::Int(busy.into())),
                (Some(ERROR_CHECKING), _) if self.is_used(dst) => return Ok(Value::Int(EDEADLK)),
                _ => return self.misuse(Misuse::DoubleLock, lock),
            }
            return Ok(Value::Int(0));
        }
        let need = if shared { Need::Shared } else { Need::Exclusive };
        self.check_before_waiting()?;
        self.turn(lock, if busy.is_some() { Need::Nothing } else { need })?;
        let touches = [Touch { start: lock, size: 1, writes: true }].into();
        if let Some(busy) = busy.filter(|_| !need.is_met(self.offers(&Intent { touches, need, site: None }))) {
            self.note(Deed::FailsToLock((lock, 1)));
            return Ok(Value::Int(busy.into()));
        }
        // Locking is taken to succeed, unless the program looks at the result.
        if busy.is_none() && self.is_used(dst) && self.choose(1, 2, 0)? == 1 {
            return Ok(Value::Int(EINVAL));
        }
        self.acquire(lock, shared, false);
        self.note(Deed::Locks { lock: (lock, 1), shared });
        Ok(Value::Int(0))
    }

    pub(super) fn unlock(&mut self, lock: Operand) -> Outcome<Value> {
        let lock = self.sync_object(lock)?;
        match self.has(lock) {
            // These kinds only give an error code, which the model does not hand on. So nothing that follows is confirmed.
            0 if matches!(self.kind(lock)?, Some(RECURSIVE | ERROR_CHECKING)) => {
                (self.incomplete, self.doubts) = (true, self.doubts + 1);
            }
            0 if self.kind(lock)?.is_none() => return Err(Stop::Stuck),
            0 => return self.misuse(Misuse::UnlockNotHeld, lock),
            1 => {
                self.turn_to_release(lock)?;
                self.release(lock);
                self.note(Deed::Unlocks((lock, 1)));
            }
            _ => self.let_go(lock),
        }
        Ok(Value::Opaque)
    }

    pub(super) fn wait(&mut self, condition: Operand, lock: Operand, timeout: Option<i32>) -> Outcome<Value> {
        let (condition, lock) = (self.sync_object(condition)?, self.sync_object(lock)?);
        if self.thread().phase == 0 {
            match self.has(lock) {
                0 => return self.misuse(Misuse::WaitWithoutLock, lock),
                1 => self.turn_to_release(lock)?,
                _ => return Err(Stop::Stuck),
            };
            self.release(lock);
            self.note(Deed::Waits((lock, 1)));
            (self.thread().phase, self.thread().asleep_on) = (1, Some(condition));
        }
        self.check_before_waiting()?;
        self.turn(lock, Need::Exclusive)?;
        self.acquire(lock, false, false);
        self.thread().phase = 0;
        let notified = self.thread().asleep_on.take().is_none() || timeout.is_some();
        self.note(Deed::Wakes { lock: (lock, 1), notified });
        let Some(code) = timeout else { return Ok(Value::Int(0)) };
        let times_out = self.input(0, 1, None, Source::TimeOut);
        self.binary(BinOp::Mul, self.code.target.int().scalar(), [times_out, Value::Int(code.into())])
    }

    pub(super) fn once_begin(&mut self, control: Operand) -> Outcome<Value> {
        let control = self.sync_object(control)?;
        if self.has(control) > 0 {
            let is_exiting =
                matches!(self.memory.objects[control.object].owner, Owner::Global(own) if own.is_bookkeeping());
            return if is_exiting { Err(Stop::Stuck) } else { self.misuse(Misuse::DoubleLock, control) };
        }
        let is_first = self.turn(control, Need::Exclusive)?.count.is_none();
        self.acquire(control, false, true);
        Ok(Value::Int(is_first.into()))
    }

    /// Only the thread that has run the function releases anything.
    pub(super) fn once_end(&mut self, control: Operand) -> Outcome<Value> {
        let control = self.sync_object(control)?;
        let object = self.turn(control, Need::Nothing)?;
        if object.count.replace(0).is_none() {
            self.release(control);
            self.had_effect();
        } else {
            object.writer = None;
            self.let_go(control);
        }
        Ok(Value::Opaque)
    }

    pub(super) fn sync(&mut self, op: SyncOp, object: Operand, value: Operand) -> Outcome<Value> {
        match op {
            SyncOp::Kind => self.recorded_kind(object),
            SyncOp::SetKind => self.set_kind(object, value),
            SyncOp::Reset => self.reset_lock(object),
            SyncOp::Notify => self.notify(object, 1),
            SyncOp::NotifyAll => self.notify(object, usize::MAX),
            SyncOp::SemaphoreInit | SyncOp::BarrierInit => self.set_count(object, value),
            SyncOp::SemaphoreWait | SyncOp::SemaphoreTryWait | SyncOp::SemaphorePost => self.semaphore(op, object),
            SyncOp::BarrierWait => self.barrier(object),

            SyncOp::Current => Ok(Value::Int(self.thread().handle)),
            SyncOp::Serial => {
                self.serial += 1;
                Ok(Value::Int(self.serial))
            }
            SyncOp::Detach => self.detach(object, value),
            SyncOp::OutliveOthers => self.outlive_others(),
            SyncOp::Fork => self.fork(),

            SyncOp::Cancel => self.cancel(object),
            SyncOp::TestCancel => self.test_cancel(value != Operand::Int(0)),
            SyncOp::HoldCancel => self.hold_cancel(value),
            SyncOp::PushCleanup => self.push_cleanup(object),
            SyncOp::PopCleanup => Ok(self.pop_cleanup()),
            SyncOp::AimJump => self.aim_jump(object, value),

            SyncOp::OpenChannel => {
                self.has_channel = true;
                Ok(Value::Opaque)
            }
            SyncOp::Await(medium) => self.await_through(medium),
            SyncOp::Withdraw => self.withdraw(),
            SyncOp::TakeBit => Err(Stop::Stuck),
            SyncOp::Wake(_) | SyncOp::Mask(_) | SyncOp::Unmask(_) | SyncOp::ClearBit(_) => Ok(Value::Opaque),
        }
    }

    /// The kind that a call has given to an object. A null pointer has the plain kind.
    fn recorded_kind(&mut self, object: Operand) -> Outcome<Value> {
        if self.number(object)? == Some(0) {
            return Ok(Value::Int(0));
        }
        let object = self.sync_object(object)?;
        Ok(self.syncs.get(&object).and_then(|object| object.kind).map_or(Value::Opaque, Value::Int))
    }

    fn set_kind(&mut self, object: Operand, kind: Operand) -> Outcome<Value> {
        let object = self.sync_object(object)?;
        let kind = self.number(kind)?.ok_or(Stop::Stuck)?;
        self.syncs.entry(object).or_default().kind = Some(kind);
        Ok(Value::Int(0))
    }

    fn reset_lock(&mut self, lock: Operand) -> Outcome<Value> {
        let lock = self.sync_object(lock)?;
        let old = self.turn(lock, Need::Nothing)?;
        // Setting up a lock that is held is undefined.
        if old.writer.is_some() || !old.readers.is_empty() {
            return Err(Stop::Stuck);
        }
        Ok(Value::Int(0))
    }

    /// Wakes at `most` so many of the threads that sleep on a condition variable.
    fn notify(&mut self, condition: Operand, most: usize) -> Outcome<Value> {
        let condition = self.sync_object(condition)?;
        let asleep = (0..self.threads.len()).filter(|thread| self.threads[*thread].asleep_on == Some(condition));
        for thread in Vec::from_iter(asleep.take(most)) {
            self.threads[thread].asleep_on = None;
        }
        self.note(Deed::Notifies((condition, 1)));
        Ok(Value::Int(0))
    }

    /// Sets up a semaphore or a barrier.
    fn set_count(&mut self, object: Operand, count: Operand) -> Outcome<Value> {
        let object = self.sync_object(object)?;
        let count = self.number(count)?.ok_or(Stop::Stuck)?;
        let is_set_up = self.turn(object, Need::Nothing)?.count.is_some();
        let alive = self.threads.iter().filter(|thread| !matches!(thread.status, Status::Ended(_))).count();
        // Setting up one that may be in use is undefined.
        if is_set_up && alive > 1 {
            return Err(Stop::Stuck);
        }
        self.syncs.entry(object).or_default().count = Some(count);
        self.had_effect();
        Ok(Value::Int(0))
    }

    fn await_through(&mut self, medium: Medium) -> Outcome<Value> {
        if medium == Medium::Channel && !self.has_channel {
            return Ok(Value::Opaque);
        }
        // Whether the wait ends here is not known, so what follows may not be real.
        self.choose(0, 1, 0)?;
        Ok(Value::Opaque)
    }

    fn withdraw(&self) -> Outcome<Value> {
        // A library is unloaded once its callers are done.
        if self.site().is_none() && !self.setup.callers.is_empty() {
            return Err(Stop::Stuck);
        }
        Ok(Value::Opaque)
    }

    fn semaphore(&mut self, op: SyncOp, semaphore: Operand) -> Outcome<Value> {
        let semaphore = self.sync_object(semaphore)?;
        self.syncs.get(&semaphore).and_then(|object| object.count).ok_or(Stop::Stuck)?;
        self.turn(semaphore, if op == SyncOp::SemaphoreWait { Need::Token } else { Need::Nothing })?;
        let (object, clock) = (self.syncs.entry(semaphore).or_default(), &mut self.threads[self.current].clock);
        let count = object.count.get_or_insert(0);
        match op {
            SyncOp::SemaphorePost => {
                *count += 1;
                object.released.join(clock);
                self.tick();
                self.note(Deed::Posts((semaphore, 1)));
            }
            _ if *count == 0 => return Ok(Value::Int(-1)),
            _ => {
                *count -= 1;
                clock.join(&object.released);
                self.note(Deed::Takes((semaphore, 1)));
            }
        }
        self.had_effect();
        Ok(Value::Int(0))
    }

    /// The last to arrive is the one that gets `PTHREAD_BARRIER_SERIAL_THREAD`.
    fn barrier(&mut self, barrier: Operand) -> Outcome<Value> {
        let barrier = self.sync_object(barrier)?;
        let current = self.current;
        if self.thread().phase == 0 {
            let object = self.turn(barrier, Need::Nothing)?;
            let size = object.count.ok_or(Stop::Stuck)?;
            object.arrived.push(current);
            let (round, is_last) = (object.rounds + 1, object.arrived.len() as i128 >= size);
            let arrived = if is_last { std::mem::take(&mut object.arrived) } else { Vec::new() };
            object.rounds += u32::from(is_last);
            self.note(Deed::Arrives((barrier, 1)));
            self.had_effect();
            if !is_last {
                self.thread().phase = 1;
                return self.pause(&[], Need::Round(barrier, round)).and(Err(Stop::Stuck));
            }
            let mut all = Clock::default();
            arrived.iter().for_each(|thread| all.join(&self.threads[*thread].clock));
            for &index in &arrived {
                let thread = &mut self.threads[index];
                thread.clock = all.clone();
                thread.clock.set(index, all.get(index) + 1);
                thread.enabler = Some(self.transitions).filter(|_| index != current);
            }
        }
        self.granted = false;
        self.note(Deed::Passes((barrier, 1)));
        Ok(Value::Int(i128::from(std::mem::take(&mut self.thread().phase)) - 1))
    }

    /// A step of one thread inside another's atomic section is not real.
    pub(super) fn note_intrusion(&mut self) {
        let in_section = |(index, thread): (usize, &super::Thread<'_>)| {
            index != self.current
                && thread.held.iter().any(|held| self.is_hidden_object(held.lock.object, models::ATOMIC_SECTION))
        };
        self.intruded |= self.threads.iter().enumerate().any(in_section);
    }

    /// The threads that one is waiting for.
    fn awaited(&self, thread: usize) -> SmallVec<[usize; 2]> {
        let (intent, is_waiting) = (&self.threads[thread].intent, self.threads[thread].status == Status::Ready);
        let object = intent.touches.first().and_then(|touch| self.syncs.get(&touch.start));
        match (intent.need, object) {
            _ if !is_waiting => SmallVec::new(),
            (Need::End(other), _) => [other].into_iter().collect(),
            (Need::Exclusive, Some(object)) => object.readers.iter().copied().chain(object.writer).collect(),
            (Need::Shared, Some(object)) => object.writer.into_iter().collect(),
            _ => SmallVec::new(),
        }
    }

    /// A cycle can only close when its last thread starts to wait.
    pub(super) fn check_for_deadlock(&mut self) {
        let (mut paths, mut seen) = (vec![vec![self.current]], 0u128);
        if self.is_enabled(self.current) {
            return;
        }
        while let Some(path) = paths.pop() {
            for next in self.awaited(path[path.len() - 1]) {
                if next == self.current && path.len() > 1 {
                    return self.report_deadlock(&path);
                }
                if seen & 1 << next == 0 {
                    seen |= 1 << next;
                    paths.push([&path[..], &[next]].concat());
                }
            }
        }
    }

    fn report_deadlock(&mut self, cycle: &[usize]) {
        let (mut sites, mut subject, start) = (Vec::new(), None, self.trace.len());
        for (position, &thread) in cycle.iter().enumerate() {
            let (intent, holder) = (&self.threads[thread].intent, cycle[(position + 1) % cycle.len()]);
            let lock = intent.touches.first().map(|touch| (touch.start, 1));
            let deed = lock.map_or(Deed::WaitsForThread(holder), |lock| Deed::WaitsForLock { lock, holder });
            self.trace.push(Event { thread, site: intent.site, deed });
            sites.extend(intent.site);
            subject = subject.or(lock);
        }
        sites.sort();
        sites.dedup();
        self.report(Fault::Deadlock(sites), &Vec::from_iter(start..self.trace.len()), subject, true);
    }
}
