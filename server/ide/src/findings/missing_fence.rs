//! `missing-fence`: an assertion that needs accesses to keep their order.

use racelens_analysis::Site;
use racelens_analysis::questions::{Answer, Ledger, Made, Swap};
use racelens_explore::Witness;
use racelens_ir::options::MemoryModel;

use super::{Context, Draft};
use crate::{Certainty, Code, naming};

/// What an access is to, as in "the write of `ready`".
fn access(context: &Context<'_>, made: Made) -> String {
    let text = context.text(Some(made.site));
    let first = naming::arguments(text).first().copied().filter(|_| !text.starts_with(['(', '*']));
    let place = first.map_or(text, |pointer| pointer.trim_start_matches('&'));
    format!("{} of `{}`", if made.writes { "write" } else { "read" }, naming::shortened(place))
}

/// There is none unless the assertion is proved under sequential consistency.
pub(super) fn draft<'a>(
    context: &Context<'_>,
    ledger: &Ledger<'_>,
    site: Site,
    witness: Option<&'a Witness>,
) -> Option<Draft<'a>> {
    let Context { db, program, explored, .. } = *context;
    let swap = match ledger.assertion(site).answer {
        Answer::NeedsOrder(swap) => swap,
        _ if explored.needs_order.contains(&site) => None,
        _ => return None,
    };
    let swap = witness.and_then(|witness| witness.swap).or(swap);
    let (model, subject) = (program.options(db).memory_model, naming::shortened(context.text(Some(site))));
    let verb = if witness.is_some() {
        "fails"
    } else if swap.is_some() {
        "may fail"
    } else {
        "is not proved"
    };
    let (mut notes, mut reason) = (Vec::new(), ", though it holds if every access keeps its order".to_owned());
    if let Some(Swap { first, second }) = swap {
        let (earlier, later) = (access(context, first), access(context, second));
        let thread = if first.thread == racelens_ir::Symbol::start() { "main" } else { first.thread.name().as_str() };
        reason = format!(": in `{thread}`, the {later} may take effect before the {earlier}");
        notes.push((first.site, format!("this {} may take effect late", if first.writes { "write" } else { "read" })));
        notes.push((second.site, format!("this {} may overtake it", if second.writes { "write" } else { "read" })));
    }
    let help = match model {
        MemoryModel::C11 => "use stronger memory orders, or put a fence between the two",
        _ => "put a fence between the two; a compiler barrier is not enough",
    };
    Some(Draft {
        code: Code::MissingFence,
        message: format!("`{subject}` {verb} under {}{reason}", model.title()),
        subject,
        sites: vec![(site, "this holds under sequential consistency".into())],
        notes,
        help: if swap.is_some() { help } else { "order the accesses that it relies on, with fences or with atomics" }
            .into(),
        unconfirmed: Some(if swap.is_some() { Certainty::Likely } else { Certainty::Possible }),
        witness,
    })
}
