//! `irq-unsafe-lock`.

use racelens_analysis::detect::locking::interrupt_hazards;
use racelens_analysis::locksets::contexts::flow;
use racelens_ir::Interrupt;

use super::{Context, Draft};
use crate::{Certainty, Code, Report, naming};

pub(super) fn add(context: &mut Context<'_>, report: &mut Report) {
    let Context { db, program, .. } = *context;
    for exposure in interrupt_hazards(db, program) {
        let (thread, taken) = exposure.handler;
        let (handler, subject) =
            (naming::thread(&flow(db, program).threads, thread), context.lock_key(&exposure.lock, Some(taken)));
        let (title, open, help) = match exposure.kind {
            Interrupt::Hard => ("interrupt handler", "interrupts on", "use the `irqsave` form of the lock"),
            Interrupt::Soft => {
                ("soft interrupt", "soft interrupts on", "use the `bh` or the `irqsave` form of the lock")
            }
            Interrupt::Signal => {
                ("signal handler", "its signal unblocked", "have the handler only set a flag, or block the signal here")
            }
        };
        let mut sites = Vec::from_iter(exposure.sites.iter().map(|site| (*site, format!("taken with {open}"))));
        sites.sort_by_cached_key(|(site, _)| context.locate(*site).map(|location| location.order(db)));
        let verb = if exposure.is_likely { "is" } else { "may be" };
        report.findings.extend(context.finding(Draft {
            code: Code::IrqUnsafeLock,
            message: format!("`{subject}` {verb} held here with {open}, and the {title} `{handler}` takes it"),
            subject,
            sites,
            notes: vec![(taken, format!("`{handler}` waits here for ever if it has stopped the holder"))],
            help: help.into(),
            unconfirmed: Some(if exposure.is_likely { Certainty::Likely } else { Certainty::Possible }),
            witness: None,
        }));
    }
}
