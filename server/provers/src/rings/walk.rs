//! Follows every path through the functions in which one thread uses a ring's slots or advances its cursor.

use std::collections::{BTreeMap, BTreeSet};

use racelens_analysis::Site;
use racelens_analysis::memory::{self, MemoryLocation};
use racelens_ir::types::Scalar;
use racelens_ir::*;
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use super::scope::Scope;
use super::terms::{self, Array, Cell, Limit, Size, Subject, Term};
use crate::IndexSet;
use crate::touches::may_change;

const MAX_STEPS: usize = 20_000;
/// So many calls deep are helpers followed.
const MAX_DEPTH: usize = 3;
const MAX_HELPER_SIZE: usize = 80;

/// One thread's part in a ring.
pub(super) struct Part<'a> {
    pub own: Cell,
    pub other: Cell,
    /// Where it keeps what it has last seen of the other's cursor.
    pub cache: Option<Cell>,
    pub slots: MemoryLocation,
    /// Its accesses to the slots that may race.
    pub uses: &'a BTreeSet<Site>,
    /// The writes to those cells that come before any thread starts. While they are not known, any write before a test is taken for one.
    pub set_up: Option<&'a BTreeSet<Site>>,
}

/// How a thread plays its part.
#[derive(Default)]
pub(super) struct Conduct {
    pub arrays: IndexSet<Array>,
    /// What each advance and each index takes the cursor modulo, if anything.
    pub wraps_at: IndexSet<Option<Size>>,
    pub index_moduli: IndexSet<Option<Size>>,
    /// The types that it counts in.
    pub scalars: IndexSet<Scalar>,
    limits: Option<Vec<Limit>>,
}

impl Conduct {
    /// Those that it has found its cursor short of, before each use of a slot and each advance.
    pub fn limits(&self) -> &[Limit] {
        self.limits.as_deref().unwrap_or_default()
    }
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct State {
    registers: BTreeMap<Var, Term>,
    /// Those that the cursor is known not to be at.
    limits: Vec<Limit>,
    /// As in [`Term::wrapped`].
    wrap: Option<(Size, bool)>,
}

impl State {
    fn term(&self, operand: Operand) -> Option<Term> {
        match operand {
            Operand::Var(var) => self.registers.get(&var).copied(),
            Operand::Int(number) => Some(Term::Number(Size::Constant(number))),
            _ => None,
        }
    }

    fn set(&mut self, var: Option<Var>, term: Option<Term>) {
        match (var, term) {
            (Some(var), Some(term)) => _ = self.registers.insert(var, term),
            (Some(var), None) => _ = self.registers.remove(&var),
            (None, _) => {}
        }
    }

    /// There is none if the test can't come out so.
    fn assuming(mut self, test: Option<Term>, holds: bool) -> Option<Self> {
        let (op, subject) = match test {
            Some(Term::Test(op, subject)) => (op, subject),
            Some(Term::Lag | Term::Lead) => (BinOp::Ne, Subject::Limit(Limit::LEVEL)),
            Some(Term::Number(Size::Constant(number))) if (number != 0) != holds => return None,
            _ => return Some(self),
        };
        match (if holds { op } else { op.negated() }, subject) {
            (BinOp::Ne | BinOp::Lt | BinOp::Gt, Subject::Limit(limit)) if !self.limits.contains(&limit) => {
                self.limits.push(limit)
            }
            (BinOp::Eq | BinOp::Ge, Subject::Wrap(size)) => self.wrap = Some((size, true)),
            (BinOp::Ne | BinOp::Lt, Subject::Wrap(size)) => self.wrap = Some((size, false)),
            _ => {}
        }
        Some(self)
    }
}

struct Walk<'a> {
    db: &'a dyn Db,
    program: Program<'a>,
    part: &'a Part<'a>,
    conduct: Conduct,
    used: BTreeSet<Site>,
    steps: usize,
}

/// There is none if the thread does something to the slots or the cursors that is no part of a ring.
pub(super) fn conduct(
    db: &dyn Db,
    program: Program<'_>,
    part: &Part<'_>,
    functions: BTreeSet<Symbol>,
) -> Option<Conduct> {
    let conduct = Conduct { scalars: [part.own.scalar].into_iter().collect(), ..Conduct::default() };
    let mut walk = Walk { db, program, part, conduct, used: BTreeSet::new(), steps: 0 };
    for function in functions {
        let scope = Scope::new(body(db, program, function)?, memory::facts(db, program, function), part.slots.object);
        // Its calls for other rings are not followed, so they must leave this one's cells alone.
        let is_inside =
            [part.own, part.other].into_iter().chain(part.cache).all(|cell| cell.object == part.slots.object);
        (is_inside || !scope.has_handle()).then_some(())?;
        walk.function(function, &scope, State::default(), 0)?;
    }
    (walk.used == *part.uses).then_some(walk.conduct)
}

impl Walk<'_> {
    /// Gives the states in which it returns, each with its result.
    fn function(
        &mut self,
        function: Symbol,
        scope: &Scope<'_>,
        entry: State,
        depth: usize,
    ) -> Option<Vec<(State, Option<Term>)>> {
        let body = body(self.db, self.program, function).filter(|body| body.can_be_inlined())?;
        let (mut pending, mut seen, mut returns) = (vec![(BlockId::ENTRY, entry)], FxHashSet::default(), Vec::new());
        while let Some((id, mut state)) = pending.pop() {
            let block = &body.blocks[id.index()];
            state.registers.retain(|var, _| block.live.contains(var));
            if !seen.insert((id, state.clone())) {
                continue;
            }
            let mut states = vec![state];
            for instr in &block.instrs {
                for state in std::mem::take(&mut states) {
                    self.steps += 1;
                    (self.steps < MAX_STEPS).then_some(())?;
                    states.extend(self.step(Site { function, span: instr.span }, &instr.op, scope, state, depth)?);
                }
            }
            for state in states {
                match block.jump {
                    Jump::Branch(test, then, otherwise) => {
                        let way = |(to, holds)| Some((to, state.clone().assuming(state.term(test), holds)?));
                        pending.extend([(then, true), (otherwise, false)].into_iter().filter_map(way));
                    }
                    Jump::Return(value) => returns.push((state.clone(), state.term(value))),
                    ref jump => pending.extend(jump.successors().into_iter().map(|to| (to, state.clone()))),
                }
            }
        }
        Some(returns)
    }

    fn step(&mut self, site: Site, op: &Op, scope: &Scope<'_>, mut state: State, depth: usize) -> Option<Vec<State>> {
        let Part { own, other, cache, .. } = *self.part;
        if self.part.uses.contains(&site) {
            self.use_slots(site, op, scope, &state)?;
        }
        let changes = |cell: Cell| may_change(self.db, self.program, scope.facts, op, cell.location());
        if let Op::Store { ref place, value, .. } = *op
            && state.term(value) == Some(Term::Uncached)
            && scope.cell(place) == cache
            && cache.is_some()
        {
            state.registers.values_mut().filter(|term| **term == Term::Uncached).for_each(|term| *term = Term::OTHER);
            return Some(vec![state]);
        }
        if [own, other].into_iter().chain(cache).any(changes) {
            self.write_cursor(site, op, scope, &state)?;
            return Some(vec![State::default()]);
        }
        let term = match *op {
            Op::Assign(_, ref value) => self.rvalue(value, scope, &state),
            Op::Load { ref place, order, .. } => match scope.cell(place) {
                None => None,
                Some(cell) if cell == own => Some(Term::Own),
                Some(cell) if cell == other => {
                    // The cache must never go back, nor fall behind what a limit has been tested against.
                    state.registers.retain(|_, term| *term != Term::Uncached);
                    let term = if cache.is_some() { Term::Uncached } else { Term::OTHER };
                    order.is_some_and(Order::acquires).then_some(term)
                }
                cell if cell == cache => Some(Term::OTHER),
                Some(cell) => Some(Term::Number(Size::In(cell))),
            },
            Op::Call { dst, ref arguments, .. } => {
                return self.call(op.direct_callee(), dst, arguments, scope, state, depth);
            }
            Op::SetJump { .. } => return None,
            _ => None,
        };
        state.set(op.defines(), term);
        Some(vec![state])
    }

    /// A helper only loads and computes. Any other call may advance the cursor.
    fn call(
        &mut self,
        callee: Option<Symbol>,
        dst: Option<Var>,
        arguments: &[Passing],
        scope: &Scope<'_>,
        mut state: State,
        depth: usize,
    ) -> Option<Vec<State>> {
        let is_helper = |callee: &Symbol| {
            body(self.db, self.program, *callee).is_some_and(|body| {
                let only_reads = body.instrs().all(|instr| matches!(instr.op, Op::Assign(..) | Op::Load { .. }));
                only_reads
                    && body.can_be_inlined()
                    && body.size() <= MAX_HELPER_SIZE
                    && body.parameters == arguments.len()
            })
        };
        let Some(helper) = callee.filter(|callee| depth < MAX_DEPTH && is_helper(callee)) else {
            return Some(vec![State::default()]);
        };
        let given = arguments.iter().zip((0..).map(Var)).filter_map(|(own, var)| Some((var, state.term(own.value)?)));
        let entry = State { registers: given.collect(), ..state.clone() };
        let facts = memory::facts(self.db, self.program, helper);
        let inner = scope.of_callee(body(self.db, self.program, helper)?, facts, arguments);
        let returns = self.function(helper, &inner, entry, depth + 1)?;
        // The helper may acquire the other's cursor again.
        state.registers.retain(|_, term| *term != Term::Uncached);
        let go_on = |(after, result): (State, Option<Term>)| {
            let mut next = State { registers: state.registers.clone(), ..after };
            next.set(dst, result);
            next
        };
        Some(returns.into_iter().map(go_on).collect())
    }

    fn rvalue(&mut self, value: &Rvalue, scope: &Scope<'_>, state: &State) -> Option<Term> {
        match *value {
            Rvalue::Use(operand) | Rvalue::Retype(operand, _) => state.term(operand),
            Rvalue::Cast {
                value,
                from: Scalar::Int { bits, signed },
                to: to @ Scalar::Int { bits: room, signed: has_sign },
            } => {
                let (term, (least, most)) = (state.term(value)?, fold::bounds(room, has_sign));
                self.conduct.scalars.extend(term.counts().then_some(to));
                let own =
                    if let Term::Number(Size::Constant(own)) = term { (own, own) } else { fold::bounds(bits, signed) };
                (term.counts() || matches!(term, Term::Test(..)) || (least <= own.0 && own.1 <= most)).then_some(term)
            }
            Rvalue::Binary(op, scalar @ Scalar::Int { .. }, a, b) => {
                let (a, b) = (state.term(a)?, state.term(b)?);
                let term = terms::binary(op, a, b, state.wrap)?;
                self.conduct.scalars.extend((a.counts() || b.counts()).then_some(scalar));
                Some(term)
            }
            Rvalue::Address(ref place) => slot(place, scope, state),
            _ => None,
        }
    }

    fn note_limits(&mut self, state: &State) {
        let limits = self.conduct.limits.get_or_insert_with(|| state.limits.clone());
        limits.retain(|limit| state.limits.contains(limit));
    }

    fn use_slots(&mut self, site: Site, op: &Op, scope: &Scope<'_>, state: &State) -> Option<()> {
        for access in op.accesses() {
            let size = match access.extent {
                Extent::Bytes(size) if let Some(Term::Number(Size::Constant(size))) = state.term(size) => {
                    size.try_into().ok()
                }
                _ => access.size(),
            };
            let extent = crate::touches::Extent { targets: scope.facts.of_place(access.place), size };
            if extent.meets(self.db, self.program, self.part.slots) {
                let Some(Term::Slot { array, modulus, offset }) = slot(access.place, scope, state) else { return None };
                (u64::try_from(offset).ok()?.checked_add(size?)? <= array.stride).then_some(())?;
                self.conduct.arrays.insert(array);
                self.conduct.index_moduli.insert(modulus);
                self.note_limits(state);
                self.used.insert(site);
            }
        }
        Some(())
    }

    /// It must set a cursor or the cache up, or advance the thread's own.
    fn write_cursor(&mut self, site: Site, op: &Op, scope: &Scope<'_>, state: &State) -> Option<()> {
        let is_early = self.part.set_up.map_or(state.limits.is_empty(), |sites| sites.contains(&site));
        // A function that sets the ring up may also play the other part, which has a walk of its own.
        let is_theirs = |access: &PlaceAccess<'_>| access.writes && scope.cell(access.place) == Some(self.part.other);
        if !is_early && op.accesses().iter().any(is_theirs) {
            return Some(());
        }
        let (place, order, new) = match *op {
            Op::Store { ref place, value, order } => (place, order, state.term(value)?),
            Op::Fill(ref place, _, byte) => (place, None, state.term(byte)?),
            Op::Update { ref place, modify: Modify::Apply(BinOp::Add), value, order, .. } => {
                (place, Some(order), terms::binary(BinOp::Add, Term::Own, state.term(value)?, None)?)
            }
            _ => return None,
        };
        if is_early {
            return (new == Term::ZERO).then_some(());
        }
        (scope.cell(place)? == self.part.own && order?.releases()).then_some(())?;
        self.conduct.wraps_at.insert(match new.wrapped(state.wrap) {
            Term::Next => None,
            Term::NextModulo(size) => Some(size),
            _ => return None,
        });
        self.note_limits(state);
        Some(())
    }
}

/// The address of a place, if that lies at a fixed offset from the slot at the thread's cursor.
fn slot(place: &Place, scope: &Scope<'_>, state: &State) -> Option<Term> {
    let mut term = if let Base::Pointer(pointer, _) = place.base { state.term(pointer) } else { None };
    for (position, step) in place.steps.iter().enumerate() {
        term = match (*step, term) {
            (Step::Shift(_), None) => None,
            (Step::Shift(bytes), Some(Term::Slot { array, modulus, offset })) => {
                Some(Term::Slot { array, modulus, offset: offset.checked_add(bytes)? })
            }
            (Step::Element { index, stride, .. } | Step::Advance { index, stride }, None) => {
                let modulus = match state.term(index)? {
                    Term::Own => None,
                    Term::OwnModulo(size) => Some(size),
                    _ => return None,
                };
                let (object, offset) =
                    scope.address(&Place { steps: place.steps[..position].into(), ..place.clone() })?;
                Some(Term::Slot { array: Array { object, offset, stride }, modulus, offset: 0 })
            }
            _ => return None,
        };
    }
    term.filter(|term| matches!(term, Term::Slot { .. }))
}
