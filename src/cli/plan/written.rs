//! main.cf and master.cf as they are written, with each `$name` still in them, and as a plan leaves them.

use std::collections::BTreeMap;
use std::path::Path;

use super::change::{Change, Postconf, Setting, SettingChange};
use crate::config::{assignments, postconf, split_outside_braces};

/// A service's name, type, five flags and limits, and command.
const FIELDS: usize = 8;

pub struct Written {
    main: BTreeMap<String, String>,
    /// By a name such as `smtp/inet`.
    services: BTreeMap<String, MasterService>,
}

/// An entry of master.cf.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct MasterService {
    pub fields: Vec<String>,
    pub options: Vec<(String, String)>,
    /// The command's other arguments.
    arguments: Vec<String>,
}

impl MasterService {
    /// `line` is as `postconf -M` prints it.
    pub fn parse(line: &str) -> Self {
        let mut words = split_outside_braces(line, char::is_whitespace).into_iter();
        let mut service =
            Self { fields: words.by_ref().take(FIELDS).map(str::to_owned).collect(), ..Self::default() };
        while let Some(word) = words.next() {
            if word != "-o" {
                service.arguments.push(word.into());
                continue;
            }
            let option = words.next().unwrap_or_default();
            let option = option.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).unwrap_or(option);
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            service.options.push((name.trim().into(), value.trim().into()));
        }
        service
    }

    pub fn key(&self) -> String {
        self.fields.iter().take(2).cloned().collect::<Vec<_>>().join("/")
    }

    pub fn option(&self, name: &str) -> Option<&str> {
        self.options.iter().rfind(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    /// Sets an option, or removes it if `value` is `None`. An existing option keeps its position.
    pub fn set(&mut self, name: &str, value: Option<&str>) {
        let index = self.options.iter().position(|(own, _)| own == name).unwrap_or(self.options.len());
        self.options.retain(|(own, _)| own != name);
        self.options.splice(index..index, value.map(|value| (name.into(), value.into())));
    }

    fn line(&self) -> String {
        let option = |(name, value): &(String, String)| {
            if has_space(value) { format!("-o {{{name}={value}}}") } else { format!("-o {name}={value}") }
        };
        let options: Vec<_> = self.options.iter().map(option).collect();
        [&self.fields[..], &options, &self.arguments].concat().join(" ")
    }
}

fn has_space(value: &str) -> bool {
    value.contains(char::is_whitespace)
}

impl Written {
    pub fn read(folder: &Path) -> Result<Self, String> {
        let (main, master) = (postconf(folder, &["-n"])?, postconf(folder, &["-M"])?);
        Ok(Self {
            main: assignments(&main).map(|(name, value)| (name.into(), value.into())).collect(),
            services: master
                .lines()
                .map(MasterService::parse)
                .map(|service| (service.key(), service))
                .collect(),
        })
    }

    pub fn service(&self, key: &str) -> Option<&MasterService> {
        self.services.get(key)
    }

    pub fn services(&self) -> impl Iterator<Item = &MasterService> {
        self.services.values()
    }

    /// Each line of main.cf and each `-o`.
    pub fn parameters(&self) -> Vec<Setting> {
        let options = self
            .services
            .iter()
            .flat_map(|(key, service)| service.options.iter().map(|(name, _)| Setting::option(key, name)));
        self.main.keys().map(|name| Setting::main(name)).chain(options).collect()
    }

    pub fn get(&self, setting: &Setting) -> Option<String> {
        match setting {
            Setting::Main(name) => self.main.get(name).cloned(),
            Setting::Service(key) => self.services.get(key).map(MasterService::line),
            Setting::Option { service, name } => self.services.get(service)?.option(name).map(str::to_owned),
        }
    }

    /// Gives the change, or `None` if the setting has this value already.
    pub fn set(&mut self, setting: Setting, value: Option<&str>) -> Option<Change> {
        let before = self.get(&setting);
        if before.as_deref() == value {
            return None;
        }
        let (flag, argument) = match (&setting, value) {
            (Setting::Main(name), Some(value)) => {
                self.main.insert(name.clone(), value.into());
                ("-e", format!("{name} = {value}"))
            }
            (Setting::Main(name), None) => ("-X", self.main.remove_entry(name)?.0),
            (Setting::Service(key), Some(line)) => {
                self.services.insert(key.clone(), MasterService::parse(line));
                ("-M", format!("{key}={line}"))
            }
            (Setting::Service(key), None) => ("-MX", self.services.remove_entry(key)?.0),
            (Setting::Option { service: key, name }, value) => {
                let service = self.services.get_mut(key)?;
                service.set(name, value);
                match value {
                    // `postconf -P` takes no white space, so the whole entry is written.
                    Some(value) if has_space(value) => ("-M", format!("{key}={}", service.line())),
                    Some(value) => ("-P", format!("{key}/{name}={value}")),
                    None => ("-PX", format!("{key}/{name}")),
                }
            }
        };
        let change = SettingChange { setting, before, after: value.map(str::to_owned) };
        Some(Change::Postfix(change, Postconf { flag, argument }))
    }

    /// Adds `wanted` to master.cf. If an entry of that name exists, sets `wanted`'s options on it and keeps its other
    /// options.
    pub fn put(&mut self, wanted: &MasterService) -> Vec<Change> {
        let (key, mut changes) = (wanted.key(), Vec::new());
        if !self.services.contains_key(&key) {
            let bare = MasterService { options: Vec::new(), ..wanted.clone() };
            changes.extend(self.set(Setting::Service(key.clone()), Some(&bare.line())));
        }
        for (name, value) in &wanted.options {
            changes.extend(self.set(Setting::option(&key, name), Some(value)));
        }
        changes
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn an_entry_is_read_as_it_was_written(
            options in prop::collection::vec(("[a-z_]{1,6}", r"([a-z:$=,]{1,5}( [a-z]{1,3}| \{ a, b=c \})?)?"), 0..4),
            arguments in prop::collection::vec("-v|user=[a-z]{1,3}", 0..3),
        ) {
            let fields = "smtp inet n - y - - smtpd".split(' ').map(str::to_owned).collect();
            let service = MasterService { fields, options, arguments };
            prop_assert_eq!(MasterService::parse(&service.line()), service);
        }
    }
}
