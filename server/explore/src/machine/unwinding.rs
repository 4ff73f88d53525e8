//! `longjmp`, clean-up handlers and cancellation.

use std::ops::Range;

use racelens_ir::{BlockId, Operand, Var};

use super::{Frame, Machine, Need, Outcome, Stop, Touch};
use crate::inputs::Value;
use crate::trace::Deed;

/// Where a `SetJump` was, in a frame that has not returned.
#[derive(Clone, Copy)]
struct Landing {
    buffer: i128,
    /// How many frames the thread had.
    depth: usize,
    block: BlockId,
    position: usize,
    dst: Var,
}

#[derive(Clone, Default)]
pub(super) struct Unwinding {
    landings: Vec<Landing>,
    /// The buffer and the value of the next `longjmp`.
    aim: Option<(i128, Value)>,
    /// The buffers of its clean-up handlers, the innermost last.
    cleanups: Vec<i128>,
    /// Its result, once it has begun to end.
    result: Option<Value>,
    is_cancelled: bool,
    holds_cancel: bool,
}

impl Unwinding {
    /// It has used none of these features, or nothing is left of that.
    pub fn is_idle(&self) -> bool {
        self.landings.is_empty()
            && self.cleanups.is_empty()
            && self.aim.is_none()
            && !self.is_cancelled
            && !self.holds_cancel
    }

    pub fn result(&self) -> Option<Value> {
        self.result
    }

    /// Forgets the frames beyond a depth.
    pub fn leave(&mut self, depth: usize) {
        self.landings.retain(|landing| landing.depth <= depth);
    }
}

impl Machine<'_, '_> {
    pub(super) fn set_jump(&mut self, dst: Var, buffer: Operand) -> Outcome<Value> {
        let buffer = self.number(buffer)?.ok_or(Stop::Stuck)?;
        let thread = self.thread();
        let frame = thread.frames.last().ok_or(Stop::Stuck)?;
        let landing = Landing { buffer, depth: thread.frames.len(), block: frame.block, position: frame.position, dst };
        thread.unwinding.landings.retain(|old| old.buffer != buffer);
        thread.unwinding.landings.push(landing);
        Ok(Value::Int(0))
    }

    pub(super) fn aim_jump(&mut self, buffer: Operand, value: Operand) -> Outcome<Value> {
        let buffer = self.number(buffer)?.ok_or(Stop::Stuck)?;
        let value = match self.number(value)? {
            Some(0) => Value::Int(1),
            value => value.map(Value::Int).ok_or(Stop::Stuck)?,
        };
        self.thread().unwinding.aim = Some((buffer, value));
        Ok(Value::Opaque)
    }

    pub(super) fn long_jump(&mut self) -> Outcome<()> {
        let (buffer, value) = self.thread().unwinding.aim.take().ok_or(Stop::Stuck)?;
        self.land(buffer, value)
    }

    /// The end of the variables in frames that are left without a return is not run, so its races are not covered.
    fn abandon(&mut self, depths: Range<usize>) {
        let mut frames = self.threads[self.current].frames.iter().take(depths.end).skip(depths.start);
        let has_expiry = |frame: &Frame| self.code.functions[frame.function].has_expiry;
        self.incomplete |= self.threads.len() > 1 && frames.any(has_expiry);
    }

    /// A buffer that the program has copied is not found.
    fn land(&mut self, buffer: i128, value: Value) -> Outcome<()> {
        let landings = &self.thread().unwinding.landings;
        let landing = *landings.iter().find(|landing| landing.buffer == buffer).ok_or(Stop::Stuck)?;
        self.abandon(landing.depth..usize::MAX);
        while self.thread().frames.len() > landing.depth {
            self.pop()?;
        }
        let frame = self.thread().frames.last_mut().ok_or(Stop::Stuck)?;
        (frame.block, frame.position) = (landing.block, landing.position);
        self.finish_instruction(Some(landing.dst), value);
        self.had_effect();
        Ok(())
    }

    pub(super) fn push_cleanup(&mut self, buffer: Operand) -> Outcome<Value> {
        let buffer = self.number(buffer)?.ok_or(Stop::Stuck)?;
        self.thread().unwinding.cleanups.push(buffer);
        Ok(Value::Opaque)
    }

    pub(super) fn pop_cleanup(&mut self) -> Value {
        self.thread().unwinding.cleanups.pop();
        Value::Opaque
    }

    /// Goes to the innermost clean-up handler, or else ends the thread with the result that it first gave.
    pub(super) fn exit_thread(&mut self, result: Operand) -> Outcome<()> {
        self.drain()?;
        let result = self.value(result)?;
        let unwinding = &mut self.thread().unwinding;
        let result = *unwinding.result.get_or_insert(result);
        match unwinding.cleanups.pop() {
            Some(buffer) => self.land(buffer, Value::Int(1)),
            None => {
                // `pthread_exit` has ended the variables of the function that calls it.
                let thread = self.thread();
                let ended = usize::from(!thread.unwinding.is_cancelled);
                let callers = thread.frames.len().saturating_sub(ended);
                self.abandon(0..callers);
                self.end_thread(result)
            }
        }
    }

    /// A request and a test of it conflict as a write and a read of the thread's handle would.
    fn turn_at_thread(&mut self, thread: usize, writes: bool) -> Outcome<()> {
        let start = self.memory.pointer(self.threads[thread].handle).ok_or(Stop::Stuck)?;
        self.pause(&[Touch { start, size: 1, writes }], Need::Nothing)
    }

    pub(super) fn cancel(&mut self, handle: Operand) -> Outcome<Value> {
        let other = self.thread_of(handle)?;
        self.turn_at_thread(other, true)?;
        self.threads[other].unwinding.is_cancelled = true;
        self.note(Deed::Cancels(other));
        self.had_effect();
        Ok(Value::Opaque)
    }

    pub(super) fn hold_cancel(&mut self, holds: Operand) -> Outcome<Value> {
        let holds = self.number(holds)?.ok_or(Stop::Stuck)? != 0;
        Ok(Value::Int(std::mem::replace(&mut self.thread().unwinding.holds_cancel, holds).into()))
    }

    /// Where the thread need not act on a request, a run in which it does may not be real.
    pub(super) fn test_cancel(&mut self, must_act: bool) -> Outcome<Value> {
        let unwinding = &self.thread().unwinding;
        if unwinding.holds_cancel || unwinding.result.is_some() {
            return Ok(Value::Int(0));
        }
        self.turn_at_thread(self.current, false)?;
        if !self.thread().unwinding.is_cancelled || (!must_act && self.choose(1, 2, 0)? == 0) {
            return Ok(Value::Int(0));
        }
        self.thread().unwinding.holds_cancel = true;
        self.note(Deed::IsCancelled);
        Ok(Value::Int(1))
    }
}
