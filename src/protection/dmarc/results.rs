//! The results of DKIM, ARC, SPF and DMARC, and the Authentication-Results field that reports them (RFC 8601).

use super::record::Request;
use crate::config::Check;
use crate::message::Field;
use crate::protection::arc::Chain;
use crate::protection::dkim::{DkimResult, Signature};
use crate::protection::finding::Finding;
use crate::protection::spf::SpfResult;
use crate::smtp::address::is_domain;
use crate::smtp::reply::{Cause, Reply};
use crate::smtp::site::Site;
use crate::text::named_enum;
use crate::trace::{Kind, Step, Trace};

const FIELD: &str = "Authentication-Results";

named_enum! {
    /// From best to worst.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
    pub enum Verdict {
        Pass = "pass",
        /// The domain publishes no policy.
        None = "none",
        /// From has no address.
        Permerror = "permerror",
        Temperror = "temperror",
        Fail = "fail",
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Dmarc {
    pub verdict: Verdict,
    pub request: Option<Request>,
    /// The domain in From.
    pub domain: String,
}

#[derive(Clone, Debug)]
pub struct Authentication {
    pub signatures: Vec<Signature>,
    /// The message's ARC chain, if it has one.
    pub chain: Option<Chain>,
    /// The trusted sealer on whose word the message passes DMARC.
    pub voucher: Option<String>,
    pub dmarc: Dmarc,
    pub spf: SpfResult,
    pub spf_domain: String,
}

/// Our authserv-id. It differs from the host's name, since OpenDKIM writes its own results under that name.
fn our_id(site: &Site) -> String {
    format!("sievegate.{}", site.hostname)
}

/// Whether this is an Authentication-Results field with our id. One that arrives with a message is forged (RFC 8601
/// §5).
pub fn claims_to_be_ours(field: &Field, site: &Site) -> bool {
    if !field.is(FIELD) {
        return false;
    }
    let (mut id, mut depth, mut chars) = (String::new(), 0_usize, field.decoded().chars());
    while let Some(c) = chars.next() {
        match c {
            '\\' if depth > 0 => _ = chars.next(),
            '(' if id.is_empty() => depth += 1,
            ')' if depth > 0 => depth -= 1,
            _ if depth > 0 || c == '"' || c == '\\' || (id.is_empty() && c.is_whitespace()) => {}
            _ if c.is_whitespace() || ";(/".contains(c) => break,
            _ => id.push(c),
        }
    }
    id.trim_end_matches('.').eq_ignore_ascii_case(&our_id(site))
}

/// What a person is told of a message that has failed DMARC.
pub const WARNING: &str =
    "This message may be forged: the domain in its From line does not vouch for it (DMARC).";

/// Whether a stored trace records a DMARC failure. A retained copy keeps its results only in the step that
/// [`Authentication::explain`] wrote.
pub fn shows_failure(trace: &[Step]) -> bool {
    trace.iter().any(|step| step.kind == Kind::Check && step.text.contains("; dmarc=fail"))
}

impl Authentication {
    /// The best result of any signature.
    pub fn dkim(&self) -> &'static str {
        self.signatures.iter().map(|signature| signature.result).min().map_or("none", DkimResult::name)
    }

    /// ARC has no `temperror`: a chain whose key cannot be looked up has failed (RFC 8617 §5.2.1).
    pub fn arc(&self) -> &'static str {
        match &self.chain {
            None => "none",
            Some(chain) if chain.result == DkimResult::Pass => "pass",
            Some(_) => "fail",
        }
    }

    /// Whether a trusted sealer says that `domain` stood behind the message when it got there. A chain whose key cannot
    /// be looked up counts too, so that a failure of DNS sets off no check.
    pub fn was_sealed_as_from(&self, domain: &str) -> bool {
        self.chain.iter().flat_map(|chain| &chain.testimonies).any(|testimony| testimony.has_pass_for(domain))
    }

    pub fn verified_domains(&self) -> Vec<&str> {
        let passing = self.signatures.iter().filter(|signature| signature.result == DkimResult::Pass);
        let mut domains: Vec<_> = passing.map(|signature| &*signature.domain).collect();
        domains.sort_unstable();
        domains.dedup();
        domains
    }

    /// What follows the id in the field. Of the sender's text, only names that are well formed go into it.
    fn summary(&self, signatures: &[Signature]) -> String {
        let property = |name, value: &str| {
            if is_domain(value) && value.is_ascii() { format!(" {name}={value}") } else { String::new() }
        };
        let signature = |Signature { result, domain, selector, leaves_text_unsigned }: &Signature| {
            let warning = if *leaves_text_unsigned { " (some text is unsigned)" } else { "" };
            let names = property("header.d", domain) + &property("header.s", selector);
            format!("dkim={}{warning}{names}", result.name())
        };
        let mut results: Vec<_> = signatures.iter().map(signature).collect();
        if results.is_empty() {
            results.push("dkim=none".into());
        }
        results.push(format!("spf={}{}", self.spf.name(), property("smtp.mailfrom", &self.spf_domain)));
        if self.chain.is_some() {
            let voucher = self.voucher.as_ref().map(|sealer| format!(" ({sealer} vouches for the author)"));
            results.push(format!("arc={}{}", self.arc(), voucher.unwrap_or_default()));
        }
        let Dmarc { verdict, request, domain } = &self.dmarc;
        let request = request.map(|request| format!(" (p={})", request.name())).unwrap_or_default();
        results.push(format!("dmarc={}{request}{}", verdict.name(), property("header.from", domain)));
        results.join("; ")
    }

    pub fn field(&self, site: &Site) -> Field {
        Field::structured(FIELD, &format!("{}; {}", our_id(site), self.summary(&self.signatures)))
    }

    /// Notes the results in the trace. A trace cuts a long step short, so signatures are left out until the step fits.
    /// Otherwise a sender could push the DMARC result out of it.
    pub fn explain(&self, trace: &mut Trace) {
        trace.note(Kind::Check, None, || {
            let mut summaries =
                (0..=self.signatures.len()).rev().map(|count| self.summary(&self.signatures[..count]));
            summaries.find(|text| text.len() <= Trace::TEXT).unwrap_or_default()
        });
    }

    pub fn findings(&self) -> Vec<Finding> {
        let Dmarc { verdict, request, domain } = &self.dmarc;
        let checks: &[Check] = match (verdict, request) {
            (Verdict::Pass, _) => &[],
            (Verdict::None, _) => &[Check::DmarcNone],
            (Verdict::Permerror, _) => &[Check::DmarcPermerror],
            (Verdict::Temperror, _) => &[Check::DmarcTemperror],
            (Verdict::Fail, Some(Request::Reject)) => &[Check::DmarcFail, Check::DmarcReject],
            (Verdict::Fail, Some(Request::Quarantine)) => &[Check::DmarcFail, Check::DmarcQuarantine],
            (Verdict::Fail, _) => &[Check::DmarcFail],
        };
        let reply = match verdict {
            Verdict::Permerror => Reply::refuse("DMARC permerror: From has no address, or too many"),
            Verdict::Temperror => Reply::new(
                451,
                Cause::LOOKUP_FAILED,
                &format!("DMARC temperror for {domain}, try again later"),
            ),
            _ => Reply::refuse(&format!("DMARC {} for {domain}", verdict.name())),
        };
        checks.iter().map(|&check| Finding::new(check, reply.clone())).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn long_signatures_do_not_hide_a_failure() {
        let name = ["a".repeat(60), "b".repeat(60), "c".repeat(60), "example".into()].join(".");
        let signature = Signature {
            result: DkimResult::Fail,
            domain: name.clone(),
            selector: name.clone(),
            leaves_text_unsigned: false,
        };
        for verdict in [Verdict::Fail, Verdict::Pass] {
            let results = Authentication {
                signatures: vec![signature.clone(); 10],
                dmarc: Dmarc { verdict, request: None, domain: name.clone() },
                chain: None,
                voucher: None,
                spf: SpfResult::None,
                spf_domain: name.clone(),
            };
            let mut trace = Trace::new(true, Default::default());
            results.explain(&mut trace);
            assert_eq!(shows_failure(trace.steps()), verdict == Verdict::Fail);
        }
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_forgery_is_known_in_any_spelling(before in r"( |\n |\(a;\(b\)\\\)\)){0,3}", quote in "\"?", after in r"(\.| 1|\(a\))?") {
            let site = Site::new("mx.test", &[], &[], "+");
            let is_ours = |id| claims_to_be_ours(&Field::verbatim(b"authentication-results", format!("{before}{quote}{id}{quote}{after}; dmarc=pass").as_bytes()), &site);
            prop_assert!(is_ours("Sievegate.MX.test") && !is_ours("mx.test") && !is_ours("sievegate.mx.test.example"));
        }
    }
}
