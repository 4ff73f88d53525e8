//! `racelens explain`.

use std::process::ExitCode;

use anyhow::bail;

use crate::{output, settings};

/// Each finding's code, a summary, and its page.
pub(crate) const FINDINGS: [(&str, &str, &str); 14] = [
    ("data-race", "Two threads access one memory location at the same time", include_str!("../explain/data-race.md")),
    ("deadlock", "Threads wait for one another for ever", include_str!("../explain/deadlock.md")),
    ("double-lock", "A thread takes a lock that it already holds", include_str!("../explain/double-lock.md")),
    (
        "unlock-not-held",
        "A thread releases a lock that it does not hold",
        include_str!("../explain/unlock-not-held.md"),
    ),
    ("lock-leak", "A lock is left held", include_str!("../explain/lock-leak.md")),
    (
        "wait-without-lock",
        "A thread waits on a condition without its mutex",
        include_str!("../explain/wait-without-lock.md"),
    ),
    (
        "irq-unsafe-lock",
        "A lock that a handler takes is held where the handler may interrupt",
        include_str!("../explain/irq-unsafe-lock.md"),
    ),
    ("assertion", "An assertion may fail", include_str!("../explain/assertion.md")),
    (
        "missing-fence",
        "An assertion may fail because accesses are reordered",
        include_str!("../explain/missing-fence.md"),
    ),
    (
        "not-linearizable",
        "A declared stack or queue is not proved linearizable",
        include_str!("../explain/not-linearizable.md"),
    ),
    ("out-of-bounds", "An access may be outside its array or object", include_str!("../explain/out-of-bounds.md")),
    ("overflow", "Signed arithmetic may overflow", include_str!("../explain/overflow.md")),
    ("division-by-zero", "A divisor may be zero", include_str!("../explain/division-by-zero.md")),
    ("null-dereference", "A pointer that is followed may be null", include_str!("../explain/null-dereference.md")),
];

const OTHER_PAGES: [(&str, &str); 6] = [
    ("unused-allow", include_str!("../explain/unused-allow.md")),
    ("unparsed", include_str!("../explain/unparsed.md")),
    ("missing-include", include_str!("../explain/missing-include.md")),
    ("unknown-function", include_str!("../explain/unknown-function.md")),
    ("budget", include_str!("../explain/budget.md")),
    ("unsupported", include_str!("../explain/unsupported.md")),
];

pub(crate) fn run(code: &str) -> anyhow::Result<ExitCode> {
    let pages: Vec<_> = FINDINGS.into_iter().map(|(code, _, page)| (code, page)).chain(OTHER_PAGES).collect();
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
