//! Inline assembly, which is known by its operands, but for fences and atomic instructions.

use racelens_syntax::ast::Asm;
use racelens_syntax::{GapKind, Span};

use super::{Lowerer, Typed};
use crate::code::*;
use crate::program;

/// Memory that some assembly names, or may reach through a register.
struct MemoryOperand {
    place: Place,
    writes: bool,
    span: Span,
}

fn in_memory(constraint: &str) -> bool {
    !constraint.contains('@') && constraint.contains(['m', 'o', 'V', 'Q']) && !constraint.contains(['r', 'g', 'q', 'i'])
}

/// The fences among the words of some x86, ARM, POWER, RISC-V or SPARC instructions.
fn fences(words: &[&str]) -> Vec<Op> {
    let side = |set: &str| match (set.contains('r'), set.contains('w')) {
        (true, true) => Some(Side::All),
        (true, false) => Some(Side::Loads),
        (false, stores) => stores.then_some(Side::Stores),
    };
    let fence = |at: usize| {
        Some(match words[at..] {
            ["sfence" | "eieio", ..] | ["dmb" | "dsb", "st" | "ishst" | "oshst", ..] => {
                Op::Membar(Side::Stores, Side::Stores)
            }
            ["lfence", ..] => Op::Membar(Side::Loads, Side::Loads),
            ["dmb" | "dsb", "ld" | "ishld" | "oshld", ..] => Op::Fence(Order::Acquire),
            // These order nothing for other cores.
            ["dmb" | "dsb", "nsh" | "nshst" | "nshld", ..] | ["fence", "i", ..] => return None,
            ["lwsync", ..] | ["fence", "tso", ..] => Op::Fence(Order::AcqRel),
            ["fence", before, after, ..] => match (side(before)?, side(after)?) {
                (Side::All, Side::All) => Op::Fence(Order::SeqCst),
                (before, after) => Op::Membar(before, after),
            },
            ["mfence" | "dmb" | "dsb" | "sync" | "hwsync" | "fence", ..] => Op::Fence(Order::SeqCst),
            ["loadload", ..] => Op::Membar(Side::Loads, Side::Loads),
            ["loadstore", ..] => Op::Membar(Side::Loads, Side::Stores),
            ["storeload", ..] => Op::Membar(Side::Stores, Side::Loads),
            ["storestore", ..] => Op::Membar(Side::Stores, Side::Stores),
            _ => return None,
        })
    };
    (0..words.len()).filter_map(fence).collect()
}

/// One instruction that moves a value between memory and a register.
struct Move {
    /// The numbers of its operands.
    from: usize,
    to: usize,
    /// Of its load, and of its store.
    orders: [Order; 2],
}

impl Move {
    fn of(asm: &Asm) -> Option<Self> {
        let template = asm.template.replace("\\n", " ").replace("\\t", " ");
        let (mnemonic, operands) = template.trim().trim_end_matches(';').split_once([' ', '\t'])?;
        let number = |text: &str| text.trim().strip_prefix('%')?.trim_start_matches(char::is_alphabetic).parse().ok();
        let (first, second) = operands.split_once(',')?;
        let (first, second) = (number(first)?, number(second)?);
        let (from, to, is_ordered) = match mnemonic {
            "mov" | "movb" | "movw" | "movl" | "movq" => (first, second, true),
            "ldr" | "ldrb" | "ldrh" | "ldar" | "ldarb" | "ldarh" => (second, first, mnemonic.starts_with("ldar")),
            "str" | "strb" | "strh" | "stlr" | "stlrb" | "stlrh" => (first, second, mnemonic.starts_with("stlr")),
            _ => return None,
        };
        // Without the clobber, the compiler may move other accesses past it.
        let is_ordered = is_ordered && asm.clobbers.iter().any(|clobber| clobber == "memory");
        Some(Self { from, to, orders: if is_ordered { [Order::Acquire, Order::Release] } else { [Order::Relaxed; 2] } })
    }
}

impl Lowerer<'_> {
    /// Lowers assembly that only loads or stores an aligned word, which the processor does atomically. It does nothing for any other.
    fn atomic_move(&mut self, asm: &Asm, span: Span) -> Option<()> {
        let Move { from, to, orders: [load, store] } = Move::of(asm)?;
        let operands = Vec::from_iter(asm.outputs.iter().chain(&asm.inputs));
        let ((from_constraint, source), (to_constraint, target)) = (operands.get(from)?, operands.get(to)?);
        let types = [source, target].map(|operand| self.unevaluated(|this| this.expr(operand)).ty());
        let loads = in_memory(from_constraint);
        let word = types[usize::from(!loads)];
        let is_word = (word.is_integer() || word.pointee().is_some()) && word.size() <= Some(self.target.pointer);
        let is_whole = Some(word.align()) == word.size() && (types[0].size() == types[1].size() || !loads);
        if operands.len() != 2 || to >= asm.outputs.len() || loads == in_memory(to_constraint) || !is_word || !is_whole
        {
            return None;
        }
        if loads {
            let place = Box::new(self.place(source));
            let op =
                self.code.define(word.unqualified(), source.span, |dst| Op::Load { dst, place, order: Some(load) });
            let output = self.place(target);
            self.store(&output, Typed { op, ty: word }.into(), span);
        } else {
            let value = self.scalar(source);
            let (value, place) = (self.convert(value, word, span).op, Box::new(self.place(target)));
            self.code.emit(Op::Store { place, value, order: Some(store) }, target.span);
        }
        Some(())
    }

    /// A function that it defines has no body, and so is a gap where it is called.
    pub(super) fn asm_at_file_scope(&mut self, asm: &Asm, span: Span) {
        if [".set", ".equ", ".init_array", ".fini_array", ".ctors"].iter().any(|word| asm.template.contains(word)) {
            let message = "this assembly may make an alias or run a function, which is not followed";
            self.gap(GapKind::Unsupported, span, message.into());
        }
    }

    pub(super) fn asm(&mut self, asm: &Asm, span: Span) {
        let template = asm.template.replace("\\n", " ").replace("\\t", " ").to_ascii_lowercase();
        let words: Vec<&str> =
            template.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
        let leaves = |word: &&str| matches!(*word, "call" | "callq" | "syscall" | "sysenter" | "svc" | "ecall" | "bl");
        if words.iter().any(leaves) && !self.owner.is_some_and(|(program, _)| program::is_kernel(self.db, program)) {
            let message = "this assembly calls other code, and only what its operands say is followed";
            self.gap(GapKind::Unsupported, span, message.into());
        }
        let atomic = words.iter().any(|word| *word == "lock" || word.starts_with("xchg"));
        // An exchange of two registers is no fence.
        let has_memory = asm.inputs.iter().chain(&asm.outputs).any(|(constraint, _)| in_memory(constraint));
        let atomic = atomic && (has_memory || template.contains(['(', '[']) || words.contains(&"lock"));
        // It may be an atomic access of a kind that we don't know, so no run through it shows a race.
        if has_memory && !atomic && !words.is_empty() {
            let moves = ["mov", "ld", "st"].iter().any(|start| words[0].starts_with(start));
            self.sync(
                SyncOp::Await(if moves { Medium::Assembly } else { Medium::Kernel }),
                Operand::Int(0),
                Operand::Int(0),
                span,
            );
        }
        if self.atomic_move(asm, span).is_some() {
            return;
        }
        let clobbers_memory = !words.is_empty() && asm.clobbers.iter().any(|clobber| clobber == "memory");
        // What any output may be made from. With no instructions, an output is its input.
        let mut sources = Vec::new();
        let mut accesses = Vec::new();
        for (constraint, input) in &asm.inputs {
            if in_memory(constraint) {
                accesses.push(MemoryOperand { place: self.place(input), writes: atomic, span: input.span });
                continue;
            }
            let value = self.scalar(input);
            sources.push(value);
            if clobbers_memory && value.ty.pointee().is_some() {
                let place = self.through(value);
                accesses.push(MemoryOperand { writes: !place.ty.qualifiers.constant, place, span: input.span });
            }
        }
        let mut outputs = Vec::new();
        for (constraint, output) in &asm.outputs {
            let place = self.place(output);
            if in_memory(constraint) {
                accesses.push(MemoryOperand { place, writes: true, span: output.span });
                continue;
            }
            if constraint.contains('+') && !place.ty.is_aggregate() {
                sources.push(self.load(place.clone(), output.span));
            }
            outputs.push((place, output.span));
        }
        // One that gives the old value may well be a lock's.
        if atomic && !outputs.is_empty() {
            self.sync(SyncOp::Wake(Medium::Assembly), Operand::Int(0), Operand::Int(0), span);
        }
        let registers = sources.clone();
        for operand in accesses {
            sources.extend(self.asm_access(operand, atomic, &registers));
        }
        for (place, span) in outputs {
            let value = match sources[..] {
                [only] if words.is_empty() => only,
                _ => self.any_of(&sources, span),
            };
            self.store(&place, value.into(), span);
        }
        for fence in if atomic { vec![Op::Fence(Order::SeqCst)] } else { fences(&words) } {
            self.code.emit(fence, span);
        }
        for label in &asm.labels {
            let (taken, rest) = (self.code.block(), self.code.block());
            self.code.branch(Operand::Unknown, taken, rest, span);
            self.goto(*label, span);
            self.code.current = rest;
        }
    }

    /// A word of which nothing is known, but that it may be made from any pointer among some values.
    fn any_of(&mut self, sources: &[Typed], span: Span) -> Typed {
        let word = self.target.size_type();
        let words = sources.iter().filter(|source| source.ty.size() == word.size());
        words.fold(Typed { op: Operand::Unknown, ty: word }, |mixed, source| {
            self.arithmetic(BinOp::Or, mixed, Typed { ty: word, ..*source }, span)
        })
    }

    /// Gives the value that the operand had, if it is a scalar. What it gets may come from any of the registers.
    fn asm_access(&mut self, operand: MemoryOperand, atomic: bool, registers: &[Typed]) -> Option<Typed> {
        let MemoryOperand { place, writes, span } = operand;
        let scalar = !place.ty.is_aggregate() && place.ty.size().is_some();
        let holds_word = writes && scalar && place.ty.size() == self.target.size_type().size();
        let value = if holds_word { self.any_of(registers, span).op } else { Operand::Unknown };
        if scalar && atomic {
            return Some(self.update(place, Modify::Exchange, value, Order::SeqCst, span));
        }
        let old = scalar.then(|| self.load(place.clone(), span));
        if holds_word {
            self.code.emit(Op::Store { place: Box::new(place), value, order: None }, span);
            return old;
        }
        let extent = if place.ty.size().is_some() { Extent::Typed } else { Extent::Rest };
        self.code.emit(
            if writes {
                Op::Fill(Box::new(place), extent, Operand::Unknown)
            } else {
                Op::Read(Box::new(place), extent)
            },
            span,
        );
        old
    }
}
