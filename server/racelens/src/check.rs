//! `racelens check`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail};
use racelens_ide::{Certainty, Database, Depth, Project, Report};
use racelens_syntax::{Contents, Db};

use crate::baseline::Baseline;
use crate::cli::{self, CheckArgs};
use crate::fixing;
use crate::output::{self, Printer};
use crate::progress::Bar;
use crate::project::{Loader, Root, database, disk};
use crate::settings::{self, Format, ProgramSettings, Settings};

/// The nearest folder, from the first path upwards, that has settings. Failing that, one that has a database.
fn find_root(first: &Path, current: &Path) -> PathBuf {
    let folder = if first.is_dir() { first } else { first.parent().unwrap_or(first) };
    let with_settings = folder.ancestors().find(|folder| folder.join(settings::FILE_NAME).exists());
    // A stray database far above, as in a home folder, is not this project's.
    let with_database = || {
        folder
            .ancestors()
            .take_while(|above| *above == folder || above.starts_with(current))
            .find(|folder| database::find(folder).is_some())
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
    let paths: Vec<PathBuf> = given.iter().map(|path| disk::canonical(path)).collect();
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

/// What is said on stderr of an incomplete report. `undone` is what was asked for, and is left undone because of it.
fn failure_message(report: &Report, undone: &[&str]) -> String {
    let causes: Vec<String> =
        report.failures.iter().map(|failure| format!("in `{}` ({})", failure.part, failure.cause)).collect();
    let mut message = format!("racelens failed {}, so the report is incomplete", causes.join(", "));
    for what in undone {
        message.push_str("; ");
        message.push_str(what);
    }
    message
}

/// An incomplete report is printed, and is then an error.
pub(crate) fn run(args: CheckArgs, db: Database, out: &mut (dyn Write + Send)) -> anyhow::Result<ExitCode> {
    let CheckArgs {
        paths,
        database,
        format,
        memory_model,
        checks,
        without,
        all,
        fix,
        list_fixes,
        baseline,
        write_baseline,
        compiler,
        flags,
    } = args;
    let current = disk::canonical(&std::env::current_dir().context("can't find the current folder")?);
    let root_path = find_root(&paths.first().map_or(current.clone(), |first| disk::canonical(first)), &current);
    let is_named_from_here = paths.iter().chain(&database).all(|path| path.is_relative());
    let compile_commands = database.map(|folder| current.join(folder));
    let given = Settings {
        format,
        memory_model,
        checks,
        without,
        all: all.then_some(true),
        compiler,
        compile_commands,
        ..Settings::default()
    };
    let has_database = given.compile_commands.is_some();
    let settings = Settings::load(&root_path)?.under(given);
    let root = Root { extra_flags: (current.clone(), flags), ..Root::open(root_path, settings)? };
    if has_database && root.entries.as_ref().is_some_and(Vec::is_empty) {
        bail!("the compilation database lists no C file");
    }
    // With no path, the current folder is meant, even where the settings are further up.
    let paths = if paths.is_empty() && !has_database && current != root.path { vec![current.clone()] } else { paths };
    let mut baseline = baseline.as_deref().map(Baseline::read).transpose()?;
    let (mut db, projects) = load(db, &root, &current, &paths)?;
    let settings = &root.settings;
    let root_path = &root.path;
    let climbs = is_named_from_here || db.is_at_home(&current);
    let is_guessing = root.entries.is_none() && root.extra_flags.1.is_empty() && settings.flags.is_empty();
    racelens_ide::start_pool().context(cli::NO_THREAD)?.install(move || {
        let mut report = Report::default();
        let format = settings.format.unwrap_or_default();
        let mut undone = Vec::new();
        if fix {
            match fixing::plan(&mut db, &projects, settings.least()) {
                Ok(changes) => fixing::write(&db, changes)?,
                Err((project, failure)) => {
                    report.add_failure(&db, project, failure);
                    undone.push("no fix is applied");
                }
            }
        }
        for &project in &projects {
            let (mut own, bar) = (Report::default(), Bar::new());
            own.add_watched(&db, project, Depth::Full, |_| true, &|progress| bar.show(progress));
            if own.is_complete() && (list_fixes || format != Format::Human) {
                fixing::list(&mut db, project, &mut own, settings.least(), list_fixes);
            }
            report.merge(&db, own);
        }
        if let Some(path) = &write_baseline {
            if report.is_complete() {
                crate::baseline::write(path, &db, &report)?;
                baseline = Some(Baseline::read(path)?);
            } else {
                undone.push("the baseline is not written");
            }
        }
        let known = baseline.map_or(0, |baseline| baseline.apply(&db, &mut report));
        let lacks_database = is_guessing && projects.iter().any(|project| project.units(&db).len() > 1);
        let printer =
            Printer { db: &db, report: &report, base: &current, climbs, root: root_path, known, lacks_database };
        output::emit_to(out, |out| match format {
            Format::Human => printer.human(settings.all.unwrap_or(false), out),
            Format::Json => printer.json(out),
            Format::Sarif => printer.sarif(out),
        })?;
        if !report.is_complete() {
            bail!(failure_message(&report, &undone));
        }
        let faulty = report.findings.iter().any(|finding| finding.certainty > Certainty::Possible);
        // The process is about to end, and taking the database apart would only delay that.
        std::mem::forget((db, report));
        Ok(ExitCode::from(u8::from(faulty)))
    })
}
