//! A progress bar on standard error, if that is a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use racelens_ide::Progress;

/// It is wiped when it is dropped.
pub(crate) struct Bar(ProgressBar);

impl Bar {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{spinner} [{bar:24}] {elapsed} {wide_msg}");
        let bar = ProgressBar::new(1)
            .with_style(style.map_or_else(|_| ProgressStyle::default_bar(), |style| style.progress_chars("=> ")));
        // The ticks have a thread, and indicatif panics if it can't start that.
        let can_start_thread = || std::thread::Builder::new().spawn(|| {}).is_ok_and(|thread| thread.join().is_ok());
        if !bar.is_hidden() && can_start_thread() {
            bar.enable_steady_tick(Duration::from_millis(120));
        }
        Self(bar)
    }

    pub fn show(&self, Progress { done, total, doing }: Progress) {
        self.0.set_length(total as u64);
        self.0.set_position(done as u64);
        self.0.set_message(doing);
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
