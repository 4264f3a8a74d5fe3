//! The commands of the `gwfs` program.

mod arguments;
mod browse;
mod check;

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::base::error::{Error, ErrorKind};
use crate::base::text::printable;
use crate::daemon;
use arguments::{Arguments, Command};

enum Failure {
    Tree(Error),
    Output(io::Error),
    /// The user has been told already.
    Reported,
}

type Outcome = Result<(), Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Tree(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

/// The `gwfs` program. It is public only for the binary's sake, and no part of the library's interface.
pub fn main() -> ExitCode {
    let mut out = BufWriter::new(Stdout);
    let outcome = run(Arguments::parse(), &mut out);
    match outcome.and(out.flush().map_err(Failure::Output)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(Failure::Output(error)) => complain(&Error::io("stdout", error)),
        Err(Failure::Tree(error)) => complain(&error),
        Err(Failure::Reported) => ExitCode::FAILURE,
    }
}

fn complain(error: &Error) -> ExitCode {
    writeln!(io::stderr(), "gwfs: {error}").ok();
    ExitCode::from(if error.kind() == ErrorKind::Usage { 2 } else { 1 })
}

/// The standard library's would search binary data for line ends.
struct Stdout;

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(rustix::io::write(rustix::stdio::stdout(), bytes)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn run(Arguments { command, settings }: Arguments, out: &mut dyn Write) -> Outcome {
    let options = settings.options()?;
    for warning in &options.warnings {
        // If stderr is closed, there is nobody to warn.
        writeln!(io::stderr(), "gwfs: warning: {}", printable(warning)).ok();
    }
    match command {
        Command::Mount { source, dir, foreground } => Ok(daemon::mount(&source, &dir, options, foreground)?),
        Command::Unmount { dir, if_dead: true, .. } => Ok(daemon::clear_dead_mounts(&dir)?),
        Command::Unmount { dir, lazy, .. } => Ok(daemon::unmount(&dir, lazy)?),
        Command::Ls { long, paths } => for_each(&paths, out, |path, out| {
            if paths.len() > 1 {
                writeln!(out, "{}:", printable(&path.to_string_lossy()))?;
            }
            browse::ls(path, &options, long, out)
        }),
        Command::Tree { depth, path } => browse::tree(&path, &options, depth.unwrap_or(usize::MAX), out),
        Command::Cat { paths } => for_each(&paths, out, |path, out| browse::cat(path, &options, out)),
        Command::Check { json, paths } => check::check(&paths, options, json, out),
        Command::Man => Ok(man(out)?),
        Command::Completions { shell } => {
            // clap_complete panics if a write fails.
            let mut text = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "gwfs", &mut text);
            Ok(out.write_all(&text)?)
        }
    }
}

/// As with cat(1), a path that fails does not stop the others.
fn for_each(
    paths: &[PathBuf],
    out: &mut dyn Write,
    each: impl Fn(&Path, &mut dyn Write) -> Outcome,
) -> Outcome {
    let mut outcome = Ok(());
    for path in paths {
        match each(path, out) {
            Err(Failure::Tree(error)) => {
                out.flush()?;
                complain(&error);
                outcome = Err(Failure::Reported);
            }
            other => other?,
        }
    }
    outcome
}

/// One page, with a section for each command.
fn man(out: &mut dyn Write) -> io::Result<()> {
    let command = Arguments::command();
    let page = clap_mangen::Man::new(command.clone());
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    writeln!(out, ".SH COMMANDS")?;
    for subcommand in command.get_subcommands() {
        let page = clap_mangen::Man::new(
            subcommand.clone().bin_name(format!("gwfs {}", subcommand.get_name())).disable_help_flag(true),
        );
        let mut text = Vec::new();
        page.render_synopsis_section(&mut text)?;
        page.render_description_section(&mut text)?;
        page.render_options_section(&mut text)?;
        let text = String::from_utf8_lossy(&text)
            .replace(".SH SYNOPSIS", ".PP")
            .replace(".SH DESCRIPTION", ".RS")
            .replace(".SH OPTIONS\n", "");
        writeln!(out, "{text}.RE")?;
    }
    page.render_options_section(out)?;
    page.render_extra_section(out)?;
    page.render_version_section(out)
}
