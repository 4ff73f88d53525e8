//! A hash of all that decides how a run can go on, so that a search can tell a state that it has been in.
//!
//! Objects and inputs are numbered in the order in which the variables and the live registers lead to them, so garbage and the
//! order of allocation make no difference. A clock counts only by what it [`knows`](Past::knows) of a past that can still matter.

use std::hash::{Hash, Hasher};
use std::rc::Rc;

use racelens_ir::Symbol;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::hazards::Hazard;
use super::stores::Location;
use super::{Machine, Need, Status};
use crate::Owner;
use crate::clock::Clock;
use crate::inputs::{Term, Value};
use crate::memory::{Content, Pointer, Role};

/// What a clock knows, as one small number for each part of a [`Past`].
type Knowledge = SmallVec<[u8; 48]>;

/// The events that some thread which may go on is not yet ordered after.
#[derive(Default)]
struct Past {
    /// By thread and time.
    accesses: Vec<(usize, u32)>,
    /// Those with more than one store.
    locations: Vec<(Pointer, Rc<Location>)>,
    hazards: Vec<Hazard>,
}

impl Past {
    /// Whoever reads a store knows of it and of those before, so the clock of a store says nothing of its `own` location.
    fn knows(&self, clock: &Clock, own: Option<Pointer>) -> Knowledge {
        let accesses = self.accesses.iter().map(|&(thread, time)| u8::from(time <= clock.get(thread)));
        let others = self.locations.iter().filter(|(at, _)| Some(*at) != own);
        let floors = others.map(|(_, location)| location.floor(clock) as u8);
        accesses.chain(floors).chain(self.hazards.iter().map(|hazard| standing(hazard, clock))).collect()
    }
}

fn standing(hazard: &Hazard, clock: &Clock) -> u8 {
    if hazard.is_ordered_before(clock) { 2 } else { hazard.is_open_at(clock).into() }
}

#[derive(Default)]
struct Bytes(Vec<u8>);

impl Hasher for Bytes {
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn finish(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(&self.0)
    }
}

/// It is kept from one state to the next for the sake of its buffers.
#[derive(Default)]
pub(crate) struct Fingerprinter {
    bytes: Bytes,
    /// The objects in the order of their numbers, and for each object its number plus one.
    objects: Vec<usize>,
    numbers: Vec<u32>,
    terms: FxHashMap<u32, usize>,
    /// How many cells and records it has looked at and left out.
    passed_over: usize,
    /// A rank for each variable that the search has met.
    ranks: FxHashMap<(Symbol, Option<usize>), usize>,
}

impl Fingerprinter {
    /// There is none if the state has parts that are not hashed.
    pub fn of(&mut self, machine: &mut Machine<'_, '_>) -> Option<u128> {
        self.bytes.0.clear();
        self.objects.clear();
        self.terms.clear();
        self.numbers.clear();
        self.numbers.resize(machine.memory.objects.len(), 0);
        let horizons = Vec::from_iter((0..machine.threads.len()).map(|thread| machine.horizon(thread)));
        machine.forget_unreadable(&horizons);
        self.add((machine.doubts > 0, machine.intruded, machine.serial, machine.has_channel));
        self.add((machine.stores.has_fault, &machine.stores.lessons, machine.stores.waiting));
        self.variables(machine);
        for thread in 0..machine.threads.len() {
            self.thread(machine, thread)?;
        }
        self.value(machine, machine.argument_count);
        let mut parsed = Vec::from_iter(&machine.parsed_arguments);
        parsed.sort_by_key(|(at, _)| at.offset);
        for (at, value) in parsed {
            self.add(at.offset);
            self.value(machine, *value);
        }
        let mut past = Past::default();
        for number in 0.. {
            let Some(&object) = self.objects.get(number) else { break };
            self.object(machine, object, &horizons, &mut past);
        }
        self.orders(machine, &horizons, past);
        machine.steps += (self.bytes.0.len() / 24 + std::mem::take(&mut self.passed_over) / 4) as u64;
        Some(xxhash_rust::xxh3::xxh3_128(&self.bytes.0))
    }

    fn add(&mut self, part: impl Hash) {
        part.hash(&mut self.bytes);
    }

    fn pointer(&mut self, Pointer { object, offset }: Pointer) {
        self.reach(object);
        self.add((self.numbers[object], offset as u32));
    }

    /// Where some bytes come in the order of the objects, if anything leads to them.
    fn position(&self, at: Pointer) -> Option<(u32, u64)> {
        Some((self.numbers[at.object], at.offset)).filter(|position| position.0 > 0)
    }

    fn number(&mut self, machine: &Machine<'_, '_>, number: i128) {
        match (i32::try_from(number), machine.memory.pointer(number)) {
            (_, Some(pointer)) => {
                self.add(0u8);
                self.pointer(pointer);
            }
            (Ok(small), _) => self.add((1u8, small)),
            _ => self.add((2u8, number)),
        }
    }

    fn value(&mut self, machine: &Machine<'_, '_>, value: Value) {
        match machine.known(value) {
            Value::Int(number) => self.number(machine, number),
            Value::Float(number) => self.add((3u8, number.to_bits())),
            Value::Opaque => self.add(4u8),
            Value::Unset => self.add(5u8),
            Value::Lazy(index) => {
                let count = self.terms.len();
                let number = *self.terms.entry(index).or_insert(count);
                self.add((6u8, number as u32));
                if number == count {
                    self.term(machine, &machine.terms[index as usize]);
                }
            }
        }
    }

    fn term(&mut self, machine: &Machine<'_, '_>, term: &Term) {
        self.add(std::mem::discriminant(term));
        match *term {
            Term::Input(ref input) => {
                self.add((&input.excluded, input.usual.is_some()));
                [input.least, input.most].into_iter().chain(input.usual).for_each(|bound| self.number(machine, bound));
            }
            Term::Binary { op, scalar, operands, .. } => {
                self.add((op, scalar));
                operands.into_iter().for_each(|operand| self.value(machine, operand));
            }
            Term::Cast { value, to, .. } => {
                self.add(to);
                self.value(machine, value);
            }
            Term::Settled(value) => self.value(machine, value),
        }
    }

    fn variables(&mut self, machine: &Machine<'_, '_>) {
        let mut all = SmallVec::<[(usize, i128); 32]>::new();
        for (key, address) in machine.statics.iter() {
            let count = self.ranks.len();
            all.push((*self.ranks.entry(*key).or_insert(count), *address));
        }
        all.sort_unstable();
        self.add(all.len());
        for (rank, address) in all {
            self.add(rank as u32);
            self.number(machine, address);
        }
    }

    fn thread(&mut self, machine: &mut Machine<'_, '_>, index: usize) -> Option<()> {
        let thread = &machine.threads[index];
        self.add((std::mem::discriminant(&thread.status), thread.is_claimed, thread.held.len() as u32));
        for held in &thread.held {
            self.add((held.once, held.site));
            self.pointer(held.lock);
        }
        match thread.status {
            Status::Ready => {}
            Status::Ended(result) => {
                self.value(machine, result);
                return Some(());
            }
            Status::Spinning | Status::Stopped => return Some(()),
        }
        thread.unwinding.is_idle().then_some(())?;
        if let Some(rounds) = thread.rounds {
            self.add((rounds.left, rounds.is_releasing));
            rounds.pointers.into_iter().for_each(|pointer| self.value(machine, pointer));
        }
        self.add((thread.phase, thread.frames.len() as u32, std::mem::discriminant(&thread.intent.need)));
        if let Need::Round(_, round) = thread.intent.need {
            self.add(round);
        }
        self.value(machine, thread.unwinding.result().unwrap_or(Value::Unset));
        for (depth, frame) in thread.frames.iter().enumerate() {
            self.add((frame.function as u32, frame.block, frame.position as u32));
            // A caller is done with its arguments, and has no result yet.
            let call = frame.body.blocks[frame.block.index()].instrs.get(frame.position);
            let call = call.filter(|_| depth + 1 < thread.frames.len());
            let live = machine.code.live(frame.function, frame.block, frame.position + usize::from(call.is_some()));
            let live = live.iter().filter(|var| call.is_none_or(|call| call.op.defines() != Some(**var)));
            let values = SmallVec::<[Value; 16]>::from_iter(live.map(|var| thread.registers[frame.base + var.index()]));
            values.into_iter().for_each(|value| self.value(machine, value));
        }
        Some(())
    }

    fn content(&mut self, machine: &Machine<'_, '_>, content: Content) {
        match content {
            Content::Value(value) => self.value(machine, value),
            Content::Bytes(byte) => self.add((7u8, byte)),
            Content::Uninitialised => self.add(8u8),
            Content::Opaque => self.add(9u8),
        }
    }

    fn object(&mut self, machine: &Machine<'_, '_>, index: usize, horizons: &[Option<Clock>], past: &mut Past) {
        let object = &machine.memory.objects[index];
        let is_news = |thread: usize, time: u32| horizons.iter().flatten().any(|clock| clock.get(thread) < time);
        match object.role {
            Role::Gone(thread, time) => {
                self.add((u8::MAX, is_news(thread, time)));
                past.accesses.extend(is_news(thread, time).then_some((thread, time)));
            }
            role => self.add(role),
        }
        if !matches!(object.owner, Owner::Global(_)) {
            self.add((object.owner, object.size));
        }
        self.content(machine, object.background);
        for (offset, cell) in &object.cells {
            // A zero that is stored over zeroes changes nothing.
            if (object.background, cell.content) != (Content::Bytes(0), Content::Value(Value::Int(0))) {
                self.add((*offset as u32, cell.size as u32));
                self.content(machine, cell.content);
            } else {
                self.passed_over += 1;
            }
        }
        self.add(u32::MAX);
        let records = object.shadow.records().filter(|record| is_news(record.thread, record.time));
        let key = |own: &crate::shadow::Record| (own.start, own.end, own.thread, own.site, own.writes, own.atomic);
        let mut records = SmallVec::<[_; 8]>::from_iter(records);
        self.passed_over += object.shadow.records().count() - records.len();
        records.sort_unstable_by_key(|record| key(record));
        self.add(records.len() as u32);
        for record in records {
            self.add(key(record));
            past.accesses.push((record.thread, record.time));
        }
        let all = Pointer { object: index, offset: 0 }..Pointer { object: index + 1, offset: 0 };
        for (at, location) in machine.stores.locations.range(all).filter(|(_, own)| own.messages.len() > 1) {
            past.locations.push((*at, location.clone()));
            for message in &location.messages {
                if let Value::Int(number) = machine.usual(message.value)
                    && let Some(pointer) = machine.memory.pointer(number)
                {
                    self.reach(pointer.object);
                }
            }
        }
    }

    fn reach(&mut self, object: usize) {
        if self.numbers[object] == 0 {
            self.objects.push(object);
            self.numbers[object] = self.objects.len() as u32;
        }
    }

    /// The entries of a map that something leads to, in order.
    fn ordered<'m, T>(&self, map: impl Iterator<Item = (&'m Pointer, &'m T)>) -> Vec<((u32, u64), Pointer, &'m T)> {
        let mut all = Vec::from_iter(map.filter_map(|(at, entry)| Some((self.position(*at)?, *at, entry))));
        all.sort_unstable_by_key(|entry| entry.0);
        all
    }

    /// The state of the locks and the atomics, and what each clock knows.
    fn orders(&mut self, machine: &mut Machine<'_, '_>, horizons: &[Option<Clock>], mut past: Past) {
        machine.stores.hazards.retain(|hazard| hazard.place().is_none_or(|place| self.position(place).is_some()));
        past.hazards = machine.distinct_hazards(horizons, |place| self.position(place));
        for hazard in &past.hazards {
            let load = hazard.load.map(|(place, origin)| (self.position(place), origin));
            self.add((hazard.thread, hazard.overtaken.is_some(), load));
        }
        machine.merge_repeated_stores(&mut past);
        let has_fences = machine.setup.merging.is_some_and(|merging| merging.features.has_fences);
        for (thread, horizon) in machine.threads.iter().zip(horizons) {
            match (horizon, thread.status) {
                (Some(horizon), _) if has_fences => {
                    let mut ahead = thread.unfenced.clone();
                    ahead.join(horizon);
                    self.add([horizon, &ahead, &thread.fenced].map(|clock| past.knows(clock, None)));
                }
                (Some(horizon), _) => self.add(past.knows(horizon, None)),
                (None, Status::Ended(_)) => self.add(past.knows(&thread.clock, None)),
                (None, _) => {}
            }
        }
        for (position, _, object) in self.ordered(machine.syncs.iter()) {
            self.add((position, object.kind, object.writer, &object.readers, object.count, &object.arrived));
            self.add((object.rounds, past.knows(&object.released, None), past.knows(&object.read, None)));
        }
        let is_blank = |knowledge: &Knowledge| knowledge.iter().all(|part| *part == 0);
        for (position, _, (released, by)) in self.ordered(machine.releases.iter()) {
            let knowledge = past.knows(released, None);
            if !is_blank(&knowledge) {
                self.add((position, by, knowledge));
            }
        }
        for (position, at, location) in self.ordered(machine.stores.locations.iter()) {
            for message in &location.messages {
                let knowledge = past.knows(&message.released, Some(at));
                if location.messages.len() > 1 || !is_blank(&knowledge) {
                    self.add((position, location.sequenced as u8, knowledge));
                    self.add((message.is_update, message.repeats, message.promised_by.map(|thread| thread as u8)));
                    self.value(machine, message.value);
                    if machine.stores.waiting != 0 {
                        self.add(message.awaited_by);
                    }
                }
            }
        }
    }
}

impl Machine<'_, '_> {
    /// What a thread will know at its next access, at the least. There is none if it makes no more.
    fn horizon(&self, index: usize) -> Option<Clock> {
        let thread = Some(&self.threads[index]).filter(|thread| thread.status == Status::Ready)?;
        let mut clock = thread.clock.clone();
        if let Need::End(other) = thread.intent.need {
            clock.join(&self.threads[other].clock);
        }
        Some(clock)
    }

    /// Drops the stores and the hazards that every thread is past.
    fn forget_unreadable(&mut self, horizons: &[Option<Clock>]) {
        for location in self.stores.locations.values_mut().filter(|location| location.messages.len() > 1) {
            let first = horizons.iter().flatten().map(|clock| location.floor(clock)).min();
            if let Some(first) = first.filter(|first| *first > 0) {
                Rc::make_mut(location).start_at(first);
            }
        }
        self.stores.hazards.retain(|hazard| {
            (hazard.overtaken.is_some() || horizons[hazard.thread].is_some())
                && !horizons.iter().flatten().all(|clock| hazard.is_ordered_before(clock))
        });
    }

    /// Keeps one of the hazards of a kind that all clocks know alike, as those of a loop's rounds. Gives them in order.
    fn distinct_hazards(
        &mut self,
        horizons: &[Option<Clock>],
        position: impl Fn(Pointer) -> Option<(u32, u64)>,
    ) -> Vec<Hazard> {
        let mut hazards = std::mem::take(&mut self.stores.hazards);
        let kind = |hazard: &Hazard| {
            (hazard.thread, hazard.load.map(|(place, origin)| (position(place), origin)), hazard.overtaken.is_none())
        };
        hazards.sort_by_key(|hazard| (kind(hazard), hazard.time));
        let of_threads = self.threads.iter().flat_map(|thread| [&thread.clock, &thread.fenced, &thread.unfenced]);
        let of_locks = self.syncs.values().flat_map(|object| [&object.released, &object.read]);
        let messages = self.stores.locations.values().flat_map(|location| &location.messages);
        let clocks =
            of_threads.chain(of_locks).chain(messages.map(|own| &own.released)).chain(horizons.iter().flatten());
        hazards.dedup_by(|later, earlier| {
            kind(later) == kind(earlier)
                && clocks.clone().all(|clock| standing(later, clock) == standing(earlier, clock))
        });
        self.stores.hazards.clone_from(&hazards);
        hazards
    }

    /// A loop that stores the same value in each round, as a failed test-and-set does, would otherwise make new states without end.
    /// Such stores become one where no thread can tell them apart, and otherwise all but the first and the last do.
    fn merge_repeated_stores(&mut self, past: &mut Past) {
        for index in 0..past.locations.len() {
            let (at, mut location) = past.locations[index].clone();
            for position in (1..location.messages.len()).rev() {
                let messages = &location.messages;
                let repeats = |position: usize| {
                    let pair = position.checked_sub(1).and_then(|before| messages.get(before..=position));
                    matches!(pair, Some([a, b]) if self.known(a.value) == self.known(b.value) && a.promised_by.or(b.promised_by).is_none())
                };
                let knows = |position: usize| past.knows(&messages[position].released, Some(at));
                let is_inner = repeats(position - 1) && repeats(position + 1);
                let is_alike = || {
                    (messages[position].is_update || repeats(position + 1)) && knows(position - 1) == knows(position)
                };
                if repeats(position) && (is_inner || is_alike()) {
                    Rc::make_mut(&mut location).merge(position);
                }
            }
            self.stores.locations.insert(at, location.clone());
            past.locations[index].1 = location;
        }
        past.locations.retain(|(_, location)| location.messages.len() > 1);
    }
}
