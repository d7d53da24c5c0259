//! The parts of an address that a test can look at (RFC 5228 §2.7.4, RFC 5233).

use std::borrow::Cow;

use super::strings::{Values, owned};
use super::syntax::Fault;
use super::tags::{TagGroup, Tags, Takes, tags};
use crate::message::{Field, addresses};
use crate::smtp::address::Address;
use crate::smtp::site::Site;
use crate::text::names::other_spelling;

pub const ADDRESS_PART: &[TagGroup] = &[
    tags(Takes::Nothing, &["all", "localpart", "domain"]),
    tags(Takes::Nothing, &["user", "detail"]).needing("subaddress"),
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AddressPart {
    #[default]
    All,
    LocalPart,
    Domain,
    User,
    Detail,
}

impl AddressPart {
    pub const COUNT: usize = Self::Detail as usize + 1;

    pub fn read(tags: &Tags<'_>) -> Result<Self, Fault> {
        let parts = [
            ("all", Self::All),
            ("localpart", Self::LocalPart),
            ("domain", Self::Domain),
            ("user", Self::User),
            ("detail", Self::Detail),
        ];
        Ok(tags.choice(&parts)?.unwrap_or_default())
    }

    pub fn of(self, address: &Address, site: &Site) -> Option<Cow<'static, [u8]>> {
        let (user, detail) = site.split_subaddress(address.local());
        match self {
            // RFC 5228 §5.4: the null sender is the empty string, whatever the part.
            _ if address.is_null() => Some(owned("")),
            Self::All => Some(owned(Address::new(address.local(), address.domain()).text())),
            Self::LocalPart => Some(owned(address.local())),
            Self::Domain => Some(owned(address.domain())),
            Self::User => Some(owned(user)),
            Self::Detail => detail.map(owned),
        }
    }

    /// How many addresses `field` has, and this part of each.
    pub fn in_field<'a>(self, field: &Field, site: &Site) -> (usize, Values<'a>) {
        let addresses = addresses::find_all(&field.unfolded());
        let mut values: Values<'_> = addresses.iter().filter_map(|address| self.of(address, site)).collect();
        // A field without any address can match only `:all`, since it has no local part or domain (RFC 5228 §2.7.4).
        if addresses.is_empty() && self == Self::All {
            values.push(owned(field.decoded()));
        }
        (addresses.len(), values)
    }

    /// Adds the other spelling of each international domain, so that a test for one finds the other too.
    pub fn with_other_spellings(self, mut values: Values<'_>) -> Values<'_> {
        let respell = |value: &Cow<'_, [u8]>| {
            let text = str::from_utf8(value).ok()?;
            match self {
                Self::Domain => other_spelling(text),
                Self::All => {
                    let (local, domain) = text.rsplit_once('@')?;
                    Some(format!("{local}@{}", other_spelling(domain)?))
                }
                _ => None,
            }
        };
        let others: Vec<_> = values.iter().filter_map(respell).collect();
        values.extend(others.into_iter().map(owned));
        values
    }
}
