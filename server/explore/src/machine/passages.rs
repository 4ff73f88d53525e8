//! The threads of a lock's [`Trial`]. Each takes the lock, touches what it guards, and releases it.

use racelens_analysis::Site;
use racelens_analysis::locksets::lock_pairs::{Handle, Passage, Success, Trial};
use racelens_ir::{LockMode, Symbol};
use racelens_syntax::Span;

use super::{Machine, Outcome, Receiver, Status, Stop};
use crate::Owner;
use crate::inputs::Value;
use crate::memory::{Content, Object, Pointer};
use crate::shadow::Record;

const SET_UP_STEPS: u64 = 20_000;

/// How far a thread has got.
#[derive(Clone, Copy)]
pub(super) struct Rounds {
    passage: Passage,
    /// The lock, the thread's own memory, and what the lock guards.
    pub pointers: [Value; 3],
    number: usize,
    /// How many it has yet to finish.
    pub left: u8,
    pub is_releasing: bool,
}

impl Machine<'_, '_> {
    fn zeroes(&mut self) -> Outcome<Value> {
        self.memory.add(Object::new(Owner::Other, None, None, Content::Bytes(0))).map(Value::Int).ok_or(Stop::Stuck)
    }

    fn arguments_for(&mut self, function: Symbol, lock: Value, own: Value, number: usize) -> Outcome<Vec<Value>> {
        let index = self.code.find(function).ok_or(Stop::Stuck)?;
        let body = self.code.functions[index].body;
        let argument = |(position, parameter): (usize, &racelens_ir::Local)| match parameter.ty.pointee() {
            Some(_) if position == 0 => lock,
            Some(_) => own,
            None => Value::Int(number as i128),
        };
        Ok(body.locals[..body.parameters].iter().enumerate().map(argument).collect())
    }

    /// Takes the place of the program's own start. The first thread goes through twice, since a lock may be left in a new state.
    pub fn begin_trial(&mut self, trial: &Trial) {
        self.incomplete |= self.start_passages(trial).is_err();
        self.threads[0].status = Status::Stopped;
    }

    fn start_passages(&mut self, trial: &Trial) -> Outcome<()> {
        let lock = match trial.handle {
            Handle::Within(variable, offset) => Value::Int(self.static_address(variable)? + i128::from(offset)),
            Handle::Implied(_) | Handle::Zeroes => self.zeroes()?,
        };
        if let Some(set_up) = trial.set_up {
            let own = self.zeroes()?;
            let arguments = self.arguments_for(set_up, lock, own, trial.threads.len())?;
            let thread = self.start(set_up, &arguments)?;
            self.chooser.doubts = false;
            while self.is_enabled(thread) && self.steps < SET_UP_STEPS {
                (self.chooser.script, self.chooser.next) = (Vec::new(), 0);
                self.advance(thread);
            }
            let Status::Ended(_) = self.threads[thread].status else { return Err(Stop::Stuck) };
            (self.current, self.chooser.doubts) = (0, true);
            let clock = std::mem::take(&mut self.threads[thread].clock);
            self.thread().clock.join(&clock);
        }
        let guarded = self.zeroes()?;
        for (number, &passage) in trial.threads.iter().enumerate() {
            let own = self.zeroes()?;
            let arguments = self.arguments_for(passage.acquire, lock, own, number)?;
            let thread = self.start(passage.acquire, &arguments)?;
            let (pointers, left) = ([lock, own, guarded], if number == 0 { 2 } else { 1 });
            self.threads[thread].rounds = Some(Rounds { passage, pointers, number, left, is_releasing: false });
        }
        Ok(())
    }

    /// A thread's call has returned.
    pub(super) fn go_on_with_rounds(&mut self, mut rounds: Rounds, result: Value) -> Outcome<()> {
        // What returns with a mutex held is a wrapper of that.
        if !self.thread().held.is_empty() {
            return Err(Stop::Stuck);
        }
        let Rounds { passage, pointers: [lock, own, guarded], number, .. } = rounds;
        let has_lock = !rounds.is_releasing
            && (passage.success == Success::Any || self.truth(result)? == (passage.success == Success::NotZero));
        if has_lock {
            self.touch_guarded(passage, guarded)?;
            let mut others = self.threads.iter().filter_map(|thread| thread.rounds).filter(|own| own.number != 0);
            self.findings.is_left_free |= number == 0 && others.all(|own| own.left == 0);
        }
        rounds.left -= u8::from(!has_lock);
        // A thread that has not got in shows no more than that it can give up.
        self.findings.entered |= u8::from(rounds.is_releasing) << number;
        rounds.is_releasing = has_lock;
        self.thread().rounds = Some(rounds);
        if rounds.left == 0 {
            return self.end_thread(Value::Int(0));
        }
        let next = if has_lock { passage.release } else { passage.acquire };
        let (arguments, function) =
            (self.arguments_for(next, lock, own, number)?, self.code.find(next).ok_or(Stop::Stuck)?);
        self.pop()?;
        self.had_effect();
        self.enter(function, &arguments, Receiver::Register(None))
    }

    fn touch_guarded(&mut self, passage: Passage, guarded: Value) -> Outcome<()> {
        let Value::Int(address) = guarded else { return Err(Stop::Stuck) };
        let Pointer { object, .. } = self.resolve(address, 1)?;
        let (thread, site) = (self.current, Site { function: passage.acquire, span: Span::default() });
        let (clock, writes, mut racing) =
            (&self.threads[thread].clock, passage.mode == LockMode::Exclusive, Vec::new());
        let record = Record {
            start: 0,
            end: 1,
            site,
            thread,
            time: clock.get(thread),
            writes,
            atomic: false,
            sure: true,
            event: 0,
        };
        self.memory.objects[object].shadow.add(record, clock, &mut racing);
        if !racing.is_empty() && !self.is_put_off() {
            self.findings.racy.insert(site);
        }
        Ok(())
    }
}
