//! The calls that lead to an access.

use racelens_analysis::Site;
use racelens_analysis::locksets::contexts::Activity;
use racelens_ir::program;
use racelens_syntax::items::Strength;

use super::uses::Use;
use crate::findings::Context;
use crate::{CallChain, Location};

/// The call that is to blame for an access in a helper, which is given a part of the data and lies in another file or is inline.
fn blamed_caller(context: &Context<'_>, activity: &Activity, access: u32) -> Option<Location> {
    if !activity.accesses[access as usize].0.clues.is_named_by_caller {
        return None;
    }
    let route = activity.route_of_access(access);
    let file = context.locate(route[0])?.file;
    let is_inline = |site: Site| {
        program::home(context.db, context.program, site.function)
            .is_some_and(|(strength, _)| strength < Strength::Strong)
    };
    let is_in_helper = |site: Site| context.locate(site).is_some_and(|own| own.file == file);
    let caller = match is_inline(route[0]) {
        true => route.iter().find(|site| !is_inline(**site)),
        false => route.iter().take(MAX_HELPERS + 1).find(|site| !is_in_helper(**site)),
    };
    context.locate(*caller?)
}

/// A helper may call so many others of its file on the way.
const MAX_HELPERS: usize = 2;

/// Those of all a use's witnesses, in order.
pub(super) fn blamed_callers(context: &Context<'_>, activity: &Activity, usage: &Use) -> Vec<Location> {
    let callers = usage.witnesses.iter().map(|access| blamed_caller(context, activity, *access));
    let mut callers = callers.collect::<Option<Vec<_>>>().unwrap_or_default();
    callers.sort_by_cached_key(|location| location.order(context.db));
    callers.dedup();
    callers
}

/// The calls from a thread's start to a use.
pub(super) fn chain(context: &Context<'_>, activity: &Activity, usage: &Use) -> Option<CallChain> {
    let access = usage.witnesses.first().or(usage.accesses.first())?;
    context.chain(&activity.route_of_access(*access), usage.deed())
}
