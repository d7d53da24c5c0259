//! Finds files and tables that the server needs while mail flows but cannot reach. Call these functions as the service
//! user.

use std::fmt::{self, Display};
use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use super::unit::Unit;
use super::user::current_name;
use crate::directory::postfix::Postfix;
use crate::policy::Policy;
use crate::scripts::{FILE_LIMIT, own_files};
use crate::smtp::address::Address;
use crate::text::diagnostic::{Diagnostic, Location, Place, Report};
use crate::text::file::{Loader, display_name};

/// The user ids that Debian and Red Hat give to people.
const PEOPLE: std::ops::Range<u32> = 1000..65_534;
const SHOW_HOMES: &str = "run `systemctl edit sievegate`, and set ProtectHome=read-only under [Service]";

/// Reports the scripts and folders that the current user cannot read, and whatever the systemd unit's sandbox denies
/// the server. `loader` must be the one that loaded `policy`.
pub fn out_of_reach(policy: &Policy, loader: &Loader, unit: Option<&Unit>) -> Report {
    let mut report = Report::default();
    let (survey, user) = (policy.scripts.survey(&policy.config), current_name());
    for folder in &survey.closed_folders {
        report.push(Place::from(Location::whole(display_name(folder))).error(
            format!("{user} cannot enter this folder, so mail that may have a script in it gets 451"),
            format!("let {user} enter and read it"),
        ));
    }
    for script in scripts_in_homes(policy) {
        if own_files::read(&script, FILE_LIMIT, None)
            .is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
        {
            report.push(Place::from(Location::whole(display_name(&script))).error(
                format!("{user} cannot look for this script, so its owner's mail gets 451"),
                format!("let {user} read it and enter the folders above it, or keep scripts outside homes"),
            ));
        }
    }
    if let Some(unit) = unit {
        let loaded = loader.watched.iter().map(|(path, _)| path.clone());
        let paths = loaded.chain(survey.folders).chain([policy.config.state_dir()]);
        report.extend(sandbox(policy, unit, paths.collect()));
    }
    report
}

fn sandbox(policy: &Policy, unit: &Unit, paths: Vec<PathBuf>) -> Vec<Diagnostic> {
    let (config, mut errors) = (&policy.config, Vec::new());
    if policy.scripts.templates_in_homes().next().is_some() && unit.hides("/home".as_ref()) {
        let cause = "a path has `$~`, and the unit's ProtectHome hides the homes from the server";
        errors.push(config.place(&["sieve", "user"]).error(cause, SHOW_HOMES));
    }
    for path in paths.iter().filter(|path| unit.hides(path)) {
        let place = Place::from(Location::whole(display_name(path)));
        errors.push(place.error("the unit's ProtectHome hides this from the server", SHOW_HOMES));
    }
    if config.postfix.is_some() && !unit.allows_family("AF_NETLINK") {
        errors.push(config.place(&["site", "postfix"]).error(
            "the unit denies AF_NETLINK, without which postconf and postmap do not run",
            "add AF_NETLINK to RestrictAddressFamilies in sievegate.service",
        ));
    }
    errors
}

/// The script path that each template with `$~` (the home folder) gives for each person in /etc/passwd.
fn scripts_in_homes(policy: &Policy) -> Vec<PathBuf> {
    let mut scripts = Vec::new();
    for template in policy.scripts.templates_in_homes() {
        for account in fs::read_to_string("/etc/passwd").unwrap_or_default().lines() {
            let [name, _, id, ..] = account.split(':').collect::<Vec<_>>()[..] else { continue };
            if id.parse().is_ok_and(|id| PEOPLE.contains(&id)) {
                let mailbox = policy.site.mailbox(&Address::new(name, &policy.site.primary));
                scripts.extend(template.path(policy.config.folder(), &policy.site, &mailbox, None));
            }
        }
    }
    scripts
}

/// One of Postfix's tables in which a look-up fails.
pub struct BrokenTable {
    pub cause: String,
    pub cure: String,
    /// Whether the cause is a lack of permission. If not, the table's server may just be down for now.
    pub is_unreadable: bool,
}

impl Display for BrokenTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.cause, self.cure)
    }
}

pub struct TriedTables {
    pub count: usize,
    pub broken: Vec<BrokenTable>,
}

pub async fn try_tables(postfix: &Postfix) -> TriedTables {
    let (results, user) = (postfix.try_tables().await, current_name());
    let mut broken = Vec::new();
    for (name, result) in &results {
        let Err(why) = result else { continue };
        let is_unreadable = why.contains("Permission denied");
        let cause = format!("{user} cannot use {name}, so mail gets 451 ({why})");
        let cure = if is_unreadable {
            format!(
                "let {user} read its file; if the group postfix can, run `usermod -aG postfix {user}` and restart sievegate"
            )
        } else {
            format!("see that `postmap -q test {name}` works for {user}")
        };
        broken.push(BrokenTable { cause, cure, is_unreadable });
    }
    TriedTables { count: results.len(), broken }
}
