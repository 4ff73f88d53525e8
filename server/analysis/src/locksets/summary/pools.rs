//! Pools of threads that one loop starts and a later loop of the same function joins.
//!
//! ```c
//! for (i = 0; i < n; i++) pthread_create(&t[i], 0, work, 0);
//! for (i = 0; i < n; i++) pthread_join(t[i], 0);
//! ```
//!
//! Two loops that start from the same number, and step and test their counters alike, go through the same values. If each round of
//! the first starts at most one thread, with its handle at a place of its own, and each round of the second joins the handle at that
//! place, then none of those threads runs once the second loop's test has failed. That nothing else has written the handles
//! meanwhile is left to [`Spawns`](super::spawns::Spawns).

use std::collections::BTreeSet;

use racelens_ir::types::Scalar;
use racelens_ir::{Base, BinOp, BlockId, Body, Jump, NaturalLoop, Op, Operand, Place, Rvalue, Step, Var};
use rustc_hash::FxHashMap;

/// A block, and a position among its instructions.
pub(super) type Position = (BlockId, usize);

/// A start in a loop, and the way out of the loop that joins all its threads.
pub(super) struct Pool {
    pub start: Position,
    pub joining_head: BlockId,
    pub exit: BlockId,
}

/// A number in one round of a loop.
#[derive(Clone, PartialEq, Eq)]
enum Term {
    /// The counter's value at the start of the round.
    Counter,
    Constant(i128),
    Register(Var),
    Cast(Box<Self>, Scalar, Scalar),
    Binary(BinOp, Scalar, Box<Self>, Box<Self>),
}

impl Term {
    fn registers(&self) -> Vec<Var> {
        match self {
            Self::Counter | Self::Constant(_) => Vec::new(),
            Self::Register(var) => vec![*var],
            Self::Cast(value, ..) => value.registers(),
            Self::Binary(_, _, a, b) => [a.registers(), b.registers()].concat(),
        }
    }
}

/// The address `base + offset + stride * counter`.
#[derive(PartialEq, Eq)]
struct Handle {
    /// A pointer has no type here.
    base: Base,
    offset: i128,
    stride: i128,
}

/// The values that a counter goes through.
#[derive(PartialEq, Eq)]
struct Sequence {
    first: i128,
    next: Term,
    /// The loop ends when this is zero.
    test: Term,
}

/// A loop with one way in, that tests a counter at its head and steps it just before it goes back there.
struct CountedLoop<'a> {
    body: &'a Body,
    /// The unnamed registers that are set in one place, which is before each use in the same statement.
    temporaries: &'a FxHashMap<Var, Position>,
    shape: NaturalLoop,
    counter: Var,
    step: Position,
    preheader: usize,
    exit: BlockId,
}

/// The blocks that some lead to, themselves included, by the jumps that are `open`.
fn reached(body: &Body, from: impl IntoIterator<Item = usize>, open: impl Fn(usize, usize) -> bool) -> BTreeSet<usize> {
    let mut seen = BTreeSet::new();
    let mut pending = Vec::from_iter(from);
    while let Some(block) = pending.pop() {
        if seen.insert(block) {
            pending.extend(successors(body, block).filter(|next| open(block, *next)));
        }
    }
    seen
}

fn successors(body: &Body, block: usize) -> impl Iterator<Item = usize> {
    body.blocks[block].jump.successors().into_iter().map(BlockId::index)
}

fn instructions(body: &Body, block: usize) -> impl DoubleEndedIterator<Item = (Position, &Op)> {
    let all = body.blocks[block].instrs.iter().enumerate();
    all.map(move |(position, instr)| ((BlockId(block as u32), position), &instr.op))
}

fn temporaries(body: &Body) -> FxHashMap<Var, Position> {
    let mut all = FxHashMap::<Var, Option<Position>>::default();
    for (position, op) in (0..body.blocks.len()).flat_map(|block| instructions(body, block)) {
        if let Some(var) = op.defines()
            && var.index() >= body.parameters
            && body.locals[var.index()].name.is_none()
        {
            all.entry(var).and_modify(|known| *known = None).or_insert(Some(position));
        }
    }
    all.into_iter().filter_map(|(var, position)| Some((var, position?))).collect()
}

impl<'a> CountedLoop<'a> {
    fn new(body: &'a Body, temporaries: &'a FxHashMap<Var, Position>, shape: NaturalLoop) -> Option<Self> {
        let Jump::Branch(_, inside, exit) = body.blocks[shape.head].jump else { return None };
        let sources = (0..body.blocks.len()).filter(|block| successors(body, *block).any(|next| next == shape.head));
        let [preheader, latch] = Vec::from_iter(sources)[..] else { return None };
        let is_plain = !shape.has_side_entry
            && shape.blocks.contains(&inside.index())
            && !shape.blocks.contains(&exit.index())
            && !shape.blocks.contains(&preheader)
            && matches!(body.blocks[latch].jump, Jump::Goto(_));
        if !is_plain {
            return None;
        }
        let mut named = instructions(body, latch).filter_map(|(position, op)| Some((op.defines()?, position)));
        let (counter, step) = named.rfind(|(var, _)| !temporaries.contains_key(var))?;
        let all = shape.blocks.iter().flat_map(|block| instructions(body, *block));
        if all.filter(|(_, op)| op.defines() == Some(counter)).count() > 1 {
            return None;
        }
        Some(Self { body, temporaries, shape, counter, step, preheader, exit })
    }

    fn op(&self, (block, position): Position) -> &'a Op {
        &self.body.blocks[block.index()].instrs[position].op
    }

    /// Where in the loop a temporary is set.
    fn definition(&self, operand: Operand) -> Option<Position> {
        let position = *self.temporaries.get(&operand.var()?)?;
        self.shape.blocks.contains(&position.0.index()).then_some(position)
    }

    fn term(&self, operand: Operand, at: Position) -> Option<Term> {
        match operand {
            _ if let Some(definition) = self.definition(operand) => self.assigned(definition),
            Operand::Int(constant) => Some(Term::Constant(constant)),
            Operand::Var(var) if var != self.counter => Some(Term::Register(var)),
            Operand::Var(_) if at.0 != self.step.0 || at <= self.step => Some(Term::Counter),
            _ => None,
        }
    }

    fn assigned(&self, at: Position) -> Option<Term> {
        let part = |operand| self.term(operand, at).map(Box::new);
        match *self.op(at) {
            Op::Assign(_, Rvalue::Use(value)) => self.term(value, at),
            Op::Assign(_, Rvalue::Cast { value, from, to }) => Some(Term::Cast(part(value)?, from, to)),
            Op::Assign(_, Rvalue::Binary(op, scalar, a, b)) => Some(Term::Binary(op, scalar, part(a)?, part(b)?)),
            _ => None,
        }
    }

    /// Absent unless the counter moves by a constant, and so never has a value twice while it indexes an array.
    fn sequence(&self) -> Option<Sequence> {
        let start = instructions(self.body, self.preheader).rfind(|(_, op)| op.defines() == Some(self.counter))?;
        let Op::Assign(_, Rvalue::Use(Operand::Int(first))) = *start.1 else { return None };
        let next = self.assigned(self.step)?;
        let Term::Binary(BinOp::Add | BinOp::Sub, _, counter, by) = &next else { return None };
        if **counter != Term::Counter || !matches!(**by, Term::Constant(1..)) {
            return None;
        }
        let head = &self.body.blocks[self.shape.head];
        let test = self.term(head.jump.value()?, (BlockId(self.shape.head as u32), head.instrs.len()))?;
        Some(Sequence { first, next, test })
    }

    fn address(&self, place: &Place, at: Position) -> Option<Handle> {
        let mut handle = match place.base {
            Base::Pointer(pointer, _) => self.pointer(pointer, at)?,
            base => Handle { base, offset: 0, stride: 0 },
        };
        for step in &place.steps {
            match *step {
                Step::Shift(bytes) => handle.offset += i128::from(bytes),
                Step::Element { index, stride, .. } | Step::Advance { index, stride } => match self.term(index, at)? {
                    Term::Counter => handle.stride += i128::from(stride),
                    Term::Constant(index) => {
                        handle.offset = handle.offset.checked_add(index.checked_mul(stride.into())?)?
                    }
                    _ => return None,
                },
            }
        }
        Some(handle)
    }

    fn pointer(&self, operand: Operand, at: Position) -> Option<Handle> {
        if let Some(definition) = self.definition(operand)
            && let Op::Assign(_, Rvalue::Address(place)) = self.op(definition)
        {
            return self.address(place, definition);
        }
        let Term::Register(var) = self.term(operand, at)? else { return None };
        Some(Handle { base: Base::Pointer(Operand::Var(var), racelens_ir::Type::void()), offset: 0, stride: 0 })
    }

    fn instructions(&self) -> impl Iterator<Item = (Position, &'a Op)> {
        self.shape.blocks.iter().flat_map(|block| instructions(self.body, *block))
    }

    /// The starts that run at most once in a round, each with its handle at a place that depends on the round.
    fn starts(&self) -> impl Iterator<Item = (Position, Handle)> {
        self.instructions().filter_map(|(at, op)| {
            let Op::Spawn { handle, .. } = *op else { return None };
            let handle = self.pointer(handle, at)?;
            let block = at.0.index();
            let onward = successors(self.body, block).filter(|next| *next != self.shape.head);
            let repeats = reached(self.body, onward, |_, next| next != self.shape.head).contains(&block);
            (handle.stride != 0 && !repeats).then_some((at, handle))
        })
    }

    /// The handles that every round joins.
    fn joins(&self) -> impl Iterator<Item = Handle> {
        self.instructions().filter_map(|(at, op)| {
            let Op::Join { thread, .. } = *op else { return None };
            let load = self.definition(thread)?;
            let Op::Load { place, .. } = self.op(load) else { return None };
            let around = reached(self.body, [self.shape.head], |_, next| next != at.0.index());
            if at.0.index() == self.shape.head || around.contains(&self.step.0.index()) {
                return None;
            }
            self.address(place, load)
        })
    }

    /// Whether some registers keep their values from this loop's start to the end of a later one, with no new start in between.
    fn is_undisturbed_until(&self, later: &Self, registers: &[Var]) -> bool {
        let is_open = |from: usize, to: usize| (from, to) != (later.shape.head, later.exit.index());
        let is_disturbing = |block: &usize| {
            let mut set = instructions(self.body, *block).filter_map(|(_, op)| op.defines());
            *block == self.preheader || set.any(|var| registers.contains(&var))
        };
        let disturbing = reached(self.body, [self.shape.head], is_open).into_iter().filter(is_disturbing);
        !reached(self.body, disturbing, is_open).contains(&later.shape.head)
    }
}

pub(super) fn pools(body: &Body) -> Vec<Pool> {
    let repeated = || body.blocks.iter().filter(|block| block.repeats).flat_map(|block| &block.instrs);
    let mut pools = Vec::new();
    if !repeated().any(|own| matches!(own.op, Op::Spawn { .. }))
        || !repeated().any(|own| matches!(own.op, Op::Join { .. }))
    {
        return pools;
    }
    let temporaries = temporaries(body);
    let shapes = body.natural_loops(&|_| true).into_iter();
    let counted = shapes.filter_map(|shape| CountedLoop::new(body, &temporaries, shape));
    let loops = Vec::from_iter(counted.filter_map(|own| Some((own.sequence()?, own))));
    for (sequence, starting) in &loops {
        for (start, handle) in starting.starts() {
            let mut registers = sequence.test.registers();
            if let Base::Pointer(pointer, _) = handle.base {
                registers.extend(pointer.var());
            }
            for (_, joining) in loops.iter().filter(|(other, _)| other == sequence) {
                if joining.shape.blocks.is_disjoint(&starting.shape.blocks)
                    && joining.joins().any(|joined| joined == handle)
                    && starting.is_undisturbed_until(joining, &registers)
                {
                    pools.push(Pool { start, joining_head: BlockId(joining.shape.head as u32), exit: joining.exit });
                }
            }
        }
    }
    pools
}
