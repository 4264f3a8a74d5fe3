//! Access control lists, which the mount cannot show.
//!
//! A list can deny what the mode bits grant. So the bits are trusted only when it is certain that no list
//! says otherwise. Any doubt, such as a failure to read the list, closes access.

use rustix::io::Errno;

/// The kernel refuses a larger extended attribute.
const LARGEST_ATTRIBUTE: usize = 64 << 10;

/// How far the mode bits of a file can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ModeBits {
    Exact,
    /// A POSIX list never changes what the owner may do.
    ExactForOwner,
    Unreliable,
}

/// Reads an extended attribute into a buffer, and gives its length. An empty buffer asks for the length alone.
pub type GetAttribute<'a> = &'a dyn Fn(&str, &mut [u8]) -> Result<usize, Errno>;

pub fn judge_mode_bits(mode: u16, get: GetAttribute) -> Result<ModeBits, Errno> {
    let lists = attribute("system.posix_acl_access", get)
        .and_then(|posix| Ok((posix, attribute("system.nfs4_acl", get)?)));
    match lists {
        // A server may keep a list from us for good. Any other error may pass, and fails the request.
        Err(Errno::ACCESS | Errno::PERM) => Ok(ModeBits::Unreliable),
        Err(errno) => Err(errno),
        Ok((_, Some(nfs4))) if !nfs4_list_agrees(&nfs4, mode) => Ok(ModeBits::Unreliable),
        Ok((Some(_posix), _)) => Ok(ModeBits::ExactForOwner),
        Ok((None, _)) => Ok(ModeBits::Exact),
    }
}

/// Reads an extended attribute. None if the file has no such attribute, or its filesystem has no such thing.
fn attribute(name: &str, get: GetAttribute) -> Result<Option<Vec<u8>>, Errno> {
    // Most files have no list, so a buffer is made only once one is known to exist.
    match get(name, &mut []) {
        Err(Errno::NODATA | Errno::NOTSUP) => return Ok(None),
        other => other?,
    };
    let mut value = vec![0; LARGEST_ATTRIBUTE];
    let len = get(name, &mut value)?;
    value.truncate(len);
    Ok(Some(value))
}

// The numbers of RFC 7530, section 6.2.1.
const ALLOW: u32 = 0;
const DENY: u32 = 1;
const INHERIT_ONLY: u32 = 0x8;
const READ_DATA: u32 = 0x1;
const EXECUTE: u32 = 0x20;

const OWNER: &[u8] = b"OWNER@";
const GROUP: &[u8] = b"GROUP@";
const EVERYONE: &[u8] = b"EVERYONE@";

struct Nfs4Entry<'a> {
    allows: bool,
    permissions: u32,
    who: &'a [u8],
}

/// Whether an NFSv4 list names nobody in particular, and grants all the reading that `mode` does.
fn nfs4_list_agrees(list: &[u8], mode: u16) -> bool {
    let Some(entries) = nfs4_entries(list) else {
        return false;
    };
    if !entries
        .iter()
        .all(|entry| [OWNER, GROUP, EVERYONE].contains(&entry.who))
    {
        return false;
    }
    // Each kind of user, with the bits of the mode that apply. The owner may be in the group or not.
    let users: [(&[&[u8]], u16); 4] = [
        (&[OWNER, GROUP, EVERYONE], mode >> 6),
        (&[OWNER, EVERYONE], mode >> 6),
        (&[GROUP, EVERYONE], mode >> 3),
        (&[EVERYONE], mode),
    ];
    for (roles, bits) in users {
        for (bit, permission) in [(0o4, READ_DATA), (0o1, EXECUTE)] {
            let applies = |entry: &&Nfs4Entry| {
                roles.contains(&entry.who) && entry.permissions & permission != 0
            };
            let granted = entries
                .iter()
                .find(applies)
                .is_some_and(|entry| entry.allows);
            if bits & bit != 0 && !granted {
                return false;
            }
        }
    }
    true
}

/// The entries that decide access to the file itself. None if the XDR encoding is broken.
fn nfs4_entries(mut list: &[u8]) -> Option<Vec<Nfs4Entry<'_>>> {
    fn word(bytes: &mut &[u8]) -> Option<u32> {
        let (word, rest) = bytes.split_first_chunk()?;
        *bytes = rest;
        Some(u32::from_be_bytes(*word))
    }
    let mut entries = Vec::new();
    for _ in 0..word(&mut list)? {
        let kind = word(&mut list)?;
        let flags = word(&mut list)?;
        let permissions = word(&mut list)?;
        let name_len = word(&mut list)? as usize;
        let who = &list.split_off(..name_len.next_multiple_of(4))?[..name_len];
        if matches!(kind, ALLOW | DENY) && flags & INHERIT_ONLY == 0 {
            entries.push(Nfs4Entry {
                allows: kind == ALLOW,
                permissions,
                who,
            });
        }
    }
    Some(entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge_nfs4(mode: u16, entries: &[(u32, u32, u32, &str)]) -> ModeBits {
        let mut list = (entries.len() as u32).to_be_bytes().to_vec();
        for (kind, flags, permissions, who) in entries {
            list.extend(
                [*kind, *flags, *permissions, who.len() as u32]
                    .map(u32::to_be_bytes)
                    .concat(),
            );
            list.extend(who.bytes());
            list.resize(list.len().next_multiple_of(4), 0);
        }
        judge_mode_bits(mode, &|name, out| {
            if name != "system.nfs4_acl" {
                return Err(Errno::NOTSUP);
            }
            if !out.is_empty() {
                out[..list.len()].copy_from_slice(&list);
            }
            Ok(list.len())
        })
        .unwrap()
    }

    #[test]
    fn only_a_list_that_is_surely_absent_leaves_access_open() {
        for (errno, verdict) in [
            (Errno::NODATA, Ok(ModeBits::Exact)),
            (Errno::NOTSUP, Ok(ModeBits::Exact)),
            (Errno::ACCESS, Ok(ModeBits::Unreliable)),
            (Errno::IO, Err(Errno::IO)),
            (Errno::STALE, Err(Errno::STALE)),
        ] {
            assert_eq!(
                judge_mode_bits(0o444, &|_, _| Err(errno)),
                verdict,
                "{errno}"
            );
        }
    }

    #[test]
    fn an_nfs4_list_passes_only_if_the_mode_bits_say_the_same() {
        let everyone = (ALLOW, 0, READ_DATA, "EVERYONE@");
        let deny_group = (DENY, 0, READ_DATA, "GROUP@");
        let owner = (ALLOW, 0, READ_DATA, "OWNER@");
        assert_eq!(judge_nfs4(0o444, &[owner, everyone]), ModeBits::Exact);
        assert_eq!(
            judge_nfs4(0o404, &[owner, deny_group, everyone]),
            ModeBits::Exact
        );
        assert_eq!(
            judge_nfs4(
                0o444,
                &[(DENY, INHERIT_ONLY, READ_DATA, "eve@site"), everyone]
            ),
            ModeBits::Exact
        );
        assert_eq!(
            judge_nfs4(0o444, &[(DENY, 0, READ_DATA, "eve@site"), everyone]),
            ModeBits::Unreliable
        );
        assert_eq!(
            judge_nfs4(0o444, &[owner, deny_group, everyone]),
            ModeBits::Unreliable
        );
        assert_eq!(judge_nfs4(0o555, &[everyone]), ModeBits::Unreliable);
        assert!(!nfs4_list_agrees(&[0, 0, 0, 1, 0], 0o444));
    }
}
