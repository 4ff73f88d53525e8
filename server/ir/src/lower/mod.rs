//! From syntax trees to the IR, giving types on the way.
//!
//! Constant expressions and `typeof` need no evaluator of their own: the code is lowered into a block that nothing
//! reaches, and the result's type or folded value is kept. Wrong code never stops the lowering. It becomes a gap, and
//! a value of unknown type.

mod asm;
mod atomics;
mod builder;
mod builtins;
mod callbacks;
mod calls;
mod declarations;
mod deferred;
mod effects;
mod expressions;
pub(crate) mod finish;
mod initializers;
mod library_memory;
mod library_streams;
mod life_cycle;
mod operators;
mod specifiers;
mod start;
mod statements;
mod unsequenced;
mod words;

use std::sync::Arc;

use racelens_syntax::ast::{Expr, Stmt, StmtKind};
use racelens_syntax::class::Class;
use racelens_syntax::items::{Declared, Item};
use racelens_syntax::{Db, GapKind, Name, Span, Unit, parse};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::code::*;
use crate::features::{self, Feature};
use crate::file_scope::{self, Binding, Declares, Scope};
use crate::models::Model;
use crate::program::{self, Program};
use crate::symbol::Symbol;
use crate::target::{self, Target};
use crate::types::{Kind, Type};
use builder::Builder;
pub(crate) use declarations::THREAD_LOCAL;
pub(crate) use library_streams::{STANDARD_STREAMS, standard_stream};
pub(crate) use start::runtime;
use statements::Flow;

/// The result of an expression. A struct or union is its place.
#[derive(Clone, Debug)]
enum Value {
    Scalar(Typed),
    Place(Place),
}

#[derive(Clone, Copy, Debug)]
struct Typed {
    op: Operand,
    ty: Type,
}

impl Value {
    fn ty(&self) -> Type {
        match self {
            Self::Scalar(typed) => typed.ty,
            Self::Place(place) => place.ty,
        }
    }
}

impl From<Typed> for Value {
    fn from(typed: Typed) -> Self {
        Self::Scalar(typed)
    }
}

struct Lowerer<'db> {
    db: &'db dyn Db,
    unit: Unit,
    target: Target,
    /// The program, and the symbol whose body this is. They are absent while only declarations are read.
    owner: Option<(Program<'db>, Symbol)>,
    /// The item whose declarations are being read.
    declaring: Option<Arc<Item>>,
    scopes: Vec<Scope>,
    /// Tags whose scope has ended. A pointer can outlive that, as the value of a statement expression.
    closed_tags: FxHashMap<Name, Type>,
    code: Builder,
    flow: Flow,
    result: Type,
    /// A compound literal here has static storage.
    in_static: bool,
    /// Part of the code could not be parsed.
    damaged: bool,
    statics: Vec<Static>,
    gaps: Vec<Gap>,
    assertions: Vec<Span>,
    tolerated: Vec<Span>,
    blocking_calls: Vec<BlockingCall>,
    conversions: Vec<Conversion>,
    /// It is a function of the Linux kernel's own headers.
    in_kernel_header: bool,
    /// A pointer to a struct of which there is only one stands for that one.
    knows_instances: bool,
    mentions: Vec<Mention>,
    /// The names whose address the item may take. No other scalar local can be in memory.
    addressed: FxHashSet<Name>,
    /// The operands that have been read once already, before a call that they are not sequenced with.
    early_reads: Vec<(*const Expr, Typed)>,
    provides: Vec<Feature>,
    /// How many calls it has left to an event loop so far.
    deferred_calls: u32,
}

impl<'db> Lowerer<'db> {
    fn new(db: &'db dyn Db, unit: Unit, owner: Option<(Program<'db>, Symbol)>) -> Self {
        Self {
            db,
            unit,
            target: target::target(db, unit),
            owner,
            declaring: None,
            scopes: vec![Scope::default()],
            closed_tags: FxHashMap::default(),
            code: Builder::new(),
            flow: Flow::default(),
            result: Type::void(),
            in_static: false,
            damaged: false,
            statics: Vec::new(),
            gaps: Vec::new(),
            assertions: Vec::new(),
            tolerated: Vec::new(),
            blocking_calls: Vec::new(),
            conversions: Vec::new(),
            in_kernel_header: false,
            knows_instances: false,
            mentions: Vec::new(),
            addressed: FxHashSet::default(),
            early_reads: Vec::new(),
            provides: Vec::new(),
            deferred_calls: 0,
        }
    }

    fn finish(mut self, made_up: bool) -> Body {
        self.resolve_gotos();
        racelens_syntax::trimmed(Body {
            statics: self.statics,
            gaps: self.gaps,
            assertions: self.assertions,
            mentions: self.mentions,
            tolerated: self.tolerated,
            blocking_calls: self.blocking_calls,
            conversions: self.conversions,
            synthetic: made_up || self.in_kernel_header,
            made_up,
            damaged: self.damaged,
            provides: self.provides,
            ..finish::finish(self.code)
        })
    }

    fn gap(&mut self, kind: GapKind, span: Span, message: String) {
        if !self.gaps.iter().any(|gap| gap.message == message) {
            self.gaps.push(Gap { kind, span, message });
        }
    }

    fn uses(&self, feature: Feature) -> bool {
        self.owner.is_some_and(|(program, _)| features::uses(self.db, program, feature))
    }

    /// Lowers some code that runs only if a test holds.
    fn only_if(&mut self, test: Operand, span: Span, lower: impl FnOnce(&mut Self)) {
        let (inside, done) = (self.code.block(), self.code.block());
        self.code.branch(test, inside, done, span);
        lower(self);
        self.code.enter(done, span);
    }

    fn sync(&mut self, op: SyncOp, object: Operand, value: Operand, span: Span) -> Typed {
        let ty = self.target.int();
        Typed { op: self.code.define(ty, span, |dst| Op::Sync { dst, op, object, value }), ty }
    }

    fn unknown(&self) -> Typed {
        Typed { op: Operand::Unknown, ty: self.target.unknown() }
    }

    fn int(&self, value: i128) -> Typed {
        Typed { op: Operand::Int(value), ty: self.target.int() }
    }

    fn void(&self) -> Typed {
        Typed { op: Operand::Unknown, ty: Type::void() }
    }

    /// Gives up on an expression that is not valid C.
    fn invalid(&mut self, span: Span, message: String) -> Typed {
        self.gap(GapKind::Unparsed, span, message);
        self.unknown()
    }

    fn lookup(&self, name: Name) -> Option<Binding> {
        self.scopes.iter().rev().find_map(|scope| scope.names.get(&name).copied()).or_else(|| match &self.declaring {
            Some(item) => file_scope::ordinary_from(self.db, self.unit, name, item),
            None => file_scope::ordinary(self.db, self.unit, name),
        })
    }

    fn lookup_tag(&self, name: Name) -> Option<Type> {
        let local = self.scopes.iter().rev().find_map(|scope| scope.tags.get(&name).copied());
        local.or_else(|| file_scope::tag(self.db, self.unit, name)).or_else(|| self.closed_tags.get(&name).copied())
    }

    fn mention(&mut self, binding: Binding, span: Span, declares: bool) {
        let named = match binding {
            Binding::Global { symbol, .. } => Named::Global(symbol),
            Binding::Function { symbol, .. } => Named::Function(symbol),
            Binding::Local(var) if !self.in_static => Named::Local(var),
            _ => return,
        };
        self.mentions.push(Mention { at: span.last, named, declares });
    }

    /// Declares a variable or a function.
    fn bind(&mut self, name: Name, binding: Binding, span: Span) {
        self.mention(binding, span, true);
        self.scope().names.insert(name, binding);
    }

    fn scope(&mut self) -> &mut Scope {
        self.scopes.last_mut().expect("the outermost scope is never closed")
    }

    fn scoped<T>(&mut self, lower: impl FnOnce(&mut Self) -> T) -> T {
        self.scopes.push(Scope::default());
        let result = lower(self);
        self.closed_tags.extend(self.scopes.pop().into_iter().flat_map(|scope| scope.tags));
        result
    }

    /// The record that a tag names here. Any other type is itself.
    fn complete(&self, ty: Type) -> Type {
        match ty.kind() {
            Kind::Tag(tag) => self.lookup_tag(tag.name).map_or(ty, |found| found.with(ty.qualifiers)),
            _ => ty,
        }
    }

    /// Lowers code that is not evaluated.
    fn unevaluated<T>(&mut self, lower: impl FnOnce(&mut Self) -> T) -> T {
        let resume = self.code.current;
        self.code.current = self.code.block();
        let result = lower(self);
        self.code.current = resume;
        result
    }

    /// Takes the parameters of code that has no source.
    fn made_up_parameters(&mut self, types: impl Iterator<Item = Type>) -> Vec<Typed> {
        let parameters: Vec<_> = types.map(|ty| Typed { op: Operand::Var(self.code.temp(ty)), ty }).collect();
        self.code.parameters = parameters.len();
        parameters
    }
}

/// What one item declares at file scope.
pub(crate) fn declares(db: &dyn Db, unit: Unit, item: &Arc<Item>, root: &Stmt) -> Declares {
    let mut lowerer = Lowerer { declaring: Some(item.clone()), ..Lowerer::new(db, unit, None) };
    match &root.kind {
        StmtKind::Declaration(declaration) => lowerer.declaration(declaration),
        StmtKind::Function(function) => lowerer.declare_function(function),
        StmtKind::Asm(asm) => lowerer.asm_at_file_scope(asm, root.span),
        _ => {}
    }
    Declares::new(lowerer.scopes.swap_remove(0), lowerer.gaps, lowerer.mentions)
}

/// The body of a function, or the initialiser of a variable, that an item defines.
pub(crate) fn definition(
    db: &dyn Db,
    program: Program<'_>,
    unit: Unit,
    symbol: Symbol,
    item: &Arc<Item>,
    declared: &Declared,
) -> Option<Body> {
    let lowerer = Lowerer::new(db, unit, Some((program, symbol)));
    define(Lowerer { knows_instances: program::is_kernel(db, program), ..lowerer }, item, declared)
}

/// The same, with every pointer left as it is.
pub(crate) fn literal_definition(
    db: &dyn Db,
    program: Program<'_>,
    unit: Unit,
    symbol: Symbol,
    item: &Arc<Item>,
    declared: &Declared,
) -> Option<Body> {
    define(Lowerer::new(db, unit, Some((program, symbol))), item, declared)
}

fn define(mut lowerer: Lowerer<'_>, item: &Arc<Item>, declared: &Declared) -> Option<Body> {
    let (db, (program, symbol)) = (lowerer.db, lowerer.owner?);
    if let Some(other) = declared.alias_of {
        return lowerer.forward(other).map(|()| lowerer.finish(true));
    }
    lowerer.in_kernel_header = program::is_in_kernel_header(db, program, symbol);
    let parsed = parse::parsed(db, item);
    lowerer.damaged = !parsed.errors.is_empty();
    lowerer.addressed = addressed(item).collect();
    match &parsed.root.as_ref()?.kind {
        StmtKind::Function(function) => lowerer.function(function),
        StmtKind::Declaration(declaration) => {
            let mut named = declaration.declarators.iter().filter(|init| init.declarator.name == Some(symbol.name()));
            let (initializer, span) =
                named.find_map(|init| Some((init.initializer.as_ref()?, init.declarator.span)))?;
            let Some(Binding::Global { ty, .. }) = lowerer.lookup(symbol.name()) else { return None };
            lowerer.in_static = true;
            lowerer.initialize(&Place::new(Base::Global(symbol), lowerer.complete(ty)), initializer, span);
            lowerer.code.jump(Jump::Return(Operand::Unknown), span);
        }
        _ => return None,
    }
    Some(lowerer.finish(false))
}

/// The names that follow an `&`, other than as the pointer of `&p->member`.
pub(crate) fn addressed(item: &Item) -> impl Iterator<Item = Name> {
    let ampersands = item.words.iter().enumerate().filter(|(_, word)| word.text == "&");
    ampersands.filter_map(|(at, _)| {
        let mut rest =
            item.words[at + 1..].iter().filter(|word| !matches!(word.class, Class::OpenParen | Class::CloseParen));
        let name = rest.next()?.text;
        if rest.next()?.class == Class::Arrow { None } else { Some(name) }
    })
}

/// A body for a modelled function, which runs when it is called through a pointer.
pub(crate) fn stub(
    db: &dyn Db,
    program: Program<'_>,
    unit: Unit,
    symbol: Symbol,
    ty: Option<Type>,
    model: &Model,
) -> Body {
    let mut lowerer = Lowerer::new(db, unit, Some((program, symbol)));
    let signature = ty.and_then(Type::signature);
    let declared = signature.and_then(|signature| signature.parameters.as_deref()).unwrap_or_default();
    let untyped = lowerer.target.void_pointer();
    let extra = if signature.is_none_or(|signature| signature.variadic) { 8 } else { 0 };
    let types = (0..declared.len().max(model.arity()) + extra).map(|at| declared.get(at).copied().unwrap_or(untyped));
    let arguments = lowerer.made_up_parameters(types.map(|ty| if ty.is_aggregate() { untyped } else { ty }));
    let arguments: Vec<_> = arguments.into_iter().map(calls::Passed::from).collect();
    let result = lowerer.apply_model(
        model,
        &arguments,
        signature.map_or(untyped, |signature| signature.result),
        Span::default(),
    );
    lowerer.code.jump(Jump::Return(result.op), Span::default());
    lowerer.finish(true)
}
