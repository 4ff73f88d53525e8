//! Times a cold analysis against `gcc -fsyntax-only`, and edits against the cold analysis, all in one run.
//!
//! `cargo bench --bench speed -- [FILE.c…]`. With no file it takes a generated program.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use racelens::project::{Loader, Root, disk};
use racelens_ide::{Depth, Project, Report};
use racelens_syntax::items::Role;
use racelens_syntax::{Contents, Db, lexer, unit};

const EDITS: usize = 20;

fn generated(groups: usize) -> String {
    let mut text =
        "#include <pthread.h>\n#include <stdlib.h>\nstruct item { long value; struct item *next; };\n".to_owned();
    for n in 0..groups {
        text += &format!(
            "static pthread_mutex_t lock{n};\nstatic struct item *list{n};\nstatic long total{n};\n\
             static void add{n}(long value) {{\n  struct item *item = malloc(sizeof *item);\n  item->value = value;\n\
             pthread_mutex_lock(&lock{n});\n  item->next = list{n};\n  list{n} = item;\n  pthread_mutex_unlock(&lock{n});\n}}\n\
             static void sum{n}(void) {{\n  pthread_mutex_lock(&lock{n});\n  for (struct item *item = list{n}; item; item = item->next)\n\
             total{n} += item->value;\n  pthread_mutex_unlock(&lock{n});\n}}\n"
        );
    }
    let calls: String = (0..groups).map(|n| format!("  add{n}(1);\n  sum{n}();\n")).collect();
    text + &format!(
        "static void *run(void *arg) {{\n{calls}  return arg;\n}}\nint main(void) {{\n  pthread_t t;\n  for (;;) pthread_create(&t, 0, run, 0);\n}}\n"
    )
}

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

fn median(mut times: Vec<f64>) -> f64 {
    times.sort_by(f64::total_cmp);
    times.get(times.len() / 2).copied().unwrap_or(f64::NAN)
}

fn analyse(loader: &Loader, project: Project) {
    let db = loader.db.clone();
    racelens_ide::pool().install(move || Report::default().add(&db, project, Depth::Quick, |_| true));
}

/// The offset just inside the body of each function in the main file.
fn bodies(loader: &Loader, project: Project) -> Vec<usize> {
    let (db, unit) = (&loader.db, project.units(&loader.db)[0]);
    let functions = unit::index(db, unit)
        .entries()
        .filter(|entry| entry.declares.iter().any(|declared| declared.role == Role::Function));
    let braces =
        functions.filter_map(|entry| Some(entry.origins[entry.item.words.iter().position(|word| word.text == "{")?]));
    braces
        .filter(|brace| brace.file == 0 && !brace.in_macro)
        .map(|brace| lexer::lexed(db, unit.file(db)).ranges[brace.first as usize].end as usize)
        .collect()
}

fn measure(path: &Path) -> anyhow::Result<()> {
    let gcc = median(
        (0..3).map(|_| seconds(|| _ = Command::new("gcc").args(["-w", "-fsyntax-only"]).arg(path).status())).collect(),
    );
    let (mut loader, start) = (Loader::default(), Instant::now());
    let root = Root::open(path.parent().unwrap_or(path).to_owned(), Default::default())?;
    let project = loader.project(String::new(), &root, &Default::default(), &[path.to_owned()])?;
    analyse(&loader, project);
    let (cold, file, places) = (start.elapsed().as_secs_f64(), loader.db.file(path), bodies(&loader, project));
    let original = file.text(&loader.db).to_owned();
    println!("{}: {} lines, cold {cold:.3} s, {:.1} x gcc", path.display(), original.lines().count(), cold / gcc);
    for (kind, inserted) in [("a comment", "/* note */"), ("a new access", "static int calls; calls++;")] {
        let mut text = original.clone();
        let times = places.iter().rev().step_by(places.len().div_ceil(EDITS).max(1)).map(|&place| {
            text.insert_str(place, inserted);
            seconds(|| {
                loader.db.set_contents(file, Contents::Text(text.as_str().into()));
                analyse(&loader, project);
            })
        });
        let time = median(times.collect());
        println!("  after {kind}: median {:.0} ms, 1/{:.1} of cold", time * 1e3, cold / time);
    }
    Ok(())
}

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> anyhow::Result<()> {
    let mut files: Vec<PathBuf> =
        std::env::args().skip(1).filter(|word| !word.starts_with('-')).map(PathBuf::from).collect();
    let scratch = tempfile::tempdir()?;
    if files.is_empty() {
        files.push(scratch.path().join("generated.c"));
        std::fs::write(&files[0], generated(550))?;
    }
    files.iter().try_for_each(|file| measure(&disk::canonical(file)))
}
