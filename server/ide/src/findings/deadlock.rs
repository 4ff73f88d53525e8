//! `deadlock`: threads that wait for one another.

use racelens_explore::{Deed, Fault, Step, Witness};

use super::{Context, Draft};
use crate::{Code, Report, naming, schedule};

pub(super) fn add(context: &mut Context<'_>, report: &mut Report) {
    for (fault, witness) in context.witnessed() {
        if let Fault::Deadlock(_) = fault {
            report.findings.extend(context.finding(from_execution(context, witness)));
        }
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
