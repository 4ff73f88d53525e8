//! Works out which files make up a project, and with which flags each is compiled.

pub mod advice;
mod compiler;
pub mod database;
pub mod disk;
mod flags;
mod loader;
mod relocation;
mod spelling;
mod targets;
mod windows;

use std::path::{Path, PathBuf};

use anyhow::Context;
use database::{Build, Entry};
use ignore::overrides::{Override, OverrideBuilder};
pub use loader::{Blueprint, Loader};

use crate::settings::{ProgramSettings, Settings};

pub fn is_c_file(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "c" || extension == "i")
}

/// A folder with its settings and its compilation database.
pub struct Root {
    pub path: PathBuf,
    pub settings: Settings,
    pub build: Build,
    /// Flags from the command line, and the folder that they are relative to.
    pub extra_flags: (PathBuf, Vec<String>),
}

fn patterns(root: &Path, globs: &[String]) -> anyhow::Result<Override> {
    let mut builder = OverrideBuilder::new(root);
    for glob in globs.iter().map(|glob| glob.trim_start_matches("./").trim_end_matches('/')) {
        // A pattern starts at the root, and one that names a folder takes in all that is in it.
        for form in [format!("/{glob}"), format!("/{glob}/**")] {
            builder.add(&form).with_context(|| format!("`{glob}` is not a valid pattern"))?;
        }
    }
    Ok(builder.build()?)
}

impl Root {
    pub fn open(path: PathBuf, settings: Settings) -> anyhow::Result<Self> {
        let build = database::read(&path, settings.compile_commands.as_deref())?;
        Ok(Self { build, ..Self::without_database(path, settings) })
    }

    pub fn without_database(path: PathBuf, settings: Settings) -> Self {
        Self { extra_flags: (path.clone(), Vec::new()), path, settings, build: Build::Unknown }
    }

    /// Those of its `compile_commands.json`, if it has one.
    pub fn entries(&self) -> Option<&[Entry]> {
        if let Build::Commands { entries, .. } = &self.build { Some(entries) } else { None }
    }

    /// Whether nothing says which flags its files need.
    pub fn lacks_flags(&self) -> bool {
        matches!(self.build, Build::Unknown) && self.extra_flags.1.is_empty() && self.settings.flags.is_empty()
    }

    /// The C files in a folder, or the first `most` that are found: those that the database has, if it has any there.
    pub fn files_in(&self, folder: &Path, most: usize) -> anyhow::Result<Vec<PathBuf>> {
        let excluded = patterns(&self.path, &self.settings.exclude)?;
        let is_wanted = |file: &PathBuf| !excluded.matched(file, false).is_whitelist();
        let is_inside =
            |entry: &&Entry| folder == self.path || entry.named.starts_with(folder) || entry.file.starts_with(folder);
        let listed = self.entries().into_iter().flatten().filter(is_inside).map(|entry| entry.named.clone());
        let mut files: Vec<PathBuf> = listed.filter(is_wanted).collect();
        if files.is_empty() {
            let found = ignore::WalkBuilder::new(folder)
                .sort_by_file_name(Ord::cmp)
                .build()
                .flatten()
                .map(ignore::DirEntry::into_path);
            files = found
                .filter(|path| path.extension().is_some_and(|extension| extension == "c") && path.is_file())
                .filter(is_wanted)
                .take(most)
                .collect();
        }
        files.sort();
        files.dedup();
        Ok(files)
    }

    pub fn excludes(&self, file: &Path) -> anyhow::Result<bool> {
        Ok(patterns(&self.path, &self.settings.exclude)?.matched(file, false).is_whitelist())
    }

    /// The programs that the settings declare, with their files.
    pub fn declared_programs(&self) -> anyhow::Result<Vec<(&ProgramSettings, Vec<PathBuf>)>> {
        let all = if self.settings.programs.is_empty() { Vec::new() } else { self.files_in(&self.path, usize::MAX)? };
        let programs = self.settings.programs.iter().map(|program| {
            let chosen = patterns(&self.path, &program.files)?;
            let files: Vec<_> = all.iter().filter(|file| chosen.matched(file, false).is_whitelist()).cloned().collect();
            anyhow::ensure!(!files.is_empty(), "no C file matches the program's `files`: {}", program.files.join(", "));
            Ok((program, files))
        });
        programs.collect()
    }

    /// The ways in which the database compiles a file. One that it has by two names is compiled under each.
    fn entries_of(&self, path: &Path) -> Vec<&Entry> {
        let (all, file) = (self.entries().unwrap_or_default(), disk::canonical(path));
        let named = Vec::from_iter(all.iter().filter(|entry| entry.named == path));
        if named.is_empty() { all.iter().filter(|entry| entry.file == file).collect() } else { named }
    }

    /// A file that the database lacks is compiled like the nearest one that it has.
    fn nearest_entry(&self, file: &Path) -> Option<&Entry> {
        let entries =
            self.entries().filter(|_| file.starts_with(&self.path) || self.settings.compile_commands.is_some());
        let nearness =
            |entry: &&Entry| entry.named.components().zip(file.components()).take_while(|(a, b)| a == b).count();
        entries?.iter().rev().max_by_key(nearness)
    }

    /// The files in other languages that the database has, and the settings do not exclude.
    fn foreign_files(&self) -> anyhow::Result<Vec<PathBuf>> {
        let Build::Commands { foreign, .. } = &self.build else { return Ok(Vec::new()) };
        let excluded = patterns(&self.path, &self.settings.exclude)?;
        Ok(foreign.iter().filter(|file| !excluded.matched(file, false).is_whitelist()).cloned().collect())
    }
}
