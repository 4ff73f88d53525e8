//! What a piece of code does to the set of held locks: it may release some that were held before, and it holds others.
//!
//! Since a lockset is relative to the start of the code, the same value is both a state and a function's summary.

/// More entries than this are not kept. Forgetting a held lock is sound, and so is taking a release as one of any lock.
const MAX_ENTRIES: usize = 16;

/// An expression that names a lock.
pub trait Key: Clone + PartialEq {
    fn is_same(&self, other: &Self) -> bool;
    fn may_alias(&self, other: &Self) -> bool;
    /// Whether it is the same expression, as it is known on another path.
    fn is_twin(&self, other: &Self) -> bool {
        self == other
    }
    /// Keeps only what is known of its twin too.
    fn join(&mut self, _twin: &Self) {}
    /// Makes it stand for the other's locks too.
    fn cover(&mut self, other: &Self);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Status<C> {
    Sure,
    /// Sure, unless the program goes on to find that this result is a failure.
    Unless(C),
    /// It was taken, but may not be held. It guards nothing, but a thread may wait for it.
    Doubtful,
    /// The program has found that taking it failed.
    Failed,
}

impl<C> Status<C> {
    pub fn is_sure(&self) -> bool {
        matches!(self, Self::Sure | Self::Unless(_))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Held<K, C> {
    pub key: K,
    pub shared: bool,
    pub status: Status<C>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Released<K> {
    /// Absent for any lock at all.
    pub key: Option<K>,
    /// It most likely released something else, so what it may have released becomes doubtful instead of free.
    pub weak: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Lockset<K, C> {
    /// In the order in which they were taken. A recursive lock appears once for each time.
    pub held: Vec<Held<K, C>>,
    pub released: Vec<Released<K>>,
}

impl<K, C> Default for Lockset<K, C> {
    fn default() -> Self {
        Self { held: Vec::new(), released: Vec::new() }
    }
}

impl<K: Key, C: Copy + PartialEq> Lockset<K, C> {
    pub fn acquire(&mut self, held: Held<K, C>) {
        // A loop that retries must not pile up its failures.
        self.held.retain(|old| old.status.is_sure() || !old.key.is_same(&held.key));
        // A loop that takes and releases locks which can't be told apart leaves doubts, which must not crowd this one out.
        if self.held.len() >= MAX_ENTRIES && held.status.is_sure() {
            self.held.remove(self.held.iter().position(|old| !old.status.is_sure()).unwrap_or(0));
        }
        if self.held.len() < MAX_ENTRIES {
            // Locksets are many, and most have one entry.
            self.held.reserve_exact(1);
            self.held.push(held);
        }
    }

    pub fn release(&mut self, released: Released<K>) {
        let exact =
            |held: &Held<K, C>| !released.weak && released.key.as_ref().is_some_and(|key| key.is_same(&held.key));
        if let Some(position) = self.held.iter().rposition(exact) {
            if self.held.remove(position).status.is_sure() {
                return;
            }
            // Where that taking has failed or has not happened, an outer one is released, which is then in doubt.
            return self.release(Released { weak: true, ..released });
        }
        let aliases = |held: &Held<K, C>| released.key.as_ref().is_none_or(|key| key.may_alias(&held.key));
        let may_be_it = |held: &Held<K, C>| !released.weak && held.status != Status::Failed && aliases(held);
        let likeliest = self.held.iter().rposition(may_be_it).map(|position| self.held.remove(position));
        let may_change =
            |held: &Held<K, C>| likeliest.is_some() || !matches!(held.status, Status::Failed | Status::Doubtful);
        for held in self.held.iter_mut().filter(|held| may_change(held) && aliases(held)) {
            held.status = if held.status == Status::Failed { Status::Failed } else { Status::Doubtful };
            // If this is the one that was released, the other is still held.
            likeliest.iter().for_each(|likeliest| held.key.cover(&likeliest.key));
        }
        self.note(Released { weak: released.weak || likeliest.is_some(), ..released });
    }

    fn note(&mut self, released: Released<K>) {
        let anything = Released { key: None, weak: true };
        if released.weak && (self.released.contains(&released) || self.released.contains(&anything)) {
            return;
        }
        if released == anything {
            self.released.retain(|old| !old.weak);
        }
        if self.released.len() < MAX_ENTRIES {
            self.released.push(released);
        } else if !self.released.contains(&anything) {
            self.released.push(anything);
        }
    }

    /// Runs `next` after this.
    pub fn then(&mut self, next: Self) {
        next.released.into_iter().for_each(|released| self.release(released));
        next.held.into_iter().for_each(|held| self.acquire(held));
    }

    /// Keeps what either releases. What only one holds is in doubt.
    pub fn join(&mut self, other: &Self) {
        let mut unmatched: Vec<_> = other.held.iter().collect();
        for held in &mut self.held {
            let position = unmatched.iter().position(|twin| twin.key.is_twin(&held.key) && twin.shared == held.shared);
            let twin = position.map(|position| unmatched.remove(position));
            if let Some(twin) = twin {
                held.key.join(&twin.key);
            }
            match twin.map(|twin| (held.status, twin.status)) {
                Some((Status::Sure, status)) if status.is_sure() => held.status = status,
                Some((own, status)) if own == status || (own.is_sure() && status == Status::Sure) => {}
                None if held.status == Status::Failed => {}
                _ => held.status = Status::Doubtful,
            }
        }
        for theirs in unmatched {
            let is_new = self.held.iter().all(|held| !held.key.is_twin(&theirs.key) || held.shared != theirs.shared);
            if is_new && theirs.status != Status::Failed && self.held.len() < MAX_ENTRIES {
                self.held.push(Held { status: Status::Doubtful, ..theirs.clone() });
            }
        }
        let mut unmatched = self.released.clone();
        for released in &other.released {
            match unmatched.iter().position(|twin| twin == released) {
                Some(position) => _ = unmatched.remove(position),
                None => self.note(released.clone()),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// One of the locks in a bit set.
    impl Key for u8 {
        fn is_same(&self, other: &Self) -> bool {
            self == other && self.is_power_of_two()
        }

        fn may_alias(&self, other: &Self) -> bool {
            self & other != 0
        }

        fn cover(&mut self, other: &Self) {
            *self |= other;
        }
    }

    /// Whether it locks, the real lock, and the others that the analysis can't tell from it.
    type Step = (bool, usize, u8);

    fn summary(steps: &[Step]) -> Lockset<u8, ()> {
        let mut set = Lockset::default();
        for &(locks, lock, others) in steps {
            let key = 1 << lock | others;
            match locks {
                true => set.acquire(Held { key, shared: false, status: Status::Sure }),
                false => set.release(Released { key: Some(key), weak: false }),
            }
        }
        set
    }

    fn steps() -> impl Strategy<Value = Vec<Step>> {
        prop::collection::vec((prop::bool::weighted(0.6), 0usize..3, prop_oneof![3 => Just(0u8), 1 => 0u8..8]), 0..7)
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_sure_lock_is_really_held(before in steps(), called in steps(), instead in steps(), after in steps()) {
            let (mut set, mut callee) = (summary(&before), summary(&called));
            callee.join(&summary(&instead));
            set.then(callee);
            set.then(summary(&after));
            for path in [&called, &instead] {
                let mut counts = [0usize; 3];
                for &(locks, lock, _) in before.iter().chain(path).chain(&after) {
                    counts[lock] = if locks { counts[lock] + 1 } else { counts[lock].saturating_sub(1) };
                }
                for (lock, count) in counts.into_iter().enumerate() {
                    let sure = set.held.iter().filter(|held| held.key == 1 << lock && held.status == Status::Sure);
                    prop_assert!(sure.count() <= count);
                }
            }
        }
    }
}
