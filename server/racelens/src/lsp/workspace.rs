//! The one writer of the database. It runs on its own thread, takes changes in order, and hands out snapshots.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, RecvTimeoutError};

use racelens_ide::Project;
use racelens_syntax::{Contents, File, limits};
use tokio::sync::mpsc::UnboundedSender;
use tower_lsp_server::ls_types::Uri;

use super::Abilities;
use super::polling::{self, Poller};
use super::publish::Event;
use super::reports::{Level, Reports};
use super::round::{Activity, Round};
use super::snapshot::{Document, Scope, Snapshot};
use super::uris::{Links, path_of};
use crate::project::{self, Loader, Root, advice, database, disk};
use crate::settings::{self, ProgramSettings, Settings, Trigger};

/// With no database, a folder that has more C files than this is not taken as one project.
const MAX_LOOSE_FILES: usize = 400;

pub(super) enum Command {
    Text {
        uri: Uri,
        version: i32,
        text: Arc<str>,
        opened: bool,
    },
    Saved,
    Closed(Uri),
    ChangedOnDisk(Vec<PathBuf>),
    Folders {
        added: Vec<Uri>,
        removed: Vec<Uri>,
    },
    Configure(Box<Settings>),
    /// Over those that the client has started the server with.
    AddSettings(Box<Settings>),
    Run(Request),
}

pub(super) struct Request {
    /// The reports that it reads.
    pub needs: Option<Level>,
    pub work: Box<dyn FnOnce(Snapshot) + Send>,
}

pub(super) struct Workspace {
    loader: Loader,
    abilities: Abilities,
    activity: Arc<Activity>,
    events: UnboundedSender<Event>,
    folders: Vec<PathBuf>,
    links: Links,
    poller: Poller,
    editor_settings: Settings,
    roots: HashMap<PathBuf, Root>,
    documents: BTreeMap<PathBuf, Document>,
    scopes: Arc<Vec<Scope>>,
    reports: Arc<Reports>,
    /// The projects must be worked out again.
    stale_scopes: bool,
    stale_report: bool,
    round: u64,
}

impl Workspace {
    pub fn new(abilities: Abilities, activity: Arc<Activity>, events: UnboundedSender<Event>) -> Self {
        Self {
            loader: Loader::default(),
            abilities,
            activity,
            events,
            folders: Vec::new(),
            links: Links::default(),
            poller: Poller::default(),
            editor_settings: Settings::default(),
            roots: HashMap::new(),
            documents: BTreeMap::new(),
            scopes: Arc::default(),
            reports: Arc::default(),
            stale_scopes: false,
            stale_report: false,
            round: 0,
        }
    }

    /// What has changed on disk, unless the client tells of that itself.
    fn poll(&mut self) -> Option<Command> {
        if self.abilities.watches_files {
            return None;
        }
        let is_open = |file| self.documents.values().any(|document| document.file == file);
        let changed = self.poller.changed(&self.loader.db, is_open);
        (!changed.is_empty()).then_some(Command::ChangedOnDisk(changed))
    }

    /// There is none once the client has gone.
    fn next(&mut self, commands: &Receiver<Command>) -> Option<Command> {
        loop {
            match commands.recv_timeout(polling::INTERVAL) {
                Err(RecvTimeoutError::Timeout) if let Some(change) = self.poll() => return Some(change),
                Err(RecvTimeoutError::Timeout) => {}
                received => return received.ok(),
            }
        }
    }

    pub fn serve(mut self, commands: &Receiver<Command>) {
        while let Some(first) = self.next(commands) {
            // A burst of keystrokes is analysed once. Requests wait for the changes that are already here.
            let (mut jobs, revision) = (Vec::new(), salsa::plumbing::current_revision(&self.loader.db));
            for command in [first].into_iter().chain(commands.try_iter()) {
                if !matches!(command, Command::Run(_)) {
                    self.activity.begun.store(self.round + 1, Ordering::Relaxed);
                    self.reports = Arc::default();
                }
                if matches!(command, Command::Saved | Command::Text { opened: true, .. })
                    && let Some(change) = self.poll()
                {
                    self.apply(change);
                }
                jobs.extend(self.apply(command));
            }
            let loads = std::mem::take(&mut self.stale_scopes);
            if loads {
                self.find_scopes();
                self.stale_report = true;
            }
            let changed = revision != salsa::plumbing::current_revision(&self.loader.db);
            if std::mem::take(&mut self.stale_report)
                || (changed && self.editor_settings.analyse != Some(Trigger::Save))
            {
                self.round += 1;
                let (snapshot, events, round) = (self.snapshot(), self.events.clone(), self.round);
                let _ = events.send(Event::Started(round, loads));
                let round = Round::new(snapshot, round, self.abilities, self.activity.clone(), events);
                racelens_ide::pool().spawn(move || round.run());
            }
            self.activity.begun.store(self.round, Ordering::Relaxed);
            for Request { needs, work } in jobs {
                let snapshot = self.snapshot();
                self.reports.run_after(needs, Box::new(move || work(snapshot)));
            }
        }
    }

    fn snapshot(&self) -> Snapshot {
        let (db, documents) = (self.loader.db.clone(), self.documents.values().cloned().collect());
        Snapshot {
            db,
            units: self.abilities.units,
            shows_schedules: self.abilities.is_ours,
            documents,
            links: self.links.clone(),
            scopes: self.scopes.clone(),
            settings: self.editor_settings.clone(),
            shared: self.reports.clone(),
        }
    }

    fn apply(&mut self, command: Command) -> Option<Request> {
        let db = &mut self.loader.db;
        match command {
            Command::Text { uri, version, text, opened } => {
                let path = path_of(&uri);
                let (file, too_large) = (db.file_to_edit(&path), text.len() as u64 > limits::FILE_SIZE);
                db.set_contents(
                    file,
                    if too_large { Contents::Refused("it is too large".into()) } else { Contents::Text(text) },
                );
                if opened {
                    self.links.note(&uri);
                }
                self.documents.insert(path, Document { uri, version, file });
                self.stale_scopes |= opened;
                self.stale_report |= self.editor_settings.analyse != Some(Trigger::Save);
            }
            Command::Saved => self.stale_report = true,
            Command::Closed(uri) => {
                self.documents.remove(&path_of(&uri)).map(|document| db.reload(document.file));
                self.stale_scopes = true;
            }
            Command::ChangedOnDisk(paths) => paths.iter().for_each(|path| self.changed_on_disk(path)),
            Command::Folders { added, removed } => {
                self.folders.retain(|folder| !removed.iter().any(|uri| path_of(uri) == *folder));
                self.folders.extend(added.iter().map(path_of));
                added.iter().for_each(|uri| self.links.note(uri));
                self.stale_scopes = true;
            }
            Command::Configure(settings) | Command::AddSettings(settings) if *settings == self.editor_settings => {}
            Command::AddSettings(settings) => {
                return self.apply(Command::Configure(Box::new(self.editor_settings.clone().under(*settings))));
            }
            Command::Configure(settings) => {
                (self.editor_settings, self.stale_scopes) = (*settings, true);
                self.roots.clear();
            }
            Command::Run(job) => return Some(job),
        }
        None
    }

    fn changed_on_disk(&mut self, path: &Path) {
        let db = &mut self.loader.db;
        let is_open = |file: &File| self.documents.values().any(|document| document.file == *file);
        let known = db.known_files(path);
        self.stale_scopes |= !path.is_file()
            || (project::is_c_file(path) && known.iter().all(|file| *file.contents(db) == Contents::Missing));
        for file in known.into_iter().filter(|file| !is_open(file)) {
            self.stale_report |= db.reload(file);
        }
        if [settings::FILE_NAME, database::FILE_NAME, database::FLAGS_FILE_NAME].iter().any(|name| path.ends_with(name))
        {
            self.roots.clear();
            self.stale_scopes = true;
        }
    }

    fn complain(&self, error: &anyhow::Error) {
        let _ = self.events.send(Event::Problem(format!("racelens: {error:#}")));
    }

    /// The nearest folder with settings or a database, within the workspace folder that holds the file.
    fn root_of(&self, path: &Path) -> (PathBuf, bool) {
        let folder =
            self.folders.iter().filter(|folder| path.starts_with(folder)).max_by_key(|folder| folder.as_os_str().len());
        let mut above =
            path.ancestors().skip(1).take_while(|above| folder.is_none_or(|folder| above.starts_with(folder)));
        let marked = above.find(|above| above.join(settings::FILE_NAME).exists() || database::is_in(above));
        match marked.or(folder.map(PathBuf::as_path)) {
            Some(root) => (root.to_owned(), true),
            None => (path.parent().unwrap_or(path).to_owned(), false),
        }
    }

    /// Whatever is wrong with a root's files is said once, and the analysis goes on without it.
    fn open_root(&mut self, path: &Path) -> Root {
        self.poller.watch(path.join(settings::FILE_NAME));
        let settings = Settings::load(path)
            .inspect_err(|error| self.complain(error))
            .unwrap_or_default()
            .under(self.editor_settings.clone());
        for place in database::places(path, settings.compile_commands.as_deref()) {
            self.poller.watch(place);
        }
        Root::open(path.to_owned(), settings.clone()).unwrap_or_else(|error| {
            self.complain(&error);
            Root::without_database(path.to_owned(), settings)
        })
    }

    fn find_scopes(&mut self) {
        let mut by_root: BTreeMap<(PathBuf, bool), Vec<PathBuf>> = BTreeMap::new();
        self.documents.keys().for_each(|path| by_root.entry(self.root_of(path)).or_default().push(path.clone()));
        let mut scopes = Vec::new();
        for ((path, is_project), open) in by_root {
            let root = self.roots.remove(&path).unwrap_or_else(|| self.open_root(&path));
            let database_command = advice::database_command(&path).filter(|_| root.lacks_flags());
            let scope = |project| Scope { project, settings: root.settings.clone(), database_command };
            match projects(&mut self.loader, &root, is_project, &open) {
                Ok(projects) => scopes.extend(projects.into_iter().map(scope)),
                Err(error) => self.complain(&error),
            }
            self.roots.insert(path, root);
        }
        self.scopes = Arc::new(scopes);
    }
}

/// The projects under one root that the open files may belong to.
fn projects(loader: &mut Loader, root: &Root, is_project: bool, open: &[PathBuf]) -> anyhow::Result<Vec<Project>> {
    let undeclared = ProgramSettings::default();
    let name = |kind: &str, path: &Path| format!("{kind} {}", path.display());
    let declared = root.declared_programs()?.into_iter().zip(0..);
    let mut groups: Vec<_> = declared
        .map(|((program, files), index)| (name(&format!("program {index}"), &root.path), program, files))
        .collect();
    if groups.is_empty() && is_project {
        let nearby = open.iter().filter_map(|path| path.parent());
        for folder in [root.path.as_path()].into_iter().chain(nearby) {
            let mut files = root.files_in(folder, MAX_LOOSE_FILES + 1)?;
            let covered =
                groups.iter().any(|(_, _, known): &(_, _, Vec<PathBuf>)| files.iter().any(|file| known.contains(file)));
            if !covered && (root.entries().is_some() || files.len() <= MAX_LOOSE_FILES) {
                // A file that is not saved yet belongs with its neighbours.
                let unsaved = open.iter().filter(|path| {
                    root.entries().is_none() && project::is_c_file(path) && path.starts_with(folder) && !path.exists()
                });
                files.extend(unsaved.cloned());
                groups.push((name("folder", folder), &undeclared, files));
                if folder == root.path {
                    break;
                }
            }
        }
    }
    let links = groups.iter().flat_map(|(_, _, files)| files).filter(|file| file.is_symlink());
    let linked = Vec::from_iter(links.map(|link| disk::canonical(link)));
    for path in open.iter().filter(|path| project::is_c_file(path) && !linked.contains(path)) {
        if !groups.iter().any(|(_, _, files)| files.contains(path)) && !root.excludes(path)? {
            groups.push((name("file", path), &undeclared, vec![path.clone()]));
        }
    }
    groups.into_iter().map(|(key, program, files)| loader.project(key, root, program, &files)).collect()
}
