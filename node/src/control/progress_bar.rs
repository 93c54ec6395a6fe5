//! Showing the progress that a node reports for a command.

use std::io::IsTerminal;

use indicatif::{HumanDuration, ProgressBar, ProgressState, ProgressStyle};

/// A progress bar, shown only at a terminal and cleared when dropped.
#[derive(Default)]
pub struct Bar(Option<(String, ProgressBar)>);

impl Bar {
    pub fn show(&mut self, label: String, done: u64, total: u64, bytes: bool) {
        if !std::io::stderr().is_terminal() {
            return;
        }
        let template = match (total, bytes) {
            (0, _) if done == 0 => "{spinner} {msg}",
            (0, _) => "{spinner} {msg}: {human_pos}",
            (_, true) => "{msg} {wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}{left}",
            (_, false) => "{msg} {wide_bar} {human_pos} of {human_len}{left}",
        };
        self.0.take_if(|(shown, _)| *shown != label);
        let (_, bar) = self.0.get_or_insert_with(|| {
            (
                label.clone(),
                ProgressBar::new(total).with_message(label).with_finish(indicatif::ProgressFinish::AndClear),
            )
        });
        if let Ok(style) = ProgressStyle::with_template(template) {
            bar.set_style(style.with_key("left", write_time_left));
        }
        bar.set_length(total);
        bar.set_position(done);
        bar.tick();
    }
}

/// Says nothing until something has moved, since there is no speed to go by.
fn write_time_left(state: &ProgressState, line: &mut dyn std::fmt::Write) {
    if !state.eta().is_zero() {
        let _ = write!(line, ", {} left", HumanDuration(state.eta()));
    }
}
