//! Reads the lists and their tables, and names all that is left to Postfix.

use std::collections::HashMap;

use super::action::Action;
use super::list::{Step, Subject, TableName, words};
use super::originals::Originals;
use super::postgrey::Spared;
use super::table::Table;
use crate::config::values::FilePath;
use crate::config::{Config, RestrictionsSection};
use crate::text::diagnostic::{Location, Place, Report};
use crate::text::file::{Loader, TABLE_LIMIT};

pub(super) struct List {
    pub name: &'static str,
    pub subject: Subject,
    pub steps: Vec<Step>,
    pub at: Location,
}

#[derive(Default)]
pub struct Restrictions {
    pub(super) settings: RestrictionsSection,
    pub(super) lists: Vec<List>,
    pub(super) classes: HashMap<String, Vec<Step>>,
    /// By `TYPE:FILE`.
    pub(super) tables: HashMap<String, Table>,
    pub(super) originals: Originals,
    pub(super) spared_clients: Spared,
    pub(super) spared_recipients: Spared,
}

#[derive(Clone, Copy, PartialEq)]
enum Use {
    Access,
    Content,
}

fn warn_of_step(text: &str, step: &Step, place: &dyn Fn() -> Place, report: &mut Report) {
    let cause = match step {
        Step::OnlyRefuses => format!("`{text}` is left to Postfix"),
        Step::MayPermit => {
            format!("`{text}` is left to Postfix, and so is the rest of its list, since it may permit")
        }
        _ => return,
    };
    report.push(place().warning(cause, "keep it in main.cf"));
}

/// The names of the tables of all header and body checks.
fn content_tables(settings: &RestrictionsSection) -> impl Iterator<Item = &String> {
    let for_parts = settings.mime_header_checks.iter().chain(&settings.nested_header_checks).flatten();
    settings.header_checks.iter().chain(for_parts).chain(&settings.body_checks)
}

impl Restrictions {
    pub fn load(config: &Config, loader: &mut Loader) -> Self {
        let settings = &config.restrictions;
        let mut all = Self { settings: settings.clone(), ..Self::default() };
        if settings.postfix_first
            && let Some(postfix) = &config.postfix
        {
            all.originals = Originals::in_main_cf(postfix);
        }
        for (key, subject, texts) in [
            ("client", Subject::Client, &settings.client),
            ("helo", Subject::Helo, &settings.helo),
            ("sender", Subject::Sender, &settings.sender),
            ("relay", Subject::Recipient, &settings.relay),
            ("recipient", Subject::Recipient, &settings.recipient),
        ] {
            if !texts.is_empty() {
                let place = config.place(&["restrictions", key]);
                let steps = all.load_steps(texts, &place, config, loader);
                all.lists.push(List { name: key, subject, steps, at: place.location });
            }
        }
        for (name, texts) in &settings.classes {
            let steps =
                all.load_steps(texts, &config.place(&["restrictions", "classes", name]), config, loader);
            all.classes.insert(name.clone(), steps);
        }
        for name in content_tables(settings) {
            if TableName::parse(name).is_none() {
                let cause = format!("`{name}` is no table that sievegate can read");
                loader
                    .report
                    .push(config.place(&["restrictions"]).error(cause, "write regexp:FILE or pcre:FILE"));
            }
            all.load_table(name, Use::Content, config, loader);
        }
        for (key, code, class) in
            [("reject_code", settings.reject_code, 400..600), ("defer_code", settings.defer_code, 400..500)]
        {
            if !class.contains(&code) {
                let place = config.place(&["restrictions", key]);
                loader.report.push(place.error("this is not such a reply's code", "remove this line"));
            }
        }
        for (spared, paths) in [
            (&mut all.spared_clients, &settings.postgrey_clients),
            (&mut all.spared_recipients, &settings.postgrey_recipients),
        ] {
            for path in paths {
                if let Some(file) = config.read(Some(path), TABLE_LIMIT, loader) {
                    spared.add(&file, &mut loader.report);
                }
            }
        }
        all
    }

    fn step(&self, text: &str) -> Step {
        Step::parse(text, |name| self.settings.classes.contains_key(name))
    }

    fn load_steps(
        &mut self,
        texts: &[String],
        place: &Place,
        config: &Config,
        loader: &mut Loader,
    ) -> Vec<Step> {
        let mut steps = Vec::new();
        for text in words(&texts.join(" ")) {
            let step = self.step(&text);
            warn_of_step(&text, &step, &|| place.clone(), &mut loader.report);
            if let Step::Look(_, table) = &step {
                self.load_table(table, Use::Access, config, loader);
            }
            steps.push(step);
        }
        steps
    }

    fn load_table(&mut self, name: &str, used_for: Use, config: &Config, loader: &mut Loader) {
        if self.tables.contains_key(name) {
            return;
        }
        let Some(TableName { kind, path, .. }) = TableName::parse(name) else { return };
        let Some(file) = config.read(Some(&FilePath(path.into())), TABLE_LIMIT, loader) else { return };
        let table = Table::parse(&file, kind, &mut loader.report, |action, place, report| {
            let word = match (action, used_for) {
                (Action::Restrictions(list), Use::Access) => {
                    for text in words(list) {
                        warn_of_step(&text, &self.step_in_table(&text), place, report);
                    }
                    return;
                }
                (Action::LeftToPostfix(word), _) => word,
                (Action::Prepend(_), Use::Content) => "PREPEND",
                (
                    Action::Restrictions(_) | Action::Coded(_) | Action::Defer(_) | Action::DeferIfPermit(_),
                    Use::Content,
                )
                | (Action::Pass, Use::Access) => "this action",
                _ => return,
            };
            report.push(
                place()
                    .warning(format!("{word} is left to Postfix"), "keep this line in Postfix's own table"),
            );
        });
        self.tables.insert(name.into(), table);
    }

    /// Parses a restriction that a table gives as its result. Postfix lets a table name another table only through a
    /// class, so a direct look-up is left to Postfix.
    pub(super) fn step_in_table(&self, text: &str) -> Step {
        match self.step(text) {
            Step::Look(..) => Step::MayPermit,
            step => step,
        }
    }

    pub fn checks_recipients(&self) -> bool {
        !self.lists.is_empty()
    }

    pub fn checks_content(&self) -> bool {
        content_tables(&self.settings).next().is_some()
    }
}
