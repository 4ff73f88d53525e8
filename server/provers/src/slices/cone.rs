//! The code that can run in an execution which gets to a question's sites.
//!
//! Where the only way to those leads through a function that runs once, as with one sub-command of a program, no such execution
//! enters a block of that function which neither comes before that way nor after it. Whatever only those blocks call is gone too.

use std::collections::{BTreeMap, BTreeSet};

use racelens_analysis::Site;
use racelens_ir::{BlockId, Body, Op, Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::index::{CallIndex, Entry};
use crate::touches::Spot;

/// A question has no slice if more calls than this lead to its sites.
const MAX_ENTRANCES: usize = 400;

/// The blocks of some functions that are left out.
pub(super) type Exclusions = BTreeMap<Symbol, BTreeSet<BlockId>>;

/// By a function and some of its blocks, those that lie on no path through them.
pub(super) type Unrelated = FxHashMap<(Symbol, BTreeSet<BlockId>), BTreeSet<BlockId>>;

/// The code that is left once some blocks are excluded.
#[derive(Default)]
pub(super) struct Cone {
    pub exclusions: Exclusions,
    pub functions: FxHashSet<Symbol>,
    /// In instructions.
    pub size: usize,
}

impl Cone {
    pub fn new(db: &dyn Db, program: Program<'_>, calls: &CallIndex, exclusions: Exclusions) -> Self {
        let mut cone = Self { exclusions, ..Self::default() };
        let mut pending = roots(db, program);
        let mut seen = FxHashSet::default();
        while let Some(function) = pending.pop() {
            if let Some(size) = calls.sizes.get(&function)
                && cone.functions.insert(function)
            {
                cone.size += size;
                let leaving = calls.leaving.get(&function).into_iter().flatten();
                for (_, group) in leaving.filter(|(spot, group)| cone.has(*spot) && seen.insert(*group)) {
                    pending.extend(calls.group(*group).1);
                }
            }
        }
        cone
    }

    pub fn has(&self, spot: Spot) -> bool {
        self.functions.contains(&spot.function)
            && self.exclusions.get(&spot.function).is_none_or(|blocks| !blocks.contains(&spot.block))
    }
}

/// The start of the program, and the callbacks that no instruction is known to hand out.
fn roots(db: &dyn Db, program: Program<'_>) -> Vec<Symbol> {
    [&[Symbol::start()], unexplained_callbacks(db, program)].concat()
}

pub(super) fn unexplained_callbacks<'db>(db: &'db dyn Db, program: Program<'db>) -> &'db [Symbol] {
    &racelens_analysis::memory::facts(db, program, Symbol::start()).other_callbacks
}

/// The functions that some sites are in, and the instructions that lead there.
pub(super) struct Approach {
    functions: FxHashSet<Symbol>,
    pub entrances: Vec<(Entry, Spot, Symbol)>,
}

impl Approach {
    /// Absent if too much leads there, or outside code does in a way that is not known.
    pub fn new(db: &dyn Db, program: Program<'_>, calls: &CallIndex, sites: &[Site]) -> Option<Self> {
        let mut approach = Self { functions: FxHashSet::default(), entrances: Vec::new() };
        let mut pending = Vec::from_iter(sites.iter().map(|site| site.function));
        while let Some(function) = pending.pop() {
            if !approach.functions.insert(function) {
                continue;
            }
            for (entry, spot) in calls.entrances(function) {
                approach.entrances.push((entry, spot, function));
                pending.push(spot.function);
                if approach.entrances.len() > MAX_ENTRANCES {
                    return None;
                }
            }
        }
        let is_explained = !unexplained_callbacks(db, program).iter().any(|own| approach.functions.contains(own));
        is_explained.then_some(approach)
    }

    /// The blocks that can be excluded in each of the functions that run once and that all ways go through, the outermost first.
    pub fn exclusions(
        &self,
        db: &dyn Db,
        program: Program<'_>,
        sites: &[Site],
        known: &mut Unrelated,
    ) -> Vec<(Symbol, BTreeSet<BlockId>)> {
        let mut all = Vec::new();
        let mut function = Symbol::start();
        while let Some(body) = racelens_ir::body(db, program, function) {
            if body.instrs().any(|instr| matches!(instr.op, Op::SetJump { .. })) {
                break;
            }
            let onward = Vec::from_iter(self.entrances.iter().filter(|(_, spot, _)| spot.function == function));
            let own = Vec::from_iter(sites.iter().filter(|site| site.function == function));
            let mut leading = BTreeSet::from_iter(onward.iter().map(|(_, spot, _)| spot.block));
            for site in &own {
                let Some(blocks) = blocks_of(body, site) else { return all };
                leading.extend(blocks);
            }
            let excluded = known.entry((function, leading)).or_insert_with_key(|(_, own)| unrelated(body, own)).clone();
            if !excluded.is_empty() {
                all.push((function, excluded));
            }
            let ([(Entry::Call, spot, callee)], []) = (&onward[..], &own[..]) else { break };
            let entrances = self.entrances.iter().filter(|(_, _, own)| own == callee);
            if body.blocks[spot.block.index()].repeats || entrances.count() > 1 {
                break;
            }
            function = *callee;
        }
        all
    }
}

/// The blocks that have an instruction or a jump of a site, if there are any.
pub(super) fn blocks_of(body: &Body, site: &Site) -> Option<Vec<BlockId>> {
    let blocks = body.blocks.iter().zip((0..).map(BlockId));
    let own = blocks
        .filter(|(block, _)| block.jump_span == site.span || block.instrs.iter().any(|own| own.span == site.span));
    let ids = Vec::from_iter(own.map(|(_, id)| id));
    (!ids.is_empty()).then_some(ids)
}

/// The blocks that lie on no path through any of some others.
fn unrelated(body: &Body, leading: &BTreeSet<BlockId>) -> BTreeSet<BlockId> {
    let own = || leading.iter().map(|block| block.index());
    (&body.blocks_from(own()) | &body.blocks_to(own())).zeroes().map(|index| BlockId(index as u32)).collect()
}
