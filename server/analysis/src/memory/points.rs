//! Names for calls, allocations and thread starts that most edits leave alone.

use racelens_ir::{Op, Symbol};
use rustc_hash::FxHashMap;

/// A call, allocation or thread start, by its rank among those like it in its function. Most edits leave that alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Point {
    pub function: Symbol,
    kind: PointKind,
    /// For a direct call, whom it calls.
    pub callee: Option<Symbol>,
    pub rank: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum PointKind {
    Call,
    Allocation,
    Start,
}

/// Gives each call, allocation and thread start of a function its [`Point`].
pub struct Points {
    function: Symbol,
    ranks: FxHashMap<(PointKind, Option<Symbol>), u32>,
}

impl Points {
    pub fn new(function: Symbol) -> Self {
        Self { function, ranks: FxHashMap::default() }
    }

    /// To be called for each instruction in order.
    pub fn next(&mut self, op: &Op) -> Option<Point> {
        let kind = match op {
            Op::Call { .. } => PointKind::Call,
            Op::Allocate { .. } => PointKind::Allocation,
            Op::Spawn { .. } => PointKind::Start,
            _ => return None,
        };
        let callee = op.direct_callee();
        let rank = self.ranks.entry((kind, callee)).or_default();
        *rank += 1;
        Some(Point { function: self.function, kind, callee, rank: *rank - 1 })
    }
}
