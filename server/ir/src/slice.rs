//! A part of a program, as a program of its own.
//!
//! A slice has its program's units, symbols and spans, so every stage runs on it unchanged and speaks of the same sites. Only its
//! functions' bodies differ. What is left out of them is said by a [`Plan`]. Whether that keeps all that matters to some question is
//! up to whoever makes the plan.

use std::collections::{BTreeMap, BTreeSet};

use racelens_syntax::Span;

use crate::code::*;
use crate::lower::finish::retidy;
use crate::symbol::Symbol;
use crate::types::Type;

/// What a register is set to in place of a value that the slice does not work out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Havoc {
    Number,
    /// It may lead anywhere outside the slice.
    Pointer,
}

/// What becomes of an instruction that is not left out altogether.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Fate {
    Kept,
    /// It is kept, and its result is then forgotten.
    Blurred(Havoc),
    /// It only gives any result.
    Cut(Havoc),
    /// A copy that writes any bytes, and reads none.
    Filled,
    /// A call through a pointer that calls one of these functions or none, and gives any result.
    Calls(Vec<Symbol>, Havoc),
    /// It only lets any number of threads run these functions, with any arguments, and gives any result.
    Registers(Vec<Callback>, Havoc),
}

/// A function that unknown code may call.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Callback {
    pub function: Symbol,
    pub parameters: Vec<(Type, Havoc)>,
}

/// What is left of a function.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Remains {
    /// By the block and the position in it. With none, every instruction and test is kept.
    pub fates: Option<BTreeMap<(BlockId, usize), Fate>>,
    /// The blocks whose jumps keep the values that they test or hand on. The other branches go both ways.
    pub decided: BTreeSet<BlockId>,
    /// The blocks that no execution of interest enters.
    pub excluded: BTreeSet<BlockId>,
}

/// The functions of a slice. Any other that has a body does nothing, and returns any value.
pub type Plan = BTreeMap<Symbol, Remains>;

impl Havoc {
    fn set(self, dst: Var) -> Op {
        Op::Assign(dst, if self == Self::Pointer { Rvalue::Outside } else { Rvalue::Use(Operand::Unknown) })
    }
}

fn empty_block(jump: Jump, jump_span: Span) -> Block {
    Block { instrs: Vec::new(), jump, jump_span, live: Vec::new(), repeats: false }
}

/// A jump that goes any way that it could, or hands on any value. An assertion that is not asked about only ends the process.
fn undecided(jump: &Jump) -> Jump {
    let mut jump = if *jump == Jump::Fail { Jump::Exit } else { jump.clone() };
    if let Some(operand) = jump.operand() {
        *operand = Operand::Unknown;
    }
    jump
}

/// Whether a block does nothing, and leaves it open where to go next.
fn is_idle(block: &Block) -> bool {
    let is_open = matches!(
        block.jump,
        Jump::Goto(_)
            | Jump::Branch(Operand::Unknown, ..)
            | Jump::Switch { value: Operand::Unknown, .. }
            | Jump::Exit
            | Jump::Unreachable
    );
    block.instrs.is_empty() && is_open
}

/// Replaces each maze of idle blocks by one choice among the blocks that it leads to. A way that only ends the process is dropped,
/// since every other way allows more.
fn skip_idle_blocks(blocks: &mut Vec<Block>) {
    let old = blocks.clone();
    let mut shortcuts = BTreeMap::new();
    let mut shortcut = |blocks: &mut Vec<Block>, from: BlockId| {
        let mut seen = BTreeSet::new();
        let mut pending = vec![from];
        while let Some(id) = pending.pop() {
            if seen.insert(id) && is_idle(&old[id.index()]) {
                pending.extend(old[id.index()].jump.successors());
            }
        }
        seen.retain(|id| !is_idle(&old[id.index()]));
        *shortcuts.entry(seen.clone()).or_insert_with(|| {
            let mut add = |jump| {
                blocks.push(empty_block(jump, old[from.index()].jump_span));
                BlockId(blocks.len() as u32 - 1)
            };
            let choice = seen.into_iter().rev().reduce(|rest, first| add(Jump::Branch(Operand::Unknown, first, rest)));
            choice.unwrap_or_else(|| add(Jump::Exit))
        })
    };
    for (index, block) in old.iter().enumerate() {
        let mut jump = block.jump.clone();
        if !is_idle(block) {
            for target in jump.targets() {
                *target = shortcut(blocks, *target);
            }
        } else if index == 0 {
            jump = Jump::Goto(shortcut(blocks, BlockId::ENTRY));
        }
        blocks[index].jump = jump;
    }
}

/// The body of a function in a slice.
pub(crate) fn sliced(whole: &Body, remains: Option<&Remains>) -> Body {
    let mut rewriter = Rewriter { locals: whole.locals.clone(), blocks: Vec::new(), current: 0 };
    match remains {
        None => rewriter.blocks.push(empty_block(Jump::Return(Operand::Unknown), Span::default())),
        Some(Remains { fates: None, excluded, .. }) if excluded.is_empty() => return whole.clone(),
        Some(remains) => rewriter.rewrite(whole, remains),
    }
    let Rewriter { locals, blocks, .. } = rewriter;
    Body { blocks: retidy(locals.len(), blocks), locals, ..whole.clone() }
}

/// Makes the blocks of a sliced body. The old ones keep their numbers.
struct Rewriter {
    locals: Vec<Local>,
    blocks: Vec<Block>,
    current: usize,
}

impl Rewriter {
    fn rewrite(&mut self, whole: &Body, Remains { fates, decided, excluded }: &Remains) {
        self.blocks.extend(whole.blocks.iter().map(|block| empty_block(Jump::Exit, block.jump_span)));
        for (block, id) in whole.blocks.iter().zip((0..).map(BlockId)).filter(|(_, id)| !excluded.contains(id)) {
            self.current = id.index();
            for (position, instr) in block.instrs.iter().enumerate() {
                if let Some(fate) = fates.as_ref().map_or(Some(&Fate::Kept), |fates| fates.get(&(id, position))) {
                    self.replace(instr, fate);
                }
            }
            let own = &mut self.blocks[self.current];
            own.jump_span = block.jump_span;
            own.jump =
                if fates.is_none() || decided.contains(&id) { block.jump.clone() } else { undecided(&block.jump) };
        }
        if fates.is_some() {
            self.forget_unset(whole.parameters);
            skip_idle_blocks(&mut self.blocks);
        }
    }

    fn emit(&mut self, op: Op, span: Span) {
        self.blocks[self.current].instrs.push(Instr { op, span, uses: Default::default() });
    }

    fn new_block(&mut self, span: Span) -> BlockId {
        self.blocks.push(empty_block(Jump::Exit, span));
        BlockId(self.blocks.len() as u32 - 1)
    }

    fn any_value(&mut self, (ty, havoc): (Type, Havoc), span: Span) -> Operand {
        if havoc == Havoc::Number {
            return Operand::Unknown;
        }
        let var = Var(self.locals.len() as u32);
        self.locals.push(Local { name: None, ty, in_memory: false, span });
        self.emit(havoc.set(var), span);
        Operand::Var(var)
    }

    fn replace(&mut self, &Instr { ref op, span, .. }: &Instr, fate: &Fate) {
        match (fate, op) {
            (Fate::Cut(_), _) => {}
            (Fate::Filled, Op::Copy { to, extent, .. }) => {
                self.emit(Op::Fill(to.clone(), *extent, Operand::Unknown), span)
            }
            (Fate::Calls(callees, _), Op::Call { dst, arguments, .. }) => {
                let end = self.new_block(span);
                for &callee in callees {
                    let [taken, rest] = [(); 2].map(|()| self.new_block(span));
                    self.blocks[self.current].jump = Jump::Branch(Operand::Unknown, taken, rest);
                    self.current = taken.index();
                    let callee = Callee::Value(Operand::Function(callee));
                    self.emit(Op::Call { dst: *dst, callee, arguments: arguments.clone() }, span);
                    self.blocks[self.current].jump = Jump::Goto(end);
                    self.current = rest.index();
                }
                self.blocks[self.current].jump = Jump::Goto(end);
                self.current = end.index();
            }
            (Fate::Registers(callbacks, _), _) => {
                for Callback { function, parameters } in callbacks {
                    let arguments = parameters.iter().map(|own| self.any_value(*own, span)).collect();
                    let function = Operand::Function(*function);
                    self.emit(Op::Register { function, arguments, role: Role::Free, key: Operand::Int(0) }, span);
                }
            }
            _ => self.emit(op.clone(), span),
        }
        if let (
            Fate::Blurred(havoc) | Fate::Cut(havoc) | Fate::Calls(_, havoc) | Fate::Registers(_, havoc),
            Some(dst),
        ) = (fate, op.defines())
        {
            self.emit(havoc.set(dst), span);
        }
    }

    /// A call that is kept may have arguments that its callee no longer looks at, and that nothing sets.
    fn forget_unset(&mut self, parameters: usize) {
        let set =
            BTreeSet::from_iter(self.blocks.iter().flat_map(|block| &block.instrs).filter_map(|own| own.op.defines()));
        for instr in self.blocks.iter_mut().flat_map(|block| &mut block.instrs) {
            instr.op.operands(|operand| {
                if operand.var().is_some_and(|var| var.index() >= parameters && !set.contains(&var)) {
                    *operand = Operand::Unknown;
                }
            });
        }
    }
}
