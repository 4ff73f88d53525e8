//! Asks the system's compiler for its predefined macros and include folders.
//!
//! Opening a project must not run the project's programs. So only a compiler that is found on PATH, or that the user
//! has named, is run, in a neutral folder, and with no flags but those that choose a target, a standard or a sysroot.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::bail;
use racelens_syntax::headers;

#[derive(Debug)]
pub struct System {
    pub predefined: String,
    pub folders: Vec<PathBuf>,
}

/// A compiler, if there is one, and its flags.
type Question = (Option<PathBuf>, Vec<String>);

#[derive(Default)]
pub struct Compilers {
    answers: HashMap<Question, Option<Arc<System>>>,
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
    let stem = name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.').trim_end_matches('-');
    matches!(stem.rsplit('-').next()?, "cc" | "gcc" | "clang").then_some(name)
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
    (!predefined.is_empty()).then_some(System { predefined, folders })
}

impl Compilers {
    /// `named` is the user's own choice, and `recorded` is the program in a compilation database.
    pub fn system(
        &mut self,
        named: Option<&Path>,
        recorded: Option<&str>,
        flags: &[String],
    ) -> anyhow::Result<Arc<System>> {
        let found = || recorded.and_then(compiler_name).into_iter().chain(["cc", "gcc", "clang"]).find_map(on_path);
        let resolve = |named: &Path| {
            if named.components().count() > 1 { super::disk::canonical(named) } else { named.to_owned() }
        };
        let compiler = named.map(resolve).or_else(found);
        // A compiler may not know another's target flags, or a newer standard.
        let standard: Vec<String> = flags.iter().filter(|flag| flag.starts_with("-std=")).cloned().collect();
        for flags in [flags.to_vec(), standard, Vec::new()] {
            let answer = self
                .answers
                .entry((compiler.clone(), flags))
                .or_insert_with_key(|(compiler, flags)| ask(compiler.as_ref()?, flags).map(Arc::new));
            if let Some(system) = answer {
                return Ok(system.clone());
            }
        }
        if let Some(named) = named {
            bail!("can't run the compiler {}", named.display());
        }
        Ok(Arc::new(System { predefined: headers::PREDEFINED.into(), folders: vec![headers::FOLDER.into()] }))
    }
}
