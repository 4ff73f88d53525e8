//! Vector clocks.

use smallvec::SmallVec;

/// A time for each thread. Times start at 1.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Times(SmallVec<[u32; 6]>);

impl Times {
    pub fn get(&self, thread: usize) -> u32 {
        self.0.get(thread).copied().unwrap_or(0)
    }

    pub fn set(&mut self, thread: usize, time: u32) {
        if self.0.len() <= thread {
            self.0.resize(thread + 1, 0);
        }
        self.0[thread] = time;
    }

    pub fn join(&mut self, other: &Self) {
        if self.0.len() < other.0.len() {
            self.0.resize(other.0.len(), 0);
        }
        self.0.iter_mut().zip(&other.0).for_each(|(own, other)| *own = (*own).max(*other));
    }

    /// The threads that have a time, with it.
    pub fn iter(&self) -> impl Iterator<Item = (usize, u32)> {
        self.0.iter().copied().enumerate().filter(|(_, time)| *time > 0)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Clock {
    /// For each thread, how much of it has happened before.
    before: Times,
    /// How much of it has led here through any reads, whether or not they synchronise. Only runs under weak memory keep it.
    pub causes: Times,
}

impl Clock {
    pub fn get(&self, thread: usize) -> u32 {
        self.before.get(thread)
    }

    pub fn set(&mut self, thread: usize, time: u32) {
        self.before.set(thread, time);
    }

    pub fn join(&mut self, other: &Self) {
        self.before.join(&other.before);
        self.causes.join(&other.causes);
    }

    /// Keeps only the order that both give, and the causes of either.
    pub fn weaken(&mut self, other: &Self) {
        self.before.0.iter_mut().enumerate().for_each(|(thread, time)| *time = other.get(thread).min(*time));
        self.causes.join(&other.causes);
    }
}
