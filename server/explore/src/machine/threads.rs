//! Starting, ending and joining threads.

use racelens_ir::features::{self, Feature};
use racelens_ir::program::thread_entry;
use racelens_ir::{Operand, Symbol};

use super::{Intent, MAX_THREADS, Machine, Need, Outcome, Receiver, Status, Stop, Thread, Touch};
use crate::clock::Clock;
use crate::inputs::Value;
use crate::memory::{Cell, Content, Object, Role};
use crate::trace::{Deed, Shown};
use crate::{Fault, Misuse, Owner};

impl Machine<'_, '_> {
    pub(super) fn start(&mut self, symbol: Symbol, arguments: &[Value]) -> Outcome<usize> {
        let (index, parent, blame) = (self.threads.len(), self.current, self.site());
        let entry =
            if index > 0 && blame.is_some() { thread_entry(self.code.db, self.code.program, symbol) } else { symbol };
        let function = self.code.find(entry).filter(|_| index < MAX_THREADS).ok_or(Stop::Stuck)?;
        let object = Object { role: Role::Thread(index), ..Object::new(Owner::Other, None, Some(0), Content::Opaque) };
        let mut clock = self.threads.get(parent).map(|parent| parent.clock.clone()).unwrap_or_default();
        clock.set(index, 1);
        self.threads.push(Thread {
            function: symbol,
            frames: Vec::new(),
            registers: Vec::new(),
            status: Status::Ready,
            intent: Intent::default(),
            phase: 0,
            handle: self.memory.add(object).ok_or(Stop::Stuck)?,
            is_claimed: false,
            clock,
            fenced: Clock::default(),
            unfenced: Clock::default(),
            pipeline: super::reorder::Pipeline::starting_at(self.steps),
            held: Vec::new(),
            asleep_on: None,
            enabler: (index > 0).then_some(self.transitions),
            last_transition: None,
            history: Default::default(),
            unwinding: Default::default(),
            is_caller: false,
            rounds: None,
            follows_race: self.threads.get(parent).is_some_and(|parent| parent.follows_race),
            last_choice: None,
        });
        self.current = index;
        if self.enter(function, arguments, Receiver::Register(None)).is_err() {
            (self.thread().status, self.incomplete) = (Status::Stopped, true);
        }
        self.thread().frames.iter_mut().for_each(|frame| frame.blame = blame);
        self.current = parent;
        self.tick();
        self.had_effect();
        self.steps += 20;
        Ok(index)
    }

    /// The handle is written before the thread starts, as it is in glibc.
    pub(super) fn spawn(&mut self, handle: Operand, function: Operand, argument: Operand) -> Outcome<Value> {
        let (function, argument, size) = (self.function_at(function)?, self.value(argument)?, self.code.target.pointer);
        let address = self.number(handle)?.ok_or(Stop::Stuck)?;
        let start = (address != 0).then(|| self.resolve(address, size)).transpose()?;
        if let Some(start) = start {
            let touch = Touch { start, size, writes: true };
            self.begin_access(&[touch], false)?;
            self.record(
                touch,
                size,
                false,
                Deed::Writes { place: (start, size), value: Shown::Hidden, atomic: false, late: false },
            )?;
        }
        let child = self.start(function, &[argument])?;
        let content = Content::Value(Value::Int(self.threads[child].handle));
        start.into_iter().for_each(|start| self.put(start, Cell { size, content }));
        self.note(Deed::Starts(child));
        Ok(Value::Opaque)
    }

    pub(super) fn end_thread(&mut self, result: Value) -> Outcome<()> {
        self.report_leaks();
        self.effects += 1;
        Err(Stop::Status(Status::Ended(result)))
    }

    fn report_leaks(&mut self) {
        let thread = &self.threads[self.current];
        let leaked: Vec<_> = thread
            .held
            .iter()
            .filter(|held| !held.once && !thread.is_caller)
            .map(|held| (held.lock, held.site))
            .collect();
        for (lock, site) in leaked {
            self.note(Deed::Ends);
            site.into_iter().for_each(|site| {
                self.report(Fault::Misuse(Misuse::LockLeak, site), &[self.trace.len() - 1], Some((lock, 1)), true)
            });
        }
    }

    pub(super) fn thread_of(&mut self, handle: Operand) -> Outcome<usize> {
        let pointer = self.number(handle)?.and_then(|address| self.memory.pointer(address)).ok_or(Stop::Stuck)?;
        if let Role::Thread(thread) = self.memory.objects[pointer.object].role { Ok(thread) } else { Err(Stop::Stuck) }
    }

    /// To detach a thread twice, or to join it as well, is undefined.
    pub(super) fn detach(&mut self, handle: Operand, is_meant: Operand) -> Outcome<Value> {
        if self.number(is_meant)?.ok_or(Stop::Stuck)? != 0 {
            let other = self.thread_of(handle)?;
            if std::mem::replace(&mut self.threads[other].is_claimed, true) {
                return Err(Stop::Stuck);
            }
        }
        Ok(Value::Opaque)
    }

    /// The first thread waits for each of the others in turn. Any other is not the one that the process exits with.
    pub(super) fn outlive_others(&mut self) -> Outcome<Value> {
        if self.current != 0 {
            return Ok(Value::Int(0));
        }
        if !self.granted {
            self.report_leaks();
        }
        self.granted = false;
        if let Some(other) =
            (1..self.threads.len()).find(|other| !matches!(self.threads[*other].status, Status::Ended(_)))
        {
            return self.pause(&[], Need::End(other)).and(Err(Stop::Stuck));
        }
        for other in 1..self.threads.len() {
            let clock = self.threads[other].clock.clone();
            self.thread().clock.join(&clock);
        }
        Ok(Value::Int(1))
    }

    /// Only the parent is followed where the child would lack some thread.
    pub(super) fn fork(&mut self) -> Outcome<Value> {
        if self.threads.len() > 1 {
            self.incomplete = true;
            return Ok(Value::Int(1));
        }
        Ok(Value::Int((self.choose(2, 2, 0)? == 0).into()))
    }

    pub(super) fn join(&mut self, handle: Operand) -> Outcome<Value> {
        let other = self.thread_of(handle)?;
        if other == self.current {
            return Err(Stop::Stuck);
        }
        // The first thread may be waiting to outlive this one.
        self.incomplete |= other == 0 && features::uses(self.code.db, self.code.program, Feature::ExitHandlers);
        self.incomplete |= self.threads[other].is_claimed;
        self.pause(&[], Need::End(other))?;
        let Thread { status: Status::Ended(result), is_claimed: false, follows_race, .. } = self.threads[other] else {
            return Err(Stop::Stuck);
        };
        let clock = std::mem::take(&mut self.threads[other].clock);
        self.thread().clock.join(&clock);
        self.thread().follows_race |= follows_race;
        self.threads[other].is_claimed = true;
        self.note(Deed::Joins(other));
        self.had_effect();
        Ok(result)
    }

    /// The transition that a thread's intent has had to wait for, apart from those that touch what it touches.
    pub fn take_enabler(&mut self, thread: usize) -> Option<usize> {
        match self.threads[thread].intent.need {
            Need::End(other) => self.threads[other].last_transition,
            _ => self.threads[thread].enabler.take(),
        }
    }
}
