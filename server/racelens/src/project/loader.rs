//! Puts projects into the database.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use racelens_ide::{Database, Project};
use racelens_ir::models::Models;
use racelens_ir::options::Options;
use racelens_syntax::{Db, File, Flags, Name, Unit};
use salsa::{Durability, Setter};

use super::compiler::Compilers;
use super::database::{Build, Entry};
use super::flags::CommandLine;
use super::{Root, disk};
use crate::settings::{ProgramSettings, Settings};

/// One build of a file.
struct UnitPlan {
    path: PathBuf,
    flags: Arc<Flags>,
    targets: Vec<Name>,
}

/// A project in terms that any database understands.
pub struct Blueprint {
    units: Vec<UnitPlan>,
    foreign_files: Vec<PathBuf>,
    models: Arc<Models>,
    entry_points: Vec<Name>,
    options: Options,
}

impl Blueprint {
    pub fn of(db: &Database, project: Project) -> Self {
        let unit = |unit: &Unit| UnitPlan {
            path: unit.file(db).path(db).to_owned(),
            flags: unit.flags(db).clone(),
            targets: project.targets(db).get(unit).cloned().unwrap_or_default(),
        };
        Self {
            units: project.units(db).iter().map(unit).collect(),
            foreign_files: project.foreign_files(db).iter().map(|file| file.path(db).to_owned()).collect(),
            models: project.models(db).clone(),
            entry_points: project.entry_points(db).clone(),
            options: project.options(db),
        }
    }
}

/// Names the units of a project with no regard to their folders: by the file's name, and its rank among those of that name.
#[derive(Default)]
struct UnitNames {
    namesakes: HashMap<String, Vec<(File, Arc<Flags>)>>,
}

impl UnitNames {
    fn of(&mut self, db: &Database, file: File, flags: &Arc<Flags>) -> Name {
        let name = file.path(db).file_name().unwrap_or_default().to_string_lossy();
        let namesakes = self.namesakes.entry(name.to_string()).or_default();
        let rank = namesakes.iter().position(|known| known.0 == file && known.1 == *flags).unwrap_or(namesakes.len());
        if rank == namesakes.len() {
            namesakes.push((file, flags.clone()));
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

    fn flags(
        &mut self,
        root: &Root,
        program: &ProgramSettings,
        path: &Path,
        entry: Option<&Entry>,
    ) -> anyhow::Result<Arc<Flags>> {
        let mut line = CommandLine::default();
        match (entry, &root.build) {
            (Some(entry), _) => line.add(&entry.directory, &entry.flags),
            (None, Build::Flags(folder, flags)) => line.add(folder, flags),
            (None, _) => {}
        }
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
        let link_folder = path.parent().filter(|_| path.is_symlink()).map(Path::to_owned);
        let flags = Flags { link_folder, ..line.into_flags(&system) };
        Ok(self.flags.entry(flags).or_insert_with_key(|flags| flags.clone().into()).clone())
    }

    /// `key` says which earlier project, if any, this one replaces.
    pub fn project(
        &mut self,
        key: String,
        root: &Root,
        program: &ProgramSettings,
        files: &[PathBuf],
    ) -> anyhow::Result<Project> {
        let mut units = Vec::new();
        for path in files {
            let entries = root.entries_of(path);
            if entries.is_empty() {
                let flags = self.flags(root, program, path, root.nearest_entry(path))?;
                units.push(UnitPlan { path: path.clone(), flags, targets: Vec::new() });
            }
            for entry in entries {
                // The settings say better than the build what belongs together.
                let targets = entry.targets.iter().filter(|_| program.files.is_empty()).map(|own| Name::new(own));
                let flags = self.flags(root, program, &entry.named, Some(entry))?;
                units.push(UnitPlan { path: path.clone(), flags, targets: targets.collect() });
            }
        }
        let foreign_files = root.foreign_files()?;
        let entry_points =
            root.settings.entry_points.iter().chain(&program.entry_points).map(|name| Name::new(name)).collect();
        let Settings { memory_model, checks, without, models, .. } = &root.settings;
        let options = Options::new(memory_model.unwrap_or_default(), checks, without);
        Ok(self
            .build(key, &Blueprint { units, foreign_files, models: Arc::new(models.clone()), entry_points, options }))
    }

    pub fn build(&mut self, key: String, blueprint: &Blueprint) -> Project {
        let (mut units, models, entry_points) = (Vec::new(), blueprint.models.clone(), blueprint.entry_points.clone());
        let mut targets = HashMap::<_, Vec<Name>, _>::default();
        let mut names = UnitNames::default();
        for UnitPlan { path, flags, targets: own } in &blueprint.units {
            let file = self.db.file(path);
            let name = names.of(&self.db, file, flags);
            let create =
                || Unit::builder(file, flags.clone()).name(Some(name)).durability(Durability::HIGH).new(&self.db);
            let unit = *self.units.entry((file, flags.clone(), name)).or_insert_with(create);
            units.extend((!units.contains(&unit)).then_some(unit));
            if !own.is_empty() {
                targets.entry(unit).or_default().extend(own);
            }
        }
        let foreign_files = Vec::from_iter(blueprint.foreign_files.iter().map(|path| self.db.file(path)));
        let db = &mut self.db;
        let create = || {
            Project::builder(units.clone(), models.clone(), entry_points.clone(), blueprint.options)
                .targets(targets.clone())
                .foreign_files(foreign_files.clone())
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
        if *project.foreign_files(db) != foreign_files {
            project.set_foreign_files(db).to(foreign_files);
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
