//! One file for each kind of finding.

pub(crate) mod data_race;
