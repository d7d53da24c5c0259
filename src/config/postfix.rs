//! Postfix's own settings, as `postconf` reads them from main.cf and master.cf.
//!
//! Postfix has defaults that depend on its version and its compatibility level, so the files are
//! never parsed here.

use std::collections::{BTreeMap, HashMap};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::smtp::site::DomainClass;
use crate::text::diagnostic::Report;
use crate::text::file::{TABLE_LIMIT, TextFile, lenient_text};
use crate::text::names::unicode_domain;

/// Where Postfix's commands are, if an ordinary user's PATH does not have them.
const COMMAND_FOLDERS: [&str; 2] = ["/usr/sbin", "/usr/local/sbin"];

/// The settings that list domains, in the order in which they count.
pub const DOMAIN_SETTINGS: [(&str, DomainClass); 4] = [
    ("mydestination", DomainClass::Host),
    ("virtual_mailbox_domains", DomainClass::Hosted),
    ("virtual_alias_domains", DomainClass::Hosted),
    ("relay_domains", DomainClass::Relayed),
];

#[derive(Debug, Default)]
pub struct PostfixSettings {
    /// The folder of main.cf.
    pub folder: PathBuf,
    /// With every `$name` expanded.
    values: HashMap<String, String>,
    /// The settings that main.cf sets, without any `$name` expanded.
    written: BTreeMap<String, String>,
    pub services: Vec<PostfixService>,
    /// The other files that went into the values.
    pub named_files: Vec<PathBuf>,
}

/// An item of a list of domains: a name or a table.
pub struct DomainItem {
    pub text: String,
    /// Whether the item is written with `!`, so that a match excludes the domain.
    pub excludes: bool,
}

/// An entry of master.cf.
#[derive(Debug, Default, PartialEq)]
pub struct PostfixService {
    /// Such as `smtp` or `127.0.0.1:10026`.
    pub name: String,
    /// Such as `inet` or `unix`.
    pub kind: String,
    /// The daemon, such as `smtpd`.
    pub command: String,
    /// All that follows the daemon's name.
    pub arguments: String,
    /// Its `-o` settings, with every `$name` expanded.
    pub overrides: HashMap<String, String>,
}

impl PostfixSettings {
    /// An error says why `postconf` gave no answer.
    pub fn read(folder: &Path) -> Result<Self, String> {
        let folder = std::path::absolute(folder).map_err(|error| error.to_string())?;
        let [settings, written, services, overrides] =
            ["-x", "-n", "-xM", "-xP"].map(|option| postconf(&folder, &[option]));
        let written = assignments(&written?).map(|(name, value)| (name.into(), value.into())).collect();
        let mut settings = Self { folder, written, ..Self::parse(&settings?, &services?, &overrides?) };
        settings.read_named_files()?;
        Ok(settings)
    }

    /// A list of domains can name files that hold more of them. On Debian, so can `myorigin`.
    fn read_named_files(&mut self) -> Result<(), String> {
        for setting in DOMAIN_SETTINGS.map(|(setting, _)| setting).into_iter().chain(["myorigin"]) {
            let mut items = Vec::new();
            for item in list_items(self.values.get(setting).map_or("", String::as_str)) {
                let path = item.trim_start_matches('!');
                if !path.starts_with('/') {
                    items.push(item.to_owned());
                    continue;
                }
                let file = TextFile::read(path.as_ref(), TABLE_LIMIT, &mut Report::default())
                    .map_err(|error| error.to_string())?;
                let sign = &item[..item.len() - path.len()];
                items.extend(
                    file.entries(&['#'])
                        .flat_map(|(_, line)| list_items(line))
                        .map(|name| format!("{sign}{name}")),
                );
                self.named_files.push(path.into());
            }
            self.values.insert(setting.into(), items.join(" "));
        }
        Ok(())
    }

    /// The arguments are what `postconf` prints with `-x`, `-xM` and `-xP`.
    pub fn parse(settings: &str, services: &str, overrides: &str) -> Self {
        let mut services: Vec<_> = services.lines().filter_map(PostfixService::parse).collect();
        for (key, value) in assignments(overrides) {
            let mut parts = key.rsplitn(3, '/');
            let (Some(setting), Some(kind), Some(name)) = (parts.next(), parts.next(), parts.next()) else {
                continue;
            };
            if let Some(service) =
                services.iter_mut().find(|service| service.name == name && service.kind == kind)
            {
                service.overrides.insert(setting.into(), value.into());
            }
        }
        let values = assignments(settings).map(|(name, value)| (name.into(), value.into())).collect();
        Self { values, services, ..Self::default() }
    }

    /// The value in main.cf, or else the default. Empty if this Postfix has no such setting.
    pub fn get(&self, name: &str) -> &str {
        self.values.get(name).map_or("", String::as_str)
    }

    /// The value as main.cf has it, with any `$name`. `None` if main.cf does not set it.
    pub fn written(&self, name: &str) -> Option<&str> {
        self.written.get(name).map(String::as_str)
    }

    /// Whether `setting` is `other`, or gets some of its value from it by way of `$name`.
    pub fn depends_on(&self, setting: &str, other: &str) -> bool {
        setting == other || self.written(setting).is_some_and(|value| self.refers_to(value, other))
    }

    /// Whether `value`, as it is written, refers to `setting` by `$name`, directly or through other settings. The
    /// recursion ends because `postconf` has already refused any circle among the settings.
    pub fn refers_to(&self, value: &str, setting: &str) -> bool {
        let is_outside_a_name = |c: char| !c.is_ascii_alphanumeric() && c != '_';
        let references = value.split('$').skip(1).map(|rest| rest.trim_start_matches(['{', '(']));
        references
            .filter_map(|rest| rest.split(is_outside_a_name).next())
            .any(|name| self.depends_on(name, setting))
    }

    /// The value that a service has: its own `-o`, or else that of main.cf.
    pub fn setting_of<'a>(&'a self, service: &'a PostfixService, name: &str) -> &'a str {
        service.overrides.get(name).map_or(self.get(name), String::as_str)
    }

    /// The major and the minor number.
    pub fn version(&self) -> [u32; 2] {
        let mut numbers =
            self.get("mail_version").split(['.', '-']).map(|number| number.parse().unwrap_or(0));
        [numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)]
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.get(name).eq_ignore_ascii_case("yes")
    }

    pub fn list(&self, name: &str) -> Vec<&str> {
        list_items(self.get(name))
    }

    pub fn domain_items(&self, setting: &str) -> Vec<DomainItem> {
        let item = |text: &str| DomainItem {
            text: text.trim_start_matches('!').into(),
            excludes: text.starts_with('!'),
        };
        self.list(setting).into_iter().map(item).collect()
    }

    /// The domains that the settings name outright, in their Unicode form. Tables may hold more.
    pub fn named_domains(&self) -> Vec<(String, DomainClass)> {
        let mut domains = Vec::new();
        for (setting, class) in DOMAIN_SETTINGS {
            let mut excluded = Vec::new();
            for item in self.domain_items(setting).into_iter().filter(|item| !item.text.contains(':')) {
                if item.excludes {
                    excluded.push(item.text);
                } else if !excluded.contains(&item.text) {
                    domains.push((unicode_domain(&item.text), class));
                }
            }
        }
        domains
    }

    /// The names of the host itself that `mydestination` gives outright, and then its loopback address.
    pub fn host_domains(&self) -> Vec<String> {
        let named = self.named_domains().into_iter();
        let mut names: Vec<_> =
            named.filter(|(_, class)| *class == DomainClass::Host).map(|(domain, _)| domain).collect();
        let covers_loopback =
            |name: &&str| *name == "all" || (is_loopback_interface(name) && *name != "[::1]");
        if self.list("inet_interfaces").iter().any(covers_loopback) && self.get("inet_protocols") != "ipv6" {
            names.push("[127.0.0.1]".into());
        }
        names
    }

    pub fn listens_on_loopback_only(&self) -> bool {
        self.list("inet_interfaces").into_iter().all(is_loopback_interface)
    }

    /// The service that a transport such as `scan:[127.0.0.1]:10024` names.
    pub fn transport(&self, transport: &str) -> Option<&PostfixService> {
        let name = transport.split(':').next()?.trim();
        self.services.iter().find(|service| service.name == name && service.kind == "unix")
    }
}

fn is_loopback_interface(name: &str) -> bool {
    matches!(name, "loopback-only" | "localhost" | "127.0.0.1" | "[::1]")
}

impl PostfixService {
    /// Its name for `postconf -M`, such as `smtp/inet`.
    pub fn key(&self) -> String {
        format!("{}/{}", self.name, self.kind)
    }

    fn parse(line: &str) -> Option<Self> {
        let fields: Vec<_> = line.split_whitespace().collect();
        let [name, kind, _private, _unprivileged, _chroot, _wakeup, _limit, command, ref arguments @ ..] =
            fields[..]
        else {
            return None;
        };
        Some(Self {
            name: name.into(),
            kind: kind.into(),
            command: command.into(),
            arguments: arguments.join(" "),
            overrides: HashMap::new(),
        })
    }
}

/// The `name = value` lines that `postconf` prints.
pub fn assignments(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.lines().filter_map(|line| line.split_once('=')).map(|(name, value)| (name.trim(), value.trim()))
}

/// Splits a value at commas and white space, except within `{ }`.
pub fn list_items(value: &str) -> Vec<&str> {
    split_outside_braces(value, |c| c == ',' || c.is_whitespace())
}

/// Splits `text` at each separator that is not within `{ }`, and leaves out the empty pieces.
pub fn split_outside_braces(text: &str, is_separator: impl Fn(char) -> bool) -> Vec<&str> {
    let mut depth = 0_usize;
    let ends_piece = |c: char| {
        match c {
            '{' => depth += 1,
            '}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth == 0 && is_separator(c)
    };
    text.split(ends_piece).filter(|piece| !piece.is_empty()).collect()
}

/// The path of one of Postfix's commands. It is the bare name if none is found.
pub fn postfix_command(name: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(COMMAND_FOLDERS.map(PathBuf::from));
    folders
        .map(|folder| folder.join(name))
        .find(|file| file.is_absolute() && file.is_file())
        .unwrap_or_else(|| name.into())
}

/// Runs `postconf`, and returns its output. If it fails, the error is the last line of its standard error.
pub fn postconf(folder: &Path, arguments: &[&str]) -> Result<String, String> {
    let mut command = Command::new(postfix_command("postconf"));
    match command.arg("-c").arg(folder).args(arguments).stdin(Stdio::null()).output() {
        Ok(output) if output.status.success() => Ok(lenient_text(&output.stdout).into_owned()),
        Ok(output) => Err(lenient_text(&output.stderr).lines().last().unwrap_or("postconf failed").into()),
        Err(error) if error.kind() == ErrorKind::NotFound => Err("there is no postconf command".into()),
        Err(error) => Err(format!("cannot run postconf: {error}")),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn services_get_their_overrides() {
        let settings = PostfixSettings::parse(
            "content_filter = scan:[127.0.0.1]:10024\nrelayhost =\n",
            "smtp       inet  n  -  y  -  -  smtpd -o smtpd_milters=\nsmtp unix - - y - - smtp\nscan unix - n n - 10 pipe user=a\n",
            "smtp/inet/smtpd_milters = \n",
        );
        assert_eq!(settings.services[0].overrides["smtpd_milters"], "");
        assert!(settings.services[1].overrides.is_empty());
        assert_eq!(settings.transport(settings.get("content_filter")).unwrap().command, "pipe");
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_list_gives_back_its_items(
            items in prop::collection::vec(r"[a-z:/]{1,6}(\{[a-z ,=]{0,6}(\{ a, b \})?\})?", 0..5),
            separator in "[, \t]{1,3}",
        ) {
            let value = items.join(&separator);
            prop_assert_eq!(list_items(&value), items);
        }
    }
}
