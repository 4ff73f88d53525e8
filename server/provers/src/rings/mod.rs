//! Ring buffers with one producer and one consumer, in a program of any size.
//!
//! Each of two threads has a *cursor*, which starts at zero and which only it advances, by one and with a release. It uses only the slot
//! at its cursor, and does either only once it has acquired the other's cursor and found that it is not at its *limit*. The consumer's
//! limit is to be level with the producer. The producer's is to be ahead by no more than there are slots. So neither passes its limit, and
//! the two uses of a slot have a release and an acquire between them. A thread may instead test against a
//! *cache*, which has the other's cursor as it has last acquired it. The [`walk`] checks one thread's part, and this file the rest.

mod scope;
mod terms;
mod walk;

use std::collections::BTreeSet;

use racelens_analysis::locksets::contexts::{Access, Activity, activity};
use racelens_analysis::locksets::summary::{AccessKind, Accessor};
use racelens_analysis::memory::{self, MemoryLocation, Origin, PointsToSet};
use racelens_analysis::questions::{Answers, Bound, Ledger, Race};
use racelens_analysis::{Site, detect};
use racelens_ir::options::Stage;
use racelens_ir::types::Scalar;
use racelens_ir::{Op, Order, Program, fold};
use racelens_syntax::Db;
use scope::Scope;
use terms::{Cell, Limit, Size};
use walk::{Conduct, Part};

use crate::IndexSet;
use crate::touches::{is_trackable, may_change};

/// A ring's slots have no more accesses that race, and the functions that make them release no more cells.
const MAX_ACCESSES: usize = 32;
const MAX_CURSORS: usize = 3;

/// A thread, with its accesses to the slots.
struct Side {
    thread: usize,
    sites: BTreeSet<Site>,
}

/// The writes to a cell.
#[derive(Default)]
struct Writes {
    /// Those that come before any thread starts.
    set_up: BTreeSet<Site>,
    later: BTreeSet<Site>,
    /// The threads that make the later ones.
    threads: BTreeSet<usize>,
}

struct Prover<'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    activity: &'db Activity,
    slots: MemoryLocation,
}

pub fn prove(db: &dyn Db, program: Program<'_>, ledger: &Ledger<'_>) -> Answers {
    if !program.options(db).runs(Stage::Ordering) {
        return Answers::skipped(Bound::LeftOut);
    }
    let (mut answers, activity) = (Answers::default(), activity(db, program));
    for (location, contended) in detect::races::races(db, program).contended.iter().enumerate() {
        if contended.location.offsets.exact().is_some() || contended.is_partial || !contended.location.object.unique {
            continue;
        }
        let open = Vec::from_iter(ledger.open_races_at(location).take(MAX_ACCESSES + 1));
        let prover = Prover { db, program, activity, slots: contended.location };
        if open.len() <= MAX_ACCESSES && prover.is_ring(&open) && !ledger.is_unseen(location) {
            answers.races.extend(open);
        }
    }
    answers
}

impl Prover<'_> {
    fn is_ring(&self, open: &[Race]) -> bool {
        self.sides(open).is_some_and(|[a, b]| {
            let releases = |order: Option<Order>| order.is_some_and(Order::releases);
            let theirs = self.written_by(&b, releases);
            let mut pairs =
                self.written_by(&a, releases).into_iter().flat_map(|own| theirs.iter().map(move |other| [own, *other]));
            pairs.any(|cursors| self.are_cursors([&a, &b], cursors).is_some())
        })
    }

    /// There are none unless two threads make all the accesses, and each exists once at a time.
    fn sides(&self, open: &[Race]) -> Option<[Side; 2]> {
        let (mut sides, graph) = (Vec::<Side>::new(), &self.activity.threads);
        for (access, threads) in open.iter().map(|race| &self.activity.accesses[race.access as usize]) {
            let thread = threads.minimum().filter(|_| threads.count_ones(..) == 1)?;
            let is_plain = matches!(access.by, Accessor::Code | Accessor::Bytes) && access.kind != AccessKind::Free;
            (is_plain && graph.threads[thread].start.is_own() && !graph.is_many(thread)).then_some(())?;
            match sides.iter_mut().find(|side| side.thread == thread) {
                Some(side) => _ = side.sites.insert(access.site),
                None => sides.push(Side { thread, sites: [access.site].into() }),
            }
        }
        sides.try_into().ok()
    }

    /// Some cells that a side's functions write with some order, and so may be its cursor or its cache.
    fn written_by(&self, side: &Side, has_order: fn(Option<Order>) -> bool) -> Vec<Cell> {
        let mut cells = IndexSet::default();
        for function in side.sites.iter().map(|site| site.function) {
            let Some(body) = racelens_ir::body(self.db, self.program, function) else { continue };
            let scope = Scope::new(body, memory::facts(self.db, self.program, function), self.slots.object);
            cells.extend(body.instrs().filter_map(|instr| match instr.op {
                Op::Store { ref place, order, .. } if has_order(order) => scope.cell(place),
                Op::Update { ref place, order, .. } if has_order(Some(order)) => scope.cell(place),
                _ => None,
            }));
        }
        cells.into_iter().take(MAX_CURSORS).collect()
    }

    /// There are none if they are not all known, or if one comes both before threads start and after.
    fn writes(&self, cell: Cell) -> Option<Writes> {
        let (db, program) = (self.db, self.program);
        is_trackable(db, program, cell.object).then_some(())?;
        let initialiser = if let Origin::Global(variable) = cell.object.origin { Some(variable) } else { None };
        let mut sites = BTreeSet::new();
        for function in memory::solution(db, program).reachable.iter().copied().chain(initialiser) {
            let Some(body) = racelens_ir::body(db, program, function) else { continue };
            let facts = memory::facts(db, program, function);
            let writes = body.instrs().filter(|instr| may_change(db, program, facts, &instr.op, cell.location()));
            sites.extend(writes.map(|instr| Site { function, span: instr.span }));
        }
        let (mut writes, mut early, object) = (Writes::default(), BTreeSet::new(), PointsToSet::of(cell.object));
        let is_write = |access: &Access| {
            sites.contains(&access.site)
                && (access.by == Accessor::UnknownBeyond || access.targets.may_share_object(&object))
        };
        for (access, threads) in self.activity.accesses.iter().filter(|(access, _)| is_write(access)) {
            if self.activity.threads.is_before_all(threads, access.progress) {
                early.insert(access.site);
            } else {
                writes.later.insert(access.site);
                writes.threads.extend(threads.ones());
            }
        }
        // The activity leaves out only what no other thread can reach yet.
        writes.set_up = &sites - &writes.later;
        early.is_disjoint(&writes.later).then_some(writes)
    }

    /// Whether a cell is zero if nothing writes it.
    fn starts_as_zero(&self, cell: Cell) -> bool {
        let may_leave_unset = |op: &Op| matches!(op, Op::Allocate { zeroed: false, .. });
        match cell.object.origin {
            Origin::Global(_) => true,
            Origin::Heap(ref points) => points.iter().all(|point| {
                let body = racelens_ir::body(self.db, self.program, point.function);
                body.is_some_and(|body| !body.instrs().any(|instr| may_leave_unset(&instr.op)))
            }),
            _ => false,
        }
    }

    /// There are none unless the cell starts as zero, or is set up, and only one side writes it afterwards.
    fn own_writes(&self, side: &Side, cell: Cell) -> Option<Writes> {
        let is_set = |writes: &Writes| !writes.set_up.is_empty() || self.starts_as_zero(cell);
        self.writes(cell).filter(|writes| is_set(writes) && writes.threads.iter().eq([&side.thread]))
    }

    /// The part that a side seems to play, to go by the functions that use the slots.
    fn part<'a>(&self, side: &'a Side, [own, other]: [Cell; 2]) -> Option<Part<'a>> {
        let may_cache = |cell: &Cell| cell.scalar == other.scalar && ![own, other].contains(cell);
        let caches = self.written_by(side, |order| order.is_none()).into_iter().filter(may_cache).map(Some);
        let part = |cache| Part { own, other, cache, slots: self.slots, uses: &side.sites, set_up: None };
        let keeps_a_limit = |part: &Part<'_>| {
            let functions = side.sites.iter().map(|site| site.function).collect();
            walk::conduct(self.db, self.program, part, functions).is_some_and(|conduct| !conduct.limits().is_empty())
        };
        [None].into_iter().chain(caches).map(part).find(keeps_a_limit)
    }

    /// `cursors` has the writes to the side's own and to the other's.
    fn conduct(&self, side: &Side, part: Part<'_>, cursors: [&Writes; 2]) -> Option<Conduct> {
        let cache = part.cache.map_or(Some(Writes::default()), |cache| self.own_writes(side, cache))?;
        let set_up =
            BTreeSet::from_iter([cursors[0], cursors[1], &cache].into_iter().flat_map(|own| &own.set_up).copied());
        let sites = [&side.sites, &cursors[0].later, &cache.later, &set_up].into_iter().flatten();
        let functions = sites.map(|site| site.function).collect();
        walk::conduct(self.db, self.program, &Part { set_up: Some(&set_up), ..part }, functions)
    }

    fn are_cursors(&self, [a, b]: [&Side; 2], [first, second]: [Cell; 2]) -> Option<()> {
        // The functions that use the slots come first, since to find all writes takes a pass over the program.
        (first.object != second.object || first.offset != second.offset).then_some(())?;
        let parts = (self.part(a, [first, second])?, self.part(b, [second, first])?);
        let writes = [self.own_writes(a, first)?, self.own_writes(b, second)?];
        let own = self.conduct(a, parts.0, [&writes[0], &writes[1]])?;
        let theirs = self.conduct(b, parts.1, [&writes[1], &writes[0]])?;
        let is_fixed = |size| match size {
            Size::Constant(_) => true,
            Size::In(cell) => self.writes(cell).is_some_and(|writes| writes.later.is_empty()),
        };
        let size = agreed_size(&own, &theirs).or_else(|| agreed_size(&theirs, &own))?;
        is_fixed(size).then_some(())
    }
}

fn only<T: Copy + PartialEq>(mut all: impl Iterator<Item = T>) -> Option<T> {
    all.next().filter(|first| all.all(|other| other == *first))
}

/// The number of slots, if a producer and a consumer count them alike and keep within their limits.
fn agreed_size(producer: &Conduct, consumer: &Conduct) -> Option<Size> {
    let both = [producer, consumer];
    only(both.iter().flat_map(|side| &side.arrays))?;
    let wraps_at = *only(both.iter().flat_map(|side| &side.wraps_at))?;
    let size = only(both.iter().flat_map(|side| &side.index_moduli).map(|modulus| modulus.or(wraps_at)))??;
    let scalars = || both.iter().flat_map(|side| &side.scalars).copied();
    let fits = |limit: &Limit| match (*limit, wraps_at, size) {
        (Limit::Last(own), Some(_), _) => own == size,
        (Limit::Ahead(Size::Constant(own)), None, Size::Constant(slots)) => (0..=slots).contains(&own),
        (Limit::Ahead(own), None, _) => own == size,
        _ => false,
    };
    let counts_right = match (wraps_at, size, only(scalars())) {
        (Some(own), ..) if own != size => false,
        (Some(_), Size::Constant(slots), _) => scalars()
            .all(|scalar| matches!(scalar, Scalar::Int { bits, signed } if slots <= fold::bounds(bits, signed).1)),
        (Some(_), Size::In(_), scalar) => scalar.is_some(),
        // A cursor that runs free must come round with the slots, unless it never comes round.
        (None, _, Some(Scalar::Int { bits: 64, signed: false })) => true,
        (None, Size::Constant(slots), Some(Scalar::Int { bits: bits @ ..64, signed: false })) => {
            slots < 1 << bits && (1 << bits) % slots == 0
        }
        (None, ..) => false,
    };
    let keeps_limits = consumer.limits().contains(&Limit::LEVEL) && producer.limits().iter().any(fits);
    (counts_right && keeps_limits).then_some(size)
}
