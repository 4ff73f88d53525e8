//! Times a cold analysis against `gcc -fsyntax-only`, edits against the cold analysis, and large programs against small ones.
//!
//! `cargo bench --bench speed -- [PATH…]`. A path is a C file, or a project's folder, which stands for its first `[[program]]` if it
//! has one. With none, it takes generated programs.

mod edits;
mod generated;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::Context;
use generated::Size;
use racelens::project::{Loader, Root, disk};
use racelens::settings::Settings;
use racelens_ide::{Certainty, Coverage, Depth, Project, Report};
use racelens_syntax::Contents;

/// Of each kind.
const EDITS: usize = 20;
/// The benchmark runs itself with this, to measure memory from nothing.
const COLD_ONLY: &str = "--cold-only";

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

fn percentile(times: &mut [f64], per_cent: usize) -> f64 {
    times.sort_by(f64::total_cmp);
    times.get((times.len() * per_cent).div_ceil(100).saturating_sub(1)).copied().unwrap_or(f64::NAN)
}

/// As the server does.
fn analyse(loader: &Loader, project: Project, depth: Depth) {
    let (db, coverage) = (loader.db.clone(), Coverage { depth, least: Certainty::Likely });
    racelens_ide::pool().install(move || Report::default().add(&db, project, coverage, |_| true));
}

/// With the time that it has taken.
fn cold(path: &Path) -> anyhow::Result<(Loader, Root, Project, f64)> {
    let (mut loader, start) = (Loader::default(), Instant::now());
    let folder = if path.is_dir() { path } else { path.parent().unwrap_or(path) };
    let root = Root::open(folder.to_owned(), Settings::load(folder)?)?;
    let files = match root.declared_programs()?.into_iter().next() {
        _ if !path.is_dir() => vec![path.to_owned()],
        Some((_, files)) => files,
        None => root.files_in(path, usize::MAX)?,
    };
    let project = loader.project(String::new(), &root, &Default::default(), &files)?;
    analyse(&loader, project, Depth::Full);
    Ok((loader, root, project, start.elapsed().as_secs_f64()))
}

fn compile(root: &Root, file: &Path) -> f64 {
    let mut gcc = Command::new("gcc");
    match root.entries().into_iter().flatten().find(|entry| entry.file == file) {
        Some(entry) => {
            let is_output = |at: usize| {
                entry.flags[at] == "-o" || (at > 0 && entry.flags[at - 1] == "-o") || entry.flags[at].starts_with("-M")
            };
            gcc.args((0..entry.flags.len()).filter(|at| !is_output(*at)).map(|at| &entry.flags[at]))
                .current_dir(&entry.directory)
        }
        None => gcc.arg(file).current_dir(&root.path),
    };
    gcc.args(&root.settings.flags).args(["-w", "-fsyntax-only"]);
    percentile(&mut [(); 3].map(|()| seconds(|| _ = gcc.output())), 50)
}

fn measure(path: &Path) -> anyhow::Result<()> {
    let (mut loader, root, project, cold) = cold(path)?;
    let files = Vec::from_iter(project.units(&loader.db).iter().map(|unit| unit.file(&loader.db)));
    let lines: usize = files.iter().map(|file| file.text(&loader.db).lines().count()).sum();
    let gcc: f64 = files.iter().map(|file| compile(&root, file.path(&loader.db))).sum();
    println!(
        "{}: {lines} lines, cold {cold:.3} s, {:.1} x gcc",
        path.file_name().unwrap_or_default().display(),
        cold / gcc
    );
    let db = loader.db.clone();
    for (kind, all) in edits::KINDS.iter().zip(racelens_ide::pool().install(move || edits::all(&db, project))) {
        let (mut first, mut last) = (Vec::new(), Vec::new());
        for (file, changes) in all.iter().step_by(all.len().div_ceil(EDITS).max(1)) {
            let (original, mut text) = (file.contents(&loader.db).clone(), file.text(&loader.db).to_owned());
            changes.iter().for_each(|(bytes, new)| text.replace_range(bytes.clone(), new));
            // The first change to a file tells the database that it may change, which typing does only once.
            loader.db.set_contents(*file, Contents::Text((file.text(&loader.db).to_owned() + "\n").into()));
            analyse(&loader, project, Depth::Full);
            loader.db.set_contents(*file, Contents::Text(text.into()));
            tracing::info!(target: "racelens", "after {kind}");
            let quick = seconds(|| analyse(&loader, project, Depth::Suspects));
            tracing::info!(target: "racelens", "late stages");
            first.push(quick);
            last.push(quick + seconds(|| analyse(&loader, project, Depth::Full)));
            loader.db.set_contents(*file, original);
        }
        let [first, slow, last] = [percentile(&mut first, 50), percentile(&mut first, 95), percentile(&mut last, 50)];
        if !all.is_empty() {
            let [median, slow, last] = [first, slow, last].map(|time| cold / time);
            println!(
                "  after {kind}: median {:.0} ms, 1/{median:.1} of cold; 95th percentile 1/{slow:.1}; with the late stages 1/{last:.1}",
                first * 1e3
            );
        }
    }
    Ok(())
}

/// In seconds and megabytes. Memory is known only on Linux.
fn cost(file: &Path, size: Size) -> anyhow::Result<[f64; 2]> {
    std::fs::write(file, generated::program(size))?;
    let output = Command::new(std::env::current_exe()?).arg(COLD_ONLY).arg(file).output()?;
    let numbers =
        String::from_utf8(output.stdout)?.split_whitespace().map(str::parse).collect::<Result<Vec<f64>, _>>()?;
    numbers.try_into().ok().context("the analysis failed")
}

fn grow(file: &Path) -> anyhow::Result<()> {
    let small = Size { lists: 170, threads: 4, variables: 1 };
    let [time, memory] = cost(file, small)?;
    for (what, size) in [
        ("functions", Size { lists: 1700, ..small }),
        ("threads", Size { threads: 40, ..small }),
        ("variables", Size { variables: 10, ..small }),
    ] {
        let [more_time, more_memory] = cost(file, size)?;
        println!("ten times the {what}: {:.1} x the time, {:.1} x the memory", more_time / time, more_memory / memory);
    }
    let [time, memory] = cost(file, Size { lists: 66_500, ..small })?;
    println!("{} lines: {time:.1} s, {memory:.0} MB", std::fs::read_to_string(file)?.lines().count());
    Ok(())
}

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> anyhow::Result<()> {
    racelens::cli::start_logging();
    let paths = Vec::from_iter(std::env::args().skip(1).filter(|word| !word.starts_with('-')).map(PathBuf::from));
    if std::env::args().any(|word| word == COLD_ONLY) {
        let (analysed, status) =
            (cold(&disk::canonical(&paths[0]))?, std::fs::read_to_string("/proc/self/status").unwrap_or_default());
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse::<f64>().ok());
        println!("{} {}", analysed.3, peak.unwrap_or(f64::NAN) / 1024.0);
        std::process::exit(0);
    }
    if paths.is_empty() {
        let scratch = tempfile::tempdir()?;
        let file = disk::canonical(scratch.path()).join("generated.c");
        std::fs::write(&file, generated::program(Size { lists: 700, threads: 4, variables: 1 }))?;
        measure(&file)?;
        return grow(&file);
    }
    paths.iter().try_for_each(|path| measure(&disk::canonical(path)))
}
