//! What `check` says about access tables: all that cannot take effect as it is written.

use std::collections::HashSet;

use super::arguments::{Argument, arguments};
use super::callouts::{cache_meter, holds, meter_kind};
use super::flags::{InputFlag, Layout, OutputFlag};
use super::ldap_url;
use super::load::Access;
use super::pattern_lint::check_dialect;
use super::script_url::{ScriptSource, script_source};
use crate::config::Config;
use crate::mapping::{Entry, Flags, MeterRoutine, Part, Routine, Template, Text, Unsupported};
use crate::text::diagnostic::{Place, Report, nearest, suggest};
use crate::trace::AccessTable;

/// Tables that are probed by name, besides the access tables.
const OTHER_TABLES: [&str; 2] = ["INTERNAL_IP", "MAILSERV_ACCESS"];

struct Linter<'a> {
    access: &'a Access,
    config: &'a Config,
    report: &'a mut Report,
    used_meters: HashSet<String>,
    scripts: Vec<(ScriptSource, Place)>,
}

/// What the check of the tables passes to the scripts' loader: the scripts that `$S` attaches, and the meters that no
/// table or check uses.
pub struct Uses {
    pub attached: Vec<(ScriptSource, Place)>,
    pub unused_meters: Vec<String>,
}

impl Access {
    /// Checks the tables. It also returns each `$S` script that is known before run time, for the caller to compile.
    pub fn lint(&self, config: &Config, report: &mut Report) -> Uses {
        self.mappings.lint(report);
        report.extend(self.dead_entries(config).into_iter().map(|dead| dead.finding));
        let mut linter =
            Linter { access: self, config, report, used_meters: HashSet::new(), scripts: Vec::new() };
        linter.tables();
        for value in self.mappings.general.values() {
            linter.look_ups(&value.template, &|| value.location.clone().into());
            linter.unknown_parts(&value.template, &|| value.location.clone().into(), true);
        }
        let is_unused = |name: &&String| {
            !linter.used_meters.contains(&name.to_lowercase())
                && !linter.used_meters.contains("?")
                && !config.protection.uses_meter(name)
        };
        let unused_meters = config.meter.keys().filter(is_unused).cloned().collect();
        Uses { unused_meters, attached: linter.scripts }
    }
}

fn called_tables(template: &Template) -> Vec<String> {
    let name = |part: &Part| if let Part::Table { name, .. } = part { Some(name.to_string()) } else { None };
    template.all_parts().into_iter().filter_map(name).collect()
}

impl Linter<'_> {
    fn tables(&mut self) {
        let mappings = &self.access.mappings;
        let entries = mappings.tables().flat_map(|table| &table.entries).map(|entry| &entry.template);
        let templates = entries.chain(mappings.general.values().iter().map(|value| &value.template));
        let mut called: HashSet<String> = templates.flat_map(called_tables).collect();
        called.extend(self.config.channel.values().flat_map(|channel| channel.table.0.clone()));
        let known = AccessTable::ALL.map(AccessTable::name).into_iter().chain(OTHER_TABLES);
        let in_use = self.tables_in_use();
        for table in mappings.tables() {
            if !called.contains(&*table.name) && !known.clone().any(|name| name == &*table.name) {
                let cure = nearest(&table.name, known.clone())
                    .map_or("call it with `$|NAME;input|`, or remove it".into(), |name| {
                        format!("did you mean `{name}`?")
                    });
                self.report.push(
                    table.place.clone().warning(format!("nothing uses the table {}", table.name), cure),
                );
            }
            let kind = AccessTable::named(&table.name);
            if kind == Some(AccessTable::Ip) && !self.config.protection.reverse_connect {
                let cause = "IP_ACCESS governs only the connections that sievegate opens to strangers, and it opens none";
                let cure = "turn on `reverse_connect` under [protection], or remove the table";
                self.report.push(table.place.clone().warning(cause, cure));
            }
            for entry in &table.entries {
                self.look_ups(&entry.template, &|| entry.template_place());
                self.unknown_parts(
                    &entry.template,
                    &|| entry.template_place(),
                    in_use.contains(&*table.name),
                );
                if let Some(kind) = kind {
                    self.entry(kind, entry);
                }
            }
        }
    }

    /// The names of the tables that a probe can reach, directly or through calls.
    fn tables_in_use(&self) -> HashSet<String> {
        let mappings = &self.access.mappings;
        let mut pending: Vec<String> =
            AccessTable::ALL.map(AccessTable::name).into_iter().chain(OTHER_TABLES).map(Into::into).collect();
        pending.extend(self.config.channel.values().flat_map(|channel| channel.table.0.clone()));
        pending.extend(mappings.general.values().iter().flat_map(|value| called_tables(&value.template)));
        let mut in_use = HashSet::new();
        while let Some(name) = pending.pop() {
            if let Some(table) = mappings.table(&name)
                && in_use.insert(name)
            {
                pending.extend(table.entries.iter().flat_map(|entry| called_tables(&entry.template)));
            }
        }
        in_use
    }

    fn unknown_parts(&mut self, template: &Template, place: &dyn Fn() -> Place, is_in_use: bool) {
        for part in template.all_parts() {
            if let Part::Unknown(unknown) = part {
                let Unsupported { cause, cure } = &**unknown;
                self.report.push(if is_in_use {
                    place().error(cause, cure)
                } else {
                    place().warning(cause, cure)
                });
            }
        }
    }

    fn warn(&mut self, entry: &Entry, cause: String, cure: &str) {
        self.report.push(entry.template_place().warning(cause, cure));
    }

    fn entry(&mut self, kind: AccessTable, entry: &Entry) {
        let (name, layout, flags) = (kind.name(), Layout::of(kind), entry.template.flags());
        check_dialect(kind, entry, self.config, self.report);
        for flag in entry.template.tested_flags().iter() {
            match layout.input.iter().find(|known| known.letter() == flag) {
                None => {
                    self.warn(entry, format!("{name} never sets the input flag {flag}"), "remove the test")
                }
                Some(InputFlag::Lmtp) => self.warn(
                    entry,
                    "no MTA reports LMTP to a milter, so the input flag L is never set".into(),
                    "remove the test",
                ),
                Some(InputFlag::Ehlo) => self.warn(
                    entry,
                    "Postfix does not report HELO against EHLO, so under it the input flag E is always set"
                        .into(),
                    "rely on it only under Sendmail",
                ),
                Some(InputFlag::ReadFirst) if self.config.protection.read_then_send.0.is_zero() => {
                    self.warn(
                        entry,
                        "the input flag P is never set".into(),
                        "set `read_then_send` under [protection]",
                    );
                }
                _ => {}
            }
        }
        for flag in flags.without(layout.output_letters()).iter() {
            let cause = if layout.left_to_mta.contains(flag) {
                format!("`${flag}` is the MTA's business, and does nothing")
            } else {
                format!("`${flag}` means nothing in {name}")
            };
            self.warn(entry, cause, "remove it, or write `$$` for a dollar sign");
        }
        if !entry.template.is_open_ended() {
            self.flag_arguments(kind, entry, flags.among(layout.output_letters()));
        }
    }

    fn flag_arguments(&mut self, kind: AccessTable, entry: &Entry, flags: Flags) {
        // If an entry continues the mapping, its output is the input of other entries and holds no arguments yet.
        if entry.template.goes_on() {
            return;
        }
        for (flag, partner) in [
            (OutputFlag::Disconnect, OutputFlag::Refuse),
            (OutputFlag::Status, OutputFlag::Refuse),
            (OutputFlag::Journal, OutputFlag::Capture),
        ] {
            if Layout::of(kind).finds(flag, flags)
                && !partner.is_in(flags)
                && !OutputFlag::RequireGroup.is_in(flags)
            {
                self.warn(entry, format!("`{flag}` does nothing without {partner}"), "add that flag");
            }
        }
        for argument in arguments(kind, flags, &entry.template.sketch(), &self.access.settings) {
            match argument {
                Err(bad) if !bad.is_variable => {
                    self.warn(
                        entry,
                        format!("`{}`: {}", bad.flag, bad.cause),
                        "give each flag its argument, separated by `|`, in the table's order",
                    );
                }
                Ok(Argument::Unused(what, text))
                    if !matches!(&*text, "" | "?" | "EXTERNAL") && !OutputFlag::Refuse.is_in(flags) =>
                {
                    let cure = if self.access.settings.port_application_info {
                        "remove it"
                    } else {
                        "remove it, or set `port_application_info` under [access] if LOG_CONNECTION included 16"
                    };
                    self.warn(
                        entry,
                        format!("the {what} `{text}` is the MTA's business, and does nothing"),
                        cure,
                    );
                }
                Ok(Argument::Limits(limits))
                    if limits.exceed(&self.config.limits) && !self.access.settings.raise_limits =>
                {
                    let cause = "`$S` is higher than [limits], which still apply".into();
                    self.warn(entry, cause, "set raise_limits = true under [access]");
                }
                Ok(Argument::Delay(delay)) if delay.length > self.config.milter.max_delay.0 => {
                    self.warn(
                        entry,
                        format!("this delay is cut to {}", self.config.milter.max_delay),
                        "raise `max_delay` under [milter], and the MTA's time-out with it",
                    );
                }
                Ok(Argument::Script(url)) if !url.has_strangers() => {
                    match script_source(&url, &self.access.folder) {
                        Ok(source) => self.scripts.push((source, entry.template_place())),
                        Err(cause) => self.report.push(
                            entry.template_place().error(cause, "write it as file:NAME or data:,SCRIPT"),
                        ),
                    }
                }
                _ => {}
            }
        }
    }

    fn look_ups(&mut self, template: &Template, place: &dyn Fn() -> Place) {
        for part in template.all_parts() {
            match part {
                Part::Ldap(_) if self.config.ldap.is_none() => self
                    .report
                    .push(place().error("there is no directory to look this up in", "add an [ldap] section")),
                Part::Ldap(url) if ldap_url::parse(&url.sketch(), "").is_none() => {
                    self.report.push(place().error(
                        "this is not an LDAP URL with one attribute",
                        format!("write it as {}", ldap_url::FORM),
                    ))
                }
                Part::Callout(routine, argument) => {
                    let (fewest, most) = routine.arity();
                    let arguments = argument.sketch().split(routine.separator(), most);
                    if arguments.len() < fewest {
                        self.report.push(place().error(
                            format!("{} has too few arguments", routine.name()),
                            format!("it takes {}", routine.usage()),
                        ));
                    } else if let Some((cause, cure)) = self.callout(*routine, &arguments) {
                        self.report.push(place().warning(cause, cure));
                    }
                }
                _ => {}
            }
        }
    }

    /// Checks the arguments of a callout, and returns the cause and the cure of any mistake.
    fn callout(&mut self, routine: Routine, arguments: &[Text]) -> Option<(String, String)> {
        let usage = format!("{} takes {}", routine.name(), routine.usage());
        let last = arguments.last().filter(|text| !text.has_strangers()).map(Text::as_str);
        let form = match (routine, last) {
            (Routine::Meter(form), _) => form,
            (Routine::Cache(form), _) => {
                let is_known =
                    !arguments[3..].iter().any(Text::has_strangers) && !arguments[0].has_strangers();
                return match cache_meter(form, arguments) {
                    Err(cause) if is_known => Some((cause.into(), usage)),
                    _ if arguments[1].as_str().is_empty() => None,
                    _ => Some((
                        "sievegate keeps these values itself, and asks no host".into(),
                        "leave the host out".into(),
                    )),
                };
            }
            (Routine::Connections { .. }, Some(rate)) if rate.parse::<u32>().is_err() => {
                return Some((format!("`{rate}` is not a number of connections"), usage));
            }
            _ => return None,
        };
        let name = arguments[0].as_str().to_lowercase();
        self.used_meters.insert(name.clone());
        let wanted = meter_kind(form).name();
        match self.access.meters.get(&name) {
            _ if arguments[0].has_strangers() => None,
            None if self.access.meters.is_empty() => Some((
                format!("there is no meter `{name}`"),
                format!("add [meter.{name}] with type = \"{wanted}\""),
            )),
            None => Some((
                format!("there is no meter `{name}`"),
                suggest(&name, self.access.meters.keys().map(String::as_str)),
            )),
            Some(meter) if meter.settings.kind.name() != wanted => Some((
                format!("{} needs a {wanted} meter, and `{name}` is not one", routine.name()),
                format!("set its type = \"{wanted}\""),
            )),
            Some(_) => {
                let comparison = last.filter(|text| {
                    matches!(form, MeterRoutine::Test | MeterRoutine::AdjustAndTest)
                        && holds(0, text).is_none()
                })?;
                Some((format!("`{comparison}` is not a comparison such as >=5"), usage))
            }
        }
    }
}
