//! Lock rules, and how findings that rest on evidence are worded and ordered.

use serde_json::{Value, json};

use crate::client::{Client, range};
use crate::editor::{about, applied, hover_after, opened};
use crate::support::*;

const CONNECTIONS: &str = "#include <pthread.h>
#include <stdlib.h>
struct conn {
  pthread_mutex_t lock;
  int state;
};
static struct conn *current;
static void finish(struct conn *c) { c->state = 0; }
static void *serve(void *arg) {
  struct conn *c = arg;
  pthread_mutex_lock(&c->lock);
  if (c->state)
    c->state++;
  c->state |= 4;
  pthread_mutex_unlock(&c->lock);
  return 0;
}
int main(void) {
  pthread_t t;
  current = malloc(sizeof *current);
  current->state = 1;
  pthread_mutex_init(&current->lock, 0);
  pthread_create(&t, 0, serve, current);
  finish(current);
}
";

fn check_fixture(name: &str) -> Value {
    let source = std::fs::read_to_string(repository().join("fixtures").join(name)).unwrap();
    Folder::new(&[("main.c", &source)]).check(&[])
}

fn shown(report: &Value) -> Vec<&Value> {
    items(&report["findings"]).iter().filter(|finding| finding["certainty"] != "possible").collect()
}

fn shown_subjects(report: &Value) -> Vec<&str> {
    shown(report).iter().map(|finding| finding["subject"].as_str().unwrap()).collect()
}

#[test]
fn a_lock_rule_counts_the_accesses_after_set_up() {
    let report = Folder::new(&[("main.c", CONNECTIONS)]).check(&[]);
    let rule = &report["lock_rules"][0];
    assert_eq!(
        [&rule["subject"], &rule["locks"], &rule["held"], &rule["accesses"]],
        [&json!("struct conn.state"), &json!(["struct conn.lock"]), &json!(3), &json!(4)]
    );
    assert_eq!(shown(&report)[0]["sites"][0]["line"], 8);
}

#[test]
fn a_finding_gives_the_calls_that_lead_to_each_side() {
    let source = CONNECTIONS.replace("int main(", "static void *run(void *c) { return serve(c); }\nint main(");
    let source = source.replace("0, serve, current", "0, run, current");
    let printed = Folder::new(&[("main.c", &source)]).run(&["check", "--without", "explore"]).stdout;
    assert!(printed.contains("calls: main → finish → the write at main.c:8"), "{printed}");
    assert!(printed.contains("calls: run → serve → the "), "{printed}");
}

#[test]
fn only_the_access_to_blame_is_a_warning_in_the_editor() {
    let mut client = opened(CONNECTIONS, json!({}), json!({"without": ["explore"]}));
    let diagnostics = client.pushed("main.c", Some(1));
    let mut severities = Vec::from_iter(
        diagnostics.iter().map(|own| (own["range"]["start"]["line"].as_u64(), own["severity"].as_u64())),
    );
    severities.sort();
    assert_eq!(severities, [(7, 2), (11, 4), (12, 4), (13, 4)].map(|(line, level)| (Some(line), Some(level))));
}

#[test]
fn hovers_give_the_rule_of_a_field_and_of_what_a_pointer_points_to() {
    let mut client = opened(CONNECTIONS, json!({}), json!({"without": ["explore"]}));
    let expected = [
        ("int sta", "Lock rule: `struct conn.lock`, held at 3 of 4 accesses, but not at [`main.c:8`](file:///"),
        ("conn *cur", "In what it points to, `struct conn.lock` is the lock for `struct conn.state`"),
        ("conn *cur", "What it points to **likely races** at `struct conn.state`"),
        ("_t lo", "Is held at some accesses, but not all, to `struct conn.state`"),
    ];
    for (place, text) in expected {
        let hover = hover_after(&mut client, CONNECTIONS, place);
        assert!(hover.contains(text), "{place}: {hover}");
    }
}

fn actions_at(client: &mut Client, line: u32, column: u32) -> Value {
    let place = range((line, column), (line, column));
    about(client, "textDocument/codeAction", json!({"range": place, "context": {"diagnostics": []}}))
}

#[test]
fn a_code_action_writes_an_inferred_rule_down() {
    let actions = actions_at(&mut opened(CONNECTIONS, json!({}), Value::Null), 4, 8);
    assert_eq!(each(&actions, "title"), ["State that `lock` guards `state`"]);
    let stated = applied(CONNECTIONS, &actions[0]);
    assert!(stated.contains("  // racelens: guarded-by(lock)\n  int state;\n"), "{stated}");
    let report = Folder::new(&[("main.c", &stated)]).check(&[]);
    assert!(each(&report["findings"], "message")[0].ends_with("which the source says guards it"), "{report}");
    assert_eq!(actions_at(&mut opened(&stated, json!({}), Value::Null), 5, 8), json!([]));
}

#[test]
fn a_stated_rule_beats_the_lock_that_most_accesses_hold() {
    let report = check_fixture("stated/comment.c");
    let rules = items(&report["lock_rules"]).iter().map(|rule| (rule["subject"].clone(), rule["locks"][0].clone()));
    assert_eq!(Vec::from_iter(rules), [(json!("hits"), json!("cache_lock")), (json!("misses"), json!("log_lock"))]);
    assert_eq!(shown_subjects(&check_fixture("stated/attribute.c")), ["struct meter.used", "struct meter.left"]);
}

#[test]
fn a_function_that_is_kept_out_of_the_public_header_is_no_evidence() {
    let source = "#include \"api.h\"\n#include \"internal.h\"\n#include <pthread.h>
static pthread_mutex_t lock;
static int total;
void add(int n) { total += n; }
void tally(int n) { pthread_mutex_lock(&lock); add(n); total++; pthread_mutex_unlock(&lock); }
";
    let certainties = |public: &str, internal: &str| {
        let folder = Folder::new(&[("tally.c", source), ("api.h", public), ("internal.h", internal)]);
        each(&folder.check(&["--without", "explore"])["findings"], "certainty").join(" ")
    };
    assert_eq!(certainties("void tally(int);", "void add(int);"), "possible");
    assert_eq!(certainties("void tally(int), add(int);", ""), "likely");
}

#[test]
fn findings_have_the_names_that_the_programmer_uses() {
    assert_eq!(
        shown_subjects(&check_fixture("wording/flexible-member-name.c")),
        ["struct tally.low", "struct tally.high"]
    );
    assert_eq!(shown_subjects(&check_fixture("wording/polled-teardown.c")), ["struct crew.live"]);
    let leak = check_fixture("wording/macro-subject-name.c");
    assert!(each(&leak["findings"], "message").iter().all(|message| message.contains("`stderr`")), "{leak}");
    let advice = check_fixture("wording/advice-names-outer-lock.c");
    assert!(each(&advice["findings"], "message")[0].contains("without `struct channel.lock`"), "{advice}");
}

#[test]
fn a_long_report_starts_with_the_strongest_and_ends_with_a_count_by_file() {
    let names = Vec::from_iter((0..11).map(|number| format!("loose{number}")));
    let loose = format!("int {};\nvoid touch(void) {{\n  {}++;\n}}\n", names.join(", "), names.join("++;\n  "));
    let main = "#include <pthread.h>
void touch(void);
static pthread_mutex_t lock;
static int total; // racelens: guarded-by(lock)
static void *work(void *arg) { touch(); pthread_mutex_lock(&lock); total++; pthread_mutex_unlock(&lock); return arg; }
int main(void) { pthread_t t; pthread_create(&t, 0, work, 0); touch(); return total; }
";
    let printed = Folder::new(&[("loose.c", &loose), ("main.c", main)]).run(&["check", "--without", "explore"]).stdout;
    assert!(printed.starts_with("warning[data-race]: `total` is read here without `lock`"), "{printed}");
    assert!(printed.ends_with("By file:\n   11  loose.c\n    1  main.c\n"), "{printed}");
}

#[test]
fn the_view_of_threads_groups_callbacks() {
    let source = "void loop_add(void (*)(void));
static int count;
static void a(void) { count++; }
static void b(void) { count++; }
static void c(void) { count++; }
static void d(void) { count++; }
int main(void) { loop_add(a); loop_add(b); loop_add(c); loop_add(d); }
";
    let mut client = opened(source, json!({}), Value::Null);
    let overview = client.request("racelens/overview", json!({}));
    let groups = &overview["threads"][0]["children"];
    assert_eq!(each(groups, "label"), ["4 functions"], "{overview}");
    assert_eq!(each(&groups[0]["children"], "label"), ["a", "b", "c", "d"]);
}

#[test]
fn the_view_of_threads_lists_no_function_that_only_the_program_calls() {
    let source = "struct ops { void (*step)(void); };
struct ops *plugin(void);
void loop_add(void (*)(void));
static int count;
static void own(void) { count++; }
static void handed(void) { count++; }
int main(void) { struct ops *ops = plugin(); ops->step = own; loop_add(handed); ops->step(); }
";
    let overview = opened(source, json!({}), Value::Null).request("racelens/overview", json!({}));
    assert_eq!(each(&overview["threads"], "label"), ["main", "Unknown code"], "{overview}");
    assert_eq!(each(&overview["threads"][0]["children"], "label"), ["handed"], "{overview}");
}

#[test]
fn a_lock_that_is_missed_all_over_blames_only_the_functions_that_take_it() {
    let program = |count: usize| {
        let each = |text: &str| String::from_iter((0..count).map(|number| text.replace('#', &number.to_string())));
        format!(
            "#include <pthread.h>\nstatic pthread_mutex_t lock;\nstatic int near;\n{}
static void locked(void) {{ pthread_mutex_lock(&lock); near++; {} pthread_mutex_unlock(&lock); near = 0; }}
static void *work(void *arg) {{ locked(); return arg; }}
int main(void) {{ pthread_t t; pthread_create(&t, 0, work, 0); locked(); {} }}",
            each("static int far#; static void set#(void) { far# = 0; }\n"),
            each("far#++; "),
            each("set#(); "),
        )
    };
    let check = |count| Folder::new(&[("main.c", &program(count))]).check(&["--without", "explore"]);
    assert_eq!(shown(&check(3)).len(), 4);
    let report = check(20);
    assert_eq!((shown_subjects(&report), items(&report["findings"]).len()), (vec!["near"], 21));
}

#[test]
fn with_no_rule_the_write_is_blamed_and_its_readers_are_not() {
    let source = "#include <pthread.h>
int verbose;
static void *work(void *arg) {
  if (verbose) return 0;
  return verbose > 1 ? arg : 0;
}
int main(void) {
  pthread_t t;
  pthread_create(&t, 0, work, 0);
  verbose = 2;
}
";
    let report = Folder::new(&[("main.c", source)]).check(&["--without", "explore"]);
    let sites = items(&shown(&report)[0]["sites"]).iter().map(|site| (site["line"].as_u64(), site["blamed"] != false));
    assert_eq!(Vec::from_iter(sites), [(Some(10), true), (Some(4), false), (Some(5), false)]);
}
