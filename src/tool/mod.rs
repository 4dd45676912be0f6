//! The subcommands.

mod backup;
mod check;
mod configuration;
mod container;
mod ready;
mod serve;

use std::io::Write;
use std::path::PathBuf;

pub use backup::{Backup, Restore};
pub use check::Check;
use clap::Args;
pub use container::Container;
use indicatif::{ProgressBar, ProgressStyle};
pub use ready::Ready;
pub use serve::Serve;

/// An error is a message for the operator.
pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

#[derive(Args)]
struct Data {
    /// The data directory
    #[arg(long = "data", value_name = "DIR", env = "COTTLE_DATA", default_value = "./cottle-data")]
    path: PathBuf,
}

/// Runs `work`, showing on a terminal how many bytes it has done of how many.
fn with_progress<T>(activity: &'static str, work: impl FnOnce(&mut dyn FnMut(u64, u64)) -> T) -> T {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}% {eta}").expect("the template is valid");
    let bar = ProgressBar::new(1).with_style(style).with_message(activity);
    let result = work(&mut |done, total| {
        bar.update(|state| {
            state.set_len(total);
            state.set_pos(done);
        });
    });
    bar.finish_and_clear();
    result
}

/// Prints a line, also if nobody is reading any more.
fn say(line: impl std::fmt::Display) {
    drop(writeln!(std::io::stdout(), "{line}"));
}
