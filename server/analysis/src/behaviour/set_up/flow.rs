//! Where a resource may be unready: in one function, and then through the calls and the starts of threads.

use racelens_domains::Range;
use racelens_ir::{Block, Instr, Jump, Op, Operand, Passing, Program, Rvalue, Symbol, Var, program};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::resource::{Action, Change, Preparation, Resource};
use crate::behaviour::Function;
use crate::behaviour::loops::loops;
use crate::locksets::summary::value::satisfying;
use crate::memory::{Object, Origin, Point, Points};
use crate::{IndexSet, Site, memory};

/// The results with which a function may return while the resource is unready. There are none if it is always ready.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Readiness {
    from_ready: Option<Range>,
    from_unready: Option<Range>,
}

fn join(a: Option<Range>, b: Option<Range>) -> Option<Range> {
    a.into_iter().chain(b).reduce(Range::join)
}

/// What the registers of a block hold wherever the resource is unready.
#[derive(Default)]
struct Registers(FxHashMap<Var, Range>);

impl Registers {
    fn of(&self, value: Operand) -> Range {
        match value {
            Operand::Int(number) => Range::exactly(number),
            Operand::Function(_) => Range::except(0),
            Operand::Var(var) => self.0.get(&var).copied().unwrap_or(Range::ALL),
            Operand::Float(_) | Operand::Unknown => Range::ALL,
        }
    }

    fn evaluate(&self, value: &Rvalue) -> Range {
        match *value {
            Rvalue::Use(source) | Rvalue::Retype(source, _) => self.of(source),
            Rvalue::Binary(operator, _, left, Operand::Int(right)) if operator.compares() => {
                let Ok(right) = i64::try_from(right) else { return Range::ALL };
                let can = |operator| self.of(left).meet(satisfying(operator, right)).is_some();
                Range::between((!can(operator.negated())).into(), can(operator).into())
            }
            _ => Range::ALL,
        }
    }
}

/// How a block ends.
struct End {
    /// Absent if the resource is ready there.
    registers: Option<Registers>,
    /// The successors in which the resource may be unready.
    next: Vec<usize>,
}

/// What is known of one resource in all of a program's functions.
#[derive(Debug, Default, PartialEq, Eq)]
struct States {
    /// A function that has none leaves the resource alone.
    readiness: FxHashMap<Symbol, Readiness>,
    entered_unready: FxHashSet<Symbol>,
    /// What the instructions that set the resource up or free it may also be doing that to.
    siblings: FxHashSet<Object>,
}

/// One function's code, as it bears on a resource.
struct Flow<'a, 'db> {
    resource: Resource,
    states: &'a States,
    code: Function<'db>,
    /// For each instruction of each block.
    points: Vec<Vec<Option<Point>>>,
    returns_pointer: bool,
}

impl<'a, 'db> Flow<'a, 'db> {
    fn new(
        db: &'db dyn Db,
        program: Program<'db>,
        resource: Resource,
        states: &'a States,
        function: Symbol,
    ) -> Option<Self> {
        let code = Function::new(db, program, function)?;
        let mut numbering = Points::new(function);
        let of_block = |block: &Block| block.instrs.iter().map(|instr| numbering.next(&instr.op)).collect();
        let signature = program::function_type(db, program, function).and_then(|ty| ty.signature());
        let returns_pointer = signature.is_some_and(|signature| signature.result.pointee().is_some());
        Some(Self { resource, states, code, points: code.body.blocks.iter().map(of_block).collect(), returns_pointer })
    }

    /// Whether a call of a function that serves several objects is given one of the others.
    fn is_for_another(&self, arguments: &[Passing]) -> bool {
        let mut is_sibling = false;
        for argument in arguments {
            let targets = self.code.facts.of_operand(argument.value);
            let size = argument.pointee.filter(|ty| ty.is_aggregate()).and_then(|ty| ty.size());
            if self.resource.is_within(&targets, size) {
                return false;
            }
            is_sibling |= targets.iter().any(|target| self.states.siblings.contains(&target.object));
        }
        is_sibling
    }

    /// What an instruction may give while it leaves the resource unready. There is nothing if it never does so.
    fn after(&self, instr: &Instr, point: Option<Point>, is_unready: bool) -> Option<Range> {
        let unchanged = is_unready.then_some(Range::ALL);
        match self.resource.action(self.code, instr, point).map(|action| action.change) {
            Some(Change::Born) => return Some(Range::except(0)),
            Some(Change::TornDown) => return Some(Range::ALL),
            Some(Change::SetUp | Change::Gone) => return None,
            None => {}
        }
        let Op::Call { arguments, .. } = &instr.op else { return unchanged };
        let after_call = |callee: &Symbol| {
            // An allocation wrapper makes another object for each of its calls.
            let mut wrappers = self.resource.allocation().windows(2);
            let is_other_allocation = wrappers.any(|pair| pair[0].function == *callee && Some(pair[1]) != point);
            match self.states.readiness.get(callee) {
                Some(readiness) if !is_other_allocation && !self.is_for_another(arguments) => {
                    if is_unready {
                        readiness.from_unready
                    } else {
                        readiness.from_ready
                    }
                }
                _ => unchanged,
            }
        };
        let callees = self.code.callees(&instr.op);
        if callees.is_empty() { unchanged } else { callees.iter().map(after_call).fold(None, join) }
    }

    /// `visit` sees each instruction at which the resource may be unready.
    fn run_block(&self, index: usize, mut is_unready: bool, visit: &mut dyn FnMut(&Instr)) -> End {
        let block = &self.code.body.blocks[index];
        let mut registers = Registers::default();
        for (instr, point) in block.instrs.iter().zip(&self.points[index]) {
            if is_unready {
                visit(instr);
            }
            // What follows such an instruction is unready whatever held before it.
            if self.after(instr, *point, false).is_some() {
                registers = Registers::default();
            }
            let result = self.after(instr, *point, is_unready);
            is_unready = result.is_some();
            let value = match &instr.op {
                Op::Assign(_, value) => registers.evaluate(value),
                // Whoever is not the first finds the work done.
                Op::OnceBegin { .. } => Range::except(0),
                _ => result.unwrap_or(Range::ALL),
            };
            if let Some(dst) = instr.op.defines() {
                registers.0.insert(dst, value);
            }
        }
        if !is_unready {
            return End { registers: None, next: Vec::new() };
        }
        let next = match block.jump {
            Jump::Branch(test, then, _) if !registers.of(test).contains(0) => vec![then.index()],
            Jump::Branch(test, _, otherwise) if registers.of(test).constant() == Some(0) => vec![otherwise.index()],
            _ => block.jump.successors().iter().map(|next| next.index()).collect(),
        };
        End { registers: Some(registers), next }
    }

    /// The results with which the function may return while the resource is unready.
    fn run(&self, is_entered_unready: bool, visit: &mut dyn FnMut(&Instr)) -> Option<Range> {
        let body = self.code.body;
        let is_local =
            matches!(self.resource.object.origin, Origin::Local { function, .. } if function == self.code.symbol);
        let sets_up = |index: &usize| self.run_block(*index, true, &mut |_| {}).registers.is_none();
        let mut covering = loops(body, &|_| self.states.readiness.contains_key(&self.code.symbol));
        covering.retain(|round| self.resource.stands_for_many() && round.blocks.iter().any(sets_up));
        let mut unready = vec![false; body.blocks.len()];
        unready[0] = is_entered_unready || is_local;
        let mut pending = Vec::from_iter((0..body.blocks.len()).rev());
        let mut results = None;
        while let Some(index) = pending.pop() {
            let End { registers, mut next } = self.run_block(index, unready[index], visit);
            if let (Jump::Return(value), Some(registers)) = (&body.blocks[index].jump, registers) {
                let is_constructor = self.returns_pointer && self.resource.object.is_heap() && !is_entered_unready;
                let possible = if is_constructor { Range::except(0) } else { Range::ALL };
                results = join(results, registers.of(*value).meet(possible));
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
            for block in next {
                if !unready[block] {
                    unready[block] = true;
                    pending.push(block);
                }
            }
        }
        if is_local { is_entered_unready.then_some(Range::ALL) } else { results }
    }

    /// The functions that an instruction calls, starts, or hands to code that may call them.
    fn entered_by(&self, instr: &Instr) -> Vec<Symbol> {
        let mut functions = self.code.callees(&instr.op);
        match &instr.op {
            Op::Spawn { function, .. } | Op::Register { function, .. } => {
                functions.extend(self.code.facts.callees(*function).functions);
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
fn states<'db>(db: &'db dyn Db, program: Program<'db>, resource: Resource) -> States {
    let solution = memory::solution(db, program);
    let mut states = States::default();
    let mut changing = Vec::new();
    let mut preparing = Vec::new();
    for code in Function::all(db, program) {
        for Action { change, targets } in resource.actions(code) {
            changing.push(code.symbol);
            if change == Change::SetUp {
                preparing.push(code.symbol);
            }
            if targets.len() > 1 {
                states.siblings.extend(targets.iter().map(|target| target.object));
            }
        }
    }
    let mut unready_from_entry = Vec::new();
    match resource.object.origin {
        Origin::Local { function, .. } => changing.push(function),
        Origin::Global(variable) if resource.preparation != Preparation::Bytes && !preparing.contains(&variable) => {
            unready_from_entry.push(Symbol::start());
            unready_from_entry.extend(&memory::facts(db, program, Symbol::start()).other_callbacks);
        }
        // What outside code hands to a function that sets it up is not ready before that.
        Origin::Outside(..) => {
            let entries = solution.entry_points.iter().chain(&program::entries(db, program).constructors);
            let preparing = memory::call_graph(db, program).with_callers(preparing);
            unready_from_entry.extend(entries.filter(|entry| preparing.contains(entry)));
        }
        _ => {}
    }
    let mut affected = Vec::from_iter(memory::call_graph(db, program).with_callers(changing));
    affected.sort();
    states.readiness = affected.iter().map(|function| (*function, Readiness::default())).collect();
    let mut pending = IndexSet::from_iter(affected.iter().copied());
    while let Some(function) = pending.pop() {
        let Some(flow) = Flow::new(db, program, resource, &states, function) else { continue };
        let old = states.readiness[&function];
        let from_ready = join(old.from_ready, flow.run(false, &mut |_| {}));
        let from_unready = join(join(old.from_unready, from_ready), flow.run(true, &mut |_| {}));
        let new = Readiness { from_ready, from_unready };
        if new != old {
            states.readiness.insert(function, new);
            pending.extend(memory::call_graph(db, program).callers.get(&function).into_iter().flatten());
        }
    }
    let mut entered = FxHashSet::from_iter(unready_from_entry);
    let mut pending = Vec::from_iter(affected.into_iter().chain(entered.iter().copied()));
    while let Some(function) = pending.pop() {
        let Some(flow) = Flow::new(db, program, resource, &states, function) else { continue };
        let mut callees = Vec::new();
        flow.run(entered.contains(&function), &mut |instr| callees.extend(flow.entered_by(instr)));
        for callee in callees {
            if entered.insert(callee) {
                pending.push(callee);
            }
        }
    }
    States { entered_unready: entered, ..states }
}

pub(super) fn is_ready(db: &dyn Db, program: Program<'_>, resource: Resource, site: Site) -> bool {
    let states = states(db, program, resource);
    let Some(flow) = Flow::new(db, program, resource, states, site.function) else { return false };
    let mut is_ready = true;
    flow.run(states.entered_unready.contains(&site.function), &mut |instr| is_ready &= !site.span.contains(instr.span));
    is_ready
}
