//! The DMARC result for one domain in From (RFC 9989 §5.3).

use futures_util::future::join_all;

use super::record::{Record, Request, Requests};
use super::results::{Dmarc, Verdict};
use super::walk::{record_at, walk};
use crate::dns::Resolver;
use crate::system::lookup::CouldNotTell;
use crate::text::names::is_at_or_below;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Dkim,
    Spf,
}

/// A domain that DKIM or SPF has shown to stand behind the message.
pub struct Identifier {
    pub domain: String,
    pub method: Method,
    /// False if a look-up failed that might have shown it.
    pub is_proven: bool,
}

/// The record that covers an author's domain (§4.10.1).
pub struct Policy {
    record: Record,
    requests: Requests,
    is_inherited: bool,
}

pub async fn policy(dns: Resolver<'_>, domain: &str) -> Result<Option<Policy>, CouldNotTell> {
    let own = record_at(dns, domain).await.known()?;
    let record = if own.is_some() { own } else { walk(dns, domain).await?.record };
    Ok(record
        .and_then(|record| Some(Policy { record, requests: record.requests?, is_inherited: own.is_none() })))
}

pub async fn judge(
    dns: Resolver<'_>,
    domain: String,
    policy: Result<Option<Policy>, CouldNotTell>,
    identifiers: &[Identifier],
) -> Dmarc {
    let policy = match policy {
        Ok(Some(policy)) => policy,
        Ok(None) => return Dmarc { verdict: Verdict::None, request: None, domain },
        Err(_) => return Dmarc { verdict: Verdict::Temperror, request: None, domain },
    };
    let verdict = if identifiers.iter().any(|one| one.is_proven && one.domain == domain) {
        Verdict::Pass
    } else {
        let verdicts = join_all(identifiers.iter().map(|one| verdict_by(dns, one, &domain, &policy.record)));
        verdicts.await.into_iter().min().unwrap_or(Verdict::Fail)
    };
    match request(dns, &domain, &policy).await {
        Ok(request) => Dmarc { verdict, request: Some(request), domain },
        Err(_) => Dmarc { verdict: verdict.min(Verdict::Temperror), request: None, domain },
    }
}

async fn verdict_by(dns: Resolver<'_>, identifier: &Identifier, author: &str, record: &Record) -> Verdict {
    let is_strict = match identifier.method {
        Method::Dkim => record.is_strict_for_dkim,
        Method::Spf => record.is_strict_for_spf,
    };
    let is_aligned = if identifier.domain == author {
        Ok(true)
    } else if is_strict {
        Ok(false)
    } else {
        share_organization(dns, author, &identifier.domain).await
    };
    match is_aligned {
        Ok(true) if identifier.is_proven => Verdict::Pass,
        Ok(true) | Err(_) => Verdict::Temperror,
        Ok(false) => Verdict::Fail,
    }
}

/// A domain outside the author's organization is never walked. A forger could otherwise make their own DNS fail, and
/// so turn a failure into a `temperror`.
async fn share_organization(dns: Resolver<'_>, author: &str, other: &str) -> Result<bool, CouldNotTell> {
    if !author.rsplit('.').take(2).eq(other.rsplit('.').take(2)) {
        return Ok(false);
    }
    let organization = walk(dns, author).await?.organization;
    Ok(is_at_or_below(other, organization) && walk(dns, other).await?.organization == organization)
}

async fn request(dns: Resolver<'_>, domain: &str, policy: &Policy) -> Result<Request, CouldNotTell> {
    let Requests { own, subdomain, absent_subdomain } = policy.requests;
    if !policy.is_inherited {
        return Ok(own);
    }
    if subdomain == absent_subdomain || dns.exists(domain).await.known()?.is_some() {
        Ok(subdomain)
    } else {
        Ok(absent_subdomain)
    }
}
