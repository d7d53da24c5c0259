//! One user's named scripts, and the active one.
//!
//! The active script is stored apart from the collection, so that other programs can read and
//! change it. A script of the collection is active when it has the same text.

use std::collections::BTreeMap;

use crate::system::clock::Time;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Collection {
    pub scripts: BTreeMap<String, Vec<u8>>,
    /// The text that mail is filtered with.
    pub(super) active_text: Option<Vec<u8>>,
    /// The name of the active script. The text alone cannot identify it, since two scripts may have the same text.
    pub(super) active_name: Option<String>,
    pub(super) is_in_files: bool,
}

impl Collection {
    pub fn active(&self) -> Option<&str> {
        self.active_name.as_deref()
    }

    /// `None`, or an unknown name, leaves no script active.
    pub fn activate(&mut self, name: Option<&str>) {
        self.active_text = name.and_then(|name| self.scripts.get(name)).cloned();
        self.active_name = if self.active_text.is_some() { name.map(Into::into) } else { None };
    }

    /// Adds a script, under `name-1` or the like if its name is taken. Gives the name.
    pub(super) fn adopt(&mut self, name: &str, text: Vec<u8>) -> String {
        let mut names = [name.to_owned()].into_iter().chain((1..).map(|number| format!("{name}-{number}")));
        let name = names.find(|name| !self.scripts.contains_key(name)).unwrap_or_default();
        self.scripts.insert(name.clone(), text);
        name
    }

    /// Finds the active script in the collection, and adds it if another program wrote it.
    pub fn reconcile(&mut self, now: Time) {
        let Some(text) = self.active_text.clone() else {
            self.active_name = None;
            return;
        };
        let mut names = self.active_name.iter().chain(self.scripts.keys());
        let known = names.find(|&name| self.scripts.get(name) == Some(&text)).cloned();
        let name = known.unwrap_or_else(|| {
            let moment: String = now.to_string().chars().filter(char::is_ascii_digit).take(14).collect();
            self.adopt(&format!("ACTIVE-{moment}"), text)
        });
        self.active_name = Some(name);
    }
}
