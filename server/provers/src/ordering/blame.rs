//! Which two accesses a scenario needs out of order.

use racelens_ir::options::MemoryModel;

use super::events::{Events, Step};
use super::rules;
use super::scenario::Scenario;
use crate::unfolding::graph::Graph;
use racelens_analysis::questions::{Made, Swap};

/// Puts one pair after another back in order, until the scenario is impossible.
pub(super) fn swap(graph: &Graph, scenario: &Scenario, model: MemoryModel) -> Option<Swap> {
    let mut events = Events::new(graph, scenario, &[])?;
    let are_apart = |a: &Step, b: &Step| a.location.zip(b.location).is_some_and(|(a, b)| a != b);
    let mut pairs =
        Vec::from_iter(events.program_order().filter(|&(a, b)| are_apart(&events.steps[a], &events.steps[b])));
    // A pair that lies close together is the easiest to understand.
    let distance = |&(a, b): &(usize, usize)| (events.later[a] & !events.later[b]).count_ones();
    let model = if model == MemoryModel::C11 { MemoryModel::Rmo } else { model };
    pairs.sort_by_key(distance);
    if rules::processor(&events, model, &[]).is_none() {
        // C11 allows more than any processor: threads need not agree on the order of two stores.
        for step in &mut events.steps {
            if !step.is_sync() {
                step.fence = None;
            }
            step.order = None;
        }
    }
    let needed = (1..=pairs.len()).find(|count| rules::processor(&events, model, &pairs[..*count]).is_none())?;
    let made = |event: usize| {
        let step = events.steps[event];
        let node = step.run?.node;
        Some(Made {
            site: graph.route(node).next()?,
            writes: step.stores,
            thread: graph.threads[graph.nodes[node].thread].function,
        })
    };
    let (first, second) = pairs[needed - 1];
    Some(Swap { first: made(first)?, second: made(second)? })
}
