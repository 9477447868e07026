//! The progress of a solve, on standard error.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::console;
use crate::run::text::rounded;
use crate::solver::Stage;

const TEMPLATE: &str = "{spinner} {prefix}{elapsed:>3} [{bar:24}] {wide_msg}";
/// How often a log file gets a line.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

pub enum Progress {
    Silent,
    /// On a terminal. It is cleared when dropped.
    Bar(ProgressBar),
    /// Anywhere else, with the time of the last line.
    Log(String, Instant),
}

impl Progress {
    /// `prefix` starts each line.
    pub fn new(prefix: &str, quiet: bool) -> Self {
        if quiet {
            return Self::Silent;
        }
        if !std::io::stderr().is_terminal() {
            return Self::Log(prefix.to_owned(), Instant::now());
        }
        let style = ProgressStyle::with_template(TEMPLATE).expect("the template is valid");
        let bar = ProgressBar::new(1)
            .with_style(style.progress_chars("=> "))
            .with_prefix(prefix.to_owned())
            .with_message("compiling shaders")
            .with_finish(ProgressFinish::AndClear);
        bar.enable_steady_tick(Duration::from_millis(200));
        Self::Bar(bar)
    }

    pub fn show(&mut self, stage: &Stage) {
        let (number, end) = (stage.stage, stage.round_end);
        let line = match stage.batch {
            0 => format!(
                "stage {number}/{end}, {} particles on {} steps",
                stage.particles, stage.steps
            ),
            _ => format!("stage {number}/{end}, loss {}", rounded(stage.loss)),
        };
        match self {
            Self::Bar(bar) => {
                bar.set_length(end as u64);
                bar.set_position(number as u64);
                bar.set_message(line);
            }
            Self::Log(prefix, last) if last.elapsed() >= LOG_INTERVAL => {
                console::note(format!("{prefix}{line}"));
                *last = Instant::now();
            }
            Self::Log(..) | Self::Silent => {}
        }
    }
}
