//! The cluster-wide lists, which extend each node's own. A node keeps a copy in its state folder,
//! and loads it with the rest of its policy.

use std::path::PathBuf;
use std::str::FromStr;

use super::address_list::parse_entry;
use super::{AddressList, Lists};
use crate::config::{Config, DnsList, ProtectionSection};
use crate::text::file::{Loader, TABLE_LIMIT, TextFile};
use crate::text::named_enum;

const FIRST_LINE: &str = "# The cluster-wide lists, format 1. Change them with `sievegate cluster`.";

named_enum! {
    /// A cluster-wide list, named like the key of `[protection]` that it extends.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub enum SharedList {
        Clients = "clients",
        WhiteHoles = "white_holes",
        Blacklist = "blacklist",
        ClientNames = "client_names",
        WhiteHoleNames = "white_hole_names",
        BlacklistNames = "blacklist_names",
        Dnswl = "dnswl",
        Rbl = "rbl",
        BannedHeaders = "banned_headers",
        BannedBodyLines = "banned_body_lines",
    }
}

impl FromStr for SharedList {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        Self::named(&name.replace('-', "_"))
            .ok_or_else(|| format!("there is no such list; use {}", Self::ALL.map(Self::name).join(", ")))
    }
}

impl SharedList {
    pub fn check(self, entry: &str) -> Result<(), String> {
        match self {
            _ if entry.trim().is_empty() || entry.len() > 1000 || entry.contains(char::is_control) => {
                Err("an entry is one line of 1 to 1,000 bytes".into())
            }
            Self::Clients | Self::WhiteHoles | Self::Blacklist => parse_entry(entry).map(drop),
            Self::Dnswl | Self::Rbl => entry.parse::<DnsList>().map(drop),
            _ => Ok(()),
        }
    }
}

pub fn copy_path(config: &Config) -> PathBuf {
    config.state_dir().join("cluster-lists.txt")
}

/// The text of a node's copy.
pub fn copy_text(entries: &[(SharedList, String)]) -> String {
    entries
        .iter()
        .fold(format!("{FIRST_LINE}\n"), |text, (list, entry)| text + list.name() + " " + entry + "\n")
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
    let lines = |list: SharedList| {
        file.lines().map(move |(_, line)| line.strip_prefix(list.name())?.strip_prefix(' '))
    };
    let texts = |list| lines(list).flatten().map(str::to_owned).collect();
    let zones = |list| {
        let mut zones: Vec<_> = lines(list).flatten().filter_map(|zone| zone.parse().ok()).collect();
        config.secrets.fill_zones(&mut zones);
        zones
    };
    let settings = ProtectionSection {
        client_names: texts(SharedList::ClientNames),
        white_hole_names: texts(SharedList::WhiteHoleNames),
        blacklist_names: texts(SharedList::BlacklistNames),
        dnswl: zones(SharedList::Dnswl),
        rbl: zones(SharedList::Rbl),
        banned_headers: texts(SharedList::BannedHeaders),
        banned_body_lines: texts(SharedList::BannedBodyLines),
        ..ProtectionSection::default()
    };
    // The other lists' lines are left blank, so that an entry keeps its line number.
    let addresses = [SharedList::Clients, SharedList::WhiteHoles, SharedList::Blacklist].map(|list| {
        let text = lines(list).map(Option::unwrap_or_default).collect::<Vec<_>>().join("\n");
        AddressList::parse(&TextFile::new(file.name.clone(), text), &mut loader.report)
    });
    Some(Lists::new(&settings, addresses))
}
