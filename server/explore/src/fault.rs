//! What a search finds.

use std::collections::{BTreeMap, BTreeSet};

use racelens_analysis::Site;
pub use racelens_analysis::detect::locking::Misuse;
use racelens_ir::options::Check;
use racelens_ir::{Kind, Symbol, Type};
use racelens_syntax::Name;

use crate::Witness;

/// Where an object comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Owner {
    Global(Symbol),
    Local {
        function: Symbol,
        name: Option<Name>,
    },
    Heap,
    /// A string literal, a function, a thread, or what a library's caller has made.
    Other,
}

/// Bytes of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Spot {
    pub owner: Owner,
    /// Of the whole object. For an allocation it is the type that it is first used as.
    pub ty: Option<Type>,
    pub offset: u64,
    pub size: u64,
}

impl Spot {
    /// Its first byte, moved to the first element of each array that it lies in. An object with no type has one field.
    pub(crate) fn field(self) -> Self {
        fn folded(ty: Type, offset: u64) -> u64 {
            let offset = ty.size().and_then(|size| offset.checked_rem(size)).unwrap_or(offset);
            match ty.kind() {
                Kind::Array(element, _) => folded(*element, offset),
                Kind::Record(record) => {
                    let field = record.fields.iter().rfind(|field| field.offset <= offset);
                    field.map_or(0, |field| field.offset + folded(field.ty, offset - field.offset))
                }
                _ => 0,
            }
        }
        Self { offset: self.ty.map_or(0, |ty| folded(ty, self.offset)), size: 1, ..self }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Fault {
    /// The sites are in order. Two sites have one race for each [field](Spot::field) that they meet at.
    Race([Site; 2], Spot),
    /// The calls that wait for one another, in order.
    Deadlock(Vec<Site>),
    Misuse(Misuse, Site),
    Assertion(Site),
    Error(Check, Site),
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Exploration {
    /// One with no witness was seen only in runs that may not be real.
    pub faults: BTreeMap<Fault, Option<Witness>>,
    /// Every execution that the memory model allows was covered, so there is no other fault.
    pub exhaustive: bool,
    /// The open accesses and assertions for which a part of the program was covered so, in which all their executions lie.
    pub covered: BTreeSet<Site>,
    /// Assertions that fail only because accesses are reordered: none does in any interleaving.
    pub needs_order: Vec<Site>,
    /// The value that `main` returned in the first run.
    pub status: Option<i128>,
}

impl Exploration {
    /// A cone only leaves executions out, so its faults are the program's. It has all those that matter to some sites.
    pub(crate) fn add_cone(&mut self, cone: &Self, sites: Vec<Site>) {
        for (fault, witness) in &cone.faults {
            let known = self.faults.entry(fault.clone()).or_default();
            *known = known.take().or_else(|| witness.clone());
        }
        self.needs_order.extend(cone.needs_order.iter().filter(|site| sites.contains(site)));
        self.covered.extend(sites.into_iter().filter(|_| cone.exhaustive));
    }

    /// Whether it has met every fault that an open access or assertion has a part in.
    pub fn covers(&self, site: Site) -> bool {
        self.exhaustive || self.covered.contains(&site)
    }
}
