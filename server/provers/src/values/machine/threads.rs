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
use super::places::{Spot, Spots};
use crate::values::contract::{Ending, Grows, Start};
use crate::values::environment::Merge;
use crate::values::state::{Child, Expr, State};
use crate::values::timing::ancestry;
use crate::values::{Dim, Lineage, Memory, Pointer, ThreadId, Value, cells, scope};
use racelens_analysis::memory::{Callees, Object};

/// Threads that start threads go by so many starts at most.
const MAX_GENERATIONS: usize = 5;

fn is_shared(dim: Dim) -> bool {
    matches!(dim, Dim::Cell(cell) if cell.object.shared)
}

/// The index in an array of handles that an offset has.
fn index_in(state: &State, array: Strided, offset: &Linear<Dim>) -> Option<Linear<Dim>> {
    let (numbers, offset) = (&state.memory.numbers, offset.clone().offset((-array.base()).into()));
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

    /// The array of handles that a spot is in, if only this thread's starts can change it.
    fn handles_at(&self, spot: &Spot) -> Option<(Object, Strided)> {
        if spot.object.handles.is_empty() {
            return self.listed_array(spot);
        }
        let is_single = match spot.object.origin {
            racelens_analysis::memory::Origin::Local { function, .. } if !spot.object.shared => {
                racelens_analysis::memory::component(self.db, self.program, function).is_none()
            }
            _ => spot.object.unique,
        };
        let arrays = spot
            .object
            .handles
            .iter()
            .filter(|array| cells::overlap((cells::hull(**array), 1), (spot.offsets, spot.size)));
        let array = arrays
            .copied()
            .max_by_key(|array| array.strides().count())
            .filter(|array| cells::hull(*array).includes(spot.offsets))?;
        (is_single && self.task.thread.is_some()).then_some((spot.object, array))
    }

    /// What a load of a handle gives.
    pub(super) fn handle_at(&self, state: &State, spot: &Spot) -> Option<Expr> {
        let (offset, _) = spot
            .form
            .as_ref()
            .zip(self.handles_at(spot))
            .filter(|_| spot.size == racelens_ir::program::program_target(self.db, self.program).pointer)?;
        let is_it = |child: &&Child| {
            let index = child
                .handles
                .filter(|handles| handles.0 == spot.object && !child.many)
                .and_then(|handles| index_in(state, handles.1, offset));
            index.is_some_and(|index| {
                state.memory.numbers.bound(&index.minus(&Linear::of(Dim::FirstHandle(child.id)))).constant() == Some(0)
            })
        };
        Some(match Vec::from_iter(state.children.iter().filter(is_it))[..] {
            [only] => Expr::Pointer(Pointer::Thread(only.id), Linear::constant(0)),
            _ => Expr::Pointer(Pointer::HandleIn(spot.object), offset.clone()),
        })
    }

    fn child_id(&self, function: Symbol) -> Option<(ThreadId, bool)> {
        let rank = |frame: &super::Frame<'_>| {
            let blocks = &frame.body.blocks;
            let (before, own) = (
                blocks[..frame.block.index()].iter().flat_map(|block| &block.instrs),
                &blocks[frame.block.index()].instrs,
            );
            let kind = |op: &Op| (std::mem::discriminant(op), op.direct_callee());
            let here = own.get(frame.position).map(|instr| kind(&instr.op));
            (
                frame.function,
                before.chain(&own[..frame.position]).filter(|instr| Some(kind(&instr.op)) == here).count() as u32,
            )
        };
        let (parent, route) = (self.task.thread?, self.frames.iter().map(rank).collect::<Vec<_>>());
        // A line of threads that may go on for ever is folded back onto an ancestor.
        let is_deep = ancestry(parent).count() > MAX_GENERATIONS;
        Some(
            match ancestry(parent)
                .find(|above| above.function == function && above.parent.is_some() && (above.route == route || is_deep))
            {
                Some(above) => (above, true),
                None => (Id::new(Lineage { parent: Some(parent), function, route }), false),
            },
        )
    }

    /// Gives the child, and whether it was running already.
    fn start(
        &mut self,
        state: &mut State,
        function: Symbol,
        argument: &Expr,
        is_endless: bool,
    ) -> Option<(usize, bool)> {
        let (id, is_folded) = self.child_id(function)?;
        state.forget_handles(|pointer| pointer == Pointer::Thread(id));
        let (position, last) = (state.children.binary_search_by_key(&id, |child| child.id), Dim::LastArgument(id));
        let may_be_first = state.may_be_alone || self.task.is_called;
        state.may_be_alone = false;
        let (mut live, number) = (state.live(), state.parts(argument).1);
        live.anything |= is_folded || self.task.is_called;
        let under = state.held.iter().filter(|held| !held.1).map(|held| held.0).collect();
        let fresh = Child { id, many: false, is_joined: false, handles: None, spacing: None, since: Vec::new(), under };
        let at = position.unwrap_or_else(|at| {
            state.children.insert(at, fresh);
            at
        });
        if position.is_ok() || is_endless {
            let step = state.memory.numbers.bound(&number.minus(&Linear::of(last)));
            let (step, child) =
                (if step.least() > 0 { step.least() } else { step.most().min(0) }, &mut state.children[at]);
            let agrees =
                !is_endless && !child.is_joined && child.spacing.is_none_or(|old| old.signum() == step.signum());
            child.spacing = Some(if agrees {
                step.signum() * step.abs().min(child.spacing.map_or(INFINITY, i128::abs))
            } else {
                0
            });
            (child.many, child.is_joined) = (true, false);
            live.add(&crate::values::timing::LiveChildren { children: vec![(id, false)], anything: false });
        }
        let spacing = if live.anything { 0 } else { state.children[at].spacing.map_or(INFINITY, i128::abs) };
        self.count_start(state, id);
        self.note_cover(state);
        if self.records {
            let passed = self.out.timing.passed.entry(id).or_insert_with(|| state.passed.clone());
            passed.retain(|lock| state.passed.contains(lock));
            let mut own = state.clone();
            own.assign(Dim::Argument, argument);
            let memory = own.memory.exported(|dim| {
                is_shared(dim) || matches!(dim, Dim::Argument | Dim::Size(_)) || dim == Dim::Started(id)
            });
            self.out.cost += 2 * state.size();
            Start { memory, live, spacing, may_be_first }.add_to(&mut self.out.effects.starts, id);
        }
        state.assign(last, &if spacing > 0 { Expr::Number(number) } else { Interval::ALL.into() });
        state.anything_runs |= is_folded;
        Some((at, position.is_ok()))
    }

    /// From now on the function may run at any time, in any number of threads.
    pub(super) fn register_callback(&mut self, state: &mut State, function: Symbol) {
        if let Some((at, _)) = self.start(state, function, &Interval::ALL.into(), true) {
            self.out.survey.endless.extend(self.records.then_some(state.children[at].id));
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
        let spots =
            if handle == Operand::Int(0) { Spots::new() } else { self.spots(&mut state, &place, Some(target.pointer)) };
        self.note_access(&state, Some(&spots), true);
        self.write(&mut state, &spots, None, None);
        let listed = self.listed_handle(&mut state, &place);
        self.forget_listed_handles(&mut state, &spots, listed.as_ref());
        let spots = listed.map_or(spots, |listed| [listed].into());
        state.forget_handles(
            |pointer| matches!(pointer, Pointer::HandleIn(object) if spots.iter().any(|spot| spot.object == object)),
        );
        let Callees { functions, is_from_outside: is_unknown } = self.callees(&mut state, function, 1);
        self.out.starts_unknown |= is_unknown && self.records;
        let nothing = (is_unknown || functions.is_empty()).then_some(None);
        let (db, program) = (self.db, self.program);
        for function in functions.into_iter().map(|function| Some(thread_entry(db, program, function))).chain(nothing) {
            let (mut state, single) = (state.clone(), spots.first().filter(|_| spots.len() == 1));
            let argument = self.operand(&mut state, argument);
            let started = function.and_then(|function| self.start(&mut state, function, &argument, false));
            for at in 0..state.children.len() {
                match started {
                    Some((own, was_running)) if own == at => self.add_handle(&mut state, at, single, was_running),
                    _ => Self::overwrite_handles(&mut state, at, &spots),
                }
            }
            outcomes.push(state);
        }
    }

    /// The distances from an index to the first of a child's handles, and to the end of them.
    fn distances(state: &State, child: &Child, offset: &Linear<Dim>) -> Option<(Linear<Dim>, [Interval; 2])> {
        let index = index_in(state, child.handles?.1, offset)?;
        let distances = [Dim::FirstHandle(child.id), Dim::EndOfHandles(child.id)]
            .map(|end| state.memory.numbers.bound(&index.minus(&Linear::of(end))));
        Some((index, distances))
    }

    pub(super) fn overwrite_handles(state: &mut State, at: usize, spots: &Spots) {
        let child = &state.children[at];
        let may_hit = |spot: &Spot| {
            let is_here = child.handles.is_some_and(|(object, array)| {
                object == spot.object && cells::overlap((cells::hull(array), 1), (spot.offsets, 1))
            });
            let distances = spot.form.as_ref().and_then(|offset| Self::distances(state, child, offset));
            is_here && distances.is_none_or(|(_, [first, end])| first.most() >= 0 && end.least() < 0)
        };
        if spots.iter().any(may_hit) {
            state.children[at].handles = None;
        }
    }

    fn add_handle(&mut self, state: &mut State, at: usize, spot: Option<&Spot>, was_running: bool) {
        let (id, handles) = (state.children[at].id, spot.and_then(|spot| self.handles_at(spot)));
        let is_kept = !was_running || state.children[at].handles == handles;
        state.children[at].handles = handles.filter(|_| is_kept);
        match spot.and_then(|spot| Self::distances(state, &state.children[at], spot.form.as_ref()?)) {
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
        let (handle, mut result) = (self.operand(&mut state, handle), Value::ANY);
        let (pointer, offset) = state.parts(&handle);
        // A thread that is cancelled may end anywhere.
        let cancels = scope::surroundings(self.db, self.program).1;
        for child in state.children.clone().into_iter().filter(|_| !cancels) {
            let (first, end) = (Dim::FirstHandle(child.id), Dim::EndOfHandles(child.id));
            match (pointer, child.handles.and_then(|_| Self::distances(&state, &child, &offset))) {
                (Some(Pointer::Thread(id)), _) if id == child.id && !child.many && !child.is_joined => {
                    result = self.task.rely.endings.get(&id)?.0.memory.get(Dim::Result);
                    self.absorb(&mut state, id)?;
                }
                (Some(Pointer::HandleIn(object)), Some((_, [from_first, from_end]))) if child.handles?.0 == object => {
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
            state.memory.numbers.bound(&Linear::of(Dim::EndOfHandles(id)).minus(&Linear::of(Dim::FirstHandle(id))))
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
        let (ending, written) = self.task.rely.endings.get(&id)?;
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
        let (mut own, theirs) = (state.memory.clone(), ending.memory.exported(|dim| rest.contains(&dim)));
        // Each of the others holds either view, whatever the rest do.
        rest.iter().for_each(|dim| own.set(*dim, state.memory.get(*dim).join(theirs.get(*dim))));
        own.retain(|dim| !later.contains(&dim) && !matches!(dim, Dim::FirstHandle(other) | Dim::EndOfHandles(other) | Dim::LastArgument(other) if other == id));
        self.out.cost += 4 * state.size();
        own.meet(&ending.memory.exported(|dim| later.contains(&dim))).then_some(())?;
        state.memory = own;
        written.iter().for_each(|cell| state.touch(*cell));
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
            let memory: Memory = state.memory.exported(|dim| is_shared(dim) || dim == Dim::Result);
            let ending = Ending { memory, lingers: !state.live().is_empty() };
            self.out
                .effects
                .ending
                .entry(())
                .and_modify(|known| _ = known.grow(&ending, Merge::Join))
                .or_insert(ending);
        }
    }
}
