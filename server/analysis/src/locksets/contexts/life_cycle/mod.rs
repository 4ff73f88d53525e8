//! Where objects are being set up or torn down.
//!
//! An object is *dormant* from its allocation, and around the set-up of its lock, until that lock is taken, the object is
//! published under another, or a thread is started. It is dormant again once it is surely going to be destroyed. This proves
//! nothing, but an access to a dormant object is no evidence of a race, and says nothing of its lock rule.
//!
//! Objects go by their struct types, so that what a function finds also holds in its callees, however they come by the pointer.

mod flow;
mod references;
mod steps;

use flow::{Bits, Until, dying, since};
use racelens_ir::{Instr, Jump, Op, Program, Symbol, Type};
use racelens_syntax::{Db, Id, Span, internable};
use rustc_hash::FxHashMap;
use steps::{Root, Step, Steps};

use crate::IndexSet;
use crate::locksets::summary;
use crate::locksets::summary::lock_calls::{LockCall, LockStep, lock_calls};
use crate::memory::{Holder, Origin, Slot};

/// Some objects that may be dormant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Subject {
    /// By its tag.
    Struct(Type),
    Variable(Symbol),
    /// What a variable points to.
    Pointee(Symbol),
    /// Whatever a function uses just before it starts a thread, or just after it has joined one.
    Everything,
    /// The same after a loop of joins, which most likely leaves no thread running, or on the way to a fatal error.
    AllJoined,
}

impl Subject {
    fn of_struct(ty: Type) -> Self {
        Self::Struct(ty.unqualified().by_tag())
    }

    /// All that a slot is a part of.
    pub fn around(slot: Slot) -> impl Iterator<Item = Self> {
        let variable = match slot.holder {
            Holder::Object(object) if let Origin::Global(symbol) = object.origin => Some(Self::Variable(symbol)),
            _ => None,
        };
        slot.in_structs().into_iter().map(|own| Self::of_struct(own.holder.ty())).chain(variable)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Phase {
    SetUp,
    TearDown,
    /// A function fills the object in afresh before it takes any lock. Its caller may hold one.
    Reset,
    /// The function that has made the object has started threads. The object is live, but no other thread has it yet.
    Starting,
    /// The object is live, but is surely going to be destroyed, so only the threads that it is waiting for may have it.
    Stopping,
}

const PHASES: [Phase; 5] = [Phase::SetUp, Phase::TearDown, Phase::Reset, Phase::Starting, Phase::Stopping];

impl Phase {
    pub fn is_dormant(self) -> bool {
        self <= Self::Reset
    }
}

/// What is dormant at some point, in order.
#[derive(Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct DormantSet(Vec<(Subject, Phase)>);

internable!(DormantSet);

/// An interned [`DormantSet`], or none if that is empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Dormant(Option<Id<DormantSet>>);

impl FromIterator<(Subject, Phase)> for Dormant {
    fn from_iter<T: IntoIterator<Item = (Subject, Phase)>>(entries: T) -> Self {
        let mut sorted = Vec::from_iter(entries);
        sorted.sort();
        sorted.dedup_by_key(|entry| entry.0);
        Self((!sorted.is_empty()).then(|| Id::new(DormantSet(sorted))))
    }
}

impl Dormant {
    fn entries(self) -> impl Iterator<Item = (Subject, Phase)> {
        self.0.into_iter().flat_map(|set| set.get().0.iter().copied())
    }

    pub fn is_empty(self) -> bool {
        self.0.is_none()
    }

    pub fn any_phase(self, subject: Subject) -> Option<Phase> {
        self.entries().find(|entry| entry.0 == subject).map(|entry| entry.1)
    }

    /// Only one in which the subject is dormant.
    pub fn phase(self, subject: Subject) -> Option<Phase> {
        self.any_phase(subject).filter(|phase| phase.is_dormant())
    }

    /// What is dormant on both of two ways to a point.
    pub fn meet(self, other: Self) -> Self {
        if self == other {
            return self;
        }
        self.entries().filter_map(|(subject, phase)| Some((subject, phase.max(other.any_phase(subject)?)))).collect()
    }
}

/// How far the objects are in their lives at an instruction, as its own function shows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Stage {
    dormant: Dormant,
    /// The function has started a thread, which ends what was dormant on its entry.
    has_started: bool,
}

impl Stage {
    pub fn after(self, on_entry: Dormant) -> Dormant {
        match on_entry {
            _ if self.has_started || on_entry.is_empty() => self.dormant,
            _ if self.dormant.is_empty() => on_entry,
            _ => self.dormant.entries().chain(on_entry.entries()).collect(),
        }
    }
}

/// An instruction, in the order of the text.
struct Line<'a> {
    instr: &'a Instr,
    steps: &'a [Step],
    block: usize,
    /// What is in each [`Phase`] there.
    phases: [Bits; PHASES.len()],
}

/// Adds some subjects to a phase, along some lines up to one that `ends` them.
fn mark<'a, 'b: 'a>(
    lines: impl Iterator<Item = &'a mut Line<'b>>,
    phase: Phase,
    mut set: Bits,
    ends: impl Fn(&Line<'_>) -> Bits,
) {
    for line in lines {
        line.phases[phase as usize] |= set;
        set &= !ends(line);
        if set == 0 {
            return;
        }
    }
}

/// For each call that releases a lock, the objects whose pointers have been stored or passed on under that lock.
fn publications(steps: &Steps<'_>, calls: &[LockCall], bits: &dyn Fn(Root) -> Bits) -> FxHashMap<Span, Bits> {
    let mut published = FxHashMap::default();
    for release in calls.iter().filter(|call| call.step == LockStep::Release) {
        let takes = calls.iter().filter(|call| call.step != LockStep::Release && call.span.last < release.span.first);
        let Some(start) = takes.map(|call| call.span.last).max() else { continue };
        let mut set = 0;
        for instr in
            steps.body.instrs().filter(|instr| start < instr.span.first && instr.span.last < release.span.first)
        {
            let handed = match &instr.op {
                Op::Store { value, .. } => vec![*value],
                Op::Call { arguments, .. } => arguments.iter().map(|argument| argument.value).collect(),
                _ => continue,
            };
            set = handed.iter().filter_map(|value| value.var()).fold(set, |set, var| set | bits(steps.root(var)));
        }
        published.insert(release.span, set);
    }
    published
}

/// Whether a function goes straight on to end the process, as one does that reports a fatal error.
fn gives_up(db: &dyn Db, program: Program<'_>, function: Symbol, steps: &Steps<'_>) -> bool {
    let never_returns = summary::effect(db, program, function)
        .is_some_and(|effect| effect.exits.states.is_empty() && !effect.may_exit && !effect.may_start);
    never_returns
        && !steps.body.synthetic
        && steps.body.blocks.iter().all(|block| !block.repeats)
        && steps.body.blocks.iter().any(|block| block.jump == Jump::Exit)
}

/// Whether it is the `main` of a program with interrupt handlers. What it does before its first loop mostly comes before they are let in.
#[salsa::tracked(returns(copy))]
fn sets_up_interrupts<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> bool {
    let entries = racelens_ir::program::entries(db, program);
    entries.main == Some(function) && !entries.handlers.is_empty()
}

/// The stages of a function's instructions by their spans. It leaves out those at which all is live.
#[salsa::tracked]
pub(super) fn stages<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> FxHashMap<Span, Stage> {
    let steps = Steps::new(db, program, function);
    if let Some(steps) = steps.as_ref().filter(|steps| gives_up(db, program, function, steps)) {
        let dormant =
            [Subject::Everything, Subject::AllJoined].map(|subject| (subject, Phase::TearDown)).into_iter().collect();
        // What it calls may be the handlers that run at exit, which do meet the other threads.
        let mut stages =
            FxHashMap::from_iter(steps.body.instrs().map(|instr| (instr.span, Stage { dormant, has_started: false })));
        for call in steps.body.instrs().filter(|instr| matches!(instr.op, Op::Call { .. })) {
            stages.remove(&call.span);
        }
        return stages;
    }
    let boots = sets_up_interrupts(db, program, function);
    let Some(steps) = steps.filter(|steps| boots || steps.all().any(|step| !matches!(step, Step::Locks(_)))) else {
        return FxHashMap::default();
    };
    const EVERYTHING: Bits = 1;
    const ALL_JOINED: Bits = 2;
    let of_roots = steps.subjects();
    let mut subjects = IndexSet::from_iter([Subject::Everything, Subject::AllJoined]);
    for step in steps.all() {
        if let Step::Allocates(root)
        | Step::Initialises(root)
        | Step::Resets(root)
        | Step::Destroys(root)
        | Step::Drops(root, _)
        | Step::Strips(root) = step
        {
            subjects.extend(of_roots.get(&root).into_iter().flatten());
        }
    }
    subjects.truncate(Bits::BITS as usize);
    let bits = |root: Root| {
        let own = of_roots.get(&root).into_iter().flatten().filter_map(|subject| subjects.get_index_of(subject));
        own.fold(0, |bits: Bits, index| bits | 1 << index)
    };
    let calls = lock_calls(db, program, function);
    let published = publications(&steps, calls, &bits);
    let published = |instr: &Instr| published.get(&instr.span).copied().unwrap_or(0);
    let new = since(&steps, &|step| if let Step::Allocates(root) = step { bits(root) } else { 0 }, &bits, &published);
    let dead = since(&steps, &|step| if let Step::Destroys(root) = step { bits(root) } else { 0 }, &bits, &|_| 0);
    let stopping = dying(&steps, &bits, Until::Destroyed).before;
    let dying = dying(&steps, &bits, Until::Used).before;
    let mut lines = Vec::new();
    for (index, block) in steps.body.blocks.iter().enumerate() {
        lines.extend(block.instrs.iter().enumerate().map(|(at, instr)| Line {
            instr,
            steps: &steps.steps[index][at],
            phases: [new[index][at], dying[index][at] | dead[index][at], 0, 0, stopping[index][at]],
            block: index,
        }));
    }
    lines.sort_by_key(|line| line.instr.span.last);

    // These go by the order of the text, since loops and checks for errors lie in between.
    let is_lock_call = |line: &Line<'_>| calls.iter().any(|call| call.span == line.instr.span);
    let starts = |line: &Line<'_>| line.steps.iter().any(|step| matches!(step, Step::Starts(_)));
    let makes = |line: &Line<'_>| {
        let made = |step: &Step| if let Step::Allocates(root) = step { bits(*root) } else { 0 };
        line.steps.iter().fold(0, |set, step| set | made(step))
    };
    let publishes = |line: &Line<'_>| published(line.instr);
    let ends = |line: &Line<'_>| {
        let locked = line.steps.iter().filter_map(|step| if let Step::Locks(root) = step { Some(*root) } else { None });
        let own =
            locked.fold(if is_lock_call(line) { EVERYTHING | ALL_JOINED } else { 0 }, |set, root| set | bits(root));
        if starts(line) { Bits::MAX } else { own | publishes(line) }
    };
    if boots {
        let until_loop = lines.iter_mut().take_while(|line| !steps.body.blocks[line.block].repeats);
        mark(until_loop, Phase::SetUp, EVERYTHING | ALL_JOINED, |line| if starts(line) { Bits::MAX } else { 0 });
    }
    let mut ended = 0;
    for line in &mut lines {
        line.phases[Phase::SetUp as usize] &= !ended;
        ended = (ended | ends(line)) & !makes(line);
    }
    for at in 0..lines.len() {
        let block = lines[at].block;
        for &step in lines[at].steps {
            match step {
                Step::Initialises(root) => {
                    mark(lines[..at].iter_mut().rev(), Phase::SetUp, bits(root), ends);
                    mark(lines[at..].iter_mut(), Phase::SetUp, bits(root), ends);
                }
                Step::Strips(root) if !lines.iter().any(|line| line.steps.contains(&Step::Locks(root))) => {
                    mark(lines.iter_mut(), Phase::TearDown, bits(root), |_| 0);
                }
                Step::Drops(root, last) => {
                    let others = steps.body.blocks[block].jump.successors().into_iter().filter(|next| *next != last);
                    let mut after = steps.body.blocks_from([last.index()]);
                    after.difference_with(&steps.body.blocks_from(others.map(|next| next.index())));
                    mark(
                        lines.iter_mut().filter(|line| after.contains(line.block)),
                        Phase::TearDown,
                        bits(root),
                        |_| 0,
                    );
                }
                Step::Starts(_) => {
                    let made = lines[..at].iter().fold(0, |made, line| (made | makes(line)) & !publishes(line));
                    mark(lines[at..].iter_mut(), Phase::Starting, made, publishes);
                    lines[at].phases[Phase::SetUp as usize] |= EVERYTHING;
                    let before = steps.body.blocks_to([block]);
                    mark(
                        lines[..at].iter_mut().rev().filter(|line| before.contains(line.block)),
                        Phase::SetUp,
                        EVERYTHING,
                        ends,
                    );
                }
                Step::Resets(root) if !lines[..at].iter().any(is_lock_call) => {
                    let ends = |line: &Line<'_>| if is_lock_call(line) { Bits::MAX } else { ends(line) };
                    mark(lines[..at].iter_mut().rev(), Phase::Reset, bits(root), ends);
                    mark(lines[at..].iter_mut(), Phase::Reset, bits(root), ends);
                }
                Step::Joins(_) => {
                    let set = if steps.body.blocks[block].repeats { EVERYTHING | ALL_JOINED } else { EVERYTHING };
                    let after = steps.body.blocks_from([block]);
                    mark(
                        lines[at + 1..].iter_mut().filter(|line| after.contains(line.block)),
                        Phase::TearDown,
                        set,
                        ends,
                    );
                }
                Step::Allocates(_) | Step::Resets(_) | Step::Destroys(_) | Step::Strips(_) | Step::Locks(_) => {}
            }
        }
    }

    let mut stages = FxHashMap::default();
    let mut known = FxHashMap::default();
    let mut has_started = false;
    for line in &lines {
        let dormant = *known.entry(line.phases).or_insert_with(|| {
            let entries = PHASES.into_iter().flat_map(|phase| {
                let own = (0..subjects.len()).filter(move |index| line.phases[phase as usize] >> index & 1 == 1);
                own.map(move |index| (index, phase))
            });
            Dormant::from_iter(entries.map(|(index, phase)| (subjects[index], phase)))
        });
        if has_started || !dormant.is_empty() {
            stages.entry(line.instr.span).or_insert(Stage { dormant, has_started });
        }
        has_started |= starts(line);
    }
    stages
}
