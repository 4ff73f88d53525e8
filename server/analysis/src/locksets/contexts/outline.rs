//! A summary's events, with nothing in them that an edit elsewhere in the function would shift.
//!
//! A span becomes its rank among those of the events, and a register its rank among those that they name.

use std::cell::RefCell;
use std::sync::Arc;

use racelens_ir::{Program, Symbol, Var};
use racelens_syntax::{Db, Span, trimmed};
use rustc_hash::FxHashMap;

use super::Idiom;
use super::context::Context;
use super::handoffs::{Handoff, handoffs};
use super::idioms::idioms;
use super::life_cycle::{Stage, stages};
use super::reach::PathKind;
use super::sections::sections;

use crate::IndexSet;
use crate::locksets::summary::lock_calls::lock_calls;
use crate::locksets::summary::state::SyncState;
use crate::locksets::summary::value::{Atom, Substitution, Value};
use crate::locksets::summary::{self, Action, PathCondition, Provenance, SymbolicAccess};
use crate::memory::{self, PointsToSet};

/// The two parts of an outline, which are kept apart so that an edit to one leaves the other alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum EventKind {
    /// Calls, and all that is done to threads and locks.
    Flow,
    Accesses,
}

impl EventKind {
    fn of(action: &Action) -> Self {
        if let Action::Access(_) = action { Self::Accesses } else { Self::Flow }
    }
}

/// An action of a summary, with what the code around it says.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Event {
    /// It is no run of tokens, but the rank and the part, for [`Spans::of`].
    span: Span,
    /// The locks whose [sections] it lies in.
    sections: Vec<PointsToSet>,
    idiom: Idiom,
    handoff: Handoff,
    stage: Stage,
    action: Action,
}

/// A function's events of one kind, by the conditions under which they happen.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Outline {
    conditions: Vec<(PathCondition, Vec<Event>)>,
    pub synthetic: bool,
}

/// The spans of a function's events of each kind, by rank.
#[derive(Debug, Default, PartialEq, Eq)]
struct Spans([IndexSet<Span>; 2]);

impl Spans {
    fn of(&self, ranked: Span) -> Span {
        self.0[ranked.last as usize][ranked.first as usize]
    }

    fn rank(&mut self, span: Span, part: EventKind) -> Span {
        Span { first: self.0[part as usize].insert_full(span).0 as u32, last: part as u32 }
    }
}

/// Two sets of spans are equal in any order, so they can't say that the ranks are the same.
#[salsa::tracked(no_eq)]
fn spans<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Spans {
    let mut spans = Spans::default();
    let conditions = summary::summary(db, program, function).into_iter().flat_map(|own| &own.events);
    for (span, action) in conditions.flat_map(|(_, actions)| actions) {
        spans.rank(*span, EventKind::of(action));
    }
    spans
}

/// Gives some sites their spans, in place of their ranks.
pub(super) fn place<'a>(db: &dyn Db, program: Program<'_>, sites: impl Iterator<Item = &'a mut crate::Site>) {
    let mut tables = FxHashMap::default();
    for site in sites {
        site.span = tables.entry(site.function).or_insert_with(|| spans(db, program, site.function)).of(site.span);
    }
}

fn renamed(action: &Action, substitution: &impl Substitution) -> Action {
    let value = |value: &Option<Value>| value.as_ref()?.rewrite(substitution);
    let provenance = |own: &Provenance| Provenance {
        region: own.region.as_ref().map(|region| region.rewrite(substitution)),
        ..*own
    };
    match action {
        Action::Access(own) => Action::Access(SymbolicAccess {
            address: own.address.rewrite(substitution),
            provenance: provenance(&own.provenance),
            ..*own
        }),
        Action::Call { point, callee, direct, arguments } => Action::Call {
            point: *point,
            callee: callee.rewrite(substitution),
            direct: *direct,
            arguments: arguments.iter().map(|argument| (value(&argument.0), provenance(&argument.1))).collect(),
        },
        Action::Start { id, function, argument, provenance: own, targets } => Action::Start {
            id: *id,
            function: function.rewrite(substitution),
            argument: value(argument),
            provenance: provenance(own),
            targets: targets.clone(),
        },
        Action::Register { functions, role, key } => Action::Register {
            functions: *functions,
            role: *role,
            key: key.as_ref().map(|key| key.rewrite(substitution)),
        },
        Action::Lock(op, lock) => Action::Lock(*op, lock.rewrite(substitution)),
        Action::Pair(action) => Action::Pair(action.rewrite(substitution).into()),
        Action::Join(handle) => Action::Join(value(handle)),
        Action::Block | Action::ExitThread | Action::Cancel | Action::Fork | Action::MaskSignals => action.clone(),
    }
}

#[salsa::tracked(returns(as_ref))]
pub(super) fn outline<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    function: Symbol,
    part: EventKind,
) -> Option<Outline> {
    let summary = summary::summary(db, program, function)?;
    let body = racelens_ir::body(db, program, function)?;
    // A thread's function gets an argument whether it takes one or not.
    let parameters = body.parameters.max(1);
    let registers = RefCell::new(IndexSet::default());
    let substitution = |atom, targets: &PointsToSet| match atom {
        Atom::Var(var) if var.index() >= parameters && !summary.synthetic => {
            Some(Value::of(Atom::Var(Var((parameters + registers.borrow_mut().insert_full(var).0) as u32)), targets))
        }
        _ => Some(Value::of(atom, targets)),
    };
    let calls = lock_calls(db, program, function);
    let sections = sections(body, calls);
    let idioms = idioms(body, memory::facts(db, program, function), calls);
    let stages = stages(db, program, function);
    let mut spans = Spans::default();
    let mut conditions = Vec::new();
    let handoffs = if part == EventKind::Accesses { handoffs(db, program, function) } else { FxHashMap::default() };
    for (condition, actions) in &summary.events {
        let own = actions.iter().filter(|(_, action)| EventKind::of(action) == part);
        let events = Vec::from_iter(own.map(|(span, action)| Event {
            span: spans.rank(*span, part),
            sections: sections.get(span).cloned().unwrap_or_default(),
            idiom: idioms.get(span).copied().unwrap_or_default(),
            stage: stages.get(span).copied().unwrap_or_default(),
            handoff: handoffs.get(span).copied().unwrap_or_default(),
            action: renamed(action, &substitution),
        }));
        if !events.is_empty() {
            let mut sync = (*condition.sync).clone();
            sync.rewrite(&substitution);
            let sync = if sync == *condition.sync { condition.sync.clone() } else { Arc::new(sync) };
            conditions.push((PathCondition { sync, parameters: condition.parameters.clone() }, events));
        }
    }
    Some(Outline { conditions: trimmed(conditions), synthetic: summary.synthetic })
}

/// How many locks a function has taken itself.
fn locks(condition: &PathCondition) -> usize {
    condition.sync.locks.held.iter().filter(|held| held.key.is_lock() && held.status.is_sure()).count()
}

/// How far the locks on one path to an event are from what the text around the event suggests. The paths with the least are
/// most likely the real ones. Others come from tests that go together, as in `if (threaded) lock(); … if (threaded) unlock();`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Oddness {
    surplus: usize,
    lacking: usize,
    releases: usize,
}

impl Oddness {
    fn of(condition: &PathCondition, event: &Event) -> Self {
        let held = locks(condition);
        let releases = condition.sync.locks.released.iter().filter(|released| !released.weak).count();
        Self {
            surplus: held.saturating_sub(event.sections.len()),
            lacking: event.sections.len().saturating_sub(held),
            releases,
        }
    }
}

/// An event, as it comes about in one context.
pub(super) struct ContextEvent<'a> {
    /// It is absent in code that has no source, and that nothing is blamed for.
    pub site: Option<crate::Site>,
    pub way: PathKind,
    pub handoff: Handoff,
    pub idiom: Idiom,
    pub stage: Stage,
    pub sections: &'a [PointsToSet],
    pub action: &'a Action,
}

impl Outline {
    /// Visits what may happen in a context, one path condition at a time.
    pub fn visit<'a>(&'a self, context: &Context, mut visit: impl FnMut(&SyncState, &[ContextEvent<'a>])) {
        let conditions = Vec::from_iter(self.conditions.iter().filter(|(condition, _)| context.allows(condition)));
        let mut least_odd = FxHashMap::<Span, Oddness>::default();
        let is_plain = conditions
            .iter()
            .all(|(condition, _)| condition.sync.locks.held.is_empty() && condition.sync.locks.released.is_empty());
        for (condition, events) in conditions.iter().filter(|_| !is_plain) {
            for event in events {
                let own = Oddness::of(condition, event);
                least_odd.entry(event.span).and_modify(|least| *least = own.min(*least)).or_insert(own);
            }
        }
        let mut steps = Vec::new();
        for (condition, events) in conditions {
            let mut sync = SyncState::clone(&context.sync);
            sync.then(
                &context.own_sync(&condition.sync),
                &|atom, targets: &PointsToSet| context.substitution(atom, targets),
                &context.callers,
            );
            steps.clear();
            steps.extend(events.iter().map(|event| ContextEvent {
                site: if self.synthetic {
                    context.blame
                } else {
                    Some(crate::Site { function: context.function, span: event.span })
                },
                way: if !is_plain && Oddness::of(condition, event) > least_odd[&event.span] {
                    PathKind::Guessed
                } else if event.idiom == Idiom::Lazy {
                    PathKind::Latched
                } else {
                    PathKind::Plain
                },
                handoff: event.handoff,
                idiom: event.idiom,
                stage: event.stage,
                sections: &event.sections,
                action: &event.action,
            }));
            visit(&sync, &steps);
        }
    }
}
