//! One run of a program.
//!
//! The search moves a thread by one *transition*: an operation that other threads can notice, and all that follows it up to
//! the next such operation, which is then the thread's [`Intent`]. A plain access is one only if its site is `visible`.
//! The others need no scheduling, since happens-before orders them unless they race, and a site that races is made
//! visible.

mod abstraction;
mod access;
mod arithmetic;
mod bytes;
mod calls;
mod choices;
mod client;
mod fingerprint;
mod harness;
mod hazards;
mod locks;
mod passages;
mod probe;
mod reorder;
mod report;
mod spin;
mod step;
mod stores;
mod threads;
mod unwinding;
mod updates;
mod weak;

use std::rc::Rc;

use racelens_analysis::Site;
use racelens_ir::options::MemoryModel;
use racelens_ir::{BlockId, Body, Literal, Symbol, Type, Var};
use racelens_syntax::{Id, Span};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use crate::Raises;
use crate::clock::Clock;
use crate::code::Code;
use crate::cow::CowVec;
use crate::inputs::{Term, Value};
use crate::memory::{Memory, Pointer};
use crate::planning::Features;
use crate::trace::{Deed, Event};
pub(crate) use choices::Chooser;
pub(crate) use client::Invocation;
pub(crate) use fingerprint::Fingerprinter;
pub(crate) use locks::Need;
pub use probe::{Probe, Watcher};
pub(crate) use report::Findings;
pub(crate) use weak::SeqCst;

/// Sets of threads are bits of a `u128`.
pub(crate) const MAX_THREADS: usize = 128;
/// A thread that runs for so many steps with nothing that others can notice lets them have a turn.
const SLICE: u64 = 1000;

/// Bytes that an operation reads or writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Touch {
    pub start: Pointer,
    pub size: u64,
    pub writes: bool,
}

impl Touch {
    pub fn conflicts(&self, other: &Self) -> bool {
        let (a, b) = (self.start.offset, other.start.offset);
        (self.writes || other.writes)
            && self.start.object == other.start.object
            && a < b + other.size
            && b < a + self.size
    }
}

/// What a thread does next.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Intent {
    /// An operation on a lock or the like counts as a write to its first byte.
    pub touches: SmallVec<[Touch; 1]>,
    pub need: Need,
    pub site: Option<Site>,
}

impl Intent {
    pub fn conflicts(&self, other: &Self) -> bool {
        self.touches.iter().any(|own| other.touches.iter().any(|other| own.conflicts(other)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Status {
    Ready,
    /// It has gone round a loop to no effect, and would go on doing so until another thread changes something.
    Spinning,
    Ended(Value),
    /// It is about to end the process, or to do what we can't carry out.
    Stopped,
}

/// Why a thread does not go on.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Stop {
    Pause,
    Status(Status),
    /// It can't be carried out, so the search is incomplete.
    Stuck,
    /// The choices that led here contradict one another, so there is no such run.
    Void,
}

type Outcome<T> = Result<T, Stop>;

/// Where the result of a call goes.
#[derive(Clone, Copy)]
enum Receiver {
    Register(Option<Var>),
    /// It is the object of this type that a library's callers share.
    Callers(Type),
}

#[derive(Clone)]
struct Frame<'db> {
    function: usize,
    body: &'db Body,
    block: BlockId,
    position: usize,
    /// Where its registers start.
    base: usize,
    receiver: Receiver,
    /// Its variables in memory.
    objects: SmallVec<[usize; 2]>,
    /// The call that stands for its steps, if it has no source.
    blame: Option<Site>,
}

#[derive(Clone)]
pub(crate) struct Thread<'db> {
    function: Symbol,
    frames: Vec<Frame<'db>>,
    registers: Vec<Value>,
    pub status: Status,
    pub intent: Intent,
    /// How far it has got with an operation that takes several transitions.
    phase: u8,
    handle: i128,
    /// It has been joined or detached.
    is_claimed: bool,
    clock: Clock,
    /// Its clock at its last release fence, and what its next acquire fence will learn.
    fenced: Clock,
    unfenced: Clock,
    pub pipeline: reorder::Pipeline,
    held: Vec<locks::Held>,
    /// The condition variable that it waits on, until it is notified.
    asleep_on: Option<Pointer>,
    /// The transition of another thread that let it go on, apart from those that touch what it touches.
    pub enabler: Option<usize>,
    last_transition: Option<usize>,
    history: spin::History,
    unwinding: unwinding::Unwinding,
    /// A library's caller, whose duties we don't know.
    is_caller: bool,
    /// It is there in the trial of a lock.
    rounds: Option<passages::Rounds>,
    follows_race: bool,
    /// The key and the outcome of its last choice, and the step at which it made it.
    last_choice: Option<(u64, usize, u64)>,
}

/// What stays the same through a run.
#[derive(Clone, Copy)]
pub(crate) struct Setup<'a> {
    pub visible: &'a FxHashSet<Site>,
    /// The visible sites get no scheduling. What they read and write is taken as unknown instead, which covers all that
    /// any memory model lets a racing access do.
    pub blurs: bool,
    /// Accesses may take effect out of order, as this model allows.
    pub reorders: Option<MemoryModel>,
    pub callers: &'a [Symbol],
    pub merging: Option<Merging<'a>>,
    pub orders: Orders<'a>,
}

/// The memory orders that atomics and fences have.
#[derive(Clone, Copy)]
pub(crate) enum Orders<'a> {
    Written,
    Strongest,
    Raised(&'a Raises),
}

impl<'a> Setup<'a> {
    /// For a run that interleaves the threads of a program.
    pub fn new(visible: &'a FxHashSet<Site>) -> Self {
        Self { visible, blurs: false, reorders: None, callers: &[], merging: None, orders: Orders::Written }
    }

    fn is_weak(&self) -> bool {
        self.merging.is_some_and(|merging| merging.weak.is_some())
    }
}

/// For a search that merges the runs that come to one state. It keeps no more than it must, so that more states are equal.
#[derive(Clone, Copy)]
pub(crate) struct Merging<'a> {
    /// The sites that are checked for races. With none, all are checked against the plain accesses before them.
    pub watched: Option<&'a FxHashSet<Site>>,
    pub features: Features,
    /// If it is there, atomics are as [`weak`] as C11 allows.
    pub weak: Option<SeqCst>,
}

pub(crate) struct Machine<'a, 'db> {
    pub code: &'a mut Code<'db>,
    pub findings: &'a mut Findings,
    pub chooser: &'a mut Chooser,
    setup: Setup<'a>,
    memory: Memory,
    terms: CowVec<Term>,
    pub threads: CowVec<Thread<'db>>,
    current: usize,
    /// The current thread may carry out its intent.
    granted: bool,
    /// An initialiser is running, which is before all else.
    initialising: bool,
    span: Span,
    /// By their symbol, and their thread if they are thread-local.
    statics: Rc<FxHashMap<(Symbol, Option<usize>), i128>>,
    literals: Rc<FxHashMap<Id<Literal>, i128>>,
    syncs: FxHashMap<Pointer, locks::SyncObject>,
    /// What an acquiring load of an atomic learns, and who released last.
    releases: FxHashMap<Pointer, (Clock, usize)>,
    past: reorder::Past,
    stores: stores::Stores,
    /// How many stores it has delayed, and loads it has made early.
    reorderings: usize,
    shared_objects: FxHashMap<Type, Value>,
    /// If it is there, freed blocks keep their contents, and `malloc` gives them out again.
    recycled: Option<Vec<Pointer>>,
    /// `argc`, and the numbers that have been read from the arguments.
    argument_count: Value,
    parsed_arguments: FxHashMap<Pointer, Value>,
    serial: i128,
    /// It has made a pipe or the like, so a read may be waiting for another thread.
    has_channel: bool,
    trace: Vec<Event>,
    /// How many steps that may not be real it has taken.
    pub doubts: u32,
    intruded: bool,
    pub transitions: usize,
    pub steps: u64,
    /// The step at which it last came to a block for the first time.
    pub last_novelty: u64,
    /// Counts the changes that could end another thread's spinning.
    pub effects: u64,
    /// Some behaviour is not covered, whatever the other runs do.
    pub incomplete: bool,
    /// It has used an atomic that is not sequentially consistent.
    pub weak: bool,
    /// There is no such run.
    pub is_void: bool,
}

impl<'a, 'db> Machine<'a, 'db> {
    pub fn new(
        code: &'a mut Code<'db>,
        findings: &'a mut Findings,
        chooser: &'a mut Chooser,
        setup: Setup<'a>,
    ) -> Self {
        code.runs += 1;
        let mut machine = Self {
            memory: Memory::new(code.target.pointer),
            code,
            findings,
            chooser,
            setup,
            terms: CowVec::default(),
            threads: CowVec::default(),
            current: 0,
            granted: false,
            initialising: false,
            span: Span::default(),
            statics: Rc::default(),
            literals: Rc::default(),
            syncs: FxHashMap::default(),
            releases: FxHashMap::default(),
            past: reorder::Past::default(),
            stores: stores::Stores::default(),
            reorderings: 0,
            shared_objects: FxHashMap::default(),
            recycled: None,
            argument_count: Value::Opaque,
            parsed_arguments: FxHashMap::default(),
            serial: 0,
            has_channel: false,
            trace: Vec::new(),
            doubts: 0,
            intruded: false,
            transitions: 0,
            steps: 40,
            last_novelty: 0,
            effects: 0,
            incomplete: false,
            weak: false,
            is_void: false,
        };
        machine.incomplete = machine.start(Symbol::start(), &[]).is_err();
        machine
    }

    /// Lets a copy of the machine go on, and counts the copy's steps as its own.
    pub fn branch<T>(&mut self, go_on: impl FnOnce(&mut Machine<'_, 'db>) -> T) -> T {
        let length = self.trace.len();
        let size = (self.memory.objects.len() + self.terms.len()) / 8
            + self.syncs.len()
            + self.releases.len()
            + self.stores.locations.len() / 4;
        let mut copy = Machine {
            code: &mut *self.code,
            findings: &mut *self.findings,
            chooser: &mut *self.chooser,
            memory: self.memory.clone(),
            terms: self.terms.clone(),
            threads: self.threads.clone(),
            statics: self.statics.clone(),
            literals: self.literals.clone(),
            syncs: self.syncs.clone(),
            releases: self.releases.clone(),
            past: self.past.clone(),
            stores: self.stores.clone(),
            shared_objects: self.shared_objects.clone(),
            recycled: self.recycled.clone(),
            parsed_arguments: self.parsed_arguments.clone(),
            trace: std::mem::take(&mut self.trace),
            steps: self.steps + 20 + size as u64,
            ..*self
        };
        let outcome = go_on(&mut copy);
        (self.steps, self.trace) = (copy.steps, copy.trace);
        self.trace.truncate(length);
        outcome
    }

    /// A thread whose next step no other can notice or prevent: it has just been started, or can end a join.
    pub fn unopposed(&self) -> Option<usize> {
        (0..self.threads.len()).find(|&index| {
            let thread = &self.threads[index];
            (thread.last_transition.is_none() || matches!(thread.intent.need, Need::End(_) | Need::Round(..)))
                && self.is_enabled(index)
        })
    }

    pub fn is_enabled(&self, thread: usize) -> bool {
        let thread = &self.threads[thread];
        thread.status == Status::Ready && thread.intent.need.is_met(self.offers(&thread.intent))
    }

    pub fn is_blocked(&self, thread: usize) -> bool {
        self.threads[thread].status == Status::Ready && !self.is_enabled(thread)
    }

    /// It would wake from a condition variable though nothing has notified it.
    pub fn is_drowsy(&self, thread: usize) -> bool {
        self.threads[thread].asleep_on.is_some()
    }

    /// It is about to wait for a lock while it holds another.
    pub fn is_nesting(&self, thread: usize) -> bool {
        let thread = &self.threads[thread];
        matches!(thread.intent.need, Need::Exclusive | Need::Shared) && !thread.held.is_empty()
    }

    /// Runs one transition of a thread that is enabled.
    pub fn advance(&mut self, thread: usize) {
        (self.current, self.granted) = (thread, !self.threads[thread].intent.is_idle());
        self.note_intrusion();
        self.trickle();
        if self.setup.merging.is_some() {
            // A round that takes several transitions comes back to a state that the search knows.
            self.thread().history.forget_since(0);
        }
        let limit = self.steps + SLICE;
        let stop = loop {
            self.steps += 1;
            self.show_to_watcher();
            if let Err(stop) = self.step() {
                break stop;
            }
            if self.steps >= limit && !self.granted {
                self.thread().intent = Intent::default();
                break Stop::Pause;
            }
        };
        self.thread().last_transition = Some(self.transitions);
        match stop {
            Stop::Pause => self.check_for_deadlock(),
            Stop::Status(status) => {
                self.drain_at_once();
                self.thread().status = status;
            }
            Stop::Stuck => (self.thread().status, self.incomplete) = (Status::Stopped, true),
            Stop::Void => (self.thread().status, self.is_void) = (Status::Stopped, true),
        }
        if self.thread().status == Status::Stopped {
            self.note_dead_end();
        }
        self.check_promises();
        self.transitions += 1;
        self.steps += 4;
    }

    /// Lets the search choose who goes next, unless it just has.
    fn pause(&mut self, touches: &[Touch], need: Need) -> Outcome<()> {
        let intent = |this: &Self| Intent { touches: touches.into(), need, site: this.site() };
        let alone = self.threads.len() == 1 && (need == Need::Nothing || need.is_met(self.offers(&intent(self))));
        if std::mem::take(&mut self.granted) || self.initialising || alone {
            return Ok(());
        }
        self.thread().intent = intent(self);
        Err(Stop::Pause)
    }

    fn thread(&mut self) -> &mut Thread<'db> {
        &mut self.threads[self.current]
    }

    fn site(&self) -> Option<Site> {
        let frame = self.threads.get(self.current)?.frames.last()?;
        match frame.body.synthetic {
            true => frame.blame,
            false => Some(Site { function: self.code.functions[frame.function].symbol, span: self.span }),
        }
    }

    fn is_blurred(&self) -> bool {
        self.setup.blurs && self.threads.len() > 1 && self.site().is_some_and(|site| self.setup.visible.contains(&site))
    }

    fn note(&mut self, deed: Deed<(Pointer, u64)>) {
        self.trace.push(Event { thread: self.current, site: self.site(), deed });
    }

    /// Moves the thread's own clock on, after others may have learnt it.
    fn tick(&mut self) {
        let (index, clock) = (self.current, &mut self.threads[self.current].clock);
        clock.set(index, clock.get(index) + 1);
    }
}

impl Intent {
    fn is_idle(&self) -> bool {
        self.touches.is_empty() && self.need == Need::Nothing
    }
}
