//! What follows from the solved constraints: the call graph, and which objects are shared, unique or nameable.

use fixedbitset::FixedBitSet;
use petgraph::graphmap::DiGraphMap;
use racelens_domains::Strided;
use racelens_ir::{Linkage, Program, Symbol, Type, program};
use racelens_syntax::{Db, Id};
use rustc_hash::{FxHashMap, FxHashSet};

use super::constraints::{Detached, Node};
use super::graph::LARGE;
use super::lock_wrappers::lock_wrappers;
use super::objects::PointerId;
use super::outside::ExposedPart;
use super::reachability::ObjectGraph;
use super::sets::PointerSet;
use super::solver::{HANDED_OVER, HandleStore, Solver, UNORDERED};
use crate::memory::points_to::FEW_TARGETS;
use crate::memory::{
    Clones, Functions, Guesses, HeapRole, Object, ObjectData, Origin, Party, Point, PointsToSet, Target, function_set,
};
use crate::{IndexMap, IndexSet};

/// The points-to sets of a whole program, and the functions that can run.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Solution {
    /// The functions that can run, and the variables whose initialisers matter.
    pub reachable: Vec<Symbol>,
    pub starts_threads: bool,
    pub detaches_threads: bool,
    /// The program calls a function of its own that has no body here, and that may name its variables.
    pub calls_unseen_code: bool,
    /// Outside code includes a part of the program itself or the kernel, which knows its structs.
    pub(in crate::memory) outside_knows_structs: bool,
    /// Those that a thread starts in, or that outside code calls.
    pub entry_points: Vec<Symbol>,
    is_reachable: FxHashSet<Symbol>,
    /// Each caller with a callee, but for the calls that are [set aside](super::lock_wrappers).
    pub(in crate::memory) calls: Vec<(Symbol, Symbol)>,
    pub(in crate::memory) guesses: Guesses,
    pub(in crate::memory) clones: Clones,
    /// The structs in reused memory that threads share, with their puns.
    pub(in crate::memory) reused: Vec<ObjectData>,
    pub(in crate::memory) other_callbacks: Vec<Symbol>,
    objects: IndexMap<Origin, Object>,
    pointees: ObjectGraph,
    /// Only the pointers that outside code follows.
    followed: ObjectGraph,
    /// The allocations that another object stands for.
    merged: FixedBitSet,
    targets: FxHashMap<Symbol, Vec<PointsToSet>>,
    callbacks: FxHashMap<(Symbol, Node), Functions>,
    /// For each function, its calls that may go to a replacement for an allocator.
    pub(in crate::memory) replacements: FxHashMap<Symbol, FxHashMap<Point, HeapRole>>,
    runs_once: FxHashSet<Symbol>,
    exposed_parts: FxHashMap<Origin, Vec<ExposedPart>>,
}

impl Solver<'_> {
    pub(super) fn objects_of(&self, node: Node) -> impl Iterator<Item = u32> {
        self.set(node).iter().map(|pointer| self.objects.target(pointer).0)
    }

    /// The functions that are called in ways which are no edges of the call graph.
    fn called_unseen(&self) -> impl Iterator<Item = Symbol> {
        self.outside.callbacks.iter().chain(lock_wrappers(self.db, self.program)).copied()
    }

    /// The functions that a thread other than the first may run.
    fn in_other_threads(&self, graph: &DiGraphMap<Symbol, ()>) -> FxHashSet<Symbol> {
        let started = self.calls.edges.iter().filter(|edge| edge.starts_thread).map(|edge| edge.callee);
        let mut seen = FxHashSet::default();
        let mut pending = Vec::from_iter(started.chain(self.called_unseen()));
        while let Some(function) = pending.pop() {
            if seen.insert(function) {
                pending.extend(graph.neighbors(function));
            }
        }
        seen
    }

    /// The functions that start a thread which may be detached through some other copy of its handle than theirs.
    fn starters_of_detached(&self) -> FxHashSet<Symbol> {
        let detachers = |kind| self.detachers.iter().filter(move |own| own.1 == kind).map(|own| own.0);
        let starts = self.calls.edges.iter().filter(|edge| edge.starts_thread);
        if detachers(Detached::Any).next().is_some() {
            return starts.map(|edge| edge.caller).collect();
        }
        let mut leading = FxHashSet::from_iter(detachers(Detached::Current));
        loop {
            let calls = self.calls.edges.iter().filter(|edge| !edge.starts_thread && leading.contains(&edge.callee));
            let new = Vec::from_iter(calls.map(|edge| edge.caller).filter(|caller| !leading.contains(caller)));
            if new.is_empty() {
                let is_anywhere = lock_wrappers(self.db, self.program).iter().any(|own| leading.contains(own));
                let detached = starts.filter(|edge| is_anywhere || leading.contains(&edge.callee));
                return detached.map(|edge| edge.caller).collect();
            }
            leading.extend(new);
        }
    }

    /// For each object, where it holds handles that nothing but the starting thread's own starts can change, of threads that
    /// are not detached.
    fn trusted_handles(
        &self,
        shared: &FixedBitSet,
        once: &FxHashSet<Symbol>,
        threaded: &FxHashSet<Symbol>,
    ) -> FxHashMap<u32, Vec<Strided>> {
        let mut writers: IndexMap<u32, Vec<(Strided, Symbol)>> = IndexMap::default();
        for &HandleStore { pointer: node, function } in &self.handles {
            for (object, position) in self.set(node).iter().map(|pointer| self.objects.target(pointer)) {
                writers.entry(object).or_default().push((position.offsets(), function));
            }
        }
        let detaching = self.starters_of_detached();
        let trusted = writers.iter().map(|(&object, starts)| {
            let state = &self.objects[object];
            let is_trusted = |offsets: &Strided| {
                let rivals: Vec<_> = starts.iter().filter(|start| start.0.overlaps(1, *offsets, 1)).collect();
                let one_thread = rivals.iter().all(|start| !threaded.contains(&start.1))
                    || rivals.iter().all(|start| start.1 == rivals[0].1 && once.contains(&start.1));
                let overwritten =
                    state.written.iter().any(|cell| cell.slot.offsets.overlaps(cell.slot.size, *offsets, 1))
                        || rivals.iter().any(|start| detaching.contains(&start.1));
                !overwritten && !state.data.is_outside() && (one_thread || !shared[object as usize])
            };
            let offsets: IndexSet<Strided> = starts.iter().map(|start| start.0).collect();
            (object, if offsets.iter().all(is_trusted) { offsets.into_iter().collect() } else { Vec::new() })
        });
        trusted.collect()
    }
}

impl Solution {
    pub(super) fn new(db: &dyn Db, program: Program<'_>, solver: Solver<'_>) -> Self {
        let mut graph = DiGraphMap::new();
        for instance in solver.calls.instances.iter() {
            graph.add_node(instance.function);
        }
        for edge in solver.calls.edges.iter().filter(|edge| !edge.starts_thread) {
            graph.add_edge(edge.caller, edge.callee, ());
        }
        let started = solver.calls.edges.iter().filter(|edge| edge.starts_thread).map(|edge| edge.callee);
        let mut solution = Self {
            reachable: graph.nodes().collect(),
            starts_threads: !solver.outside.callbacks.is_empty()
                || solver.calls.edges.iter().any(|edge| edge.starts_thread),
            detaches_threads: !solver.detachers.is_empty(),
            calls_unseen_code: solver.outside.calls_unseen_code,
            outside_knows_structs: solver.outside.calls_unseen_code
                || program::is_kernel(db, program)
                || program::entries(db, program).main.is_some(),
            is_reachable: graph.nodes().collect(),
            calls: graph.all_edges().map(|(caller, callee, _)| (caller, callee)).collect(),
            entry_points: Vec::from_iter(
                started.chain(solver.outside.callbacks.iter().copied()).collect::<IndexSet<_>>(),
            ),
            runs_once: solver.calls.runs_once(solver.called_unseen()),
            guesses: Guesses { found_by_type: solver.selected.clone(), ..Guesses::default() },
            ..Self::default()
        };
        let written = (0..)
            .zip(solver.objects.all.values())
            .flat_map(|(object, state)| state.written.iter().map(move |cell| (object, cell.node)));
        solution.pointees = ObjectGraph::new(&solver, written);
        let followed =
            solver.outside.followed.iter().map(|&(object, cell)| (solver.objects.standing_for(object), cell));
        solution.followed = ObjectGraph::new(&solver, followed);
        solution.merged = FixedBitSet::with_capacity(solver.objects.all.len());
        solution
            .merged
            .extend((0..solver.objects.all.len()).filter(|index| solver.objects.all[*index].merged_into.is_some()));
        for &(object, part) in &solver.outside.exposed_parts {
            let object = solver.objects.standing_for(object);
            solution.exposed_parts.entry(solver.objects[object].data.origin.clone()).or_default().push(part);
        }
        for (&point, &role) in &solver.outside.heap_roles {
            solution.replacements.entry(point.function).or_default().extend(role.map(|role| (point, role)));
        }
        solution.describe_objects(db, program, &solver, &solver.in_other_threads(&graph));
        solution.collect_targets(&solver);
        solution
    }

    fn describe_objects(
        &mut self,
        db: &dyn Db,
        program: Program<'_>,
        solver: &Solver<'_>,
        threaded: &FxHashSet<Symbol>,
    ) {
        let described: Vec<ObjectData> =
            solver.objects.all.values().map(|state| self.describe(db, program, state.data.clone())).collect();
        let picked = |test: &dyn Fn(usize) -> bool| {
            (0..described.len()).filter(|index| test(*index)).map(|index| index as u32).collect::<Vec<_>>()
        };
        // Memory that is reused goes by two objects, and whoever reaches one reaches the other.
        let mut neighbours = self.pointees.clone();
        let mut is_reused = FixedBitSet::with_capacity(described.len());
        for &(object, reused) in &solver.typing.reuses {
            let object = solver.objects.standing_for(object);
            is_reused.insert(object as usize);
            neighbours.add_edge(object, reused);
            neighbours.add_edge(reused, object);
        }
        let exposed = solver.outside.sinks.get(&Party::Unknown).into_iter().flat_map(|sink| solver.objects_of(*sink));
        let mut nameable = self.pointees.closure(picked(&|index| described[index].nameable).into_iter().chain(exposed));
        nameable.extend((0..described.len()).filter(|index| described[*index].lent));
        let roots = picked(&|index| described[index].shared || nameable[index]);
        let shared = neighbours.closure(roots.into_iter().chain(solver.objects_of(HANDED_OVER)));
        let unordered = neighbours.closure(solver.objects_of(UNORDERED));
        let mut handles = solver.trusted_handles(&shared, &self.runs_once, threaded);
        let mut holders = FxHashMap::default();
        for (holder, data) in described.iter().enumerate().filter(|(_, data)| data.ty.pointee().is_some()) {
            let Origin::Global(symbol) = data.origin else { continue };
            for index in self.pointees.pointees(holder) {
                holders.entry(index).and_modify(|one| *one = None).or_insert(Some(symbol));
            }
        }
        for (index, (state, mut data)) in solver.objects.all.values().zip(described).enumerate() {
            if matches!(data.origin, Origin::Reused(_)) && shared[index] {
                self.reused.push(ObjectData { size: data.ty.size(), ..data.clone() });
                data = ObjectData::reused(data.ty);
            } else if !data.is_outside() && data.function().is_none() {
                (data.shared, data.nameable, data.unordered) = (shared[index], nameable[index], unordered[index]);
                data.unique |= state.once_in.is_some_and(|function| self.runs_once.contains(&function));
                data.is_reused = is_reused[index];
                data.holder = holders.get(&(index as u32)).copied().flatten().filter(|_| data.is_heap());
                data.handles = handles.remove(&(index as u32)).unwrap_or_default();
            }
            self.objects.insert(data.origin.clone(), Id::new(data));
        }
    }

    /// What is known of an object without looking at any pointer to it.
    fn describe(&self, db: &dyn Db, program: Program<'_>, mut data: ObjectData) -> ObjectData {
        match data.origin {
            Origin::Global(symbol) => {
                data.per_thread = racelens_ir::variable(db, program, symbol).thread_local;
                (data.shared, data.unique) = (!data.per_thread, !data.per_thread);
                data.nameable = symbol.linkage() == Linkage::External && !data.per_thread;
            }
            Origin::Local { function, .. } => {
                (data.per_thread, data.unique) = (true, self.runs_once.contains(&function))
            }
            _ => {}
        }
        data
    }

    fn collect_targets(&mut self, solver: &Solver<'_>) {
        let mut copies: IndexMap<Symbol, Vec<Node>> = IndexMap::default();
        let mut sizes = FxHashMap::default();
        for instance in &solver.calls.instances {
            copies.entry(instance.function).or_default().push(instance.first_node);
            sizes.insert(instance.function, instance.constraints.node_count);
        }
        let mut known: FxHashMap<PointerSet, PointsToSet> = FxHashMap::default();
        let objects = Vec::from_iter(self.objects.values().copied());
        let target = |pointer: PointerId| {
            let (object, position) = solver.objects.target(pointer);
            Target { object: objects[object as usize], position }
        };
        let mut targets_of = |nodes: &IndexSet<Node>| {
            let mut set = PointerSet::default();
            for &node in nodes {
                set.add(solver.set(node));
            }
            let set = solver.objects.current(set);
            known.entry(set).or_insert_with_key(|set| set.iter().map(target).collect()).clone()
        };
        self.clones = solver.calls.clones(|node| targets_of(&IndexSet::from_iter([solver.graph.resolve(node)])));
        let large = targets_of(&IndexSet::from_iter([LARGE]));
        let mut reached: FxHashMap<PointsToSet, (Functions, bool)> = FxHashMap::default();
        let mut attributed = FxHashSet::default();
        let mut near = FxHashSet::default();
        for (function, firsts) in copies {
            let mut all = Vec::new();
            for node in 0..sizes[&function] {
                let nodes = IndexSet::from_iter(firsts.iter().map(|first| solver.graph.resolve(first + node)));
                let targets = if nodes.iter().eq([&LARGE]) { large.clone() } else { targets_of(&nodes) };
                if !solver.outside.callbacks.is_empty()
                    && firsts.iter().any(|first| solver.outside.lent.contains(&(first + node)))
                {
                    let &mut (functions, is_few) = reached.entry(targets.clone()).or_insert_with(|| {
                        let objects = self.reach_outside(&targets).chain(targets.iter().map(|target| target.object));
                        let objects = IndexSet::from_iter(objects);
                        let functions = objects.iter().filter_map(|object| object.function());
                        let functions =
                            IndexSet::from_iter(functions.filter(|own| solver.outside.callbacks.contains(own)));
                        attributed.extend(functions.iter().copied());
                        let is_few = objects.len() - functions.len() <= FEW_TARGETS;
                        (function_set(functions), is_few)
                    });
                    if is_few && firsts.iter().any(|first| solver.outside.handed.contains(&(first + node))) {
                        near.extend(functions.0.iter().copied());
                    }
                    self.callbacks.insert((function, node), functions);
                }
                all.push(targets);
            }
            self.targets.insert(function, all);
        }
        self.other_callbacks =
            solver.outside.callbacks.iter().copied().filter(|function| !attributed.contains(function)).collect();
        self.other_callbacks.sort();
        self.guesses.far_callbacks = &attributed - &near;
        // Outside code has those from an exported variable, which only a library means it to use.
        if program::entries(solver.db, solver.program).main.is_some() {
            self.guesses.far_callbacks.extend(&self.other_callbacks);
        }
    }

    /// Whether a function can run at all.
    pub fn is_reachable(&self, function: Symbol) -> bool {
        self.is_reachable.contains(&function)
    }

    pub(in crate::memory) fn targets(&self, function: Symbol, node: Node) -> PointsToSet {
        self.targets.get(&function).and_then(|all| all.get(node as usize).cloned()).unwrap_or_default()
    }

    pub(in crate::memory) fn callbacks(&self, function: Symbol, node: Node) -> Option<Functions> {
        self.callbacks.get(&(function, node)).copied().filter(|functions| !functions.0.is_empty())
    }

    /// A variable's object. The solver has not met it if no pointer leads into it or out of it.
    pub(crate) fn object(&self, db: &dyn Db, program: Program<'_>, origin: Origin, ty: Type) -> Object {
        self.objects
            .get(&origin)
            .copied()
            .unwrap_or_else(|| Id::new(self.describe(db, program, ObjectData::new(origin, ty))))
    }

    /// Each object that the solver has met, and those that it holds pointers to.
    pub(in crate::memory) fn contents(&self) -> impl Iterator<Item = (Object, Vec<Object>)> {
        let pointees =
            |index| self.pointees.pointees(index).iter().map(|pointee| self.objects[*pointee as usize]).collect();
        self.merged.zeroes().map(move |index| (self.objects[index], pointees(index)))
    }

    /// All that the solver has met, but for the allocations that another object stands for.
    pub fn objects(&self) -> impl Iterator<Item = Object> {
        self.merged.zeroes().map(|index| self.objects[index])
    }

    /// The objects that stand for the memory of many sites.
    pub fn widened_objects(&self) -> impl Iterator<Item = Object> {
        self.objects.values().copied().filter(|object| object.is_summary())
    }

    /// The parts of a struct that outside code may have as bytes or numbers.
    pub(in crate::memory) fn exposed_parts(&self, origin: &Origin) -> &[ExposedPart] {
        self.exposed_parts.get(origin).map_or(&[], Vec::as_slice)
    }

    /// The objects that outside code can reach from these through at least one stored pointer.
    pub(in crate::memory) fn reach_outside(&self, from: &PointsToSet) -> impl Iterator<Item = Object> + use<'_> {
        let starts = from.iter().filter_map(|target| self.objects.get_index_of(&target.object.origin));
        let reached = self.followed.beyond(starts.map(|start| start as u32));
        reached.into_ones().map(|index| self.objects[index])
    }

    /// The objects that can be reached from these through at least one stored pointer.
    pub fn reach_from<I: IntoIterator<Item = Object>>(&self, from: I) -> impl Iterator<Item = Object> + use<'_, I> {
        let starts = from.into_iter().filter_map(|object| self.objects.get_index_of(&object.origin));
        let reached = self.pointees.beyond(starts.map(|start| start as u32));
        reached.into_ones().filter_map(|index| self.objects.get_index(index)).map(|(_, object)| *object)
    }
}
