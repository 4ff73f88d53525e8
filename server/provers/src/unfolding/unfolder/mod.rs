//! Builds the [`Graph`] by running the IR symbolically. This file has the calls and the branches.
//!
//! A local variable is kept out of memory as long as its address goes nowhere, and a loop is unrolled as long as it seems to
//! be counted. A pass that finds such a guess wrong notes that in its [`Corrections`], and the program is unfolded again.

mod addresses;
mod instructions;
mod loops;

use std::collections::BTreeMap;

use racelens_ir::types::Scalar;
use racelens_ir::{BinOp, Body, Jump, NaturalLoop, Order, Program, Symbol, Var};
use racelens_syntax::{Db, Span};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::{SmallVec, smallvec};

use super::{Placement, Repair};
use crate::unfolding::graph::{
    BranchCondition, Event, Failure, Graph, Loop, Node, Object, Phi, Route, Stored, Term, Thread, ThreadEnd,
};
use racelens_analysis::Site;

const MAX_NODES: usize = 3000;
const MAX_STEPS: usize = 20_000;
const MAX_PASSES: usize = 6;
const MAX_CALLS: usize = 24;

/// A local variable whose address is taken, by its function.
type Variable = (Symbol, Var);

/// A loop of the IR, by its function and the block that is its head.
type LoopHead = (Symbol, usize);

/// A cell of a private variable that some loop changes.
#[derive(PartialEq, Eq, Hash)]
struct LoopWrite {
    head: LoopHead,
    variable: Variable,
    offset: i64,
}

/// The guesses that earlier passes have found wrong.
#[derive(Default)]
struct Corrections {
    /// The variables that must be in memory.
    shared: FxHashSet<Variable>,
    /// The loops that can't be unrolled.
    uncounted: FxHashSet<LoopHead>,
    changed: FxHashSet<LoopWrite>,
}

impl Corrections {
    fn len(&self) -> usize {
        self.shared.len() + self.uncounted.len() + self.changed.len()
    }
}

/// The start of a value in a private variable.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Cell {
    object: usize,
    offset: i64,
}

/// The symbolic state on one path through a thread.
#[derive(Clone)]
struct Path {
    node: usize,
    registers: Vec<Term>,
    /// What the private variables hold.
    cells: BTreeMap<Cell, Stored>,
    /// The repair's fences whose statements it is in, as bits.
    inside: u128,
}

/// Whether a path gets past an instruction or a call.
enum Flow<T> {
    Continues(T),
    Ends,
}

/// One inlined call.
struct Frame<'db> {
    function: Symbol,
    body: &'db Body,
    loops: Vec<NaturalLoop>,
    caller: Option<usize>,
    loop_id: usize,
    objects: FxHashMap<Var, usize>,
    /// The paths that have come to each block.
    pending: Vec<Vec<Path>>,
    returns: Vec<(Path, Term)>,
    /// The jumps that a constant has ruled out, from block to block.
    untaken: Vec<(usize, usize)>,
}

/// A static variable, or one thread's copy of a thread-local one.
#[derive(PartialEq, Eq, Hash)]
struct Static {
    symbol: Symbol,
    thread: Option<usize>,
}

/// The state of one pass over the program.
struct Unfolder<'a, 'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    repair: &'a Repair,
    corrections: &'a mut Corrections,
    graph: Graph,
    thread: usize,
    loop_id: usize,
    route: Option<usize>,
    calls: Vec<Symbol>,
    /// Of the current thread.
    exits: Vec<(Path, Term)>,
    statics: FxHashMap<Static, usize>,
    /// The objects that are kept out of memory.
    private: FxHashMap<usize, Variable>,
    is_initialising: bool,
    has_outside: bool,
    steps: usize,
}

/// There is no graph if the program is too large, or does what the graph can't show.
pub(super) fn unfold(db: &dyn Db, program: Program<'_>, repair: &Repair) -> Option<Graph> {
    let mut corrections = Corrections::default();
    for _ in 0..MAX_PASSES {
        let known = corrections.len();
        let graph = Graph {
            loops: vec![Loop::default()],
            objects: vec![Object { is_fleeting: true, ..Object::default() }],
            ..Graph::default()
        };
        let mut unfolder = Unfolder {
            db,
            program,
            repair,
            corrections: &mut corrections,
            graph,
            thread: 0,
            loop_id: 0,
            route: None,
            calls: Vec::new(),
            exits: Vec::new(),
            statics: FxHashMap::default(),
            private: FxHashMap::default(),
            is_initialising: false,
            has_outside: false,
            steps: 0,
        };
        unfolder.start(Symbol::start(), &[], None)?;
        unfolder.expose_globals();
        let mut graph = unfolder.graph;
        if corrections.len() == known {
            graph.complete();
            return Some(graph);
        }
    }
    None
}

impl<'db> Unfolder<'_, 'db> {
    fn node(&mut self, before: SmallVec<[usize; 2]>, condition: Option<BranchCondition>, event: Event) -> usize {
        let nodes = &self.graph.nodes;
        let dominator = before.iter().copied().reduce(|mut a, mut b| {
            while a != b {
                let later = if a > b { &mut a } else { &mut b };
                *later = nodes[*later].dominator.unwrap_or(0);
            }
            a
        });
        let thread = self.thread;
        let loop_id = self.loop_id;
        let route = self.route;
        self.graph.nodes.push(Node { thread, loop_id, before, dominator, condition, event, route });
        self.graph.nodes.len() - 1
    }

    fn emit(&mut self, path: &mut Path, event: Event) -> usize {
        path.node = self.node(smallvec![path.node], None, event);
        path.node
    }

    /// The path on which a test comes out one way, unless it never does.
    fn assume(&mut self, path: &Path, test: Term, holds: bool) -> Option<Path> {
        match test {
            Term::Int(value) => ((value != 0) == holds).then(|| path.clone()),
            Term::Function(_) => holds.then(|| path.clone()),
            Term::Address(object, _) if !self.graph.objects[object].is_fleeting => holds.then(|| path.clone()),
            _ => {
                let node = self.node(smallvec![path.node], Some(BranchCondition { test, holds }), Event::None);
                Some(Path { node, ..path.clone() })
            }
        }
    }

    fn phi(&mut self, node: usize, inputs: SmallVec<[Term; 2]>) -> Term {
        if inputs.iter().all(|input| *input == inputs[0]) {
            return inputs[0];
        }
        for input in &inputs {
            self.leak(*input);
        }
        self.graph.phis.push(Phi { node, inputs });
        Term::Phi(self.graph.phis.len() - 1)
    }

    /// Makes one path of several. Only the `live` registers keep their values.
    fn merge(&mut self, mut paths: Vec<Path>, live: impl Iterator<Item = usize>) -> Option<Path> {
        if paths.len() < 2 {
            return paths.pop();
        }
        let node = self.node(paths.iter().map(|path| path.node).collect(), None, Event::None);
        let mut merged = Path { node, registers: vec![Term::Unknown; paths[0].registers.len()], ..paths[0].clone() };
        for register in live {
            merged.registers[register] = self.phi(node, paths.iter().map(|path| path.registers[register]).collect());
        }
        let all = paths.iter().flat_map(|path| path.cells.clone()).collect::<BTreeMap<_, _>>();
        for (&key, &Stored { size, .. }) in &all {
            let cells =
                paths.iter().map(|path| path.cells.get(&key).copied().unwrap_or(Stored { size, value: Term::Unknown }));
            let is_alike = cells.clone().all(|cell| cell.size == size);
            let mut earlier = merged.cells.range(Cell { offset: 0, ..key }..key);
            if !is_alike || earlier.any(|(at, cell)| at.offset + cell.size as i64 > key.offset) {
                self.leak(Term::Address(key.object, 0));
            }
            let value = self.phi(node, cells.map(|cell| cell.value).collect());
            merged.cells.insert(key, Stored { size, value });
        }
        Some(merged)
    }

    /// Makes one path of several that each have a result.
    fn merge_results(&mut self, paths: Vec<(Path, Term)>) -> Option<(Path, Term)> {
        let paths = paths.into_iter().map(|(path, result)| Path { registers: vec![result], ..path });
        let merged = self.merge(paths.collect(), 0..1)?;
        let result = merged.registers[0];
        Some((merged, result))
    }

    /// Unfolds a whole thread, and gives its index.
    fn start(&mut self, function: Symbol, arguments: &[Term], parent: Option<usize>) -> Option<usize> {
        let thread = self.graph.threads.len();
        let start = self.graph.nodes.len();
        let outer = std::mem::replace(&mut self.thread, thread);
        let exits = std::mem::take(&mut self.exits);
        self.graph.threads.push(Thread { function, start, end: None });
        for argument in arguments {
            self.leak(*argument);
        }
        let node = self.node(parent.into_iter().collect(), None, Event::Sync);
        let returned =
            self.call(function, arguments, Path { node, registers: Vec::new(), cells: BTreeMap::new(), inside: 0 })?;
        let mut ends = std::mem::replace(&mut self.exits, exits);
        if let Flow::Continues(returned) = returned {
            ends.push(returned);
        }
        for (path, _) in &mut ends {
            path.cells.clear();
        }
        if let Some((mut path, result)) = self.merge_results(ends) {
            self.leak(result);
            let node = self.emit(&mut path, Event::Sync);
            self.graph.threads[thread].end = Some(ThreadEnd { node, result });
        }
        self.thread = outer;
        Some(thread)
    }

    /// Inlines a call. There is no result if the graph can't show what the function does.
    fn call(&mut self, function: Symbol, arguments: &[Term], path: Path) -> Option<Flow<(Path, Term)>> {
        let body = racelens_ir::body(self.db, self.program, function).filter(|body| body.can_be_inlined())?;
        if self.calls.len() > MAX_CALLS || self.calls.iter().filter(|caller| **caller == function).count() > 2 {
            return None;
        }
        let mut registers = vec![Term::Unknown; body.locals.len()];
        for (register, value) in registers.iter_mut().zip(arguments).take(body.parameters) {
            *register = *value;
        }
        for extra in arguments.iter().skip(body.parameters) {
            self.leak(*extra);
        }
        let mut frame = Frame {
            function,
            body,
            loops: body.natural_loops(&|_| true),
            caller: self.route,
            loop_id: self.loop_id,
            objects: FxHashMap::default(),
            pending: vec![Vec::new(); body.blocks.len()],
            returns: Vec::new(),
            untaken: Vec::new(),
        };
        frame.pending.first_mut()?.push(Path { registers, inside: 0, ..path.clone() });
        self.calls.push(function);
        self.run(&mut frame, 0..body.blocks.len(), None)?;
        self.calls.pop();
        self.route = frame.caller;
        for (returned, _) in &mut frame.returns {
            returned.cells.retain(|cell, _| !frame.objects.values().any(|own| *own == cell.object));
        }
        let Some((own, result)) = self.merge_results(frame.returns) else { return Some(Flow::Ends) };
        Some(Flow::Continues((Path { registers: path.registers, inside: path.inside, ..own }, result)))
    }

    /// Moves on to some tokens, past any fence that the repair puts in between.
    fn enter(&mut self, frame: &Frame<'db>, path: &mut Path, span: Span) {
        let site = Site { function: frame.function, span };
        if frame.body.synthetic {
            self.route = frame.caller;
            return;
        }
        let route = Route { site, caller: frame.caller };
        if self.graph.routes.last() != Some(&route) {
            self.graph.routes.push(route);
        }
        self.route = Some(self.graph.routes.len() - 1);
        for (fence, bit) in self.repair.fences.iter().zip(0..u128::BITS) {
            let is_inside = fence.statement.function == frame.function && fence.statement.span.contains(span);
            if is_inside != (path.inside & 1 << bit != 0) {
                path.inside ^= 1 << bit;
                if is_inside == (fence.placement == Placement::Before) {
                    self.emit(path, Event::Fence(Order::SeqCst));
                }
            }
        }
    }

    fn go(&mut self, frame: &mut Frame<'db>, from: usize, to: usize, path: Option<Path>) {
        let Some(mut path) = path else {
            frame.untaken.push((from, to));
            return;
        };
        let block = &frame.body.blocks[to];
        self.enter(frame, &mut path, block.instrs.first().map_or(block.jump_span, |instr| instr.span));
        frame.pending[to].push(path);
    }

    fn block(&mut self, frame: &mut Frame<'db>, index: usize, mut path: Path) -> Option<()> {
        let block = &frame.body.blocks[index];
        self.steps += block.instrs.len() + 1 + path.cells.len() / 8;
        if self.steps > MAX_STEPS || self.graph.nodes.len() > MAX_NODES {
            return None;
        }
        for instr in &block.instrs {
            self.enter(frame, &mut path, instr.span);
            match self.instruction(frame, path, instr)? {
                Flow::Continues(next) => path = next,
                Flow::Ends => return Some(()),
            }
        }
        self.enter(frame, &mut path, block.jump_span);
        let value = block.jump.value().map_or(Term::Unknown, |operand| path.value(operand));
        match block.jump {
            Jump::Goto(to) => self.go(frame, index, to.index(), Some(path)),
            Jump::Branch(_, then, otherwise) => {
                for (to, holds) in [(then, true), (otherwise, false)] {
                    let taken = self.assume(&path, value, holds);
                    self.go(frame, index, to.index(), taken);
                }
            }
            Jump::Switch { ref cases, default, .. } => {
                let wide = Scalar::Int { bits: 128, signed: true };
                let mut rest = Some(path);
                for &(least, most, to) in cases {
                    let bounds = [(BinOp::Ge, least), (BinOp::Le, most)];
                    let [above, below] = bounds.map(|(op, bound)| self.binary(op, wide, value, Term::Int(bound)));
                    let test = self.binary(BinOp::And, wide, above, below);
                    let taken = rest.as_ref().and_then(|rest| self.assume(rest, test, true));
                    self.go(frame, index, to.index(), taken);
                    rest = rest.and_then(|rest| self.assume(&rest, test, false));
                }
                self.go(frame, index, default.index(), rest);
            }
            Jump::Return(_) => frame.returns.push((path, value)),
            Jump::ExitThread(_) => self.exits.push((path, value)),
            Jump::Fail => {
                let node = self.emit(&mut path, Event::None);
                let site = self.graph.route(node).next()?;
                self.graph.failures.push(Failure { site, node });
            }
            Jump::Exit | Jump::Unreachable => {}
            Jump::LongJump => return None,
        }
        Some(())
    }
}
