//! The identity of a function or of a variable with static storage.

use std::fmt;

use racelens_syntax::{Id, Name, internable};

/// How the name of a [deferred call](Symbol::is_deferred_call) begins.
pub(crate) const DEFERRED: &str = "<callback ";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Linkage {
    External,
    /// `static` in the translation unit with this name.
    Internal(Name),
    /// A `static` local or a compound literal, by its position in [`Body::statics`](crate::Body) of its owner.
    Within(Symbol, u32),
    /// The code of a thread that starts in this function: a call of it, and then the end of its own data.
    Thread(Symbol),
    /// State that a library model keeps, or code that we make up.
    Library {
        thread_local: bool,
    },
}

#[derive(PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Identity {
    name: Name,
    linkage: Linkage,
}

internable!(Identity);

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Symbol(Id<Identity>);

impl Symbol {
    pub fn new(name: Name, linkage: Linkage) -> Self {
        Self(Id::new(Identity { name, linkage }))
    }

    pub fn external(name: &str) -> Self {
        Self::new(Name::new(name), Linkage::External)
    }

    pub fn library(name: &str) -> Self {
        Self::new(Name::new(name), Linkage::Library { thread_local: false })
    }

    /// The code that runs the constructors and `main`, and then exits.
    pub fn start() -> Self {
        Self::library("<start>")
    }

    /// Whether it is a record that only made-up code keeps, such as the list of exit handlers. It starts as zeroes, and
    /// the library guards it.
    pub fn is_bookkeeping(self) -> bool {
        matches!(self.linkage(), Linkage::Library { .. }) && self.name().starts_with('<')
    }

    /// Whether it is a function that is made up for an event loop to call, and that calls a callback.
    pub fn is_deferred_call(self) -> bool {
        self.is_bookkeeping() && self.name().starts_with(DEFERRED)
    }

    pub fn name(self) -> Name {
        self.0.name
    }

    pub fn linkage(self) -> Linkage {
        self.0.linkage
    }
}

impl fmt::Debug for Symbol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name())
    }
}
