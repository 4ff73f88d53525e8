//! The server on a program whose late stages do not keep up with typing.

use racelens_ide::{Certainty, Code, Depth};
use serde_json::{Value, json};

use crate::client::{Client, range};
use crate::editor::opened;
use crate::incremental::Session;
use crate::protocol::pulling;
use crate::support::*;

/// It makes any program large, and runs before any thread.
pub fn padding() -> String {
    let steps = "padded += 3;".repeat(1000);
    format!("\nstatic unsigned padded;\n__attribute__((constructor)) static void pad(void) {{ {steps} }}\n")
}

const LOCK: &str = "pthread_mutex_lock(&lock);";
const UNLOCK: &str = "pthread_mutex_unlock(&lock);";

/// Line 4 is the body of `worker`. No execution is known to get there, so nothing is confirmed.
fn program(body: &str) -> String {
    let start = "#include <assert.h>\n#include <pthread.h>\nstatic pthread_mutex_t lock; static int count, one = 1; int ready(void);\n";
    let main = "int main(void) { pthread_t t; if (!ready()) return 0; pthread_create(&t, 0, worker, 0);";
    format!(
        "{start}static void *worker(void *arg) {{\n{body}\nreturn arg; }}\n{main}\n{LOCK} count++; {UNLOCK} }}{}",
        padding()
    )
}

fn set_body(client: &mut Client, version: i64, body: &str) {
    client.edit("main.c", version, range((4, 0), (5, 0)), &format!("{body}\n"));
}

fn codes(diagnostics: &[Value]) -> Vec<&str> {
    diagnostics.iter().map(|diagnostic| diagnostic["code"].as_str().unwrap()).collect()
}

fn cannot_refresh() -> Value {
    json!({"textDocument": {"diagnostic": {}}})
}

#[test]
fn a_lock_that_is_taken_out_and_put_back_shows_a_race_and_then_none() {
    let guarded = format!("{LOCK} count++; {UNLOCK}");
    for capabilities in [pulling(), cannot_refresh()] {
        let mut client = opened(&program(&guarded), capabilities, Value::Null);
        assert_eq!(client.pull("main.c").len(), 0);
        set_body(&mut client, 2, "count++;");
        let found = client.pull("main.c");
        assert_eq!((codes(&found)[0], &found[0]["range"]["start"]["line"]), ("data-race", &json!(4)));
        set_body(&mut client, 3, &guarded);
        assert_eq!(client.pull("main.c").len(), 0);
    }
}

#[test]
fn what_only_the_late_stages_find_follows_with_a_refresh() {
    let mut client = opened(&program(";"), pulling(), Value::Null);
    assert_eq!(client.pull("main.c").len(), 0);
    set_body(&mut client, 2, "assert(one == 2);");
    if client.pull("main.c").is_empty() {
        client.wait(|message| message["method"] == "workspace/diagnostic/refresh");
    }
    assert_eq!(codes(&client.pull("main.c")), ["assertion"]);
}

#[test]
fn a_client_that_can_not_be_told_to_ask_again_is_sent_what_it_lacks() {
    let mut client = opened(&program(";"), cannot_refresh(), Value::Null);
    assert_eq!(client.pull("main.c").len(), 0);
    set_body(&mut client, 2, "assert(one == 2);");
    let was_early = client.pull("main.c").is_empty();
    if was_early {
        assert_eq!(codes(&client.pushed("main.c", Some(2))), ["assertion"]);
    }
    assert_eq!(codes(&client.pull("main.c")), ["assertion"]);
    if was_early {
        assert_eq!(client.pushed("main.c", Some(2)).len(), 0);
    }
}

#[test]
fn the_suspects_alone_show_the_races_that_all_accesses_do() {
    let mut compared = 0;
    for entry in std::fs::read_dir(repository().join("fixtures/evidence")).unwrap() {
        let path = entry.unwrap().path();
        let session = Session::new(&[("main.c", std::fs::read_to_string(&path).unwrap() + &padding())]);
        let [early, late] = [Depth::Suspects, Depth::Locksets].map(|depth| {
            let races = session.report_at(depth).findings.into_iter().filter(|finding| finding.code == Code::DataRace);
            let shown = races.flat_map(|finding| finding.sites).filter(|site| site.certainty > Certainty::Possible);
            std::collections::BTreeSet::from_iter(
                shown.map(|site| (site.mark.location.line(&session.db), site.is_blamed)),
            )
        });
        assert_eq!(early, late, "{}", path.display());
        compared += late.len();
    }
    assert!(compared > 20, "{compared}");
}

#[test]
fn a_file_in_too_many_programs_is_analysed_in_some_and_says_so() {
    let library = format!(
        "#include <pthread.h>\nint common;\nstatic void *worker(void *arg) {{ common = 1; return arg; }}\n\
         void start(void) {{ pthread_t t; pthread_create(&t, 0, worker, 0); }}\n#if 0\n{}#endif\n",
        "a b c d e f g h i j\n".repeat(20_000)
    );
    let test = |body| format!("extern int common; void start(void);\nint main(void) {{ {body} }}\n");
    let [racy, quiet] = ["start(); common++;", "common = 2; common = 3; start();"].map(test);
    let files = [("library.c", &*library), ("a.c", &quiet), ("b.c", &racy), ("c.c", &quiet)];
    let mut client = Client::start(&files, cannot_refresh(), Value::Null);
    client.open("library.c");
    let found = client.pull("library.c");
    assert_eq!(codes(&found), ["budget"]);
    assert!(found[0]["message"].as_str().unwrap().contains("is in 3 programs, and is analysed here in 2"));
    client.open("b.c");
    assert_eq!(codes(&client.pull("library.c")), ["data-race"]);
}
