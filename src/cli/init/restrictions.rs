//! Takes over main.cf's restriction lists and content checks, with a copy of each table's text.

use std::collections::BTreeMap;
use std::path::Path;

use super::report::{LeftBehind, toml_value};
use super::starter::Files;
use crate::config::values::Network;
use crate::config::{CONTENT_CHECKS, Entrance, PostfixSettings};
use crate::restrictions::{LISTS, Step, TableName, copy_name, words};
use crate::text::diagnostic::Report;
use crate::text::file::{TABLE_LIMIT, TextFile};

const INTRODUCTION: &str = "
# From main.cf, with copies of its tables; see docs/migration.md.
[restrictions]
# A rule here refuses nothing until you take its original out of main.cf.
postfix_first = true
";

struct Import<'a> {
    postfix: &'a PostfixSettings,
    files: &'a mut Files,
    left: &'a mut LeftBehind,
    /// The name of each copy, by the path of its original.
    copies: BTreeMap<String, String>,
    lines: Vec<String>,
    knows_mynetworks: bool,
}

/// The text of the `[restrictions]` section. It is empty if main.cf has no content checks, and its restriction lists
/// have no table and no plain `reject` or `defer`.
pub fn import(postfix: &PostfixSettings, files: &mut Files, left: &mut LeftBehind) -> String {
    let mut import =
        Import { postfix, files, left, copies: BTreeMap::new(), lines: Vec::new(), knows_mynetworks: true };
    let is_own_rule = |word: &&str| word.contains(':') || matches!(*word, "reject" | "defer");
    if LISTS.iter().any(|name| postfix.list(&format!("smtpd_{name}_restrictions")).iter().any(is_own_rule)) {
        import.lists();
    }
    import.checks();
    if import.lines.is_empty() {
        return String::new();
    }
    import.left.note(
        "main.cf",
        "Postfix goes on applying its tables; each copy takes over when you remove its original there",
    );
    format!("{INTRODUCTION}{}\n", import.lines.join("\n"))
}

impl Import<'_> {
    fn set(&mut self, key: &str, value: impl serde::Serialize) {
        self.lines.push(format!("{key} = {}", toml_value(value)));
    }

    /// Copies a table's file into the new set-up, once, and gives the copy's path. `None` if the file cannot be read.
    fn copy(&mut self, path: &Path) -> Option<String> {
        let original = path.to_string_lossy().into_owned();
        if let Some(copy) = self.copies.get(&original) {
            return Some(copy.clone());
        }
        let file = TextFile::read(path, TABLE_LIMIT, &mut Report::default())
            .map_err(|error| self.left.note(&original, error.cause))
            .ok()?;
        let name = copy_name(&original);
        let mut copy = format!("tables/{name}");
        if self.files.contains_key(&copy) {
            copy = format!("tables/{}/{name}", self.copies.len());
        }
        self.files.insert(copy.clone(), file.text.to_string());
        self.copies.insert(original, copy.clone());
        Some(copy)
    }

    fn table(&mut self, name: &str) -> Option<String> {
        let TableName { type_name, path, .. } = TableName::parse(name)?;
        Some(format!("{type_name}:{}", self.copy(&self.postfix.folder.join(path))?))
    }

    fn list(&mut self, setting: &str) -> Vec<String> {
        let (classes, mut kept) = (self.postfix.list("smtpd_restriction_classes"), Vec::new());
        for text in words(self.postfix.get(setting)) {
            let converted = match Step::parse(&text, |name| classes.contains(&name)) {
                Step::OnlyRefuses => {
                    self.left.note(setting, format!("`{text}` stays with Postfix"));
                    continue;
                }
                Step::Look(_, table) => self.table(&table).map(|copy| text.replace(&table, &copy)),
                Step::PermitMyNetworks if !self.knows_mynetworks => None,
                Step::MayPermit => None,
                _ => Some(text.clone()),
            };
            let Some(converted) = converted else {
                self.left.note(
                    setting,
                    format!("`{text}` stays with Postfix. It may permit, so all that follows it stays too"),
                );
                kept.push("permit".into());
                break;
            };
            kept.push(converted);
        }
        kept
    }

    fn lists(&mut self) {
        let networks: Vec<_> =
            self.postfix.list("mynetworks").iter().map(|item| item.replace(['[', ']'], "")).collect();
        self.knows_mynetworks = networks.iter().all(|network| network.parse::<Network>().is_ok());
        if self.knows_mynetworks {
            self.set("mynetworks", networks);
        } else {
            self.left
                .note("mynetworks", "it holds more than networks, so `permit_mynetworks` stays with Postfix");
        }
        match self.postfix.get("smtpd_null_access_lookup_key") {
            "" | "<>" => {}
            key => self.set("null_access_lookup_key", key),
        }
        let settings = LISTS.map(|name| format!("smtpd_{name}_restrictions"));
        for (name, setting) in LISTS.iter().zip(&settings) {
            let list = self.list(setting);
            if list.iter().any(|text| !text.starts_with("permit")) {
                self.set(name, list);
            }
        }
        for class in self.postfix.list("smtpd_restriction_classes") {
            let list = self.list(class);
            self.set(&format!("classes.{}", toml_value(class)), list);
        }
        let ports = self.postfix.smtp_ports().into_iter();
        // If a port overrides one of these settings, or a setting that they refer to, the lists mean something else on
        // that port.
        let mut bearing: Vec<&str> = settings.iter().map(String::as_str).collect();
        bearing.extend(self.postfix.list("smtpd_restriction_classes"));
        bearing.extend([
            "mynetworks",
            "mynetworks_style",
            "parent_domain_matches_subdomains",
            "smtpd_null_access_lookup_key",
        ]);
        let bears_on_lists =
            |name: &String| bearing.iter().any(|setting| self.postfix.depends_on(setting, name));
        let own = ports.filter(|port| !port.is_shipped() && port.smtpd.overrides.keys().any(bears_on_lists));
        let own: Vec<_> = own.filter_map(|port| port.number()).collect();
        if !own.is_empty() {
            self.left.note("master.cf", format!("the ports {own:?} have settings of their own, so all their lists stay with Postfix; keep the tables that they inherit"));
        }
        self.set("except_ports", own);
        self.set(
            "parent_domain_matches_subdomains",
            self.postfix.list("parent_domain_matches_subdomains").contains(&"smtpd_access_maps"),
        );
        for key in ["reject_code", "defer_code"] {
            if let Ok(code) = self.postfix.get(&format!("access_map_{key}")).parse::<u16>() {
                self.set(key, code);
            }
        }
        for setting in ["smtpd_data_restrictions", "smtpd_end_of_data_restrictions"] {
            if !self.postfix.get(setting).is_empty() {
                self.left.note(setting, "this list stays with Postfix");
            }
        }
        self.postgrey();
    }

    fn postgrey(&mut self) {
        let folder = self.postfix.folder.with_file_name("postgrey");
        for name in ["clients", "recipients"] {
            let paths = ["", ".local"].map(|end| folder.join(format!("whitelist_{name}{end}")));
            let copies: Vec<_> =
                paths.iter().filter(|path| path.exists()).filter_map(|path| self.copy(path)).collect();
            if !copies.is_empty() {
                self.set(&format!("postgrey_{name}"), copies);
            }
        }
    }

    fn checks(&mut self) {
        let postfix = self.postfix;
        if CONTENT_CHECKS.iter().all(|setting| postfix.get(setting).is_empty()) {
            return;
        }
        let differs = |entrance: Entrance<'_>| {
            CONTENT_CHECKS.iter().any(|setting| entrance.content_check(setting) != postfix.get(setting))
        };
        let ports = postfix.smtp_ports().into_iter().filter(|port| !port.is_shipped() && !port.is_way_back());
        let mut excepted: Vec<u16> =
            ports.filter(|port| differs(port.entrance())).filter_map(|port| port.number()).collect();
        if postfix.pickup().is_some_and(differs) {
            excepted.push(0);
        }
        if !excepted.is_empty() {
            let text = format!(
                "the ports {excepted:?} have other content checks or none, so theirs stay with Postfix (0 is the sendmail command)"
            );
            self.left.note("master.cf", text);
            self.set("checks_except_ports", excepted);
        }
        self.left.note(
            "header_checks",
            "unlike Postfix's own, the copies see the fields that Postfix and earlier milters add; leave a table with Postfix if it could match those",
        );
        for setting in CONTENT_CHECKS {
            let names = self.postfix.list(setting);
            let copies: Vec<_> = names.iter().map_while(|name| self.table(name)).collect();
            for name in &names[copies.len()..] {
                self.left.note(setting, format!("`{name}` stays with Postfix"));
            }
            self.set(setting, copies);
        }
    }
}
