//! Inline assembly, which is known by its operands alone.

use racelens_syntax::ast::Asm;
use racelens_syntax::{GapKind, Span};

use super::{Lowerer, Typed};
use crate::code::*;
use crate::program;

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

impl Lowerer<'_> {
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
            self.sync(SyncOp::Await(Medium::Kernel), Operand::Int(0), Operand::Int(0), span);
        }
        let clobbers_memory = !words.is_empty() && asm.clobbers.iter().any(|clobber| clobber == "memory");
        let word = self.target.size_type();
        // What any output may be made from. With no instructions, an output is its input.
        let mut sources = Vec::new();
        for (constraint, input) in &asm.inputs {
            let (place, writes) = if in_memory(constraint) {
                (self.place(input), atomic)
            } else {
                let value = self.scalar(input);
                sources.push(value);
                if !clobbers_memory || value.ty.pointee().is_none() {
                    continue;
                }
                let place = self.through(value);
                let writes = !place.ty.qualifiers.constant;
                (place, writes)
            };
            sources.extend(self.asm_access(place, writes, atomic, input.span));
        }
        let mut outputs = Vec::new();
        for (constraint, output) in &asm.outputs {
            let place = self.place(output);
            if in_memory(constraint) {
                sources.extend(self.asm_access(place, true, atomic, output.span));
                continue;
            }
            if constraint.contains('+') && !place.ty.is_aggregate() {
                sources.push(self.load(place.clone(), output.span));
            }
            outputs.push((place, output.span));
        }
        for (place, span) in outputs {
            let value = match sources[..] {
                [only] if words.is_empty() => only,
                _ => sources
                    .iter()
                    .filter(|source| source.ty.size() == word.size())
                    .fold(Typed { op: Operand::Unknown, ty: word }, |mixed, source| {
                        self.arithmetic(BinOp::Or, mixed, Typed { ty: word, ..*source }, span)
                    }),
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

    /// Gives the value that the operand had, if it is a scalar.
    fn asm_access(&mut self, place: Place, writes: bool, atomic: bool, span: Span) -> Option<Typed> {
        let scalar = !place.ty.is_aggregate() && place.ty.size().is_some();
        if scalar && atomic {
            return Some(self.update(place, Modify::Exchange, Operand::Unknown, Order::SeqCst, span));
        }
        let old = scalar.then(|| self.load(place.clone(), span));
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
