//! The `sapor` command.

fn main() -> std::process::ExitCode {
    sapor::main()
}
