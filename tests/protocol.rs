//! The language server: text sync, diagnostics and its life cycle.

use serde_json::{Value, json};

use crate::client::{Client, range};
use crate::support::*;

pub const COUNTER: &str = include_str!("../examples/counter.c");

pub fn pulling() -> Value {
    json!({"textDocument": {"diagnostic": {}}, "workspace": {"diagnostics": {"refreshSupport": true}}})
}

#[test]
fn typing_the_lock_in_makes_the_diagnostic_go() {
    let mut client = Client::plain(&[("my file.c", COUNTER)]);
    client.open("my file.c");
    let diagnostics = client.pushed("my file.c", Some(1));
    let read = &diagnostics[1];
    assert_eq!((diagnostics.len(), &read["range"]), (2, &range((20, 26), (20, 32))));
    assert_eq!((&read["code"], &read["source"]), (&json!("data-race"), &json!("racelens")));
    assert_eq!(
        each(&read["relatedInformation"], "message")[..2],
        ["write in `teller`, holding `stats_lock`", "`teller` starts here"]
    );
    let mut version = 1;
    for (line, text) in [(21, "pthread_mutex_unlock(&stats_lock);"), (20, "pthread_mutex_lock(&stats_lock);")] {
        for (typed, column) in text.chars().zip(0..) {
            version += 1;
            client.edit("my file.c", version, range((line, column), (line, column)), &typed.to_string());
        }
    }
    assert_eq!(client.pushed("my file.c", Some(version)), [Value::Null; 0]);
    assert_eq!(client.request("shutdown", Value::Null), Value::Null);
    client.notify("exit", Value::Null);
    assert_eq!(client.exit_status(), Some(0));
}

#[test]
fn the_server_ends_when_its_client_goes() {
    let mut client = Client::plain(&[]);
    client.hang_up();
    assert_eq!(client.exit_status(), Some(1));
}

#[test]
fn a_pull_answers_for_the_current_text_and_nothing_is_pushed() {
    let mut client = Client::start(&[("main.c", RACY)], pulling(), Value::Null);
    assert_eq!(client.capabilities["diagnosticProvider"]["interFileDependencies"], true);
    client.open("main.c");
    assert_eq!(client.pull("main.c").len(), 1);
    client.edit("main.c", 2, range((1, 7), (1, 7)), "_Atomic ");
    assert_eq!(client.pull("main.c").len(), 0);
    assert!(client.unread.iter().all(|message| message["method"] != "textDocument/publishDiagnostics"));
}

#[test]
fn positions_are_in_the_agreed_encoding() {
    for (offered, agreed, column) in [(json!([]), "utf-16", 10), (json!(["utf-32", "utf-8", "utf-16"]), "utf-8", 13)] {
        let source = RACY.replace("\tcount", "/* é😀 */ count").replace('\n', "\r\n");
        let mut client =
            Client::start(&[("main.c", &source)], json!({"general": {"positionEncodings": offered}}), Value::Null);
        assert_eq!(client.capabilities["positionEncoding"], agreed);
        client.open("main.c");
        assert_eq!(client.pushed("main.c", Some(1))[0]["range"], range((3, column), (3, column + 5)));
        client.edit("main.c", 2, range((3, column), (3, column + 5)), "arg");
        assert_eq!(client.pushed("main.c", Some(2)).len(), 0);
    }
}

fn with_header() -> [(&'static str, String); 2] {
    [("main.c", RACY.replace("static int count;", "#include \"count.h\"")), ("count.h", "static int count;\n".into())]
}

#[test]
fn an_unsaved_header_changes_the_files_that_include_it() {
    let files = with_header();
    let mut client = Client::plain(&files.each_ref().map(|(name, text)| (*name, text.as_str())));
    client.open("count.h");
    // The quick stages publish first, and then the explorer.
    assert_eq!(client.pushed("main.c", None)[0]["severity"], 2);
    let confirmed = client.pushed("main.c", None).remove(0);
    assert!(
        confirmed["severity"] == 1
            && each(&confirmed["relatedInformation"], "message").contains(&"step 1, `main`: starts `worker #1`")
    );
    client.open("main.c");
    assert_eq!(client.pushed("main.c", Some(1)).len(), 1);
    client.edit("count.h", 2, range((0, 0), (0, 0)), "_Atomic ");
    assert_eq!(client.pushed("main.c", None).len(), 0);
    client.notify("textDocument/didClose", client.document("count.h"));
    assert_eq!([0; 2].map(|_| client.pushed("main.c", None).len()), [1, 1]);
    client.notify("textDocument/didClose", client.document("main.c"));
    assert_eq!(client.pushed("main.c", None).len(), 0);
}

#[test]
fn a_pulling_client_is_told_when_another_file_has_changed_its_results() {
    let files = with_header();
    let mut client =
        Client::start(&files.each_ref().map(|(name, text)| (*name, text.as_str())), pulling(), Value::Null);
    ["main.c", "count.h"].into_iter().for_each(|name| client.open(name));
    assert_eq!(client.pull("main.c").len(), 1);
    client.edit("count.h", 2, range((0, 0), (0, 0)), "_Atomic ");
    client.wait(|message| message["method"] == "workspace/diagnostic/refresh");
    assert_eq!(client.pull("main.c").len(), 0);
}

#[test]
fn a_file_that_is_not_saved_yet_joins_its_program() {
    let main = "#include <pthread.h>\nint n; void *run(void *);\nint main(void) { pthread_t t; pthread_create(&t, 0, run, 0); n++; }\n";
    let mut client = Client::plain(&[("main.c", main)]);
    client.open_with("run.c", "extern int n;\nvoid *run(void *arg) { n++; return arg; }\n");
    assert_eq!((client.pushed("run.c", Some(1)).len(), client.pushed("main.c", None).len()), (1, 1));
}

#[test]
fn a_cancelled_request_gets_an_error_and_the_server_goes_on() {
    let filler: String = (0..4000).map(|n| format!("int f{n}(int x) {{ return x * {n} + count; }}\n")).collect();
    let mut client = Client::start(&[("main.c", &(RACY.to_owned() + &filler))], pulling(), Value::Null);
    client.open("main.c");
    let id = client.begin("textDocument/diagnostic", client.document("main.c"));
    client.notify("$/cancelRequest", json!({"id": id}));
    let response = client.response(id);
    // The answer may win the race with the cancellation.
    assert!(response["error"]["code"] == -32800 || items(&response["result"]["items"]).len() == 1, "{response}");
    assert_eq!(client.pull("main.c").len(), 1);
}

#[test]
fn a_malformed_message_gets_an_error_and_the_server_goes_on() {
    let mut client = Client::plain(&[("main.c", RACY)]);
    client.open("main.c");
    let cases: [(&[u8], Value, i64); 7] = [
        (b"Content-Length: 5\r\n\r\n{bad}", Value::Null, -32700),
        (b"Content-Length: 2\r\n\r\n\xff\xfe", Value::Null, -32700),
        (b"Content-Length: x\r\n\r\n", Value::Null, -32700),
        (b"nonsense\r\n\r\n", Value::Null, -32700),
        (b"Content-Length: 3\r\n\r\n{\"too\": \"long\"}", Value::Null, -32700),
        (b"Content-Length: 2\r\n\r\n[]", Value::Null, -32600),
        (b"Content-Length: 10\r\n\r\n{\"id\":700}", json!(700), -32600),
    ];
    for (bytes, id, code) in cases {
        client.send_bytes(bytes);
        let answer = client.wait(|message| message.get("error").is_some());
        assert_eq!(
            (&answer["id"], &answer["error"]["code"]),
            (&id, &json!(code)),
            "{}",
            String::from_utf8_lossy(bytes)
        );
        assert_eq!(client.pull("main.c").len(), 1);
    }
    let id = client.begin("textDocument/hover", json!({"position": 3}));
    assert_eq!(client.response(id)["error"]["code"], -32602);
}
