//! Reads the client's messages ahead of the protocol library, which would end the session at the first bad one.

use std::io::{self, BufRead, Read, Write};
use std::thread::{self, JoinHandle};

use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::runtime::Handle;
use tower_lsp_server::jsonrpc::{Error, Request, Response};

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

fn checked(body: Option<Vec<u8>>) -> Vec<u8> {
    let message = body.as_deref().and_then(|body| serde_json::from_slice::<Value>(body).ok());
    let is_valid = |body: &Vec<u8>| {
        serde_json::from_slice::<Request>(body).is_ok() || serde_json::from_slice::<Response>(body).is_ok()
    };
    body.filter(is_valid).unwrap_or_else(|| {
        let id = message.as_ref().and_then(|message| message.get("id")).filter(|id| id.is_i64() || id.is_string());
        let request = json!({"jsonrpc": "2.0", "id": id, "method": MALFORMED, "params": {"isJson": message.is_some()}});
        request.to_string().into_bytes()
    })
}

pub(super) fn error(params: &Value) -> Error {
    if params["isJson"] == true { Error::invalid_request() } else { Error::parse_error() }
}

/// Standard input, with only well-formed messages.
pub(super) fn input(runtime: Handle) -> io::Result<DuplexStream> {
    let (mut writer, reader) = tokio::io::duplex(BUFFER_SIZE);
    thread::Builder::new().spawn(move || {
        let mut input = io::stdin().lock();
        while let Some(body) = next_body(&mut input).map(checked) {
            let frame = [format!("Content-Length: {}\r\n\r\n", body.len()).into_bytes(), body].concat();
            if runtime.block_on(writer.write_all(&frame)).is_err() {
                break;
            }
        }
    })?;
    Ok(reader)
}

/// Standard output, and the thread that writes it, which ends after the stream. tokio's own starts a thread whenever it
/// needs one, and panics if it can't.
pub(super) fn output(runtime: Handle) -> io::Result<(DuplexStream, JoinHandle<()>)> {
    let (writer, mut reader) = tokio::io::duplex(BUFFER_SIZE);
    let thread = thread::Builder::new().spawn(move || {
        let mut buffer = vec![0; BUFFER_SIZE];
        let mut output = io::stdout();
        while let Ok(count @ 1..) = runtime.block_on(reader.read(&mut buffer)) {
            if output.write_all(&buffer[..count]).is_err() || output.flush().is_err() {
                break;
            }
        }
    })?;
    Ok((writer, thread))
}
