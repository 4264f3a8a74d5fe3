//! What a mount needs of the machine, and what to tell someone whose machine lacks it.

use std::io;
use std::path::{Path, PathBuf};

use gwfs_base::error::{Error, ErrorKind};

pub const DEVICE: &str = "/dev/fuse";

/// Where fuser looks for it.
pub fn fusermount() -> Option<PathBuf> {
    if let Some(path) = std::env::var_os("FUSERMOUNT_PATH") {
        return Some(PathBuf::from(path)).filter(|path| path.is_file());
    }
    let mut folders: Vec<PathBuf> = std::env::var_os("PATH")
        .iter()
        .flat_map(std::env::split_paths)
        .collect();
    // mount(8) runs its helpers with no PATH.
    folders.extend(["/bin".into(), "/sbin".into()]);
    for name in ["fusermount3", "fusermount"] {
        if let Some(path) = folders
            .iter()
            .map(|folder| folder.join(name))
            .find(|path| path.is_file())
        {
            return Some(path);
        }
    }
    None
}

/// Why a mount failed, given what else is known.
pub fn explain(point: &Path, error: &io::Error, device: &Path, helper: Option<PathBuf>) -> Error {
    let cause = match device_lack(device) {
        Some(lack) => lack,
        None => helper_lack(error.to_string().trim(), helper),
    };
    let way_out = "`gwfs ls` and `gwfs cat` need neither /dev/fuse nor fusermount3";
    Error::new(
        ErrorKind::Io,
        format_args!("cannot mount on {}: {cause}. {way_out}", point.display()),
    )
}

fn device_lack(device: &Path) -> Option<String> {
    let name = device.display();
    let error = std::fs::File::options()
        .read(true)
        .write(true)
        .open(device)
        .err()?;
    if error.kind() == io::ErrorKind::PermissionDenied {
        return Some(format!(
            "{name} is closed to you; ask an administrator for `chmod 666 {name}`"
        ));
    }
    Some(format!(
        "{name} is missing; run `modprobe fuse`, or start the container with `--device {name}`"
    ))
}

/// `message` is the failure's own, which is all that can be said if nothing is lacking.
fn helper_lack(message: &str, helper: Option<PathBuf>) -> String {
    let Some(helper) = helper else {
        return format!(
            "fusermount3 is missing, and there is no mounting without it ({message}); install the fuse3 package"
        );
    };
    if rustix::fs::access(&helper, rustix::fs::Access::EXEC_OK).is_err() {
        return format!(
            "{} is closed to you; ask an administrator to let you run it",
            helper.display()
        );
    }
    if message.contains("user_allow_other") {
        return "allow_other needs the line `user_allow_other` in /etc/fuse.conf".into();
    }
    message.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_lack_is_named_with_its_remedy() {
        let folder = tempfile::tempdir().unwrap();
        let (plain, absent) = (folder.path().join("plain"), folder.path().join("absent"));
        std::fs::write(&plain, "").unwrap();
        for (device, helper, parts) in [
            (
                &absent,
                Some("/bin/sh".into()),
                ["absent is missing", "modprobe fuse"],
            ),
            (&plain, None, ["fusermount3 is missing", "fuse3 package"]),
            (
                &plain,
                Some(plain.clone()),
                ["plain is closed to you", "administrator"],
            ),
        ] {
            let message =
                explain(Path::new("mnt"), &io::Error::other("no"), device, helper).to_string();
            assert!(
                parts
                    .iter()
                    .chain(&["`gwfs ls` and `gwfs cat`"])
                    .all(|part| message.contains(part)),
                "{message}"
            );
        }
    }
}
