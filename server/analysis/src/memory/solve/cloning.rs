//! Which functions get an instance of their constraints for each call.
//!
//! Any choice is sound. These are the small functions in which the pointers of unrelated callers would otherwise meet.

use racelens_ir::Symbol;
use rustc_hash::{FxHashMap, FxHashSet};

use super::calls::CallId;
use super::collect::constraints;
use super::constraints::{CallConstraint, Constraint, Constraints, How, Node};
use super::solver::Solver;
use crate::IndexSet;
use crate::memory::Origin;

/// So many wrappers around an allocation are cloned for each call.
const MAX_WRAPPERS: usize = 3;
/// More of them are while what they return is a `void *`, since that has no type until a caller gives it one.
const MAX_UNTYPED_WRAPPERS: usize = 8;
/// In constraints.
const MAX_WRAPPER_SIZE: usize = 96;
/// One call and those below it clone so many wrappers in all. Code in which every function returns a `void *` has no end of them.
const MAX_WRAPPERS_PER_CALL: usize = 24;
/// A call through a pointer clones so many. An allocator has few replacements, and a method has many.
const MAX_WRAPPERS_PER_POINTER: usize = 3;
/// So many starters around a start are cloned, and so many stubs below it.
const MAX_STARTERS: usize = 2;
const MAX_STUBS: usize = 3;
/// A program has few starters and stubs, so they may be larger than wrappers.
const MAX_STUB_SIZE: usize = 400;

/// Whom an instance serves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum InstanceKind {
    /// All callers that have no instance of their own.
    Shared,
    /// One call of a function that returns what it allocates. Each caller gets an object with the type that it uses it as.
    Wrapper,
    /// One call of a function that starts a thread for its caller.
    Starter,
    /// One thread's run of a function that calls what its argument leads to. The outermost has depth 1.
    Stub { depth: usize },
}

/// What is known of each function so far. A starter and a stub are asked for with the levels that may lie below them.
#[derive(Default)]
pub(super) struct Cloning {
    wrappers: FxHashMap<Symbol, bool>,
    starters: FxHashMap<(Symbol, usize), bool>,
    stubs: FxHashMap<(Symbol, usize), bool>,
    /// How many wrappers have been cloned for each outermost call, and for each call through a pointer.
    below_calls: FxHashMap<CallId, usize>,
    by_pointers: FxHashMap<CallId, usize>,
}

impl Cloning {
    /// Counts another clone of a wrapper, unless that is one too many.
    fn take_wrapper(&mut self, outermost: CallId, call: CallId, how: How) -> bool {
        let take = |count: &mut usize, most| {
            *count += 1;
            *count <= most
        };
        (how != How::ThroughPointer || take(self.by_pointers.entry(call).or_default(), MAX_WRAPPERS_PER_POINTER))
            && take(self.below_calls.entry(outermost).or_default(), MAX_WRAPPERS_PER_CALL)
    }
}

impl<'db> Solver<'db> {
    /// The kind of instance that a call enters.
    pub(super) fn kind_of_callee(&mut self, caller: usize, call: &CallConstraint, callee: Symbol) -> InstanceKind {
        let id = CallId { instance: caller, point: call.point };
        let caller = &self.calls.instances[caller];
        let outermost = caller.outermost_call.unwrap_or(id);
        let (caller_kind, outer_calls, is_in_stub) = (caller.kind, caller.calls.len(), caller.is_in_stub);
        let is_recursive = caller.calls.iter().any(|outer| outer.point == call.point);
        let most_wrappers = if call.gives_memory { MAX_UNTYPED_WRAPPERS } else { MAX_WRAPPERS };
        match (call.how, caller_kind) {
            // A stub that starts itself would have no end of instances.
            (How::Thread, _) if !is_in_stub && self.is_stub(callee, MAX_STUBS) => InstanceKind::Stub { depth: 1 },
            (How::Thread | How::Registered, _) => InstanceKind::Shared,
            (_, InstanceKind::Stub { depth }) if self.is_stub(callee, MAX_STUBS - depth) => {
                InstanceKind::Stub { depth: depth + 1 }
            }
            _ if is_recursive => InstanceKind::Shared,
            _ if outer_calls < MAX_UNTYPED_WRAPPERS && self.is_starter(callee, MAX_STARTERS) => InstanceKind::Starter,
            _ if outer_calls < most_wrappers
                && self.is_wrapper(callee, 0)
                && self.cloning.take_wrapper(outermost, id, call.how) =>
            {
                InstanceKind::Wrapper
            }
            _ => InstanceKind::Shared,
        }
    }

    /// Whether a small function may return what it, a wrapper or a replaceable allocator has allocated.
    fn is_wrapper(&mut self, function: Symbol, depth: usize) -> bool {
        if let Some(&known) = self.cloning.wrappers.get(&function) {
            return known;
        }
        let Some(constraints) = constraints(self.db, self.program, function) else { return false };
        if constraints.list.len() > MAX_WRAPPER_SIZE || depth > MAX_UNTYPED_WRAPPERS {
            return false;
        }
        self.cloning.wrappers.insert(function, false);
        let mut returned = IndexSet::from_iter([constraints.result]);
        let mut next = 0;
        let mut wraps = false;
        while !wraps && let Some(&node) = returned.get_index(next) {
            next += 1;
            for constraint in &constraints.list {
                match *constraint {
                    Constraint::Copy { dst, src }
                    | Constraint::Derive { dst, src, .. }
                    | Constraint::View { dst, src, .. }
                        if dst == node =>
                    {
                        returned.insert(src);
                    }
                    Constraint::Allocate { dst, .. } => wraps |= dst == node,
                    Constraint::Call(ref call) if call.result == Some(node) => {
                        wraps |= match call.point.and_then(|point| point.callee) {
                            Some(callee) => self.is_wrapper(callee, depth + 1),
                            None => call.how == How::ThroughPointer && call.gives_memory,
                        };
                    }
                    _ => {}
                }
            }
        }
        self.cloning.wrappers.insert(function, wraps);
        wraps
    }

    /// Whether a small function that is given pointers starts a thread in a stub, or in a function that is not named there.
    fn is_starter(&mut self, function: Symbol, levels: usize) -> bool {
        if let Some(&known) = self.cloning.starters.get(&(function, levels)) {
            return known;
        }
        let Some(constraints) = self.small_with_pointers(function).filter(|_| levels > 0) else { return false };
        let starts = constraints.calls().any(|call| match (call.how, named_callee(constraints, call)) {
            (How::Thread, Some(entry)) => self.is_stub(entry, MAX_STUBS),
            (How::Thread, None) => true,
            (How::Directly, Some(callee)) => self.is_starter(callee, levels - 1),
            _ => false,
        });
        self.cloning.starters.insert((function, levels), starts);
        starts
    }

    /// Whether a small function calls what a parameter leads to, outside any loop, or passes that on to a stub.
    fn is_stub(&mut self, function: Symbol, levels: usize) -> bool {
        if let Some(&known) = self.cloning.stubs.get(&(function, levels)) {
            return known;
        }
        let Some(constraints) = self.small_with_pointers(function).filter(|_| levels > 0) else { return false };
        let given = given_nodes(constraints);
        let is_given = |node: Option<Node>| node.is_some_and(|node| given.contains(&node));
        let calls_given = constraints.calls().filter(|call| !call.repeats).any(|call| {
            match (call.how, named_callee(constraints, call)) {
                (How::ThroughPointer, _) => is_given(call.callee),
                (How::Directly, Some(callee)) => {
                    call.arguments.iter().any(|(node, _)| is_given(*node)) && self.is_stub(callee, levels - 1)
                }
                _ => false,
            }
        });
        self.cloning.stubs.insert((function, levels), calls_given);
        calls_given
    }

    fn small_with_pointers(&self, function: Symbol) -> Option<&'db Constraints> {
        let constraints = constraints(self.db, self.program, function)?;
        let has_pointers = constraints.parameters.iter().any(Option::is_some);
        (has_pointers && constraints.list.len() <= MAX_STUB_SIZE).then_some(constraints)
    }
}

/// The function that a call or a start names.
fn named_callee(constraints: &Constraints, call: &CallConstraint) -> Option<Symbol> {
    let by_address = |constraint: &Constraint| match *constraint {
        Constraint::Address(node, Origin::Function(function), _) if Some(node) == call.callee => Some(function),
        _ => None,
    };
    call.point.and_then(|point| point.callee).or_else(|| constraints.list.iter().find_map(by_address))
}

/// The parameters, and the nodes that are copied, computed or loaded from them.
pub(super) fn given_nodes(constraints: &Constraints) -> FxHashSet<Node> {
    let mut given = FxHashSet::from_iter(constraints.parameters.iter().flatten().copied());
    loop {
        let known = given.len();
        for constraint in &constraints.list {
            if let Constraint::Copy { dst, src }
            | Constraint::Derive { dst, src, .. }
            | Constraint::View { dst, src, .. }
            | Constraint::Select { dst, src, .. }
            | Constraint::Load { dst, pointer: src, .. } = *constraint
                && given.contains(&src)
            {
                given.insert(dst);
            }
        }
        if given.len() == known {
            return given;
        }
    }
}
