//! The sizes of the basic types, read from the compiler's predefined macros.

use racelens_syntax::unit::macro_number;
use racelens_syntax::{Db, Dialect, Unit};

use crate::types::{Kind, Rank, Type};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    pub pointer: u64,
    int: u64,
    long: u64,
    long_double: u64,
    wide_char: u64,
    wide_char_is_signed: bool,
    pub dialect: Dialect,
    /// No basic type of under 16 bytes is aligned more than this.
    alignment: u64,
    pub char_is_signed: bool,
    /// The compiler evaluates the arguments of a call from the last to the first, as GCC does on x86.
    pub passes_backwards: bool,
}

impl Default for Target {
    fn default() -> Self {
        Self {
            pointer: 8,
            int: 4,
            long: 8,
            long_double: 16,
            wide_char: 4,
            wide_char_is_signed: true,
            dialect: Dialect::default(),
            alignment: 8,
            char_is_signed: true,
            passes_backwards: false,
        }
    }
}

#[salsa::tracked(returns(copy))]
pub fn target(db: &dyn Db, unit: Unit) -> Target {
    let number = |name| macro_number(db, unit, name);
    let size = |name, usual| number(name).filter(|size| (1..=16).contains(size)).unwrap_or(usual);
    let usual = Target::default();
    let mut dialect = unit.flags(db).dialect;
    dialect.has_short_enums |= number("__ARM_SIZEOF_MINIMAL_ENUM") == Some(1);
    Target {
        pointer: size("__SIZEOF_POINTER__", usual.pointer),
        int: size("__SIZEOF_INT__", usual.int),
        long: size("__SIZEOF_LONG__", usual.long),
        long_double: size("__SIZEOF_LONG_DOUBLE__", usual.long_double),
        wide_char: size("__SIZEOF_WCHAR_T__", usual.wide_char),
        wide_char_is_signed: number("__WCHAR_MIN__").or(number("__WCHAR_UNSIGNED__")).is_none(),
        dialect,
        alignment: if number("__i386__").is_some() { 4 } else { usual.alignment },
        char_is_signed: number("__CHAR_UNSIGNED__").is_none(),
        passes_backwards: number("__x86_64__").or(number("__i386__")).is_some() && number("__clang__").is_none(),
    }
}

impl Target {
    fn basic(self, kind: Kind, size: u64) -> Type {
        Type::new(kind, Some(size), if size >= 16 { 16 } else { size.next_power_of_two().min(self.alignment) })
    }

    pub fn integer(self, rank: Rank, signed: bool) -> Type {
        let size = match rank {
            Rank::Bool | Rank::Char | Rank::Byte => 1,
            Rank::Short => 2,
            Rank::Int => self.int,
            Rank::Long => self.long,
            Rank::LongLong => 8,
            Rank::Wide => 16,
        };
        self.basic(Kind::Int { rank, signed }, size)
    }

    /// The first integer type with at least this many bytes.
    pub fn integer_of_size(self, size: u64, signed: bool) -> Type {
        let ranks = [Rank::Byte, Rank::Short, Rank::Int, Rank::Long, Rank::LongLong];
        let fitting = ranks.into_iter().map(|rank| self.integer(rank, signed)).find(|ty| ty.size() >= Some(size));
        fitting.unwrap_or_else(|| self.integer(Rank::Wide, signed))
    }

    pub fn int(self) -> Type {
        self.integer(Rank::Int, true)
    }

    pub fn char(self) -> Type {
        self.integer(Rank::Char, self.char_is_signed)
    }

    pub fn wide_char(self) -> Type {
        self.integer_of_size(self.wide_char, self.wide_char_is_signed)
    }

    pub fn size_type(self) -> Type {
        self.integer_of_size(self.pointer, false)
    }

    pub fn difference_type(self) -> Type {
        self.integer_of_size(self.pointer, true)
    }

    pub fn float(self, size: u64) -> Type {
        self.basic(Kind::Float, size)
    }

    pub fn long_double(self) -> Type {
        self.float(self.long_double)
    }

    pub fn pointer_to(self, ty: Type) -> Type {
        self.basic(Kind::Pointer(ty.by_tag()), self.pointer)
    }

    pub fn void_pointer(self) -> Type {
        self.pointer_to(Type::void())
    }

    /// The type of what a missing header or a syntax error has left undeclared.
    pub fn unknown(self) -> Type {
        self.basic(Kind::Unknown, self.pointer)
    }
}
