//! SPF (RFC 7208): the result for a sender, and its header field.

mod check_host;
mod macros;
mod result;

use std::net::IpAddr;

use self::check_host::check_host;
use self::macros::Facts;
pub use self::result::SpfResult;
use crate::dns::Resolver;
use crate::message::Field;
use crate::smtp::address::{Address, is_dot_atom, quote};
use crate::text::escape::clip;

#[derive(Clone, Debug)]
pub struct Spf {
    pub result: SpfResult,
    /// The domain that was asked.
    pub domain: String,
    pub field: Field,
}

/// Evaluates SPF for `sender`. For the null sender, the HELO name is checked instead (RFC 7208 §2.4).
pub async fn evaluate(dns: Resolver<'_>, ip: IpAddr, sender: &Address, helo: &str, receiver: &str) -> Spf {
    let domain = if sender.is_null() { helo.trim_end_matches('.') } else { sender.domain() }.to_lowercase();
    let local = if sender.local().is_empty() { "postmaster" } else { sender.local() };
    let result = check_host(dns, Facts { ip, local, sender_domain: &domain, helo }).await;
    // The Received-SPF field follows RFC 7208 §9.1.
    let value = |text: &str| {
        if is_dot_atom(text) { text.to_owned() } else { quote(clip(text, 300)) }
    };
    let text = format!(
        "{} client-ip={}; envelope-from={}; helo={}; identity={}; receiver={receiver}",
        result.name(),
        value(&ip.to_string()),
        value(&sender.plain()),
        value(helo),
        if sender.is_null() { "helo" } else { "mailfrom" },
    );
    Spf { result, domain, field: Field::structured("Received-SPF", &text) }
}
