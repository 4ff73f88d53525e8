//! From the paths and flags of a command line to the projects that it means.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use racelens_ide::{Database, Project};
use racelens_syntax::{Contents, Db};

use crate::cli::InputArgs;
use crate::project::{Loader, Root, database, disk};
use crate::settings::{self, ProgramSettings, Settings};

/// A link to a file stays, since the compiler looks for headers beside it.
fn resolved(path: &Path) -> PathBuf {
    if path.is_dir() { disk::canonical(path) } else { disk::canonical_folder(path) }
}

/// The nearest folder, from the first path upwards, that has settings. Failing that, one that has a database.
fn find_root(first: &Path, current: &Path) -> PathBuf {
    let folder = if first.is_dir() { first } else { first.parent().unwrap_or(first) };
    let with_settings = folder.ancestors().find(|folder| folder.join(settings::FILE_NAME).exists());
    // A stray database far above, as in a home folder, is not this project's.
    let with_database = || {
        folder
            .ancestors()
            .take_while(|above| *above == folder || above.starts_with(current))
            .find(|folder| database::is_in(folder))
    };
    with_settings
        .or_else(with_database)
        .unwrap_or(if first.is_file() && folder.starts_with(current) { current } else { folder })
        .to_owned()
}

/// The folders that are taken to move with the project: the nearest that hold its root and its C files. The file system's
/// own root is never one of them, or the system's headers would be the project's.
fn homes<'a>(root: &'a Path, current: &'a Path, files: impl Iterator<Item = &'a PathBuf>) -> Vec<PathBuf> {
    let mut folders = vec![root];
    if root.starts_with(current) {
        folders.push(current);
    }
    folders.extend(files.filter_map(|file| file.parent()));
    let mut homes: Vec<&Path> = Vec::new();
    'folders: for folder in folders.into_iter().filter(|folder| folder.parent().is_some()) {
        for home in &mut homes {
            let common = home.ancestors().find(|above| folder.starts_with(above));
            if let Some(common) = common.filter(|common| common.parent().is_some()) {
                *home = common;
                continue 'folders;
            }
        }
        homes.push(folder);
    }
    homes.into_iter().map(Path::to_owned).collect()
}

fn load(db: Database, root: &Root, current: &Path, given: &[PathBuf]) -> anyhow::Result<(Database, Vec<Project>)> {
    let paths: Vec<PathBuf> = given.iter().map(|path| resolved(path)).collect();
    let mut groups = if paths.iter().all(|path| *path == root.path) { root.declared_programs()? } else { Vec::new() };
    let undeclared = ProgramSettings::default();
    if groups.is_empty() {
        let mut files = Vec::new();
        for path in paths.iter().chain(paths.is_empty().then_some(&root.path)) {
            let found = if path.is_dir() { root.files_in(path, usize::MAX)? } else { vec![path.clone()] };
            if found.is_empty() {
                bail!("there is no C file in {}", path.display());
            }
            files.extend(found);
        }
        groups.push((&undeclared, files));
    }
    let homes = homes(&root.path, current, groups.iter().flat_map(|(_, files)| files));
    let mut loader = Loader::new(db.with_homes(homes));
    // A file that was asked for must be readable. One of many that were found becomes a gap, unless all are like it.
    let cause = |path: &PathBuf| match loader.db.file(path).contents(&loader.db) {
        Contents::Text(_) => None,
        Contents::Missing => Some(format!("can't read {}: it does not exist", path.display())),
        Contents::Refused(reason) => Some(format!("can't read {}: {reason}", path.display())),
    };
    let all = groups.iter().flat_map(|(_, files)| files).map(cause).collect::<Option<Vec<_>>>();
    if let Some(cause) = given.iter().filter(|path| !path.is_dir()).find_map(cause).or_else(|| all?.into_iter().next())
    {
        bail!(cause);
    }
    let mut projects = Vec::new();
    for (key, (program, files)) in groups.iter().enumerate() {
        projects.push(loader.project(key.to_string(), root, program, files)?);
    }
    Ok((loader.db, projects))
}

pub(crate) struct Input {
    pub root: Root,
    /// The current folder.
    pub current: PathBuf,
    /// No path on the command line is absolute.
    pub is_named_from_here: bool,
    paths: Vec<PathBuf>,
}

impl Input {
    /// Finds the project's root, and reads its settings. `output` has those of the command's own flags.
    pub fn locate(args: InputArgs, output: Settings) -> anyhow::Result<Self> {
        let InputArgs { paths, database, memory_model, checks, without, compiler, flags } = args;
        let current = disk::canonical(&std::env::current_dir().context("can't find the current folder")?);
        let root_path = find_root(&paths.first().map_or(current.clone(), |first| resolved(first)), &current);
        let is_named_from_here = paths.iter().chain(&database).all(|path| path.is_relative());
        let compile_commands = database.map(|folder| current.join(folder));
        let has_database = compile_commands.is_some();
        let given = Settings { memory_model, checks, without, compiler, compile_commands, ..output };
        let settings = Settings::load(&root_path)?.under(given);
        let root = Root { extra_flags: (current.clone(), flags), ..Root::open(root_path, settings)? };
        if has_database && root.entries().is_some_and(<[_]>::is_empty) {
            bail!("the compilation database lists no C file");
        }
        // With no path, the current folder is meant, even where the settings are further up.
        let paths =
            if paths.is_empty() && !has_database && current != root.path { vec![current.clone()] } else { paths };
        Ok(Self { root, current, is_named_from_here, paths })
    }

    pub fn load(&self, db: Database) -> anyhow::Result<(Database, Vec<Project>)> {
        load(db, &self.root, &self.current, &self.paths)
    }
}
