//! Whether two accesses plainly reach the same bytes from two threads, with no lock rule to go by.

use fixedbitset::FixedBitSet;
use racelens_ir::{Body, Interrupt, Linkage, Op, Program, Symbol, Var};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Reason;
use super::data::Member;
use super::rules::{is_live, locks};
use crate::detect::races::Overlap;
use crate::locksets::contexts::{Activity, Idiom, Phase, Subject, threads};
use crate::locksets::threads::{Start, ThreadGraph};
use crate::memory::{self, Object, Origin};

pub(super) struct Sharing<'a> {
    activity: &'a Activity,
    starts: &'a Starts,
}

/// What the starts of a program's threads say of who shares what.
#[derive(Debug, PartialEq, Eq)]
struct Starts {
    /// The allocations that a function gives to more than one thread, and the locals that it gives to any.
    handed_out: FxHashSet<Object>,
    /// For each thread, the real threads that it most likely runs in.
    hosts: Vec<FixedBitSet>,
}

/// The register that a value is copied from, if it is set only once, and whether that happens in a loop.
fn origin(body: &Body, mut var: Var) -> Option<(Var, bool)> {
    for _ in 0..body.locals.len() {
        let all = body.blocks.iter().flat_map(|block| block.instrs.iter().map(move |instr| (&instr.op, block.repeats)));
        let mut definitions = all.filter(|(op, _)| op.defines() == Some(var));
        let Some((op, repeats)) = definitions.next() else { return Some((var, false)) };
        match op {
            _ if definitions.next().is_some() => return None,
            Op::Assign(_, value) if let Some(source) = value.source() => var = source.var()?,
            _ => return Some((var, repeats)),
        }
    }
    None
}

/// The allocations that a function starts more than one thread with, and the locals that it starts any with.
#[salsa::tracked]
fn handed_out<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Vec<Object> {
    let Some(body) = racelens_ir::body(db, program, function) else { return Vec::new() };
    let mut seen = FxHashSet::default();
    let mut objects = Vec::new();
    for block in &body.blocks {
        for instr in &block.instrs {
            let Op::Spawn { argument, .. } = instr.op else { continue };
            let origin = argument.var().and_then(|var| origin(body, var));
            let is_again = origin.is_some_and(|(var, is_renewed)| !seen.insert(var) || (block.repeats && !is_renewed));
            let targets = memory::facts(db, program, function).of_operand(argument);
            let is_own_local =
                |object: &Object| matches!(object.origin, Origin::Local { function: own, .. } if own == function);
            objects.extend(
                targets
                    .iter()
                    .map(|own| own.object)
                    .filter(|object| if object.is_heap() { is_again } else { is_own_local(object) }),
            );
        }
    }
    objects
}

/// The objects that a function's threads are started with, and those that it is given itself.
fn given_objects(db: &dyn Db, program: Program<'_>, function: Symbol) -> [FxHashSet<Object>; 2] {
    let Some(body) = racelens_ir::body(db, program, function) else { return Default::default() };
    let objects = |pointers: Vec<Var>| {
        let sets = pointers
            .into_iter()
            .map(|var| memory::facts(db, program, function).targets(var))
            .filter(|targets| targets.is_few());
        sets.flat_map(|targets| Vec::from_iter(targets.iter().map(|target| target.object)))
            .filter(|object| object.ty.is_own_record() && !object.is_outside())
            .collect()
    };
    let arguments =
        body.instrs().filter_map(|instr| if let Op::Spawn { argument, .. } = instr.op { argument.var() } else { None });
    [objects(arguments.collect()), objects((0..body.parameters as u32).map(Var).collect())]
}

/// Unknown code mostly calls back in the thread that has registered the function, as an event loop does. A function that registers
/// one for the very object that a thread is started with most likely sets up that thread's loop.
fn hosts(db: &dyn Db, program: Program<'_>, graph: &ThreadGraph) -> Vec<FixedBitSet> {
    let mut hosts = vec![FixedBitSet::with_capacity(graph.threads.len()); graph.threads.len()];
    let functions = FxHashSet::from_iter(graph.threads.iter().filter_map(|thread| Some(thread.site?.function)));
    let by_function =
        FxHashMap::from_iter(functions.into_iter().map(|function| (function, given_objects(db, program, function))));
    let given = |thread: usize| by_function.get(&graph.threads[thread].site?.function);
    let is_firmwares = |thread: usize| !graph.is_module && graph.interrupt(thread) == Some(Interrupt::Hard);
    let is_host = |thread: &usize| {
        graph.threads[*thread].start.is_own() || graph.has_library_thread(*thread) || is_firmwares(*thread)
    };
    for host in (0..graph.threads.len()).filter(is_host) {
        let mut pending = vec![host];
        let is_guest = |own: &usize| {
            !is_host(own) && graph.threads[*own].start != Start::Exported && graph.interrupt(*own).is_none()
        };
        if graph.threads[host].start.is_own()
            && let Some([started_with, _]) = given(host)
        {
            let is_for_it = |own: &usize| given(*own).is_some_and(|[_, own]| !own.is_disjoint(started_with));
            pending.extend(graph.near.ones().filter(is_guest).filter(is_for_it));
        }
        while let Some(thread) = pending.pop() {
            if !hosts[thread].put(host) {
                let groups = graph.near_starts.iter().filter(|(_, parents)| parents.contains(thread));
                pending.extend(groups.flat_map(|(group, _)| group).copied().filter(is_guest));
            }
        }
    }
    hosts
}

#[salsa::tracked]
fn starts<'db>(db: &'db dyn Db, program: Program<'db>) -> Starts {
    let graph = &threads(db, program).graph;
    let starters = graph.threads.iter().filter(|own| own.start.is_own()).filter_map(|own| own.site);
    let handed_out = starters.flat_map(|site| handed_out(db, program, site.function)).copied().collect();
    Starts { handed_out, hosts: hosts(db, program, graph) }
}

/// The one object of the program's own that an access goes to.
fn object_of(member: &Member<'_>) -> Option<Object> {
    let mut known = member.access.targets.iter().map(|target| target.object).filter(|object| !object.is_outside());
    let first = known.next()?;
    known.all(|other| other == first).then_some(first)
}

impl<'a> Sharing<'a> {
    pub fn new(db: &'a dyn Db, program: Program<'a>, activity: &'a Activity) -> Self {
        Self { activity, starts: starts(db, program) }
    }

    /// Whether it could have a part in plain sharing at all.
    pub fn may_count(member: &Member<'_>) -> bool {
        member.access.clues.idiom == Idiom::TestAndSet || (!member.access.is_remote && object_of(member).is_some())
    }

    fn hosts_of(&self, member: &Member<'_>) -> FixedBitSet {
        let mut all = FixedBitSet::new();
        for thread in member.threads.ones() {
            all.union_with(&self.starts.hosts[thread]);
        }
        all
    }

    /// Whether two accesses that are not known to be parallel are made by callbacks of different threads.
    fn have_different_hosts(&self, a: &Member<'_>, b: &Member<'_>) -> bool {
        let (own, theirs) = (self.hosts_of(a), self.hosts_of(b));
        own.ones().any(|first| theirs.ones().any(|second| first != second))
    }

    /// Whether both are to the same instance of their object.
    fn is_one_instance(&self, object: Object, a: &Member<'_>, b: &Member<'_>) -> bool {
        match object.origin {
            _ if object.unique => true,
            _ if !self.starts.handed_out.contains(&object) => false,
            Origin::Local { .. } => a.access.own != b.access.own,
            _ => is_live(self.activity, a) && is_live(self.activity, b),
        }
    }

    pub fn is_only_outsiders(&self, member: &Member<'_>) -> bool {
        member.threads.ones().all(|thread| self.activity.threads.threads[thread].start == Start::Exported)
    }

    /// Whether a function that a library's users call makes the access itself.
    pub fn is_in_entry(&self, member: &Member<'_>) -> bool {
        let mut threads = member.threads.ones().map(|thread| self.activity.threads.threads[thread]);
        threads.any(|thread| thread.start == Start::Exported && thread.function == member.access.site.function)
    }

    /// Whether an access to one variable or allocation may well be made while other threads run.
    fn counts(&self, member: &Member<'_>) -> bool {
        let clues = &member.access.clues;
        // What the program's own threads do is followed, so their set-up and tear-down count too.
        if member.threads.ones().any(|thread| self.activity.threads.threads[thread].start.is_own()) {
            return clues.dormant.phase(Subject::AllJoined).is_none();
        }
        match clues.idiom {
            // A library's users set its options before they use it.
            Idiom::Setter if self.is_only_outsiders(member) && self.is_in_entry(member) => false,
            Idiom::Raise
                if clues.phase() != Some(Phase::SetUp)
                    && clues.dormant.phase(Subject::Everything) != Some(Phase::SetUp) =>
            {
                true
            }
            _ => is_live(self.activity, member),
        }
    }

    /// Whether a library's users may run into the first use of a variable without knowing. They know of a function that sets the
    /// library up.
    fn is_hidden_first_use(&self, object: Object, writer: &Member<'_>) -> bool {
        let is_private =
            matches!(object.origin, Origin::Global(symbol) if matches!(symbol.linkage(), Linkage::Within(..)));
        self.is_only_outsiders(writer) && (is_private || !self.is_in_entry(writer))
    }

    /// Whether both hold a spinlock that is cleared with no release. Whoever takes one means the data to be shared.
    fn share_weak_lock(&self, a: &Member<'_>, b: &Member<'_>) -> bool {
        let of = |member: &Member<'_>| self.activity.weak_releases(member.access);
        of(a).any(|store| of(b).any(|other| other == store))
    }

    /// `writer` writes, and the two may race with no lock in common.
    pub fn reason(&self, writer: &Member<'_>, other: &Member<'_>, overlap: Overlap) -> Option<Reason> {
        if self.share_weak_lock(writer, other) && writer.is_exact && other.is_exact {
            return Some(Reason::Sharing);
        }
        let (own, theirs) = (&writer.access.clues, &other.access.clues);
        let has_lock = |member: &Member<'_>| locks(self.activity, member.access).any(|own| !own.is_implicit());
        let is_exact = writer.is_exact && other.is_exact;
        let is_signalled =
            own.handoff.may_signal(theirs.handoff) && (!other.writes() || !is_exact) && own.idiom != Idiom::Raise;
        let takes_turns = writer.threads.is_disjoint(other.threads) && theirs.idiom != Idiom::Poll;
        let is_signalled_back = (!is_exact || takes_turns) && theirs.handoff.may_signal(own.handoff);
        let is_atomic = |member: &Member<'_>| member.access.atomic || member.access.clues.handoff.follows_assembly();
        if is_signalled
            || (is_atomic(writer) && is_atomic(other))
            || is_signalled_back
            || (!has_lock(writer) && !has_lock(other) && own.handoff.may_order(theirs.handoff))
        {
            return None;
        }
        let are_live = || is_live(self.activity, writer) && is_live(self.activity, other);
        let is_unguarded = || !has_lock(writer) && !writer.access.atomic && are_live();
        if own.idiom == Idiom::TestAndSet && writer.access.site == other.access.site && is_unguarded() {
            return Some(Reason::FirstUse);
        }
        let object = object_of(writer).filter(|object| Some(*object) == object_of(other))?;
        if writer.access.is_remote || other.access.is_remote || !self.is_one_instance(object, writer, other) {
            return None;
        }
        if !is_exact {
            let sweeps = own.idiom == Idiom::Sweep || theirs.idiom == Idiom::Sweep;
            return (sweeps && overlap == Overlap::Likely && are_live()).then_some(Reason::Sharing);
        }
        if !self.counts(writer) || !self.counts(other) {
            None
        } else if overlap == Overlap::Likely || (are_live() && self.have_different_hosts(writer, other)) {
            Some(Reason::Sharing)
        } else if own.idiom == Idiom::Lazy
            && theirs.idiom == Idiom::Lazy
            && is_unguarded()
            && self.is_hidden_first_use(object, writer)
        {
            Some(Reason::FirstUse)
        } else {
            None
        }
    }
}
