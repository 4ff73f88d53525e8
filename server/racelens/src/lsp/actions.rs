//! Quick fixes. They are tried in a second database, so that trying them neither blocks an edit nor is cancelled by one.

use std::cell::LazyCell;
use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use racelens_ide::fixes::{Fix, FixKind, Identity, Trial, state_rule};
use racelens_ide::{Certainty, Depth, Finding};
use racelens_syntax::{Contents, Db};
use serde_json::{Value, json};
use tower_lsp_server::ls_types::{Range, Uri};

use super::positions::Units;
use super::reports::Level;
use super::selection::Selection;
use super::snapshot::{Document, Snapshot};
use super::uris::Links;
use crate::project::{Blueprint, Loader};

/// A request may cover a whole file. Only so many of the findings in it get their fixes.
const MAX_FINDINGS: usize = 8;

/// A request for fixes, with all that it needs from the main database.
pub(super) struct Order {
    units: Units,
    shows_schedules: bool,
    files: Vec<(PathBuf, Contents)>,
    documents: Vec<(PathBuf, Uri, i32)>,
    links: Links,
    /// Each project, and its findings in the range, by where the site in the range is.
    wanted: Vec<(Blueprint, Vec<(Identity, u32)>)>,
    path: PathBuf,
}

impl Snapshot {
    pub fn order(&self, uri: &Uri, range: Range) -> Option<Order> {
        let db = &self.db;
        let (file, start) = self.offset(uri, range.start)?;
        let (_, end) = self.offset(uri, range.end)?;
        let mut wanted = Vec::new();
        for (scope, report) in self.scopes.iter().zip(&*self.reports(Level::Full)) {
            let here = |finding: &Finding| {
                let mut sites = finding
                    .sites
                    .iter()
                    .filter(|site| site.certainty >= scope.settings.least())
                    .map(|site| site.mark.location);
                sites
                    .find(|site| site.file == file && site.start <= end && start <= site.end)
                    .map(|site| (Identity::of(finding), site.start))
            };
            let findings: Vec<_> = report.findings.iter().filter_map(here).take(MAX_FINDINGS).collect();
            wanted.extend((!findings.is_empty()).then(|| (Blueprint::of(db, scope.project), findings)));
        }
        (!wanted.is_empty()).then(|| Order {
            units: self.units,
            shows_schedules: self.shows_schedules,
            files: db
                .all_files()
                .into_iter()
                .map(|file| (file.path(db).to_owned(), file.contents(db).clone()))
                .collect(),
            documents: self
                .documents
                .iter()
                .map(|open| (open.file.path(db).to_owned(), open.uri.clone(), open.version))
                .collect(),
            links: self.links.clone(),
            wanted,
            path: file.path(db).to_owned(),
        })
    }
}

#[derive(Default)]
pub(super) struct Workshop {
    loader: Loader,
    /// An editor asks again at every move of the cursor. These hold while no file and no project changes.
    known: HashMap<Finding, Vec<Fix>>,
}

impl Workshop {
    /// `versioned` says whether the client takes edits that name a document's version.
    pub fn actions(&mut self, order: &Order, versioned: bool) -> Vec<Value> {
        let revision = |loader: &Loader| salsa::plumbing::current_revision(&loader.db);
        let (before, mut found) = (revision(&self.loader), Vec::new());
        for (path, contents) in &order.files {
            self.loader.db.set_contents(self.loader.db.file(path), contents.clone());
        }
        let projects: Vec<_> = order
            .wanted
            .iter()
            .zip(0..)
            .map(|((blueprint, _), key)| self.loader.build(format!("{key}"), blueprint))
            .collect();
        if revision(&self.loader) != before {
            self.known.clear();
        }
        let file = self.loader.db.file(&order.path);
        for (project, (_, wanted)) in projects.into_iter().zip(&order.wanted) {
            let (db, mut report) = (&mut self.loader.db, racelens_ide::Report::default());
            let chosen = LazyCell::new(|| Selection::of(db, project, file).chosen);
            report.add(db, project, Depth::Full, |program| chosen.contains(&program));
            let mut trial = Trial::new(db, project, usize::MAX);
            for finding in report.findings {
                let is_wanted = |site: &racelens_ide::FindingSite| {
                    site.mark.location.file == file
                        && wanted.contains(&(Identity::of(&finding), site.mark.location.start))
                };
                if let Some(position) = finding.sites.iter().position(is_wanted) {
                    let fixes = self.known.entry(finding.clone()).or_insert_with(|| trial.fixes(&finding)).clone();
                    found.push((finding, position, fixes));
                }
            }
        }
        let db = self.loader.db.clone();
        let documents = order
            .documents
            .iter()
            .map(|(path, uri, version)| Document { uri: uri.clone(), version: *version, file: db.file(path) })
            .collect();
        let snapshot = Snapshot {
            db,
            units: order.units,
            shows_schedules: order.shows_schedules,
            documents,
            links: order.links.clone(),
            scopes: Arc::default(),
            shared: Arc::default(),
            settings: Default::default(),
        };
        let actions = found.iter().flat_map(|(finding, position, fixes)| {
            fixes.iter().zip(0..).map(move |(fix, rank)| (finding, *position, fix, rank))
        });
        let action = |(finding, position, fix, rank): (&Finding, usize, &Fix, usize)| {
            json!({
                "title": fix.title,
                "kind": "quickfix",
                "isPreferred": rank == 0 && fix.kind != FixKind::Allow && finding.certainty > Certainty::Possible,
                "diagnostics": [snapshot.at_site(finding, position)],
                "edit": snapshot.workspace_edit(fix, versioned),
            })
        };
        actions.map(action).collect()
    }
}

impl Snapshot {
    /// The action that writes down the lock rule of the declaration at the start of a range.
    pub fn state_rule(&self, uri: &Uri, range: Range, versioned: bool) -> Option<Value> {
        let (file, offset) = self.offset(uri, range.start)?;
        let fix = self.programs_with(file).find_map(|(_, program)| state_rule(&self.db, program, file, offset))?;
        Some(json!({"title": fix.title, "kind": "quickfix", "edit": self.workspace_edit(&fix, versioned)}))
    }

    fn workspace_edit(&self, fix: &Fix, versioned: bool) -> Value {
        let by_file = fix.edits.chunk_by(|a, b| a.location.file == b.location.file).filter_map(|edits| {
            let changes: Vec<Value> =
                edits.iter().map(|edit| json!({"range": self.range(edit.location), "newText": edit.text})).collect();
            Some((self.uri(edits[0].location.file)?, self.version(edits[0].location.file), changes))
        });
        if versioned {
            json!({"documentChanges": Vec::from_iter(by_file.map(|(uri, version, edits)| json!({"textDocument": {"uri": uri, "version": version}, "edits": edits})))})
        } else {
            json!({"changes": serde_json::Map::from_iter(by_file.map(|(uri, _, edits)| (uri.as_str().to_owned(), json!(edits))))})
        }
    }
}
