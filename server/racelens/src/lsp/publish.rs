//! Tells the client what each round of analysis has found.

use tokio::sync::mpsc::UnboundedReceiver;
use tower_lsp_server::Client;
use tower_lsp_server::ls_types::MessageType;

use super::Abilities;
use super::snapshot::{Interruption, Outcome};

pub(super) enum Event {
    Started(u64),
    Finished(u64, Result<Box<Outcome>, Interruption>),
    Problem(String),
}

pub(super) async fn run(client: Client, abilities: Abilities, mut events: UnboundedReceiver<Event>) {
    let (mut latest, mut last) = (0, Outcome::default());
    while let Some(event) = events.recv().await {
        match event {
            Event::Started(round) => latest = round,
            Event::Problem(message) => client.show_message(MessageType::WARNING, message).await,
            Event::Finished(round, Ok(outcome)) if round == latest => {
                if abilities.pulls {
                    refresh(&client, abilities, &last, &outcome);
                } else {
                    push(&client, &last, &outcome).await;
                }
                last = *outcome;
            }
            Event::Finished(_, Err(Interruption::Failed)) => {
                client.log_message(MessageType::ERROR, "racelens: the analysis failed").await
            }
            Event::Finished(..) => {}
        }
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

/// A client pulls a document that it has changed. It must be told when one changes for any other reason.
fn refresh(client: &Client, abilities: Abilities, last: &Outcome, outcome: &Outcome) {
    let changed = outcome.diagnostics.iter().any(|(uri, new)| {
        last.diagnostics.get(uri).is_some_and(|old| new.0.is_some() && old.0 == new.0 && old.1 != new.1)
    });
    if changed && abilities.refreshes_diagnostics {
        let client = client.clone();
        tokio::spawn(async move { client.workspace_diagnostic_refresh().await });
    }
}
