//! Running the real binary on files in a scratch folder.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_racelens");

/// `count` is written on line 4 in two threads.
pub const RACY: &str = "#include <pthread.h>
static int count;
static void *worker(void *arg) {
\tcount++;
\treturn arg;
}
int main(void) {
\tpthread_t a, b;
\tpthread_create(&a, 0, worker, 0);
\tpthread_create(&b, 0, worker, 0);
}
";

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").canonicalize().unwrap()
}

pub struct Folder {
    pub path: PathBuf,
    _guard: tempfile::TempDir,
}

pub struct Run {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

pub fn run(command: &mut Command) -> Run {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Run { status: output.status.code().expect("no signal"), stdout: text(output.stdout), stderr: text(output.stderr) }
}

impl Run {
    #[track_caller]
    pub fn json(&self) -> Value {
        assert!(self.status < 2 && self.stderr.is_empty(), "{}", self.stderr);
        serde_json::from_str(&self.stdout).unwrap()
    }

    #[track_caller]
    pub fn assert_refused(&self, cause: &str) {
        assert_eq!((self.status, self.stdout.as_str()), (2, ""));
        assert!(self.stderr.contains(cause), "{}", self.stderr);
    }
}

impl Folder {
    pub fn new(files: &[(&str, &str)]) -> Self {
        let guard = tempfile::Builder::new().prefix("racelens").tempdir().unwrap();
        let folder = Self { path: guard.path().canonicalize().unwrap(), _guard: guard };
        files.iter().for_each(|(name, text)| folder.write(name, text));
        folder
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.path.join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path.join(name)).unwrap()
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(BINARY);
        command.args(args).current_dir(&self.path);
        command
    }

    pub fn run(&self, args: &[&str]) -> Run {
        run(&mut self.command(args))
    }

    #[track_caller]
    pub fn check(&self, args: &[&str]) -> Value {
        self.run(&[&["check", "--format", "json"], args].concat()).json()
    }
}

pub fn items(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

/// One field of each element of a list in a report.
pub fn each<'a>(list: &'a Value, field: &str) -> Vec<&'a str> {
    items(list).iter().map(|item| item[field].as_str().unwrap()).collect()
}

pub fn subjects(report: &Value) -> Vec<&str> {
    each(&report["findings"], "subject")
}
