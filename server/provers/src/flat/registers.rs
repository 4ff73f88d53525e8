//! What a prover knows of one thread's registers.

use super::Register;

/// Those that are absent have the default value, which says nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Registers<V> {
    pub entries: Vec<(Register, V)>,
}

impl<V: Copy + Default + PartialEq> Registers<V> {
    pub fn get(&self, register: Register) -> V {
        self.entries.iter().find(|entry| entry.0 == register).map(|entry| entry.1).unwrap_or_default()
    }

    pub fn set(&mut self, register: Register, value: V) {
        self.entries.retain(|entry| entry.0 != register);
        if value != V::default() {
            self.entries.push((register, value));
        }
    }
}
