//! The threads that stand for registered functions.

use racelens_domains::lockset::Held;
use racelens_ir::Role;

use super::context::Argument;
use super::graph::{ContextBuilder, is_lasting};
use crate::Site;
use crate::locksets::summary::state::SyncState;
use crate::locksets::summary::value::LockKind;
use crate::locksets::threads::{Key, Registration, Start, Thread};
use crate::memory::{Functions, PointsToSet};

impl ContextBuilder<'_> {
    /// Gives their group.
    pub(super) fn register(
        &mut self,
        functions: Functions,
        role: Option<Role>,
        key: Option<Key>,
        site: Option<Site>,
        sync: &SyncState,
    ) -> usize {
        let new = Registration { role: role.unwrap_or(Role::Free), key };
        for function in &functions.0 {
            let known = self.out.registrations.entry(*function).or_insert(new);
            *known = Registration { role: known.role.max(new.role), key: if *known == new { key } else { None } };
        }
        let is_lent = |held: &&Held<_, _>| role == Some(Role::Within) && key.is_some() && is_lasting(held);
        let lent = sync
            .locks
            .held
            .iter()
            .filter(is_lent)
            .filter(|held| matches!(held.key.kind, LockKind::Spin | LockKind::Bit(_)));
        let passed = Vec::from_iter(lent.map(|held| Held { shared: true, ..held.clone() }));
        if let Some(known) = self.registered.get(&functions)
            && passed.is_empty()
        {
            return *known;
        }
        let start = match (role, site) {
            (None, _) => Start::Callback,
            (_, Some(_)) => Start::Handler,
            (_, None) => Start::Exported,
        };
        let begin = |&function| {
            self.begin(
                Thread { function, task: None, start, site },
                None,
                Argument::default(),
                &PointsToSet::default(),
                &passed,
            )
        };
        let threads = functions.0.iter().filter_map(begin).collect();
        let group = self.out.groups.insert_full(threads).0;
        if passed.is_empty() {
            self.registered.insert(functions, group);
        }
        group
    }
}
