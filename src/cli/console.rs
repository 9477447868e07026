//! The terminal: results on standard output, all else on standard error, and Ctrl-C.

use std::fmt::Display;
use std::io::{self, BufWriter, ErrorKind, Write};

pub use crate::run::text::aligned as table;
use crate::solver::Cancel;
use crate::{Error, Result};

/// Writes to standard output. A reader that has had enough, such as `head`, is no error.
pub fn write_with(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
    let mut output = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    match write(&mut output).and_then(|()| output.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(Error::Input(format!(
            "cannot write to standard output: {error}"
        ))),
        _ => Ok(()),
    }
}

/// Prints a result, with one line break at its end.
pub fn print(text: impl AsRef<str>) -> Result<()> {
    write_with(|output| writeln!(output, "{}", text.as_ref().trim_end()))
}

/// Prints a line on standard error, unless nobody is listening.
pub fn note(text: impl Display) {
    writeln!(io::stderr(), "{text}").ok();
}

pub fn warn(text: impl Display) {
    note(format_args!("warning: {text}"));
}

/// Mesa looks for a Wayland display, and with no session, as in a container or a batch job,
/// libwayland prints "error: XDG_RUNTIME_DIR is invalid" each time. Given a path, it fails quietly.
pub fn silence_wayland() {
    let is_unset = |name| std::env::var_os(name).is_none();
    if cfg!(target_os = "linux") && is_unset("XDG_RUNTIME_DIR") && is_unset("WAYLAND_DISPLAY") {
        // SAFETY: the process has started no other thread yet.
        unsafe { std::env::set_var("WAYLAND_DISPLAY", "/dev/null") };
    }
}

/// Makes Ctrl-C set the returned flag. A second Ctrl-C exits at once, which loses nothing saved.
pub fn cancel_on_interrupt() -> Cancel {
    let cancel = Cancel::default();
    let flag = cancel.clone();
    let handled = ctrlc::set_handler(move || {
        if flag.is_cancelled() {
            std::process::exit(Error::Interrupted.exit_code().into());
        }
        flag.cancel();
    });
    if let Err(error) = handled {
        warn(format!("Ctrl-C will stop mvbsde abruptly: {error}"));
    }
    cancel
}
