//! Where a cell may be unready: in one function, and then through the calls and the starts of threads.

use racelens_ir::{BinOp, Block, Instr, Jump, Op, Operand, Passing, Program, Rvalue, Symbol, Var, program};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::cell::{Cell, Event, Preparation};
use crate::behaviour::loops::loops;
use crate::behaviour::{Function, with_callers};
use crate::objects::{Object, Origin, Point};
use crate::pointers::{self, Points};
use crate::{IndexSet, Site};

/// Whether a function may return with the cell unready.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Summary {
    from_ready: bool,
    from_unready: bool,
}

#[derive(Debug, Default, PartialEq, Eq)]
struct States {
    /// A function that has none leaves the cell alone.
    summaries: FxHashMap<Symbol, Summary>,
    entered_unready: FxHashSet<Symbol>,
    /// What the instructions that set the cell up or free it may also be doing that to.
    siblings: FxHashSet<Object>,
}

/// One function's code, as it bears on a cell.
struct Flow<'a, 'db> {
    cell: Cell,
    states: &'a States,
    code: Function<'db>,
    /// For each instruction of each block.
    points: Vec<Vec<Option<Point>>>,
    returns_pointer: bool,
}

impl<'a, 'db> Flow<'a, 'db> {
    fn new(db: &'db dyn Db, program: Program<'db>, cell: Cell, states: &'a States, function: Symbol) -> Option<Self> {
        let (code, mut numbering) = (Function::new(db, program, function)?, Points::new(function));
        let of_block = |block: &Block| block.instrs.iter().map(|instr| numbering.next(&instr.op)).collect();
        let signature = program::function_type(db, program, function).and_then(|ty| ty.signature());
        let returns_pointer = signature.is_some_and(|signature| signature.result.pointee().is_some());
        Some(Self { cell, states, code, points: code.body.blocks.iter().map(of_block).collect(), returns_pointer })
    }

    /// Whether a call of a function that serves several objects is given one of the others.
    fn is_for_another(&self, arguments: &[Passing]) -> bool {
        let mut is_sibling = false;
        for argument in arguments {
            let targets = self.code.facts.of_operand(argument.value);
            let size = argument.pointee.filter(|ty| ty.is_aggregate()).and_then(|ty| ty.size());
            if self.cell.is_within(&targets, size) {
                return false;
            }
            is_sibling |= targets.iter().any(|target| self.states.siblings.contains(&target.object));
        }
        is_sibling
    }

    /// Whether the cell may be unready after an instruction.
    fn after(&self, instr: &Instr, point: Option<Point>, is_unready: bool) -> bool {
        if let Some((event, _)) = self.cell.event(self.code, instr, point) {
            return matches!(event, Event::Born | Event::TornDown);
        }
        let Op::Call { arguments, .. } = &instr.op else { return is_unready };
        let after_call = |callee: &Symbol| {
            // An allocation wrapper makes another object for each of its calls.
            let mut wrappers = self.cell.allocation().windows(2);
            let is_other_allocation = wrappers.any(|pair| pair[0].function == *callee && Some(pair[1]) != point);
            match self.states.summaries.get(callee) {
                Some(summary) if !is_other_allocation && is_unready => {
                    summary.from_unready || self.is_for_another(arguments)
                }
                Some(summary) if !is_other_allocation => summary.from_ready && !self.is_for_another(arguments),
                _ => is_unready,
            }
        };
        let callees = self.code.callees(&instr.op);
        if callees.is_empty() { is_unready } else { callees.iter().any(after_call) }
    }

    /// Runs a block, and gives the successors in which the cell may be unready. `visit` sees each instruction at which
    /// it may be.
    fn run_block(&self, index: usize, mut is_unready: bool, visit: &mut dyn FnMut(&Instr)) -> (bool, Vec<usize>) {
        let block = &self.code.body.blocks[index];
        // The registers that are known not to be zero, or to be zero, wherever the cell is unready.
        let mut is_nonzero: FxHashMap<Var, bool> = FxHashMap::default();
        for (instr, point) in block.instrs.iter().zip(&self.points[index]) {
            if is_unready {
                visit(instr);
            }
            let was_unready = is_unready;
            is_unready = self.after(instr, *point, was_unready);
            let Some(dst) = instr.op.defines() else { continue };
            let known = |value: Operand| is_nonzero.get(&value.var()?).copied();
            let value = match instr.op {
                Op::Assign(_, Rvalue::Use(source) | Rvalue::Retype(source, _)) => known(source),
                Op::Assign(_, Rvalue::Binary(BinOp::Ne, _, source, Operand::Int(0))) => known(source),
                Op::Assign(_, Rvalue::Binary(BinOp::Eq, _, source, Operand::Int(0))) => known(source).map(|own| !own),
                // Whoever is not the first finds the work done.
                Op::OnceBegin { .. } => Some(true),
                _ if is_unready
                    && !was_unready
                    && self.code.facts.targets(dst).iter().any(|own| own.object == self.cell.object) =>
                {
                    Some(true)
                }
                _ => None,
            };
            match value {
                Some(value) => is_nonzero.insert(dst, value),
                None => is_nonzero.remove(&dst),
            };
        }
        let next = match block.jump {
            _ if !is_unready => Vec::new(),
            Jump::Branch(Operand::Function(_), then, _) => vec![then.index()],
            Jump::Branch(Operand::Var(test), then, otherwise) if is_nonzero.contains_key(&test) => {
                vec![if is_nonzero[&test] { then } else { otherwise }.index()]
            }
            _ => block.jump.successors().iter().map(|next| next.index()).collect(),
        };
        (is_unready, next)
    }

    /// Whether the function may return with the cell unready.
    fn run(&self, is_entered_unready: bool, visit: &mut dyn FnMut(&Instr)) -> bool {
        let body = self.code.body;
        let is_local =
            matches!(self.cell.object.origin, Origin::Local { function, .. } if function == self.code.symbol);
        let sets_up = |index: &usize| !self.run_block(*index, true, &mut |_| {}).0;
        let mut covering = loops(body, &|_| self.states.summaries.contains_key(&self.code.symbol));
        covering.retain(|round| self.cell.stands_for_many() && round.blocks.iter().any(sets_up));
        let mut unready = vec![false; body.blocks.len()];
        unready[0] = is_entered_unready || is_local;
        let (mut pending, mut returns_unready) = (Vec::from_iter((0..body.blocks.len()).rev()), false);
        while let Some(index) = pending.pop() {
            let (is_unready, mut next) = self.run_block(index, unready[index], visit);
            if let Jump::Return(value) = body.blocks[index].jump {
                let has_failed = self.returns_pointer && value == Operand::Int(0) && self.cell.object.is_heap();
                returns_unready |= is_unready && (is_entered_unready || !has_failed);
            }
            // Such a loop is left as a round of it leaves things, and not as it is entered.
            for round in covering.iter().filter(|round| round.blocks.contains(&index)) {
                if index == round.head {
                    next.retain(|block| round.blocks.contains(block));
                }
                if next.contains(&round.head) {
                    next.extend(round.exits_of(round.head));
                }
            }
            pending.extend(next.into_iter().filter(|block| !std::mem::replace(&mut unready[*block], true)));
        }
        if is_local { is_entered_unready } else { returns_unready }
    }

    /// The functions that an instruction calls, starts, or hands to code that may call them.
    fn entered_by(&self, instr: &Instr) -> Vec<Symbol> {
        let mut functions = self.code.callees(&instr.op);
        match &instr.op {
            Op::Spawn { function, .. } | Op::Register { function, .. } => {
                functions.extend(self.code.functions(*function));
                functions.extend(self.code.facts.callbacks(*function).iter().flat_map(|set| &set.get().0));
            }
            Op::Call { arguments, .. } => {
                let handed = arguments
                    .iter()
                    .filter_map(|argument| self.code.facts.callbacks(Operand::Var(argument.value.var()?)));
                functions.extend(handed.flat_map(|set| &set.get().0));
                functions.extend(arguments.iter().filter_map(|argument| match argument.value {
                    Operand::Function(function) if self.code.solution.entry_points.contains(&function) => {
                        Some(function)
                    }
                    _ => None,
                }));
            }
            _ => {}
        }
        functions
    }
}

#[salsa::tracked]
fn states<'db>(db: &'db dyn Db, program: Program<'db>, cell: Cell) -> States {
    let (solution, mut states) = (pointers::solution(db, program), States::default());
    let (mut eventful, mut preparing) = (Vec::new(), Vec::new());
    for code in Function::all(db, program) {
        for (event, targets) in cell.events(code) {
            eventful.push(code.symbol);
            if event == Event::SetUp {
                preparing.push(code.symbol);
            }
            if targets.len() > 1 {
                states.siblings.extend(targets.iter().map(|target| target.object));
            }
        }
    }
    let mut unready_from_entry = Vec::new();
    match cell.object.origin {
        Origin::Local { function, .. } => eventful.push(function),
        Origin::Global(variable) if cell.preparation != Preparation::Bytes && !preparing.contains(&variable) => {
            unready_from_entry.push(Symbol::start());
            unready_from_entry.extend(&pointers::facts(db, program, Symbol::start()).other_callbacks);
        }
        // What outside code hands to a function that sets it up is not ready before that.
        Origin::Outside(_) => {
            let entries = solution.entry_points.iter().chain(&program::entries(db, program).constructors);
            let preparing = with_callers(solution, preparing);
            unready_from_entry.extend(entries.filter(|entry| preparing.contains(entry)));
        }
        _ => {}
    }
    let mut affected = Vec::from_iter(with_callers(solution, eventful));
    affected.sort();
    states.summaries = affected.iter().map(|function| (*function, Summary::default())).collect();
    let mut pending = IndexSet::from_iter(affected.iter().copied());
    while let Some(function) = pending.pop() {
        let Some(flow) = Flow::new(db, program, cell, &states, function) else { continue };
        let old = states.summaries[&function];
        let from_ready = old.from_ready || flow.run(false, &mut |_| {});
        let new = Summary { from_ready, from_unready: old.from_unready || from_ready || flow.run(true, &mut |_| {}) };
        if new != old {
            states.summaries.insert(function, new);
            pending.extend(solution.callers.get(&function).into_iter().flatten());
        }
    }
    let mut entered = FxHashSet::from_iter(unready_from_entry);
    let mut pending = Vec::from_iter(affected.into_iter().chain(entered.iter().copied()));
    while let Some(function) = pending.pop() {
        let Some(flow) = Flow::new(db, program, cell, &states, function) else { continue };
        let mut callees = Vec::new();
        flow.run(entered.contains(&function), &mut |instr| callees.extend(flow.entered_by(instr)));
        pending.extend(callees.into_iter().filter(|callee| entered.insert(*callee)));
    }
    States { entered_unready: entered, ..states }
}

pub(super) fn is_ready(db: &dyn Db, program: Program<'_>, cell: Cell, site: Site) -> bool {
    let states = states(db, program, cell);
    let Some(flow) = Flow::new(db, program, cell, states, site.function) else { return false };
    let mut is_ready = true;
    flow.run(states.entered_unready.contains(&site.function), &mut |instr| is_ready &= !site.span.contains(instr.span));
    is_ready
}
