//! What a command line of GCC or Clang means for us. A flag that may matter and is not followed becomes a gap.

use std::path::{Path, PathBuf};

use racelens_syntax::{Dialect, Flags};

use super::compiler::System;
use super::disk;
use super::spelling::{self, Flag};

/// Headers wrap the C library's functions in checks for this, and mean the same.
const UNFORTIFIED: &str = "#undef _FORTIFY_SOURCE\n#ifdef __KERNEL__\n#define __NO_FORTIFY\n#endif\n";

/// The `-f` flags that a predefined macro tells of, less any `no-` and `=value`. None makes the compiler load or write a file.
const FEATURES_WITH_MACROS: &str = "PIC pic PIE pie exceptions openmp openacc unsigned-char signed-char short-wchar short-enums \
    freestanding hosted inline gnu89-inline fast-math finite-math-only math-errno unsafe-math-optimizations rounding-math \
    signaling-nans signed-zeros trapping-math reciprocal-math associative-math stack-protector stack-protector-all \
    stack-protector-strong stack-protector-explicit cf-protection sanitize leading-underscore ms-compatibility \
    ms-compatibility-version msc-version gnuc-version";
const FLAGS_WITH_MACROS: [&str; 3] = ["-ansi", "-pthread", "-undef"];
/// Flags that change what the source means in ways that are not followed. Each may go on with a value.
const NOT_FOLLOWED: &str = "-mms-bitfields -malign-double -mstructure-size-boundary -funsigned-bitfields -fno-signed-bitfields \
    -fsso-struct -fplan9-extensions -fblocks -fplugin -fdirectives-only -fexec-charset -fwide-exec-charset";
/// The starts of the flags for warnings, debugging, dependency files, code generation and the linker.
const HARMLESS_STARTS: &str = "-W -g -M -f -l -L -o -x -z -Q -R -dM -dD -pedantic -static -shared -print- -save-temps -flto -nostdlib \
    -nostartfiles -nodefaultlibs -stdlib= -rtlib= -no-canonical-prefixes --param --coverage --driver-mode --no-warnings \
    --pedantic --static --shared --verbose --compile --debug --pipe";
const HARMLESS: &str = "- -- -c -S -E -C -P -H -v -w -s -r -p -pg -pipe -pie -no-pie -rdynamic -nostdinc++";

fn is_listed(list: &str, test: impl Fn(&str) -> bool) -> bool {
    list.split_whitespace().any(test)
}

#[derive(Default)]
pub struct CommandLine {
    directory: PathBuf,
    definitions: String,
    /// `-imacros` comes before any `-include`.
    macro_files: String,
    includes: String,
    quote_folders: Vec<Folder>,
    folders: Vec<Folder>,
    system_folders: Vec<Folder>,
    last_folders: Vec<Folder>,
    /// From the last `-iprefix`.
    prefix: String,
    sysroot: Option<PathBuf>,
    no_standard_folders: bool,
    hides_symbols: bool,
    dialect: Dialect,
    gaps: Vec<String>,
    /// What the compiler is told.
    pub target: Vec<String>,
}

enum Folder {
    At(PathBuf),
    /// The sysroot may be named later.
    InSysroot(String),
}

impl CommandLine {
    /// Takes more flags, whose paths are relative to `directory`.
    pub fn add(&mut self, directory: &Path, words: &[String]) {
        if self.directory.as_os_str().is_empty() {
            self.directory = directory.to_owned();
        }
        for flag in spelling::flags(directory, words) {
            match flag {
                Flag::Valued(name, value) => self.valued(directory, name, value.lines().next().unwrap_or_default()),
                Flag::Lone(word) => self.lone(word),
                Flag::Unread(name) => self.gaps.push(format!("can't read the flags in `@{name}`")),
            }
        }
    }

    fn valued(&mut self, directory: &Path, name: &str, value: &str) {
        let path = |value: &str| disk::join_lexically(directory, value);
        let folder = |value: &str| match value.strip_prefix('=').or_else(|| value.strip_prefix("$SYSROOT")) {
            Some(rest) => Folder::InSysroot(rest.to_owned()),
            None => Folder::At(path(value)),
        };
        let include = || {
            let file = Some(path(value)).filter(|file| file.is_file()).unwrap_or_else(|| value.into());
            format!("#include \"{}\"\n", file.display())
        };
        match name {
            "-D" if value.contains('=') => self.definitions += &format!("#define {}\n", value.replacen('=', " ", 1)),
            "-D" => self.definitions += &format!("#define {value} 1\n"),
            "-U" => self.definitions += &format!("#undef {value}\n"),
            "-include" => self.includes += &include(),
            "-imacros" => self.macro_files += &include(),
            "-I" if value == "-" => self.not_followed("-I-"),
            "-I" => self.folders.push(folder(value)),
            "-iquote" => self.quote_folders.push(folder(value)),
            "-isystem" => self.system_folders.push(folder(value)),
            "-idirafter" => self.last_folders.push(folder(value)),
            "-iprefix" => self.prefix = value.to_owned(),
            "-iwithprefix" => self.last_folders.push(folder(&(self.prefix.clone() + value))),
            "-iwithprefixbefore" => self.folders.push(folder(&(self.prefix.clone() + value))),
            "-iwithsysroot" => self.system_folders.push(Folder::InSysroot(value.to_owned())),
            "--sysroot" => {
                self.target.push(format!("--sysroot={}", path(value).display()));
                self.sysroot = Some(path(value));
            }
            "--target" if is_plain(value) => self.target.push(format!("--target={value}")),
            "-std" if is_plain(value) => self.target.push(format!("-std={value}")),
            "--target" | "-std" | "-specs" | "-ivfsoverlay" | "-B" => self.not_followed(&format!("{name} {value}")),
            _ => {}
        }
    }

    fn lone(&mut self, word: String) {
        let (name, value) = word.split_once('=').unwrap_or((&word, ""));
        let feature = name.strip_prefix("-fno-").or_else(|| name.strip_prefix("-f"));
        let is_on = !name.starts_with("-fno-");
        match feature {
            Some("visibility") => self.hides_symbols = matches!(value, "hidden" | "internal"),
            Some("short-enums") => self.dialect.has_short_enums = is_on,
            Some("ms-extensions") => self.dialect.embeds_named_records = is_on,
            Some("pack-struct") if is_on => {
                self.dialect.packing = Some(value.parse().ok().filter(|most: &u8| most.is_power_of_two()).unwrap_or(1));
            }
            Some("pack-struct") => self.dialect.packing = None,
            _ => {}
        }
        let has_macro = feature.is_some_and(|feature| is_listed(FEATURES_WITH_MACROS, |own| own == feature))
            || FLAGS_WITH_MACROS.contains(&name)
            || word.starts_with("-m")
            || word.starts_with("-O");
        let is_harmless = !word.starts_with('-')
            || is_listed(HARMLESS, |own| own == word)
            || is_listed(HARMLESS_STARTS, |start| word.starts_with(start));
        if word == "-nostdinc" {
            self.no_standard_folders = true;
        } else if is_listed(NOT_FOLLOWED, |own| own == name) {
            self.not_followed(&word);
        } else if has_macro && is_plain(&word) {
            self.target.push(word);
        } else if !is_harmless {
            self.not_followed(&word);
        }
    }

    fn not_followed(&mut self, flag: &str) {
        self.gaps.push(format!("the flag `{flag}` is not followed"));
    }

    pub fn into_flags(self, system: &System) -> Flags {
        let resolve = |folders: Vec<Folder>| {
            Vec::from_iter(folders.into_iter().map(|folder| match folder {
                Folder::At(path) => path,
                Folder::InSysroot(rest) => {
                    self.sysroot.as_deref().unwrap_or(Path::new("/")).join(rest.trim_start_matches('/'))
                }
            }))
        };
        let standard = system.folders.iter().filter(|_| !self.no_standard_folders).cloned();
        let system_folders = Vec::from_iter(resolve(self.system_folders).into_iter().chain(standard));
        let late = [system_folders.clone(), resolve(self.last_folders)].concat();
        // As in GCC, `-I` does not move a system folder forward, and a folder is searched once. `#include_next` needs both.
        let mut seen: Vec<PathBuf> = late.iter().map(|folder| disk::canonical(folder)).collect();
        let mut folders = resolve(self.folders);
        folders.retain(|folder| {
            let folder = disk::canonical(folder);
            !seen.contains(&folder) && {
                seen.push(folder);
                true
            }
        });
        folders.extend(late);
        Flags {
            system_folders,
            preamble: [&system.predefined, &self.definitions, UNFORTIFIED, &self.macro_files, &self.includes].concat(),
            directory: self.directory,
            quote_folders: resolve(self.quote_folders),
            folders,
            hides_symbols: self.hides_symbols,
            dialect: self.dialect,
            link_folder: None,
            gaps: [&self.gaps[..], &system.gaps].concat(),
        }
    }
}

/// It can't name a file, so it can't make the compiler load or write one.
fn is_plain(word: &str) -> bool {
    !word.contains("..") && word.chars().all(|c| c.is_ascii_alphanumeric() || "-=+_.:,".contains(c))
}
