//! Keeps a slow look-up from running into the MTA's time-out, which would cost the whole session.

use std::pin::Pin;
use std::time::Duration;

use crate::config::Config;
use crate::policy::Answer;
use crate::smtp::envelope::Mta;
use crate::trace::{Refusal, Rule, Source};

/// By default Postfix waits 30 seconds for the answer to a command, and Sendmail 10.
pub fn of(config: &Config, mta: Mta) -> Duration {
    if let Some(deadline) = config.milter.deadline {
        return deadline.0;
    }
    let usual = Duration::from_secs(if mta == Mta::Sendmail { 9 } else { 25 });
    usual.max(config.dns.deadline.0 + Duration::from_secs(1))
}

/// Waits for the answer to one SMTP command. Past the deadline, that command alone is answered with 451.
/// The caller pins `work`, which is large, so that it is not copied.
pub async fn within(deadline: Duration, work: Pin<&mut impl Future<Output = Answer>>) -> Answer {
    tokio::time::timeout(deadline, work).await.unwrap_or_else(|_| {
        tracing::warn!("the look-ups for one command outlasted `milter.deadline`");
        Answer::refuse(Refusal::local_problem(Rule::of(Source::Deadline)))
    })
}
