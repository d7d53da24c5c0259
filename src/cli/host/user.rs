//! The user that the server runs as. Root becomes that user, to see files as the server does and to
//! leave none that the server cannot open.

use std::ffi::CString;
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result};
use nix::unistd::{Gid, Group, Uid, User, getgrouplist, setgid, setgroups, setuid};

use super::unit::Unit;
use crate::config::Config;

pub struct ServiceUser {
    pub name: String,
    pub uid: Uid,
    pub gid: Gid,
    groups: Vec<Gid>,
}

impl ServiceUser {
    /// Finds a user by name or by numeric uid.
    pub fn named(name: &str) -> Option<Self> {
        let account = match name.parse() {
            Ok(uid) => User::from_uid(Uid::from_raw(uid)),
            Err(_) => User::from_name(name),
        };
        let User { name, uid, gid, .. } = account.ok()??;
        let groups = getgrouplist(&CString::new(name.as_str()).ok()?, gid).unwrap_or_default();
        Some(Self { name, uid, gid, groups })
    }

    /// The unit's user, or else the state folder's owner. `None` if that is root.
    pub fn of(config: &Config, unit: Option<&Unit>) -> Option<Self> {
        unit.and_then(Self::of_unit).or_else(|| Self::owner_of_state(config))
    }

    /// The owner of the state folder. `None` if the folder is missing or belongs to root.
    fn owner_of_state(config: &Config) -> Option<Self> {
        let folder = config.state_dir().metadata().ok().filter(|folder| folder.uid() != 0)?;
        let (name, uid, gid) = (folder.uid().to_string(), folder.uid().into(), folder.gid().into());
        Self::named(&name).or(Some(Self { name, uid, gid, groups: Vec::new() }))
    }

    fn of_unit(unit: &Unit) -> Option<Self> {
        let mut user = Self::named(unit.last("User")?).filter(|user| !user.uid.is_root())?;
        let group = |name: &str| {
            name.parse().map(Gid::from_raw).ok().or_else(|| Some(Group::from_name(name).ok()??.gid))
        };
        user.gid = unit.last("Group").and_then(group).unwrap_or(user.gid);
        user.groups.extend(unit.words("SupplementaryGroups").into_iter().filter_map(group));
        Some(user)
    }

    /// Switches the process to this user permanently. Does nothing unless the process runs as root.
    pub fn assume(&self) -> Result<()> {
        if !Uid::effective().is_root() {
            return Ok(());
        }
        let result = setgroups(&self.groups).and_then(|()| setgid(self.gid)).and_then(|()| setuid(self.uid));
        result.with_context(|| format!("cannot become the user {}", self.name))
    }
}

/// Gives the user's name if root has become the service user.
pub fn become_service_user(config: &Config, unit: Option<&Unit>) -> Result<Option<String>> {
    match ServiceUser::of(config, unit) {
        Some(user) if Uid::effective().is_root() => user.assume().map(|()| Some(user.name)),
        _ => Ok(None),
    }
}

pub fn current_name() -> String {
    let uid = Uid::effective();
    User::from_uid(uid).ok().flatten().map_or_else(|| uid.to_string(), |user| user.name)
}
