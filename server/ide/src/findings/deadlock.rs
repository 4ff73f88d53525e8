//! `deadlock`: threads that wait for one another.

use std::collections::BTreeSet;

use racelens_analysis::IndexMap;
use racelens_analysis::detect::locking::{Cycle, Wait, cycles, likely_cycles};
use racelens_explore::{Deed, Fault, Step, Witness};

use super::{Context, Draft};
use crate::{Certainty, Code, Depth, Report, naming, schedule};

const MAX_WAITS: usize = 12;

pub(super) fn add(context: &mut Context<'_>, report: &mut Report) {
    let mut witnesses: Vec<_> = context.witnessed().filter(|(fault, _)| matches!(fault, Fault::Deadlock(_))).collect();
    let find = if context.depth == Depth::Suspects { likely_cycles } else { cycles };
    for cycle in find(context.db, context.program) {
        if cycle.is_after_fork {
            report.findings.extend(context.finding(after_fork(context, cycle)));
            continue;
        }
        if context.explored.rules_out_cycle(context.db, context.program, cycle) {
            continue;
        }
        let shown =
            Vec::from_iter(witnesses.extract_if(.., |(fault, _)| fault.shows_cycle(cycle)).map(|(_, witness)| witness));
        let witness = shown.into_iter().min_by_key(|witness| witness.steps.len() + witness.omitted);
        let own = from_cycle(context, cycle);
        let draft = match witness {
            // The execution picks out the threads and locks, which a cycle with no evidence can't.
            Some(witness) if !cycle.is_likely => {
                Draft { unconfirmed: own.unconfirmed, ..from_execution(context, witness) }
            }
            _ => Draft { witness, ..own },
        };
        let Some(mut finding) = context.finding(draft) else { continue };
        finding.key = Some(key(context, cycle));
        if cycle.is_likely {
            finding.chains =
                one_of_each_order(context, cycle).filter_map(|wait| context.chain(&wait.route, "wait")).collect();
        }
        report.findings.push(finding);
    }
    for (_, witness) in witnesses {
        report.findings.extend(context.finding(from_execution(context, witness)));
    }
}

fn after_fork<'a>(context: &Context<'_>, cycle: &Cycle) -> Draft<'a> {
    let first = &cycle.waits[0];
    let subject = first
        .wanted
        .as_ref()
        .map(|lock| context.lock_name(&lock.targets, lock.path, Some(first.waits)))
        .unwrap_or_default();
    let holders = context.threads(&first.threads);
    Draft {
        code: Code::Deadlock,
        message: format!("the child of a `fork` locks `{subject}`, which {holders} may have held at the fork"),
        subject,
        sites: cycle.waits.iter().map(|wait| (wait.waits, "no thread of the child would release it".into())).collect(),
        notes: Vec::new(),
        help: "hold the lock across the fork, as handlers for `pthread_atfork` can".into(),
        unconfirmed: Some(if cycle.is_likely { Certainty::Likely } else { Certainty::Possible }),
        witness: None,
    }
}

/// The names of a wait's two locks. One that is wanted goes by the name that it has where it is held, which says more.
fn names(context: &Context<'_>, cycle: &Cycle, wait: &Wait) -> [Option<String>; 2] {
    let held = |wait: &Wait| wait.held.as_ref().map(|lock| context.lock_name(&lock.targets, lock.path, wait.taken));
    let wanted = wait.wanted.as_ref().map(|lock| {
        let holder = cycle
            .waits
            .iter()
            .find(|other| !lock.path.is_telling() && other.held.as_ref().is_some_and(|held| held.is_like(lock)));
        holder.and_then(held).unwrap_or_else(|| context.lock_name(&lock.targets, lock.path, Some(wait.waits)))
    });
    [held(wait), wanted]
}

/// The waits that a finding lists, by the order in which they take their locks. The rarest order is the most suspect, and
/// comes first. Each gets its turn before any gets a second.
fn listed<'c>(context: &Context<'_>, cycle: &'c Cycle) -> Vec<(usize, &'c Wait)> {
    let mut waits = Vec::from_iter(&cycle.waits);
    waits
        .sort_by_cached_key(|wait| (context.locate(wait.waits).map(|location| location.order(context.db)), wait.taken));
    let mut by_order = IndexMap::<_, Vec<&Wait>>::default();
    for wait in waits {
        let alike = by_order.entry(names(context, cycle, wait)).or_default();
        if alike.iter().all(|known| (known.waits, known.taken) != (wait.waits, wait.taken)) {
            alike.push(wait);
        }
    }
    by_order.sort_by(|_, a, _, b| a.len().cmp(&b.len()));
    let mut all = Vec::from_iter(by_order.into_values().flat_map(|alike| alike.into_iter().enumerate()));
    all.sort_by_key(|(turn, _)| *turn);
    all.truncate(MAX_WAITS);
    all
}

fn one_of_each_order<'c>(context: &Context<'_>, cycle: &'c Cycle) -> impl Iterator<Item = &'c Wait> + use<'c> {
    listed(context, cycle).into_iter().filter(|(turn, _)| *turn == 0).map(|(_, wait)| wait)
}

fn key(context: &Context<'_>, cycle: &Cycle) -> String {
    let mut waits = Vec::from_iter(&cycle.waits);
    waits.sort_by_cached_key(|wait| context.locate(wait.waits).map(|location| location.order(context.db)));
    let locks =
        waits.into_iter().take(MAX_WAITS).flat_map(|wait| [(&wait.held, wait.taken), (&wait.wanted, Some(wait.waits))]);
    let keys = locks.filter_map(|(lock, call)| Some(context.lock_key(&lock.as_ref()?.targets, call)));
    Vec::from_iter(BTreeSet::from_iter(keys.filter(|key| !key.is_empty()))).join(", ")
}

fn from_cycle<'a>(context: &Context<'_>, cycle: &Cycle) -> Draft<'a> {
    let mut sites = Vec::new();
    let mut calls = Vec::new();
    let mut taken = Vec::new();
    let mut locks = BTreeSet::new();
    for (_, wait) in listed(context, cycle) {
        let threads = context.threads(&wait.threads);
        let [held, wanted] = names(context, cycle, wait);
        let holding = held.as_ref().map(|held| format!(", holding `{held}`")).unwrap_or_default();
        let what = wanted.as_ref().map_or("a thread to end".into(), |wanted| format!("`{wanted}`"));
        sites.push((wait.waits, format!("{threads} waits here for {what}{holding}")));
        if let Some((site, held)) = wait.taken.zip(held.as_ref()) {
            taken.push((site, format!("{threads} takes `{held}` here")));
            // The function that holds the one lock may only call the one that takes the other.
            let call = wait
                .route
                .iter()
                .skip(1)
                .find(|call| call.function == site.function)
                .filter(|_| cycle.is_likely && site.function != wait.waits.function);
            calls.extend(call.map(|call| (*call, format!("this call takes {what}{holding}"))));
        }
        locks.extend(held.into_iter().chain(wanted).filter(|name| !name.is_empty()));
    }
    taken.sort();
    sites.extend(calls.into_iter().chain(taken));
    let mut seen = BTreeSet::new();
    sites.retain(|(site, _)| seen.insert(*site));
    let (locks, has_join) = (Vec::from_iter(locks), cycle.waits.iter().any(|wait| wait.wanted.is_none()));
    let (listed, verb) = (naming::listed(&locks), if cycle.is_likely { "are" } else { "may be" });
    let (message, help) = match &locks[..] {
        _ if has_join => (
            format!("a thread that is joined while {listed} is held may need that lock"),
            "release the lock before the join",
        ),
        [_] => {
            (format!("two {listed} locks may be taken in opposite orders"), "take the one with the lower address first")
        }
        _ => (
            format!("{listed} {verb} taken in conflicting orders, so threads can wait for one another for ever"),
            "take these locks in one order everywhere",
        ),
    };
    let unconfirmed = Some(if cycle.is_likely { Certainty::Likely } else { Certainty::Possible });
    Draft {
        code: Code::Deadlock,
        subject: locks.join(", "),
        message,
        sites,
        notes: Vec::new(),
        help: help.into(),
        unconfirmed,
        witness: None,
    }
}

fn from_execution<'a>(context: &Context<'_>, witness: &'a Witness) -> Draft<'a> {
    let threads = schedule::thread_names(witness);
    let (mut sites, mut notes, mut locks, mut waiting) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for step in &witness.steps {
        let message = match step.deed {
            Deed::WaitsForLock { lock, holder } => {
                let name = naming::lock_in_call(lock, context.text(step.site));
                let takes = |other: &&Step| {
                    other.thread == holder
                        && matches!(other.deed, Deed::Locks { lock: taken, .. } | Deed::Wakes { lock: taken, .. } if taken == lock)
                };
                let taken = witness.steps.iter().rfind(takes).and_then(|taken| taken.site);
                notes.extend(taken.map(|site| (site, format!("`{}` takes `{name}` here", threads[holder]))));
                locks.push(name.clone());
                format!("`{}` waits here for `{name}`, which `{}` holds", threads[step.thread], threads[holder])
            }
            Deed::WaitsForThread(other) => {
                format!("`{}` waits here for `{}` to end", threads[step.thread], threads[other])
            }
            _ => continue,
        };
        waiting.push(&threads[step.thread]);
        sites.extend(step.site.map(|site| (site, message)));
    }
    let has_join = locks.len() < waiting.len();
    locks.sort();
    locks.dedup();
    waiting.sort();
    // The calls that take the first locks are part of the cycle too.
    sites.append(&mut notes);
    Draft {
        code: Code::Deadlock,
        subject: locks.join(", "),
        message: format!("{} wait for one another for ever, over {}", naming::listed(&waiting), naming::listed(&locks)),
        sites,
        notes,
        help: if has_join { "release the lock before the join" } else { "take these locks in one order everywhere" }
            .into(),
        unconfirmed: None,
        witness: Some(witness),
    }
}
