//! Operands that C leaves in no order.
//!
//! In `n + take()`, `n` may be read before the call or after it, and compilers differ. So an operand that only reads
//! memory is read at both times, and gives either value. Two operands that both call are evaluated as the compiler does.

use racelens_syntax::ast::{Expr, ExprKind};

use super::builtins::expr_of;
use super::{Lowerer, Typed, Value};
use crate::code::*;
use crate::file_scope::{self, Binding};
use crate::models::Verb;
use crate::program;

/// An operand of more tokens is read once. The bound keeps the lowering of a long chain of operators linear.
const MAX_TOKENS: u32 = 48;

/// Whether evaluating an expression changes nothing, and runs straight through.
fn only_reads(expr: &Expr) -> bool {
    match &expr.kind {
        ExprKind::Name(_) | ExprKind::Number(_) | ExprKind::Char(_) | ExprKind::Measure(..) => true,
        ExprKind::Member { base: inner, .. } | ExprKind::Cast(_, inner) => only_reads(inner),
        ExprKind::Prefix(operator, inner) => !matches!(operator.as_str(), "++" | "--") && only_reads(inner),
        ExprKind::Index(a, b) => only_reads(a) && only_reads(b),
        ExprKind::Binary(operator, a, b) => !matches!(operator.as_str(), "&&" | "||") && only_reads(a) && only_reads(b),
        _ => false,
    }
}

/// Whether an effect leaves the program's memory and its locks alone.
fn is_inert(verb: Verb) -> bool {
    use Verb::*;
    matches!(verb, Return | Read | ReadText | Any | Usually | Length | Number | Compare | CompareBytes | Magnitude)
        || matches!(verb, FirstBit | New | Zeroed | Times | Plus | Inside | Either | Object | ThreadObject | Provides)
}

impl Lowerer<'_> {
    fn may_interfere(&self, callee: &Expr) -> bool {
        let (ExprKind::Name(name), Some((program, _))) = (&callee.kind, self.owner) else { return true };
        if !matches!(self.lookup(*name), None | Some(Binding::Function { .. })) {
            return true;
        }
        match program::model(self.db, program, file_scope::symbol_of(self.db, self.unit, *name)) {
            Some(model) => !model.applications().into_iter().all(|(verb, _)| is_inert(verb)),
            None => !name.starts_with("__builtin_"),
        }
    }

    /// Whether an expression has a call that may write memory or synchronise.
    fn calls(&self, expr: &Expr) -> bool {
        match &expr.kind {
            ExprKind::Call(callee, arguments) => {
                self.may_interfere(callee) || arguments.iter().filter_map(expr_of).any(|argument| self.calls(argument))
            }
            ExprKind::Member { base: inner, .. } | ExprKind::Cast(_, inner) => self.calls(inner),
            ExprKind::Prefix(_, inner) | ExprKind::Postfix(_, inner) => self.calls(inner),
            ExprKind::Index(a, b) | ExprKind::Binary(_, a, b) | ExprKind::Assign(_, a, b) => {
                self.calls(b) || self.calls(a)
            }
            ExprKind::Conditional(test, then, otherwise) => {
                self.calls(test) || then.as_ref().is_some_and(|then| self.calls(then)) || self.calls(otherwise)
            }
            _ => false,
        }
    }

    /// Whether an operand is a scalar that comes from plain loads of memory.
    fn loads_memory(&mut self, operand: &Expr) -> bool {
        let (first, mentions) = (self.code.blocks.len(), self.mentions.len());
        let value = self.unevaluated(|this| this.rvalue(operand));
        self.mentions.truncate(mentions);
        let mut found = false;
        for instr in self.code.blocks[first..].iter().flat_map(|block| &block.instrs) {
            match &instr.op {
                Op::Load { order: Some(_), .. } => return false,
                Op::Load { place, .. } => {
                    let Base::Local(var) = place.base else {
                        found = true;
                        continue;
                    };
                    let Local { name, ty, .. } = self.code.locals[var.index()];
                    found |= ty.is_array() || name.is_some_and(|name| self.addressed.contains(&name));
                }
                _ => {}
            }
        }
        found && matches!(value, Value::Scalar(_))
    }

    /// Makes the first read of those operands that a call in another may come before or after, and says which they are.
    /// The caller is to lower them last.
    pub(super) fn read_early(&mut self, operands: &[&Expr]) -> Vec<bool> {
        let is_plain = |operand: &&Expr| operand.span.last - operand.span.first < MAX_TOKENS && only_reads(operand);
        let mut read = Vec::from_iter(operands.iter().map(is_plain));
        let has_call = read.contains(&true)
            && self.owner.is_some()
            && operands.iter().zip(&read).any(|(operand, is_plain)| !is_plain && self.calls(operand));
        for (operand, is_read) in operands.iter().zip(&mut read) {
            *is_read = *is_read && has_call && self.loads_memory(operand);
            if *is_read {
                let mentions = self.mentions.len();
                let value = self.scalar(operand);
                self.mentions.truncate(mentions);
                self.early_reads.push((std::ptr::from_ref(*operand), value));
            }
        }
        read
    }

    /// The same for the pointers and indices that say where an assignment stores.
    pub(super) fn read_address_early(&mut self, mut target: &Expr, value: &Expr) {
        let mut operands = vec![value];
        loop {
            match &target.kind {
                ExprKind::Member { base, arrow: false, .. } => target = base,
                ExprKind::Index(base, index) => {
                    operands.push(index);
                    target = base;
                }
                ExprKind::Member { base: pointer, .. } => break operands.push(pointer),
                ExprKind::Prefix(operator, pointer) if *operator == "*" => break operands.push(pointer),
                _ => break,
            }
        }
        if operands.len() > 1 && self.calls(value) {
            self.read_early(&operands);
        }
    }

    /// The value of an operand that has been read early.
    pub(super) fn read_again(&mut self, operand: &Expr) -> Option<Typed> {
        let position = self.early_reads.iter().rposition(|(own, _)| std::ptr::eq(*own, operand))?;
        let (_, early) = self.early_reads.remove(position);
        let (late, span) = (self.scalar(operand), operand.span);
        let result = self.code.temp(late.ty);
        self.code.emit(Op::Assign(result, Rvalue::Use(late.op)), span);
        let comparison = Rvalue::Compute(Computation::Same, Box::new([early.op, late.op, Operand::Int(0)]));
        let is_same = self.code.assign(self.target.int(), comparison, span);
        let [differs, takes_early, done] = [(); 3].map(|()| self.code.block());
        self.code.jump_then(Jump::Branch(is_same, done, differs), differs, span);
        self.code.branch(Operand::Unknown, takes_early, done, span);
        self.code.emit(Op::Assign(result, Rvalue::Use(early.op)), span);
        self.code.enter(done, span);
        Some(Typed { op: Operand::Var(result), ty: late.ty })
    }
}
