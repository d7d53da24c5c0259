//! The rates of `[protection]`.

use std::fmt::{self, Display};
use std::str::FromStr;

use serde::de::{self, Deserialize, Deserializer, SeqAccess, Visitor};

use super::values::{Period, deserialize_from_text};

deserialize_from_text!(Rate);

/// So many in a period, such as `100/1h` or `500 recipients/1h`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub count: u32,
    pub period: Period,
    pub counts_recipients: bool,
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bad = || format!("`{text}` is not a rate such as 100/1h or 500 recipients/1h");
        let (count, period) = text.split_once('/').ok_or_else(bad)?;
        // A unit alone, as in `100/h`, means one of it.
        let period: Period =
            period.parse().or_else(|_| format!("1{}", period.trim()).parse()).map_err(|_| bad())?;
        if period.0.is_zero() {
            return Err(bad());
        }
        let recipients = count.trim().trim_end_matches('s').strip_suffix("recipient");
        let count = recipients.unwrap_or(count).trim().parse().map_err(|_| bad())?;
        Ok(Self { count, period, counts_recipients: recipients.is_some() })
    }
}

/// This text is the key under which a rate's counts are stored, so it must be exact and must never change.
impl Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let millis = self.period.0.as_millis();
        let units = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s")];
        let (length, unit) =
            units.into_iter().find(|&(length, _)| millis.is_multiple_of(length)).unwrap_or((1, "ms"));
        let what = if self.counts_recipients { " recipients" } else { "" };
        write!(f, "{}{what}/{}{unit}", self.count, millis / length)
    }
}

/// One rate, or a list of rates that all apply.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rates(pub Vec<Rate>);

impl Rates {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<'de> Deserialize<'de> for Rates {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(OneOrMore)
    }
}

struct OneOrMore;

impl<'de> Visitor<'de> for OneOrMore {
    type Value = Rates;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a rate such as \"100/1h\", or a list of them")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Rates, E> {
        Ok(Rates(vec![text.trim().parse().map_err(E::custom)?]))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Rates, A::Error> {
        let mut rates = Vec::new();
        while let Some(rate) = list.next_element()? {
            // A rate that stands twice would count each message twice.
            if !rates.contains(&rate) {
                rates.push(rate);
            }
        }
        Ok(Rates(rates))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_rate_is_read_back_as_it_is_written(text in "[0-9]{1,5}( recipients)?/[1-9][0-9]{0,2}(ms|s|m|h|d|w)") {
            let rate: Rate = text.parse().unwrap();
            prop_assert_eq!(rate.to_string().parse(), Ok(rate));
        }
    }
}
