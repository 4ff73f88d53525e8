//! The execution that confirms a finding, in source terms.

use racelens_explore::{Assumption, Deed, Response, Shown, Spot, Step, Witness};
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;

use crate::{Code, Location, Mark, naming};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ScheduleStep {
    /// An index into the schedule's threads.
    pub thread: usize,
    pub mark: Mark,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Schedule {
    /// No two have the same name.
    pub threads: Vec<String>,
    pub steps: Vec<ScheduleStep>,
    /// How many earlier steps were left out for want of room.
    pub omitted: usize,
}

/// Threads go by their functions, and are numbered where several have the same one.
pub(crate) fn thread_names(witness: &Witness) -> Vec<String> {
    let name = |(position, function): (usize, &Symbol)| {
        let count = |threads: &[Symbol]| threads.iter().filter(|other| *other == function).count();
        match count(&witness.threads) {
            _ if *function == Symbol::start() => if witness.harnessed { "set-up" } else { "main" }.into(),
            1 => function.name().to_string(),
            _ => format!("{} #{}", function.name(), count(&witness.threads[..=position])),
        }
    };
    witness.threads.iter().enumerate().map(name).collect()
}

impl Schedule {
    pub(crate) fn new(db: &dyn Db, program: Program<'_>, witness: &Witness, code: Code) -> Self {
        let threads = thread_names(witness);
        let function_of = |step: &Step| match (step.deed, witness.threads[step.thread]) {
            (Deed::Makes(maker), _) => maker,
            (_, function) if function != Symbol::start() => function,
            _ if witness.harnessed => witness.threads.last().copied().unwrap_or(Symbol::start()),
            _ => Symbol::external("main"),
        };
        let step = |step: &Step| {
            let own = step.site.and_then(|site| Location::of_site(db, program, site));
            let location = own.or_else(|| Location::of_symbol(db, program, function_of(step)))?;
            let message = describe(step.deed, &naming::shortened(location.text(db)), &threads, code);
            Some(ScheduleStep { thread: step.thread, mark: Mark { location, message } })
        };
        Self { steps: witness.steps.iter().filter_map(step).collect(), threads, omitted: witness.omitted }
    }
}

/// `text` is the source at the step.
fn describe(deed: Deed, text: &str, threads: &[String], code: Code) -> String {
    let object =
        |spot: Spot, kind: &str| naming::spot(spot, "").map_or_else(|| kind.to_owned(), |name| format!("`{name}`"));
    let lock = |spot| format!("`{}`", naming::lock_in_call(spot, text));
    let access = |verb: &str, joint: &str, place: Spot, value: Shown, atomic: bool| {
        // An expression says best which object it is, unless it is a whole call.
        let name =
            naming::spot(place, text).filter(|_| text.ends_with(')') || place.owner != racelens_explore::Owner::Heap);
        let value = match value {
            Shown::Number(number) => format!("{number} {joint} "),
            Shown::Null => format!("`NULL` {joint} "),
            Shown::Hidden => String::new(),
        };
        let place = match name {
            Some(name) => format!("`{name}`"),
            None if text.ends_with(')') && !text.starts_with(['(', '*']) => format!("memory in `{text}`"),
            None => format!("`{text}`"),
        };
        format!("{verb} {value}{place}{}", if atomic { " atomically" } else { "" })
    };
    match deed {
        Deed::Starts(child) => format!("starts `{}`", threads[child]),
        Deed::Enters => format!("a caller calls `{text}`"),
        Deed::Makes(_) => format!("calls `{text}` for the object that the callers share"),
        Deed::MakesBlank(blank) => {
            format!("assumes that the callers share one {}, filled with zeroes", object(blank, "object"))
        }
        Deed::Invokes(value) => {
            format!("calls `{text}`{}", value.map(|value| format!(" with {value}")).unwrap_or_default())
        }
        Deed::Responds(Response::Inserted) => "returns".into(),
        Deed::Responds(Response::FoundNothing) => "returns, having found nothing".into(),
        Deed::Responds(Response::Removed(value) | Response::Other(value)) => format!("returns {value}"),
        Deed::Joins(other) => format!("joins `{}`", threads[other]),
        Deed::Locks { lock: taken, shared } => {
            format!("locks {}{}", lock(taken), if shared { " for reading" } else { "" })
        }
        Deed::FailsToLock(busy) => format!("finds {} busy", lock(busy)),
        Deed::Unlocks(held) => format!("unlocks {}", lock(held)),
        Deed::Waits(held) => format!("waits, and releases {}", lock(held)),
        Deed::Wakes { lock: taken, notified: true } => format!("wakes, and locks {}", lock(taken)),
        Deed::Wakes { lock: taken, .. } => format!("wakes with no signal, as a wait may, and locks {}", lock(taken)),
        Deed::Notifies(condition) => format!("signals {}", object(condition, "a condition")),
        Deed::Takes(semaphore) => format!("gets past {}", object(semaphore, "a semaphore")),
        Deed::Posts(semaphore) => format!("posts {}", object(semaphore, "a semaphore")),
        Deed::Arrives(barrier) => format!("arrives at {}", object(barrier, "a barrier")),
        Deed::Passes(barrier) => format!("gets past {}", object(barrier, "a barrier")),
        Deed::Reads { place, value, atomic, early: false } => access("reads", "from", place, value, atomic),
        Deed::Reads { place, value, .. } => access("reads", "from", place, value, false) + " early, before it changed",
        Deed::Writes { place, value, atomic, late: false } => access("writes", "to", place, value, atomic),
        Deed::Writes { place, value, .. } => access("now shows its write of", "to", place, value, false),
        Deed::Delays { place, value } => access("writes", "to", place, value, false) + ", which is delayed",
        Deed::Frees(block) => {
            format!("frees {}", naming::spot(block, "").map_or("the memory".into(), |name| format!("the `{name}`")))
        }
        Deed::Uses(used) => format!("uses {}", object(used, &format!("an object in `{text}`"))),
        Deed::Changes(_) => format!("calls `{text}`"),
        Deed::Expires(variable) => format!("ends the lifetime of {}", object(variable, "a variable")),
        Deed::Cancels(other) => format!("cancels `{}`", threads[other]),
        Deed::IsCancelled => "is cancelled here".into(),
        Deed::Assumes(Assumption::Result, value) => format!("assumes that `{text}` gives {value}"),
        Deed::Assumes(Assumption::TimeOut, 0) => "assumes that the wait ends in time".into(),
        Deed::Assumes(Assumption::TimeOut, _) => "assumes that the wait times out".into(),
        Deed::Assumes(Assumption::Uninitialised(name), value) => {
            format!("assumes that `{}`, which has no value yet, is {value}", name.map_or(text, |name| name.as_str()))
        }
        Deed::Assumes(Assumption::Parameter(Some(name)), value) => format!("assumes that `{name}` is {value}"),
        Deed::Assumes(Assumption::Parameter(None), value) => format!("assumes that an argument is {value}"),
        Deed::WaitsForLock { lock: busy, holder } => {
            format!("waits for {}, which `{}` holds", lock(busy), threads[holder])
        }
        Deed::WaitsForThread(other) => format!("waits for `{}` to end", threads[other]),
        Deed::Ends => "ends".into(),
        Deed::Fails => match code {
            Code::DoubleLock => "locks it again",
            Code::UnlockNotHeld => "unlocks a lock that it does not hold",
            Code::WaitWithoutLock => "waits without the lock",
            _ => "fails here",
        }
        .into(),
    }
}
