//! The fixpoint. Every two threads are in one of a set of *views*.
//!
//! A view changes by a step of one of its own threads, or by a write of a third. For that, three views are met: one for each two of
//! the three threads. No such set of views can count, so each state also gets what the debts of all other threads may add up to.

use fixedbitset::FixedBitSet;
use racelens_domains::numeric::Domain;
use smallvec::{SmallVec, smallvec};

use super::cells::Kind;
use super::state::{Control, Facts, State, Term, Value, Variable};
use super::{CROWD, Outcome, Prover, Stop};
use crate::{IndexMap, IndexSet};

const MAX_CONTROLS: usize = 128;
/// A view is widened once it has changed so often.
const JOINS: usize = 8;
/// What a meet costs, where a line costs 1.
const MEET_COST: usize = 8;

/// An index into [`Views::controls`].
type ControlId = usize;

struct View {
    /// For each ticket of the first thread and each of the second, whether it is surely the earlier, and whether the later.
    /// An octagon can't say that two differ, so views with different orders are kept apart.
    order: Vec<[bool; 2]>,
    facts: Facts,
    changes: usize,
    changed_in: usize,
}

/// Each view is there twice, with either thread first.
#[derive(Default)]
struct Views {
    controls: IndexSet<Control>,
    all: IndexMap<[ControlId; 2], Vec<View>>,
    /// For each control, those that are in a view with it.
    partners: Vec<FixedBitSet>,
    /// The controls whose step may write.
    writers: IndexSet<ControlId>,
    round: usize,
    /// The last round in which a view changed, and the last in which a control got a partner or became a writer.
    changed_in: usize,
    grown_in: usize,
}

fn tickets(control: &Control, role: u8) -> impl Iterator<Item = Term> {
    let tickets = control.registers.entries.iter().filter(|entry| matches!(entry.1, Value::Ticket(..)));
    tickets.map(move |entry| Term::of(Variable::Register(role, entry.0)))
}

impl Views {
    fn add_ordered(&mut self, controls: [ControlId; 2], facts: Facts) {
        let is_less = |a: Term, b: Term| facts.numbers.bound(&a.linear().minus(&b.linear())).most() < 0;
        let [first, second] = controls.map(|control| &self.controls[control]);
        let order = tickets(first, 0).flat_map(|a| tickets(second, 1).map(move |b| [is_less(a, b), is_less(b, a)]));
        let order = Vec::from_iter(order);
        if !self.partners[controls[0]].put(controls[1]) {
            self.grown_in = self.round;
        }
        let views = self.all.entry(controls).or_default();
        match views.iter_mut().find(|view| view.order == order) {
            Some(view) => {
                if !view.facts.join(&facts, view.changes >= JOINS) {
                    return;
                }
                (view.changes, view.changed_in) = (view.changes + 1, self.round);
            }
            None => views.push(View { order, facts, changes: 0, changed_in: self.round }),
        }
        self.changed_in = self.round;
    }

    /// Adds the view of a state's last two threads.
    fn add(&mut self, State { threads, facts }: State) -> Outcome<()> {
        let skipped = threads.len() - 2;
        let controls = threads.into_iter().skip(skipped).map(|control| self.controls.insert_full(control).0);
        let controls = SmallVec::<[ControlId; 2]>::from_iter(controls);
        if self.controls.len() > MAX_CONTROLS {
            return Err(Stop::NoProof);
        }
        self.partners.resize(self.controls.len(), FixedBitSet::with_capacity(MAX_CONTROLS));
        for [a, b] in [[0, 1], [1, 0]] {
            let roles = if skipped == 0 { [Some(a), Some(b), None] } else { [None, Some(a), Some(b)] };
            self.add_ordered([controls[a], controls[b]], facts.renamed(roles));
        }
        Ok(())
    }

    fn of(&self, controls: [ControlId; 2]) -> &[View] {
        self.all.get(&controls).map_or(&[], Vec::as_slice)
    }

    /// Whether what follows from some views may not have been added yet.
    fn is_news(&self, views: &[&View]) -> bool {
        views.iter().map(|view| view.changed_in).chain([self.grown_in]).any(|round| round + 1 >= self.round)
    }

    /// The ways in which a writer can be a third thread beside two others. It comes first.
    fn with_writer(&self, writer: ControlId, [a, b]: [ControlId; 2]) -> Vec<Facts> {
        let mut all = Vec::new();
        for (own, first) in
            self.of([a, b]).iter().flat_map(|own| self.of([writer, a]).iter().map(move |first| (own, first)))
        {
            for second in self.of([writer, b]).iter().filter(|second| self.is_news(&[own, first, second])) {
                let mut facts = own.facts.renamed([Some(1), Some(2), None]);
                if facts.meet(&first.facts) && facts.meet(&second.facts.renamed([Some(0), Some(2), None])) {
                    all.push(facts);
                }
            }
        }
        all
    }
}

impl Prover<'_> {
    fn first_state(&self, start: &[i128], threads: usize) -> Outcome<State> {
        let mut facts = Facts::default();
        let mut first_ticket = None;
        for (id, (cell, value)) in self.cells.all.iter().zip(start).enumerate() {
            let variable = Variable::cell(id);
            match cell.kind {
                Kind::Sum | Kind::Number => facts.numbers.assign(variable, &Term::constant(*value).linear()),
                Kind::Ticket => {
                    let (first, its_value) = *first_ticket.get_or_insert((variable, *value));
                    // Two that start far apart may be about to meet.
                    if (value - its_value).abs() > CROWD {
                        return Err(Stop::NoProof);
                    }
                    facts.numbers.assign(variable, &Term::of(first).plus(value - its_value).linear());
                }
                Kind::Ignored => {}
            }
        }
        let control = Control { line: self.code.entry, debts: smallvec![0; start.len()], ..Control::default() };
        Ok(State { threads: smallvec![control; threads], facts })
    }

    /// Has one thread go through the lock, which shows most cells and which of them are tickets.
    pub(super) fn run_alone(&mut self, start: &[i128]) -> Outcome<()> {
        let (mut pending, mut seen) = (vec![self.first_state(start, 1)?], IndexSet::default());
        while let Some(state) = pending.pop() {
            let states = self.step(state)?.into_iter().map(|run| run.state);
            pending.extend(states.filter(|state| seen.insert(state.threads[0].clone())));
        }
        Ok(())
    }

    /// The state of some threads, unless no choice of all the others gives the sums such values.
    fn state(&self, views: &Views, start: &[i128], controls: &[ControlId], mut facts: Facts) -> Option<State> {
        let threads =
            SmallVec::<[Control; 3]>::from_iter(controls.iter().map(|control| views.controls[*control].clone()));
        let may_be_there = |other: &ControlId| controls.iter().all(|control| views.partners[*control][*other]);
        let others = Vec::from_iter((0..views.controls.len()).filter(may_be_there));
        for cell in (0..start.len()).filter(|cell| self.cells.all[*cell].kind == Kind::Sum) {
            let known = Term::constant(start[cell] + threads.iter().map(|thread| thread.debts[cell]).sum::<i128>());
            let debts = others.iter().map(|other| views.controls[*other].debts[cell]);
            let (least, most) = debts.fold((0, 0), |(least, most), debt| (debt.min(least), debt.max(most)));
            let sum = Term::of(Variable::cell(cell));
            if !(facts.assume_at_most(known.plus(CROWD * least), sum)
                && facts.assume_at_most(sum, known.plus(CROWD * most)))
            {
                return None;
            }
        }
        Some(State { threads, facts })
    }

    fn take_own_steps(&mut self, views: &mut Views, start: &[i128], controls: [ControlId; 2]) -> Outcome<()> {
        let news = views.of(controls).iter().filter(|view| views.is_news(&[view]));
        for state in Vec::from_iter(news.filter_map(|view| self.state(views, start, &controls, view.facts.clone()))) {
            for run in self.step(state)? {
                if run.has_written && views.writers.insert(controls[0]) {
                    views.grown_in = views.round;
                }
                views.add(run.state)?;
            }
        }
        Ok(())
    }

    fn interfere(
        &mut self,
        views: &mut Views,
        start: &[i128],
        writer: ControlId,
        [a, b]: [ControlId; 2],
    ) -> Outcome<()> {
        for facts in views.with_writer(writer, [a, b]) {
            self.spend(MEET_COST)?;
            let Some(state) = self.state(views, start, &[writer, a, b], facts) else { continue };
            self.step(state)?.into_iter().filter(|run| run.has_written).try_for_each(|run| views.add(run.state))?;
        }
        Ok(())
    }

    pub(super) fn find_invariant(&mut self, start: &[i128]) -> Outcome<()> {
        let mut views = Views::default();
        views.add(self.first_state(start, 2)?)?;
        while views.changed_in.max(views.grown_in) == views.round {
            self.db.unwind_if_revision_cancelled();
            views.round += 1;
            let mut next = 0;
            while let Some((&controls, _)) = views.all.get_index(next) {
                self.take_own_steps(&mut views, start, controls)?;
                for writer in (0..views.writers.len()).filter(|_| controls[0] <= controls[1]) {
                    let writer = views.writers[writer];
                    self.interfere(&mut views, start, writer, controls)?;
                }
                next += 1;
            }
        }
        Ok(())
    }
}
