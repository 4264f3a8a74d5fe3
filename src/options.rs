//! Settings, read from `-o` words. The long flags are turned into the same words.

use std::path::PathBuf;
use std::str::FromStr;

use serde_json::{Value, json};

use crate::error::{Error, Result};

/// When checksums are compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verify {
    /// Whenever the bytes that a checksum covers are wanted anyway.
    Auto,
    Always,
    Never,
}

/// What `views=` can name.
pub(crate) const VIEWS: &[&str] = &[
    "bin",
    "npy",
    "txt",
    "tsv",
    "csv",
    "native",
    "zarr",
    "plot",
    "spectrogram",
    "asd",
    "audio",
    "filterbank",
];

/// Words that mount(8) and fstab pass to any filesystem. gwfs is always read-only, nosuid and nodev.
const GENERIC: &[&str] = &[
    "ro",
    "rw",
    "defaults",
    "dev",
    "nodev",
    "suid",
    "nosuid",
    "exec",
    "noexec",
    "atime",
    "noatime",
    "relatime",
    "nodiratime",
    "strictatime",
    "lazytime",
    "sync",
    "async",
    "auto",
    "noauto",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "nofail",
    "_netdev",
    "comment",
    "default_permissions",
];

/// Settings of a [`Tree`](crate::Tree), parsed from the words of `gwfs mount -o`.
///
/// ```
/// let options: gwfs::Options = "cache-size=64M,verify=always".parse()?;
/// # Ok::<(), gwfs::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Options {
    pub(crate) cache_size: u64,
    pub(crate) threads: usize,
    pub(crate) verify: Verify,
    pub(crate) views: Vec<&'static str>,
    pub(crate) allow_other: bool,
    pub(crate) follow_symlinks: bool,
    pub(crate) raw_npol2_one: bool,
    pub(crate) raw_2bit_high: bool,
    pub(crate) raw_real: bool,
    pub(crate) log: Option<PathBuf>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cache_size: 512 << 20,
            threads: (2 * crate::parallel::cores()).clamp(4, 16),
            verify: Verify::Auto,
            views: VIEWS.to_vec(),
            allow_other: false,
            follow_symlinks: false,
            raw_npol2_one: false,
            raw_2bit_high: false,
            raw_real: false,
            log: None,
        }
    }
}

impl FromStr for Options {
    type Err = Error;

    fn from_str(words: &str) -> Result<Self> {
        let mut options = Self::default();
        options.apply(words)?;
        Ok(options)
    }
}

impl Options {
    /// Applies comma-separated words.
    pub(crate) fn apply(&mut self, words: &str) -> Result<()> {
        let mut words = words.split(',').map(str::trim).filter(|word| !word.is_empty()).peekable();
        while let Some(word) = words.next() {
            let (key, value) = word.split_once('=').map_or((word, None), |(key, value)| (key, Some(value)));
            self.set(key, value)?;
            // The list of views has commas of its own.
            while let Some(view) = words.next_if(|next| key == "views" && VIEWS.contains(next)) {
                self.views.push(view_named(view)?);
            }
        }
        Ok(())
    }

    pub(crate) fn set(&mut self, key: &str, value: Option<&str>) -> Result<()> {
        let wrong =
            |want: &str| Error::usage(format_args!("{key} takes {want}, not '{}'", value.unwrap_or("")));
        let either = |no: &str, yes: &str| match value {
            Some(value) if value == no || value == yes => Ok(value == yes),
            _ => Err(wrong(&format!("{no} or {yes}"))),
        };
        let flag = || if value.is_none() { Ok(true) } else { Err(wrong("no value")) };
        match key.replace('_', "-").as_str() {
            "cache-size" => {
                self.cache_size =
                    value.and_then(parse_size).ok_or_else(|| wrong("a size such as 512M or 2G"))?;
            }
            "threads" => {
                let count =
                    value.and_then(|text| text.parse().ok()).filter(|count| (1..=256).contains(count));
                self.threads = count.ok_or_else(|| wrong("a number from 1 to 256"))?;
            }
            "verify" => {
                self.verify = match value {
                    Some("auto") => Verify::Auto,
                    Some("always") => Verify::Always,
                    Some("never") => Verify::Never,
                    _ => return Err(wrong("auto, always or never")),
                };
            }
            "views" => self.views = value.unwrap_or("").split(',').map(view_named).collect::<Result<_>>()?,
            "allow-other" => self.allow_other = flag()?,
            "follow-symlinks" => self.follow_symlinks = flag()?,
            "raw-npol2" => self.raw_npol2_one = either("two", "one")?,
            "raw-2bit" => self.raw_2bit_high = either("low", "high")?,
            "raw-real" => self.raw_real = flag()?,
            "log" => {
                self.log = Some(value.filter(|path| !path.is_empty()).ok_or_else(|| wrong("a file"))?.into())
            }
            _ if GENERIC.contains(&key) || key.to_ascii_lowercase().starts_with("x-") => {}
            _ => return Err(Error::usage(format_args!("unknown option '{key}'; see gwfs mount --help"))),
        }
        Ok(())
    }

    pub(crate) fn lists(&self, view: &str) -> bool {
        self.views.contains(&view)
    }

    pub(crate) fn to_json(&self) -> Value {
        json!({
            "cache-size": self.cache_size,
            "threads": self.threads,
            "verify": format!("{:?}", self.verify).to_lowercase(),
            "views": self.views,
            "allow_other": self.allow_other,
            "follow-symlinks": self.follow_symlinks,
            "raw-npol2": if self.raw_npol2_one { "one" } else { "two" },
            "raw-2bit": if self.raw_2bit_high { "high" } else { "low" },
            "raw-real": self.raw_real,
        })
    }
}

fn view_named(name: &str) -> Result<&'static str> {
    let known = VIEWS.iter().copied().find(|view| *view == name);
    known.ok_or_else(|| Error::usage(format_args!("unknown view '{name}'; there are {}", VIEWS.join(", "))))
}

/// `512M`, `1.5GiB`, `4096`. Units are binary.
fn parse_size(text: &str) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let shift = match unit.to_ascii_uppercase().trim_end_matches('B').trim_end_matches('I') {
        "" => 0,
        "K" => 10,
        "M" => 20,
        "G" => 30,
        "T" => 40,
        _ => return None,
    };
    let bytes = number.trim().parse::<f64>().ok()? * (1u64 << shift) as f64;
    (0.0..1e18).contains(&bytes).then_some(bytes as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_view_list_ends_at_the_next_option() {
        let options: Options =
            "rw,views=bin,npy,allow_other,cache-size=1.5G,x-systemd.automount".parse().unwrap();
        assert_eq!(options.views, ["bin", "npy"]);
        assert!(options.allow_other);
        assert_eq!(options.cache_size, 3 << 29);
    }

    #[test]
    fn wrong_words_are_named() {
        for (words, part) in [
            ("cache-size=lots", "lots"),
            ("cache-size=-1", "-1"),
            ("threads=0", "1 to 256"),
            ("views=png", "png"),
            ("raw-2bit=middle", "low or high"),
            ("allow_other=no", "no value"),
            ("colour", "colour"),
        ] {
            assert!(words.parse::<Options>().unwrap_err().to_string().contains(part), "{words}");
        }
    }
}
