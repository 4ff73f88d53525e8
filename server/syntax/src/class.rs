//! The classes of tokens. They are the terminals of the grammar, so the build script reads this file too.

macro_rules! classes {
    ($($(#[$doc:meta])* $class:ident $($spelling:literal)*,)*) => {
        /// What a token is to the parser. Tokens of one class differ only in meaning, never in grammar.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Class {
            $($(#[$doc])* $class,)*
        }

        /// Every class, with the keywords or punctuators that belong to it.
        pub const SPELLINGS: &[(Class, &[&str])] = &[$((Class::$class, &[$($spelling),*]),)*];
    };
}

classes! {
    Ident,
    TypeName,
    Number,
    Char,
    String,
    /// A `__LINE__` whose value is withheld, so that moving the code does not change it.
    Line,
    /// A character that is no part of C.
    Stray,

    Basic "void" "char" "short" "int" "long" "float" "double" "signed" "__signed" "__signed__" "unsigned" "_Bool"
        "__int128" "__auto_type" "_Complex" "__complex__" "__complex" "_Imaginary",
    Qualifier "const" "__const" "__const__" "volatile" "__volatile" "__volatile__" "restrict" "__restrict"
        "__restrict__" "_Atomic" "_Nonnull" "_Nullable" "_Null_unspecified" "__seg_fs" "__seg_gs",
    Storage "typedef" "extern" "static" "auto" "register" "inline" "__inline" "__inline__" "_Noreturn"
        "_Thread_local" "thread_local" "__thread" "constexpr",
    Record "struct" "union",
    Enum "enum",
    /// A type specifier with an operand. `_Atomic` joins this class where a parenthesis follows it.
    Typeof "typeof" "__typeof" "__typeof__" "typeof_unqual" "__typeof_unqual" "__typeof_unqual__" "_BitInt",
    AttributeList "__attribute__" "__attribute" "__declspec",
    Alignas "_Alignas" "alignas",
    Extension "__extension__",
    StaticAssert "_Static_assert" "static_assert",
    Asm "asm" "__asm" "__asm__",
    LocalLabel "__label__",
    Sizeof "sizeof" "_Alignof" "alignof" "__alignof" "__alignof__",
    Generic "_Generic",
    If "if",
    Else "else",
    Switch "switch",
    Case "case",
    Default "default",
    While "while",
    Do "do",
    For "for",
    Goto "goto",
    Break "break" "continue",
    Return "return",

    OpenParen "(",
    CloseParen ")",
    OpenBracket "[" "<:",
    CloseBracket "]" ":>",
    OpenBrace "{" "<%",
    CloseBrace "}" "%>",
    Semicolon ";",
    Comma ",",
    Colon ":",
    Question "?",
    Dot ".",
    Arrow "->",
    Ellipsis "...",
    Assign "=",
    Update "*=" "/=" "%=" "+=" "-=" "<<=" ">>=" "&=" "^=" "|=",
    Step "++" "--",
    Prefix "!" "~" "__real__" "__real" "__imag__" "__imag",
    Star "*",
    Divide "/" "%",
    Add "+" "-",
    Shift "<<" ">>",
    Order "<" ">" "<=" ">=",
    Equal "==" "!=",
    Amp "&",
    Caret "^",
    Pipe "|",
    AndAnd "&&",
    OrOr "||",
    Hash "#" "%:",
    Paste "##" "%:%:",

    // The rest are made by the normaliser.
    /// The place of the name in an abstract declarator, or of a missing tag.
    Anonymous,
    ImplicitInt,
    /// An attribute among the specifiers.
    Leading,
    /// An attribute of a declarator or of a tag.
    Trailing,
    /// `sizeof` or `_Alignof` before a type.
    SizeofType,
    /// Opens the underlying type of an enumeration.
    Underlying,
    /// Stands for a statement that could not be parsed.
    Skipped,
    /// Asks the parser for one statement instead of an item.
    Probe,
}

impl Class {
    /// The one character that stands for this class in the parser's input.
    pub fn byte(self) -> u8 {
        b'!' + self as u8
    }
}
