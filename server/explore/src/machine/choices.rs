//! The choices within a transition: how an input is split or settled.

use std::hash::BuildHasher;

use fastrand::Rng;
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::{Machine, Outcome, Stop};

/// A run takes at most so many steps that may not be real, unless it ends at a state that the search knows.
const MAX_DOUBTS: u32 = 6;
/// A thread that stops within so many steps of a choice has chosen badly.
const SOON: u64 = 60;
const FAVOURITES: [i128; 8] = [2, 1, 0, 3, 4, 2, 5, 3];

#[derive(Default)]
pub(crate) struct Chooser {
    /// With none, the choices follow the script, and past its end they are the first option.
    pub random: Option<Rng>,
    /// Each choice's outcome, and its number of options.
    pub script: Vec<(usize, usize)>,
    pub next: usize,
    /// Options that may not be real are taken too. That is of use only for covering everything.
    pub doubts: bool,
    dead_ends: FxHashSet<(u64, usize)>,
}

impl Machine<'_, '_> {
    /// One of `total` options, of which the first `real` are real. `salt` tells choices at one place apart.
    pub(super) fn choose(&mut self, real: usize, total: usize, salt: u64) -> Outcome<usize> {
        let may_doubt = self.chooser.doubts && (self.doubts < MAX_DOUBTS || self.setup.merging.is_some());
        let options = if may_doubt { total } else { real };
        self.incomplete |= options < total && self.chooser.doubts;
        if options == 0 {
            return Err(if self.chooser.doubts { Stop::Stuck } else { Stop::Status(super::Status::Stopped) });
        }
        let callers = self.threads[self.current].frames.iter().rev().take(3);
        let key =
            callers.fold(salt, |key, frame| FxBuildHasher.hash_one((key, frame.function, frame.block, frame.position)));
        let Chooser { random, script, next, dead_ends, .. } = &mut *self.chooser;
        let chosen = match random {
            Some(random) => {
                let mut tries = (0..4).map(|_| random.usize(..options));
                tries.find(|option| !dead_ends.contains(&(key, *option))).unwrap_or_else(|| random.usize(..options))
            }
            None => {
                script.extend((*next == script.len()).then_some((0, options)));
                *next += 1;
                script[*next - 1].0.min(options - 1)
            }
        };
        self.doubts += u32::from(chosen >= real);
        self.thread().last_choice = Some((key, chosen, self.steps)).filter(|_| options > 1);
        Ok(chosen)
    }

    /// The position of one of some values. Threads tend to pick the same one, so that they meet at the same index.
    pub(super) fn pick(&mut self, values: &[i128], hinted: usize) -> Outcome<usize> {
        let favourite = FAVOURITES[self.code.runs as usize % FAVOURITES.len()];
        let favoured = values.iter().position(|value| *value == favourite).filter(|_| hinted == 0);
        match self.chooser.random.as_mut().and_then(|random| favoured.filter(|_| random.u8(..3) > 0)) {
            Some(position) => Ok(position),
            None => self.choose(values.len(), values.len(), 0),
        }
    }

    /// Teaches later runs to get past a check on an input.
    pub(super) fn note_dead_end(&mut self) {
        let (steps, thread) = (self.steps, &self.threads[self.current]);
        let choice = thread.last_choice.filter(|choice| steps - choice.2 < SOON && thread.frames.len() > 1);
        self.chooser.dead_ends.extend(choice.map(|(key, chosen, _)| (key, chosen)));
    }
}
