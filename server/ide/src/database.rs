//! The salsa database. It reads each file through a [`FileSystem`] when a query first asks for it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use dashmap::{DashMap, DashSet};
use racelens_ir::Project;
use racelens_syntax::{Contents, Db, File, Unit, headers};
use salsa::{Durability, Setter};

pub trait FileSystem: Send + Sync {
    /// The one path by which a file is known, whether or not it exists.
    fn canonical(&self, path: &Path) -> PathBuf;
    fn read(&self, path: &Path) -> Contents;
}

/// A clone is a snapshot. A change waits until every other clone is gone, and cancels their work.
#[salsa::db]
#[derive(Clone)]
pub struct Database {
    storage: salsa::Storage<Self>,
    /// By each path that has been asked for, and by the canonical one.
    files: Arc<DashMap<PathBuf, File>>,
    file_system: Arc<dyn FileSystem>,
    /// The units that work has been done ahead for, each in a program of a project.
    used: Arc<DashSet<(Project, usize, Unit)>>,
    /// The folders that move with the project, if they are known.
    homes: Arc<[PathBuf]>,
}

#[salsa::db]
impl salsa::Database for Database {}

#[salsa::db]
impl Db for Database {
    fn file(&self, path: &Path) -> File {
        if let Some(file) = self.files.get(path) {
            return *file;
        }
        let canonical =
            if path.starts_with(headers::FOLDER) { path.to_owned() } else { self.file_system.canonical(path) };
        let create = || {
            File::builder(canonical.clone(), self.stored(&canonical))
                .is_outside(!self.homes.is_empty() && !self.is_at_home(&canonical))
                .durability(Durability::HIGH)
                .new(self)
        };
        let file = *self.files.entry(canonical.clone()).or_insert_with(create);
        self.files.insert(path.to_owned(), file);
        file
    }
}

impl Database {
    pub fn new(file_system: Arc<dyn FileSystem>) -> Self {
        Self::with_storage(file_system, salsa::Storage::default())
    }

    fn with_storage(file_system: Arc<dyn FileSystem>, storage: salsa::Storage<Self>) -> Self {
        let db = Self { storage, files: Arc::default(), file_system, used: Arc::default(), homes: Arc::default() };
        racelens_explore::install_checker(&db);
        db
    }

    /// Says which folders make up the project. It must come before any file is asked for.
    pub fn with_homes(self, homes: Vec<PathBuf>) -> Self {
        Self { homes: homes.into(), ..self }
    }

    pub fn is_at_home(&self, path: &Path) -> bool {
        self.homes.iter().any(|home| path.starts_with(home))
    }

    /// A database that tells `executed` about each query that it runs.
    pub fn observed(file_system: Arc<dyn FileSystem>, executed: impl Fn(String) + Send + Sync + 'static) -> Self {
        let observe = move |event: salsa::Event| {
            if let salsa::EventKind::WillExecute { database_key } = event.kind {
                executed(format!("{database_key:?}"));
            }
        };
        Self::with_storage(file_system, salsa::Storage::new(Some(Box::new(observe))))
    }

    pub(crate) fn is_first_use(&self, project: Project, position: usize, unit: Unit) -> bool {
        self.used.insert((project, position, unit))
    }

    fn stored(&self, path: &Path) -> Contents {
        headers::text(path).map_or_else(|| self.file_system.read(path), |text| Contents::Text(text.into()))
    }

    /// Says whether that is a change. A file that has changed once is expected to change again.
    pub fn set_contents(&mut self, file: File, contents: Contents) -> bool {
        let changed = *file.contents(self) != contents;
        if changed {
            file.set_contents(self).with_durability(Durability::LOW).to(contents);
        }
        changed
    }

    /// A file that is about to be edited. If no query has read it yet, its first edit then costs no more than a later one.
    pub fn file_to_edit(&mut self, path: &Path) -> File {
        let is_new = !self.files.contains_key(path);
        let file = self.file(path);
        if is_new {
            let contents = file.contents(self).clone();
            file.set_contents(self).with_durability(Durability::LOW).to(contents);
        }
        file
    }

    /// Reads a file again. Says whether it has changed.
    pub fn reload(&mut self, file: File) -> bool {
        self.set_contents(file, self.stored(file.path(self)))
    }

    /// Every file that any query has asked for.
    pub fn all_files(&self) -> Vec<File> {
        self.files.iter().map(|entry| *entry.value()).collect()
    }

    /// The files at or under a path that any query has asked for.
    pub fn known_files(&self, under: &Path) -> Vec<File> {
        let under = self.file_system.canonical(under);
        self.files.iter().filter(|entry| entry.key().starts_with(&under)).map(|entry| *entry.value()).collect()
    }
}
