//! What to tell a user whose project has no compilation database.

use std::collections::BTreeSet;
use std::path::Path;

use super::disk;

/// A file that shows how a project is built, and the command that then makes a database.
const BUILD_SYSTEMS: [(&str, &str); 8] = [
    ("CMakeLists.txt", "cmake -B build -DCMAKE_EXPORT_COMPILE_COMMANDS=1"),
    ("meson.build", "meson setup build"),
    ("configure", "./configure && bear -- make"),
    ("autogen.sh", "./autogen.sh && ./configure && bear -- make"),
    ("configure.ac", "autoreconf -i && ./configure && bear -- make"),
    ("GNUmakefile", "bear -- make -B"),
    ("Makefile", "bear -- make -B"),
    ("makefile", "bear -- make -B"),
];
/// So many of a project's files are looked through for a header.
const MAX_SEARCHED: usize = 100_000;

/// The command that makes a database, when it is run in the project's root.
pub fn database_command(root: &Path) -> Option<&'static str> {
    BUILD_SYSTEMS.iter().find(|(file, _)| root.join(file).is_file()).map(|(_, command)| *command)
}

/// The `-I` flags that find those of some headers that are in the project, for a command that runs in `current`.
pub fn include_flags(root: &Path, current: &Path, headers: &[&str]) -> BTreeSet<String> {
    let walk = ignore::WalkBuilder::new(root).sort_by_file_name(Ord::cmp).build().flatten().take(MAX_SEARCHED);
    let files = Vec::from_iter(walk.map(ignore::DirEntry::into_path));
    let flag = |header: &&str| {
        let file = files.iter().find(|file| file.ends_with(header))?;
        let folder = disk::relative(current, file.ancestors().nth(Path::new(header).components().count())?);
        let folder = Some(folder.to_str()?).filter(|folder| !folder.is_empty()).unwrap_or(".");
        Some(shlex::try_quote(&format!("-I{folder}")).ok()?.into_owned())
    };
    headers.iter().filter_map(flag).collect()
}
