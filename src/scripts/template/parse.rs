//! Reads a template's text.

use super::{Attribute, IfAbsent, Piece, Template, Value};
use crate::config::Config;
use crate::config::urls::{names_directory, without_url_scheme};
use crate::text::file::Loader;

impl Template {
    /// The template under a key of the configuration, if it is set.
    pub fn load(config: &Config, key: &[&str], source: Option<&String>, loader: &mut Loader) -> Option<Self> {
        let source = source?;
        if let Some(ldap) = &config.ldap
            && names_directory(source)
            && (ldap.scripts || key == ["sieve", "domain"])
        {
            let (setting, attribute) = match key {
                [_, "domain"] => ("domain_attribute", &ldap.domain_attribute),
                [_, "household"] => ("household_filter", &ldap.household_filter),
                [_, "collection"] => ("collection_attribute", &ldap.collection_attribute),
                _ => ("active_attribute", &ldap.active_attribute),
            };
            if source.contains('?') && !source.to_lowercase().contains(&attribute.to_lowercase()) {
                let cause =
                    format!("scripts are read from {attribute}, as [ldap] says, and not from this URL");
                loader.report.push(config.place(key).warning(cause, format!("set `{setting}` under [ldap]")));
            }
            return None;
        }
        let template = Self::parse(source)
            .and_then(|template| template.check_attributes(config, key).map(|()| template));
        loader.report.take(template.map_err(|(cause, cure)| config.place(key).error(cause, cure)))
    }

    /// Parses a template. An error holds the cause, and advice on how to mend it.
    pub fn parse(source: &str) -> Result<Self, (String, &'static str)> {
        if names_directory(source) {
            return Err((
                "this URL names scripts in a directory, and there is none".into(),
                "add an [ldap] section",
            ));
        }
        let (mut pieces, mut chars) = (Vec::new(), without_url_scheme(source).chars().peekable());
        while let Some(c) = chars.next() {
            if c != '$' {
                pieces.push(Piece::Char(c));
                continue;
            }
            let digits: String = std::iter::from_fn(|| chars.next_if(char::is_ascii_digit)).collect();
            let tag = chars.next().unwrap_or(' ').to_ascii_uppercase();
            let unknown =
                || (format!("unknown substitution `${digits}{tag}`"), "use $U $D $A $L $H $S $I $M $~ or $$");
            let if_absent = match &*digits {
                _ if tag == 'E' => IfAbsent::Fail,
                "" => IfAbsent::Fail,
                "1" => IfAbsent::Nothing,
                "2" => IfAbsent::DropBefore,
                "3" => IfAbsent::DropAfter,
                _ => return Err(unknown()),
            };
            let value = |value| Piece::Value(value, if_absent);
            pieces.push(match tag {
                '$' => Piece::Char('$'),
                '\\' => Piece::Lower,
                '^' => Piece::Upper,
                '_' => Piece::Unchanged,
                '~' => value(Value::Home),
                'A' => value(Value::Address),
                'D' => value(Value::Domain),
                'H' => value(Value::Host),
                'I' => value(Value::HostedDomain),
                'L' => value(Value::LocalPart),
                'M' | 'U' => value(Value::User),
                'S' => value(Value::Subaddress),
                'E' => value(Value::Attribute(Attribute::Spare(digits.parse().unwrap_or(1)))),
                'F' => value(Value::Attribute(Attribute::DeliveryFile)),
                'G' => value(Value::Attribute(Attribute::Spare(2))),
                'P' => value(Value::Attribute(Attribute::Program)),
                '?' => {
                    let inner: String = std::iter::from_fn(|| chars.next_if(|&c| c != '?')).collect();
                    if chars.next().is_none() {
                        return Err(("this `$?` has no `?` to end it".into(), "write it as `$?$M?`"));
                    }
                    Piece::Hashed(Self::parse(&inner)?)
                }
                _ => return Err(unknown()),
            });
        }
        Ok(pieces.into())
    }
}
