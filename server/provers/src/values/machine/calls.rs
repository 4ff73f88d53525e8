//! Calls: analysed in place, left to a root of their own, or unknown.

use racelens_domains::numeric::Interval;
use racelens_ir::{Base, Callee, Operand, Passing, Symbol, Var};

use super::arithmetic::convert;
use super::notes::AccessKind;
use super::places::ByteRange;
use super::{Frame, Machine, RESULT};
use crate::IndexMap;
use crate::values::contract::Widenable;
use crate::values::scope::{self, Treatment};
use crate::values::state::{Expr, State};
use crate::values::{Dim, Pointer, Value};
use racelens_analysis::memory;
use racelens_analysis::memory::{Callees, Object, ObjectData, Origin, UNBOUNDED};

/// Past this, a function is a root of its own.
const MAX_DEPTH: usize = 24;

/// Whether a call is to be analysed in place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    Skip,
    /// If that can be done.
    Helpful,
    /// Nothing else covers it.
    Required,
}

fn whole(object: Object) -> ByteRange {
    ByteRange { object, offsets: Interval::exactly(0), size: UNBOUNDED, form: None }
}

impl Machine<'_> {
    pub(super) fn run_root(&mut self, mut entry: State) {
        let Frame { body, .. } = self.frame();
        entry.has_narrow_pointers = racelens_ir::program::program_target(self.db, self.program).pointer == 4;
        if !self.task.is_called {
            self.begin_counting(&mut entry);
        }
        if self.task.function == Symbol::start() {
            for callback in &scope::surroundings(self.db, self.program).callbacks {
                self.register_callback(&mut entry, *callback);
            }
        } else if !self.task.is_called && body.parameters > 0 {
            let argument = entry.read(Dim::Argument, (i64::MIN.into(), u64::MAX.into()));
            entry.assign(self.register(Var(0)), &convert(&entry, &argument, body.locals[0].ty.scalar()));
        }
        let held = entry.held.clone();
        for mut exit in self.run_call(vec![entry]) {
            if let Some(rely) = self.monitor {
                let result = exit.read(self.register(RESULT), (i64::MIN.into(), u64::MAX.into()));
                self.return_from_monitor(rely, exit, &result);
            } else if self.task.is_called {
                // The caller does not know of a lock that was taken here.
                self.release_all(&mut exit, |lock| !held.iter().any(|held| held.lock == lock));
            } else {
                let result = exit.read(self.register(RESULT), (i64::MIN.into(), u64::MAX.into()));
                self.end_thread(exit, &result);
            }
        }
    }

    /// Other threads may get to whatever this points to.
    pub(super) fn publish(&mut self, state: &mut State, pointer: Operand) {
        if let Some(rely) = self.monitor {
            self.share(rely, state, pointer);
        }
        if !state.unpublished.is_empty() {
            let targets = self.frame().facts.pointees(pointer);
            state.unpublished.retain(|object| targets.iter().all(|target| target.object != *object));
        }
    }

    /// The current function's variables that are in memory.
    fn locals(&self) -> Vec<Object> {
        let Frame { body, facts, .. } = self.frame();
        (0..body.locals.len() as u32).filter_map(|var| facts.object(Base::Local(Var(var)))).collect()
    }

    fn run_call(&mut self, mut entries: Vec<State>) -> Vec<State> {
        let new = Vec::from_iter(self.locals().into_iter().filter(|object| object.shared && object.unique));
        for state in &mut entries {
            state.unpublished.extend(&new);
        }
        self.run_function(entries)
    }

    /// The functions with bodies that a pointer may lead to in a state. Any others count as from outside.
    pub(super) fn callees(&mut self, state: &mut State, function: Operand, arguments: usize) -> Callees {
        let value = self.operand(state, function);
        if let Some(Pointer::Into { object, .. }) = state.parts(&value).0
            && let Some(function) = object.function()
        {
            return Callees { functions: vec![function], is_from_outside: false };
        }
        let db = self.db;
        let program = self.program;
        let all = self.frame().facts.pointees(function).callees();
        let is_from_outside = all.may_be_unknown(db, program);
        let mut functions = all.accepting(db, program, arguments.max(1)).functions;
        functions.retain(|function| memory::has_body(db, program, *function));
        Callees { functions, is_from_outside }
    }

    pub(super) fn call(
        &mut self,
        states: Vec<State>,
        dst: Option<Var>,
        callee: Callee,
        arguments: &[Passing],
    ) -> Vec<State> {
        let mut inlined = IndexMap::<Symbol, Vec<State>>::default();
        let mut outcomes = Vec::new();
        for mut state in states {
            if let Some(rely) = self.monitor {
                for argument in arguments {
                    self.materialise_typed(rely, &mut state, argument.value, argument.pointee);
                }
            }
            let callees = match callee {
                Callee::Value(function) => self.callees(&mut state, function, arguments.len()),
                Callee::Opaque => Callees { functions: Vec::new(), is_from_outside: true },
            };
            let mut others = Vec::new();
            for &function in &callees.functions {
                let fits = self.frames.len() < MAX_DEPTH
                    && callees.is_few()
                    && self.frames.iter().all(|frame| frame.function != function);
                match self.need_of(&mut state, function, dst, arguments) {
                    Need::Helpful | Need::Required if fits => {
                        let entry = self.bind(state.clone(), function, arguments, self.frames.len() as u8);
                        inlined.entry(function).or_default().push(entry);
                    }
                    Need::Required => self.lose_monitor(),
                    Need::Helpful | Need::Skip => others.push(function),
                }
            }
            let is_unknown = callees.is_from_outside
                && !self.monitor.is_some_and(|rely| {
                    self.call_unknown_in_monitor(rely, &mut state, dst, callee, arguments, &mut outcomes)
                });
            if is_unknown || !others.is_empty() || (callees.functions.is_empty() && !callees.is_from_outside) {
                for argument in arguments {
                    self.publish(&mut state, argument.value);
                }
                if let Some(rely) = self.monitor {
                    let Some(later) = self.call_past_monitor(rely, state, &others) else { continue };
                    state = later;
                } else {
                    self.call_elsewhere(&mut state, &others, arguments);
                    if is_unknown {
                        self.call_unknown(&mut state, callee, arguments);
                    }
                }
                if let Some(dst) = dst {
                    state.forget(self.register(dst));
                }
                outcomes.push(state);
            }
        }
        for (function, entries) in inlined {
            outcomes.extend(self.call_here(function, entries, dst));
        }
        outcomes
    }

    fn need_of(&self, state: &mut State, function: Symbol, dst: Option<Var>, arguments: &[Passing]) -> Need {
        if let Some(rely) = self.monitor {
            return self.need_in_monitor(rely, state, function, dst, arguments);
        }
        let summary = scope::call_summary(self.db, self.program, self.task.focus, function);
        match summary.treatment {
            Treatment::Inline => Need::Helpful,
            Treatment::Either if self.is_fine() || summary.starts => Need::Helpful,
            _ => Need::Skip,
        }
    }

    /// Sets the parameters of a frame at some depth.
    fn bind(&mut self, mut state: State, function: Symbol, arguments: &[Passing], depth: u8) -> State {
        let parameters =
            racelens_ir::body(self.db, self.program, function).map_or(&[][..], |body| &body.locals[..body.parameters]);
        for ((parameter, argument), var) in parameters.iter().zip(arguments).zip((0..).map(Var)) {
            let value = self.operand(&mut state, argument.value);
            let value = convert(&state, &value, parameter.ty.scalar());
            state.assign_form(Dim::Register(depth, var), value);
        }
        for argument in arguments.iter().skip(parameters.len()) {
            self.publish(&mut state, argument.value);
        }
        self.drop_dead_forms(&mut state);
        self.out.cost += state.size();
        state
    }

    fn call_here(&mut self, function: Symbol, entries: Vec<State>, dst: Option<Var>) -> Vec<State> {
        if self.push(function).is_none() {
            return entries;
        }
        let mut exits = self.run_call(entries);
        let locals = self.locals();
        let depth = self.frames.len() as u8 - 1;
        let result = self.register(RESULT);
        self.frames.pop();
        for state in &mut exits {
            if let Some(dst) = dst {
                let value = state.read(result, (i128::MIN, i128::MAX));
                self.set(state, dst, &value);
            }
            // A struct is returned in a variable with no name, which the caller has yet to copy.
            let is_gone = |object: Object| {
                locals.contains(&object)
                    && !object.shared
                    && matches!(object.origin, Origin::Local { name: Some(_), .. })
            };
            state.forget_all(|dim| {
                matches!(dim, Dim::Register(own, _) if own >= depth)
                    || matches!(dim, Dim::Cell(cell) if is_gone(cell.object))
            });
        }
        exits
    }

    /// A call of any one of some functions that are not analysed here.
    fn call_elsewhere(&mut self, state: &mut State, functions: &[Symbol], arguments: &[Passing]) {
        let summaries: Vec<_> = functions
            .iter()
            .map(|function| scope::call_summary(self.db, self.program, self.task.focus, *function))
            .collect();
        self.release_all(state, |lock| {
            summaries.iter().any(|summary| match lock.is_word() {
                true => summary.writes.contains(&lock.object),
                false => summary.unlocks_anything || summary.locks.contains(&lock.object),
            })
        });
        if summaries.iter().any(|summary| summary.starts) {
            state.anything_runs = true;
            for child in &mut state.children {
                child.handles = None;
            }
        }
        for (&function, _) in
            functions.iter().zip(&summaries).filter(|(_, summary)| summary.treatment != Treatment::Skip)
        {
            if self.records && self.task.thread.is_some() {
                let mut entry = self.bind(state.clone(), function, arguments, u8::MAX);
                let values: Vec<Value> = (0..arguments.len() as u32)
                    .map(|var| entry.read(Dim::Register(u8::MAX, Var(var)), (i128::MIN, i128::MAX)))
                    .collect::<Vec<_>>()
                    .iter()
                    .map(|value| entry.value(value).exported())
                    .collect();
                entry.forget_all(|dim| !matches!(dim, Dim::Cell(_) | Dim::Size(_)));
                entry.forget_handles(|pointer| !matches!(pointer, Pointer::Into { .. }));
                for child in &mut entry.children {
                    child.handles = None;
                }
                for (value, var) in values.into_iter().zip((0..).map(Var)) {
                    entry.environment.set(Dim::Register(0, var), value);
                }
                let key = (function, entry.held.clone());
                entry.add_to(&mut self.out.effects.calls, key);
            }
        }
        if !summaries.is_empty() {
            self.lose_count(state, summaries.iter().any(|summary| summary.starts));
            state.forget_handles(|pointer| matches!(pointer, Pointer::Through(..)));
            for child in &mut state.children {
                if child.handles.is_some_and(|handles| handles.object.handles.is_empty()) {
                    child.handles = None;
                }
            }
        }
        for object in summaries.iter().flat_map(|summary| &summary.writes) {
            for cell in
                self.tracking(*object).into_iter().flat_map(|tracking| &tracking.slots).map(|slot| slot.cell(*object))
            {
                state.forget(Dim::Cell(cell));
                if object.shared {
                    state.note_write(cell);
                    self.written_elsewhere.insert(cell);
                    self.out.cost += 1 + state.children.len() as u64;
                }
            }
        }
    }

    /// Unknown code may write what it is given, and whatever it can name.
    fn call_unknown(&mut self, state: &mut State, callee: Callee, arguments: &[Passing]) {
        self.note_access(state, None, AccessKind::Write);
        // What it is given may lead to arrays that are not tracked.
        state.forget_all(|dim| matches!(dim, Dim::LastOffset(_) | Dim::LastValue(_)));
        let given = arguments.iter().filter(|argument| argument.pointee.is_none_or(|ty| !ty.qualifiers.constant));
        let mut byte_ranges: Vec<ByteRange> = given
            .flat_map(|argument| self.pointees(argument.value).to_vec())
            .map(|target| whole(target.object))
            .collect();
        if callee != Callee::Opaque || !arguments.is_empty() {
            byte_ranges.push(whole(ObjectData::any_outside()));
        }
        self.write(state, &byte_ranges, None::<&Expr>, None);
    }
}
