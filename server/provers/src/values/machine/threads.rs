//! Starting and joining threads.
//!
//! The running instances of a child have their handles at a range of indices in one array, and the ends of the range are
//! numeric variables like any other. A start widens the range and a join at one of its ends narrows it, so a pool that one
//! loop starts is seen to be gone after another loop has joined it.

use racelens_domains::Strided;
use racelens_domains::numeric::{Domain, INFINITY, Interval, Linear};
use racelens_ir::program::thread_entry;
use racelens_ir::{Op, Operand, Symbol, Var};
use racelens_syntax::Id;

use super::Machine;
use super::notes::AccessKind;
use super::places::{ByteRange, ByteRanges};
use crate::values::contract::{ChildEnding, Ending, Start, Widenable};
use crate::values::state::{Child, Expr, HandleArray, State};
use crate::values::timing::{LiveChild, LiveChildren, ancestry};
use crate::values::{Dim, Environment, Lineage, Pointer, ThreadId, Value, cells, scope};
use racelens_analysis::memory::Callees;

/// Threads that start threads go by so many starts at most.
const MAX_GENERATIONS: usize = 5;

/// The identity that a start gives to its thread.
struct ChildId {
    id: ThreadId,
    /// It is that of an ancestor, onto which the child is folded.
    is_folded: bool,
}

/// A child that has just been started.
#[derive(Clone, Copy)]
struct Started {
    /// Its position among the state's children.
    at: usize,
    was_running: bool,
}

/// How many instances of a thread one start makes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Instances {
    One,
    /// Any number, at any later time, as of a callback.
    Endless,
}

fn is_shared(dim: Dim) -> bool {
    matches!(dim, Dim::Cell(cell) if cell.object.shared)
}

/// The index in an array of handles that an offset has.
fn index_in(state: &State, array: Strided, offset: &Linear<Dim>) -> Option<Linear<Dim>> {
    let numbers = &state.environment.numbers;
    let offset = offset.clone().offset((-array.base()).into());
    let stride = match array.strides().collect::<Vec<_>>()[..] {
        [] => 1,
        [stride] => i128::from(stride),
        _ => return None,
    };
    let divided = |value: Linear<Dim>| {
        let constant = value.rest.constant().filter(|constant| constant % stride == 0)?;
        value.terms().iter().try_fold(Linear::constant(constant / stride), |sum, &(dim, factor)| {
            (i128::from(factor) % stride == 0).then(|| sum.add(i128::from(factor) / stride, &Linear::of(dim)))
        })
    };
    // A pointer to an element has its offset in an equality with the index.
    let rewritten = numbers.equalities().iter().flat_map(|row| {
        let shared = offset.terms().iter().filter(|term| row.factor(term.0).abs() == 1);
        shared.map(|&(dim, factor)| offset.add((-factor * row.factor(dim)).into(), row))
    });
    [offset.clone(), offset.folded(|dim| numbers.range(dim))].into_iter().chain(rewritten).find_map(divided)
}

impl Machine<'_> {
    /// No other thread is running.
    pub(super) fn is_alone(&self, state: &State) -> bool {
        self.task.thread.is_some_and(|thread| thread.parent.is_none())
            && state.children.is_empty()
            && !state.anything_runs
    }

    /// The array of handles that a byte range is in, if only this thread's starts can change it.
    fn handles_at(&self, byte_range: &ByteRange) -> Option<HandleArray> {
        if byte_range.object.handles.is_empty() {
            return self.listed_array(byte_range);
        }
        let is_single = match byte_range.object.origin {
            racelens_analysis::memory::Origin::Local { function, .. } if !byte_range.object.shared => {
                racelens_analysis::memory::component(self.db, self.program, function).is_none()
            }
            _ => byte_range.object.unique,
        };
        let arrays = byte_range
            .object
            .handles
            .iter()
            .filter(|array| cells::overlap((cells::hull(**array), 1), (byte_range.offsets, byte_range.size)));
        let array = arrays
            .copied()
            .max_by_key(|array| array.strides().count())
            .filter(|array| cells::hull(*array).includes(byte_range.offsets))?;
        (is_single && self.task.thread.is_some()).then_some(HandleArray { object: byte_range.object, offsets: array })
    }

    /// What a load of a handle gives.
    pub(super) fn handle_at(&self, state: &State, byte_range: &ByteRange) -> Option<Expr> {
        let offset = byte_range.form.as_ref()?;
        self.handles_at(byte_range)?;
        if byte_range.size != racelens_ir::program::program_target(self.db, self.program).pointer {
            return None;
        }
        let is_it = |child: &&Child| {
            let index = child
                .handles
                .filter(|handles| handles.object == byte_range.object && !child.many)
                .and_then(|handles| index_in(state, handles.offsets, offset));
            index.is_some_and(|index| {
                state.environment.numbers.bound(&index.minus(&Linear::of(Dim::FirstHandle(child.id)))).constant()
                    == Some(0)
            })
        };
        Some(match Vec::from_iter(state.children.iter().filter(is_it))[..] {
            [only] => Expr::Pointer(Pointer::Thread(only.id), Linear::constant(0)),
            _ => Expr::Pointer(Pointer::HandleIn(byte_range.object), offset.clone()),
        })
    }

    fn child_id(&self, function: Symbol) -> Option<ChildId> {
        let rank = |frame: &super::Frame<'_>| {
            let blocks = &frame.body.blocks;
            let before = blocks[..frame.block.index()].iter().flat_map(|block| &block.instrs);
            let own = &blocks[frame.block.index()].instrs;
            let kind = |op: &Op| (std::mem::discriminant(op), op.direct_callee());
            let here = own.get(frame.position).map(|instr| kind(&instr.op));
            (
                frame.function,
                before.chain(&own[..frame.position]).filter(|instr| Some(kind(&instr.op)) == here).count() as u32,
            )
        };
        let parent = self.task.thread?;
        let route = self.frames.iter().map(rank).collect::<Vec<_>>();
        // A line of threads that may go on for ever is folded back onto an ancestor.
        let is_deep = ancestry(parent).count() > MAX_GENERATIONS;
        Some(
            match ancestry(parent)
                .find(|above| above.function == function && above.parent.is_some() && (above.route == route || is_deep))
            {
                Some(above) => ChildId { id: above, is_folded: true },
                None => ChildId { id: Id::new(Lineage { parent: Some(parent), function, route }), is_folded: false },
            },
        )
    }

    fn start(&mut self, state: &mut State, function: Symbol, argument: &Expr, instances: Instances) -> Option<Started> {
        let is_endless = instances == Instances::Endless;
        let ChildId { id, is_folded } = self.child_id(function)?;
        state.forget_handles(|pointer| pointer == Pointer::Thread(id));
        let position = state.children.binary_search_by_key(&id, |child| child.id);
        let last = Dim::LastArgument(id);
        let may_be_first = state.may_be_alone || self.task.is_called;
        state.may_be_alone = false;
        let mut live = state.live();
        let number = state.parts(argument).1;
        live.anything |= is_folded || self.task.is_called;
        let under = state.held.iter().filter(|held| !held.is_shared).map(|held| held.lock).collect();
        let fresh = Child { id, many: false, is_joined: false, handles: None, spacing: None, since: Vec::new(), under };
        let (Ok(at) | Err(at)) = position;
        if position.is_err() {
            state.children.insert(at, fresh);
        }
        if position.is_ok() || is_endless {
            let step = state.environment.numbers.bound(&number.minus(&Linear::of(last)));
            let step = if step.least() > 0 { step.least() } else { step.most().min(0) };
            let child = &mut state.children[at];
            let agrees =
                !is_endless && !child.is_joined && child.spacing.is_none_or(|old| old.signum() == step.signum());
            child.spacing = Some(if agrees {
                step.signum() * step.abs().min(child.spacing.map_or(INFINITY, i128::abs))
            } else {
                0
            });
            child.many = true;
            child.is_joined = false;
            live.add(&LiveChildren { children: vec![LiveChild { id, is_joined: false }], anything: false });
        }
        let spacing = if live.anything { 0 } else { state.children[at].spacing.map_or(INFINITY, i128::abs) };
        self.count_start(state, id);
        self.note_cover(state);
        if self.records {
            let passed = self.out.sync_facts.passed.entry(id).or_insert_with(|| state.passed.clone());
            passed.retain(|lock| state.passed.contains(lock));
            let mut own = state.clone();
            own.assign(Dim::Argument, argument);
            let environment = own.environment.exported(|dim| {
                is_shared(dim) || matches!(dim, Dim::Argument | Dim::Size(_)) || dim == Dim::Started(id)
            });
            self.out.cost += 2 * state.size();
            Start { environment, live, spacing, may_be_first }.add_to(&mut self.out.effects.starts, id);
        }
        state.assign(last, &if spacing > 0 { Expr::Number(number) } else { Interval::ALL.into() });
        state.anything_runs |= is_folded;
        Some(Started { at, was_running: position.is_ok() })
    }

    /// From now on the function may run at any time, in any number of threads.
    pub(super) fn register_callback(&mut self, state: &mut State, function: Symbol) {
        let started = self.start(state, function, &Interval::ALL.into(), Instances::Endless);
        if self.records
            && let Some(Started { at, .. }) = started
        {
            self.out.survey.endless.insert(state.children[at].id);
        }
    }

    pub(super) fn spawn(
        &mut self,
        mut state: State,
        handle: Operand,
        function: Operand,
        argument: Operand,
        outcomes: &mut Vec<State>,
    ) {
        let target = racelens_ir::program::program_target(self.db, self.program);
        let place = racelens_ir::Place::new(racelens_ir::Base::Pointer(handle, target.size_type()), target.size_type());
        let byte_ranges = if handle == Operand::Int(0) {
            ByteRanges::new()
        } else {
            self.byte_ranges(&mut state, &place, Some(target.pointer))
        };
        self.note_access(&state, Some(&byte_ranges), AccessKind::Write);
        self.write(&mut state, &byte_ranges, None, None);
        let listed = self.listed_handle(&mut state, &place);
        self.forget_listed_handles(&mut state, &byte_ranges, listed.as_ref());
        let byte_ranges = listed.map_or(byte_ranges, |listed| [listed].into());
        state.forget_handles(
            |pointer| matches!(pointer, Pointer::HandleIn(object) if byte_ranges.iter().any(|byte_range| byte_range.object == object)),
        );
        let Callees { functions, is_from_outside: is_unknown } = self.callees(&mut state, function, 1);
        self.out.starts_unknown |= is_unknown && self.records;
        let nothing = (is_unknown || functions.is_empty()).then_some(None);
        let db = self.db;
        let program = self.program;
        for function in functions.into_iter().map(|function| Some(thread_entry(db, program, function))).chain(nothing) {
            let mut state = state.clone();
            let single = if byte_ranges.len() == 1 { byte_ranges.first() } else { None };
            let argument = self.operand(&mut state, argument);
            let started = function.and_then(|function| self.start(&mut state, function, &argument, Instances::One));
            for at in 0..state.children.len() {
                match started {
                    Some(Started { at: own, was_running }) if own == at => {
                        self.add_handle(&mut state, at, single, was_running)
                    }
                    _ => Self::overwrite_handles(&mut state, at, &byte_ranges),
                }
            }
            outcomes.push(state);
        }
    }

    /// The distances from an index to the first of a child's handles, and to the end of them.
    fn distances(state: &State, child: &Child, offset: &Linear<Dim>) -> Option<(Linear<Dim>, [Interval; 2])> {
        let index = index_in(state, child.handles?.offsets, offset)?;
        let distances = [Dim::FirstHandle(child.id), Dim::EndOfHandles(child.id)]
            .map(|end| state.environment.numbers.bound(&index.minus(&Linear::of(end))));
        Some((index, distances))
    }

    pub(super) fn overwrite_handles(state: &mut State, at: usize, byte_ranges: &ByteRanges) {
        let child = &state.children[at];
        let may_hit = |byte_range: &ByteRange| {
            let is_here = child.handles.is_some_and(|HandleArray { object, offsets: array }| {
                object == byte_range.object && cells::overlap((cells::hull(array), 1), (byte_range.offsets, 1))
            });
            let distances = byte_range.form.as_ref().and_then(|offset| Self::distances(state, child, offset));
            is_here && distances.is_none_or(|(_, [first, end])| first.most() >= 0 && end.least() < 0)
        };
        if byte_ranges.iter().any(may_hit) {
            state.children[at].handles = None;
        }
    }

    fn add_handle(&mut self, state: &mut State, at: usize, byte_range: Option<&ByteRange>, was_running: bool) {
        let id = state.children[at].id;
        let handles = byte_range.and_then(|byte_range| self.handles_at(byte_range));
        let is_kept = !was_running || state.children[at].handles == handles;
        state.children[at].handles = if is_kept { handles } else { None };
        match byte_range.and_then(|byte_range| Self::distances(state, &state.children[at], byte_range.form.as_ref()?)) {
            Some((index, [first, end])) if !was_running || end.least() >= 0 || first.most() < 0 => {
                if !was_running || end.least() >= 0 {
                    state.assign(Dim::EndOfHandles(id), &Expr::Number(index.clone().offset(1)));
                }
                if !was_running || end.least() < 0 {
                    state.assign(Dim::FirstHandle(id), &Expr::Number(index));
                }
            }
            _ => state.children[at].handles = None,
        }
    }

    /// There is no state if the thread never ends.
    pub(super) fn join(&mut self, mut state: State, dst: Var, handle: Operand) -> Option<State> {
        let handle = self.operand(&mut state, handle);
        let mut result = Value::ANY;
        let (pointer, offset) = state.parts(&handle);
        // A thread that is cancelled may end anywhere.
        let cancels = scope::surroundings(self.db, self.program).cancels;
        let joinable = if cancels { Vec::new() } else { state.children.clone() };
        for child in joinable {
            let first = Dim::FirstHandle(child.id);
            let end = Dim::EndOfHandles(child.id);
            match (pointer, child.handles.and_then(|_| Self::distances(&state, &child, &offset))) {
                (Some(Pointer::Thread(id)), _) if id == child.id && !child.many && !child.is_joined => {
                    result = self.task.rely.endings.get(&id)?.ending.environment.get(Dim::Result);
                    self.absorb(&mut state, id)?;
                }
                (Some(Pointer::HandleIn(object)), Some((_, [from_first, from_end])))
                    if child.handles?.object == object =>
                {
                    if from_first.constant() == Some(0) {
                        state.assign(first, &Expr::Number(Linear::of(first).offset(1)));
                    } else if from_end.constant() == Some(-1) {
                        state.assign(end, &Expr::Number(Linear::of(end).offset(-1)));
                    }
                }
                _ => {}
            }
        }
        self.set(&mut state, dst, &result.into());
        self.end_joined_children(state)
    }

    /// Takes off the children whose range of handles is surely empty.
    pub(super) fn end_joined_children(&mut self, mut state: State) -> Option<State> {
        let left = |state: &State, id| {
            state.environment.numbers.bound(&Linear::of(Dim::EndOfHandles(id)).minus(&Linear::of(Dim::FirstHandle(id))))
        };
        while let Some(id) = state
            .children
            .iter()
            .find(|child| child.handles.is_some() && left(&state, child.id).most() <= 0)
            .map(|child| child.id)
        {
            self.absorb(&mut state, id)?;
        }
        Some(state)
    }

    /// Learns what a child has left behind, once all its instances have been joined.
    fn absorb(&mut self, state: &mut State, id: ThreadId) -> Option<()> {
        let ChildEnding { ending, written } = self.task.rely.endings.get(&id)?;
        let child = state.children.remove(state.children.iter().position(|child| child.id == id)?);
        // The child's view is the later one, unless ours has changed since its start, or rests on a lock that we hold.
        let is_later = |cell: &crate::values::Cell| {
            written.contains(cell)
                && !child.many
                && !child.since.contains(cell)
                && state.held.is_empty()
                && !state.anything_runs
        };
        let later: Vec<Dim> = written.iter().copied().filter(is_later).map(Dim::Cell).collect();
        state.detach(|dim| matches!(dim, Dim::Cell(cell) if written.contains(&cell)));
        let rest = Vec::from_iter(written.iter().map(|cell| Dim::Cell(*cell)).filter(|dim| !later.contains(dim)));
        let mut own = state.environment.clone();
        let theirs = ending.environment.exported(|dim| rest.contains(&dim));
        // Each of the others holds either view, whatever the rest do.
        for dim in &rest {
            own.set(*dim, state.environment.get(*dim).join(theirs.get(*dim)));
        }
        own.retain(|dim| !later.contains(&dim) && !matches!(dim, Dim::FirstHandle(other) | Dim::EndOfHandles(other) | Dim::LastArgument(other) if other == id));
        self.out.cost += 4 * state.size();
        if !own.meet(&ending.environment.exported(|dim| later.contains(&dim))) {
            return None;
        }
        state.environment = own;
        for cell in written {
            state.touch(*cell);
        }
        state.may_be_alone |= state.children.is_empty();
        if ending.lingers {
            let at = state.children.partition_point(|other| other.id < id);
            state.children.insert(at, Child { is_joined: true, handles: None, many: true, ..child });
            self.note_cover(state);
        }
        Some(())
    }

    pub(super) fn end_thread(&mut self, mut state: State, result: &Expr) {
        if self.records {
            state.assign(Dim::Result, result);
            let environment: Environment = state.environment.exported(|dim| is_shared(dim) || dim == Dim::Result);
            let ending = Ending { environment, lingers: !state.live().is_empty() };
            ending.add_to(&mut self.out.effects.ending, ());
        }
    }
}
