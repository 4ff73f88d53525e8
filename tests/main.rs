//! End-to-end tests. They are one binary, so that they link once.

mod bad_input;
mod baseline;
mod client;
mod coarsening;
mod command_line;
mod conformance;
mod editor;
mod endurance;
mod failures;
mod fixes;
mod fixtures;
mod generated;
mod incremental;
mod linux;
mod memory_cap;
mod ordering;
mod preprocessor;
mod projects;
mod protocol;
mod regions;
mod relocation;
mod schedules;
mod settings;
mod shape;
mod support;
mod values;
