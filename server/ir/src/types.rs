//! C's types, with their layout. They are interned by structure, so they are the same in every translation unit.

use std::fmt;

use racelens_syntax::{Id, Name, internable};

use crate::code::Var;

/// Types nested deeper than this are taken as unknown, which bounds every walk over one.
const MAX_DEPTH: u16 = 256;
/// No object is larger, so that arithmetic on offsets can't overflow.
pub const MAX_SIZE: u64 = 1 << 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Rank {
    Bool,
    /// Plain `char`.
    Char,
    /// `signed char` and `unsigned char`.
    Byte,
    Short,
    Int,
    Long,
    LongLong,
    Wide,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Length {
    Fixed(u64),
    Open,
    /// The register holds it.
    Variable(Var),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Tag {
    pub name: Name,
    pub is_union: bool,
}

/// A bit-field within its memory location, which is the whole run of adjacent bit-fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Bits {
    pub run_size: u32,
    pub shift: u32,
    pub width: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Field {
    pub name: Option<Name>,
    pub ty: Type,
    /// For a bit-field, of its run.
    pub offset: u64,
    pub bits: Option<Bits>,
}

impl Field {
    pub fn size(&self) -> Option<u64> {
        self.bits.map(|bits| bits.run_size.into()).or(self.ty.size())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Record {
    pub tag: Option<Name>,
    /// The typedef that names it, if it has no tag.
    pub alias: Option<Name>,
    pub is_union: bool,
    /// It has a name, and no system header declares that. So no other library knows what is in it.
    pub is_own: bool,
    pub fields: Vec<Field>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Signature {
    pub result: Type,
    /// Absent without a prototype.
    pub parameters: Option<Vec<Type>>,
    pub variadic: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Kind {
    Void,
    /// Enumerations are their underlying type.
    Int {
        rank: Rank,
        signed: bool,
    },
    Float,
    /// A complex number or a vector, of this element type. Its value is not tracked.
    Packed(Type),
    Pointer(Type),
    Array(Type, Length),
    Function(Signature),
    Record(Record),
    /// A record by its name alone. Pointers refer to records this way, which keeps types free of cycles.
    Tag(Tag),
    Unknown,
}

#[derive(Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct TypeData {
    kind: Kind,
    size: Option<u64>,
    align: u64,
    depth: u16,
    has_pointers: bool,
    has_unknown: bool,
}

internable!(TypeData);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Qualifiers {
    pub constant: bool,
    pub volatile: bool,
    pub atomic: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Type {
    data: Id<TypeData>,
    pub qualifiers: Qualifiers,
}

/// How a value in a register is computed with. A pointer is an unsigned integer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scalar {
    Int { bits: u8, signed: bool },
    Float(Precision),
    Untracked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Precision {
    Single,
    Double,
    /// As `long double` or `_Float16`. No stage works out such a value.
    Other,
}

impl Type {
    pub fn new(kind: Kind, size: Option<u64>, align: u64) -> Self {
        let parts: Vec<Type> = match &kind {
            Kind::Pointer(part) | Kind::Array(part, _) | Kind::Packed(part) => vec![*part],
            Kind::Function(signature) => {
                signature.parameters.iter().flatten().copied().chain([signature.result]).collect()
            }
            Kind::Record(record) => record.fields.iter().map(|field| field.ty).collect(),
            _ => Vec::new(),
        };
        let depth = parts.iter().map(|part| part.data.depth + 1).max().unwrap_or(0);
        if depth > MAX_DEPTH {
            return Self::new(Kind::Unknown, Some(8), 8);
        }
        let holds = |has: fn(&TypeData) -> bool| {
            matches!(kind, Kind::Array(..) | Kind::Record(_)) && parts.iter().any(|part| has(&part.data))
        };
        let has_unknown = kind == Kind::Unknown || holds(|data| data.has_unknown);
        let has_pointers = has_unknown || matches!(kind, Kind::Pointer(_)) || holds(|data| data.has_pointers);
        let data =
            TypeData { kind, size: size.map(|size| size.min(MAX_SIZE)), align, depth, has_pointers, has_unknown };
        Self { data: Id::new(data), qualifiers: Qualifiers::default() }
    }

    pub fn void() -> Self {
        Self::new(Kind::Void, None, 1)
    }

    pub fn array(element: Type, length: Length) -> Self {
        let size = match length {
            Length::Fixed(count) => element.size().map(|size| size.saturating_mul(count)),
            Length::Open | Length::Variable(_) => None,
        };
        Self::new(Kind::Array(element, length), size, element.align())
    }

    pub fn kind(self) -> &'static Kind {
        &self.data.get().kind
    }

    /// Absent if the type is incomplete or of variable length.
    pub fn size(self) -> Option<u64> {
        self.data.size
    }

    pub fn align(self) -> u64 {
        self.data.align
    }

    pub fn aligned(self, align: u64) -> Self {
        Self { qualifiers: self.qualifiers, ..Self::new(self.kind().clone(), self.size(), align) }
    }

    pub fn has_pointers(self) -> bool {
        self.data.has_pointers
    }

    /// Part of it is of unknown type, so its layout is a guess.
    pub fn has_unknown(self) -> bool {
        self.data.has_unknown
    }

    pub fn unqualified(self) -> Self {
        Self { qualifiers: Qualifiers::default(), ..self }
    }

    pub fn with(mut self, more: Qualifiers) -> Self {
        self.qualifiers.constant |= more.constant;
        self.qualifiers.volatile |= more.volatile;
        self.qualifiers.atomic |= more.atomic;
        self
    }

    pub fn tag(self) -> Option<Tag> {
        match *self.kind() {
            Kind::Record(Record { tag: Some(name), is_union, .. }) => Some(Tag { name, is_union }),
            Kind::Tag(tag) => Some(tag),
            _ => None,
        }
    }

    /// A record with a tag, by that tag. Any other type is itself.
    pub fn by_tag(self) -> Self {
        match *self.kind() {
            Kind::Record(Record { tag: Some(name), is_union, .. }) => {
                Self::new(Kind::Tag(Tag { name, is_union }), None, 1).with(self.qualifiers)
            }
            _ => self,
        }
    }

    pub fn pointee(self) -> Option<Type> {
        match *self.kind() {
            Kind::Pointer(pointee) => Some(pointee),
            _ => None,
        }
    }

    pub fn record(self) -> Option<&'static Record> {
        match self.kind() {
            Kind::Record(record) => Some(record),
            _ => None,
        }
    }

    /// Whether it is one of the program's own structs or unions.
    pub fn is_own_record(self) -> bool {
        self.record().is_some_and(|record| record.is_own)
    }

    pub fn signature(self) -> Option<&'static Signature> {
        match self.pointee().unwrap_or(self).kind() {
            Kind::Function(signature) => Some(signature),
            _ => None,
        }
    }

    pub fn is_void(self) -> bool {
        *self.kind() == Kind::Void
    }

    pub fn is_integer(self) -> bool {
        matches!(self.kind(), Kind::Int { .. })
    }

    pub fn is_bool(self) -> bool {
        matches!(self.kind(), Kind::Int { rank: Rank::Bool, .. })
    }

    pub fn is_character(self) -> bool {
        matches!(self.kind(), Kind::Int { rank: Rank::Char | Rank::Byte, .. })
    }

    pub fn is_array(self) -> bool {
        matches!(self.kind(), Kind::Array(..))
    }

    pub fn is_function(self) -> bool {
        matches!(self.kind(), Kind::Function(_))
    }

    /// A value of this type is in memory, never in a register.
    pub fn is_aggregate(self) -> bool {
        matches!(self.kind(), Kind::Record(_) | Kind::Tag(_) | Kind::Array(..))
    }

    pub fn is_variable_length(self) -> bool {
        match *self.kind() {
            Kind::Array(element, length) => matches!(length, Length::Variable(_)) || element.is_variable_length(),
            _ => false,
        }
    }

    pub fn scalar(self) -> Scalar {
        let bits = (self.size().unwrap_or(0).min(16) * 8) as u8;
        match *self.kind() {
            Kind::Int { signed, .. } => Scalar::Int { bits, signed },
            Kind::Pointer(_) => Scalar::Int { bits, signed: false },
            Kind::Float if bits == 32 => Scalar::Float(Precision::Single),
            Kind::Float if bits == 64 => Scalar::Float(Precision::Double),
            Kind::Float => Scalar::Float(Precision::Other),
            _ => Scalar::Untracked,
        }
    }

    /// C's compatibility of types, with the outermost qualifiers left aside.
    pub fn is_compatible(self, other: Type) -> bool {
        let same = |a: Type, b: Type| a.qualifiers == b.qualifiers && a.is_compatible(b);
        match (self.kind(), other.kind()) {
            _ if self.data == other.data => true,
            _ if self.tag().or(other.tag()).is_some() => self.tag() == other.tag(),
            (&Kind::Pointer(a), &Kind::Pointer(b)) => same(a, b),
            (&Kind::Array(a, Length::Fixed(m)), &Kind::Array(b, Length::Fixed(n))) => m == n && a.is_compatible(b),
            (&Kind::Array(a, _), &Kind::Array(b, _)) => a.is_compatible(b),
            (Kind::Function(a), Kind::Function(b)) => {
                let agree = |(p, q): (&Vec<Type>, &Vec<Type>)| {
                    a.variadic == b.variadic && p.len() == q.len() && p.iter().zip(q).all(|(p, q)| p.is_compatible(*q))
                };
                a.result.is_compatible(b.result) && a.parameters.as_ref().zip(b.parameters.as_ref()).is_none_or(agree)
            }
            (Kind::Float, Kind::Float) => self.size() == other.size(),
            (a, b) => a == b,
        }
    }

    /// Every part of this type, itself included, that `wanted` picks. There is no answer past `most` parts.
    pub fn parts(self, most: usize, wanted: &dyn Fn(Type) -> bool) -> Option<Vec<Part>> {
        let (mut found, mut pending) = (Vec::new(), vec![Part { ty: self, offset: 0, arrays: Vec::new() }]);
        for _ in 0..most {
            let Some(part) = pending.pop() else { return Some(found) };
            match part.ty.kind() {
                _ if wanted(part.ty) => found.push(part),
                &Kind::Array(ty, length) => {
                    let count = if let Length::Fixed(count @ 2..) = length { Some(count) } else { None };
                    let arrays = [part.arrays, vec![(ty.size().unwrap_or(1), count)]].concat();
                    pending.push(Part { ty, offset: part.offset, arrays });
                }
                Kind::Record(record) => pending.extend(record.fields.iter().rev().map(|field| Part {
                    ty: field.ty,
                    offset: part.offset + field.offset,
                    arrays: part.arrays.clone(),
                })),
                _ => {}
            }
        }
        None
    }
}

/// A member or element of a type, at any depth.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub ty: Type,
    /// With every index at zero.
    pub offset: u64,
    /// The stride and the length of each array on the way.
    pub arrays: Vec<(u64, Option<u64>)>,
}

/// Near enough to C for a message.
impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let keyword = |is_union| if is_union { "union" } else { "struct" };
        match *self.kind() {
            Kind::Void => f.write_str("void"),
            Kind::Int { rank: Rank::Bool, .. } => f.write_str("bool"),
            Kind::Int { rank: Rank::Char, .. } => f.write_str("char"),
            Kind::Int { rank, signed } => {
                let names = ["", "", "char", "short", "int", "long", "long long", "__int128"];
                write!(f, "{}{}", if signed { "" } else { "unsigned " }, names[rank as usize])
            }
            Kind::Float => f.write_str(if self.size() == Some(4) { "float" } else { "double" }),
            Kind::Pointer(pointee) => write!(f, "{pointee} *"),
            Kind::Array(element, _) | Kind::Packed(element) => write!(f, "{element}[]"),
            Kind::Function(ref signature) => write!(f, "{} ()", signature.result),
            Kind::Record(Record { alias: Some(alias), .. }) => f.write_str(&alias),
            Kind::Record(Record { tag: Some(name), is_union, .. }) | Kind::Tag(Tag { name, is_union }) => {
                write!(f, "{} {name}", keyword(is_union))
            }
            Kind::Record(Record { is_union, .. }) => f.write_str(keyword(is_union)),
            Kind::Unknown => f.write_str("?"),
        }
    }
}

impl fmt::Debug for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
