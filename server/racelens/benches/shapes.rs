//! Reports the states and the time of each proof of linearizability, with and without the decomposition of the heap.
//!
//! `cargo bench --bench shapes -- [FILE.c…]`. With no file it takes those in `fixtures/shape`.

use std::path::{Path, PathBuf};
use std::time::Instant;

use racelens::project::{Loader, Root, disk};
use racelens::settings::{MemoryModel, Settings};
use racelens_provers::shape::Method;

fn measure(path: &Path) -> anyhow::Result<()> {
    let settings = Settings { memory_model: Some(MemoryModel::Sc), ..Settings::default() };
    let (mut loader, root) = (Loader::default(), Root::open(path.parent().unwrap_or(path).to_owned(), settings)?);
    let project = loader.project(String::new(), &root, &Default::default(), &[path.to_owned()])?;
    let db = loader.db.clone();
    racelens_ide::pool().install(move || {
        let program = racelens_ide::programs(&db, project)[0];
        for declaration in racelens_ide::declarations(&db, program) {
            let [(size, time), (whole_size, whole_time)] = [true, false].map(|decomposes| {
                let start = Instant::now();
                let size = match declaration.proof(&db, program, Method { decomposes, ..Method::FULL }) {
                    Some(Ok(facts)) => format!("{} views and {} effects", facts.views, facts.effects),
                    Some(Err(obstacle)) => format!("no proof ({obstacle:?})"),
                    None => "no proof".into(),
                };
                (size, start.elapsed().as_secs_f64())
            });
            let name = path.file_name().unwrap_or_default().display();
            println!("{name}: {size} in {time:.3} s; undecomposed, {whole_size} in {:.1} x that", whole_time / time);
        }
    });
    Ok(())
}

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> anyhow::Result<()> {
    let mut files = Vec::from_iter(std::env::args().skip(1).filter(|word| !word.starts_with('-')).map(PathBuf::from));
    if files.is_empty() {
        let entries = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fixtures/shape"))?;
        files.extend(entries.flatten().map(|entry| entry.path()));
        files.sort();
    }
    files.iter().try_for_each(|file| measure(&disk::canonical(file)))
}
