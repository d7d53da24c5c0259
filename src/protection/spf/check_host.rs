//! The function check_host() of RFC 7208 §4, with the mechanisms of §5.

use std::net::IpAddr;

use futures_util::future::join_all;
use viaspf_record::{
    DomainSpec, DualCidrLength, MacroKind, MacroString, Mechanism, Modifier, Qualifier, SpfRecord,
};

use super::macros::{Facts, is_for_explanations, letters};
use super::result::SpfResult;
use crate::dns::Resolver;
use crate::system::lookup::Lookup;
use crate::text::names::is_at_or_below;

/// RFC 7208 §4.6.4: the most terms that may query DNS, and also the most hosts for one `mx` or `ptr`.
const MAX_LOOKUPS: usize = 10;
const MAX_VOID_LOOKUPS: usize = 2;

/// An error is a result that ends the evaluation: none, temperror or permerror.
type Step<T> = Result<T, SpfResult>;

struct Evaluation<'a> {
    dns: Resolver<'a>,
    facts: Facts<'a>,
    lookups: usize,
    void_lookups: usize,
}

pub async fn check_host(dns: Resolver<'_>, facts: Facts<'_>) -> SpfResult {
    let facts = Facts { ip: facts.ip.to_canonical(), ..facts };
    match (Evaluation { dns, facts, lookups: 0, void_lookups: 0 }).domain(facts.sender_domain).await {
        Ok(Qualifier::Pass) => SpfResult::Pass,
        Ok(Qualifier::Fail) => SpfResult::Fail,
        Ok(Qualifier::Softfail) => SpfResult::Softfail,
        Ok(Qualifier::Neutral) => SpfResult::Neutral,
        Err(result) => result,
    }
}

fn known<T>(lookup: Lookup<Vec<T>>) -> Step<Vec<T>> {
    match lookup {
        Lookup::Found(records) => Ok(records),
        Lookup::Missing => Ok(Vec::new()),
        Lookup::CouldNotTell(_) => Err(SpfResult::Temperror),
    }
}

fn is_record(text: &str) -> bool {
    text.split(' ').next().is_some_and(|version| version.eq_ignore_ascii_case("v=spf1"))
}

fn spec_of(mechanism: &Mechanism) -> Option<&DomainSpec> {
    match mechanism {
        Mechanism::Include(term) => Some(&term.domain_spec),
        Mechanism::Exists(term) => Some(&term.domain_spec),
        Mechanism::A(term) => term.domain_spec.as_ref(),
        Mechanism::Mx(term) => term.domain_spec.as_ref(),
        Mechanism::Ptr(term) => term.domain_spec.as_ref(),
        Mechanism::All | Mechanism::Ip4(_) | Mechanism::Ip6(_) => None,
    }
}

/// §4.6: a fault anywhere in a record voids all of it.
fn parse(text: &str) -> Option<SpfRecord> {
    let record: SpfRecord = text.parse().ok()?;
    let (mut redirects, mut explanations) = (0, 0);
    let mut texts: Vec<&MacroString> = record
        .directives()
        .filter_map(|directive| spec_of(&directive.mechanism))
        .map(AsRef::as_ref)
        .collect();
    for modifier in record.modifiers() {
        match modifier {
            Modifier::Redirect(term) => {
                redirects += 1;
                texts.push(term.domain_spec.as_ref());
            }
            Modifier::Explanation(term) => {
                explanations += 1;
                texts.push(term.domain_spec.as_ref());
            }
            Modifier::Unknown(_) => {}
        }
    }
    let is_sound =
        redirects < 2 && explanations < 2 && !texts.into_iter().flat_map(letters).any(is_for_explanations);
    is_sound.then_some(record)
}

fn is_within(ip: IpAddr, network: IpAddr, prefix: Option<u8>) -> bool {
    let (difference, width) = match (ip, network) {
        (IpAddr::V4(ip), IpAddr::V4(network)) => (u128::from(ip.to_bits() ^ network.to_bits()), 32),
        (IpAddr::V6(ip), IpAddr::V6(network)) => (ip.to_bits() ^ network.to_bits(), 128),
        _ => return false,
    };
    difference.checked_shr(width - prefix.map_or(width, u32::from)).unwrap_or(0) == 0
}

impl Evaluation<'_> {
    async fn domain(&mut self, domain: &str) -> Step<Qualifier> {
        if !domain.contains('.') || domain.starts_with('[') {
            return Err(SpfResult::None);
        }
        let mut texts = known(self.dns.texts(domain).await)?;
        texts.retain(|text| is_record(text));
        let record = match &texts[..] {
            [] => return Err(SpfResult::None),
            [text] => parse(text).ok_or(SpfResult::Permerror)?,
            _ => return Err(SpfResult::Permerror),
        };
        for directive in record.directives() {
            if self.matches(&directive.mechanism, domain).await? {
                return Ok(directive.qualifier.unwrap_or_default());
            }
        }
        for modifier in record.modifiers() {
            if let Modifier::Redirect(redirect) = modifier {
                let target = self.target(Some(&redirect.domain_spec), domain).await?;
                return self.other_domain(&target).await;
            }
        }
        Ok(Qualifier::Neutral)
    }

    /// The target of `include` or `redirect` must have a record.
    async fn other_domain(&mut self, domain: &str) -> Step<Qualifier> {
        let result = Box::pin(self.domain(domain)).await;
        result.map_err(|result| if result == SpfResult::None { SpfResult::Permerror } else { result })
    }

    /// Expands the name that a term asks about, and counts the term towards [`MAX_LOOKUPS`].
    async fn target(&mut self, spec: Option<&DomainSpec>, domain: &str) -> Step<String> {
        self.lookups += 1;
        if self.lookups > MAX_LOOKUPS {
            return Err(SpfResult::Permerror);
        }
        let Some(spec) = spec else { return Ok(domain.into()) };
        let mut names = Vec::new();
        if letters(spec.as_ref()).any(|letter| letter == MacroKind::ValidatedDomain) {
            names = self.validated(known(self.dns.names_of(self.facts.ip).await).unwrap_or_default()).await;
            let domain = domain.to_lowercase();
            names.sort_by_key(|name| (*name != domain, !is_at_or_below(name, &domain)));
        }
        Ok(self.facts.expand(spec, domain, names.first().map_or("unknown", String::as_str)))
    }

    /// Takes the answer to a term's own query. An empty answer counts towards [`MAX_VOID_LOOKUPS`].
    fn answer<T>(&mut self, lookup: Lookup<Vec<T>>) -> Step<Vec<T>> {
        self.void_lookups += usize::from(matches!(lookup, Lookup::Missing));
        if self.void_lookups > MAX_VOID_LOOKUPS { Err(SpfResult::Permerror) } else { known(lookup) }
    }

    /// Keeps those of the client's names that resolve to its address.
    async fn validated(&self, mut names: Vec<String>) -> Vec<String> {
        names.truncate(MAX_LOOKUPS);
        let found = join_all(names.iter().map(|name| self.dns.addresses_like(self.facts.ip, name))).await;
        let leads_back =
            |found| matches!(found, Lookup::Found::<Vec<_>>(addresses) if addresses.contains(&self.facts.ip));
        names.into_iter().zip(found).filter_map(|(name, found)| leads_back(found).then_some(name)).collect()
    }

    fn covers(&self, addresses: &[IpAddr], prefixes: Option<DualCidrLength>) -> bool {
        let prefix = match self.facts.ip {
            IpAddr::V4(_) => prefixes.and_then(DualCidrLength::ip4).map(|prefix| prefix.get()),
            IpAddr::V6(_) => prefixes.and_then(DualCidrLength::ip6).map(|prefix| prefix.get()),
        };
        addresses.iter().any(|&network| is_within(self.facts.ip, network, prefix))
    }

    async fn matches(&mut self, mechanism: &Mechanism, domain: &str) -> Step<bool> {
        let (ip, spec) = (self.facts.ip, spec_of(mechanism));
        Ok(match mechanism {
            Mechanism::All => true,
            Mechanism::Ip4(term) => {
                is_within(ip, term.addr.into(), term.prefix_len.map(|prefix| prefix.get()))
            }
            Mechanism::Ip6(term) => {
                is_within(ip, term.addr.into(), term.prefix_len.map(|prefix| prefix.get()))
            }
            Mechanism::Include(_) => {
                let target = self.target(spec, domain).await?;
                self.other_domain(&target).await? == Qualifier::Pass
            }
            Mechanism::Exists(_) => {
                let target = self.target(spec, domain).await?;
                !self.answer(self.dns.ipv4(&target).await)?.is_empty()
            }
            Mechanism::A(term) => {
                let target = self.target(spec, domain).await?;
                let addresses = self.answer(self.dns.addresses_like(ip, &target).await)?;
                self.covers(&addresses, term.prefix_len)
            }
            Mechanism::Mx(term) => {
                let target = self.target(spec, domain).await?;
                let hosts = self.answer(self.dns.mail_exchangers(&target).await)?;
                if hosts.len() > MAX_LOOKUPS {
                    return Err(SpfResult::Permerror);
                }
                for found in join_all(hosts.iter().map(|host| self.dns.addresses_like(ip, host))).await {
                    if self.covers(&known(found)?, term.prefix_len) {
                        return Ok(true);
                    }
                }
                false
            }
            Mechanism::Ptr(_) => {
                let target = self.target(spec, domain).await?;
                // §5.5: if the PTR look-up fails, the mechanism simply does not match.
                let names = match self.dns.names_of(ip).await {
                    Lookup::CouldNotTell(_) => Vec::new(),
                    names => self.answer(names)?,
                };
                self.validated(names).await.iter().any(|name| is_at_or_below(name, &target.to_lowercase()))
            }
        })
    }
}
