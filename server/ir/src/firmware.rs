//! The functions of a program that the processor or the linker has run, with no call in its source.

use racelens_syntax::class::Class;
use racelens_syntax::items::{Entry, Role, Strength};
use racelens_syntax::{Db, Name, Unit, unit};

use crate::file_scope;
use crate::program::{self, Program, is_defined_function, units};
use crate::symbol::Symbol;

/// CMSIS's names for the handlers that a mask holds off, besides those of devices, and for those that it does not.
const MASKABLE_EXCEPTIONS: &str = "SysTick_Handler PendSV_Handler SVC_Handler DebugMon_Handler MemManage_Handler BusFault_Handler \
    UsageFault_Handler SecureFault_Handler";
const UNMASKABLE_EXCEPTIONS: [&str; 2] = ["NMI_Handler", "HardFault_Handler"];
const DEVICE_SUFFIX: &str = "_IRQHandler";
/// ST's library has functions with that suffix, for the real handlers to call.
const LIBRARY_PREFIX: &str = "HAL_";
const RESET: &str = "Reset_Handler";
/// What the section of a vector table has in its name.
const VECTOR_SECTIONS: [&str; 3] = ["vec", "isr", "irq"];

/// How such a function runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trigger {
    /// As an interrupt's handler.
    Interrupt,
    /// The same, even while interrupts are held off.
    Unmaskable,
    /// It is listed in a section that unseen code may walk, and so may run in any thread.
    Listed,
}

/// A function or a table that may be run from outside.
#[derive(Debug, PartialEq, Eq)]
struct Candidate {
    /// It counts only if the program does not use this itself.
    unless_used: Option<Name>,
    functions: Vec<(Name, Trigger)>,
}

fn as_handler(name: Name) -> (Name, Trigger) {
    (name, if UNMASKABLE_EXCEPTIONS.contains(&name.as_str()) { Trigger::Unmaskable } else { Trigger::Interrupt })
}

fn has_handlers_name(name: &str) -> bool {
    (name.ends_with(DEVICE_SUFFIX) && !name.starts_with(LIBRARY_PREFIX))
        || UNMASKABLE_EXCEPTIONS.contains(&name)
        || MASKABLE_EXCEPTIONS.split_whitespace().any(|own| own == name)
}

#[salsa::tracked]
fn candidates(db: &dyn Db, unit: Unit) -> Vec<Candidate> {
    let (index, mut found) = (unit::index(db, unit), Vec::new());
    let is_function = |name: &Name| index.definition(*name).is_some_and(|(_, own)| own.role == Role::Function);
    for entry in index.own_entries() {
        for declared in entry.declares.iter().filter(|own| own.strength > Strength::Declared && own.alias_of.is_none())
        {
            let (name, all) = (declared.name, || index.declarations(declared.name).map(|(_, own)| own));
            if is_defined_function(declared) && (has_handlers_name(&name) || all().any(|own| own.is_handler)) {
                let unless_used = all().all(|own| !own.is_handler).then_some(name);
                found.push(Candidate { unless_used, functions: vec![as_handler(name)] });
            } else if declared.role == Role::Variable
                && let Some(section) = all().find_map(|own| own.section)
            {
                let is_vectors = VECTOR_SECTIONS.iter().any(|part| section.to_ascii_lowercase().contains(part));
                let listed =
                    entry.item.words.iter().filter(|word| word.declared).map(|word| word.text).filter(is_function);
                let functions = listed.map(|own| if is_vectors { as_handler(own) } else { (own, Trigger::Listed) });
                found.push(Candidate { unless_used: (!is_vectors).then_some(name), functions: functions.collect() });
            }
        }
    }
    found
}

/// Whether one of a unit's definitions calls a function, or names a variable, that is not its own.
#[salsa::tracked(returns(copy))]
fn uses(db: &dyn Db, unit: Unit, name: Name) -> bool {
    let index = unit::index(db, unit);
    let Some((_, used)) = index.definition(name) else { return false };
    let is_user = |entry: &&Entry| entry.declares.iter().all(|own| own.name != name);
    let mut pairs = index.own_entries().filter(is_user).flat_map(|entry| entry.item.words.array_windows());
    pairs.any(|[word, next]| word.text == name && (used.role != Role::Function || next.class == Class::OpenParen))
}

/// Whether it is the code that the processor starts in, which goes on to `main`.
#[salsa::tracked(returns(copy))]
fn is_start_up(db: &dyn Db, unit: Unit, function: Name) -> bool {
    let mut words = unit::index(db, unit).definition(function).into_iter().flat_map(|(entry, _)| &entry.item.words);
    function == RESET || words.any(|word| word.declared && word.text == "main")
}

pub(crate) fn triggered(db: &dyn Db, program: Program<'_>) -> Vec<(Symbol, Trigger)> {
    let mut found = Vec::new();
    let is_used = |name| units(db, program).iter().any(|unit| uses(db, *unit, name));
    for &unit in units(db, program) {
        for candidate in candidates(db, unit).iter().filter(|own| !own.unless_used.is_some_and(is_used)) {
            for &(name, trigger) in &candidate.functions {
                let symbol = file_scope::symbol_of(db, unit, name);
                let is_run = program::home(db, program, symbol).is_some_and(|(_, home)| !is_start_up(db, home, name));
                if is_run && !found.contains(&(symbol, trigger)) {
                    found.push((symbol, trigger));
                }
            }
        }
    }
    found
}
