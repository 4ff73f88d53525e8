//! Links a program by C's rules.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use racelens_syntax::items::{Declared, Item, Priority, Role, Strength};
use racelens_syntax::{Db, File, Name, Unit, unit};
use rustc_hash::FxHashMap;

use crate::code::{Body, Static, Variable};
use crate::features::{self, Feature};
use crate::file_scope::{self, Binding};
pub use crate::firmware::Trigger;
use crate::models::{self, Model, Models};
use crate::options::Options;
use crate::public::{self, Audience};
use crate::slice::{Plan, sliced};
use crate::split::{self, Variant};
pub use crate::split::{Member, Need, Reason, members, programs, units};
use crate::stated;
use crate::symbol::{Linkage, Symbol};
use crate::target::{self, Target};
use crate::types::Type;
use crate::{firmware, lower};

/// Translation units that may call one another.
#[salsa::input(debug)]
pub struct Project {
    pub units: Vec<Unit>,
    /// The user's models, which come before the built-in ones and before the functions' own bodies.
    pub models: Arc<Models>,
    /// Functions that any number of threads may run at any time.
    pub entry_points: Vec<Name>,
    #[returns(copy)]
    pub options: Options,
    /// The executables and libraries that the build makes each unit for, where it says so.
    #[default]
    pub targets: FxHashMap<Unit, Vec<Name>>,
    /// The files that the build compiles from C++ or another language, and that are not analysed.
    #[default]
    pub foreign_files: Vec<File>,
}

/// The units of a project that are linked together, or a [slice](crate::slice) of those.
#[salsa::interned(debug)]
pub struct Program<'db> {
    #[returns(copy)]
    pub project: Project,
    #[returns(copy)]
    pub(crate) root: Root,
    plan: Option<Plan>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Root {
    Whole,
    Main(Unit, Variant),
    /// By its first unit and its target.
    Library(Unit, Option<Name>),
}

impl<'db> Program<'db> {
    pub fn slice(self, db: &'db dyn Db, plan: Plan) -> Self {
        Self::new(db, self.project(db), self.root(db), Some(plan))
    }

    pub fn is_slice(self, db: &'db dyn Db) -> bool {
        self.plan(db).is_some()
    }

    /// Whether it is a slice that keeps only some instructions of its functions.
    pub fn is_cut(self, db: &'db dyn Db) -> bool {
        self.plan(db).iter().flatten().any(|(_, remains)| remains.fates.is_some())
    }

    /// The program that it is a slice of, or else itself.
    pub fn whole(self, db: &'db dyn Db) -> Self {
        if self.is_slice(db) { Self::new(db, self.project(db), self.root(db), None) } else { self }
    }

    pub fn options(self, db: &dyn Db) -> Options {
        self.project(db).options(db)
    }
}

/// A function or variable that a unit defines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Export {
    symbol: Symbol,
    pub declared: Declared,
    /// It is in the main file or one of the project's own headers.
    own: bool,
}

/// What other units and the start-up code can see of a unit.
#[salsa::tracked]
fn exports(db: &dyn Db, unit: Unit) -> Vec<Export> {
    let index = unit::index(db, unit);
    let mut exports = Vec::new();
    for entry in index.entries() {
        for declared in
            entry.declares.iter().filter(|declared| matches!(declared.role, Role::Variable | Role::Function))
        {
            let runs = declared.constructor.or(declared.destructor).is_some();
            let hidden = || declared.is_static || index.declarations(declared.name).any(|(_, other)| other.is_static);
            if runs || (declared.strength > Strength::Declared && !hidden()) {
                let linkage =
                    if hidden() { Linkage::Internal(file_scope::unit_name(db, unit)) } else { Linkage::External };
                let own = index.files[entry.origins[0].file as usize].own;
                exports.push(Export {
                    symbol: Symbol::new(declared.name, linkage),
                    declared: Declared { at: 0, ..*declared },
                    own,
                });
            }
        }
    }
    exports
}

pub(crate) fn defined(db: &dyn Db, unit: Unit) -> impl Iterator<Item = &Export> {
    let linked = |export: &&Export| {
        export.symbol.linkage() == Linkage::External && export.declared.strength > Strength::Declared
    };
    exports(db, unit).iter().filter(linked)
}

/// The identifiers that a unit's definitions mention, less those that it defines. A static function in a header counts only if
/// it is used.
#[salsa::tracked]
pub(crate) fn imports(db: &dyn Db, unit: Unit) -> BTreeSet<Name> {
    let index = unit::index(db, unit);
    let defines = |declared: &Declared| {
        declared.strength > Strength::Declared && matches!(declared.role, Role::Variable | Role::Function)
    };
    let is_helper = |declared: &Declared| {
        declared.role == Role::Function
            && declared.is_static
            && declared.constructor.is_none()
            && declared.destructor.is_none()
    };
    let mut helpers = FxHashMap::default();
    let mut pending = Vec::new();
    for entry in index.own_entries().filter(|entry| entry.declares.iter().any(defines)) {
        let is_in_header = index.files[entry.origins[0].file as usize].file != unit.file(db);
        match entry.declares.iter().find(|declared| defines(declared)) {
            Some(declared) if is_in_header && is_helper(declared) => _ = helpers.insert(declared.name, entry),
            _ => pending.push(entry),
        }
    }
    let mut names = BTreeSet::new();
    while let Some(entry) = pending.pop() {
        for word in entry.item.words.iter().filter(|word| word.declared) {
            names.insert(word.text);
            pending.extend(helpers.remove(&word.text));
        }
    }
    names
        .into_iter()
        .filter(|name| index.definition(*name).is_some_and(|(_, found)| found.strength < Strength::Weak))
        .collect()
}

#[derive(Debug, Default, PartialEq, Eq)]
struct Links {
    by_path: FxHashMap<Name, Unit>,
    external: FxHashMap<Name, (Strength, Unit)>,
}

#[salsa::tracked]
fn links<'db>(db: &'db dyn Db, program: Program<'db>) -> Links {
    let mut links = Links::default();
    for &unit in units(db, program) {
        links.by_path.insert(file_scope::unit_name(db, unit), unit);
        for Export { declared, .. } in defined(db, unit) {
            let best = links.external.entry(declared.name).or_insert((declared.strength, unit));
            if declared.strength > best.0 {
                *best = (declared.strength, unit);
            }
        }
    }
    links
}

/// The unit that defines a symbol, and how firmly.
#[salsa::tracked(returns(copy))]
pub fn home<'db>(db: &'db dyn Db, program: Program<'db>, symbol: Symbol) -> Option<(Strength, Unit)> {
    let program = program.whole(db);
    match symbol.linkage() {
        Linkage::External => links(db, program).external.get(&symbol.name()).copied(),
        Linkage::Internal(path) => {
            let unit = *links(db, program).by_path.get(&path)?;
            let strength = definition(db, unit, symbol.name())?.1.strength;
            (strength > Strength::Declared).then_some((strength, unit))
        }
        Linkage::Within(owner, _) | Linkage::Thread(owner) => home(db, program, owner),
        Linkage::Library { .. } => None,
    }
}

/// A struct that a pointer's type only names, with the members that it has where a function is defined.
pub fn completed(db: &dyn Db, program: Program<'_>, function: Symbol, ty: Type) -> Type {
    home(db, program, function).map_or(ty, |(_, unit)| crate::file_scope::complete(db, unit, ty))
}

fn definition(db: &dyn Db, unit: Unit, name: Name) -> Option<&(Arc<Item>, Declared)> {
    let ordinary = unit::declarations(db, unit, name).iter().filter(|(_, declared)| declared.role != Role::Tag);
    ordinary.min_by_key(|(_, declared)| Reverse(declared.strength))
}

/// Whether a declaration defines a function, and is no stand-in for a definition elsewhere.
pub fn is_defined_function(declared: &Declared) -> bool {
    declared.role == Role::Function && declared.strength > Strength::StandIn
}

/// The functions that a program's own files define, in the order of the source.
pub fn own_functions(db: &dyn Db, program: Program<'_>) -> Vec<Symbol> {
    let (mut functions, mut seen) = (Vec::new(), BTreeSet::new());
    for &unit in units(db, program) {
        let declared = unit::index(db, unit).own_entries().flat_map(|entry| &entry.declares);
        let defined = declared.filter(|own| is_defined_function(own));
        let symbols = defined.map(|own| file_scope::symbol_of(db, unit, own.name));
        functions.extend(symbols.filter(|symbol| seen.insert(*symbol)));
    }
    functions
}

/// Where a program's code starts to run.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Entries {
    pub main: Option<Symbol>,
    /// In the order in which they run. A variable stands for the functions that it lists.
    pub constructors: Vec<Symbol>,
    pub destructors: Vec<Symbol>,
    /// What outside code may call from any number of threads: a library's exports, and the user's entry points.
    pub concurrent: Vec<Symbol>,
    /// Those of them that outside code is not meant to call, or only with a lock held.
    pub internal: BTreeSet<Symbol>,
    /// What the processor runs on an interrupt.
    pub handlers: Vec<(Symbol, Trigger)>,
}

pub fn entries<'db>(db: &'db dyn Db, program: Program<'db>) -> &'db Entries {
    whole_entries(db, program.whole(db))
}

#[salsa::tracked]
fn whole_entries<'db>(db: &'db dyn Db, program: Program<'db>) -> Entries {
    let main = split::main_name(db, program.project(db)).map(Symbol::external);
    let mut entries = Entries { main: main.filter(|main| home(db, program, *main).is_some()), ..Entries::default() };
    let add = |list: &mut Vec<Symbol>, symbol| {
        if !list.contains(&symbol) {
            list.push(symbol);
        }
    };
    let is_exported = |symbol: Symbol| {
        let mark = Name::new(&format!("__racelens_export_{}", symbol.name()));
        units(db, program).iter().any(|unit| !unit::declarations(db, *unit, mark).is_empty())
    };
    // What one file of a module calls in another is no entry, unless it is exported too.
    let is_inner = |symbol: Symbol| {
        let all = units(db, program);
        is_kernel(db, program)
            && all.len() > 1
            && all.iter().any(|unit| imports(db, *unit).contains(&symbol.name()))
            && !is_exported(symbol)
    };
    let sets_up = |unit, symbol: Symbol| {
        is_kernel(db, program) && crate::kernel::sets_up_a_lock(db, unit, symbol.name()) && !is_exported(symbol)
    };
    let has_users = entries.main.is_none() && !is_kernel(db, program);
    let audiences = if has_users { public::audiences(db, program) } else { FxHashMap::default() };
    let (mut starts, mut ends) = (FxHashMap::<Symbol, Priority>::default(), FxHashMap::<Symbol, Priority>::default());
    for &Member { unit, reason } in split::members(db, program) {
        let is_open = entries.main.is_none() && !matches!(reason, Reason::Borrowed(_));
        for &Export { symbol, declared, own } in exports(db, unit) {
            let is_function = is_defined_function(&declared);
            for (priorities, given) in [(&mut starts, declared.constructor), (&mut ends, declared.destructor)] {
                if let Some(given) = given {
                    priorities.entry(symbol).and_modify(|known| *known = given.min(*known)).or_insert(given);
                }
            }
            if declared.destructor.is_some() {
                add(&mut entries.destructors, symbol);
            }
            if declared.constructor.is_some()
                || (own && is_function && (declared.boots || sets_up(unit, symbol)) && !is_inner(symbol))
            {
                add(&mut entries.constructors, symbol);
            } else if is_open && declared.destructor.is_none() && own && is_function && !is_inner(symbol) {
                let audience = audiences.get(&symbol.name()).copied().unwrap_or(Audience::Public);
                if audience != Audience::Hidden {
                    entries.concurrent.push(symbol);
                }
                if audience == Audience::Internal
                    || stated::requirements(db, unit).iter().any(|own| own.function == symbol)
                {
                    entries.internal.insert(symbol);
                }
            }
        }
    }
    for &unit in units(db, program) {
        for &name in program.project(db).entry_points(db) {
            let symbol = file_scope::symbol_of(db, unit, name);
            if home(db, program, symbol).is_some() {
                add(&mut entries.concurrent, symbol);
                entries.internal.remove(&symbol);
            }
        }
    }
    for (function, trigger) in if is_kernel(db, program) { Vec::new() } else { firmware::triggered(db, program) } {
        entries.concurrent.retain(|own| *own != function);
        match trigger {
            Trigger::Listed => entries.concurrent.push(function),
            Trigger::Interrupt | Trigger::Unmaskable => entries.handlers.push((function, trigger)),
        }
    }
    // What sets up a declared stack or queue in a library runs before its operations.
    for &unit in units(db, program).iter().filter(|_| entries.main.is_none()) {
        for symbol in crate::structures::inits(db, unit).iter().map(|name| file_scope::symbol_of(db, unit, *name)) {
            if home(db, program, symbol).is_some() {
                entries.concurrent.retain(|function| *function != symbol);
                add(&mut entries.constructors, symbol);
            }
        }
    }
    entries.constructors.sort_by_key(|function| {
        let is_preset = function.name().starts_with("__racelens_preset_");
        (!is_preset, starts.get(function).copied().unwrap_or(Priority::DEFAULT))
    });
    entries.destructors.sort_by_key(|function| ends[function]);
    entries.destructors.reverse();
    entries
}

/// The variables with external linkage that a program defines.
#[salsa::tracked]
pub fn exported_variables<'db>(db: &'db dyn Db, program: Program<'db>) -> BTreeSet<Symbol> {
    let exports = units(db, program).iter().flat_map(|unit| defined(db, *unit));
    exports.filter(|export| export.declared.role == Role::Variable).map(|export| export.symbol).collect()
}

#[salsa::tracked(returns(copy))]
pub fn program_target<'db>(db: &'db dyn Db, program: Program<'db>) -> Target {
    units(db, program).first().map(|unit| target::target(db, *unit)).unwrap_or_default()
}

/// Whether a symbol is a variable, whose body is then its initialiser.
#[salsa::tracked(returns(copy))]
pub fn is_variable<'db>(db: &'db dyn Db, program: Program<'db>, symbol: Symbol) -> bool {
    let defined = home(db, program, symbol).and_then(|(_, unit)| definition(db, unit, symbol.name()));
    matches!(symbol.linkage(), Linkage::Within(..))
        || is_standard_stream(db, program, symbol)
        || defined.is_some_and(|(_, declared)| declared.role == Role::Variable)
}

/// Whether it is `stdin`, `stdout` or `stderr`, which the C library sets up.
fn is_standard_stream(db: &dyn Db, program: Program<'_>, symbol: Symbol) -> bool {
    symbol.linkage() == Linkage::External
        && lower::STANDARD_STREAMS.contains(&symbol.name().as_str())
        && home(db, program, symbol).is_none()
}

/// The code that a thread runs when it is started in a function.
pub fn thread_entry(db: &dyn Db, program: Program<'_>, function: Symbol) -> Symbol {
    let has_end =
        features::is_provided(db, program, Feature::Keys) || features::uses(db, program, Feature::LentThreadLocals);
    let waits = features::uses(db, program, Feature::HeldTasks);
    if (has_end || waits) && has_body(db, program, function) {
        Symbol::new(function.name(), Linkage::Thread(function))
    } else {
        function
    }
}

#[salsa::tracked(returns(copy))]
fn has_body<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> bool {
    body(db, program, function).is_some()
}

/// The model that stands for a function, if any does.
#[salsa::tracked]
pub(crate) fn model<'db>(db: &'db dyn Db, program: Program<'db>, symbol: Symbol) -> Option<Model> {
    let name = symbol.name();
    let given = program.project(db).models(db).get(&name);
    let has_body = home(db, program, symbol).is_some_and(|(strength, _)| strength > Strength::StandIn);
    let of_kernel = || is_kernel(db, program).then(|| models::of_kernel(&name))?;
    let of_kernel = || of_kernel().filter(|_| !has_body || is_in_kernel_header(db, program, symbol));
    let of_library = || if has_body { None } else { models::built_in(&name) };
    given.or_else(of_kernel).or_else(|| models::of_scheduler(&name)).or_else(of_library).cloned()
}

/// Whether it is a function that the Linux kernel's headers define.
#[salsa::tracked(returns(copy))]
pub(crate) fn is_in_kernel_header<'db>(db: &'db dyn Db, program: Program<'db>, symbol: Symbol) -> bool {
    let home = is_kernel(db, program).then(|| home(db, program, symbol)).flatten();
    home.map(|(_, unit)| unit::index(db, unit)).is_some_and(|index| {
        let found = index.definition(symbol.name()).filter(|(_, declared)| declared.role == Role::Function);
        found.is_some_and(|(entry, _)| !index.files[entry.origins[0].file as usize].own)
    })
}

/// Whether a system header declares a function or a variable, so that it belongs to another library.
#[salsa::tracked(returns(copy))]
pub fn is_from_system<'db>(db: &'db dyn Db, program: Program<'db>, symbol: Symbol) -> bool {
    any_declaration(db, program, symbol).is_some_and(|(unit, _)| unit::is_from_system(db, unit, symbol.name()))
}

/// The first unit that declares an external name, and what the name is there.
fn any_declaration(db: &dyn Db, program: Program<'_>, symbol: Symbol) -> Option<(Unit, Binding)> {
    let candidates =
        home(db, program, symbol).map(|(_, unit)| unit).into_iter().chain(units(db, program).iter().copied());
    candidates.into_iter().find_map(|unit| Some((unit, file_scope::ordinary(db, unit, symbol.name())?)))
}

#[salsa::tracked(returns(copy))]
pub fn function_type<'db>(db: &'db dyn Db, program: Program<'db>, symbol: Symbol) -> Option<Type> {
    if let (_, Binding::Function { ty, .. }) = any_declaration(db, program, symbol)? { Some(ty) } else { None }
}

fn static_of<'db>(db: &'db dyn Db, program: Program<'db>, owner: Symbol, position: u32) -> Option<&'db Static> {
    body(db, program.whole(db), owner)?.statics.get(position as usize)
}

#[salsa::tracked(returns(copy))]
pub fn variable<'db>(db: &'db dyn Db, program: Program<'db>, symbol: Symbol) -> Variable {
    let untyped = |thread_local, defined| Variable { ty: Type::void(), thread_local, defined };
    match symbol.linkage() {
        Linkage::Library { thread_local } => untyped(thread_local, true),
        Linkage::Thread(_) => untyped(false, true),
        Linkage::Within(owner, position) => {
            static_of(db, program, owner, position).map_or(untyped(false, true), |found| found.variable)
        }
        Linkage::External | Linkage::Internal(_) => {
            let defined = home(db, program, symbol).is_some() || is_standard_stream(db, program, symbol);
            match any_declaration(db, program, symbol) {
                Some((unit, Binding::Global { ty, thread_local, .. })) => {
                    Variable { ty: file_scope::complete(db, unit, ty), thread_local, defined }
                }
                _ => untyped(false, defined),
            }
        }
    }
}

/// A function's code, or the code that initialises a variable. A function with none is unknown.
#[salsa::tracked(returns(as_deref))]
pub fn body<'db>(db: &'db dyn Db, program: Program<'db>, symbol: Symbol) -> Option<Box<Body>> {
    make_body(db, program, symbol).map(Box::new)
}

fn make_body(db: &dyn Db, program: Program<'_>, symbol: Symbol) -> Option<Body> {
    if let Some(plan) = program.plan(db) {
        let whole = program.whole(db);
        let code = body(db, whole, symbol)?;
        return Some(if is_variable(db, whole, symbol) { code.clone() } else { sliced(code, plan.get(&symbol)) });
    }
    match symbol.linkage() {
        Linkage::Within(owner, position) => return static_of(db, program, owner, position)?.initializer.clone(),
        Linkage::Library { .. } | Linkage::Thread(_) => {
            return lower::runtime(db, program, *units(db, program).first()?, symbol);
        }
        Linkage::External if is_standard_stream(db, program, symbol) => {
            return Some(lower::standard_stream(db, program, *units(db, program).first()?, symbol));
        }
        Linkage::External | Linkage::Internal(_) => {}
    }
    if let Some(model) = model(db, program, symbol) {
        let (unit, ty) = match any_declaration(db, program, symbol) {
            Some((unit, Binding::Function { ty, .. })) => (unit, Some(ty)),
            _ => (*units(db, program).first()?, None),
        };
        return Some(lower::stub(db, program, unit, symbol, ty, model));
    }
    let (_, unit) = home(db, program, symbol)?;
    let (item, declared) = definition(db, unit, symbol.name())?;
    lower::definition(db, program, unit, symbol, item, declared)
}

/// Whether it is code of the Linux kernel.
#[salsa::tracked(returns(copy))]
pub fn is_kernel<'db>(db: &'db dyn Db, program: Program<'db>) -> bool {
    units(db, program).first().is_some_and(|unit| unit::macro_number(db, *unit, "__KERNEL__").is_some())
}
