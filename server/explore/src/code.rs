//! The functions that the runs of one search have called.

use racelens_ir::options::{Check, Options};
use racelens_ir::target::Target;
use racelens_ir::{BlockId, Body, Op, Program, Symbol, Type, Var, program};
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use crate::Watcher;

pub(crate) struct Function<'db> {
    pub symbol: Symbol,
    pub body: &'db Body,
    /// For each block, whether a jump goes back to it.
    pub loop_heads: Vec<bool>,
    /// For each block, the last run that came to it, counted from 1.
    pub visits: Vec<u32>,
    /// It ends the lifetime of some variable in memory.
    pub has_expiry: bool,
}

pub(crate) struct Code<'db> {
    pub db: &'db dyn Db,
    pub program: Program<'db>,
    pub target: Target,
    pub functions: Vec<Function<'db>>,
    by_symbol: FxHashMap<Symbol, Option<usize>>,
    /// For a struct type, the exported function that gives one.
    pub makers: FxHashMap<Type, Option<Symbol>>,
    options: Options,
    /// By function, block and position.
    live: FxHashMap<(usize, BlockId, usize), Vec<Var>>,
    pub watcher: Option<Watcher<'db>>,
    pub runs: u32,
    /// How many blocks some run has come to.
    pub covered: usize,
}

impl<'db> Code<'db> {
    pub fn new(db: &'db dyn Db, program: Program<'db>) -> Self {
        let target = program::program_target(db, program);
        Self {
            db,
            program,
            target,
            functions: Vec::new(),
            by_symbol: FxHashMap::default(),
            makers: FxHashMap::default(),
            options: program.options(db),
            live: FxHashMap::default(),
            watcher: None,
            runs: 0,
            covered: 0,
        }
    }

    pub fn checks(&self, check: Check) -> bool {
        self.options.checks(check)
    }

    /// The registers that may be used from an instruction on, and those that hold the address of a variable.
    pub fn live(&mut self, function: usize, block: BlockId, position: usize) -> &[Var] {
        let body = self.functions[function].body;
        self.live.entry((function, block, position)).or_insert_with(|| {
            let is_needed = |var: &Var| body.locals[var.index()].in_memory || body.is_live_at(block, position, *var);
            (0..body.locals.len() as u32).map(Var).filter(is_needed).collect()
        })
    }

    /// The index of a function, or of a variable's initialiser.
    pub fn find(&mut self, symbol: Symbol) -> Option<usize> {
        *self.by_symbol.entry(symbol).or_insert_with(|| {
            let body = racelens_ir::body(self.db, self.program, symbol)?;
            let mut loop_heads = vec![false; body.blocks.len()];
            for (index, block) in body.blocks.iter().enumerate() {
                let back = block.jump.successors().into_iter().filter(|next| next.index() <= index);
                back.for_each(|head| loop_heads[head.index()] = true);
            }
            let has_expiry = body.instrs().any(|instr| matches!(instr.op, Op::Expire(_)));
            self.functions.push(Function { symbol, body, loop_heads, visits: vec![0; body.blocks.len()], has_expiry });
            Some(self.functions.len() - 1)
        })
    }
}
