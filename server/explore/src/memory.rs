//! Concrete memory. An address is a number, so casts and copies of pointers need no care, and it has its object's index in
//! its upper bits. An object keeps what was stored as cells, so a large one costs only what is written to it.

use std::collections::BTreeMap;

use racelens_ir::{Literal, Symbol, Type};
use racelens_syntax::Id;

use crate::cow::CowVec;
use crate::inputs::Value;
use crate::shadow::Shadow;
use crate::{Owner, Spot};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Content {
    Value(Value),
    /// This byte throughout.
    Bytes(u8),
    Uninitialised,
    Opaque,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Cell {
    pub size: u64,
    pub content: Content,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Role {
    Data,
    /// A variable whose initialiser has not run yet.
    Pending(Symbol),
    /// A literal whose bytes have not been filled in yet.
    Unwritten(Id<Literal>),
    Constant,
    Function(Symbol),
    Thread(usize),
    /// It was freed, or its function returned, in this thread at this time.
    Gone(usize, u32),
}

#[derive(Clone)]
pub(crate) struct Object {
    pub owner: Owner,
    pub ty: Option<Type>,
    /// Absent if it is not known.
    pub size: Option<u64>,
    pub role: Role,
    /// What is there where there is no cell.
    pub background: Content,
    pub cells: BTreeMap<u64, Cell>,
    pub shadow: Shadow,
    /// The thread whose stack it is on, as long as no other has touched it.
    pub private_to: Option<usize>,
    /// A hash of how its contents have changed while it was private.
    pub drift: u64,
}

impl Object {
    pub fn new(owner: Owner, ty: Option<Type>, size: Option<u64>, background: Content) -> Self {
        let (cells, shadow) = (BTreeMap::new(), Shadow::default());
        Self { owner, ty, size, role: Role::Data, background, cells, shadow, private_to: None, drift: 0 }
    }

    pub fn spot(&self, offset: u64, size: u64) -> Spot {
        Spot { owner: self.owner, ty: self.ty, offset, size }
    }

    /// The cell that holds a byte, and where it starts. A gap between cells counts as one that starts at that byte.
    pub fn at(&self, offset: u64) -> (u64, Cell) {
        match self.cells.range(..=offset).next_back() {
            Some((&start, &cell)) if start + cell.size > offset => (start, cell),
            _ => {
                let next = self.cells.range(offset..).next().map_or(u64::MAX / 2, |(start, _)| *start);
                (offset, Cell { size: next - offset, content: self.background })
            }
        }
    }

    pub fn values(&self) -> impl Iterator<Item = Value> {
        self.cells.values().filter_map(|cell| if let Content::Value(value) = cell.content { Some(value) } else { None })
    }

    /// Makes a cell start at this byte. Gives the value that it had to take apart, if any.
    pub fn cut(&mut self, offset: u64) -> Option<Value> {
        let (&start, &cell) =
            self.cells.range(..offset).next_back().filter(|(start, cell)| *start + cell.size > offset)?;
        let content = match cell.content {
            Content::Value(value) if let Some(bytes) = bytes_of(value, cell.size) => {
                let single = |byte: &u8| Cell { size: 1, content: Content::Bytes(*byte) };
                self.cells.extend((start..start + cell.size).zip(bytes.iter().map(single)));
                return Some(value);
            }
            Content::Value(_) => Content::Opaque,
            uniform => uniform,
        };
        self.cells.insert(start, Cell { size: offset - start, content });
        self.cells.insert(offset, Cell { size: start + cell.size - offset, content });
        None
    }

    /// Gives what was there, if that was one cell of the same size or none at all.
    pub fn put(&mut self, offset: u64, cell: Cell) -> Option<Content> {
        if let Some(old) = self.cells.get_mut(&offset).filter(|old| old.size == cell.size) {
            return Some(std::mem::replace(old, cell).content);
        }
        let end = offset + cell.size;
        let overlaps = self.cells.range(..end).next_back().is_some_and(|(start, last)| start + last.size > offset);
        if overlaps {
            self.cut(offset);
            self.cut(end);
            self.cells.extract_if(offset..end, |_, _| true).for_each(drop);
        }
        self.cells.insert(offset, cell);
        (!overlaps).then_some(self.background)
    }

    pub fn forget(&mut self) {
        (self.cells, self.background) = (BTreeMap::new(), Content::Opaque);
    }
}

/// The bytes of a value of some size, the lowest first.
pub(crate) fn bytes_of(value: Value, size: u64) -> Option<[u8; 16]> {
    match (value, size) {
        (Value::Int(number), ..=16) => Some(number.to_le_bytes()),
        (Value::Float(number), 4) => Some(u128::from((number as f32).to_bits()).to_le_bytes()),
        (Value::Float(number), 8) => Some(u128::from(number.to_bits()).to_le_bytes()),
        _ => None,
    }
}

/// A byte of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Pointer {
    pub object: usize,
    pub offset: u64,
}

#[derive(Clone)]
pub(crate) struct Memory {
    pub objects: CowVec<Object>,
    /// The first object's address, which is far from the numbers that programs compute with.
    base: i128,
    offset_bits: u32,
    most_objects: usize,
}

impl Memory {
    pub fn new(pointer_size: u64) -> Self {
        let (base, offset_bits, most_objects) = match pointer_size {
            8.. => (0x2A5 << 52, 32, 1 << 20),
            4.. => (1 << 30, 18, 1 << 12),
            _ => (0, 0, 0),
        };
        Self { objects: CowVec::default(), base, offset_bits, most_objects }
    }

    /// No access goes further into an object than this.
    pub fn most_size(&self) -> u64 {
        (1 << self.offset_bits) / 2
    }

    pub fn add(&mut self, object: Object) -> Option<i128> {
        (self.objects.len() < self.most_objects).then(|| {
            self.objects.push(object);
            self.address(Pointer { object: self.objects.len() - 1, offset: 0 })
        })
    }

    pub fn address(&self, pointer: Pointer) -> i128 {
        self.base + ((pointer.object as i128) << self.offset_bits) + i128::from(pointer.offset)
    }

    pub fn pointer(&self, address: i128) -> Option<Pointer> {
        let relative = u64::try_from(address.checked_sub(self.base)?).ok()?;
        let object =
            usize::try_from(relative >> self.offset_bits).ok().filter(|object| *object < self.objects.len())?;
        Some(Pointer { object, offset: relative & ((1 << self.offset_bits) - 1) })
    }

    pub fn is_address(&self, value: Value) -> bool {
        matches!(value, Value::Int(number) if self.pointer(number).is_some())
    }
}
