//! Whether two accesses plainly reach the same bytes from two threads, with no lock rule to go by.

use fixedbitset::FixedBitSet;
use racelens_ir::{Body, Op, Program, Symbol, Var};
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use super::Reason;
use super::data::Member;
use super::rules::{is_live, locks};
use crate::detect::races::Overlap;
use crate::locksets::contexts::{Activity, Idiom};
use crate::locksets::summary::AccessKind;
use crate::locksets::threads::{Start, ThreadGraph};
use crate::memory::{self, Object, Origin};

pub(super) struct Sharing<'a> {
    activity: &'a Activity,
    /// The allocations that a function gives to more than one thread.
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

/// The objects that a function starts more than one thread with.
#[salsa::tracked]
fn handed_out<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Vec<Object> {
    let Some(body) = racelens_ir::body(db, program, function) else { return Vec::new() };
    let mut seen = FxHashSet::default();
    let mut objects = Vec::new();
    for block in &body.blocks {
        for instr in &block.instrs {
            let Op::Spawn { argument, .. } = instr.op else { continue };
            let Some((var, is_renewed)) = argument.var().and_then(|var| origin(body, var)) else { continue };
            if !seen.insert(var) || (block.repeats && !is_renewed) {
                objects.extend(memory::facts(db, program, function).of_operand(argument).iter().map(|own| own.object));
            }
        }
    }
    objects
}

/// Unknown code mostly calls back in the thread that has registered the function, as an event loop does.
fn hosts(graph: &ThreadGraph) -> Vec<FixedBitSet> {
    let mut hosts = vec![FixedBitSet::with_capacity(graph.threads.len()); graph.threads.len()];
    let is_host = |thread: &usize| graph.threads[*thread].start.is_own() || graph.has_library_thread(*thread);
    for host in (0..graph.threads.len()).filter(is_host) {
        let mut pending = vec![host];
        while let Some(thread) = pending.pop() {
            if !hosts[thread].put(host) {
                pending
                    .extend(graph.children[thread].ones().filter(|own| graph.threads[*own].start == Start::Callback));
            }
        }
    }
    hosts
}

/// The one object of the program's own that an access goes to.
fn object_of(member: &Member<'_>) -> Option<Object> {
    let mut known = member.access.targets.iter().map(|target| target.object).filter(|object| !object.is_outside());
    let first = known.next()?;
    known.all(|other| other == first).then_some(first)
}

impl<'a> Sharing<'a> {
    pub fn new(db: &dyn Db, program: Program<'_>, activity: &'a Activity) -> Self {
        let starters = activity.threads.threads.iter().filter(|own| own.start.is_own()).filter_map(|own| own.site);
        let handed_out = starters.flat_map(|site| handed_out(db, program, site.function)).copied().collect();
        Self { activity, handed_out, hosts: hosts(&activity.threads) }
    }

    /// Whether it could have a part in plain sharing at all.
    pub fn may_count(member: &Member<'_>) -> bool {
        !member.access.is_remote && (member.access.clues.idiom == Idiom::TestAndSet || object_of(member).is_some())
    }

    fn hosts_of(&self, member: &Member<'_>) -> FixedBitSet {
        let mut all = FixedBitSet::new();
        for thread in member.threads.ones() {
            all.union_with(&self.hosts[thread]);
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
        let is_lent_local = matches!(object.origin, Origin::Local { .. }) && a.access.own != b.access.own;
        let seems_own = a.access.isolation.seems_own || b.access.isolation.seems_own;
        let are_live = || is_live(self.activity, a) && is_live(self.activity, b);
        object.unique
            || (is_lent_local && are_live())
            || (self.handed_out.contains(&object) && !seems_own && are_live())
    }

    /// `writer` writes, and the two may race with no lock in common.
    pub fn reason(&self, writer: &Member<'_>, other: &Member<'_>, overlap: Overlap) -> Option<Reason> {
        let (own, theirs) = (&writer.access.clues, &other.access.clues);
        let has_lock = |member: &Member<'_>| locks(self.activity, member.access).any(|own| !own.is_once());
        let is_signalled = !other.writes() && own.handoff.may_signal(theirs.handoff);
        if is_signalled || (!has_lock(writer) && !has_lock(other) && own.handoff.may_order(theirs.handoff)) {
            return None;
        }
        let is_live = |member| is_live(self.activity, member);
        let is_unguarded = !has_lock(writer) && !writer.access.atomic && is_live(writer) && is_live(other);
        if own.idiom == Idiom::TestAndSet && is_unguarded && writer.access.site == other.access.site {
            return Some(Reason::FirstUse);
        }
        let object = object_of(writer).filter(|object| Some(*object) == object_of(other))?;
        if !self.is_one_instance(object, writer, other) {
            return None;
        }
        if !writer.is_exact || !other.is_exact {
            let sweeps = own.idiom == Idiom::Sweep || theirs.idiom == Idiom::Sweep;
            return (sweeps && overlap == Overlap::Likely && is_live(writer) && is_live(other))
                .then_some(Reason::Sharing);
        }
        // What the program's own threads do is followed, so their set-up and tear-down count too.
        let counts = |member: &Member<'_>| {
            let is_followed = member.threads.ones().any(|thread| self.activity.threads.threads[thread].start.is_own());
            is_followed || (member.access.kind != AccessKind::Free && super::rules::is_live(self.activity, member))
        };
        if !counts(writer) || !counts(other) {
            None
        } else if overlap == Overlap::Likely
            || (is_live(writer) && is_live(other) && self.have_different_hosts(writer, other))
        {
            Some(Reason::Sharing)
        } else if own.idiom == Idiom::Lazy && theirs.idiom == Idiom::Lazy && is_unguarded {
            Some(Reason::FirstUse)
        } else {
            None
        }
    }
}
