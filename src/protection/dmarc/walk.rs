//! The DNS tree walk (RFC 9989 §4.10), which finds a domain's organization and the record that covers it.

use futures_util::future::join_all;

use super::record::{Record, Role};
use crate::dns::Resolver;
use crate::system::lookup::{CouldNotTell, Lookup};

/// The most names above a domain that are asked, so that a walk takes at most eight queries.
const MAX_ANCESTORS: usize = 7;

pub struct Walk<'a> {
    /// The organizational domain (§4.10.2).
    pub organization: &'a str,
    /// The organization's record, or else that of its public suffix.
    pub record: Option<Record>,
}

/// The record at exactly this name. Several records count as none.
pub async fn record_at(dns: Resolver<'_>, domain: &str) -> Lookup<Record> {
    dns.texts(&format!("_dmarc.{domain}")).await.and_then(|texts| {
        match texts.iter().filter_map(|text| Record::parse(text)).collect::<Vec<_>>()[..] {
            [record] => Lookup::Found(record),
            _ => Lookup::Missing,
        }
    })
}

/// The domain and each name above it, from the longest to the shortest.
fn names_from(domain: &str) -> Vec<&str> {
    [domain].into_iter().chain(domain.match_indices('.').map(|(at, _)| &domain[at + 1..])).collect()
}

/// All names are asked at once. A failure counts only if the walk gets as far as that name.
pub async fn walk<'a>(dns: Resolver<'_>, domain: &'a str) -> Result<Walk<'a>, CouldNotTell> {
    let names = names_from(domain);
    let first_ancestor = names.len().saturating_sub(MAX_ANCESTORS).max(1);
    let indexes: Vec<_> = [0].into_iter().chain(first_ancestor..names.len()).collect();
    let answers = join_all(indexes.iter().map(|&index| record_at(dns, names[index]))).await;

    let mut walk = Walk { organization: domain, record: None };
    for (index, answer) in indexes.into_iter().zip(answers) {
        let Some(record) = answer.known()? else { continue };
        if record.role == Role::PublicSuffix && index > 0 {
            let organization = names[index - 1];
            let own = if walk.organization == organization { walk.record } else { None };
            return Ok(Walk { organization, record: own.or(Some(record)) });
        }
        walk = Walk { organization: names[index], record: Some(record) };
        if record.role != Role::Unstated {
            break;
        }
    }
    Ok(walk)
}
