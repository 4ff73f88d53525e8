//! Library models: what a function does, as a short list of effects. `docs/models.md` describes the notation.

use std::sync::LazyLock;

use racelens_syntax::Name;
use rustc_hash::FxHashMap;

macro_rules! verbs {
    ($($verb:ident $text:literal $least:literal $most:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Verb {
            $($verb,)*
        }

        /// Each verb, its spelling, and the least and the most operands that it takes.
        const VERBS: &[(Verb, &str, usize, usize)] = &[$((Verb::$verb, $text, $least, $most),)*];
    };
}

verbs! {
    Return "return" 1 1,
    Read "read" 1 2,
    Write "write" 1 2,
    Fill "fill" 3 3,
    Copy "copy" 2 3,
    Load "load" 1 1,
    Store "store" 2 2,
    Send "send" 1 2,
    Receive "receive" 2 2,
    Print "print" 1 2,
    Scan "scan" 1 2,
    Input "input" 1 1,
    Opaque "opaque" 0 16,
    New "new" 0 1,
    Zeroed "zeroed" 0 1,
    NewOnStack "new_on_stack" 1 1,
    Free "free" 1 1,
    Object "object" 1 1,
    ThreadObject "thread_object" 1 1,
    Outside "outside" 0 0,
    Inside "inside" 1 1,
    Either "either" 2 2,
    Any "any" 0 2,
    Usually "usually" 1 3,
    Serial "serial" 0 0,
    Slot "slot" 2 2,
    Length "length" 1 1,
    Compare "compare" 2 3,
    CompareBytes "compare_bytes" 3 3,
    Number "number" 1 1,
    FirstBit "first_bit" 1 1,
    Magnitude "magnitude" 1 1,
    CommonSize "common_size" 2 2,
    Plus "plus" 2 2,
    And "and" 2 2,
    Times "times" 2 2,
    Not "not" 1 1,
    Equal "equal" 2 2,
    Lock "lock" 1 1,
    ReadLock "read_lock" 1 1,
    TryLock "try_lock" 1 2,
    TryReadLock "try_read_lock" 1 2,
    Unlock "unlock" 1 1,
    SetKind "set_kind" 2 2,
    KindOf "kind_of" 1 1,
    Wait "wait" 2 3,
    Notify "notify" 1 1,
    NotifyAll "notify_all" 1 1,
    SemaphoreInit "semaphore_init" 2 2,
    SemaphoreWait "semaphore_wait" 1 1,
    SemaphoreTryWait "semaphore_try_wait" 1 1,
    SemaphorePost "semaphore_post" 1 1,
    BarrierInit "barrier_init" 2 2,
    BarrierWait "barrier_wait" 1 1,
    Once "once" 2 2,
    OnceBegin "once_begin" 1 1,
    OnceEnd "once_end" 1 1,
    Fence "fence" 0 0,
    LoadFence "load_fence" 0 0,
    StoreFence "store_fence" 0 0,
    Spawn "spawn" 3 3,
    Join "join" 1 1,
    Cancel "cancel" 1 1,
    CurrentThread "current_thread" 0 0,
    Call "call" 1 16,
    Invoke "invoke" 1 16,
    Function "function" 1 1,
    Register "register" 1 16,
    RegisterAll "register_all" 1 1,
    RegisterMembers "register_members" 2 16,
    RegisterFor "register_for" 2 16,
    RegisterSerial "register_serial" 2 16,
    RegisterIrq "register_irq" 2 16,
    RegisterSoftIrq "register_soft_irq" 2 16,
    RegisterSignal "register_signal" 1 16,
    Withdraw "withdraw" 1 1,
    Flush "flush" 1 1,
    Defer "defer" 3 16,
    MoveDeferred "move_deferred" 2 2,
    RunDeferred "run_deferred" 1 1,
    MaskIrqs "mask_irqs" 0 1,
    UnmaskIrqs "unmask_irqs" 0 1,
    EnableIrqs "enable_irqs" 0 1,
    MaskSoftIrqs "mask_soft_irqs" 0 0,
    UnmaskSoftIrqs "unmask_soft_irqs" 0 0,
    MaskSignals "mask_signals" 0 0,
    AtomicLoad "atomic_load" 1 2,
    AtomicStore "atomic_store" 2 3,
    AtomicAdd "atomic_add" 2 3,
    AtomicExchange "atomic_exchange" 2 3,
    AtomicCompareSwap "atomic_compare_swap" 3 3,
    TestBit "test_bit" 2 2,
    SetBit "set_bit" 2 2,
    TakeBit "take_bit" 2 2,
    ClearBit "clear_bit" 2 3,
    Field "field" 2 2,
    Private "private" 1 1,
    Defined "defined" 1 1,
    When "when" 3 3,
    Keep "keep" 1 1,
    ExitThread "exit_thread" 1 1,
    Exit "exit" 0 0,
    Abort "abort" 0 0,
    Fail "fail" 0 0,
    Assume "assume" 1 1,
    SetJump "set_jump" 0 1,
    LongJump "long_jump" 0 2,
    Then "then" 1 16,
    Fallible "fallible" 2 2,
    IfTested "if_tested" 2 2,
    Or "or" 2 2,
    Less "less" 2 2,
    SizeOf "size_of" 1 1,
    Variable "variable" 1 1,
    Gap "gap" 1 1,
    Provides "provides" 1 1,
    Uses "uses" 1 1,
    ReadText "read_text" 2 2,
    Use "use" 1 1,
    SetUp "set_up" 1 1,
    Reset "reset" 1 1,
    TearDown "tear_down" 1 1,
    Stream "stream" 1 1,
    UnlockedStream "unlocked_stream" 1 1,
    StandardStream "standard_stream" 1 1,
    OpenChannel "open_channel" 0 0,
    Await "await" 1 1,
    Wake "wake" 1 1,
    Detach "detach" 1 2,
    CancelPoint "cancel_point" 0 1,
    Block "block" 0 0,
    HoldCancel "hold_cancel" 1 1,
    PushCleanup "push_cleanup" 1 1,
    PopCleanup "pop_cleanup" 0 0,
    NewKey "new_key" 1 1,
    DeleteKey "delete_key" 1 1,
    AtExit "at_exit" 1 3,
    AtQuickExit "at_quick_exit" 1 1,
    QuickExit "quick_exit" 0 0,
    AtFork "at_fork" 3 3,
    Fork "fork" 0 0,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Term {
    /// `$1` is argument 0.
    Argument(usize),
    /// `$2...`: that argument and all after it.
    Rest(usize),
    Int(i128),
    /// The name of a hidden object, or of a constant such as `EBUSY`.
    Word(Name),
    Apply(Verb, Vec<Term>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Model {
    pub effects: Vec<Term>,
    /// Any other function may change `errno`, even where it succeeds.
    pub keeps_errno: bool,
}

pub type Models = FxHashMap<Name, Model>;

/// Hidden objects that have a meaning beyond the models.
pub const ARGUMENTS: &str = "argv";
pub const ARGUMENT_TEXT: &str = "argument_text";
pub const ATOMIC_SECTION: &str = "atomic_section";
/// The kernel's types for the heads of lists.
pub const LIST_HEADS: [&str; 2] = ["list_head", "hlist_head"];
pub const MODULE: &str = "module";
/// The modelled function that each open file of a module is a thread of.
pub const OPEN_FILE: &str = "open/release";
/// Whoever holds its interrupts off has the only processor to itself.
pub const PROCESSOR: &str = "processor";
/// A `once` that `main` is in until it starts the scheduler, and that each task must pass.
pub const SCHEDULER_START: &str = "scheduler_start";
/// Each thread's values of the keys.
pub const THREAD_SPECIFIC: &str = "<specific>";
/// It holds the pointers that have been written to a pipe, a socket or a queue.
pub const CHANNEL: &str = "<channel>";
pub const ERRNO: &str = "errno";

const MAX_NESTING: usize = 16;
const MAX_ARGUMENTS: usize = 64;

/// The spellings of all effects.
pub fn verbs() -> impl Iterator<Item = &'static str> {
    VERBS.iter().map(|(_, text, ..)| *text)
}

#[derive(Debug, PartialEq, Eq)]
pub enum ModelError {
    UnknownVerb(String),
    Other(String),
}

impl Model {
    pub fn parse(text: &str) -> Result<Self, ModelError> {
        let effects = text.split(';').map(str::trim).filter(|effect| !effect.is_empty());
        let effects = effects.map(|mut rest| match term(&mut rest, 0)? {
            effect @ Term::Apply(..) if rest.is_empty() => Ok(effect),
            Term::Apply(..) => Err(ModelError::Other(format!("expected `;` before `{rest}`"))),
            _ => Err(ModelError::Other("expected an effect, such as `lock($1)`".into())),
        });
        Ok(Self { effects: effects.collect::<Result<_, _>>()?, keeps_errno: false })
    }

    /// Every effect and its operands, however deeply nested.
    pub(crate) fn applications(&self) -> Vec<(Verb, &[Term])> {
        let (mut found, mut pending) = (Vec::new(), Vec::from_iter(&self.effects));
        while let Some(term) = pending.pop() {
            if let Term::Apply(verb, operands) = term {
                found.push((*verb, &operands[..]));
                pending.extend(operands);
            }
        }
        found
    }

    /// Whether it hands pointers to code that no model describes, or gets any from there.
    pub fn calls_unknown_code(&self) -> bool {
        let is_unknown =
            |verb| matches!(verb, Verb::Opaque | Verb::Outside | Verb::RegisterAll | Verb::Register | Verb::Defer);
        self.applications().into_iter().any(|(verb, _)| is_unknown(verb))
    }

    /// How many arguments it mentions.
    pub(crate) fn arity(&self) -> usize {
        fn arity(term: &Term) -> usize {
            match term {
                Term::Argument(position) | Term::Rest(position) => position + 1,
                Term::Apply(_, operands) => operands.iter().map(arity).max().unwrap_or(0),
                Term::Int(_) | Term::Word(_) => 0,
            }
        }
        self.effects.iter().map(arity).max().unwrap_or(0)
    }
}

fn eat(rest: &mut &str, mark: char) -> bool {
    rest.strip_prefix(mark).map(|after| *rest = after.trim_start()).is_some()
}

fn term(rest: &mut &str, depth: usize) -> Result<Term, ModelError> {
    let wrong = |message: String| Err(ModelError::Other(message));
    let (word, after) = rest.split_at(rest.find(['(', ')', ',', ' ', '\t', '\n']).unwrap_or(rest.len()));
    *rest = after.trim_start();
    if let Some(number) = word.strip_prefix('$') {
        return match number.trim_end_matches("...").parse::<usize>() {
            Ok(position @ 1..=MAX_ARGUMENTS) if number.ends_with("...") => Ok(Term::Rest(position - 1)),
            Ok(position @ 1..=MAX_ARGUMENTS) => Ok(Term::Argument(position - 1)),
            _ => wrong(format!("`{word}` is no argument: they are `$1`, `$2` and so on")),
        };
    }
    if word.is_empty() || depth > MAX_NESTING {
        return wrong("expected an operand".into());
    }
    if !eat(rest, '(') {
        return Ok(word.parse::<i64>().map_or_else(|_| Term::Word(Name::new(word)), |number| Term::Int(number.into())));
    }
    let &(verb, _, least, most) =
        VERBS.iter().find(|verb| verb.1 == word).ok_or_else(|| ModelError::UnknownVerb(word.into()))?;
    let mut operands = Vec::new();
    while !eat(rest, ')') {
        if !operands.is_empty() && !eat(rest, ',') {
            return wrong(format!("`{word}(` has no `)`"));
        }
        operands.push(term(rest, depth + 1)?);
    }
    if !(least..=most).contains(&operands.len()) {
        let wanted = if least == most { least.to_string() } else { format!("{least} to {most}") };
        return wrong(format!("`{word}` takes {wanted} operands, not {}", operands.len()));
    }
    Ok(Term::Apply(verb, operands))
}

type Table = FxHashMap<&'static str, &'static Model>;

/// What the name of a table says of all its functions.
fn classified(mut model: Model, table: &str) -> Model {
    match table {
        "models" => {}
        "keep_errno" => model.keeps_errno = true,
        "cancellation_points" => model.effects.insert(0, Term::Apply(Verb::CancelPoint, Vec::new())),
        "optional_cancellation_points" => model.effects.insert(0, Term::Apply(Verb::CancelPoint, vec![Term::Int(0)])),
        _ => panic!("there is no table `{table}`"),
    }
    model
}

/// The tables are part of the binary, and a test reads them all, so they can't be wrong here.
fn rows(texts: &[&str]) -> impl Iterator<Item = (&'static str, &'static Model)> {
    let mut rows = Vec::new();
    for (table, entries) in texts.iter().flat_map(|text| text.parse::<toml::Table>().expect("valid TOML")) {
        for (names, effects) in entries.as_table().expect("a table") {
            let model = Model::parse(effects.as_str().unwrap_or_default());
            let model = model.unwrap_or_else(|error| panic!("{names}: {error:?}"));
            let model = &*Box::leak(Box::new(classified(model, &table)));
            rows.extend(names.clone().leak().split_whitespace().map(|name| (name, model)));
        }
    }
    rows.into_iter()
}

const LIBRARIES: [&str; 11] = [
    include_str!("../models/threads.toml"),
    include_str!("../models/libc.toml"),
    include_str!("../models/stdio.toml"),
    include_str!("../models/posix.toml"),
    include_str!("../models/process.toml"),
    include_str!("../models/glib.toml"),
    include_str!("../models/libuv.toml"),
    include_str!("../models/libevent.toml"),
    include_str!("../models/openssl.toml"),
    include_str!("../models/win32.toml"),
    include_str!("../models/zlib.toml"),
];
const FIRMWARE: [&str; 2] = [include_str!("../models/freertos.toml"), include_str!("../models/cmsis.toml")];
const LINUX: [&str; 2] = [include_str!("../models/linux.toml"), include_str!("../models/linux_helpers.toml")];

static BY_NAME: LazyLock<Table> = LazyLock::new(|| rows(&LIBRARIES).collect());

/// A scheduler's source is built with the program, and says nothing of what its functions mean. So these beat a body.
static OF_SCHEDULER: LazyLock<Table> = LazyLock::new(|| rows(&FIRMWARE).collect());

pub(crate) fn of_scheduler(name: &str) -> Option<&'static Model> {
    OF_SCHEDULER.get(name).copied()
}

pub(crate) fn scheduler_names() -> impl Iterator<Item = (&'static str, &'static Model)> {
    OF_SCHEDULER.iter().map(|(name, model)| (*name, *model))
}

pub(crate) fn of_kernel(name: &str) -> Option<&'static Model> {
    static TABLE: LazyLock<Table> = LazyLock::new(|| rows(&LINUX).collect());
    TABLE.get(name).copied()
}

/// The models of libraries, under the names that their tables give.
pub(crate) fn built_in_names() -> impl Iterator<Item = (&'static str, &'static Model)> {
    BY_NAME.iter().map(|(name, model)| (*name, *model))
}

/// Also knows the names under which compilers and glibc spell the same function.
pub(crate) fn built_in(name: &str) -> Option<&'static Model> {
    let find = |name: &str| BY_NAME.get(name).copied();
    if name.starts_with("__VERIFIER_nondet_") && name != "__VERIFIER_nondet_pointer" {
        return find("__VERIFIER_nondet_int");
    }
    let plain =
        ["__builtin_", "__isoc99_", "__isoc23_"].iter().find_map(|prefix| name.strip_prefix(prefix)).unwrap_or(name);
    let checked = plain.strip_prefix("__").and_then(|name| name.strip_suffix("_chk"));
    let suffixed = ["64", "_l"].iter().find_map(|suffix| plain.strip_suffix(suffix));
    find(name).or_else(|| find(plain)).or_else(|| checked.and_then(find)).or_else(|| suffixed.and_then(find))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_function_has_two_built_in_models() {
        for tables in [&LIBRARIES[..], &FIRMWARE, &LINUX] {
            let mut seen = std::collections::HashSet::new();
            assert_eq!(Vec::from_iter(rows(tables).map(|row| row.0).filter(|name| !seen.insert(*name))), [""; 0]);
        }
        assert_eq!(built_in("__builtin___memcpy_chk"), built_in("memcpy"));
    }

    #[test]
    fn a_wrong_model_says_why() {
        assert_eq!(Model::parse("lok($1)"), Err(ModelError::UnknownVerb("lok".into())));
        for wrong in ["lock($0)", "lock($1", "lock()", "lock($1) unlock($1)", "$1", "lock(,)"] {
            assert!(matches!(Model::parse(wrong), Err(ModelError::Other(_))), "{wrong}");
        }
    }
}
