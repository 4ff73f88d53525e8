//! Which executables and libraries a build puts each object file into.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::disk;

/// What the link commands of a build say, where CMake or Meson has left them beside its database.
#[derive(Default)]
pub(super) struct Links {
    /// For each object file, what it is linked into.
    outputs: HashMap<PathBuf, Vec<String>>,
}

/// The words of a line of Ninja's, where `$` escapes a space or a colon. A colon is a word of its own.
fn ninja_words(line: &str) -> Vec<String> {
    let (mut words, mut chars) = (vec![String::new()], line.chars());
    while let Some(c) = chars.next() {
        match c {
            ' ' => words.push(String::new()),
            ':' => words.extend([":".to_owned(), String::new()]),
            '$' => words.last_mut().into_iter().for_each(|word| word.extend(chars.next())),
            _ => words.last_mut().into_iter().for_each(|word| word.push(c)),
        }
    }
    words.retain(|word| !word.is_empty());
    words
}

fn text_of(path: &Path) -> String {
    disk::read_text(path).ok().flatten().unwrap_or_default()
}

impl Links {
    /// `moved` takes a path that the build has recorded to where that is now.
    pub fn read(build: &Path, moved: impl Fn(&str) -> String) -> Self {
        let mut links = Self::default();
        for line in text_of(&build.join("build.ninja")).replace("$\n", "").lines() {
            let words = line.strip_prefix("build ").map(ninja_words).unwrap_or_default();
            let mut sides = words.split(|word| word == ":");
            if let (Some([output, ..]), Some([rule, inputs @ ..])) = (sides.next(), sides.next())
                && rule.contains("_LINKER")
            {
                let objects = inputs.iter().take_while(|input| !input.starts_with('|'));
                links.add(build, objects.map(|object| moved(object)), &build.join(output));
            }
        }
        for target in text_of(&build.join("CMakeFiles/TargetDirectories.txt")).lines() {
            let target = PathBuf::from(moved(target));
            let commands = text_of(&target.join("link.txt"));
            let words = commands.lines().filter_map(shlex::split).flatten();
            links.add(target.ancestors().nth(2).unwrap_or(build), words.map(|word| moved(&word)), &target);
        }
        links
    }

    fn add(&mut self, folder: &Path, inputs: impl Iterator<Item = String>, output: &Path) {
        for object in inputs.filter(|input| input.ends_with(".o") || input.ends_with(".obj")) {
            let object = disk::canonical(&disk::join_lexically(folder, object));
            self.outputs.entry(object).or_default().push(output.to_string_lossy().into_owned());
        }
    }

    /// What tells the programs of an object file from the others. With no link command, its name may.
    pub fn targets(&self, directory: &Path, source: &Path, object: &str) -> Vec<String> {
        let object = disk::join_lexically(directory, object);
        let linked = self.outputs.get(&disk::canonical(&object)).cloned();
        linked.unwrap_or_else(|| Vec::from_iter(named_target(directory, source, &object)))
    }
}

/// CMake and Meson keep each target's objects in a folder of their own. Automake may put the target's name before the file's.
fn named_target(directory: &Path, source: &Path, object: &Path) -> Option<String> {
    let is_in_cmake = |folder: &Path| folder.parent().is_some_and(|above| above.ends_with("CMakeFiles"));
    // The folders that the build itself lies in may have any name.
    let mut folders = object.ancestors().skip(1).take_while(|folder| !directory.starts_with(folder));
    let own =
        folders.find(|folder| is_in_cmake(folder) || folder.extension().is_some_and(|extension| extension == "p"));
    let prefix = || object.file_stem()?.to_str()?.strip_suffix(source.file_stem()?.to_str()?)?.strip_suffix('-');
    Some(own.map(Path::to_owned).or_else(|| Some(directory.join(prefix()?)))?.to_string_lossy().into_owned())
}
