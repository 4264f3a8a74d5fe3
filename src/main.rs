//! The `gwfs` program.

// SAFETY: the C library calls each function in this section before `main`, and this one needs nothing of Rust's runtime.
#[unsafe(link_section = ".init_array")]
#[used]
static BEFORE_MAIN: extern "C" fn() = gwfs_daemon::signals::note_ignored;

fn main() -> std::process::ExitCode {
    gwfs::main()
}
