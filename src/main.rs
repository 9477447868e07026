//! The `mvbsde` command.

fn main() -> std::process::ExitCode {
    mvbsde::cli::main()
}
