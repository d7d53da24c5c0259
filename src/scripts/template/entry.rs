//! Messaging Server's `$E`, `$F`, `$G` and `$P`, which put attributes of the user's LDAP entry into a path.

use super::{Attribute, Piece, Template, Value, file_name};
use crate::config::urls::without_url_scheme;
use crate::config::{Config, LdapSection};
use crate::directory::ldap::{Freshness, Ldap};
use crate::smtp::site::Mailbox;
use crate::system::lookup::Lookup;

impl Attribute {
    fn name(self, ldap: &LdapSection) -> Option<&str> {
        match self {
            Self::Spare(number) => {
                let name = ldap.spare_attributes.get(number.checked_sub(1)?)?;
                (!name.is_empty()).then_some(name.as_str())
            }
            Self::DeliveryFile => Some("mailDeliveryFileURL"),
            Self::Program => Some("mailProgramDeliveryInfo"),
        }
    }
}

impl Template {
    pub(super) fn check_attributes(
        &self,
        config: &Config,
        key: &[&str],
    ) -> Result<(), (String, &'static str)> {
        let error = |cause: &str, cure| Err((cause.into(), cure));
        match &config.ldap {
            _ if !self.reads_entry() => Ok(()),
            _ if matches!(key.last(), Some(&"fileinto" | &"collection")) => error(
                "only the path of a script that runs can hold an attribute",
                "build this from `$U` and `$D`",
            ),
            None => error(
                "this path holds an attribute of the user's entry, and there is no directory",
                "add an [ldap] section",
            ),
            Some(ldap) if self.attributes().into_iter().any(|attribute| attribute.name(ldap).is_none()) => {
                error(
                    "this path holds a spare attribute that has no name",
                    "add it to `spare_attributes` under [ldap]",
                )
            }
            Some(_) => Ok(()),
        }
    }

    /// The LDAP attributes that this template uses, including those inside `$?…?`.
    fn attributes(&self) -> Vec<Attribute> {
        let of_piece = |piece: &Piece| match piece {
            Piece::Value(Value::Attribute(attribute), _) => vec![*attribute],
            Piece::Hashed(inner) => inner.attributes(),
            _ => Vec::new(),
        };
        self.pieces.iter().flat_map(of_piece).collect()
    }

    /// Whether this template uses an LDAP attribute. If so, it names a file only after [`Self::with_entry`].
    pub fn reads_entry(&self) -> bool {
        !self.attributes().is_empty()
    }

    pub async fn with_entry(&self, ldap: &Ldap, mailbox: &Mailbox) -> Lookup<Self> {
        let named: Vec<_> = self
            .attributes()
            .into_iter()
            .filter_map(|attribute| Some((attribute, attribute.name(&ldap.settings)?)))
            .collect();
        let names: Vec<_> = named.iter().map(|(_, name)| *name).collect();
        ldap.user(mailbox, &names, Freshness::Cached).await.map(|entry| {
            let value =
                |&(attribute, name): &(Attribute, &str)| Some((attribute, as_path(&entry.text(name)?)));
            Self { entry: named.iter().filter_map(value).collect(), ..self.clone() }
        })
    }
}

/// Turns an attribute's value into a path. It may contain folders, but `..` is escaped so that it cannot lead upwards.
fn as_path(value: &str) -> String {
    let part = |part: &str| if part == ".." { file_name(part) } else { part.replace('\0', "%00") };
    without_url_scheme(value).split('/').map(part).collect::<Vec<_>>().join("/")
}
