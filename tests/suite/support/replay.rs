//! Policy cases: what `replay` says of a message, held to what `serve` does with it.

use serde_json::Value;

use super::site::{Site, text};
use super::smtp::qualified;
use super::transaction::Case;
use super::twin::Twin;

/// `options` are separated by spaces, and bare names in them are recipients.
pub fn case(options: &str, message: impl AsRef<[u8]>) -> Case {
    let option = |word: &str| {
        if word.starts_with("--") { word.into() } else { format!("--to={}", qualified(word)) }
    };
    let mut options: Vec<_> = options.split_whitespace().map(option).collect();
    if !options.iter().any(|option| option.starts_with("--from")) {
        options.push("--from=shop@example.com".into());
    }
    Case { options, message: message.as_ref().into() }
}

impl Site {
    /// Replays a message, and fails unless a server on a copy of the site does what the report says.
    /// `options` are as for [`case`].
    #[track_caller]
    pub fn replay(&self, options: &str, message: impl AsRef<[u8]>) -> Value {
        let report = self.replay_only(options, &message);
        let (twin, case) = (Twin::of(self), case(options, message));
        // A running server may have saved more state between the replay and the copy.
        let comparison =
            if twin.has_state() { twin.compare(&case) } else { twin.compare_with(report.clone(), &case) };
        comparison.agreed();
        report
    }

    /// Replays a message without asking a server. This is only for a case that cannot be compared:
    /// one with a cluster's stores, `reverse_connect`, a random choice or counted DNS queries.
    #[track_caller]
    pub fn replay_only(&self, options: &str, message: impl AsRef<[u8]>) -> Value {
        let case = case(options, message);
        self.write("message.eml", &case.message);
        let output = super::run(
            self.command(&["replay", "--json", "--mta=postfix", "message.eml"]).args(&case.options),
        );
        serde_json::from_str(&output).unwrap()
    }

    /// What becomes of each recipient, in a line: the stage and reply of a refusal, or else the
    /// verdict, each address other than the given one, and each added field.
    #[track_caller]
    pub fn fate_of(&self, options: &str, message: impl AsRef<[u8]>) -> String {
        let report = self.replay(options, message);
        let fate = |recipient: &Value| {
            let mut words = vec![
                text(&recipient[if recipient["reply"].is_null() { "verdict" } else { "stage" }]).to_owned(),
            ];
            words.extend(recipient["reply"].as_str().map(str::to_owned));
            for delivery in recipient["deliveries"].as_array().unwrap() {
                words.extend(
                    (delivery["to"] != recipient["recipient"])
                        .then(|| text(&delivery["to"]).replace("@example.org", "")),
                );
                words.extend(
                    (delivery["sender"] != report["sender"])
                        .then(|| format!("from {}", text(&delivery["sender"]))),
                );
                let added = delivery["added_headers"].as_array().unwrap().iter().map(text);
                words
                    .extend(added.filter(|field| !field.starts_with("Re")).map(|field| format!("[{field}]")));
            }
            words.join(" ")
        };
        report["recipients"].as_array().unwrap().iter().map(fate).collect::<Vec<_>>().join(", ")
    }

    #[track_caller]
    pub fn fate(&self, options: &str) -> String {
        self.fate_of(options, "From: shop@example.com\nTo: ann@example.org\nSubject: offer\n\nBuy.\n")
    }

    /// Holds each of these options to its fate.
    #[track_caller]
    pub fn expect(&self, fates: &[(&str, &str)]) {
        for (options, fate) in fates {
            assert_eq!(self.fate(options), *fate, "{options}");
        }
    }
}
