//! The integers that a lock is made of. They are found as its code is run, and each is followed as closely as that code allows.

use racelens_analysis::locksets::lock_pairs::{Design, Setting, Written};
use racelens_domains::numeric::Interval;
use racelens_ir::types::Scalar;
use racelens_ir::{Symbol, fold};

use super::{Outcome, Stop};
use crate::flat::{ANCHOR, Code};

const MAX_CELLS: usize = 16;
/// So many first states are tried.
const MAX_STARTS: usize = 8;
/// A narrower ticket comes round too soon.
const MIN_TICKET_BITS: u8 = 16;

/// An index into [`Cells::all`].
pub(super) type CellId = usize;
/// A set of cells, as bits.
pub(super) type CellSet = u32;
/// What stands for the lock's own mutex in a [`CellSet`].
pub(super) const MUTEX: CellId = MAX_CELLS;

/// A static object of the flat code, and an offset in it.
pub(super) type Address = (usize, i64);

/// How a cell's value is followed. A cell starts as a sum, and only moves to a later kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Each thread adds constants to it, and takes them all back. So it is its first value and the *debts* of the threads.
    Sum,
    /// It only goes up by one, and may wrap around. All that is known is how far it is from other tickets.
    Ticket,
    Number,
    Ignored,
}

/// How the lock's code uses a cell.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Uses {
    pub is_written: bool,
    /// Some write is no read-modify-write.
    pub is_stored: bool,
    /// Some access is under the mutex. Some is not, and is atomic, or is plain.
    pub is_guarded: bool,
    pub is_atomic: bool,
    pub is_plain: bool,
}

pub(super) struct Cell {
    address: Address,
    size: u64,
    pub scalar: Scalar,
    pub kind: Kind,
    pub uses: Uses,
    first_values: Vec<i128>,
    /// What stores write over, and what an update may find that has not seen the last write.
    pub overwritten: Option<Interval>,
    pub updated: Option<Interval>,
}

pub(super) struct Cells<'a> {
    code: &'a Code,
    design: &'a Design,
    settings: &'a [Setting],
    pub all: Vec<Cell>,
    mutex: Option<Address>,
}

impl Cell {
    /// Whether threads meet at it, outside the mutex.
    pub fn is_shared(&self) -> bool {
        self.kind != Kind::Ignored && self.uses.is_written && self.uses.is_atomic
    }

    fn overlaps(&self, (object, offset): Address, size: u64) -> bool {
        let (own, start) = self.address;
        own == object
            && start < offset.saturating_add_unsigned(size)
            && offset < start.saturating_add_unsigned(self.size)
    }
}

impl<'a> Cells<'a> {
    pub fn new(code: &'a Code, design: &'a Design, settings: &'a [Setting]) -> Self {
        Self { code, design, settings, all: Vec::new(), mutex: None }
    }

    fn variable(&self, object: usize) -> Option<Symbol> {
        self.code.variables.get_index(object.checked_sub(ANCHOR + 1)?).copied()
    }

    /// Whether some bytes are part of the lock. The settings say nothing of any others.
    pub fn has(&self, (object, offset): Address, size: u64) -> bool {
        match self.variable(object) {
            Some(variable) => self.design.variables.contains(&variable),
            None => u64::try_from(offset).is_ok_and(|offset| Some(offset.saturating_add(size)) <= self.design.size),
        }
    }

    /// Whether an object is part of no lock of this kind.
    pub fn is_bystander(&self, object: usize) -> bool {
        self.variable(object).is_some_and(|variable| self.design.bystanders.contains(&variable))
    }

    /// There are none if other code may write it at any time, or with any value.
    fn first_values(&self, (object, offset): Address, size: u64, scalar: Scalar) -> Option<Vec<i128>> {
        let Scalar::Int { bits: bits @ ..=64, signed } = scalar else { return None };
        let bytes = offset..offset.saturating_add_unsigned(size);
        let overlaps = |setting: &&Setting| {
            setting.variable == self.variable(object)
                && setting.bytes.start < bytes.end
                && bytes.start < setting.bytes.end
        };
        let (mut zero, mut values) = (Some(0), Vec::new());
        for setting in self.settings.iter().filter(overlaps) {
            match setting.written {
                Written::First(value) if setting.bytes == bytes => {
                    zero = None;
                    values.push(value)
                }
                Written::Early(value) if setting.bytes == bytes || value == 0 => values.push(value),
                _ => return None,
            }
        }
        let mut values = Vec::from_iter(values.into_iter().chain(zero).map(|value| fold::wrap(value, bits, signed)));
        values.sort_unstable();
        values.dedup();
        Some(values)
    }

    pub fn find(&self, address: Address) -> Option<&Cell> {
        self.all.iter().find(|cell| cell.address == address)
    }

    /// Takes note of an access, and gives its cell if that is followed.
    pub fn access(&mut self, address: Address, size: u64, scalar: Scalar, uses: Uses) -> Outcome<Option<CellId>> {
        let Some(id) = self.all.iter().position(|cell| cell.overlaps(address, size)) else {
            let first_values = self.first_values(address, size, scalar).unwrap_or_default();
            let kind = if first_values.is_empty() { Kind::Ignored } else { Kind::Sum };
            let uses = Uses::default();
            self.all.push(Cell { address, size, scalar, kind, uses, first_values, overwritten: None, updated: None });
            return Err(if self.all.len() > MAX_CELLS { Stop::NoProof } else { Stop::Restart });
        };
        let cell = &mut self.all[id];
        if (cell.address, cell.size, cell.scalar) != (address, size, scalar) {
            let is_ignored = self.all.iter().all(|cell| !cell.overlaps(address, size) || cell.kind == Kind::Ignored);
            return if uses.is_written && !is_ignored { Err(Stop::NoProof) } else { Ok(None) };
        }
        let known = cell.uses;
        cell.uses = Uses {
            is_written: known.is_written || uses.is_written,
            is_stored: known.is_stored || uses.is_stored,
            is_guarded: known.is_guarded || uses.is_guarded,
            is_atomic: known.is_atomic || uses.is_atomic,
            is_plain: known.is_plain || uses.is_plain,
        };
        if cell.uses == known {
            return Ok((cell.kind != Kind::Ignored).then_some(id));
        }
        if cell.uses.is_written && (cell.uses.is_plain || (cell.uses.is_guarded && cell.uses.is_atomic)) {
            cell.kind = Kind::Ignored;
        }
        Err(Stop::Restart)
    }

    /// A lock may have one mutex.
    pub fn use_mutex(&mut self, address: Address) -> Outcome<()> {
        match self.mutex.replace(address) {
            None if self.has(address, 1) => Err(Stop::Restart),
            Some(known) if known == address => Ok(()),
            _ => Err(Stop::NoProof),
        }
    }

    /// The code does something to a cell that its kind does not allow.
    pub fn demote(&mut self, id: CellId) -> Stop {
        let cell = &mut self.all[id];
        cell.kind = if cell.kind == Kind::Sum { Kind::Number } else { Kind::Ignored };
        Stop::Restart
    }

    /// A thread that goes through the lock alone leaves a sum one higher.
    pub fn make_ticket(&mut self, id: CellId) -> Stop {
        if matches!(self.all[id].scalar, Scalar::Int { bits: MIN_TICKET_BITS.., .. }) {
            self.all[id].kind = Kind::Ticket;
            return Stop::Restart;
        }
        self.demote(id)
    }

    /// Every choice of a first value for each cell.
    pub fn starts(&self) -> Outcome<Vec<Vec<i128>>> {
        self.all.iter().try_fold(vec![Vec::new()], |starts, cell| {
            let values = if cell.kind == Kind::Ignored { &[0][..] } else { &cell.first_values };
            let longer =
                starts.iter().flat_map(|start| values.iter().map(move |value| [&start[..], &[*value]].concat()));
            Some(Vec::from_iter(longer)).filter(|starts| starts.len() <= MAX_STARTS).ok_or(Stop::NoProof)
        })
    }

    /// Whether all threads agree on one order of the writes, because they are all to one word.
    pub fn is_one_word(&self) -> bool {
        self.mutex.is_none() && self.all.iter().filter(|cell| cell.is_shared()).count() == 1
    }
}
