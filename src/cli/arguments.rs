//! The command line. Help, the man page and the completions all come from this.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueHint};

use gwfs_base::error::Result;
use gwfs_tree::{Options, Setting};

const AFTER_HELP: &str = "\
Exit status: 0 on success, 1 on a failure or a damaged file, 2 on wrong usage.

Example:
  gwfs mount /data/frames mnt
  cat mnt/@help.txt
  cp 'mnt/@all/H-H1_HOFT/channels/H1:STRAIN/1126259460..+4/data.npy' .
  gwfs unmount mnt

`gwfs help paths` explains slices, steps and cuts.";

/// Browse gravitational-wave and radio-astronomy files as directories
#[derive(Parser)]
#[command(name = "gwfs", version, after_help = AFTER_HELP)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub settings: SettingFlags,
}

#[derive(Subcommand)]
pub enum Command {
    /// Mount SOURCE on DIR, and return once the mount answers
    Mount {
        /// A directory, one data file, or a LAL cache or Virgo .ffl list; by its path, or its http, https, pelican or osdf URL
        source: PathBuf,
        /// The mount point, which is created if missing; or /dev/fd/N, a descriptor that the caller has mounted
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
        /// Stay in the foreground, and log to stderr
        #[arg(short, long)]
        foreground: bool,
    },
    /// Mount SOURCE on DIR for COMMAND alone, and end as COMMAND does
    Run {
        /// The folder, file, list or URL, as for mount
        source: PathBuf,
        /// The mount point; it is created if missing
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
        /// The program and its arguments
        #[arg(last = true, required = true, value_hint = ValueHint::CommandName)]
        command: Vec<OsString>,
    },
    /// Unmount DIR, also if its daemon was killed
    #[command(alias = "umount")]
    Unmount {
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
        /// Detach it even if it is in use
        #[arg(short = 'z', long)]
        lazy: bool,
        /// Unmount only if its daemon is gone, and succeed if there is nothing to do
        #[arg(long)]
        if_dead: bool,
    },
    /// List a directory without mounting; PATH may be a URL, and may run through a data file
    Ls {
        /// Show permissions, sizes and times too
        #[arg(short)]
        long: bool,
        #[arg(default_value = ".", value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Show all that is below a directory, without mounting
    Tree {
        /// Go down at most this many levels
        #[arg(short = 'L', long, value_name = "N")]
        depth: Option<usize>,
        #[arg(default_value = ".")]
        path: PathBuf,
    },
    /// Write files to stdout, without mounting
    Cat {
        /// Keep writing as files arrive; PATH is the data.txt, data.bin or data.tsv of a slice START.. in @all
        #[arg(short, long)]
        follow: bool,
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Verify every checksum and rule of data files, of those below directories, and of those in lists
    Check {
        /// Report as JSON
        #[arg(long)]
        json: bool,
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Fill the saved index ahead; it can be stopped and taken up again, and reads only what has changed
    Index {
        /// The folder, file, list or URL, as for mount
        source: PathBuf,
    },
    /// Explain the slices, steps and cuts that a path may have
    #[command(override_help = super::paths::page())]
    Paths,
    /// Print the man page
    Man,
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
}

const READING: &str = "Settings for reading";
const STORAGE: &str = "Settings for slow or changing storage";
const MOUNTING: &str = "Settings for a mount";
const URLS: &str = "Settings for URLs";
const RAW: &str = "Settings for ambiguous RAW headers";

#[derive(Args)]
#[command(next_help_heading = "Common settings (each setting is also a word of -o)")]
pub struct SettingFlags {
    /// Settings as words with commas between: cache-size=1G,allow_other
    #[arg(short = 'o', global = true, value_name = "OPT,...")]
    words: Vec<String>,
    /// Memory for decoded blocks, indexes and work [default: 512M]
    #[arg(long, global = true, value_name = "SIZE")]
    cache_size: Option<String>,
    /// Keep what is learnt of the archive in this folder, for later runs [default: $GWFS_INDEX, or none]
    #[arg(long, global = true, value_name = "DIR", value_hint = ValueHint::DirPath)]
    index: Option<String>,
    /// With portable, list a colon as %3A, for LAL, gwpy and pycbc, which split paths there [default: plain]
    #[arg(long, global = true, value_name = "STYLE", value_parser = ["plain", "portable"])]
    names: Option<String>,
    #[arg(long, global = true, value_name = "VIEW,...", help = format!("List only these files: lean, for find and cp -r, or some of {}", gwfs_view::view_names()))]
    views: Option<String>,

    /// When checksums are compared [default: auto, whenever the bytes they cover are read anyway]
    #[arg(long, global = true, help_heading = READING, value_name = "WHEN", value_parser = ["auto", "always", "never"])]
    verify: Option<String>,
    /// When a slice of joined frame files reads all their indexes first [default: auto, up to a bound]
    #[arg(long, global = true, help_heading = READING, value_name = "WHEN", value_parser = ["auto", "always", "never"])]
    survey: Option<String>,
    /// With avoid, a file that has a size and no blocks is on tape, and only a read of its samples opens it [default: open]
    #[arg(long, global = true, help_heading = READING, value_name = "HOW", value_parser = ["open", "avoid"])]
    offline: Option<String>,

    /// Seconds between looks for changes in SOURCE, or never [default: 1]
    #[arg(long, global = true, help_heading = STORAGE, value_name = "SECONDS")]
    refresh: Option<String>,
    /// With times, know a file by its name, size and modification time, and not by its inode [default: auto, times on CVMFS]
    #[arg(long, global = true, help_heading = STORAGE, value_name = "BY", value_parser = ["auto", "inode", "times"])]
    identity: Option<String>,
    /// Requests to the storage that one job may have in flight [default: 64]
    #[arg(long, global = true, help_heading = STORAGE, value_name = "N")]
    io_depth: Option<String>,
    /// Threads that answer the kernel [default: two a core, from 4 to 16]
    #[arg(long, global = true, help_heading = STORAGE, value_name = "N")]
    threads: Option<String>,

    /// Let other users in, each to what they may read in SOURCE
    #[arg(long, global = true, help_heading = MOUNTING, alias = "allow_other")]
    allow_other: bool,
    /// With allow_other, also follow symbolic links that leave SOURCE
    #[arg(long, global = true, help_heading = MOUNTING)]
    follow_symlinks: bool,
    /// Unmount even if the daemon is killed; this needs fusermount3
    #[arg(long, global = true, help_heading = MOUNTING, alias = "auto_unmount")]
    auto_unmount: bool,
    /// Where programs find the mount, for the paths in .lcf and .ffl lists [default: the mount point]
    #[arg(long, global = true, help_heading = MOUNTING, value_name = "DIR", value_hint = ValueHint::DirPath)]
    mounted_at: Option<String>,
    /// Append the log to this file, and not to syslog or stderr
    #[arg(long, global = true, help_heading = MOUNTING, value_name = "FILE", value_hint = ValueHint::FilePath)]
    log: Option<String>,
    /// Only warn of unknown words in -o, as mount -s does
    #[arg(long, global = true, help_heading = MOUNTING)]
    sloppy: bool,

    /// Fetch the URLs that a list names
    #[arg(long, global = true, help_heading = URLS)]
    remote: bool,
    /// Send the bearer token in this file to the https and Pelican hosts that you name
    #[arg(long, global = true, help_heading = URLS, value_name = "FILE", value_hint = ValueHint::FilePath)]
    token_file: Option<String>,
    /// Seconds within which a request to a server is given up, retries included [default: 30]
    #[arg(long, global = true, help_heading = URLS, value_name = "SECONDS")]
    timeout: Option<String>,
    /// The most that the index keeps of pages fetched by URL [default: 4G]
    #[arg(long, global = true, help_heading = URLS, value_name = "SIZE")]
    index_size: Option<String>,

    /// How many polarisations NPOL=2 means in a RAW file [default: two]
    #[arg(long, global = true, help_heading = RAW, value_name = "COUNT", value_parser = ["one", "two"])]
    raw_npol2: Option<String>,
    /// Which bits of a byte hold the first 2-bit RAW value [default: low]
    #[arg(long, global = true, help_heading = RAW, value_name = "BITS", value_parser = ["low", "high"])]
    raw_2bit: Option<String>,
    /// Take a RAW file of one channel for real samples
    #[arg(long, global = true, help_heading = RAW)]
    raw_real: bool,
}

impl SettingFlags {
    pub fn options(&self) -> Result<Options> {
        let mut options = Options {
            sloppy: self.sloppy,
            ..Options::default()
        };
        for words in &self.words {
            options.apply(words)?;
        }
        let values = [
            ("cache-size", &self.cache_size),
            ("threads", &self.threads),
            ("verify", &self.verify),
            ("io-depth", &self.io_depth),
            ("refresh", &self.refresh),
            ("survey", &self.survey),
            ("identity", &self.identity),
            ("index", &self.index),
            ("index-size", &self.index_size),
            ("offline", &self.offline),
            ("views", &self.views),
            ("names", &self.names),
            ("mounted-at", &self.mounted_at),
            ("token-file", &self.token_file),
            ("timeout", &self.timeout),
            ("raw-npol2", &self.raw_npol2),
            ("raw-2bit", &self.raw_2bit),
            ("log", &self.log),
        ];
        let flags = [
            ("allow-other", self.allow_other),
            ("auto-unmount", self.auto_unmount),
            ("follow-symlinks", self.follow_symlinks),
            ("remote", self.remote),
            ("raw-real", self.raw_real),
        ];
        for (key, value) in values {
            if let Some(value) = value {
                options.set(Setting {
                    key,
                    value: Some(value),
                })?;
            }
        }
        for (key, is_given) in flags {
            if is_given {
                options.set(Setting { key, value: None })?;
            }
        }
        Ok(options)
    }
}
