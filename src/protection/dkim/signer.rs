//! What a DKIM signature and both kinds of ARC signature have in common: who signed, how, and the signature's bytes.

use super::key::{Algorithm, Key};
use super::result::DkimResult;
use super::tags::Tags;
use crate::dns::Resolver;
use crate::smtp::address::is_domain;
use crate::system::lookup::Lookup;
use crate::text::names::{ascii_domain, is_at_or_below};

/// The most records that are tried at one selector, which should have only one (RFC 6376 §3.6.2.2).
const MAX_KEYS: usize = 3;

pub struct Signer {
    /// In lower case and ASCII.
    pub domain: String,
    selector: String,
    algorithm: Algorithm,
    signature: Vec<u8>,
    is_for_subdomain: bool,
}

impl Signer {
    pub fn parse(tags: &Tags) -> Result<Self, DkimResult> {
        let algorithm = match &*tags.required("a")?.to_ascii_lowercase() {
            "rsa-sha256" => Algorithm::Rsa,
            "ed25519-sha256" => Algorithm::Ed25519,
            // RFC 8301 §3.1
            "rsa-sha1" => return Err(DkimResult::Permerror),
            _ => return Err(DkimResult::Neutral),
        };
        let (domain, selector) = (ascii_domain(tags.required("d")?), ascii_domain(tags.required("s")?));
        if !is_domain(&domain) {
            return Err(DkimResult::Neutral);
        }
        Ok(Self { domain, selector, algorithm, signature: tags.bytes("b")?, is_for_subdomain: false })
    }

    /// Takes note of DKIM's `i=` tag, which must name the signer's domain or one below it (RFC 6376 §3.5).
    pub(super) fn on_behalf_of(self, identity: &str) -> Result<Self, DkimResult> {
        let domain = ascii_domain(identity.rsplit_once('@').ok_or(DkimResult::Neutral)?.1);
        if !is_at_or_below(&domain, &self.domain) {
            return Err(DkimResult::Permerror);
        }
        Ok(Self { is_for_subdomain: domain != self.domain, ..self })
    }

    /// Fetches the key, and then checks the signature on the bytes that `signed` makes.
    pub async fn verify(&self, dns: Resolver<'_>, signed: impl FnOnce() -> Vec<u8>) -> DkimResult {
        let records = match dns.texts(&format!("{}._domainkey.{}", self.selector, self.domain)).await {
            Lookup::Found(records) => records,
            Lookup::Missing => return DkimResult::Permerror,
            Lookup::CouldNotTell(_) => return DkimResult::Temperror,
        };
        let signed = signed();
        let result = |record: &String| match Key::parse(record, self.algorithm) {
            Ok(key) if key.is_strict && self.is_for_subdomain => DkimResult::Permerror,
            Ok(key) if key.verifies(&signed, &self.signature) => DkimResult::Pass,
            Ok(_) => DkimResult::Fail,
            Err(result) => result,
        };
        records.iter().take(MAX_KEYS).map(result).min().unwrap_or(DkimResult::Permerror)
    }
}
