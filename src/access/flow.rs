//! Tells from the configuration and the tables which channels mail can come from and go to.

use std::collections::HashSet;

use super::arguments::{Argument, arguments};
use super::flags::OutputFlag;
use super::load::Access;
use crate::config::Config;
use crate::smtp::envelope::Channel;
use crate::text::diagnostic::Report;
use crate::trace::AccessTable;

pub struct Flow<'a> {
    config: &'a Config,
    /// The channels that `$S` and `$~` choose. `None` if some are known only at run time.
    chosen_by_flags: Option<HashSet<Channel>>,
}

impl Flow<'_> {
    pub fn comes_from(&self, channel: &Channel) -> bool {
        let sections = &self.config.channel;
        let is_chosen = sections.get(channel).is_some_and(|section| {
            !section.table.0.is_empty() || !section.daemon_names.is_empty() || !section.ports.is_empty()
        });
        is_chosen
            || !matches!(channel, Channel::Named(_) | Channel::Store)
            || sections.values().any(|other| other.login_channel.as_ref() == Some(channel))
            || self.chosen_by_flags.as_ref().is_none_or(|named| named.contains(channel))
    }

    pub fn goes_to(&self, channel: &Channel) -> bool {
        let sections = &self.config.channel;
        let is_all_routed = || sections.values().flat_map(|section| &section.domains).any(|name| name == "*");
        sections.get(channel).is_some_and(|section| !section.domains.is_empty())
            || *channel == Channel::Store
            || (*channel == Channel::Internet && !is_all_routed())
    }
}

impl Access {
    /// Also warns of each channel that a table chooses and the configuration lacks.
    pub fn flow<'a>(&self, config: &'a Config, report: &mut Report) -> Flow<'a> {
        Flow { config, chosen_by_flags: self.named_channels(config, report) }
    }

    /// The channels that `$S` and `$~` choose, with a warning for each that is not defined.
    /// `None` if some are known only at run time.
    fn named_channels(&self, config: &Config, report: &mut Report) -> Option<HashSet<Channel>> {
        let mut named = Some(HashSet::new());
        for (kind, flag) in
            [(AccessTable::Port, OutputFlag::PortChannel), (AccessTable::From, OutputFlag::SourceChannel)]
        {
            if !self.may_set(&[kind], |other| other == flag) {
                continue;
            }
            for entry in self.table(kind).iter().flat_map(|table| &table.entries) {
                let template = &entry.template;
                if template.is_open_ended() {
                    named = None;
                }
                for argument in arguments(kind, template.flags(), &template.sketch(), &self.settings) {
                    let Ok(Argument::Channel(channel)) = argument else { continue };
                    if channel.name().contains('?') {
                        named = None;
                    } else if matches!(channel, Channel::Named(_)) && !config.channel.contains_key(&channel) {
                        let cure = format!("add [channel.{channel}], or correct the name");
                        report.push(
                            entry.template_place().warning(format!("there is no channel {channel}"), cure),
                        );
                    }
                    if let Some(named) = &mut named {
                        named.insert(channel);
                    }
                }
            }
        }
        named
    }
}
