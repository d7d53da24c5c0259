//! Builds the lists from the configuration.

use std::collections::HashMap;

use super::catalog::Lists;
use super::list::{Lines, List};
use super::pattern::Pattern;
use crate::config::{Config, ListSection};
use crate::smtp::site::Site;
use crate::text::file::Loader;

impl Lists {
    pub fn load(config: &Config, site: &Site, loader: &mut Loader) -> Self {
        let commands = &config.list_commands;
        let settings = ListSection {
            dialect: commands.dialect,
            access_rules: commands.access_rules.clone(),
            sublists: commands.sublists.clone(),
            files: commands.files.clone(),
            moderators: commands.moderators.clone(),
            ..ListSection::default()
        };
        let address = commands.addresses.first().cloned().unwrap_or_else(|| site.postmaster());
        let mut lines =
            Lines { config, section: None, dialect: commands.dialect, report: &mut loader.report };
        let mut all = Self {
            block_headers: lines.parse("block_headers", &commands.block_headers, Pattern::parse_whole),
            global: List::load(None, address, settings, config, site, loader),
            lists: Vec::new(),
            by_address: HashMap::new(),
            by_name: HashMap::new(),
            domains: Default::default(),
            command_addresses: commands.addresses.iter().map(|own| (site.mailbox(own).key(), None)).collect(),
        };
        for (section, settings) in &config.list {
            let refuse = |cause, cure| config.place(&["list", section]).error(cause, cure);
            let mailbox = match section.parse().map(|address| site.mailbox(&address)) {
                Err(cause) => Err(refuse(cause, "name the section as in [list.\"dev@example.org\"]")),
                Ok(mailbox) if mailbox.subaddress.is_some() => Err(refuse(
                    format!("`{section}` is a subaddress of {mailbox}"),
                    "give the list an address of its own",
                )),
                Ok(mailbox) if all.by_address.contains_key(&mailbox.key()) => {
                    Err(refuse(format!("{mailbox} already has a section"), "join the two"))
                }
                Ok(mailbox) => Ok(mailbox),
            };
            let Some(mailbox) = loader.report.take(mailbox) else { continue };
            let index = Some(all.lists.len());
            all.by_address.insert(mailbox.key(), all.lists.len());
            all.by_name.entry(mailbox.user.clone()).and_modify(|shared| *shared = None).or_insert(index);
            all.command_addresses
                .extend(settings.command_addresses.iter().map(|own| (site.mailbox(own).key(), index)));
            let address = mailbox.without_subaddress();
            all.lists.push(List::load(Some(section), address, settings.clone(), config, site, loader));
        }
        let addresses = all.by_address.keys().chain(all.command_addresses.keys());
        all.domains = addresses.filter_map(|key| Some(key.as_str().rsplit_once('@')?.1.to_owned())).collect();
        all.lint(config, site, &mut loader.report);
        all
    }
}
