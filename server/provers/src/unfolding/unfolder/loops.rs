//! The order in which blocks are run. A loop is unrolled, or else unfolded as one round that stands for all.

use fixedbitset::FixedBitSet;
use racelens_ir::Var;
use rustc_hash::FxHashSet;
use smallvec::smallvec;

use super::{Cell, Frame, LoopWrite, Path, Unfolder};
use crate::unfolding::graph::{Event, Loop, Phi, Stored, Term};

const MAX_UNROLLED: usize = 8;

/// The blocks of the loop with this head, if there is one. A loop with another way in is an error.
fn members(frame: &Frame<'_>, head: usize) -> Option<FixedBitSet> {
    let mut members = FixedBitSet::with_capacity(frame.body.blocks.len());
    if let Some(found) = frame.loops.iter().find(|found| found.head == head) {
        if found.has_side_entry {
            return None;
        }
        members.extend(found.blocks.iter().copied());
    }
    Some(members)
}

impl<'db> Unfolder<'_, 'db> {
    /// Runs some blocks once. `within` is the head of the loop that they make up.
    pub(super) fn run(
        &mut self,
        frame: &mut Frame<'db>,
        blocks: impl Iterator<Item = usize>,
        within: Option<usize>,
    ) -> Option<()> {
        for block in blocks {
            let live = frame.body.blocks[block].live.iter().map(|var| var.index());
            let Some(path) = self.merge(std::mem::take(&mut frame.pending[block]), live) else { continue };
            let may_be_head = within != Some(block) && frame.body.blocks[block].repeats;
            let members = if may_be_head { members(frame, block)? } else { FixedBitSet::new() };
            if members.is_clear() {
                self.block(frame, block, path)?;
            } else if self.corrections.uncounted.contains(&(frame.function, block)) {
                self.summarise(frame, block, &members, path)?;
            } else {
                self.unroll(frame, block, &members, path)?;
            }
        }
        Some(())
    }

    fn unroll(&mut self, frame: &mut Frame<'db>, head: usize, members: &FixedBitSet, path: Path) -> Option<()> {
        frame.pending[head].push(path);
        for _ in 0..=MAX_UNROLLED {
            let known = frame.untaken.len();
            let loops = self.graph.loops.len();
            let threads = self.graph.threads.len();
            self.run(frame, members.ones(), Some(head))?;
            // Copies of a loop that waits multiply the cases, and say little more than one does.
            let only_waits = self.graph.loops.len() > loops && self.graph.threads.len() == threads;
            if frame.pending[head].is_empty() {
                return Some(());
            } else if only_waits || !frame.untaken[known..].iter().any(|(from, to)| members[*from] && !members[*to]) {
                break;
            }
        }
        self.corrections.uncounted.insert((frame.function, head));
        // What follows may need corrections of its own, so it is run, with values that say nothing.
        let live = frame.body.blocks[head].live.iter().map(|var| var.index());
        let path = self.merge(std::mem::take(&mut frame.pending[head]), live)?;
        self.summarise(frame, head, members, path)
    }

    pub(super) fn open_loop(&mut self, path: &mut Path) -> usize {
        let parent = self.loop_id;
        let start = self.graph.nodes.len();
        let depth = self.graph.loops[parent].depth + 1;
        self.loop_id = self.graph.loops.len();
        self.graph.loops.push(Loop { parent, depth, thread: self.thread, nodes: start..start, latch: None });
        self.emit(path, Event::None)
    }

    pub(super) fn close_loop(&mut self, latch: Option<usize>) {
        let closed = &mut self.graph.loops[self.loop_id];
        closed.nodes.end = self.graph.nodes.len();
        closed.latch = latch;
        self.loop_id = closed.parent;
    }

    /// Unfolds one round that stands for all.
    fn summarise(&mut self, frame: &mut Frame<'db>, head: usize, members: &FixedBitSet, mut path: Path) -> Option<()> {
        let node = self.open_loop(&mut path);
        let own = (frame.function, head);
        let live = &frame.body.blocks[head].live;
        let first_phi = self.graph.phis.len();
        let vary = |this: &mut Self, value: &mut Term| {
            this.leak(*value);
            this.graph.phis.push(Phi { node, inputs: smallvec![*value, Term::Unknown] });
            *value = Term::Phi(this.graph.phis.len() - 1);
        };
        let instrs = members.ones().flat_map(|block| &frame.body.blocks[block].instrs);
        let defined: FxHashSet<Var> = instrs.filter_map(|instr| instr.op.defines()).collect();
        for var in live.iter().filter(|var| defined.contains(var)) {
            vary(self, &mut path.registers[var.index()]);
        }
        for (&Cell { object, offset }, Stored { value, .. }) in &mut path.cells {
            if self.corrections.changed.contains(&LoopWrite { head: own, variable: self.private[&object], offset }) {
                vary(self, value);
            }
        }
        frame.pending[head].push(path.clone());
        self.run(frame, members.ones(), Some(head))?;
        let mut back = self.merge(std::mem::take(&mut frame.pending[head]), live.iter().map(|var| var.index()));
        let latch = back.as_mut().map(|back| self.emit(back, Event::None));
        let tie = |this: &mut Self, value: Term, next: Term| match value {
            Term::Phi(phi) if phi >= first_phi => {
                this.leak(next);
                this.graph.phis[phi].inputs[1] = next;
                true
            }
            _ => value == next,
        };
        if let Some(back) = &back {
            for var in live {
                tie(self, path.registers[var.index()], back.registers[var.index()]);
            }
            for (key, &Stored { size, value: next }) in &back.cells {
                match path.cells.get(key) {
                    Some(old) if old.size != size => self.leak(Term::Address(key.object, 0)),
                    Some(old) if !tie(self, old.value, next) => {
                        let variable = self.private[&key.object];
                        self.corrections.changed.insert(LoopWrite { head: own, variable, offset: key.offset });
                    }
                    Some(_) => {}
                    None => self.leak(next),
                }
            }
        }
        self.close_loop(latch);
        Some(())
    }
}
