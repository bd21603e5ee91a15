//! Who may use a node.

use nix::unistd::{Group, User};

use crate::{Error, Result};

/// The owner, group and mode of an instance's files. The default lets no other user in.
///
/// Read permission lets a user map the region, which nobody may write. Write permission lets a
/// user connect to the control socket, and so claim, write and send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub(super) owner: Option<u32>,
    pub(super) group: Option<u32>,
    pub(super) mode: u32,
}

impl Default for Access {
    fn default() -> Self {
        Self {
            owner: None,
            group: None,
            mode: 0o600,
        }
    }
}

impl Access {
    /// Looks up an owner and a group, each a name or a number. Without a mode, it is `0o660` if
    /// there is a group and `0o600` if not.
    pub fn new(owner: Option<&str>, group: Option<&str>, mode: Option<u32>) -> Result<Self> {
        let mode = mode.unwrap_or(if group.is_some() { 0o660 } else { 0o600 });
        if mode > 0o777 || mode & 0o600 != 0o600 {
            return Err(Error::Invalid(format!(
                "mode {mode:#o} is not usable: give octal permissions that let the owner read \
                 and write, such as 0o660"
            )));
        }
        let user_id = |name: &str| Some(User::from_name(name).ok()??.uid.as_raw());
        let group_id = |name: &str| Some(Group::from_name(name).ok()??.gid.as_raw());
        Ok(Self {
            owner: owner
                .map(|name| look_up("user", name, user_id))
                .transpose()?,
            group: group
                .map(|name| look_up("group", name, group_id))
                .transpose()?,
            mode,
        })
    }
}

fn look_up(kind: &str, name: &str, id: impl Fn(&str) -> Option<u32>) -> Result<u32> {
    id(name).or_else(|| name.parse().ok()).ok_or_else(|| {
        Error::Invalid(format!(
            "this machine has no {kind} {name:?}: create it with `{kind}add`, or give a number"
        ))
    })
}
