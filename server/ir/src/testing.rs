//! A database with one file, for the tests that stand beside each stage.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use racelens_syntax::{Contents, Db, File, Flags, Unit, headers};
use rustc_hash::FxHashMap;

use crate::options::Options;
use crate::program::{self, Program, Project};

const MAIN: &str = "/main.c";

#[salsa::db]
#[derive(Clone, Default)]
struct OneFile {
    storage: salsa::Storage<Self>,
    text: Arc<str>,
    files: Arc<Mutex<FxHashMap<PathBuf, File>>>,
}

#[salsa::db]
impl salsa::Database for OneFile {}

#[salsa::db]
impl Db for OneFile {
    fn file(&self, path: &Path) -> File {
        let text = if path == Path::new(MAIN) { Some(self.text.clone()) } else { headers::text(path).map(Arc::from) };
        let create = || File::new(self, path.to_owned(), text.map_or(Contents::Missing, Contents::Text));
        *self.files.lock().unwrap_or_else(PoisonError::into_inner).entry(path.to_owned()).or_insert_with(create)
    }
}

/// Does some work on the program that a text makes with the built-in headers.
pub fn with_program<T>(text: &str, work: impl FnOnce(&dyn Db, Program<'_>) -> T) -> T {
    let db = OneFile { text: text.into(), ..OneFile::default() };
    let flags =
        Flags { preamble: headers::PREDEFINED.into(), folders: vec![headers::FOLDER.into()], ..Flags::default() };
    let unit = Unit::new(&db, db.file(Path::new(MAIN)), Arc::new(flags));
    let project = Project::new(&db, vec![unit], Arc::default(), Vec::new(), Options::default());
    work(&db, program::programs(&db, project)[0])
}
