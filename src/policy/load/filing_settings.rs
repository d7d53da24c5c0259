//! How a copy is told which folder it is for: by its address, or by a header field.

use std::collections::BTreeMap;

use crate::config::{Config, Folders};
use crate::scripts::template::Template;
use crate::smtp::address::Address;
use crate::smtp::envelope::Channel;
use crate::smtp::site::{Mailbox, Site};
use crate::text::file::Loader;
use crate::trace::Level;

pub struct FilingSettings {
    folders: Folders,
    /// The setting `sieve.fileinto`.
    of_site: Option<Template>,
    of_channels: BTreeMap<Channel, Template>,
}

impl FilingSettings {
    pub(super) fn load(config: &Config, loader: &mut Loader) -> Self {
        let mut of_channels = BTreeMap::new();
        for (channel, section) in &config.channel {
            let key = ["channel", channel.name(), "fileinto"];
            if let Some(template) = Template::load(config, &key, section.fileinto.as_ref(), loader) {
                of_channels.insert(channel.clone(), template);
            }
        }
        let (key, folders) = (["sieve", "fileinto"], config.sieve.folders);
        let of_site = Template::load(config, &key, config.sieve.fileinto.as_ref(), loader);
        let mut warn = |cause, cure| loader.report.push(config.place(&key).warning(cause, cure));
        match &of_site {
            Some(_) if folders == Folders::Header => {
                warn("folders go by header, so this address is not used", "remove this line");
            }
            Some(template) if !template.uses_subaddress() => {
                warn("this address does not hold the folder", "put `$S` in it");
            }
            _ => {}
        }
        Self { folders, of_site, of_channels }
    }

    /// The address that delivers to `folder`, or `None` if the plain address is to be used. We do not know what
    /// another site's subaddresses mean, so a remote mailbox gets one only from a personal script or its
    /// channel's `fileinto`.
    pub fn address(
        &self,
        site: &Site,
        mailbox: &Mailbox,
        channel: &Channel,
        level: Level,
        folder: &str,
    ) -> Option<Address> {
        if folder.eq_ignore_ascii_case("INBOX") {
            return None;
        }
        self.template(mailbox, channel, level)?.folder_address(site, mailbox, folder)
    }

    fn template(&self, mailbox: &Mailbox, channel: &Channel, level: Level) -> Option<&Template> {
        match self.of_channels.get(channel) {
            None if self.folders == Folders::Subaddress && has_our_folders(mailbox, level) => {
                self.of_site.as_ref()
            }
            own => own,
        }
    }

    pub fn is_by_address(&self, mailbox: &Mailbox, channel: &Channel, level: Level) -> bool {
        self.template(mailbox, channel, level).is_some()
    }

    /// Whether the mailbox's folders are named in a header field. A channel with its own `fileinto` template
    /// files by address instead.
    pub fn is_by_header(&self, mailbox: &Mailbox, channel: &Channel, level: Level) -> bool {
        self.folders == Folders::Header
            && has_our_folders(mailbox, level)
            && !self.is_by_address(mailbox, channel, level)
    }

    /// Whether any mail can be filed at all.
    pub fn is_possible(&self) -> bool {
        self.folders == Folders::Header || self.of_site.is_some() || !self.of_channels.is_empty()
    }
}

fn has_our_folders(mailbox: &Mailbox, level: Level) -> bool {
    mailbox.is_local || !level.is_system()
}
