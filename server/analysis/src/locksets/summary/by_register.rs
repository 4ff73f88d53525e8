//! A small map from registers.

use racelens_ir::Var;

/// A value for each of some registers, in their order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ByRegister<T>(Vec<(Var, T)>);

impl<T> Default for ByRegister<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Clone> ByRegister<T> {
    pub fn get(&self, var: Var) -> Option<&T> {
        self.0.binary_search_by_key(&var, |entry| entry.0).ok().map(|position| &self.0[position].1)
    }

    pub fn set(&mut self, var: Var, value: Option<T>) {
        match (self.0.binary_search_by_key(&var, |entry| entry.0), value) {
            (Ok(position), Some(value)) => self.0[position].1 = value,
            (Err(position), Some(value)) => self.0.insert(position, (var, value)),
            (Ok(position), None) => _ = self.0.remove(position),
            (Err(_), None) => {}
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Var, &T)> + Clone {
        self.0.iter().map(|(var, value)| (*var, value))
    }

    /// Changes each entry, and keeps it if `change` says so.
    pub fn retain(&mut self, mut change: impl FnMut(Var, &mut T) -> bool) {
        self.0.retain_mut(|(var, value)| change(*var, value));
    }

    /// What both say. A register that is null on one side has what the other side says of it.
    pub fn joined(&self, other: &Self, is_null: [&dyn Fn(Var) -> bool; 2], join: impl Fn(&T, &T) -> Option<T>) -> Self {
        let own = self.iter().filter_map(|(var, own)| match other.get(var) {
            _ if is_null[0](var) => None,
            _ if is_null[1](var) => Some((var, own.clone())),
            theirs => Some((var, join(own, theirs?)?)),
        });
        let mut joined = Self(own.collect());
        for (var, theirs) in other.iter().filter(|(var, _)| is_null[0](*var) && !is_null[1](*var)) {
            joined.set(var, Some(theirs.clone()));
        }
        joined
    }
}

impl<T> FromIterator<(Var, T)> for ByRegister<T> {
    /// The registers must come in order.
    fn from_iter<I: IntoIterator<Item = (Var, T)>>(entries: I) -> Self {
        Self(entries.into_iter().collect())
    }
}
