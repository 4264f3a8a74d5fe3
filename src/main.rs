//! The `gwfs` program.

fn main() -> std::process::ExitCode {
    gwfs::main()
}
