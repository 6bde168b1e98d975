//! The `quicstamp` command.

fn main() -> std::process::ExitCode {
    quicstamp::main()
}
