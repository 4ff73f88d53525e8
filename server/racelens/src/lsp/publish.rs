//! Tells the client that a round of analysis is running, and what it has found.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tower_lsp_server::Client;
use tower_lsp_server::ls_types::notification::Notification;
use tower_lsp_server::ls_types::request::WorkDoneProgressCreate;
use tower_lsp_server::ls_types::{MessageType, ProgressToken, Uri, WorkDoneProgressCreateParams};

use super::Abilities;
use super::hindsight::is_same_place;
use super::pull::Answer;
use super::snapshot::{Interruption, Outcome, Status};

/// A round that is over sooner than this shows no progress, or the editor would blink at each keystroke.
const QUIET: Duration = Duration::from_millis(300);

pub(super) enum Event {
    /// The round, and whether it has projects to load.
    Started(u64, bool),
    /// What the quick stages have found, and whether the others are expected to change it. It is then held back for a
    /// moment, so that a warning which they settle does not flicker.
    Interim(u64, Box<Outcome>, bool),
    Finished(u64, Result<Box<Outcome>, Interruption>),
    /// What all the findings of a round add up to. It comes after its end.
    Counted(u64, Status),
    /// What a pull has been answered with, and for which version.
    Pulled(Uri, Answer),
    Problem(String),
}

impl Notification for Status {
    type Params = Self;
    const METHOD: &'static str = "racelens/status";
}

pub(super) async fn run(client: Client, abilities: Abilities, mut events: UnboundedReceiver<Event>) {
    let (mut latest, mut last) = (0, Outcome::default());
    // Dropping the sender ends the progress.
    let mut working: Option<oneshot::Sender<()>> = None;
    let mut held: Option<(Instant, Box<Outcome>)> = None;
    let mut pulled = Pulled::default();
    let mut status = Status::default();
    loop {
        let deadline = held.as_ref().map(|(deadline, _)| *deadline);
        let event = tokio::select! {
            biased;
            event = events.recv() => event,
            () = tokio::time::sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {
                held.take().map(|(_, outcome)| Event::Interim(latest, outcome, false))
            }
        };
        let outcome = match event {
            None => return,
            Some(Event::Started(round, loads)) => {
                (latest, held) = (round, None);
                working.get_or_insert_with(|| {
                    let (sender, done) = oneshot::channel();
                    tokio::spawn(progress(client.clone(), abilities, round, loads, done));
                    sender
                });
                continue;
            }
            Some(Event::Pulled(uri, answer)) => {
                if pulled.supplemented.remove(&uri) {
                    client.publish_diagnostics(uri.clone(), Vec::new(), answer.0).await;
                }
                pulled.answers.insert(uri, answer);
                if working.is_none() {
                    pulled.bring_up_to_date(&client, abilities, &last).await;
                }
                continue;
            }
            Some(Event::Problem(message)) => {
                client.show_message(MessageType::WARNING, message).await;
                continue;
            }
            Some(Event::Interim(round, ..) | Event::Finished(round, _) | Event::Counted(round, _))
                if round != latest =>
            {
                continue;
            }
            Some(Event::Counted(_, own)) => {
                status = own;
                client.send_notification::<Status>(status.clone()).await;
                continue;
            }
            Some(Event::Interim(_, outcome, true)) => {
                held = Some((Instant::now() + QUIET, outcome));
                continue;
            }
            Some(Event::Interim(_, outcome, false)) => Ok(outcome),
            Some(Event::Finished(_, outcome)) => {
                (working, held) = (None, None);
                outcome
            }
        };
        match outcome {
            Ok(outcome) => {
                if !abilities.pulls {
                    push(&client, &last, &outcome).await;
                }
                refresh(&client, abilities, &last, &outcome);
                if working.is_none() {
                    pulled.bring_up_to_date(&client, abilities, &outcome).await;
                }
                last = *outcome;
            }
            Err(Interruption::Failed) => {
                client.log_message(MessageType::ERROR, "racelens: the analysis failed").await;
                if abilities.is_ours {
                    client.send_notification::<Status>(status.clone()).await;
                }
            }
            Err(Interruption::Cancelled) => {}
        }
    }
}

async fn progress(client: Client, abilities: Abilities, round: u64, at_once: bool, mut done: oneshot::Receiver<()>) {
    if !abilities.shows_progress || (!at_once && tokio::time::timeout(QUIET, &mut done).await.is_ok()) {
        return;
    }
    let token = ProgressToken::String(format!("racelens/{round}"));
    if client
        .send_request::<WorkDoneProgressCreate>(WorkDoneProgressCreateParams { token: token.clone() })
        .await
        .is_ok()
    {
        let shown = client.progress(token, "racelens").with_message("analysing").begin().await;
        let _ = done.await;
        shown.finish().await;
    }
}

async fn push(client: &Client, last: &Outcome, outcome: &Outcome) {
    for (uri, new) in outcome.diagnostics.iter().filter(|(uri, new)| last.diagnostics.get(uri) != Some(new)) {
        client.publish_diagnostics(uri.clone(), new.1.clone(), new.0).await;
    }
    for (uri, _) in
        last.diagnostics.iter().filter(|(uri, old)| !old.1.is_empty() && !outcome.diagnostics.contains_key(uri))
    {
        client.publish_diagnostics(uri.clone(), Vec::new(), None).await;
    }
}

/// What a client has been given by its pulls.
#[derive(Default)]
struct Pulled {
    answers: HashMap<Uri, Answer>,
    /// The documents that it has been sent more for since.
    supplemented: HashSet<Uri>,
}

impl Pulled {
    /// A client asks again about a document that it has changed. It must be told when an answer is outdated for any other reason.
    /// One that can't be told is sent the diagnostics that it lacks, until its next pull.
    async fn bring_up_to_date(&mut self, client: &Client, abilities: Abilities, outcome: &Outcome) {
        self.answers.retain(|uri, _| outcome.diagnostics.contains_key(uri));
        let mut current = self.answers.iter().filter(|(uri, old)| old.0 == outcome.diagnostics[*uri].0);
        if abilities.refreshes_diagnostics {
            if current.any(|(uri, old)| old.1 != outcome.of(uri)) {
                self.answers.clear();
                let client = client.clone();
                tokio::spawn(async move { client.workspace_diagnostic_refresh().await });
            }
            return;
        }
        for (uri, (version, old)) in current {
            let lacking = outcome.of(uri).iter().filter(|new| !old.iter().any(|own| is_same_place(own, new)));
            let lacking = Vec::from_iter(lacking.cloned());
            if self.supplemented.remove(uri) || !lacking.is_empty() {
                self.supplemented.extend((!lacking.is_empty()).then(|| uri.clone()));
                client.publish_diagnostics(uri.clone(), lacking, *version).await;
            }
        }
    }
}

/// The hints and lenses of a document that has not been edited may have changed too.
fn refresh(client: &Client, abilities: Abilities, last: &Outcome, outcome: &Outcome) {
    let any_unedited = outcome
        .diagnostics
        .iter()
        .any(|(uri, new)| last.diagnostics.get(uri).is_some_and(|old| new.0.is_some() && old.0 == new.0));
    let client = client.clone();
    tokio::spawn(async move {
        if any_unedited && abilities.refreshes_hints {
            let _ = client.inlay_hint_refresh().await;
        }
        if any_unedited && abilities.refreshes_lenses {
            let _ = client.code_lens_refresh().await;
        }
    });
}
