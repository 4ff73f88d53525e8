//! A program's threads, its shared data, and the locks held along a file.

use std::collections::BTreeMap;

use racelens_analysis::detect::races::{self};
use racelens_analysis::locksets::contexts::{activity, flow};
use racelens_analysis::locksets::summary::Accessor;
use racelens_analysis::locksets::threads::Start;
use racelens_ir::{Program, Symbol};
use racelens_syntax::{Db, File};

use crate::{Location, Mark, naming};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ThreadRow {
    pub name: String,
    /// The name in its function's definition.
    pub function: Option<Location>,
    pub start: Option<Location>,
    /// How it comes to run, in a few words.
    pub how: &'static str,
    /// Code that is not part of the program runs it.
    pub is_called_from_outside: bool,
    /// Nothing shows that it runs, but that outside code could find its function by following pointers.
    pub is_guess: bool,
    /// An index into the same list. A thread with several parents is under the first.
    pub parent: Option<usize>,
}

pub fn threads(db: &dyn Db, program: Program<'_>) -> Vec<ThreadRow> {
    let graph = &flow(db, program).threads;
    let is_guess = |thread: usize| graph.threads[thread].start == Start::Callback && !graph.near.contains(thread);
    let rows = graph.threads.iter().enumerate().map(|(index, thread)| {
        let function = Location::of_symbol(
            db,
            program,
            if thread.start == Start::First { Symbol::external("main") } else { thread.known_as() },
        );
        let how = match thread.start {
            Start::First if graph.is_module => "loads and unloads the module",
            Start::First if function.is_none() => "the program that uses this library",
            Start::First => "the first thread",
            Start::Spawned(_) if graph.is_many(index) => "several threads at once",
            Start::Spawned(_) => "one thread",
            Start::Exported => "called from any number of threads",
            Start::Handler => "may run at any time",
            Start::Callback => "called back by unknown code",
        };
        let start = thread.site.and_then(|site| Location::of_site(db, program, site));
        ThreadRow {
            name: naming::thread(graph, index).into(),
            function,
            start,
            how,
            is_called_from_outside: matches!(thread.start, Start::Exported | Start::Callback),
            is_guess: is_guess(index),
            parent: (0..index)
                .find(|parent| graph.children[*parent][index] && !is_guess(*parent))
                .or((index > 0).then_some(0)),
        }
    });
    rows.collect()
}

/// Each location that is proved to be guarded, with its locks and its accesses.
pub fn guarded(db: &dyn Db, program: Program<'_>) -> Vec<(String, Vec<String>, Vec<Mark>)> {
    let (activity, races) = (activity(db, program), races::races(db, program));
    let mut rows: BTreeMap<(String, Vec<String>), Vec<Mark>> = BTreeMap::new();
    for contended in races.contended.iter().filter(|contended| !contended.guards().is_empty()) {
        let Some(subject) = naming::subject(contended.location, "") else { continue };
        let accesses = contended
            .groups
            .iter()
            .flat_map(|(group, _)| &races.groups[*group as usize])
            .map(|index| &activity.accesses[*index as usize].0);
        let marks = accesses.filter_map(|access| {
            Some(Mark {
                location: Location::of_site(db, program, access.site)?,
                message: format!("in `{}`", access.site.function.name()),
            })
        });
        rows.entry((subject, contended.guards().iter().filter_map(naming::lock).collect())).or_default().extend(marks);
    }
    let tidy = |((subject, locks), mut marks): ((String, Vec<String>), Vec<Mark>)| {
        marks.sort_by_cached_key(|mark| mark.location.order(db));
        marks.dedup();
        (subject, locks, marks)
    };
    rows.into_iter().map(tidy).collect()
}

/// For each line of a file that accesses shared memory, counted from 0, the locks that are held at all those accesses.
pub fn locks_held(db: &dyn Db, program: Program<'_>, file: File) -> BTreeMap<usize, Vec<String>> {
    let (activity, mut lines) = (activity(db, program), BTreeMap::<usize, Vec<String>>::new());
    for (access, _) in activity.accesses.iter().filter(|(access, _)| access.by != Accessor::Object) {
        let Some(location) = Location::of_site(db, program, access.site).filter(|location| location.file == file)
        else {
            continue;
        };
        let held = activity.locksets[access.locks as usize].iter().filter(|lock| !lock.is_implicit());
        let mut names: Vec<String> = held
            .filter_map(|lock| Some(naming::lock(&lock.place())? + if lock.shared { " (read)" } else { "" }))
            .collect();
        names.dedup();
        lines
            .entry(location.line(db) - 1)
            .and_modify(|common| common.retain(|name| names.contains(name)))
            .or_insert_with(|| names.clone());
    }
    lines.retain(|_, names| !names.is_empty());
    lines
}
