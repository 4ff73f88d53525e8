//! Process-wide interning for names, types and the like.
//!
//! An [`Id`] is ordered and hashed by a fingerprint of its content, never by its address. So no result depends on which
//! thread or which revision saw a value first. Interned values are never freed: they are small, and they grow with the
//! number of distinct values, not with the number of edits. What each edit makes anew does not belong here.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::Deref;
use std::sync::{LazyLock, Mutex, PoisonError};

use hashbrown::HashTable;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::class::{Class, SPELLINGS};

const SHARDS: usize = 32;

struct Entry<T> {
    fingerprint: u64,
    value: T,
}

/// The table behind one interned type. Declare it with [`internable!`](crate::internable).
pub struct Table<T: 'static>([Mutex<HashTable<&'static Entry<T>>>; SHARDS]);

impl<T> Table<T> {
    pub const fn empty() -> Self {
        Self([const { Mutex::new(HashTable::new()) }; SHARDS])
    }

    fn intern<K>(&self, fingerprint: u64, key: K, same: impl Fn(&T, &K) -> bool, make: impl FnOnce(K) -> T) -> Id<T> {
        let mut shard = self.0[(fingerprint >> 32) as usize % SHARDS].lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(entry) = shard.find(fingerprint, |entry| same(&entry.value, &key)) {
            return Id(entry);
        }
        let entry: &'static Entry<T> = Box::leak(Box::new(Entry { fingerprint, value: make(key) }));
        shard.insert_unique(fingerprint, entry, |entry| entry.fingerprint);
        Id(entry)
    }
}

pub trait Internable: Hash + Eq + Sized + 'static {
    fn table() -> &'static Table<Self>;
}

/// Lets a type be held in an [`Id`].
#[macro_export]
macro_rules! internable {
    ($type:ty) => {
        impl $crate::intern::Internable for $type {
            fn table() -> &'static $crate::intern::Table<Self> {
                static TABLE: $crate::intern::Table<$type> = $crate::intern::Table::empty();
                &TABLE
            }
        }
    };
}

/// A handle to the one copy of a value.
pub struct Id<T: 'static>(&'static Entry<T>);

impl<T: Internable> Id<T> {
    pub fn new(value: T) -> Self {
        T::table().intern(FxBuildHasher.hash_one(&value), value, T::eq, |value| value)
    }
}

impl<T> Id<T> {
    pub fn get(self) -> &'static T {
        &self.0.value
    }
}

impl<T> Clone for Id<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Id<T> {}

impl<T> PartialEq for Id<T> {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl<T> Eq for Id<T> {}

impl<T> Hash for Id<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0.fingerprint);
    }
}

impl<T: Ord> Id<T> {
    #[cold]
    #[inline(never)]
    fn compare_values(self, other: Self) -> Ordering {
        self.0.value.cmp(&other.0.value)
    }
}

impl<T: Ord> Ord for Id<T> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        if self == other {
            return Ordering::Equal;
        }
        self.0.fingerprint.cmp(&other.0.fingerprint).then_with(|| self.compare_values(*other))
    }
}

impl<T: Ord> PartialOrd for Id<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> Deref for Id<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.value
    }
}

impl<T: fmt::Debug> fmt::Debug for Id<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.value.fmt(f)
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Spelling {
    text: Box<str>,
    /// The position of its class in `SPELLINGS`, if it is a keyword or a punctuator.
    class: Option<u8>,
}

/// An interned string: an identifier, or the text of any other token.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Name(Id<Spelling>);

impl Name {
    pub fn new(text: &str) -> Self {
        static NAMES: Table<Spelling> = Table::empty();
        static CLASSES: LazyLock<FxHashMap<&str, u8>> = LazyLock::new(|| {
            SPELLINGS.iter().flat_map(|(class, spellings)| spellings.iter().map(|text| (*text, *class as u8))).collect()
        });
        let make = |text: &str| Spelling { text: text.into(), class: CLASSES.get(text).copied() };
        Self(NAMES.intern(FxBuildHasher.hash_one(text), text, |known, text| *known.text == **text, make))
    }

    pub fn as_str(self) -> &'static str {
        &self.0.get().text
    }

    /// The class of this keyword or punctuator.
    pub fn class(self) -> Option<Class> {
        self.0.class.map(|index| SPELLINGS[usize::from(index)].0)
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        self.as_str()
    }
}

impl PartialEq<&str> for Name {
    fn eq(&self, other: &&str) -> bool {
        self.as_str() == *other
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self)
    }
}
