//! Works out which files make up a project, and with which flags each is compiled.

mod compiler;
pub mod database;
pub mod disk;
mod flags;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use ignore::overrides::{Override, OverrideBuilder};
use racelens_ide::{Database, Project};
use racelens_ir::models::Models;
use racelens_ir::options::Options;
use racelens_syntax::{Db, File, Flags, Name, Unit};
use salsa::{Durability, Setter};

use crate::settings::{ProgramSettings, Settings};
use compiler::Compilers;
use database::Entry;
use flags::CommandLine;

pub fn is_c_file(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "c" || extension == "i")
}

/// A folder with its settings and its compilation database.
pub struct Root {
    pub path: PathBuf,
    pub settings: Settings,
    pub entries: Option<Vec<Entry>>,
    /// Flags from the command line, and the folder that they are relative to.
    pub extra_flags: (PathBuf, Vec<String>),
}

fn patterns(root: &Path, globs: &[String]) -> anyhow::Result<Override> {
    let mut builder = OverrideBuilder::new(root);
    for glob in globs.iter().map(|glob| glob.trim_start_matches("./").trim_end_matches('/')) {
        // A pattern starts at the root, and one that names a folder takes in all that is in it.
        for form in [format!("/{glob}"), format!("/{glob}/**")] {
            builder.add(&form).with_context(|| format!("`{glob}` is not a valid pattern"))?;
        }
    }
    Ok(builder.build()?)
}

impl Root {
    pub fn open(path: PathBuf, settings: Settings) -> anyhow::Result<Self> {
        let database =
            settings.compile_commands.as_ref().map(|given| path.join(given)).or_else(|| database::find(&path));
        let entries = database.map(|database| database::read(&database)).transpose()?;
        Ok(Self { extra_flags: (path.clone(), Vec::new()), path, settings, entries })
    }

    /// The C files in a folder, or the first `most` that are found: those that the database has, if it has any there.
    pub fn files_in(&self, folder: &Path, most: usize) -> anyhow::Result<Vec<PathBuf>> {
        let excluded = patterns(&self.path, &self.settings.exclude)?;
        let is_wanted = |file: &PathBuf| !excluded.matched(file, false).is_whitelist();
        let listed = self.entries.iter().flatten().map(|entry| entry.file.clone());
        let mut files: Vec<PathBuf> =
            listed.filter(|file| file.starts_with(folder) || folder == self.path).filter(is_wanted).collect();
        if files.is_empty() {
            let found = ignore::WalkBuilder::new(folder)
                .sort_by_file_name(Ord::cmp)
                .build()
                .flatten()
                .map(ignore::DirEntry::into_path);
            files = found
                .filter(|path| path.extension().is_some_and(|extension| extension == "c") && path.is_file())
                .filter(is_wanted)
                .take(most)
                .collect();
        }
        files.sort();
        Ok(files)
    }

    pub fn excludes(&self, file: &Path) -> anyhow::Result<bool> {
        Ok(patterns(&self.path, &self.settings.exclude)?.matched(file, false).is_whitelist())
    }

    /// The programs that the settings declare, with their files.
    pub fn declared_programs(&self) -> anyhow::Result<Vec<(&ProgramSettings, Vec<PathBuf>)>> {
        let all = if self.settings.programs.is_empty() { Vec::new() } else { self.files_in(&self.path, usize::MAX)? };
        let programs = self.settings.programs.iter().map(|program| {
            let chosen = patterns(&self.path, &program.files)?;
            let files: Vec<_> = all.iter().filter(|file| chosen.matched(file, false).is_whitelist()).cloned().collect();
            anyhow::ensure!(!files.is_empty(), "no C file matches the program's `files`: {}", program.files.join(", "));
            Ok((program, files))
        });
        programs.collect()
    }

    /// A file that the database lacks is compiled like the nearest one that it has.
    fn entry_for(&self, file: &Path) -> Option<&Entry> {
        let entries =
            self.entries.as_ref().filter(|_| file.starts_with(&self.path) || self.settings.compile_commands.is_some());
        let nearness =
            |entry: &&Entry| entry.file.components().zip(file.components()).take_while(|(a, b)| a == b).count();
        self.entries
            .iter()
            .flatten()
            .find(|entry| entry.file == file)
            .or_else(|| entries?.iter().rev().max_by_key(nearness))
    }
}

/// A project in terms that any database understands.
pub struct Blueprint {
    /// Each with its flags and its target.
    units: Vec<(PathBuf, Arc<Flags>, Option<Name>)>,
    models: Arc<Models>,
    entry_points: Vec<Name>,
    options: Options,
}

impl Blueprint {
    pub fn of(db: &Database, project: Project) -> Self {
        let unit = |unit: &Unit| {
            (unit.file(db).path(db).to_owned(), unit.flags(db).clone(), project.targets(db).get(unit).copied())
        };
        Self {
            units: project.units(db).iter().map(unit).collect(),
            models: project.models(db).clone(),
            entry_points: project.entry_points(db).clone(),
            options: project.options(db),
        }
    }
}

/// Names the units of a project with no regard to their folders: by the file's name, and its rank among those of that name.
#[derive(Default)]
struct UnitNames {
    namesakes: HashMap<String, Vec<File>>,
}

impl UnitNames {
    fn of(&mut self, db: &Database, file: File) -> Name {
        let name = file.path(db).file_name().unwrap_or_default().to_string_lossy();
        let namesakes = self.namesakes.entry(name.to_string()).or_default();
        let rank = namesakes.iter().position(|known| *known == file).unwrap_or(namesakes.len());
        if rank == namesakes.len() {
            namesakes.push(file);
        }
        Name::new(&format!("{name}/{rank}"))
    }
}

/// The database, and the inputs that describe projects in it. Loading the same thing again changes no input.
pub struct Loader {
    pub db: Database,
    compilers: Compilers,
    units: HashMap<(File, Arc<Flags>, Name), Unit>,
    flags: HashMap<Flags, Arc<Flags>>,
    projects: HashMap<String, Project>,
}

impl Default for Loader {
    fn default() -> Self {
        Self::new(Database::new(Arc::new(disk::Disk)))
    }
}

impl Loader {
    pub fn new(db: Database) -> Self {
        Self {
            db,
            compilers: Compilers::default(),
            units: HashMap::new(),
            flags: HashMap::new(),
            projects: HashMap::new(),
        }
    }

    fn flags(&mut self, root: &Root, program: &ProgramSettings, path: &Path) -> anyhow::Result<Arc<Flags>> {
        let (entry, mut line) = (root.entry_for(path), CommandLine::default());
        entry.into_iter().for_each(|entry| line.add(&entry.directory, &entry.flags));
        line.add(&root.path, &[&root.settings.flags[..], &program.flags].concat());
        line.add(&root.extra_flags.0, &root.extra_flags.1);
        if entry.is_none() {
            // With no build to go by, the usual places are tried after all others.
            let usual = ["include", "inc", "src", "."].into_iter().filter(|folder| root.path.join(folder).is_dir());
            line.add(&root.path, &usual.map(|folder| format!("-idirafter{folder}")).collect::<Vec<_>>());
        }
        let system = self.compilers.system(
            root.settings.compiler.as_deref(),
            entry.and_then(|entry| entry.compiler.as_deref()),
            &line.target,
        )?;
        Ok(self.flags.entry(line.into_flags(&system)).or_insert_with_key(|flags| flags.clone().into()).clone())
    }

    /// `key` says which earlier project, if any, this one replaces.
    pub fn project(
        &mut self,
        key: String,
        root: &Root,
        program: &ProgramSettings,
        files: &[PathBuf],
    ) -> anyhow::Result<Project> {
        // The settings say better than the build what belongs together.
        let entry = |file| root.entry_for(file).filter(|entry| entry.file == file && program.files.is_empty());
        let units = files
            .iter()
            .map(|file| {
                let target = entry(file.as_path()).and_then(|entry| entry.target.as_deref()).map(Name::new);
                Ok((file.clone(), self.flags(root, program, file)?, target))
            })
            .collect::<anyhow::Result<_>>()?;
        let entry_points =
            root.settings.entry_points.iter().chain(&program.entry_points).map(|name| Name::new(name)).collect();
        let Settings { memory_model, checks, without, models, .. } = &root.settings;
        let options = Options::new(memory_model.unwrap_or_default(), checks, without);
        Ok(self.build(key, &Blueprint { units, models: Arc::new(models.clone()), entry_points, options }))
    }

    pub fn build(&mut self, key: String, blueprint: &Blueprint) -> Project {
        let (mut units, models, entry_points) = (Vec::new(), blueprint.models.clone(), blueprint.entry_points.clone());
        let mut targets = HashMap::default();
        let mut names = UnitNames::default();
        for (path, flags, target) in &blueprint.units {
            let file = self.db.file(path);
            let name = names.of(&self.db, file);
            let create =
                || Unit::builder(file, flags.clone()).name(Some(name)).durability(Durability::HIGH).new(&self.db);
            let unit = *self.units.entry((file, flags.clone(), name)).or_insert_with(create);
            units.extend((!units.contains(&unit)).then_some(unit));
            targets.extend(target.map(|target| (unit, target)));
        }
        let db = &mut self.db;
        let create = || {
            Project::builder(units.clone(), models.clone(), entry_points.clone(), blueprint.options)
                .targets(targets.clone())
                .durability(Durability::HIGH)
                .new(db)
        };
        let project = *self.projects.entry(key).or_insert_with(create);
        if *project.units(db) != units {
            project.set_units(db).to(units);
        }
        if *project.targets(db) != targets {
            project.set_targets(db).to(targets);
        }
        if *project.models(db) != models {
            project.set_models(db).to(models);
        }
        if *project.entry_points(db) != entry_points {
            project.set_entry_points(db).to(entry_points);
        }
        if project.options(db) != blueprint.options {
            project.set_options(db).to(blueprint.options);
        }
        project
    }
}
