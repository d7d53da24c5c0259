//! One list, loaded: its settings, rules, members and texts.

use std::collections::BTreeMap;

use super::condition::Group;
use super::content::{AttachmentRule, ContentPattern, PostLimit};
use super::members::Members;
use super::pattern::Pattern;
use super::rules::{self, Rule};
use super::syntax::{Parsed, reads_otherwise};
use super::texts::Texts;
use crate::config::{Config, ListDialect, ListSection};
use crate::smtp::address::Address;
use crate::smtp::site::{MailboxKey, Site};
use crate::text::diagnostic::{Place, Report};
use crate::text::file::{Loader, TABLE_LIMIT};

const RULES_LIMIT: u64 = 4 << 20;

#[derive(Debug)]
pub struct List {
    /// The local part of its address, or `GLOBAL`.
    pub name: String,
    /// Notices come from here, and their answers come back here.
    pub address: Address,
    pub owner: Address,
    pub settings: ListSection,
    pub rules: Vec<Rule>,
    pub texts: Texts,
    /// By name in lower case. The subscribers are `main`.
    pub(super) sublists: BTreeMap<String, Members>,
    pub(super) content_patterns: Vec<ContentPattern>,
    pub(super) attachment_rules: Vec<AttachmentRule>,
    pub(super) post_limits: Vec<PostLimit>,
    pub(super) quote: Option<Pattern>,
    /// The name of its section under `[list]`; `None` for GLOBAL.
    section: Option<String>,
}

impl List {
    pub(super) fn load(
        section: Option<&str>,
        address: Address,
        settings: ListSection,
        config: &Config,
        site: &Site,
        loader: &mut Loader,
    ) -> Self {
        let file = config.read(settings.access_rules.as_ref(), RULES_LIMIT, loader);
        let rules =
            file.map(|file| rules::parse(&file, settings.dialect, &mut loader.report)).unwrap_or_default();
        let files = settings.sublists.iter().map(|(name, path)| (name.to_lowercase(), path));
        let mut sublists = BTreeMap::new();
        for (name, path) in files.chain(settings.members.iter().map(|path| (Group::MAIN.into(), path))) {
            let file = config.read(Some(path), TABLE_LIMIT, loader);
            let members = file.map(|file| Members::parse(&file, site, &mut loader.report));
            sublists.insert(name, members.unwrap_or_default());
        }
        let folder = settings.files.as_ref().map(|folder| config.path(folder));
        let texts = Texts::load(folder.clone(), &rules, loader);
        for name in folder.iter().flat_map(|folder| texts.unused_in(folder)) {
            let cure = format!("name it in a rule with `replyfile={name}`, or remove it");
            loader.report.push(
                place(config, section, "files").warning(format!("the file `{name}` is never sent"), cure),
            );
        }

        let mut lines = Lines { config, section, dialect: settings.dialect, report: &mut loader.report };
        let mut content_patterns = Vec::new();
        for (key, texts) in [
            ("admin_body", &settings.admin_body),
            ("admin_headers", &settings.admin_headers),
            ("taboo_body", &settings.taboo_body),
            ("taboo_headers", &settings.taboo_headers),
            ("noarchive_body", &settings.noarchive_body),
            ("noarchive_headers", &settings.noarchive_headers),
        ] {
            content_patterns
                .extend(lines.parse(key, texts, |text, dialect| ContentPattern::parse(key, text, dialect)));
        }
        let attachment_rules =
            lines.parse("attachment_rules", &settings.attachment_rules, AttachmentRule::parse);
        let post_limits = lines.parse("post_limits", &settings.post_limits, PostLimit::parse);
        let quote_pattern = std::slice::from_ref(&settings.quote_pattern);
        let quote = lines.parse("quote_pattern", quote_pattern, Pattern::parse_whole).pop();
        Self {
            name: if section.is_some() { address.local().into() } else { "GLOBAL".into() },
            address,
            owner: (settings.owner.as_ref().or(config.list_commands.owner.as_ref()))
                .map_or_else(|| site.postmaster(), Address::clone),
            rules,
            texts,
            sublists,
            content_patterns,
            attachment_rules,
            post_limits,
            quote,
            settings,
            section: section.map(str::to_owned),
        }
    }

    pub fn key(&self) -> MailboxKey {
        MailboxKey::of_address(&self.address)
    }

    pub fn is_global(&self) -> bool {
        self.section.is_none()
    }

    pub(super) fn place(&self, config: &Config, key: &str) -> Place {
        place(config, self.section.as_deref(), key)
    }

    /// The members of `sublist`. If it has none, the `moderators` setting, and if that is empty too, the owner.
    pub fn moderators(&self, sublist: &str) -> &[Address] {
        let named = self.sublists.get(sublist).map_or(&[][..], |members| &members.addresses);
        [named, &self.settings.moderators]
            .into_iter()
            .find(|addresses| !addresses.is_empty())
            .unwrap_or(std::slice::from_ref(&self.owner))
    }
}

fn place(config: &Config, section: Option<&str>, key: &str) -> Place {
    match section {
        Some(section) => config.place(&["list", section, key]),
        None => config.place(&["list_commands", key]),
    }
}

/// Reads the settings whose lines have a syntax of their own.
pub(super) struct Lines<'a> {
    pub config: &'a Config,
    pub section: Option<&'a str>,
    pub dialect: ListDialect,
    pub report: &'a mut Report,
}

impl Lines<'_> {
    pub fn parse<T: PartialEq>(
        &mut self,
        key: &str,
        lines: &[String],
        parse: impl Fn(&str, ListDialect) -> Parsed<'_, T>,
    ) -> Vec<T> {
        let mut key_place = None;
        let mut place = || key_place.get_or_insert_with(|| place(self.config, self.section, key)).clone();
        let mut all = Vec::new();
        for line in lines {
            let ours = parse(line, self.dialect).map_err(|fault| place().error(fault.cause, fault.cure));
            let Some(ours) = self.report.take(ours) else { continue };
            if self.dialect == ListDialect::Sievegate
                && parse(line, ListDialect::Majordomo).is_ok_and(|theirs| theirs != ours)
            {
                self.report.push(reads_otherwise(place(), &format!("`{line}`")));
            }
            all.push(ours);
        }
        all
    }
}
