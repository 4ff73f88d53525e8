//! An edit re-runs only the queries that it touches, and the result is always that of a fresh run.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use racelens_ide::{Database, Depth, FileSystem, Project, Report};
use racelens_syntax::{Contents, Db, Flags, Unit, headers};

struct NoDisk;

impl FileSystem for NoDisk {
    fn canonical(&self, path: &Path) -> PathBuf {
        path.to_owned()
    }

    fn read(&self, _: &Path) -> Contents {
        Contents::Missing
    }
}

/// For the built-in headers.
pub fn flags() -> Arc<Flags> {
    Arc::new(Flags { preamble: headers::PREDEFINED.into(), folders: vec![headers::FOLDER.into()], ..Flags::default() })
}

pub struct Session {
    pub db: Database,
    pub project: Project,
    executed: Arc<Mutex<Vec<String>>>,
}

impl Session {
    pub fn new(files: &[(&str, String)]) -> Self {
        let executed = Arc::new(Mutex::new(Vec::new()));
        let log = executed.clone();
        let db = Database::observed(Arc::new(NoDisk), move |query| log.lock().unwrap().push(query));
        let flags = flags();
        let sources = files.iter().filter(|(name, _)| name.ends_with(".c"));
        let units = sources.map(|(name, _)| Unit::new(&db, db.file(Path::new(name)), flags.clone())).collect();
        let mut session =
            Self { project: Project::new(&db, units, Arc::default(), Vec::new(), Default::default()), db, executed };
        files.iter().for_each(|(name, text)| session.set(name, text));
        session
    }

    pub fn set(&mut self, name: &str, text: &str) {
        self.db.set_contents(self.db.file(Path::new(name)), Contents::Text(text.into()));
    }

    pub fn report(&self) -> Report {
        self.report_at(Depth::Full)
    }

    pub fn report_at(&self, depth: Depth) -> Report {
        let (db, project) = (self.db.clone(), self.project);
        racelens_ide::pool().install(move || {
            let mut report = Report::default();
            report.add(&db, project, depth, |_| true);
            report
        })
    }

    /// The report, in terms that mean the same in another database.
    fn described(&self) -> String {
        let report = self.report();
        assert!(!report.gaps.iter().any(|gap| gap.message.contains("racelens failed")));
        let mut text = format!("{report:#?}");
        for file in self.db.known_files(Path::new("")) {
            text = text
                .replace(&format!("{:?}", salsa::plumbing::AsId::as_id(&file)), &file.path(&self.db).to_string_lossy());
        }
        text
    }

    /// The names of the queries that an edit re-runs, in order.
    fn rerun_by(&mut self, name: &str, text: &str) -> Vec<String> {
        self.rerun_at(Depth::Full, name, text)
    }

    fn rerun_at(&mut self, depth: Depth, name: &str, text: &str) -> Vec<String> {
        self.report_at(depth);
        self.executed.lock().unwrap().clear();
        self.set(name, text);
        self.report_at(depth);
        let mut names: Vec<String> =
            self.executed.lock().unwrap().iter().map(|query| query.split('(').next().unwrap().to_owned()).collect();
        names.sort();
        names
    }
}

const SHARED: &str = "#include <assert.h>\n#include <pthread.h>\n#include <stdlib.h>\n\
    struct job { int id, done; struct job *next; };\n\
    extern struct job *jobs;\nextern pthread_mutex_t lock;\nextern int total;\nvoid *worker(void *);\n\
    #define LOCKED(work) do { pthread_mutex_lock(&lock); work; pthread_mutex_unlock(&lock); } while (0)\n";
const WORKER: &str = "#include \"shared.h\"
struct job *jobs;
pthread_mutex_t lock;
int total;
static void count(int amount) {
  assert(amount > 0);
  total += amount * 2;
}
static struct job *take(void) {
  struct job *job;
  LOCKED(job = jobs; if (job) jobs = job->next);
  return job;
}
void *worker(void *arg) {
  for (struct job *job; (job = take());) {
    job->done = 1;
    LOCKED(count(job->id));
  }
  return arg;
}
";
const MAIN: &str = "#include \"shared.h\"
static void add(int id) {
  struct job *job = malloc(sizeof *job);
  job->id = id;
  LOCKED(job->next = jobs; jobs = job);
}
int main(void) {
  pthread_t a, b;
  pthread_create(&a, 0, worker, 0);
  pthread_create(&b, 0, worker, 0);
  add(1);
  pthread_join(a, 0);
  return total;
}
";

fn files() -> Vec<(&'static str, String)> {
    vec![("shared.h", SHARED.into()), ("worker.c", WORKER.into()), ("main.c", MAIN.into())]
}

/// The queries that find a file's tokens and names, and compare them with what they were.
const READING: [&str; 17] = [
    "is_from_system",
    "demand",
    "of_unit",
    "shared_lexed",
    "allow_comments",
    "directives",
    "lines",
    "leading_lexemes",
    "include_guard",
    "prelude",
    "index",
    "declarations",
    "exports",
    "imports",
    "candidates",
    "written",
    "by_item",
];

fn count(queries: &[String], name: &str) -> usize {
    queries.iter().filter(|query| *query == name).count()
}

#[test]
fn a_comment_or_a_new_line_reruns_no_analysis() {
    let mut session = Session::new(&files());
    let edits = [WORKER.replace("  total +=", "  // twice\n  total +="), format!("/* top */\n\n{WORKER}")];
    for text in edits {
        let mut rerun = session.rerun_by("worker.c", &text);
        assert_eq!((count(&rerun, "index"), count(&rerun, "prelude")), (1, 0));
        rerun.retain(|query| !READING.contains(&query.as_str()));
        assert_eq!(rerun, [""; 0]);
    }
    let rerun = session.rerun_by("shared.h", &format!("// header\n{SHARED}"));
    assert_eq!(["parse_item", "body", "summary", "solution", "races"].map(|name| count(&rerun, name)), [0; 5]);
}

#[test]
fn an_edit_that_keeps_a_functions_effect_reruns_no_other_summary() {
    let mut session = Session::new(&files());
    for new in ["amount * 3;", "amount; total--;", "amount; int spare = amount + 1; spare++;"] {
        let rerun = session.rerun_by("worker.c", &WORKER.replace("amount * 2;", new));
        assert_eq!(
            ["parse_item", "body", "summary", "solution"].map(|name| count(&rerun, name)),
            [1, 1, 1, 0],
            "{new}"
        );
    }
}

#[test]
fn an_edit_redoes_only_as_much_of_the_walk_as_it_changes() {
    let reruns = |new: &str| {
        let rerun =
            Session::new(&files()).rerun_by("worker.c", &WORKER.replace("  total +=", &format!("{new} total +=")));
        ["graph", "listing", "races"].map(|name| count(&rerun, name))
    };
    assert_eq!(reruns("int spare = amount + 1; amount = spare * spare;"), [0, 0, 0]);
    assert_eq!(reruns("total--;"), [0, 1, 1]);
}

#[test]
fn taking_out_a_lock_does_not_solve_the_pointers_again() {
    let mut session = Session::new(&files());
    let rerun = session.rerun_by("worker.c", &WORKER.replace("LOCKED(count(job->id))", "count(job->id)"));
    assert_eq!((count(&rerun, "solution"), count(&rerun, "graph")), (0, 1));
}

/// `worker` has a section for each of some ways to reach a lock.
const LOCKING: &str = "#include <pthread.h>
#include <stdlib.h>
struct guard { int spare; pthread_mutex_t mutex; };
struct shop { pthread_mutex_t first; struct guard guard; struct shop *owner; int sales; };
static void check(int failed) { if (failed) abort(); }
static void enter(struct guard *guard) { check(pthread_mutex_lock(&guard->mutex)); }
static void leave(struct guard *guard) { check(pthread_mutex_unlock(&guard->mutex)); }
static void *worker(void *arg) {
  struct shop *shop = arg;
  shop->owner->sales++;
  pthread_mutex_lock(&shop->first); shop->sales++; pthread_mutex_unlock(&shop->first);
  pthread_mutex_lock(&shop->owner->first); shop->sales++; pthread_mutex_unlock(&shop->owner->first);
  enter(&shop->guard); shop->sales++; leave(&shop->guard);
  return 0;
}
int main(void) {
  pthread_t t;
  struct shop *shop = calloc(1, sizeof *shop);
  shop->owner = shop;
  pthread_create(&t, 0, worker, shop);
  enter(&shop->guard); shop->sales++; leave(&shop->guard);
}
";

#[test]
fn nor_does_taking_out_one_that_is_a_first_member_or_behind_a_pointer_or_a_wrapper() {
    let mut session = Session::new(&[("main.c", LOCKING.into())]);
    for section in LOCKING.lines().skip(10).take(3) {
        session.set("main.c", LOCKING);
        let rerun = session.rerun_at(Depth::Locksets, "main.c", &LOCKING.replacen(section, "shop->sales++;", 1));
        assert_eq!((count(&rerun, "solution"), count(&rerun, "graph")), (0, 1), "{section}");
    }
}

#[test]
fn a_lock_taken_out_reruns_only_the_contexts_and_the_data_of_its_section() {
    let reruns = |others: usize| {
        let text = groups(1 + others).replace("used0 += 1,", "use(),").replacen(
            "static void *worker0",
            "static void use(void) { used0 += 1; }\nstatic void *worker0",
            1,
        ) + &crate::large_programs::padding();
        let mut session = Session::new(&[("main.c", text.clone())]);
        let edited = text.replace("pthread_mutex_lock(&lock0);", "").replace("pthread_mutex_unlock(&lock0);", "");
        let rerun = session.rerun_at(Depth::Suspects, "main.c", &edited);
        let shown = session.report_at(Depth::Suspects).findings.into_iter().map(|finding| finding.subject);
        assert_eq!(Vec::from_iter(shown), ["used0", "spare0"]);
        ["expansion", "listing", "judgement", "races"].map(|name| count(&rerun, name))
    };
    // Those of `worker0` and `use`, and of the two variables.
    assert_eq!([reruns(1), reruns(9)], [[2, 2, 2, 0]; 2]);
}

#[test]
fn an_edit_in_a_recursion_tries_no_other_member_again() {
    let reruns = |members: usize| {
        let member = |n| format!("void step{n}(int n) {{ total{n} += 1; if (n) step{}(n - 1); }}\n", (n + 1) % members);
        let text = String::from_iter((0..members).map(|n| format!("static int total{n}; void step{n}(int);\n")))
            + &String::from_iter((0..members).map(member));
        let mut session = Session::new(&[("steps.c", text.clone())]);
        let rerun = session.rerun_at(Depth::Locksets, "steps.c", &text.replace("total0 += 1", "total0 += 1, total0--"));
        (count(&rerun, "summary"), count(&rerun, "attempt"))
    };
    let [(few, few_tries), (many, many_tries)] = [reruns(3), reruns(30)];
    assert_eq!([few, many], [1, 1]);
    assert!(few_tries > 0 && many_tries <= few_tries + 1, "{few_tries}, {many_tries}");
}

#[test]
fn an_edit_that_changes_an_effect_reaches_its_callers_alone() {
    let mut session = Session::new(&files());
    let rerun =
        session.rerun_by("worker.c", &WORKER.replace("  total +=", "  pthread_mutex_unlock(&lock);\n  total +="));
    assert_eq!(count(&rerun, "summary"), 2);
    assert!(session.report().findings.iter().any(|finding| finding.subject == "total" && finding.sites.len() == 2));
}

/// Each group has its own variables, lock and thread.
fn groups(count: usize) -> String {
    let group = |n| {
        format!(
            "static int used{n}, spare{n} = 16; static pthread_mutex_t lock{n};
            static void *worker{n}(void *arg) {{
              pthread_mutex_lock(&lock{n});
              if (spare{n} > 0) used{n} += 1, spare{n} -= 1;
              assert(used{n} + spare{n} == 16);
              pthread_mutex_unlock(&lock{n});
              return arg;
            }}\n"
        )
    };
    let start = |n| format!("for (int i = 0; i < n; i++) pthread_create(&t, 0, worker{n}, 0);\n");
    let (groups, starts): (String, String) = (0..count).map(|n| (group(n), start(n))).unzip();
    format!("#include <assert.h>\n#include <pthread.h>\n{groups}int main(int n) {{ pthread_t t;\n{starts}}}\n")
}

#[test]
fn an_edit_to_one_group_of_variables_reanalyses_no_thread_of_another() {
    let reruns = |others: usize| {
        let text = groups(1 + others);
        let mut session = Session::new(&[("main.c", text.clone())]);
        let rerun = session.rerun_by("main.c", &text.replace("spare0 > 0", "spare0 > 1"));
        assert!(session.report().assertions.iter().all(|assertion| assertion.status == racelens_ide::Status::Proved));
        (count(&rerun, "summary"), count(&rerun, "guarantee"))
    };
    // Only `main` and the edited thread are analysed again, however many others there are.
    let few = reruns(1);
    assert!(few.0 == 1 && few.1 > 0);
    assert_eq!(reruns(5), few);
}

const SNIPPETS: [&str; 14] = [
    "total++;\n",
    "pthread_mutex_lock(&lock);\n",
    "pthread_mutex_unlock(&lock);\n",
    "pthread_join(b, 0);\n",
    "worker(&total);\n",
    "jobs = jobs->next;\n",
    "free(jobs);\n",
    "unknown(jobs, worker);\n",
    "typedef int job;\n",
    "#define total jobs\n",
    "static ",
    "{",
    "(",
    "/*",
];

proptest! {
    #![proptest_config(Config { cases: 60, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Config::default() })]

    #[test]
    fn after_any_edits_the_report_is_that_of_a_fresh_run(edits in prop::collection::vec((0..3usize, 0..1000usize, 0..20usize), 1..10)) {
        let mut files = files();
        let mut session = Session::new(&files);
        session.report();
        for (file, place, action) in edits {
            let (name, text) = &mut files[file];
            let starts: Vec<usize> = text.match_indices('\n').map(|(at, _)| at + 1).chain([0]).collect();
            let (line, character) = (starts[place % starts.len()], place % text.len());
            match action {
                14..17 => text.replace_range(line..text[line..].find('\n').map_or(line, |end| line + end), ""),
                17.. => text.replace_range(character..=character, ""),
                _ => text.insert_str(line, SNIPPETS[action]),
            }
            session.set(name, text);
            prop_assert_eq!(session.described(), Session::new(&files).described());
        }
    }
}
