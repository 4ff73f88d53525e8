//! What a compiler's command line means for us. Flags that we don't know are ignored.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use racelens_syntax::Flags;

use super::compiler::System;
use super::disk;

/// Flags that take the next word, and mean nothing here.
const IGNORED_WITH_VALUE: [&str; 14] = [
    "-o",
    "-MF",
    "-MT",
    "-MQ",
    "-x",
    "-Xlinker",
    "-Xassembler",
    "-mllvm",
    "-arch",
    "-L",
    "-l",
    "-T",
    "-include-pch",
    "--param",
];
const TARGET_FLAGS: [&str; 7] =
    ["-ansi", "-funsigned-char", "-fsigned-char", "-fno-signed-char", "-fshort-wchar", "-ffreestanding", "-pthread"];
/// Response files inside one another.
const MAX_RESPONSE_DEPTH: usize = 8;

#[derive(Default)]
pub struct CommandLine {
    directory: PathBuf,
    definitions: String,
    includes: String,
    quote_folders: Vec<PathBuf>,
    folders: Vec<PathBuf>,
    system_folders: Vec<PathBuf>,
    last_folders: Vec<PathBuf>,
    no_standard_folders: bool,
    hides_symbols: bool,
    /// What the compiler is told.
    pub target: Vec<String>,
}

impl CommandLine {
    /// Takes more flags, whose paths are relative to `directory`.
    pub fn add(&mut self, directory: &Path, words: &[String]) {
        if self.directory.as_os_str().is_empty() {
            self.directory = directory.to_owned();
        }
        self.read(directory, words, 0);
    }

    fn read(&mut self, directory: &Path, words: &[String], depth: usize) {
        let mut words = words.iter().map(String::as_str).filter(|word| !matches!(*word, "-Xclang" | "-Xpreprocessor"));
        while let Some(word) = words.next() {
            if IGNORED_WITH_VALUE.contains(&word) {
                words.next();
                continue;
            }
            let names = [
                "-D",
                "-U",
                "-I",
                "-iquote",
                "-isystem",
                "-idirafter",
                "-include",
                "-imacros",
                "-isysroot",
                "--sysroot=",
                "--sysroot",
                "--target=",
                "-target",
            ];
            let Some((name, attached)) = names.into_iter().find_map(|name| Some((name, word.strip_prefix(name)?)))
            else {
                self.lone(directory, word, depth);
                continue;
            };
            let Some(value) = Some(attached).filter(|value| !value.is_empty()).or_else(|| words.next()) else { return };
            let value = value.lines().next().unwrap_or_default();
            let path = directory.join(value);
            // Writing to a string can't fail.
            let _ = match name {
                "-D" => writeln!(
                    self.definitions,
                    "#define {}",
                    if value.contains('=') { value.replacen('=', " ", 1) } else { format!("{value} 1") }
                ),
                "-U" => writeln!(self.definitions, "#undef {value}"),
                "-include" | "-imacros" => writeln!(
                    self.includes,
                    "#include \"{}\"",
                    if path.is_file() { &path } else { Path::new(value) }.display()
                ),
                _ => Ok(()),
            };
            match name {
                "-I" => self.folders.push(path),
                "-iquote" => self.quote_folders.push(path),
                "-isystem" => self.system_folders.push(path),
                "-idirafter" => self.last_folders.push(path),
                "-isysroot" | "--sysroot=" | "--sysroot" => self.target.push(format!("--sysroot={}", path.display())),
                "--target=" | "-target" if is_plain(value) => self.target.push(format!("--target={value}")),
                _ => {}
            }
        }
    }

    fn lone(&mut self, directory: &Path, word: &str, depth: usize) {
        if let Some(passed) = word.strip_prefix("-Wp,") {
            self.read(directory, &passed.split(',').map(str::to_owned).collect::<Vec<_>>(), MAX_RESPONSE_DEPTH);
        } else if let Some(name) = word.strip_prefix('@').filter(|_| depth < MAX_RESPONSE_DEPTH) {
            let text = disk::read_source(&directory.join(name)).ok().flatten();
            let words = text.and_then(|(text, _)| shlex::split(&text)).unwrap_or_default();
            // Only the first of several is followed further, which rules out exponential growth.
            self.read(
                directory,
                &words,
                if words.iter().filter(|word| word.starts_with('@')).count() > 1 {
                    MAX_RESPONSE_DEPTH
                } else {
                    depth + 1
                },
            );
        } else if TARGET_FLAGS.contains(&word)
            || ((word.starts_with("-std=") || word.starts_with("-m")) && is_plain(word))
        {
            self.target.push(word.to_owned());
        }
        self.no_standard_folders |= word == "-nostdinc";
        if let Some(visibility) = word.strip_prefix("-fvisibility=") {
            self.hides_symbols = matches!(visibility, "hidden" | "internal");
        }
    }

    pub fn into_flags(self, system: &System) -> Flags {
        let standard = system.folders.iter().filter(|_| !self.no_standard_folders).cloned();
        let system_folders = Vec::from_iter(self.system_folders.into_iter().chain(standard));
        let late = [&system_folders[..], &self.last_folders].concat();
        // As in GCC, `-I` does not move a system folder forward, and a folder is searched once. `#include_next` needs both.
        let mut seen: Vec<PathBuf> = late.iter().map(|folder| disk::canonical(folder)).collect();
        let mut folders = self.folders;
        folders.retain(|folder| {
            let folder = disk::canonical(folder);
            !seen.contains(&folder) && {
                seen.push(folder);
                true
            }
        });
        folders.extend(late);
        let preamble = [system.predefined.as_str(), &self.definitions, &self.includes].concat();
        Flags {
            system_folders,
            preamble,
            directory: self.directory,
            quote_folders: self.quote_folders,
            folders,
            hides_symbols: self.hides_symbols,
        }
    }
}

/// It can't name a file, so it can't make the compiler load or write one.
fn is_plain(word: &str) -> bool {
    !word.contains("..") && word.chars().all(|c| c.is_ascii_alphanumeric() || "-=+_.:".contains(c))
}
