//! Remembers the last results of an operation on points-to sets. The same large sets meet again in thousands of contexts.

use std::cell::RefCell;
use std::hash::Hash;

use rustc_hash::FxHashMap;

/// It starts afresh at so many results, so that it keeps few sets alive.
const CAPACITY: usize = 1 << 14;

/// For one thread. It only saves time: the operation must depend on its key alone.
pub(super) struct Recent<K, V>(RefCell<FxHashMap<K, V>>);

impl<K: Eq + Hash, V: Clone> Recent<K, V> {
    pub fn new() -> Self {
        Self(RefCell::default())
    }

    pub fn get_or(&self, key: K, operation: impl FnOnce() -> V) -> V {
        if let Some(known) = self.0.borrow().get(&key) {
            return known.clone();
        }
        let result = operation();
        let mut all = self.0.borrow_mut();
        if all.len() >= CAPACITY {
            all.clear();
        }
        all.insert(key, result.clone());
        result
    }
}
