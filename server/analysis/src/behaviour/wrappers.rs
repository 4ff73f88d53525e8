//! Whether a call or a macro does nothing but take or release one lock.

use racelens_ir::{Block, Body, Callee, Extent, Instr, Jump, Op, Operand, Program, Symbol, SyncOp};
use racelens_syntax::{Db, Span};

use super::Function;
use crate::Site;
use crate::locksets::lock_pairs::{Duty, Success, part};
use crate::memory::PointsToSet;

/// How deep wrappers may be nested.
const MAX_DEPTH: usize = 4;

/// What is known of code that only takes or releases locks.
#[derive(Debug, Default)]
pub struct PlainLocking {
    /// The pointers that it loads on the way to the lock.
    pub pointers: Vec<PointsToSet>,
    /// The functions that it goes through.
    pub wrappers: Vec<Symbol>,
    /// It may sleep or change which interrupts are held off, as some of the kernel's locks do.
    pub needs_task: bool,
    /// How many times it takes or releases a lock.
    pub operations: usize,
}

/// Whether a block only leads to the end of the process, as the test of a lock's result often does.
fn is_fatal(body: &Body, block: usize) -> bool {
    let mut seen = vec![false; body.blocks.len()];
    let mut pending = vec![block];
    while let Some(index) = pending.pop() {
        let block = &body.blocks[index];
        if block.repeats || matches!(block.jump, Jump::Return(_) | Jump::ExitThread(_) | Jump::LongJump) {
            return false;
        }
        if !seen[index] {
            seen[index] = true;
            pending.extend(block.jump.successors().iter().map(|next| next.index()));
        }
    }
    true
}

/// A walk through some code and its wrappers, which stops at anything but locking.
struct Checker<'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    found: PlainLocking,
}

impl Checker<'_> {
    /// Whether the code whose spans `count` is plain.
    fn code(&mut self, code: Function<'_>, counts: &dyn Fn(Span) -> bool, depth: usize) -> bool {
        let body = code.body;
        let branches = |block: &Block| block.jump.successors().len() > 1 && counts(block.jump_span);
        let mut failures = Vec::new();
        for block in body.blocks.iter().filter(|block| branches(block)) {
            let (fatal, other): (Vec<_>, Vec<_>) =
                block.jump.successors().into_iter().partition(|next| is_fatal(body, next.index()));
            if other.len() != 1 {
                return false;
            }
            failures.extend(fatal.iter().map(|next| next.index()));
        }
        let mut failing = vec![false; body.blocks.len()];
        while let Some(index) = failures.pop() {
            if !failing[index] {
                failing[index] = true;
                failures.extend(body.blocks[index].jump.successors().iter().map(|next| next.index()));
            }
        }
        let usual = body.blocks.iter().zip(failing).filter(|(_, fails)| !fails).flat_map(|(block, _)| &block.instrs);
        let usual = Vec::from_iter(usual.filter(|instr| counts(instr.span)));
        for call in body.blocking_calls.iter().map(|call| call.span).filter(|call| counts(*call)) {
            let is_locking =
                |instr: &&Instr| instr.span == call && matches!(instr.op, Op::Lock { .. } | Op::Sync { .. });
            let is_on_failure = code.instrs_in(call).next().is_some() && usual.iter().all(|instr| instr.span != call);
            if usual.iter().any(is_locking) {
                self.found.needs_task = true;
            } else if !is_on_failure {
                return false;
            }
        }
        !body.damaged && usual.iter().all(|instr| self.instr(code, instr, depth))
    }

    fn instr(&mut self, code: Function<'_>, instr: &Instr, depth: usize) -> bool {
        match &instr.op {
            Op::Assign(..) | Op::Read(_, Extent::Object) | Op::Sync { op: SyncOp::SetKind, .. } => {}
            Op::Load { place, order: None, .. } if place.ty.pointee().is_some() => {
                self.found.pointers.push(code.facts.of_place(place));
            }
            Op::Lock { busy: None, .. } | Op::Unlock(_) => self.found.operations += 1,
            Op::Sync { op: SyncOp::SemaphoreWait | SyncOp::SemaphorePost, .. } => self.found.operations += 1,
            Op::Sync { op: SyncOp::Mask(_) | SyncOp::Unmask(_), .. } => self.found.needs_task = true,
            // It sets `errno`.
            Op::Fill(place, ..) => {
                return code.facts.object(place.base).is_some_and(|own| own.is_hidden() && own.per_thread);
            }
            &Op::Call { callee: Callee::Value(Operand::Function(callee)), .. }
                if let Some(part) = part(self.db, self.program, callee) =>
            {
                self.found.wrappers.push(callee);
                self.found.operations += 1;
                return matches!(part.duty, Duty::Take(_, Success::Any) | Duty::Release(_));
            }
            &Op::Call { callee: Callee::Value(Operand::Function(callee)), .. } if depth < MAX_DEPTH => {
                self.found.wrappers.push(callee);
                let wrapper = Function::new(self.db, self.program, callee);
                return wrapper.is_some_and(|wrapper| self.code(wrapper, &|_| true, depth + 1));
            }
            _ => return false,
        }
        true
    }
}

/// There is no answer if the code at a site does more than lock and unlock, and stop the process where that fails.
/// The parts that are `left_out` don't count.
pub fn plain_locking(db: &dyn Db, program: Program<'_>, site: Site, left_out: &[Span]) -> Option<PlainLocking> {
    let counts = |span| site.span.contains(span) && !left_out.iter().any(|part| part.contains(span));
    let mut checker = Checker { db, program, found: PlainLocking::default() };
    let code = Function::new(db, program, site.function)?;
    if checker.code(code, &counts, 0) { Some(checker.found) } else { None }
}
