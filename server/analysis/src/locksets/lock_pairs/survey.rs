//! What a small function does to synchronise, with all that it calls.

use racelens_ir::{Base, Body, Linkage, Op, Program, Symbol};
use racelens_syntax::Db;

use crate::IndexSet;

/// In instructions. No lock's code is longer.
const MAX_SIZE: usize = 1500;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Conduct {
    size: usize,
    /// It makes an atomic access, or waits on a condition.
    pub watches: bool,
    /// It does so in a loop.
    pub waits: bool,
    /// It makes an atomic write, or releases a mutex.
    pub signals: bool,
    pub stores: bool,
    /// The program's variables that it names, in order.
    pub variables: IndexSet<Symbol>,
}

/// What a function does itself, and its direct calls, each with whether it is in a loop.
#[salsa::tracked]
pub(super) fn own_conduct<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    function: Symbol,
) -> (Conduct, Vec<(Symbol, bool)>) {
    let (mut conduct, mut calls) = (Conduct::default(), Vec::new());
    let body = racelens_ir::body(db, program, function);
    // Only the order of magnitude counts, so that most edits leave the result alone.
    conduct.size = body.map_or(0, Body::size).next_power_of_two();
    for block in body.into_iter().flat_map(|body| &body.blocks) {
        for op in block.instrs.iter().map(|instr| &instr.op) {
            let writes = matches!(op, Op::Store { order: Some(_), .. } | Op::Update { .. } | Op::CompareSwap { .. });
            let watches = writes || matches!(op, Op::Load { order: Some(_), .. } | Op::Wait { .. });
            conduct.watches |= watches;
            conduct.waits |= watches && block.repeats;
            conduct.signals |= writes || matches!(op, Op::Unlock(_));
            conduct.stores |= writes || matches!(op, Op::Store { .. } | Op::Fill(..));
            calls.extend(op.direct_callee().map(|callee| (callee, block.repeats)));
            op.each_place(|place| match place.base {
                Base::Global(symbol) if !matches!(symbol.linkage(), Linkage::Library { .. }) => {
                    conduct.variables.insert(symbol);
                }
                _ => {}
            });
        }
    }
    (conduct, calls)
}

/// There are none for a function that is too large to be part of a lock.
#[salsa::tracked(returns(as_ref))]
pub(super) fn conduct<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<Conduct> {
    let (mut all, mut reached) = (Conduct::default(), IndexSet::from_iter([(function, false)]));
    for position in 0.. {
        let Some(&(function, is_in_loop)) = reached.get_index(position) else { break };
        let (own, calls) = own_conduct(db, program, function);
        all.size += own.size;
        if all.size > MAX_SIZE {
            return None;
        }
        all.watches |= own.watches;
        all.waits |= own.waits || (own.watches && is_in_loop);
        all.signals |= own.signals;
        all.stores |= own.stores;
        all.variables.extend(&own.variables);
        reached.extend(calls.iter().map(|(callee, repeats)| (*callee, is_in_loop || *repeats)));
    }
    Some(Conduct { size: 0, ..all })
}
