//! A summary's events, with nothing in them that an edit elsewhere in the function would shift.
//!
//! A span becomes its rank among those of the events, and a register its rank among those that they name.

use std::cell::RefCell;
use std::sync::Arc;

use racelens_ir::{Op, Program, Symbol, SyncOp, Var};
use racelens_syntax::{Db, Span};
use rustc_hash::FxHashMap;

use super::contexts::Context;
use super::handoffs::{Handoff, handoffs};
use super::latches::latched;
use super::runs::Way;
use crate::IndexSet;
use crate::locksets::summary::lock_calls::{LockStep, lock_calls};
use crate::locksets::summary::value::{Atom, LockName, Meaning, Value};
use crate::locksets::summary::{
    Access, Action, Provenance, Scene, {self},
};
use crate::memory::Targets;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Part {
    /// Calls, and all that is done to threads and locks.
    Flow,
    Accesses,
}

impl Part {
    fn of(action: &Action) -> Self {
        if let Action::Access(_) = action { Self::Accesses } else { Self::Flow }
    }
}

#[derive(Debug, PartialEq, Eq)]
struct Event {
    /// It is no run of tokens, but the rank and the part, for [`Spans::of`].
    span: Span,
    /// It lies between a call that takes a lock and one that releases it.
    is_inside: bool,
    is_latched: bool,
    handoff: Handoff,
    action: Action,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Outline {
    scenes: Vec<(Scene, Vec<Event>)>,
    pub synthetic: bool,
    /// It initialises a lock, so the structs that it fills in are most likely new.
    pub sets_up: bool,
}

/// Of each part, by rank.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Spans([IndexSet<Span>; 2]);

impl Spans {
    pub fn of(&self, ranked: Span) -> Span {
        self.0[ranked.last as usize][ranked.first as usize]
    }

    fn rank(&mut self, span: Span, part: Part) -> Span {
        Span { first: self.0[part as usize].insert_full(span).0 as u32, last: part as u32 }
    }
}

/// Two sets of spans are equal in any order, so they can't say that the ranks are the same.
#[salsa::tracked(no_eq)]
pub(super) fn spans<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Spans {
    let (mut spans, scenes) =
        (Spans::default(), summary::summary(db, program, function).into_iter().flat_map(|own| &own.events));
    scenes.flat_map(|(_, actions)| actions).for_each(|(span, action)| _ = spans.rank(*span, Part::of(action)));
    spans
}

fn renamed(action: &Action, meaning: &impl Meaning) -> Action {
    let value = |value: &Option<Value>| value.as_ref()?.rewrite(meaning);
    let provenance =
        |own: &Provenance| Provenance { home: own.home.as_ref().map(|home| home.rewrite(meaning)), ..*own };
    match action {
        Action::Access(own) => Action::Access(Access {
            address: own.address.rewrite(meaning),
            provenance: provenance(&own.provenance),
            ..*own
        }),
        Action::Call { point, callee, direct, arguments } => Action::Call {
            point: *point,
            callee: callee.rewrite(meaning),
            direct: *direct,
            arguments: arguments.iter().map(|argument| (value(&argument.0), provenance(&argument.1))).collect(),
        },
        Action::Start { id, function, argument, provenance: own, targets } => Action::Start {
            id: *id,
            function: function.rewrite(meaning),
            argument: value(argument),
            provenance: provenance(own),
            targets: targets.clone(),
        },
        Action::Register { functions, role, key } => {
            Action::Register { functions: *functions, role: *role, key: key.as_ref().map(|key| key.rewrite(meaning)) }
        }
        Action::Lock(op, lock) => Action::Lock(*op, LockName { address: lock.address.rewrite(meaning), ..*lock }),
        Action::Join(handle) => Action::Join(value(handle)),
        Action::Block | Action::ExitThread | Action::Cancel | Action::Fork | Action::MaskSignals => action.clone(),
    }
}

#[salsa::tracked(returns(as_ref))]
pub(super) fn outline<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol, part: Part) -> Option<Outline> {
    let (summary, body) = (summary::summary(db, program, function)?, racelens_ir::body(db, program, function)?);
    // A thread's function gets an argument whether it takes one or not.
    let (parameters, registers) = (body.parameters.max(1), RefCell::new(IndexSet::default()));
    let meaning = |atom, targets: &Targets| match atom {
        Atom::Var(var) if var.index() >= parameters && !summary.synthetic => {
            Some(Value::of(Atom::Var(Var((parameters + registers.borrow_mut().insert_full(var).0) as u32)), targets))
        }
        _ => Some(Value::of(atom, targets)),
    };
    let calls = if summary.events.iter().any(|(scene, _)| locks(scene) > 0) {
        &lock_calls(db, program, function)[..]
    } else {
        &[]
    };
    let is_inside = |span: Span| {
        let later = calls.iter().filter(|call| call.step == LockStep::Release && call.span.last >= span.last);
        let mut earlier = calls.iter().filter(|call| call.step != LockStep::Release && call.span.last < span.first);
        earlier.any(|take| later.clone().any(|release| release.lock.may_alias(&take.lock)))
    };
    let (latched, mut spans, mut scenes) = (latched(body), Spans::default(), Vec::new());
    let handoffs = if part == Part::Accesses { handoffs(db, program, function) } else { FxHashMap::default() };
    for (scene, actions) in &summary.events {
        let own = actions.iter().filter(|(_, action)| Part::of(action) == part);
        let events = Vec::from_iter(own.map(|(span, action)| Event {
            span: spans.rank(*span, part),
            is_inside: is_inside(*span),
            is_latched: latched.contains(span),
            handoff: handoffs.get(span).copied().unwrap_or_default(),
            action: renamed(action, &meaning),
        }));
        if !events.is_empty() {
            let mut scene = scene.clone();
            Arc::make_mut(&mut scene.sync).rewrite(&meaning);
            scenes.push((scene, events));
        }
    }
    let sets_up = body.instrs().any(|instr| matches!(instr.op, Op::Sync { op: SyncOp::SetKind, .. }));
    Some(Outline { scenes, synthetic: summary.synthetic, sets_up })
}

/// How many locks a function has taken itself.
fn locks(scene: &Scene) -> usize {
    scene.sync.locks.held.iter().filter(|held| held.key.is_lock() && held.status.is_sure()).count()
}

/// An event, as it comes about in one context.
pub(super) struct Step<'a> {
    /// It is absent in code that has no source, and that nothing is blamed for.
    pub site: Option<crate::Site>,
    pub way: Way,
    pub handoff: Handoff,
    pub action: &'a Action,
}

impl Outline {
    /// Visits what may happen in a context, scene by scene.
    pub fn visit<'a>(&'a self, context: &Context, mut visit: impl FnMut(&summary::state::Sync, &[Step<'a>])) {
        let scenes = Vec::from_iter(self.scenes.iter().filter(|(scene, _)| context.allows(scene)));
        let (mut most_locks, mut steps) = (FxHashMap::<Span, usize>::default(), Vec::new());
        for (scene, events) in &scenes {
            for event in events.iter().filter(|event| event.is_inside) {
                let most = most_locks.entry(event.span).or_default();
                *most = locks(scene).max(*most);
            }
        }
        for (scene, events) in scenes {
            let mut sync = context.sync.clone();
            sync.then(&scene.sync, &|atom, targets: &Targets| context.meaning(atom, targets), &context.callers);
            steps.clear();
            steps.extend(events.iter().map(|event| Step {
                site: if self.synthetic {
                    context.blame
                } else {
                    Some(crate::Site { function: context.function, span: event.span })
                },
                way: match () {
                    _ if event.is_inside && most_locks[&event.span] > locks(scene) => Way::Guessed,
                    _ if event.is_latched => Way::Latched,
                    _ => Way::Plain,
                },
                handoff: event.handoff,
                action: &event.action,
            }));
            visit(&sync, &steps);
        }
    }
}
