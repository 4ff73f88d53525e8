//! A small language client that drives the real binary over stdio.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::*;

/// Only a guard against a hang.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Client {
    pub folder: Folder,
    pub capabilities: Value,
    /// What `workspace/configuration` is answered with.
    pub settings: Value,
    server: Child,
    input: Option<ChildStdin>,
    output: Receiver<Value>,
    /// Messages that have come and that nothing has waited for yet.
    pub unread: VecDeque<Value>,
    last_id: i64,
}

fn read_message(from: &mut impl BufRead) -> Option<Value> {
    let headers: Vec<String> = from.lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let length = headers.iter().find_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok())?;
    serde_json::from_reader(from.take(length)).ok()
}

pub fn range(start: (u32, u32), end: (u32, u32)) -> Value {
    json!({"start": {"line": start.0, "character": start.1}, "end": {"line": end.0, "character": end.1}})
}

impl Client {
    pub fn start(files: &[(&str, &str)], capabilities: Value, options: Value) -> Self {
        let folder = Folder::new(files);
        let command = folder.command(&[]);
        Self::start_with(folder, command, capabilities, options)
    }

    /// `binary` runs racelens with the arguments that are added to it.
    pub fn start_with(folder: Folder, binary: Command, capabilities: Value, options: Value) -> Self {
        let mut client = Self::spawn(folder, binary);
        client.initialize(
            json!({"rootUri": client.uri(""), "capabilities": capabilities, "initializationOptions": options}),
        );
        client
    }

    /// It is not initialised yet.
    pub fn spawn(folder: Folder, mut binary: Command) -> Self {
        let mut server = binary.args(["lsp", "--stdio"]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let ((sender, output), mut stdout) = (channel(), BufReader::new(server.stdout.take().unwrap()));
        std::thread::spawn(move || {
            std::iter::from_fn(|| read_message(&mut stdout)).try_for_each(|message| sender.send(message))
        });
        let input = server.stdin.take();
        let (capabilities, settings) = (Value::Null, Value::Null);
        Self { folder, capabilities, settings, server, input, output, unread: VecDeque::new(), last_id: 0 }
    }

    pub fn initialize(&mut self, params: Value) {
        self.capabilities = self.request("initialize", params)["capabilities"].take();
        self.notify("initialized", json!({}));
    }

    pub fn plain(files: &[(&str, &str)]) -> Self {
        Self::start(files, json!({}), Value::Null)
    }

    pub fn uri(&self, name: &str) -> String {
        format!("file://{}/{}", self.folder.path.display(), name.replace(' ', "%20"))
    }

    fn send(&mut self, mut message: Value) {
        message["jsonrpc"] = "2.0".into();
        message.as_object_mut().unwrap().retain(|key, value| key != "params" || !value.is_null());
        let text = message.to_string();
        self.send_bytes(format!("Content-Length: {}\r\n\r\n{text}", text.len()).as_bytes());
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.input.as_ref().unwrap().write_all(bytes).unwrap();
    }

    /// In megabytes, on Linux.
    pub fn memory(&self) -> Option<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.server.id())).ok()?;
        status
            .lines()
            .find_map(|line| line.strip_prefix("VmRSS:")?.trim_end_matches("kB").trim().parse::<u64>().ok())
            .map(|size| size / 1024)
    }

    pub fn notify(&mut self, method: &str, params: Value) {
        self.send(json!({"method": method, "params": params}));
    }

    pub fn begin(&mut self, method: &str, params: Value) -> i64 {
        self.last_id += 1;
        self.send(json!({"id": self.last_id, "method": method, "params": params}));
        self.last_id
    }

    /// The first message that fits. Any request of the server's is answered meanwhile.
    pub fn wait(&mut self, fits: impl Fn(&Value) -> bool) -> Value {
        loop {
            if let Some(position) = self.unread.iter().position(&fits) {
                return self.unread.remove(position).unwrap();
            }
            let message =
                self.output.recv_timeout(PATIENCE).unwrap_or_else(|error| panic!("{error}; unread: {:?}", self.unread));
            if message.get("method").is_some() && message.get("id").is_some() {
                let result =
                    if message["method"] == "workspace/configuration" { json!([self.settings]) } else { Value::Null };
                self.send(json!({"id": message["id"], "result": result}));
            }
            self.unread.push_back(message);
        }
    }

    pub fn response(&mut self, id: i64) -> Value {
        self.wait(|message| message["id"] == id && message.get("method").is_none())
    }

    pub fn request(&mut self, method: &str, params: Value) -> Value {
        let id = self.begin(method, params);
        let mut response = self.response(id);
        assert!(response.get("error").is_none(), "{response}");
        response["result"].take()
    }

    pub fn open_with(&mut self, name: &str, text: &str) {
        self.notify(
            "textDocument/didOpen",
            json!({"textDocument": {"uri": self.uri(name), "languageId": "c", "version": 1, "text": text}}),
        );
    }

    pub fn open(&mut self, name: &str) {
        self.open_with(name, &self.folder.read(name));
    }

    pub fn edit(&mut self, name: &str, version: i64, range: Value, text: &str) {
        let document = json!({"uri": self.uri(name), "version": version});
        self.notify(
            "textDocument/didChange",
            json!({"textDocument": document, "contentChanges": [{"range": range, "text": text}]}),
        );
    }

    pub fn document(&self, name: &str) -> Value {
        json!({"textDocument": {"uri": self.uri(name)}})
    }

    /// The next diagnostics that are pushed for a file, at a version if one is given.
    pub fn pushed(&mut self, name: &str, version: Option<i64>) -> Vec<Value> {
        let uri = self.uri(name);
        let fits = |message: &Value| {
            let params = &message["params"];
            message["method"] == "textDocument/publishDiagnostics"
                && params["uri"] == *uri
                && version.is_none_or(|version| params["version"] == version)
        };
        items(&self.wait(fits)["params"]["diagnostics"]).to_vec()
    }

    pub fn pull(&mut self, name: &str) -> Vec<Value> {
        items(&self.request("textDocument/diagnostic", self.document(name))["items"]).to_vec()
    }

    pub fn hang_up(&mut self) {
        self.input = None;
    }

    pub fn exit_status(&mut self) -> Option<i32> {
        while self
            .output
            .recv_timeout(PATIENCE)
            .map_err(|error| assert_eq!(error, std::sync::mpsc::RecvTimeoutError::Disconnected))
            .is_ok()
        {}
        self.server.wait().unwrap().code()
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        let _ = (self.server.kill(), self.server.wait());
    }
}
