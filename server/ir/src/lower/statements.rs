//! Statements and control flow.

use racelens_syntax::ast::{Expr, Stmt, StmtKind};
use racelens_syntax::{GapKind, Name, Span};
use rustc_hash::{FxHashMap, FxHashSet};

use super::calls::Passed;
use super::{Lowerer, Typed, Value};
use crate::code::*;
use crate::fold;
use crate::types::Scalar;

/// The innermost thing to do on leaving the open scopes, as an index into `Flow::cleanups`.
type Depth = Option<usize>;

#[derive(Clone, Copy)]
struct Cleanup {
    ending: Ending,
    outer: Depth,
}

/// What happens to a variable at the end of its scope.
#[derive(Clone, Copy)]
pub(super) enum Ending {
    /// Its `cleanup` attribute names this function.
    Call {
        function: Typed,
        var: Var,
        span: Span,
    },
    Expire(Var),
    /// It is a variable-length array, whose address is in this register.
    Free(Var),
}

#[derive(Clone, Copy, Default)]
struct Label {
    /// Known once it is defined.
    target: Option<(BlockId, Depth)>,
    address_taken: bool,
}

/// A `goto` whose block is still open, since its label may be further down.
struct Goto {
    from: BlockId,
    depth: Depth,
    to: Result<usize, Operand>,
    span: Span,
}

struct Switch {
    scalar: Scalar,
    cases: Vec<(i128, i128, BlockId)>,
    default: Option<BlockId>,
    /// Cases whose value is not known.
    unknown: Vec<BlockId>,
}

/// The jumps that are open, which belong to one builder.
#[derive(Default)]
pub(super) struct Jumps {
    breaks: Vec<(BlockId, Depth)>,
    continues: Vec<(BlockId, Depth)>,
    switches: Vec<Switch>,
    gotos: Vec<Goto>,
    depth: Depth,
    suspended: bool,
}

#[derive(Default)]
pub(super) struct Flow {
    open: Jumps,
    cleanups: Vec<Cleanup>,
    labels: Vec<Label>,
    function_labels: FxHashMap<Name, usize>,
    local_labels: Vec<(Name, usize)>,
    /// The registers that hold what `alloca` has given.
    stack_blocks: Vec<Var>,
    pub ends_atomic_section: bool,
}

impl Flow {
    pub fn add_cleanup(&mut self, ending: Ending) {
        self.cleanups.push(Cleanup { ending, outer: self.open.depth });
        self.open.depth = Some(self.cleanups.len() - 1);
    }

    /// Sets the open jumps aside while another body is built.
    pub fn suspend(&mut self) -> Jumps {
        std::mem::replace(&mut self.open, Jumps { suspended: true, ..Jumps::default() })
    }

    pub fn resume(&mut self, open: Jumps) {
        self.open = open;
    }

    fn label(&mut self, name: Name) -> usize {
        if let Some((_, label)) = self.local_labels.iter().rfind(|(local, _)| *local == name) {
            return *label;
        }
        *self.function_labels.entry(name).or_insert_with(|| {
            self.labels.push(Label::default());
            self.labels.len() - 1
        })
    }

    fn chain(&self, depth: Depth) -> impl Iterator<Item = usize> {
        std::iter::successors(depth, |index| self.cleanups[*index].outer)
    }
}

impl Lowerer<'_> {
    /// Ends the variables that a jump leaves. `span` is where it does so.
    fn unwind(&mut self, from: Depth, to: Depth, span: Span) {
        if from == to {
            return;
        }
        let kept: FxHashSet<usize> = self.flow.chain(to).collect();
        for index in self.flow.chain(from).take_while(|index| !kept.contains(index)).collect::<Vec<_>>() {
            match self.flow.cleanups[index].ending {
                Ending::Call { function, var, span } => {
                    let address = self.address(self.local_place(var), span);
                    self.invoke(function, false, vec![Passed::from(address)], span);
                }
                Ending::Expire(var) => self.code.emit(Op::Expire(Box::new(self.local_place(var))), span),
                Ending::Free(address) => self.code.emit(Op::Free(Operand::Var(address)), span),
            }
        }
    }

    /// Ends the lifetimes of all variables in scope, as the end of their thread does. No `cleanup` attribute runs.
    pub(super) fn expire_all(&mut self, span: Span) {
        for index in Vec::from_iter(self.flow.chain(self.flow.open.depth)) {
            if let Ending::Expire(var) = self.flow.cleanups[index].ending {
                self.code.emit(Op::Expire(Box::new(self.local_place(var))), span);
            }
        }
    }

    /// Whether the variables of the current scope last as long as the process: those of `main` do.
    pub(super) fn is_lasting_scope(&self) -> bool {
        const FILE_PARAMETERS_AND_BODY: usize = 3;
        self.scopes.len() <= FILE_PARAMETERS_AND_BODY && self.owner.is_some_and(|(_, owner)| owner.name() == "main")
    }

    /// Memory that lasts until the function returns.
    pub(super) fn allocate_on_stack(&mut self, size: Operand, span: Span) -> Typed {
        let ty = self.target.void_pointer();
        let address = self.code.define(ty, span, |dst| Op::Allocate { dst, size, zeroed: false });
        if self.owner.is_some_and(|(_, owner)| owner.name() != "main") {
            let block = self.code.temp(ty);
            let unset = Instr { op: Op::Assign(block, Rvalue::Use(Operand::Int(0))), span, uses: Default::default() };
            self.code.blocks[BlockId::ENTRY.index()].instrs.insert(0, unset);
            self.code.emit(Op::Assign(block, Rvalue::Use(address)), span);
            self.flow.stack_blocks.push(block);
        }
        Typed { op: address, ty }
    }

    /// `span` is that of the whole block.
    pub(super) fn in_block<T>(&mut self, span: Span, lower: impl FnOnce(&mut Self) -> T) -> T {
        let (depth, labels) = (self.flow.open.depth, self.flow.local_labels.len());
        let result = self.scoped(lower);
        self.unwind(self.flow.open.depth, depth, Span::at(span.last));
        self.flow.open.depth = depth;
        self.flow.local_labels.truncate(labels);
        result
    }

    pub(super) fn leave_function(&mut self, value: Operand, span: Span) {
        self.unwind(self.flow.open.depth, None, span);
        for block in self.flow.stack_blocks.clone() {
            self.code.emit(Op::Free(Operand::Var(block)), span);
        }
        if self.flow.ends_atomic_section {
            self.call_by_name("__VERIFIER_atomic_end", span);
        }
        self.code.jump(Jump::Return(value), span);
    }

    /// A label's address is a small number.
    pub(super) fn label_address(&mut self, name: Name) -> Operand {
        let label = self.flow.label(name);
        self.flow.labels[label].address_taken = true;
        Operand::Int(label as i128 + 1)
    }

    pub(super) fn goto(&mut self, name: Name, span: Span) {
        let label = self.flow.label(name);
        self.open_goto(Ok(label), span);
    }

    fn open_goto(&mut self, to: Result<usize, Operand>, span: Span) {
        self.flow.open.gotos.push(Goto { from: self.code.current, depth: self.flow.open.depth, to, span });
        self.code.current = self.code.block();
    }

    pub(super) fn resolve_gotos(&mut self) {
        for Goto { from, depth, to, span } in std::mem::take(&mut self.flow.open.gotos) {
            self.code.current = from;
            let jump = match to.map(|label| self.flow.labels[label].target) {
                Ok(Some((block, inner))) => {
                    self.unwind(depth, inner, span);
                    Jump::Goto(block)
                }
                Ok(None) => {
                    self.gap(GapKind::Unparsed, span, "this `goto` has no label".into());
                    Jump::Return(Operand::Unknown)
                }
                Err(value) => {
                    let labels = self.flow.labels.iter().zip(1..).filter(|(label, _)| label.address_taken);
                    let cases = labels.filter_map(|(label, number)| Some((number, number, label.target?.0))).collect();
                    Jump::Switch { value, cases, default: self.code.block() }
                }
            };
            self.code.jump(jump, span);
        }
    }

    fn leave(&mut self, target: Option<(BlockId, Depth)>, span: Span) {
        match target {
            Some((block, depth)) => {
                self.unwind(self.flow.open.depth, depth, span);
                self.code.jump(Jump::Goto(block), span);
            }
            None => self.gap(GapKind::Unparsed, span, "this jump is in no loop".into()),
        }
    }

    fn loop_body(&mut self, body: &Stmt, done: BlockId, next: BlockId) {
        let depth = self.flow.open.depth;
        self.flow.open.breaks.push((done, depth));
        self.flow.open.continues.push((next, depth));
        self.statement(body);
        self.flow.open.breaks.pop();
        self.flow.open.continues.pop();
        self.code.enter(next, body.span);
    }

    fn repeat(&mut self, test: Option<&Expr>, step: Option<&Expr>, body: &Stmt, span: Span) {
        let [head, inside, next, done] = [(); 4].map(|()| self.code.block());
        self.code.enter(head, span);
        test.into_iter().for_each(|test| self.condition(test, inside, done));
        self.loop_body(body, done, next);
        step.into_iter().for_each(|step| _ = self.rvalue(step));
        self.code.jump_then(Jump::Goto(head), done, span);
    }

    fn switch(&mut self, value: &Expr, body: &Stmt, span: Span) {
        let value = self.scalar(value);
        let value = self.convert(value, self.promoted(value.ty), span);
        let (head, done) = (self.code.current, self.code.block());
        self.flow.open.switches.push(Switch {
            scalar: value.ty.scalar(),
            cases: Vec::new(),
            default: None,
            unknown: Vec::new(),
        });
        self.flow.open.breaks.push((done, self.flow.open.depth));
        self.code.current = self.code.block();
        self.statement(body);
        self.flow.open.breaks.pop();
        self.code.jump_then(Jump::Goto(done), head, span);
        let Some(Switch { cases, default, unknown, .. }) = self.flow.open.switches.pop() else { return };
        for case in unknown {
            let rest = self.code.block();
            self.code.branch(Operand::Unknown, rest, case, span);
        }
        let default = default.unwrap_or(done);
        let jump = match value.op {
            Operand::Int(known) => {
                Jump::Goto(cases.iter().find(|case| (case.0..=case.1).contains(&known)).map_or(default, |case| case.2))
            }
            value => Jump::Switch { value, cases, default },
        };
        self.code.jump_then(jump, done, span);
    }

    /// `values` is absent for `default`.
    fn case(&mut self, values: Option<(&Expr, Option<&Expr>)>, span: Span) {
        let block = self.code.block();
        self.code.enter(block, span);
        let range = values.map(|(first, last)| {
            Some((self.required_constant(first)?, self.required_constant(last.unwrap_or(first))?))
        });
        let Some(switch) = self.flow.open.switches.last_mut() else {
            return self.gap(GapKind::Unparsed, span, "this label is in no `switch`".into());
        };
        let fit = |value| fold::cast(Operand::Int(value), switch.scalar).and_then(Operand::int).unwrap_or(value);
        match range {
            None => switch.default = Some(block),
            Some(Some((first, last))) => switch.cases.push((fit(first), fit(last), block)),
            Some(None) => switch.unknown.push(block),
        }
    }

    fn give_back(&mut self, value: Option<&Expr>, span: Span) {
        let value = match value.map(|value| (self.rvalue(value), value.span)) {
            Some((value, span)) if self.result.is_aggregate() => {
                let copy = self.temporary(self.result, span);
                self.store(&copy, value, span);
                self.address(copy, span).op
            }
            Some((Value::Scalar(value), span)) => self.convert(value, self.result, span).op,
            _ => Operand::Unknown,
        };
        self.leave_function(value, span);
    }

    pub(super) fn statement(&mut self, statement: &Stmt) {
        let span = statement.span;
        match &statement.kind {
            StmtKind::Empty | StmtKind::Skipped => {}
            StmtKind::Expr(expr) => _ = self.rvalue(expr),
            StmtKind::Declaration(declaration) => self.declaration(declaration),
            StmtKind::Function(function) => {
                self.gap(
                    GapKind::Unsupported,
                    function.declarator.span,
                    "a nested function is taken as unknown code".into(),
                );
                self.declare_function(function);
            }
            StmtKind::LocalLabels(names) => {
                for name in names {
                    self.flow.local_labels.push((*name, self.flow.labels.len()));
                    self.flow.labels.push(Label::default());
                }
            }
            StmtKind::Block(statements) => {
                self.in_block(span, |this| statements.iter().for_each(|inner| this.statement(inner)))
            }
            StmtKind::If(test, then, otherwise) => {
                let [yes, no, done] = [(); 3].map(|()| self.code.block());
                self.condition(test, yes, no);
                self.statement(then);
                self.code.jump_then(Jump::Goto(done), no, span);
                otherwise.iter().for_each(|otherwise| self.statement(otherwise));
                self.code.enter(done, span);
            }
            StmtKind::Switch(value, body) => self.switch(value, body, span),
            StmtKind::While(test, body) => self.repeat(Some(test), None, body, span),
            StmtKind::For { init, test, step, body } => self.in_block(span, |this| {
                this.statement(init);
                this.repeat(test.as_deref(), step.as_deref(), body, span);
            }),
            StmtKind::Do(body, test) => {
                let [head, next, done] = [(); 3].map(|()| self.code.block());
                self.code.enter(head, span);
                self.loop_body(body, done, next);
                self.condition(test, head, done);
                self.code.current = done;
            }
            StmtKind::Goto(label) => self.goto(*label, span),
            StmtKind::ComputedGoto(target) => {
                let target = self.scalar(target).op;
                self.open_goto(Err(target), span);
            }
            StmtKind::Break => self.leave(self.flow.open.breaks.last().copied(), span),
            StmtKind::Continue => self.leave(self.flow.open.continues.last().copied(), span),
            StmtKind::Return(value) => self.give_back(value.as_ref(), span),
            StmtKind::Label(name, inner) => {
                let (label, block) = (self.flow.label(*name), self.code.block());
                if !self.flow.open.suspended {
                    self.flow.labels[label].target = Some((block, self.flow.open.depth));
                }
                self.code.enter(block, span);
                self.statement(inner);
            }
            StmtKind::Case(first, last, inner) => {
                self.case(Some((first, last.as_deref())), span);
                self.statement(inner);
            }
            StmtKind::Default(inner) => {
                self.case(None, span);
                self.statement(inner);
            }
            StmtKind::Asm(asm) => self.asm(asm, span),
        }
    }
}
