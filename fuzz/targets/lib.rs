//! A database that holds one file, and the built-in headers.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use racelens_ide::{Database, FileSystem};
use racelens_syntax::{Contents, Db, Flags, Unit, headers};

struct OneFile(Arc<str>);

impl FileSystem for OneFile {
    fn canonical(&self, path: &Path) -> PathBuf {
        path.to_owned()
    }

    fn read(&self, path: &Path) -> Contents {
        if path == Path::new("/main.c") { Contents::Text(self.0.clone()) } else { Contents::Missing }
    }
}

pub fn with_unit(bytes: &[u8], work: impl FnOnce(&Database, Unit) + Send) {
    racelens_ide::pool().install(|| {
        let db = Database::new(Arc::new(OneFile(String::from_utf8_lossy(bytes).into())));
        let flags = Flags { preamble: headers::PREDEFINED.into(), folders: vec![headers::FOLDER.into()], ..Flags::default() };
        work(&db, Unit::new(&db, db.file(Path::new("/main.c")), flags.into()));
    });
}
