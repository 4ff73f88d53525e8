//! Accesses to a lock's cells, under C11.
//!
//! The writes are taken to be made in their modification order, which [`Prover::check_write`] makes sure of. A read is of the last
//! write if the thread has seen that. Otherwise it may be stale: it then finds any number, or any earlier ticket, and acquires nothing.

use racelens_domains::numeric::{Domain, Interval};
use racelens_ir::{BinOp, Modify, Order};

use super::arithmetic::{Results, width};
use super::cells::{Address, CellId, Kind, MUTEX, Uses};
use super::state::{Term, Ticket, Value, Variable};
use super::step::Run;
use super::{Outcome, Prover, Stop};
use crate::flat::{Access, Instruction, Line, Place, SWAPPED};

/// What a write makes of the release sequences that the last one is in.
#[derive(Clone, Copy, PartialEq)]
enum Write {
    /// It ends them.
    Store,
    /// It carries them on. It can only follow a write of one of these values.
    Update(Interval),
}

fn address(run: &Run, place: Place) -> Option<Address> {
    let Value::Pointer((object, at)) = run.value(place.base) else { return None };
    Some((object, at.checked_add(place.offset?)?))
}

impl Prover<'_> {
    pub(super) fn is_visible(&self, run: &Run, line: &Line) -> bool {
        match line.instruction {
            Instruction::Access(_, Access::Lock(_)) => true,
            Instruction::Access(place, _) => {
                address(run, place).and_then(|address| self.cells.find(address)).is_some_and(|cell| cell.is_shared())
            }
            _ => false,
        }
    }

    pub(super) fn access(&mut self, mut run: Run, place: Place, access: Access) -> Outcome<Results> {
        let is_written = !matches!(access, Access::Load | Access::Touch { writes: false });
        let is_elsewhere = match run.value(place.base) {
            Value::Pointer((object, _)) => self.cells.is_bystander(object),
            base => base == Value::Elsewhere,
        };
        let hands_out_lock = matches!(access, Access::Store(value) if matches!(run.value(value), Value::Pointer(_)));
        let cell = match (address(&run, place), place.size, access) {
            (Some(address), _, Access::Lock(_) | Access::Unlock) => return self.use_mutex(run, address, access),
            (_, _, Access::Lock(_) | Access::Unlock | Access::ResetLock) => return Err(Stop::NoProof),
            (Some(address), Some(size), _) if self.cells.has(address, size) => {
                let uses = Uses {
                    is_written,
                    is_stored: matches!(access, Access::Store(_) | Access::Touch { writes: true }),
                    is_guarded: run.holds_mutex,
                    is_atomic: !run.holds_mutex && place.order.is_some(),
                    is_plain: !run.holds_mutex && place.order.is_none(),
                };
                self.cells.access(address, size, place.scalar, uses)?
            }
            _ if !is_written || (is_elsewhere && !hands_out_lock) => None,
            _ => return Err(Stop::NoProof),
        };
        run.own().registers.set(SWAPPED, Value::Unknown);
        match cell {
            Some(cell) => self.access_cell(run, cell, place.order.unwrap_or(Order::Relaxed), access),
            None => Ok(vec![(Value::Unknown, run)]),
        }
    }

    fn use_mutex(&mut self, mut run: Run, address: Address, access: Access) -> Outcome<Results> {
        self.cells.use_mutex(address)?;
        let mut results = Vec::new();
        match (access, run.holds_mutex) {
            (Access::Lock(busy), false) => {
                results.extend(busy.map(|busy| (Value::constant(busy.into()), run.clone())));
                self.acquire(&mut run, MUTEX, Order::Acquire);
            }
            (Access::Unlock, true) => self.release(&mut run, MUTEX, Order::Release, Write::Update(Interval::ALL)),
            _ => return Err(Stop::NoProof),
        }
        run.holds_mutex = !run.holds_mutex;
        run.has_written |= !run.holds_mutex;
        results.push((Value::constant(0), run));
        Ok(results)
    }

    fn access_cell(&mut self, mut run: Run, cell: CellId, order: Order, access: Access) -> Outcome<Results> {
        let (old, news, write) = match access {
            Access::Load => return Ok(self.load(run, cell, order)),
            Access::Touch { writes: false } => return Ok(vec![(Value::Unknown, run)]),
            Access::Store(new) => (Value::Unknown, vec![(run.value(new), run)], Write::Store),
            Access::Exchange(new) => {
                (self.read(&mut run, cell, order), vec![(run.value(new), run)], Write::Update(Interval::ALL))
            }
            Access::Update(Modify::Apply(op @ (BinOp::Add | BinOp::Sub)), amount)
                if let Some(amount) = run.constant(run.value(amount)) =>
            {
                let (old, amount) = (self.read(&mut run, cell, order), if op == BinOp::Add { amount } else { -amount });
                (old, run.add(old, amount, self.cells.all[cell].scalar), Write::Update(Interval::ALL))
            }
            Access::CompareSwap(expected, new, on_failure) => {
                let (expected, new) = (run.value(expected), run.value(new));
                return self.compare_and_swap(run, cell, [expected, new], [order, on_failure]);
            }
            _ => return Err(self.cells.demote(cell)),
        };
        news.into_iter().map(|(new, run)| Ok((old, self.write(run, cell, new, order, write)?))).collect()
    }

    fn compare_and_swap(
        &mut self,
        mut run: Run,
        cell: CellId,
        [expected, new]: [Value; 2],
        [order, on_failure]: [Order; 2],
    ) -> Outcome<Results> {
        let mut results = Results::new();
        run.own().registers.set(SWAPPED, Value::constant(0));
        for (found, failed) in self.load(run.clone(), cell, on_failure) {
            results.extend(failed.with_different(found, expected).into_iter().map(|run| (found, run)));
        }
        let follows = if let Value::Number(term) = expected {
            run.state.facts.numbers.bound(&term.linear())
        } else {
            Interval::ALL
        };
        self.check_write(&mut run, cell, Write::Update(follows))?;
        run.own().registers.set(SWAPPED, Value::constant(1));
        let found = self.read(&mut run, cell, order);
        if let Some(run) = run.with_equal(found, expected) {
            results.push((found, self.write(run, cell, new, order, Write::Update(follows))?));
        }
        Ok(results)
    }

    fn value_of(&self, cell: CellId, variable: Variable) -> Value {
        let cell = &self.cells.all[cell];
        match cell.kind {
            Kind::Ticket => {
                Value::Ticket(Term::of(variable), Ticket { scalar: cell.scalar, overflows: false, is_advanced: false })
            }
            _ => Value::Number(Term::of(variable)),
        }
    }

    fn may_be_behind(&self, run: &Run, cell: CellId) -> bool {
        let threads = &run.state.threads;
        !self.is_sequential && threads.len() > 1 && self.cells.all[cell].is_shared() && threads[0].seen & 1 << cell == 0
    }

    /// It is kept in mind only where a proof may need it, since it tells views apart.
    fn see(&self, run: &mut Run, cell: CellId) {
        if self.may_be_behind(run, cell) && self.cells.all[cell].uses.is_stored {
            run.own().seen |= 1 << cell;
        }
    }

    /// Reads the last write.
    fn read(&self, run: &mut Run, cell: CellId, order: Order) -> Value {
        self.acquire(run, cell, order);
        self.value_of(cell, run.copy(Term::of(Variable::cell(cell))))
    }

    fn load(&self, mut run: Run, cell: CellId, order: Order) -> Results {
        let mut results = Vec::new();
        if self.may_be_behind(&run, cell) {
            let mut stale = run.clone();
            let found = stale.temporary();
            // Any number covers the last one too.
            if self.cells.all[cell].kind != Kind::Ticket {
                return vec![(self.value_of(cell, found), stale)];
            }
            if stale.state.facts.assume_at_most(Term::of(found).plus(1), Term::of(Variable::cell(cell))) {
                results.push((self.value_of(cell, found), stale));
            }
        }
        self.see(&mut run, cell);
        results.push((self.read(&mut run, cell, order), run));
        results
    }

    /// A write by a thread that is behind could come before the last one in the modification order. It can't if it is an update, and no
    /// store has replaced what it needs to find.
    fn check_write(&mut self, run: &mut Run, id: CellId, write: Write) -> Outcome<()> {
        if self.is_sequential || self.cells.is_one_word() || !self.cells.all[id].is_shared() {
            return Ok(());
        }
        let (is_behind, cell) = (self.may_be_behind(run, id), &mut self.cells.all[id]);
        let cover =
            |known: &mut Option<Interval>, more: Interval| *known = Some(known.map_or(more, |known| known.join(more)));
        match write {
            Write::Store if is_behind => return Err(self.cells.demote(id)),
            Write::Store => {
                cover(&mut cell.overwritten, run.state.facts.numbers.bound(&Term::of(Variable::cell(id)).linear()))
            }
            Write::Update(follows) if is_behind => cover(&mut cell.updated, follows),
            Write::Update(_) => {}
        }
        let may_come_earlier = cell.overwritten.zip(cell.updated).is_some_and(|(a, b)| a.meet(b).is_some());
        if may_come_earlier { Err(self.cells.demote(id)) } else { Ok(()) }
    }

    fn write(&mut self, mut run: Run, cell: CellId, new: Value, order: Order, write: Write) -> Outcome<Run> {
        self.check_write(&mut run, cell, write)?;
        let (own, variable) = (&self.cells.all[cell], Variable::cell(cell));
        let change = |new: Term| run.state.facts.difference(new, Term::of(variable));
        let (new, debt) = match (own.kind, new) {
            (Kind::Sum, Value::Number(new)) if let Some(change) = change(new) => (new, change),
            (Kind::Number, Value::Number(new)) => (new, 0),
            (Kind::Ticket, Value::Ticket(new, ticket))
                if width(ticket.scalar) == width(own.scalar) && change(new) == Some(1) =>
            {
                (new, 0)
            }
            _ => return Err(self.cells.demote(cell)),
        };
        run.state.facts.numbers.assign(variable, &new.linear());
        run.own().debts[cell] += debt;
        run.state.threads.iter_mut().for_each(|thread| thread.seen &= !(1 << cell));
        self.see(&mut run, cell);
        self.release(&mut run, cell, order, write);
        run.has_written = true;
        Ok(run)
    }

    /// Whether the accesses to a cell order anything. Under the mutex they need not.
    fn synchronises(&self, cell: CellId) -> bool {
        cell == MUTEX || self.cells.all[cell].is_shared()
    }

    fn acquire(&self, run: &mut Run, cell: CellId, order: Order) {
        for successors in run.state.facts.successors.iter_mut().filter(|own| own.cells & 1 << cell != 0) {
            successors.on_fence |= 1;
            successors.threads |= u8::from(self.ignores_orders || order.acquires());
        }
    }

    fn release(&self, run: &mut Run, cell: CellId, order: Order, write: Write) {
        for successors in run.state.facts.successors.iter_mut().filter(|_| self.synchronises(cell)) {
            if write == Write::Store {
                successors.cells &= !(1 << cell);
            }
            let before = if self.ignores_orders || order.releases() { successors.threads } else { successors.fenced };
            successors.cells |= u32::from(before & 1) << cell;
        }
    }

    pub(super) fn fence(&self, run: &mut Run, order: Order) {
        for successors in &mut run.state.facts.successors {
            successors.threads |= successors.on_fence & u8::from(order.acquires());
            successors.fenced |= successors.threads & u8::from(order.releases());
        }
    }
}
