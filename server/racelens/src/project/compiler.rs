//! Asks the system's compiler for its predefined macros and include folders.
//!
//! Opening a project must not run the project's programs. So only a compiler that is found on PATH, or that the user
//! has named, is run, in a neutral folder, and with no flags but those that choose a sysroot or change a predefined macro.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::bail;
use racelens_syntax::headers;

use super::windows;

/// What Clang calls the target of `cl`.
const WINDOWS_TARGET: &str = "x86_64-pc-windows-msvc";

#[derive(Clone, Debug)]
pub struct System {
    pub predefined: String,
    pub folders: Vec<PathBuf>,
    /// Why these may not be the build's own.
    pub gaps: Vec<String>,
}

/// A compiler and its flags.
type Question = (PathBuf, Vec<String>);

/// The compiler that the user has named, the one that the build has used, and the flags.
type Request = (Option<PathBuf>, Option<String>, Vec<String>);

#[derive(Default)]
pub struct Compilers {
    answers: HashMap<Question, Option<Arc<System>>>,
    systems: HashMap<Request, Arc<System>>,
}

fn on_path(name: &str) -> Option<PathBuf> {
    let folders =
        std::env::split_paths(&std::env::var_os("PATH")?).filter(|folder| folder.is_absolute()).collect::<Vec<_>>();
    folders
        .into_iter()
        .map(|folder| folder.join(format!("{name}{}", std::env::consts::EXE_SUFFIX)))
        .find(|path| path.is_file())
}

/// The name of a C compiler, as in `gcc-12` or `arm-none-eabi-gcc`, without its folder.
pub fn compiler_name(program: &str) -> Option<&str> {
    let name = program.rsplit(['/', '\\']).next()?.trim_end_matches(".exe");
    matches!(without_version(name).rsplit('-').next()?, "cc" | "gcc" | "clang").then_some(name)
}

fn without_version(name: &str) -> &str {
    name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.').trim_end_matches('-')
}

/// A compiler to ask in place of the build's own.
struct Choice {
    compiler: Option<PathBuf>,
    /// What makes it compile for the build's target.
    flags: Vec<String>,
    gap: Option<String>,
}

/// The build's compiler, or else Clang for its target, or else the host's.
fn choose(recorded: Option<&str>, flags: &[String]) -> Choice {
    let found = |compiler| Choice { compiler, flags: Vec::new(), gap: None };
    let name = recorded.and_then(compiler_name);
    let own = name.and_then(|name| on_path(name).or_else(|| on_path(without_version(name))));
    if own.is_some() {
        return found(own);
    }
    let host = || ["cc", "gcc", "clang"].into_iter().find_map(on_path);
    let target = match (recorded, name.map(without_version)) {
        _ if flags.iter().any(|flag| flag.starts_with("--target=")) => return found(on_path("clang").or_else(host)),
        (Some(program), None) if windows::is_cl(program) => Some(WINDOWS_TARGET),
        (_, Some(name)) => name.rsplit_once('-').map(|(target, _)| target),
        (None, None) => return found(host()),
        (Some(_), None) => None,
    };
    if name.is_some() && target.is_none() {
        return found(host());
    }
    let program = recorded.and_then(|program| program.rsplit(['/', '\\']).next()).unwrap_or_default();
    let gap = |whose| Some(format!("the compiler `{program}` can't be asked for its macros, so {whose} are used"));
    match on_path("clang").zip(target) {
        Some((clang, target)) => Choice {
            compiler: Some(clang),
            flags: vec![format!("--target={target}")],
            gap: gap("Clang's for its target"),
        },
        None => Choice { gap: gap("the host's"), ..found(host()) },
    }
}

fn ask(compiler: &Path, flags: &[String]) -> Option<System> {
    let mut command = Command::new(compiler);
    command.args(flags).args(["-x", "c", "-E", "-dM", "-v", "-"]).env("LC_ALL", "C").current_dir(std::env::temp_dir());
    let output = command.stdin(Stdio::null()).output().ok().filter(|output| output.status.success())?;
    let log = String::from_utf8_lossy(&output.stderr);
    let listed = log
        .lines()
        .skip_while(|line| !line.starts_with("#include <...>"))
        .skip(1)
        .take_while(|line| line.starts_with(' '));
    let folders =
        listed.filter(|line| !line.ends_with("(framework directory)")).map(|line| PathBuf::from(line.trim())).collect();
    // Older compilers list the operators that we provide ourselves.
    let macros = String::from_utf8_lossy(&output.stdout);
    let predefined: String = macros
        .split_inclusive('\n')
        .filter(|line| line.starts_with("#define ") && !line.starts_with("#define __has_"))
        .collect();
    (!predefined.is_empty()).then_some(System { predefined, folders, gaps: Vec::new() })
}

impl Compilers {
    /// `named` is the user's own choice, and `recorded` is the program in a compilation database.
    pub fn system(
        &mut self,
        named: Option<&Path>,
        recorded: Option<&str>,
        flags: &[String],
    ) -> anyhow::Result<Arc<System>> {
        let key = (named.map(Path::to_owned), recorded.map(str::to_owned), flags.to_vec());
        if let Some(system) = self.systems.get(&key) {
            return Ok(system.clone());
        }
        let choice = match named {
            Some(named) => {
                let compiler =
                    if named.components().count() > 1 { super::disk::canonical(named) } else { named.into() };
                Choice { compiler: Some(compiler), flags: Vec::new(), gap: None }
            }
            None => choose(recorded, flags),
        };
        let all = [&choice.flags, flags].concat();
        let mut system = match (choice.compiler.and_then(|compiler| self.with_known_flags(&compiler, &all)), named) {
            (Some(system), _) => system,
            (None, Some(named)) => bail!("can't run the compiler {}", named.display()),
            (None, None) => System {
                predefined: headers::PREDEFINED.into(),
                folders: vec![headers::FOLDER.into()],
                gaps: all.iter().map(|flag| format!("there is no compiler to say what `{flag}` defines")).collect(),
            },
        };
        system.gaps.extend(choice.gap);
        Ok(self.systems.entry(key).or_insert(Arc::new(system)).clone())
    }

    fn answer(&mut self, compiler: &Path, flags: &[String]) -> Option<Arc<System>> {
        let question = (compiler.to_owned(), flags.to_vec());
        self.answers.entry(question).or_insert_with(|| ask(compiler, flags).map(Arc::new)).clone()
    }

    /// A compiler may not know another's flags, or a newer standard. Each that it refuses is left out, and is a gap.
    fn with_known_flags(&mut self, compiler: &Path, flags: &[String]) -> Option<System> {
        if let Some(system) = self.answer(compiler, flags) {
            return Some(Arc::unwrap_or_clone(system));
        }
        let mut system = self.answer(compiler, &[])?;
        let mut is_known = vec![false; flags.len()];
        // A flag may be valid only with a later one, so each has a second try.
        for tried in (0..flags.len()).chain(0..flags.len()) {
            let taken = flags.iter().enumerate().filter(|(position, _)| is_known[*position] || *position == tried);
            if !is_known[tried]
                && let Some(better) = self.answer(compiler, &Vec::from_iter(taken.map(|(_, flag)| flag.clone())))
            {
                (system, is_known[tried]) = (better, true);
            }
        }
        let name = compiler.file_name().unwrap_or_default().display();
        let refused = flags.iter().zip(is_known).filter(|(_, is_known)| !is_known);
        let gaps = refused.map(|(flag, _)| format!("`{name}` does not take the flag `{flag}`, so it is left out"));
        Some(System { gaps: gaps.collect(), ..Arc::unwrap_or_clone(system) })
    }
}
