//! The inputs of the database.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::Name;

#[salsa::db]
pub trait Db: salsa::Database {
    /// The file at a path, whether or not it exists. Two paths to one file give the same value.
    fn file(&self, path: &Path) -> File;
}

/// A value with no spare capacity in any of its vectors, for a query to keep. A clone allocates only what it needs.
pub fn trimmed<T: Clone>(value: T) -> T {
    value.clone()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Contents {
    Text(Arc<str>),
    Missing,
    /// It exists but is not read, for this reason.
    Refused(String),
}

#[salsa::input(debug)]
pub struct File {
    #[returns(deref)]
    pub path: PathBuf,
    pub contents: Contents,
    /// It is not in the project's folders, so it stays where it is when the project moves.
    #[default]
    #[returns(copy)]
    pub is_outside: bool,
}

impl File {
    /// The text, which is empty if the file is not readable.
    pub fn text(self, db: &dyn Db) -> &str {
        match self.contents(db) {
            Contents::Text(text) => text,
            Contents::Missing | Contents::Refused(_) => "",
        }
    }
}

/// What the compiler and its command line mean for the preprocessor.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Flags {
    /// Directives that come before the file: the predefined macros, then `-D`, `-U` and `-include`.
    pub preamble: String,
    /// The compiler's working folder.
    pub directory: PathBuf,
    /// Searched for `"file"` only.
    pub quote_folders: Vec<PathBuf>,
    /// Searched for `"file"` and `<file>`, in order.
    pub folders: Vec<PathBuf>,
    /// Those of them that hold the headers of other libraries.
    pub system_folders: Vec<PathBuf>,
    /// `-fvisibility=hidden`: a shared library exports only the names that are marked.
    pub hides_symbols: bool,
    pub dialect: Dialect,
    /// The folder of the link that the main file is compiled through. Its `"file"`s are looked for there.
    pub link_folder: Option<PathBuf>,
    /// What could not be followed of the command line.
    pub gaps: Vec<String>,
}

/// The flags that change a type, and that no macro tells of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Dialect {
    /// `-fshort-enums`: an enumeration has the smallest type that holds it.
    pub has_short_enums: bool,
    /// `-fpack-struct`: the most that a member is aligned, where no pragma says otherwise.
    pub packing: Option<u8>,
    /// `-fms-extensions`: a member with no name may be a struct that is declared elsewhere.
    pub embeds_named_records: bool,
}

/// A translation unit.
#[salsa::input(debug)]
pub struct Unit {
    #[returns(copy)]
    pub file: File,
    pub flags: Arc<Flags>,
    /// Tells it from the other units of its project, and says nothing of where the project lies. With none, its path does.
    #[default]
    #[returns(copy)]
    pub name: Option<Name>,
}

/// Why a part of the program is not fully analysed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, strum::EnumIter)]
pub enum GapKind {
    Unparsed,
    MissingInclude,
    UnknownFunction,
    Budget,
    Unsupported,
}
