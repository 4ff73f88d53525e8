//! Reads the client's messages ahead of the protocol library, which would end the session at the first bad one, and is stricter
//! than some clients are.

use std::io::{self, BufRead, Read, Write};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::runtime::Handle;
use tower_lsp_server::jsonrpc::{Error, Request, Response};

use super::uris::LaxUris;

/// The method of the request that stands for a malformed message, and that is answered with the error.
pub(super) const MALFORMED: &str = "racelens/malformed";
const BUFFER_SIZE: usize = 1 << 16;
const LONGEST_LINE: u64 = 1 << 16;
const LONGEST_MESSAGE: u64 = 1 << 30;

/// The outer `Option` is the end of the input, and the inner one a header that gives no length.
fn next_body(input: &mut impl BufRead) -> Option<Option<Vec<u8>>> {
    let (mut length, mut has_header) = (None, false);
    loop {
        let mut line = Vec::new();
        input.take(LONGEST_LINE).read_until(b'\n', &mut line).ok().filter(|count| *count > 0)?;
        let line = String::from_utf8_lossy(&line).to_ascii_lowercase();
        // After a wrong length, the rest of a body comes before the next header, on its line.
        match line.rsplit_once("content-length:") {
            Some((_, number)) => length = number.trim().parse().ok().filter(|length| *length <= LONGEST_MESSAGE),
            None if line.trim().is_empty() && has_header => break,
            None => {}
        }
        has_header |= !line.trim().is_empty();
    }
    let (Some(length), mut body) = (length, Vec::new()) else { return Some(None) };
    input.take(length).read_to_end(&mut body).ok().filter(|count| *count as u64 == length).map(|_| Some(body))
}

/// Puts what is valid, or harmless, in a form that the library takes.
fn adapt(message: &mut Value, uris: &LaxUris) {
    let Some(members) = message.as_object_mut() else { return };
    match members.get("method").and_then(Value::as_str) {
        Some("shutdown" | "exit") => _ = members.remove("params"),
        // The library would drop the request. Under this name it is unknown, and gets that answer.
        Some(method) if method.starts_with("$/") && members.contains_key("id") => {
            members.insert("method".into(), format!("racelens/{method}").into());
        }
        _ => members.get_mut("params").into_iter().for_each(|params| uris.escape(params)),
    }
}

fn checked(body: Option<Vec<u8>>, uris: &LaxUris) -> String {
    let mut message = body.and_then(|body| serde_json::from_slice::<Value>(&body).ok());
    message.iter_mut().for_each(|message| adapt(message, uris));
    let is_valid =
        |body: &String| serde_json::from_str::<Request>(body).is_ok() || serde_json::from_str::<Response>(body).is_ok();
    message.as_ref().map(Value::to_string).filter(is_valid).unwrap_or_else(|| {
        let id = message.as_ref().and_then(|message| message.get("id")).filter(|id| id.is_i64() || id.is_string());
        json!({"jsonrpc": "2.0", "id": id, "method": MALFORMED, "params": {"isJson": message.is_some()}}).to_string()
    })
}

fn framed(body: &str) -> Vec<u8> {
    format!("Content-Length: {}\r\n\r\n{body}", body.len()).into_bytes()
}

pub(super) fn error(params: &Value) -> Error {
    if params["isJson"] == true { Error::invalid_request() } else { Error::parse_error() }
}

/// Standard input, with only well-formed messages.
pub(super) fn input(runtime: Handle, uris: Arc<LaxUris>) -> io::Result<DuplexStream> {
    let (mut writer, reader) = tokio::io::duplex(BUFFER_SIZE);
    thread::Builder::new().spawn(move || {
        let mut input = io::stdin().lock();
        while let Some(body) = next_body(&mut input) {
            if runtime.block_on(writer.write_all(&framed(&checked(body, &uris)))).is_err() {
                break;
            }
        }
    })?;
    Ok(reader)
}

/// What the library writes, for a thread that blocks.
struct Written(Handle, DuplexStream);

impl Read for Written {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.block_on(self.1.read(buffer))
    }
}

/// Standard output, and the thread that writes it, which ends after the stream. tokio's own starts a thread whenever it
/// needs one, and panics if it can't.
pub(super) fn output(runtime: Handle, uris: Arc<LaxUris>) -> io::Result<(DuplexStream, JoinHandle<()>)> {
    let (writer, reader) = tokio::io::duplex(BUFFER_SIZE);
    let thread = thread::Builder::new().spawn(move || {
        let mut written = io::BufReader::with_capacity(BUFFER_SIZE, Written(runtime, reader));
        let mut output = io::stdout();
        while let Some(Some(body)) = next_body(&mut written) {
            let body = uris.restore(String::from_utf8_lossy(&body).into_owned());
            if output.write_all(&framed(&body)).is_err() || output.flush().is_err() {
                break;
            }
        }
    })?;
    Ok((writer, thread))
}
