//! The flags by which `held list`, `held release` and `held delete` find copies.

use clap::Args;

use crate::cli::times::Times;
use crate::cli::track::one_recipient;
use crate::smtp::address::Address;
use crate::smtp::site::Site;
use crate::spool::{CopyState, Filter};
use crate::text::names::{is_whole_address, search_terms};

#[derive(Args)]
pub struct HeldSearch {
    /// Only for this mailbox or alias; a part will do, such as `carl` or `@example.org`
    #[arg(long, visible_alias = "recipient", value_name = "ADDR", value_parser = one_recipient)]
    pub to: Option<String>,
    /// Only from this sender, by the envelope or by From; a part will do
    #[arg(long, visible_alias = "sender", value_name = "ADDR")]
    from: Option<String>,
    /// Only by this rule: its name, a check's name, or FILE or FILE:LINE as the log prints it
    #[arg(long, value_name = "RULE", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    rule: Option<String>,
    #[command(flatten)]
    times: Times,
    /// Words or "quoted phrases" of the sender, the recipients, the subject or an attachment's name
    #[arg(long, value_name = "WORDS")]
    text: Option<String>,
    /// Only those in this state
    #[arg(long)]
    pub state: Option<CopyState>,
}

impl HeldSearch {
    /// Whether any flag but `--to` is given.
    pub fn has_more_than_a_recipient(&self) -> bool {
        let has_time = self.times.after().is_some() || self.times.before().is_some();
        has_time || self.state.is_some() || self.from.is_some() || self.rule.is_some() || self.text.is_some()
    }

    /// Whether a flag has been given no text, as happens when a shell's variable is not set.
    pub fn has_a_blank_flag(&self) -> bool {
        [&self.to, &self.from, &self.rule, &self.text]
            .into_iter()
            .flatten()
            .any(|text| search_terms(text).is_empty())
    }

    /// `usual_states` are searched unless `--state` is given.
    pub fn into_filter(self, site: &Site, usual_states: &[CopyState]) -> Filter {
        let sender = |from: String| {
            if is_whole_address(&from) || from == "<>" {
                Address::from_path(from.as_bytes()).key()
            } else {
                from
            }
        };
        Filter {
            states: self.state.map_or(usual_states.into(), |state| vec![state]),
            to: self.to.map(|to| site.as_searched(&to)),
            sender: self.from.map(sender),
            words: self.text,
            rule: self.rule,
            received_after: self.times.after(),
            received_before: self.times.before(),
            ..Filter::default()
        }
    }
}
