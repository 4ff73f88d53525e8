//! What a hover says of lock rules and likely races.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use racelens_analysis::detect::evidence::{Evidence, Protection, Rule, evidence};
use racelens_analysis::locksets::contexts::activity;
use racelens_analysis::memory::{Holder, MemoryLocation, Slot};
use racelens_ir::{Named, Program, Symbol, Type};
use racelens_syntax::Db;

use crate::findings::data_race::guards::lock_of;
use crate::naming::{self, listed};
use crate::{Location, mentions};

/// A hover lists so many rules, and so many places that break each.
const MAX_LISTED: usize = 3;

fn link(db: &dyn Db, location: Location) -> String {
    let path = location.path(db);
    let mut address = String::new();
    for byte in path.to_string_lossy().replace('\\', "/").trim_start_matches('/').bytes() {
        // Writing to a string can't fail.
        let _ = match byte.is_ascii_alphanumeric() || b"/.-_".contains(&byte) {
            true => write!(address, "{}", char::from(byte)),
            false => write!(address, "%{byte:02X}"),
        };
    }
    let name = naming::shortened(&path.file_name().unwrap_or_default().to_string_lossy());
    format!("[`{name}:{0}`](file:///{address}#L{0})", location.line(db))
}

/// The evidence on the data that a name stands for.
pub(crate) struct Rules<'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    evidence: &'db Evidence,
    named: Named,
    owner: Option<Symbol>,
}

impl<'db> Rules<'db> {
    pub fn new(db: &'db dyn Db, program: Program<'db>, named: Named, owner: Option<Symbol>) -> Self {
        Self { db, program, evidence: evidence(db, program), named, owner }
    }

    fn covers(&self, slot: Slot) -> bool {
        let MemoryLocation { object, offsets, size } = slot.location();
        let extents = mentions::extents(self.db, self.program, self.named, self.owner, object);
        extents.iter().any(|(own, own_size)| own.overlaps(*own_size, offsets, size))
    }

    /// The rules of the data itself.
    pub fn own(&self) -> impl Iterator<Item = &'db Rule> {
        self.evidence.rules.iter().filter(|rule| self.covers(rule.datum))
    }

    pub fn is_suspected(&self) -> bool {
        self.evidence.suspicions.iter().any(|suspicion| self.covers(suspicion.datum))
    }

    fn describe(&self, rule: &Rule, is_one: bool) -> Option<String> {
        let of = if is_one { String::new() } else { format!(" of `{}`", naming::subject(rule.datum.location(), "")?) };
        let stated = if rule.is_stated { ", as the source says" } else { "" };
        let count = match (rule.held, rule.accesses()) {
            (1, 1) => "its one access".to_owned(),
            (held, all) if held == all => format!("all {all} accesses"),
            (held, all) => format!("{held} of {all} accesses"),
        };
        let accesses = &activity(self.db, self.program).accesses;
        let sites = rule.breaches.iter().map(|access| accesses[*access as usize].0.site);
        let mut odd = Vec::from_iter(sites.filter_map(|site| Location::of_site(self.db, self.program, site)));
        odd.sort_by_cached_key(|location| location.order(self.db));
        let mut links = Vec::from_iter(odd.into_iter().map(|location| link(self.db, location)));
        links.dedup();
        let but = match links.len() {
            0 => String::new(),
            1..=MAX_LISTED => format!(", but not at {}", links.join(", ")),
            count => format!(", but not at {} and {} more", links[..MAX_LISTED].join(", "), count - MAX_LISTED),
        };
        Some(format!("Lock rule{of}: `{}`{stated}, held at {count}{but}", lock_of(rule)?))
    }

    /// Of data that is proved to be guarded, only a rule that the source states or that some access breaks is news.
    pub fn of_data(&self, is_guarded: bool) -> Vec<String> {
        let own = Vec::from_iter(self.own().filter(|rule| !is_guarded || rule.is_stated || !rule.breaches.is_empty()));
        own.iter().filter_map(|rule| self.describe(rule, own.len() == 1)).take(MAX_LISTED).collect()
    }

    /// If the name is a lock: the data whose rule it is, and that of it which has accesses that lack the lock.
    pub fn of_lock(&self) -> [BTreeSet<String>; 2] {
        let mut subjects = [BTreeSet::new(), BTreeSet::new()];
        for rule in &self.evidence.rules {
            let Protection::Lock(class, lock) = &rule.protection else { continue };
            if self.covers(class.slot()) || lock.path.class().is_some_and(|own| self.covers(own.slot())) {
                subjects[usize::from(!rule.breaches.is_empty())].extend(naming::subject(rule.datum.location(), ""));
            }
        }
        subjects
    }

    fn pointee(&self) -> Option<Type> {
        let ty = match self.named {
            Named::Global(symbol) => racelens_ir::variable(self.db, self.program, symbol).ty,
            Named::Local(var) => racelens_ir::body(self.db, self.program, self.owner?)?.locals.get(var.index())?.ty,
            Named::Field(record, position) => record.record()?.fields.get(position)?.ty,
            Named::Function(_) => return None,
        };
        ty.pointee()
    }

    /// If the name is a pointer: the rules and the likely races of what it points to.
    pub fn of_pointee(&self) -> Vec<String> {
        let Some(pointee) = self.pointee() else { return Vec::new() };
        let name = |slot: Slot| match slot.holder {
            Holder::Object(object) if object.holder.is_some_and(|own| Named::Global(own) == self.named) => {
                object.holder.map(|own| format!("*{}", own.name()))
            }
            _ => {
                let own = slot.in_structs().into_iter().find(|own| own.holder.ty().is_compatible(pointee))?;
                naming::subject(own.location(), "")
            }
        };
        let mut by_lock = BTreeMap::<String, BTreeSet<String>>::new();
        for rule in &self.evidence.rules {
            if let Some(subject) = name(rule.datum)
                && let Some(lock) = lock_of(rule)
            {
                by_lock.entry(lock).or_default().insert(subject);
            }
        }
        let rule = |(lock, subjects)| {
            format!("In what it points to, `{lock}` is the lock for {}", listed(&Vec::from_iter(subjects)))
        };
        let mut lines = Vec::from_iter(by_lock.into_iter().take(MAX_LISTED).map(rule));
        let racy = BTreeSet::from_iter(self.evidence.suspicions.iter().filter_map(|suspicion| name(suspicion.datum)));
        lines.extend(super::line("What it points to **likely races** at", &Vec::from_iter(racy)));
        lines
    }
}
