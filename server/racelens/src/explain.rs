//! `racelens explain`. Each code of a finding or a gap must have its page here, or the crate does not build.

use std::process::ExitCode;

use anyhow::bail;
use racelens_ide::Code;
use racelens_ir::options::Check;
use racelens_syntax::GapKind;
use strum::IntoEnumIterator;

use crate::{output, settings};

/// What a finding's code means.
pub(crate) struct Explanation {
    pub summary: &'static str,
    pub page: &'static str,
}

pub(crate) fn of_finding(code: Code) -> Explanation {
    let (summary, page) = match code {
        Code::DataRace => {
            ("Two threads access one memory location at the same time", include_str!("../explain/data-race.md"))
        }
        Code::Deadlock => ("Threads wait for one another for ever", include_str!("../explain/deadlock.md")),
        Code::DoubleLock => ("A thread takes a lock that it already holds", include_str!("../explain/double-lock.md")),
        Code::UnlockNotHeld => {
            ("A thread releases a lock that it does not hold", include_str!("../explain/unlock-not-held.md"))
        }
        Code::LockLeak => ("A lock is left held", include_str!("../explain/lock-leak.md")),
        Code::WaitWithoutLock => {
            ("A thread waits on a condition without its mutex", include_str!("../explain/wait-without-lock.md"))
        }
        Code::IrqUnsafeLock => (
            "A lock that a handler takes is held where the handler may interrupt",
            include_str!("../explain/irq-unsafe-lock.md"),
        ),
        Code::Assertion => ("An assertion may fail", include_str!("../explain/assertion.md")),
        Code::MissingFence => {
            ("An assertion may fail because accesses are reordered", include_str!("../explain/missing-fence.md"))
        }
        Code::NotLinearizable => {
            ("A declared stack or queue is not proved linearizable", include_str!("../explain/not-linearizable.md"))
        }
        Code::Error(Check::Bounds) => {
            ("An access may be outside its array or object", include_str!("../explain/out-of-bounds.md"))
        }
        Code::Error(Check::Overflow) => ("Signed arithmetic may overflow", include_str!("../explain/overflow.md")),
        Code::Error(Check::Division) => ("A divisor may be zero", include_str!("../explain/division-by-zero.md")),
        Code::Error(Check::Null) => {
            ("A pointer that is followed may be null", include_str!("../explain/null-dereference.md"))
        }
    };
    Explanation { summary, page }
}

fn of_gap(kind: GapKind) -> &'static str {
    match kind {
        GapKind::Unparsed => include_str!("../explain/unparsed.md"),
        GapKind::MissingInclude => include_str!("../explain/missing-include.md"),
        GapKind::UnknownFunction => include_str!("../explain/unknown-function.md"),
        GapKind::Budget => include_str!("../explain/budget.md"),
        GapKind::Unsupported => include_str!("../explain/unsupported.md"),
    }
}

pub(crate) fn run(code: &str) -> anyhow::Result<ExitCode> {
    let mut pages = Vec::from_iter(Code::all().map(|code| (code.name(), of_finding(code).page)));
    pages.push(("unused-allow", include_str!("../explain/unused-allow.md")));
    pages.extend(GapKind::iter().map(|kind| (output::gap_name(kind), of_gap(kind))));
    let codes: Vec<&str> = pages.iter().map(|(code, _)| *code).collect();
    match pages.iter().find(|(known, _)| *known == code) {
        Some((_, page)) => output::emit(|out| out.write_all(page.as_bytes())).map(|()| ExitCode::SUCCESS),
        None => bail!(
            "there is no code `{code}`; did you mean `{}`? The codes are {}",
            settings::nearest(code, codes.clone()),
            codes.join(", ")
        ),
    }
}
