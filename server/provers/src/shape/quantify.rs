//! Thread quantification, as a constructor over the base domain, and its fixpoint.
//!
//! The invariant says that every thread has one of a set of *views*. A local step changes only its own thread's view, which is
//! the basic transformer. For a write that others can see, the refined one meets the writer's view with every other,
//! carries out the write, and projects the writer away.
//!
//! The heap is decomposed to keep that small. The writer's view is first cut down to an *effect*: the part that the variables and the
//! write's own operands reach, with no place in the code. And only views and effects that agree on the common part are met.

use std::collections::VecDeque;
use std::hash::Hash;
use std::ops::Range;

use racelens_ir::structures::Structure;
use racelens_ir::{Program, Type};
use racelens_syntax::Db;

use super::access::Write;
use super::counts::Recount;
use super::heap::{Cells, Heap, NodeId, Skeleton, Status, Value, Vocabulary, join_gap};
use super::layout::Kinds;
use super::meet::Overlay;
use super::points::Returns;
use super::specification::{Operation, Tag};
use super::{Facts, Method, Obstacle, Outcome};
use crate::IndexMap;
use crate::flat::{Code, Register};
use racelens_analysis::Site;

/// The registers that hold an effect's operands.
const TARGET: Register = Register::MAX - 1;
const VALUE: Register = Register::MAX;
/// What a meet costs, where a line costs 1.
const MEET_COST: usize = 12;
/// So many steps are taken after one that can't be followed.
const LAST_STEPS: usize = 64;

/// Why an analysis ends before its fixpoint.
pub(super) enum Stop {
    /// The vocabulary has grown.
    Restart,
    Obstacle(Obstacle),
}

impl From<Obstacle> for Stop {
    fn from(obstacle: Obstacle) -> Self {
        Self::Obstacle(obstacle)
    }
}

/// How far a call of a declared object has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Phase {
    Open,
    /// A removal has taken effect, and must return this.
    Promised(Tag),
    Done,
}

/// The control state of a thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Thread {
    pub line: usize,
    pub phase: Phase,
    /// There is only one first thread, and until it starts another it is alone.
    pub is_first: bool,
    pub is_alone: bool,
    /// It has read a pointer with no acquire, and has not acquired since.
    pub is_unsynchronised: bool,
}

/// The state as one thread sees it: its own control state and registers, and the heap.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct View {
    pub thread: Thread,
    pub heap: Heap,
    /// As bits, the moments in this removal at which the specification was empty.
    pub empty_at: u64,
}

/// A write that other threads can see. Its target and value are registers of the heap that it labels.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Effect {
    cell: usize,
    recount: Option<Recount>,
    operation: Option<Operation>,
    is_first: bool,
}

/// An access that a thread is about to make.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Probe {
    pub site: Site,
    pub bytes: Range<i64>,
    pub writes: bool,
    pub atomic: bool,
    /// The views depend on the value.
    pub matters: bool,
    pub is_first: bool,
}

impl Probe {
    /// Whether the two race if they are made to one node at once.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        let overlaps = self.bytes.start < other.bytes.end && other.bytes.start < self.bytes.end;
        overlaps && !(self.atomic && other.atomic) && !(self.is_first && other.is_first)
    }
}

/// The part of a [`HeapSet`]'s heap that is joined.
struct Entry {
    gaps: Vec<Option<Cells>>,
    empty_at: u64,
    is_pending: bool,
}

/// A heap with its label, as it is read from a [`HeapSet`].
struct Labelled<L> {
    label: L,
    heap: Heap,
    /// See [`View::empty_at`].
    empty_at: u64,
}

/// A set of labelled heaps, joined where their skeletons agree, with a worklist of those that have grown.
struct HeapSet<L> {
    entries: IndexMap<(L, Skeleton), Entry>,
    pending: VecDeque<usize>,
}

impl<L: Clone + Eq + Hash> HeapSet<L> {
    fn new() -> Self {
        Self { entries: IndexMap::default(), pending: VecDeque::new() }
    }

    fn add(&mut self, label: L, Heap { skeleton, gaps }: Heap, empty_at: u64) {
        let entry = self.entries.entry((label, skeleton));
        let index = entry.index();
        let mut has_grown = false;
        let entry = entry.or_insert_with(|| {
            has_grown = true;
            Entry { gaps: gaps.clone(), empty_at, is_pending: false }
        });
        for (own, other) in entry.gaps.iter_mut().zip(&gaps) {
            has_grown |= join_gap(own, other);
        }
        has_grown |= entry.empty_at & !empty_at != 0;
        entry.empty_at &= empty_at;
        if has_grown && !entry.is_pending {
            entry.is_pending = true;
            self.pending.push_back(index);
        }
    }

    fn next(&mut self) -> Option<usize> {
        let index = self.pending.pop_front()?;
        self.entries[index].is_pending = false;
        Some(index)
    }

    fn get(&self, index: usize) -> Option<Labelled<L>> {
        let ((label, skeleton), entry) = self.entries.get_index(index)?;
        let heap = Heap { skeleton: skeleton.clone(), gaps: entry.gaps.clone() };
        Some(Labelled { label: label.clone(), heap, empty_at: entry.empty_at })
    }
}

/// What one analysis is to check, and how.
pub(super) struct Task<'a> {
    pub structure: Option<Structure>,
    /// The lines at which an operation takes effect.
    pub points: &'a [usize],
    pub method: Method,
    /// Whether two sites may race for all that the earlier stages know. With none, races are not looked for.
    pub may_race: Option<&'a dyn Fn(Site) -> bool>,
}

/// The views and the effects that have one common part.
#[derive(Default)]
struct Bucket {
    views: crate::IndexSet<usize>,
    effects: crate::IndexSet<usize>,
}

/// The state of the fixpoint over views and effects.
pub(super) struct Analysis<'a> {
    db: &'a dyn Db,
    pub code: &'a Code,
    pub task: &'a Task<'a>,
    pub vocabulary: Vocabulary,
    pub pointer_size: u64,
    budget: &'a mut usize,
    views: HeapSet<Thread>,
    effects: HeapSet<Effect>,
    probes: HeapSet<Probe>,
    pub stale_reads: crate::IndexSet<Probe>,
    pub facts: Facts,
    pub returns: Returns,
    /// The line at which the current step began.
    pub origin: usize,
    /// While a removal is run ahead, what it has returned.
    pub promises: Option<Vec<Tag>>,
}

pub(super) fn solve(
    db: &dyn Db,
    program: Program<'_>,
    code: &Code,
    task: &Task<'_>,
    budget: &mut usize,
) -> Outcome<Facts> {
    let mut kinds = Kinds::new();
    kinds.valued = task.structure.and_then(|structure| structure.node);
    let mut vocabulary = Vocabulary { kinds, statics: code.variables.len() + 1, reuses_nodes: false };
    let target = racelens_ir::program::program_target(db, program);
    loop {
        let mut analysis = Analysis {
            db,
            code,
            task,
            vocabulary,
            pointer_size: target.pointer,
            budget,
            views: HeapSet::new(),
            effects: HeapSet::new(),
            probes: HeapSet::new(),
            stale_reads: crate::IndexSet::default(),
            facts: Facts::default(),
            returns: Returns::default(),
            origin: 0,
            promises: None,
        };
        analysis.returns.success =
            task.structure.and_then(|structure| structure.flag).filter(|flag| flag.is_bool()).map(|_| true);
        analysis.returns.empty.extend(analysis.returns.success.map(|_| Value::NULL));
        let variables = code.variables.iter().map(|symbol| racelens_ir::variable(db, program, *symbol));
        match analysis.run(
            [(target.void_pointer(), true)]
                .into_iter()
                .chain(variables.map(|variable| (variable.ty, variable.defined))),
        ) {
            Ok(()) if analysis.returns.are_right() => return Ok(analysis.facts),
            Ok(()) => return Err(Obstacle::Violation),
            Err(Stop::Obstacle(obstacle)) => return Err(obstacle),
            Err(Stop::Restart) => vocabulary = analysis.vocabulary,
        }
    }
}

impl Analysis<'_> {
    pub(super) fn spend(&mut self, cost: usize) -> Outcome<(), Stop> {
        *self.budget = self.budget.checked_sub(cost).ok_or(Obstacle::Budget)?;
        Ok(())
    }

    /// Each static variable comes with whether it starts as zeroes.
    fn run(&mut self, statics: impl Iterator<Item = (Type, bool)>) -> Outcome<(), Stop> {
        let mut heap = Heap::default();
        let mut buckets = IndexMap::<Skeleton, Bucket>::default();
        for (ty, zeroed) in statics {
            let kind = self.vocabulary.kinds.of(ty);
            heap.add(self.blank(kind, Status::Shared, zeroed), None);
        }
        self.views.add(
            Thread {
                line: self.code.entry,
                phase: Phase::Done,
                is_first: true,
                is_alone: true,
                is_unsynchronised: false,
            },
            heap,
            0,
        );
        loop {
            self.db.unwind_if_revision_cancelled();
            if let Some(index) = self.views.next()
                && let Some(Labelled { label: thread, heap, empty_at }) = self.views.get(index)
            {
                let view = View { thread, heap, empty_at };
                if !thread.is_alone {
                    self.facts.note_lists(&self.vocabulary, self.code, &view.heap);
                }
                if self.is_visible(&view) {
                    let bucket = buckets.entry(view.heap.common_part(&self.vocabulary)).or_default();
                    bucket.views.insert(index);
                    for effect in &bucket.effects {
                        self.interfere(index, *effect)?;
                    }
                }
                match self.step(view) {
                    Ok(views) => {
                        views.into_iter().for_each(|view| self.views.add(view.thread, view.heap, view.empty_at))
                    }
                    Err(Stop::Obstacle(obstacle @ Obstacle::Unsupported(..))) => return self.look_for_words(obstacle),
                    Err(other) => return Err(other),
                }
            } else if let Some(index) = self.effects.next()
                && let Some(Labelled { heap, .. }) = self.effects.get(index)
            {
                let bucket = buckets.entry(heap.common_part(&self.vocabulary)).or_default();
                bucket.effects.insert(index);
                for view in &bucket.views {
                    self.interfere(*view, index)?;
                }
            } else {
                self.facts.views = self.views.entries.len();
                self.facts.effects = self.effects.entries.len();
                return self.find_races();
            }
        }
    }

    /// A pointer may be lost only because another path has yet to show that some integer holds pointers.
    fn look_for_words(&mut self, obstacle: Obstacle) -> Outcome<(), Stop> {
        for _ in 0..LAST_STEPS {
            let Some(Labelled { label: thread, heap, empty_at }) =
                self.views.next().and_then(|index| self.views.get(index))
            else {
                break;
            };
            self.promises = None;
            match self.step(View { thread, heap, empty_at }) {
                Ok(views) => views.into_iter().for_each(|view| self.views.add(view.thread, view.heap, view.empty_at)),
                Err(Stop::Restart) => return Err(Stop::Restart),
                Err(Stop::Obstacle(_)) => {}
            }
        }
        Err(obstacle.into())
    }

    /// A view with only some values as its registers.
    fn component(&mut self, view: &View, operands: &[(Register, Value)]) -> Outcome<Heap, Stop> {
        self.spend(MEET_COST)?;
        let mut heap = view.heap.clone();
        heap.registers
            .entries
            .retain(|entry| !self.task.method.decomposes && self.code.live[view.thread.line][entry.0.into()]);
        for (register, value) in operands {
            heap.registers.set(*register, *value);
        }
        heap.blur(&self.vocabulary);
        Ok(heap)
    }

    /// Lets the other threads see a write that is about to be made.
    pub(super) fn announce(&mut self, view: &View, write: Write, operation: Option<Operation>) -> Outcome<(), Stop> {
        let Write { node, cell, value, recount } = write;
        if self.promises.is_some() {
            return Ok(());
        }
        let mut values = vec![value];
        // The basic transformer knows nothing of the locals of the thread that takes the step, so they may as well be null.
        if !self.task.method.is_refined {
            values.push(Value::NULL);
        }
        let operation =
            operation.filter(|own| !matches!(own, Operation::Insert(Tag::Other) | Operation::Remove(Tag::Other)));
        for value in values {
            let heap = self.component(view, &[(TARGET, Value::to(node)), (VALUE, value)])?;
            self.effects.add(Effect { cell, recount, operation, is_first: view.thread.is_first }, heap, 0);
        }
        Ok(())
    }

    /// The refined transformer.
    fn interfere(&mut self, view: usize, effect: usize) -> Outcome<(), Stop> {
        let Some(Labelled { label: thread, heap: own, empty_at }) = self.views.get(view) else { return Ok(()) };
        let Some(Labelled { label: effect, heap: other, .. }) = self.effects.get(effect) else { return Ok(()) };
        let target = other.registers.get(TARGET);
        let value = other.registers.get(VALUE);
        let mut changed = Vec::new();
        let is_same_thread = thread.is_first && effect.is_first;
        let overlays = if is_same_thread { Vec::new() } else { Overlay::all(&self.vocabulary, &own, &other) };
        for overlay in overlays {
            let mut written = Vec::new();
            if let Some(node) = target.node()
                && overlay.translated(target).is_none()
            {
                overlay.identify(&self.vocabulary, node, &mut written);
                if effect.operation.is_some() {
                    changed.push(overlay.own);
                }
            } else {
                written.push(overlay);
            }
            for mut overlay in written.into_iter().flat_map(|overlay| overlay.place(&self.vocabulary, value)) {
                if let Some((node, value)) =
                    overlay.translated(target).and_then(Value::node).zip(overlay.translated(value))
                {
                    self.overwrite(&mut overlay.own, Write { node, cell: effect.cell, value, recount: effect.recount });
                    changed.push(overlay.own);
                }
            }
        }
        self.spend(MEET_COST * (1 + changed.len()))?;
        for heap in changed {
            let mut view = View { thread, heap, empty_at };
            self.take_effect(effect.operation, &mut view.heap);
            self.settle(&mut view)?;
            self.views.add(view.thread, view.heap, view.empty_at);
        }
        Ok(())
    }

    pub(super) fn probe(&mut self, view: &View, node: NodeId, probe: Probe) -> Outcome<(), Stop> {
        if self.promises.is_none() && self.task.may_race.is_some_and(|may_race| may_race(probe.site)) {
            let heap = self.component(view, &[(TARGET, Value::to(node))])?;
            self.probes.add(probe, heap, 0);
        }
        Ok(())
    }

    /// Two accesses race if some state has two threads about to make them.
    fn find_races(&mut self) -> Outcome<(), Stop> {
        let mut buckets = IndexMap::<Skeleton, Vec<(Probe, Heap)>>::default();
        for Labelled { label: probe, heap, .. } in
            (0..self.probes.entries.len()).filter_map(|index| self.probes.get(index))
        {
            buckets.entry(heap.common_part(&self.vocabulary)).or_default().push((probe, heap));
        }
        for probes in buckets.values() {
            let is_to_node = |heap: &Heap| heap.registers.get(TARGET).node() >= Some(self.vocabulary.statics);
            let writes = Vec::from_iter(probes.iter().filter(|(probe, heap)| probe.writes && is_to_node(heap)));
            writes.into_iter().for_each(|(write, _)| self.find_stale_races(write));
            for ((a, own), (b, other)) in
                probes.iter().filter(|(probe, _)| probe.writes).flat_map(|a| probes.iter().map(move |b| (a, b)))
            {
                self.spend(1)?;
                let targets = [own, other].map(|heap| heap.registers.get(TARGET));
                let matters = a.matters || b.matters;
                let [Some(node), Some(theirs)] = targets.map(Value::node) else { continue };
                let is_known = [a, b].iter().all(|probe| self.facts.racy.contains(&probe.site))
                    && (!matters || self.facts.fatal_race.is_some());
                if is_known || own.nodes[node].kind != other.nodes[theirs].kind || !a.conflicts_with(b) {
                    continue;
                }
                self.spend(MEET_COST)?;
                let mut overlays = Overlay::all(&self.vocabulary, own, other);
                for overlay in overlays.clone().iter().filter(|overlay| overlay.translated(targets[1]).is_none()) {
                    overlay.identify(&self.vocabulary, theirs, &mut overlays);
                }
                if overlays.iter().any(|overlay| overlay.translated(targets[1]) == Some(targets[0])) {
                    self.facts.racy.extend([a.site, b.site]);
                    if matters && self.facts.fatal_race.is_none() {
                        self.facts.fatal_race = Some(if a.atomic { b.site } else { a.site });
                    }
                }
            }
        }
        Ok(())
    }
}
