//! `double-lock`, `unlock-not-held`, `lock-leak` and `wait-without-lock`.

use racelens_analysis::Site;
use racelens_analysis::detect::locking::{Misuse, misuses};
use racelens_explore::{Fault, Witness};

use super::{Context, Draft};
use crate::{Certainty, Code, Report, naming, schedule};

pub(super) fn add(context: &mut Context<'_>, report: &mut Report) {
    let mut witnesses: Vec<_> = context.witnessed().filter(|(fault, _)| matches!(fault, Fault::Misuse(..))).collect();
    let faults = misuses(context.db, context.program);
    let (db, program, explored) = (context.db, context.program, context.explored);
    for fault in faults.iter().filter(|fault| !explored.rules_out_misuse(db, program, fault)) {
        // Of a wrapper's callers, the one that an execution has gone through is not known.
        let is_only = |seen: &Fault| {
            let mut others = faults.iter().filter(|other| *other != fault && seen.shows_misuse(other));
            matches!(seen, Fault::Misuse(_, site) if *site == fault.site) || others.next().is_none()
        };
        let witness = witnesses
            .extract_if(.., |(seen, _)| seen.shows_misuse(fault) && is_only(seen))
            .map(|(_, witness)| witness)
            .last();
        let (subject, threads) =
            (context.lock_name(&fault.lock, fault.path, Some(fault.site)), context.threads(&fault.threads));
        let certainty = if fault.is_likely { Certainty::Likely } else { Certainty::Possible };
        let note = if fault.misuse == Misuse::LockLeak { "is still held here" } else { "is first taken here" };
        let notes = fault.others.iter().map(|site| (*site, format!("`{subject}` {note}"))).collect();
        let threads = witness.map_or(threads, failing_thread);
        let draft = draft(fault.misuse, fault.site, subject, &threads, fault.is_likely || witness.is_some());
        if let Some(mut finding) = context.finding(Draft { notes, unconfirmed: Some(certainty), witness, ..draft }) {
            finding.key = Some(context.lock_key(&fault.lock, Some(fault.site)));
            finding.evidence.exits = fault.others.clone();
            report.findings.push(finding);
        }
    }
    for (fault, witness) in witnesses {
        let &Fault::Misuse(misuse, site) = fault else { continue };
        let subject =
            witness.subject.map(|lock| naming::lock_in_call(lock, context.text(Some(site)))).unwrap_or_default();
        let draft = draft(misuse, site, subject, &failing_thread(witness), true);
        report.findings.extend(context.finding(Draft { witness: Some(witness), ..draft }));
    }
}

fn failing_thread(witness: &Witness) -> String {
    witness.steps.last().map(|last| format!("`{}`", schedule::thread_names(witness)[last.thread])).unwrap_or_default()
}

/// With no `thread`, it is a function that leaks a lock.
fn draft<'a>(misuse: Misuse, site: Site, subject: String, thread: &str, is_sure: bool) -> Draft<'a> {
    let pick = |sure: &'static str, unsure| if is_sure { sure } else { unsure };
    let (code, message, label, help) = match misuse {
        Misuse::DoubleLock => (
            Code::DoubleLock,
            format!("`{subject}` is locked here by {thread}, which {} it", pick("already holds", "may already hold")),
            pick("this never returns", "this may never return"),
            "release it first, or make it a recursive mutex",
        ),
        Misuse::UnlockNotHeld => (
            Code::UnlockNotHeld,
            format!("`{subject}` is unlocked here by {thread}, which {} hold it", pick("does not", "may not")),
            pick("not held here", "may not be held here"),
            "lock it on every path that leads here",
        ),
        Misuse::LockLeak if thread.is_empty() => (
            Code::LockLeak,
            format!(
                "`{subject}` is locked here, and `{}` {} without releasing it",
                site.function.name(),
                pick("can return", "may return")
            ),
            "not released on every path",
            "release it on every path out",
        ),
        Misuse::LockLeak => (
            Code::LockLeak,
            format!("`{subject}` is locked here, and {thread} {} without releasing it", pick("ends", "may end")),
            pick("never released", "may never be released"),
            "release it on every path out",
        ),
        Misuse::WaitWithoutLock => (
            Code::WaitWithoutLock,
            format!("{thread} {} on a condition here without holding `{subject}`", pick("waits", "may wait")),
            pick("not held here", "may not be held here"),
            "hold the mutex while you test the condition and wait",
        ),
    };
    let sites = vec![(site, label.into())];
    Draft { code, subject, message, sites, notes: Vec::new(), help: help.into(), unconfirmed: None, witness: None }
}
