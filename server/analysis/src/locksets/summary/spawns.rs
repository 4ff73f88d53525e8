//! What a piece of code does to the threads that its own thread has started.
//!
//! A thread is taken off the list only by a join whose operand surely is the handle of its only running instance, or by a loop that
//! joins its whole [pool](super::pools).

use racelens_ir::Symbol;
use racelens_syntax::{Id, internable};
use smallvec::SmallVec;

use super::value::{Address, Substitution, Value};
use crate::memory::{Point, PointsToSet};

/// A start is told from others by itself and the calls around it, up to so many in all.
pub const SPAWN_DEPTH: usize = 3;
/// Past so many starts, we stop telling which threads are running.
const MAX_STARTS: usize = 32;
const MAX_REGISTERED: usize = 24;
const MAX_OVERWRITTEN: usize = 16;

/// The start of a thread, then the calls that lead to it.
#[derive(Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SpawnPath(pub Vec<Point>);

internable!(SpawnPath);

/// What tells one start of a thread from the others.
pub type SpawnId = Id<SpawnPath>;

/// The same start, seen from further out.
pub fn extended(id: SpawnId, callers: &[Point]) -> SpawnId {
    if callers.is_empty() || id.0.len() >= SPAWN_DEPTH {
        return id;
    }
    Id::new(SpawnPath(id.0.iter().chain(callers).copied().take(SPAWN_DEPTH).collect()))
}

/// A thread that has been started, and is not known to have been joined.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Running {
    pub id: SpawnId,
    /// Several instances may be running.
    pub many: bool,
    /// Where the handle of the only instance is.
    pub handle: Option<Address>,
    /// Where the handles of all the instances are, if it is a pool's start and no other has written there.
    pub pool: Option<PointsToSet>,
    /// A join that we could not follow may have waited for it.
    pub maybe_joined: bool,
}

/// The threads and callbacks that a piece of code starts, joins, registers and withdraws.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Spawns {
    /// What may be running, in the order of their ids.
    pub running: Vec<Running>,
    /// Any thread of the program may be running, so the two lists are not kept.
    pub anything_runs: bool,
    /// What has been joined. Its own threads may outlive it.
    pub finished: Vec<SpawnId>,
    /// Callbacks, which run from now on.
    pub registered: Registered,
    /// The keys whose callbacks it has surely stopped since it last registered any, in order.
    pub withdrawn: Vec<(Address, Stop)>,
    /// Handles from before this code that it has surely joined.
    pub joined: Vec<Value>,
    /// It has joined a thread that it did not surely start itself.
    pub joined_any: bool,
    /// Where it may have stored handles. `None` is anywhere.
    pub overwritten: Vec<Option<Address>>,
    /// It surely is the only thread of its process: it has forked, or outlived all others, and has started none since.
    pub is_alone: bool,
    /// It surely is acting on a request to cancel it.
    pub is_cancelled: bool,
}

/// How callbacks are stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Stop {
    ForGood,
    /// Their runs so far are waited for. One of those may register another.
    Flushed,
}

/// A set of callbacks.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Registered {
    /// In order.
    These(Vec<Symbol>),
    /// Every callback of the program.
    All,
}

impl Default for Registered {
    fn default() -> Self {
        Self::These(Vec::new())
    }
}

impl Registered {
    pub fn add(&mut self, functions: &[Symbol]) {
        let Self::These(known) = self else { return };
        for function in functions.iter().take(MAX_REGISTERED + 1) {
            insert_sorted(known, *function);
        }
        if known.len() > MAX_REGISTERED {
            *self = Self::All;
        }
    }

    pub fn merge(&mut self, other: &Self) {
        match other {
            Self::These(functions) => self.add(functions),
            Self::All => *self = Self::All,
        }
    }
}

pub fn insert_sorted<T: Ord>(list: &mut Vec<T>, item: T) {
    if let Err(position) = list.binary_search(&item) {
        list.insert(position, item);
    }
}

impl Spawns {
    /// Whether the code may leave a thread or a callback running.
    pub fn may_have_started(&self) -> bool {
        self.anything_runs
            || !self.running.is_empty()
            || !self.finished.is_empty()
            || self.registered != Registered::default()
    }

    /// What a load from a place for handles gives.
    pub fn load(&self, address: Address) -> Option<Value> {
        let here = self
            .running
            .iter()
            .filter(|running| running.handle.as_ref().is_some_and(|handle| handle.is_same(&address)));
        let ids: SmallVec<_> = here.map(|running| running.id).collect();
        let touched =
            || self.overwritten.iter().any(|place| place.as_ref().is_none_or(|place| place.may_alias(&address)));
        if ids.is_empty() { (!touched()).then(|| Value::Stored(address.into())) } else { Some(Value::Thread(ids)) }
    }

    pub fn overwrite(&mut self, place: Option<Address>) {
        for running in &mut self.running {
            running.handle.take_if(|handle| place.as_ref().is_none_or(|place| place.may_alias(handle)));
            running.pool.take_if(|pool| place.as_ref().is_none_or(|place| place.targets().may_alias(pool)));
        }
        self.note_overwritten(place);
    }

    fn note_overwritten(&mut self, place: Option<Address>) {
        if self.overwritten.contains(&place) || self.overwritten.contains(&None) {
            return;
        }
        if self.overwritten.len() >= MAX_OVERWRITTEN || place.is_none() {
            self.overwritten = vec![None];
        } else {
            self.overwritten.push(place);
        }
    }

    pub fn start(&mut self, new: Running) {
        self.is_alone = false;
        match self.running.binary_search_by_key(&new.id, |running| running.id) {
            Ok(position) => self.running[position] = Running { many: true, handle: None, ..new },
            Err(position) => self.running.insert(position, new),
        }
        self.limit();
    }

    pub fn withdraw(&mut self, key: (Address, Stop)) {
        self.withdrawn.retain(|known| *known != key);
        if self.withdrawn.len() < MAX_OVERWRITTEN {
            self.withdrawn.push(key);
        }
    }

    pub fn lose_track(&mut self) {
        (self.anything_runs, self.is_alone) = (true, false);
        self.limit();
    }

    fn limit(&mut self) {
        self.anything_runs |= self.running.len() > MAX_STARTS || self.finished.len() > 4 * MAX_STARTS;
        if self.anything_runs {
            (self.running, self.finished, self.joined, self.overwritten) =
                (Vec::new(), Vec::new(), Vec::new(), vec![None]);
        }
    }

    pub fn wait_for(&mut self, handle: Option<Value>) {
        if let Some(Value::Thread(ids)) = &handle {
            for ended in self.running.extract_if(.., |running| ids.contains(&running.id) && !running.many) {
                insert_sorted(&mut self.finished, ended.id);
            }
            return;
        }
        self.doubt();
        if let Some(handle @ (Value::Stored(_) | Value::Atom(..))) =
            handle.filter(|handle| !self.joined.contains(handle))
        {
            self.joined.push(handle);
        }
    }

    /// Whether a start has no running instance whose handle may have been lost.
    pub fn is_pool_intact(&self, id: SpawnId) -> bool {
        self.running.iter().all(|running| running.id != id || running.pool.is_some())
    }

    /// Every handle that a pool's start has stored has been joined.
    pub fn wait_for_pool(&mut self, id: SpawnId) {
        for ended in self.running.extract_if(.., |running| running.id == id && running.pool.is_some()) {
            insert_sorted(&mut self.finished, ended.id);
        }
    }

    fn doubt(&mut self) {
        self.joined_any = true;
        for running in &mut self.running {
            running.maybe_joined = true;
        }
    }

    /// Gives a value from later code its meaning at the start of that code.
    pub fn import(&self, value: &Value, substitution: &impl Substitution, callers: &[Point]) -> Option<Value> {
        match value {
            Value::Stored(address) => self.load(address.rewrite(substitution)),
            Value::Thread(ids) => Some(Value::Thread(ids.iter().map(|id| extended(*id, callers)).collect())),
            _ => value.rewrite(substitution),
        }
    }

    /// Runs `next` after this. It is the code of a function that is reached through `callers`.
    pub fn then(&mut self, next: &Self, substitution: &impl Substitution, callers: &[Point]) {
        let handles: Vec<_> = next.joined.iter().map(|handle| self.import(handle, substitution, callers)).collect();
        for handle in handles {
            self.wait_for(handle);
        }
        if next.joined_any && next.joined.is_empty() {
            self.doubt();
        }
        for place in next.overwritten.iter() {
            self.overwrite(place.as_ref().map(|place| place.rewrite(substitution)));
        }
        for running in &next.running {
            let handle = running.handle.as_ref().map(|handle| handle.rewrite(substitution));
            self.start(Running { id: extended(running.id, callers), handle, pool: None, ..*running });
        }
        for id in next.finished.iter() {
            insert_sorted(&mut self.finished, extended(*id, callers));
        }
        self.registered.merge(&next.registered);
        if next.registered != Registered::default() {
            self.withdrawn.clear();
        }
        for (key, stop) in &next.withdrawn {
            self.withdraw((key.rewrite(substitution), *stop));
        }
        self.anything_runs |= next.anything_runs;
        let has_started = next.anything_runs || !next.finished.is_empty() || next.registered != Registered::default();
        self.is_alone = next.is_alone || (self.is_alone && !has_started);
        self.is_cancelled |= next.is_cancelled;
        self.limit();
    }

    pub fn rewrite(&mut self, substitution: &impl Substitution) {
        let places = self.running.iter_mut().map(|running| &mut running.handle).chain(&mut self.overwritten);
        for place in places.flatten().chain(self.withdrawn.iter_mut().map(|(key, _)| key)) {
            *place = place.rewrite(substitution);
        }
        self.joined = self.joined.iter().filter_map(|handle| handle.rewrite(substitution)).collect();
    }

    /// Whether the same threads may be running.
    pub fn agrees(&self, other: &Self) -> bool {
        let key = |running: &Running| (running.id, running.many);
        self.running.iter().map(key).eq(other.running.iter().map(key))
            && self.joined == other.joined
            && (self.is_alone, self.is_cancelled) == (other.is_alone, other.is_cancelled)
    }

    pub fn join(&mut self, other: &Self) {
        for theirs in &other.running {
            match self.running.binary_search_by_key(&theirs.id, |running| running.id) {
                Ok(position) => {
                    let own = &mut self.running[position];
                    own.many |= theirs.many;
                    own.maybe_joined |= theirs.maybe_joined;
                    own.handle.take_if(|handle| theirs.handle.as_ref() != Some(handle));
                    own.pool.take_if(|pool| theirs.pool.as_ref() != Some(pool));
                }
                Err(position) => self.running.insert(position, theirs.clone()),
            }
        }
        for id in other.finished.iter() {
            insert_sorted(&mut self.finished, *id);
        }
        self.registered.merge(&other.registered);
        let mut theirs = other.withdrawn.iter();
        self.withdrawn.retain(|key| theirs.clone().any(|other| other == key) && theirs.any(|other| other == key));
        for place in other.overwritten.iter() {
            self.note_overwritten(place.clone());
        }
        self.joined.retain(|handle| other.joined.contains(handle));
        self.joined_any |= other.joined_any;
        self.is_alone &= other.is_alone;
        self.is_cancelled &= other.is_cancelled;
        self.anything_runs |= other.anything_runs;
        self.limit();
    }
}
