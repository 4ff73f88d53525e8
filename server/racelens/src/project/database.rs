//! `compile_commands.json`, and `compile_flags.txt`.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use serde::Deserialize;

use super::relocation::Relocation;
use super::spelling::{self, Flag};
use super::targets::Links;
use super::{compiler, disk, windows};

pub const FILE_NAME: &str = "compile_commands.json";
pub const FLAGS_FILE_NAME: &str = "compile_flags.txt";

/// The languages whose code may run beside the C and call it, by their extensions. A function in assembly is a gap where it is called.
const FOREIGN_EXTENSIONS: &str = "cc cp cpp cxx c++ C CPP ii cppm ixx m mm M cu hip f f90 F F90 d rs swift zig";
/// Programs that only start the compiler.
const LAUNCHERS: [&str; 6] = ["ccache", "sccache", "distcc", "icecc", "buildcache", "env"];

#[derive(Deserialize)]
#[serde(expecting = "an entry with `directory`, `file`, and `command` or `arguments`")]
struct RawEntry {
    #[serde(default)]
    directory: String,
    file: String,
    command: Option<String>,
    arguments: Option<Vec<String>>,
}

/// One way in which a C file is compiled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub file: PathBuf,
    /// The same file as the build names it, which may be by a link.
    pub named: PathBuf,
    pub directory: PathBuf,
    pub compiler: Option<String>,
    /// As GCC spells them.
    pub flags: Vec<String>,
    /// What tells the executables and libraries that it is for from the others, as far as that is known.
    pub targets: Vec<String>,
}

/// What is known of how a project is built.
#[derive(Debug, Default)]
pub enum Build {
    #[default]
    Unknown,
    /// The flags of every file, and the folder that they are relative to.
    Flags(PathBuf, Vec<String>),
    Commands {
        entries: Vec<Entry>,
        /// The files in other languages.
        foreign: Vec<PathBuf>,
    },
}

/// Where a project's database may be, in the order of preference. `given` is the file or the folder that the user has named.
pub fn places(root: &Path, given: Option<&Path>) -> Vec<PathBuf> {
    match given.map(|given| root.join(given)) {
        Some(file) if file.is_file() || file.ends_with(FILE_NAME) => vec![file],
        Some(folder) => vec![folder.join(FILE_NAME), folder.join(FLAGS_FILE_NAME)],
        None => vec![root.join(FILE_NAME), root.join("build").join(FILE_NAME), root.join(FLAGS_FILE_NAME)],
    }
}

pub fn is_in(root: &Path) -> bool {
    places(root, None).iter().any(|place| place.exists())
}

/// One that is `given` must exist.
pub fn read(root: &Path, given: Option<&Path>) -> anyhow::Result<Build> {
    let places = places(root, given);
    let Some(path) = places.iter().find(|place| place.exists()).or(given.and(places.first())) else {
        return Ok(Build::Unknown);
    };
    parse(&disk::canonical_folder(path), root).with_context(|| format!("can't read {}", path.display()))
}

fn parse(path: &Path, root: &Path) -> anyhow::Result<Build> {
    let text = disk::read_text(path)?.context("it does not exist")?;
    let folder_of = |path: &Path| path.parent().unwrap_or(path).to_owned();
    if path.ends_with(FLAGS_FILE_NAME) {
        let lines = text.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty());
        return Ok(Build::Flags(folder_of(path), lines.map(str::to_owned).collect()));
    }
    let raw: Vec<RawEntry> = serde_json::from_str(&text)?;
    // A database that is reached through a link is mostly written for where it really lies.
    let (real, named) = (folder_of(&disk::canonical(path)), folder_of(path));
    let has_files = |folder: &&PathBuf| raw.iter().any(|entry| entry.paths(folder, &slashed).1.is_file());
    let folder = [&real, &named].into_iter().find(has_files).unwrap_or(&real);
    let relocation = relocation(&raw, folder, root);
    let moved = |word: &str| relocation.as_ref().map_or_else(|| word.to_owned(), |own| own.apply(word));
    let links = Links::read(&real, moved);
    let (mut entries, mut foreign) = (Vec::new(), Vec::new());
    for raw in raw {
        let (directory, named) = raw.paths(folder, &|path| slashed(&moved(path)));
        let (compiler, flags) = raw.command(&directory, &named)?;
        let flags = Vec::from_iter(flags.iter().map(|word| moved(word)));
        let parsed = spelling::flags(&directory, &flags);
        let value_of = |wanted| {
            parsed.iter().rev().find_map(|flag| match flag {
                Flag::Valued(name, value) if *name == wanted => Some(value.as_str()),
                _ => None,
            })
        };
        let file = disk::canonical(&named);
        match language(&named, value_of("-x")) {
            Language::C => {
                let targets = value_of("-o").map(|object| links.targets(&directory, &named, &slashed(object)));
                entries.push(Entry { file, named, directory, compiler, flags, targets: targets.unwrap_or_default() });
            }
            Language::Foreign => foreign.push(file),
            Language::Other => {}
        }
    }
    foreign.sort();
    foreign.dedup();
    Ok(Build::Commands { entries, foreign })
}

fn slashed(path: &str) -> String {
    path.replace('\\', "/")
}

/// There is none if the files are where the database says: in the project, or anywhere if the database is not in it either.
fn relocation(raw: &[RawEntry], folder: &Path, root: &Path) -> Option<Relocation> {
    let files = Vec::from_iter(raw.iter().map(|entry| entry.paths(folder, &slashed).1));
    let is_in_place = |file: &PathBuf| file.is_file() && (file.starts_with(root) || !folder.starts_with(root));
    if files.iter().any(is_in_place) {
        return None;
    }
    let recorded = Vec::from_iter(files.iter().map(|file| slashed(&file.to_string_lossy())));
    let found = Relocation::find(&recorded, &Vec::from_iter([root].into_iter().chain(folder.ancestors().take(2))))?;
    // Files that are there are given up only for a copy of them all.
    let is_copy = |file: &String| !Path::new(file).is_file() || Path::new(&found.apply(file)).is_file();
    let kept = recorded.iter().filter(|file| is_copy(file)).count();
    (2 * kept > recorded.len()).then_some(found)
}

enum Language {
    C,
    Foreign,
    /// Assembly, a header or a resource.
    Other,
}

/// `given` is the value of `-x`.
fn language(file: &Path, given: Option<&str>) -> Language {
    let extension = file.extension().unwrap_or_default();
    match given.filter(|given| *given != "none") {
        Some("c" | "cpp-output") => Language::C,
        Some(other) if other.starts_with("assembler") || other.ends_with("header") => Language::Other,
        Some(_) => Language::Foreign,
        None if super::is_c_file(file) => Language::C,
        None if FOREIGN_EXTENSIONS.split(' ').any(|own| own == extension) => Language::Foreign,
        None => Language::Other,
    }
}

impl RawEntry {
    /// Its folder and its file. `here` says how a recorded path is spelled now.
    fn paths(&self, folder: &Path, here: &dyn Fn(&str) -> String) -> (PathBuf, PathBuf) {
        let from = |folder: &Path, path: &str| match here(path) {
            path if windows::has_drive(&path) => PathBuf::from(path),
            path => disk::join_lexically(folder, path),
        };
        let directory = from(folder, &self.directory);
        let file = from(&directory, &self.file);
        (directory, if file.is_absolute() { disk::canonical_folder(&file) } else { file })
    }

    /// Its compiler and its flags.
    fn command(&self, directory: &Path, file: &Path) -> anyhow::Result<(Option<String>, Vec<String>)> {
        let words = match (&self.arguments, &self.command) {
            (Some(arguments), _) => arguments.clone(),
            (None, Some(command)) => {
                let split = if windows::is_command(command) { windows::split } else { shlex::split };
                split(command).with_context(|| format!("the command for {} has an open quote", self.file))?
            }
            (None, None) => bail!("the entry for {} has neither `command` nor `arguments`", self.file),
        };
        let is_known = |word: &String| compiler::compiler_name(word).is_some() || windows::is_cl(word);
        let is_launcher = |word: &String| LAUNCHERS.iter().any(|name| Path::new(word).ends_with(name));
        let start =
            words.iter().take(3).position(is_known).or_else(|| words.iter().position(|word| !is_launcher(word)));
        let Some((compiler, flags)) = start.and_then(|start| words[start..].split_first()) else {
            return Ok((None, Vec::new()));
        };
        let is_cl = windows::is_cl(compiler) || flags.first().is_some_and(|flag| windows::is_cl(flag));
        Ok((Some(compiler.clone()), if is_cl { windows::translated(directory, flags, file) } else { flags.to_vec() }))
    }
}
