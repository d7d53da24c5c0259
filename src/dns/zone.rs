//! DNS answers written by hand, for policy tests.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::str::FromStr;

use hickory_resolver::proto::rr::RecordType;

use super::record::{Record, reverse_name};
use crate::config::values::deserialize_from_text;
use crate::text::names::{is_at_or_below, other_spelling};

#[derive(Clone, Debug, Default, serde::Deserialize)]
#[serde(from = "BTreeMap<String, Vec<Answer>>")]
pub struct Zone(HashMap<String, Vec<Answer>>);

/// One record, or `None` for a server that fails.
#[derive(Clone, Debug)]
pub struct Answer(Option<Record>);

deserialize_from_text!(Answer);

impl FromStr for Answer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (kind, data) = text.split_once(' ').unwrap_or((text, ""));
        let name = |text: &str| text.trim().trim_end_matches('.').to_ascii_lowercase();
        let record = match &*kind.to_ascii_uppercase() {
            "SERVFAIL" => return Ok(Self(None)),
            "A" | "AAAA" => data.trim().parse().ok().map(Record::Address),
            "MX" => data
                .split_once(' ')
                .and_then(|(order, host)| Some(Record::Mx(order.parse().ok()?, name(host)))),
            "PTR" => Some(Record::Ptr(name(data))),
            "TXT" => Some(Record::Text(data.into())),
            _ => None,
        };
        let forms = "A 192.0.2.1, AAAA ::1, MX 10 host, PTR host, TXT words or SERVFAIL";
        record
            .map(|record| Self(Some(record)))
            .ok_or_else(|| format!("`{text}` is not an answer such as {forms}"))
    }
}

/// A key that is an IP address stands for its reverse name, such as `1.2.0.192.in-addr.arpa`.
impl From<BTreeMap<String, Vec<Answer>>> for Zone {
    fn from(written: BTreeMap<String, Vec<Answer>>) -> Self {
        let key = |name: String| {
            name.parse().map_or_else(|_| name.trim_end_matches('.').to_lowercase(), reverse_name)
        };
        Self(written.into_iter().map(|(name, answers)| (key(name), answers)).collect())
    }
}

impl Zone {
    pub(super) fn records(&self, name: &str, kind: RecordType) -> Result<Vec<Record>, String> {
        let name = name.to_lowercase();
        let answers =
            self.0.get(&name).or_else(|| self.0.get(&other_spelling(&name)?)).or_else(|| self.0.get("*"));
        if answers.is_none() && !self.0.keys().any(|other| is_at_or_below(other, &name)) {
            return Ok(vec![Record::NoSuchName]);
        }
        let mut records: Vec<_> = answers
            .into_iter()
            .flatten()
            .map(|answer| answer.0.clone())
            .collect::<Option<_>>()
            .ok_or("SERVFAIL")?;
        records.retain(|record| match record {
            Record::Address(IpAddr::V4(_)) => kind == RecordType::A,
            Record::Address(IpAddr::V6(_)) => kind == RecordType::AAAA,
            _ => true,
        });
        Ok(records)
    }
}
