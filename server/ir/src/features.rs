//! Which of the library's facilities a program uses.
//!
//! One call can change what many others do: after `pthread_cancel`, any `sleep` may end its thread. A model has such
//! effects only in a program that names a function which *provides* the feature, so all other programs pay nothing.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use racelens_syntax::class::Class;
use racelens_syntax::items::{Role, Strength};
use racelens_syntax::{Db, Name, Unit, unit};
use rustc_hash::FxHashMap;

use crate::file_scope::{self, Binding};
use crate::lower;
use crate::models::{self, Model, Term, Verb};
use crate::program::{self, Program, Project};
use crate::symbol::Symbol;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Feature {
    Errno,
    Cancellation,
    /// A thread may end before its function returns.
    EarlyExit,
    Cleanups,
    Keys,
    /// Or destructors.
    ExitHandlers,
    QuickExitHandlers,
    ForkHandlers,
    /// A thread may be started with attributes that detach it.
    DetachedStarts,
    /// A thread asks for its own handle.
    OwnHandle,
    /// A signal's handler may make a wait fail.
    Interruptions,
    Channels,
    ClosedStreams,
    /// A stream is locked by hand, or is used without its lock.
    LockedStreams,
    /// A stream reads or writes the program's own memory.
    MemoryStreams,
    /// A string of the program's own is part of the environment.
    LentEnvironment,
    /// A thread may hand out the address of a thread-local variable.
    LentThreadLocals,
    /// It starts threads other than FreeRTOS's tasks.
    Threads,
    /// It has waits on Win32's mutexes, events or semaphores, which one function does for threads too.
    WaitableObjects,
    /// An executable starts FreeRTOS's scheduler itself.
    Scheduler,
    /// And all its threads are tasks, which wait for that.
    HeldTasks,
    /// An executable runs the loops of libuv, libevent or GLib itself.
    UvLoop,
    EventBase,
    MainLoop,
}

/// A library's user may do these, and its code is not seen.
const OF_EXECUTABLES: [Feature; 4] = [Feature::Scheduler, Feature::UvLoop, Feature::EventBase, Feature::MainLoop];

impl Feature {
    /// As `provides` and `uses` spell it. The others follow from an effect.
    pub(crate) fn named(name: &str) -> Option<Self> {
        Some(match name {
            "errno" => Self::Errno,
            "detached_starts" => Self::DetachedStarts,
            "interruptions" => Self::Interruptions,
            "closed_streams" => Self::ClosedStreams,
            "locked_streams" => Self::LockedStreams,
            "memory_streams" => Self::MemoryStreams,
            "lent_environment" => Self::LentEnvironment,
            "waitable_objects" => Self::WaitableObjects,
            "scheduler" => Self::Scheduler,
            "held_tasks" => Self::HeldTasks,
            "uv_loop" => Self::UvLoop,
            "event_base" => Self::EventBase,
            "main_loop" => Self::MainLoop,
            _ => return None,
        })
    }

    fn provided_by(verb: Verb, operands: &[Term]) -> Option<Self> {
        Some(match (verb, operands) {
            (Verb::Provides, [Term::Word(name)]) => Self::named(name)?,
            (Verb::Spawn, _) => Self::Threads,
            (Verb::Cancel, _) => Self::Cancellation,
            (Verb::ExitThread, _) => Self::EarlyExit,
            (Verb::PushCleanup, _) => Self::Cleanups,
            (Verb::NewKey, _) => Self::Keys,
            (Verb::AtExit, _) => Self::ExitHandlers,
            (Verb::AtQuickExit, _) => Self::QuickExitHandlers,
            (Verb::AtFork, _) => Self::ForkHandlers,
            (Verb::CurrentThread, _) => Self::OwnHandle,
            (Verb::OpenChannel, _) => Self::Channels,
            (Verb::UnlockedStream, _) => Self::LockedStreams,
            _ => return None,
        })
    }
}

fn provided(model: &Model) -> Vec<Feature> {
    model.applications().into_iter().filter_map(|(verb, operands)| Feature::provided_by(verb, operands)).collect()
}

static PROVIDERS: LazyLock<FxHashMap<Name, Vec<Feature>>> = LazyLock::new(|| {
    let all = models::built_in_names().map(|(name, model)| (Name::new(name), provided(model)));
    let of_tasks = |model| Vec::from_iter(provided(model).into_iter().filter(|own| *own != Feature::Threads));
    let all = all.chain(models::scheduler_names().map(|(name, model)| (Name::new(name), of_tasks(model))));
    all.filter(|(_, features)| !features.is_empty()).collect()
});

/// The features that a unit's definitions call for.
#[derive(Debug, Default, PartialEq, Eq)]
struct Demand {
    features: BTreeSet<Feature>,
    /// The functions that may provide each of the [`TRACED`] features, or have a thread-local variable of their own, in
    /// the order of the source.
    providers: Vec<(Feature, Symbol)>,
    /// The thread-local variables whose addresses it may take.
    thread_locals: BTreeSet<Symbol>,
}

/// Whether a call provides one of these depends on its arguments, so each body says what it provides.
const TRACED: [Feature; 3] = [Feature::Keys, Feature::ForkHandlers, Feature::DetachedStarts];

fn lent_thread_locals(db: &dyn Db, unit: Unit) -> BTreeSet<Symbol> {
    let index = unit::index(db, unit);
    let variables = index.own_entries().flat_map(|entry| {
        let variables = entry.declares.iter().filter(|declared| declared.role == Role::Variable);
        variables.filter(|_| entry.item.words.iter().any(|word| lower::THREAD_LOCAL.contains(&word.text.as_str())))
    });
    let mut lent = BTreeSet::new();
    for declared in variables {
        let Some(Binding::Global { symbol, ty, .. }) = file_scope::ordinary(db, unit, declared.name) else { continue };
        let mut addressed = index.own_entries().flat_map(|entry| lower::addressed(&entry.item));
        if ty.is_aggregate() || ty.tag().is_some() || addressed.any(|name| name == declared.name) {
            lent.insert(symbol);
        }
    }
    lent
}

#[salsa::tracked]
fn demand(db: &dyn Db, project: Project, unit: Unit) -> Demand {
    let given = project.models(db).iter().map(|(name, model)| (*name, provided(model)));
    let given = FxHashMap::from_iter(given);
    let mut demand = Demand { thread_locals: lent_thread_locals(db, unit), ..Demand::default() };
    if !demand.thread_locals.is_empty() {
        demand.features.insert(Feature::LentThreadLocals);
    }
    for entry in unit::index(db, unit).own_entries() {
        let mut definitions = entry.declares.iter().filter(|declared| declared.strength > Strength::Declared);
        let Some(defined) = definitions.find(|declared| matches!(declared.role, Role::Function | Role::Variable))
        else {
            continue;
        };
        let has_thread_local = || entry.item.words.iter().any(|word| lower::THREAD_LOCAL.contains(&word.text.as_str()));
        if defined.role == Role::Function && has_thread_local() {
            demand.features.insert(Feature::LentThreadLocals);
            demand.providers.push((Feature::LentThreadLocals, file_scope::symbol_of(db, unit, defined.name)));
        }
        for [before, word, after] in entry.item.words.array_windows() {
            if word.class != Class::Ident || matches!(before.class, Class::Dot | Class::Arrow) {
                continue;
            }
            let Some(features) = given.get(&word.text).or_else(|| PROVIDERS.get(&word.text)) else { continue };
            demand
                .features
                .extend(features.iter().filter(|own| word.text != defined.name || !OF_EXECUTABLES.contains(own)));
            // A function whose address is taken has its model as a body of its own.
            let provider = if after.class == Class::OpenParen { defined.name } else { word.text };
            for feature in features.iter().filter(|feature| TRACED.contains(feature)) {
                let provider = (*feature, file_scope::symbol_of(db, unit, provider));
                if !demand.providers.contains(&provider) {
                    demand.providers.push(provider);
                }
            }
        }
    }
    demand
}

#[salsa::tracked]
fn features<'db>(db: &'db dyn Db, program: Program<'db>) -> BTreeSet<Feature> {
    let mut features = BTreeSet::new();
    if program::is_kernel(db, program) {
        return features;
    }
    for &unit in program::units(db, program) {
        features.extend(&demand(db, program.project(db), unit).features);
    }
    if !program::entries(db, program).destructors.is_empty() {
        features.insert(Feature::ExitHandlers);
    }
    if program::entries(db, program).main.is_none() {
        features.retain(|feature| !OF_EXECUTABLES.contains(feature));
    }
    if features.contains(&Feature::Scheduler) && !features.contains(&Feature::Threads) {
        features.insert(Feature::HeldTasks);
    }
    if features.contains(&Feature::Cancellation) {
        features.insert(Feature::EarlyExit);
    }
    features
}

#[salsa::tracked(returns(copy))]
pub fn uses<'db>(db: &'db dyn Db, program: Program<'db>, feature: Feature) -> bool {
    features(db, program.whole(db)).contains(&feature)
}

#[salsa::tracked(returns(copy))]
pub fn runs_event_loop<'db>(db: &'db dyn Db, program: Program<'db>) -> bool {
    OF_EXECUTABLES.iter().any(|feature| uses(db, program, *feature))
}

/// The functions that may provide one of the [`TRACED`] features.
#[salsa::tracked]
pub(crate) fn providers<'db>(db: &'db dyn Db, program: Program<'db>, feature: Feature) -> Vec<Symbol> {
    let all = program::units(db, program).iter().flat_map(|unit| &demand(db, program.project(db), *unit).providers);
    all.filter(|(own, _)| *own == feature).map(|(_, function)| *function).collect()
}

/// Whether some call does provide one of the [`TRACED`] features. It reads bodies, so only made-up code may depend on it.
#[salsa::tracked(returns(copy))]
pub fn is_provided<'db>(db: &'db dyn Db, program: Program<'db>, feature: Feature) -> bool {
    let program = program.whole(db);
    let mut bodies =
        providers(db, program, feature).iter().filter_map(|function| program::body(db, program, *function));
    bodies.any(|body| body.provides.contains(&feature))
}

/// The thread-local variables that another thread may still be using when theirs ends. It reads bodies, so only made-up
/// code may depend on it.
#[salsa::tracked]
pub(crate) fn thread_locals<'db>(db: &'db dyn Db, program: Program<'db>) -> BTreeSet<Symbol> {
    let units = program::units(db, program).iter();
    let outer = units.flat_map(|unit| &demand(db, program.project(db), *unit).thread_locals).copied();
    let functions = providers(db, program, Feature::LentThreadLocals).iter();
    let inner = functions.filter_map(|function| program::body(db, program, *function)).flat_map(|body| &body.statics);
    outer.chain(inner.filter(|own| own.variable.thread_local).map(|own| own.symbol)).collect()
}
