//! Makes flat [`Code`] of the IR. This file has the calls and the control flow.
//!
//! Every call is inlined. A local variable whose address is only followed becomes registers. A pass that finds such an address
//! put to another use notes that, and the program is flattened again with a node for that variable.

mod callers;
mod cells;
mod code;
mod instructions;
mod passages;
mod registers;
mod swaps;

use racelens_ir::structures::Structure;
use racelens_ir::types::Scalar;
use racelens_ir::{BinOp, Jump, Operand, Program, Symbol, Type, Var, body};
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

pub(crate) use cells::{Cell, CountedPointer, HalfOrder, cells, value_cell};
pub(crate) use code::*;
use racelens_analysis::locksets::lock_pairs::Design;
use racelens_analysis::{Site, memory};
pub(crate) use registers::Registers;

const MAX_LINES: usize = 4000;
const MAX_VARIABLES: usize = 48;
const MAX_PASSES: usize = 6;
const UNKNOWN: Argument = Argument::Constant(Constant::Unknown);

/// What a register of the IR stands for.
#[derive(Clone, Copy, PartialEq)]
enum Term {
    Argument(Argument),
    Function(Symbol),
    /// An address in a variable that is kept in registers.
    Slot(usize, i64),
}

impl From<Constant> for Term {
    fn from(value: Constant) -> Self {
        Self::Argument(Argument::Constant(value))
    }
}

/// The registers that stand for the cells of a local variable.
struct Slots {
    variable: (Symbol, Var),
    cells: Vec<(Cell, Register)>,
}

/// One inlined call.
struct Frame {
    function: Symbol,
    /// For a variable in memory, its address.
    terms: Vec<Option<Term>>,
    /// How often each is set.
    definitions: Vec<usize>,
    swaps: swaps::Swaps,
}

/// The state of one pass over the program.
struct Flattener<'a, 'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    code: Code,
    registers: usize,
    slots: Vec<Slots>,
    in_memory: &'a mut FxHashSet<(Symbol, Var)>,
    calls: Vec<Symbol>,
    site: Option<Site>,
    allocations_fail: bool,
}

/// What flat code is made of.
#[derive(Clone, Copy)]
pub(crate) enum Subject<'a> {
    Program,
    /// Any number of callers of a declared object.
    Structure(Structure),
    /// One thread that goes through a lock once, in any of its ways.
    Lock(&'a Design),
}

/// There is none if it is too large.
pub(crate) fn flatten(db: &dyn Db, program: Program<'_>, subject: Subject<'_>) -> Option<Code> {
    let mut in_memory = FxHashSet::default();
    for _ in 0..MAX_PASSES {
        let known = in_memory.len();
        let code = Code::default();
        let allocations_fail = matches!(subject, Subject::Program);
        let mut flattener = Flattener {
            db,
            program,
            code,
            registers: usize::from(SWAPPED) + 1,
            slots: Vec::new(),
            in_memory: &mut in_memory,
            calls: Vec::new(),
            site: None,
            allocations_fail,
        };
        let start = flattener.label();
        flattener.enter(start);
        match subject {
            Subject::Program => flattener.call(Symbol::start(), &[], None),
            Subject::Structure(structure) => flattener.callers(structure),
            Subject::Lock(design) => flattener.passages(design),
        }
        flattener.emit(Instruction::End, None);
        if !matches!(subject, Subject::Lock(_)) {
            flattener.initialise(start);
        }
        let Flattener { mut code, registers, .. } = flattener;
        if code.lines.len() >= MAX_LINES || code.variables.len() >= MAX_VARIABLES || registers >= Register::MAX.into() {
            return None;
        }
        if in_memory.len() == known {
            code.complete(registers);
            return Some(code);
        }
    }
    None
}

impl Flattener<'_, '_> {
    fn emit(&mut self, instruction: Instruction, result: Option<Register>) {
        self.code.lines.push(Line { instruction, result, site: self.site });
    }

    fn register(&mut self) -> Register {
        self.registers += 1;
        (self.registers - 1) as Register
    }

    fn define(&mut self, instruction: Instruction) -> Argument {
        let result = self.register();
        self.emit(instruction, Some(result));
        Argument::Register(result)
    }

    fn label(&mut self) -> usize {
        self.code.labels.push(0);
        self.code.labels.len() - 1
    }

    fn enter(&mut self, label: usize) {
        self.code.labels[label] = self.code.lines.len();
    }

    fn go(&mut self, label: usize) {
        self.emit(Instruction::Branch(Argument::Constant(Constant::Int(1)), label, label), None);
    }

    /// A term as a value that may go anywhere.
    fn argument(&mut self, term: Term) -> Argument {
        match term {
            Term::Argument(argument) => argument,
            Term::Function(_) => Argument::Constant(Constant::Foreign),
            Term::Slot(slots, _) => {
                self.in_memory.insert(self.slots[slots].variable);
                UNKNOWN
            }
        }
    }

    /// The address of a new local variable.
    fn local(&mut self, variable: (Symbol, Var), ty: Type) -> Term {
        if self.in_memory.contains(&variable) {
            let node = self.define(Instruction::Allocate { zeroed: false, may_fail: false });
            return Term::Argument(self.define(Instruction::Retype(node, ty)));
        }
        let cells = Vec::from_iter(cells(ty).into_iter().map(|cell| (cell, self.register())));
        for cell in &cells {
            self.emit(Instruction::Move(UNKNOWN), Some(cell.1));
        }
        self.slots.push(Slots { variable, cells });
        Term::Slot(self.slots.len() - 1, 0)
    }

    fn term(&mut self, frame: &mut Frame, operand: Operand) -> Term {
        match operand {
            Operand::Var(var) => {
                *frame.terms[var.index()].get_or_insert_with(|| Term::Argument(Argument::Register(self.register())))
            }
            Operand::Int(number) => Constant::Int(number).into(),
            Operand::Function(function) => Term::Function(function),
            Operand::Float(_) | Operand::Unknown => Constant::Unknown.into(),
        }
    }

    fn value(&mut self, frame: &mut Frame, operand: Operand) -> Argument {
        let term = self.term(frame, operand);
        self.argument(term)
    }

    fn destination(&mut self, frame: &mut Frame, var: Var) -> Option<Register> {
        if let Argument::Register(register) = self.value(frame, Operand::Var(var)) { Some(register) } else { None }
    }

    /// A constant that is a register's only value stands for it.
    fn assign(&mut self, frame: &mut Frame, var: Var, term: Term) {
        if frame.definitions[var.index()] == 1
            && frame.terms[var.index()].is_none()
            && !matches!(term, Term::Argument(Argument::Register(_)))
        {
            frame.terms[var.index()] = Some(term);
            return;
        }
        let value = self.argument(term);
        let result = self.destination(frame, var);
        self.emit(Instruction::Move(value), result);
    }

    /// Gives the variables their first values, and then goes to a label.
    fn initialise(&mut self, start: usize) {
        self.code.entry = self.code.lines.len();
        self.site = None;
        for variable in 0..MAX_VARIABLES {
            let Some(&symbol) = self.code.variables.get_index(variable) else { break };
            if body(self.db, self.program, symbol).is_some() {
                self.call(symbol, &[], None);
            }
        }
        self.go(start);
    }

    fn call(&mut self, function: Symbol, arguments: &[Term], result: Option<Register>) {
        let Some(body) = body(self.db, self.program, function) else {
            self.unknown_call(arguments, result);
            return;
        };
        if !body.can_be_inlined()
            || body.varargs.is_some()
            || self.calls.contains(&function)
            || self.code.lines.len() > MAX_LINES
        {
            self.emit(Instruction::Unsupported("a call that is recursive, variadic or not wholly parsed"), None);
            return;
        }
        let (terms, definitions) = (vec![None; body.locals.len()], vec![0; body.locals.len()]);
        let mut frame = Frame { function, terms, definitions, swaps: swaps::Swaps::default() };
        let defined = body.instrs().filter_map(|instr| instr.op.defines()).map(Var::index);
        for var in defined.chain(0..body.parameters) {
            frame.definitions[var] += 1;
        }
        for (local, var) in body.locals.iter().zip((0..).map(Var)) {
            if var.index() < body.parameters {
                self.assign(&mut frame, var, arguments.get(var.index()).copied().unwrap_or(Constant::Unknown.into()));
            } else if local.in_memory {
                frame.terms[var.index()] = Some(self.local((function, var), local.ty));
            }
        }
        let labels = Vec::from_iter((0..=body.blocks.len()).map(|_| self.label()));
        let caller = self.site;
        let site = |span| if body.synthetic { caller } else { Some(Site { function, span }) };
        self.calls.push(function);
        for (block, label) in body.blocks.iter().zip(&labels) {
            self.enter(*label);
            frame.swaps = swaps::Swaps::default();
            for instr in &block.instrs {
                self.site = site(instr.span);
                self.instruction(&mut frame, &instr.op);
            }
            self.site = site(block.jump_span);
            self.jump(&mut frame, &block.jump, &labels, result);
        }
        self.calls.pop();
        self.site = caller;
        self.enter(labels[body.blocks.len()]);
    }

    /// The last label is where the function has returned.
    fn jump(&mut self, frame: &mut Frame, jump: &Jump, labels: &[usize], result: Option<Register>) {
        match *jump {
            Jump::Goto(to) => self.go(labels[to.index()]),
            Jump::Branch(test, then, otherwise) => match self.term(frame, test) {
                Term::Argument(test) => {
                    self.emit(Instruction::Branch(test, labels[then.index()], labels[otherwise.index()]), None)
                }
                _ => self.go(labels[then.index()]),
            },
            Jump::Switch { value, ref cases, default } => {
                let value = self.value(frame, value);
                let wide = Scalar::Int { bits: 64, signed: true };
                for &(least, most, to) in cases {
                    let test = Instruction::Binary(
                        BinOp::Eq,
                        wide,
                        value,
                        if least == most { Argument::Constant(Constant::Int(least)) } else { UNKNOWN },
                    );
                    let test = self.define(test);
                    let next = self.label();
                    self.emit(Instruction::Branch(test, labels[to.index()], next), None);
                    self.enter(next);
                }
                self.go(labels[default.index()]);
            }
            Jump::Return(value) => {
                if result.is_some() {
                    let value = self.value(frame, value);
                    self.emit(Instruction::Move(value), result);
                }
                self.go(labels[labels.len() - 1]);
            }
            Jump::ExitThread(value) => {
                let value = self.term(frame, value);
                self.end_thread(value);
            }
            Jump::Exit | Jump::Unreachable => self.emit(Instruction::End, None),
            Jump::Fail => self.emit(Instruction::Fail, None),
            Jump::LongJump => self.emit(Instruction::Unsupported("`longjmp`"), None),
        }
    }

    /// Code that we can't see gets a value, which must then be no pointer to a node.
    fn hand_out(&mut self, value: Term) {
        let value = self.argument(value);
        let place = Place::whole(Argument::Constant(Constant::Foreign));
        self.emit(Instruction::Access(place, Access::Store(value)), None);
    }

    fn end_thread(&mut self, result: Term) {
        if self.code.is_open {
            self.hand_out(result);
        }
        self.emit(Instruction::End, None);
    }

    fn unknown_call(&mut self, arguments: &[Term], result: Option<Register>) {
        if arguments.iter().any(|argument| matches!(argument, Term::Function(_))) {
            self.emit(Instruction::Unsupported("a function that unknown code is given"), None);
        }
        for argument in arguments {
            self.hand_out(*argument);
        }
        self.emit(Instruction::Move(UNKNOWN), result);
    }

    /// Does something for each function that a pointer may lead to, as a choice.
    fn for_each_callee(&mut self, frame: &mut Frame, callee: Operand, mut work: impl FnMut(&mut Self, Symbol)) {
        let (Term::Argument(_), Operand::Var(_)) = (self.term(frame, callee), callee) else {
            if let Term::Function(function) = self.term(frame, callee) {
                work(self, function);
            }
            return;
        };
        let callees = memory::facts(self.db, self.program, frame.function).callees(callee);
        let is_solved = memory::solution(self.db, self.program).is_reachable(frame.function);
        if !is_solved || callees.is_from_outside || !callees.is_few() {
            self.emit(Instruction::Unsupported("a call through a pointer"), None);
            return;
        }
        let done = self.label();
        for function in callees.functions {
            let own = self.label();
            let next = self.label();
            self.emit(Instruction::Branch(UNKNOWN, own, next), None);
            self.enter(own);
            work(self, function);
            self.go(done);
            self.enter(next);
        }
        self.emit(Instruction::End, None);
        self.enter(done);
    }

    fn spawn(&mut self, thread: impl FnOnce(&mut Self)) {
        let child = self.label();
        let parent = self.label();
        self.emit(Instruction::Spawn(child), None);
        self.go(parent);
        self.enter(child);
        thread(self);
        self.emit(Instruction::End, None);
        self.enter(parent);
    }

    fn start_thread(&mut self, frame: &mut Frame, function: Operand, arguments: &[Operand]) {
        let arguments = Vec::from_iter(arguments.iter().map(|argument| Term::Argument(self.value(frame, *argument))));
        self.for_each_callee(frame, function, |this, function| {
            this.spawn(|this| {
                let result = this.register();
                this.call(
                    racelens_ir::program::thread_entry(this.db, this.program, function),
                    &arguments,
                    Some(result),
                );
                this.end_thread(Term::Argument(Argument::Register(result)));
            })
        });
    }
}
