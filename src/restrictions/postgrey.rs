//! postgrey's lists of the clients and recipients that are not greylisted.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::pattern::postfix::{self, Syntax};
use crate::pattern::{Backtracking, Haystack};
use crate::text::diagnostic::Report;
use crate::text::file::TextFile;
use crate::text::names::is_at_or_below;

enum Exemption {
    Pattern(Backtracking),
    Network(IpNet),
    /// A domain and its subdomains.
    Domain(String),
    /// A local part and a domain. An empty domain matches any domain.
    Address(String, String),
}

#[derive(Default)]
pub struct Spared(Vec<Exemption>);

/// `192.0.2` stands for 192.0.2.0/24.
fn network(text: &str) -> Option<IpNet> {
    let partial = || format!("{text}.0/24").parse().ok();
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from)).or_else(partial)
}

impl Spared {
    pub fn add(&mut self, file: &TextFile, report: &mut Report) {
        for (_, line) in file.entries(&['#']) {
            let entry = if let Some(pattern) = line.strip_prefix('/').and_then(|rest| rest.strip_suffix('/'))
            {
                postfix::compile(pattern, "", Syntax::Perl).map(Exemption::Pattern)
            } else if line.contains(char::is_whitespace) {
                Err("it is not one word".into())
            } else if let Some((user, domain)) = line.to_lowercase().split_once('@') {
                Ok(Exemption::Address(user.into(), domain.into()))
            } else {
                Ok(network(line).map_or_else(|| Exemption::Domain(line.to_lowercase()), Exemption::Network))
            };
            let warning =
                |why| file.place_of(line).warning(format!("this entry spares nobody: {why}"), "correct it");
            self.0.extend(report.take(entry.map_err(warning)));
        }
    }

    /// Whether the list covers `name`, which is a client's host name or a recipient's address, or covers `ip`.
    pub fn has(&self, name: &str, ip: Option<IpAddr>) -> bool {
        let name = name.to_lowercase();
        let (local, domain) = name.rsplit_once('@').unwrap_or(("", &name));
        self.0.iter().any(|entry| match entry {
            // A search that cannot finish spares nobody, which at worst delays the mail.
            Exemption::Pattern(regex) => regex.is_match(&Haystack::new(name.as_bytes())) == Ok(true),
            Exemption::Network(network) => ip.is_some_and(|ip| network.contains(&ip)),
            Exemption::Domain(own) => is_at_or_below(domain, own),
            Exemption::Address(user, own) => {
                [local, local.split('+').next().unwrap_or(local)].contains(&&**user)
                    && (own.is_empty() || own == domain)
            }
        })
    }
}
