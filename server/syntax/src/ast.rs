//! The syntax tree of one item.

use crate::Name;

/// A run of an item's words, by their indices. It is no position in a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Span {
    pub first: u32,
    pub last: u32,
}

impl Span {
    pub fn at(index: u32) -> Self {
        Self { first: index, last: index }
    }

    pub fn contains(self, other: Self) -> bool {
        self.first <= other.first && other.last <= self.last
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attribute {
    /// Without its underscores. `_Alignas` is `aligned`.
    pub name: Name,
    pub argument: Option<Argument>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Argument {
    Expr(Expr),
    Type(Box<TypeName>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Specifier {
    /// A basic type, a qualifier or a storage class.
    Keyword(Name),
    ImplicitInt,
    Named(Name, Span),
    Record(Box<Record>),
    Enum(Box<Enum>),
    /// `typeof`, `typeof_unqual`, `_Atomic` or `_BitInt`.
    Applied(Name, Argument),
    Attribute(Attribute),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub is_union: bool,
    pub tag: Option<Name>,
    pub members: Option<Vec<Declaration>>,
    pub attributes: Vec<Attribute>,
    /// From `#pragma pack`, or 0.
    pub pack: u8,
    pub span: Span,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Enum {
    pub tag: Option<Name>,
    pub underlying: Option<TypeName>,
    pub constants: Option<Vec<(Name, Option<Expr>)>>,
    pub attributes: Vec<Attribute>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Derivation {
    /// With its qualifiers.
    Pointer(Vec<Name>),
    Array(Option<Expr>),
    Function {
        parameters: Vec<TypeName>,
        variadic: bool,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Declarator {
    pub name: Option<Name>,
    /// Of the name, or of where it would be.
    pub span: Span,
    /// In the order in which they apply to the specifiers' type.
    pub derivations: Vec<Derivation>,
    pub attributes: Vec<Attribute>,
}

/// A type in an expression, or a parameter.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TypeName {
    pub specifiers: Vec<Specifier>,
    pub declarator: Declarator,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InitDeclarator {
    pub declarator: Declarator,
    pub width: Option<Expr>,
    pub initializer: Option<Initializer>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Declaration {
    pub specifiers: Vec<Specifier>,
    pub declarators: Vec<InitDeclarator>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Initializer {
    Expr(Expr),
    List(Vec<(Vec<Designator>, Initializer)>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Designator {
    Field(Name),
    /// An index, or the two ends of a range.
    Index(Expr, Option<Expr>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Function {
    pub specifiers: Vec<Specifier>,
    pub declarator: Declarator,
    /// The parameter declarations of a K&R definition.
    pub old_parameters: Vec<Declaration>,
    pub body: Stmt,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stmt {
    pub kind: StmtKind,
    pub span: Span,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StmtKind {
    Empty,
    /// It could not be parsed.
    Skipped,
    Expr(Expr),
    Declaration(Declaration),
    Function(Box<Function>),
    LocalLabels(Vec<Name>),
    Block(Vec<Stmt>),
    If(Expr, Box<Stmt>, Option<Box<Stmt>>),
    Switch(Expr, Box<Stmt>),
    While(Expr, Box<Stmt>),
    Do(Box<Stmt>, Expr),
    For {
        init: Box<Stmt>,
        test: Option<Box<Expr>>,
        step: Option<Box<Expr>>,
        body: Box<Stmt>,
    },
    Goto(Name),
    ComputedGoto(Expr),
    Break,
    Continue,
    Return(Option<Expr>),
    Label(Name, Box<Stmt>),
    /// A value, or the two ends of a range.
    Case(Expr, Option<Box<Expr>>, Box<Stmt>),
    Default(Box<Stmt>),
    Asm(Box<Asm>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Asm {
    pub template: String,
    /// Each with its constraint.
    pub outputs: Vec<(String, Expr)>,
    pub inputs: Vec<(String, Expr)>,
    pub clobbers: Vec<String>,
    pub labels: Vec<Name>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Expr {
    pub kind: ExprKind,
    /// Without any parentheses around it.
    pub span: Span,
}

/// Operators are kept as they are spelled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ExprKind {
    Name(Name),
    Number(Name),
    Char(Name),
    Strings(Vec<Name>),
    /// Some line number.
    Line,
    Statements(Box<Stmt>),
    Generic(Box<Argument>, Vec<(Option<TypeName>, Expr)>),
    Call(Box<Expr>, Vec<Argument>),
    Index(Box<Expr>, Box<Expr>),
    Member {
        base: Box<Expr>,
        field: Name,
        arrow: bool,
    },
    Postfix(Name, Box<Expr>),
    Prefix(Name, Box<Expr>),
    /// `sizeof` or `_Alignof` of a type.
    Measure(Name, Box<TypeName>),
    Compound(Box<TypeName>, Box<Initializer>),
    Cast(Box<TypeName>, Box<Expr>),
    LabelAddress(Name),
    /// This includes `,`, `&&` and `||`.
    Binary(Name, Box<Expr>, Box<Expr>),
    Assign(Name, Box<Expr>, Box<Expr>),
    Conditional(Box<Expr>, Option<Box<Expr>>, Box<Expr>),
}
