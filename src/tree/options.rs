//! Settings, read from the words of `-o`. The long flags are turned into the same words.

use std::path::PathBuf;
use std::str::FromStr;

use std::time::Duration;

use serde_json::{Value, json};

use gwfs_base::error::{Error, Result};
use gwfs_runtime::{Identity, IndexFolder, Refresh, Settings, Survey, Verify};
use gwfs_view::VIEWS;

/// The longest refresh time, in seconds: a year.
const LONGEST_REFRESH: f64 = 365.0 * 86_400.0;

/// Words that mount(8) and fstab pass to any filesystem. None of them changes anything: gwfs is always
/// read-only, nosuid and nodev, and shows no executable file.
const GENERIC_WORDS: &str = "ro rw defaults dev nodev suid nosuid exec noexec atime noatime relatime norelatime \
    diratime nodiratime strictatime nostrictatime lazytime nolazytime sync async dirsync symfollow nosymfollow \
    iversion noiversion mand nomand silent loud auto noauto user users nouser owner group nofail _netdev comment \
    default_permissions";

const LEAN: &str = "lean";
const LEAN_VIEWS: [&str; 3] = ["npy", "txt", "tsv"];

/// A size under this, with no unit, was most likely meant in megabytes.
const SUSPECT_SIZE: u64 = 1 << 20;

/// Settings of a [`Tree`](crate::Tree), parsed from the words of `gwfs mount -o`. Without the word `index`, the
/// saved index is the one in `$GWFS_INDEX`, if that is set.
#[derive(Clone, Debug)]
pub struct Options {
    pub settings: Settings,
    pub daemon: DaemonOptions,
    /// Whether an unknown word is only a warning, as with `mount -s`.
    pub sloppy: bool,
    /// What the commands should say of the words that were given.
    pub warnings: Vec<String>,
}

/// What only a mount goes by. The library takes the same words as `-o` does, and so has to take these too.
#[derive(Clone, Debug)]
pub struct DaemonOptions {
    pub threads: usize,
    pub auto_unmount: bool,
    pub log: Option<PathBuf>,
    /// `context=` and its kin, as they were given. They are the kernel's business.
    pub selinux_contexts: Vec<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            settings: Settings {
                index: index_from_environment(),
                ..Settings::default()
            },
            daemon: DaemonOptions {
                threads: (2 * gwfs_base::parallel::cores()).clamp(4, 16),
                auto_unmount: false,
                log: None,
                selinux_contexts: Vec::new(),
            },
            sloppy: false,
            warnings: Vec::new(),
        }
    }
}

fn index_from_environment() -> Option<IndexFolder> {
    // This fails for an empty value, which is the usual way to unset a variable.
    let path = std::path::absolute(std::env::var_os("GWFS_INDEX")?).ok()?;
    Some(IndexFolder {
        path,
        is_from_environment: true,
    })
}

impl FromStr for Options {
    type Err = Error;

    fn from_str(words: &str) -> Result<Self> {
        let mut options = Self::default();
        options.apply(words)?;
        Ok(options)
    }
}

/// One `key` or `key=value`.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub key: &'a str,
    pub value: Option<&'a str>,
}

impl<'a> Setting<'a> {
    fn split(word: &'a str) -> Self {
        match word.split_once('=') {
            Some((key, value)) => Self {
                key,
                value: Some(value),
            },
            None => Self {
                key: word,
                value: None,
            },
        }
    }

    /// The value, or nothing if there is none.
    fn text(self) -> &'a str {
        self.value.unwrap_or("")
    }

    fn wrong(self, wanted: &str) -> Error {
        Error::usage(format_args!(
            "{} takes {wanted}, not '{}'",
            self.key,
            self.text()
        ))
    }

    fn flag(self) -> Result<bool> {
        match self.value {
            None => Ok(true),
            Some(_) => Err(self.wrong("no value")),
        }
    }

    fn one_of<T: Copy>(self, choices: &[(&str, T)]) -> Result<T> {
        if let Some((_, choice)) = choices.iter().find(|(name, _)| *name == self.text()) {
            return Ok(*choice);
        }
        let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
        Err(self.wrong(&names.join(" or ")))
    }

    fn count(self, most: usize) -> Result<usize> {
        match self.text().parse() {
            Ok(count) if (1..=most).contains(&count) => Ok(count),
            _ => Err(self.wrong(&format!("a number from 1 to {most}"))),
        }
    }
}

impl Options {
    /// Applies words that have commas between them.
    pub fn apply(&mut self, words: &str) -> Result<()> {
        let mut in_view_list = false;
        for word in split_words(words) {
            // The list of views has commas of its own.
            if in_view_list && self.list_view(word).is_ok() {
                continue;
            }
            let setting = Setting::split(word);
            in_view_list = setting.key == "views";
            self.set(setting)?;
        }
        Ok(())
    }

    pub fn set(&mut self, setting: Setting) -> Result<()> {
        let key = setting.key;
        match key.replace('_', "-").as_str() {
            "cache-size" => self.settings.cache_size = self.size_in(setting)?,
            "threads" => self.daemon.threads = setting.count(256)?,
            "io-depth" => self.settings.io_depth = setting.count(1024)?,
            "refresh" => self.settings.refresh = parse_refresh(setting)?,
            "survey" => {
                let choices = [
                    ("auto", Survey::Auto),
                    ("always", Survey::Always),
                    ("never", Survey::Never),
                ];
                self.settings.survey = setting.one_of(&choices)?;
            }
            "verify" => {
                let choices = [
                    ("auto", Verify::Auto),
                    ("always", Verify::Always),
                    ("never", Verify::Never),
                ];
                self.settings.verify = setting.one_of(&choices)?;
            }
            "identity" => {
                let choices = [
                    ("auto", Identity::Auto),
                    ("inode", Identity::Inode),
                    ("times", Identity::Times),
                ];
                self.settings.identity = setting.one_of(&choices)?;
            }
            "index" if setting.value == Some("") => self.settings.index = None,
            "index" => {
                let path = std::path::absolute(setting.text());
                self.settings.index = Some(IndexFolder {
                    path: path.map_err(|_| setting.wrong("a folder"))?,
                    is_from_environment: false,
                });
            }
            "index-size" => self.settings.index_size = self.size_in(setting)?,
            "offline" => {
                self.settings.avoids_offline =
                    setting.one_of(&[("open", false), ("avoid", true)])?
            }
            "views" => {
                (self.settings.views, self.settings.is_lean) = (None, false);
                for name in setting.text().split(',') {
                    self.list_view(name)?;
                }
            }
            "allow-other" => self.settings.allow_other = setting.flag()?,
            "auto-unmount" => self.daemon.auto_unmount = setting.flag()?,
            "follow-symlinks" => self.settings.follow_symlinks = setting.flag()?,
            "raw-npol2" => {
                self.settings.raw_npol2_one = setting.one_of(&[("one", true), ("two", false)])?
            }
            "raw-2bit" => {
                self.settings.raw_2bit_high = setting.one_of(&[("low", false), ("high", true)])?
            }
            "raw-real" => self.settings.raw_real = setting.flag()?,
            "names" => {
                self.settings.portable_names =
                    setting.one_of(&[("plain", false), ("portable", true)])?
            }
            "mounted-at" => {
                let path = std::path::absolute(setting.text());
                self.settings.mounted_at = Some(path.map_err(|_| setting.wrong("a folder"))?);
            }
            "remote" => self.settings.remote = setting.flag()?,
            "timeout" => self.settings.timeout = parse_timeout(setting)?,
            "token-file" => {
                // The daemon leaves the working directory.
                let path = std::path::absolute(setting.text());
                self.settings.token_file = Some(path.map_err(|_| setting.wrong("a file"))?);
            }
            "log" if setting.text().is_empty() => return Err(setting.wrong("a file")),
            "log" => self.daemon.log = Some(setting.text().into()),
            "sloppy" => self.sloppy = setting.flag()?,
            "context" | "fscontext" | "defcontext" | "rootcontext" => {
                self.daemon
                    .selinux_contexts
                    .push(format!("{key}={}", setting.text()));
            }
            _ if is_generic(key) => {}
            _ if self.sloppy => self
                .warnings
                .push(format!("the unknown option '{key}' is ignored")),
            _ => {
                return Err(Error::usage(format_args!(
                    "unknown option '{key}'; see gwfs mount --help"
                )));
            }
        }
        Ok(())
    }

    /// Adds a view, or those that `lean` stands for, to the views that are listed.
    fn list_view(&mut self, name: &str) -> Result<()> {
        let added = match name {
            LEAN => &LEAN_VIEWS[..],
            _ => &[view_named(name)?],
        };
        self.settings.views.get_or_insert_default().extend(added);
        self.settings.is_lean |= name == LEAN;
        Ok(())
    }

    fn size_in(&mut self, setting: Setting) -> Result<u64> {
        let (key, text) = (setting.key, setting.text());
        let size = parse_size(text).ok_or_else(|| setting.wrong("a size such as 512M or 2G"))?;
        let has_unit = text.contains(char::is_alphabetic);
        if !has_unit && (1..SUSPECT_SIZE).contains(&size) {
            self.warnings.push(format!(
                "{key}={text} means {text} bytes; for megabytes write {text}M"
            ));
        }
        Ok(size)
    }

    /// Takes over those options of a mount that decide what its files hold. `of_mount` is from its [`Self::to_json`].
    pub fn read_data_as(&mut self, of_mount: &Value) -> Result<()> {
        for key in [
            "survey",
            "verify",
            "identity",
            "offline",
            "raw-npol2",
            "raw-2bit",
        ] {
            if let Some(value) = of_mount[key].as_str() {
                self.apply(&format!("{key}={value}"))?;
            }
        }
        self.settings.raw_real = of_mount["raw-real"] == true;
        self.settings.follow_symlinks = of_mount["follow-symlinks"] == true;
        self.settings.allow_other = of_mount["allow_other"] == true;
        Ok(())
    }

    pub fn to_json(&self) -> Value {
        let settings = &self.settings;
        let refresh: Value = match settings.refresh {
            Refresh::Every(interval) => interval.as_secs_f64().into(),
            Refresh::Never => "never".into(),
        };
        let views: Vec<&str> = VIEWS
            .iter()
            .map(|view| view.name)
            .filter(|name| settings.is_listed(name))
            .collect();
        json!({
            "cache-size": settings.cache_size,
            "threads": self.daemon.threads,
            "io-depth": settings.io_depth,
            "refresh": refresh,
            "survey": format!("{:?}", settings.survey).to_lowercase(),
            "verify": format!("{:?}", settings.verify).to_lowercase(),
            "identity": format!("{:?}", settings.identity).to_lowercase(),
            "index": settings.index.as_ref().map(|folder| folder.path.to_string_lossy()),
            "index-size": settings.index_size,
            "offline": if settings.avoids_offline { "avoid" } else { "open" },
            "views": views,
            "allow_other": settings.allow_other,
            "auto_unmount": self.daemon.auto_unmount,
            "follow-symlinks": settings.follow_symlinks,
            "names": if settings.portable_names { "portable" } else { "plain" },
            "mounted-at": settings.mounted_at.as_ref().map(|path| path.to_string_lossy()),
            "remote": settings.remote,
            "timeout": settings.timeout.as_secs_f64(),
            "raw-npol2": if settings.raw_npol2_one { "one" } else { "two" },
            "raw-2bit": if settings.raw_2bit_high { "high" } else { "low" },
            "raw-real": settings.raw_real,
        })
    }
}

/// Splits at commas, but not at those inside double quotes, which an SELinux context may have.
fn split_words(text: &str) -> Vec<&str> {
    let mut words = Vec::new();
    let mut start = 0;
    let mut in_quotes = false;
    for (at, c) in text.char_indices() {
        // A quote that is never closed is just a character.
        if c == '"' && (in_quotes || text[at + 1..].contains('"')) {
            in_quotes = !in_quotes;
        } else if c == ',' && !in_quotes {
            words.push(text[start..at].trim());
            start = at + 1;
        }
    }
    words.push(text[start..].trim());
    words.retain(|word| !word.is_empty());
    words
}

fn is_generic(key: &str) -> bool {
    GENERIC_WORDS.split(' ').any(|word| word == key) || key.to_ascii_lowercase().starts_with("x-")
}

fn view_named(name: &str) -> Result<&'static str> {
    match VIEWS.iter().find(|view| view.name == name) {
        Some(view) => Ok(view.name),
        None => Err(Error::usage(format_args!(
            "unknown view '{name}'; besides {LEAN}, the views are {}",
            gwfs_view::view_names()
        ))),
    }
}

fn parse_refresh(setting: Setting) -> Result<Refresh> {
    if setting.text() == "never" {
        return Ok(Refresh::Never);
    }
    match setting.text().parse() {
        Ok(seconds @ 0.0..=LONGEST_REFRESH) => Ok(Refresh::Every(Duration::from_secs_f64(seconds))),
        _ => Err(setting.wrong("a number of seconds, or never")),
    }
}

fn parse_timeout(setting: Setting) -> Result<Duration> {
    match setting.text().parse() {
        Ok(seconds @ 0.1..=86_400.0) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err(setting.wrong("a number of seconds from 0.1 to 86400")),
    }
}

/// `512M`, `1.5GiB` or `4096`. Units are binary.
fn parse_size(text: &str) -> Option<u64> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = text[number.len()..].to_ascii_uppercase();
    let shift = match unit.trim_end_matches('B').trim_end_matches('I') {
        "" => 0,
        "K" => 10,
        "M" => 20,
        "G" => 30,
        "T" => 40,
        _ => return None,
    };
    let Ok(count) = number.trim().parse::<f64>() else {
        return None;
    };
    let bytes = count * (1u64 << shift) as f64;
    (0.0..1e18).contains(&bytes).then_some(bytes as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_view_list_ends_at_the_next_option() {
        let options: Options = "rw,views=bin,npy,allow_other,cache-size=1.5G,x-systemd.automount"
            .parse()
            .unwrap();
        assert_eq!(options.settings.views.unwrap(), ["bin", "npy"]);
        assert!(options.settings.allow_other);
        assert_eq!(options.settings.cache_size, 3 << 29);
    }

    #[test]
    fn a_context_keeps_its_commas() {
        let options: Options = "context=\"a:b:c:s0:c1,c2\",raw-real".parse().unwrap();
        assert_eq!(
            options.daemon.selinux_contexts,
            ["context=\"a:b:c:s0:c1,c2\""]
        );
        assert!(options.settings.raw_real);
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
            ("refresh=-1", "seconds, or never"),
            ("sloppy,threads=0", "1 to 256"),
        ] {
            assert!(
                words
                    .parse::<Options>()
                    .unwrap_err()
                    .to_string()
                    .contains(part),
                "{words}"
            );
        }
    }
}
