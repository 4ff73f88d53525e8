//! What the server gives an editor besides diagnostics.

use serde_json::{Value, json};

use crate::client::{Client, range};
use crate::incremental::Session;
use crate::protocol::COUNTER;
use crate::support::*;

const SHOP: &str = "#include <pthread.h>
static pthread_mutex_t till_lock;
static struct { long total; int limit; } till;
static _Atomic int open;
static _Thread_local int tips;
static int loose, alone;
static void enter(void) { pthread_mutex_lock(&till_lock); }
static void ring_up(void) { till.total += till.limit; }
static void *clerk(void *arg) {
  int own = open + tips++ + loose++;
  enter();
  ring_up();
  pthread_mutex_unlock(&till_lock);
  return own ? arg : 0;
}
int main(void) {
  pthread_t t;
  till.limit = 3;
  for (int i = 0; i < 2; i++) pthread_create(&t, 0, clerk, 0);
  open = alone++;
}
";

pub fn opened(source: &str, capabilities: Value, options: Value) -> Client {
    let mut client = Client::start(&[("main.c", source)], capabilities, options);
    client.open("main.c");
    client
}

pub fn about(client: &mut Client, method: &str, more: Value) -> Value {
    let mut params = client.document("main.c");
    params.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    client.request(method, params)
}

#[test]
fn hovers_speak_of_threads_and_locks() {
    let mut client = opened(SHOP, json!({}), Value::Null);
    let mut hover = |before| hover_after(&mut client, SHOP, before);
    let total = "**`total`**\n\n- Written by `clerk` (several threads)\n- Read by `clerk` (several threads)\n- Guarded by `till_lock`\n";
    assert_eq!([hover("till.to"), hover("long to")], [total; 2]);
    let expected = [
        (
            "+= till.li",
            "Written by `main`\n- Read by `clerk` (several threads)\n- Needs no lock: it is read-only once threads start",
        ),
        ("= op", "Needs no lock: it is atomic"),
        ("+ ti", "Needs no lock: it is thread-local"),
        ("int ow", "Needs no lock: it is local"),
        ("= alo", "Needs no lock: only one thread uses it"),
        ("+ loo", "**Races**"),
        ("_t till_l", "Guards `till.total`"),
        ("void ent", "Runs in `clerk` (several threads)\n- Takes, and returns holding, `till_lock`"),
        ("  ring_", "Expects its caller to hold `till_lock`"),
        ("*cle", "Takes and releases `till_lock`"),
        ("retu", "none"),
    ];
    for (place, text) in expected {
        assert!(hover(place).contains(text), "{place}: {}", hover(place));
    }
}

const POOL: &str = "#include <assert.h>
#include <pthread.h>
static pthread_mutex_t pool_lock;
static int used, spare = 16, taken;
static void *borrower(void *arg) {
  pthread_mutex_lock(&pool_lock);
  if (spare > 0) {
    int left = spare - 1;
    spare = left;
    used++;
  }
  if (taken < 100) taken++;
  assert(used <= 16);
  assert(used < 16);
  pthread_mutex_unlock(&pool_lock);
  return arg;
}
int main(int count) {
  pthread_t t;
  for (int i = 0; i < count; i++) pthread_create(&t, 0, borrower, 0);
}
";

/// The hover just after some text.
pub fn hover_after(client: &mut Client, source: &str, before: &str) -> String {
    let text = &source[..source.find(before).unwrap() + before.len()];
    let position = json!({"line": text.lines().count() - 1, "character": text.lines().last().unwrap().len()});
    let answer = about(client, "textDocument/hover", json!({"position": position}));
    answer["contents"]["value"].as_str().unwrap_or("none").to_owned()
}

/// A new compiler is asked for its macros before the analysis goes on, and this one answers only when the test lets it.
#[cfg(unix)]
#[test]
fn a_hover_during_an_analysis_answers_from_the_last_one() {
    use std::os::unix::fs::PermissionsExt;
    let mut client = opened(SHOP, json!({"experimental": {"racelens": true}}), Value::Null);
    // The overview is made when a round is over.
    let finish = |client: &mut Client| client.request("racelens/overview", json!({}));
    finish(&mut client);
    let guarded = hover_after(&mut client, SHOP, "till.to");
    assert!(guarded.contains("Guarded by `till_lock`"), "{guarded}");

    let [compiler, hold] = ["held-cc", "hold"].map(|name| client.folder.path.join(name));
    client.folder.write("hold", "");
    client.folder.write(
        "held-cc",
        format!("#!/bin/sh\nwhile [ -e '{}' ]; do sleep 0.01; done\nexec cc \"$@\"\n", hold.display()),
    );
    std::fs::set_permissions(&compiler, std::fs::Permissions::from_mode(0o755)).unwrap();
    client.notify("workspace/didChangeConfiguration", json!({"settings": {"racelens": {"compiler": compiler}}}));
    client.edit("main.c", 2, range((10, 2), (10, 10)), "");
    assert_eq!(hover_after(&mut client, SHOP, "till.to"), guarded);

    std::fs::remove_file(hold).unwrap();
    while !client.pushed("main.c", Some(2)).iter().any(|found| found["message"].as_str().unwrap().contains("total")) {}
    finish(&mut client);
    assert!(hover_after(&mut client, SHOP, "till.to").contains("**Races**"));
}

#[test]
fn hovers_give_invariants_and_a_proved_assertion_has_a_mark() {
    let mut client = opened(POOL, json!({}), json!({"without": ["explore"]}));
    let expected = [
        (
            "_t pool_l",
            "Whenever it is free, `spare + taken == 16`, `spare + used == 16`, `1 <= spare && spare <= 16`\n",
        ),
        ("left = spa", "Here, `1 <= spare && spare <= 16`, `spare + taken == 16`, `spare + used == 16`\n"),
        ("spare = le", "Here, `0 <= left && left <= 15`, "),
        ("if (tak", "While threads run, it only grows\n- `borrower` may write 1 to 16\n"),
        ("*borr", "Relies on the other threads: `spare` only shrinks (0 to 15); "),
        ("*borr", "Guarantees to them: `spare` only shrinks"),
        ("taken++;\n  ass", "**Proved**, whatever the other threads do\n- Here, `1 <= used && used <= 16`"),
        ("16);\n  ass", "`borrower` may write 1 to 16 to `used`"),
    ];
    for (place, text) in expected {
        let hover = hover_after(&mut client, POOL, place);
        assert!(hover.contains(text), "{place}: {hover}");
    }
    let hints = about(&mut client, "textDocument/inlayHint", json!({"range": range((0, 0), (99, 0))}));
    assert_eq!((each(&hints, "label"), &hints[0]["position"]["line"]), (vec!["✓"], &json!(12)));
}

#[test]
fn a_hover_says_what_a_fence_or_an_atomic_access_orders() {
    let source = std::fs::read_to_string(repository().join("fixtures/ordering/three-threads.c")).unwrap();
    let mut client = opened(&source, json!({}), Value::Null);
    let expected = [
        ("atomic_thread_f", "**Acquire fence**: this thread's earlier reads stay before its later reads and writes"),
        ("atomic_store_e", "**Release store**"),
        ("load_explicit(&sec", "**Relaxed load**: it is atomic, and orders no access to any other place"),
    ];
    for (place, text) in expected {
        let hover = hover_after(&mut client, &source, place);
        assert!(hover.contains(text), "{place}: {hover}");
    }
}

#[test]
fn a_hover_says_what_holds_for_any_number_of_threads() {
    let source = std::fs::read_to_string(repository().join("fixtures/coarsening/producer-consumer.c")).unwrap();
    let mut client = opened(&source, json!({}), Value::Null);
    for (place, text) in [
        ("  ass", "**Proved** for any number of threads"),
        ("while (sto", "Is always 0 to 1000, for any number of threads"),
    ] {
        let hover = hover_after(&mut client, &source, place);
        assert!(hover.contains(text), "{place}: {hover}");
    }
}

#[test]
fn a_hover_gives_the_shape_of_a_list() {
    let source = std::fs::read_to_string(repository().join("fixtures/shape/treiber.c")).unwrap();
    let mut client = opened(&source, json!({}), Value::Null);
    let expected = [
        ("*) to", "For any number of threads: `top` heads an acyclic list\n"),
        ("abort();\n  n", "`top` heads an acyclic list; no other thread can reach `n`"),
        ("*value = se", "`top` heads an acyclic list\n"),
        ("linearizable st", "**Proved** for any number of threads: they behave as one sequential stack"),
    ];
    for (place, text) in expected {
        let hover = hover_after(&mut client, &source, place);
        assert!(hover.contains(text), "{place}: {hover}");
    }
}

#[test]
fn a_hover_says_what_guards_a_region() {
    let source = std::fs::read_to_string(repository().join("fixtures/regions/hash-table.c")).unwrap();
    let mut client = opened(&source, json!({}), Value::Null);
    for place in ["*e = slo", "lock(&loc"] {
        let hover = hover_after(&mut client, &source, place);
        assert!(hover.contains("- `slots[i]` and all that it reaches: guarded by `locks[i]`\n"), "{hover}");
    }
}

#[test]
fn inlay_hints_are_off_until_a_live_change_turns_them_on() {
    let mut client =
        opened(SHOP, json!({"workspace": {"inlayHint": {"refreshSupport": true}}}), json!({"memoryModel": "tso"}));
    let all = json!({"range": range((0, 0), (99, 0))});
    client.pushed("main.c", Some(1));
    assert_eq!(about(&mut client, "textDocument/inlayHint", all.clone()), json!([]));
    client.notify("workspace/didChangeConfiguration", json!({"settings": {"racelens": {"inlayHints": true}}}));
    client.wait(|message| message["method"] == "workspace/inlayHint/refresh");
    let hints = about(&mut client, "textDocument/inlayHint", all);
    assert_eq!((each(&hints, "label"), &hints[0]["position"]["line"]), (vec!["holding till_lock"], &json!(7)));
    client.notify("workspace/didChangeConfiguration", json!({"settings": {"racelens": {"inlayHint": true}}}));
    let complaint = client.wait(|message| message["method"] == "window/showMessage");
    assert!(complaint["params"]["message"].as_str().unwrap().contains("did you mean `inlay-hints`"));
}

#[test]
fn a_thread_entry_has_a_lens_and_a_row() {
    let mut client = opened(
        SHOP,
        json!({"experimental": {"racelens": true}, "window": {"workDoneProgress": true}}),
        json!({"memoryModel": "pso"}),
    );
    let lenses = about(&mut client, "textDocument/codeLens", json!({}));
    assert_eq!(
        (items(&lenses).len(), &lenses[0]["command"]["title"]),
        (2, &json!("thread entry: several threads at once, from main"))
    );
    let schedule = &lenses[1]["command"]["arguments"][0];
    assert_eq!(lenses[1]["command"]["command"], "racelens.showSchedule");
    assert!(
        items(&schedule["steps"]).iter().all(|step| step["location"]["uri"] == client.uri("main.c"))
            && items(&schedule["threads"]).len() > 1
    );
    let overview = client.request("racelens/overview", json!({}));
    assert_eq!(each(&overview["threads"][0]["children"], "label"), ["clerk"]);
    assert_eq!(each(&overview["shared"], "detail"), ["confirmed race", "guarded by till_lock"]);
    client.pushed("main.c", Some(1));
    // A status from before the file was opened may come first.
    let status =
        client.wait(|message| message["method"] == "racelens/status" && message["params"]["memoryModel"] == "pso");
    assert_eq!(status["params"], json!({"memoryModel": "pso", "possible": 0, "gaps": 0}));
    for kind in ["begin", "end"] {
        client.wait(|message| message["method"] == "$/progress" && message["params"]["value"]["kind"] == kind);
    }
}

/// The text after an action's edits, which are for one file.
pub fn applied(text: &str, action: &Value) -> String {
    let offset = |position: &Value| {
        text.split_inclusive('\n').take(position["line"].as_u64().unwrap() as usize).map(str::len).sum::<usize>()
            + position["character"].as_u64().unwrap() as usize
    };
    let (mut text, edits) = (text.to_owned(), action["edit"]["changes"].as_object().unwrap().values().next().unwrap());
    items(edits).iter().rev().for_each(|edit| {
        text.replace_range(
            offset(&edit["range"]["start"])..offset(&edit["range"]["end"]),
            edit["newText"].as_str().unwrap(),
        )
    });
    text
}

#[test]
fn every_quick_fix_carries_an_edit_that_removes_the_race() {
    let unsaved = COUNTER.replace("static long served;", "static long spare = 1, served;");
    let mut client = Client::plain(&[("main.c", "")]);
    client.open_with("main.c", &unsaved);
    let mut ask = |line| {
        about(
            &mut client,
            "textDocument/codeAction",
            json!({"range": range((line, 28), (line, 28)), "context": {"diagnostics": []}}),
        )
    };
    let actions = ask(20);
    assert_eq!((ask(21), ask(20)), (json!([]), actions.clone()));
    let titles = [
        "Hold `stats_lock` around this read",
        "Guard `served` with a new mutex, `served_lock`",
        "Make `served` `_Atomic`",
        "Allow this race with a comment",
    ];
    assert_eq!((each(&actions, "title"), each(&actions, "kind")), (titles.to_vec(), vec!["quickfix"; 4]));
    assert_eq!(
        items(&actions).iter().map(|action| action["isPreferred"] == true).collect::<Vec<_>>(),
        [true, false, false, false]
    );
    assert!(applied(&unsaved, &actions[2]).contains("static long spare = 1;\nstatic _Atomic long served;\n"));
    for action in items(&actions) {
        assert_eq!(Folder::new(&[("main.c", &applied(&unsaved, action))]).run(&["check"]).stdout, "No findings.\n");
    }
}

#[test]
fn on_save_the_warnings_wait_for_it() {
    let mut client = opened(RACY, json!({}), json!({"analyse": "save"}));
    assert_eq!(client.pushed("main.c", Some(1)).len(), 1);
    client.edit("main.c", 2, range((1, 7), (1, 7)), "_Atomic ");
    about(&mut client, "textDocument/hover", json!({"position": {"line": 3, "character": 2}}));
    client.edit("main.c", 3, range((0, 0), (0, 0)), " ");
    client.notify("textDocument/didSave", client.document("main.c"));
    assert_eq!(client.pushed("main.c", Some(3)).len(), 0);
    assert!(client.unread.iter().all(|message| message["params"]["version"] != 2));
}

#[test]
fn watched_files_are_read_again() {
    let source = RACY.replace("static int count;", "#include \"count.h\"");
    let mut client = opened(
        &source,
        json!({"workspace": {"didChangeWatchedFiles": {"dynamicRegistration": true}}}),
        json!({"without": ["explore"]}),
    );
    client.wait(|message| message["method"] == "client/registerCapability");
    assert!(client.pushed("main.c", Some(1)).iter().any(|diagnostic| diagnostic["code"] == "missing-include"));
    let mut change = |name: &str, text: &str| {
        client.folder.write(name, text);
        client.notify("workspace/didChangeWatchedFiles", json!({"changes": [{"uri": client.uri(name), "type": 1}]}));
        client
            .pushed("main.c", None)
            .iter()
            .map(|diagnostic| diagnostic["code"].as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(change("count.h", "#ifdef SAFE\n_Atomic\n#endif\nint count;"), ["data-race"]);
    assert_eq!(change("racelens.toml", "flags = ['-DSAFE']"), [""; 0]);
    assert_eq!(change("racelens.toml", "flag = []"), ["data-race"]);
    assert!(
        client.wait(|message| message["method"] == "window/showMessage")["params"]["message"]
            .as_str()
            .unwrap()
            .contains("racelens.toml:1")
    );
}

#[test]
fn each_workspace_folder_has_its_own_settings() {
    let source = RACY.replace("static int", "static KIND int");
    let mut client = Client::plain(&[]);
    let (one, two) = (
        Folder::new(&[("main.c", &source), ("racelens.toml", "flags = ['-DKIND=_Atomic']")]),
        Folder::new(&[("src/main.c", &source), ("racelens.toml", "flags = ['-DKIND=']")]),
    );
    let uri = |folder: &Folder, name: &str| format!("file://{}{name}", folder.path.display());
    let added = [&one, &two].map(|folder| json!({"uri": uri(folder, ""), "name": ""}));
    client.notify("workspace/didChangeWorkspaceFolders", json!({"event": {"added": added, "removed": []}}));
    for (uri, count) in [(uri(&one, "/main.c"), 0), (uri(&two, "/src/main.c"), 1)] {
        client.notify(
            "textDocument/didOpen",
            json!({"textDocument": {"uri": uri, "languageId": "c", "version": 1, "text": source}}),
        );
        assert_eq!(
            items(&client.wait(|message| message["params"]["uri"] == uri)["params"]["diagnostics"]).len(),
            count
        );
    }
}

const TYPED: &str = "static const char *describe(struct stats *s, int n) {
  /* what's left */
  char name[8] = \"a\\\"b\";
  for (int i = 0; i < n; i++) {
    if (name[i] == '{' && (n & 1)) return \"odd\";
  }
  switch (n) { case 1: break; }
  return (const char *)s;
}
typedef struct { int a; } pair;
unsigned long helper(void) { return sizeof(pair); }
";

#[test]
fn typing_never_disturbs_the_warnings_of_other_functions() {
    let inside = "  if (first != 0) {\n    puts(\"started (once)\");\n  }\n";
    let places =
        ["static pthread_mutex_t", "static long", "static void *teller", "int main"].map(|place| (place, TYPED));
    for (place, typed) in
        places.into_iter().chain([("  printf(\"so far", inside), ("    served++", &inside.replace("first", "i"))])
    {
        let (before, after) = COUNTER.split_at(COUNTER.find(place).unwrap());
        let mut session = Session::new(&[("main.c", COUNTER.into())]);
        for end in 0..=typed.len() {
            session.set("main.c", &format!("{before}{}\n{after}", &typed[..end]));
            let report = session.report();
            let found: Vec<_> =
                report.findings.iter().map(|finding| (finding.message.as_str(), finding.sites.len())).collect();
            assert_eq!(
                found,
                [("`served` is read here without `stats_lock`, which guards its other access", 2)],
                "{}\n{place}",
                &typed[..end]
            );
        }
    }
}

#[test]
fn typing_over_the_protocol_leaves_nothing_stale() {
    let mut client = opened(COUNTER, json!({}), Value::Null);
    let (mut line, mut column) = (7, 0);
    client.edit("main.c", 2, range((7, 0), (7, 0)), "\n");
    for (typed, version) in TYPED.chars().zip(3..) {
        client.edit("main.c", version, range((line, column), (line, column)), &typed.to_string());
        (line, column) = if typed == '\n' { (line + 1, 0) } else { (line, column + 1) };
        let lines: Vec<_> = client
            .pushed("main.c", Some(version))
            .iter()
            .map(|diagnostic| diagnostic["range"]["start"]["line"].clone())
            .collect();
        assert_eq!(lines, [line + 4, line + 14]);
    }
}
