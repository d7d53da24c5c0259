//! The cluster-wide lists, which extend each node's own. A node keeps a copy in its state folder,
//! and loads it with the rest of its policy.

use std::path::PathBuf;
use std::str::FromStr;

use super::address_list::parse_entry;
use super::{AddressList, Lists};
use crate::config::{Config, DnsList, ProtectionSection};
use crate::text::file::{Loader, TABLE_LIMIT, TextFile};

const FIRST_LINE: &str = "# The cluster-wide lists, format 1. Change them with `sievegate cluster`.";

/// A cluster-wide list, named like the key of `[protection]` that it extends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SharedList(pub &'static str);

impl FromStr for SharedList {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = Self::NAMES.into_iter().find(|known| *known == name.replace('-', "_"));
        known.map(Self).ok_or_else(|| format!("there is no such list; use {}", Self::NAMES.join(", ")))
    }
}

impl SharedList {
    pub const NAMES: [&str; 10] = [
        "clients",
        "white_holes",
        "blacklist",
        "client_names",
        "white_hole_names",
        "blacklist_names",
        "dnswl",
        "rbl",
        "banned_headers",
        "banned_body_lines",
    ];

    pub fn check(self, entry: &str) -> Result<(), String> {
        match self.0 {
            _ if entry.trim().is_empty() || entry.len() > 1000 || entry.contains(char::is_control) => {
                Err("an entry is one line of 1 to 1,000 bytes".into())
            }
            "clients" | "white_holes" | "blacklist" => parse_entry(entry).map(drop),
            "dnswl" | "rbl" => entry.parse::<DnsList>().map(drop),
            _ => Ok(()),
        }
    }
}

pub fn copy_path(config: &Config) -> PathBuf {
    config.state_dir().join("cluster-lists.txt")
}

/// The text of a node's copy.
pub fn copy_text(entries: &[(SharedList, String)]) -> String {
    entries.iter().fold(format!("{FIRST_LINE}\n"), |text, (list, entry)| text + list.0 + " " + entry + "\n")
}

/// `None` if there are no entries.
pub(super) fn load(config: &Config, loader: &mut Loader) -> Option<Lists> {
    let path = copy_path(config);
    if config.postgres().is_none() || !path.exists() {
        return None;
    }
    let file = loader.read(&path, TABLE_LIMIT)?;
    // The entries start on the second line.
    if file.lines().nth(1).is_none_or(|(_, line)| line.is_empty()) {
        return None;
    }
    let lines =
        |list: &'static str| file.lines().map(move |(_, line)| line.strip_prefix(list)?.strip_prefix(' '));
    let texts = |list| lines(list).flatten().map(str::to_owned).collect();
    let zones = |list| {
        let mut zones: Vec<_> = lines(list).flatten().filter_map(|zone| zone.parse().ok()).collect();
        config.secrets.fill_zones(&mut zones);
        zones
    };
    let settings = ProtectionSection {
        client_names: texts("client_names"),
        white_hole_names: texts("white_hole_names"),
        blacklist_names: texts("blacklist_names"),
        dnswl: zones("dnswl"),
        rbl: zones("rbl"),
        banned_headers: texts("banned_headers"),
        banned_body_lines: texts("banned_body_lines"),
        ..ProtectionSection::default()
    };
    // The other lists' lines are left blank, so that an entry keeps its line number.
    let addresses = ["clients", "white_holes", "blacklist"].map(|list| {
        let text = lines(list).map(Option::unwrap_or_default).collect::<Vec<_>>().join("\n");
        AddressList::parse(&TextFile::new(file.name.clone(), text), &mut loader.report)
    });
    Some(Lists::new(&settings, addresses))
}
