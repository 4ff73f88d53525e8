//! Reports a finding once, however many programs have it.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::{Certainty, Finding, Location};

fn lists(finding: &Finding, place: Location) -> bool {
    finding.sites.iter().any(|site| site.mark.location == place)
}

fn is_shown(finding: &Finding) -> bool {
    finding.certainty > Certainty::Possible
}

/// Of two findings on one subject. A shown one is not buried under the sites of a possible one.
fn is_repeat(known: &Finding, new: &Finding) -> bool {
    let covers = |all: &Finding, part: &Finding| part.sites.iter().all(|site| lists(all, site.mark.location));
    match (is_shown(known), is_shown(new)) {
        (true, false) => covers(known, new),
        (false, true) => covers(new, known),
        _ => lists(known, new.location()) || lists(new, known.location()),
    }
}

/// The surer one stands for both, and gets the sites of the other.
fn unite(known: &mut Finding, mut other: Finding) {
    if other.certainty > known.certainty {
        std::mem::swap(known, &mut other);
    }
    let positions = FxHashMap::from_iter(known.sites.iter().map(|site| site.mark.location).zip(0..));
    for site in other.sites {
        match positions.get(&site.mark.location) {
            Some(&position) if site.certainty > known.sites[position].certainty => known.sites[position] = site,
            Some(_) => {}
            None => known.sites.push(site),
        }
    }
}

/// Adds the findings of another program to those so far.
pub(crate) fn add_program(all: &mut Vec<Finding>, new: Vec<Finding>) {
    let wanted = FxHashSet::from_iter(new.iter().map(|finding| (finding.code, &*finding.subject)));
    let mut by_subject = FxHashMap::<_, Vec<usize>>::default();
    for (position, known) in all.iter().enumerate().filter(|(_, known)| wanted.contains(&(known.code, &known.subject)))
    {
        by_subject.entry((known.code, known.subject.clone())).or_default().push(position);
    }
    for finding in new {
        let mut alike = by_subject.get(&(finding.code, finding.subject.clone())).into_iter().flatten();
        match alike.find(|position| is_repeat(&all[**position], &finding)) {
            Some(&position) => unite(&mut all[position], finding),
            None => all.push(finding),
        }
    }
}
