//! `compile_commands.json`.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use serde::Deserialize;

use super::{compiler, disk};

pub const FILE_NAME: &str = "compile_commands.json";

#[derive(Deserialize)]
#[serde(expecting = "an entry with `directory`, `file`, and `command` or `arguments`")]
struct RawEntry {
    #[serde(default)]
    directory: PathBuf,
    file: PathBuf,
    command: Option<String>,
    arguments: Option<Vec<String>>,
}

/// How one C file is compiled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub file: PathBuf,
    pub directory: PathBuf,
    pub compiler: Option<String>,
    pub flags: Vec<String>,
    /// What tells the executable or library that it is for from the others, if the name of its output does.
    pub target: Option<String>,
}

/// CMake and Meson keep each target's objects in a folder of their own. Automake may put the target's name before the file's.
fn target(directory: &Path, file: &Path, flags: &[String]) -> Option<String> {
    let output = directory.join(flags.iter().skip_while(|flag| *flag != "-o").nth(1)?);
    let is_in_cmake = |folder: &Path| folder.parent().is_some_and(|above| above.ends_with("CMakeFiles"));
    // The folders that the build itself lies in may have any name.
    let mut folders = output.ancestors().skip(1).take_while(|folder| !directory.starts_with(folder));
    let own =
        folders.find(|folder| is_in_cmake(folder) || folder.extension().is_some_and(|extension| extension == "p"));
    let prefix = || output.file_stem()?.to_str()?.strip_suffix(file.file_stem()?.to_str()?)?.strip_suffix('-');
    Some(own.map(Path::to_owned).or_else(|| Some(directory.join(prefix()?)))?.to_string_lossy().into_owned())
}

/// The database of a project, where builds usually put it.
pub fn find(root: &Path) -> Option<PathBuf> {
    ["", "build"].into_iter().map(|folder| root.join(folder).join(FILE_NAME)).find(|path| path.exists())
}

/// The entries for C files. `path` is the file or its folder.
pub fn read(path: &Path) -> anyhow::Result<Vec<Entry>> {
    let path = if path.is_file() || path.ends_with(FILE_NAME) { path.to_owned() } else { path.join(FILE_NAME) };
    parse(&path).with_context(|| format!("can't read {}", path.display()))
}

fn parse(path: &Path) -> anyhow::Result<Vec<Entry>> {
    let raw: Vec<RawEntry> = serde_json::from_str(&disk::read_text(path)?.context("it does not exist")?)?;
    let folder =
        disk::canonical(path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new(".")));
    let (mut entries, mut seen) = (Vec::new(), std::collections::HashSet::new());
    for RawEntry { directory, file, command, arguments } in raw {
        let words = match (arguments, command) {
            (Some(arguments), _) => arguments,
            (None, Some(command)) => shlex::split(&command)
                .with_context(|| format!("the command for {} has an open quote", file.display()))?,
            (None, None) => bail!("the entry for {} has neither `command` nor `arguments`", file.display()),
        };
        let directory = folder.join(directory);
        let is_c = super::is_c_file(&file);
        let file = disk::canonical(&directory.join(file));
        // A file that is compiled several times, as for a static and a shared library, is taken the first way.
        if is_c && seen.insert(file.clone()) {
            let compiler = words.iter().take(3).find(|word| compiler::compiler_name(word).is_some()).cloned();
            entries.push(Entry {
                target: target(&directory, &file, &words),
                file,
                directory,
                compiler,
                flags: words.into_iter().skip(1).collect(),
            });
        }
    }
    Ok(entries)
}
