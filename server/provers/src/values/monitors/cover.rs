//! The functions whose analyses, between them, see every execution of some others.
//!
//! A function is a *root*, and is analysed alone, unless it needs to know what its caller has done. It is then analysed at each of its
//! calls, and its callers are the roots.

use racelens_analysis::memory;
use racelens_ir::{Program, Symbol, Type, program};
use racelens_syntax::Db;

use super::survey::Survey;
use crate::{IndexMap, IndexSet};

/// A root is at most so many calls above the function that it is analysed for.
const MAX_HEIGHT: u8 = 4;
const MAX_CALLERS: usize = 24;

/// The calls of a function at which it is analysed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::values) enum Reach {
    /// Those that may give a new instance. It stays a root, for all the others.
    Allocations,
    AllCalls,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::values) struct Cover {
    /// Each function that has been a root, with its height.
    heights: IndexMap<Symbol, u8>,
    inlined: IndexMap<Symbol, Reach>,
    /// The roots that have not been analysed as things are now.
    pending: IndexSet<Symbol>,
}

impl Cover {
    pub fn new(functions: impl IntoIterator<Item = Symbol>) -> Self {
        let pending = IndexSet::from_iter(functions);
        Self { heights: pending.iter().map(|function| (*function, 0)).collect(), pending, ..Self::default() }
    }

    /// A cover of another function, which inlines all that this one does.
    pub fn restarted_at(&self, function: Symbol) -> Self {
        Self { inlined: self.inlined.clone(), ..Self::new([function]) }
    }

    pub fn next_pending(&mut self) -> Option<Symbol> {
        self.pending.shift_remove_index(0)
    }

    pub fn roots(&self) -> Vec<Symbol> {
        self.heights.keys().copied().filter(|function| !self.needs_caller(*function)).collect()
    }

    /// Whether it is analysed at every call.
    pub fn needs_caller(&self, function: Symbol) -> bool {
        self.inlined.get(&function) == Some(&Reach::AllCalls)
    }

    /// Whether it is analysed at the calls that may give a new instance.
    pub fn is_allocator(&self, function: Symbol) -> bool {
        self.inlined.get(&function) == Some(&Reach::Allocations)
    }

    /// Has a root analysed in its callers instead. Gives those, if that can be done.
    pub fn climb(
        &mut self,
        db: &dyn Db,
        program: Program<'_>,
        survey: &Survey,
        function: Symbol,
        reach: Reach,
    ) -> Option<Vec<Symbol>> {
        let solution = memory::solution(db, program);
        let mut callers = memory::call_graph(db, program).callers.get(&function).cloned().unwrap_or_default();
        let is_entry =
            callers.is_empty() || callers.contains(&Symbol::start()) || solution.entry_points.contains(&function);
        // What outside code gets as plain memory is no instance.
        let result = program::function_type(db, program, function).and_then(Type::signature).map(|own| own.result);
        let is_untyped = reach == Reach::Allocations && result.and_then(Type::pointee).is_some_and(Type::is_void);
        if reach == Reach::Allocations {
            callers.retain(|caller| survey.holders.may_be_returned(db, program, *caller, function));
        }
        let height = self.heights[&function] + 1;
        if (is_entry && !is_untyped)
            || height > MAX_HEIGHT
            || callers.len() > MAX_CALLERS
            || memory::component(db, program, function).is_some()
        {
            return None;
        }
        let is_news = self.inlined.insert(function, reach) != Some(reach);
        for &caller in &callers {
            if is_news || !self.heights.contains_key(&caller) {
                self.revisit(db, program, caller, height);
            }
        }
        Some(callers)
    }

    /// Has a function analysed again, wherever that is done.
    fn revisit(&mut self, db: &dyn Db, program: Program<'_>, function: Symbol, height: u8) {
        self.heights.entry(function).or_insert(height);
        if !self.needs_caller(function) {
            self.pending.insert(function);
        }
        if self.inlined.contains_key(&function) {
            let callers = memory::call_graph(db, program).callers.get(&function).into_iter().flatten();
            for &caller in callers {
                if self.needs_caller(function) || self.heights.contains_key(&caller) {
                    self.revisit(db, program, caller, height + 1);
                }
            }
        }
    }
}
