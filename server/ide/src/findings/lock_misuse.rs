//! `double-lock`, `unlock-not-held`, `lock-leak` and `wait-without-lock`.

use racelens_explore::{Fault, Misuse};

use super::{Context, Draft};
use crate::{Code, Report, naming, schedule};

pub(super) fn add(context: &mut Context<'_>, report: &mut Report) {
    for (fault, witness) in context.witnessed() {
        let (&Fault::Misuse(misuse, site), Some(last)) = (fault, witness.steps.last()) else { continue };
        let subject =
            witness.subject.map(|lock| naming::lock_in_call(lock, context.text(Some(site)))).unwrap_or_default();
        let thread = &schedule::thread_names(witness)[last.thread];
        let (code, message, label, help) = match misuse {
            Misuse::DoubleLock => (
                Code::DoubleLock,
                format!("`{subject}` is locked here by `{thread}`, which already holds it"),
                "this never returns",
                "release it first, or make it a recursive mutex",
            ),
            Misuse::UnlockNotHeld => (
                Code::UnlockNotHeld,
                format!("`{subject}` is unlocked here by `{thread}`, which does not hold it"),
                "not held here",
                "lock it on every path that leads here",
            ),
            Misuse::LockLeak => (
                Code::LockLeak,
                format!("`{subject}` is locked here, and `{thread}` ends without releasing it"),
                "never released",
                "release it on every path out",
            ),
            Misuse::WaitWithoutLock => (
                Code::WaitWithoutLock,
                format!("`{thread}` waits on a condition here without holding `{subject}`"),
                "not held here",
                "hold the mutex while you test the condition and wait",
            ),
        };
        let (sites, notes, help) = (vec![(site, label.into())], Vec::new(), help.into());
        report.findings.extend(context.finding(Draft {
            code,
            subject,
            message,
            sites,
            notes,
            help,
            unconfirmed: None,
            witness: Some(witness),
        }));
    }
}
