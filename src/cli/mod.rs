//! The commands of the `gwfs` program.

mod arguments;
mod browse;
mod check;
mod follow;
mod index;
mod locate;
mod mount_cause;
mod outcome;
mod paths;
mod progress;

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use arguments::{Arguments, Command};
use browse::Detail;
use check::ReportStyle;
use gwfs_base::descriptor_limit;
use gwfs_base::error::Error;
use gwfs_base::text::printable;
use gwfs_daemon::{Detach, Mode};
use gwfs_model::GpsTime;
use gwfs_runtime::Refresh;
use gwfs_storage::url::without_secrets;
use outcome::{CommandFailure, Outcome, exit_status, tell};

/// The `gwfs` program. It is public only for the binary's sake, and no part of the library's interface.
pub fn main() -> ExitCode {
    run_program(std::env::args_os().collect()).into()
}

/// The first word is the program's name. It gives the exit status.
pub fn run_program(words: Vec<OsString>) -> u8 {
    gwfs_daemon::signals::survive_file_size_limit();
    descriptor_limit::raise();
    descriptor_limit::reserve_table();
    let mut out = BufWriter::new(RawStdout);
    let outcome = run(parse_arguments(&words), &mut out);
    let flushed = out.flush().map_err(CommandFailure::Output);
    exit_status(outcome.and(flushed))
}

/// Exits if they are wrong, or ask for help.
fn parse_arguments(words: &[OsString]) -> Arguments {
    Arguments::try_parse_from(words).unwrap_or_else(|error| {
        // The message quotes the wrong word, so it is made again from words without secrets.
        let harmless = words
            .iter()
            .map(|word| without_secrets(&word.to_string_lossy()));
        match Arguments::try_parse_from(harmless) {
            Err(harmless_error) => harmless_error.exit(),
            Ok(_) => clap::Error::new(error.kind()).exit(),
        }
    })
}

/// The standard library's stdout would search binary data for line ends.
struct RawStdout;

impl Write for RawStdout {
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
        tell(format_args!("warning: {}", printable(warning)));
    }
    // A command that ends by itself shows the source as it first found it, and does not look at it again for each entry.
    let mut at_one_moment = options.clone();
    at_one_moment.settings.refresh = Refresh::Never;
    match command {
        Command::Mount {
            source,
            dir,
            foreground,
        } => {
            let mode = if foreground {
                Mode::Foreground
            } else {
                Mode::Background
            };
            Ok(gwfs_daemon::mount(&source, &dir, options, mode)?)
        }
        Command::Run {
            source,
            dir,
            command,
        } => {
            let Some((program, arguments)) = command.split_first() else {
                return Err(Error::usage("`gwfs run` needs a COMMAND").into());
            };
            let end = gwfs_daemon::run(&source, &dir, options, program, arguments)?;
            outcome::of_command(program, end)
        }
        Command::Unmount {
            dir, if_dead: true, ..
        } => Ok(gwfs_daemon::clear_dead_mounts(&dir)?),
        Command::Unmount { dir, lazy, .. } => Ok(gwfs_daemon::unmount(
            &dir,
            if lazy {
                Detach::Lazily
            } else {
                Detach::IfUnused
            },
        )?),
        Command::Ls { long, paths } => for_each_path(&paths, out, |path, out| {
            if paths.len() > 1 {
                writeln!(
                    out,
                    "{}:",
                    printable(&without_secrets(&path.to_string_lossy()))
                )?;
            }
            browse::ls(
                path,
                &at_one_moment,
                if long { Detail::Long } else { Detail::Names },
                out,
            )
        }),
        Command::Tree { depth, path } => {
            browse::tree(&path, &at_one_moment, depth.unwrap_or(usize::MAX), out)
        }
        Command::Cat {
            follow: false,
            paths,
        } => for_each_path(&paths, out, |path, out| {
            browse::cat(path, &at_one_moment, out)
        }),
        Command::Cat {
            follow: true,
            paths,
        } => match &paths[..] {
            [path] => follow::follow(path, &options, out),
            _ => Err(Error::usage("--follow takes one PATH").into()),
        },
        Command::Check { json, paths } => check::check(
            &paths,
            options,
            if json {
                ReportStyle::Json
            } else {
                ReportStyle::Text
            },
            out,
        ),
        Command::Index { source } => index::index(&source, at_one_moment, out),
        Command::Paths => Ok(out.write_all(paths::page().as_bytes())?),
        Command::Man => Ok(write_man_page(out)?),
        Command::Completions { shell } => {
            // clap_complete panics if a write fails, so it writes to memory.
            let mut text = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "gwfs", &mut text);
            Ok(out.write_all(&text)?)
        }
    }
}

/// Runs a command on each path. As with cat(1), a path that fails does not stop the others.
fn for_each_path(
    paths: &[PathBuf],
    out: &mut dyn Write,
    each: impl Fn(&Path, &mut dyn Write) -> Outcome,
) -> Outcome {
    let mut outcome = Ok(());
    for path in paths {
        let started = GpsTime::now();
        match each(path, out) {
            Err(CommandFailure::Tree(error)) => {
                out.flush()?;
                tell(mount_cause::in_words_of_mount(error, path, started));
                outcome = Err(CommandFailure::Reported);
            }
            other => other?,
        }
    }
    outcome
}

/// One page, with a section for each command.
fn write_man_page(out: &mut dyn Write) -> io::Result<()> {
    let command = Arguments::command();
    let page = clap_mangen::Man::new(command.clone());
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    writeln!(out, ".SH COMMANDS")?;
    for subcommand in command.get_subcommands() {
        let full_name = format!("gwfs {}", subcommand.get_name());
        let page = clap_mangen::Man::new(
            subcommand
                .clone()
                .bin_name(full_name)
                .disable_help_flag(true),
        );
        let mut text = Vec::new();
        page.render_synopsis_section(&mut text)?;
        page.render_description_section(&mut text)?;
        page.render_options_section(&mut text)?;
        // The command's own sections become an indented paragraph.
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
