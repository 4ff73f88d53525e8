//! The language server.
//!
//! Handlers may run concurrently, so each applies its change, and passes it to the [`workspace`] thread, before its first
//! `await`. That keeps changes and requests in the client's order. Requests run on snapshots, off the async thread.

mod actions;
mod framing;
mod hindsight;
mod insight;
mod markup;
mod polling;
mod positions;
mod publish;
mod pull;
mod recall;
mod reports;
mod round;
mod selection;
mod snapshot;
mod uris;
mod workspace;

use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, mpsc};

use anyhow::Context;
use dashmap::DashMap;
use serde_json::json;
use tokio::sync::mpsc::UnboundedSender;
use tower_lsp_server::jsonrpc::{Error, Result};
use tower_lsp_server::ls_types::*;
use tower_lsp_server::{Client, LanguageServer, LspService, Server};

use crate::cli::NO_THREAD;
use crate::settings::Settings;
use actions::Workshop;
use positions::Units;
use publish::Event;
use reports::Level;
use round::Activity;
use snapshot::{Interruption, Snapshot};
use uris::{LaxUris, path_of};
use workspace::{Command, Request, Workspace};

/// An analysis that ends within this time is as good as finished, and its answer is newer.
const HOVER_PATIENCE: std::time::Duration = std::time::Duration::from_millis(50);

/// What the client has said that it can do.
#[derive(Clone, Copy, Default)]
struct Abilities {
    units: Units,
    pulls: bool,
    refreshes_diagnostics: bool,
    watches_files: bool,
    gives_configuration: bool,
    refreshes_hints: bool,
    refreshes_lenses: bool,
    shows_progress: bool,
    takes_versions: bool,
    prefers_plain_text: bool,
    /// It is our own extension, or speaks like it.
    is_ours: bool,
}

impl Abilities {
    fn new(capabilities: &ClientCapabilities) -> Self {
        let all = json!(capabilities);
        let has = |path: &str| all.pointer(path).is_some_and(|value| !value.is_null() && value != false);
        let encodings = capabilities.general.iter().flat_map(|general| general.position_encodings.iter().flatten());
        let preferred =
            encodings.map(PositionEncodingKind::as_str).find(|encoding| matches!(*encoding, "utf-8" | "utf-16"));
        Self {
            units: if preferred == Some("utf-8") { Units::Utf8 } else { Units::Utf16 },
            pulls: has("/textDocument/diagnostic"),
            refreshes_diagnostics: has("/workspace/diagnostics/refreshSupport")
                || has("/workspace/diagnostic/refreshSupport"),
            watches_files: has("/workspace/didChangeWatchedFiles/dynamicRegistration"),
            gives_configuration: has("/workspace/configuration"),
            refreshes_hints: has("/workspace/inlayHint/refreshSupport"),
            refreshes_lenses: has("/workspace/codeLens/refreshSupport"),
            shows_progress: has("/window/workDoneProgress"),
            takes_versions: has("/workspace/workspaceEdit/documentChanges"),
            prefers_plain_text: all
                .pointer("/textDocument/hover/contentFormat/0")
                .is_some_and(|kind| kind == "plaintext"),
            is_ours: has("/experimental/racelens"),
        }
    }
}

struct Backend {
    client: Client,
    /// Hands the workspace to its thread, once the client has said what it can do.
    opening: mpsc::Sender<(Workspace, mpsc::Receiver<Command>)>,
    session: OnceLock<(Abilities, mpsc::Sender<Command>, UnboundedSender<Event>)>,
    texts: DashMap<Uri, String>,
    shut_down: Arc<AtomicBool>,
    activity: Arc<Activity>,
    /// Absent until it is needed, and after a failure.
    workshop: Arc<tokio::sync::Mutex<Option<Workshop>>>,
}

pub(crate) fn run() -> anyhow::Result<ExitCode> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
    // The threads that we can't do without come first, since the pool makes do with what is left.
    let uris = Arc::<LaxUris>::default();
    let input = framing::input(runtime.handle().clone(), uris.clone()).context(NO_THREAD)?;
    let (output, writer) = framing::output(runtime.handle().clone(), uris).context(NO_THREAD)?;
    let (opening, opened) = mpsc::channel::<(Workspace, mpsc::Receiver<Command>)>();
    let serve = move || {
        if let Ok((workspace, inbox)) = opened.recv() {
            workspace.serve(&inbox);
        }
    };
    std::thread::Builder::new().spawn(serve).context(NO_THREAD)?;
    racelens_ide::start_pool().context(NO_THREAD)?;
    let shut_down = Arc::new(AtomicBool::new(false));
    let backend = |client| Backend {
        client,
        opening,
        session: OnceLock::new(),
        texts: DashMap::new(),
        shut_down: shut_down.clone(),
        activity: Arc::default(),
        workshop: Arc::default(),
    };
    let (service, socket) = LspService::build(backend)
        .custom_method("racelens/overview", Backend::overview)
        .custom_method(framing::MALFORMED, Backend::malformed)
        .finish();
    runtime.block_on(async { Server::new(input, output, socket).concurrency_level(64).serve(service).await });
    // The last answers may still be on their way out.
    let _ = writer.join();
    // A thread may be blocked on reading standard input, and must not be waited for.
    runtime.shutdown_background();
    Ok(ExitCode::from(u8::from(!shut_down.load(Ordering::Relaxed))))
}

fn typed<T: serde::de::DeserializeOwned>(value: serde_json::Value) -> Result<T> {
    serde_json::from_value(value).map_err(|_| Error::internal_error())
}

fn uris_of(folders: Vec<WorkspaceFolder>) -> Vec<Uri> {
    folders.into_iter().map(|folder| folder.uri).collect()
}

/// Settings that are wrong are told to the user, and change nothing.
async fn parse_settings(client: &Client, value: &serde_json::Value) -> Option<Box<Settings>> {
    match Settings::from_editor(value) {
        Ok(settings) => Some(Box::new(settings)),
        Err(error) => {
            client.show_message(MessageType::WARNING, format!("racelens settings: {}", error.message)).await;
            None
        }
    }
}

async fn ask_for_settings(client: &Client) -> Option<Box<Settings>> {
    let item = ConfigurationItem { scope_uri: None, section: Some("racelens".into()) };
    let answer = client.configuration(vec![item]).await.ok()?;
    parse_settings(client, answer.iter().find(|settings| settings.is_object())?).await
}

/// Some clients keep a byte-order mark in the buffer. A space of the same width keeps every column in place.
fn analysed_text(text: &str, units: Units) -> Arc<str> {
    match text.strip_prefix('\u{FEFF}') {
        Some(rest) => format!("{}{rest}", if units == Units::Utf8 { "   " } else { " " }).into(),
        None => text.into(),
    }
}

impl Backend {
    fn abilities(&self) -> Abilities {
        self.session.get().map(|session| session.0).unwrap_or_default()
    }

    fn send(&self, command: Command) {
        if let Some((_, commands, _)) = self.session.get() {
            // The workspace thread ends only after this sender is gone.
            let _ = commands.send(command);
        }
    }

    /// Answers from the current text. If a change interrupts the work, it starts again on the new text.
    async fn ask<T: Send + 'static>(
        &self,
        needs: Option<Level>,
        work: impl Fn(&Snapshot) -> T + Send + Sync + 'static,
    ) -> Result<T> {
        let work = Arc::new(work);
        loop {
            let ((reply, answer), work) = (tokio::sync::oneshot::channel(), work.clone());
            let work = Box::new(move |snapshot: Snapshot| {
                // A request that the client has cancelled no longer listens.
                if !reply.is_closed() {
                    let _ = reply.send(snapshot.attempt(&*work));
                }
            });
            self.send(Command::Run(Request { needs, work }));
            match answer.await {
                Ok(Ok(value)) => return Ok(value),
                Ok(Err(Interruption::Cancelled)) => {}
                Ok(Err(Interruption::Failed)) | Err(_) => return Err(Error::internal_error()),
            }
        }
    }

    async fn overview(&self, _: serde_json::Value) -> Result<serde_json::Value> {
        self.ask(Some(Level::Whole), Snapshot::overview).await
    }

    async fn malformed(&self, params: serde_json::Value) -> Result<()> {
        Err(framing::error(&params))
    }

    async fn configure(&self, value: &serde_json::Value) {
        if let Some(settings) = parse_settings(&self.client, value).await {
            self.send(Command::Configure(settings));
        }
    }
}

impl LanguageServer for Backend {
    async fn initialize(&self, params: InitializeParams) -> Result<InitializeResult> {
        let abilities = Abilities::new(&params.capabilities);
        let ((commands, inbox), (events, outbox)) = (mpsc::channel(), tokio::sync::mpsc::unbounded_channel());
        let (activity, answers) = (self.activity.clone(), events.clone());
        // The thread waits for this, and the protocol allows only one `initialize`.
        let _ = self.opening.send((Workspace::new(abilities, activity, events), inbox));
        tokio::spawn(publish::run(self.client.clone(), abilities, outbox));
        self.session.get_or_init(|| (abilities, commands, answers));
        #[allow(deprecated, reason = "older clients send no workspace folders")]
        let root = params.root_uri.or_else(|| Uri::from_file_path(params.root_path?));
        let folders = params.workspace_folders.filter(|folders| !folders.is_empty());
        let added = folders.map_or_else(|| Vec::from_iter(root), uris_of);
        self.send(Command::Folders { added, removed: Vec::new() });
        if let Some(options) = params.initialization_options.as_ref().filter(|options| options.is_object()) {
            self.configure(options).await;
        }
        let capabilities = json!({
            "positionEncoding": if abilities.units == Units::Utf8 { "utf-8" } else { "utf-16" },
            "textDocumentSync": {"openClose": true, "change": TextDocumentSyncKind::INCREMENTAL, "save": true},
            "diagnosticProvider": abilities.pulls.then(|| json!({"identifier": "racelens", "interFileDependencies": true, "workspaceDiagnostics": false})),
            "hoverProvider": true,
            "codeActionProvider": {"codeActionKinds": ["quickfix"]},
            "codeLensProvider": {},
            "inlayHintProvider": true,
            "workspace": {"workspaceFolders": {"supported": true, "changeNotifications": true}},
        });
        let result = json!({"capabilities": capabilities, "serverInfo": {"name": "racelens", "version": env!("CARGO_PKG_VERSION")}});
        typed(result)
    }

    async fn initialized(&self, _: InitializedParams) {
        if self.abilities().watches_files {
            let watchers =
                ["**/*.{c,h,i,inc,def}", "**/racelens.toml", "**/compile_commands.json", "**/compile_flags.txt"]
                    .map(|glob| json!({"globPattern": glob}));
            let method = "workspace/didChangeWatchedFiles".to_owned();
            let registration =
                Registration { id: method.clone(), method, register_options: Some(json!({"watchers": watchers})) };
            let client = self.client.clone();
            tokio::spawn(async move { client.register_capability(vec![registration]).await });
        }
        // Our own extension sends the settings that the user has chosen, and would answer with the defaults too.
        if let Some((abilities, commands, _)) = self.session.get()
            && abilities.gives_configuration
            && !abilities.is_ours
        {
            let (client, commands) = (self.client.clone(), commands.clone());
            tokio::spawn(async move { commands.send(Command::AddSettings(ask_for_settings(&client).await?)).ok() });
        }
    }

    async fn shutdown(&self) -> Result<()> {
        self.shut_down.store(true, Ordering::Relaxed);
        Ok(())
    }

    async fn did_open(&self, params: DidOpenTextDocumentParams) {
        let TextDocumentItem { uri, version, text, .. } = params.text_document;
        self.send(Command::Text {
            uri: uri.clone(),
            version,
            text: analysed_text(&text, self.abilities().units),
            opened: true,
        });
        self.texts.insert(uri, text);
    }

    async fn did_change(&self, params: DidChangeTextDocumentParams) {
        let (VersionedTextDocumentIdentifier { uri, version }, units) = (params.text_document, self.abilities().units);
        let Some(mut text) = self.texts.get_mut(&uri) else { return };
        params.content_changes.into_iter().for_each(|change| units.apply(&mut text, change));
        self.send(Command::Text { uri, version, text: analysed_text(&text, units), opened: false });
    }

    async fn did_save(&self, _: DidSaveTextDocumentParams) {
        self.send(Command::Saved);
    }

    async fn did_close(&self, params: DidCloseTextDocumentParams) {
        self.texts.remove(&params.text_document.uri);
        self.activity.recall.forget(&params.text_document.uri);
        self.send(Command::Closed(params.text_document.uri));
    }

    async fn did_change_watched_files(&self, params: DidChangeWatchedFilesParams) {
        self.send(Command::ChangedOnDisk(params.changes.iter().map(|change| path_of(&change.uri)).collect()));
    }

    async fn did_change_workspace_folders(&self, params: DidChangeWorkspaceFoldersParams) {
        self.send(Command::Folders { added: uris_of(params.event.added), removed: uris_of(params.event.removed) });
    }

    async fn did_change_configuration(&self, params: DidChangeConfigurationParams) {
        // Some clients send every server's settings, and others send none and wait to be asked.
        let is_ours = params.settings.get("racelens").is_some()
            || Settings::from_editor(&params.settings).is_ok_and(|given| given != Settings::default());
        if is_ours {
            self.configure(&params.settings).await;
        } else if self.abilities().gives_configuration
            && let Some(settings) = ask_for_settings(&self.client).await
        {
            self.send(Command::Configure(settings));
        }
    }

    async fn hover(&self, params: HoverParams) -> Result<Option<Hover>> {
        let TextDocumentPositionParams { text_document, position } = params.text_document_position_params;
        let (uri, recall, units) = (text_document.uri.clone(), self.activity.clone(), self.abilities().units);
        let is_plain = self.abilities().prefers_plain_text;
        let mut fresh = std::pin::pin!(self.ask(None, move |snapshot| {
            let (file, offset) = snapshot.offset(&uri, position)?;
            let (range, markdown) = snapshot.hover_at(&recall.recall, &uri, file, offset)?;
            Some(markup::hover(markdown, Some(range), is_plain))
        }));
        loop {
            if let Ok(hover) = tokio::time::timeout(HOVER_PATIENCE, &mut fresh).await {
                return hover;
            }
            if self.activity.is_running() && self.activity.recall.knows(&text_document.uri) {
                let Some(text) = self.texts.get(&text_document.uri).map(|text| analysed_text(&text, units)) else {
                    return Ok(None);
                };
                let offset = units.offset(&text, &racelens_syntax::text::Lines::new(&text), position);
                return Ok(self
                    .activity
                    .recall
                    .answer(&text_document.uri, &text, offset)
                    .map(|value| markup::hover(value, None, is_plain)));
            }
        }
    }

    async fn inlay_hint(&self, params: InlayHintParams) -> Result<Option<Vec<InlayHint>>> {
        let hints = self
            .ask(Some(Level::Full), move |snapshot| snapshot.inlay_hints(&params.text_document.uri, params.range))
            .await?;
        typed(hints.unwrap_or(json!([])))
    }

    async fn code_lens(&self, params: CodeLensParams) -> Result<Option<Vec<CodeLens>>> {
        let has_command = self.abilities().is_ours;
        let lenses = self
            .ask(has_command.then_some(Level::Full), move |snapshot| {
                snapshot.code_lenses(&params.text_document.uri, has_command)
            })
            .await?;
        typed(lenses.unwrap_or(json!([])))
    }

    async fn code_action(&self, params: CodeActionParams) -> Result<Option<CodeActionResponse>> {
        let wanted = params
            .context
            .only
            .as_ref()
            .is_none_or(|kinds| kinds.iter().any(|kind| matches!(kind.as_str(), "" | "quickfix")));
        if !wanted {
            return Ok(Some(Vec::new()));
        }
        let (uri, range) = (params.text_document.uri, params.range);
        let versioned = self.abilities().takes_versions;
        let (order, statement) = self
            .ask(Some(Level::Full), move |snapshot| {
                (snapshot.order(&uri, range), snapshot.state_rule(&uri, range, versioned))
            })
            .await?;
        let Some(order) = order else { return typed(Vec::from_iter(statement).into()) };
        let mut slot = self.workshop.clone().lock_owned().await;
        let (reply, answer) = tokio::sync::oneshot::channel();
        // The trials have threads of their own, so that they never stand between a keystroke and its diagnostics.
        racelens_ide::spare_pool().spawn(move || {
            let mut workshop = slot.take().unwrap_or_default();
            if let Ok(actions) =
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| workshop.actions(&order, versioned)))
            {
                *slot = Some(workshop);
                let _ = reply.send(actions);
            }
        });
        let mut actions = answer.await.map_err(|_| Error::internal_error())?;
        actions.extend(statement);
        typed(actions.into())
    }

    async fn diagnostic(&self, params: DocumentDiagnosticParams) -> Result<DocumentDiagnosticReportResult> {
        let uri = params.text_document.uri;
        let refreshes = self.abilities().refreshes_diagnostics;
        let mut ready = Level::Quick;
        let (version, items) = loop {
            let (asked, activity) = (uri.clone(), self.activity.clone());
            let pull = move |snapshot: &Snapshot| snapshot.pull(&activity.hindsight, &asked, refreshes, ready);
            match self.ask(Some(ready), pull).await? {
                Ok(answer) => break answer,
                Err(needed) => ready = needed,
            }
        };
        self.session.get().map(|(.., events)| events.send(Event::Pulled(uri, (version, items.clone()))));
        let full_document_diagnostic_report = FullDocumentDiagnosticReport { result_id: None, items };
        Ok(DocumentDiagnosticReport::Full(RelatedFullDocumentDiagnosticReport {
            related_documents: None,
            full_document_diagnostic_report,
        })
        .into())
    }
}
