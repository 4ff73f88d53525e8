//! What real clients do that the simplest one does not.

use serde_json::{Value, json};

use crate::client::Client;
use crate::flags::racy_if;
use crate::protocol::{COUNTER, pulling};
use crate::support::*;

fn uninitialised(files: &[(&str, &str)]) -> Client {
    let folder = Folder::new(files);
    let command = folder.command(&[]);
    Client::spawn(folder, command)
}

fn with_header() -> [(&'static str, String); 2] {
    [("main.c", format!("#include \"config.h\"\n{}", racy_if("ON || FLAG"))), ("config.h", "#define ON 0\n".into())]
}

#[test]
fn a_client_that_watches_no_files_gets_changed_headers_and_settings_when_it_opens_or_saves() {
    let files = with_header();
    let mut client =
        Client::start(&files.each_ref().map(|(name, text)| (*name, text.as_str())), pulling(), Value::Null);
    client.open("main.c");
    assert_eq!(client.pull("main.c").len(), 0);
    client.folder.write("config.h", "#define ON 11\n");
    client.notify("textDocument/didClose", client.document("main.c"));
    client.open("main.c");
    assert_eq!(client.pull("main.c").len(), 1);
    for (name, text, count) in
        [("config.h", "", 0), ("racelens.toml", "flags = ['-DFLAG']", 1), ("racelens.toml", "", 0)]
    {
        client.folder.write(name, text);
        client.notify("textDocument/didSave", client.document("main.c"));
        assert_eq!(client.pull("main.c").len(), count, "{name}: {text}");
    }
}

#[test]
fn it_gets_them_while_it_is_idle_too() {
    let files = with_header();
    let mut client = Client::plain(&files.each_ref().map(|(name, text)| (*name, text.as_str())));
    client.open("main.c");
    assert_eq!(client.pushed("main.c", Some(1)).len(), 0);
    client.folder.write("compile_flags.txt", "-DFLAG");
    assert_eq!(client.pushed("main.c", None).len(), 1);
}

#[test]
fn a_uri_with_raw_brackets_is_taken_and_given_back_as_it_came() {
    let mut client = uninitialised(&[("[app]/a[1].c", RACY)]);
    client.initialize(json!({"rootUri": client.uri("[app]"), "capabilities": {}}));
    client.open("[app]/a[1].c");
    assert_eq!(client.pushed("[app]/a[1].c", Some(1)).len(), 1);
}

#[cfg(unix)]
#[test]
fn a_workspace_behind_a_link_keeps_its_own_paths() {
    let main = RACY.replace("static void *worker(void *arg) {\n\tcount++;\n\treturn arg;\n}", "#include \"worker.h\"");
    let worker = "static void *worker(void *arg) { count++; return arg; }\n";
    let mut client = uninitialised(&[
        ("real/main.c", &main.replace("\tpthread_create(&b", "count++; //")),
        ("real/worker.h", worker),
    ]);
    std::os::unix::fs::symlink("real", client.folder.path.join("link")).unwrap();
    client.initialize(json!({"rootUri": client.uri("link"), "capabilities": {}}));
    client.open("link/main.c");
    assert_eq!(client.pushed("link/worker.h", None).len(), 1);
    let mut params = client.document("link/main.c");
    params["range"] = client.pushed("link/main.c", Some(1))[0]["range"].clone();
    params["context"] = json!({"diagnostics": []});
    let actions = client.request("textDocument/codeAction", params).to_string();
    assert!(actions.contains(&client.uri("link/worker.h")) && !actions.contains("/real/"), "{actions}");
}

#[test]
fn a_dollar_request_is_refused_and_shutdown_takes_empty_params() {
    for params in [json!({}), json!([])] {
        let mut client = Client::plain(&[]);
        let id = client.begin("$/anything", json!({}));
        assert_eq!(client.response(id)["error"]["code"], -32601);
        assert_eq!(client.request("shutdown", params.clone()), Value::Null);
        client.notify("exit", params);
        assert_eq!(client.exit_status(), Some(0));
    }
}

#[test]
fn a_plain_text_client_gets_plain_text() {
    let capabilities = json!({"textDocument": {"hover": {"contentFormat": ["plaintext"]}}});
    let mut client = Client::start(&[("main.c", COUNTER)], capabilities, Value::Null);
    client.open("main.c");
    let mut params = client.document("main.c");
    params["position"] = json!({"line": 10, "character": 5});
    let contents = client.request("textDocument/hover", params)["contents"].take();
    let text = contents["value"].as_str().unwrap();
    assert_eq!(contents["kind"], "plaintext");
    assert!(text.contains("Written by teller") && !text.contains(['*', '`']) && !text.contains("file:"), "{text}");
}

#[test]
fn the_settings_are_asked_for_at_the_start_and_add_to_the_options() {
    let mut client = uninitialised(&[("main.c", &racy_if("FIRST && SECOND"))]);
    client.settings = json!({"flags": ["-DSECOND"]});
    let (capabilities, options) = (json!({"workspace": {"configuration": true}}), json!({"flags": ["-DFIRST"]}));
    client
        .initialize(json!({"rootUri": client.uri(""), "capabilities": capabilities, "initializationOptions": options}));
    client.open("main.c");
    let diagnostics = std::iter::repeat_with(|| client.pushed("main.c", Some(1))).find(|all| !all.is_empty());
    assert_eq!(diagnostics.unwrap()[0]["code"], "data-race");
}

#[test]
fn an_empty_list_of_folders_does_not_hide_the_root() {
    let main = "#include <pthread.h>\nint n; void *run(void *);\nint main(void) { pthread_t t; pthread_create(&t, 0, run, 0); n++; }\n";
    let mut client =
        uninitialised(&[("app/main.c", main), ("lib/run.c", "extern int n;\nvoid *run(void *p) { n++; return p; }\n")]);
    client.initialize(json!({"rootUri": client.uri(""), "workspaceFolders": [], "capabilities": pulling()}));
    client.open("app/main.c");
    assert_eq!(client.pull("app/main.c").len(), 1);
}
