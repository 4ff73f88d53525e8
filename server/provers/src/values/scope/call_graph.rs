//! The call graph, searched from callees up to their callers.

use racelens_ir::{Body, Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::usage::Usage;
use crate::IndexMap;
use racelens_analysis::memory;

/// The edges of the call graph that a search follows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Follow {
    Calls,
    CallsAndStarts,
}

/// The reachable functions, and which call or start which.
pub(super) struct CallGraph<'db> {
    pub usages: IndexMap<Symbol, &'db Usage>,
    /// The functions that call each one, and those that start it.
    pub callers: FxHashMap<Symbol, Vec<Symbol>>,
    pub starters: FxHashMap<Symbol, Vec<Symbol>>,
}

impl CallGraph<'_> {
    /// Adds some functions and all that lead to them, and gives those that are new.
    pub fn climb(
        &self,
        from: impl IntoIterator<Item = Symbol>,
        follow: Follow,
        seen: &mut FxHashSet<Symbol>,
    ) -> Vec<Symbol> {
        let mut pending = Vec::from_iter(from);
        let mut new = Vec::new();
        while let Some(function) = pending.pop() {
            if seen.insert(function) {
                new.push(function);
                pending.extend(self.callers.get(&function).into_iter().flatten());
                if follow == Follow::CallsAndStarts {
                    pending.extend(self.starters.get(&function).into_iter().flatten());
                }
            }
        }
        new
    }

    pub fn above(&self, test: impl Fn(&Usage) -> bool, follow: Follow) -> Vec<Symbol> {
        self.climb(
            self.usages.iter().filter(|(_, usage)| test(usage)).map(|(function, _)| *function),
            follow,
            &mut FxHashSet::default(),
        )
    }

    pub fn size(&self, functions: impl IntoIterator<Item = Symbol>) -> usize {
        functions.into_iter().filter_map(|function| self.usages.get(&function)).map(|usage| usage.size).sum()
    }

    /// The size of each function with a copy of its callee at each call. One that leads to a recursion has that apart.
    pub fn expanded_sizes(&self, db: &dyn Db, program: Program<'_>, most: usize) -> FxHashMap<Symbol, usize> {
        let is_recursive = |function: Symbol| memory::component(db, program, function).is_some();
        let mut waiting: FxHashMap<Symbol, usize> = (self.usages.iter())
            .map(|(function, usage)| {
                (
                    *function,
                    usage
                        .callees
                        .iter()
                        .filter(|callee| self.usages.contains_key(*callee) && !is_recursive(**callee))
                        .count(),
                )
            })
            .collect();
        let mut ready: Vec<Symbol> = self.usages.keys().copied().filter(|function| waiting[function] == 0).collect();
        let mut sizes = FxHashMap::default();
        while let Some(function) = ready.pop() {
            let usage = self.usages[&function];
            let body = racelens_ir::body(db, program, function);
            if is_recursive(function) {
                continue;
            }
            let body = if usage.size <= most { body } else { None };
            let instrs = body.into_iter().flat_map(Body::instrs);
            let direct = instrs.filter_map(|instr| instr.op.direct_callee());
            let inlined = |callee: Symbol| sizes.get(&callee).copied().filter(|size| *size <= most).unwrap_or(0);
            let size =
                usage.size + direct.map(inlined).sum::<usize>().max(usage.callees.iter().copied().map(inlined).sum());
            sizes.insert(function, size);
            for caller in self.callers.get(&function).into_iter().flatten() {
                waiting.entry(*caller).and_modify(|count| *count -= 1);
                if waiting[caller] == 0 {
                    ready.push(*caller);
                }
            }
        }
        sizes
    }
}
